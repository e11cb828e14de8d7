"""Penalties that depend on the order of the entries, by position or by size."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import (
    Numeric,
    Requirements,
    as_parameter,
    assign,
    converted,
    divide,
    is_traced,
    norm,
    squared,
    static,
    typical_norm,
)
from jadmm.functions._base import Function, Indicator, Penalty, Weighted
from jadmm.functions._conic import Conic, conic_sum, in_intervals
from jadmm.functions._fusion import fuse
from jadmm.functions._helpers import fit, other_axes, scalar, spread
from jadmm.functions._levels import along, fill
from jadmm.functions._norms import L1Norm, magnitude, polar


class TotalVariation1D(Weighted):
    """Σ_j weight_j · |x_{j+1} − x_j| along `axis`. An array weight has one entry for each difference.

    Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation".

    Example:
        >>> F.TotalVariation1D().prox([0.0, 0.0, 4.0], 1.0).tolist()
        [0.5, 0.5, 3.0]
    """

    axis: int = static(default=-1)
    _is_real = _is_homogeneous = True
    _allows_clipping = True  # it keeps the order of neighbours

    def _value(self, x: Array) -> Array:
        return L1Norm(self.weight)._value(jnp.diff(x, axis=self.axis))

    def _prox(self, v: Array, step: Numeric) -> Array:
        thresholds = spread(self.weight, jnp.diff(v, axis=self.axis)) * step
        return along(self.axis, jnp.vectorize(fuse, signature="(n),(m),(m)->(n)"), v, thresholds, thresholds)

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return other_axes(self.axis, ndim)

    def _conic(self, x: Array) -> Conic:
        return L1Norm(self.weight)._conic(jnp.diff(x, axis=self.axis)).mixed()


class FusedLasso(Penalty):
    """l1_weight · ‖x‖₁ + Σ_j tv_weight_j · |x_{j+1} − x_j| along `axis`, where `l1_weight` is constant.

    Friedman, Hastie, Höfling and Tibshirani, "Pathwise coordinate optimization".

    Example:
        >>> F.FusedLasso(1.0, 1.0).prox([0.0, 0.0, 4.0], 1.0).tolist()
        [0.0, 0.0, 2.0]
    """

    l1_weight: Numeric = converted(as_parameter, default=1.0)
    tv_weight: Numeric = converted(as_parameter, default=1.0)
    axis: int = static(default=-1)
    _non_negative = ("l1_weight", "tv_weight")
    _is_real = _is_homogeneous = _allows_clipping = True

    def _parts(self, x: Array) -> tuple[Function, Function]:
        if ((1,) * x.ndim + jnp.shape(self.l1_weight))[self.axis % x.ndim - x.ndim] != 1:
            raise ValueError("l1_weight must be constant along `axis`; use two blocks for one that is not")
        return L1Norm(self.l1_weight), TotalVariation1D(self.tv_weight, self.axis)

    def _value(self, x: Array) -> Array:
        sparsity, variation = self._parts(x)
        return sparsity._value(x) + variation._value(x)

    def _prox(self, v: Array, step: Numeric) -> Array:
        sparsity, variation = self._parts(v)
        return sparsity._prox(variation._prox(v, step), step)

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return other_axes(self.axis, ndim)

    def _conic(self, x: Array) -> Conic:
        return conic_sum(part._conic(x) for part in self._parts(x))


class Increasing(Indicator):
    """The set x_0 ≤ x_1 ≤ … along the first axis. Its projection pools adjacent violators."""

    _is_real = _is_homogeneous = True

    def _project(self, v: Array) -> Array:
        falls = jnp.full_like(v[1:], jnp.inf)
        return along(0, jnp.vectorize(fuse, signature="(n),(m),(m)->(n)"), v, jnp.zeros_like(falls), falls)

    def _conic(self, x: Array) -> Conic:
        return in_intervals(jnp.diff(x, axis=0), 0.0, jnp.inf).mixed()


class SortedL1Norm(Penalty):
    """Σ_j weights_j · |x|_(j), where |x|_(1) ≥ |x|_(2) ≥ … and the weights do not increase.

    Bogdan, van den Berg, Sabatti, Su and Candès, "SLOPE: adaptive variable selection via convex optimization".

    Example:
        >>> F.SortedL1Norm([2.0, 1.0]).prox([-4.0, 4.0], 1.0).tolist()
        [-2.5, 2.5]
    """

    weights: Numeric = converted(as_parameter)
    _non_negative = ("weights",)
    _is_homogeneous = _is_absolute = True

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        if jnp.ndim(self.weights) == 1:
            yield ~(self.weights[1:] > self.weights[:-1]), "weights must not increase"

    def _value(self, x: Array) -> Array:
        sizes = magnitude(x.ravel())
        return jnp.sum(fit(self.weights, sizes) * jnp.sort(sizes, descending=True))

    def _prox(self, v: Array, step: Numeric) -> Array:
        sizes, phases = polar(v.ravel())
        order = jnp.argsort(sizes, descending=True)
        never = jnp.full_like(sizes[1:], jnp.inf)
        pooled = fuse(sizes[order] - step * fit(self.weights, sizes), never, jnp.zeros_like(never))
        shrunk = jnp.zeros_like(sizes).at[order].set(jnp.where(pooled < 0, 0, pooled), unique_indices=True)
        return (phases * shrunk).reshape(v.shape)

    def _slope(self, x: Array) -> Array:
        return typical_norm(spread(self.weights, x.ravel()))


class SquaredKSupportNorm(Penalty):
    """½ · weight · min Σ_j |x_j|² / θ_j over 0 ≤ θ ≤ 1, Σθ ≤ k: half the squared k-support norm.

    McDonald, Pontil and Stamos, "New perspectives on k-support and cluster norms".

    Example:
        >>> F.SquaredKSupportNorm(1).prox([4.0, 1.0], 1.0).tolist()
        [2.0, 0.0]
    """

    k: int = static()
    weight: Numeric = converted(as_parameter, default=1.0)
    _non_negative = ("weight",)
    _is_absolute = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_traced(self.k) or self.k != int(self.k) or self.k < 1:
            raise ValueError(f"SquaredKSupportNorm: k must be a concrete positive integer, not {self.k}")
        assign(self, k=int(self.k))

    def _shares(self, x: Array, damping: Numeric) -> Array:
        """The θ that minimises Σ |x_j|² / (θ_j + damping)."""
        sizes = magnitude(x.ravel())
        if self.k >= x.size:
            return jnp.ones(x.shape, sizes.dtype)
        pivot = jax.lax.top_k(jax.lax.stop_gradient(sizes), self.k)[0][-1]
        # An entry over `x.size` times the pivot is at its cap, whatever its size.
        gaps = jnp.minimum(divide(sizes - pivot, pivot), 2 * x.size)
        shares = fill(damping * gaps, jnp.minimum(divide(sizes, pivot), 2 * x.size), 1.0, float(self.k), 1.0)
        return jnp.where(pivot == 0, 1, shares).reshape(x.shape)

    def _value(self, x: Array) -> Array:
        shares = self._shares(jax.lax.stop_gradient(x), 0.0)
        return scalar(self.weight, x) * jnp.sum(divide(squared(x), shares)) / 2

    def _prox(self, v: Array, step: Numeric) -> Array:
        damping = scalar(self.weight, v) * step
        shares = self._shares(v, damping)
        return v * divide(shares, shares + damping, 1)

    def _slope(self, x: Array) -> Array:
        return scalar(self.weight, x) * norm(x) * max(x.size / self.k, 1)

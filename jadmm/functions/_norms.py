"""Norms and penalties on the entries of a variable."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, as_parameter, converted, divide, norm, safe_sqrt, squared
from jadmm._linalg import Gram
from jadmm.functions._base import Penalty, Weighted
from jadmm.functions._conic import Conic, conic_sum, sum_of_norms
from jadmm.functions._helpers import fit, scalar, spread
from jadmm.functions._levels import water_level


def magnitude(x: Array) -> Array:
    """|x| with derivative 0 at 0."""
    return safe_sqrt(squared(x)) if jnp.iscomplexobj(x) else jnp.sign(x) * x


def polar(x: Array) -> tuple[Array, Array]:
    """The magnitudes and the phases, whose product is `x`. For real `x` its derivative is 1 even at 0."""
    if jnp.iscomplexobj(x):
        return magnitude(x), divide(x, magnitude(x))
    sign = jnp.where(x < 0, -1, 1).astype(x.dtype)
    return sign * x, sign


def shrink(v: Array, size: Array, threshold: Numeric) -> Array:
    """`v` shortened by `threshold`, where `size` is its length."""
    removed = (size <= threshold) & (threshold > 0)
    return jnp.where(removed, 0, v - threshold * divide(v, size))


def soft_threshold(v: Array, threshold: Numeric) -> Array:
    if jnp.iscomplexobj(v):
        return shrink(v, magnitude(v), threshold)
    return jnp.where((jnp.abs(v) <= threshold) & (threshold > 0), 0, v - threshold * jnp.sign(v))


class L1Norm(Weighted):
    """Σ_j weight_j · |x_j|.

    Example:
        >>> F.L1Norm(0.5).prox([2.0, -0.25], 1.0).tolist()
        [1.5, 0.0]
    """

    _is_elementwise = _is_homogeneous = _is_absolute = _has_threshold = True

    @property
    def _threshold(self) -> Numeric:
        return self.weight

    def _value(self, x: Array) -> Array:
        return jnp.sum(fit(self.weight, x) * magnitude(x))

    def _prox(self, v: Array, step: Numeric) -> Array:
        return soft_threshold(v, fit(self.weight, v) * step)

    def _conic(self, x: Array) -> Conic:
        return sum_of_norms(fit(self.weight, x) * x, ())


class L2Norm(Weighted):
    """weight · ‖x‖₂ over all entries, for a scalar weight.

    Example:
        >>> F.L2Norm().prox([0.0, 4.0], 1.0).tolist()
        [0.0, 3.0]
    """

    _is_homogeneous = _is_absolute = _is_radial = True

    def _value(self, x: Array) -> Array:
        return scalar(self.weight, x) * norm(x)

    def _prox(self, v: Array, step: Numeric) -> Array:
        return shrink(v, norm(v), scalar(self.weight, v) * step)

    def _conic(self, x: Array) -> Conic:
        return sum_of_norms(scalar(self.weight, x) * x, None)


class SquaredL2Norm(Weighted):
    """½ Σ_j weight_j · |x_j|².

    Example:
        >>> F.SquaredL2Norm(3.0).prox([4.0], 1.0).tolist()
        [1.0]
    """

    _is_elementwise = _is_smooth = _is_quadratic = _is_absolute = True

    @property
    def _is_isotropic(self) -> bool:
        return not jnp.ndim(self.weight)

    def _value(self, x: Array) -> Array:
        return jnp.sum(fit(self.weight, x) * squared(x)) / 2

    def _prox(self, v: Array, step: Numeric) -> Array:
        return v / (1 + fit(self.weight, v) * step)

    def _hessian(self, source: ShapeDtypeStruct) -> Gram:
        return Gram(jnp.broadcast_to(self.weight, source.shape) if jnp.ndim(self.weight) else self.weight)


class LInfNorm(Weighted):
    """max_j weight_j · |x_j|.

    Example:
        >>> F.LInfNorm().prox([3.0, -3.0, 1.0], 2.0).tolist()
        [2.0, -2.0, 1.0]
    """

    _is_homogeneous = _is_absolute = True

    def _value(self, x: Array) -> Array:
        return jnp.max(fit(self.weight, x) * magnitude(x))

    def _prox(self, v: Array, step: Numeric) -> Array:
        weight = spread(self.weight, v)
        heights = weight * magnitude(v)
        excess, level = water_level(heights.ravel(), step, divide(1, weight.ravel()) ** 2)
        clipped = jnp.where(excess.reshape(v.shape) == 0, v, level[0] * divide(v, heights))
        return jnp.where(weight == 0, v, jnp.where(level[0] <= 0, 0, clipped))

    def _slope(self, x: Array) -> Array:
        return jnp.max(fit(self.weight, x))


class ElasticNet(Penalty):
    """Σ_j l1_weight_j · |x_j| + ½ Σ_j l2_weight_j · |x_j|².

    Zou and Hastie, "Regularization and variable selection via the elastic net".

    Example:
        >>> F.ElasticNet(1.0, 3.0).prox([5.0, 0.5], 1.0).tolist()
        [1.0, 0.0]
    """

    l1_weight: Numeric = converted(as_parameter, default=1.0)
    l2_weight: Numeric = converted(as_parameter, default=1.0)
    _non_negative = ("l1_weight", "l2_weight")
    _is_elementwise = _is_absolute = _has_threshold = True

    @property
    def _threshold(self) -> Numeric:
        return self.l1_weight

    def _value(self, x: Array) -> Array:
        return L1Norm(self.l1_weight)._value(x) + SquaredL2Norm(self.l2_weight)._value(x)

    def _prox(self, v: Array, step: Numeric) -> Array:
        return SquaredL2Norm(self.l2_weight)._prox(L1Norm(self.l1_weight)._prox(v, step), step)

    def _conic(self, x: Array) -> Conic:
        return conic_sum([L1Norm(self.l1_weight)._conic(x), SquaredL2Norm(self.l2_weight)._conic(x)])


class Huber(Penalty):
    """Σ_j φ(x_j), where φ(t) is ½|t|² up to |t| = delta and delta · (|t| − ½ delta) beyond.

    Example:
        >>> F.Huber(1.0).prox([1.5, 3.0], 1.0).tolist()
        [0.75, 2.0]
    """

    delta: Numeric = converted(as_parameter, default=1.0)
    _non_negative = ("delta",)
    _is_elementwise = _is_smooth = _is_absolute = True

    def _value(self, x: Array) -> Array:
        delta, size = fit(self.delta, x), magnitude(x)
        return jnp.sum(jnp.where(size < delta, squared(x) / 2, delta * (size - delta / 2)))

    def _prox(self, v: Array, step: Numeric) -> Array:
        delta, size = fit(self.delta, v), magnitude(v)
        return jnp.where(size < delta * (1 + step), v / (1 + step), v - step * delta * divide(v, size))

    def _conic(self, x: Array) -> Conic:
        delta = fit(self.delta, x)
        return sum_of_norms(delta * x, (), delta**2)

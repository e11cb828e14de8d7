"""Functions of the eigenvalues of a Hermitian matrix. Leading axes hold separate matrices."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm import _linalg
from jadmm._core import (
    Numeric,
    Packing,
    Requirements,
    as_parameter,
    converted,
    divide,
    epsilon,
    norm,
    own_settings,
    replace,
    static,
)
from jadmm._linalg import hermitian
from jadmm.functions._base import Function, Indicator
from jadmm.functions._conic import Conic, equal_to_zero, in_semidefinite_cones
from jadmm.functions._helpers import derived, rounding, scalar, zero_for
from jadmm.functions._levels import project_capped
from jadmm.functions._roots import positive_root, safe_log

# Eigenvalues and a parameter give the new eigenvalues, and the slope of each if any common level stays put.
Rule = Callable[[Array, Array], tuple[Array, Array]]


def _symmetrised(x: Array) -> Array:
    if x.ndim < 2 or x.shape[-1] != x.shape[-2]:
        raise ValueError(f"it takes a square matrix, not shape {x.shape}")
    return (x + hermitian(x)) / 2


def _rebuilt(vectors: Array, values: Array) -> Array:
    return _symmetrised((vectors * values[..., None, :]) @ hermitian(vectors))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _map_eigenvalues(rule: Rule, matrix: Array, parameter: Array) -> Array:
    """The Hermitian part of `matrix`, with its eigenvalues changed by a prox."""
    values, vectors = _linalg.eigh(_symmetrised(matrix))
    return _rebuilt(vectors, rule(values, parameter)[0])


@_map_eigenvalues.defjvp
@own_settings()
def _map_eigenvalues_jvp(
    rule: Rule, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Lewis and Sendov, "Twice differentiable spectral functions". Ties take the limit of the quotient."""
    values, vectors = _linalg.eigh(_symmetrised(primals[0]))
    core = hermitian(vectors) @ _symmetrised(tangents[0]) @ vectors
    diagonal = jnp.eye(values.shape[-1], dtype=bool)
    moves = (jnp.sum(jnp.where(diagonal, core.real, 0), axis=-1), tangents[1])
    mapped, change, slopes = jax.jvp(rule, (values, primals[1]), moves, has_aux=True)
    row, column = (..., slice(None), None), (..., None, slice(None))
    gaps = values[row] - values[column]
    tied = jnp.abs(gaps) <= epsilon(values.dtype) ** 0.5 * (mapped[row] + mapped[column])
    quotients = jnp.where(tied, (slopes[row] + slopes[column]) / 2, divide(mapped[row] - mapped[column], gaps))
    inside = jnp.where(diagonal, change[row].astype(core.dtype), quotients * core)
    return _rebuilt(vectors, mapped), vectors @ inside @ hermitian(vectors)


def _clip(values: Array, _: Array) -> tuple[Array, Array]:
    return jax.nn.relu(values), (values > 0).astype(values.dtype)


def _cap(values: Array, trace: Array) -> tuple[Array, Array]:
    mapped = project_capped(values, trace, 1.0)
    return mapped, ((mapped > 0) & (mapped < 1)).astype(values.dtype)


def _repel(values: Array, step: Array) -> tuple[Array, Array]:
    mapped = positive_root(values, step)
    return mapped, divide(mapped, 2 * mapped - values)


class Symmetric(Indicator):
    """The set of X that equal their transpose, or if it `is_hermitian` their conjugate transpose."""

    is_hermitian: bool = static()
    _is_homogeneous = True

    def _project(self, v: Array) -> Array:
        return (v + (v.mT.conj() if self.is_hermitian else v.mT)) / 2

    def _conic(self, x: Array) -> Conic:
        skew, side = x - self._project(x), x.shape[-1]
        parts = [skew.real[(..., *np.triu_indices(side, 1))]]
        parts += [skew.imag[(..., *np.triu_indices(side, int(not self.is_hermitian)))]] * jnp.iscomplexobj(x)
        return equal_to_zero(jnp.concatenate(parts, axis=-1)).mixed()


class PSDCone(Indicator):
    """The set of Hermitian X ⪰ 0. Leading axes hold separate matrices.

    Example:
        >>> F.PSDCone().prox([[0.0, 2.0], [2.0, 0.0]]).round(4).tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """

    _is_homogeneous = True

    def _project(self, v: Array) -> Array:
        return _map_eigenvalues(_clip, v, zero_for(v))

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return zero_for(source)

    def _conic(self, x: Array) -> Conic:
        return in_semidefinite_cones(x)


class Fantope(Indicator):
    """The set of Hermitian X with 0 ⪯ X ⪯ I and trace k: the convex hull of the projectors of rank k.

    Vu, Cho, Lei and Rohe, "Fantope projection and selection: a near-optimal convex relaxation of sparse PCA".

    Example:
        >>> F.Fantope(1).prox([[5.0, 0.0], [0.0, 1.0]]).round(4).tolist()
        [[1.0, 0.0], [0.0, 0.0]]
    """

    k: Numeric = converted(as_parameter)
    side: int | None = derived()
    _non_negative = ("k",)

    def _prepared(self, packing: Packing) -> Function:
        return replace(self, side=min(packing.packed.shape[-2:], default=0))

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        if self.side is not None:
            yield ~(self.k > self.side), "the set is empty, as k exceeds the side of the matrix"

    def _project(self, v: Array) -> Array:
        return _map_eigenvalues(_cap, v, scalar(self.k, v))

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return scalar(self.k, source) * math.sqrt(source.size / source.shape[-1] ** 3)


class NegativeLogDet(Function):
    """−weight · log det X on Hermitian X ≻ 0. Leading axes hold separate matrices.

    Example:
        >>> F.NegativeLogDet().prox([[3.0, 0.0], [0.0, 0.0]], 4.0).round(4).tolist()
        [[4.0, 0.0], [0.0, 2.0]]
    """

    weight: Numeric = converted(as_parameter, default=1.0)
    _non_negative = ("weight",)

    def _value(self, x: Array) -> Array:
        weight, symmetric = scalar(self.weight, x), _symmetrised(x)
        values, slack = _linalg.eigh(symmetric)[0], rounding(x.dtype) * norm(x)
        definite = jnp.where(weight > 0, jnp.min(values) > 0, jnp.min(values) >= -slack)
        return jnp.where(definite & (norm(x - symmetric) <= slack), -weight * jnp.sum(safe_log(values)), jnp.inf)

    def _prox(self, v: Array, step: Numeric) -> Array:
        return _map_eigenvalues(_repel, v, scalar(self.weight, v) * step)

    def _project(self, v: Array) -> Array:
        return PSDCone()._project(v)

    def _slope(self, x: Array) -> Array:
        return divide(scalar(self.weight, x) * (x.size / x.shape[-1]), norm(x))

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return zero_for(source)

"""Indicators of sets given by linear equations and inequalities."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import (
    Numeric,
    Packing,
    Requirements,
    Shape,
    Stage,
    as_array,
    as_parameter,
    cast,
    converted,
    divide,
    epsilon,
    finite_or,
    from_real,
    inner,
    is_complex,
    norm,
    replace,
    to_real,
)
from jadmm.functions._base import Function, Indicator
from jadmm.functions._conic import Conic, equal_to_zero, in_intervals
from jadmm.functions._helpers import derived, scalar, settled, spread


class _Plane(Indicator):
    """A set bounded by Re⟨normal, x⟩ = offset."""

    normal: Numeric = converted(as_parameter)
    offset: Numeric = converted(as_parameter, default=0.0)

    def _requirements(self) -> Requirements:
        yield (self.normal != 0).any(), "normal is zero"

    def _by(self, projection: Callable[..., Array], v: Array) -> Array:
        # Optax's projections are right for real vectors only.
        normal, offset = to_real(cast(spread(self.normal, v), v.dtype)), scalar(self.offset, v)
        return from_real(settled(lambda v: projection(v, normal, offset), to_real(v)), v)

    def _shape(self) -> Shape | None:
        return jnp.shape(self.normal) or None

    def _excess(self, x: Array) -> Array:
        return inner(spread(self.normal, x), x) - scalar(self.offset, x)


class Hyperplane(_Plane):
    """The set Re⟨normal, x⟩ = offset.

    Example:
        >>> F.Hyperplane([1.0, 1.0], 2.0).prox([0.0, 0.0]).tolist()
        [1.0, 1.0]
    """

    def _project(self, v: Array) -> Array:
        return self._by(optax.projections.projection_hyperplane, v)

    def _conic(self, x: Array) -> Conic:
        return equal_to_zero(self._excess(x)).mixed()


class HalfSpace(_Plane):
    """The set Re⟨normal, x⟩ ≤ offset.

    Example:
        >>> F.HalfSpace([1.0, 1.0], 2.0).prox([3.0, 1.0]).tolist()
        [2.0, 0.0]
    """

    def _project(self, v: Array) -> Array:
        return self._by(optax.projections.projection_halfspace, v)

    def _conic(self, x: Array) -> Conic:
        return in_intervals(self._excess(x), -jnp.inf, 0.0).mixed()


class AffineSet(Indicator):
    """The set Ax = b, for a matrix A of any rank. A is factorised once, as a dense matrix.

    Example:
        >>> F.AffineSet([[1.0, 1.0], [2.0, 2.0]], [2.0, 4.0]).prox([0.0, 0.0]).round(4).tolist()
        [1.0, 1.0]
    """

    A: Array = converted(as_array)
    b: Array = converted(as_array)
    inverse: Array = derived()
    is_solvable: Array | None = derived()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.A.ndim != 2 or self.b.ndim > 2 or self.b.shape[:1] != self.A.shape[:1]:
            raise ValueError(f"AffineSet: A of shape {self.A.shape} and b of shape {self.b.shape} do not fit")

    def _prepared(self, packing: Packing) -> Function:
        source = packing.packed
        if source.shape != self._shape():
            raise ValueError(f"A and b need a variable of shape {self._shape()}, not {source.shape}")
        if not is_complex(source.dtype) and (jnp.iscomplexobj(self.A) or jnp.iscomplexobj(self.b)):
            raise TypeError("complex A or b do not fit a real variable")
        inverse, is_solvable = _invert(self.A, self.b)
        return replace(self, inverse=inverse, is_solvable=is_solvable)

    def _requirements(self) -> Requirements:
        if self.is_solvable is not None:
            yield self.is_solvable, "the set is empty, as Ax = b has no solution"

    def _project(self, v: Array) -> Array:
        return settled(lambda v: v - cast(self.inverse @ (self.A @ v - self.b), v.dtype), v)

    def _shape(self) -> Shape:
        return (self.A.shape[1], *self.b.shape[1:])

    def _conic(self, x: Array) -> Conic:
        return equal_to_zero(to_real(self.A @ x - self.b)).mixed()


@Stage
def _invert(A: Array, b: Array) -> tuple[Array, Array]:
    """A generalised inverse whose rank does not depend on the rows' units, and whether b is in the range."""
    A = finite_or(A)
    rows = jax.lax.stop_gradient(divide(1, jnp.max(jnp.abs(A), axis=1), 1))
    balanced = rows[:, None] * A
    inverse = jnp.linalg.pinv(balanced, rtol=4 * math.sqrt(max(A.shape)) * epsilon(A.dtype)) * rows
    x = inverse @ b
    x += inverse @ (b - A @ x)
    return inverse, ~(norm(rows * (A @ x - b).T) > epsilon(A.dtype) ** 0.5 * norm(balanced) * norm(x))

"""Indicators of boxes, balls, simplices and the second-order cone."""

from __future__ import annotations

import jax.numpy as jnp
import optax
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    Numeric,
    Packing,
    Requirements,
    Shape,
    as_parameter,
    cast,
    converted,
    divide,
    epsilon,
    norm,
    replace,
    safe_sqrt,
    squared,
    static,
    zeros,
)
from jadmm.functions._base import Function, Indicator
from jadmm.functions._conic import Conic, conic_sum, equal_to_zero, in_balls, in_intervals, in_second_order_cones
from jadmm.functions._helpers import derived, fit, other_axes, scalar, spread, zero_for
from jadmm.functions._levels import along, per_slice, project_capped, water_level
from jadmm.functions._norms import polar


class Point(Indicator):
    """The set {value}: a fixed variable.

    Example:
        >>> F.Point([1.0, 2.0]).prox([5.0, 5.0]).tolist()
        [1.0, 2.0]
    """

    value: Numeric = converted(as_parameter, default=0.0)
    _is_elementwise = True

    def _project(self, v: Array) -> Array:
        return cast(spread(self.value, v), v.dtype)

    def _shape(self) -> Shape | None:
        return jnp.shape(self.value) or None

    def _conic(self, x: Array) -> Conic:
        return equal_to_zero(x - fit(self.value, x))


class Box(Indicator):
    """The set lower ≤ x ≤ upper, entrywise. Bounds may be infinite.

    Example:
        >>> F.Box(0.0, 1.0).prox([-1.0, 0.5, 2.0]).tolist()
        [0.0, 0.5, 1.0]
    """

    lower: Numeric = converted(as_parameter)
    upper: Numeric = converted(as_parameter)
    _may_be_infinite = ("lower", "upper")
    _is_elementwise = _is_real = True

    @property
    def _is_one_interval(self) -> bool:
        return not (jnp.ndim(self.lower) or jnp.ndim(self.upper))

    def _requirements(self) -> Requirements:
        yield ~(self.lower > self.upper), "lower exceeds upper"
        yield (self.lower != jnp.inf) & (self.upper != -jnp.inf), "lower is +inf or upper is -inf"

    def _project(self, v: Array) -> Array:
        lower, upper = fit(self.lower, v), fit(self.upper, v)
        return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))

    def _conic(self, x: Array) -> Conic:
        return in_intervals(x, fit(self.lower, x), fit(self.upper, x))


class NonNegative(Indicator):
    """The set x ≥ 0, entrywise.

    Example:
        >>> F.NonNegative().prox([-1.0, 2.0]).tolist()
        [0.0, 2.0]
    """

    _is_elementwise = _is_real = _is_homogeneous = _is_one_interval = True

    def _project(self, v: Array) -> Array:
        return optax.projections.projection_non_negative(v)

    def _conic(self, x: Array) -> Conic:
        return in_intervals(x, 0.0, jnp.inf)


class Ball(Indicator):
    """The points where a norm is at most `radius`."""

    radius: Numeric = converted(as_parameter, default=1.0)
    _non_negative = ("radius",)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return zero_for(source)


class L2Ball(Ball):
    """The set ‖x‖₂ ≤ radius.

    Example:
        >>> F.L2Ball(2.0).prox([0.0, 4.0]).tolist()
        [0.0, 2.0]
    """

    _is_absolute = _is_radial = True

    def _project(self, v: Array) -> Array:
        size, radius = norm(v), scalar(self.radius, v)
        return jnp.where(size < radius, v, radius * divide(v, size))

    def _conic(self, x: Array) -> Conic:
        return in_balls(x, scalar(self.radius, x), None)


class LInfBall(Ball):
    """The set |x_j| ≤ radius_j.

    Example:
        >>> F.LInfBall(2.0).prox([1.0, -4.0]).tolist()
        [1.0, -2.0]
    """

    _is_elementwise = _is_absolute = True

    def _project(self, v: Array) -> Array:
        (sizes, phases), radius = polar(v), fit(self.radius, v)
        return jnp.where(sizes >= radius, radius * phases, v)

    def _conic(self, x: Array) -> Conic:
        return in_balls(x, fit(self.radius, x), ())


class L1Ball(Ball):
    """The set Σ_j |x_j| ≤ radius.

    Example:
        >>> F.L1Ball(2.0).prox([3.0, -2.0, 0.5]).tolist()
        [1.5, -0.5, 0.0]
    """

    _is_absolute = True

    def _project(self, v: Array) -> Array:
        (sizes, phases), radius = polar(v), scalar(self.radius, v)
        shrunk = water_level(sizes.ravel(), radius)[0].reshape(v.shape)
        return jnp.where(jnp.sum(sizes) < radius, v, phases * shrunk)


def _with_total(x: Array, cap: Numeric, total: Numeric, axis: int | None) -> Conic:
    found = jnp.sum(x, axis)
    return conic_sum([in_intervals(x, 0.0, cap), equal_to_zero(found - fit(total, found)).mixed()])


class Simplex(Indicator):
    """The set x ≥ 0, Σ_j x_j = total. The sum is over all entries, or over each slice along `axis`.

    Michelot, "A finite algorithm for finding the projection of a point onto the canonical simplex of Rⁿ".

    Example:
        >>> F.Simplex().prox([1.0, 1.0, -5.0]).tolist()
        [0.5, 0.5, 0.0]
    """

    total: Numeric = converted(as_parameter, default=1.0)
    axis: int | None = static(default=None)
    _non_negative = ("total",)
    _is_real = True

    def _project(self, v: Array) -> Array:
        return along(self.axis, lambda v: water_level(v, per_slice(self.total, v))[0], v)

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return other_axes(self.axis, ndim)

    def _conic(self, x: Array) -> Conic:
        return _with_total(x, jnp.inf, self.total, self.axis)


class CappedSimplex(Indicator):
    """The set 0 ≤ x ≤ cap, Σ_j x_j = total. The sum is over all entries, or over each slice along `axis`.

    Example:
        >>> F.CappedSimplex(2.0).prox([9.0, 1.0, 1.0, -5.0]).round(4).tolist()
        [1.0, 0.5, 0.5, 0.0]
    """

    total: Numeric = converted(as_parameter, default=1.0)
    cap: Numeric = converted(as_parameter, default=1.0)
    axis: int | None = static(default=None)
    room: Numeric = derived()  # each slice's sum of caps
    _non_negative = ("total", "cap")
    _is_real = True

    def _prepared(self, packing: Packing) -> Function:
        return replace(self, room=jnp.sum(spread(self.cap, zeros(packing.packed)), axis=self.axis))

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        if self.room is not None:
            slack = 1 + 100 * epsilon(self.room.dtype)
            yield ~(self.total > slack * self.room), "the set is empty, as total exceeds the sum of the caps"

    def _project(self, v: Array) -> Array:
        return along(self.axis, lambda v, cap: project_capped(v, per_slice(self.total, v), cap), v, spread(self.cap, v))

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return other_axes(self.axis, ndim)

    def _conic(self, x: Array) -> Conic:
        return _with_total(x, fit(self.cap, x), self.total, self.axis)


class SecondOrderCone(Indicator):
    """The set ‖(x_1, …, x_n)‖₂ ≤ x_0, for all entries in order, or for each slice along `axis`.

    Example:
        >>> F.SecondOrderCone().prox([0.0, 4.0, 0.0]).tolist()
        [2.0, 2.0, 0.0]
    """

    axis: int | None = static(default=None)
    _is_real = _is_homogeneous = True

    def _project(self, v: Array) -> Array:
        def project(v: Array) -> Array:
            height, rest = v[..., :1], v[..., 1:]
            size = safe_sqrt(jnp.sum(squared(rest), axis=-1, keepdims=True))
            edge = (height + size) / 2 * jnp.concatenate([jnp.ones_like(height), divide(rest, size)], axis=-1)
            return jnp.where(size <= height, v, jnp.where(size <= -height, 0, edge))

        return along(self.axis, project, v)

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return other_axes(self.axis, ndim)

    def _conic(self, x: Array) -> Conic:
        return in_second_order_cones(x, self.axis)

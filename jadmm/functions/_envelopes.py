"""Functions defined by optimising over another: conjugates, Moreau envelopes and distances."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, Requirements, as_parameter, assign, converted, finite_or, inner, is_double, like, norm
from jadmm.functions._base import Function, Prox, ProxRule, inherited, membership
from jadmm.functions._custom import Custom
from jadmm.functions._helpers import rounding, scalar, settled, zero_for
from jadmm.functions._norms import shrink


def finite_value(function: Function, x: Array) -> Array:
    """The value at a point that came from the prox, where a set need not be asked."""
    return zero_for(x) if function._is_indicator else function._value(x)


class Conjugate(ProxRule):
    """f*(y) = sup over x of Re⟨y, x⟩ − f(x).

    The prox is exact, by Moreau's identity. The value is found by proximal ascent, and so costs up
    to a few dozen prox evaluations.

    Example:
        >>> F.Conjugate(F.L1Norm()).prox([0.5, -3.0]).tolist()
        [0.5, -1.0]
    """

    function: Function
    _is_smooth = _is_quadratic = _has_exact_projection = False
    _is_indicator = _is_never_negative = inherited("_is_homogeneous")
    _is_homogeneous = inherited("_is_indicator")
    _is_absolute = inherited("_is_absolute")

    def _value(self, x: Array) -> Array:
        if self._is_indicator:
            return membership(self, x)
        centre, step, is_finite = _ascend(*jax.lax.stop_gradient((self.function, x)))
        # Derivatives need this last prox, since a set's parameters act through it alone.
        best = self.function._prox(centre, step)
        return jnp.where(is_finite, inner(x, best) - finite_value(self.function, best), jnp.inf)

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        scaled = v / step
        return step * (scaled - prox(scaled, 1 / step))

    def _prox(self, v: Array, step: Numeric) -> Array:
        return self._project(v) if self._is_indicator else super()._prox(v, step)

    def _project(self, v: Array) -> Array:
        if self._is_indicator:
            return settled(lambda v: v - self.function._prox(v, zero_for(v) + 1), v)
        return self._prox(v, zero_for(v) + jnp.finfo(v.dtype).tiny ** 0.25)

    def _slope(self, x: Array) -> Array:
        return self.function._reach(like(x))

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return zero_for(source)


def _ascend(function: Function, y: Array) -> tuple[Array, Array, Array]:
    """A centre and a step whose prox maximises Re⟨y, x⟩ − f(x), and whether that maximum is finite."""
    decades = 30 if is_double(y.dtype) else 12
    tolerance = rounding(y.dtype)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, step, x, value, first, _, _ = carry
        step = 10 * step
        centre = x + step * y
        x = function._prox(centre, step)
        following = inner(y, x) - finite_value(function, x)
        first = finite_or(first, jnp.abs(following))
        attained = norm((centre - x) / step - y) < tolerance * norm(y)
        levelled = following - value <= tolerance * (first + jnp.abs(following))
        return centre, step, x, following, first, attained, levelled

    # Steps grow tenfold, from far below any scale of the data to far above.
    origin, zero, no = jnp.zeros_like(y), zero_for(y), jnp.array(False)
    start: tuple[Array, ...] = (origin, zero + 10.0**-decades, origin, zero, zero + jnp.inf, no, no)
    centre, step, *_, attained, levelled = jax.lax.while_loop(
        lambda carry: ~carry[5] & (carry[1] < 10.0**decades), advance, start
    )
    return centre, step, attained | levelled


@jax.custom_jvp
def _with_gradient(x: Array, gradient: Array) -> Array:
    """0, but with the given gradient in `x`."""
    return zero_for(x)


_with_gradient.defjvp(lambda primals, tangents: (_with_gradient(*primals), inner(primals[1], tangents[0])))


class MoreauEnvelope(ProxRule):
    """min over z of f(z) + ‖x − z‖² / (2·step): a smooth function with the minimisers of f.

    Example:
        >>> float(F.MoreauEnvelope(F.L1Norm(), 1.0)([0.5, 3.0]))
        2.625
    """

    function: Function
    step: Numeric = converted(as_parameter, default=1.0)
    _is_smooth = True
    _is_indicator = _is_quadratic = False
    _is_absolute = inherited("_is_absolute")

    def _requirements(self) -> Requirements:
        yield ~(self.step <= 0), "step must be positive"

    def _value(self, x: Array) -> Array:
        # The gradient comes from its formula, so that the Hessian needs just one derivative of the prox.
        step, frozen = scalar(self.step, x), jax.lax.stop_gradient(x)
        nearest = self.function._prox(frozen, step)
        value = finite_value(self.function, nearest) + inner(frozen - nearest, frozen - nearest) / (2 * step)
        return value + _with_gradient(x, (x - self.function._prox(x, step)) / step)

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        own = scalar(self.step, v)
        return own / (own + step) * v + step / (own + step) * prox(v, own + step)

    def _slope(self, x: Array) -> Array:
        steepest, slope = norm(x) / scalar(self.step, x), self.function._slope(x)
        return jnp.where(slope > 0, jnp.minimum(slope, steepest), steepest)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return self.function._reach(source)


class Distance(ProxRule):
    """weight · min over z in the set of ‖x − z‖₂. For half its square, use `MoreauEnvelope(set)`.

    Example:
        >>> F.Distance(F.NonNegative()).prox([-3.0, 1.0], 1.0).tolist()
        [-2.0, 1.0]
    """

    function: Function
    weight: Numeric
    _non_negative = ("weight",)
    _is_never_negative = True
    _is_indicator = _is_elementwise = _is_smooth = _is_quadratic = False

    def __init__(self, set: Function, weight: Numeric = 1.0) -> None:
        if not (isinstance(set, Custom) or (isinstance(set, Function) and set._is_indicator)):
            raise TypeError(f"Distance takes a set from jadmm.functions, not {type(set).__name__}")
        assign(self, function=set, weight=as_parameter(weight))

    def _value(self, x: Array) -> Array:
        return scalar(self.weight, x) * norm(x - self.function._prox(x, zero_for(x) + 1))

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        nearest = prox(v, step)
        return nearest + shrink(v - nearest, norm(v - nearest), scalar(self.weight, v) * step)

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return ()

    def _slope(self, x: Array) -> Array:
        return scalar(self.weight, x)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return self.function._reach(source)

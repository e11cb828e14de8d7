"""The points at which a function is at most a number."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import (
    Numeric,
    Packing,
    PyTree,
    Requirements,
    Stage,
    as_parameter,
    converted,
    divide,
    epsilon,
    finite_or,
    replace,
    safe_sqrt,
    select,
    zeros,
)
from jadmm._parallel import per_device
from jadmm.functions._base import Function, Indicator, Wrapper, inherited
from jadmm.functions._envelopes import finite_value
from jadmm.functions._helpers import derived, scalar
from jadmm.functions._norms import L1Norm, L2Norm, LInfNorm, SquaredL2Norm
from jadmm.functions._nuclear import NuclearNorm
from jadmm.functions._sets import Ball, L1Ball, L2Ball, LInfBall
from jadmm.functions._spectral import NuclearBall

MAX_PROBES = 100
BALLS: dict[type, type[Ball]] = {
    L1Norm: L1Ball,
    L2Norm: L2Ball,
    SquaredL2Norm: L2Ball,
    LInfNorm: LInfBall,
    NuclearNorm: NuclearBall,
}
HUGE_RADIUS = 1e30  # that of a norm whose weight is 0; a ball's radius is finite, in single precision too


class LevelSet(Indicator, Wrapper):
    """The set f(x) ≤ level.

    The projection is the prox of f at the step that brings its value down to the level. Finding that step takes about
    ten prox evaluations, so prefer a ball where there is one. Beck, "First-order methods in optimization".
    """

    function: Function
    level: Numeric = converted(as_parameter)
    is_reached: Array | None = derived()
    _is_elementwise = _is_smooth = _is_quadratic = False
    _is_never_negative = True
    _is_absolute = inherited("_is_absolute")
    _may_be_infinite = ("level",)

    def _prepared(self, packing: Packing) -> Function:
        return replace(self, function=self.function._prepared(packing), is_reached=None)._probed(packing.packed)

    def _probed(self, source: PyTree) -> Function:
        return replace(self, is_reached=_is_reached(self.function._bind(source), self.level, zeros(source)))

    def _requirements(self) -> Requirements:
        if self.is_reached is not None:
            yield self.is_reached, "the set is empty, as the level is below the function's least value"

    def _project(self, v: Array) -> Array:
        nearest = self.function._project(v)
        step = step_to_level(self.function, scalar(self.level, v), v)
        return jnp.where(step == 0, nearest, self.function._prox(v, jnp.where(step == 0, 1, step)))


def level_set(function: Function, level: Numeric) -> Function:
    """The set f(x) ≤ level: a ball where there is one."""
    weight: Numeric = getattr(function, "weight", None)
    if type(function) not in BALLS or (jnp.ndim(weight) and not isinstance(function, LInfNorm)):
        return LevelSet(function, level)
    is_plain = isinstance(weight, float) and isinstance(level, float) and weight > 0 and 0 <= level < HUGE_RADIUS
    if is_plain:  # on which nothing needs to compile
        radius = level / weight
        return BALLS[type(function)]((2 * radius) ** 0.5 if isinstance(function, SquaredL2Norm) else radius)
    radius = divide(jnp.clip(level, 0, HUGE_RADIUS), jnp.abs(weight), HUGE_RADIUS)
    radius = safe_sqrt(2 * radius) if isinstance(function, SquaredL2Norm) else radius
    return BALLS[type(function)](jnp.where((weight < 0) | (level < 0), -1, radius))


class _StepRange(NamedTuple):
    """Steps at which the function is above the level and at most it, with its excess at each."""

    low: Array
    high: Array
    above: Array
    below: Array
    trial: Array
    growth: Array
    last_side: Array
    probes: Array


def _excess(function: Function, level: Array, v: Array, step: Array) -> Array:
    return finite_value(function, function._prox(v, step)) - level


def _search(function: Function, level: Array, v: Array) -> _StepRange:
    """Bracket the step by ever larger factors, and close in by regula falsi with the Illinois rule."""
    first = finite_value(function, function._project(v)) - level
    info, zero = jnp.finfo(first.dtype), jnp.zeros_like(first)
    shortest, longest = info.tiny**0.5, info.max**0.4

    def probe(at: _StepRange) -> _StepRange:
        excess = _excess(function, level, v, at.trial)
        is_above = excess > 0
        side = jnp.where(is_above, 1, -1).astype(at.last_side.dtype)
        stale = jnp.where(side == at.last_side, 0.5, 1).astype(excess.dtype)
        low, above = select(is_above, (at.trial, excess), (at.low, stale * at.above))
        high, below = select(is_above, (at.high, stale * at.below), (at.trial, excess))
        secant = low + (high - low) * divide(above, above - below)
        trial = jnp.where((secant > low) & (secant < high), secant, (low + high) / 2)
        trial = jnp.where(high > 4 * low, jnp.sqrt(low) * jnp.sqrt(high), trial)
        trial = jnp.where(low == 0, high / at.growth, jnp.where(jnp.isinf(high), low * at.growth, trial))
        growth = jnp.minimum(at.growth**2, 1e8)
        return _StepRange(low, high, above, below, jnp.clip(trial, shortest, longest), growth, side, at.probes + 1)

    def is_open(at: _StepRange) -> Array:
        is_wide = (at.low < (1 - 4 * info.eps) * at.high) & (at.below != 0)
        return is_wide & (at.low < longest) & (at.high > shortest) & (at.probes < MAX_PROBES)

    # Newton's step from v, at which the value falls by the squared slope.
    guess = finite_or(divide(first, function._slope(v) ** 2))
    guess = jnp.clip(jnp.where(guess > 0, guess, 1), shortest, longest)
    high, count = jnp.where(first <= 0, zero, jnp.inf), jnp.zeros((), jnp.int32)
    return jax.lax.while_loop(is_open, probe, _StepRange(zero, high, first, zero - 1, guess, zero + 2, count, count))


def step_to_level(function: Function, level: Array, v: Array) -> Array:
    """The least step at which the prox of `function` at `v` has a value of at most `level`, or a huge one."""
    found = _search(*jax.lax.stop_gradient((function, level, v)))
    step = jnp.where(jnp.isinf(found.high), found.low, found.high)
    # The search only finds the step. Its derivatives are those of the root of the excess.
    root = jax.lax.custom_root(
        lambda step: _excess(function, level, v, step),
        jnp.where(step == 0, 1, step),
        solve=lambda _, known: known,
        tangent_solve=lambda rate, change: change * divide(1, rate(jnp.ones_like(step))),
    )
    return jnp.where(step == 0, 0, root)


@Stage
@per_device
def _is_reached(function: Function, level: Numeric, origin: Array) -> Array:
    """Whether some prox gets down to the level, up to rounding in the way that it has come."""
    function, level = jax.lax.stop_gradient((function, scalar(level, origin)))
    found = _search(function, level, origin)
    fall = finite_or(finite_value(function, function._project(origin)) - level)
    return ~(jnp.isinf(found.high) & (found.above > 8 * epsilon(origin.dtype) * (jnp.abs(fall) + jnp.abs(level))))

"""Inner solvers for subproblems that have no closed form.

Each takes a `Tolerance`: the bound on the gradient's norm at a point, or one number for all points.
They judge progress by slopes, which rounding leaves useful long after values have ceased to differ.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import Numeric, PyTree, divide, epsilon, from_real, inner, norm, select, to_real
from jadmm._linalg._line_search import Trial, line_search

Tolerance = Numeric | Callable[[Array], Array]
PATIENCE = 10  # L-BFGS iterations without progress, after which only rounding is left


def _bound(tolerance: Tolerance, x: Array) -> Numeric:
    return tolerance(x) if callable(tolerance) else tolerance


def conjugate_gradients(
    multiply: Callable[[PyTree], PyTree], start: PyTree, slope: PyTree, tolerance: Tolerance, max_iter: Numeric
) -> tuple[PyTree, Array]:
    """The minimiser of a quadratic with this Hessian product and `slope` at `start`, and the iterations taken.

    The routine in `jax.scipy` neither counts its iterations nor takes a tolerance that depends on x.
    """

    def advance(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        x, slope, direction, count, _ = carry
        bend, size = multiply(direction), inner(slope, slope)
        curvature = inner(direction, bend)
        length = jnp.where(curvature <= 0, 0, divide(size, curvature))  # NaN must reach x
        x, slope = optax.tree.add_scale((x, slope), length, (direction, bend))
        direction = optax.tree.sub(optax.tree.scale(divide(inner(slope, slope), size), direction), slope)
        return x, slope, direction, count + 1, (curvature > 0) & (norm(slope) > _bound(tolerance, x))

    downhill = jax.tree.map(jnp.negative, slope)
    first: tuple[PyTree, ...] = (
        start,
        slope,
        downhill,
        jnp.zeros((), jnp.int32),
        norm(slope) > _bound(tolerance, start),
    )
    x, _, _, count, _ = jax.lax.while_loop(lambda carry: carry[4] & (carry[3] < max_iter), advance, first)
    return x, count


class _Descent(NamedTuple):
    x: Array
    value: Array
    slope: Array
    history: tuple[optax.ScaleByLBFGSState, ...]
    least_slope: Array
    idle: Array  # iterations since the last progress


def lbfgs(
    fn: Callable[[Array], Array], start: Array, tolerance: Tolerance, max_iter: Numeric = 500, step: Numeric = 1.0
) -> tuple[Array, Array]:
    """A point where ‖∇fn‖ ≤ tolerance, or where rounding stops progress, and the iterations taken.

    `fn` is convex, and `step` is about the inverse of its least curvature.
    """
    evaluate = jax.value_and_grad(lambda vector: fn(from_real(vector, start)))
    optimiser = optax.lbfgs(linesearch=None)
    rounding = 10 * epsilon(start.dtype)

    def advance(old: _Descent) -> _Descent:
        direction, history = optimiser.update(old.slope, old.history, old.x)
        # Optax's first step has unit length, whatever the units.
        usable = (history[0].count > 1) & (inner(direction, old.slope) < 0)
        direction = jnp.where(usable, direction, -step * old.slope)

        def trial(length: Array) -> Trial:
            x = old.x + length * direction
            value, slope = evaluate(x)
            return Trial(value, inner(slope, direction), (x, slope))

        # Optax's searches rely on values alone.
        value, _, (x, slope) = line_search(trial, Trial(old.value, inner(old.slope, direction), (old.x, old.slope)))
        gained = (norm(slope) < old.least_slope) | (value < old.value - rounding * jnp.abs(old.value))
        idle = jnp.where(jnp.all(x == old.x), PATIENCE, jnp.where(gained, 0, old.idle + 1))
        return _Descent(x, value, slope, history, jnp.minimum(old.least_slope, norm(slope)), idle)

    def unfinished(state: _Descent) -> Array:
        steep = norm(state.slope) > _bound(tolerance, from_real(state.x, start))
        return steep & (state.idle < PATIENCE) & (state.history[0].count < max_iter)

    x = to_real(start)
    value, slope = evaluate(x)
    first = _Descent(x, value, slope, optimiser.init(x), norm(slope), jnp.zeros((), jnp.int32))
    last = jax.lax.while_loop(unfinished, advance, first)
    return from_real(last.x, start), last.history[0].count


class Accelerated(NamedTuple):
    """The state of `proximal_gradient`. `subgradient` is that of the proximable term at `x`."""

    x: Array
    subgradient: Array
    lipschitz: Array
    iterations: Array
    ahead: Array
    momentum: Array
    unfinished: Array


def proximal_gradient(
    slope_at: Callable[[Array], Array],
    prox: Callable[[Array, Array], Array],
    start: Array,
    lipschitz: Array,
    tolerance: Tolerance,
    max_iter: Numeric,
) -> Accelerated:
    """Minimise a smooth term plus a proximable one. `lipschitz` is a first guess, which backtracking raises.

    Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems",
    with the gradient restart of O'Donoghue and Candès, "Adaptive restart for accelerated gradient schemes".
    """

    def advance(old: Accelerated) -> Accelerated:
        before = slope_at(old.ahead)
        x = prox(old.ahead - before / old.lipschitz, 1 / old.lipschitz)
        step, after = x - old.ahead, slope_at(x)
        subgradient = -old.lipschitz * step - before
        rounding = 10 * epsilon(x.dtype) * (norm(before) + old.lipschitz * norm(x))
        curvature = divide(inner(after - before, step) - rounding * norm(step), inner(step, step))
        momentum = jnp.where(inner(step, x - old.x) < 0, 1, old.momentum)
        following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
        ahead = x + (momentum - 1) / following * (x - old.x)
        unfinished = norm(after + subgradient) > jnp.maximum(_bound(tolerance, x), rounding)
        accepted = Accelerated(x, subgradient, old.lipschitz, old.iterations + 1, ahead, following, unfinished)
        raised = old.lipschitz * jnp.clip(jnp.nan_to_num(curvature / old.lipschitz, nan=2), 2, 100)
        rejected = old._replace(
            lipschitz=raised, iterations=old.iterations + 1, ahead=old.x, momentum=jnp.ones_like(momentum)
        )
        return select(curvature <= old.lipschitz, accepted, rejected)

    zero = jnp.zeros((), jnp.int32)
    first = Accelerated(start, jnp.zeros_like(start), lipschitz, zero, start, jnp.ones_like(lipschitz), zero == 0)
    return jax.lax.while_loop(
        lambda state: state.unfinished & (state.iterations < max_iter) & jnp.isfinite(state.lipschitz), advance, first
    )

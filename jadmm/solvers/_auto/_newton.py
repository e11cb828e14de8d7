"""The exact update of a small block with a smooth part, by Newton's method.

The search never leaves the smooth part's domain and never climbs, so the update is safe however steep or flat that is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import epsilon, from_real, like, norm, to_real
from jadmm._linalg import Trial, line_search, materialise, run_if
from jadmm.solvers._auto._pencil import regularised_inverse
from jadmm.solvers._weights import hessian_product

MAX_STEPS = 10  # in one update; the next goes on from there
REDUCTION = 0.02  # of the gradient, in one update. A step that gains less shows that the Hessian is out of date


class NewtonMemory(NamedTuple):
    """The inverse Hessian of the last subproblem, with the point and the trace of the quadratic part that it is for."""

    inverse: Array
    point: Array
    trace: Array

    @staticmethod
    def blank(x: Array) -> NewtonMemory:
        point = to_real(x)
        return NewtonMemory(jnp.zeros(2 * point.shape, point.dtype), point, jnp.full((), -1, point.dtype))


class _Iterate(NamedTuple):
    x: Array
    value: Array  # of the smooth part, like `gradient`
    gradient: Array
    memory: NewtonMemory
    is_outdated: Array
    steps: Array
    goal: Array
    is_done: Array


def newton_update(
    smooth: Callable[[Array], Array], start: Array, slope: Array, matrix: Array, memory: NewtonMemory
) -> tuple[Array, NewtonMemory]:
    """The minimiser of smooth(x) plus a quadratic with this `slope` at `start` and this Hessian."""
    source, origin, trace = like(start), to_real(start), jnp.trace(matrix)
    rounding = epsilon(origin.dtype)

    def flat(x: Array) -> Array:
        return smooth(from_real(x, source))

    def step(old: _Iterate) -> _Iterate:
        def refreshed() -> NewtonMemory:
            hessian = materialise(hessian_product(flat, old.x), like(origin))
            return NewtonMemory(regularised_inverse(hessian + matrix), old.x, trace)

        memory = run_if(old.is_outdated, refreshed, old.memory)
        pull = slope + matrix @ (old.x - origin)
        direction = -memory.inverse @ (old.gradient + pull)
        linear, bend = pull @ direction, matrix @ direction

        def evaluate(length: Array) -> Trial:
            x = old.x + length * direction
            value, gradient = jax.value_and_grad(flat)(x)
            total = value + length * (linear + length * (bend @ direction) / 2)
            residual = gradient + pull + length * bend
            return Trial(total, residual @ direction, (x, value, gradient, residual))

        decrement = -(old.gradient + pull) @ direction
        here = Trial(old.value, -decrement, (old.x, old.value, old.gradient, old.gradient + pull))
        x, value, gradient, residual = line_search(evaluate, here).kept
        left, goal = residual @ (memory.inverse @ residual), jnp.maximum(old.goal, REDUCTION**2 * decrement)
        # So near the Hessian's own point, only rounding can have held the step back.
        has_moved = jnp.any(jnp.abs(x - memory.point) > rounding**0.5 * jnp.abs(x))
        is_outdated = ~(left <= REDUCTION**2 * decrement) & has_moved & (norm(direction) > 30 * rounding * norm(x))
        return _Iterate(x, value, gradient, memory, is_outdated, old.steps + 1, goal, (left <= goal) | ~is_outdated)

    zero = jnp.zeros((), jnp.int32)
    first = _Iterate(
        origin, *jax.value_and_grad(flat)(origin), memory, memory.trace != trace, zero, 0 * trace, zero > 0
    )
    last = jax.lax.while_loop(lambda at: ~at.is_done & (at.steps < MAX_STEPS), step, first)
    return from_real(last.x, source), last.memory._replace(trace=jnp.where(last.is_outdated, -1, trace))

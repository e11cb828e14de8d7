"""The exact update of a small block with a smooth part, by Newton's method.

The search never leaves the smooth part's domain and never climbs, so the update is safe however steep or flat that is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import epsilon, from_real, gradient, like, norm, run_if, to_real
from jadmm._linalg import DenseSolver, Trial, line_search, materialise, regularised_inverse
from jadmm._problem import Group
from jadmm.solvers._parts._update import Result, Subproblem, Update
from jadmm.solvers._parts._weights import hessian_product

MAX_STEPS = 10  # in one update; the next goes on from there
REDUCTION = 0.02  # of the gradient, in one update. A step that gains less shows that the Hessian is out of date


class NewtonMemory(NamedTuple):
    """The last answer, and the inverse of a subproblem's Hessian at `point`, for forms whose sum had this `trace`."""

    x: Array
    inverse: Array
    point: Array
    trace: Array


class NewtonUpdate(Update):
    """The function is quadratic, and its Hessian is the linear_solver's last form. The smooth part is anything."""

    linear_solver: DenseSolver

    def first(self, member: Group, x: Array) -> Result:
        flat = to_real(x)
        return Result(
            x, None, NewtonMemory(x, jnp.zeros(2 * flat.shape, flat.dtype), flat, jnp.full((), -1, flat.dtype))
        )

    def solve(self, member: Group, problem: Subproblem, memory: NewtonMemory) -> Result:
        assert member.smooth is not None
        # An extrapolated anchor may be outside the smooth part's domain, and the last answer is not.
        matrix = self.linear_solver.matrix([*problem.coefficients, 1.0])
        slope = to_real(problem.gradient + gradient(member.function._value, problem.anchor)[1])
        memory = _minimise(member.smooth._value, slope + matrix @ to_real(memory.x - problem.anchor), matrix, memory)
        return Result(memory.x, None, memory)


class _NewtonStep(NamedTuple):
    x: Array
    value: Array  # of the smooth part, like `gradient`
    gradient: Array
    memory: NewtonMemory
    is_outdated: Array
    steps: Array
    goal: Array
    is_done: Array


def _minimise(smooth: Callable[[Array], Array], slope: Array, matrix: Array, memory: NewtonMemory) -> NewtonMemory:
    """Minimise smooth(x) plus a quadratic with this Hessian, and this `slope` at the last answer."""
    source, origin, trace = like(memory.x), to_real(memory.x), jnp.trace(matrix)
    rounding = epsilon(origin.dtype)

    def flat(x: Array) -> Array:
        return smooth(from_real(x, source))

    def step(old: _NewtonStep) -> _NewtonStep:
        def refreshed() -> NewtonMemory:
            hessian = materialise(hessian_product(flat, old.x), like(origin))
            return old.memory._replace(inverse=regularised_inverse(hessian + matrix), point=old.x)

        memory = run_if(old.is_outdated, refreshed, old.memory)
        pull = slope + matrix @ (old.x - origin)
        direction = -memory.inverse @ (old.gradient + pull)
        linear, bend = pull @ direction, matrix @ direction

        def evaluate(length: Array) -> Trial:
            x = old.x + length * direction
            value, derivative = jax.value_and_grad(flat)(x)
            total = value + length * (linear + length * (bend @ direction) / 2)
            residual = derivative + pull + length * bend
            return Trial(total, residual @ direction, (x, value, derivative, residual))

        decrement = -(old.gradient + pull) @ direction
        here = Trial(old.value, -decrement, (old.x, old.value, old.gradient, old.gradient + pull))
        x, value, derivative, residual = line_search(evaluate, here).kept
        left, goal = residual @ (memory.inverse @ residual), jnp.maximum(old.goal, REDUCTION**2 * decrement)
        # So near the Hessian's own point, only rounding can have held the step back.
        has_moved = jnp.any(jnp.abs(x - memory.point) > rounding**0.5 * jnp.abs(x))
        is_outdated = ~(left <= REDUCTION**2 * decrement) & has_moved & (norm(direction) > 30 * rounding * norm(x))
        return _NewtonStep(
            x, value, derivative, memory, is_outdated, old.steps + 1, goal, (left <= goal) | ~is_outdated
        )

    zero = jnp.zeros((), jnp.int32)
    first = _NewtonStep(
        origin, *jax.value_and_grad(flat)(origin), memory, memory.trace != trace, zero, 0 * trace, zero > 0
    )
    last = jax.lax.while_loop(lambda at: ~at.is_done & (at.steps < MAX_STEPS), step, first)
    return last.memory._replace(x=from_real(last.x, source), trace=jnp.where(last.is_outdated, -1, trace))

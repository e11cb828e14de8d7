"""What a solver and the driver hand each other."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jadmm._core import Module, Numeric, epsilon
from jadmm._problem._program import Arrays, Program

Optionals = tuple[Array | None, ...]


class PrimalDual(Module):
    """A primal-dual point of a program: a start for a solver, or its current answer.

    Attributes:
        penalty: In the solver's own units. In a start, NaN leaves it to the solver.
        normal: For each group whose `domain` has a copy variable, a normal to the domain at x.
        subgradient: For each group, the subgradient of its function that its last prox step
            implies. It lets the driver bound the dual residual without calling a prox.
        copy_gap: The largest relative distance between a variable and its copy.
        drift: How far the multiplier has just moved, next to its size, if the solver takes long steps.
        speed: The last move of x over its step, next to the size of the forces, if the solver can bring that down to
            rounding at little cost. Times the condition number, it bounds the error in x.
        earlier: In a start, the point from which the solve that found it started.
    """

    x: Arrays
    dual: Arrays
    penalty: Numeric = jnp.nan
    normal: Optionals | None = None
    subgradient: Optionals | None = None
    copy_gap: Numeric = 0.0
    drift: Numeric = 0.0
    inner_iterations: Numeric = 0
    earlier: PrimalDual | None = None
    speed: Numeric = 0.0

    def is_at_rest(self, tol: Array) -> Array:
        """Whether x is within 100·tol of a solution, for any condition number up to 10⁴/tol."""
        return self.speed <= jnp.maximum(tol * tol / 100, 64 * epsilon(jnp.result_type(tol)))


def origin(program: Program) -> PrimalDual:
    return PrimalDual(program.zeros(), tuple(map(jnp.zeros_like, program.rhs)))

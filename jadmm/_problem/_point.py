"""What a method and the test hand each other."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Module, Numeric, replace
from jadmm._problem._program import Arrays, Program

Optionals = tuple[Array | None, ...]


class PrimalDual(Module):
    """A primal-dual point of a program: a start for a solver, or its current answer.

    Attributes:
        penalty: In the solver's own units. In a start, NaN leaves it to the solver.
        normal: For each group whose `domain` has a copy variable, a normal to the domain at x.
        subgradient: For each group, the subgradient of its function that its last prox step
            implies. It lets the test bound the dual residual without calling a prox.
        copy_gap: The largest relative distance between a variable and its copy.
        drift: How far the multiplier has just moved, next to its size, if the solver takes long steps.
    """

    x: Arrays
    dual: Arrays
    penalty: Numeric = jnp.nan
    normal: Optionals | None = None
    subgradient: Optionals | None = None
    copy_gap: Numeric = 0.0
    drift: Numeric = 0.0
    inner_iterations: Numeric = 0

    def position(self) -> PrimalDual:
        """The parts that iterations move, with no other leaves."""
        return replace(
            jax.tree.map(lambda _: None, self), x=self.x, dual=self.dual, normal=self.normal, subgradient=None
        )


def origin(program: Program) -> PrimalDual:
    return PrimalDual(program.zeros(), tuple(map(jnp.zeros_like, program.rhs)))

"""Checks, at every step, that the linearised terms are still majorised.

Operator norms come from power iteration and Lipschitz constants from one Hessian, so either may fall short.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import (
    Checked,
    Numeric,
    PyTree,
    Requirements,
    as_parameter,
    converted,
    divide,
    epsilon,
    finite_or,
    inner,
    norm,
)
from jadmm._problem import Arrays, Program

ROUNDING = 100  # in machine precisions
NORM_GROWTH = 1.5  # of the weights, when a step shows that a norm was underestimated
LEAST_GROWTH, MOST_GROWTH = 2, 100  # of a Lipschitz estimate that was too small


class Backtracking(Checked):
    """η_i starts at `start` times its usual value, and grows by `growth` while ‖A_B Δx‖² > Σ_{i∈B} η_i‖Δx_i‖².

    Algorithm 4 of Lu, Feng, Yan and Lin, "A unified alternating direction method of multipliers by
    majorization minimization", for each of the two sets B. The defaults are those of its section 7.1.1.

    Example:
        >>> solver = solvers.MixedADMM(backtracking=solvers.Backtracking(start=0.1, growth=2.0))
        >>> solve(Problem([Block(F.L1Norm(), [[1.0, 2.0]])], rhs=[2.0]), solver).x[0].round(3).tolist()
        [0.0, 1.0]
    """

    start: Numeric = converted(as_parameter, default=5e-3)
    growth: Numeric = converted(as_parameter, default=1.3)

    def _requirements(self) -> Requirements:
        yield self.start > 0, "start must be positive"
        yield self.growth > 1, "growth must exceed 1"


def norm_falls_short(image: Array, step: Array, size: Array) -> Array:
    """Whether ‖AΔx‖² = `image` exceeds ‖Δx‖² = `step` by more than the rounding of ‖x‖² = `size`, all in the metric."""
    return jnp.sqrt(image) > jnp.sqrt(step) + ROUNDING * epsilon(image.dtype) * jnp.sqrt(size)


class Linearisation(NamedTuple):
    """The value and gradient of the linearised smooth parts at one point."""

    value: Array
    gradient: PyTree

    @staticmethod
    def at(program: Program, x: Arrays) -> Linearisation:
        return Linearisation(*program.smooth_gradient(x))


def curvature_ratio(
    old: Linearisation, new: Linearisation, step: PyTree, x: PyTree, square: Callable[[PyTree], Array]
) -> Array:
    """The curvature along `step` over that of the metric whose squared norm is `square`; inf if the step failed."""
    rounding, bound = ROUNDING * epsilon(old.value.dtype), square(step)
    excess = 2 * (new.value - old.value - inner(old.gradient, step)) - rounding * (
        jnp.abs(old.value) + jnp.abs(new.value)
    )
    # The secant test stays sharp for steps so small that the values no longer differ.
    secant = inner(optax.tree.sub(new.gradient, old.gradient), step)
    secant -= rounding * (norm(old.gradient) + norm(new.gradient)) * norm(step)
    # Near a solution the gradient is a small difference of large terms, and both tests see only rounding.
    is_visible = bound > rounding**2 * (jnp.abs(old.value) + square(x))
    ratio = jnp.where(is_visible, divide(jnp.minimum(jnp.maximum(excess, secant), 2 * secant), bound), 0)
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(new.value + secant + bound), ratio, jnp.inf))


def lipschitz_growth(ratio: Array, limit: float = 1.0) -> Array:
    """The factor on a Lipschitz estimate: 1 if the curvature's `ratio` to it is within `limit`."""
    # A step that overflowed or left the domain may have been only a little too long.
    return jnp.where(ratio <= limit, 1, jnp.clip(finite_or(ratio), LEAST_GROWTH, MOST_GROWTH))

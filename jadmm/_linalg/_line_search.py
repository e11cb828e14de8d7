"""A search along a line for a convex function, which may be steep, flat or undefined further out."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import PyTree, epsilon, select

MAX_TRIALS = 40
FLAT_ENOUGH = 0.5  # the share of the first slope that may be left
LONGEST_STEP = 1e9  # a function that is still as steep there may fall for ever


class Trial(NamedTuple):
    """The function at one step along the line: its value, its slope, and whatever else the caller keeps of it."""

    value: Array
    slope: Array
    kept: PyTree


def line_search(evaluate: Callable[[Array], Trial], start: Trial) -> Trial:
    """A lower point where the slope has at least halved, trying the step 1 first; or the best point found.

    Slopes decide, since rounding leaves them useful long after values have ceased to differ.
    """
    rounding = 10 * epsilon(start.value.dtype) * jnp.abs(start.value)

    def attempt(
        carry: tuple[Array, Array, Array, Array, Trial, Array],
    ) -> tuple[Array, Array, Array, Array, Trial, Array]:
        count, step, short, long, best, _ = carry
        trial = evaluate(step)
        is_defined = jnp.isfinite(trial.value + trial.slope)
        is_short = is_defined & (trial.slope <= 0)
        is_flat = jnp.abs(trial.slope) <= -FLAT_ENOUGH * start.slope
        accepted = is_defined & is_flat & (is_short | (trial.value <= start.value + rounding))
        short, long = jnp.where(is_short, step, short), jnp.where(is_short, long, step)
        # Squaring covers many decades in a few trials, until both ends of the bracket are known.
        following = jnp.where(short > 0, jnp.sqrt(short) * jnp.sqrt(long), long * long / 2)
        following = jnp.where(jnp.isinf(long), jnp.minimum(2 * short * short, LONGEST_STEP), following)
        is_done = accepted | (following == step) | (following == 0)
        return count + 1, following, short, long, select(accepted | is_short, trial, best), is_done

    one = jnp.ones_like(start.value)
    first = (jnp.zeros((), jnp.int32), one, 0 * one, jnp.inf * one, start, ~(start.slope < 0))
    return jax.lax.while_loop(lambda carry: ~carry[-1] & (carry[0] < MAX_TRIALS), attempt, first)[4]

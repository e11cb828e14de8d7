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


class _Bracket(NamedTuple):
    trials: Array
    step: Array  # the next to try
    short: Array  # the longest step known to stop short of the minimum
    long: Array  # the shortest step known to pass it
    is_edge: Array  # whether the function is undefined at `long`
    best: Trial
    is_done: Array


def line_search(evaluate: Callable[[Array], Trial], start: Trial) -> Trial:
    """A lower point where the slope has at least halved, trying the step 1 first; or the best point found.

    Slopes decide, since rounding leaves them useful long after values have ceased to differ.
    """
    rounding = 10 * epsilon(start.value.dtype) * jnp.abs(start.value)

    def attempt(bracket: _Bracket) -> _Bracket:
        count, step, short, long, is_edge, best, _ = bracket
        trial = evaluate(step)
        is_defined = jnp.isfinite(trial.value + trial.slope)
        is_short = is_defined & (trial.slope <= 0)
        is_flat = jnp.abs(trial.slope) <= -FLAT_ENOUGH * start.slope
        accepted = is_defined & is_flat & (is_short | (trial.value <= start.value + rounding))
        short, long = jnp.where(is_short, step, short), jnp.where(is_short, long, step)
        # Squaring covers many decades in a few trials, until both ends of the bracket are known.
        following = jnp.where(short > 0, jnp.sqrt(short) * jnp.sqrt(long), long * long / 2)
        following = jnp.where(jnp.isinf(long), jnp.minimum(2 * short * short, LONGEST_STEP), following)
        # Halfway to the edge of the domain is far enough: from the edge itself, the next step could not move.
        is_edge = jnp.where(is_short, is_edge, ~is_defined)
        is_done = accepted | (following == step) | (following == 0) | (is_edge & (long <= 2 * short))
        return _Bracket(count + 1, following, short, long, is_edge, select(accepted | is_short, trial, best), is_done)

    one = jnp.ones_like(start.value)
    first = _Bracket(jnp.zeros((), jnp.int32), one, 0 * one, jnp.inf * one, jnp.array(False), start, ~(start.slope < 0))
    return jax.lax.while_loop(lambda bracket: ~bracket.is_done & (bracket.trials < MAX_TRIALS), attempt, first).best

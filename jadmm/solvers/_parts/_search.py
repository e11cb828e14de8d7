"""A search along Newton's direction by slopes alone, since the subproblem's value would need each conjugate."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import select

FLAT_ENOUGH = 0.1  # the share of the first slope that may be left
MOST_TRIALS = 40


def step_length(slope_at: Callable[[Array], Array], first: Array) -> Array:
    """A step in [0, 1] near the root of an increasing slope, which is `first` at 0 and NaN where it is undefined.

    The search holds a short and a long step with their slopes, on either side of the root. All of its state is one
    vector, which one kernel updates: on a small problem the number of kernels is what takes the time.
    """

    def attempt(state: Array) -> Array:
        _, trials, step, *ends = state
        slope = slope_at(step)
        is_done = (jnp.abs(slope) <= -FLAT_ENOUGH * first) | ((trials == 0) & (slope < 0))
        short, short_slope, long, long_slope = select(slope < 0, [step, slope, *ends[2:]], [*ends[:2], step, slope])
        secant = short + (long - short) * (short_slope / (short_slope - long_slope))
        # Past a kink the slope may rise a million times faster, and secants then creep. So every third trial bisects.
        middle = jnp.where(short > 0, jnp.sqrt(short) * jnp.sqrt(long), long / 10)
        following = jnp.where((secant > short) & (secant < long) & (trials % 3 != 2), secant, middle)
        following = jnp.where(is_done, step, jnp.where(trials + 1 < MOST_TRIALS, following, short))
        is_going = (~is_done & (trials + 1 < MOST_TRIALS)).astype(step.dtype)
        return jnp.stack([is_going, trials + 1, following, short, short_slope, long, long_slope])

    descends, zero = (first < 0).astype(first.dtype), jnp.zeros_like(first)
    start = jnp.stack([descends, zero, descends, zero, first, zero, first])
    return jax.lax.while_loop(lambda state: state[0] > 0, attempt, start)[2]

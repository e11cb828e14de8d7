"""Cycling the penalties in a slow tail.

A high penalty damps the errors that show in the primal residual, and a low one those that show in the dual residual.
In a tail both kinds are slow, and the usual rule climbs until only the dual residual is left. So once that is far
ahead, the penalties drop, climb in steps and drop again, like the shifts of Peaceman and Rachford's method.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import epsilon
from jadmm.solvers._auto._heuristics import HEURISTICS


class Cycle(NamedTuple):
    """`least` is the best residual so far. `steps` count from the last drop, or are 0 if there is no cycle."""

    least: Array
    at_last_drop: Array
    steps: Array

    @staticmethod
    def start(dtype: np.dtype) -> Cycle:
        return Cycle(jnp.full((), jnp.inf, dtype), jnp.full((), jnp.inf, dtype), jnp.zeros((), np.int32))

    def turned(self, residuals: Array, iteration: Array) -> tuple[Cycle, Array]:
        """The cycle after an update, and if it is running the logarithm of its factor on the penalties."""
        (primal, dual), at_last_drop = residuals, self.at_last_drop
        least = jnp.fmin(self.least, jnp.maximum(primal, dual))
        lead = jnp.where(self.steps == 0, *HEURISTICS.dual_leads)
        is_ahead = (dual > lead * primal) & (primal > 100 * epsilon(primal.dtype))
        # A cycle that gains nothing is the last, until the usual rule has made up for it.
        drops = is_ahead & (iteration >= HEURISTICS.first_cycle) & (self.steps != 1)
        drops &= least < HEURISTICS.cycle_gain * at_last_drop
        climbs = (self.steps > 0) & (self.steps <= HEURISTICS.cycle_steps) & (~is_ahead | (self.steps == 1))
        steps = jnp.where(drops, 1, jnp.where(climbs, self.steps + 1, 0))
        fall = jnp.log(jnp.minimum(dual / primal, HEURISTICS.largest_lead))
        cycle = Cycle(least, jnp.where(drops, least, at_last_drop), steps)
        return cycle, jnp.where(drops, -fall, jnp.log(HEURISTICS.cycle_growth))

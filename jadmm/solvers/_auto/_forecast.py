"""Foreseeing when the convergence test will pass, so that it runs seldom and no iteration is spent beyond it.

With r the step of the fixed-point map and ω the penalty, the primal residual is r and the dual one is ω·Aᴴr. The
accelerator measures √ω·‖r‖ anyway. So one test gives each error as a multiple of that size, whatever ω becomes.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm.solvers._auto._heuristics import HEURISTICS

POWERS = np.array([-0.5, 0.5, 0])  # of ω in the primal residual, the dual one and the gap


class Forecast(NamedTuple):
    """`rates` are the last test's errors over their measures, or NaN before the first test."""

    rates: Array

    @staticmethod
    def start(dtype: np.dtype) -> Forecast:
        return Forecast(jnp.full(len(POWERS), jnp.nan, dtype))

    def informed(self, errors: Array, size: Array, penalties: Array) -> Forecast:
        return Forecast(errors / _measures(size, penalties))

    def passes(self, size: Array, penalties: Array, tol: Array) -> Array:
        """Also if the size is not a number, which the test should know at once."""
        return jnp.all(self.rates * _measures(size, penalties) <= HEURISTICS.forecast_margin * tol) | jnp.isnan(size)


def _measures(size: Array, penalties: Array) -> Array:
    level = jnp.sum(jnp.log(penalties)) / max(len(penalties), 1)
    return size * jnp.exp(POWERS.astype(size.dtype) * level)

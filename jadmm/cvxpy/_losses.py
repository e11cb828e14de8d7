"""Two losses that the catalogue could state only with a shift of x, which would cost a small x its digits."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, as_parameter, converted, typical_norm, zeros
from jadmm.functions._helpers import fit, spread
from jadmm.functions._losses import _Loss


class Maximum(_Loss):
    """Σ_j weight_j · max(x_j, floor_j). The floor may be −∞."""

    floor: Numeric = converted(as_parameter)
    weight: Numeric = converted(as_parameter)
    _may_be_infinite = ("floor",)

    def _terms(self, x: Array) -> Array:
        return jnp.maximum(x, fit(self.floor, x))

    def _unit_prox(self, v: Array, step: Array) -> Array:
        floor = fit(self.floor, v)
        return jnp.where(v - step > floor, v - step, jnp.where(v < floor, v, floor))

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return typical_norm(spread(self.floor, zeros(source)))


class SquaredPositivePart(_Loss):
    """Σ_j weight_j · max(x_j, 0)²."""

    weight: Numeric = converted(as_parameter)
    _is_smooth = _is_never_negative = True

    def _terms(self, x: Array) -> Array:
        return jnp.maximum(x, 0) ** 2

    def _unit_prox(self, v: Array, step: Array) -> Array:
        return jnp.where(v > 0, v / (1 + 2 * step), v)

    def _slope(self, x: Array) -> Array:
        return 2 * typical_norm(self._weight(x) * x)

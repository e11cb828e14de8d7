"""Two losses that the catalogue could state only with a shift of x, which would cost a small x its digits."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, as_parameter, converted, replace, typical_norm, zeros
from jadmm.functions._conic import Conic, slopes_between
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

    def _conic(self, x: Array) -> Conic:
        floor, weight = fit(self.floor, x), self._weight(x)
        has_floor = jnp.isfinite(floor)
        floor = jnp.where(has_floor, floor, 0)
        above = slopes_between(jnp.where(has_floor, weight * (x - floor), 0), 0.0, 1.0)
        return replace(above, smooth=jnp.sum(weight * jnp.where(has_floor, floor * jnp.ones_like(x), x)))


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

    def _conic(self, x: Array) -> Conic:
        return slopes_between(jnp.sqrt(2 * self._weight(x)) * x, 0.0, jnp.inf, 1.0)

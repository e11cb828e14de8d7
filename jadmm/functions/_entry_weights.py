"""A weight for each term of a sum over entries."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, PyTree, as_parameter, converted, geometric_mean, replace
from jadmm.functions._base import Function, Prox, ProxRule, inherited
from jadmm.functions._conic import Conic
from jadmm.functions._helpers import fit, spread
from jadmm.functions._losses import Quantile
from jadmm.functions._norms import L1Norm, SquaredL2Norm


def with_entry_weights(function: Function, weights: Numeric) -> Function:
    """Σ_j weights_j · φ_j(x_j), for a function Σ_j φ_j(x_j). A zero weight frees its entry from the domain too."""
    if isinstance(function, L1Norm | SquaredL2Norm | Quantile):
        return replace(function, weight=function.weight * as_parameter(weights))
    return EntryWeighted(function, weights)


class EntryWeighted(ProxRule):
    """`with_entry_weights` for any elementwise function. Its numbers must broadcast to x."""

    function: Function
    weights: Numeric = converted(as_parameter)
    _non_negative = ("weights",)
    _is_homogeneous = inherited("_is_homogeneous")
    _is_absolute = inherited("_is_absolute")

    def _value(self, x: Array) -> Array:
        def term(function: Function, weight: Array, entry: Array) -> Array:
            return weight * jnp.where(weight == 0, 0, function._value(entry))

        return jnp.sum(self._by_entry(term, x))

    def _by_entry(self, fn: Callable[[Function, Array, Array], PyTree], x: Array) -> PyTree:
        functions = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, x.shape).ravel(), self.function)
        return jax.vmap(fn)(functions, spread(self.weights, x).ravel(), x.ravel())

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        weights = fit(self.weights, v)
        return jnp.where(weights == 0, v, prox(v, jnp.where(weights == 0, 1, weights) * step))

    def _project(self, v: Array) -> Array:
        nearest = self.function._project(v)
        return v if nearest is v else jnp.where(fit(self.weights, v) == 0, v, nearest)

    def _slope(self, x: Array) -> Array:
        return geometric_mean(fit(self.weights, x)) * self.function._slope(x)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return self.function._reach(source)

    def _conic(self, x: Array) -> Conic:
        def term(function: Function, weight: Array, entry: Array) -> Conic:
            whole = function._conic(entry).scaled(weight)
            if any(term.softness is None for term in whole.terms):  # a weight of 0 would have to lift the set
                raise NotImplementedError(type(function).__name__)
            return whole

        return self._by_entry(term, x).summed()

"""Losses that are sums over real entries."""

from __future__ import annotations

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, Requirements, Shape, as_parameter, converted, divide, norm, to_jax, typical_norm, zeros
from jadmm.functions._base import Function
from jadmm.functions._conic import Conic, slopes_between
from jadmm.functions._helpers import fit, spread, zero_for
from jadmm.functions._roots import entropy_root, exponential_root, logistic_root, positive_root, safe_log, softplus


class _Loss(Function):
    """Σ_j weight_j · φ_j(x_j). A subclass has a `weight`, and gives φ as `_terms` and its prox as `_unit_prox`."""

    _non_negative: ClassVar[tuple[str, ...]] = ("weight",)
    _is_elementwise = _is_real = True

    def _terms(self, x: Array) -> Array:
        raise NotImplementedError

    def _unit_prox(self, v: Array, step: Array) -> Array:
        """The prox of φ. Here `step` may be 0."""
        raise NotImplementedError

    def _weight(self, x: Array) -> Array:
        return fit(self.weight, x)  # type: ignore[attr-defined]

    def _value(self, x: Array) -> Array:
        return jnp.sum(self._weight(x) * self._terms(x))

    def _prox(self, v: Array, step: Numeric) -> Array:
        return self._unit_prox(v, self._weight(v) * step)

    def _slope(self, x: Array) -> Array:
        return typical_norm(jnp.broadcast_to(self._weight(x), x.shape))


class _MarginLoss(_Loss):
    """A loss of the margins labels · x."""

    labels: Array = converted(to_jax)
    weight: Numeric = converted(as_parameter, default=1.0)
    _is_never_negative = True

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        positive = self.labels == 1
        signed, binary = positive | (self.labels * 1.0 == -1), positive | (self.labels == 0)
        yield signed.all() | binary.all(), "labels must be -1 and 1, or 0 and 1"

    def _signs(self, x: Array) -> Array:
        return fit(jnp.where(self.labels > 0, 1, -1), x)

    def _value(self, x: Array) -> Array:
        return super()._value(self._signs(x) * x)

    def _prox(self, v: Array, step: Numeric) -> Array:
        signs = self._signs(v)
        return signs * super()._prox(signs * v, step)

    def _shape(self) -> Shape | None:
        return self.labels.shape or None

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return zero_for(source) + math.sqrt(source.size)


class Logistic(_MarginLoss):
    """Σ_j weight_j · log(1 + exp(−labels_j · x_j)), for labels ±1; a label 0 counts as −1.

    Example:
        >>> F.Logistic([1, -1]).prox([0.0, 0.0], 1.0).round(3).tolist()
        [0.401, -0.401]
    """

    _is_smooth = True

    def _terms(self, x: Array) -> Array:
        return softplus(-x)

    def _unit_prox(self, v: Array, step: Array) -> Array:
        return logistic_root(v, step)


class Hinge(_MarginLoss):
    """Σ_j weight_j · max(0, 1 − labels_j · x_j), for labels ±1; a label 0 counts as −1.

    Example:
        >>> F.Hinge([1, 1, -1]).prox([2.0, 0.5, 3.0], 1.0).tolist()
        [2.0, 1.0, 2.0]
    """

    def _terms(self, x: Array) -> Array:
        return jax.nn.relu(1 - x)

    def _unit_prox(self, v: Array, step: Array) -> Array:
        return jnp.where(v >= 1, v, jnp.where(v + step >= 1, 1, v + step))

    def _conic(self, x: Array) -> Conic:
        return slopes_between(self._weight(x) * (1 - self._signs(x) * x), 0.0, 1.0)


class SquaredHinge(_MarginLoss):
    """Σ_j weight_j · max(0, 1 − labels_j · x_j)², for labels ±1; a label 0 counts as −1.

    Example:
        >>> F.SquaredHinge([1, 1]).prox([2.0, 0.0], 0.5).tolist()
        [2.0, 0.5]
    """

    _is_smooth = True

    def _terms(self, x: Array) -> Array:
        return jax.nn.relu(1 - x) ** 2

    def _unit_prox(self, v: Array, step: Array) -> Array:
        return jnp.where(v >= 1, v, (v + 2 * step) / (1 + 2 * step))

    def _conic(self, x: Array) -> Conic:
        return slopes_between(jnp.sqrt(2 * self._weight(x)) * (1 - self._signs(x) * x), 0.0, jnp.inf, 1.0)


class Quantile(_Loss):
    """Σ_j weight_j · max(level · x_j, (level − 1) · x_j): the pinball loss of the residuals x = y − prediction.

    Koenker and Bassett, "Regression quantiles".

    Example:
        >>> F.Quantile(0.75).prox([2.0, 0.5, -2.0], 1.0).tolist()
        [1.25, 0.0, -1.75]
    """

    level: Numeric = converted(as_parameter, default=0.5)
    weight: Numeric = converted(as_parameter, default=1.0)
    _is_homogeneous = _is_never_negative = True

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield (self.level >= 0) & (self.level <= 1), "level must lie in [0, 1]"

    def _terms(self, x: Array) -> Array:
        return (fit(self.level, x) - (x < 0)) * x

    def _unit_prox(self, v: Array, step: Array) -> Array:
        moved = v - step * (fit(self.level, v) - (v < 0))
        return jnp.where(jnp.where(v < 0, moved > 0, moved < 0), 0, moved)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return zero_for(source)

    def _conic(self, x: Array) -> Conic:
        level = fit(self.level, x)
        return slopes_between(self._weight(x) * x, level - 1, level)


class LogPoisson(_Loss):
    """Σ_j weight_j · (exp(x_j) − counts_j + counts_j · (log counts_j − x_j)): the Poisson loss with a log link.

    This is `Poisson` at the means exp(x): half the deviance, and up to a constant the negative log-likelihood.
    Nelder and Wedderburn, "Generalized linear models".

    Example:
        >>> F.LogPoisson([3.0, 0.0]).prox([-2.0, 1.0], 1.0).round(4).tolist()
        [0.0, 0.0]
    """

    counts: Array = converted(to_jax)
    weight: Numeric = converted(as_parameter, default=1.0)
    _non_negative = ("counts", "weight")
    _is_smooth = _is_steep = _is_never_negative = True

    def _terms(self, x: Array) -> Array:
        counts = fit(self.counts, x)
        # An entry without weight must not spoil the sum when its exponential overflows.
        x = jnp.where((self._weight(x) == 0) & jnp.isinf(jnp.exp(x)), 0, x)
        return jnp.exp(x) - counts + counts * (safe_log(counts) - x)

    def _unit_prox(self, v: Array, step: Array) -> Array:
        return exponential_root(v, step, fit(self.counts, v))

    def _shape(self) -> Shape | None:
        return self.counts.shape or None

    def _slope(self, x: Array) -> Array:
        return typical_norm(self._weight(x) * spread(self.counts, x))

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return norm(safe_log(spread(self.counts, zeros(source)))) + math.sqrt(source.size)


class _PositiveLoss(_Loss):
    """A loss on x ≥ 0, which a zero weight leaves as the indicator of that set."""

    def _has_pole(self, x: Array) -> Array | bool:
        """Where φ is infinite at 0."""
        return False

    def _value(self, x: Array) -> Array:
        outside = (x < 0) | ((x == 0) & self._has_pole(x) & (self._weight(x) > 0))
        return jnp.where(jnp.any(outside), jnp.inf, super()._value(x))

    def _project(self, v: Array) -> Array:
        return jax.nn.relu(v)


class Poisson(_PositiveLoss):
    """Σ_j weight_j · (x_j − counts_j + counts_j · log(counts_j / x_j)) on x ≥ 0.

    This is the Kullback-Leibler divergence of `counts` from the means x, and up to a constant their
    negative Poisson log-likelihood.

    Example:
        >>> F.Poisson([4.0, 0.0]).prox([1.0, 0.5], 1.0).tolist()
        [2.0, 0.0]
    """

    counts: Array = converted(to_jax)
    weight: Numeric = converted(as_parameter, default=1.0)
    _non_negative = ("counts", "weight")
    _is_never_negative = True

    def _has_pole(self, x: Array) -> Array:
        return fit(self.counts, x) > 0

    def _terms(self, x: Array) -> Array:
        counts = fit(self.counts, x)
        return x - counts + counts * (safe_log(counts) - safe_log(x))

    def _unit_prox(self, v: Array, step: Array) -> Array:
        return positive_root(v - step, step * fit(self.counts, v))

    def _shape(self) -> Shape | None:
        return self.counts.shape or None

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return norm(spread(self.counts, zeros(source)))


class Entropy(_PositiveLoss):
    """Σ_j weight_j · x_j log x_j on x ≥ 0: the negative entropy.

    Example:
        >>> F.Entropy().prox([2.0], 1.0).round(4).tolist()
        [1.0]
    """

    weight: Numeric = converted(as_parameter, default=1.0)

    def _terms(self, x: Array) -> Array:
        return x * safe_log(x)

    def _unit_prox(self, v: Array, step: Array) -> Array:
        return entropy_root(v, step)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return zero_for(source) + math.sqrt(source.size) / math.e


class LogBarrier(_PositiveLoss):
    """−Σ_j weight_j · log x_j on x > 0.

    Example:
        >>> F.LogBarrier().prox([0.0, 3.0], 4.0).tolist()
        [2.0, 4.0]
    """

    weight: Numeric = converted(as_parameter, default=1.0)

    def _has_pole(self, x: Array) -> bool:
        return True

    def _terms(self, x: Array) -> Array:
        return -safe_log(x)

    def _unit_prox(self, v: Array, step: Array) -> Array:
        return positive_root(v, step)

    def _slope(self, x: Array) -> Array:
        return typical_norm(divide(self._weight(x), x))

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return zero_for(source)

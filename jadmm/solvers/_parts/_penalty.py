"""Rules for the penalty β, and the balance of movements that Auto uses too."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jadmm._core import (
    Checked,
    Numeric,
    PyTree,
    Requirements,
    as_parameter,
    cast,
    converted,
    divide,
    epsilon,
    norm,
    run_if,
)


class Progress(NamedTuple):
    """What a rule may look at after an iteration.

    Attributes:
        iteration: How many have been taken.
        feasibility: ‖Ax − b‖ / ‖b‖, the left side of (21) in Lin, Liu and Li.
        stationarity: The left side of their (22), or of (40) when smooth parts are linearised.
        variables: Computes x and the multipliers in the method's own metric, which may cost a product.
    """

    iteration: Array
    feasibility: Array
    stationarity: Array
    variables: Callable[[], tuple[PyTree, PyTree]]


class PenaltyRule(Checked):
    """How the penalty β starts and changes. Without `initial`, the start is derived from the data.

    A subclass gives `update`, and `first_memory` if it keeps anything. Annotated attributes become arguments.

    Example:
        >>> class Doubling(solvers.PenaltyRule):
        ...     until: int = 3
        ...
        ...     def update(self, penalty, memory, progress):
        ...         return jnp.where(progress.iteration <= self.until, 2 * penalty, penalty), memory
        >>> solver, problem = solvers.GaussSeidel(Doubling(0.25)), Problem([Block(F.L1Norm())], rhs=[1.0])
        >>> float(solver.step(problem, solver.init(problem)).penalty)
        0.5
    """

    initial: Numeric = converted(as_parameter, default=None)

    def _requirements(self) -> Requirements:
        if self.initial is not None:
            yield self.initial > 0, "the initial penalty must be positive"

    def _first(self, default: Array, warm: Numeric) -> Array:
        """The first penalty. A warm start's penalty comes first, unless it is NaN."""
        cold = default if self.initial is None else cast(self.initial, default.dtype)
        return cast(jnp.where(warm > 0, warm, cold), default.dtype)

    def first_memory(self, progress: Progress) -> PyTree:
        """What `update` first gets as its `memory`."""
        return None

    def update(self, penalty: Array, memory: PyTree, progress: Progress) -> tuple[Array, PyTree]:
        """The next penalty and memory, after an iteration."""
        raise NotImplementedError(f"{type(self).__name__} must define `update(self, penalty, memory, progress)`")


class ConstantPenalty(PenaltyRule):
    """β never changes. A plain number as a solver's `penalty` means the same.

    Example:
        >>> solver = solvers.GaussSeidel(solvers.ConstantPenalty(2.0))
        >>> float(solver.init(Problem([Block(F.L1Norm())], rhs=[1.0])).penalty)
        2.0
    """

    def _first(self, default: Array, warm: Numeric) -> Array:
        return super()._first(default, warm if self.initial is None else jnp.nan)

    def update(self, penalty: Array, memory: PyTree, progress: Progress) -> tuple[Array, PyTree]:
        return penalty, None


class _Growing(PenaltyRule):
    growth: Numeric = converted(as_parameter, default=1.1)
    maximum: Numeric = converted(as_parameter, default=1e6)
    _may_be_infinite: ClassVar[tuple[str, ...]] = ("maximum",)

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield self.growth >= 1, "growth must be at least 1"
        yield self.maximum > 0, "maximum must be positive"

    def _grown(self, penalty: Array) -> Array:
        return cast(jnp.maximum(penalty, jnp.minimum(self.maximum, self.growth * penalty)), penalty.dtype)


class GeometricPenalty(_Growing):
    """β ← min(maximum, growth · β) at every iteration.

    The rule of the experiments in Lu, Feng, Yan and Lin, "A unified alternating direction method of
    multipliers by majorization minimization". It can freeze the iterates short of the optimum.

    Example:
        >>> solver = solvers.GaussSeidel(solvers.GeometricPenalty(1.0, growth=1.5))
        >>> problem = Problem([Block(F.L1Norm())], rhs=[1.0])
        >>> float(solver.step(problem, solver.init(problem)).penalty)
        1.5
    """

    def update(self, penalty: Array, memory: PyTree, progress: Progress) -> tuple[Array, PyTree]:
        return self._grown(penalty), None


class AdaptivePenalty(_Growing):
    """β ← min(maximum, growth · β) when β · max_i √η_i ‖Δx_i‖ / ‖b‖ < threshold.

    Equations (18), (20) and (38) of Lin, Liu and Li, "Linearized alternating direction method with
    parallel splitting and adaptive penalty". `maximum` may be `inf`, and ‖b‖ counts as 1 when b = 0.

    Example:
        >>> solver = solvers.GaussSeidel(solvers.AdaptivePenalty(0.25, growth=2.0))
        >>> problem = Problem([Block(F.L1Norm())], rhs=[1.0])
        >>> float(solver.step(problem, solver.init(problem)).penalty)  # x has stayed at 0
        0.5
    """

    growth: Numeric = converted(as_parameter, default=1.9)
    maximum: Numeric = converted(as_parameter, default=1e10)
    threshold: Numeric = converted(as_parameter, default=1e-4)

    def update(self, penalty: Array, memory: PyTree, progress: Progress) -> tuple[Array, PyTree]:
        return jnp.where(progress.stationarity < self.threshold, self._grown(penalty), penalty), None


class BalancedPenalty(PenaltyRule):
    """β ← √(β · ‖Δdual‖ / ‖Δx‖), the movements being taken since the last update.

    It moves β both ways and is indifferent to units. Updates come at geometrically growing intervals
    and end after `updates` of them, so a theorem for a fixed penalty holds from then on. β also rests
    while only rounding moves the iterates. The rule is the primal weight update of Applegate et al.,
    "Practical large-scale linear programming using primal-dual hybrid gradient".

    Example:
        >>> solver = solvers.LADMPSAP(solvers.BalancedPenalty(1e6))
        >>> bool(solve(Problem([Block(F.L1Norm(), [[1.0, 2.0]])], rhs=[2.0]), solver).converged)
        True
    """

    updates: Numeric = converted(as_parameter, default=50)

    def first_memory(self, progress: Progress) -> PyTree:
        return progress.variables(), jnp.asarray(10, jnp.int32), jnp.zeros((), jnp.int32)

    def update(self, penalty: Array, memory: PyTree, progress: Progress) -> tuple[Array, PyTree]:
        before, due, count = memory

        def update() -> tuple[Array, PyTree]:
            now = progress.variables()
            following = progress.iteration + jnp.maximum(10, progress.iteration // 5)
            (primal, dual), (x, multiplier) = map(norm, optax.tree.sub(now, before)), map(norm, now)
            moves = exceeds_rounding(penalty * primal + dual, penalty * x + multiplier)
            return jnp.where(moves, _balanced(penalty, primal, dual), penalty), (now, following, count + 1)

        is_due = (progress.iteration >= due) & (count < self.updates)
        return jax.lax.stop_gradient(run_if(is_due, update, (penalty, memory)))


def exceeds_rounding(movement: Array, size: Array) -> Array:
    """Whether iterates of this size still move. Rounding alone would walk a penalty away from a solved problem."""
    return movement > 30 * epsilon(size.dtype) * size


def imbalance(dual: Array, primal: Array, most: float) -> Array:
    """dual / primal, kept within a factor `most` of 1. It is 1 where both are 0."""
    ratio = divide(dual, primal, jnp.where(dual > 0, jnp.inf, 1))
    return jnp.where(jnp.isnan(ratio), 1, jnp.clip(ratio, 1 / most, most))


def _balanced(penalty: Array, primal_movement: Array, dual_movement: Array) -> Array:
    """The geometric mean of the penalty and the ratio of the movements, at most tenfold away."""
    factor = jnp.sqrt(imbalance(dual_movement, penalty * primal_movement, 1e2))
    least = jnp.finfo(penalty.dtype).tiny ** 0.5  # one side may never move, and β must not run out of range
    return cast(jnp.clip(penalty * factor, least, 1 / least), penalty.dtype)


def as_rule(penalty: PenaltyRule | Numeric | None) -> PenaltyRule:
    """A rule from a solver's `penalty` argument: None, a number or a rule."""
    if penalty is None:
        return BalancedPenalty()
    if callable(penalty) or isinstance(penalty, str) or (not isinstance(penalty, PenaltyRule) and np.ndim(penalty)):
        raise TypeError(f"penalty must be one number or a rule such as BalancedPenalty(), not {penalty!r:.60}")
    return penalty if isinstance(penalty, PenaltyRule) else ConstantPenalty(penalty)

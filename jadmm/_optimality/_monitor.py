"""Endings other than convergence: stalls, infeasibility and unboundedness. See docs/statuses.md."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import Module, epsilon, replace, select, unfused
from jadmm._optimality._certificates import accuracy, maxima, proves_infeasible, proves_unbounded
from jadmm._optimality._scales import ROUNDING
from jadmm._problem import PrimalDual, Program, Status, Units, balanced_length

SHORTEST_WINDOW = 25
SHORTEST_WAIT = 100
PROGRESS = 0.9  # a residual has fallen if it is below this fraction of an earlier one


class Monitor(Module):
    """Reviews the solve after windows of growing length, and looks closely only if it is not getting anywhere.

    Attributes:
        anchor: The point at the last review.
        residuals: The residual at the last review, and the best so far.
        counts: The iterations at which those two were seen, the number of reviews, and the iteration at which the
            running method began. Windows and waits grow from there.
    """

    anchor: PrimalDual
    residuals: Array
    counts: Array

    @staticmethod
    def start(program: Program, point: PrimalDual) -> Monitor:
        return Monitor(position(point), jnp.full(2, jnp.inf, program.precision), jnp.zeros(4, jnp.int32))

    def wants_review(self, residual: Array, iteration: Array) -> Array:
        """Whether a window has ended with too little progress."""
        is_slow = self.has_waited(residual, iteration) | (residual > PROGRESS * self.residuals[0])
        return self._is_due(iteration) & is_slow

    def review(self, program: Program, units: Units, point: PrimalDual, residual: Array, iteration: Array) -> Array:
        """A status, which is MAX_ITERATIONS if the solve should go on."""
        (_, best), (last_at, _, reviews, _) = self.residuals, self.counts
        now = position(point)
        moved = jax.tree.map(jnp.subtract, now, self.anchor)
        stalled = self.has_waited(residual, iteration)
        stalled &= _only_rounding_moves(program, units, now, moved, best, iteration - last_at)
        # Iterates may run off so far that rounding hides their movement, and then they show it themselves.
        moved = select(stalled | (reviews % 3 == 1), now, moved)
        # Any direction may be tried, so reviews take turns at dropping little and much of it as noise.
        tolerance = accuracy(program)
        cutoff = jnp.where(reviews % 2 == 0, tolerance / 4, tolerance**0.5).astype(residual.dtype)
        misfit = program.residual(program.forward(point.x))
        verdicts = {
            Status.STALLED: stalled,
            Status.UNBOUNDED: proves_unbounded(program, now, units.gains, moved, cutoff, iteration),
            Status.INFEASIBLE: proves_infeasible(program, now, misfit, moved, cutoff, iteration),
        }
        status = jnp.full((), Status.MAX_ITERATIONS.value, jnp.int32)
        for verdict, holds in verdicts.items():
            status = jnp.where(holds, verdict.value, status)
        return status

    def after(self, point: PrimalDual, residual: Array, iteration: Array, ignored: Array | bool = False) -> Monitor:
        """The monitor once it has seen this point, unless that is `ignored`."""
        seen = jnp.logical_not(ignored)
        due, better = seen & self._is_due(iteration), seen & self._is_better(residual)
        fresh = unfused(jnp.stack([due, better, due, False]))
        residuals = jnp.where(fresh[:2], residual, self.residuals)
        counts = jnp.where(fresh, jnp.stack([iteration, iteration, self.counts[2] + 1, iteration]), self.counts)
        return Monitor(select(fresh[0], position(point), self.anchor), residuals, counts)

    def renewed(self, iteration: Array) -> Monitor:
        """The monitor for another method, which has not stalled just because the last one did."""
        counts = jnp.stack([iteration, iteration, self.counts[2], iteration])
        return replace(self, residuals=jnp.full_like(self.residuals, jnp.inf), counts=counts)

    def _is_due(self, iteration: Array) -> Array:
        window = jnp.maximum(SHORTEST_WINDOW, jax.lax.div(self.counts[0] - self.counts[3], np.int32(8)))
        return iteration - self.counts[0] >= window

    def _is_better(self, residual: Array) -> Array:
        """At the level of rounding, a smaller residual is only luck."""
        return (residual < PROGRESS * self.residuals[1]) & (self.residuals[1] > ROUNDING * epsilon(residual.dtype))

    def has_waited(self, residual: Array, iteration: Array) -> Array:
        patience = jnp.maximum(SHORTEST_WAIT, jax.lax.div(iteration - self.counts[3], np.int32(3)))
        return ~self._is_better(residual) & (iteration - self.counts[1] > patience)


def position(point: PrimalDual) -> PrimalDual:
    """The parts of a point that iterations move, with no other leaves."""
    moving = {"x": point.x, "dual": point.dual, "normal": point.normal}
    return replace(jax.tree.map(lambda _: None, point), **moving)


def _only_rounding_moves(
    program: Program, units: Units, point: PrimalDual, moved: PrimalDual, best: Array, window: Array
) -> Array:
    """Whether the window's movement is no more than rounding, where on a plateau it would be a steady drift.

    Near a solution an entry is measured against its whole array. Far from one it is measured against
    itself, because a small entry may be the one that is on its way.
    """
    length, rounding = balanced_length(program, units, point.x), epsilon(best.dtype)
    rows = zip(program.groups, units.group_parts, units.gains, strict=True)
    floors = [group.spread(jnp.maximum(length[part], units.length[part]) / gain) for group, part, gain in rows]
    floors += [units.slope[part] * row for part, row in zip(units.row_parts, units.rows, strict=True)]
    floors += [jnp.zeros_like(best)] * len(jax.tree.leaves(point.normal))
    changes, values = (jax.tree.leaves((part.x, part.dual, part.normal)) for part in (moved, point))
    still, frozen = best < 10 * rounding**0.5, jnp.array(True)
    for change, value, floor in zip(changes, values, floors, strict=True):
        excess = jnp.maximum(jnp.abs(change) - 8 * rounding * jnp.abs(value), 0)
        step, size, excess = maxima(change, jnp.abs(value) + floor, excess)
        still, frozen = still & (step <= 2 * rounding * window.astype(best.dtype) * size), frozen & (excess == 0)
    return (best < 16 * rounding) | still | frozen

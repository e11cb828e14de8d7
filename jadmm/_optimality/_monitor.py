"""Endings other than convergence: stalls, infeasibility and unboundedness. See docs/statuses.md."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Module, epsilon, replace, select
from jadmm._linalg import run_if
from jadmm._optimality._certificates import accuracy, maxima, proves_infeasible, proves_unbounded
from jadmm._optimality._scales import balanced_length
from jadmm._problem import PrimalDual, Program, Status, Units

SHORTEST_WINDOW = 25
SHORTEST_WAIT = 100
PROGRESS = 0.9  # a residual has fallen if it is below this fraction of an earlier one


class Monitor(Module):
    """Reviews the solve after windows of growing length, and looks closely only if it is not getting anywhere.

    Attributes:
        anchor: The point at the last review.
        residuals: The residual at the last review, and the best so far.
        counts: The iterations at which those two were seen, and the number of reviews.
    """

    anchor: PrimalDual
    residuals: Array
    counts: Array

    @staticmethod
    def start(program: Program, point: PrimalDual) -> Monitor:
        return Monitor(_position(point), jnp.full(2, jnp.inf, program.precision), jnp.zeros(3, jnp.int32))

    def update(
        self, program: Program, units: Units, point: PrimalDual, residual: Array, iteration: Array
    ) -> tuple[Monitor, Array]:
        """The next monitor, and a status that is MAX_ITERATIONS while the solve should go on."""
        (last, best), (last_at, best_at, reviews) = self.residuals, self.counts
        window = iteration - last_at
        due = window >= jnp.maximum(SHORTEST_WINDOW, last_at // 8)
        better = residual < PROGRESS * best
        waited = ~better & (iteration - best_at > jnp.maximum(SHORTEST_WAIT, iteration // 3))
        now = _position(point)

        def review() -> Array:
            moved = jax.tree.map(jnp.subtract, now, self.anchor)
            stalled = waited & _only_rounding_moves(program, units, now, moved, best, window)
            # Iterates may run off so far that rounding hides their movement, and then they show it themselves.
            moved = select(stalled | (reviews % 3 == 1), now, moved)
            # Any direction may be tried, so reviews take turns at dropping little and much of it as noise.
            tolerance = accuracy(residual.dtype)
            cutoff = jnp.where(reviews % 2 == 0, tolerance / 4, tolerance**0.5).astype(residual.dtype)
            misfit = program.residual(program.forward(point.x))
            verdicts = {
                Status.STALLED: stalled,
                Status.UNBOUNDED: proves_unbounded(program, now, units.gains, moved, cutoff, iteration),
                Status.INFEASIBLE: proves_infeasible(program, now, misfit, moved, cutoff, iteration),
            }
            status = running
            for verdict, holds in verdicts.items():
                status = jnp.where(holds, verdict.value, status)
            return status

        running = jnp.full((), Status.MAX_ITERATIONS.value, jnp.int32)
        status = run_if(due & (waited | (residual > PROGRESS * last)), review, running)
        fresh = jnp.stack([due, better, due])
        residuals = jnp.where(fresh[:2], residual, self.residuals)
        counts = jnp.where(fresh, jnp.stack([iteration, iteration, reviews + 1]), self.counts)
        return Monitor(select(due, now, self.anchor), residuals, counts), status


def _position(point: PrimalDual) -> PrimalDual:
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

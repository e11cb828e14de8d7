"""Endings other than convergence: stalls, infeasibility and unboundedness. See docs/statuses.md."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import epsilon, select
from jadmm._optimality._certificates._evidence import accuracy, maxima
from jadmm._optimality._certificates._infeasible import proves_infeasible
from jadmm._optimality._certificates._unbounded import proves_unbounded
from jadmm._optimality._monitor import Mark, Monitor
from jadmm._problem import PrimalDual, Program, Scaling, Status, balanced_length


def verdict(
    program: Program,
    scaling: Scaling,
    point: PrimalDual,
    earlier: PrimalDual,
    monitor: Monitor,
    now: Mark,
    is_stuck: Array,
) -> Array:
    """The status that the last window's move from `earlier` to `point` proves, or else MAX_ITERATIONS.

    A method that `is_stuck` has found by itself that it has stalled.
    """
    moved, turn = jax.tree.map(jnp.subtract, point, earlier), monitor.windows
    length = now.iteration - monitor.window.iteration
    stalled = monitor.has_waited(now)
    stalled &= _only_rounding_moves(program, scaling, point, moved, monitor.progress.residual, length)
    stalled |= is_stuck
    # Iterates may run off so far that rounding hides their movement, and then they show it themselves.
    moved = select(stalled | (turn % 3 == 1), point, moved)
    tolerance, misfit = accuracy(program), program.residual(program.forward(point.x))

    def attempt(turn: Array, status: Array) -> Array:
        # Any direction may be tried, so windows take turns at dropping little and much of it as noise.
        cutoff = jnp.where(turn % 2 == 0, tolerance / 4, tolerance**0.5).astype(program.precision)
        is_unbounded = proves_unbounded(program, point, scaling.gains, moved, cutoff, now.iteration)
        is_infeasible = proves_infeasible(program, point, misfit, moved, cutoff, now.iteration)
        return jnp.where(
            is_infeasible, Status.INFEASIBLE.value, jnp.where(is_unbounded, Status.UNBOUNDED.value, status)
        )

    status = jnp.where(stalled, Status.STALLED.value, Status.MAX_ITERATIONS.value).astype(jnp.int32)
    return jax.lax.fori_loop(turn, turn + 1 + stalled, attempt, status)  # after a stall there is no other window


def _only_rounding_moves(
    program: Program, scaling: Scaling, point: PrimalDual, moved: PrimalDual, best: Array, window: Array
) -> Array:
    """Whether the window's movement is no more than rounding, where on a plateau it would be a steady drift.

    Near a solution an entry is measured against its whole array. Far from one it is measured against
    itself, because a small entry may be the one that is on its way.
    """
    length, rounding = balanced_length(program, scaling, point.x), epsilon(best.dtype)
    rows = zip(program.groups, scaling.group_parts, scaling.gains, strict=True)
    floors = [group.spread(jnp.maximum(length[part], scaling.length[part]) / gain) for group, part, gain in rows]
    floors += [scaling.slope[part] * row for part, row in zip(scaling.row_parts, scaling.rows, strict=True)]
    floors += [jnp.zeros_like(best)] * len(jax.tree.leaves(point.normal))
    changes, values = (jax.tree.leaves((part.x, part.dual, part.normal)) for part in (moved, point))
    still, frozen = best < 10 * rounding**0.5, jnp.array(True)
    for change, value, floor in zip(changes, values, floors, strict=True):
        excess = jnp.maximum(jnp.abs(change) - 8 * rounding * jnp.abs(value), 0)
        step, size, excess = maxima(change, jnp.abs(value) + floor, excess)
        still, frozen = still & (step <= 2 * rounding * window.astype(best.dtype) * size), frozen & (excess == 0)
    return (best < 16 * rounding) | still | frozen

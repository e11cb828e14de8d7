"""The one loop that runs every solver: stopping, statuses, history and progress."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import cast, inner
from jadmm._linalg import run_if
from jadmm._optimality import Assessment, Monitor, assess
from jadmm._problem import History, PrimalDual, Status
from jadmm._solve import _progress
from jadmm.solvers._base import Run

RUNNING = Status.MAX_ITERATIONS.value
Carry = tuple[Any, Array, History | None]
SHORTEST_STRIDE, LONGEST_STRIDE = 5, 50
STEADY_SIZE = 2**17  # with this many variables, residuals fall steadily enough to plan far ahead


class Outcome(NamedTuple):
    state: Any
    iteration: Array
    status: Array
    assessment: Assessment
    stride: Array
    monitor: Monitor
    history: History | None


def drive(
    run: Run,
    tol: Array,
    max_iter: Array,
    history_length: int | None,
    progress: bool,
    pause: Array | None = None,
    paused: Outcome | None = None,
) -> tuple[Outcome, PrimalDual]:
    """Iterate until the KKT test passes or something else ends the solve.

    The test costs about two iterations, so it runs after strides of several. The loop pauses at the
    first test from iteration `pause` on, and goes on from such an outcome if given it as `paused`.
    """
    program, dtype = run.program, run.program.precision
    is_steady = sum(group.struct.size for group in program.groups) >= STEADY_SIZE

    def advance(carry: Carry) -> Carry:
        state, iteration, history = carry
        state = run.advance(state)
        if history is not None:
            history = History(*map(lambda a, value: a.at[iteration].set(value), history, _record(run, state, tol)))
        return state, iteration + 1, history

    def stride(outcome: Outcome) -> Outcome:
        until = jnp.minimum(outcome.iteration + outcome.stride, max_iter)

        def going(carry: Carry) -> Array:
            return (carry[1] < until) & ~run.stopped(carry[0])

        def between_reviews(carry: Carry) -> Carry:
            carry = (run.reviewed(carry[0]), *carry[1:])
            return jax.lax.while_loop(lambda carry: going(carry) & ~run.is_due(carry[0]), advance, carry)  # type: ignore[operator]

        body = advance if run.is_due(outcome.state) is None else between_reviews
        state, iteration, history = jax.lax.while_loop(going, body, (outcome.state, outcome.iteration, outcome.history))
        point, ending = run.point(state), (iteration >= max_iter) | run.stopped(state)
        assessment = assess(program, run.units, point, tol, ending | (point.subgradient is None))
        errors = assessment.errors
        monitor, status = outcome.monitor.update(program, run.units, point, errors.worst, iteration)
        status = jnp.where(run.stopped(state), Status.STOPPED.value, status)
        status = jnp.where(errors.worst <= tol, Status.CONVERGED.value, status)
        # Other errors may be infinite for a while, at a point that is outside a smooth part's domain.
        is_finite = jnp.isfinite(inner((point.x, point.dual), (point.x, point.dual))) & ~jnp.isnan(errors.primal)
        status = jnp.where(is_finite, status, Status.NON_FINITE.value).astype(jnp.int32)
        if progress:
            _progress.report(iteration, max_iter, errors.primal, errors.dual, ending | (status != RUNNING))
        length = _next_stride(outcome, iteration, errors.worst, tol, is_steady)
        return Outcome(state, iteration, status, assessment, length, monitor, history)

    def unfinished(outcome: Outcome) -> Array:
        limit = max_iter if pause is None else jnp.minimum(max_iter, pause)
        return (outcome.status == RUNNING) & (outcome.iteration < limit)

    finite, valid = run.flags()
    status = jnp.where(finite, jnp.where(valid, RUNNING, Status.INVALID_INPUT.value), Status.NON_FINITE.value)
    blank = None if history_length is None else History(*[jnp.full(history_length, jnp.nan, dtype)] * 4)
    zero, monitor = jnp.zeros((), jnp.int32), Monitor.start(program, run.point(run.first))
    first = Outcome(run.first, zero, status.astype(jnp.int32), Assessment.blank(run.units), zero + 1, monitor, blank)
    outcome = jax.lax.while_loop(unfinished, stride, first if paused is None else paused)
    assessment = outcome.assessment
    point = assessment.answer(program, run.units, run.point(outcome.state))
    objective = run_if(jnp.isnan(assessment.objective), lambda: program.objective(point.x), assessment.objective)
    return outcome._replace(assessment=assessment._replace(objective=objective)), point


def _next_stride(last: Outcome, iteration: Array, residual: Array, tol: Array, is_steady: bool) -> Array:
    """A fraction of the iterations so far, or fewer if the last stride's rate says the end is near.

    Where the rate `is_steady`, a stride may also cover a third of what seems to remain.
    """
    rate = jnp.log(last.assessment.errors.worst / residual) / last.stride.astype(tol.dtype)
    remaining = jnp.where(rate > 0, jnp.log(residual / tol) / rate + 1, jnp.inf)
    remaining, done = jnp.nan_to_num(remaining, nan=jnp.inf), iteration.astype(tol.dtype)
    usual = jnp.clip(remaining / 3, done / 6, done + SHORTEST_STRIDE) if is_steady else done / 6
    return jnp.clip(remaining, 2, jnp.clip(usual, SHORTEST_STRIDE, LONGEST_STRIDE)).astype(jnp.int32)


def _record(run: Run, state: Any, tol: Array) -> History:
    point = run.point(state)
    errors = assess(run.program, run.units, point, tol, point.subgradient is None).errors
    return History(run.program.objective(point.x), *errors[:2], cast(point.penalty, run.program.precision))

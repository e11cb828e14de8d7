"""The one loop that runs every solver: stopping, statuses, history and progress."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import PyTree, cast
from jadmm._linalg import run_if
from jadmm._optimality import Assessment, Monitor, assess
from jadmm._problem import History, PrimalDual, Status
from jadmm._solve import _progress
from jadmm.solvers._base import Run

RUNNING = Status.MAX_ITERATIONS.value
AWAITS_REVIEW = -1  # a status that never reaches a solution
Carry = tuple[PyTree, Array, History | None]
SHORTEST_STRIDE, LONGEST_STRIDE = 5, 50
STEADY_SIZE = 2**17  # with this many variables, residuals fall steadily enough to plan far ahead


class Outcome(NamedTuple):
    state: PyTree
    iteration: Array
    status: Array
    assessment: Assessment
    stride: Array
    monitor: Monitor
    history: History | None


@dataclasses.dataclass(frozen=True)
class Driver:
    """The pieces of a solve. `solve` joins them into one program, and `StagedSolve` calls them from Python."""

    run: Run
    tol: Array
    max_iter: Array
    progress: bool = False

    def solve(self, state: PyTree, history_length: int | None) -> tuple[Outcome, PrimalDual]:
        outcome = self.iterate(self.start(state, history_length), self.max_iter)
        point, assessment = self.answer(outcome), outcome.assessment
        objective = run_if(
            jnp.isnan(assessment.objective), lambda: self.run.program.objective(point.x), assessment.objective
        )
        return outcome._replace(assessment=assessment._replace(objective=objective)), point

    def start(self, state: PyTree, history_length: int | None) -> Outcome:
        run = self.run
        finite, valid = run.flags()
        status = jnp.where(finite, jnp.where(valid, RUNNING, Status.INVALID_INPUT.value), Status.NON_FINITE.value)
        history = None
        if history_length is not None:
            history = History(*[jnp.full(history_length, jnp.nan, run.program.precision)] * 4)
        zero, monitor = jnp.zeros((), jnp.int32), Monitor.start(run.program, run.point(state))
        return Outcome(state, zero, status.astype(jnp.int32), Assessment.blank(run.units), zero + 1, monitor, history)

    def iterate(self, outcome: Outcome, pause: Array, defer_reviews: bool = False) -> Outcome:
        """Iterate until the solve ends, or up to the first test from iteration `pause` on.

        The test costs about two iterations, so it runs after strides of several. With `defer_reviews` the loop
        holds no certificates: it ends with the status AWAITS_REVIEW, and can go on from the result of `review`.
        """

        def unfinished(outcome: Outcome) -> Array:
            return (outcome.status == RUNNING) & (outcome.iteration < pause)

        return jax.lax.while_loop(unfinished, lambda last: self._judge(self._stride(last), defer_reviews), outcome)

    def review(self, outcome: Outcome) -> Outcome:
        run, monitor = self.run, outcome.monitor
        seen = run.point(outcome.state), outcome.assessment.errors.worst, outcome.iteration
        return outcome._replace(status=monitor.review(run.program, run.units, *seen), monitor=monitor.after(*seen))

    def answer(self, outcome: Outcome) -> PrimalDual:
        """The point to return. Its objective is in the assessment only if the exact test ran."""
        return outcome.assessment.answer(self.run.program, self.run.units, self.run.point(outcome.state))

    def _stride(self, outcome: Outcome) -> Outcome:
        run, until = self.run, jnp.minimum(outcome.iteration + outcome.stride, self.max_iter)

        def advance(carry: Carry) -> Carry:
            state, iteration, history = carry
            state = run.advance(state)
            if history is not None:
                record = _record(run, state, self.tol)
                history = History(*map(lambda a, value: a.at[iteration].set(value), history, record))
            return state, iteration + 1, history

        def going(carry: Carry) -> Array:
            return (carry[1] < until) & ~run.stopped(carry[0])

        def between_reviews(carry: Carry) -> Carry:
            carry = (run.reviewed(carry[0]), *carry[1:])
            return jax.lax.while_loop(lambda carry: going(carry) & ~run.is_due(carry[0]), advance, carry)  # type: ignore[operator]

        body = advance if run.is_due(outcome.state) is None else between_reviews
        state, iteration, history = jax.lax.while_loop(going, body, (outcome.state, outcome.iteration, outcome.history))
        return outcome._replace(state=state, iteration=iteration, history=history)

    def _judge(self, outcome: Outcome, defer_reviews: bool) -> Outcome:
        run, tol, iteration, monitor = self.run, self.tol, outcome.iteration, outcome.monitor
        point, stopped = run.point(outcome.state), run.stopped(outcome.state)
        ending = (iteration >= self.max_iter) | stopped
        assessment = assess(run.program, run.units, point, tol, ending | (point.subgradient is None))
        errors = assessment.errors
        status = jnp.where(stopped, Status.STOPPED.value, RUNNING)
        status = jnp.where(errors.worst <= tol, Status.CONVERGED.value, status)
        # Other errors may be infinite for a while, at a point that is outside a smooth part's domain.
        is_finite = jnp.isfinite(sum(map(jnp.sum, (*point.x, *point.dual)))) & ~jnp.isnan(errors.primal)
        status = jnp.where(is_finite, status, Status.NON_FINITE.value).astype(jnp.int32)
        seen = point, errors.worst, iteration
        in_doubt = (status == RUNNING) & monitor.wants_review(errors.worst, iteration)
        if not defer_reviews:
            status = run_if(in_doubt, lambda: monitor.review(run.program, run.units, *seen), status)
        if self.progress:
            _progress.report(iteration, self.max_iter, errors.primal, errors.dual, ending | (status != RUNNING))
        deferred = in_doubt & defer_reviews
        is_steady = sum(group.struct.size for group in run.program.groups) >= STEADY_SIZE
        return outcome._replace(
            status=jnp.where(deferred, AWAITS_REVIEW, status),
            assessment=assessment,
            stride=_next_stride(outcome, iteration, errors.worst, tol, is_steady),
            monitor=monitor.after(*seen, ignored=deferred),
        )


def _next_stride(last: Outcome, iteration: Array, residual: Array, tol: Array, is_steady: bool) -> Array:
    """A fraction of the iterations so far, or fewer if the last stride's rate says the end is near.

    Where the rate `is_steady`, a stride may also cover a third of what seems to remain.
    """
    rate = jnp.log(last.assessment.errors.worst / residual) / last.stride.astype(tol.dtype)
    remaining = jnp.where(rate > 0, jnp.log(residual / tol) / rate + 1, jnp.inf)
    remaining, done = jnp.nan_to_num(remaining, nan=jnp.inf), iteration.astype(tol.dtype)
    usual = jnp.clip(remaining / 3, done / 6, done + SHORTEST_STRIDE) if is_steady else done / 6
    return jnp.clip(remaining, 2, jnp.clip(usual, SHORTEST_STRIDE, LONGEST_STRIDE)).astype(jnp.int32)


def _record(run: Run, state: PyTree, tol: Array) -> History:
    point = run.point(state)
    errors = assess(run.program, run.units, point, tol, point.subgradient is None).errors
    return History(run.program.objective(point.x), *errors[:2], cast(point.penalty, run.program.precision))

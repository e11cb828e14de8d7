"""The one loop that runs every solver: stopping, statuses, history and progress."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import PyTree, cast, finite_or, replace, select
from jadmm._linalg import run_if
from jadmm._optimality import Assessment, Errors, Goal, Monitor, assess, bends_down, position
from jadmm._problem import History, PrimalDual, Status
from jadmm._solve import _progress
from jadmm.solvers._auto import Relay
from jadmm.solvers._base import Run

RUNNING = Status.MAX_ITERATIONS.value
AWAITS_REVIEW = -1  # a status that never reaches a solution
SHORTEST_STRIDE, LONGEST_STRIDE = 5, 50
STEADY_SIZE = 2**17  # with this many variables, residuals fall steadily enough to plan far ahead
OVERDUE = 2  # a solver that asks for its own tests still gets one after this many times the iterations that seem left
FAR_WORSE = 10  # the ratio of residuals at which an earlier point is returned in place of the last


class Tested(NamedTuple):
    point: PrimalDual
    assessment: Assessment


class Stride(NamedTuple):
    """The iterations up to the next test, and the most that a solver may stretch them to."""

    planned: Array
    longest: Array


class Outcome(NamedTuple):
    state: PyTree
    iteration: Array
    status: Array
    assessment: Assessment
    stride: Stride
    monitor: Monitor
    history: History | None
    best: Tested | None


@dataclasses.dataclass(frozen=True)
class Driver:
    """The pieces of a solve. `solve` joins them into one program, and `StagedSolve` calls them from Python.

    `in_stages`, the loop holds neither the certificates nor a change of method. It ends when one is needed, and can go
    on from the result of `review` or `hand_over`.
    """

    run: Run
    goal: Goal
    max_iter: Array
    progress: bool = False
    in_stages: bool = False

    @property
    def _is_steady(self) -> bool:
        return sum(group.struct.size for group in self.run.program.groups) >= STEADY_SIZE

    def solve(self, state: PyTree, history_length: int | None) -> tuple[Outcome, PrimalDual]:
        state = self.run.whole(state) if isinstance(self.run, Relay) else state
        outcome, point = self.answer(self.iterate(self.start(state, history_length), self.max_iter))
        assessment = outcome.assessment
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
        zero, point, blank = jnp.zeros((), jnp.int32), run.point(state), Assessment.blank(run.units)
        monitor, best = Monitor.start(run.program, point), Tested(position(point), blank)
        status = status.astype(jnp.int32)
        # A warm start may be the answer already. A large cold one is not worth an early test.
        first = 2 * SHORTEST_STRIDE if self._is_steady and run.start is None else 1
        stride = Stride(zero + first, zero + LONGEST_STRIDE)
        return Outcome(state, zero, status, blank, stride, monitor, history, best if run.solver._keeps_best else None)

    def iterate(self, outcome: Outcome, pause: Array) -> Outcome:
        """Iterate until the solve ends, or up to the first test from iteration `pause` on.

        The test costs about two iterations, so it runs after strides of several.
        """

        def unfinished(outcome: Outcome) -> Array:
            is_running = (outcome.status == RUNNING) & (outcome.iteration < pause)
            return is_running & ~self.yields(outcome) if self.in_stages else is_running

        def stride(last: Outcome) -> Outcome:
            outcome = self._judged(last, self._stride(last))
            is_relay = isinstance(self.run, Relay) and not self.in_stages
            return self.hand_over(outcome, self.yields(outcome)) if is_relay else outcome

        return jax.lax.while_loop(unfinished, stride, outcome)

    def yields(self, outcome: Outcome) -> Array:
        """Whether another method is to go on from here. At the end that serves only to set aside a failure."""
        if not isinstance(self.run, Relay):
            return jnp.array(False)
        has_time = (outcome.iteration < self.max_iter) | (outcome.status == Status.NON_FINITE.value)
        return self.run.yields(outcome.state, outcome.status) & has_time & (outcome.iteration > 0)

    def hand_over(self, outcome: Outcome, yields: Array | bool) -> Outcome:
        assert isinstance(self.run, Relay)
        assert outcome.best is not None
        (best, assessment), monitor = outcome.best, outcome.monitor
        # The best residual may be a lenient estimate, which the last one then exposes.
        residual = jnp.maximum(self._residual(assessment), self._residual(outcome.assessment))
        state = self.run.handed_over(outcome.state, best, residual, yields)
        monitor = select(jnp.asarray(yields), monitor.renewed(outcome.iteration), monitor)
        return outcome._replace(state=state, status=jnp.where(yields, RUNNING, outcome.status), monitor=monitor)

    def review(self, outcome: Outcome) -> Outcome:
        run, monitor = self.run, outcome.monitor
        seen = run.point(outcome.state), self._residual(outcome.assessment), outcome.iteration
        return outcome._replace(status=monitor.review(run.program, run.units, *seen), monitor=monitor.after(*seen))

    def answer(self, outcome: Outcome) -> tuple[Outcome, PrimalDual]:
        """The point to return, with its assessment in the outcome. That has an objective only if the test was exact."""
        point, assessment = self.run.point(outcome.state), outcome.assessment
        if (best := outcome.best) is not None:
            is_unsolved = (outcome.status == RUNNING) | (outcome.status == Status.STALLED.value)
            reverts = is_unsolved & (assessment.estimate > FAR_WORSE * self._residual(best.assessment))
            earlier, assessment = select(reverts, best, Tested(position(point), assessment))
            point = replace(point, x=earlier.x, dual=earlier.dual, normal=earlier.normal)
        program, units = self.run.program, self.run.units
        point = assessment.answer(program, units, point)
        is_concave = (outcome.status == Status.CONVERGED.value) & bends_down(program, units, point.x)
        status = jnp.where(is_concave, Status.INVALID_INPUT.value, outcome.status)
        return outcome._replace(assessment=assessment, status=status), point

    def _residual(self, assessment: Assessment) -> Array:
        """What progress is judged by. A bounded gap is too far from its estimate to be compared with one."""
        return finite_or(assessment.estimate, jnp.inf) if self.goal.is_gap else assessment.errors.worst

    def _to_forecast(self, assessment: Assessment) -> Array:
        """The errors that count, each in proportion to the method's step, and then the dual residual if it may count.

        A bounded gap goes with the step's square.
        """
        errors, dual = self.goal.counted(assessment.errors), assessment.errors.dual
        if self.goal.is_gap:
            is_bounded = ~jnp.isnan(assessment.objective)
            errors = errors._replace(gap=jnp.where(is_bounded, jnp.sqrt(errors.gap * self.goal.tol), errors.gap))
            dual = jnp.where(is_bounded, dual, 0)
        return jnp.stack([*errors, dual])

    def _aim(self, assessment: Assessment) -> Array:
        """The residual to reach. Once only its bounds hold up a solve by gap, it may have to pass the KKT test."""
        return jnp.where(self.goal.is_gap & ~jnp.isnan(assessment.objective), self.goal.without_bound, self.goal.tol)

    def _stride(self, outcome: Outcome) -> Outcome:
        """A stride's iterations and then the test. A history needs the test after each one."""
        stride = jnp.clip(self.run.shortest_stride(outcome.state), *outcome.stride)
        until = jnp.minimum(outcome.iteration + stride, self.max_iter)
        if outcome.history is None:
            return self._tested(self._advanced(outcome, until))

        def record(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
            new = self._tested(self._advanced(carry[0], carry[0].iteration + 1))
            awaits_test = self.run.awaits_test(new.state, self.goal.tol, new.iteration - outcome.iteration)
            is_going = self._is_going(new.state, new.iteration, until) & jnp.logical_not(awaits_test)
            return new._replace(history=self._recorded(new)), is_going

        return jax.lax.while_loop(lambda carry: carry[1], record, (outcome, jnp.array(True)))[0]

    def _is_going(self, state: PyTree, iteration: Array, until: Array) -> Array:
        return (iteration < until) & ~self.run.stopped(state)

    def _advanced(self, outcome: Outcome, until: Array) -> Outcome:
        state, iteration = self.run.advanced(outcome.state, outcome.iteration, until, self.goal.tol)
        return outcome._replace(state=state, iteration=iteration)

    def _is_ending(self, outcome: Outcome) -> Array:
        return ~self._is_going(outcome.state, outcome.iteration, self.max_iter)

    def _tested(self, outcome: Outcome) -> Outcome:
        run, point = self.run, self.run.point(outcome.state)
        always_exact = point.subgradient is None or self._is_ending(outcome)
        return outcome._replace(assessment=assess(run.program, run.units, point, self.goal, always_exact))

    def _recorded(self, outcome: Outcome) -> History:
        assert outcome.history is not None
        program, point = self.run.program, self.run.point(outcome.state)
        values = program.objective(point.x), *outcome.assessment.errors[:2], cast(point.penalty, program.precision)
        # A solver may have stopped before its first iteration, and then the index is out of range.
        index = jnp.where(outcome.iteration > 0, outcome.iteration - 1, self.max_iter)
        return History(*(a.at[index].set(value, mode="drop") for a, value in zip(outcome.history, values, strict=True)))

    def _judged(self, last: Outcome, outcome: Outcome) -> Outcome:
        """The outcome of a stride, with its status and the length of the next."""
        run, tol, iteration, monitor = self.run, self.goal.tol, outcome.iteration, outcome.monitor
        point, stopped, errors = run.point(outcome.state), run.stopped(outcome.state), outcome.assessment.errors
        status = jnp.where(stopped, Status.STOPPED.value, RUNNING)
        passes, is_at_rest = self.goal.distance(errors) <= tol, self.goal.is_gap or point.is_at_rest(tol)
        residual = self._residual(outcome.assessment)
        status = jnp.where(passes & monitor.has_waited(residual, iteration), Status.STALLED.value, status)
        status = jnp.where(passes & is_at_rest, Status.CONVERGED.value, status)
        # Other errors may be infinite for a while, at a point that is outside a smooth part's domain.
        is_finite = jnp.isfinite(sum(map(jnp.sum, (*point.x, *point.dual)))) & ~jnp.isnan(errors.primal)
        status = jnp.where(is_finite, status, Status.NON_FINITE.value).astype(jnp.int32)
        seen = point, residual, iteration
        in_doubt = (status == RUNNING) & monitor.wants_review(residual, iteration)
        if not self.in_stages:
            status = run_if(in_doubt, lambda: monitor.review(run.program, run.units, *seen), status)
        if self.progress:
            finished = self._is_ending(outcome) | (status != RUNNING)
            _progress.report(iteration, self.max_iter, errors.primal, errors.dual, finished)
        deferred = in_doubt & self.in_stages
        outcome = outcome._replace(state=run.informed(outcome.state, self._to_forecast(outcome.assessment)))
        if isinstance(run, Relay):
            outcome = outcome._replace(state=run.noted(outcome.state, *seen, self._aim(outcome.assessment)))
        if (best := outcome.best) is not None:
            is_better = residual < self._residual(best.assessment)
            outcome = outcome._replace(best=select(is_better, Tested(position(point), outcome.assessment), best))
        return outcome._replace(
            status=jnp.where(deferred, AWAITS_REVIEW, status),
            stride=_next_stride(last, iteration, errors, self.goal, self._is_steady),
            monitor=monitor.after(*seen, ignored=deferred),
        )


def _next_stride(last: Outcome, iteration: Array, errors: Errors, goal: Goal, is_steady: bool) -> Stride:
    """A fraction of the iterations so far, or fewer if the last stride's rate says the end is near.

    Where the rate `is_steady`, a stride may also cover a third of what seems to remain.
    """
    residual, tol = goal.distance(errors), goal.tol
    done = iteration.astype(tol.dtype)
    rate = jnp.log(goal.distance(last.assessment.errors) / residual) / (iteration - last.iteration).astype(tol.dtype)
    # An exact test after an estimate may show no progress. The method's worst case is about 1 / iteration².
    remaining = jnp.nan_to_num(jnp.log(residual / tol) / jnp.where(rate > 0, rate, 2 / done) + 1, nan=jnp.inf)
    usual = jnp.clip(remaining / 3, done / 6, done + SHORTEST_STRIDE) if is_steady else done / 6
    planned = jnp.clip(remaining, 2, jnp.clip(usual, SHORTEST_STRIDE, LONGEST_STRIDE))
    return Stride(planned.astype(jnp.int32), jnp.clip(OVERDUE * remaining, 2, LONGEST_STRIDE).astype(jnp.int32))

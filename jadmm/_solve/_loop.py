"""The one loop of every solve: steps, the KKT test, the certificates if progress is slow, and a change of method.

An eager solve runs this text in Python, on NumPy's numbers, and calls a compiled stage for all work on arrays. Under a
transformation the same text becomes one `while_loop`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jadmm._core import Numeric, PyTree, epsilon, is_traced, known, namespace, repeat, replace, run_if, select, zeros
from jadmm._optimality import Assessment, Mark, Monitor
from jadmm._problem import History, PrimalDual, Solution, Status
from jadmm._solve import _progress, _stages
from jadmm._solve._setup import KeptPlan
from jadmm._solve._stages import RUNNING, Limits, Pause, Phase
from jadmm._solve._task import Task
from jadmm.solvers import Auto, Newton
from jadmm.solvers._auto import LEAST_THRESHOLD
from jadmm.solvers._base import Solver, Start

FIRST_COLD_CHECK, LONGEST_INTERVAL = 10, 100
MARGIN = 0.9  # of the tolerance, at which a method's estimates aim. A test that fails costs more than a step too many
NEAR = 1000  # tolerances
FAR_WORSE = 10  # the ratio of residuals at which an earlier point is returned in place of the last
USEFUL_RESIDUAL = 0.1  # a point with a larger one may be much further off than the origin
REACHABLE = 0.75  # no fallback is expected to get below this power of the precision
PRODUCTS_PER_STEP = 40  # so many iterations of an inner solver count as one of the method


class Watch(NamedTuple):
    """What follows a solve without changing it.

    Attributes:
        iteration: How many have been taken before this solve, whose entries `history` holds.
        observe: In an eager solve, it is called after each test with the iteration and a way to get the solution.
    """

    history: History | None = None
    progress: bool = False
    iteration: Numeric = np.int32(0)
    observe: Callable[[int, Callable[[], Solution]], None] | None = None


class Tested(NamedTuple):
    point: PrimalDual
    assessment: Assessment


class LoopState(NamedTuple):
    """An eager solve has None for what it has not computed yet.

    Attributes:
        phase: 0 for the first method, 1 for its fallback, and 2 for the first again if that has failed.
        anchor: The point at the end of the monitor's last window.
    """

    status: Numeric
    phase: Numeric
    first: PyTree
    fallback: Phase
    pause: Pause
    assessment: Assessment
    limits: Limits
    monitor: Monitor
    anchor: PrimalDual
    best: Tested | None


def iterate(
    task: Task, start: Start | None, watch: Watch, kept: KeptPlan | None = None, is_trial: bool = False
) -> Solution:
    """Solve the task's problem as it is. A trial ends where it would need the certificates or a fallback."""
    with np.errstate(all="ignore"):
        loop = Loop(task, start, watch, kept, is_trial)
        return loop.solution(repeat(lambda state: state.status == RUNNING, loop.round, loop.begin()))


class Loop:
    def __init__(self, task: Task, start: Start | None, watch: Watch, kept: KeptPlan | None, is_trial: bool) -> None:
        self.task, self.start, self.watch, self.is_trial = task, start, watch, is_trial
        if _stages.prepare.is_new(task, start, kept):
            _stages.compile_ahead(task, start, kept, watch.history)
        self.solvers, self.scaling, self.first, status, self.penalty = _stages.prepare(task, start, kept)
        self.is_traced, self.xp = is_traced(status), namespace(status)
        self.soundness, self.goal, self.max_iter = known((status, task.goal, task.max_iter))
        self.precision = self.goal.tol.dtype
        if is_trial or (self.is_traced and _stages.stands_alone.eval_shape(task.problem, self.solvers[0]).value):
            self.solvers = self.solvers[:1]

    def begin(self) -> LoopState:
        iteration, task, scaling = self.watch.iteration, self.task, self.scaling
        limits = Limits(np.zeros(3, np.int32), self._untried(), np.full(2, np.nan, self.precision))
        none: PyTree = None
        pause, assessment, fallback, point = Pause(none, none, none, none, none), none, none, none
        if self.is_traced:  # the carry of a `while_loop` needs its shapes from the start

            def blank(stage: PyTree, *arguments: PyTree) -> PyTree:
                return jax.tree.map(zeros, stage.inlined.eval_shape(*arguments))

            own, no = task._replace(solver=self.solvers[0]), np.False_
            pause = blank(_stages.advance, own, scaling, *self.first, self.watch.history, limits)[1]
            assessment, point = blank(_stages.test, task, scaling, pause), pause.point.position()
            for solver in self.solvers[1:]:
                fallback = blank(_stages.prepare_fallback, task.problem, solver, scaling, point, no)
            pause = pause._replace(point=replace(pause.point, penalty=self.penalty))
        pause = pause._replace(iteration=iteration, history=self.watch.history)
        best = Tested(point, assessment) if task.solver._keeps_best else None
        monitor, status, phase = Monitor.start(iteration, self.precision), np.int32(RUNNING), np.int32(0)
        return LoopState(status, phase, self.first.state, fallback, pause, assessment, limits, monitor, point, best)

    def round(self, last: LoopState) -> LoopState:
        state = self._stepped(0, last) if len(self.solvers) == 1 else self._stepped_by_phase(last)
        assessment = _stages.test(self.task, self.scaling, pause := state.pause)
        assessment, iteration, estimates, stopped = known((assessment, pause.iteration, pause.estimates, pause.stopped))
        state = state._replace(
            assessment=assessment, pause=Pause(pause.point, iteration, estimates, stopped, pause.history)
        )
        state = self._recorded(self._judged(state), is_first=last.pause.iteration == self.watch.iteration)
        if len(self.solvers) > 1:
            state = self._switched_if_slow(state)
        has_run_out = (state.status == RUNNING) & (iteration >= self.max_iter)
        state = state._replace(status=select(has_run_out, np.int32(Status.MAX_ITERATIONS), state.status))
        if self.watch.progress:
            primal, dual, _ = state.assessment.errors
            _progress.report(last.pause.iteration, iteration, self.max_iter, primal, dual, state.status == RUNNING)
        if self.watch.observe and state.status == RUNNING:
            self.watch.observe(int(iteration), lambda: self.solution(state))
        return state

    def solution(self, state: LoopState) -> Solution:
        task, point, assessment = self.task, state.pause.point, state.assessment
        status = select(state.status == RUNNING, np.int32(Status.MAX_ITERATIONS), state.status)
        if (best := state.best) is not None:
            is_unsolved = (status == Status.MAX_ITERATIONS) | (status == Status.STALLED)
            reverts = is_unsolved & ~(assessment.estimate <= FAR_WORSE * self._residual(best.assessment))
            earlier, assessment = select(reverts, best, Tested(point.position(), assessment))
            point = replace(point, x=earlier.x, dual=earlier.dual, normal=earlier.normal)
        # Only the exact test computes the objective.
        compute = functools.partial(_stages.objective, task, self.scaling, point, assessment)
        assessment = assessment._replace(objective=run_if(assessment.is_rough, compute, assessment.objective))
        last = state.pause._replace(point=point)
        return _stages.finish(task, self.start, self.scaling, state.first, last, assessment, status)

    def _stepped_by_phase(self, state: LoopState) -> LoopState:
        for number in range(2):
            state = run_if(state.phase % 2 == number, functools.partial(self._stepped, number, state), state)
        return state

    def _stepped(self, number: int, state: LoopState) -> LoopState:
        """The state after the steps of the first method or of the fallback, up to the next test."""
        xp, solver, last = self.xp, self.solvers[number], state.pause
        (shortest, usual), done = solver._check_intervals, last.iteration - state.monitor.began
        is_cold = self.start is None or known(self.start.is_blank)
        shortest = select(is_cold, np.int32(max(shortest, FIRST_COLD_CHECK)), np.int32(shortest))
        interval = xp.clip(xp.maximum(xp.minimum(3 * done, usual), shortest), done // 10, LONGEST_INTERVAL)
        end = xp.where(self.soundness == RUNNING, xp.minimum(last.iteration + 2 * interval, self.max_iter), 0)
        limits = state.limits._replace(iterations=xp.stack([last.iteration, last.iteration + interval, end]))
        plan, own = state.fallback if number else (self.first.plan, state.first)
        own, pause = _stages.advance(self.task._replace(solver=solver), self.scaling, plan, own, last.history, limits)
        point = pause.point
        if type(solver) is not type(self.task.solver):  # a warm start needs a penalty in the solver's own units
            point = replace(point, penalty=self.penalty if last.point is None else last.point.penalty)
        state = state._replace(pause=pause._replace(point=point))
        return state._replace(fallback=Phase(plan, own)) if number else state._replace(first=own)

    def _judged(self, state: LoopState) -> LoopState:
        """The state with the status that the test and the certificates give it."""
        (point, _, estimates, stopped, _), assessment, monitor = state.pause, state.assessment, state.monitor
        now, tol = self._now(state), self.goal.tol
        passes, is_moving = self.goal.distance(assessment.errors) <= tol, (estimates[3] > tol) & (not self.goal.is_gap)
        status = np.int32(RUNNING)
        for holds, found in (
            (stopped, np.int32(self.task.solver._stop_status)),
            (passes & monitor.has_waited(now), np.int32(Status.STALLED)),
            (passes & ~is_moving, np.int32(Status.CONVERGED)),
            (~assessment.is_finite, np.int32(Status.NON_FINITE)),
            (self.soundness != RUNNING, self.soundness),
        ):
            status = select(holds, found, status)

        def certify() -> Numeric:
            arguments = point.position(), anchor, monitor, now, is_stuck
            return known(_stages.certify(self.task, self.scaling, *arguments))

        is_stuck = stopped & (status == Status.STALLED)
        is_slow = ((status == RUNNING) & monitor.is_slow(now)) | is_stuck
        anchor = point.position() if state.anchor is None else state.anchor
        if self.is_trial:
            return state._replace(status=select(is_slow, np.int32(Status.MAX_ITERATIONS), status))
        return state._replace(status=run_if(is_slow, certify, status))

    def _recorded(self, state: LoopState, is_first: Numeric) -> LoopState:
        """The state with what the last test has shown: the progress, the best point and the estimates' factors."""
        xp, goal, now, assessment = self.xp, self.goal, self._now(state), state.assessment
        position, estimates, best = state.pause.point.position(), state.pause.estimates, state.best
        if best is not None:
            is_better = is_first | (best.assessment is None or now.residual < self._residual(best.assessment))
            best = select(is_better, Tested(position, assessment), best)
        primal, dual, gap = assessment.errors
        errors = [primal, dual, gap, estimates[3]]
        if goal.is_gap:  # a bounded gap goes with the square of a step, and the dual residual does not count
            errors = [primal, 0 * primal, xp.where(assessment.is_rough, gap, xp.sqrt(gap * goal.tol)), 0 * primal]
            dual = xp.where(assessment.is_rough, 0, dual)
        old, aims = state.limits.estimates, MARGIN * goal.tol * estimates / xp.stack(errors)
        # Far from the end the factors are loose, and too low a limit would miss the step at which the test passes.
        is_telling = xp.all(estimates < old) | (goal.distance(assessment.errors) < NEAR * goal.tol)
        is_new = (estimates > 0) & (estimates < np.inf) & ((aims > old) | (is_telling & (aims <= old)))
        limits = state.limits._replace(estimates=xp.where(is_new, aims, old), residuals=xp.stack([primal, dual]))
        anchor = select(state.monitor.ends_window(now), position, state.anchor)
        return state._replace(limits=limits, monitor=state.monitor.after(now), anchor=anchor, best=best)

    def _switched_if_slow(self, state: LoopState) -> LoopState:
        """The next phase, if the running method has stalled or seems to need more iterations than its threshold."""
        xp, goal, status, pause = self.xp, self.goal, state.status, state.pause
        # Once only its bounds hold up a solve by gap, it may have to pass the KKT test.
        aim = select(goal.is_gap and ~state.assessment.is_rough, goal.without_bound, goal.tol)
        aim = xp.maximum(aim, epsilon(self.precision) ** REACHABLE)
        work = pause.iteration + known(pause.point.inner_iterations) // PRODUCTS_PER_STEP
        monitor, remaining = state.monitor.extrapolated(work, aim)
        is_slow = (status == RUNNING) & (pause.iteration < self.max_iter) & (remaining > LEAST_THRESHOLD)
        # Rounding may stall one method before the other. Only Newton's steps can overflow on sound data.
        is_newton = xp.where(state.phase == 1, *(isinstance(solver, Newton) for solver in self.solvers[::-1]))
        has_failed = (status == Status.STALLED) | (is_newton & (status == Status.NON_FINITE) & (pause.iteration > 0))
        remaining = xp.where(has_failed, np.inf, remaining)

        def is_beyond_threshold() -> Numeric:
            # ADMM is the last resort, so it gives way only in the first phase.
            second = np.inf if isinstance(self.solvers[1], Auto) else self._threshold(self.solvers[1])
            return remaining > xp.where(state.phase == 0, self._threshold(self.solvers[0]), second)

        may_switch = (state.phase < 2) & (is_slow | has_failed) & (monitor.progress.residual > aim)
        switches = may_switch & is_beyond_threshold() if self.is_traced or may_switch else np.False_

        def fallback() -> Phase:
            assert state.best is not None
            # The best residual may be a lenient estimate, which the last one then exposes.
            is_useful = xp.maximum(*map(self._residual, (state.best.assessment, state.assessment))) < USEFUL_RESIDUAL
            return _stages.prepare_fallback(
                self.task.problem, self.solvers[1], self.scaling, state.best.point, is_useful
            )

        old = status, state.phase, monitor, state.limits.estimates
        new = np.int32(RUNNING), state.phase + 1, Monitor.start(pause.iteration, self.precision), self._untried()
        status, phase, monitor, estimates = select(switches, new, old)
        return state._replace(
            status=status,
            phase=phase,
            monitor=monitor,
            limits=state.limits._replace(estimates=estimates),
            fallback=run_if(switches & (state.phase == 0), fallback, state.fallback),
        )

    def _threshold(self, solver: Solver) -> float:
        return _stages.switching_threshold.eval_shape(self.task.problem, solver).value

    def _untried(self) -> Numeric:
        """The limits on a method's estimates before the first test."""
        return self.xp.full(4, self.goal.tol)

    def _now(self, state: LoopState) -> Mark:
        return Mark(state.pause.iteration, self._residual(state.assessment))

    def _residual(self, assessment: Assessment) -> Numeric:
        """What progress is judged by. A bounded gap is too far from its estimate to be compared with one."""
        return assessment.estimate if self.goal.is_gap else assessment.errors.worst

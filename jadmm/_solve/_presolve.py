"""What a solve tries before it iterates on the whole problem."""

from __future__ import annotations

from jadmm._core import Stage, known, run_if
from jadmm._optimality import with_baseline
from jadmm._problem import Solution, Status
from jadmm._solve._loop import Watch, iterate
from jadmm._solve._row_space import in_row_spaces, possible_row_spaces
from jadmm._solve._setup import Kept, KeptPlan
from jadmm._solve._tall import TallFit
from jadmm._solve._task import Presolve, Task
from jadmm._solve._working_set import WorkingSet
from jadmm.solvers import Auto
from jadmm.solvers._base import Start, first_point


def presolved(task: Task, start: Start | None, watch: Watch) -> Solution:
    """The solution, from a smaller problem where there is one: a working set, a triangular factor or row spaces."""
    kept = Kept() if task.setup is None else task.setup._kept()
    problem, task = task.problem, task._replace(setup=None, goal=with_baseline(task.goal, task.problem))
    if not _reduces(task) or watch.observe is not None:
        return iterate(task, start, watch, kept.plan)

    def whole() -> Solution:
        fit = TallFit.of(problem)
        is_tall = fit is not None and (kept.factors is not None or fit.pays_at_once)
        if (reduction := _on_triangle(fit, problem, kept.factors) if is_tall else in_row_spaces(problem)) is None:
            return iterate(task, start, watch, kept.plan)
        return _recover(
            reduction, iterate(task.reduced(reduction), start and _restrict(reduction, start), watch, kept.plan)
        )

    if task.goal.is_gap or (working_set := WorkingSet.of(problem)) is None:
        return whole()
    solution = _rounds(working_set, watch.progress, task, start, watch.history)
    return run_if(known(solution.status) != Status.CONVERGED, whole, solution)


def kept_for(task: Task) -> Kept:
    """What `presolved` can use again. The matrices of a working set or a row space depend on the solve."""
    problem, factors = task.problem, None
    if _reduces(task):
        if (fit := TallFit.of(problem)) is not None:
            reduction = fit.reduction(problem, None)
            problem, factors = reduction.reduced, reduction.factors
        if WorkingSet.of(problem) or possible_row_spaces(problem):
            return Kept(factors)
    solver = task.solver._phases(problem)[0]
    if not solver._keeps_plan:
        return Kept(factors)
    program = solver._program(problem)
    return Kept(factors, KeptPlan.of(solver, program, *first_point(program, None)[:2]))


def _reduces(task: Task) -> bool:
    return isinstance(task.solver, Auto) and task.solver.working_set


# One program for all the rounds, each of which is too short to be worth a return to Python.
_rounds = Stage(WorkingSet.solve, iterates=True, static_argnums=(0, 1))
_on_triangle = Stage(TallFit.reduction, static_argnums=0)


@Stage
def _restrict(reduction: Presolve, start: Start) -> Start:
    return reduction.restrict(start)


@Stage
def _recover(reduction: Presolve, solution: Solution) -> Solution:
    return reduction.recover(solution)

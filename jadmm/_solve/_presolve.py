"""What a solve tries before it iterates on the whole problem."""

from __future__ import annotations

from jadmm._core import Stage, known, run_if
from jadmm._problem import Problem, Reduction, Solution, Status
from jadmm._solve._loop import Watch, iterate
from jadmm._solve._row_space import in_row_spaces
from jadmm._solve._task import Task
from jadmm._solve._working_set import WorkingSet
from jadmm.solvers import Auto
from jadmm.solvers._base import Start

Presolve = Reduction[Problem, Start, Solution]


def presolved(task: Task, start: Start | None, watch: Watch) -> Solution:
    """The solution, from a working set if that finds it, and in the data's row spaces if those are small."""
    problem, solver = task.problem, task.solver
    if not (isinstance(solver, Auto) and solver.working_set and watch.observe is None):
        return iterate(task, start, watch)

    def whole() -> Solution:
        if (reduction := in_row_spaces(problem)) is None:
            return iterate(task, start, watch)
        smaller = task._replace(problem=reduction.reduced)
        return _recover(reduction, iterate(smaller, start and _restrict(reduction, start), watch))

    if task.goal.is_gap or (working_set := WorkingSet.of(problem)) is None:
        return whole()
    solution = _rounds(working_set, watch.progress, task, start, watch.history)
    return run_if(known(solution.status) != Status.CONVERGED, whole, solution)


# One program for all the rounds, each of which is too short to be worth a return to Python.
_rounds = Stage(WorkingSet.solve, iterates=True, static_argnums=(0, 1))


@Stage
def _restrict(reduction: Presolve, start: Start) -> Start:
    return reduction.restrict(start)


@Stage
def _recover(reduction: Presolve, solution: Solution) -> Solution:
    return reduction.recover(solution)

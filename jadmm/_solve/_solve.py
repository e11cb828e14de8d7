"""The entry point: check the arguments, compile the driver and build the solution."""

from __future__ import annotations

import contextlib
import functools
import warnings
from typing import Any, Literal

import jax
from jax import Array

from jadmm._core import (
    PyTree,
    QuickJit,
    is_eager,
    is_traced,
    own_settings,
    with_double,
)
from jadmm._derivatives import Record, attach_derivatives, remainder
from jadmm._linalg import run_if
from jadmm._optimality import Errors, Goal, default_tolerance
from jadmm._parallel import (
    automatic_axes,
    batch_aware,
    batch_on_automatic_axes,
    explicit_mesh,
    on_every_core,
    per_device,
    threads,
)
from jadmm._problem import ADVICE, Problem, Solution, Status
from jadmm._solve import _progress
from jadmm._solve._driver import Driver
from jadmm._solve._results import solution_of, typed_like
from jadmm._solve._row_space import lifted, reduced, row_spaces
from jadmm._solve._staged import is_debugging, solve_in_stages, suits_stages
from jadmm._solve._task import Task, checked, in_double, in_single
from jadmm._solve._working_set import WorkingSet
from jadmm.solvers._base import Start

MAX_ITER = 10_000


class ConvergenceWarning(UserWarning):
    """An eager solve ended with a status other than `CONVERGED`."""


def solve(
    problem: Problem,
    solver: Any = None,
    *,
    tol: float | Array | None = None,
    gap: float | Array | None = None,
    max_iter: int | Array = MAX_ITER,
    init: PyTree = None,
    history: bool = False,
    progress: bool = False,
    precision: Literal["single", "double"] | None = None,
) -> Solution:
    """Solve a problem. Works under `jit`, `vmap` and `grad`.

    Args:
        problem: The problem.
        solver: One of `jadmm.solvers`, by default `Auto()`. Your own needs `init(problem)` and
            `step(problem, state)`, and a state with `x` and `dual`.
        tol: The relative KKT tolerance: by default 1e-6 if the solve computes in double precision, and 1e-4 in single.
        gap: In place of `tol`: stop once the objective is known to this relative error, and the primal residual is
            within it too. For when the objective matters and the last digits of `x` do not.
        max_iter: The most iterations to take.
        init: An earlier `Solution`, or values shaped like `solution.x`.
        history: Whether to record the objective, residuals and penalty at every iteration.
        progress: Whether to show a progress bar (needs the `progress` extra).
        precision: What a problem with float32 data is solved and differentiated in. By default that is "double" unless
            the problem is large, even with `jax_enable_x64` off. The results have the data's precision.

    Example:
        >>> solution = solve(models.basis_pursuit([[1.0, 2.0]], [2.0]))
        >>> bool(solution.converged), solution.x["x"].round(3).tolist()
        (True, [0.0, 1.0])
    """
    task = checked(problem, solver, tol, gap, max_iter, history, precision)
    arguments = task, Start.of(problem, init, task.solver)
    options = int(max_iter) if history else None, bool(progress)
    with _progress.watching() if progress else contextlib.nullcontext(), padding_allowed(history):
        if suits_stages(arguments):
            solution = solve_in_stages(*arguments, *options)
            if progress:
                _progress.conclude(solution)
            if int(solution.status) == Status.INVALID_INPUT and all(map(bool, problem._program().flags())):
                raise ValueError("a smooth term is not convex: it bends down at the stationary point that was found")
        elif is_eager(under_vmap=True) and jax.default_backend() == "cpu":
            if is_traced(arguments) and threads() > 1 and not (progress or is_debugging()):
                solution = on_every_core(_solve, arguments, (*options, True))
            else:
                solution = _solve_eagerly_on_cpu(*arguments, *options, True)
        else:
            solution = _solve_anywhere(*arguments, *options, False)
    return solution


def padding_allowed(history: bool) -> contextlib.AbstractContextManager[Any]:
    """A history is padded with NaN, which `jax_debug_nans` would take for a fault."""
    return jax.debug_nans(False) if history else contextlib.nullcontext()


def warn_unless_converged(solution: Solution) -> None:
    """Warn in the name of the caller's caller, unless the solution is traced."""
    if not is_traced(solution.status) and (status := Status(int(solution.status))) != Status.CONVERGED:
        warnings.warn(f"jadmm did not converge: {solution}. {ADVICE[status]}", ConvergenceWarning, stacklevel=3)


@per_device
def _solve(task: Task, start: Start | None, history_length: int | None, progress: bool, on_cpu: bool) -> Solution:
    def iterate(task: Task, start: Start | None) -> Solution:
        problem, solver, goal, max_iter, _ = task

        def plainly() -> Solution:
            spaces = [space for space in row_spaces(problem, solver) if space.pays]
            bases, smaller, warm = reduced(spaces, tuple(s.directions(problem)[0] for s in spaces), problem, start)
            run, state = solver._run(smaller, warm)
            solution = solution_of(run, *Driver(run, goal, max_iter, progress).solve(state, history_length))
            return lifted(spaces, bases, problem, solution) if spaces else solution

        if not (working_set := WorkingSet.of(problem, solver, goal, bool(history_length or progress))):
            return plainly()
        solution = working_set.solve(problem, solver, start, goal, max_iter)
        return run_if(~solution.converged, plainly, solution)

    def recorded(is_double: bool, task: Task, start: Start | None) -> tuple[Solution, Record]:
        working, start = in_double(task, start) if is_double else (task, start)
        solution = iterate(working, start)
        exists = _stands_for_solution(solution, working.goal)
        if task.double_goal is None:
            return solution, Record(exists)
        return in_single(solution), Record(exists, remainder(solution))

    @functools.partial(batch_aware, on_cpu=on_cpu)
    @own_settings()  # `vmap` may trace it again, later
    def in_working_precision(task: Task, start: Start | None) -> tuple[Solution, Record]:
        return recorded(False, task, start) if task.double_goal is None else with_double(recorded, task, start)

    with automatic_axes((task, start)) as arguments:
        found = batch_on_automatic_axes(in_working_precision, *jax.lax.stop_gradient(arguments))
        solution = attach_derivatives(arguments[0].problem, *found)
    solution = typed_like(task.problem, solution, explicit_mesh((task.problem, task.solver, start)))
    if progress:
        _progress.conclude(solution)
    return solution


def _stands_for_solution(solution: Solution, goal: Goal) -> Array:
    """Whether to differentiate at the point: it converged, or the user cut the solve short or asked for too much."""
    status, worst = solution.status, Errors(solution.primal_residual, solution.dual_residual, solution.gap).worst
    ran_out = status == Status.MAX_ITERATIONS.value
    is_cut_short = (status == Status.STOPPED.value) | (ran_out & (solution.iterations < MAX_ITER))
    is_good = (
        (ran_out | (status == Status.STALLED.value)) & (goal.tol < worst) & (worst <= default_tolerance(worst.dtype))
    )
    return solution.converged | is_cut_short | is_good


_solve_anywhere = jax.jit(_solve, static_argnums=(2, 3, 4))
_solve_eagerly_on_cpu = QuickJit(_solve, static_argnums=(2, 3, 4))

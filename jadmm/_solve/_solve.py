"""The entry point: check the arguments, compile the driver and build the solution."""

from __future__ import annotations

import contextlib
import functools
import numbers
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jadmm._core import (
    Numeric,
    PyTree,
    QuickJit,
    cast,
    is_double,
    is_eager,
    is_traced,
    own_settings,
    real_dtype,
    require,
)
from jadmm._derivatives import attach_derivatives
from jadmm._linalg import run_if
from jadmm._optimality import Goal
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
from jadmm._solve._staged import Task, is_debugging, solve_in_stages, suits_stages
from jadmm._solve._working_set import WorkingSet
from jadmm.solvers import Auto
from jadmm.solvers._base import Solver, Start
from jadmm.solvers._foreign import as_solver


class ConvergenceWarning(UserWarning):
    """An eager solve ended with a status other than `CONVERGED`."""


def solve(
    problem: Problem,
    solver: Any = None,
    *,
    tol: float | Array | None = None,
    gap: float | Array | None = None,
    max_iter: int | Array = 10_000,
    init: PyTree = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Solve a problem. Works under `jit`, `vmap` and `grad`.

    Args:
        problem: The problem.
        solver: One of `jadmm.solvers`, by default `Auto()`. Your own needs `init(problem)` and
            `step(problem, state)`, and a state with `x` and `dual`.
        tol: The relative KKT tolerance: by default 1e-6 in double precision and 1e-4 in single.
        gap: In place of `tol`: stop once the objective is known to this relative error, and the primal residual is
            within it too. For when the objective matters and the last digits of `x` do not.
        max_iter: The most iterations to take.
        init: An earlier `Solution`, or values shaped like `solution.x`.
        history: Whether to record the objective, residuals and penalty at every iteration.
        progress: Whether to show a progress bar (needs the `progress` extra).

    Example:
        >>> solution = solve(models.basis_pursuit([[1.0, 2.0]], [2.0]))
        >>> bool(solution.converged), solution.x["x"].round(3).tolist()
        (True, [0.0, 1.0])
    """
    solver, goal = checked(problem, solver, tol, gap, max_iter, history)
    arguments = Task(problem, solver, goal, cast(max_iter, np.int32)), Start.of(problem, init, solver)
    options = int(max_iter) if history else None, bool(progress)
    with _progress.watching() if progress else contextlib.nullcontext(), padding_allowed(history):
        if suits_stages(arguments):
            solution = solve_in_stages(*arguments, *options)
            if progress:
                _progress.conclude(solution)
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


def checked(
    problem: Problem, solver: Any, tol: Numeric, gap: Numeric, max_iter: Numeric, history: bool
) -> tuple[Solver, Goal]:
    """The solver and the goal, with their defaults. Raises if any argument is unfit."""
    if not isinstance(problem, Problem):
        raise TypeError(f"solve takes a Problem, not {type(problem).__name__}")
    solver = as_solver(Auto() if solver is None else solver)
    require(solver)
    if history and is_traced(max_iter):
        raise TypeError("history=True needs a concrete max_iter, which is the length of its arrays")
    precision = real_dtype(problem._groups[0].source.dtype)
    tol = checked_tolerance(tol, max_iter, precision)
    return solver, Goal(tol) if gap is None else Goal(_non_negative("gap", gap, precision), is_gap=True)


def checked_tolerance(tol: Numeric, max_iter: Numeric, precision: DTypeLike) -> Array:
    """`tol` or its default, in `precision`. Raises if it or `max_iter` is unfit."""
    if tol is None:
        tol = 1e-6 if is_double(precision) else 1e-4
    is_number = isinstance(max_iter, numbers.Real | jax.Array)
    if not is_traced(max_iter) and (not is_number or not 1 <= max_iter < 2**31 or max_iter % 1):
        raise ValueError(f"max_iter must be a positive integer, not {max_iter!r}")
    return _non_negative("tol", tol, precision)


def _non_negative(name: str, value: Numeric, precision: DTypeLike) -> Array:
    if np.ndim(value) or not (is_traced(value) or value >= 0):
        raise ValueError(f"{name} must be a non-negative number, not {value!r}")
    return cast(value, precision)


def warn_unless_converged(solution: Solution) -> None:
    """Warn in the name of the caller's caller, unless the solution is traced."""
    if not is_traced(solution.status) and (status := Status(int(solution.status))) != Status.CONVERGED:
        warnings.warn(f"jadmm did not converge: {solution}. {ADVICE[status]}", ConvergenceWarning, stacklevel=3)


@per_device
def _solve(task: Task, start: Start | None, history_length: int | None, progress: bool, on_cpu: bool) -> Solution:
    @functools.partial(batch_aware, on_cpu=on_cpu)
    @own_settings()  # `vmap` may trace it again, later
    def iterate(task: Task, start: Start | None) -> Solution:
        problem, solver, goal, max_iter = task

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

    with automatic_axes((task, start)) as arguments:
        solution = batch_on_automatic_axes(iterate, *jax.lax.stop_gradient(arguments))
        solution = attach_derivatives(arguments[0].problem, solution)
    solution = typed_like(task.problem, solution, explicit_mesh((task.problem, task.solver, start)))
    if progress:
        _progress.conclude(solution)
    return solution


_solve_anywhere = jax.jit(_solve, static_argnums=(2, 3, 4))
_solve_eagerly_on_cpu = QuickJit(_solve, static_argnums=(2, 3, 4))

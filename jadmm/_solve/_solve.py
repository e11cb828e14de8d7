"""The entry point: it checks the arguments, and runs the loop in Python or compiles it whole."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, Literal

import jax
from jax import Array

from jadmm._core import PyTree, Stage, cast, is_eager, is_traced, on_cpu, own_settings, replace, with_double
from jadmm._derivatives import Backward, Record, attach_derivatives, remainder
from jadmm._expressions import as_result, as_start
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
from jadmm._problem import ADVICE, History, Problem, Solution, Status
from jadmm._solve import _progress
from jadmm._solve._history import blank_history
from jadmm._solve._loop import Watch
from jadmm._solve._presolve import presolved
from jadmm._solve._setup import Setup
from jadmm._solve._task import (
    Task,
    as_given,
    checked,
    in_double,
    in_single,
    typed_like,
    with_backward,
    with_setup,
    with_smoothing,
    with_start,
)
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
    setup: Setup | None = None,
    history: bool | Callable[[PyTree], dict[str, Array]] = False,
    progress: bool = False,
    precision: Literal["single", "double"] | None = None,
    smoothing: float | Array | None = None,
    backward: Backward | None = None,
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
        setup: What `prepare` returned for a problem of this structure.
        history: Whether to record the objective, residuals, gap and penalty at every iteration. A function that takes
            `x` and returns a dict of arrays records those too, in `history.metrics`.
        progress: Whether to show a progress bar (needs the `progress` extra).
        precision: What a problem with float32 data is solved and differentiated in. By default that is "double" unless
            the problem is large, even with `jax_enable_x64` off. The results have the data's precision.
        smoothing: Changes only derivatives, to those of the point on the central path whose duality gap is this share
            of the objective's size. A linear program's exact derivative in its costs is 0, and this one is not.
        backward: A `Backward`, with the tolerance and the limit of a derivative's linear solve, and a callback.

    Example:
        >>> solution = solve(models.basis_pursuit([[1.0, 2.0]], [2.0]))
        >>> bool(solution.converged), solution.x["x"].round(3).tolist()
        (True, [0.0, 1.0])
    """
    task = with_smoothing(checked(problem, solver, tol, gap, max_iter, history, precision), smoothing)
    arguments = with_start(with_setup(with_backward(task, backward), setup), as_start(problem, init))
    options = int(max_iter) if history else None, bool(progress)
    with _progress.watching() if progress else contextlib.nullcontext():
        if _suits_python(arguments):
            solution = solve_in_python(*arguments, *options)
        else:
            with jax.debug_nans(False) if history else contextlib.nullcontext():  # a history is padded with NaN
                solution = _solve_whole(*arguments, *options)
    warn_unless_converged(solution := as_result(problem, solution))
    return solution


def warn_unless_converged(solution: Solution) -> None:
    """Warn in the name of the caller's caller, unless the solution is traced."""
    if not is_traced(solution.status) and (status := Status(int(solution.status))) != Status.CONVERGED:
        warnings.warn(f"jadmm did not converge: {solution}. {ADVICE[status]}", ConvergenceWarning, stacklevel=3)


def solve_in_python(
    task: Task,
    start: Start | None,
    history_length: int | None,
    progress: bool,
    observe: Callable[[int, Callable[[], Solution]], None] | None = None,
) -> Solution:
    """A solve of concrete data, whose loop runs in Python. `observe` is as in `Watch`."""
    task = task._replace(smoothing=None, backward=None)
    is_widened = task.double_goal is not None and with_double.holds_for((task, start))
    narrowed = _in_single if is_widened else lambda solution: solution

    def observe_as_user(iteration: int, solution: Callable[[], Solution]) -> None:
        assert observe is not None
        observe(iteration, lambda: narrowed(solution()))

    with (
        own_settings(),
        jax.enable_x64(is_widened or jax.enable_x64.value),
        jax.transfer_guard("allow"),
        # NaN and inf stand for what is not known yet, which the debugging modes would take for faults.
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        task, start = _in_double(task, start) if is_widened else (as_given(task), start)
        watch = Watch(_blank_history(task, history_length), progress, observe=observe and observe_as_user)
        solution = narrowed(presolved(task, start, watch))
        if progress:
            _progress.conclude(solution)
        if int(solution.status) == Status.INVALID_INPUT and all(map(bool, task.problem._program().flags())):
            raise ValueError("a smooth term is not convex: it bends down at the stationary point that was found")
    return solution


_in_double, _in_single = Stage(in_double), Stage(in_single)


def _blank_history(task: Task, length: int | None) -> History | None:
    return None if length is None else blank_history(length, task.goal.tol.dtype, task.metrics, task.problem)


def _is_debugging() -> bool:
    return bool(jax.debug_nans.value or jax.debug_infs.value or jax.config.values["jax_disable_jit"])


def _suits_python(arguments: PyTree) -> bool:
    """Whether a solve is eager, on one device and not being debugged."""
    if not is_eager() or _is_debugging():
        return False
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    return not any(is_traced(array) or array.sharding.num_devices > 1 for array in arrays)


def _solve_whole(task: Task, start: Start | None, history_length: int | None, progress: bool) -> Solution:
    """A solve as one program, or as an eager batch that the cores of a CPU share."""
    arguments, options = (task, start), (history_length, progress)
    if not is_eager(under_vmap=True) or not on_cpu.holds_for(arguments):
        return _solve_traced(*arguments, *options)
    if is_traced(arguments) and threads() > 1 and not (progress or _is_debugging()):
        return on_every_core(_solve, arguments, options)
    return _solve_eagerly.jitted(*arguments)(*arguments, *options)


@per_device
def _solve(task: Task, start: Start | None, history_length: int | None, progress: bool) -> Solution:
    def recorded(is_double: bool, task: Task, start: Start | None) -> tuple[Solution, Record]:
        working, start = in_double(task, start) if is_double else (as_given(task), start)
        solution = presolved(working, start, Watch(_blank_history(working, history_length), progress))
        exists = _stands_for_solution(solution, working.goal)
        options = Backward(cast(working.goal.tol, task.goal.tol.dtype), None)
        if task.double_goal is None:
            return solution, Record(exists, options)
        return in_single(solution), Record(exists, options, remainder(solution))

    @batch_aware
    @own_settings()  # `vmap` may trace it again, later
    def in_working_precision(task: Task, start: Start | None) -> tuple[Solution, Record]:
        return recorded(False, task, start) if task.double_goal is None else with_double(recorded, task, start)

    with automatic_axes((task, start)) as arguments:
        own, warm = jax.lax.stop_gradient(arguments)
        plain = own._replace(smoothing=None, backward=None)
        solution, record = batch_on_automatic_axes(in_working_precision, plain, warm)
        options = replace(own.backward, tol=record.options.tol) if own.backward.tol is None else own.backward
        record = record._replace(options=options, smoothing=own.smoothing)
        solution = attach_derivatives(arguments[0].problem, solution, record)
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


_solve_traced = jax.jit(_solve, static_argnums=(2, 3))
_solve_eagerly = Stage(_solve, iterates=True, static_argnums=(2, 3))

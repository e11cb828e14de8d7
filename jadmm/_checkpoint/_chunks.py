"""A long solve in chunks, with a checkpoint after each."""

from __future__ import annotations

import contextlib
import numbers
import os
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._checkpoint import _directory
from jadmm._checkpoint._fingerprint import fingerprint
from jadmm._checkpoint._format import fetch, store
from jadmm._core import PyTree, Stage, cast, is_traced, replace, to_jax
from jadmm._expressions import as_result, as_start, as_written, is_split_like
from jadmm._optimality import Errors, Goal, default_tolerance, errors_of
from jadmm._parallel import automatic_axes
from jadmm._problem import History, Problem, Solution, Status
from jadmm._solve import Task, blank_history, checked, solve_in_python, warn_unless_converged, watching, with_start


def solve_with_checkpoints(
    problem: Problem,
    solver: Any = None,
    *,
    path: str | os.PathLike[str],
    every: int = 1000,
    tol: float | Array | None = None,
    gap: float | Array | None = None,
    max_iter: int = 10_000,
    init: PyTree = None,
    history: bool | Callable[[PyTree], dict[str, Array]] = False,
    progress: bool = False,
    precision: Literal["single", "double"] | None = None,
) -> Solution:
    """`solve`, which saves as it goes and resumes if it is called again. Needs the `checkpoint` extra.

    Uninterrupted, it takes the same iterates as `solve` without a working set. After Ctrl-C or a crash, the same
    call makes a warm start from the last checkpoint. It cannot run under `jit`, `vmap` or `grad`.

    Args:
        problem: The problem.
        solver: As in `solve`.
        path: The checkpoint's directory, as in `save`.
        every: The iterations between checkpoints. Each waits for the next convergence test.
        tol: As in `solve`.
        gap: As in `solve`.
        max_iter: The most iterations, counting those before a resumption.
        init: As in `solve`, but used only while there is no checkpoint.
        history: As in `solve`. It is stored with the checkpoint.
        progress: As in `solve`.
        precision: As in `solve`.

    Raises:
        CheckpointError: If the checkpoint at `path` is damaged or belongs to another problem.

    Example:
        >>> problem, path = models.basis_pursuit([[1.0, 2.0]], [2.0]), getfixture("tmp_path") / "run"
        >>> solve_with_checkpoints(problem, path=path).x["x"].round(3).tolist()
        [0.0, 1.0]
    """
    task = checked(problem, solver, tol, gap, max_iter, history, precision)
    if is_traced((task, init)):
        raise TypeError("solve_with_checkpoints writes files, so it cannot run under jit, vmap or grad")
    if not isinstance(every, numbers.Real) or not every >= 1 or every % 1:
        raise ValueError(f"every must be a positive integer, not {every!r}")
    _directory.require_writable(directory := _directory.as_path(path))
    identity, max_iter = fingerprint(problem), int(max_iter)
    earlier = fetch(directory, problem, identity) if _directory.exists(directory) else None
    if earlier is not None and earlier.status.ndim:
        raise _directory.CheckpointError(f"the checkpoint at {directory} holds a batch of solutions")
    fits = earlier is not None and is_split_like(problem, earlier)
    if (
        earlier is not None
        and fits
        and (solution := _if_finished(problem, earlier.split, task, max_iter, bool(history)))
    ):
        warn_unless_converged(solution)
        return as_written(problem, solution)

    done = 0 if earlier is None else int(earlier.iterations)
    (task, start), left = with_start(task, as_start(problem, earlier or init)), max(max_iter - done, 1)
    stored_at, has_x64 = 0, jax.enable_x64.value

    def stored(chunk: Solution) -> Solution:
        with jax.enable_x64(has_x64):  # the solve may have turned it on
            solution = as_result(problem, chunk)
            solution = solution if earlier is None else _joined(earlier, solution)
            # Values that are not numbers must not replace the last good ones.
            if int(chunk.status) not in (Status.NON_FINITE, Status.INVALID_INPUT):
                store(directory, solution, identity)
        return solution

    def observe(iteration: int, chunk: Callable[[], Solution]) -> None:
        nonlocal stored_at
        if iteration >= stored_at + every:
            stored(chunk())
            stored_at = iteration

    with watching(done) if progress else contextlib.nullcontext():
        task = task._replace(max_iter=cast(left, np.int32))
        solution = stored(solve_in_python(task, start, left if history else None, progress, observe))
    warn_unless_converged(solution)
    return solution


def _if_finished(problem: Problem, stored: Solution, task: Task, max_iter: int, history: bool) -> Solution | None:
    """The stored solution, if there is nothing left to do. It may be another problem's, so it is assessed afresh."""
    if stored.status != Status.CONVERGED and stored.iterations < max_iter:
        return None
    goal, is_converged = task.goal, stored.status == Status.CONVERGED
    if (fine := task.double_goal) is not None:  # the point has been rounded, so only its record shows the last digits
        is_converged &= fine.distance(Errors(stored.primal_residual, stored.dual_residual, stored.gap)) <= fine.tol
        goal = replace(goal, tol=jnp.maximum(goal.tol, default_tolerance(goal.tol.dtype)))
    meets, figures = _assessed(problem._solved, *problem._shifted(stored.x, stored.dual, 1.0), goal)
    figures["objective"] = -figures["objective"] if problem._is_maximised else figures["objective"]
    status = Status.CONVERGED if is_converged and meets else Status.MAX_ITERATIONS
    if status != Status.CONVERGED and stored.iterations < max_iter:
        return None
    records, length = None, max(max_iter, int(stored.iterations))
    if history:
        blank = blank_history(length, stored.objective.dtype, task.metrics, task.problem)
        records = _starting_with(blank, stored.history, length)
    return replace(stored, status=to_jax(np.int32(status)), history=records, **figures)


@Stage
def _assessed(problem: Problem, x: PyTree, dual: PyTree, goal: Goal) -> tuple[Array, dict[str, Array]]:
    with automatic_axes((problem, x, dual, goal)) as (problem, x, dual, goal):
        errors = errors_of(problem, x, dual, goal if goal.is_gap else None)
        figures = {"primal_residual": errors.primal, "dual_residual": errors.dual, "gap": errors.gap}
        return goal.distance(errors) <= goal.tol, {"objective": problem.objective(x), **figures}


def _starting_with(history: History, earlier: History | None, count: int) -> History:
    """`history` with its first entries, up to `count`, from the curves that an earlier one has too."""
    known = dict(jax.tree.leaves_with_path(earlier))

    def filled(path: Any, curve: Array) -> Array:
        whole = np.array(curve)
        if (old := known.get(path)) is not None and old.shape[1:] == whole.shape[1:]:
            whole[: min(count, len(old))] = np.asarray(old)[:count]
        return to_jax(whole)

    return jax.tree.map_with_path(filled, history)


def _joined(earlier: Solution, later: Solution) -> Solution:
    """`later`, counting the iterations of the solve that it resumed."""
    done = int(earlier.iterations)
    longer = jax.tree.map(lambda a: np.concatenate([np.full((done, *a.shape[1:]), np.nan, a.dtype), a]), later.history)
    history = longer and _starting_with(longer, earlier.history, done)
    inner = later.inner_iterations + int(earlier.inner_iterations)
    return replace(later, iterations=later.iterations + done, inner_iterations=inner, history=history)

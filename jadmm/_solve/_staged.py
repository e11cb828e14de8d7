"""An eager solve, in which Python joins the driver's pieces.

Each piece is a program of its own. So the set-up and the loop compile side by side, and the certificates and
Auto's second method compile only if a solve comes to need them.
"""

from __future__ import annotations

import concurrent.futures
import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jadmm._core import PyTree, QuickJit, Static, cast, has_double, is_eager, is_traced, own_settings, replace
from jadmm._parallel import automatic_axes, explicit_mesh, typed
from jadmm._problem import Arrays, Problem, Solution, Status, Units
from jadmm._solve._driver import AWAITS_REVIEW, Driver, Outcome
from jadmm._solve._results import solution_of, typed_like
from jadmm._solve._row_space import RowSpace, lifted, reduced, row_spaces
from jadmm._solve._task import Task, in_double, in_single
from jadmm._solve._working_set import WorkingSet
from jadmm.solvers._base import Start

# Hashes of the kinds of solve that have been compiled. A wrong answer from it costs only time.
_compiled: set[int] = set()


class Prepared(NamedTuple):
    """What the set-up computes and no iteration changes."""

    units: Units
    plan: PyTree


def is_debugging() -> bool:
    return bool(jax.debug_nans.value or jax.debug_infs.value or jax.config.values["jax_disable_jit"])


def suits_stages(arguments: PyTree) -> bool:
    """Whether a solve is eager, on one device and not being debugged."""
    if not is_eager() or is_debugging():
        return False
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    return not any(is_traced(array) or array.sharding.num_devices > 1 for array in arrays)


def solve_in_stages(task: Task, start: Start | None, history_length: int | None, progress: bool) -> Solution:
    task, start, run = _in_working_precision(task, start)
    return run(lambda: _reduced_or_whole(task, start, history_length, progress))


def resumable(
    task: Task, start: Start | None, history_length: int | None, progress: bool
) -> Callable[[Array], Solution]:
    """A solve of the whole problem. Each call goes on to the first test from a given iteration on."""
    task, start, run = _in_working_precision(task, start)
    staged = functools.cache(lambda: StagedSolve(task, start, history_length, progress))
    return lambda pause: run(lambda: staged().advance(pause))


def _in_working_precision(
    task: Task, start: Start | None
) -> tuple[Task, Start | None, Callable[[Callable[[], Solution]], Solution]]:
    """The task and the start to compute with, and what runs a part of that solve and gives the user's solution."""
    if task.double_goal is None or not has_double():
        return task._replace(double_goal=None), start, lambda part: part()

    @jax.enable_x64(True)
    @_blanks_allowed()
    def run(part: Callable[[], Solution]) -> Solution:
        return _in_single(part())

    with jax.enable_x64(True), _blanks_allowed():
        return *_in_double(task, start), run


_in_double, _in_single = QuickJit(own_settings()(in_double)), QuickJit(in_single)


def _reduced_or_whole(task: Task, start: Start | None, history_length: int | None, progress: bool) -> Solution:
    if working_set := WorkingSet.of(task.problem, task.solver, task.goal, bool(history_length or progress)):
        solution = _on_working_set(working_set, task, start)
        if int(solution.status) == Status.CONVERGED:
            return solution
    spaces, directions = _narrowed_row_spaces(task)
    if not spaces:
        return StagedSolve(task, start, history_length, progress).advance()
    bases, smaller, warm = _reduced(spaces, directions, task.problem, start)
    solution = StagedSolve(task._replace(problem=smaller), warm, history_length, progress).advance()
    return _lifted(spaces, bases, task.problem, solution)


def _narrowed_row_spaces(task: Task) -> tuple[tuple[RowSpace, ...], Arrays]:
    """Those that pay at the data's ranks, which a traced solve cannot know; and their directions."""
    spaces = row_spaces(task.problem, task.solver)
    found = zip(spaces, _directions(spaces, task.problem) if spaces else (), strict=True)
    kept = {narrow: rows for space, (rows, rank) in found if (narrow := space.narrowed(int(rank))).pays}
    return tuple(kept), tuple(kept.values())


@contextlib.contextmanager
def _blanks_allowed() -> Iterator[None]:
    """NaN and inf stand for what a stage does not know yet, which the debugging modes would take for faults."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


class StagedSolve:
    """A solve of concrete data, which can pause. It takes the steps of `Driver.solve`."""

    def __init__(self, task: Task, start: Start | None, history_length: int | None, progress: bool) -> None:
        self._task, self._start, self._progress = task, start, progress
        self._waiting: PyTree = None
        with _blanks_allowed():
            _compile_together(self._task, start, history_length, progress)
            self._prepared, self._outcome = _prepare(self._task, start, history_length)

    @_blanks_allowed()
    def advance(self, pause: Array | None = None) -> Solution:
        """The solution at the end, or at the first test from iteration `pause` on."""
        task, prepared, start = self._task, self._prepared, self._start
        pause = task.max_iter if pause is None else pause
        while True:
            self._outcome, solution, yields = _iterate(task, prepared, self._outcome, start, pause, self._progress)
            if (status := int(solution.status)) == AWAITS_REVIEW:
                self._outcome = _review(task, prepared, self._outcome)
            elif status != Status.CONVERGED and yields:
                if self._hands_over(status):  # the new method's point is not tested until it has taken a step
                    pause = cast(min(max(int(pause), int(solution.iterations) + 1), int(task.max_iter)), np.int32)
            else:
                break
        if status != Status.CONVERGED and math.isnan(solution.objective):
            return replace(solution, objective=_objective(task, prepared, self._outcome))
        return solution

    def _hands_over(self, status: int) -> bool:
        """Change the method that the state holds, unless the second one turns out to cost too much for now."""
        task, prepared, state = self._task, self._prepared, self._outcome.state
        if state.second is None:
            patience = _patience.eval_shape(task, prepared).value
            if math.isinf(patience) or (status == Status.MAX_ITERATIONS and float(state.pace.shortfall) <= patience):
                self._outcome = self._outcome._replace(
                    state=state._replace(patience=cast(patience, task.goal.tol.dtype))
                )
                return False
        outcome = _hand_over(task, prepared, self._outcome._replace(state=state._replace(first=None)))
        # The first method's state waits here while the second runs.
        held = {} if state.second is None else {"first": self._waiting, "second": None}
        self._outcome, self._waiting = outcome._replace(state=outcome.state._replace(**held)), state.first
        return True


def _compile_together(task: Task, start: Start | None, history_length: int | None, progress: bool) -> None:
    """Fill JAX's caches for a new kind of solve, compiling the set-up in a thread while this one traces the loop."""
    leaves, structure = jax.tree.flatten((task, start))
    kind = hash((structure, history_length, progress, *(getattr(leaf, "shape", None) for leaf in leaves)))
    # Where arrays have been placed, the loop's program depends on where the set-up leaves its results.
    if kind in _compiled or any(getattr(leaf, "committed", False) for leaf in leaves):
        return
    _compiled.add(kind)
    set_up = _prepare.jitted(task, start).trace(task, start, history_length)
    arguments = task, *set_up.out_info, start, task.max_iter, progress
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(set_up.lower().compile)
        _iterate.jitted(*arguments).lower(*arguments).compile()
        compiling.result()


@contextlib.contextmanager
def _resumed(task: Task, prepared: Prepared, *rest: PyTree) -> Iterator[tuple[Driver, PyTree]]:
    """The driver inside a stage's program, and its other arguments as they are typed there."""
    with own_settings(), automatic_axes((task, prepared, rest)) as (task, prepared, rest):
        yield Driver(task.solver._resume(task.problem, *prepared), task.goal, task.max_iter, in_stages=True), rest


@functools.partial(QuickJit, static_argnums=0)
def _on_working_set(working_set: WorkingSet, task: Task, start: Start | None) -> Solution:
    with own_settings(), automatic_axes((task, start)) as ((problem, solver, goal, max_iter, _), warm):
        solution = working_set.solve(problem, solver, warm, goal, max_iter)
    return typed_like(task.problem, solution, explicit_mesh((task, start)))


@functools.partial(QuickJit, static_argnums=0)
@own_settings()
def _directions(spaces: tuple[RowSpace, ...], problem: Problem) -> list[tuple[Array, Array]]:
    return [space.directions(problem) for space in spaces]


_reduced, _lifted = (QuickJit(own_settings()(function), static_argnums=0) for function in (reduced, lifted))


@functools.partial(QuickJit, static_argnums=2)
def _prepare(task: Task, start: Start | None, history_length: int | None) -> tuple[Prepared, Outcome]:
    with own_settings(), automatic_axes((task, start)) as (task, start):
        run, state = task.solver._run(task.problem, start)
        return Prepared(run.units, run.plan), Driver(run, task.goal, task.max_iter).start(state, history_length)


@functools.partial(QuickJit, static_argnums=5, donate_argnums=2)
def _iterate(
    task: Task, prepared: Prepared, outcome: Outcome, start: Start | None, pause: Array, progress: bool
) -> tuple[Outcome, Solution, Array]:
    mesh = explicit_mesh((task, start))
    with _resumed(task, prepared, outcome, start, pause) as (driver, (outcome, start, pause)):
        outcome = replace(driver, progress=progress).iterate(outcome, pause)
        solution = solution_of(replace(driver.run, start=start), *driver.answer(outcome))
        yields = driver.yields(outcome)
    return outcome, typed_like(task.problem, solution, mesh), yields


@functools.partial(QuickJit, donate_argnums=2)
def _review(task: Task, prepared: Prepared, outcome: Outcome) -> Outcome:
    with _resumed(task, prepared, outcome) as (driver, (outcome,)):
        return driver.review(outcome)


@QuickJit
def _hand_over(task: Task, prepared: Prepared, outcome: Outcome) -> Outcome:
    with _resumed(task, prepared, outcome) as (driver, (outcome,)):
        return driver.hand_over(outcome, True)


@jax.jit
def _patience(task: Task, prepared: Prepared) -> Static[float]:
    with _resumed(task, prepared) as (driver, _):
        return Static(driver.run.patience())  # type: ignore[attr-defined]


@jax.jit
def _objective(task: Task, prepared: Prepared, outcome: Outcome) -> Array:
    with _resumed(task, prepared, outcome) as (driver, (outcome,)):
        objective = driver.run.program.objective(driver.answer(outcome)[1].x)
    return objective if (mesh := explicit_mesh(task)) is None else typed(objective, None, mesh)

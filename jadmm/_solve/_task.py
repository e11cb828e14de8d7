"""A solve's checked arguments, the precision that it computes in, and the types of its results."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh
from jax.typing import DTypeLike

from jadmm._core import Numeric, PyTree, Static, cast, is_double, is_traced, real_dtype, replace, require
from jadmm._derivatives import Backward
from jadmm._optimality import Goal, default_tolerance
from jadmm._parallel import on_automatic_axes, typed
from jadmm._problem import (
    Arrays,
    Problem,
    Reduction,
    Restart,
    Solution,
    Status,
    blaming,
    block_placements,
    can_widen,
    narrowed,
    row_placements,
    widened,
)
from jadmm._solve._history import Metrics
from jadmm._solve._setup import Setup
from jadmm.solvers import Auto
from jadmm.solvers._base import Solver, Start
from jadmm.solvers._foreign import Foreign, is_foreign
from jadmm.solvers._interior_point import cheapest_side, uncovered
from jadmm.solvers._parts._inexact import with_traced_schedules

# Beyond either, the memory and the further iterations of double precision cost more than its digits are worth.
MOST_VARIABLES, MOST_DATA = 2**13, 2**22


class Presolve(Reduction[Problem, Start, Solution], Protocol):
    def original(self, x: Arrays) -> Arrays:
        """The blocks of the original problem, from those of `reduced`."""


class Task(NamedTuple):
    """`double_goal` is the goal in double precision, if the data are single and the solve is not to be."""

    problem: Problem
    solver: Solver
    goal: Goal
    max_iter: Array
    double_goal: Goal | None = None
    smoothing: Array | None = None
    backward: Backward | None = None
    metrics: Metrics | None = None
    setup: Setup | None = None

    def reduced(self, reduction: Presolve) -> Task:
        metrics = self.metrics and replace(self.metrics, reductions=(*self.metrics.reductions, reduction))
        return self._replace(problem=reduction.reduced, metrics=metrics)


def checked(
    problem: Problem, solver: Any, tol: Numeric, gap: Numeric, max_iter: Numeric, history: Any, precision: Any
) -> Task:
    """The task, with its defaults. Raises if any argument is unfit."""
    if not isinstance(problem, Problem):
        raise TypeError(f"solve takes a Problem, not {type(problem).__name__}")
    is_own = is_foreign(solver := Auto() if solver is None else solver)
    require(solver)
    if history and is_traced(max_iter):
        raise TypeError("history=True needs a concrete max_iter, which is the length of its arrays")
    dtype = real_dtype(problem._groups[0].source.dtype)

    def goal(working: DTypeLike) -> Goal:
        tolerance = checked_tolerance(default_tolerance(working) if tol is None else tol, max_iter, dtype)
        return Goal(tolerance) if gap is None else Goal(_non_negative("gap", gap, dtype), is_gap=True)

    double_goal = goal(np.float64) if _widens(problem._solved, is_own, precision) else None
    metrics = Metrics.of(problem, history) if callable(history) else None
    solver = solver if is_own else with_traced_schedules(solver, dtype)
    return Task(problem._solved, solver, goal(dtype), cast(max_iter, np.int32), double_goal, metrics=metrics)


def owner_of(task: Task) -> tuple[tuple, Hashable]:
    """The shapes of the user's variables, and all of the structure that a set-up depends on."""
    problem, solver = task.problem, task.solver if isinstance(task.solver, Solver) else None
    auxiliary = dict(problem._statement.definitions) if problem._statement else {}
    blocks = zip(problem._layout.names, problem._groups, strict=True)
    leaves, structure = jax.tree.flatten((problem._groups, problem._smooth, solver))
    whole = structure, problem._layout, tuple(map(np.shape, leaves)), task.double_goal is None
    return tuple((name, group.struct.shape) for name, group in blocks if name not in auxiliary), whole


def with_setup(task: Task, setup: Setup | None) -> Task:
    """The task with the set-up, unless that was made for another splitting, solver or precision."""
    if setup is None:
        return task
    if not isinstance(setup, Setup):
        raise TypeError(f"setup must come from jadmm.prepare, not {setup!r:.60}")
    (then, made_for), (now, needed) = setup._owner, owner_of(task)
    if then != now:
        raise ValueError(f"the setup was prepared for the variables {dict(then)}, but this problem has {dict(now)}")
    return task._replace(setup=replace(setup, _owner=None)) if made_for == needed and setup._arrays else task


def with_backward(task: Task, options: Backward | None) -> Task:
    """The task with the options of its derivatives' linear solve. Raises if they are unfit."""
    if not isinstance(options := Backward() if options is None else options, Backward):
        raise TypeError(f"backward must be a jadmm.Backward, not {options!r:.60}")
    if not (options.callback is None or callable(options.callback)):
        raise TypeError(f"the callback of a Backward must be callable, not {options.callback!r:.60}")
    with blaming("backward"):
        tol = checked_tolerance(options.tol, options.max_iter, task.goal.tol.dtype)
    options = replace(options, tol=None if options.tol is None else tol, max_iter=cast(options.max_iter, np.int32))
    return task._replace(backward=options)


def with_smoothing(task: Task, smoothing: Numeric) -> Task:
    """The task with a `smoothing` of its derivatives. Raises if the problem has no central path that can be found."""
    if smoothing is None:
        return task
    if np.ndim(smoothing) or not (is_traced(smoothing) or 0 < smoothing < np.inf):
        raise ValueError(f"smoothing must be a positive number, or None for exact derivatives, not {smoothing!r}")
    if reason := _without_central_path.eval_shape(task.problem).value:
        raise ValueError(f"smoothing needs the central path of the interior-point method, which {reason}")
    return task._replace(smoothing=cast(smoothing, task.goal.tol.dtype))


@jax.jit
@on_automatic_axes
def _without_central_path(problem: Problem) -> Static[str]:
    if term := uncovered(program := problem._program()):
        return Static(f"does not cover {term}")
    side = cheapest_side(program)
    return Static(f"cannot factorise a matrix of {side.size} rows" if math.isinf(side.cost) else "")


def with_start(task: Task, init: PyTree) -> tuple[Task, Start | None]:
    """The task and its start, for an `init` in the terms of its problem. A solver of the user's is traced on both."""
    start = Start.of(task.problem, init, task.solver)
    if is_foreign(task.solver):
        task = task._replace(solver=Foreign.of(task.solver, task.problem, start))
    return task, start


def checked_tolerance(tol: Numeric, max_iter: Numeric, precision: DTypeLike) -> Array:
    """`tol` or its default, in `precision`. Raises if it or `max_iter` is unfit."""
    is_number = isinstance(max_iter, numbers.Real | jax.Array)
    if not is_traced(max_iter) and (not is_number or not 1 <= max_iter < 2**31 or max_iter % 1):
        raise ValueError(f"max_iter must be a positive integer, not {max_iter!r}")
    return _non_negative("tol", default_tolerance(precision) if tol is None else tol, precision)


def _non_negative(name: str, value: Numeric, precision: DTypeLike) -> Array:
    if np.ndim(value) or not (is_traced(value) or value >= 0):
        raise ValueError(f"{name} must be a non-negative number, not {value!r}")
    return cast(value, precision)


def _widens(problem: Problem, is_own: bool, precision: Any) -> bool:
    """Whether data in single precision are to be solved in double."""
    if not (precision is None or (isinstance(precision, str) and precision in ("single", "double"))):
        raise ValueError(f"precision must be 'single', 'double' or None, not {precision!r}")
    if is_double(problem._groups[0].source.dtype):
        if precision == "single":
            raise ValueError("precision='single' needs data in float32, but this problem's are in float64: cast them")
        return False
    variables = sum(group.struct.size for group in problem._groups)
    is_large = variables > MOST_VARIABLES or sum(map(np.size, jax.tree.leaves(problem))) > MOST_DATA
    if precision == "single" or (precision is None and is_large):
        return False
    is_possible = not is_own and can_widen(problem)
    if precision == "double" and not is_possible:
        raise ValueError(
            "precision='double' cannot widen a solver of your own, nor code that is tied to float32, such as a "
            "callback or a custom_vjp: give the data in float64, with jax_enable_x64 on"
        )
    return is_possible


def in_double(task: Task, start: Start | None) -> tuple[Task, Start | None]:
    """What to solve in place of a task that has a `double_goal`. It needs 64-bit types to be on."""
    assert task.double_goal is not None
    wide, start = widened((task._replace(goal=task.double_goal, double_goal=None, metrics=None, setup=None), start))
    return wide._replace(metrics=task.metrics, setup=task.setup), start


def as_given(task: Task) -> Task:
    """The task in the data's precision. A set-up that was made in double precision does not serve it."""
    return task if task.double_goal is None else task._replace(double_goal=None, setup=None)


def in_single(solution: Solution) -> Solution:
    """The solution of such a task in the data's precision, whose range may not hold it."""
    solution = narrowed(solution)
    zero = sum(jnp.sum(0 * leaf) for leaf in jax.tree.leaves((solution._x, solution._dual)))
    overflows = solution.converged & jnp.isnan(zero)
    return replace(solution, status=jnp.where(overflows, Status.NON_FINITE.value, solution.status))


def typed_like(problem: Problem, solution: Solution, mesh: AbstractMesh | None) -> Solution:
    """The solution on the caller's explicit mesh, if there is one, with each stack's results sharded like its data."""
    if mesh is None:
        return solution
    layout, place = problem._layout, functools.partial(typed, mesh=mesh)
    blocks, rows = block_placements(problem._groups), row_placements(problem._groups, len(layout.constraints))
    x = layout.by_block(list(map(place, layout.in_order(solution._x, "x"), blocks)))
    dual = jax.tree.map(place, solution._dual, layout.by_constraint(rows))
    rest = place(replace(solution, _x=None, _dual=None), None)
    if isinstance(state := solution.state, Restart):
        normals = state.normals and tuple(map(place, state.normals, blocks))
        rest = replace(rest, state=replace(state, normals=normals))
    return replace(rest, _x=x, _dual=dual)

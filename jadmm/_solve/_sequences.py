"""Sequences of solves: their set-up, their first start, and paths."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import (
    PyTree,
    Stage,
    finite_or,
    is_array_like,
    is_traced,
    own_settings,
    replace,
    to_jax,
    trace,
    with_double,
    zeros,
)
from jadmm._expressions import split_start
from jadmm._parallel import on_automatic_axes, per_device
from jadmm._problem import Problem, Restart, Solution, Status, may_be_undefined
from jadmm._solve._presolve import kept_for
from jadmm._solve._setup import Kept, Setup
from jadmm._solve._solve import MAX_ITER, solve, warn_unless_converged
from jadmm._solve._task import Task, checked, in_double, owner_of
from jadmm.solvers._base import Solver


def prepare(problem: Problem, solver: Any = None, *, precision: Literal["single", "double"] | None = None) -> Setup:
    """Scale and factorise once, for problems of this structure whose vectors and weights change.

    Pass the result to `solve` as `setup`, with the same `solver` and `precision`. Each solve checks that it still fits
    the matrices, and otherwise factorises again. Under `vmap`, matrices that the instances share are prepared once.

    Example:
        >>> A = np.vander(np.linspace(0, 1, 9), 2)
        >>> setup = prepare(models.lasso(A, np.ones(9), 0.1))
        >>> solve(models.lasso(A, A @ [3.0, 1.0], 0.0), setup=setup).x["x"].round(3).tolist()
        [3.0, 1.0]
    """
    task = checked(problem, solver, None, None, MAX_ITER, False, precision)
    setup = _prepare(task) if isinstance(task.solver, Solver) else Setup._of(Kept(), False)
    return replace(setup, _owner=owner_of(task))


@Stage
@per_device
@on_automatic_axes
def _prepare(task: Task) -> Setup:
    def in_working_precision(is_double: bool, task: Task) -> Setup:
        if not is_double:  # a platform without double precision will ignore it
            with jax.enable_x64(True):
                return jax.tree.map(zeros, jax.eval_shape(functools.partial(in_working_precision, True), task))
        return Setup._of(kept_for(in_double(task, None)[0]), as_words=True)

    @jax.custom_batching.custom_vmap
    @own_settings()
    def once(task: Task, _matrices: PyTree) -> Setup:
        return Setup._of(kept_for(task), False) if task.double_goal is None else with_double(in_working_precision, task)

    @once.def_vmap
    def rule(size: int, batched: PyTree, *arguments: PyTree) -> tuple[Setup, PyTree]:
        is_own = any(jax.tree.leaves((batched[0].solver, batched[1])))
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)

        def instance(index: PyTree) -> Setup:
            own = [leaf[index] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
            return once(*jax.tree.unflatten(structure, own))

        setup = jax.lax.map(instance, jnp.arange(size)) if is_own else instance(0)
        return setup, jax.tree.map(lambda _: is_own, setup)

    task = jax.lax.stop_gradient(task)
    with own_settings():
        return once(task, _matrices(task.problem))


def _matrices(problem: Problem) -> PyTree:
    """What a set-up depends on, apart from weights and sizes."""

    def curvature(member: Any) -> PyTree:
        terms = [term for term in (member.function, member.smooth) if term is not None and term._is_smooth]
        return [term._least_squares_operator or term._hessian(member.source) or term for term in terms]

    return problem._smooth, [(group.operators, group.map(curvature)) for group in problem._groups]


def cold_start(problem: Problem, solver: Any = None, **options: Any) -> Solution:
    """A solution of zeros, as the first carry of a `scan` over `solve(problem, solver, init=carry, **options)`.

    Nothing is solved. A solve from it starts as a solve without `init` does.

    Example:
        >>> def step(last, weight):
        ...     solution = solve(models.lasso(np.eye(1), [3.0], weight), init=last)
        ...     return solution, solution.x["x"][0]
        >>> first = cold_start(models.lasso(np.eye(1), [3.0], 1.0))
        >>> jax.lax.scan(step, first, jnp.array([2.0, 1.0]))[1].round(3).tolist()
        [1.0, 2.0]
    """
    # A warm solve, whose trace the loop can then reuse.
    struct = jax.eval_shape(lambda: solve(problem, solver, init=_split_zeros(problem), **options))
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), struct)
    return jax.tree.map(to_jax, replace(blank, status=np.int32(Status.MAX_ITERATIONS)))


def _split_zeros(problem: Problem) -> Solution:
    layout, count = problem._layout, jnp.zeros((), np.int32)
    dual, order = jax.tree.map(jnp.zeros_like, problem.rhs), (layout.names, layout.constraints)
    return Solution(
        problem.zeros(), dual, count, count, count, count, count, count, count, None, Restart(None, ""), order
    )


def solve_path(build: Callable[[Any], Problem], values: PyTree, solver: Any = None, **options: Any) -> Solution:
    """Solve `build(value)` for each value in turn, from the last two answers. Works under `jit`, `vmap` and `grad`.

    It compiles one solve, and keeps the factorisations of matrices that do not change along the path.

    Args:
        build: A function from one value to a problem. It is traced, as by `jax.lax.scan`.
        values: An array, or a pytree of arrays, with a leading axis.
        solver: As in `solve`.
        options: Those of `solve`. `init` is the start of the first solve.

    Returns:
        One `Solution`, each of whose fields has that leading axis.

    Example:
        >>> path = solve_path(lambda lam: models.lasso(np.eye(2), [3.0, 0.5], lam), [4.0, 2.0, 0.25])
        >>> path.x["x"].round(3).tolist()
        [[0.0, 0.0], [1.0, 0.0], [2.75, 0.25]]
    """
    values = jax.tree.map(to_jax, values, is_leaf=is_array_like)
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(values)}
    if len(lengths) != 1 or not all(length and length[0] for length in lengths):
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(values)]
        raise ValueError(f"values must be arrays with one common, non-empty leading axis, not of shapes {shapes}")
    traced = trace(build, jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), values))
    leaves, structure = jax.tree.flatten((solver, options))
    # Whole numbers and flags may set a shape. Other objects may change in place, and so cannot be a key to a program.
    fixed = tuple(leaf if isinstance(leaf, int | str) else None for leaf in leaves)
    numbers = [leaf for leaf, own in zip(leaves, fixed, strict=True) if own is None]
    is_plain = all(isinstance(leaf, float | np.number | np.ndarray | jax.Array) for leaf in numbers)
    path = (_compiled_path if is_plain and not options.get("progress") else _path)(
        structure, fixed, numbers, traced, values
    )
    if not is_traced(path.status) and not (converged := np.asarray(path.status) == Status.CONVERGED).all():
        warn_unless_converged(path[int(converged.argmin())])
    return path


def _path(structure: Any, fixed: tuple, numbers: list, build: Callable[[Any], Problem], values: PyTree) -> Solution:
    remaining = iter(numbers)
    solver, options = structure.unflatten(next(remaining) if leaf is None else leaf for leaf in fixed)
    first, init = build(jax.tree.map(lambda leaf: leaf[0], values)), options.pop("init", None)
    options["setup"] = options.get("setup") or prepare(first, solver, precision=options.get("precision"))
    blank = cold_start(first, solver, **options)

    def step(carry: tuple[Solution, Solution], point: tuple[PyTree, Array]) -> tuple[PyTree, Solution]:
        (last, before), (value, ratio) = carry, point
        solution = solve(build(value), solver, init=_secant(last, before, ratio) if predicts else last, **options)
        return (jax.lax.stop_gradient(solution), last), solution

    predicts = not may_be_undefined(first._program())  # the prediction might leave a smooth term's domain
    start = blank if init is None else _filled(blank, first, init)
    return jax.lax.scan(step, (start, start), (values, _ratios(jax.lax.stop_gradient(values))))[1]


def _ratios(values: PyTree) -> Array:
    """For each point, the multiple of the step before that is nearest to the step that leads to it."""
    leaves = jax.tree.leaves(values)
    rows = [leaf.reshape(len(leaf), -1) for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    steps = jnp.diff(jnp.concatenate([jnp.zeros((len(leaves[0]), 0), np.float32), *rows], axis=1), axis=0)
    ratios = finite_or(jnp.sum(steps[1:] * steps[:-1], 1) / jnp.sum(steps[:-1] ** 2, 1))
    return jnp.pad(jnp.clip(ratios, -1, 2), (2, 0))[: len(leaves[0])]


def _secant(last: Solution, before: Solution, ratio: Array) -> Solution:
    """The point on the line through the last two answers. It is exact where a path is piecewise linear."""

    def ahead(new: Array, old: Array) -> Array:
        return new + (ratio * (last.converged & before.converged)).astype(new.dtype) * finite_or(new - old)

    names = [name for name in ("_x", "_dual", "_multipliers", "_rows") if name in vars(last)]
    return replace(last, **{name: jax.tree.map(ahead, vars(last)[name], vars(before)[name]) for name in names})


def _filled(blank: Solution, problem: Problem, init: PyTree) -> Solution:
    """Any start in the form of a solution of this problem."""
    layout, given = problem._layout, split_start(problem, init)
    x, dual = (given.x, given.dual) if isinstance(given, Solution) else (given, blank._dual)
    x, dual = layout.unpack(layout.pack(x, "init")), layout.by_constraint(layout.pack_dual(dual, "init.dual"))
    return replace(blank, _x=x, _dual=dual, iterations=blank.iterations + 1)


_compiled_path = Stage(_path, iterates=True, static_argnums=(0, 1))

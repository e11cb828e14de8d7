"""Between the variables and constraints as they were written, and the blocks and rows that they were split into."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import PyTree, Shape, Stage, is_traced, namespace, on_host, own_settings, replace, to_array
from jadmm._expressions._multipliers import OrderMultiplier, RowMultiplier
from jadmm._parallel import per_device
from jadmm._problem import Problem, Reading, Solution, Statement, Status, WrittenSolution
from jadmm.functions._semidefinite import Symmetric


def as_written(problem: Problem, solution: Solution) -> Solution:
    """A solution of the split problem, with the user's variables and the multipliers of the user's constraints."""
    if (statement := problem._statement) is None:
        return solution
    rows = [multiplier.row for multiplier in statement.multipliers if isinstance(multiplier, RowMultiplier)]
    if len(rows) == len(statement.multipliers):  # nothing needs to compile
        multipliers = [solution.dual[row] for row in rows]
    else:
        read = _read
        for _ in solution.status.shape:  # a checkpoint may hold a batch
            read = jax.vmap(read, (None, 0, 0))
        multipliers = read(problem, solution.x, solution.dual)
    if statement.constant is not None:  # a solve has counted its value, but not its derivative
        change = statement.constant - jax.lax.stop_gradient(statement.constant)
        objective = solution.objective + (-change if statement.is_maximised else change)
        solution = replace(solution, objective=objective)
        if is_traced(statement.constant):  # `minimize` has checked any other
            status = jnp.where(jnp.isfinite(statement.constant), solution.status, Status.NON_FINITE.value)
            solution = replace(solution, status=status)
    batch, duals = solution.status.shape, dict[int, Array]()
    for multiplier, shares in zip(multipliers, statement.shares, strict=True):
        positions, shapes = zip(*shares, strict=True)
        duals |= zip(positions, _pieces(multiplier, batch, shapes), strict=True)
    written = statement.by_constraint([duals[position] for position in range(len(duals))])
    return WrittenSolution.of(solution, statement.variables, written, _unstacked(statement, solution.x, batch))


def _unstacked(statement: Statement, x: Mapping[str, Array], batch: Shape) -> dict[str, Array]:
    """The variables that are rows of a block."""
    variables = dict[str, Array]()
    for name, members in statement.stacks:
        variables |= zip(
            members, _pieces(x[name], batch, [x[name].shape[len(batch) + 1 :]] * len(members)), strict=True
        )
    return variables


def written_x(problem: Problem, blocks: Sequence[Array]) -> PyTree:
    """The user's x, from the blocks of `problem._solved`."""
    x = problem._shifted(problem._layout.unpack(blocks), None, -1.0)[0]
    if (statement := problem._statement) is None:
        return x
    x |= _unstacked(statement, x, ())
    return {name: x[name] for name in statement.variables}


def _pieces(array: Array, batch: Shape, shapes: Sequence[Shape]) -> list[Array]:
    """Its entries in arrays of these shapes, for each instance of a batch. In JAX each slice would be compiled."""
    if [array.shape] == [batch + shape for shape in shapes]:
        return [array]
    flat, ends = on_host(array).reshape(*batch, -1), np.cumsum(list(map(math.prod, shapes)))
    parts = namespace(flat).split(flat, ends[:-1], axis=-1)
    parts = [part.reshape(batch + shape) for part, shape in zip(parts, shapes, strict=True)]
    return parts if is_traced(array) else jax.device_put(parts, array.sharding if array.committed else None)


def as_result(problem: Problem, solution: Solution) -> Solution:
    """A solution of `problem._solved` as the user sees it."""
    solution = _shifted(problem, solution, -1.0)
    if (statement := problem._statement) is not None and (statement.symmetries or statement.is_maximised):
        solution = _as_declared(solution, statement.symmetries, statement.is_maximised)
    return as_written(problem, solution)


@functools.partial(Stage, static_argnums=(1, 2))
def _as_declared(solution: Solution, symmetries: tuple[tuple[str, bool], ...], is_maximised: bool) -> Solution:
    x = solution._x | {name: Symmetric(is_hermitian)._project(solution._x[name]) for name, is_hermitian in symmetries}
    if is_maximised:
        history = solution.history and solution.history._replace(objective=-solution.history.objective)
        solution = replace(solution, objective=-solution.objective, history=history)
    return replace(solution, _x=x)


def _shifted(problem: Problem, solution: Solution, sign: float) -> Solution:
    x, dual = problem._shifted(solution.x, solution.dual, sign, "init")
    return replace(solution, _x=x, _dual=dual)


@Stage
@per_device
def _read(problem: Problem, x: Mapping[str, Array], dual: Mapping[str, Array]) -> list[Array]:
    layout, statement = problem._layout, problem._statement
    assert statement is not None
    groups = dict(zip(layout.names, problem._groups, strict=True))
    with own_settings():
        reading = Reading(groups, layout.by_block(layout.pack(x)), layout.by_constraint(layout.pack_dual(dual)))
        return [multiplier.read(reading) for multiplier in statement.multipliers]


def as_start(problem: Problem, init: PyTree) -> PyTree:
    """`init` for `problem._solved`."""
    start = split_start(problem, init)
    if start is None or not problem._centred:
        return start
    if isinstance(start, Solution):
        return _shifted(problem, start, 1.0)
    return problem._shifted(start, None, 1.0, "init")[0]


def split_start(problem: Problem, init: PyTree) -> PyTree:
    """Of a solution that was split in another way, only the variables carry over."""
    statement = problem._statement
    if init is None or (statement is None and not isinstance(init, WrittenSolution)):
        return init
    if isinstance(init, Solution):
        if is_split_like(problem, init):
            return init.split
        init = init.x
        if statement is not None and isinstance(init, Mapping) and set(init) >= set(statement.variables):
            init = {name: init[name] for name in statement.variables}
    return problem._completed(init, "init")


def is_split_like(problem: Problem, solution: Solution) -> bool:
    """Whether a solution, or a batch of them, has the blocks and rows of this problem."""
    layout, split = problem._layout, solution.split
    if problem._statement is None and not isinstance(solution, WrittenSolution):
        return True
    if (set(split._order[0]), set(split._order[1])) != (set(layout.names), set(layout.constraints)):
        return False
    arrays = [*layout.in_order(split.x, "init"), *(split.dual[name] for name in layout.constraints)]
    structs = [*(group.struct for group in problem._groups), *layout.targets]
    return [*map(jnp.shape, arrays)] == [solution.status.shape + struct.shape for struct in structs]


def as_split(problem: Problem, x: PyTree, dual: PyTree) -> tuple[PyTree, PyTree]:
    """A point of the split problem, from one that is given in either form."""
    layout, statement = problem._layout, problem._statement
    x = problem._completed(x, "x")
    if statement is None or (isinstance(dual, Mapping) and set(dual) == set(layout.constraints)):
        return x, dual
    if statement.container is dict:
        written = [dual[key] for key in statement.keys if key in dual] if isinstance(dual, Mapping) else []
    else:
        written = [dual] if statement.container is None else list(() if dual is None else dual)
    if len(written) != len(statement.keys):
        raise ValueError(f"dual must mirror the constraints {list(statement.keys)}, as `solution.dual` does")
    rows = {}
    for multiplier, shares in zip(statement.multipliers, statement.shares, strict=True):
        sign, multiplier = (
            (-multiplier.sense, multiplier.normal) if isinstance(multiplier, OrderMultiplier) else (1, multiplier)
        )
        if isinstance(multiplier, RowMultiplier):
            target = layout.targets[layout.constraints.index(multiplier.row)]
            parts = [to_array(written[position]) for position, _ in shares]
            joined = parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts, None).reshape(target.shape)
            rows[multiplier.row] = joined if sign > 0 else -joined
    if hidden := [row for row in layout.constraints if row not in rows]:
        raise ValueError(
            f"the test needs the multipliers of the rows {hidden} too, which the splitting made; "
            "pass `solution.split.x` and `solution.split.dual`"
        )
    return x, rows

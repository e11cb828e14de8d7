"""Between the variables and constraints as they were written, and the blocks and rows that they were split into."""

from __future__ import annotations

import collections
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import PyTree, as_array, is_traced, own_settings, replace
from jadmm._expressions._multipliers import RowMultiplier, RowShare
from jadmm._parallel import per_device
from jadmm._problem import Problem, Reading, Solution, Status, WrittenSolution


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
        objective = solution.objective + (statement.constant - jax.lax.stop_gradient(statement.constant))
        solution = replace(solution, objective=objective)
        if is_traced(statement.constant):  # `minimize` has checked any other
            status = jnp.where(jnp.isfinite(statement.constant), solution.status, Status.NON_FINITE.value)
            solution = replace(solution, status=status)
    return WrittenSolution.of(solution, statement.variables, statement.by_constraint(multipliers))


def as_result(problem: Problem, solution: Solution) -> Solution:
    """A solution of `problem._solved` as the user sees it."""
    return as_written(problem, _shifted(problem, solution, -1.0))


def _shifted(problem: Problem, solution: Solution, sign: float) -> Solution:
    x, dual = problem._shifted(solution.x, solution.dual, sign, "init")
    return replace(solution, _x=x, _dual=dual)


@jax.jit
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
    start = _split_start(problem, init)
    if start is None or not problem._centred:
        return start
    if isinstance(start, Solution):
        return _shifted(problem, start, 1.0)
    return problem._shifted(start, None, 1.0, "init")[0]


def _split_start(problem: Problem, init: PyTree) -> PyTree:
    """Of a solution that was split in another way, only the variables carry over."""
    statement = problem._statement
    if init is None or (statement is None and not isinstance(init, WrittenSolution)):
        return init
    if isinstance(init, Solution):
        if _fits(problem, init.split):
            return init.split
        init = init.x
        if statement is not None and isinstance(init, Mapping) and set(init) >= set(statement.variables):
            init = {name: init[name] for name in statement.variables}
    return problem._completed(init, "init")


def _fits(problem: Problem, solution: Solution) -> bool:
    layout = problem._layout
    if solution._order != (layout.names, layout.constraints):
        return False
    arrays = [*layout.in_order(solution.x, "init"), *(solution.dual[name] for name in layout.constraints)]
    structs = [*(group.struct for group in problem._groups), *layout.targets]
    return [*map(jnp.shape, arrays)] == [struct.shape for struct in structs]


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
    rows, shares = {}, collections.defaultdict(list)
    for multiplier, value in zip(statement.multipliers, written, strict=True):
        if isinstance(multiplier, RowMultiplier):
            rows[multiplier.row] = value
        elif isinstance(multiplier, RowShare):
            shares[multiplier.row].append(as_array(value).ravel())
    rows |= {row: jnp.concatenate(parts) for row, parts in shares.items()}
    if hidden := [row for row in layout.constraints if row not in rows]:
        raise ValueError(
            f"the test needs the multipliers of the rows {hidden} too, which the splitting made; "
            "pass `solution.split.x` and `solution.split.dual`"
        )
    return x, rows

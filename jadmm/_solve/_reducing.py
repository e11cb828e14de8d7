"""What working sets and row spaces share: a problem in which one block is replaced by a smaller one."""

from __future__ import annotations

from jadmm._core import Packing, PyTree, replace
from jadmm._problem import Group, Problem
from jadmm.solvers import Auto
from jadmm.solvers._base import Solver


def may_be_reduced(problem: Problem, solver: Solver) -> bool:
    is_allowed = isinstance(solver, Auto) and solver.working_set
    return is_allowed and problem._smooth is None and not any(group.batch for group in problem._groups)


def with_block(problem: Problem, position: int, group: Group) -> Problem:
    layout = problem._layout
    layout = replace(layout, packings=with_item(layout.packings, position, Packing.of(group.source)))
    return replace(problem, _groups=with_item(problem._groups, position, group), _layout=layout)


def with_item(values: tuple[PyTree, ...], position: int, value: PyTree) -> tuple[PyTree, ...]:
    return (*values[:position], value, *values[position + 1 :])

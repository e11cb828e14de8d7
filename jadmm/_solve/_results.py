"""The shardings of a solution."""

from __future__ import annotations

import functools

import jax
from jax.sharding import AbstractMesh

from jadmm._core import replace
from jadmm._parallel import typed
from jadmm._problem import Problem, Restart, Solution, block_placements, row_placements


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
        origin = state.origin and (tuple(map(place, state.origin[0], blocks)), tuple(map(place, state.origin[1], rows)))
        rest = replace(rest, state=replace(state, normals=normals, origin=origin))
    return replace(rest, _x=x, _dual=dual)

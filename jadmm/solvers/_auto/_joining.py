"""Solving a constraint's free and quadratic blocks as one, as with weights and an intercept.

A constraint of many blocks needs a projection. If all but one of them are quadratic, one linear solve updates those
together, and the constraint is left between two exact blocks.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Packing, replace
from jadmm._problem import Group, Piece, PrimalDual, Program, pieces_of, users
from jadmm.functions import Separable, Zero
from jadmm.operators import Matrix, Operator
from jadmm.operators._base import Product
from jadmm.operators._forms import matrix_along
from jadmm.solvers._auto._forms import inexact_constraints, is_multiple
from jadmm.solvers._auto._heuristics import HEURISTICS

T = TypeVar("T")


class Joined(NamedTuple):
    """Of `count` groups, the `members` have become one flat variable, which comes last."""

    reduced: Program
    members: tuple[int, ...]
    pieces: tuple[Piece, ...]
    count: int  # type: ignore[assignment]

    def others(self, values: Sequence[T]) -> tuple[T, ...]:
        return tuple(value for index, value in enumerate(values) if index not in self.members)

    def sources(self) -> list[int]:
        return [*self.others(range(self.count)), self.members[0]]

    def restrict(self, point: PrimalDual) -> PrimalDual:
        return replace(point, x=(*self.others(point.x), jnp.concatenate([point.x[i].ravel() for i in self.members])))

    def recover(self, point: PrimalDual) -> PrimalDual:
        def restored(values: Sequence[T], parts: Sequence[T]) -> tuple[T, ...]:
            by_index = dict(zip([*self.others(range(self.count)), *self.members], [*values[:-1], *parts], strict=True))
            return tuple(by_index[index] for index in range(self.count))

        x = restored(point.x, [piece._apply(point.x[-1]) for piece in self.pieces])
        return replace(
            point, x=x, subgradient=point.subgradient and restored(point.subgradient, [None] * len(self.members))
        )


def join_quadratic_blocks(program: Program) -> tuple[Program, list[Joined]]:
    """The program with blocks joined wherever that leaves a constraint between two exact updates."""
    joins = []
    for k in range(len(program.rhs)) if program.coupling is None else ():
        groups, found = program.groups, users(program.groups, k)
        # The one that stays apart is not quadratic, or failing that is an error term, whose update is entrywise.
        found.sort(
            key=lambda i: (not _is_quadratic(groups[i]), is_multiple(groups[i].operators[k]), groups[i].struct.size)
        )
        *members, other = found
        parts = [groups[index] for index in reversed(members)]
        if len(parts) < 2 or not all(map(_is_quadratic, parts)) or len({part.source.dtype for part in parts}) > 1:
            continue
        pieces, source = pieces_of([part.source for part in parts])
        joined = _joined(parts, pieces, source, program)
        if not inexact_constraints(joined) and k not in inexact_constraints(groups[other]):
            join = Joined(program, tuple(reversed(members)), pieces, len(groups))
            program = replace(program, groups=(*join.others(groups), joined), blocks=(*join.others(program.blocks), ()))
            joins.append(join._replace(reduced=program))
    return program, joins


def _is_quadratic(group: Group) -> bool:
    return group.function._is_quadratic and group.smooth is None and not group.batch


def _joined(parts: Sequence[Group], pieces: Sequence[Piece], source: ShapeDtypeStruct, program: Program) -> Group:
    def side_by_side(k: int) -> Operator:
        present = [
            Product(part.operators[k], piece) for part, piece in zip(parts, pieces, strict=True) if k in part.operators
        ]
        matrices = [_columns(part, k, program.rhs[k]) for part in parts] if len(present) > 1 else [None]
        known = [matrix for matrix in matrices if matrix is not None]
        return Matrix(jnp.hstack(known)) if len(known) == len(parts) else functools.reduce(operator.add, present)

    functions = [part.function for part in parts]
    total = replace(Separable(functions), parts=tuple(Packing.of(part.source) for part in parts))
    operators = {k: side_by_side(k) for k in sorted({k for part in parts for k in part.operators})}
    return Group(Zero() if all(isinstance(f, Zero) for f in functions) else total, None, None, operators, source)


def _columns(part: Group, k: int, rhs: Array) -> Array | None:
    """A block's operator as a dense matrix, if it is one or has few columns."""
    source = part.source
    if rhs.ndim != 1 or rhs.dtype != source.dtype or jnp.iscomplexobj(rhs):
        return None
    if k not in part.operators:
        return jnp.zeros((len(rhs), part.size), rhs.dtype)
    if part.size <= HEURISTICS.few_columns:
        return jax.vmap(part.operators[k]._apply, out_axes=1)(
            jnp.eye(part.size, dtype=rhs.dtype).reshape(-1, *source.shape)
        )
    return matrix_along(part.operators[k]._form(source), 0, source) if source.ndim == 1 else None

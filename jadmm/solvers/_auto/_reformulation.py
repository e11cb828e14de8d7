"""Rewriting a program so that each block has one kind of term, and as many constraints as possible two blocks.

A constraint of many blocks needs a projection. If all but one of them are quadratic, as with weights and an intercept,
one linear solve updates those together, and the constraint is left between two exact blocks.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Packing, is_complex, real_size, replace
from jadmm._linalg import LARGEST_FACTORED, LARGEST_FORMED, BandedSolver, cheapest_solver, is_cheap_to_form
from jadmm._problem import Chain, Copy, Group, Piece, PrimalDual, Program, lift, pieces_of, users
from jadmm.functions import Function, Separable, Zero
from jadmm.operators import Matrix, Operator
from jadmm.operators._base import Product
from jadmm.operators._forms import matrix_along
from jadmm.solvers._auto._forms import has_newton_step, inexact_constraints, is_multiple
from jadmm.solvers._auto._heuristics import HEURISTICS
from jadmm.solvers._parts._update import hessian_form, prox_iterates

T = TypeVar("T")


def reformulate(program: Program) -> Chain:
    """Copy out domains, and smooth parts that can then be solved exactly; and join what one linear solve can do."""
    domains = {
        index: Copy.FUNCTION if group.domain._is_elementwise or not group.function._is_elementwise else Copy.DOMAIN
        for index, group in enumerate(program.groups)
        if group.domain is not None
    }
    first = lift(program, domains)
    program = _with_cheap_functions(first.reduced)
    smooth = {index: Copy.SMOOTH for index, group in enumerate(program.groups) if _has_exact_copy(group)}
    written = [group.struct for group, run in zip(program.groups, program.blocks, strict=True) if run]
    size = sum(struct.size for struct in written)
    is_small = size <= LARGEST_FORMED and is_cheap_to_form(size, program.coupling)
    is_real = not any(is_complex(struct.dtype) for struct in written)
    second = lift(program, smooth, coupling=program.coupling is not None and is_small and is_real)
    program, joins = join_quadratic_blocks(_with_cheap_functions(second.reduced))
    return Chain(program, (first, second, *joins))


def _has_exact_copy(group: Group) -> bool:
    """Whether a smooth part that its block would linearise can be solved exactly on its own."""
    if group.smooth is None or has_newton_step(group):
        return False
    copy = _with_cheap_function(Group(Zero(), group.smooth, None, {}, group.source, group.count))
    return copy.smooth is None or has_newton_step(copy)


def _with_cheap_functions(program: Program) -> Program:
    return replace(program, groups=tuple(map(_with_cheap_function, program.groups)))


def _with_cheap_function(group: Group) -> Group:
    """A function whose prox would need an inner solver becomes a smooth part, and a cheap quadratic the reverse."""

    def side(term: str) -> float:
        return group.inspect(lambda member: _factor_side(getattr(member, term), member))

    function, smooth = group.function, group.smooth
    if smooth is not None:
        # The user did not ask for its prox, so the lower limit holds.
        is_cheap = isinstance(function, Zero) and smooth._is_quadratic and side("smooth") <= LARGEST_FORMED
        return replace(group, function=smooth, smooth=None) if is_cheap else group
    is_costly = prox_iterates(function) and (not function._is_quadratic or side("function") > LARGEST_FACTORED)
    return replace(group, function=Zero(), smooth=function) if is_costly else group


def _factor_side(function: Function, member: Group) -> float:
    """The side of the matrix that solving with a quadratic function's Hessian would factorise; 0 if it is slight."""
    hessian = function._hessian(member.source)
    if hessian is None or not hessian.is_diagonalisable:
        form = hessian_form(replace(member, function=function, smooth=None))
        is_cheap = real_size(member.source) <= LARGEST_FORMED or isinstance(
            cheapest_solver([form], member.source), BandedSolver
        )
        return 0 if is_cheap else math.inf
    return max((min(factor.matrix.shape) for factor in hessian.factors), default=0)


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

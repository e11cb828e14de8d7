"""Copy variables, which split a block's terms between two simpler blocks.

Lin, Liu and Li, "Linearized alternating direction method with parallel splitting and adaptive
penalty for separable convex programs in machine learning", section 4.
"""

from __future__ import annotations

import enum
import itertools
import math
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Module, Numeric, Shape, divide, norm, replace, static, zeros
from jadmm._linalg import Gram
from jadmm._problem._group import Group
from jadmm._problem._point import PrimalDual
from jadmm._problem._program import Arrays, Program
from jadmm.functions import Function, Zero
from jadmm.operators import Diagonal, Operator


class Copy(enum.Enum):
    """The term that moves to the copy, while the block keeps its constraints."""

    DOMAIN = enum.auto()
    FUNCTION = enum.auto()  # the block keeps its domain, and is the answer
    PROX = enum.auto()  # the function of a block without a domain, so that the copy is the answer
    SMOOTH = enum.auto()


class Lifted(Module):
    """A program with one more group and one more constraint, scale·(x − copy) = 0, for each of `copies`.

    After those may come one flat copy of all the `coupled` groups, which holds the problem's own smooth term.
    """

    reduced: Program
    scales: Arrays
    copies: tuple[tuple[int, Copy], ...] = static()
    coupled: tuple[int, ...] = static()

    @property
    def _originals(self) -> int:
        return len(self.reduced.groups) - len(self.copies) - bool(self.coupled)

    def sources(self) -> list[int]:
        """For each group, the group of the original program that it is or copies."""
        return [*range(self._originals), *(index for index, _ in self.copies), *self.coupled[:1]]

    def restrict(self, point: PrimalDual) -> PrimalDual:
        """A point of the original program as a start for this one."""
        program, first_row = self.reduced, len(point.dual)
        x = point.x + tuple(point.x[index] for index, _ in self.copies)
        x += (jnp.concatenate([point.x[index].ravel() for index in self.coupled]),) if self.coupled else ()
        slopes = program.smooth_gradient(x)[1]
        # A smooth copy is stationary when its multiplier is its gradient.
        tied = program.total(map(Group.forward, program.groups[self._originals :], slopes[self._originals :]))
        dual = [*point.dual, *(-part for part in tied[first_row:])]
        for row, ((index, copy), scale) in enumerate(zip(self.copies, self.scales, strict=True), first_row):
            group = program.groups[index]
            # A cold start has no multipliers, so there is no stationarity to infer one from.
            if copy is Copy.PROX or (copy is not Copy.SMOOTH and point.normal is not None):
                known = point.normal[index] if point.normal else None
                normal = zeros(group.struct) if known is None else known
                share = normal if copy is Copy.DOMAIN else -group.adjoint(dual) - slopes[index] - normal
                dual[row] = share / group.spread(scale)
        return PrimalDual(x, tuple(dual), point.penalty)

    def recover(self, point: PrimalDual) -> PrimalDual:
        """A point of this program as an answer to the original: each x is the copy that is in its domain."""
        count, rows = self._originals, len(point.dual) - len(self.copies) - len(self.coupled)
        x, gap = list(point.x[:count]), point.copy_gap
        normal: list[Array | None] = [None] * count
        known = list(point.subgradient or [None] * len(point.x))
        for position, (index, copy) in enumerate(self.copies, count):
            if copy is Copy.SMOOTH:
                continue
            sizes = norm(x[index]), norm(point.x[position])
            # Where one of the two is exactly 0 there is no scale, and the full test decides.
            distance = divide(norm(x[index] - point.x[position]), jnp.maximum(*sizes))
            gap = jnp.maximum(gap, jnp.where(jnp.minimum(*sizes) > 0, distance, 0))
            if copy is Copy.DOMAIN:
                x[index], normal[index] = point.x[position], known[position]
            elif copy is Copy.PROX:
                x[index], known[index] = point.x[position], known[position]
            else:
                normal[index], known[index] = known[index], known[position]
        subgradient = point.subgradient and tuple(known[:count])
        normals = tuple(normal) if any(part is not None for part in normal) else None
        return replace(point, x=tuple(x), dual=point.dual[:rows], normal=normals, subgradient=subgradient, copy_gap=gap)


def scaled_identity(group: Group, scale: Numeric) -> Diagonal:
    """scale·I for each member of a group."""
    return replace(Diagonal(1.0), values=group.per_member(scale))


def lift(
    program: Program, copies: Mapping[int, Copy] | None = None, scales: Arrays | None = None, coupling: bool = False
) -> Lifted:
    """Add the given copies, by group index, and one for the problem's own smooth term if `coupling`.

    By default each `domain` moves to a copy, and `scales` are 1.
    """
    if copies is None:
        copies = {index: Copy.DOMAIN for index, group in enumerate(program.groups) if group.domain is not None}
    groups, rhs = list(program.groups), list(program.rhs)
    scales = scales or tuple(groups[index].per_member(1) for index in copies)

    def tie(index: int, scale: Numeric) -> int:
        group, row = groups[index], len(rhs)
        separate = group.separate | ({row} if group.batch else set())
        groups[index] = replace(
            group, operators=group.operators | {row: scaled_identity(group, scale)}, separate=separate
        )
        rhs.append(zeros(group.struct))
        return row

    for (index, copy), scale in zip(copies.items(), scales, strict=True):
        row = tie(index, scale)
        group = groups[index]
        moved = Group(
            Zero(), None, None, {row: scaled_identity(group, -scale)}, group.source, group.count, group.separate & {row}
        )
        if copy is Copy.SMOOTH:
            groups[index], moved = replace(group, smooth=None), replace(moved, smooth=group.smooth)
        else:
            kept, function = (group.function, group.domain) if copy is Copy.DOMAIN else (group.domain, group.function)
            groups[index] = replace(group, function=kept or Zero(), domain=None)
            moved = replace(moved, function=function)
        groups.append(moved)

    coupled = tuple(index for index, run in enumerate(program.blocks) if run and coupling)
    if coupled:
        pieces, source = pieces_of([groups[index].struct for index in coupled])
        operators = {tie(index, 1): replace(piece, sign=-1) for index, piece in zip(coupled, pieces, strict=True)}
        groups.append(Group(Zero(), _Coupled(replace(program, groups=(), rhs=()), pieces), None, {**operators}, source))
    blocks = program.blocks + ((),) * (len(groups) - len(program.groups))
    lifted = replace(program, groups=tuple(groups), rhs=tuple(rhs), blocks=blocks)
    return Lifted(replace(lifted, coupling=None) if coupled else lifted, scales, tuple(copies.items()), coupled)


class Piece(Operator):
    """±One array's share of a flat vector that holds several."""

    start: int = static()
    shape: Shape = static()
    sign: int = static(default=1)

    def _apply(self, x: Array) -> Array:
        return self.sign * x[self.start : self.start + math.prod(self.shape)].reshape(self.shape)

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram:
        return Gram(self._adjoint(self.sign * jnp.broadcast_to(weights, self.shape), source).real)


def pieces_of(structs: Sequence[ShapeDtypeStruct]) -> tuple[tuple[Piece, ...], ShapeDtypeStruct]:
    """The share of each array, and the flat vector's own shape and dtype."""
    starts = [0, *itertools.accumulate(struct.size for struct in structs)]
    pieces = tuple(Piece(start, struct.shape) for start, struct in zip(starts, structs, strict=False))
    return pieces, ShapeDtypeStruct((starts[-1],), structs[0].dtype)


class _Coupled(Function):
    """The problem's `smooth`, as a function of the flat copy of all blocks."""

    skeleton: Program
    pieces: tuple[Piece, ...]

    def _value(self, x: Array) -> Array:
        assert self.skeleton.coupling is not None
        return self.skeleton.coupling(self.skeleton.scatter([piece._apply(x) for piece in self.pieces]))

"""Copy variables, which split a block's terms between two simpler blocks.

Lin, Liu and Li, "Linearized alternating direction method with parallel splitting and adaptive
penalty for separable convex programs in machine learning", section 4.
"""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jax import Array

from jadmm._core import Module, Numeric, divide, norm, replace, static, zeros
from jadmm._problem import Arrays, Group, PrimalDual, Program
from jadmm.functions import Zero
from jadmm.operators import Diagonal


class Copy(enum.Enum):
    """The term that moves to the copy. The block keeps its constraints and its smooth part."""

    DOMAIN = enum.auto()
    FUNCTION = enum.auto()


class Lifted(Module):
    """A program with one more group and one more constraint, scale·(x − copy) = 0, for each of `copies`."""

    program: Program
    scales: Arrays
    copies: tuple[tuple[int, Copy], ...] = static()
    has_domain: tuple[bool, ...] = static()

    def lift_point(self, point: PrimalDual) -> PrimalDual:
        """A point of the original program as a start for this one."""
        if not self.copies:
            return point
        program = self.program
        x = point.x + tuple(point.x[index] for index, _ in self.copies)
        idle = point.dual + tuple(zeros(program.groups[index].struct) for index, _ in self.copies)
        slopes = program.smooth_gradient(x)[1]
        multipliers = []
        for (index, copy), scale in zip(self.copies, self.scales, strict=True):
            group = program.groups[index]
            normal = point.normal[index] if point.normal else None
            normal = zeros(group.struct) if normal is None else normal
            # A cold start has no multipliers, so there is no stationarity to infer this one from.
            inferred = 0 * normal if point.normal is None else -group.adjoint(idle) - slopes[index] - normal
            multipliers.append((normal if copy is Copy.DOMAIN else inferred) / group.spread(scale))
        return PrimalDual(x, point.dual + tuple(multipliers), point.penalty)

    def lower_point(self, point: PrimalDual) -> PrimalDual:
        """A point of this program as an answer to the original: each x is the copy that is in its domain."""
        if not self.copies:
            return point
        count = len(point.x) - len(self.copies)
        x = list(point.x[:count])
        normal: list[Array | None] = [None] * count
        known = list(point.subgradient or [None] * len(point.x))
        gap = point.copy_gap
        for position, ((index, copy), has_domain) in enumerate(zip(self.copies, self.has_domain, strict=True), count):
            if has_domain:
                size = jnp.maximum(norm(x[index]), norm(point.x[position]))
                # Where one of the two is exactly 0 there is no scale, and the full test decides.
                nonzero = jnp.minimum(norm(x[index]), norm(point.x[position])) > 0
                gap = jnp.maximum(gap, nonzero * divide(norm(x[index] - point.x[position]), size))
            if copy is Copy.DOMAIN:
                x[index], normal[index] = point.x[position], known[position]
            elif has_domain:
                normal[index], known[index] = known[index], known[position]
            else:
                x[index], known[index] = point.x[position], known[position]
        return replace(
            point,
            x=tuple(x),
            dual=point.dual[: -len(self.copies)],
            normal=tuple(normal),
            subgradient=point.subgradient and tuple(known[:count]),
            copy_gap=gap,
        )


def scaled_identity(group: Group, scale: Numeric) -> Diagonal:
    """scale·I for each member of a group."""
    return replace(Diagonal(1.0), values=group.per_member(scale))


def lift(program: Program, copies: Mapping[int, Copy] | None = None, scales: Sequence[Array] | None = None) -> Lifted:
    """Add the given copies, by group index. By default each `domain` moves to a copy, and `scales` are 1."""
    if copies is None:
        copies = {index: Copy.DOMAIN for index, group in enumerate(program.groups) if group.domain is not None}
    groups, rhs = list(program.groups), list(program.rhs)
    scales = tuple(scales or (groups[index].per_member(1) for index in copies))
    for (index, copy), scale in zip(copies.items(), scales, strict=True):
        group, row = groups[index], len(rhs)
        kept, moved = (group.function, group.domain) if copy is Copy.DOMAIN else (group.domain, group.function)
        own = frozenset([row] if group.batch else [])
        operators = group.operators | {row: scaled_identity(group, scale)}
        groups[index] = replace(
            group, function=kept or Zero(), domain=None, operators=operators, separate=group.separate | own
        )
        groups.append(
            Group(moved or Zero(), None, None, {row: scaled_identity(group, -scale)}, group.source, group.count, own)
        )
        rhs.append(zeros(group.struct))
    lifted = replace(program, groups=tuple(groups), rhs=tuple(rhs), blocks=program.blocks + ((),) * len(copies))
    has_domain = tuple(program.groups[index].domain is not None for index in copies)
    return Lifted(lifted, scales, tuple(copies.items()), has_domain)

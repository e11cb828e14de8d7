"""Rewriting a program so that each block has one kind of term."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Module, is_complex, real_size, replace, static, submodules, zeros
from jadmm._linalg import Gram
from jadmm._problem import Group, PrimalDual, Program
from jadmm.functions import Function, Smooth, Zero
from jadmm.operators import Operator
from jadmm.solvers._auto._centring import Centring, centre
from jadmm.solvers._copies import Copy, Lifted, lift, scaled_identity

LARGEST_NEWTON = 400  # real entries of a variable whose Hessian is worth forming again and again
LARGEST_SPLIT = 500  # the smaller side of a least-squares `smooth` that is worth factorising
LARGEST_QUADRATIC = 2500  # the same for a least-squares `function`, whose prox the user asked for


class Reformulated(Module):
    """`program` is `lifted.program`, centred, with more constraints, each tying one of `origins` to a smooth copy."""

    program: Program
    lifted: Lifted
    centring: Centring
    origins: tuple[int, ...] = static()

    def sources(self) -> list[int]:
        """For each group, the group of the original program that it is or copies."""
        lifted = self.lifted
        origins = list(range(len(lifted.program.groups) - len(lifted.copies))) + [index for index, _ in lifted.copies]
        for group in self.program.groups[len(origins) :]:
            origins.append(origins[self.origins[min(group.operators) - len(lifted.program.rhs)]])
        return origins

    def lift_point(self, point: PrimalDual) -> PrimalDual:
        point = self.lifted.lift_point(point)
        point = replace(point, x=self.centring.moved(point.x, 1))
        if not self.origins:
            return point
        program, count = self.program, len(point.x)
        x = list(point.x)
        for group in program.groups[count:]:
            parts = [point.x[self.origins[k - len(point.dual)]].ravel() for k in group.operators]
            x.append(jnp.concatenate(parts).reshape(group.struct.shape))
        # A copy is stationary when its multiplier is its gradient.
        groups = [
            _as_smooth(group) if index >= count else replace(group, smooth=None)
            for index, group in enumerate(program.groups)
        ]
        slopes = replace(program, groups=tuple(groups), coupling=None).smooth_gradient(tuple(x))[1]
        tied = {
            k: -image
            for group, slope in zip(groups[count:], slopes[count:], strict=True)
            for k, image in group.forward(slope).items()
        }
        return PrimalDual(tuple(x), point.dual + tuple(tied[k] for k in sorted(tied)), point.penalty)

    def lower_point(self, point: PrimalDual) -> PrimalDual:
        groups, rows = len(self.lifted.program.groups), len(self.lifted.program.rhs)
        known = point.subgradient and point.subgradient[:groups]
        x = self.centring.moved(point.x[:groups], -1)
        return self.lifted.lower_point(replace(point, x=x, dual=point.dual[:rows], subgradient=known))


def _as_smooth(group: Group) -> Group:
    return group if isinstance(group.function, Zero) else replace(group, function=Zero(), smooth=group.function)


def _factor_side(function: Function, source: ShapeDtypeStruct) -> float:
    """The side of the matrix that solving with a quadratic function's Hessian would factorise."""
    hessian = function._hessian(source)
    if hessian is None or not hessian.is_diagonalisable:
        return real_size(source) if real_size(source) <= LARGEST_NEWTON else math.inf
    return max((min(factor.matrix.shape) for factor in hessian.factors), default=0)


def _with_cheap_function(group: Group) -> Group:
    """A function whose prox would need an inner solver becomes a smooth part, and a cheap quadratic the reverse."""
    function, smooth = group.function, group.smooth
    if smooth is not None:
        is_cheap = smooth._is_quadratic and group.inspect(lambda m: _factor_side(m.smooth, m.source)) <= LARGEST_SPLIT  # type: ignore[arg-type]
        return replace(group, function=smooth, smooth=None) if is_cheap and isinstance(function, Zero) else group
    if function._is_quadratic and not function._is_elementwise:
        is_costly = group.inspect(lambda member: _factor_side(member.function, member.source)) > LARGEST_QUADRATIC
    else:
        is_costly = function._is_smooth and any(isinstance(part, Smooth) for part in submodules(function))
    return _as_smooth(group) if is_costly else group


def has_newton_step(group: Group) -> bool:
    """Whether the group's smooth part stays in its subproblem, which Newton's method solves."""
    return group.smooth is not None and group.function._is_quadratic and real_size(group.source) <= LARGEST_NEWTON


def linearised_part(program: Program) -> Program:
    """The program with only those smooth parts that are linearised."""
    return replace(program, groups=tuple(replace(g, smooth=None) if has_newton_step(g) else g for g in program.groups))


def reformulate(program: Program) -> Reformulated:
    """Copy out domains, and smooth parts that are small enough for their Hessians to be used."""
    domains = {
        index: Copy.FUNCTION if group.domain._is_elementwise or not group.function._is_elementwise else Copy.DOMAIN
        for index, group in enumerate(program.groups)
        if group.domain is not None
    }
    lifted = lift(program, domains)
    centring = centre(lifted.program)
    program = centring.program
    groups, rhs = list(map(_with_cheap_function, program.groups)), list(program.rhs)
    origins: list[int] = []

    def tie(index: int) -> int:
        group, row = groups[index], len(rhs)
        separate = group.separate | ({row} if group.batch else set())
        groups[index] = replace(group, operators=group.operators | {row: scaled_identity(group, 1)}, separate=separate)
        rhs.append(zeros(group.struct))
        origins.append(index)
        return row

    for index, group in enumerate(list(groups)):
        copy = _with_cheap_function(Group(Zero(), group.smooth, None, {}, group.source, group.count))
        if group.smooth is not None and not has_newton_step(group) and (copy.smooth is None or has_newton_step(copy)):
            groups[index] = replace(group, smooth=None)
            row = tie(index)
            groups.append(
                replace(copy, operators={row: scaled_identity(group, -1)}, separate=groups[index].separate & {row})
            )

    coupling = program.coupling
    written = [index for index, run in enumerate(program.blocks) if run]
    structs = tuple(groups[index].struct for index in written)
    size = sum(struct.size for struct in structs)
    if coupling is not None and size <= LARGEST_NEWTON and not any(is_complex(struct.dtype) for struct in structs):
        starts = [sum(struct.size for struct in structs[:position]) for position in range(len(structs))]
        pieces = tuple(map(_Piece, starts, (struct.shape for struct in structs)))
        skeleton = replace(program, groups=(), rhs=())
        operators: dict[int, Operator] = dict(zip(map(tie, written), pieces, strict=True))
        groups.append(
            Group(Zero(), _Coupled(skeleton, pieces), None, operators, ShapeDtypeStruct((size,), program.precision))
        )
        coupling = None
    blocks = program.blocks + ((),) * (len(groups) - len(program.groups))
    program = replace(program, groups=tuple(groups), rhs=tuple(rhs), coupling=coupling, blocks=blocks)
    return Reformulated(program, lifted, centring, tuple(origins))


class _Piece(Operator):
    """Minus one block's share of the flat copy of all blocks."""

    start: int = static()
    shape: tuple[int, ...] = static()

    def _apply(self, x: Array) -> Array:
        return -x[self.start : self.start + math.prod(self.shape)].reshape(self.shape)

    def _gram(self, source: ShapeDtypeStruct, weights: Any = 1.0) -> Gram:
        return Gram(self._adjoint(-jnp.broadcast_to(weights, self.shape), source))


class _Coupled(Function):
    """The problem's `smooth`, as a function of the flat copy of all blocks."""

    skeleton: Program
    pieces: tuple[_Piece, ...]

    def _value(self, x: Array) -> Array:
        assert self.skeleton.coupling is not None
        return self.skeleton.coupling(self.skeleton.scatter([-piece._apply(x) for piece in self.pieces]))

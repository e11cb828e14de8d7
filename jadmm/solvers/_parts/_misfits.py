"""Least-squares terms as constraints, so that every function of a program has a cheap prox."""

from __future__ import annotations

import functools
from typing import NamedTuple

from jax import ShapeDtypeStruct

from jadmm._core import Numeric, cast, like, replace, zeros
from jadmm._problem import Group, PrimalDual, Program, scaled_identity
from jadmm.functions import Function, LeastSquares, SquaredL2Norm, Zero
from jadmm.functions._base import Scaled
from jadmm.solvers._parts._update import prox_iterates


class Misfits(NamedTuple):
    """Each term c/2·‖Ax − b‖² of the `owners` has become c/2·‖r‖², with a new group r and a constraint Ax − r = b."""

    reduced: Program
    owners: tuple[int, ...]

    def sources(self) -> list[int]:
        return [*range(len(self.reduced.groups) - len(self.owners)), *self.owners]

    def restrict(self, point: PrimalDual) -> PrimalDual:
        groups, rhs, x, dual = self.reduced.groups, self.reduced.rhs, list(point.x), list(point.dual)
        for owner in self.owners:
            misfit = groups[len(x)]
            x.append(groups[owner].forward(x[owner])[len(dual)] - rhs[len(dual)])
            dual.append(misfit.spread(misfit.function.weight) * x[-1])  # type: ignore[attr-defined]
        return replace(point, x=tuple(x), dual=tuple(dual))

    def recover(self, point: PrimalDual) -> PrimalDual:
        end = -len(self.owners) or None
        subgradient = point.subgradient and point.subgradient[:end]
        return replace(point, x=point.x[:end], dual=point.dual[:end], subgradient=subgradient)


def _least_squares(function: Function | None, weight: Numeric = 1.0) -> tuple[LeastSquares, Numeric] | None:
    if isinstance(function, Scaled):
        return _least_squares(function.function, weight * function.weight)
    return (function, weight) if isinstance(function, LeastSquares) else None


def with_misfits(program: Program) -> Misfits:
    groups, rhs, owners = list(program.groups), list(program.rhs), []
    for index, group in enumerate(program.groups):
        for term, nothing in (("smooth", None), ("function", Zero())):
            found = _least_squares(getattr(group, term))
            if found is None or (term == "function" and not prox_iterates(group.function)):
                continue
            (squares, weight), row = found, len(rhs)
            target = group.inspect(functools.partial(_misfit_struct, term=term))
            rows = frozenset({row} if group.batch else ())
            operators, separate = groups[index].operators | {row: squares.A}, groups[index].separate | rows
            groups[index] = replace(groups[index], operators=operators, separate=separate, **{term: nothing})
            penalty = replace(SquaredL2Norm(), weight=group.per_member(weight))
            groups.append(Group(penalty, None, None, {row: scaled_identity(group, -1)}, target, group.count, rows))
            rhs.append(cast(squares.b, target.dtype))
            owners.append(index)
    blocks = program.blocks + ((),) * len(owners)
    return Misfits(replace(program, groups=tuple(groups), rhs=tuple(rhs), blocks=blocks), tuple(owners))


def _misfit_struct(member: Group, term: str) -> ShapeDtypeStruct:
    found = _least_squares(getattr(member, term))
    assert found is not None
    return like(found[0]._misfit(zeros(member.source)))

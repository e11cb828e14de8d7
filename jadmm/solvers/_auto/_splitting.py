"""Splitting a program into two stages whose blocks can all be updated exactly, as far as that is cheap.

A constraint between two blocks that both have a closed form is kept, as in Case II of Lu et al.
Any other is enforced by a projection, which is tied to each of its blocks by a link x − copy = 0.
If that projection is too costly, the constraint is kept and linearised: its sides are then loose.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jadmm._core import real_size, replace
from jadmm._problem import Group, Program
from jadmm.solvers._auto._pencil import pencil
from jadmm.solvers._auto._reformulation import has_newton_step
from jadmm.solvers._auto._terms import constraint_terms, fits, is_factorised, link_term, objective_terms
from jadmm.solvers._copies import scaled_identity
from jadmm.solvers._update import LARGEST_DENSE


@dataclasses.dataclass(frozen=True)
class Projection:
    """`links` pairs each group in the constraints with the link that ties it to its copy."""

    constraints: tuple[int, ...]
    links: tuple[tuple[int, int], ...]
    stage: int


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Splitting:
    """Links are numbered like the constraints that they keep; those of projections follow.

    Attributes:
        stages: 0 or 1 for each group.
        loose: The pairs of a link and a stage in which the link is linearised.
    """

    stages: tuple[int, ...]
    projections: tuple[Projection, ...]
    loose: frozenset[tuple[int, int]]

    def linked(self, program: Program) -> tuple[Group, ...]:
        """The groups with operators by link: an identity stands in for the projected constraints."""
        groups = list(program.groups)
        for projection in self.projections:
            for index, link in projection.links:
                group = groups[index]
                kept = {k: operator for k, operator in group.operators.items() if k not in projection.constraints}
                columns = {k: value for k, value in (group.columns or {}).items() if k in kept}
                separate = group.separate | ({link} if group.batch else set())
                operators = kept | {link: scaled_identity(group, 1)}
                groups[index] = replace(group, operators=operators, separate=separate, columns=columns or None)
        return tuple(groups)


def within(group: Group, constraints: Sequence[int]) -> Group:
    """The group with its operators in these constraints alone."""
    return replace(group, operators={k: operator for k, operator in group.operators.items() if k in constraints})


def users(groups: Sequence[Group], constraint: int) -> list[int]:
    return [index for index, group in enumerate(groups) if constraint in group.operators]


def _awkward(group: Group) -> set[int]:
    """The constraints that stand between a group and a cheap exact update."""

    def find(member: Group) -> set[int]:
        terms = {k: link_term(member, k) for k in member.operators}
        if has_newton_step(member):
            return set()
        if not is_factorised(member):
            return {k for k, term in terms.items() if not fits(member, term.gram)}
        if pencil([*terms.values(), *objective_terms(member)], member.source) is not None:
            return set()
        return {k for k, term in terms.items() if term.gram is None or not term.gram.is_scalar}

    return group.inspect(find) | {k for k in group.operators if group.sharing(k) > 1}


def _is_projectable(program: Program, constraints: tuple[int, ...]) -> bool:
    def build(program: Program) -> Any:
        groups = [within(group, constraints) for group in program.groups if set(constraints) & set(group.operators)]
        return pencil(*constraint_terms(program, constraints, groups, [g.per_member(1) for g in groups]))

    return jax.eval_shape(build, program) is not None


def _around_an_intercept(groups: Sequence[Group], awkward: list[set[int]], k: int) -> list[int] | None:
    """The users of Ax + c + y = b, for one number c and a factorised x, with x in the middle.

    Then c shares a stage with y. That halves the steps of y, which costs less than a projection.
    """
    found = sorted(users(groups, k), key=lambda i: (groups[i].struct.size > 1, not groups[i].inspect(is_factorised)))
    if len(found) != 3 or any(k in awkward[index] for index in found[1:]):
        return None
    number, solved, other = (groups[index] for index in found)
    is_chain = number.struct.size == 1 < solved.struct.size and solved.inspect(is_factorised)
    return found if is_chain and not other.inspect(is_factorised) else None


def split(program: Program) -> Splitting:
    groups, rows = program.groups, range(len(program.rhs))
    awkward = list(map(_awkward, groups))
    hard = [k for k in rows if len(users(groups, k)) > 2 or any(k in found for found in awkward)]
    chains = {k: chain for k in hard if (chain := _around_an_intercept(groups, awkward, k))}
    projected = [k for k in hard if k not in chains and _is_projectable(program, (k,))]
    colours = _Colouring(len(groups))
    for k in projected:
        for a, b in itertools.pairwise(users(groups, k)):
            colours.join(a, b, apart=False)
    for k in sorted(set(rows) - set(projected), key=hard.__contains__):
        alternates = [colours.join(a, b, apart=True) for a, b in itertools.pairwise(chains.get(k, users(groups, k)))]
        if k not in hard and not all(alternates) and _is_projectable(program, (k,)):
            projected.append(k)

    # Projections and linear solves go last, so that the reported multiplier fits them exactly.
    ranks = [
        0 if set(group.operators) & set(projected) else 1 if group.function._is_quadratic else 2 for group in groups
    ]
    stages = colours.stages([(index, rank == 1) for rank, index in sorted(zip(ranks, itertools.count()))])
    loose = {
        (k, stage)
        for k, stage in itertools.product(set(rows) - set(projected), (0, 1))
        for side in [[index for index in users(groups, k) if stages[index] == stage]]
        if len(side) > 1 or any(k in awkward[index] for index in side)
    }
    return Splitting(stages, _projections(program, sorted(projected), stages), frozenset(loose))


def _projections(program: Program, projected: list[int], stages: tuple[int, ...]) -> tuple[Projection, ...]:
    """One projection for all of a stage's constraints if they are small, and otherwise one for each."""
    numbers, projections = itertools.count(len(program.rhs)), []
    for stage in (0, 1):
        found = tuple(k for k in projected if stages[users(program.groups, k)[0]] == stage)
        is_small = sum(real_size(program.rhs[k]) for k in found) <= LARGEST_DENSE
        joint = (
            is_small and len({jnp.result_type(program.rhs[k]) for k in found}) == 1 and _is_projectable(program, found)
        )
        for constraints in [found] if joint else [(k,) for k in found]:
            members = sorted({index for k in constraints for index in users(program.groups, k)})
            projections.append(Projection(constraints, tuple(zip(members, numbers, strict=False)), 1 - stage))
    return tuple(projections)


class _Colouring:
    """A two-colouring built from wishes that two groups be together or apart; earlier wishes win."""

    def __init__(self, count: int) -> None:
        self.parts, self.colours = list(range(count)), [False] * count

    def join(self, a: int, b: int, apart: bool) -> bool:
        """Whether the wish could be met."""
        wrong, part = (self.colours[a] != self.colours[b]) != apart, self.parts[b]
        if part == self.parts[a]:
            return not wrong
        for index in [index for index, other in enumerate(self.parts) if other == part]:
            self.parts[index], self.colours[index] = self.parts[a], self.colours[index] != wrong
        return True

    def stages(self, wishes: list[tuple[int, bool]]) -> tuple[int, ...]:
        """The colours, with each connected part flipped to give its first wish: a group and its colour."""
        flips: dict[int, bool] = {}
        for index, colour in wishes:
            flips.setdefault(self.parts[index], self.colours[index] != colour)
        return tuple(int(colour != flips[part]) for colour, part in zip(self.colours, self.parts, strict=True))

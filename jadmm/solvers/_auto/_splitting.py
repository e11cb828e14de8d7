"""Splitting a program into two stages whose blocks can all be updated exactly, as far as that is cheap.

A constraint between two blocks that both have a closed form is kept, as in Case II of Lu et al. Any other is enforced
by a projection, which works on copies of its blocks, each tied to its block by a new constraint x − copy = 0. If that
projection is too costly, the constraint is kept and linearised.
"""

from __future__ import annotations

import dataclasses
import itertools

import jax
import jax.numpy as jnp

from jadmm._core import real_size, replace
from jadmm._linalg import LARGEST_FORMED, LinearSolver, cheapest_solver
from jadmm._problem import Group, Program, scaled_identity, users, within
from jadmm.solvers._auto._forms import inexact_constraints, projection_forms
from jadmm.solvers._parts._partition import TwoColouring


@dataclasses.dataclass(frozen=True)
class Projection:
    """`ties` pairs each group in the constraints with the number of the constraint that ties it to its copy."""

    constraints: tuple[int, ...]
    ties: tuple[tuple[int, int], ...]
    stage: int


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Splitting:
    """Kept constraints keep their numbers, and the projections' ties follow them.

    Attributes:
        stages: 0 or 1 for each group.
        linearised: The pairs of a constraint and a stage in which it is linearised.
    """

    stages: tuple[int, ...]
    projections: tuple[Projection, ...]
    linearised: frozenset[tuple[int, int]]

    def tied_groups(self, program: Program) -> tuple[Group, ...]:
        """The groups with their ties in place of the projected constraints."""
        groups = list(program.groups)
        for projection in self.projections:
            for index, tie in projection.ties:
                group = groups[index]
                kept = {k: operator for k, operator in group.operators.items() if k not in projection.constraints}
                columns = {k: value for k, value in (group.columns or {}).items() if k in kept}
                separate = group.separate | ({tie} if group.batch else set())
                operators = kept | {tie: scaled_identity(group, 1)}
                groups[index] = replace(group, operators=operators, separate=separate, columns=columns or None)
        return tuple(groups)


def _is_projectable(program: Program, constraints: tuple[int, ...]) -> bool:
    def build(program: Program) -> LinearSolver | None:
        groups = [within(group, constraints) for group in program.groups if set(constraints) & set(group.operators)]
        return cheapest_solver(*projection_forms(program, constraints, groups, [g.per_member(1) for g in groups]))

    return jax.eval_shape(build, program) is not None


def split(program: Program) -> Splitting:
    groups, rows = program.groups, range(len(program.rhs))
    inexact = list(map(inexact_constraints, groups))
    hard = [k for k in rows if len(users(groups, k)) > 2 or any(k in found for found in inexact)]
    projected = [k for k in hard if _is_projectable(program, (k,))]
    colours = TwoColouring(len(groups))
    for k in projected:
        for a, b in itertools.pairwise(users(groups, k)):
            colours.join(a, b, apart=False)
    for k in sorted(set(rows) - set(projected), key=hard.__contains__):
        alternates = [colours.join(a, b, apart=True) for a, b in itertools.pairwise(users(groups, k))]
        if k not in hard and not all(alternates) and _is_projectable(program, (k,)):
            projected.append(k)

    # Projections and linear solves go last, so that the reported multiplier fits them exactly.
    ranks = [
        0 if set(group.operators) & set(projected) else 1 if group.function._is_quadratic else 2 for group in groups
    ]
    stages = tuple(
        map(int, colours.oriented([(index, rank == 1) for rank, index in sorted(zip(ranks, itertools.count()))]))
    )
    linearised = {
        (k, stage)
        for k, stage in itertools.product(set(rows) - set(projected), (0, 1))
        for side in [[index for index in users(groups, k) if stages[index] == stage]]
        if len(side) > 1 or any(k in inexact[index] for index in side)
    }
    return Splitting(stages, _projections(program, sorted(projected), stages), frozenset(linearised))


def _projections(program: Program, projected: list[int], stages: tuple[int, ...]) -> tuple[Projection, ...]:
    """One projection for all of a stage's constraints if they are small, and otherwise one for each."""
    numbers, projections = itertools.count(len(program.rhs)), []
    for stage in (0, 1):
        found = tuple(k for k in projected if stages[users(program.groups, k)[0]] == stage)
        is_small = sum(real_size(program.rhs[k]) for k in found) <= LARGEST_FORMED
        joint = (
            is_small and len({jnp.result_type(program.rhs[k]) for k in found}) == 1 and _is_projectable(program, found)
        )
        for constraints in [found] if joint else [(k,) for k in found]:
            members = sorted({index for k in constraints for index in users(program.groups, k)})
            projections.append(Projection(constraints, tuple(zip(members, numbers, strict=False)), 1 - stage))
    return tuple(projections)

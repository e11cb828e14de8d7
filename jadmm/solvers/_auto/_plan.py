"""Everything that Auto works out once per problem: the splitting, the scalings and the factorisations."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import divide, inner, replace, squared
from jadmm._linalg import Gram, largest_eigenvalue
from jadmm._problem import Arrays, Group, Program, Units
from jadmm.solvers._auto import _scaling
from jadmm.solvers._auto._pencil import Pencil, Term, pencil
from jadmm.solvers._auto._reformulation import has_newton_step, linearised_part
from jadmm.solvers._auto._scaling import allowed, geometric_mean
from jadmm.solvers._auto._splitting import Projection, Splitting, split, users, within
from jadmm.solvers._auto._terms import (
    constraint_terms,
    fits,
    is_factorised,
    is_multiple,
    link_term,
    objective_terms,
    pad,
)
from jadmm.solvers._weights import STRICT, hessian_product, natural_penalty

FIRST_PENALTY = 0.5  # of the units's: a low start keeps early iterates sparse and of low rank


class Node(NamedTuple):
    """One group's subproblem.

    Attributes:
        diagonals: For a prox update, the diagonal of each tight link's term.
        bounds: For each loose link, a diagonal that majorises its term.
        curvature: The diagonal metric of a linearised smooth part, up to the Lipschitz factor.
        pencil: For a linear solve: the links in order, then the curvature, then the function.
    """

    diagonals: dict[int, Array]
    bounds: dict[int, Array]
    curvature: Array | None
    pencil: Pencil | None


class Plan(NamedTuple):
    """The penalty of a link is a number that adapts, times its `weights`, whose level makes 1 a good start."""

    splitting: Splitting
    weights: dict[int, Array]
    nodes: tuple[Node, ...]
    pencils: tuple[Pencil, ...]
    level: Array


def make_plan(program: Program, units: Units, origins: list[int], x: Arrays) -> Plan:
    """`origins` gives, for each group, the group of the units that it is or copies."""
    splitting = split(program)
    groups = splitting.linked(program)
    levels = [FIRST_PENALTY * natural_penalty(units, units.group_parts[origin]) for origin in origins]
    curvatures = [group.map(_scaling.dense_curvature, part) for group, part in zip(groups, x, strict=True)]
    slacks = _slack_weights(program, units)
    weights: dict[int, Array] = {}
    for k in {k for group in groups for k in group.operators if k < len(program.rhs)}:
        first = users(groups, k)[0]
        size = units.rows[k] if k < len(units.rows) else geometric_mean(units.gains[origins[first]])
        level, slack = levels[first], next((i for i in users(groups, k) if i in slacks), None)
        shape = _kept_weights(program, splitting, groups, curvatures, k) if slack is None else slacks[slack]
        if slack is not None and (k, 1 - splitting.stages[slack]) not in splitting.loose:
            level *= _steepness(units, slack)  # the other side is exact at any penalty
        weights[k] = level * squared(size) * shape / geometric_mean(shape)
    pencils = []
    for projection in splitting.projections:
        shapes, solver = _project(program, units, projection, groups, curvatures, slacks, levels, origins)
        weights |= shapes
        pencils.append(solver)
    bounds = _bounds(program, splitting, groups, weights)
    smooth = smooth_metrics(
        program,
        groups,
        x,
        [level * squared(geometric_mean(units.gains[o])) for level, o in zip(levels, origins, strict=True)],
    )
    nodes = tuple(_node(group, weights, bounds[index], smooth.get(index)) for index, group in enumerate(groups))
    return Plan(
        splitting, weights, nodes, tuple(pencils), geometric_mean(weights[min(weights)]) if weights else levels[0]
    )


def _steepness(units: Units, index: int) -> Array:
    """How much steeper a group's function is than the flattest, which sets the units."""
    return jnp.clip(divide(units.group_slopes[index], units.slope[units.group_parts[index]]), 1, 1e6)


def _slack_weights(program: Program, units: Units) -> dict[int, Array]:
    """The weights of each group that is a slack or an error in one of the user's constraints, and in no other."""
    weights = {}
    for index, (group, part, gain) in enumerate(zip(program.groups, units.group_parts, units.gains, strict=False)):
        if len(group.operators) == 1 and (k := min(group.operators)) < len(units.rows):
            size = jnp.where(units.length[part] > 0, units.length[part], 1) / gain
            if (found := _scaling.slack_weights(program, group, k, size)) is not None:
                weights[index] = found
    return weights


def _member_weights(group: Group, link: int, weights: Array) -> Array:
    return weights if link in group.separate and weights.ndim else group.repeat(weights)


def _kept_weights(
    program: Program, splitting: Splitting, groups: tuple[Group, ...], curvatures: list[Array | None], k: int
) -> Array:
    """How the penalty of a kept constraint varies by row: with a block's curvature, or with the rows' sizes."""
    linked, one = users(groups, k), jnp.ones((), program.precision)
    tight = [groups[index] for index in linked if (k, splitting.stages[index]) not in splitting.loose]
    if not tight:
        return divide(
            1, functools.reduce(jnp.maximum, (_scaling.equilibrate(program, groups[i], k)[0] for i in linked))
        )
    curved = [(groups[index], found) for index in linked if (found := curvatures[index]) is not None]
    if not curved or len(tight) < len(linked):
        return one

    def is_diagonal(member: Group) -> bool:
        return (gram := link_term(member, k).gram) is not None and gram.is_diagonal

    if not all(group.inspect(is_diagonal) for group in tight):
        return one
    # An operator with a diagonal Gram matrix only rearranges entries, so it carries the curvature to its rows.
    group, curvature = curved[0]
    ones = jnp.ones(group.struct.shape, group.struct.dtype)
    unit = jnp.abs(group.forward(ones)[k])
    shape = _scaling.filled(divide(jnp.abs(group.forward(ones * curvature)[k]), unit**3))
    for other in tight:
        if other.inspect(lambda member: is_multiple(member.operators[k])):
            shape = allowed(other, shape)
            shape = pad(shape, other.struct) if shape.ndim else shape

    def accepts(member: Group, weights: Array) -> Array:
        gram = link_term(member, k, weights).gram
        free = len(_scaling.free_axes(member)) == member.source.ndim
        verdicts.append(gram is not None and gram.is_diagonal and (free or fits(member, gram)))
        return weights

    verdicts: list[bool] = []
    for other in tight:
        jax.eval_shape(lambda g, w: g.map(accepts, _member_weights(g, k, w)), other, shape)
    return shape if all(verdicts) else one


def _project(
    program: Program,
    units: Units,
    projection: Projection,
    groups: tuple[Group, ...],
    curvatures: list[Array | None],
    slacks: dict[int, Array],
    levels: list[Array],
    origins: list[int],
) -> tuple[dict[int, Array], Pencil]:
    """The weights of a projection's links, by column if that leaves it cheap, and its linear solver."""
    members = [within(program.groups[index], projection.constraints) for index, _ in projection.links]

    steepest = functools.reduce(jnp.maximum, (_steepness(units, origins[index]) for index, _ in projection.links))

    def columns(member: Group, k: int) -> Array:
        rows = next((slacks[index] for index in users(program.groups, k) if index in slacks), None)
        if rows is None:
            return _scaling.equilibrate(program, member, k)[1]
        return _scaling.column_sizes(program, member, k, rows)

    def weight(index: int, member: Group, by_column: bool) -> Array:
        group, shape = groups[index], curvatures[index]
        gain = units.gains[origins[index]]
        # A projection can weigh each block by its own slope. A free block has none, and should weigh little,
        # but one far lighter than the loss beside it would leave the projection singular.
        own = _steepness(units, origins[index])
        level = levels[index] * (1e-2 * steepest if group.is_free else own)
        level *= squared(gain if gain.shape == group.batch else geometric_mean(gain))
        if not by_column or not group.inspect(_scaling.free_axes):
            return group.per_member(level)
        if index in slacks:
            return level * slacks[index]
        if shape is None:
            sizes = [columns(member, k) for k in member.operators]
            shape = functools.reduce(jnp.add, (size / geometric_mean(size) for size in sizes))
        shape = allowed(group, shape)
        return geometric_mean(jnp.asarray(level)) * shape / jnp.sqrt(jnp.mean(shape) * geometric_mean(shape))

    for by_column in (True, False):
        weights = [
            weight(index, member, by_column) for (index, _), member in zip(projection.links, members, strict=True)
        ]
        solver = pencil(*constraint_terms(program, projection.constraints, members, [1 / w for w in weights]))
        if solver is not None:
            break
    assert solver is not None
    return {link: w for (_, link), w in zip(projection.links, weights, strict=True)}, solver


def _bounds(
    program: Program, splitting: Splitting, groups: tuple[Group, ...], weights: dict[int, Array]
) -> list[dict[int, Array]]:
    """For each group, diagonals that majorise the loose links: column sizes times the scaled operator's norm."""
    bounds: list[dict[int, Array]] = [{} for _ in groups]
    for k, stage in sorted(splitting.loose):
        side = [index for index in users(groups, k) if splitting.stages[index] == stage]
        members = [within(groups[index], [k]) for index in side]
        sizes = [allowed(groups[i], _scaling.column_sizes(program, groups[i], k, weights[k])) for i in side]
        scalings = [pad(jax.lax.rsqrt(size), group.struct) for size, group in zip(sizes, members, strict=True)]

        def multiply(
            x: list[Array], k: int = k, members: list[Group] = members, scalings: list[Array] = scalings
        ) -> list[Array]:
            image = program.total(map(Group.forward, members, map(jnp.multiply, scalings, x)))[k]
            return [
                scaling * group.adjoint({k: weights[k] * image})
                for group, scaling in zip(members, scalings, strict=True)
            ]

        size = largest_eigenvalue(multiply, [group.struct for group in members])
        for index, part in zip(side, sizes, strict=True):
            bounds[index][k] = STRICT * jnp.where(size > 0, size, 1) * part
    return bounds


def smooth_metrics(program: Program, groups: tuple[Group, ...], x: Arrays, levels: list[Array]) -> dict[int, Array]:
    """A diagonal metric for each linearised smooth part, as large as the curvature along the first gradient."""
    coupled = program.coupling is not None
    indices = [
        i for i, g in enumerate(groups) if (coupled and program.blocks[i]) or (g.smooth and not has_newton_step(g))
    ]
    if not indices:
        return {}
    program = linearised_part(program)
    found = _scaling.smooth_curvature(program, indices, x)
    metrics = {index: allowed(groups[index], diagonal) for index, diagonal in zip(indices, found, strict=True)}
    slopes = program.smooth_gradient(x)[1]
    step = tuple(slope / pad(metrics.get(index, 1.0), slope) for index, slope in enumerate(slopes))
    ratio = divide(inner(step, hessian_product(program.smooth_value, x)(step)), inner(step, slopes), 1)
    return {
        i: jnp.where(ratio > 0, ratio * metric, levels[i] * metric / geometric_mean(metric))
        for i, metric in metrics.items()
    }


def _node(group: Group, weights: dict[int, Array], bounds: dict[int, Array], curvature: Array | None) -> Node:
    def build(member: Group, weights: dict[int, Array], bounds: dict[int, Array], curvature: Array | None) -> Node:
        tight = {k: link_term(member, k, weight) for k, weight in weights.items()}
        is_newton = has_newton_step(member)
        if not is_newton and not is_factorised(replace(member, operators={k: member.operators[k] for k in tight})):
            return Node({k: term.gram.diagonal for k, term in tight.items()}, bounds, curvature, None)  # type: ignore[union-attr]
        terms = [tight[k] if k in tight else Term(Gram(bounds[k])) for k in sorted(member.operators)]
        terms += [] if curvature is None else [Term(Gram(curvature))]
        terms += objective_terms(member)
        solver = pencil(terms or [Term(Gram())], member.source, flat=is_newton)
        assert solver is not None
        return Node({}, bounds, curvature, solver)

    tight = {k: _member_weights(group, k, weights[k]) for k in group.operators if k not in bounds}
    return group.map(build, tight, bounds, curvature)

"""Everything that Auto works out once per problem: the splitting, the scalings and the factorisations."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Numeric, divide, inner, replace, squared
from jadmm._linalg import Gram, LinearSolver, QuadraticForm, cheapest_solver, dense_solver
from jadmm._problem import Arrays, Group, Program, Scaling, users, within
from jadmm.solvers._auto import _metrics
from jadmm.solvers._auto._forms import (
    constraint_form,
    function_form,
    has_newton_step,
    is_factorised,
    is_multiple,
    linearised_part,
    projection_forms,
)
from jadmm.solvers._auto._heuristics import HEURISTICS
from jadmm.solvers._auto._metrics import admissible
from jadmm.solvers._auto._splitting import Projection, Splitting, split
from jadmm.solvers._parts._diagonals import filled, geometric_mean, pad
from jadmm.solvers._parts._newton import NewtonUpdate
from jadmm.solvers._parts._update import Update, direct_update, fits_prox
from jadmm.solvers._parts._weights import STRICT, hessian_product, joint_norm, natural_penalty


class BlockPlan(NamedTuple):
    """One group's subproblem, whose forms are those of its constraints in order, and then `curvature`.

    Attributes:
        bounds: For each linearised constraint, a diagonal that majorises its form.
        curvature: The diagonal metric of a linearised smooth part, up to the Lipschitz factor.
    """

    update: Update
    bounds: dict[int, Array]
    curvature: Array | None


class AutoPlan(NamedTuple):
    """A constraint's penalty is a number that adapts, times its `weights`, whose level makes 1 a good start."""

    splitting: Splitting
    weights: dict[int, Array]
    blocks: tuple[BlockPlan, ...]
    linear_solvers: tuple[LinearSolver, ...]  # for each projection
    level: Array


def make_plan(program: Program, scaling: Scaling, sources: list[int], x: Arrays) -> AutoPlan:
    """`sources` gives, for each group, the group of the original program whose units it has."""
    splitting = split(program)
    groups = splitting.tied_groups(program)
    levels = [HEURISTICS.first_penalty * natural_penalty(scaling, scaling.group_parts[source]) for source in sources]
    curvatures = [group.map(_metrics.dense_curvature, part) for group, part in zip(groups, x, strict=True)]
    slacks = _slack_weights(program, scaling)
    weights: dict[int, Array] = {}
    for k in {k for group in groups for k in group.operators if k < len(program.rhs)}:
        first = users(groups, k)[0]
        size = scaling.rows[k] if k < len(scaling.rows) else geometric_mean(scaling.gains[sources[first]])
        level, slack = levels[first], next((i for i in users(groups, k) if i in slacks), None)
        shape = _kept_weights(program, splitting, groups, curvatures, k) if slack is None else slacks[slack]
        if slack is not None and (k, 1 - splitting.stages[slack]) not in splitting.linearised:
            level *= _steepness(scaling, slack)  # the other side is exact at any penalty
        weights[k] = level * squared(size) * shape / geometric_mean(shape)
    linear_solvers = []
    for projection in splitting.projections:
        shapes, solver = _project(program, scaling, projection, groups, curvatures, slacks, levels, sources)
        weights |= shapes
        linear_solvers.append(solver)
    bounds = _bounds(program, splitting, groups, weights)
    gains = [squared(geometric_mean(scaling.gains[source])) for source in sources]
    smooth = smooth_metrics(program, groups, x, list(map(jnp.multiply, levels, gains)), {})
    blocks = tuple(_plan_block(group, weights, bounds[index], smooth.get(index)) for index, group in enumerate(groups))
    level = geometric_mean(weights[min(weights)]) if weights else levels[0]
    return AutoPlan(splitting, weights, blocks, tuple(linear_solvers), level)


def _steepness(scaling: Scaling, index: int) -> Array:
    """How much steeper a group's function is than the flattest, which sets the first penalty."""
    return jnp.clip(
        divide(scaling.group_slopes[index], scaling.slope[scaling.group_parts[index]]), 1, HEURISTICS.steepest
    )


def _slack_weights(program: Program, scaling: Scaling) -> dict[int, Array]:
    """The weights of each group that is a slack or an error in one of the user's constraints, and in no other."""
    weights = {}
    for index, (group, part, gain) in enumerate(zip(program.groups, scaling.group_parts, scaling.gains, strict=False)):
        if len(group.operators) == 1 and (k := min(group.operators)) < len(scaling.rows):
            size = jnp.where(scaling.length[part] > 0, scaling.length[part], 1) / gain
            if (found := _metrics.slack_weights(program, group, k, size)) is not None:
                weights[index] = found
    return weights


def _member_weights(group: Group, k: int, weights: Array) -> Array:
    return weights if k in group.separate and weights.ndim else group.repeat(weights)


def _kept_weights(
    program: Program, splitting: Splitting, groups: tuple[Group, ...], curvatures: list[Array | None], k: int
) -> Array:
    """How the penalty of a kept constraint varies by row: with a block's curvature, or with the rows' sizes."""
    sharing, one = users(groups, k), jnp.ones((), program.precision)
    exact = [groups[index] for index in sharing if (k, splitting.stages[index]) not in splitting.linearised]
    if not exact:
        rows = (_metrics.equilibrate(program, groups[index], k)[0] for index in sharing)
        return divide(1, functools.reduce(jnp.maximum, rows))
    curved = [(groups[index], found) for index in sharing if (found := curvatures[index]) is not None]
    if not curved or len(exact) < len(sharing):
        return one

    def is_diagonal(member: Group) -> bool:
        return (gram := constraint_form(member, k).gram) is not None and gram.is_diagonal

    if not all(group.inspect(is_diagonal) for group in exact):
        return one
    # An operator with a diagonal Gram matrix only rearranges entries, so it carries the curvature to its rows.
    group, curvature = curved[0]
    ones = jnp.ones(group.struct.shape, group.struct.dtype)
    unit = jnp.abs(group.forward(ones)[k])
    shape = filled(divide(jnp.abs(group.forward(ones * curvature)[k]), unit**3))
    for other in exact:
        if other.inspect(lambda member: is_multiple(member.operators[k])):
            shape = admissible(other, shape)
            shape = pad(shape, other.struct) if shape.ndim else shape

    def accepts(member: Group, weights: Array) -> Array:
        gram = constraint_form(member, k, weights).gram
        free = len(_metrics.free_axes(member)) == member.source.ndim
        verdicts.append(gram is not None and gram.is_diagonal and (free or fits_prox(member, gram)))
        return weights

    verdicts: list[bool] = []
    for other in exact:
        jax.eval_shape(lambda g, w: g.map(accepts, _member_weights(g, k, w)), other, shape)
    return shape if all(verdicts) else one


def _project(
    program: Program,
    scaling: Scaling,
    projection: Projection,
    groups: tuple[Group, ...],
    curvatures: list[Array | None],
    slacks: dict[int, Array],
    levels: list[Array],
    sources: list[int],
) -> tuple[dict[int, Array], LinearSolver]:
    """The weights of a projection's ties, by column if that leaves it cheap, and its linear solver."""
    members = [within(program.groups[index], projection.constraints) for index, _ in projection.ties]

    steepest = functools.reduce(jnp.maximum, (_steepness(scaling, sources[index]) for index, _ in projection.ties))

    def columns(member: Group, k: int) -> Array:
        rows = next((slacks[index] for index in users(program.groups, k) if index in slacks), None)
        if rows is None:
            return _metrics.equilibrate(program, member, k)[1]
        return _metrics.column_sizes(program, member, k, rows)

    def weight(index: int, member: Group, by_column: bool) -> Array:
        group, shape = groups[index], curvatures[index]
        gain = scaling.gains[sources[index]]
        # A projection can weigh each block by its own slope. A free block has none.
        own = _steepness(scaling, sources[index])
        level = levels[index] * (HEURISTICS.free_weight * steepest if group.is_free else own)
        level *= squared(gain if gain.shape == group.batch else geometric_mean(gain))
        if not by_column or not group.inspect(_metrics.free_axes):
            return group.per_member(level)
        if index in slacks:
            return level * slacks[index]
        if shape is None:
            sizes = [columns(member, k) for k in member.operators]
            shape = functools.reduce(jnp.add, (size / geometric_mean(size) for size in sizes))
        shape = admissible(group, shape)
        return geometric_mean(jnp.asarray(level)) * shape / jnp.sqrt(jnp.mean(shape) * geometric_mean(shape))

    for by_column in (True, False):
        weights = [
            weight(index, member, by_column) for (index, _), member in zip(projection.ties, members, strict=True)
        ]
        solver = cheapest_solver(*projection_forms(program, projection.constraints, members, [1 / w for w in weights]))
        if solver is not None:
            break
    assert solver is not None
    return {tie: w for (_, tie), w in zip(projection.ties, weights, strict=True)}, solver


def _bounds(
    program: Program, splitting: Splitting, groups: tuple[Group, ...], weights: dict[int, Array]
) -> list[dict[int, Array]]:
    """For each group, diagonals that majorise the linearised constraints: column sizes times the scaled norm."""
    bounds: list[dict[int, Array]] = [{} for _ in groups]
    for k, stage in sorted(splitting.linearised):
        side = [index for index in users(groups, k) if splitting.stages[index] == stage]
        members = [within(groups[index], [k]) for index in side]
        sizes = [admissible(groups[i], _metrics.column_sizes(program, groups[i], k, weights[k])) for i in side]
        size = joint_norm(replace(program, groups=tuple(members)), range(len(side)), sizes, {k: weights[k]})
        for index, part in zip(side, sizes, strict=True):
            bounds[index][k] = STRICT * jnp.where(size > 0, size, 1) * part
    return bounds


def smooth_metrics(
    program: Program, groups: tuple[Group, ...], x: Arrays, levels: list[Numeric], guesses: dict[int, Array]
) -> dict[int, Array]:
    """A diagonal metric for each linearised smooth part, as large as the curvature along the first gradient."""
    coupled = program.coupling is not None
    indices = [
        i for i, g in enumerate(groups) if (coupled and program.blocks[i]) or (g.smooth and not has_newton_step(g))
    ]
    if not indices:
        return {}
    program = linearised_part(program)
    found = _metrics.smooth_curvature(program, indices, x, guesses)
    metrics = {index: admissible(groups[index], diagonal) for index, diagonal in zip(indices, found, strict=True)}
    slopes = program.smooth_gradient(x)[1]
    step = tuple(slope / pad(metrics.get(index, 1.0), slope) for index, slope in enumerate(slopes))
    ratio = divide(inner(step, hessian_product(program.smooth_value, x)(step)), inner(step, slopes), 1)
    return {
        i: jnp.where(ratio > 0, ratio * metric, levels[i] * metric / geometric_mean(metric))
        for i, metric in metrics.items()
    }


def _plan_block(
    group: Group, weights: dict[int, Array], bounds: dict[int, Array], curvature: Array | None
) -> BlockPlan:
    def build(member: Group, weights: dict[int, Array], bounds: dict[int, Array], curvature: Array | None) -> BlockPlan:
        forms = [
            QuadraticForm(Gram(bounds[k])) if k in bounds else constraint_form(member, k, weights[k])
            for k in sorted(member.operators)
        ]
        forms += [] if curvature is None else [QuadraticForm(Gram(curvature))]
        if has_newton_step(member):
            linear_solver = dense_solver([*forms, function_form(member)], member.source)
            return BlockPlan(NewtonUpdate(linear_solver), bounds, curvature)
        # With nothing to weigh it, a prox takes proximal-point steps.
        forms = forms or ([] if is_factorised(member) else [QuadraticForm(Gram(member.per_member(1)))])
        update = direct_update(replace(member, smooth=None), forms, lambda forms: cheapest_solver(forms, member.source))
        assert update is not None
        return BlockPlan(update, bounds, curvature)

    exact = {k: _member_weights(group, k, weights[k]) for k in group.operators if k not in bounds}
    return group.map(build, exact, bounds, curvature)

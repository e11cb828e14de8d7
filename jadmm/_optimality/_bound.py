"""Bounds on the optimum from above and below, for a solve that stops on its gap.

For any multiplier y, weak duality gives the lower bound  min over z of f(z) + Re⟨y, Az − b⟩, which is a sum of the
functions' conjugates. One prox with a very long step T finds each, since

    min over z of [f(z) + Re⟨y, Az − b⟩ + ‖z − x‖²/2T]  ≤  f* + ‖x* − x‖²/2T.

The left side tends to the dual bound wherever that is finite, and grows with T where it is not. T is so long that the
last term is within the tolerance for every solution x* within `REACH` times the size of x.

The upper bound is the objective at a feasible point near x. No violation is too small to matter, since the true
multiplier may be far larger than the solver's.
"""

from __future__ import annotations

import functools

import jax.numpy as jnp
from jax import Array

from jadmm._core import divide, epsilon, finite_or, flatten_real, inner, norm, run_if, squared, unflatten_real, zeros
from jadmm._linalg import conjugate_gradients
from jadmm._optimality._certificates import is_free
from jadmm._optimality._residuals import Errors, Goal, KKTTest, relative
from jadmm._optimality._scales import ROUNDING
from jadmm._optimality._subgradients import prox_step
from jadmm._problem import Arrays, Group, Program, with_smooth_functions_moved, within

REACH = 10
FEASIBLE = 8  # a point counts as feasible within this many times the rounding of one product
MOST_PRODUCTS = 200  # of conjugate gradients, in search of a feasible point
SHRINK = 0.4  # of the tolerance, by which a multiplier may be shrunk


def bounded_errors(test: KKTTest, objective: Array, goal: Goal, estimate: Errors) -> Errors:
    """The errors of the test's point, with a gap that is the distance between the bounds.

    Bounds may never be found. So the gap is at most the KKT test's worst error, on a scale where that test's default
    tolerance is the goal. The dual residual does not count, and is that of the `estimate` wherever the bounds decide.
    """
    gap = jnp.zeros_like(objective)
    is_near = test.point.subgradient is None or estimate.worst <= goal.without_bound
    errors = run_if(is_near, lambda: test.exact(objective, goal), estimate)
    if test.has_objective:
        size = test.objective_size(objective)
        gap = relative(_above_dual_bound(test, size, goal.tol), size)
        gap += run_if(gap <= goal.tol, lambda: relative(_cost_of_feasibility(test, objective), size), 0 * gap)
        worst = jnp.maximum(errors.worst, estimate.worst)
        gap = jnp.fmin(gap, worst * divide(goal.tol, goal.without_bound, 1))
    return Errors(test.primal, errors.dual, gap)


def _above_dual_bound(test: KKTTest, size: Array, tol: Array) -> Array:
    """How far the objective at the point is above the lower bound."""
    point, written = test.point, test.written
    # A smooth term with no cheap prox is replaced by its tangent, which lies below it.
    moved = with_smooth_functions_moved(written).groups
    pairs = zip(written.groups, moved, strict=True)
    groups = tuple(
        group if group.function._is_elementwise and group.domain is None else other for group, other in pairs
    )
    program = Program(groups, written.rhs, written.coupling, written.layout, written.blocks)
    value, slopes = program.smooth_gradient(point.x)
    scales = test.rough_scales()
    steps = [test.step(index, scale.divisor) for index, scale in enumerate(scales)]
    terms = zip(groups, steps, scales, program.blocks, strict=True)
    extent = sum(
        jnp.sum(g.spread(step) * scale.divisor * scale.divisor) / g.size for g, step, scale, run in terms if run
    )
    stretch = jnp.clip(divide(REACH**2 / 2 * extent, tol * size, jnp.inf), 1, 0.01 / epsilon(size.dtype))
    steps = [stretch * step for step in steps]

    # A multiplier just outside a norm's dual ball gives no bound, and one drawn inside loses only that share of it.
    has_only_norms = all(g.function._is_homogeneous and g.function._is_never_negative and not g.domain for g in groups)
    is_shrunk = has_only_norms and not program.has_smooth
    dual = [(1 - SHRINK * jnp.minimum(tol, 1)) * y if is_shrunk else y for y in point.dual]
    losses, slacks = [], _slacks(program)
    for k, index in slacks.items():
        # The multiplier moves to the slack's own subgradient, at which the slack's conjugate is finite.
        group, x, step = groups[index], point.x[index], steps[index]
        entries = group.forward(jnp.ones_like(x))[k]
        # A prox about x would draw a shrunk one out again, at a cost to the other blocks. One about 0 only projects it.
        pull = x / group.spread(step) if is_shrunk else 0
        error, shortfall = group.map(
            lambda member, *rest: prox_step(member.function, *rest), x, group.adjoint(dual) + pull, step
        )
        error -= pull
        dual[k] -= divide(error, entries.conj())
        losses.append(jnp.sum(shortfall) + _length(group, jnp.where(entries == 0, error, 0), step))
    for index, group in enumerate(groups):
        if index not in slacks.values():
            gradient, normal = group.adjoint(dual) + slopes[index], test.normals[index]
            losses.append(_loss(group, point.x[index], gradient, steps[index], normal))

    return jnp.where(jnp.isfinite(value), jnp.maximum(sum(losses) - inner(dual, list(test.residual)), 0), jnp.inf)


def _cost_of_feasibility(test: KKTTest, objective: Array) -> Array:
    """How far the upper bound is above the objective at the point, or infinity if no feasible point is found."""
    program = test.written
    groups, x = program.groups, list(test.point.x)
    for index, group in enumerate(groups):
        if group.domain is not None:
            x[index] = group.map(lambda member, part: member.domain._project(part), x[index])
    # A free variable with a row to itself takes up that row's residual. The other free ones share the rest.
    free = [i for i, group in enumerate(groups) if group.domain is None and group.inspect(_is_finite_everywhere)]
    free.sort(key=lambda index: groups[index].function._is_elementwise)
    own = {k: index for index in free if (k := program.entrywise_constraint(index)) is not None}
    if (rows := [k for k in range(len(program.rhs)) if k not in own]) and free:
        for index, move in _least_move(test, free, rows, program.residual(program.forward(x))).items():
            x[index] += move
    residual = program.residual(program.forward(x))
    for k, index in own.items():
        x[index] -= divide(residual[k], groups[index].forward(jnp.ones_like(x[index]))[k])

    left = zip(program.residual(program.forward(x)), test.rows, strict=True)
    holds = [jnp.all(row.beyond_rounding(r / FEASIBLE) == 0) for r, row in left]
    for group, part in zip(groups, x, strict=True):
        if group.domain is not None:
            outside = norm(group.map(lambda member, part: member.function._project(part), part) - part)
            holds.append(outside <= FEASIBLE * ROUNDING * epsilon(part.dtype) * norm(part))
    cost = finite_or(program.objective(x) - objective, jnp.inf)
    return jnp.where(functools.reduce(jnp.logical_and, holds, jnp.array(True)), jnp.maximum(cost, 0), jnp.inf)


def _is_finite_everywhere(member: Group) -> bool:
    return is_free(member.function, zeros(member.source))


def _least_move(test: KKTTest, free: list[int], rows: list[int], residual: Arrays) -> dict[int, Array]:
    """The shortest move of the `free` groups, in balanced units, that cancels the `residual` of some constraints."""
    program, scaling, structs = test.written, test.scaling, [residual[k] for k in rows]
    weights = [divide(1, scaling.row_gains[k]) for k in rows]

    def moves(vector: Array) -> dict[int, Array]:
        dual = dict(zip(rows, map(jnp.multiply, weights, unflatten_real(vector, structs)), strict=True))
        gains = {i: program.groups[i].spread(scaling.gains[i]) * scaling.column_shapes[i] for i in free}
        return {i: within(program.groups[i], rows).adjoint(dual) / gain / gain for i, gain in gains.items()}

    def weighted(arrays: Arrays) -> Array:
        return flatten_real([weight * arrays[k] for weight, k in zip(weights, rows, strict=True)])

    def multiply(vector: Array) -> Array:
        return weighted(program.total(program.groups[i].forward(move) for i, move in moves(vector).items()))

    slope = weighted(residual)
    least = epsilon(slope.dtype) * norm(
        [weight * test.rows[k].typical for weight, k in zip(weights, rows, strict=True)]
    )
    return moves(conjugate_gradients(multiply, jnp.zeros_like(slope), slope, least, MOST_PRODUCTS)[0])


def _slacks(program: Program) -> dict[int, int]:
    """For each constraint that has one, a group with a kink that can take up its residual, if possible cheaply."""
    slacks = {}
    for index, group in sorted(enumerate(program.groups), key=lambda pair: pair[1].function._is_elementwise):
        is_plain = group.smooth is None and group.domain is None and not (program.coupling and program.blocks[index])
        if is_plain and not group.function._is_smooth and (k := program.entrywise_constraint(index)) is not None:
            slacks[k] = index
    return slacks


def _length(group: Group, error: Array, step: Array) -> Array:
    """‖z − x‖²/2T for the move z − x = −T·error."""
    return jnp.sum(group.spread(step) * squared(error)) / 2


def _loss(group: Group, x: Array, gradient: Array, step: Array, normal: Array | None) -> Array:
    """How far a group's term of the Lagrangian is above its least value. `normal` is its domain's share."""
    shares = {"function": gradient}
    if group.domain is not None:
        assert normal is not None
        shares = {"function": gradient + normal, "domain": -normal}
    total = jnp.zeros((), step.dtype)
    for term, share in shares.items():
        error, shortfall = group.map(
            lambda member, *rest, term=term: prox_step(getattr(member, term), *rest), x, share, step
        )
        total += jnp.sum(shortfall) + _length(group, error, step)
    return total

"""Bounds on the optimum from above and below, for a solve that stops on its gap.

For any multiplier y, weak duality gives the lower bound  min over z of f(z) + Re⟨y, Az − b⟩, which is a sum of the
functions' conjugates. One prox with a very long step T finds each, since

    min over z of [f(z) + Re⟨y, Az − b⟩ + ‖z − x‖²/2T]  ≤  f* + ‖x* − x‖²/2T.

The left side tends to the dual bound wherever that is finite, and grows with T where it is not. T is so long that the
last term is within the tolerance for every solution x* within `REACH` times the size of x.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jadmm._core import divide, epsilon, finite_or, inner, squared
from jadmm._optimality._residuals import Errors, KKTTest, relative
from jadmm._optimality._subgradients import prox_step
from jadmm._problem import Group, Program, with_smooth_functions_moved

REACH = 10
SHRINK = 0.4  # of the tolerance, by which a multiplier may be shrunk


def bounded_errors(test: KKTTest, objective: Array, tol: Array) -> Errors:
    """The errors of the test's point, with a gap that is the distance between the bounds.

    The dual residual does not count, so it is left at 0 wherever `test.estimate` already gives it.
    """
    point, written = test.point, test.written
    # A smooth term with no cheap prox is replaced by its tangent, which lies below it.
    moved = with_smooth_functions_moved(written).groups
    pairs = zip(written.groups, moved, strict=True)
    groups = tuple(
        group if group.function._is_elementwise and group.domain is None else other for group, other in pairs
    )
    program = Program(groups, written.rhs, written.coupling, written.layout, written.blocks)
    value, slopes = program.smooth_gradient(point.x)
    size, scales = test.objective_size(objective), test.rough_scales()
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
    losses, repairs = [], [jnp.zeros_like(size)] * len(point.dual)
    slacks = _slacks(program)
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
        repairs[k] = finite_or(_value(group, x - divide(test.residual[k], entries)) - _value(group, x))
    for index, group in enumerate(groups):
        if index not in slacks.values():
            gradient, normal = group.adjoint(dual) + slopes[index], test.normals[index]
            losses.append(_loss(group, point.x[index], gradient, steps[index], normal))

    # Where no slack can make the point feasible, the multiplier prices each entry's violation.
    rows = zip(repairs, point.dual, test.residual, test.rows, strict=True)
    above = sum(jnp.maximum(cost, jnp.sum(jnp.abs(y * row.beyond_rounding(r)))) for cost, y, r, row in rows)
    below = jnp.maximum(sum(losses) - inner(dual, list(test.residual)), 0)
    gap = jnp.where(jnp.isfinite(value), relative(above + below, size), jnp.inf) if test.has_objective else 0 * size
    return Errors(test.primal, test.exact(objective).dual if point.subgradient is None else jnp.zeros_like(gap), gap)


def _slacks(program: Program) -> dict[int, int]:
    """For each constraint that has one, a group with a kink that can take up its residual, if possible cheaply."""
    slacks = {}
    for index, group in sorted(enumerate(program.groups), key=lambda pair: pair[1].function._is_elementwise):
        is_plain = group.smooth is None and group.domain is None and not (program.coupling and program.blocks[index])
        if is_plain and not group.function._is_smooth and (k := program.entrywise_constraint(index)) is not None:
            slacks[k] = index
    return slacks


def _value(group: Group, x: Array) -> Array:
    is_set = group.function._is_indicator
    return jnp.zeros((), x.real.dtype) if is_set else jnp.sum(group.map(lambda member, x: member.function._value(x), x))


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

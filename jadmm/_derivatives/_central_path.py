"""How a point of the central path moves with the data. Unlike a vertex, it moves with every cost.

Tracy and Manchester, "On the differentiability of the primal-dual interior-point method".
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jadmm._core import epsilon, norm, own_settings, replace, squared
from jadmm._derivatives._saddle import ACCURACY
from jadmm._derivatives._sensitivity import Answer, moving, perturbed, undefined_unless
from jadmm._problem import Arrays, Program, Scaling, origin
from jadmm.solvers._interior_point import (
    Conditions,
    InteriorIterate,
    InteriorPlan,
    InteriorState,
    Mehrotra,
    NewtonSystem,
    Units,
    cheapest_side,
)

MOST_STEPS = 100
RIDGE = 0.8  # a power of the precision. With less, redundant constraints would leave noise in their multipliers
REFINEMENTS = 4


class Central(NamedTuple):
    plan: InteriorPlan
    point: InteriorIterate
    exists: Array


def central_point(program: Program, scaling: Scaling, answer: Arrays, size: Array, share: Array) -> Central:
    """The point whose duality gap is this `share` of the objective's `size`."""
    plan = InteriorPlan.of(cheapest_side(program), program, scaling)
    form, precision = plan.form(program), epsilon(program.precision)
    degree = (conditions := Conditions(form)).gap(conditions.any_point())[1]
    mu = share * jnp.where(size > 0, size, squared(plan.size)) / jnp.maximum(degree, 1)
    method = Mehrotra(form, plan, mu)

    def step(carry: tuple[InteriorState, Array, Array]) -> tuple[InteriorState, Array, Array]:
        old, count, _ = carry
        new, units = method.step(old), method.units
        # Where no point is strictly feasible some multipliers grow for ever, but x still settles.
        move = jnp.max(jnp.abs(new.point.x - old.point.x) / units.x)
        is_central = (jnp.abs(new.progress.mu - mu) <= ACCURACY * mu) | (degree == 0)
        return (
            new,
            count + 1,
            is_central & (new.progress.length > 0.5) & (move <= precision**0.5 * units.sizes(new.point)[0]),
        )

    # From the answer, which is on the boundary, steps up the path would be very short. A smooth term may need its x.
    start = replace(origin(program), x=program.zeros() if form.is_quadratic else answer)
    first = method.init(start, None), jnp.zeros((), np.int32), jnp.array(False)
    last, _, has_settled = jax.lax.while_loop(lambda carry: (carry[1] < MOST_STEPS) & ~carry[2], step, first)
    return Central(plan, last.point, has_settled & (share > 0))


def central_answer(program: Program, central: Central) -> Answer:
    """The central point as a function of the program, at a fixed μ."""
    conditions = Conditions(central.plan.form(program))
    point = conditions.primal_dual(_on_path(program, central))
    return Answer(point.x, point.dual, program.objective(point.x))


@jax.custom_jvp
def _on_path(program: Program, central: Central) -> InteriorIterate:
    return central.point


@functools.partial(_on_path.defjvp, symbolic_zeros=True)
@own_settings()
def _on_path_jvp(
    primals: tuple[Program, Central], tangents: tuple[Program, Central]
) -> tuple[InteriorIterate, InteriorIterate]:
    (program, central), plan = primals, primals[1].plan
    point = _on_path(program, central)  # and not `central.point`, so that this rule can be differentiated in turn
    units = Units(Conditions(plan.form(program), plan.side.dense), plan)
    system = units.system(point, jax.lax.stop_gradient(units.sizes(point)))
    change = perturbed(lambda own: Conditions(plan.form(own)).residuals(point), program, moving(tangents[0]))
    aims = [optax.tree.zeros_like(pair.s) for pair in point.pairs]
    found = system.direction(functools.partial(_exactly, system, units), change, aims).change
    return point, jax.tree.map(functools.partial(undefined_unless, central.exists), found)


def _exactly(system: NewtonSystem, units: Units, g: Array, r: Array) -> tuple[Array, Array, Array]:
    """The system's solution without its proximal terms, or NaN."""
    A, rough = system.conditions.A, system.solver(units.plan.side, epsilon(g.dtype) ** RIDGE)

    def multiply(u: tuple[Array, Array]) -> tuple[Array, Array]:
        return system.stiffness(u[0]) - system.damping * u[0] + A.adjoint(u[1]), A.forward(u[0])

    def solve(_: object, rhs: tuple[Array, Array]) -> tuple[Array, Array]:
        def refine(_: Array, carry: tuple) -> tuple:
            change = rough(*optax.tree.sub(multiply(carry[0]), rhs))[:2]
            return optax.tree.add(carry[0], change), change[0]

        blank = optax.tree.zeros_like(rhs)
        found, last = jax.lax.fori_loop(0, REFINEMENTS, refine, (blank, blank[0]))
        left, whole = (
            norm([own[0] * units.x, own[1] * units.y]) for own in (optax.tree.sub(multiply(found), rhs), rhs)
        )
        is_right = (left <= ACCURACY * whole) & (
            norm(last / units.x) <= ACCURACY * norm(found[0] / units.x) + epsilon(g.dtype) ** 0.75 * whole
        )
        return jax.tree.map(lambda part: jnp.where(whole == 0, 0, jnp.where(is_right, part, jnp.nan)), found)

    dx, dy = jax.lax.custom_linear_solve(multiply, (-g, -r), solve, symmetric=True)
    return dx, dy, jnp.zeros((), np.int32)

"""The sizes of a form's entries, and the start. The steps themselves do not depend on any scaling."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Numeric, PyTree, divide, epsilon, finite_or, largest_entries, like, squared, unfused, zeros
from jadmm._problem import Arrays, Group, PrimalDual, Program, Scaling
from jadmm.solvers._interior_point._conditions import Conditions, InteriorIterate, Residuals
from jadmm.solvers._interior_point._form import ConicForm, conic_of, form_of, subgradient
from jadmm.solvers._interior_point._system import NewtonSystem, Proximal
from jadmm.solvers._parts._diagonals import pad, probed_squares
from jadmm.solvers._parts._equilibration import equilibrated
from jadmm.solvers._parts._sides import Side

NEAREST_START = 10  # times the root of the precision: a start's least slack, below which rounding spoils its step
# Powers of the precision. The factorised matrix holds one proximal term's inverse, whose rounding acts as the other.
INVERTED_PROXIMAL, MARGIN = 0.55, 0.7


class InteriorPlan(NamedTuple):
    """In the problem's own units, x is about `size`·√`steps` and the multipliers are about `size`·√`penalties`."""

    side: Side
    steps: Arrays
    penalties: Arrays
    size: Array

    @staticmethod
    def of(side: Side, program: Program, scaling: Scaling) -> InteriorPlan:
        length, slope = (jnp.where(own > 0, own, 1) for own in map(jnp.stack, (scaling.length, scaling.slope)))
        return InteriorPlan(
            side, *equilibrated(form_of(program, side.is_dual).form, scaling), jnp.sqrt(jnp.min(length * slope))
        )

    def form(self, program: Program) -> ConicForm:
        return form_of(program, self.side.is_dual)


def _largest(primal: Iterable[Array], dual: Iterable[Array]) -> Array:
    return largest_entries(list(map(jnp.abs, primal)), list(map(jnp.abs, dual)))


def _by_entry(weights: Array, struct: PyTree) -> Array:
    """A weight for each real entry."""
    weights = jnp.broadcast_to(pad(weights, struct), struct.shape)
    return jax.lax.complex(weights, weights) if jnp.iscomplexobj(struct) else weights


def _slopes(group: Group, move: Array) -> list[Array]:
    """The changes of a group's arguments."""
    return jax.jvp(lambda x: [term.argument for term in conic_of(group, x).terms], (zeros(move),), (move,))[1]


class Units:
    """`x` and `y` have those of each entry, and `stiffness` has each term's natural ratio of multiplier to argument."""

    def __init__(self, conditions: Conditions, plan: InteriorPlan) -> None:
        self.conditions, self.plan, form = conditions, plan, conditions.form
        groups = form.program.groups
        steps = list(map(_by_entry, plan.steps, (group.struct for group in groups)))
        self.x = jnp.sqrt(form.flat(steps))
        self.y = jnp.sqrt(form.flat_rows(list(map(_by_entry, plan.penalties, form.program.rhs))))

        def row_squares(index: int) -> list[Array]:
            group, roots = groups[index], jnp.sqrt(steps[index].real).astype(steps[index].dtype)
            if form.conics[index].is_plain:
                return list(map(squared, _slopes(group, roots)))
            return probed_squares(lambda x: _slopes(group, roots * x), like(roots))

        squares = form.joined([part for index in range(len(groups)) for part in row_squares(index)])
        self.stiffness = [
            1 / jnp.broadcast_to(cone.evened(jnp.where(own > 0, own, 1 / squared(plan.size))), own.shape)
            for cone, own in zip(conditions.cones, squares, strict=True)
        ]

    def errors(self, residuals: Residuals) -> Array:
        """The largest primal and the largest dual residual."""
        primal, dual = [residuals.equalities * self.y], [residuals.stationarity * self.x]
        for (slack, normal), stiffness in zip(residuals.terms, self.stiffness, strict=True):
            roots = jnp.sqrt(stiffness)
            if normal is None:
                primal += [part * roots for part in jax.tree.leaves(slack)]
            else:
                primal.append(normal * roots)
                dual += [part / roots for part in jax.tree.leaves(slack)]
        return unfused(_largest(primal, dual))

    def sizes(self, point: InteriorIterate) -> Array:
        """Those of x and of the equalities' multipliers."""
        terms = zip(self.conditions.cones, self.conditions.multipliers(point), self.stiffness, strict=True)
        dual = [point.y / self.y, *(cone.equalities(v) * jax.lax.rsqrt(own) for cone, v, own in terms)]
        return unfused(jnp.maximum(_largest([point.x / self.x], dual), self.plan.size))

    def system(self, point: InteriorIterate, sizes: Array, least: Numeric = 0.0) -> NewtonSystem:
        """The Newton system, with proximal terms whose errors are about alike at a point of these sizes."""
        is_dual, precision = self.plan.side.is_dual, epsilon(sizes.dtype)
        strong, ratio = precision**INVERTED_PROXIMAL, jnp.sqrt(sizes[1] / sizes[0])
        # On the primal side the ridge damps x in proportion to its true curvature, which these units may overrate.
        damping = jnp.maximum(strong if is_dual else precision**2, least) * ratio
        compliance = jnp.maximum(precision if is_dual else strong, least) / ratio
        margin = precision ** (1 if is_dual else MARGIN) * sizes[0]
        terms = zip(self.conditions.cones, self.stiffness, strict=True)
        proximal = Proximal(
            damping / squared(self.x),
            compliance / squared(self.y),
            [(strong / ratio if cone.is_rounded else compliance) / own for cone, own in terms],
            [margin * jax.lax.rsqrt(own) for own in self.stiffness],
        )
        return NewtonSystem(self.conditions, is_dual, point, proximal)

    def iterate(self, point: PrimalDual) -> InteriorIterate:
        """A point of the program with its terms' slacks and multipliers."""
        form = self.conditions.form
        point = form.form.restrict(point)
        pulls = form.program.adjoint(point.dual)
        multipliers = [v for index, x in enumerate(point.x) for v in self._multipliers(index, x, -pulls[index])]
        return self.conditions.paired((form.flat(point.x), form.flat_rows(point.dual), form.joined(multipliers)))

    def _multipliers(self, index: int, x: Array, pull: Array) -> list[Array]:
        """Those of a group's terms that share equally what its gradient leaves of the `pull` on it."""
        group, conic = self.conditions.form.program.groups[index], self.conditions.form.conics[index]
        blank = [zeros(term.argument) for term in conic.terms]
        if not (conic.terms and conic.is_plain):
            return blank
        slopes, transposed = jax.vjp(functools.partial(_slopes, group), jnp.ones_like(x))
        gains = transposed([slope.conj() for slope in slopes])[0].real
        return _slopes(group, divide(finite_or(pull - subgradient(group, x, blank)), gains))

    def distances(self, point: InteriorIterate) -> Array:
        """The primal and the dual residual at a point that may lie outside the cones."""
        conditions = self.conditions
        errors = self.errors(conditions.residuals(conditions.centred(point, self.stiffness, 0.0)))
        return jnp.maximum(errors, jnp.minimum(errors[::-1], self.plan.size))

    def central(
        self, point: InteriorIterate, distances: Array, share: Numeric, least: Numeric = 0.0
    ) -> tuple[InteriorIterate, Array]:
        """The central iterate near a point, and its μ. Its slacks are at least this `share` of the `distances`."""
        size = self.plan.size
        primal, dual = jnp.maximum(share * distances, NEAREST_START * epsilon(size.dtype) ** 0.5 * size)
        stiffness, mu = [own * (dual / primal) for own in self.stiffness], jnp.maximum(primal * dual, least)
        return self.conditions.centred(point, stiffness, mu), mu

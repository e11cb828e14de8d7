"""The Newton system of the interior-point method, and the way to solve it that its structure allows.

With Λ = ∇²φ + GᵀDG + ρ for the terms' Hessians D, and the proximal terms ρ and δ, it is

    Λ·dx + Aᵀ·dy = −g,    A·dx − δ·dy = −r.

The primal side factorises Λ + AᵀA/δ, and the dual side AΛ⁻¹Aᵀ + δ.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    Numeric,
    PyTree,
    divide,
    epsilon,
    flatten_real,
    inner,
    largest_entries,
    squared,
    unflatten_real,
    unfused,
)
from jadmm._linalg import Map, materialise
from jadmm.functions._conic import Intervals
from jadmm.solvers._interior_point._conditions import Conditions, InteriorIterate, LinearTerm, Residuals
from jadmm.solvers._interior_point._cones import PairStep
from jadmm.solvers._interior_point._form import is_diagonal
from jadmm.solvers._parts._search import step_length
from jadmm.solvers._parts._sides import Side, iterative_inverse

CG_TOLERANCE = 0.6  # a power of the precision
MOST_CG_ITERATIONS = 5000


class Direction(NamedTuple):
    change: InteriorIterate
    steps: list[PairStep]
    inner_iterations: Array


Solve = Callable[[Array, Array], tuple[Array, Array, Array]]  # g and r give dx, dy and the inner iterations


class Proximal(NamedTuple):
    """The weights that keep the system regular. They shorten a step and move no fixed point.

    Attributes:
        damping: ρ, for each entry of x.
        compliance: δ, for each equality.
        compliances: The same for each term's entries.
        margins: What is added to each slack in a Hessian, which would otherwise drown all others in its rounding.
    """

    damping: Array
    compliance: Array
    compliances: list[Array]
    margins: list[Array]


class NewtonSystem:
    def __init__(self, conditions: Conditions, is_dual: bool, point: InteriorIterate, proximal: Proximal) -> None:
        self.conditions, (self.damping, self.compliance, compliances, margins) = conditions, proximal
        self.terms = list(map(LinearTerm, conditions.terms, conditions.cones, point.pairs, compliances, margins))
        self.curvature = jax.linearize(jax.grad(conditions.form.smooth_value), point.x)[1]
        self.inverse = self._power(lambda value: 1 / value) if is_dual else None

    def weigh(self, vector: Array) -> Array:
        """D times the change of all arguments."""
        parts = zip(self.terms, self.conditions.by_term(vector), strict=True)
        return self.conditions.flat([term.weigh(part) for term, part in parts])

    def stiffness(self, dx: Array) -> Array:
        """Λ·dx."""
        G = self.conditions.G
        return self.curvature(dx) + self.damping * dx + G.adjoint(self.weigh(G.forward(dx)))

    def multiply(self, vector: Array) -> Array:
        """The product with the matrix that is factorised."""
        A = self.conditions.A
        if self.inverse is not None:
            return A.forward(self.inverse(A.adjoint(vector))) + self.compliance * vector
        return self.stiffness(vector) + A.adjoint(A.forward(vector) / self.compliance)

    def _power(self, power: Map) -> Map:
        """A power of Λ. Each group is diagonal, or is one term whose eigenvectors its other parts share."""
        conditions, form = self.conditions, self.conditions.form
        groups, ones = form.program.groups, [jnp.ones(g.struct.shape, g.struct.dtype) for g in form.program.groups]
        flat = flatten_real(ones)
        is_even = [isinstance(term.set, Intervals) for term in conditions.terms]
        slopes = conditions.by_term(conditions.G.forward(flat))
        parts = zip(self.terms, slopes, is_even, strict=True)
        even = conditions.flat([term.weigh(slope) if is_own else 0 * slope for term, slope, is_own in parts])
        diagonal = self.curvature(flat) + self.damping * flat + conditions.G.adjoint(even)
        diagonals = [part.real for part in unflatten_real(unfused(diagonal), ones)]
        others = iter(
            (term, slope) for term, slope, is_own in zip(self.terms, slopes, is_even, strict=True) if not is_own
        )

        def inverse(index: int) -> Map:
            if is_diagonal(groups[index], form.conics[index]):
                return functools.partial(jnp.multiply, power(diagonals[index]))
            term, slope = next(others)
            shift, phase = diagonals[index].reshape(slope.shape), divide(slope, jnp.abs(slope), 1)
            solve = term.hessian(lambda value: power(squared(slope) * value + shift))
            return lambda v: (phase.conj() * solve(phase * v.reshape(slope.shape))).reshape(v.shape)

        inverses = list(map(inverse, range(len(groups))))
        return lambda v: flatten_real([own(part) for own, part in zip(inverses, unflatten_real(v, ones), strict=True)])

    def _matrix(self, struct: ShapeDtypeStruct) -> Array:
        A, G = self.conditions.A.columns, self.conditions.G.columns
        if self.inverse is not None and A is not None:
            half = unfused(jax.vmap(self._power(jax.lax.rsqrt), 1)(A))  # whose rounding leaves the product definite
            return jnp.einsum("ik,jk->ij", half, half) + jnp.diag(self.compliance)
        if self.inverse is not None or A is None or G is None:
            return materialise(self.multiply, struct)
        hessian = self.conditions.hessian
        hessian = materialise(self.curvature, struct) if hessian is None else hessian
        weighted = unfused(jnp.concatenate([jax.vmap(self.weigh)(G), A / self.compliance[None]], axis=1))
        return hessian + jnp.diag(self.damping) + jnp.einsum("ik,jk->ij", weighted, jnp.concatenate([G, A], axis=1))

    def solver(self, side: Side, ridge: Numeric) -> Solve:
        struct, A = ShapeDtypeStruct((side.size,), self.damping.dtype), self.conditions.A
        if math.isinf(side.cost):
            tolerance = epsilon(struct.dtype) ** CG_TOLERANCE
            inverse = iterative_inverse(self.multiply, struct, tolerance, MOST_CG_ITERATIONS)
        else:
            factor = side.inverse(self.multiply, lambda: self._matrix(struct), struct.dtype, ridge)

            def inverse(rhs: Array) -> tuple[Array, Array]:
                return factor(rhs), jnp.zeros((), np.int32)

        def solve(g: Array, r: Array) -> tuple[Array, Array, Array]:
            if self.inverse is None:
                dx, count = inverse(-g - A.adjoint(r / self.compliance))
                return dx, (A.forward(dx) + r) / self.compliance, count
            dy, count = inverse(r - A.forward(self.inverse(g)))
            return -self.inverse(g + A.adjoint(dy)), dy, count

        return solve

    def direction(self, solve: Solve, residuals: Residuals, aims: Sequence[PyTree]) -> Direction:
        """The step that removes the residuals, and in which the pairs follow their aims."""
        conditions, G = self.conditions, self.conditions.G

        def followed(moves: Sequence[Array]) -> list[tuple[Array, PairStep]]:
            return list(map(LinearTerm.follow, self.terms, moves, residuals.terms, aims))

        unmoved = [change for change, _ in followed([jnp.zeros_like(term.argument) for term in conditions.terms])]
        dx, dy, count = solve(residuals.stationarity + G.adjoint(conditions.flat(unmoved)), residuals.equalities)
        found = followed(conditions.by_term(G.forward(dx)))
        inside = [None if term.softness is None else own[0] for term, own in zip(conditions.terms, found, strict=True)]
        steps = [step for _, step in found]
        return Direction(InteriorIterate(dx, dy, [step.plain for step in steps], inside), steps, count)

    def safe_length(self, x: Array, dx: Array, length: Array) -> Array:
        """`length`, or the shorter one at which φ has curved upwards by half as much again as this system foresaw."""
        if self.conditions.form.is_quadratic:
            return length
        slope, move = jax.value_and_grad(self.conditions.form.smooth_value), length * dx
        first, whole, own = (inner(part, move) for part in (slope(x)[1], self.stiffness(move), self.curvature(move)))

        def excess(t: Array) -> Array:
            value, gradient = slope(x + t * move)
            # Outside the domain of a logarithm, its gradient is still finite.
            return inner(gradient, move) - first + t * (whole - own) - 1.5 * whole + 0 * value

        return length * jnp.where(whole > 0, step_length(excess, -1.5 * whole), 1)

    def longest(self, found: Direction, most: float) -> Array:
        """The longest step along a direction that stays in all the cones, up to `most`."""
        least = jnp.full(1, 1 / most, self.damping.dtype)
        blocking = [term.scaling.blocking(step) for term, step in zip(self.terms, found.steps, strict=True)]
        return 1 / jnp.maximum(*largest_entries(*zip((least, least), *blocking, strict=True)))

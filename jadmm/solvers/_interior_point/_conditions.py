"""The conditions of the central path, and each term's linearisation.

Each term has a multiplier v, so that ∇φ + Σ_k G_kᵀv_k + Aᵀy = 0. For an indicator, the argument lies in the set and v
is a normal there. For a support function, v lies in the set and the argument, less κv, is a normal there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import Numeric, PyTree, divide, flatten_real, like, sums, unflatten_real, unfused, zeros
from jadmm._linalg import LinearMap, Map, entries, materialise
from jadmm._problem import Arrays, PrimalDual
from jadmm.functions._conic import ConicTerm
from jadmm.solvers._interior_point._cones import Cone, Pair, PairStep, Semidefinite, cone_of
from jadmm.solvers._interior_point._form import ConicForm, subgradient
from jadmm.solvers._parts._diagonals import pad

ALWAYS_STORED, STORED_BESIDE_MATRICES = 2**16, 2**24  # entries of a matrix
GROWTH = 4  # the most entries of a stored matrix for each one of the data

Values = tuple[Array, Array, list[Array]]  # x, y and each term's multiplier


class InteriorIterate(NamedTuple):
    """`inside` holds each support function's multiplier, and None for an indicator."""

    x: Array
    y: Array
    pairs: list[Pair]
    inside: list[Array | None]


class TermResidual(NamedTuple):
    slack: PyTree
    normal: Array | None


class Residuals(NamedTuple):
    """Those of all conditions but s∘z = μ."""

    stationarity: Array
    equalities: Array
    terms: list[TermResidual]


class Conditions:
    """A form's affine maps and its constant Hessian. Those that a `dense` side is formed from may be stored."""

    def __init__(self, form: ConicForm, dense: Literal["primal", "dual", None] = None) -> None:
        self.form, origin = form, zeros(form.unknown)
        arrays, self.offset = form.expanded(origin)
        self.terms = form.terms(arrays)
        self.cones = [cone_of(term.set) for term in self.terms]
        room = max(ALWAYS_STORED, GROWTH * entries(form.program)) if dense else 0
        if dense == "dual" and any(isinstance(cone, Semidefinite) for cone in self.cones):
            room = max(room, STORED_BESIDE_MATRICES)  # each column costs products of matrices anyway
        self.A = LinearMap.of(lambda x: form.expanded(x)[1], origin, room)
        room *= dense == "primal"
        self.G = LinearMap.of(lambda x: self.flat([t.argument for t in form.terms(form.expanded(x)[0])]), origin, room)
        self.hessian = None
        if form.is_quadratic and origin.size**2 <= room:
            self.hessian = materialise(jax.linearize(jax.grad(form.smooth_value), origin)[1], origin)

    def flat(self, arrays: Sequence[Array]) -> Array:
        return flatten_real([jnp.zeros(0, self.offset.dtype), *arrays])

    def by_term(self, vector: Array) -> tuple[Array, ...]:
        return unflatten_real(vector, [like(term.argument) for term in self.terms]) if self.terms else ()

    def arguments(self, x: Array) -> list[Array]:
        return [term.argument + part for term, part in zip(self.terms, self.by_term(self.G.forward(x)), strict=True)]

    def multipliers(self, point: InteriorIterate) -> list[Array]:
        parts = zip(self.cones, point.pairs, point.inside, strict=True)
        return [cone.normal(pair.z) if v is None else v for cone, pair, v in parts]

    def paired(self, values: Values) -> InteriorIterate:
        """These values with their slacks, which may lie outside the cones."""
        x, y, multipliers = values
        parts = list(zip(self.terms, self.cones, self.arguments(x), multipliers, strict=True))
        pairs = [cone.paired(*((u, v) if t.softness is None else (v, u - t.softness * v))) for t, cone, u, v in parts]
        return InteriorIterate(x, y, pairs, [None if term.softness is None else v for term, _, _, v in parts])

    def centred(self, point: InteriorIterate, stiffness: Sequence[Array], mu: Numeric) -> InteriorIterate:
        """The nearest iterate with s∘z = μ."""
        parts = zip(self.cones, point.pairs, point.inside, stiffness, strict=True)
        return point._replace(
            pairs=[cone.centred(pair, own if v is None else 1 / own, mu) for cone, pair, v, own in parts]
        )

    def gap(self, point: InteriorIterate) -> tuple[Array, Array]:
        """⟨s, z⟩ over all cones, and their degree."""
        gaps = [sums(*cone.gap(pair)) for cone, pair in zip(self.cones, point.pairs, strict=True)]
        zero = jnp.zeros((), point.x.dtype)
        return sum((gap for gap, _ in gaps), zero), sum((degree for _, degree in gaps), zero)

    def any_point(self) -> InteriorIterate:
        """An iterate inside the cones, for what depends only on their structure."""
        x, y = zeros(self.form.unknown), zeros(self.form.multiplier)
        ones = [jnp.ones(term.argument.shape, x.dtype) for term in self.terms]
        return self.centred(self.paired((x, y, [term.argument for term in self.terms])), ones, 1.0)

    def primal_dual(self, point: InteriorIterate, steps: Arrays | None = None) -> PrimalDual:
        """An iterate as a point of the written program.

        With `steps`, one prox puts each variable exactly on the bounds and kinks that hold it.
        """
        form, program = self.form, self.form.program
        x, dual, slopes = list(form.expanded(point.x)[0]), form.rows(point.y), []
        for index, multipliers in enumerate(form.by_group(self.multipliers(point))):
            group = program.groups[index]
            whole, own = (subgradient(group, x[index], multipliers, part) for part in (None, "function"))
            if steps is not None and not group.function._is_smooth:
                step = pad(steps[index], own)
                centre = unfused(x[index] + step * own)
                x[index] = group.map(lambda member, v, step: member.function._prox(v, step), centre, steps[index])
                exact = (centre - x[index]) / step
                whole, own = (exact if group.smooth is None else whole - own + exact), exact
            slopes.append(own)
            dual |= {k: -divide(whole, form.coefficient(k).conj()) for k, i in form.slacks.items() if i == index}
        duals = tuple(dual[k] for k in range(len(program.rhs)))
        return form.form.recover(PrimalDual(tuple(x), duals, subgradient=tuple(slopes)))

    def residuals(self, point: InteriorIterate) -> Residuals:
        def own(term: ConicTerm, cone: Cone, argument: Array, pair: Pair, v: Array | None) -> TermResidual:
            if v is None or term.softness is None:
                return TermResidual(optax.tree.sub(cone.slack(argument), pair.s), None)
            return TermResidual(
                optax.tree.sub(cone.slack(v), pair.s), argument - term.softness * v - cone.normal(pair.z)
            )

        pull = self.G.adjoint(self.flat(self.multipliers(point))) + self.A.adjoint(point.y)
        terms = list(map(own, self.terms, self.cones, self.arguments(point.x), point.pairs, point.inside))
        return Residuals(jax.grad(self.form.smooth_value)(point.x) + pull, self.A.forward(point.x) + self.offset, terms)


class LinearTerm:
    """A term's conditions near an iterate, with the `compliance` and the `margin` of `Cone.scaling`."""

    def __init__(self, term: ConicTerm, cone: Cone, pair: Pair, compliance: Array, margin: Array) -> None:
        self.term, self.cone, self.margin = term, cone, margin
        self.scaling = cone.scaling(pair, compliance, margin if term.softness is None else jnp.zeros_like(margin))
        self.weigh = self.hessian(lambda value: value)

    def hessian(self, fn: Callable[[Array], Array]) -> Map:
        """The map from the argument's change to the multiplier's, with `fn` applied to its eigenvalues."""
        if (softness := self.term.softness) is None:
            return self.scaling.hessian(fn)
        # The multiplier's set has about the size 1, so a margin on the argument is a softness.
        return self.scaling.hessian(lambda value: fn(1 / (value + softness + self.margin)))

    def follow(self, move: Array, residual: TermResidual, aim: PyTree) -> tuple[Array, PairStep]:
        """The changes of the multiplier and of the pair, if the argument changes by `move`."""

        def pair_step(change: Array) -> PairStep:
            return self.scaling.step(optax.tree.add(self.cone.lift(change), residual.slack), aim)

        if residual.normal is None:
            step = pair_step(move)
            return self.cone.normal(step.plain.z), step
        change = self.weigh(move + residual.normal - self.cone.normal(self.scaling.step(residual.slack, aim).plain.z))
        return change, pair_step(change)

"""The subproblem of the proximal method of multipliers, as a smooth convex function of x or of the multiplier.

With a centre (x₀, y₀), diagonal steps σ and diagonal penalties ρ, it is the saddle point of

    f(x) + Re⟨y, Ax − b⟩ + ½‖x − x₀‖²/σ − ½‖y − y₀‖²/ρ.

A prox eliminates every term that has a kink. In both formulations, what is left of the unknown u has the gradient

    slope(u) + Bᴴ·prox(B·u),

in which B is linear and each piece of `prox` costs at most one prox.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._core import Numeric, divide, real_size, replace, squared
from jadmm._problem import Arrays, Chain, Copy, Group, PrimalDual, Program, lift, with_smooth_functions_moved, within
from jadmm.functions import Zero
from jadmm.operators import Matrix
from jadmm.solvers._parts._diagonals import pad
from jadmm.solvers._parts._misfits import with_misfits
from jadmm.solvers._parts._sides import Formulations, SlackForm, slacks_of
from jadmm.solvers._parts._update import prox_iterates

Rows = Callable[[Array | slice], Array]


class Centre(NamedTuple):
    """x₀, y₀, σ and ρ, with an array for each group or constraint."""

    x: Arrays
    dual: Arrays
    steps: Arrays
    penalties: Arrays


class Formulation(SlackForm):
    """A prox eliminates each slack along with its multiplier."""

    @property
    def size(self) -> int:
        return sum(map(real_size, self.unknown(self.program.zeros(), self.program.rhs)))

    @property
    def is_quadratic(self) -> bool:
        smooth = [group.smooth for group in self.program.groups if group.smooth is not None]
        return self.program.coupling is None and all(term._is_quadratic for term in smooth)

    def unknown(self, x: Sequence[Array], dual: Sequence[Array]) -> Arrays:
        raise NotImplementedError

    def damping(self, centre: Centre) -> Arrays:
        """The Hessian of the unknown's own proximal term."""
        raise NotImplementedError

    def slope(self, centre: Centre, unknown: Arrays) -> Arrays:
        raise NotImplementedError

    def image(self, unknown: Arrays) -> Arrays:
        """B·u, in pieces."""
        raise NotImplementedError

    def pull(self, proxes: Arrays, without: Collection[int] = ()) -> Arrays:
        """Bᴴ times the pieces, `without` some."""
        raise NotImplementedError

    def prox(self, centre: Centre, piece: int, image: Array) -> Array:
        raise NotImplementedError

    def proximable(self, piece: int) -> Group | None:
        """The group whose prox a piece calls."""
        raise NotImplementedError

    def dense_rows(self, piece: int) -> list[Rows | None] | None:
        """If a piece of B is made of dense matrices: for each array of the unknown, a map from indices to its rows."""
        raise NotImplementedError

    def point(self, centre: Centre, unknown: Arrays) -> PrimalDual:
        """The variables and multipliers that go with the unknown, and the subgradients that each prox implies."""
        raise NotImplementedError

    def gradient(self, centre: Centre, point: PrimalDual) -> Arrays:
        """The gradient at the unknown that gave a point."""
        raise NotImplementedError

    def proxes(self, centre: Centre, images: Arrays) -> Arrays:
        return tuple(self.prox(centre, piece, image) for piece, image in enumerate(images))


class DualFormulation(Formulation):
    """u = y and B = −Aᴴ, and the prox is x = prox(x₀ − σAᴴy). There is a piece for each group."""

    def unknown(self, x: Sequence[Array], dual: Sequence[Array]) -> Arrays:
        return tuple(dual)

    def damping(self, centre: Centre) -> Arrays:
        return tuple(1 / pad(penalty, y) for penalty, y in zip(centre.penalties, centre.dual, strict=True))

    def slope(self, centre: Centre, unknown: Arrays) -> Arrays:
        terms = zip(self.program.rhs, self.damping(centre), unknown, centre.dual, strict=True)
        return tuple(b + damping * (y - last) for b, damping, y, last in terms)

    def image(self, unknown: Arrays) -> Arrays:
        return tuple(-part for part in self.program.adjoint(unknown))

    def pull(self, proxes: Arrays, without: Collection[int] = ()) -> Arrays:
        pieces = enumerate(zip(self.program.groups, proxes, strict=True))
        return self.program.total(group.forward(-x) for piece, (group, x) in pieces if piece not in without)

    def gradient(self, centre: Centre, point: PrimalDual) -> Arrays:
        return tuple(map(jnp.add, self.slope(centre, point.dual), self.pull(point.x)))

    def prox(self, centre: Centre, piece: int, image: Array) -> Array:
        group, step = self.program.groups[piece], centre.steps[piece]
        argument = centre.x[piece] + pad(step, image) * image
        return group.map(lambda member, v, step: member.function._prox(v, step), argument, step)

    def proximable(self, piece: int) -> Group:
        return self.program.groups[piece]

    def dense_rows(self, piece: int) -> list[Rows | None] | None:
        group = self.program.groups[piece]
        return _rows_of([(group, k) for k in range(len(self.program.rhs))], lambda A, at: A[:, at].T)

    def point(self, centre: Centre, unknown: Arrays) -> PrimalDual:
        x = self.proxes(centre, images := self.image(unknown))
        terms = zip(images, centre.x, x, centre.steps, strict=True)
        return PrimalDual(x, unknown, subgradient=tuple(w + (last - p) / pad(step, p) for w, last, p, step in terms))


class PrimalFormulation(Formulation):
    """u holds the groups without a kink and B = A, and the prox is y. There is a piece for each constraint."""

    def _with(self, unknown: Arrays, others: Sequence[Array]) -> Arrays:
        kept = dict(zip(self.kept, unknown, strict=True))
        return tuple(kept.get(index, other) for index, other in enumerate(others))

    def unknown(self, x: Sequence[Array], dual: Sequence[Array]) -> Arrays:
        return tuple(x[index] for index in self.kept)

    def damping(self, centre: Centre) -> Arrays:
        return tuple(1 / pad(centre.steps[index], centre.x[index]) for index in self.kept)

    def smooth_gradient(self, unknown: Arrays, others: Arrays) -> tuple[Array, Arrays]:
        """The smooth parts' value, and their gradient in the unknown."""
        value, slopes = self.program.smooth_gradient(self._with(unknown, others))
        return value, self.unknown(slopes, ())

    def slope(self, centre: Centre, unknown: Arrays) -> Arrays:
        value, slopes = self.smooth_gradient(unknown, centre.x)
        # Outside the domain of a logarithm, its gradient is still finite.
        undefined = jnp.where(jnp.isfinite(value), 0, jnp.nan).astype(value.dtype)
        terms = zip(slopes, self.damping(centre), unknown, self.unknown(centre.x, ()), strict=True)
        return tuple(slope + damping * (x - last) + undefined for slope, damping, x, last in terms)

    def image(self, unknown: Arrays) -> Arrays:
        return self.program.total(self.program.groups[i].forward(x) for i, x in zip(self.kept, unknown, strict=True))

    def pull(self, proxes: Arrays, without: Collection[int] = ()) -> Arrays:
        pieces = [piece for piece in range(len(proxes)) if piece not in without]
        return tuple(within(self.program.groups[index], pieces).adjoint(proxes) for index in self.kept)

    def gradient(self, centre: Centre, point: PrimalDual) -> Arrays:
        return tuple(map(jnp.add, self.slope(centre, self.unknown(point.x, point.dual)), self.pull(point.dual)))

    def prox(self, centre: Centre, piece: int, image: Array) -> Array:
        return self._eliminated(centre, piece, image)[0]

    def _eliminated(self, centre: Centre, k: int, image: Array) -> Arrays:
        """A constraint's multiplier, and its slack and the slack's subgradient if it has one."""
        penalty = centre.penalties[k]
        without_slack = centre.dual[k] + pad(penalty, image) * (image - self.program.rhs[k])
        if k not in self.slacks:
            return (without_slack,)

        def solve(member: Group, y: Array, last: Array, step: Array, penalty: Array) -> Arrays:
            a: Numeric = member.operators[k].values  # type: ignore[attr-defined]
            weight = penalty * squared(a) + 1 / step
            argument = (last / step - jnp.conj(a) * y) / weight
            slack = member.function._prox(argument, 1 / weight)
            subgradient = weight * (argument - slack)
            # Stationarity gives y + ρ·a·slack without its cancellation, so an inactive row's multiplier is tiny.
            return divide((last - slack) / step - subgradient, jnp.conj(a), y), slack, subgradient

        index = self.slacks[k]
        return self.program.groups[index].map(solve, without_slack, centre.x[index], centre.steps[index], penalty)

    def proximable(self, piece: int) -> Group | None:
        return self.program.groups[self.slacks[piece]] if piece in self.slacks else None

    def dense_rows(self, piece: int) -> list[Rows | None] | None:
        return _rows_of([(self.program.groups[index], piece) for index in self.kept], operator.getitem)

    def point(self, centre: Centre, unknown: Arrays) -> PrimalDual:
        found = [self._eliminated(centre, k, image) for k, image in enumerate(self.image(unknown))]
        x, subgradient = list(self._with(unknown, centre.x)), list(self.program.zeros())
        for k, index in self.slacks.items():
            _, x[index], subgradient[index] = found[k]
        return PrimalDual(tuple(x), tuple(parts[0] for parts in found), subgradient=tuple(subgradient))


def _rows_of(terms: Sequence[tuple[Group, int]], pick: Callable[..., Array]) -> list[Rows | None] | None:
    """`pick` from each group's matrix in a constraint, or None where it has no term. Every term must be a matrix."""
    found = [group.operators.get(k) for group, k in terms]
    present = [(group, A) for (group, _), A in zip(terms, found, strict=True) if A is not None]
    if not present or not all(isinstance(A, Matrix) and g.struct.ndim == g.source.ndim == 1 for g, A in present):
        return None
    return [functools.partial(pick, A.A) if isinstance(A, Matrix) else None for A in found]


def _has_prox_alone(program: Program, index: int) -> bool:
    group, is_coupled = program.groups[index], program.coupling is not None and program.blocks[index]
    return group.smooth is None and not prox_iterates(group.function) and not is_coupled


def primal_formulation(program: Program) -> PrimalFormulation:
    """Domains, and the kinks of all but slacks, move to copies, which are slacks in their turn."""
    written = (domains := lift(program)).reduced.groups

    def can_eliminate(index: int, is_even: bool) -> bool:
        return _has_prox_alone(domains.reduced, index) and (is_even or written[index].function._is_elementwise)

    slacks = slacks_of(domains.reduced, can_eliminate)
    moved = with_smooth_functions_moved(domains.reduced).groups
    groups = tuple(written[i] if i in slacks.values() else group for i, group in enumerate(moved))
    kinked = [i for i, group in enumerate(groups) if i not in slacks.values() and not isinstance(group.function, Zero)]
    copies = lift(replace(domains.reduced, groups=groups), dict.fromkeys(kinked, Copy.PROX))
    slacks |= {len(domains.reduced.rhs) + count: len(groups) + count for count in range(len(kinked))}
    return PrimalFormulation(Chain(copies.reduced, (domains, copies)), slacks)


def dual_formulation(program: Program) -> DualFormulation | None:
    """None if some term has no cheap prox, or if there is no multiplier to solve for."""
    domains = lift(program)
    misfits = with_misfits(domains.reduced)
    program = misfits.reduced
    if not program.rhs or not all(_has_prox_alone(program, index) for index in range(len(program.groups))):
        return None
    return DualFormulation(Chain(program, (domains, misfits)), {})


formulation_of = Formulations[Formulation](primal_formulation, dual_formulation)

"""The block update that every solver shares.

Each method minimises, one block at a time,

    h(x) + Re⟨gradient, x − anchor⟩ + ½ Σ_j c_j·‖x − anchor‖²_(G_j),

for fixed quadratic forms G_j, such as AᴴA and I, whose coefficients c_j follow the penalty. A linearised constraint or
smooth part is in `gradient`, with a diagonal form that majorises it.
Lu, Feng, Yan and Lin, "A unified alternating direction method of multipliers by majorization minimization".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Module, Numeric, PyTree, gradient, zeros
from jadmm._linalg import Gram, LinearSolver, QuadraticForm, combination, total
from jadmm._problem import Group
from jadmm.functions import Function
from jadmm.functions._arguments import takes_step


class Subproblem(NamedTuple):
    """One member's data in the formula above.

    Attributes:
        factor: What the update's `factor` gave for these coefficients.
        tolerance: For inner solvers alone.
    """

    anchor: Array
    gradient: Array
    coefficients: tuple[Numeric, ...]
    factor: Array | None = None
    tolerance: Numeric = 0.0


class Result(NamedTuple):
    """`subgradient` is in ∂h(x); it is None if h is smooth."""

    x: Array
    subgradient: Array | None
    memory: PyTree
    inner_iterations: Array | None = None


class Update(Module):
    """A way to solve one member's subproblem, with whatever it factorised beforehand."""

    def factor(self, coefficients: Sequence[Numeric]) -> Array | None:
        """Work that must be redone when the coefficients change."""
        return None

    def first(self, member: Group, x: Array) -> Result:
        """A result at `x` with the structure of those that `solve` returns, to start a loop with."""
        return Result(x, None, None)

    def solve(self, member: Group, problem: Subproblem, memory: PyTree) -> Result:
        raise NotImplementedError


class ProxUpdate(Update):
    """The forms are diagonal, so the subproblem is one prox."""

    diagonals: tuple[Numeric, ...]

    def first(self, member: Group, x: Array) -> Result:
        return Result(
            x, None if member.function._is_smooth else jnp.zeros_like(x), member.function._memory(member.source)
        )

    def solve(self, member: Group, problem: Subproblem, memory: PyTree) -> Result:
        weight = combination(problem.coefficients, self.diagonals)
        # An entry that nothing weighs gets a proximal term, which moves no solution.
        weight = jnp.where(weight > 0, weight, jnp.where(jnp.max(weight) > 0, jnp.max(weight), 1))
        centre = problem.anchor - problem.gradient / weight
        x, memory = member.function._warm_prox(centre, 1 / weight, memory)
        return Result(x, None if member.function._is_smooth else weight * (centre - x), memory)


class LinearUpdate(Update):
    """h is quadratic, so the subproblem is one linear system. Its Hessian is the linear_solver's last form."""

    linear_solver: LinearSolver

    def factor(self, coefficients: Sequence[Numeric]) -> Array | None:
        return self.linear_solver.factor([*coefficients, 1.0])

    def solve(self, member: Group, problem: Subproblem, memory: PyTree) -> Result:
        slope = problem.gradient + gradient(differentiable_terms(member), problem.anchor)[1]
        return Result(
            problem.anchor - self.linear_solver.solve(problem.factor, [*problem.coefficients, 1.0], slope), None, None
        )


def terms_of(member: Group) -> list[Function]:
    return [term for term in (member.function, member.smooth) if term is not None]


def differentiable_terms(member: Group, with_function: bool = True) -> Callable[[Array], Array]:
    """The member's smooth part, with its function or without."""
    terms = terms_of(member)[not with_function :]
    return lambda x: sum((term._value(x) for term in terms), member.per_member(0))


def constant_hessian(member: Group) -> Callable[[Array], Array]:
    """The product with the constant Hessian of a member whose terms are quadratic."""

    def apply(v: Array) -> Array:
        return jax.jvp(lambda x: gradient(differentiable_terms(member), x)[1], (zeros(member.source),), (v,))[1]

    return apply


def hessian_form(member: Group) -> QuadraticForm:
    return QuadraticForm(total(term._hessian(member.source) for term in terms_of(member)), constant_hessian(member))


def fits_prox(member: Group, gram: Gram | None) -> bool:
    """Whether adding ½⟨x, gram·x⟩ leaves a lone block's subproblem a prox."""
    return (
        gram is not None
        and gram.is_diagonal
        and takes_step(member.function, jnp.shape(gram.diagonal), member.source.shape)
    )


def prox_iterates(function: Function) -> bool:
    """Whether the function's prox would hide a factorisation or an inner solve, cold and uncounted."""
    if function._is_quadratic:
        return not function._is_elementwise
    return function._is_smooth and function._has_callable


def direct_update(
    member: Group, forms: Sequence[QuadraticForm], factorise: Callable[[list[QuadraticForm]], LinearSolver | None]
) -> Update | None:
    """A prox or a linear solve for the member's subproblems with these forms, if its structure allows one."""
    grams = [form.gram for form in forms if form.gram is not None and fits_prox(member, form.gram)]
    if member.smooth is None and len(grams) == len(forms) and not prox_iterates(member.function):
        return ProxUpdate(tuple(gram.diagonal for gram in grams))
    if all(term._is_quadratic for term in terms_of(member)) and (
        linear_solver := factorise([*forms, hessian_form(member)])
    ):
        return LinearUpdate(linear_solver)
    return None

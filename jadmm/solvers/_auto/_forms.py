"""The quadratic forms that make up a block's or a projection's linear system."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, like, real_size, replace, squared
from jadmm._linalg import LARGEST_FORMED, Factor, Gram, QuadraticForm, cheapest_solver, is_cheap_to_form
from jadmm._problem import Group, Program
from jadmm.operators import Diagonal, Matrix, Operator
from jadmm.operators._base import adjoint
from jadmm.solvers._auto._heuristics import HEURISTICS
from jadmm.solvers._parts._diagonals import pad
from jadmm.solvers._parts._update import fits_prox, hessian_form


def is_multiple(operator: Operator) -> bool:
    """Whether a lone block's operator is a multiple of the identity."""
    return isinstance(operator, Diagonal) and not jnp.ndim(operator.values)


def constraint_form(member: Group, k: int, weights: Numeric = 1.0) -> QuadraticForm:
    """Aᴴ diag(weights) A for one of a lone block's operators."""
    operator, source = member.operators[k], member.source
    if is_multiple(operator):
        return QuadraticForm(Gram(weights * squared(operator.values)))  # type: ignore[attr-defined]
    return QuadraticForm(
        operator._gram(source, weights), lambda x: adjoint(operator, weights * operator._apply(x), source)
    )


def has_newton_step(group: Group) -> bool:
    """Whether the group's smooth part stays in its subproblem, which Newton's method solves."""
    size = real_size(group.source)
    is_small = size <= LARGEST_FORMED and is_cheap_to_form(size, group.smooth, group.count or 1)
    return group.smooth is not None and group.function._is_quadratic and is_small


def linearised_part(program: Program) -> Program:
    """The program with only those smooth parts that are linearised."""
    return replace(program, groups=tuple(replace(g, smooth=None) if has_newton_step(g) else g for g in program.groups))


def function_form(member: Group) -> QuadraticForm:
    """The Hessian of a lone block's quadratic function."""
    return hessian_form(replace(member, smooth=None))


def is_factorised(member: Group) -> bool:
    """Whether a lone block's exact update is a linear solve rather than a prox."""
    function = member.function
    plain = function._is_elementwise and all(
        fits_prox(member, constraint_form(member, k).gram) for k in member.operators
    )
    return function._is_quadratic and not plain


def inexact_constraints(group: Group) -> set[int]:
    """The constraints that stand between a group and a cheap exact update."""

    def find(member: Group) -> set[int]:
        forms = {k: constraint_form(member, k) for k in member.operators}
        if has_newton_step(member):
            return set()
        if not is_factorised(member):
            return {k for k, form in forms.items() if not fits_prox(member, form.gram)}
        if cheapest_solver([*forms.values(), function_form(member)], member.source) is not None:
            return set()
        return {k for k, form in forms.items() if form.gram is None or not form.gram.is_scalar}

    return group.inspect(find) | {k for k in group.operators if group.sharing(k) > 1}


def flatten(arrays: Sequence[Array]) -> Array:
    """The arrays of a projection's constraints as one."""
    return arrays[0] if len(arrays) == 1 else jnp.concatenate([array.ravel() for array in arrays])


def unflatten(array: Array, program: Program, constraints: Sequence[int]) -> dict[int, Array]:
    targets = [program.rhs[k] for k in constraints]
    parts = [array] if len(targets) == 1 else jnp.split(array, np.cumsum([target.size for target in targets])[:-1])
    return {k: part.reshape(target.shape) for k, part, target in zip(constraints, parts, targets, strict=True)}


def projection_forms(
    program: Program, constraints: Sequence[int], groups: Sequence[Group], weights: Sequence[Array]
) -> tuple[list[QuadraticForm], ShapeDtypeStruct]:
    """A diag(weights) Aᴴ for each group of a projection, and the shape that those act on."""
    target = like(flatten([program.rhs[k] for k in constraints]))

    def term(group: Group, weight: Array) -> QuadraticForm:
        def apply(y: Array) -> Array:
            image = program.total(
                [group.forward(pad(weight, group.struct) * group.adjoint(unflatten(y, program, constraints)))]
            )
            return flatten([image[k] for k in constraints])

        is_structured = len(constraints) == 1 and group.source.dtype == target.dtype
        gram = _cogram(group, constraints[0], weight) if is_structured else None
        may_be_banded = real_size(target) > LARGEST_FORMED  # which takes only a few products to form
        is_affordable = may_be_banded or real_size(target) * group.struct.size <= HEURISTICS.largest_probe
        return QuadraticForm(gram, apply if is_affordable else None)

    return list(map(term, groups, weights)), target


def _cogram(group: Group, constraint: int, weights: Array) -> Gram | None:
    def own(member: Group, weights: Array) -> Gram | None:
        operator = member.operators[constraint]
        return (
            constraint_form(member, constraint, weights).gram
            if is_multiple(operator)
            else operator._cogram(member.source, weights)
        )

    gram = group.map(own, weights)
    if gram is None or not group.batch:
        return gram
    if gram.is_diagonal:
        if constraint not in group.separate:
            return Gram(jnp.sum(gram.diagonal, axis=0))
        is_per_member = gram.diagonal.ndim == 1
        return Gram(gram.diagonal.reshape(-1, *(1,) * group.source.ndim) if is_per_member else gram.diagonal)
    if constraint in group.separate or not isinstance(group.operators[constraint], Matrix):
        return None
    (factor,) = gram.factors
    return Gram(factors=(Factor(factor.matrix.reshape(-1, factor.matrix.shape[-1]), factor.axis),))

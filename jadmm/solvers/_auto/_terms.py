"""The positive semidefinite maps that make up a block's or a projection's linear system."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, like, real_size, squared, zeros
from jadmm._linalg import Factor, Gram
from jadmm._problem import Group, Program
from jadmm.functions._arguments import takes_step
from jadmm.operators import Diagonal, Matrix, Operator
from jadmm.operators._base import adjoint
from jadmm.solvers._auto._pencil import Term
from jadmm.solvers._weights import hessian_product

LARGEST_PROBE = 30_000_000  # entries of the temporary array that forming AAᴴ from products may take


def pad(value: Numeric, x: Array | ShapeDtypeStruct) -> Numeric:
    """A scalar, one number per member, or a full array of weights, shaped to multiply `x`."""
    return value.reshape(value.shape + (1,) * (x.ndim - value.ndim)) if jnp.ndim(value) else value


def is_multiple(operator: Operator) -> bool:
    """Whether a lone block's operator is a multiple of the identity."""
    return isinstance(operator, Diagonal) and not jnp.ndim(operator.values)


def link_term(member: Group, link: int, weights: Numeric = 1.0) -> Term:
    """Aᴴ diag(weights) A for one of a lone block's operators."""
    operator, source = member.operators[link], member.source
    if is_multiple(operator):
        return Term(Gram(weights * squared(operator.values)))  # type: ignore[attr-defined]
    return Term(operator._gram(source, weights), lambda x: adjoint(operator, weights * operator._apply(x), source))


def objective_terms(member: Group) -> list[Term]:
    """The Hessian of a lone block's quadratic function, unless it is known to be zero."""
    hessian = member.function._hessian(member.source)
    if hessian is not None and hessian.is_diagonal and isinstance(hessian.diagonal, float) and not hessian.diagonal:
        return []
    return [Term(hessian, lambda x: hessian_product(member.function._value, zeros(member.source))(x))]


def fits(member: Group, gram: Gram | None) -> bool:
    """Whether adding ½⟨x, gram·x⟩ leaves a lone block's subproblem a prox."""
    is_diagonal = gram is not None and gram.is_diagonal
    return is_diagonal and takes_step(member.function, jnp.shape(gram.diagonal), member.source.shape)  # type: ignore[union-attr]


def is_factorised(member: Group) -> bool:
    """Whether a lone block's exact update is a linear solve rather than a prox."""
    function = member.function
    plain = function._is_elementwise and all(fits(member, link_term(member, k).gram) for k in member.operators)
    return function._is_quadratic and not plain


def flatten(arrays: Sequence[Array]) -> Array:
    """The arrays of a projection's constraints as one."""
    return arrays[0] if len(arrays) == 1 else jnp.concatenate([array.ravel() for array in arrays])


def unflatten(array: Array, program: Program, constraints: Sequence[int]) -> dict[int, Array]:
    targets = [program.rhs[k] for k in constraints]
    parts = [array] if len(targets) == 1 else jnp.split(array, np.cumsum([target.size for target in targets])[:-1])
    return {k: part.reshape(target.shape) for k, part, target in zip(constraints, parts, targets, strict=True)}


def constraint_terms(
    program: Program, constraints: Sequence[int], groups: Sequence[Group], weights: Sequence[Array]
) -> tuple[list[Term], ShapeDtypeStruct]:
    """A diag(weights) Aᴴ for each group of a projection, and the shape that those act on."""
    target = like(flatten([program.rhs[k] for k in constraints]))

    def term(group: Group, weight: Array) -> Term:
        def apply(y: Array) -> Array:
            image = program.total(
                [group.forward(pad(weight, group.struct) * group.adjoint(unflatten(y, program, constraints)))]
            )
            return flatten([image[k] for k in constraints])

        is_structured = len(constraints) == 1 and group.source.dtype == target.dtype
        gram = _cogram(group, constraints[0], weight) if is_structured else None
        is_affordable = real_size(target) * group.struct.size <= LARGEST_PROBE
        return Term(gram, apply if is_affordable else None)

    return list(map(term, groups, weights)), target


def _cogram(group: Group, constraint: int, weights: Array) -> Gram | None:
    def own(member: Group, weights: Array) -> Gram | None:
        operator = member.operators[constraint]
        return (
            link_term(member, constraint, weights).gram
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

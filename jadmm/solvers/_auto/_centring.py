"""Centring the matrices beside an intercept.

In Ax + a·c, for a free number c, write A = A' + a·mᵀ with the columns of A' orthogonal to a. The
variable c' = c + m·x then no longer has to follow every move of x, however large the columns' means.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jadmm import _linalg
from jadmm._core import Module, divide, epsilon, inner, replace, squared
from jadmm._problem import Arrays, Group, Program
from jadmm.operators import Matrix


class Centring(Module):
    """`means` holds m by the indices of the intercept and of the matrix's group."""

    program: Program
    means: dict[tuple[int, int], Array]

    def moved(self, x: Arrays, sign: int) -> Arrays:
        """`x` in the centred variables for sign +1, and back again for −1."""
        parts = list(x)
        for (intercept, index), mean in self.means.items():
            parts[intercept] += sign * (mean @ x[index])
        return tuple(parts)


def centre(program: Program) -> Centring:
    groups, means = list(program.groups), {}
    intercepts = {min(group.operators): index for index, group in enumerate(groups) if _is_intercept(group)}
    for k, intercept in intercepts.items() if program.coupling is None else ():
        source = groups[intercept].source
        column = groups[intercept].forward(jnp.ones(source.shape, source.dtype))[k]
        for index, group in enumerate(groups):
            operator, is_vector = group.operators.get(k), group.source.ndim == 1 < group.size and not group.batch
            if isinstance(operator, Matrix) and is_vector and group.source.dtype == operator.A.dtype == source.dtype:
                mean = divide(_linalg.adjoint_product(operator.A, column).conj(), inner(column, column))
                groups[index] = replace(group, operators=group.operators | {k: _centred(operator, column, mean)})
                means[intercept, index] = mean
    return Centring(replace(program, groups=tuple(groups)), means)


def _is_intercept(group: Group) -> bool:
    return group.is_free and not group.batch and group.size == 1


def _centred(operator: Matrix, column: Array, mean: Array) -> Matrix:
    matrix = operator.A - jnp.outer(column, mean)
    # What is left of a constant column is rounding, which equilibration would blow up.
    before, after = (jnp.sum(squared(part), axis=0) for part in (operator.A, matrix))
    return replace(operator, A=jnp.where(after > (30 * epsilon(matrix.dtype)) ** 2 * before, matrix, 0))

"""The pseudo-inverse of a large symmetric matrix, in constant memory.

Paige and Saunders, "Solution of sparse indefinite systems of linear equations" (MINRES) and
"LSQR: an algorithm for sparse linear equations and sparse least squares".
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import DTypeLike

from jadmm._core import Numeric, divide, epsilon, norm
from jadmm._linalg import Map

MAX_PRODUCTS = 50_000
ACCURACY = 1e-3  # the estimated relative error of a solution, beyond which it is NaN


def acceptable_error(dtype: DTypeLike) -> float:
    """The relative residual beyond which a linear solve has failed."""
    return epsilon(dtype) ** 0.4


class Uncertainty(NamedTuple):
    """How well a saddle-point system is known.

    Attributes:
        error: That of the point at which it is formed, if its rank depends on the point, and otherwise 0.
        rounding: That of the data, and so of a right-hand side.
        is_primal: False for each multiplier.
    """

    error: Array
    rounding: float
    is_primal: Array

    @property
    def null_level(self) -> Array:
        """An error e in the point can turn a zero eigenvalue into one of about e²."""
        return (3 * self.error) ** 2

    @property
    def negligible(self) -> Array:
        """The share of a right-hand side that may go unsolved."""
        return jnp.maximum(self.null_level, max(epsilon(self.error.dtype) ** 0.7, 8 * self.rounding))

    def excuses(self, unsolved: Array, rhs: Array, blur: Numeric = jnp.inf) -> Array:
        """Whether a part of `rhs` may be left because it asks dependent constraints to move apart.

        Any other is in a direction in which x is not unique, or is fixed too weakly for this precision.
        `blur` is the error of `unsolved`, if that is known.
        """
        allowed, leak = self.negligible * norm(rhs), jnp.maximum(10 * self.error, epsilon(rhs.dtype) ** 0.5)
        in_x = jnp.minimum(allowed, blur + self.null_level * norm(rhs))
        is_in_rows = norm(jnp.where(self.is_primal, unsolved, 0)) <= in_x + leak * norm(unsolved)
        asked = 2 * norm(jnp.where(self.is_primal, 0, rhs)) + 10 * self.error * norm(rhs)
        return is_in_rows & (norm(unsolved) <= allowed + asked)


def pseudo_solve(multiply: Map, rhs: Array, uncertainty: Uncertainty) -> Array:
    """K⁺·rhs for a symmetric K, or NaN if the iteration does not get there.

    MINRES goes first, as it does not square the condition number. If its residual stalls near the
    null space, the system may have no solution, and LSQR starts afresh. Each runs twice, the second
    time on the true residual.
    """
    eps, error = epsilon(rhs.dtype), uncertainty.error
    largest = jnp.max(jnp.abs(rhs))
    rhs = divide(rhs, largest)
    size, target = norm(rhs), eps**0.75

    def is_settled(residual: Array) -> Array:
        return (norm(residual) <= jnp.maximum(30 * target, error) * size) & uncertainty.excuses(residual, rhs)

    def attempt(carry: tuple[Array, ...], number: Array) -> tuple[tuple[Array, ...], None]:
        x, residual, products, stalled, by_lsqr = carry
        switch = (number == 2) & stalled & ~is_settled(residual)
        x, residual, by_lsqr = jnp.where(switch, 0, x), jnp.where(switch, rhs, residual), by_lsqr | switch
        # MINRES turns unstable once its residual is within √eps of the null space.
        null = jnp.maximum(uncertainty.null_level, jnp.where(by_lsqr, target, 10 * eps**0.5))
        budget = jnp.where((number < 2) | by_lsqr, MAX_PRODUCTS - products, 0)
        last = _iterate(multiply, residual, by_lsqr, target * size, null, budget)
        x, stalled = x + last.x, jnp.where(budget > 0, last.stalled, stalled)
        return (x, rhs - multiply(x), products + last.products, stalled, by_lsqr), None

    first: tuple[Array, ...] = (jnp.zeros_like(rhs), rhs, jnp.zeros((), jnp.int32), jnp.array(False), jnp.array(False))
    (x, residual, _, stalled, by_lsqr), _ = jax.lax.scan(attempt, first, jnp.arange(4))
    left = norm(residual)
    # The error is about the residual over the eigenvalues that it consists of.
    is_accurate = left * divide(left, norm(multiply(residual))) <= ACCURACY * norm(x)
    is_accurate &= ~stalled & (left <= jnp.maximum(acceptable_error(rhs.dtype), error) * size)
    is_least = by_lsqr & stalled & uncertainty.excuses(residual, rhs)
    return jnp.where(is_settled(residual) | is_accurate | is_least, largest * x, jnp.nan)


class _Lanczos(NamedTuple):
    """The last two basis vectors, search directions and Givens rotations (cosine, sine), the older first."""

    products: Array
    x: Array
    basis: tuple[Array, Array]
    directions: tuple[Array, Array]
    rotations: tuple[tuple[Array, Array], tuple[Array, Array]]
    off_diagonal: Array
    residual: Array  # its norm, with a sign
    matrix_norm: Array
    stalled: Array


def _iterate(multiply: Map, rhs: Array, by_lsqr: Array, tolerance: Array, null: Numeric, budget: Array) -> _Lanczos:
    """Minimise the residual r until ‖r‖ ≤ tolerance, or until it stalls with ‖K·r‖ ≤ null·‖K‖·‖r‖.

    LSQR is MINRES on [[0, K], [K, 0]], which is the same recurrence with a zero diagonal.
    """

    def advance(state: _Lanczos) -> _Lanczos:
        (older, vector), ((far_cosine, far_sine), (cosine, sine)) = state.basis, state.rotations
        following = multiply(vector) - state.off_diagonal * older
        diagonal = jnp.where(by_lsqr, 0, following @ vector)
        following -= diagonal * vector
        below = norm(following)
        matrix_norm = jnp.maximum(state.matrix_norm, jnp.hypot(diagonal, below))

        # The new column of the tridiagonal matrix, after the last two rotations.
        far, partial = far_sine * state.off_diagonal, far_cosine * state.off_diagonal
        near, pivot = cosine * partial + sine * diagonal, cosine * diagonal - sine * partial
        stalled = jnp.hypot(pivot, cosine * below) <= null * matrix_norm
        length = jnp.hypot(pivot, below)
        rotation = divide(pivot, length), divide(below, length)
        direction = divide(vector - far * state.directions[0] - near * state.directions[1], length)
        return _Lanczos(
            state.products + 1,
            state.x + jnp.where(stalled, 0, rotation[0] * state.residual) * direction,
            (vector, divide(following, below)),
            (state.directions[1], direction),
            (state.rotations[1], rotation),
            below,
            -rotation[1] * state.residual,
            matrix_norm,
            stalled,
        )

    def unfinished(state: _Lanczos) -> Array:
        return (jnp.abs(state.residual) > tolerance) & ~state.stalled & (state.products < budget)

    size, blank = norm(rhs), jnp.zeros_like(rhs)
    zero, one = jnp.zeros_like(size), jnp.ones_like(size)
    basis, rotations = (blank, divide(rhs, size)), ((one, zero), (one, zero))
    first = _Lanczos(jnp.zeros_like(budget), blank, basis, (blank, blank), rotations, zero, size, one, jnp.array(False))
    return jax.lax.while_loop(unfinished, advance, first)

"""Linear solves with Σ_j c_j·G_j, for fixed positive semidefinite G_j and changing c_j.

Each solve survives a singular sum, by a slight ridge or by a proximal term on the null space. Callers solve for a
correction to their last answer, and so neither moves a fixed point.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Module, Numeric, PyTree, cast, divide, epsilon, from_real, replace, static, to_real
from jadmm._linalg import _dense
from jadmm._linalg._banded import Band
from jadmm._linalg._gram import Gram, Spectrum, along, is_zero

Map = Callable[[Array], Array]


class QuadraticForm(NamedTuple):
    """A positive semidefinite map, and its structure if it has any. A diagonal one needs no `apply`."""

    gram: Gram | None
    apply: Callable[[Array], Array] | None = None

    @property
    def is_zero(self) -> bool:
        return self.gram is not None and self.gram.is_diagonal and is_zero(self.gram.diagonal)


def combination(coefficients: Sequence[Numeric], values: Sequence[Numeric]) -> Array:
    """Σ_j coefficients_j · values_j, over the values that there are."""
    return jnp.asarray(functools.reduce(jnp.add, map(jnp.multiply, coefficients, values)))


class LinearSolver(Module):
    """`factor` is called when the coefficients change, and `solve` at every iteration."""

    def factor(self, coefficients: Sequence[Numeric]) -> Array | None:
        return None

    def solve(self, factor: Array | None, coefficients: Sequence[Numeric], x: Array) -> Array:
        raise NotImplementedError


class DiagonalSolver(LinearSolver):
    diagonals: tuple[Numeric, ...]

    def solve(self, factor: Array | None, coefficients: Sequence[Numeric], x: Array) -> Array:
        total = combination(coefficients, self.diagonals)
        return x / jnp.where(total > 0, total, sum(coefficients[: len(self.diagonals)]))


class SpectralSolver(LinearSolver):
    """Forms with common eigenvectors, after scaling both sides by `scaling`."""

    spectrum: Spectrum
    values: tuple[Numeric, ...]
    shifts: tuple[Numeric, ...]
    scaling: Numeric = 1.0
    is_exact: bool = static(default=False)

    def solve(self, factor: Array | None, coefficients: Sequence[Numeric], x: Array) -> Array:
        spectrum = replace(
            self.spectrum, values=combination(coefficients, self.values), shift=combination(coefficients, self.shifts)
        )
        if self.is_exact:
            return spectrum.solve(1, 0, x)
        least = max(1e-11, 50 * epsilon(x.dtype)) * spectrum.largest()
        return self.scaling * spectrum.apply(lambda value: divide(1, jnp.maximum(value, least)), self.scaling * x)


class DenseSolver(LinearSolver):
    """Matrices that act along `axis`, or on the flattened real variable if it is None."""

    matrices: tuple[Array, ...]
    axis: int | None = static()

    def matrix(self, coefficients: Sequence[Numeric]) -> Array:
        return combination(coefficients, self.matrices)

    def factor(self, coefficients: Sequence[Numeric]) -> Array | None:
        return regularised_inverse(self.matrix(coefficients))

    def solve(self, factor: Array | None, coefficients: Sequence[Numeric], x: Array) -> Array:
        assert factor is not None
        return from_real(factor @ to_real(x), x) if self.axis is None else along(factor, x, self.axis)


class InverseSolver(DenseSolver):
    """One form alone, inverted once."""

    def factor(self, coefficients: Sequence[Numeric]) -> None:
        return None

    def solve(self, factor: Array | None, coefficients: Sequence[Numeric], x: Array) -> Array:
        return super().solve(self.matrices[0], coefficients, x) / coefficients[0]


class BandedSolver(LinearSolver):
    """The diagonals of matrices on the flattened real variable, which all lie in one band."""

    band: Band
    diagonals: tuple[Array, ...]

    def factor(self, coefficients: Sequence[Numeric]) -> PyTree:
        diagonals = combination(coefficients, self.diagonals)
        return self.band.factor(diagonals, max(1e-13, 4 * epsilon(diagonals.dtype)) * (2 * self.band.width + 1))

    def solve(self, factor: PyTree, coefficients: Sequence[Numeric], x: Array) -> Array:
        return from_real(self.band.solve(factor, to_real(x)), x)


class CongruentSolver(LinearSolver):
    """A basis that makes both the last form H and M = Σ_j ratio_j·G_j of the others diagonal.

    It inverts H + t·M for every t, so it serves all coefficients that keep their ratio.
    """

    basis: Array
    hessian: Array
    metric: Array
    total: Array  # the sum of the ratio, to read t from

    @staticmethod
    def of(hessian: Array, metric: Array, total: Numeric) -> CongruentSolver:
        sizes = [jnp.where(jnp.trace(matrix) > 0, jnp.trace(matrix), 1) for matrix in (hessian, metric)]
        values, vectors = _dense.eigh(hessian / sizes[0] + metric / sizes[1])
        # Directions that neither matrix sees join M: a proximal term there changes no solution.
        unseen = values <= 10 * epsilon(values.dtype) * values[-1]
        whitening = vectors / jnp.sqrt(jnp.where(unseen, jnp.where(values[-1] > 0, values[-1], 1), values))
        shares, rotation = _dense.eigh(whitening.T @ (hessian / sizes[0]) @ whitening)
        shares = jnp.clip(shares, 0, 1)
        return CongruentSolver(
            (whitening @ rotation).T, sizes[0] * shares, sizes[1] * (1 - shares), cast(total, values.dtype)
        )

    def solve(self, factor: Array | None, coefficients: Sequence[Numeric], x: Array) -> Array:
        values = self.hessian + divide(sum(coefficients[:-1]), self.total, 1) * self.metric
        return from_real(divide(self.basis @ to_real(x), values) @ self.basis, x)


def regularised_inverse(matrix: Array) -> Array:
    """An explicit inverse, since one product is faster than two triangular solves on every platform."""
    diagonal = jnp.diagonal(matrix).real
    scaling = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.where(jnp.max(diagonal) > 0, jnp.max(diagonal), 1)))
    matrix = scaling[:, None] * matrix * scaling
    ridge = max(1e-10, 4 * epsilon(matrix.dtype)) * (1 + jnp.max(jnp.sum(jnp.abs(matrix), axis=1)))
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    lower = _dense.cholesky(matrix + jnp.diag(jnp.where(diagonal > 0, ridge, 1)))
    half = jax.scipy.linalg.solve_triangular(lower, identity, lower=True) * scaling
    return _dense.hermitian(half) @ half


def cholesky_solver(matrix: Array, ridge: float) -> Map:
    """The inverse of a matrix whose diagonal has grown by the share `ridge`. It gives NaN if that is not definite."""
    matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), (1 + ridge) * matrix, matrix)
    # Unlike LAPACK's iterative routines, this one ends whatever it is given.
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lambda rhs: jax.scipy.linalg.cho_solve((lower, True), rhs)

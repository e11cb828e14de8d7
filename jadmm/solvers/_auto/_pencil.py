"""Linear solves with Σ_j c_j·G_j, for fixed positive semidefinite G_j and changing c_j.

Each solve is slightly regularised, so that it survives a singular sum. Callers solve for a
correction to their last answer, and so the regularisation moves no fixed point.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm import _linalg
from jadmm._core import (
    Module,
    Numeric,
    cast,
    divide,
    epsilon,
    from_real,
    geometric_mean,
    real_size,
    replace,
    squared,
    static,
    to_real,
)
from jadmm._linalg import Factor, Gram, Spectrum, along, diagonalise_each, materialise
from jadmm.solvers._update import LARGEST_DENSE

LARGEST_FACTORED = 2500  # the side of the largest matrix worth factorising
ALWAYS_DENSE = 150  # up to this side, repeated Cholesky factors cost less than one eigendecomposition


class Term(NamedTuple):
    """A positive semidefinite map, and its structure if it has any."""

    gram: Gram | None
    apply: Callable[[Array], Array] | None = None


def _sum(coefficients: Sequence[Numeric], values: Sequence[Numeric]) -> Array:
    return jnp.asarray(functools.reduce(jnp.add, map(jnp.multiply, coefficients, values)))


class Pencil(Module):
    """`factor` is called when the coefficients change, and `solve` at every iteration."""

    def factor(self, coefficients: Sequence[Array]) -> Array | None:
        return None

    def solve(self, factor: Array | None, coefficients: Sequence[Array], x: Array) -> Array:
        raise NotImplementedError


class DiagonalPencil(Pencil):
    diagonals: tuple[Numeric, ...]

    def solve(self, factor: Array | None, coefficients: Sequence[Array], x: Array) -> Array:
        total = _sum(coefficients, self.diagonals)
        return x / jnp.where(total > 0, total, sum(coefficients))


class SpectralPencil(Pencil):
    """Terms with common eigenvectors, after scaling both sides by `scaling`."""

    spectrum: Spectrum
    values: tuple[Numeric, ...]
    shifts: tuple[Numeric, ...]
    scaling: Numeric

    def solve(self, factor: Array | None, coefficients: Sequence[Array], x: Array) -> Array:
        spectrum = replace(self.spectrum, values=_sum(coefficients, self.values), shift=_sum(coefficients, self.shifts))
        least = max(1e-11, 50 * epsilon(x.dtype)) * spectrum.largest()
        return self.scaling * spectrum.apply(lambda value: divide(1, jnp.maximum(value, least)), self.scaling * x)


class DensePencil(Pencil):
    """Matrices that act along `axis`, or on the flattened real variable if it is None."""

    matrices: tuple[Array, ...]
    axis: int | None = static()

    def matrix(self, coefficients: Sequence[Array]) -> Array:
        return _sum(coefficients or [0.0], self.matrices)

    def factor(self, coefficients: Sequence[Array]) -> Array | None:
        return regularised_inverse(self.matrix(coefficients))

    def solve(self, factor: Array | None, coefficients: Sequence[Array], x: Array) -> Array:
        assert factor is not None
        return from_real(factor @ to_real(x), x) if self.axis is None else along(factor, x, self.axis)


class InvertedPencil(DensePencil):
    """One term alone, inverted once."""

    def factor(self, coefficients: Sequence[Array]) -> None:
        return None

    def solve(self, factor: Array | None, coefficients: Sequence[Array], x: Array) -> Array:
        return super().solve(self.matrices[0], coefficients, x) / coefficients[0]


def regularised_inverse(matrix: Array) -> Array:
    """An explicit inverse, since one product is faster than two triangular solves on every platform."""
    diagonal = jnp.diagonal(matrix).real
    scaling = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.where(jnp.max(diagonal) > 0, jnp.max(diagonal), 1)))
    matrix = scaling[:, None] * matrix * scaling
    ridge = max(1e-10, 4 * epsilon(matrix.dtype)) * (1 + jnp.max(jnp.sum(jnp.abs(matrix), axis=1)))
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    lower = _linalg.cholesky(matrix + jnp.diag(jnp.where(diagonal > 0, ridge, 1)))
    half = jax.scipy.linalg.solve_triangular(lower, identity, lower=True) * scaling
    return _linalg.hermitian(half) @ half


def _is_zero(value: Numeric) -> bool:
    return isinstance(value, float) and value == 0


def _vector(diagonal: Numeric, axis: int, source: ShapeDtypeStruct) -> Array | None:
    """`diagonal` as a vector along `axis`, or None if it varies along another one."""
    shape = (1,) * (source.ndim - jnp.ndim(diagonal)) + jnp.shape(diagonal)
    if any(size > 1 for position, size in enumerate(shape) if position != axis):
        return None
    return jnp.broadcast_to(jnp.reshape(diagonal, -1), source.shape[axis : axis + 1])


def _along_one_axis(grams: Sequence[Gram], source: ShapeDtypeStruct) -> DensePencil | None:
    axes = {factor.axis for gram in grams for factor in gram.factors}
    if len(axes) != 1 or any(gram.transform for gram in grams) or source.shape[axis := axes.pop()] > LARGEST_FACTORED:
        return None
    matrices = []
    for gram in grams:
        if (vector := _vector(gram.diagonal, axis, source)) is None:
            return None
        parts = [_linalg.hermitian(factor.matrix) @ factor.matrix for factor in gram.factors]
        matrices.append(cast(sum(parts, jnp.diag(vector)), source.dtype))
    return DensePencil(tuple(matrices), axis)


def _raised(diagonal: Array, columns: Array) -> Array:
    """`diagonal`, raised wherever dividing by it would let one of the squared `columns` swamp the others."""
    typical = geometric_mean(divide(diagonal, columns))
    raised = jnp.maximum(diagonal, epsilon(diagonal.dtype) ** 0.4 * jnp.where(typical > 0, typical, 1) * columns)
    return jnp.where(raised > 0, raised, 1)


def _spectral(grams: Sequence[Gram], source: ShapeDtypeStruct) -> SpectralPencil | None:
    factors = [factor for gram in grams for factor in gram.factors]
    sides = [min(factor.matrix.shape) if len(factors) == 1 else factor.matrix.shape[1] for factor in factors]
    if any(side > LARGEST_FACTORED for side in sides):
        return None
    scaling: Numeric = 1.0
    diagonals = [gram.diagonal for gram in grams if not _is_zero(gram.diagonal)]
    if any(map(jnp.ndim, diagonals)):
        # One diagonal beside one factor becomes the identity by scaling the factor's columns.
        if len(diagonals) > 1 or len(factors) != 1 or any(gram.transform for gram in grams):
            return None
        if (vector := _vector(diagonals[0], factors[0].axis, source)) is None:
            return None
        vector = jax.lax.rsqrt(_raised(vector, jnp.sum(squared(factors[0].matrix), axis=0)))
        scaling = vector.reshape(-1, *(1,) * (source.ndim - 1 - factors[0].axis))
        scaled = (Factor(factors[0].matrix * vector, factors[0].axis),)
        grams = [Gram(0.0 if _is_zero(gram.diagonal) else 1.0, gram.factors and scaled) for gram in grams]
    if (found := diagonalise_each(grams, source)) is None:
        return None
    return SpectralPencil(found[0], found[1], tuple(gram.diagonal for gram in grams), scaling)


def _materialised(terms: Sequence[Term], source: ShapeDtypeStruct) -> DensePencil:
    def matrix(term: Term) -> Array:
        gram = term.gram
        if gram is None or not gram.is_diagonal:
            assert term.apply is not None
            return materialise(term.apply, source)
        diagonal = jnp.broadcast_to(gram.diagonal, source.shape).ravel().real
        return jnp.diag(cast(jnp.tile(diagonal, real_size(source) // source.size), jnp.finfo(source.dtype).dtype))

    return DensePencil(tuple(map(matrix, terms)), None)


def pencil(terms: Sequence[Term], source: ShapeDtypeStruct, flat: bool = False) -> Pencil | None:
    """The cheapest solver for the terms on arrays like `source`, or None if none is cheap.

    With `flat` it is a `DensePencil` on the flattened variable, to which more matrices can be added.
    """
    if flat:
        return _materialised(terms, source)
    grams = [term.gram for term in terms if term.gram is not None]
    dense = None
    if len(grams) == len(terms):
        if all(gram.is_diagonal for gram in grams):
            return DiagonalPencil(tuple(gram.diagonal for gram in grams))
        dense = _along_one_axis(grams, source)
        is_tall = all(len(factor.matrix) >= factor.matrix.shape[1] for gram in grams for factor in gram.factors)
        prefers_dense = dense and (len(dense.matrices[0]) <= ALWAYS_DENSE or (len(terms) == 1 and is_tall))
        if not prefers_dense and (spectral := _spectral(grams, source)):
            return spectral
    can_materialise = all(term.apply or (term.gram and term.gram.is_diagonal) for term in terms)
    if dense is None and can_materialise and real_size(source) <= LARGEST_DENSE:
        dense = _materialised(terms, source)
    return InvertedPencil((regularised_inverse(dense.matrices[0]),), dense.axis) if dense and len(terms) == 1 else dense

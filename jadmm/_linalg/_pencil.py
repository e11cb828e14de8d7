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
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    Module,
    Numeric,
    cast,
    divide,
    epsilon,
    from_real,
    geometric_mean,
    real_dtype,
    real_size,
    replace,
    squared,
    static,
    to_real,
)
from jadmm._linalg import _dense
from jadmm._linalg._banded import Band, band_of
from jadmm._linalg._gram import Factor, Gram, Spectrum, along, diagonalise_each, diagonalise_map, is_zero, materialise

LARGEST_FACTORED = 2500  # the side of the largest matrix worth factorising, if it is stored already
LARGEST_FORMED = 600  # the same for one that must be formed from products, or factorised again and again
ALWAYS_DENSE = 150  # up to this side, repeated Cholesky factors cost less than one eigendecomposition
NARROW_BAND = 64  # a solve in a wider one costs more than the iterations that it saves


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


class Pencil(Module):
    """`factor` is called when the coefficients change, and `solve` at every iteration."""

    def factor(self, coefficients: Sequence[Numeric]) -> Array | None:
        return None

    def solve(self, factor: Array | None, coefficients: Sequence[Numeric], x: Array) -> Array:
        raise NotImplementedError


class DiagonalPencil(Pencil):
    diagonals: tuple[Numeric, ...]

    def solve(self, factor: Array | None, coefficients: Sequence[Numeric], x: Array) -> Array:
        total = combination(coefficients, self.diagonals)
        return x / jnp.where(total > 0, total, sum(coefficients[: len(self.diagonals)]))


class SpectralPencil(Pencil):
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


class DensePencil(Pencil):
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


class InvertedPencil(DensePencil):
    """One form alone, inverted once."""

    def factor(self, coefficients: Sequence[Numeric]) -> None:
        return None

    def solve(self, factor: Array | None, coefficients: Sequence[Numeric], x: Array) -> Array:
        return super().solve(self.matrices[0], coefficients, x) / coefficients[0]


class BandedPencil(Pencil):
    """The diagonals of matrices on the flattened real variable, which all lie in one band."""

    band: Band
    diagonals: tuple[Array, ...]

    def factor(self, coefficients: Sequence[Numeric]) -> Array:
        diagonals = combination(coefficients, self.diagonals)
        return self.band.factor(diagonals, max(1e-13, 4 * epsilon(diagonals.dtype)) * (2 * self.band.width + 1))

    def solve(self, factor: Array | None, coefficients: Sequence[Numeric], x: Array) -> Array:
        assert factor is not None
        return from_real(self.band.solve(factor, to_real(x)), x)


class CongruentPencil(Pencil):
    """A basis that makes both the last form H and M = Σ_j ratio_j·G_j of the others diagonal.

    It inverts H + t·M for every t, so it serves all coefficients that keep their ratio.
    """

    basis: Array
    hessian: Array
    metric: Array
    total: Array  # the sum of the ratio, to read t from

    @staticmethod
    def of(hessian: Array, metric: Array, total: Numeric) -> CongruentPencil:
        sizes = [jnp.where(jnp.trace(matrix) > 0, jnp.trace(matrix), 1) for matrix in (hessian, metric)]
        values, vectors = _dense.eigh(hessian / sizes[0] + metric / sizes[1])
        # Directions that neither matrix sees join M: a proximal term there changes no solution.
        unseen = values <= 10 * epsilon(values.dtype) * values[-1]
        whitening = vectors / jnp.sqrt(jnp.where(unseen, jnp.where(values[-1] > 0, values[-1], 1), values))
        shares, rotation = _dense.eigh(whitening.T @ (hessian / sizes[0]) @ whitening)
        shares = jnp.clip(shares, 0, 1)
        return CongruentPencil(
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
        parts = [_dense.hermitian(factor.matrix) @ factor.matrix for factor in gram.factors]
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
    diagonals = [gram.diagonal for gram in grams if not is_zero(gram.diagonal)]
    if any(map(jnp.ndim, diagonals)):
        # One diagonal beside one factor becomes the identity by scaling the factor's columns.
        if len(diagonals) > 1 or len(factors) != 1 or any(gram.transform for gram in grams):
            return None
        if (vector := _vector(diagonals[0], factors[0].axis, source)) is None:
            return None
        vector = jax.lax.rsqrt(_raised(vector, jnp.sum(squared(factors[0].matrix), axis=0)))
        scaling = vector.reshape(-1, *(1,) * (source.ndim - 1 - factors[0].axis))
        scaled = (Factor(factors[0].matrix * vector, factors[0].axis),)
        grams = [Gram(0.0 if is_zero(gram.diagonal) else 1.0, gram.factors and scaled) for gram in grams]
    if (found := diagonalise_each(grams, source)) is None:
        return None
    return SpectralPencil(found[0], found[1], tuple(gram.diagonal for gram in grams), scaling)


def dense_pencil(forms: Sequence[QuadraticForm], source: ShapeDtypeStruct) -> DensePencil:
    """The forms as matrices on the flattened real variable."""

    def matrix(form: QuadraticForm) -> Array:
        gram = form.gram
        if gram is None or not gram.is_diagonal:
            assert form.apply is not None
            return materialise(form.apply, source)
        diagonal = jnp.broadcast_to(gram.diagonal, source.shape).ravel().real
        return jnp.diag(cast(jnp.tile(diagonal, real_size(source) // source.size), jnp.finfo(source.dtype).dtype))

    return DensePencil(tuple(map(matrix, forms)), None)


def _banded(forms: Sequence[QuadraticForm], source: ShapeDtypeStruct) -> BandedPencil | None:
    def flat(form: QuadraticForm) -> Callable[[Array], Array]:
        apply = form.apply or form.gram.apply  # type: ignore[union-attr]
        return lambda vector: to_real(apply(from_real(vector, source)))

    maps, vector = list(map(flat, forms)), ShapeDtypeStruct((real_size(source),), real_dtype(source.dtype))
    band = band_of(lambda x: functools.reduce(jnp.add, (apply(x) for apply in maps)), vector, NARROW_BAND)
    return None if band is None else BandedPencil(band, tuple(band.diagonals(apply, vector) for apply in maps))


def fixed_pencil(
    forms: Sequence[QuadraticForm], source: ShapeDtypeStruct, ratio: Sequence[Numeric] | None
) -> Pencil | None:
    """An exact solver that needs no `factor`, or None if none is cheap.

    All coefficients but the last may be promised to keep a `ratio`.
    """
    grams = [form.gram for form in forms if form.gram is not None]
    is_structured = len(grams) == len(forms)
    if is_structured and all(gram.is_diagonal for gram in grams):
        return DiagonalPencil(tuple(gram.diagonal for gram in grams))
    if is_structured and not any(jnp.ndim(gram.diagonal) for gram in grams) and (spectral := _spectral(grams, source)):
        return replace(spectral, is_exact=True)
    shifts = [form.gram.diagonal if form.gram is not None and form.gram.is_scalar else None for form in forms]
    general = [form for form, shift in zip(forms, shifts, strict=True) if shift is None]
    if len(general) == 1 and general[0].apply and real_size(source) <= LARGEST_FORMED:
        spectrum = diagonalise_map(general[0].apply, source)
        values = tuple(spectrum.values if shift is None else 0.0 for shift in shifts)
        return SpectralPencil(
            spectrum, values, tuple(0.0 if shift is None else shift for shift in shifts), is_exact=True
        )
    if ratio is None or real_size(source) > (
        LARGEST_FACTORED if is_structured and source.ndim == 1 else LARGEST_FORMED
    ):
        return None
    *others, last = dense_pencil(forms, source).matrices
    return CongruentPencil.of(last, combination(ratio, others), sum(ratio))


def cheapest_pencil(forms: Sequence[QuadraticForm], source: ShapeDtypeStruct) -> Pencil | None:
    """The solver with the cheapest iterations, for coefficients that seldom change, or None if none is cheap."""
    forms = forms[:-1] if len(forms) > 1 and forms[-1].is_zero else forms
    grams = [form.gram for form in forms if form.gram is not None]
    if len(grams) == len(forms) and all(gram.is_diagonal for gram in grams):
        return DiagonalPencil(tuple(gram.diagonal for gram in grams))
    can_materialise = all(form.apply or (form.gram and form.gram.is_diagonal) for form in forms)
    has_transform = len(grams) == len(forms) and not any(gram.factors for gram in grams)
    spectral = _spectral(grams, source) if has_transform else None
    if spectral is None and can_materialise and real_size(source) > LARGEST_FORMED and (band := _banded(forms, source)):
        return band
    dense = None
    if len(grams) == len(forms):
        dense = _along_one_axis(grams, source)
        is_tall = all(len(factor.matrix) >= factor.matrix.shape[1] for gram in grams for factor in gram.factors)
        prefers_dense = dense and (len(dense.matrices[0]) <= ALWAYS_DENSE or (len(forms) == 1 and is_tall))
        if not prefers_dense and (spectral := spectral or _spectral(grams, source)):
            return spectral
    if dense is None and can_materialise and real_size(source) <= LARGEST_FORMED:
        dense = dense_pencil(forms, source)
    return InvertedPencil((regularised_inverse(dense.matrices[0]),), dense.axis) if dense and len(forms) == 1 else dense

"""Which linear solver a system gets, by its structure and its size."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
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
    to_real,
)
from jadmm._linalg import _dense
from jadmm._linalg._banded import WIDEST_BAND, Band, band_of
from jadmm._linalg._gram import Factor, Gram, diagonalise_each, diagonalise_map, is_zero, materialise
from jadmm._linalg._solvers import (
    BandedSolver,
    CongruentSolver,
    DenseSolver,
    DiagonalSolver,
    InverseSolver,
    LinearSolver,
    Map,
    QuadraticForm,
    SpectralSolver,
    combination,
    regularised_inverse,
)

LARGEST_FACTORED = 2500  # the side of the largest matrix worth factorising, if it is stored already
LARGEST_FORMED = 600  # the same for one that must be formed from products, or factorised again and again
ALWAYS_DENSE = 150  # up to this side, repeated Cholesky factors cost less than one eigendecomposition
NARROW_BAND = 64  # a solve in a wider one costs more than the iterations that it saves

FEW_UNKNOWNS = 100  # up to this many unknowns no band could save much, and forming the matrix is a few passes


def factorisations(
    apply: Map, struct: ShapeDtypeStruct, seeks_band: bool, largest: int
) -> list[tuple[Band | None, float]]:
    """The affordable ones, each as its band or None, and its cost in operations outside a matrix product.

    A dense matrix may have the `largest` side.
    """
    size = struct.size
    found: list[tuple[Band | None, float]] = [(None, size**3 / 30 + 5 * size**2)] if size <= largest else []
    # A wide band is affordable only as long as the largest dense matrix is.
    widest = min(WIDEST_BAND, max(32, math.isqrt(LARGEST_FACTORED**3 // (15 * max(size, 1)))))
    if seeks_band and (band := band_of(apply, struct, widest)):
        found.append((band, 3 * size * (band.width + 4) ** 2))
    return found


def _vector(diagonal: Numeric, axis: int, source: ShapeDtypeStruct) -> Array | None:
    """`diagonal` as a vector along `axis`, or None if it varies along another one."""
    shape = (1,) * (source.ndim - jnp.ndim(diagonal)) + jnp.shape(diagonal)
    if any(size > 1 for position, size in enumerate(shape) if position != axis):
        return None
    return jnp.broadcast_to(jnp.reshape(diagonal, -1), source.shape[axis : axis + 1])


def _along_one_axis(grams: Sequence[Gram], source: ShapeDtypeStruct) -> DenseSolver | None:
    axes = {factor.axis for gram in grams for factor in gram.factors}
    if len(axes) != 1 or any(gram.transform for gram in grams) or source.shape[axis := axes.pop()] > LARGEST_FACTORED:
        return None
    matrices = []
    for gram in grams:
        if (vector := _vector(gram.diagonal, axis, source)) is None:
            return None
        parts = [_dense.hermitian(factor.matrix) @ factor.matrix for factor in gram.factors]
        matrices.append(cast(sum(parts, jnp.diag(vector)), source.dtype))
    return DenseSolver(tuple(matrices), axis)


def _raised(diagonal: Array, columns: Array) -> Array:
    """`diagonal`, raised wherever dividing by it would let one of the squared `columns` swamp the others."""
    typical = geometric_mean(divide(diagonal, columns))
    raised = jnp.maximum(diagonal, epsilon(diagonal.dtype) ** 0.4 * jnp.where(typical > 0, typical, 1) * columns)
    return jnp.where(raised > 0, raised, 1)


def _spectral(grams: Sequence[Gram], source: ShapeDtypeStruct) -> SpectralSolver | None:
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
    return SpectralSolver(found[0], found[1], tuple(gram.diagonal for gram in grams), scaling)


def dense_solver(forms: Sequence[QuadraticForm], source: ShapeDtypeStruct) -> DenseSolver:
    """The forms as matrices on the flattened real variable."""

    def matrix(form: QuadraticForm) -> Array:
        gram = form.gram
        if gram is None or not gram.is_diagonal:
            assert form.apply is not None
            return materialise(form.apply, source)
        diagonal = jnp.broadcast_to(gram.diagonal, source.shape).ravel().real
        return jnp.diag(cast(jnp.tile(diagonal, real_size(source) // source.size), jnp.finfo(source.dtype).dtype))

    return DenseSolver(tuple(map(matrix, forms)), None)


def _banded(forms: Sequence[QuadraticForm], source: ShapeDtypeStruct) -> BandedSolver | None:
    def flat(form: QuadraticForm) -> Callable[[Array], Array]:
        apply = form.apply or form.gram.apply  # type: ignore[union-attr]
        return lambda vector: to_real(apply(from_real(vector, source)))

    maps, vector = list(map(flat, forms)), ShapeDtypeStruct((real_size(source),), real_dtype(source.dtype))
    band = band_of(lambda x: functools.reduce(jnp.add, (apply(x) for apply in maps)), vector, NARROW_BAND)
    return None if band is None else BandedSolver(band, tuple(band.diagonals(apply, vector) for apply in maps))


def fixed_solver(
    forms: Sequence[QuadraticForm], source: ShapeDtypeStruct, ratio: Sequence[Numeric] | None
) -> LinearSolver | None:
    """An exact solver that needs no `factor`, or None if none is cheap.

    All coefficients but the last may be promised to keep a `ratio`.
    """
    grams = [form.gram for form in forms if form.gram is not None]
    is_structured = len(grams) == len(forms)
    if is_structured and all(gram.is_diagonal for gram in grams):
        return DiagonalSolver(tuple(gram.diagonal for gram in grams))
    if is_structured and not any(jnp.ndim(gram.diagonal) for gram in grams) and (spectral := _spectral(grams, source)):
        return replace(spectral, is_exact=True)
    shifts = [form.gram.diagonal if form.gram is not None and form.gram.is_scalar else None for form in forms]
    general = [form for form, shift in zip(forms, shifts, strict=True) if shift is None]
    if len(general) == 1 and general[0].apply and real_size(source) <= LARGEST_FORMED:
        spectrum = diagonalise_map(general[0].apply, source)
        values = tuple(spectrum.values if shift is None else 0.0 for shift in shifts)
        return SpectralSolver(
            spectrum, values, tuple(0.0 if shift is None else shift for shift in shifts), is_exact=True
        )
    if ratio is None or real_size(source) > (
        LARGEST_FACTORED if is_structured and source.ndim == 1 else LARGEST_FORMED
    ):
        return None
    *others, last = dense_solver(forms, source).matrices
    return CongruentSolver.of(last, combination(ratio, others), sum(ratio))


def cheapest_solver(forms: Sequence[QuadraticForm], source: ShapeDtypeStruct) -> LinearSolver | None:
    """The solver with the cheapest iterations, for coefficients that seldom change, or None if none is cheap."""
    forms = forms[:-1] if len(forms) > 1 and forms[-1].is_zero else forms
    grams = [form.gram for form in forms if form.gram is not None]
    if len(grams) == len(forms) and all(gram.is_diagonal for gram in grams):
        return DiagonalSolver(tuple(gram.diagonal for gram in grams))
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
        dense = dense_solver(forms, source)
    return InverseSolver((regularised_inverse(dense.matrices[0]),), dense.axis) if dense and len(forms) == 1 else dense

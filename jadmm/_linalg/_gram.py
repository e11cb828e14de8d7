"""The structure of positive semidefinite maps such as AᴴA, and functions of them.

Operators and quadratic functions describe themselves in these terms, and solvers pick the exact
method from the description.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    Module,
    Numeric,
    cast,
    divide,
    epsilon,
    from_real,
    like,
    real_dtype,
    real_size,
    replace,
    static,
    to_real,
    unfused,
)
from jadmm._linalg import _dense
from jadmm._linalg._cosine import cosine_filter
from jadmm._linalg._costs import batch_count


class Factor(Module):
    """FᴴF acting along one axis of an array."""

    matrix: Array
    axis: int = static()


class Transform(Module):
    """A map that the FFT or the orthonormal DCT-II over `axes` makes diagonal."""

    eigenvalues: Array
    kind: Literal["fft", "dct"] = static()
    axes: tuple[int, ...] = static()

    def extends(self, axes: Iterable[int]) -> bool:
        """Whether the transform over more axes makes it diagonal too, as it does if it is constant along those."""
        return all(axis in self.axes or self.eigenvalues.shape[axis] == 1 for axis in axes)


class Gram(Module):
    """diag(diagonal) + Σ factors + transform. A scalar `diagonal` is a multiple of the identity."""

    diagonal: Numeric = 0.0
    factors: tuple[Factor, ...] = ()
    transform: Transform | None = None

    @property
    def is_diagonal(self) -> bool:
        return not self.factors and self.transform is None

    @property
    def is_scalar(self) -> bool:
        return self.is_diagonal and jnp.ndim(self.diagonal) == 0

    @property
    def is_diagonalisable(self) -> bool:
        """Whether `diagonalise` applies: at most one kind of structure, plus a multiple of the identity."""
        return self.is_diagonal or (jnp.ndim(self.diagonal) == 0 and not (self.factors and self.transform))

    def scaled(self, weight: Numeric) -> Gram:
        factors = tuple(replace(factor, matrix=jnp.sqrt(weight) * factor.matrix) for factor in self.factors)
        transform = self.transform and replace(self.transform, eigenvalues=weight * self.transform.eigenvalues)
        return Gram(weight * self.diagonal, factors, transform)

    def apply(self, x: Array) -> Array:
        """The map at `x`."""
        terms = [self.diagonal * x]
        terms += [along(f.matrix, along(f.matrix, x, f.axis), f.axis, adjoint=True) for f in self.factors]
        if self.transform:
            terms.append(diagonalise(Gram(transform=self.transform), like(x)).apply(lambda values: values, x))
        return cast(sum(terms), x.dtype)

    def norm(self) -> Array | None:
        """The largest eigenvalue, where it has a closed form."""
        if self.factors or not self.is_diagonalisable:
            return None
        return jnp.max(self.diagonal + (self.transform.eigenvalues if self.transform else 0))


def is_zero(diagonal: Numeric) -> bool:
    """Whether it is known to be 0 while tracing."""
    return isinstance(diagonal, float) and diagonal == 0


def total(grams: Iterable[Gram | None]) -> Gram | None:
    """The sum, or None if it has no structure that `Gram` can hold."""
    diagonal: Numeric = 0.0
    matrices: dict[int, list[Array]] = {}
    transform: Transform | None = None
    for gram in grams:
        if gram is None:
            return None
        diagonal = diagonal + gram.diagonal
        for factor in gram.factors:
            matrices.setdefault(factor.axis, []).append(factor.matrix)
        if gram.transform and transform:
            axes = tuple(sorted({*transform.axes, *gram.transform.axes}))
            if gram.transform.kind != transform.kind or not (transform.extends(axes) and gram.transform.extends(axes)):
                return None
            transform = Transform(transform.eigenvalues + gram.transform.eigenvalues, transform.kind, axes)
        transform = transform or gram.transform
    factors = tuple(Factor(jnp.concatenate(parts), axis) for axis, parts in matrices.items())
    return Gram(diagonal, factors, transform)


def along(matrix: Array, x: Array, axis: int, adjoint: bool = False) -> Array:
    """`matrix`, or its adjoint, applied along one axis of `x`."""
    if x.ndim == 1:
        return _dense.adjoint_product(matrix, x) if adjoint else matrix @ x
    if adjoint:
        return along(_dense.hermitian(matrix), x, axis)
    if axis == x.ndim - 1:
        return jnp.tensordot(x, matrix, (axis, 1))
    return jnp.moveaxis(jnp.tensordot(matrix, x, (1, axis)), 0, axis)


class Spectrum(Module):
    """G = Σ_j values_j · u_j u_jᴴ + shift · I, with orthonormal u_j."""

    values: Array
    shift: Numeric

    def apply(self, fn: Callable[[Array], Array], x: Array) -> Array:
        """fn(G) x."""
        raise NotImplementedError

    def largest(self) -> Array:
        return jnp.max(self.values + self.shift)

    def solve(self, scale: Numeric, offset: Numeric, x: Array) -> Array:
        """(scale · G + offset · I)⁻¹ x.

        Directions that are singular to working precision get the largest eigenvalue instead. In a
        block update that is a proximal term on the null space, which changes no solution.
        """
        top = scale * self.largest() + offset
        cutoff = 10 * epsilon(x.dtype) * top

        def inverse(values: Array) -> Array:
            values = scale * values + offset
            return divide(1, jnp.where(values > cutoff, values, top))

        return self.apply(inverse, x)


class _DiagonalSpectrum(Spectrum):
    def apply(self, fn: Callable[[Array], Array], x: Array) -> Array:
        return fn(self.values + self.shift) * x


class _TransformSpectrum(Spectrum):
    kind: str = static()
    axes: tuple[int, ...] = static()

    def apply(self, fn: Callable[[Array], Array], x: Array) -> Array:
        gains = fn(self.values + self.shift)
        if self.kind == "dct":
            return cosine_filter(gains, x, self.axes)
        if jnp.iscomplexobj(x):
            return cast(jnp.fft.ifftn(gains * jnp.fft.fftn(x, axes=self.axes), axes=self.axes), x.dtype)
        spectrum, last = jnp.fft.rfftn(x, axes=self.axes), self.axes[-1]
        half = jax.lax.slice_in_dim(jnp.broadcast_to(gains, x.shape), 0, spectrum.shape[last], axis=last)
        return cast(jnp.fft.irfftn(half * spectrum, [x.shape[axis] for axis in self.axes], self.axes), x.dtype)


class _KroneckerSpectrum(Spectrum):
    """Eigenvectors along some axes, as the rows of `bases`. Factors on different axes commute, so eigenvalues add.

    A basis with fewer vectors than its axis has one more eigenvalue, 0, which stands for all other directions.
    """

    bases: tuple[Array, ...]
    axes: tuple[int, ...] = static()

    def apply(self, fn: Callable[[Array], Array], x: Array) -> Array:
        def filtered(gains: Array, x: Array, done: int) -> Array:
            if done == len(self.axes):
                return gains * x
            basis, axis = self.bases[done], self.axes[done]
            if basis.shape[0] == basis.shape[1]:
                return along(basis, filtered(gains, along(basis, x, axis), done + 1), axis, adjoint=True)
            own, rest = jnp.split(gains, [len(basis)], axis)
            inside = filtered(own - rest, along(basis, x, axis), done + 1)
            return filtered(rest, x, done + 1) + along(basis, inside, axis, adjoint=True)

        return filtered(fn(self.values + self.shift), x, 0)


class _DenseSpectrum(Spectrum):
    """Eigenvectors of a map on the flattened real and imaginary parts."""

    basis: Array

    def apply(self, fn: Callable[[Array], Array], x: Array) -> Array:
        return from_real((fn(self.values + self.shift) * (self.basis @ to_real(x))) @ self.basis, x)


def _on_axis(values: Array, axis: int, ndim: int) -> Array:
    return values.reshape([-1 if position == axis else 1 for position in range(ndim)])


def _eigenpairs(symmetric: Array) -> tuple[Array, Array]:
    """Eigenvalues, with rounding noise set to zero, and the adjoint eigenvectors as rows."""
    values, vectors = _dense.eigh(symmetric)
    noise = math.sqrt(len(values)) * epsilon(values.dtype) * values[-1]
    return jnp.where(values <= noise, 0, values), _dense.hermitian(vectors)


def _row_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Those of FᴴF in the span of a wide F's rows."""
    values, rotation = _eigenpairs(matrix @ _dense.hermitian(matrix))
    return values, (divide(1, jnp.sqrt(values))[:, None] * rotation) @ matrix


def diagonalise(gram: Gram, struct: ShapeDtypeStruct) -> Spectrum:
    """The spectrum of a diagonalisable `gram` on arrays like `struct`, factorised on the smaller side."""
    if gram.transform:
        return _TransformSpectrum(gram.transform.eigenvalues, gram.diagonal, gram.transform.kind, gram.transform.axes)
    if not gram.factors:
        return _DiagonalSpectrum(jnp.asarray(gram.diagonal, real_dtype(struct.dtype)), 0.0)
    return replace(_kronecker(gram.factors, len(struct.shape))[0], shift=gram.diagonal)


def _kronecker(factors: Sequence[Factor], ndim: int, is_shifted: bool = False) -> tuple[Spectrum, list[Array]]:
    """The spectrum of a sum of factors on different axes, and each factor's share of the eigenvalues.

    A thin basis subtracts the gain on the other directions. With several factors that would swamp the rest unless the
    sum `is_shifted`, and it takes more products, so it pays only at half the side.
    """

    def eigenpairs(matrix: Array) -> tuple[Array, Array]:
        rows, side = matrix.shape
        if not (rows < side if len(factors) == 1 else is_shifted and 2 * rows <= side):
            return _eigenpairs(_dense.hermitian(matrix) @ matrix)
        values, basis = _row_eigenpairs(matrix)
        return jnp.pad(values, (0, 1)), basis

    pairs = [eigenpairs(factor.matrix) for factor in factors]
    axes = tuple(factor.axis for factor in factors)
    shares = [_on_axis(values, axis, ndim) for (values, _), axis in zip(pairs, axes, strict=True)]
    return _KroneckerSpectrum(functools.reduce(jnp.add, shares), 0.0, tuple(basis for _, basis in pairs), axes), shares


def diagonalise_each(grams: Sequence[Gram], struct: ShapeDtypeStruct) -> tuple[Spectrum, tuple[Numeric, ...]] | None:
    """Common eigenvectors of the grams' factors and transforms, with each gram's eigenvalues, if there are any."""
    factors = [factor for gram in grams for factor in gram.factors]
    whole = total(replace(gram, diagonal=0.0) for gram in grams)
    if whole is None or not whole.is_diagonalisable or len(whole.factors) < len(factors):
        return None
    if factors:
        is_shifted = not all(is_zero(gram.diagonal) for gram in grams)
        spectrum, shares = _kronecker(factors, len(struct.shape), is_shifted)
        remaining = iter(shares)
        return spectrum, tuple(sum((next(remaining) for _ in gram.factors), 0.0) for gram in grams)
    spectrum = diagonalise(whole, struct)
    return spectrum, tuple(gram.transform.eigenvalues if gram.transform else 0.0 for gram in grams)


def materialise(apply: Callable[[Array], Array], struct: Array | ShapeDtypeStruct, period: int | None = None) -> Array:
    """The real matrix of a self-adjoint map on arrays like `struct`, or the sums of rows that lie `period` apart."""
    size = real_size(struct)
    period = period or size

    def row(first: Array) -> Array:
        positions = jnp.arange(size, dtype=first.dtype)
        unit = (positions if period == size else jax.lax.rem(positions, np.int32(period))) == first
        return to_real(apply(from_real(unit.astype(real_dtype(struct.dtype)), struct)))

    batches = batch_count(row, ShapeDtypeStruct((), np.int32), period)
    firsts, rows = jnp.arange(period + -period % batches, dtype=np.int32).reshape(batches, -1), jax.vmap(row)
    entries = rows(firsts[0]) if batches == 1 else jax.lax.map(rows, firsts)
    # XLA's CPU backend would hand LAPACK's column-major layout back to an FFT in the map, which fails on it.
    return unfused(entries.ravel()).reshape(-1, size)[:period]


def diagonalise_map(apply: Callable[[Array], Array], struct: ShapeDtypeStruct) -> Spectrum:
    """The spectrum of a small positive semidefinite map with no known structure."""
    values, basis = _eigenpairs(materialise(apply, struct))
    return _DenseSpectrum(values, 0.0, basis)

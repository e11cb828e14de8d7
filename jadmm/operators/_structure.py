"""How users describe a Gram matrix or a Hessian."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, as_array, cast, complex_dtype, real_dtype
from jadmm._linalg import Gram, Transform, total
from jadmm.operators._axes import as_axes, as_integer, resolve_axes
from jadmm.operators._forms import Fibrewise, fourier_gram, padded_shape
from jadmm.operators._types import Integers


class Structure:
    """A positive semidefinite map G that solvers can invert exactly: an operator's AᴴA, or a Hessian.

    Build one with `diagonal`, `factor`, `fft` or `dct`, and add them with `+`.

    Example:
        >>> ridge = ops.Structure.factor([[1.0, 2.0]]) + ops.Structure.diagonal(0.1)
    """

    def __init__(self, resolve: Callable[[ShapeDtypeStruct], Gram | None]) -> None:
        self._resolve = resolve

    @staticmethod
    def diagonal(values: Numeric) -> Structure:
        """G x = values * x. A scalar gives a multiple of the identity."""

        def resolve(source: ShapeDtypeStruct) -> Gram:
            entries = _eigenvalues(values, source)
            return Gram(jnp.broadcast_to(entries, source.shape) if entries.ndim else entries)

        return Structure(resolve)

    @staticmethod
    def factor(matrix: Numeric, axis: int = 0) -> Structure:
        """G = MᴴM along `axis`, for a dense matrix M with any number of rows."""

        def resolve(source: ShapeDtypeStruct) -> Gram | None:
            factor, (position,) = as_array(matrix), resolve_axes((as_integer(axis, "axis"),), source.ndim)
            if factor.ndim != 2 or factor.shape[1] != source.shape[position]:
                raise ValueError(f"a factor of shape {factor.shape} does not fit axis {axis} of shape {source.shape}")
            dtype = complex_dtype(source.dtype) if jnp.iscomplexobj(factor) else real_dtype(source.dtype)
            return Fibrewise(cast(factor, dtype), position).gram(source, 1.0)

        return Structure(resolve)

    @staticmethod
    def fft(eigenvalues: Numeric, axes: Integers | None = None) -> Structure:
        """G x = ifftn(eigenvalues * fftn(x)) over `axes`, which are all by default."""
        return Structure(lambda source: fourier_gram(*_spectrum(eigenvalues, axes, source), source))

    @staticmethod
    def dct(eigenvalues: Numeric, axes: Integers | None = None) -> Structure:
        """G x = idctn(eigenvalues * dctn(x)) over `axes`, which are all by default, for the DCT of type II."""

        def resolve(source: ShapeDtypeStruct) -> Gram:
            values, positions = _spectrum(eigenvalues, axes, source)
            return Gram(transform=Transform(values, "dct", positions))

        return Structure(resolve)

    def __add__(self, other: Structure) -> Structure:
        if not isinstance(other, Structure):
            return NotImplemented
        return Structure(lambda source: total([self._resolve(source), other._resolve(source)]))


def as_gram(structure: Structure | None, source: ShapeDtypeStruct, origin: str) -> Gram | None:
    """What the user's method `origin` returned, for variables like `source`."""
    if structure is None:
        return None
    if not isinstance(structure, Structure):
        raise TypeError(f"{origin} must return an ops.Structure or None, not {type(structure).__name__}")
    try:
        return structure._resolve(source)
    except ValueError as error:
        raise ValueError(f"{origin}: {error}") from error


def _eigenvalues(values: Numeric, source: ShapeDtypeStruct) -> Array:
    array = as_array(values)
    if jnp.iscomplexobj(array):
        raise ValueError("the eigenvalues must be real; those of AᴴA are the squared magnitudes of those of A")
    sizes = zip(padded_shape(array, source.ndim), source.shape, strict=False)
    if array.ndim > source.ndim or any(size not in (1, full) for size, full in sizes):
        raise ValueError(f"values of shape {array.shape} do not fit a variable of shape {source.shape}")
    return cast(array, real_dtype(source.dtype))


def _spectrum(eigenvalues: Numeric, axes: Integers | None, source: ShapeDtypeStruct) -> tuple[Array, tuple[int, ...]]:
    values = _eigenvalues(eigenvalues, source)
    return values.reshape(padded_shape(values, source.ndim)), tuple(sorted(resolve_axes(as_axes(axes), source.ndim)))

"""Three families of maps that are closed under sums, products and adjoints, and their Gram matrices."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm import _linalg
from jadmm._core import Numeric, Shape, real_dtype, safe_sqrt, squared
from jadmm._linalg import Factor, Gram, Transform, mirrored

LONGEST_DENSE_AXIS = 1024  # beyond it, factorising a structured map costs more than exact updates save


def padded_shape(values: Numeric, ndim: int) -> Shape:
    return (1,) * (ndim - jnp.ndim(values)) + jnp.shape(values)


def is_constant_along(values: Numeric, axes: Iterable[int], ndim: int) -> bool:
    """Whether `values` broadcast along all of `axes` of an array with `ndim` axes."""
    return all(padded_shape(values, ndim)[axis] == 1 for axis in axes)


def as_fibre(values: Numeric, axis: int, ndim: int) -> Array | None:
    """`values` as a vector along `axis`, or None if they vary along another axis."""
    return jnp.reshape(values, -1) if is_constant_along(values, set(range(ndim)) - {axis}, ndim) else None


def fourier_gram(gains: Array, axes: tuple[int, ...], source: ShapeDtypeStruct) -> Gram:
    """ifft(gains · fft(x)). On a real variable its real part counts, which averages opposite frequencies."""
    gains = gains.reshape(padded_shape(gains, source.ndim))
    if not jnp.iscomplexobj(source):
        gains = (gains + mirrored(gains, axes)) / 2
    return Gram(transform=Transform(gains, "fft", axes))


class Entrywise(NamedTuple):
    """values * x."""

    values: Numeric

    def adjoint(self) -> Entrywise:
        return Entrywise(self.values.conjugate())

    def gram(self, source: ShapeDtypeStruct, weights: Numeric) -> Gram | None:
        values = weights * squared(self.values)
        return Gram(jnp.broadcast_to(values, source.shape) if jnp.ndim(values) else values)


class Fibrewise(NamedTuple):
    """A matrix applied to every fibre along `axis`."""

    matrix: Array
    axis: int

    def adjoint(self) -> Fibrewise:
        return Fibrewise(_linalg.hermitian(self.matrix), self.axis)

    def gram(self, source: ShapeDtypeStruct, weights: Numeric) -> Gram | None:
        vector = as_fibre(weights, self.axis, source.ndim)
        if vector is None:
            return None
        factor = safe_sqrt(vector)[:, None] * self.matrix
        if jnp.iscomplexobj(factor) and not jnp.iscomplexobj(source):
            factor = jnp.concatenate([factor.real, factor.imag])
        return Gram(factors=(Factor(factor, self.axis),))


class Circulant(NamedTuple):
    """ifft(symbol · fft(x)) over `axes`."""

    symbol: Array
    axes: tuple[int, ...]

    def adjoint(self) -> Circulant:
        return Circulant(self.symbol.conj(), self.axes)

    def gram(self, source: ShapeDtypeStruct, weights: Numeric) -> Gram | None:
        if not is_constant_along(weights, self.axes, source.ndim):
            return None
        return fourier_gram(weights * squared(self.symbol), self.axes, source)


Form = Entrywise | Fibrewise | Circulant


def _multiplier(first: Form, second: Form, ndim: int) -> tuple[Numeric, Numeric, tuple[int, ...]] | None:
    """Both maps as multipliers in one Fourier basis, with its axes; no axes means the standard basis."""
    axes = tuple(sorted({axis for form in (first, second) if isinstance(form, Circulant) for axis in form.axes}))
    for form in (first, second):
        if isinstance(form, Fibrewise) or (isinstance(form, Entrywise) and not is_constant_along(form[0], axes, ndim)):
            return None
    return first[0], second[0], axes


def matrix_along(form: Form | None, axis: int, source: ShapeDtypeStruct) -> Array | None:
    """The matrix with which `form` acts along `axis`, if it acts along no other."""
    if isinstance(form, Entrywise) and source.shape[axis] <= LONGEST_DENSE_AXIS:
        vector = as_fibre(form.values, axis, source.ndim)
        return None if vector is None else vector * jnp.eye(source.shape[axis], dtype=real_dtype(source.dtype))
    return form.matrix if isinstance(form, Fibrewise) and form.axis == axis else None


def _fibre_axis(*forms: Form) -> int | None:
    return next((form.axis for form in forms if isinstance(form, Fibrewise)), None)


def add(first: Form | None, second: Form | None, source: ShapeDtypeStruct) -> Form | None:
    """The form of the sum, if it has one."""
    if first is None or second is None:
        return None
    if (axis := _fibre_axis(first, second)) is not None:
        left, right = matrix_along(first, axis, source), matrix_along(second, axis, source)
        return None if left is None or right is None else Fibrewise(left + right, axis)
    if (shared := _multiplier(first, second, source.ndim)) is None:
        return None
    left, right, axes = shared
    return Circulant(left + right, axes) if axes else Entrywise(left + right)


def compose(outer: Form | None, inner: Form | None, ndim: int) -> Form | None:
    """The form of the product, if it has one."""
    match outer, inner:
        case (None, _) | (_, None):
            return None
        case Fibrewise(left, axis), Fibrewise(right, other):
            return Fibrewise(left @ right, axis) if axis == other else None
        case Fibrewise(matrix, axis), Entrywise(values):
            vector = as_fibre(values, axis, ndim)
            return None if vector is None else Fibrewise(matrix * vector[None, :], axis)
        case Entrywise(values), Fibrewise(matrix, axis):
            vector = as_fibre(values, axis, ndim)
            return None if vector is None else Fibrewise(vector[:, None] * matrix, axis)
    assert outer is not None and inner is not None
    if (shared := _multiplier(outer, inner, ndim)) is None:
        return None
    left, right, axes = shared
    return Circulant(left * right, axes) if axes else Entrywise(left * right)

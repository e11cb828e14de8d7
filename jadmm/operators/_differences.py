"""Finite differences, whose Gram matrix is the Laplacian that a cosine or Fourier transform makes diagonal."""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, Shape, assign, real_dtype, squared, static, unfused
from jadmm._linalg import Gram, Transform
from jadmm.operators._axes import as_axes, as_integer, resolve_axes
from jadmm.operators._base import Operator
from jadmm.operators._forms import LONGEST_DENSE_AXIS, Circulant, Fibrewise, Form, is_constant_along, padded_shape
from jadmm.operators._types import Integers


def _pad(x: Array, axis: int, before: int, after: int) -> Array:
    """`x` with zeros added along one axis; a negative count removes entries."""
    widths = [(before, after, 0) if position == axis else (0, 0, 0) for position in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


def _difference_adjoint(y: Array, axis: int, periodic: bool) -> Array:
    return jnp.roll(y, 1, axis) - y if periodic else _pad(y, axis, 1, 0) - _pad(y, axis, 0, 1)


def _laplacian_eigenvalues(source: ShapeDtypeStruct, axis: int) -> Array:
    """4·sin²(πk / 2n) along `axis`: Strang, "The discrete cosine transform"."""
    size = source.shape[axis]
    shape = [size if position == axis else 1 for position in range(source.ndim)]
    return 4 * jnp.sin(jnp.arange(size, dtype=real_dtype(source.dtype)) * (math.pi / (2 * size))).reshape(shape) ** 2


def _periodic_symbol(source: ShapeDtypeStruct, axis: int) -> Array:
    """exp(2πik / n) − 1 along `axis`."""
    size = source.shape[axis]
    angles = jnp.arange(size, dtype=real_dtype(source.dtype)) * (2 * math.pi / size)
    return jnp.expm1(1j * angles).reshape([size if position == axis else 1 for position in range(source.ndim)])


class Difference(Operator):
    """`jnp.diff(x, order, axis)`, which is `order` entries shorter than x along `axis`.

    If it is `periodic` the first entry follows the last, and the result has the shape of x.

    Example:
        >>> ops.Difference(order=2)([1.0, 4.0, 9.0, 16.0]).tolist()
        [2.0, 2.0]
    """

    axis: int = static()
    order: int = static()
    periodic: bool = static(default=False)

    def __init__(self, axis: int = -1, order: int = 1, *, periodic: bool = False) -> None:
        assign(self, axis=as_integer(axis, "axis"), order=as_integer(order, "order", least=1), periodic=bool(periodic))

    def _axis(self, ndim: int) -> int:
        return resolve_axes((self.axis,), ndim)[0]

    def _apply(self, x: Array) -> Array:
        axis = self._axis(x.ndim)
        if self.periodic:
            return functools.reduce(lambda x, _: jnp.roll(x, -1, axis) - x, range(self.order), x)
        if x.shape[axis] <= self.order:
            raise ValueError(f"differences of order {self.order} need more entries than axis {axis} of shape {x.shape}")
        return jnp.diff(x, self.order, axis)

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        for _ in range(self.order):
            y = _difference_adjoint(y, self._axis(y.ndim), self.periodic)
        return y

    def _source_shape(self, target: Shape) -> Shape:
        axis = self._axis(len(target))
        return (*target[:axis], target[axis] + (0 if self.periodic else self.order), *target[axis + 1 :])

    def _form(self, source: ShapeDtypeStruct) -> Form | None:
        axis = self._axis(source.ndim)
        if self.periodic:
            return Circulant(_periodic_symbol(source, axis) ** self.order, (axis,))
        if source.shape[axis] > LONGEST_DENSE_AXIS:
            return None
        return Fibrewise(jnp.diff(jnp.eye(source.shape[axis], dtype=real_dtype(source.dtype)), self.order, 0), axis)

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        axis = self._axis(source.ndim)
        if self.periodic or self.order > 1 or not is_constant_along(weights, [axis], source.ndim):
            return super()._gram(source, weights)
        return Gram(transform=Transform(weights * _laplacian_eigenvalues(source, axis), "dct", (axis,)))


class Gradient(Operator):
    """Forward differences along each of `axes` (all by default), stacked on a new leading axis.

    Each has the shape of x, and is zero at the far edge unless it is `periodic`, when it wraps around as a
    `Convolution` does. `F.L21Norm()` of it is the isotropic total variation.

    Example:
        >>> ops.Gradient()([[1.0, 2.0], [4.0, 8.0]]).tolist()
        [[[3.0, 6.0], [0.0, 0.0]], [[1.0, 0.0], [4.0, 0.0]]]
    """

    axes: tuple[int, ...] | None = static()
    periodic: bool = static(default=False)

    def __init__(self, axes: Integers | None = None, *, periodic: bool = False) -> None:
        assign(self, axes=as_axes(axes), periodic=bool(periodic))

    def _apply(self, x: Array) -> Array:
        if self.periodic:
            return jnp.stack([jnp.roll(x, -1, axis) - x for axis in resolve_axes(self.axes, x.ndim)])
        return jnp.stack([_pad(jnp.diff(x, axis=axis), axis, 0, 1) for axis in resolve_axes(self.axes, x.ndim)])

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        # Each entry is read twice, so whatever computes it would run twice.
        parts = zip(jnp.unstack(unfused(y)), resolve_axes(self.axes, source.ndim), strict=True)
        trimmed = ((part if self.periodic else _pad(part, axis, 0, -1), axis) for part, axis in parts)
        return functools.reduce(jnp.add, (_difference_adjoint(part, axis, self.periodic) for part, axis in trimmed))

    def _source_shape(self, target: Shape) -> Shape:
        return target[1:]

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        axes = resolve_axes(self.axes, source.ndim)
        if not is_constant_along(weights, [axis + 1 for axis in axes], source.ndim + 1):
            return None
        by_axis = jnp.broadcast_to(weights, (len(axes), *padded_shape(weights, source.ndim + 1)[1:]))
        spectra = (
            squared(_periodic_symbol(source, a)) if self.periodic else _laplacian_eigenvalues(source, a) for a in axes
        )
        eigenvalues = functools.reduce(jnp.add, map(jnp.multiply, by_axis, spectra))
        return Gram(transform=Transform(eigenvalues, "fft" if self.periodic else "dct", tuple(sorted(axes))))

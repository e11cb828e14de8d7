"""Operators that copy or rearrange entries."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, Shape, assign, real_dtype, replace, static
from jadmm._linalg import Gram
from jadmm.operators._axes import as_axes, as_integer, as_integers, resolve_axes
from jadmm.operators._base import Operator, target_of
from jadmm.operators._forms import Fibrewise, padded_shape
from jadmm.operators._types import Integers


class Broadcast(Operator):
    """`count` copies of x along a new leading axis: the shared variable of a consensus constraint.

    Example:
        >>> ops.Broadcast(2)([1.0, 2.0]).tolist()
        [[1.0, 2.0], [1.0, 2.0]]
    """

    count: int = static()

    def __init__(self, count: int) -> None:
        assign(self, count=as_integer(count, "count", least=1))

    def _apply(self, x: Array) -> Array:
        return jnp.broadcast_to(x, (self.count, *x.shape))

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        return jnp.sum(y, axis=0)

    def _source_shape(self, target: Shape) -> Shape:
        return target[1:]

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        if not jnp.ndim(weights):
            return Gram(self.count * weights)
        summed = jnp.sum(jnp.broadcast_to(weights, (self.count, *padded_shape(weights, source.ndim + 1)[1:])), axis=0)
        return Gram(summed.reshape(()) if summed.size == 1 else jnp.broadcast_to(summed, source.shape))

    def _cogram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        summation = Fibrewise(jnp.ones((1, self.count), real_dtype(source.dtype)), 0)
        return summation.gram(target_of(self, source), weights)


class _Rearrangement(Operator):
    """A permutation of the entries, which carries diagonal weights along with it."""

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        shape = target_of(self, source).shape
        return Gram(self._adjoint(jnp.broadcast_to(weights, shape), source) if jnp.ndim(weights) else weights)

    def _cogram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        return Gram(self._apply(jnp.broadcast_to(weights, source.shape)) if jnp.ndim(weights) else weights)


class Reshape(_Rearrangement):
    """`x.reshape(shape)`. The output does not show the variable's shape, so its block needs `shape=`.

    Example:
        >>> ops.Reshape(-1)([[1.0, 2.0], [3.0, 4.0]]).tolist()
        [1.0, 2.0, 3.0, 4.0]
    """

    shape: Shape = static()

    def __init__(self, shape: Integers) -> None:
        assign(self, shape=as_integers(shape, "a size"))

    def _apply(self, x: Array) -> Array:
        known = math.prod(size for size in self.shape if size != -1)
        if known != x.size and (-1 not in self.shape or not known or x.size % known):
            raise ValueError(f"a variable of shape {x.shape} cannot take the shape {self.shape}")
        return x.reshape(self.shape)

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        return y.reshape(source.shape)


class Transpose(_Rearrangement):
    """`jnp.transpose(x, axes)`, which reverses the axes by default.

    Example:
        >>> ops.Transpose()([[1.0, 2.0]]).tolist()
        [[1.0], [2.0]]
    """

    axes: tuple[int, ...] | None = static()

    def __init__(self, axes: Integers | None = None) -> None:
        assign(self, axes=as_axes(axes))

    def _order(self, ndim: int) -> tuple[int, ...]:
        if self.axes is not None and len(self.axes) != ndim:
            raise ValueError(f"{self.axes} is not an order of the {ndim} axes of the variable")
        return tuple(reversed(range(ndim))) if self.axes is None else resolve_axes(self.axes, ndim)

    def _inverse_order(self, ndim: int) -> list[int]:
        return list(map(int, np.argsort(self._order(ndim))))

    def _apply(self, x: Array) -> Array:
        return jnp.transpose(x, self._order(x.ndim))

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        return jnp.transpose(y, self._inverse_order(y.ndim))

    def _source_shape(self, target: Shape) -> Shape:
        return tuple(target[axis] for axis in self._inverse_order(len(target)))

    def _congruent(self, gram: Gram, source: ShapeDtypeStruct) -> Gram | None:
        order = self._order(source.ndim)

        def moved(values: Numeric) -> Numeric:
            return (
                self._adjoint(values.reshape(padded_shape(values, source.ndim)), source) if jnp.ndim(values) else values
            )

        transform = gram.transform
        if transform is not None:
            axes = tuple(sorted(order[axis] for axis in transform.axes))
            transform = replace(transform, eigenvalues=moved(transform.eigenvalues), axes=axes)
        factors = tuple(replace(factor, axis=order[factor.axis]) for factor in gram.factors)
        return Gram(moved(gram.diagonal), factors, transform)


class HermitianPart(Operator):
    """(X + Xᴴ) / 2 over the last two axes."""

    def _apply(self, x: Array) -> Array:
        return (x + x.mT.conj()) / 2

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        return self._apply(y)

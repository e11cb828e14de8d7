"""Operators that pick entries."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from numpy.typing import ArrayLike

from jadmm._core import (
    Numeric,
    PyTree,
    Shape,
    as_indices,
    assign,
    cast,
    converted,
    is_traced,
    on_host,
    real_dtype,
    segment_sum,
    static,
    to_array,
    to_jax,
)
from jadmm._linalg import Gram
from jadmm.operators._base import Diagonal, Operator, target_of
from jadmm.operators._forms import Form
from jadmm.operators._types import Data


def _as_mask(mask: Data) -> Array:
    """Masks of zeros and ones become boolean, so that they do not set the problem's precision."""
    mask = to_jax(mask)
    if jnp.issubdtype(mask.dtype, jnp.inexact) and is_traced(mask):
        return mask
    values = on_host(mask)
    is_binary = is_traced(mask) or ((values == 0) | (values == 1)).all()
    return to_jax(values.astype(bool)) if is_binary else mask


class Mask(Operator):
    """`mask * x`, for a boolean or 0/1 mask of the variable's shape.

    Example:
        >>> ops.Mask([True, False])([3.0, 4.0]).tolist()
        [3.0, 0.0]
    """

    mask: Array = converted(_as_mask)

    def _diagonal(self, struct: Array | ShapeDtypeStruct) -> Diagonal:
        return Diagonal(cast(self.mask, real_dtype(struct.dtype)))

    def _apply(self, x: Array) -> Array:
        return self._diagonal(x)._apply(x)

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        return self._apply(y)

    def _source_shape(self, target: Shape) -> Shape:
        return target

    def _form(self, source: ShapeDtypeStruct) -> Form:
        return self._diagonal(source)._form(source)


def _as_indices(indices: ArrayLike) -> tuple[Array, ...]:
    parts = indices if isinstance(indices, tuple) else (indices,)
    try:
        if len(parts) != 1 or (mask := to_array(parts[0])).dtype != bool:
            return tuple(map(as_indices, parts))
    except TypeError as error:
        raise TypeError(f"ops.Select takes integer indices or a boolean mask: {error}") from None
    if is_traced(mask):
        raise TypeError("ops.Select cannot take a traced boolean mask, as its size is unknown; use ops.Mask")
    return tuple(map(to_jax, np.nonzero(np.asarray(mask))))


def _are_distinct(indices: tuple[Array, ...]) -> bool:
    """Whether no entry is picked twice, as far as is known now."""
    parts = list(map(on_host, indices))
    if not all(isinstance(part, np.ndarray) and part.size and part.min() >= 0 for part in parts):
        return False
    positions = np.sort(np.ravel_multi_index(parts, [int(part.max()) + 1 for part in parts]), axis=None)
    return bool(np.all(positions[1:] > positions[:-1]))


class Select(Operator):
    """`x[indices]`, for an index array of any shape, a tuple of them, or a boolean mask. Indices may repeat.

    Example:
        >>> ops.Select([2, 0, 0])([1.0, 2.0, 3.0]).tolist()
        [3.0, 1.0, 1.0]
    """

    indices: tuple[Array, ...]
    distinct: bool = static()

    def __init__(self, indices: ArrayLike) -> None:
        indices = _as_indices(indices)
        assign(self, indices=indices, distinct=_are_distinct(indices))

    def __call__(self, x: PyTree) -> Array:
        self._bind(ShapeDtypeStruct(np.shape(x), np.float32))
        return super().__call__(x)

    def _apply(self, x: Array) -> Array:
        # A traced index that is out of range gives NaN, and so a status, instead of another entry.
        return x.at[self.indices].get(mode="fill")

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        if self.distinct:
            return jnp.zeros(source.shape, y.dtype).at[self.indices].add(y, unique_indices=True)
        picked, rest = source.shape[: len(self.indices)], source.shape[len(self.indices) :]
        labels = jnp.arange(math.prod(picked), dtype=np.int32).reshape(picked).at[self.indices].get(mode="fill").ravel()
        return segment_sum(y.reshape(len(labels), *rest), labels, math.prod(picked)).reshape(source.shape)

    def _bind(self, source: ShapeDtypeStruct) -> Operator:
        for part, size in zip(map(on_host, self.indices), source.shape, strict=False):
            if isinstance(part, np.ndarray) and part.size and not -size <= part.min() <= part.max() < size:
                raise ValueError(f"indices from {part.min()} to {part.max()} do not fit an axis of length {size}")
        return self

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        return Gram(
            self._adjoint(
                jnp.broadcast_to(cast(weights, real_dtype(source.dtype)), target_of(self, source).shape), source
            )
        )

    def _cogram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        if not self.distinct:
            return None
        return Gram(self._apply(jnp.broadcast_to(weights, source.shape)) if jnp.ndim(weights) else weights)

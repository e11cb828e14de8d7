"""Sums and means over arrays, written so that they compile into few kernels."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core._arrays import Numeric, PyTree, divide, finite_or, unfused

LONGEST_JOINT = 2**12  # entries. A joint reduction adds them in turn, which is slow and inexact for more
STEPS = {jnp.sum: jnp.add, jnp.all: jnp.logical_and, jnp.max: jnp.maximum}


def reductions(*pairs: tuple[Any, Array], axes: Sequence[int] | None = None) -> tuple[Array, ...]:
    """Sums, conjunctions and non-negative maxima of arrays that broadcast: one kernel, where each would take two.

    Each pair is `jnp.sum`, `jnp.all` or `jnp.max`, and an array.
    """
    arrays = tuple(jnp.broadcast_arrays(*(array for _, array in pairs)))
    axes = tuple(range(arrays[0].ndim) if axes is None else axes)
    # Across devices a joint reduction becomes a gather, which grows with their number.
    if jax.device_count() > 1 or math.prod(arrays[0].shape[axis] for axis in axes) > LONGEST_JOINT:
        return tuple(reduce(array, axes) for (reduce, _), array in zip(pairs, arrays, strict=True))
    first = tuple(np.asarray(reduce is jnp.all, array.dtype) for reduce, array in pairs)
    return jax.lax.reduce(arrays, first, _combination(tuple(reduce for reduce, _ in pairs)), axes)


@functools.cache  # so that JAX traces each only once
def _combination(kinds: tuple[Any, ...]) -> Callable[..., tuple[Array, ...]]:
    return lambda left, right: tuple(STEPS[kind](a, b) for kind, a, b in zip(kinds, left, right, strict=True))


def sums(*arrays: Array, axes: Sequence[int] | None = None) -> tuple[Array, ...]:
    return reductions(*((jnp.sum, array) for array in arrays), axes=axes)


def largest_entries(*lists: Sequence[Array]) -> Array:
    """The largest entry in each list of arrays, or 0 if that is larger.

    In a batch, a joint reduction is also several times quicker than the library to which a CPU hands a lone one.
    """
    vectors = [jnp.concatenate([array.ravel() for array in arrays]) for arrays in lists]
    size = max(1, *map(len, vectors))
    return jnp.stack(reductions(*((jnp.max, jnp.pad(vector, (0, size - len(vector)))) for vector in vectors)))


def geometric_mean(x: Numeric, axes: Sequence[int] | None = None) -> Array:
    """About the geometric mean of the finite non-zero entries' sizes, or 0 if there are none. `axes` are kept."""
    return _mean_and_count(x, None if axes is None else tuple(axes))[0]


def typical_norm(x: PyTree) -> Array:
    """The norm if every finite non-zero entry had their geometric mean, so that no outlier dominates."""
    mean, count = _mean_and_count(x)
    return mean * jnp.sqrt(count)


@functools.partial(jax.jit, static_argnums=1)
def _mean_and_count(x: Array, axes: tuple[int, ...] | None = None) -> tuple[Array, Array]:
    """Only ratios of entries are rounded, so a change of units changes the mean exactly."""
    size = jnp.abs(finite_or(jax.lax.stop_gradient(x)))
    if math.prod(size.shape if axes is None else [size.shape[axis] for axis in axes]) == 1:
        size = size.reshape(()) if axes is None else size
        return size, (size > 0).astype(size.dtype)
    largest = jnp.max(size := unfused(size), axes, keepdims=axes is not None, initial=0)
    # Read as an integer, a float is its own logarithm to within 6%. A kernel with `log` compiles four times slower.
    bits = jax.lax.bitcast_convert_type(divide(size, largest).astype(np.float32), np.int32)
    one = np.float32(1).view(np.int32)
    total, count = sums(jnp.where(size > 0, bits - one, 0).astype(size.dtype), (size > 0).astype(size.dtype), axes=axes)
    mean = jax.lax.bitcast_convert_type(divide(total, count).astype(np.int32) + one, np.float32)
    return unfused(largest * mean.reshape(largest.shape).astype(size.dtype)), count

"""Turning users' data into arrays, and the small array arithmetic shared by all layers.

The helpers that a solve calls most are under `jax.jit`, so that each is traced and lowered once for a shape.
"""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core._conversion import beyond_range, copy_as, is_sparse, jax_dtype, summable, to_numpy
from jadmm._core._internals import behind_call, eagerly, is_tracer

PyTree: TypeAlias = Any
Numeric: TypeAlias = Any  # a Python number, or anything that converts to an array
Shape: TypeAlias = tuple[int, ...]
Tree = TypeVar("Tree")

COSTLY_TO_REPEAT = 2**12  # entries, from which computing an array only once repays the time to compile a call


def is_traced(tree: PyTree) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


def is_array_like(value: Any) -> bool:
    """Whether `value` is one array, counting nested lists of numbers, and not a pytree of arrays."""
    if isinstance(value, list):
        return all(is_array_like(item) and (isinstance(item, list) or np.ndim(item) == 0) for item in value)
    return isinstance(value, numbers.Number) or hasattr(value, "__array__")


def to_array(value: Any) -> Any:
    """`value` as one dense array with its values untouched: JAX's if it is JAX's or traced, and otherwise NumPy's."""
    if isinstance(value, jax.Array):
        return value
    if is_sparse(value) and is_traced(value):
        return summable(value).todense()
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(jax.tree.map(_as_item, value))
    with eagerly():
        return to_numpy(value)


def _as_item(item: Any) -> Any:
    """An item of a traced list. Plain numbers stay plain, so they adopt the others' precision."""
    if isinstance(item, int) and beyond_range(np.asarray(item), jax_dtype(int)) is not None:
        return _as_float(item)
    return item if isinstance(item, int | float | complex) else to_jax(item)


def _as_float(number: Any) -> float:
    return float(to_numpy(number))


def _on_device(array: np.ndarray, dtype: Any, may_overflow: bool) -> Array:
    with eagerly():
        # A copy, since JAX may otherwise share memory with an array that the caller can change.
        return jax.device_put(copy_as(array, jax_dtype(dtype), may_overflow=may_overflow))


def to_jax(value: Any) -> Array:
    """`value` as a JAX array of its own kind (boolean, integer, float), concrete if it came concrete.

    Integers that JAX cannot hold become floats, where they would otherwise wrap.
    """
    array = to_array(value)
    if isinstance(array, jax.Array):
        return array
    wraps = array.dtype.kind in "iu" and beyond_range(array, jax_dtype(array.dtype)) is not None
    return _on_device(array, float if wraps else array.dtype, may_overflow=True)


def as_indices(value: Any) -> Array:
    """`value` as a JAX array of integers, of at least 32 bits so that an axis's length can be added to them."""
    array = to_array(value)
    is_host = isinstance(array, np.ndarray)
    # NumPy makes floats of a list that is empty or holds an integer beyond 64 bits.
    is_listed = isinstance(value, int | list | tuple) and all(type(item) is int for item in jax.tree.leaves(value))
    if array.dtype.kind not in "iu" and not is_listed:
        raise TypeError(f"indices must be integers, not {array.dtype}")
    dtype = jax_dtype(int if is_listed else np.int32 if array.dtype.itemsize < 4 else array.dtype)
    if is_host and (index := beyond_range(array, dtype)) is not None:
        advice = ": larger ones need jax_enable_x64" if dtype.itemsize < 8 else ""
        raise ValueError(f"the index {index} does not fit {dtype}{advice}")
    return _on_device(array, dtype, may_overflow=False) if is_host else cast(array, dtype)


def as_array(value: Any, *, may_overflow: bool = False) -> Array:
    """`value` as a real or complex JAX array of at least single precision.

    A value beyond the range of that precision is an error, or becomes infinite if it `may_overflow`.
    """
    array = to_array(value)
    dtype = jax_dtype(array.dtype) if isinstance(array, np.ndarray) else array.dtype
    if not jnp.issubdtype(dtype, jnp.inexact):
        dtype = jax_dtype(float)
    elif dtype.itemsize < 4:
        dtype = np.dtype(np.float32)
    if isinstance(array, np.ndarray):
        return _on_device(array, dtype, may_overflow)
    return array if array.dtype == dtype else cast(array, dtype)


def as_parameter(value: Any) -> Numeric:
    """A function's or operator's datum. Plain numbers stay plain, so they adopt the data's precision."""
    if value is None:
        return None
    if isinstance(value, numbers.Real | np.bool_):
        return _as_float(value)
    if isinstance(value, numbers.Complex):
        return complex(value)
    # A huge bound stands for an infinite one. Parameters that must be finite are checked by their owners.
    convert = functools.partial(as_array, may_overflow=True)
    if isinstance(value, dict | tuple | list) and not (is_array_like(value) or is_sparse(value)):
        leaves = jax.tree.leaves(value, is_leaf=is_array_like)
        if isinstance(value, list) and len({np.shape(leaf) for leaf in leaves}) == 1:
            return convert(value)
        # Pytree variables are handled flat, so their parameters are too.
        return jnp.concatenate([convert(leaf).ravel() for leaf in leaves])
    return convert(value)


def cast(value: Numeric, dtype: Any) -> Array:
    """`value` in `dtype`; a real `dtype` keeps the real part."""
    if jnp.iscomplexobj(value) and not is_complex(dtype):
        value = value.real
    if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:
        return value
    if is_traced(value):
        return jnp.asarray(value).astype(dtype)
    with eagerly():
        return value.astype(dtype) if isinstance(value, jax.Array) else jax.device_put(np.asarray(value, dtype))


def is_complex(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.complexfloating))


def real_dtype(dtype: Any) -> np.dtype[Any]:
    return np.dtype(jnp.finfo(dtype).dtype)


def complex_dtype(dtype: Any) -> np.dtype[Any]:
    return np.result_type(dtype, np.complex64)


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def is_double(dtype: Any) -> bool:
    return real_dtype(dtype).itemsize == 8


def like(x: Any) -> ShapeDtypeStruct:
    """The shape and dtype of `x`, without its values."""
    return ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x))


def zeros(struct: Any) -> Array:
    return jnp.zeros(struct.shape, struct.dtype)


def squared(x: Numeric) -> Array:
    """|x|², elementwise, with a derivative at zero."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def inner(x: PyTree, y: PyTree) -> Array:
    """Re⟨x, y⟩ over all leaves."""
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(y), strict=True)
    return jnp.asarray(sum((jnp.sum((a.conj() * b).real) for a, b in pairs), 0.0))


def norm(x: PyTree) -> Array:
    return safe_sqrt(inner(x, x))


def permuted(x: Array, order: np.ndarray, axis: int = 0) -> Array:
    """x[order] along an axis."""
    index = (slice(None),) * axis + (order.astype(np.int32),)
    return x.at[index].get(mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)


def unfused(tree: Tree) -> Tree:
    """`tree`, computed by kernels of its own.

    XLA copies cheap arithmetic into every kernel that uses it, and on CPU compile time follows the number and the
    size of the distinct kernels. What is computed from unfused values has the same kernels wherever it recurs.
    """
    return jax.tree.map(lambda leaf: _behind_barrier(leaf) if is_tracer(leaf) else leaf, tree)


def _behind_barrier(x: Array) -> Array:
    is_kept = jax.__version_info__ >= (0, 11) or x.size < COSTLY_TO_REPEAT
    return jax.lax.optimization_barrier(x) if is_kept else behind_call(x)


@jax.jit
def safe_sqrt(x: Numeric) -> Array:
    """√x with derivative 0 at 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


@jax.jit
def divide(numerator: Numeric, denominator: Numeric, otherwise: Numeric = 0.0) -> Array:
    """The quotient, or `otherwise` where the denominator is zero, with finite derivatives."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


@jax.jit
def finite_or(x: Numeric, otherwise: Numeric = 0.0) -> Array:
    return jnp.where(jnp.isfinite(x), x, otherwise)


def noise(struct: Any, seed: Numeric = 0) -> Array:
    """Reproducible entries of mean 0 and variance 1, none smaller than a third of the largest.

    An integer hash of the position compiles much faster than `jax.random`, and probes need no more.
    """
    return _noise(ShapeDtypeStruct(struct.shape, struct.dtype), seed)


@functools.partial(jax.jit, static_argnums=0)
def _noise(struct: ShapeDtypeStruct, seed: Numeric) -> Array:
    real = real_dtype(struct.dtype)
    bits = jax.lax.iota(np.uint32, math.prod(struct.shape)).reshape(struct.shape)
    bits = bits + (jnp.asarray(seed).astype(np.uint32) + np.uint32(1)) * np.uint32(0x9E3779B9)
    for multiplier in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ (bits >> 16)) * np.uint32(multiplier)
    uniform = (bits >> 8).astype(real) * 2.0**-23 - 1
    values = (uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(real)) * math.sqrt(12 / 13)
    if is_complex(struct.dtype):
        angle = (bits & np.uint32(255)).astype(real) * (math.pi / 256)
        return jax.lax.complex(values * jnp.cos(angle), values * jnp.sin(angle))
    return values


def gradient(fn: Any, x: PyTree) -> tuple[Array, PyTree]:
    """The value and the steepest-ascent direction of a real function; `jax.grad` gives its conjugate."""
    value, slope = jax.value_and_grad(fn)(x)
    return value, jax.tree.map(jnp.conj, slope)


def to_real(x: Array) -> Array:
    """`x` as a flat real vector with the same inner product."""
    return jnp.concatenate([x.real.ravel(), x.imag.ravel()]) if jnp.iscomplexobj(x) else x.ravel()


def from_real(vector: Array, struct: Any) -> Array:
    if is_complex(struct.dtype):
        vector = jax.lax.complex(*jnp.split(vector, 2))
    return vector.reshape(struct.shape)


def flatten_real(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([to_real(array) for array in arrays])


def unflatten_real(vector: Array, structs: Sequence[Any]) -> tuple[Array, ...]:
    parts = jnp.split(vector, np.cumsum([real_size(struct) for struct in structs])[:-1])
    return tuple(map(from_real, parts, structs))


def real_size(struct: Any) -> int:
    return math.prod(struct.shape) * (2 if is_complex(struct.dtype) else 1)

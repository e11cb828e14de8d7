"""Sums, maxima, norms and means, in the form that compiles fastest.

On CPU, XLA makes three kernels of a reduction: one for its operand and two for a tree. A reduction of several
operands at once is a single kernel, which takes the entries in order. So short reductions take that form.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core._arrays import PyTree, divide, finite_or, is_double, safe_sqrt
from jadmm._core._internals import reduction_primitive

Kind: TypeAlias = Literal["sum", "max", "all"]

TREE_WIDTH = 32  # XLA builds no tree for an axis of up to this length
LONGEST_RUN = 4096  # beyond this a tree is much faster
LONGEST_SINGLE_SUM = 512  # and in single precision much more accurate


def reduce_together(*pairs: tuple[Kind, Array], axes: Sequence[int] | None = None) -> list[Array]:
    """Reductions of real arrays of one shape, by default over all axes. A maximum is never below 0."""
    kinds, arrays = zip(*pairs, strict=True)
    axes = tuple(range(arrays[0].ndim) if axes is None else axes)
    reduce = _reduce if _suits_one_pass(pairs, [arrays[0].shape[axis] for axis in axes]) else _one_by_one
    return reduce(*arrays, kinds=kinds, axes=axes)


def _suits_one_pass(pairs: Sequence[tuple[Kind, Array]], lengths: list[int]) -> bool:
    if not lengths or not all(isinstance(length, int) for length in lengths):  # an export's may be symbolic
        return False
    count = math.prod(lengths)
    sums = [array.dtype for kind, array in pairs if kind == "sum" and jnp.issubdtype(array.dtype, jnp.floating)]
    if count > LONGEST_SINGLE_SUM and not all(map(is_double, sums)):
        return False
    return len(pairs) > 1 or (max(lengths) > TREE_WIDTH and count <= LONGEST_RUN)


def _one_by_one(*arrays: Array, kinds: Sequence[Kind], axes: Sequence[int]) -> list[Array]:
    def reduce(kind: Kind, array: Array) -> Array:
        if kind == "sum":
            return jnp.sum(array, axes, array.dtype)
        return jnp.max(array, axes, initial=0) if kind == "max" else jnp.all(array, axes)

    return list(map(reduce, kinds, arrays))


def _in_one_pass(*arrays: Array, kinds: Sequence[Kind], axes: Sequence[int]) -> list[Array]:
    if jax.device_count() > 1:  # across devices a joint reduction becomes a gather, which grows with their number
        return _one_by_one(*arrays, kinds=kinds, axes=axes)
    if len(arrays) == 1:
        # The barrier keeps XLA from dropping the unused partner.
        pair = _in_one_pass(*arrays, jnp.ones_like(arrays[0], bool), kinds=(*kinds, "all"), axes=axes)
        return jax.lax.optimization_barrier(pair)[:1]
    steps = [{"sum": jax.lax.add, "max": jax.lax.max, "all": jax.lax.bitwise_and}[kind] for kind in kinds]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [step(a, b) for step, a, b in zip(steps, left, right, strict=True)]

    first = [np.asarray(kind == "all", array.dtype) for kind, array in zip(kinds, arrays, strict=True)]
    # This barrier keeps XLA from reducing constants in its interpreter, at microseconds an entry.
    return jax.lax.reduce(list(arrays), jax.lax.optimization_barrier(first), combine, axes)


_reduce = reduction_primitive("jadmm_reduce", _one_by_one, _in_one_pass)


def sum_of(x: Array, axes: Sequence[int] | None = None) -> Array:
    """`jnp.sum` of a real array."""
    return reduce_together(("sum", x), axes=axes)[0]


def max_of(x: Array, axes: Sequence[int] | None = None) -> Array:
    """`jnp.max` of a non-negative array."""
    return reduce_together(("max", x), axes=axes)[0] if x.ndim else x


def all_of(x: Array) -> Array:
    return reduce_together(("all", jnp.asarray(x)))[0]


def inner(x: PyTree, y: PyTree) -> Array:
    """Re⟨x, y⟩ over all leaves."""
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(y), strict=True)
    return jnp.asarray(sum((sum_of(jnp.asarray((a.conj() * b).real)) for a, b in pairs), 0.0))


def norm(x: PyTree) -> Array:
    return safe_sqrt(inner(x, x))


def _mean_and_count(x: PyTree, axes: Sequence[int] | None = None) -> tuple[Array, Array]:
    sizes = [jnp.abs(finite_or(leaf)) for leaf in jax.tree.leaves(x)]

    def kept(value: Array) -> Array:
        return value if axes is None else jnp.expand_dims(value, tuple(axes))

    found = [reduce_together(("max", size), ("sum", (size > 0).astype(np.int32)), axes=axes) for size in sizes]
    largest = kept(functools.reduce(jnp.maximum, (pair[0] for pair in found)))
    count = kept(sum(pair[1] for pair in found)).astype(largest.dtype)
    if len(sizes) == 1 and sizes[0].size == largest.size:  # each is the mean of one entry
        return largest, count
    # Logarithms are several times faster in single precision, whose range suffices for ratios.
    ratios = (jnp.where(size > 0, divide(size, largest), 1).astype(np.float32) for size in sizes)
    total = sum(kept(sum_of(jnp.log(jnp.maximum(ratio, 1e-37)).astype(largest.dtype), axes)) for ratio in ratios)
    return largest * jnp.exp(divide(total, count)), count


def geometric_mean(x: PyTree, axes: Sequence[int] | None = None) -> Array:
    """The geometric mean of the finite non-zero entries' sizes, or 0 if there are none. `axes` are kept."""
    return _mean_and_count(x, axes)[0]


def typical_norm(x: PyTree) -> Array:
    """The norm if every finite non-zero entry had their geometric mean, so that no outlier dominates."""
    mean, count = _mean_and_count(x)
    return mean * jnp.sqrt(count)

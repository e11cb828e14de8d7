"""Finding a point at which a smooth callable is defined. Nothing declares its domain, so points are tried."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import PyTree, inner, real_dtype, select

SIZES = 10.0 ** np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, -6, 6, -9, 9])
# The weights of the constant array and of the identity matrix in two points whose projections are averaged.
PATTERNS = np.array([[[1, 0], [1, 0]], [[-1, 0], [-1, 0]], [[0, 1], [0, 1]], [[1, 0], [-1, 0]]])
TRIALS = (SIZES[:, None, None, None] * PATTERNS).reshape(-1, 2, 2)


def is_defined(fn: Callable[[PyTree], Array], x: PyTree) -> Array:
    """Whether the value and the gradient are finite, with room to square the gradient."""
    value, slope = jax.value_and_grad(fn)(x)
    return jnp.isfinite(value + inner(slope, slope))


def interior_point(fn: Callable[[PyTree], Array], guess: PyTree, project: Callable[[PyTree], PyTree]) -> PyTree:
    """`guess`, or if `fn` is not defined there, the first trial point at which it is, if there is one.

    The trials are positive and negative constants and multiples of the identity, at many sizes. Each is
    projected on the declared domain, and the midpoint of two opposite ones is the centre of a box.
    """

    def pattern(weights: Array, leaf: Array) -> Array:
        constant, diagonal = weights.astype(real_dtype(leaf.dtype))
        is_square = leaf.ndim >= 2 and leaf.shape[-1] == leaf.shape[-2]
        identity = jnp.eye(leaf.shape[-1], dtype=constant.dtype) if is_square else jnp.ones((), constant.dtype)
        return jnp.broadcast_to(constant + diagonal * identity, leaf.shape).astype(leaf.dtype)

    def attempt(carry: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
        count = carry[0]
        pair = jnp.asarray(TRIALS, np.float32)[jnp.maximum(count, 0)]
        ends = jax.vmap(lambda weights: project(jax.tree.map(lambda leaf: pattern(weights, leaf), guess)))(pair)
        trial = select(count < 0, guess, jax.tree.map(lambda end: (end[0] + end[1]) / 2, ends))
        found = is_defined(fn, trial)
        return count + 1, select(found, trial, guess), found

    first = (jnp.full((), -1, jnp.int32), guess, jnp.array(False))
    return jax.lax.while_loop(lambda carry: ~carry[2] & (carry[0] < len(TRIALS)), attempt, first)[1]

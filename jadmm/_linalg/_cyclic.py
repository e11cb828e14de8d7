"""Block cyclic reduction: Cholesky's method on a band, in an order whose depth is the logarithm of its length.

A band of width w is block tridiagonal in blocks of w rows. Each level eliminates every other block, all at once.
Heller, "Some aspects of the cyclic reduction algorithm for block tridiagonal linear systems".
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import Numeric

GROWTH = 100  # of the ridge, while rounding leaves a block indefinite


def _counts(size: int, width: int) -> list[int]:
    """The blocks that each level eliminates. A level gains a block of padding if it needs one to be odd."""
    counts, left = [], -(-size // width)
    while left:
        counts.append(left // 2 + 1)
        left //= 2
    return counts


def factor_shape(size: int, width: int) -> tuple[int, ...]:
    return sum(_counts(size, width)), 3, width, width


def cyclic_factor(diagonals: Array, ridge: Numeric) -> Array:
    """For each block: the inverse W of its Cholesky factor, and W times its couplings to the left and to the right."""
    size, width = len(diagonals), diagonals.shape[1] - 1
    counts, identity = _counts(size, width), jnp.eye(width, dtype=diagonals.dtype)
    offsets = np.arange(2 * width)[:, None] - np.arange(width)
    columns = _padded(diagonals, (2 * counts[0] - 1) * width).reshape(-1, width, width + 1)
    tall = jnp.where((offsets >= 0) & (offsets <= width), columns[:, np.arange(width), offsets.clip(0, width)], 0)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ridge, own, below, levels = carry[0], tall[:, :width], tall[:, width:], []
        own = jnp.where(identity > 0, jnp.where(own > 0, (1 + ridge) * own, 1), own)
        for count in counts:
            own = jnp.concatenate([own, identity[None]])[: 2 * count - 1]
            couplings = _padded(jnp.concatenate([0 * identity[None], below]), 2 * count)
            lower = jax.lax.linalg.cholesky(own[::2], symmetrize_input=False)
            inverse = jax.scipy.linalg.solve_triangular(lower, jnp.broadcast_to(identity, lower.shape), lower=True)
            left, right = inverse @ couplings[::2], inverse @ couplings[1::2].mT
            own, below = own[1::2] - (right.mT @ right)[:-1] - (left.mT @ left)[1:], -(right.mT @ left)[1:]
            levels.append(jnp.stack([inverse, left, right], axis=1))
        return GROWTH * ridge, jnp.concatenate(levels)

    first = jnp.asarray(ridge, diagonals.dtype), jnp.full(factor_shape(size, width), jnp.nan, diagonals.dtype)
    return jax.lax.while_loop(lambda c: (c[0] > 0) & (c[0] < 1) & jnp.any(jnp.isnan(c[1][-1])), attempt, first)[1]


def cyclic_solve(factor: Array, rhs: Array) -> Array:
    width = factor.shape[-1]
    counts = _counts(len(rhs), width)
    levels = jnp.split(factor, np.cumsum(counts)[:-1])
    rest, halves = _padded(rhs, (2 * counts[0] - 1) * width).reshape(-1, width), []
    for level in levels:
        rest = _padded(rest, 2 * len(level) - 1)
        halves.append(half := _times(level[:, 0], rest[::2]))
        rest = rest[1::2] - _times(level[:, 2].mT, half)[:-1] - _times(level[:, 1].mT, half)[1:]
    x = rest
    for level, half in zip(reversed(levels), reversed(halves), strict=True):
        beside = jnp.pad(x[: len(level) - 1], ((1, 1), (0, 0)))
        own = _times(level[:, 0].mT, half - _times(level[:, 1], beside[:-1]) - _times(level[:, 2], beside[1:]))
        x = jnp.stack([own, beside[1:]], axis=1).reshape(-1, width)
    return x.ravel()[: len(rhs)]


def _padded(array: Array, length: int) -> Array:
    return jnp.pad(array[:length], [(0, max(length - len(array), 0))] + [(0, 0)] * (array.ndim - 1))


def _times(matrices: Array, vectors: Array) -> Array:
    """By sums, which fuse, since the blocks may be tiny."""
    return jnp.sum(matrices * vectors[:, None], axis=2)

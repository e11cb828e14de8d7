"""Singular value thresholding: exact, with a derivative that is always finite, and warm-started."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm import _linalg
from jadmm._core import (
    Module,
    Numeric,
    any_instance,
    divide,
    epsilon,
    finite_or,
    inner,
    noise,
    norm,
    own_settings,
    run_if,
    squared,
)
from jadmm._linalg import hermitian

SMALLEST_WARM_SIDE = 64  # below this an exact SVD is as fast
SPARE_COLUMNS = 4  # Ritz values that must lie under the threshold before a subspace is trusted
MAX_SWEEPS = 4
GRAM_RANGE = (
    -0.35
)  # a power of the precision. A Gram matrix loses that many if the matrix is so far above the threshold


@jax.custom_jvp
def threshold_singular_values(matrix: Array, threshold: Array) -> Array:
    """By an SVD, or three times sooner from the Gram matrix where that is about as accurate."""

    def by_svd() -> Array:
        left, values, right = _linalg.svd(matrix)
        return (left * jnp.maximum(values - threshold, 0)[..., None, :]) @ right

    def by_gram() -> Array:
        is_wide = matrix.shape[0] < matrix.shape[1]
        values, right = _gram_pairs(scaled.T if is_wide else scaled)
        shrinking = _shrinking(values, right, 1)
        return shrinking.T @ matrix if is_wide else matrix @ shrinking

    if matrix.ndim > 2 or matrix.size < SMALLEST_WARM_SIDE**2:
        return by_svd()
    scaled = matrix / threshold  # whose squares can neither overflow nor vanish, if they matter
    return jax.lax.cond(any_instance(~(norm(scaled) <= epsilon(matrix.dtype) ** GRAM_RANGE)), by_svd, by_gram)


@threshold_singular_values.defjvp
@own_settings()
def _threshold_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The Daleckii-Krein formula. Its divided differences have limits where those of the SVD blow up."""
    (matrix, threshold), (change, threshold_change) = primals, tangents
    left, values, right = _linalg.svd(matrix)
    kept = (values > threshold) | (threshold == 0)
    shrunk = jnp.maximum(values - threshold, 0)
    row, column = (..., slice(None), None), (..., None, slice(None))
    both = (kept[row] & kept[column]).astype(values.dtype)
    across = divide(shrunk[row] - shrunk[column], values[row] - values[column])
    difference = jnp.where(kept[row] != kept[column], across, both)
    mean = divide(shrunk[row] + shrunk[column], values[row] + values[column], both)
    ratio = divide(shrunk, values, kept.astype(values.dtype))

    core = hermitian(left) @ change @ hermitian(right)
    inside = (difference * (core + hermitian(core)) + mean * (core - hermitian(core))) / 2
    tangent = (left @ inside - left * (kept.astype(values.dtype) * threshold_change)[column]) @ right
    if matrix.shape[-2] > matrix.shape[-1]:
        tangent += ((change @ hermitian(right) - left @ core) * ratio[column]) @ right
    elif matrix.shape[-2] < matrix.shape[-1]:
        tangent += (left * ratio[column]) @ (hermitian(left) @ change - core @ right)
    return (left * shrunk[column]) @ right, tangent


class Subspace(Module):
    """The leading right singular vectors of the last matrix, largest first, and how many were kept."""

    basis: Array
    rank: Array
    calls: Array


def _widths(side: int) -> tuple[int, ...]:
    """Subspace sizes to compile. Past a third of the side, the exact method is as fast."""
    return tuple(width for width in (16, 40, 128) if 3 * width <= side)


def first_subspace(source: ShapeDtypeStruct) -> Subspace | None:
    side = min(source.shape)
    if source.ndim != 2 or side < SMALLEST_WARM_SIDE:
        return None
    basis = noise(ShapeDtypeStruct((side, _widths(side)[-1]), source.dtype)) / side**0.5
    return Subspace(basis, jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))


@jax.custom_jvp
def warm_threshold(matrix: Array, threshold: Array, memory: Subspace) -> tuple[Array, Subspace]:
    """Thresholding within the last call's subspace where a check allows it, and exactly otherwise."""
    if matrix.shape[0] < matrix.shape[1]:
        result, memory = warm_threshold(matrix.T, threshold, memory)
        return result.T, memory
    widths = _widths(matrix.shape[1])
    # A batch takes the widest that any instance needs, and not all of them.
    tier = jnp.asarray(
        sum(any_instance(memory.rank + 1.5 * SPARE_COLUMNS > width).astype(jnp.int32) for width in widths)
    )
    attempts = [functools.partial(_in_subspace, width) for width in widths]
    result, basis, rank, trusted = jax.lax.switch(tier, [*attempts, _skip], matrix, threshold, memory)
    result, basis, rank = run_if(~trusted, lambda: _exactly(matrix, threshold, widths[-1]), (result, basis, rank))
    return result, Subspace(basis, rank, memory.calls + 1)


@warm_threshold.defjvp
@own_settings()
def _warm_jvp(primals: tuple[Array, Array, Subspace], tangents: tuple[Array, Array, Subspace]) -> Any:
    _, tangent = jax.jvp(threshold_singular_values, primals[:2], tangents[:2])
    return warm_threshold(*primals), (tangent, tangents[2])


def _skip(matrix: Array, threshold: Array, memory: Subspace) -> tuple[Array, Array, Array, Array]:
    return jnp.zeros_like(matrix), memory.basis, memory.rank, jnp.array(False)


def _in_subspace(width: int, matrix: Array, threshold: Array, memory: Subspace) -> tuple[Array, Array, Array, Array]:
    """Subspace iteration on the first `width` remembered vectors, and whether to trust its result."""
    # One fresh random column finds directions that the remembered ones have lost.
    fresh = noise(ShapeDtypeStruct((matrix.shape[1],), matrix.dtype), memory.calls + 1) / matrix.shape[1] ** 0.5
    start = memory.basis[:, :width].at[:, -1].add(fresh)

    def sweep(carry: tuple[Array, ...]) -> Any:
        count, _, _, _, image, first_error, _ = carry
        left, values, right, by_gram = _triplets(matrix, image)
        following = matrix @ right
        gain = divide(jnp.maximum(values - threshold, 0), values)
        error = norm((following - left * values) * gain)
        # What the old subspace alone would have got wrong measures how far the matrix has moved.
        missed = (right - start[:, :-1] @ (hermitian(start[:, :-1]) @ right)) * (gain * values)
        first_error = jnp.where(count == 0, norm(missed), first_error)
        # Gram matrices add the error that `_exactly` accepts of them. Only a `roomy` result counts, which bounds it.
        rounding = epsilon(matrix.dtype) * (30 + by_gram * divide(norm(values), threshold))
        accurate = error <= 0.1 * jnp.minimum(first_error, 0.1 * norm(values)) + rounding * norm(values)
        return count + 1, left, values, right, following, first_error, accurate

    def roomy(values: Array) -> Array:
        return values[-SPARE_COLUMNS] < threshold

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] == 0) | (~carry[-1] & roomy(carry[2]) & (carry[0] < MAX_SWEEPS))

    image = matrix @ start
    blank = jnp.zeros(width, threshold.dtype)
    first = (jnp.zeros((), jnp.int32), image, blank, start, image, blank[0], jnp.array(False))
    _, left, values, right, _, _, accurate = jax.lax.while_loop(unfinished, sweep, first)
    result = (left * jnp.maximum(values - threshold, 0)) @ hermitian(right)
    rank = jnp.sum(values > threshold, dtype=jnp.int32)
    # The first call has no history, so its Ritz values say little about what lies outside.
    return result, memory.basis.at[:, :width].set(right), rank, accurate & roomy(values) & (memory.calls > 0)


def _gram_resolves(square: Array, total: Array) -> Array:
    """Whether a Gram matrix with this trace resolves an eigenvalue: its relative error is eps · √(total / square)."""
    return square > epsilon(total.dtype) ** 0.6 * total


def _triplets(matrix: Array, image: Array) -> tuple[Array, Array, Array, Array]:
    """U, s and V of `matrix` projected on the range of `image`, and whether they come from Gram matrices.

    That route needs only products and two small eigendecompositions, but it squares the condition number.
    Non-finite entries are kept from LAPACK and nothing is retried, because a wrong result fails the caller's check.
    """
    sizes = jnp.sum(squared(image), axis=0)

    def by_gram() -> tuple[Array, Array, Array, Array]:
        scaling = jax.lax.rsqrt(sizes)[:, None]
        overlaps, vectors = jnp.linalg.eigh(
            finite_or(scaling * (hermitian(image) @ image) * scaling.T), symmetrize_input=False
        )
        left = image @ (scaling * vectors * jax.lax.rsqrt(overlaps))
        pulled = hermitian(left) @ matrix
        # Negated, so that the largest comes first.
        squares, rotation = jnp.linalg.eigh(-jnp.nan_to_num(pulled @ hermitian(pulled)), symmetrize_input=False)
        squares = -squares
        values = jnp.sqrt(squares)
        resolved = _gram_resolves(overlaps[0], jnp.sum(overlaps)) & _gram_resolves(squares[-1], jnp.sum(squares))
        return left @ rotation, values, hermitian(pulled) @ (rotation / values), resolved

    def by_svd() -> tuple[Array, Array, Array, Array]:
        left = jnp.linalg.qr(finite_or(image))[0]
        right, values, rotation = jnp.linalg.svd(finite_or(hermitian(hermitian(left) @ matrix)), full_matrices=False)
        return left @ hermitian(rotation), values, right, jnp.array(False)

    def untried() -> tuple[Array, Array, Array, Array]:
        return image, sizes, jnp.zeros((matrix.shape[1], len(sizes)), matrix.dtype), jnp.array(False)

    attempt = jax.lax.cond(any_instance(~_gram_resolves(jnp.min(sizes), jnp.sum(sizes))), untried, by_gram)
    return jax.lax.cond(any_instance(~attempt[-1]), by_svd, lambda: attempt)


def _gram_pairs(matrix: Array) -> tuple[Array, Array]:
    """The singular values of a tall matrix and its right singular vectors, largest first."""
    squares, right = _linalg.eigh(hermitian(matrix) @ matrix)
    return jnp.sqrt(jnp.maximum(squares[::-1], 0)), right[:, ::-1]


def _shrinking(values: Array, right: Array, threshold: Numeric) -> Array:
    """What thresholding multiplies a matrix by, on the right."""
    return (right * divide(jnp.maximum(values - threshold, 0), values)) @ hermitian(right)


def _exactly(matrix: Array, threshold: Array, width: int) -> tuple[Array, Array, Array]:
    """Thresholding of a tall matrix, with its leading right singular vectors and its rank."""

    def by_svd() -> tuple[Array, Array]:
        _, values, right = _linalg.svd(matrix)
        return values, hermitian(right)

    resolves = _gram_resolves(squared(threshold), inner(matrix, matrix))
    values, right = jax.lax.cond(any_instance(~resolves), by_svd, lambda: _gram_pairs(matrix))
    result = matrix @ _shrinking(values, right, threshold)
    return result, right[:, :width], jnp.sum(values > threshold, dtype=jnp.int32)

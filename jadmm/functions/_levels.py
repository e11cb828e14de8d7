"""Scalar equations behind projections on simplices, each solved along the last axis.

A search without derivatives finds which entries are free. A closed form on those entries then gives
the result, so that autodiff needs no rule and never sees a loop.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Numeric, divide
from jadmm.functions._helpers import fit


def _sum(x: Array) -> Array:
    return jnp.sum(x, axis=-1, keepdims=True)


@jax.jit
def water_level(heights: Array, volume: Numeric, widths: Numeric = 1.0) -> tuple[Array, Array]:
    """(heights − level)₊ and the level at which Σ widths · (heights − level)₊ = volume.

    Michelot, "A finite algorithm for finding the projection of a point onto the canonical simplex of Rⁿ".
    """
    # Measured from the top, the result keeps its digits however small the volume is next to the heights.
    top = jax.lax.stop_gradient(jnp.max(heights, axis=-1, keepdims=True))
    data = (heights - top, jnp.asarray(volume, heights.dtype), jnp.asarray(widths, heights.dtype))

    def improve(level: Array, depths: Array, volume: Array, widths: Array) -> Array:
        counted = jnp.where(depths < level, 0, widths)
        return divide(_sum(counted * depths) - volume, _sum(counted))

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level = jnp.maximum(carry[0], improve(carry[0], *jax.lax.stop_gradient(data)))
        return level, jnp.any(level > carry[0])

    # The level rises only when an entry drops out, so there are at most as many passes as entries.
    found, _ = jax.lax.while_loop(lambda carry: carry[1], advance, (jnp.full_like(top, -jnp.inf), jnp.array(True)))
    level = improve(found, *data)
    return jnp.where(data[0] <= level, 0, data[0] - level), top + level


@jax.jit
def fill(offsets: Array, rates: Numeric, caps: Numeric, volume: Numeric, limit: Numeric) -> Array:
    """clip(offsets + s · rates, 0, caps), for the s in [0, limit] at which it sums to `volume`."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        over = _sum(jnp.clip(offsets + middle * rates, 0, caps)) > volume
        return jnp.where(over, bracket[0], middle), jnp.where(over, middle, bracket[1])

    low = jnp.zeros_like(offsets[..., :1])
    bracket = (low, low + jax.lax.stop_gradient(limit))
    raw = offsets + jax.lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 2, halve, bracket)[1] * rates
    clipped = jnp.where(raw >= caps, caps, jnp.where(raw <= 0, 0, raw))
    free = jnp.where((raw > 0) & (raw < caps), rates, jnp.zeros_like(raw))
    result = clipped + free * divide(volume - _sum(clipped), _sum(free))
    return result + jax.lax.stop_gradient(jnp.clip(result, 0, caps) - result)


@jax.jit
def project_capped(v: Array, volume: Numeric, caps: Numeric) -> Array:
    """The projection on 0 ≤ x ≤ caps, Σx = volume."""
    caps = jnp.broadcast_to(jnp.asarray(caps, v.dtype), v.shape)
    negated, ordered_caps = jax.lax.sort(jax.lax.stop_gradient((-v, caps)), num_keys=1)
    # The entry that completes the volume, when the largest are filled first, is within a cap of the level.
    last = _sum(jnp.cumsum(ordered_caps, axis=-1)[..., :-1] < volume)
    limit = jnp.minimum(jnp.max(caps, axis=-1, keepdims=True), volume)
    return fill(v + jnp.take_along_axis(negated, last, axis=-1), 1.0, caps, volume, limit)


def along(axis: int | None, fn: Callable[..., Array], *arrays: Array) -> Array:
    """`fn`, which works along the last axis, applied along `axis`, or to all entries for None."""
    if axis is None:
        return fn(*map(jnp.ravel, arrays)).reshape(arrays[0].shape)
    return jnp.moveaxis(fn(*(jnp.moveaxis(array, axis, -1) for array in arrays)), -1, axis)


def per_slice(parameter: Numeric, slices: Array) -> Array:
    """A parameter with one value for each slice along the last axis, ready to broadcast."""
    return fit(parameter, slices[..., 0].real)[..., None]

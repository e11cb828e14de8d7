"""Exact denoising under a penalty on the differences of neighbours, in linear time.

Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation".
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import norm
from jadmm._parallel import batch_aware


@jax.jit
def fuse(v: Array, rise: Array, fall: Array) -> Array:
    """argmin ½‖x − v‖² + Σ_j rise_j · (x_{j+1} − x_j)₊ + fall_j · (x_j − x_{j+1})₊, for a vector.

    A price may be infinite. The search only finds the constant runs; each run's value is a mean,
    which is all that autodiff sees.
    """
    if len(v) < 2:
        return v
    # Vectorised over a batch, the search would copy its queue at each entry.
    rough, rises, falls = batch_aware(_runs)(*jax.lax.stop_gradient((v, rise, fall)))
    pull = jnp.diff(jnp.pad(jnp.where(rises, rise, 0) - jnp.where(falls, fall, 0), 1))
    run = jnp.pad(jnp.cumsum(rises | falls), (1, 0))
    sums, lengths = (
        jax.ops.segment_sum(terms, run, len(v), indices_are_sorted=True)[run]
        for terms in (v - rough + pull, jnp.ones_like(v))
    )
    return rough + sums / lengths


def _runs(v: Array, rise: Array, fall: Array) -> tuple[Array, Array, Array]:
    """The solution, and the gaps at which it rises and falls."""
    # No multiplier exceeds ‖v − x‖₁, so higher weights change nothing and would only cost digits.
    ceiling = 2 * math.sqrt(len(v)) * norm(v - jnp.mean(v))
    lower, upper = _bounds(v, *(jnp.pad(jnp.minimum(price, ceiling), 1) for price in (rise, fall)))

    def back(following: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        x = jnp.clip(following, *bounds)
        return x, x

    x = jax.lax.scan(back, lower[-1], (lower, upper), reverse=True)[1]
    # Neighbours that tie across a free gap can still move apart.
    rises = (x[1:] > x[:-1]) | ((rise == 0) & (x[1:] >= upper[:-1]))
    falls = (x[1:] < x[:-1]) | ((fall == 0) & (x[1:] <= lower[:-1]))
    return x, rises, falls


def _bounds(v: Array, rise: Array, fall: Array) -> tuple[Array, Array]:
    """For each entry, the interval to which it clips the next one.

    The derivative of the best cost so far is piecewise linear. Its knots, as rows (position, change
    of slope), sit in a double-ended queue; each entry adds two and removes those that it passes.
    """

    def crossing(
        knots: Array, first: Array, last: Array, side: int, line: tuple[Array, ...], target: Array
    ) -> tuple[Array, Array]:
        """Walk in from one end to where the derivative equals `target`. Returns the next knot and the new one."""

        def height(index: Array, position: Array, value: Array, slope: Array) -> Array:
            return value + slope * (knots[index, 0] - position)

        def passed(carry: tuple[Array, ...]) -> Array:
            return (side * (last - carry[0]) >= 0) & (side * (height(*carry) - target) < 0)

        def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            index = carry[0]
            return index + side, knots[index, 0], height(*carry), carry[3] + side * knots[index, 1]

        index, position, value, slope = jax.lax.while_loop(passed, advance, (first, *line))
        return index, jnp.stack([position + (target - value) / slope, side * slope])

    def add(carry: tuple[Array, ...], data: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        knots, left, right, low, high = carry
        entry, rise_before, fall_before, rise_after, fall_after = data
        # Storing the last entry's knots first, not at the end, keeps XLA from copying the queue at each entry.
        knots = knots.at[left].set(low).at[right].set(high)
        one = jnp.ones_like(entry)
        left, low = crossing(knots, left, right, 1, (entry, -fall_before, one), -fall_after)
        right, high = crossing(knots, right, left, -1, (entry, rise_before, one), rise_after)
        return (knots, left - 1, right + 1, low, high), (low[0], high[0])

    blank = jnp.zeros(2, v.dtype)
    empty: tuple[Array, ...] = (
        jnp.zeros((2 * len(v), 2), v.dtype),
        jnp.int32(len(v)),
        jnp.int32(len(v) - 1),
        blank,
        blank,
    )
    return jax.lax.scan(add, empty, (v, rise[:-1], fall[:-1], rise[1:], fall[1:]))[1]

"""Exact denoising under a penalty on the differences of neighbours, in linear time on a CPU and in parallel elsewhere.

Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation"; Chambolle and Darbon, "On total
variation minimization and surface evolution using parametric maximum flows".
"""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import norm, on_cpu, segment_sum, take
from jadmm._parallel import batch_aware


@jax.jit
def fuse(v: Array, rise: Array, fall: Array) -> Array:
    """argmin ½‖x − v‖² + Σ_j rise_j · (x_{j+1} − x_j)₊ + fall_j · (x_j − x_{j+1})₊, for a vector.

    A price may be infinite. The search only finds the constant runs; each run's value is a mean,
    which is all that autodiff sees.
    """
    if len(v) < 2:
        return v
    return _means(v, rise, fall, *on_cpu(_search, *jax.lax.stop_gradient((v, rise, fall))))


def _means(v: Array, rise: Array, fall: Array, rough: Array, rises: Array, falls: Array) -> Array:
    """The solution with these jumps, as a correction to a `rough` one that is constant between them."""
    pull = jnp.diff(jnp.pad(jnp.where(rises, rise, 0) - jnp.where(falls, fall, 0), 1))
    run = jnp.pad(jnp.cumsum(rises | falls), (1, 0))
    totals = take(segment_sum(jnp.stack([v - rough + pull, jnp.ones_like(v)], 1), run, len(v)), run)
    return rough + totals[:, 0] / totals[:, 1]


def _search(is_cpu: bool, v: Array, rise: Array, fall: Array) -> tuple[Array, Array, Array]:
    """The solution, and the gaps at which it rises and falls."""
    # No multiplier exceeds ‖v − x‖₁, so higher weights change nothing and would only cost digits.
    ceiling = 2 * math.sqrt(len(v)) * norm(v - jnp.mean(v))
    is_free = jnp.stack([rise == 0, fall == 0])
    # Vectorised over a batch, the sequential search would copy its queue at each entry.
    search = batch_aware(_in_turn) if is_cpu else _by_halves
    return search(v, jnp.minimum(rise, ceiling), jnp.minimum(fall, ceiling), is_free)


def _by_halves(v: Array, rise: Array, fall: Array, is_free: Array) -> tuple[Array, Array, Array]:
    """Each run splits into the entries above and below its mean, by a minimum cut, until none splits."""
    places = jnp.arange(len(v), dtype=jnp.int32)

    def composed(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        """Maps m ↦ clip(m + shift, low, high) are closed under composition."""
        return first[0] + second[0], *(jnp.clip(bound + second[0], *second[1:]) for bound in first[1:])

    def split(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, rises, falls, _ = carry
        x, is_cut = _means(v, rise, fall, x, rises, falls), rises | falls
        slope = x - v - jnp.diff(jnp.pad(jnp.where(rises, rise, 0) - jnp.where(falls, fall, 0), 1))
        up, down = (jnp.pad(jnp.where(is_cut, 0, price), 1) for price in (rise, fall))
        # What it costs for an entry to lie above the mean rather than below, given the best for those before it.
        cost = jax.lax.associative_scan(composed, (slope, slope - down[:-1], slope + up[:-1]))[1]
        is_above, is_below = cost < -down[1:], cost >= up[1:]
        is_above = is_above[jax.lax.cummin(jnp.where(is_above | is_below, places, len(v) - 1), reverse=True)]
        is_new = (is_above[1:] != is_above[:-1]) & ~is_cut
        return x, rises | (is_new & is_above[1:]), falls | (is_new & is_above[:-1]), jnp.any(is_new)

    first = jnp.zeros_like(v), jnp.all(is_free, axis=0), jnp.zeros(len(rise), bool), jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[3], split, first)[:3]


def _in_turn(v: Array, rise: Array, fall: Array, is_free: Array) -> tuple[Array, Array, Array]:
    lower, upper = _bounds(v, jnp.pad(rise, 1), jnp.pad(fall, 1))

    def back(following: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        x = jnp.clip(following, *bounds)
        return x, x

    x = jax.lax.scan(back, lower[-1], (lower, upper), reverse=True)[1]
    # Neighbours that tie across a free gap can still move apart.
    rises = (x[1:] > x[:-1]) | (is_free[0] & (x[1:] >= upper[:-1]))
    falls = (x[1:] < x[:-1]) | (is_free[1] & (x[1:] <= lower[:-1]))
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

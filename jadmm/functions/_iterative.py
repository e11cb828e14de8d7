"""Iterative solvers for prox operators that have no closed form."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Numeric, divide, epsilon, gradient, inner, noise, norm, real_dtype

Map = Callable[[Array], Array]

MAX_NEWTON_STEPS = 500
MAX_HALVINGS = 120
PATIENCE = 4


def self_adjoint_solve(multiply: Map, rhs: Array, solve: Map) -> Array:
    """`solve(rhs)`, differentiated as the solution of multiply(x) = rhs and not through `solve`."""
    return jax.lax.custom_linear_solve(multiply, rhs, lambda _, x: solve(x), lambda _, x: solve(x.conj()).conj())


def conjugate_gradients(multiply: Map, rhs: Array, tolerance: float) -> Array:
    """The solution for a positive definite map. `rhs` is normalised, so that no square overflows."""
    size = jnp.max(jnp.abs(rhs))
    return size * jax.scipy.sparse.linalg.cg(multiply, divide(rhs, size), tol=tolerance)[0]


class _Iterate(NamedTuple):
    x: Array
    least_residual: Array
    steps: Array
    idle: Array  # steps since the residual last fell to a new low
    is_done: Array


def smooth_prox(fn: Map, v: Array, step: Numeric, guess: Array) -> Array:
    """The prox of a differentiable convex `fn`, by Newton's method from the better of `v` and `guess`."""

    def residual(x: Array) -> Array:
        return step * gradient(fn, x)[1] + (x - v)

    def solve(multiply: Map, rhs: Array) -> Array:
        return self_adjoint_solve(multiply, rhs, lambda y: conjugate_gradients(multiply, y, 10 * epsilon(v.dtype)))

    size = jax.lax.stop_gradient(_length(v))

    def newton(residual: Map, start: Array) -> Array:
        first = _Iterate(
            start, jnp.full((), jnp.inf, real_dtype(v.dtype)), jnp.int32(0), jnp.int32(0), jnp.array(False)
        )
        last = jax.lax.while_loop(
            lambda at: ~at.is_done & (at.steps < MAX_NEWTON_STEPS),
            functools.partial(_newton_step, residual, size),
            first,
        )
        # A search that has not settled must not pass for a prox.
        return jnp.where(last.is_done, last.x, jnp.nan)

    stays = step * fn(v) <= step * fn(guess) + inner(guess - v, guess - v) / 2
    start = jnp.where(stays | ~jnp.isfinite(fn(guess)), v, guess)
    return jax.lax.custom_root(residual, jax.lax.stop_gradient(start), newton, solve)


def _length(x: Array) -> Array:
    size = jnp.max(jnp.abs(x))
    return size * norm(divide(x, size))


def _newton_step(residual: Map, size: Array, at: _Iterate) -> _Iterate:
    """One damped step. The line search uses no values, whose rounding would cost half of the digits."""
    eps = epsilon(at.x.dtype)
    slope, bend = jax.linearize(residual, at.x)
    direction = -conjugate_gradients(bend, slope, eps**0.25)
    direction = jnp.where(inner(direction, divide(slope, _length(slope))) < 0, direction, -slope)
    least = jnp.minimum(at.least_residual, _length(slope))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        fraction = carry[0] / 2
        ahead = residual(at.x + fraction * direction)
        # Short of the line's minimum, a convex function has fallen. A step that halves the residual is safe too.
        is_short = inner(ahead, divide(direction, _length(direction))) <= 0
        return fraction, is_short | (_length(ahead) <= least / 2)

    fraction, _ = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] > 2.0**-MAX_HALVINGS), attempt, (jnp.full_like(least, 2), jnp.array(False))
    )
    x = at.x + fraction * direction
    idle = jnp.where(_length(slope) < at.least_residual, 0, at.idle + 1)
    # Rounding x alone moves the residual by this much, so with no more progress there is nothing to gain.
    floor = eps * (_length(bend(jnp.abs(x) * noise(x))) + size)
    has_stalled = (idle >= PATIENCE) & (_length(slope) <= 1000 * floor)
    is_done = ~(_length(direction) > eps**0.8 * _length(x)) | jnp.all(x == at.x) | has_stalled
    return _Iterate(x, least, at.steps + 1, idle, is_done)

"""Iterative solvers for prox operators that have no closed form."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Numeric, divide, epsilon, gradient, inner, noise, norm, real_dtype, real_size
from jadmm._linalg import Map, Trial, conjugate_gradients, line_search
from jadmm.functions._interior import interior_point, is_defined

MAX_NEWTON_STEPS = 2000  # an entry may only halve its distance to the edge of the domain in each
PATIENCE = 4  # Newton steps without progress, after which only rounding is left
MAX_SWEEPS = 10  # conjugate gradients ends in one step per unknown, but rounding delays it


def self_adjoint_solve(multiply: Map, rhs: Array, solve: Map) -> Array:
    """`solve(rhs)`, differentiated as the solution of multiply(x) = rhs and not through `solve`."""
    return jax.lax.custom_linear_solve(multiply, rhs, lambda _, x: solve(x), lambda _, x: solve(x.conj()).conj())


def definite_solve(multiply: Map, rhs: Array, tolerance: float) -> Array:
    """The solution for a positive definite map, to a relative residual. `rhs` is scaled so that no square overflows."""
    size = jnp.max(jnp.abs(rhs))
    slope = -divide(rhs, size)
    limit = min(MAX_SWEEPS * real_size(rhs), jnp.iinfo(jnp.int32).max)
    return size * conjugate_gradients(multiply, jnp.zeros_like(rhs), slope, tolerance * norm(slope), limit)[0]


class _ProxSearch(NamedTuple):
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
        return self_adjoint_solve(multiply, rhs, lambda y: definite_solve(multiply, y, 10 * epsilon(v.dtype)))

    def newton(_: Map, guess: Array) -> Array:
        # Both points may lie outside the domain, or where the function overflows.
        guess = interior_point(fn, guess, lambda x: x)
        is_worse = step * fn(v) > step * fn(guess) + inner(guess - v, guess - v) / 2
        start = jnp.where(is_defined(fn, guess) & (is_worse | ~is_defined(fn, v)), guess, v)
        never = jnp.full((), jnp.inf, real_dtype(v.dtype))
        last = jax.lax.while_loop(
            lambda at: ~at.is_done & (at.steps < MAX_NEWTON_STEPS),
            functools.partial(_newton_step, fn, v, step),
            _ProxSearch(start, never, jnp.int32(0), jnp.int32(0), jnp.array(False)),
        )
        # A search that has not settled must not pass for a prox.
        return jnp.where(last.is_done, last.x, jnp.nan)

    return jax.lax.custom_root(residual, jax.lax.stop_gradient(guess), newton, solve)


def _length(x: Array) -> Array:
    """The norm, without overflow."""
    size = jnp.max(jnp.abs(x))
    return size * norm(divide(x, size))


def _newton_step(fn: Map, v: Array, step: Numeric, at: _ProxSearch) -> _ProxSearch:
    """One damped step on step·fn(x) + ½‖x − v‖², whose gradient is the residual."""
    eps = epsilon(v.dtype)

    def residual_and_value(x: Array) -> tuple[Array, Array]:
        value, slope = gradient(fn, x)
        return step * slope + (x - v), value

    residual, hessian, value = jax.linearize(residual_and_value, at.x, has_aux=True)
    # An entry that is pushed against the edge of the domain, to within rounding, would block the others' moves.
    push, rounding = jnp.sign(residual), eps * (_length(at.x) + eps * _length(v))
    is_held = ~jnp.isfinite(gradient(fn, at.x - rounding * push)[1]) & (jnp.abs(hessian(push)) > eps**-0.5)
    residual = jnp.where(is_held, 0, residual)
    error = _length(residual)
    direction = -definite_solve(lambda x: jnp.where(is_held, 0, hessian(x)), residual, eps**0.25)
    direction = jnp.where(inner(direction, divide(residual, error)) < 0, direction, -residual)
    # Values and slopes are per unit of distance, so that neither overflows.
    length = _length(direction)
    unit, scale = divide(direction, length), jnp.maximum(length, 1)

    def evaluate(fraction: Array) -> Trial:
        move = fraction * direction
        ahead, value = residual_and_value(at.x + move)
        total = step * (value / scale) + inner(move / scale, at.x - v + move / 2)
        return Trial(total, inner(ahead, unit), at.x + move)

    x = line_search(evaluate, Trial(step * (value / scale), inner(residual, unit), at.x)).kept
    idle = jnp.where(error < at.least_residual, 0, at.idle + 1)
    # Rounding x alone moves the residual by this much, so with no more progress there is nothing to gain.
    floor = eps * (_length(hessian(jnp.abs(x) * noise(x))) + _length(v))
    has_stalled = (idle >= PATIENCE) & (error <= 1000 * floor)
    is_small = jnp.maximum(length, _length(x - at.x)) <= eps**0.8 * _length(x) + rounding
    is_stuck = jnp.all(x == at.x)
    # Rounding may stop the search at the solution, but the edge of the domain stops it anywhere.
    has_failed = ~jnp.isfinite(error) | (is_stuck & ~is_small & ~jnp.isfinite(fn(x + direction)))
    is_done = is_small | is_stuck | has_stalled | has_failed
    least = jnp.minimum(at.least_residual, error)
    return _ProxSearch(jnp.where(has_failed, jnp.nan, x), least, at.steps + 1, idle, is_done)

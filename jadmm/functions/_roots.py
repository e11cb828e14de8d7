"""Scalar equations behind elementwise prox operators, with derivatives from the equations themselves."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import divide, finite_or, is_double

Pair = tuple[Array, Array]


@jax.custom_jvp
def positive_root(b: Array, c: Array) -> Array:
    """The root x ≥ 0 of x² − b·x − c, for c ≥ 0, without cancellation or overflow."""
    larger = (jnp.abs(b) + jnp.hypot(b, 2 * jnp.sqrt(c))) / 2
    return jnp.where(b >= 0, larger, c / larger)


@positive_root.defjvp
def _positive_root_jvp(primals: Pair, tangents: Pair) -> Pair:
    x = positive_root(*primals)
    gain = divide(1, 2 * x - primals[0])
    return x, x * gain * tangents[0] + gain * tangents[1]


def softplus(z: Array) -> Array:
    """log(1 + eᶻ). With its derivative it takes half the time of JAX's, and each side of 0 is smooth up to 0."""
    is_positive = z >= 0
    return jnp.where(is_positive, z, 0) + jnp.log1p(jnp.exp(jnp.where(is_positive, -z, z)))


def _rough_omega(z: Array) -> Array:
    """The ω with ω + log ω = z, to 2%. Winitzki, "Uniform approximations for transcendental functions"."""
    soft = softplus(z)
    return soft * (1 - jnp.log1p(soft) / (2 + soft))


def _omega(z: Array) -> Array:
    """The ω with ω + log ω = z, for z ≥ −50."""
    omega = _rough_omega(z)
    for _ in range(3):
        omega *= (1 + z - jnp.log(omega)) / (1 + omega)
    return omega


@jax.custom_jvp
def logistic_root(v: Array, step: Array) -> Array:
    """The x with x − v = step / (1 + eˣ)."""
    # A reflection makes the root non-negative, where 1 + eˣ is within a factor 2 of eˣ.
    reflected = v + step / 2 < 0
    v = jnp.where(reflected, -(v + step), v)
    z = jnp.log(step) - v
    omega = _rough_omega(z)
    x = jnp.maximum(jnp.where(z > 1, jnp.log(step / omega), v + omega), 0)
    # So the start is within 0.72 for any input, and each Halley step takes an error e to about e³/12.
    for _ in range(3 if is_double(v.dtype) else 2):
        decay = jnp.exp(-x)
        tail = decay / (1 + decay)
        bend = step * tail * (1 - tail)
        newton = (x - v - step * tail) / (1 + bend)
        x -= newton / (1 + newton * (0.5 - tail) * bend / (1 + bend))
    return jnp.where(reflected, -x, x)


@logistic_root.defjvp
def _logistic_root_jvp(primals: Pair, tangents: Pair) -> Pair:
    x = logistic_root(*primals)
    tail = jax.nn.sigmoid(-x)
    return x, (tangents[0] + tail * tangents[1]) / (1 + primals[1] * tail * jax.nn.sigmoid(x))


@jax.custom_jvp
def entropy_root(v: Array, step: Array) -> Array:
    """The x ≥ 0 with x + step · (1 + log x) = v."""
    ratio = v / step - 1
    z = jnp.clip(ratio - jnp.log(step), -50, 1e30)
    omega = _omega(z)
    x = jnp.where(z > 0, step * omega, jnp.exp(ratio - omega))
    return jnp.where((step == 0) | (z == 1e30), jnp.maximum(v, 0), x)


@entropy_root.defjvp
def _entropy_root_jvp(primals: Pair, tangents: Pair) -> Pair:
    x = entropy_root(*primals)
    return x, divide(x, x + primals[1]) * (tangents[0] - (1 + safe_log(x)) * tangents[1])


@jax.custom_jvp
def exponential_root(v: Array, step: Array, target: Array) -> Array:
    """The x with x + step · (eˣ − target) = v."""
    pushed = v + step * target
    z = pushed + jnp.log(step)
    omega = _omega(jnp.maximum(z, -50))  # step · eˣ
    logarithm = finite_or(jnp.log(omega / step), jnp.log(omega) - jnp.log(step))
    return jnp.where(z > 0, logarithm, pushed - jnp.exp(z - omega))


@exponential_root.defjvp
def _exponential_root_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> Pair:
    x, (_, step, target) = exponential_root(*primals), primals
    gain = jax.nn.sigmoid(-x - jnp.log(step))
    pull = finite_or(gain * target - 1 / (jnp.exp(-x) + step))
    return x, gain * tangents[0] + pull * tangents[1] + gain * step * tangents[2]


def safe_log(x: Array) -> Array:
    """log x, and 0 with derivative 0 where x ≤ 0."""
    return jnp.log(jnp.where(x <= 0, 1, x))

"""The subgradients that one prox step finds at a point, with no help from a solver."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import epsilon, finite_or, norm, select, squared, sums
from jadmm._problem import Group
from jadmm.functions import Function

MAX_SPLITTING_STEPS = 1000


class Stationarity(NamedTuple):
    """How far one block is from 0 ∈ ∂h(x) + gradient.

    Attributes:
        error: gradient + s, where s is a subgradient of h at the prox p, and so nearly one at x.
        size: The magnitude of that error, with no cancellation between a function and its domain.
        shortfall: h(x) − h(p) − Re⟨s, x − p⟩, by which s falls short of being a subgradient at x.
    """

    error: Array
    size: Array
    shortfall: Array


def stationarity(member: Group, x: Array, gradient: Array, step: Array, normal: Array | None) -> Stationarity:
    """The stationarity of a lone block. `normal` is its domain's share of the subgradient."""
    if member.domain is None:
        error, shortfall = prox_step(member.function, x, gradient, step)
        return Stationarity(error, jnp.abs(error), shortfall)
    assert normal is not None
    first, second = prox_step(member.function, x, gradient + normal, step), prox_step(member.domain, x, -normal, step)
    return Stationarity(first[0] + second[0], jnp.sqrt(squared(first[0]) + squared(second[0])), first[1] + second[1])


def prox_step(function: Function, x: Array, gradient: Array, step: Array) -> tuple[Array, Array]:
    """The prox residual (x − p) / step for p = prox(x − step·gradient), and the shortfall."""
    scale = step.astype(x.dtype)
    nearest = function._prox(x - scale * gradient, step)
    error = (x - nearest) / scale
    slope = error - gradient
    terms = jnp.abs(slope) * (jnp.abs(x) + jnp.abs(nearest)) * (x != nearest).astype(step.dtype)
    linear, at_nearest, change = sums(terms, (slope.conj() * nearest).real, (slope.conj() * (x - nearest)).real)
    if function._is_indicator:
        here = there = jnp.zeros((), step.dtype)
    elif function._is_homogeneous:  # Euler's identity saves a decomposition for a matrix norm
        here, there = function._value(x), at_nearest
    else:
        here, there = jax.vmap(function._value)(jnp.stack([x, nearest]))
    # A copy of x may lie just outside the function's own set, which the residual measures.
    shortfall = finite_or(jnp.abs(here - there - change))
    rounding = 8 * epsilon(x.dtype) * finite_or(jnp.abs(here) + jnp.abs(there) + linear)
    return error, jnp.maximum(shortfall - rounding, 0)


def domain_normal(member: Group, x: Array, gradient: Array, step: Array, settled: float) -> Array:
    """The domain's share of −gradient, by Dykstra's method.

    It stops once the share moves by less than `settled` times the prox residual, or only by rounding.
    """
    function, domain, scale = member.function, member.domain, step.astype(x.dtype)
    assert domain is not None

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, shift, _ = carry
        inside = function._prox(x - scale * gradient - shift, step)
        following = inside + shift - domain._prox(inside + shift, step)
        least = jnp.maximum(settled * norm(x - inside), 10 * epsilon(x.dtype) * norm(shift))
        moving = norm(following - shift) > least
        return count + 1, select(moving, following, shift), moving

    first = (jnp.zeros((), jnp.int32), jnp.zeros_like(x), jnp.array(True))
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[0] < MAX_SPLITTING_STEPS), refine, first)[1] / scale

"""Whether the matrix of a quadratic has negative curvature beyond rounding, whatever the units of its rows.

It is scaled to a unit diagonal, so that no large row hides a small one. What is then within single-precision rounding
is accepted, since even a matrix of doubles may have been formed in that precision.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm import _linalg
from jadmm._core import Stage, cast, divide, epsilon, inner, noise, own_settings, run_if
from jadmm._parallel import per_device
from jadmm.functions._helpers import rounding
from jadmm.operators._sparse import Sparse

ROUNDINGS = 32  # how many of them the forming of one entry may add up
MOST_DIRECTIONS = 300

State = tuple[Array, Array, Array, Array]


def symmetric_product(P: Sparse, x: Array) -> Array:
    return cast((P._apply(x) + P._hermitian()._apply(x)) / 2, x.dtype)


def is_indefinite(P: Array | Sparse, precision: float) -> Array:
    """`precision` is the machine epsilon of the type that P came in."""
    test = _bends_down if isinstance(P, Sparse) else _has_negative_eigenvalue
    return per_device(lambda P: test(P, precision))(jax.lax.stop_gradient(P))


def _scales(diagonal: Array, coupled: Array, precision: float) -> tuple[Array, Array]:
    """The scale of each row, and an allowance for cancellation to add to the scaled diagonal.

    In a matrix such as I − QQᵀ, a small entry has the rounding of the large ones that it is `coupled` to. It shows by
    the few digits that the entry has left, so it is at most the value of the last bit that is set.
    """
    mantissa, exponent = jnp.frexp(diagonal)
    bits = (mantissa * 2**24).astype(np.int32)
    last_bit = jnp.where(bits == 0, jnp.inf, jnp.ldexp((bits & -bits).astype(diagonal.dtype), exponent - 24))
    floor = ROUNDINGS * (jnp.minimum(last_bit, precision * coupled) + epsilon(np.float64) * jnp.max(coupled))
    scales = divide(1, jnp.sqrt(jnp.abs(diagonal) + floor))
    return scales, scales * floor * scales


@functools.partial(Stage, static_argnums=1)
@own_settings()
def _has_negative_eigenvalue(P: Array, precision: float) -> Array:
    """A Cholesky factor clears most matrices."""
    P = (P + _linalg.hermitian(P)) / 2
    coupled = jnp.max(jnp.where(P != 0, jnp.max(jnp.abs(P), axis=0), 0), axis=1)
    scales, allowance = _scales(jnp.diagonal(P).real, coupled, precision)
    scaled = scales[:, None] * P * scales + jnp.diag(allowance)

    def by_eigenvalues() -> Array:
        values = _linalg.eigh(scaled)[0]
        return values[0] < -rounding(jnp.float32) * values[-1]

    factor = jnp.linalg.cholesky(scaled + rounding(jnp.float32) * jnp.eye(len(P), dtype=P.dtype))
    return run_if(jnp.any(jnp.isnan(factor)), by_eigenvalues, jnp.array(False))


@functools.partial(Stage, static_argnums=1)
@own_settings()
def _bends_down(P: Sparse, precision: float) -> Array:
    """Whether conjugate gradients meets a direction of negative curvature, which it does soon if one is clear."""
    entries = jnp.abs(P.values)
    zero = jnp.zeros(P.shape[:1], entries.dtype)
    largest = zero.at[P.rows].max(entries).at[P.columns].max(entries)
    coupled = largest.at[P.rows].max(jnp.where(entries > 0, largest[P.columns], 0))
    diagonal = zero.at[P.rows].add(jnp.where(P.rows == P.columns, P.values.real, 0))
    scales, allowance = _scales(diagonal, coupled, precision)

    def multiply(x: Array) -> Array:
        return scales * symmetric_product(P, scales * x) + allowance * x

    start = noise(ShapeDtypeStruct(zero.shape, P.values.dtype))
    shift = rounding(jnp.float32) * _linalg.largest_eigenvalue(multiply, start)

    def step(state: State) -> State:
        residual, direction, _, count = state
        image = multiply(direction) + shift * direction
        size, curvature = inner(residual, residual), inner(direction, image)
        residual = residual - divide(size, curvature) * image
        return residual, residual + inner(residual, residual) / size * direction, curvature < 0, count + 1

    def goes_on(state: State) -> Array:
        residual, _, is_found, count = state
        return ~is_found & (count < MOST_DIRECTIONS) & (inner(residual, residual) > epsilon(np.float32))

    return jax.lax.while_loop(goes_on, step, (start, start, jnp.array(False), jnp.array(0)))[2]

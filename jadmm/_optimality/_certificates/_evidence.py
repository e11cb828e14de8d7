"""Arithmetic shared by the monitor's tests, which run rarely and so are written to compile quickly."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import epsilon, noise, real_dtype
from jadmm._problem import Program
from jadmm.functions import Function

PROBES = 3
MARGIN = 50  # how far a gap or a slope must exceed what the allowed error could produce
ABSORBED = 1e-3  # the share of any one entry of a direction that a set may leave over


def accuracy(program: Program) -> float:
    """The relative size below which a sum has cancelled, as far as the arithmetic and the data's rounding can show."""
    return max(epsilon(program.precision) ** 0.75, 4 * program.rounding)


def reduced(*pairs: tuple[Any, Array]) -> tuple[Array, ...]:
    """Sums, conjunctions and non-negative maxima of arrays of one shape: one kernel, where each would take three.

    Each pair is `jnp.sum`, `jnp.all` or `jnp.max`, and an array.
    """
    if jax.device_count() > 1:  # across devices a joint reduction becomes a gather, which grows with their number
        return tuple(reduction(array) for reduction, array in pairs)
    steps = [{jnp.sum: jnp.add, jnp.all: jnp.logical_and, jnp.max: jnp.maximum}[reduction] for reduction, _ in pairs]
    arrays = tuple(array for _, array in pairs)
    first = tuple(np.asarray(reduction is jnp.all, array.dtype) for reduction, array in pairs)

    def combine(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(step(left, right) for step, left, right in zip(steps, a, b, strict=True))

    return jax.lax.reduce(arrays, first, combine, range(arrays[0].ndim))


def maxima(*arrays: Array) -> tuple[Array, ...]:
    """The largest magnitude in each of several arrays of one shape."""
    return reduced(*((jnp.max, jnp.abs(array)) for array in arrays))


def sum_and_all(values: Array, conditions: Array) -> tuple[Array, ...]:
    return reduced((jnp.sum, values), (jnp.all, conditions))


def largest(values: Iterable[Array]) -> Array:
    return functools.reduce(jnp.maximum, values)


def jittered(direction: Array, multiples: list[float], mean: float, spread: float, seed: Array) -> Array:
    """Along a new leading axis: multiples of `direction`, then PROBES more whose factors vary by entry."""
    dtype, shape = real_dtype(direction.dtype), (-1,) + (1,) * direction.ndim
    means = np.array(multiples + [mean] * PROBES, dtype).reshape(shape)
    spreads = np.array([0] * len(multiples) + [spread] * PROBES, dtype).reshape(shape)
    weights = means + spreads * noise(ShapeDtypeStruct((len(means), *direction.shape), dtype), seed)
    return weights.astype(direction.dtype) * direction[None]


def is_free(function: Function, x: Array) -> bool:
    """Whether the function is finite everywhere."""
    return function._project(x) is x

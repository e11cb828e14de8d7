"""Arithmetic shared by the certificates, which run rarely and so are written to compile quickly."""

from __future__ import annotations

import functools
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import epsilon, noise, real_dtype, reductions
from jadmm._problem import Program
from jadmm.functions import Function

PROBES = 3
MARGIN = 50  # how far a gap or a slope must exceed what the allowed error could produce
ABSORBED = 1e-3  # the share of any one entry of a direction that a set may leave over


def accuracy(program: Program) -> float:
    """The relative size below which a sum has cancelled, as far as the arithmetic and the data's rounding can show."""
    return max(epsilon(program.precision) ** 0.75, 4 * program.rounding)


def maxima(*arrays: Array) -> tuple[Array, ...]:
    """The largest magnitude in each of several arrays of one shape."""
    return reductions(*((jnp.max, jnp.abs(array)) for array in arrays))


def sum_and_all(values: Array, conditions: Array) -> tuple[Array, ...]:
    return reductions((jnp.sum, values), (jnp.all, conditions))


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

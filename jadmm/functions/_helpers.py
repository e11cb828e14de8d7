"""Fitting parameters to a variable, and allowing for rounding."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import DTypeLike

from jadmm._core import Numeric, cast, epsilon, is_complex, norm, real_dtype


def derived() -> Any:
    """A field that is no argument: it is None until `_prepared` fills it in."""
    return dataclasses.field(default_factory=lambda: None, init=False, repr=False)


def fit(parameter: Numeric, x: Array) -> Array:
    """`parameter` spread over `x`, in its precision. To enlarge `x` would silently change the problem."""
    shape = jnp.shape(parameter)
    if len(shape) > x.ndim or any(a not in (1, b) for a, b in zip(shape[::-1], x.shape[::-1], strict=False)):
        raise ValueError(f"a parameter of shape {shape} does not fit a variable of shape {x.shape}")
    if jnp.iscomplexobj(parameter) and not is_complex(x.dtype):
        raise TypeError("a complex parameter does not fit a real variable")
    parameter = cast(parameter, x.dtype if jnp.iscomplexobj(parameter) else real_dtype(x.dtype))
    return jnp.broadcast_to(parameter, x.shape) if shape else parameter


def spread(parameter: Numeric, x: Array) -> Array:
    """`fit`, with scalars too at the shape of `x`."""
    return jnp.broadcast_to(fit(parameter, x), x.shape)


def scalar(parameter: Numeric, x: Array | ShapeDtypeStruct) -> Array:
    """A parameter that must be one real number, in the precision of `x`."""
    if jnp.ndim(parameter):
        raise ValueError(f"it takes a scalar parameter here, not one of shape {jnp.shape(parameter)}")
    return cast(parameter, real_dtype(x.dtype))


def zero_for(x: Array | ShapeDtypeStruct) -> Array:
    """The real scalar 0 in the precision of `x`."""
    return jnp.zeros((), real_dtype(x.dtype))


def other_axes(axis: int | tuple[int, ...] | None, ndim: int) -> tuple[int, ...]:
    """The axes that remain after a sum over `axis`."""
    summed = range(ndim) if axis is None else normalize_axis_tuple(axis, ndim)
    return tuple(other for other in range(ndim) if other not in summed)


def rounding(dtype: DTypeLike) -> float:
    """The relative distance within which a point counts as inside a set, since projections round."""
    return epsilon(dtype) ** 0.6


def settled(project: Callable[[Array], Array], v: Array) -> Array:
    """A projection that subtracts from `v`, applied twice so that its error is small next to the result."""
    first = project(v)
    second = project(first)
    is_noise = norm(second) <= 10 * epsilon(v.dtype) * norm(first)
    return second - jax.lax.stop_gradient(jnp.where(is_noise, second, 0))

"""Checking the point and the step with which a function is called."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import (
    Numeric,
    Packing,
    PyTree,
    Shape,
    as_parameter,
    as_tree,
    cast,
    is_complex,
    is_traced,
    own_settings,
    real_dtype,
    require,
)

if TYPE_CHECKING:
    from jadmm.functions._base import Function


@own_settings()
def prepare(function: Function, x: PyTree) -> tuple[Function, Array, Packing]:
    """A user's function and point, checked and in the form that the hooks take."""
    tree = as_tree(x)
    packing = Packing.of(tree)
    require_real(function, packing)
    function = function._prepared(packing)
    require(function)
    return function, packing.pack(tree), packing


def require_real(function: Function, packing: Packing) -> None:
    if function._is_real and is_complex(packing.packed.dtype):
        raise TypeError(f"{type(function).__name__} needs a real variable")


def as_step(step: Numeric, function: Function, v: Array) -> Array:
    step = as_parameter(step)
    if not is_traced(step) and not np.all(np.isfinite(step) & (np.asarray(step) > 0)):
        raise ValueError(f"step must be positive and finite, not {step}")
    if not takes_step(function, jnp.shape(step), v.shape):
        raise ValueError(f"{type(function).__name__} takes no step of shape {jnp.shape(step)} at shape {v.shape}")
    step = cast(step, real_dtype(v.dtype))
    return step.reshape(()) if step.ndim and step.size == 1 else step


def takes_step(function: Function, step: Shape, shape: Shape) -> bool:
    """Whether the prox takes a step of the shape `step` for a variable of the shape `shape`."""
    axes = function._step_axes(len(shape))
    sizes = enumerate(step, len(shape) - len(step))
    return all(axis >= 0 and (size == 1 or (axis in axes and size == shape[axis])) for axis, size in sizes)

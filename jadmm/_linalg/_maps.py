"""Linear maps between flat real vectors, held as dense matrices where there is room."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import unfused


class LinearMap(NamedTuple):
    """`columns` is the transposed matrix, if that is stored."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    columns: Array | None = None

    @staticmethod
    def of(affine: Callable[[Array], Array], origin: Array, room: int) -> LinearMap:
        """The linear part of a map, which is stored if it has at most `room` entries."""
        image, forward = jax.linearize(affine, origin)

        def adjoint(y: Array) -> Array:
            return jax.vjp(affine, origin)[1](y)[0]

        if origin.size * image.size > room or not room:
            return LinearMap(forward, adjoint)
        identity = jnp.eye(min(origin.size, image.size), dtype=origin.dtype)
        is_tall = origin.size <= image.size
        columns = unfused(jax.vmap(forward)(identity) if is_tall else jax.vmap(adjoint, out_axes=1)(identity))
        return LinearMap(lambda x: x @ columns, lambda y: columns @ y, columns)

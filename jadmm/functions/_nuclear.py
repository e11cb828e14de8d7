"""The nuclear norm."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm import _linalg
from jadmm._core import Numeric, PyTree, cast, real_dtype
from jadmm.functions._base import Weighted
from jadmm.functions._thresholding import first_subspace, threshold_singular_values, warm_threshold


class NuclearNorm(Weighted):
    """weight · ‖X‖*, the sum of the singular values. Leading axes hold separate matrices.

    Cai, Candès and Shen, "A singular value thresholding algorithm for matrix completion".

    Example:
        >>> F.NuclearNorm().prox([[3.0, 0.0], [0.0, 0.5]], 1.0).round(4).tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """

    _is_homogeneous = _is_spectral = _is_nuclear = True

    def _weight(self, x: Array) -> Array:
        if x.ndim < 2 or jnp.ndim(self.weight):
            raise ValueError(
                f"it takes a matrix and a scalar weight, not shapes {x.shape} and {jnp.shape(self.weight)}"
            )
        return cast(self.weight, real_dtype(x.dtype))

    def _value(self, x: Array) -> Array:
        return self._weight(x) * jnp.sum(_linalg.singular_values(x))

    def _prox(self, v: Array, step: Numeric) -> Array:
        return threshold_singular_values(v, self._weight(v) * step)

    def _slope(self, x: Array) -> Array:
        return self._weight(x) * math.sqrt(x.size / max(x.shape[-2:]))

    def _memory(self, source: ShapeDtypeStruct) -> PyTree:
        return first_subspace(source)

    def _warm_prox(self, v: Array, step: Numeric, memory: PyTree) -> tuple[Array, PyTree]:
        if memory is None:
            return self._prox(v, step), None
        return warm_threshold(v, self._weight(v) * step, memory)

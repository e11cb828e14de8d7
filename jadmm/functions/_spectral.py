"""Functions of singular values: the spectral norm, the nuclear ball and nuclear norms of tensors."""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm import _linalg
from jadmm._core import Numeric, PyTree, as_parameter, converted, like, own_settings, static
from jadmm.functions._base import Penalty, Weighted
from jadmm.functions._helpers import scalar
from jadmm.functions._levels import water_level
from jadmm.functions._nuclear import NuclearNorm
from jadmm.functions._sets import Ball
from jadmm.functions._thresholding import threshold_singular_values


def _matrices(x: Array) -> Array:
    if x.ndim < 2:
        raise ValueError(f"it takes a matrix, not shape {x.shape}")
    return x


@jax.custom_jvp
def _split(matrix: Array, radius: Array) -> tuple[Array, Array]:
    """The projection on the nuclear ball, and the rest. Neither is found by subtracting the other."""
    left, values, right = _linalg.svd(matrix)
    excess, level = water_level(values, radius)
    inside = level[..., None] < 0
    projection, rest = ((left * part[..., None, :]) @ right for part in (excess, jnp.minimum(values, level)))
    return jnp.where(inside, matrix, projection), jnp.where(inside, 0, rest)


@_split.defjvp
@own_settings()
def _split_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    @functools.partial(jnp.vectorize, excluded={1}, signature="(m,n)->(m,n)")
    def project(matrix: Array, radius: Array) -> Array:
        level = water_level(_linalg.singular_values(matrix), radius)[1][0]
        return jnp.where(
            radius == 0, radius * _direction(matrix), threshold_singular_values(matrix, jax.nn.relu(level))
        )

    change = jax.jvp(project, primals, tangents)[1]
    return _split(*primals), (change, tangents[0] - change)


def _direction(matrix: Array) -> Array:
    """Where the projection goes as the radius leaves 0."""
    left, values, right = _linalg.svd(jax.lax.stop_gradient(matrix))
    return jnp.sign(values[0]) * left[:, :1] @ right[:1]


class SpectralNorm(Weighted):
    """weight · ‖X‖₂, the largest singular value. Leading axes hold separate matrices.

    Example:
        >>> F.SpectralNorm().prox([[3.0, 0.0], [0.0, 1.0]], 1.0).round(4).tolist()
        [[2.0, 0.0], [0.0, 1.0]]
    """

    _is_homogeneous = _is_spectral = True

    def _value(self, x: Array) -> Array:
        return scalar(self.weight, x) * jnp.sum(_linalg.singular_values(_matrices(x))[..., 0])

    def _prox(self, v: Array, step: Numeric) -> Array:
        return _split(_matrices(v), scalar(self.weight, v) * step)[1]

    def _slope(self, x: Array) -> Array:
        return scalar(self.weight, x) * math.sqrt(math.prod(x.shape[:-2]))


class NuclearBall(Ball):
    """The set ‖X‖* ≤ radius, a bound on the sum of the singular values. Leading axes hold separate matrices.

    Example:
        >>> F.NuclearBall(2.0).prox([[3.0, 0.0], [0.0, 0.5]]).round(4).tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """

    _is_spectral = True

    def _project(self, v: Array) -> Array:
        return _split(_matrices(v), scalar(self.radius, v))[0]


class UnfoldedNuclearNorm(Penalty):
    """weight · ‖X_(axis)‖*, where the rows of the unfolding X_(axis) are the slices of X at each index of `axis`.

    Liu, Musialski, Wonka and Ye, "Tensor completion for estimating missing values in visual data".

    Example:
        >>> round(float(F.UnfoldedNuclearNorm(0)(jnp.ones((2, 2, 4)))), 4)
        4.0
    """

    axis: int = static()
    weight: Numeric = converted(as_parameter, default=1.0)
    _non_negative = ("weight",)
    _is_homogeneous = True

    def _unfold(self, x: Array) -> Array:
        moved = jnp.moveaxis(x, self.axis, 0)
        return moved.reshape(len(moved), -1)

    def _fold(self, matrix: Array, x: Array) -> Array:
        return jnp.moveaxis(matrix.reshape(jnp.moveaxis(x, self.axis, 0).shape), 0, self.axis)

    def _value(self, x: Array) -> Array:
        return NuclearNorm(self.weight)._value(self._unfold(x))

    def _prox(self, v: Array, step: Numeric) -> Array:
        return self._fold(NuclearNorm(self.weight)._prox(self._unfold(v), step), v)

    def _slope(self, x: Array) -> Array:
        return NuclearNorm(self.weight)._slope(self._unfold(x))

    def _memory(self, source: ShapeDtypeStruct) -> PyTree:
        return NuclearNorm(self.weight)._memory(like(jax.eval_shape(self._unfold, source)))

    def _warm_prox(self, v: Array, step: Numeric, memory: PyTree) -> tuple[Array, PyTree]:
        matrix, memory = NuclearNorm(self.weight)._warm_prox(self._unfold(v), step, memory)
        return self._fold(matrix, v), memory


class TensorNuclearNorm(Weighted):
    """weight · (1/n₃) Σ_k ‖X̂[:, :, k]‖*, where X̂ is the FFT of an n₁ × n₂ × n₃ tensor along its last axis.

    Lu, Feng, Chen, Liu, Lin and Yan, "Tensor robust principal component analysis with a new tensor nuclear norm".

    Example:
        >>> F.TensorNuclearNorm().prox([[[2.0, 2.0]]], 1.0).round(4).tolist()
        [[[1.5, 1.5]]]
    """

    _is_homogeneous = True

    def _faces(self, x: Array) -> Array:
        if x.ndim != 3:
            raise ValueError(f"it takes a tensor with three axes, not shape {x.shape}")
        return jnp.moveaxis(x, -1, 0)

    def _value(self, x: Array) -> Array:
        return NuclearNorm(self.weight)._value(jnp.fft.fft(self._faces(x), axis=0)) / x.shape[-1]

    def _prox(self, v: Array, step: Numeric) -> Array:
        # A real tensor's faces come in conjugate pairs, so half of them suffice.
        forward, inverse = (jnp.fft.fft, jnp.fft.ifft) if jnp.iscomplexobj(v) else (jnp.fft.rfft, jnp.fft.irfft)
        shrunk = NuclearNorm(self.weight)._prox(forward(self._faces(v), axis=0), step)
        return jnp.moveaxis(inverse(shrunk, v.shape[-1], axis=0), 0, -1)

    def _slope(self, x: Array) -> Array:
        return scalar(self.weight, x) * math.sqrt(min(x.shape[:2]))

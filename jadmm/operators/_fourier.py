"""The Fourier transform, and the convolutions that it makes diagonal."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, Shape, as_array, assign, converted, static
from jadmm._linalg import Gram, mirrored
from jadmm.operators._axes import as_axes, resolve_axes
from jadmm.operators._base import Operator
from jadmm.operators._forms import Circulant, Form, fourier_gram, padded_shape
from jadmm.operators._types import Data, Integers

MOST_DIRECT_TAPS = (
    9  # so few are a sum of shifted slices. With more, the FFT is quicker to compile and to differentiate
)


class FFT(Operator):
    """The unitary discrete Fourier transform `fftn(x, axes=axes, norm="ortho")`, over all axes by default.

    A complex problem has complex variables; for a real one give its block `shape=jax.ShapeDtypeStruct(…, float)`.

    Example:
        >>> ops.FFT()([1.0, 1.0, 1.0, 1.0]).real.tolist()
        [2.0, 0.0, 0.0, 0.0]
    """

    axes: tuple[int, ...] | None = static()

    def __init__(self, axes: Integers | None = None) -> None:
        assign(self, axes=as_axes(axes))

    def _axes(self, ndim: int) -> tuple[int, ...]:
        return tuple(sorted(resolve_axes(self.axes, ndim)))

    def _apply(self, x: Array) -> Array:
        return jnp.fft.fftn(x, axes=self._axes(x.ndim), norm="ortho")

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        return jnp.fft.ifftn(y, axes=self._axes(y.ndim), norm="ortho")

    def _source_shape(self, target: Shape) -> Shape:
        return target

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        return fourier_gram(weights, self._axes(source.ndim), source) if jnp.ndim(weights) else Gram(weights)

    def _cogram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        if not jnp.iscomplexobj(source):
            return None
        if jnp.ndim(weights):  # the inverse transform is the forward one at the opposite frequencies
            weights = mirrored(weights.reshape(padded_shape(weights, source.ndim)), self._axes(source.ndim))
        return self._gram(source, weights)


def _as_kernel(value: Data) -> Array:
    kernel = as_array(value)
    if not kernel.ndim or not kernel.size:
        raise ValueError(f"a kernel has at least one axis and one entry, not shape {kernel.shape}")
    return kernel


class Convolution(Operator):
    """y[i] = Σ_j kernel[j] · x[i + c − j] over the last `kernel.ndim` axes, with periodic edges.

    The centre c is `kernel.shape // 2`, as in `scipy.ndimage.convolve(x, kernel, mode="wrap")`.

    Example:
        >>> ops.Convolution([1.0, 2.0, 3.0])([1.0, 0.0, 0.0, 0.0]).tolist()
        [2.0, 3.0, 0.0, 1.0]
    """

    kernel: Array = converted(_as_kernel)

    def _axes(self, shape: Shape) -> tuple[int, ...]:
        if len(shape) < self.kernel.ndim:
            raise ValueError(f"a kernel of shape {self.kernel.shape} has more axes than a variable of shape {shape}")
        return tuple(range(len(shape) - self.kernel.ndim, len(shape)))

    def _response(self, shape: Shape) -> Array:
        """The output for a unit impulse at the origin, shaped to broadcast against the variable."""
        sizes = [
            shape[axis] if taps > 1 else 1 for axis, taps in zip(self._axes(shape), self.kernel.shape, strict=True)
        ]
        offsets = [(np.arange(taps) - taps // 2) % size for taps, size in zip(self.kernel.shape, sizes, strict=True)]
        response = jnp.zeros(sizes, self.kernel.dtype).at[np.ix_(*offsets)].add(self.kernel)
        return response.reshape(padded_shape(response, len(shape)))

    def _by_slices(self, x: Array, adjoint: bool) -> Array:
        kernel = self.kernel.conj() if adjoint else jnp.flip(self.kernel)
        reach = [(taps // 2, (taps - 1) // 2)[:: 1 if adjoint else -1] for taps in kernel.shape]
        padded = jnp.pad(x, [(0, 0)] * self._axes(x.shape)[0] + reach, mode="wrap")

        def term(tap: tuple[int, ...]) -> Array:
            window = (slice(start, start + size) for start, size in zip(tap, x.shape[-kernel.ndim :], strict=True))
            return kernel[tap] * padded[(..., *window)]

        return functools.reduce(jnp.add, map(term, np.ndindex(kernel.shape)))

    def _convolve(self, x: Array, adjoint: bool) -> Array:
        if self.kernel.size <= MOST_DIRECT_TAPS:
            return self._by_slices(x, adjoint)
        response = self._response(x.shape).astype(jnp.result_type(self.kernel, x.real))
        axes = [axis for axis, size in enumerate(response.shape) if size > 1] or [x.ndim - 1]
        is_real = not jnp.iscomplexobj(x) and not jnp.iscomplexobj(response)
        forward, backward = (jnp.fft.rfftn, jnp.fft.irfftn) if is_real else (jnp.fft.fftn, jnp.fft.ifftn)
        sizes = [x.shape[axis] for axis in axes]
        symbol = forward(response, sizes, axes)
        return backward((symbol.conj() if adjoint else symbol) * forward(x, sizes, axes), sizes, axes)

    def _apply(self, x: Array) -> Array:
        return self._convolve(x, adjoint=False)

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        return self._convolve(y, adjoint=True)

    def _source_shape(self, target: Shape) -> Shape:
        return target

    def _form(self, source: ShapeDtypeStruct) -> Form:
        axes = self._axes(source.shape)
        return Circulant(jnp.fft.fftn(self._response(source.shape), axes=axes), axes)

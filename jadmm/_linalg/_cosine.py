"""Filtering in the DCT-II basis with one real FFT each way.

Makhoul, "A fast cosine transform in one and two dimensions": once the even entries precede the
reversed odd ones, a filter mixes each Fourier coefficient with its mirror images alone.
`jax.scipy.fft.dct` takes a complex FFT, a transpose and a scatter for each axis.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import permuted, unfused


def cosine_filter(gains: Array, x: Array, axes: tuple[int, ...]) -> Array:
    """idct(gains · dct(x)) over `axes`, for real gains."""
    if jnp.iscomplexobj(x):
        return jax.lax.complex(cosine_filter(gains, x.real, axes), cosine_filter(gains, x.imag, axes))
    sizes, last = [x.shape[axis] for axis in axes], axes[-1]
    gains = jnp.broadcast_to(gains, x.shape)
    orders = {axis: np.r_[0 : x.shape[axis] : 2, np.arange(1, x.shape[axis], 2)[::-1]] for axis in reversed(axes)}
    x = unfused(x)  # in a gather's kernel, whatever computes x would not be vectorised
    for axis, order in orders.items():
        x = permuted(x, order, axis)
    spectrum = jnp.fft.rfftn(x, axes=axes)

    subsets = [set(chosen) for count in range(len(axes) + 1) for chosen in itertools.combinations(axes, count)]
    reflections = [jax.lax.slice_in_dim(mirrored(gains, flips), 0, spectrum.shape[last], 1, last) for flips in subsets]
    filtered = jnp.zeros_like(spectrum)
    for flips in subsets:
        weight = sum((-1) ** len(flips & other) * part for other, part in zip(subsets, reflections, strict=True))
        # The real FFT keeps half of the last axis; the other half is the conjugate of its mirror image.
        term = mirrored(spectrum, set(axes) - flips).conj() if last in flips else mirrored(spectrum, flips)
        for axis in flips:
            phase = np.exp(1j * np.pi * np.arange(spectrum.shape[axis]) / x.shape[axis]).astype(spectrum.dtype)
            term *= phase.reshape([-1 if position == axis else 1 for position in range(x.ndim)])
        filtered += jax.lax.complex(weight * term.real, weight * term.imag)
    x = jnp.fft.irfftn(filtered, sizes, axes) / len(subsets)

    for axis, order in orders.items():
        x = permuted(x, np.argsort(order), axis)
    return x


def mirrored(x: Array, axes: Iterable[int]) -> Array:
    """x[−k] along each of `axes`: a spectrum at the opposite frequencies."""
    for axis in sorted(axes):
        x = permuted(x, -np.arange(x.shape[axis]) % x.shape[axis], axis)
    return x

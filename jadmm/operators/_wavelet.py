"""Orthogonal wavelet transforms."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, Shape, assign, import_extra, real_dtype, static, take, unfused
from jadmm._linalg import Gram
from jadmm.operators._axes import as_axes, as_integer, resolve_axes
from jadmm.operators._base import Operator
from jadmm.operators._types import Integers


class Wavelet(Operator):
    """An orthogonal wavelet transform with periodic edges, whose result has the shape of x. Needs the `wavelets` extra.

    The coefficients lie as in `pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels, axes))`.
    Mallat, "A theory for multiresolution signal decomposition: the wavelet representation".

    Args:
        name: That of an orthogonal wavelet of PyWavelets, such as "haar", "db4", "sym8" or "coif2".
        levels: How often to halve the axes. By default as often as their lengths and the filter's allow.
        axes: The axes to transform, by default all.

    Example:
        >>> ops.Wavelet("haar")([1.0, 1.0, 3.0, 3.0]).round(4).tolist()
        [4.0, -2.0, 0.0, 0.0]
    """

    name: str = static()
    levels: int | None = static()
    axes: tuple[int, ...] | None = static()
    _filters: tuple[tuple[float, ...], ...] = static(repr=False)

    def __init__(self, name: str, levels: int | None = None, axes: Integers | None = None) -> None:
        if not isinstance(name, str):
            raise TypeError(f"ops.Wavelet takes the name of a wavelet, such as 'db4', not {name!r:.60}")
        wavelet = import_extra("pywt", "wavelets", "ops.Wavelet").Wavelet(name)
        low = np.array(wavelet.dec_lo)
        overlaps = np.correlate(low, low, "full")[len(low) - 1 :: 2]
        if not np.allclose(overlaps, np.arange(len(overlaps)) == 0, rtol=0, atol=1e-9):
            raise ValueError(f"the wavelet {name!r} is not orthogonal; take one of the families haar, db, sym and coif")
        levels = None if levels is None else as_integer(levels, "levels", least=1)
        filters = tuple(tuple(taps[::-1]) for taps in (wavelet.dec_lo, wavelet.dec_hi))
        assign(self, name=name, levels=levels, axes=as_axes(axes), _filters=filters)

    def _corners(self, shape: Shape) -> list[tuple[slice, ...]]:
        """The part of the array that each level transforms."""
        axes, span = resolve_axes(self.axes, len(shape)), len(self._filters[0]) - 1
        sizes = [shape[axis] for axis in axes]
        most = min(min((size & -size).bit_length(), (size // span).bit_length()) - 1 for size in sizes)
        levels = self.levels or max(most, 1)
        if any(size % 2**levels for size in sizes):
            raise ValueError(f"{levels} levels of a wavelet need lengths that {2**levels} divides, not {tuple(sizes)}")
        return [
            tuple(slice(n >> level if axis in axes else n) for axis, n in enumerate(shape)) for level in range(levels)
        ]

    def _filtered(self, x: Array, axis: int, is_adjoint: bool) -> Array:
        """One level along one axis. Each pair of results comes from a window of pairs of entries."""
        filters = np.array(self._filters, real_dtype(x.dtype)).reshape(2, -1, 2)
        x, count, window = jnp.moveaxis(x, axis, 0), x.shape[axis] // 2, filters.shape[1]
        moves = np.arange(window, dtype=np.int32) * (-1 if is_adjoint else 1)
        places = ((jnp.arange(count, dtype=np.int32)[:, None] + moves) % count).ravel()
        pairs = jnp.stack(jnp.split(x, 2), 1) if is_adjoint else jnp.roll(x, window - 1, 0).reshape(count, 2, -1)
        windows = take(unfused(pairs.reshape(count, 2, -1)), places).reshape(count, window, 2, -1)
        if is_adjoint:
            found = jnp.roll(jnp.einsum("ktbm,btr->krm", windows, filters).reshape(x.shape), 1 - window, 0)
        else:
            found = jnp.einsum("ktrm,btr->bkm", windows, filters).reshape(x.shape)
        return jnp.moveaxis(found, 0, axis)

    def _apply(self, x: Array) -> Array:
        return _transformed(self, x, False)

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        return _transformed(self, y, True)

    def _source_shape(self, target: Shape) -> Shape:
        return target

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        return None if jnp.ndim(weights) else Gram(weights)

    _cogram = _gram


@jax.jit(static_argnums=2)  # so that its many uses in a solve share one trace
def _transformed(wavelet: Wavelet, x: Array, is_adjoint: bool) -> Array:
    for corner in wavelet._corners(x.shape)[:: -1 if is_adjoint else 1]:
        part = x[corner]
        for axis in resolve_axes(wavelet.axes, x.ndim):
            part = wavelet._filtered(part, axis, is_adjoint)
        x = jax.lax.dynamic_update_slice(x, part, (0,) * x.ndim)
    return x

"""Users' data as NumPy arrays with the same values, in whatever form it came."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike


def is_sparse(value: Any) -> bool:
    """Whether `value` is a SciPy, BCOO or BCSR matrix."""
    return hasattr(value, "tocoo") or (hasattr(value, "nse") and hasattr(value, "todense"))


def summable(matrix: Any) -> Any:
    """A sparse matrix whose duplicate entries add up without wrapping."""
    if matrix.dtype.kind not in "iu" or not hasattr(matrix, "sum_duplicates"):
        return matrix
    fits = isinstance(matrix.data, np.ndarray) and np.abs(matrix.data, dtype=float).sum() < 2.0**62
    # The matrix's own `astype` may add the duplicates first.
    widened = copy.copy(matrix)
    widened.data = matrix.data.astype(np.int64 if fits else float)
    return widened


def with_masks(value: Any) -> Any:
    """Nested lists that hold masked arrays as one masked array, since NumPy would drop their masks."""
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, jax.tree.leaves(value))):
        data = _numbers(jax.tree.map(np.ma.getdata, value))
        return np.ma.array(data, mask=jax.tree.map(np.ma.getmaskarray, value, is_leaf=lambda leaf: leaf is None))
    return value


def to_numpy(value: Any) -> np.ndarray:
    """Concrete data as a dense array of booleans or numbers, in its own precision. Missing entries become NaN."""
    if is_sparse(value):
        value = summable(value).todense()
    value = with_masks(value)
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        data = _numbers(value.data)
        return np.where(value.mask, np.nan, data if data.dtype.kind in "fc" else data.astype(float))
    if hasattr(value, "columns") and hasattr(value, "items") and len(value.columns):
        array = np.asarray(value)
        if array.dtype.kind in "biufc":
            return array
        columns = np.column_stack([_numbers(column, f" in column {name!r}") for name, column in value.items()])
        return columns.astype(np.result_type(columns, float), copy=False)
    return _numbers(value)


def _numbers(value: Any, where: str = "") -> np.ndarray:
    try:
        array = np.asarray(value)
        kind = getattr(getattr(value, "dtype", None), "kind", None)
        if array.dtype == object and kind != "M":  # nullable columns, None, and integers beyond 64 bits
            array = value.to_numpy(float, na_value=np.nan) if hasattr(value, "to_numpy") else array.astype(float)
    except OverflowError:
        raise ValueError(f"an integer{where} is too large for any floating-point type") from None
    except (TypeError, ValueError) as error:
        raise TypeError(f"expected an array of numbers, got {type(value).__name__}{where}: {error}") from None
    if array.dtype.kind in "OUSTMm":
        raise TypeError(
            f"expected an array of numbers, got values of type {getattr(value, 'dtype', array.dtype)}{where}"
        )
    return array


def jax_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    """The nearest dtype that JAX has in its current mode."""
    dtype = np.dtype(dtype)
    if dtype.kind in "biufc":
        dtype = {"g": np.dtype(float), "G": np.dtype(complex)}.get(dtype.char, dtype.newbyteorder("="))
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def double_dtype(dtype: Any) -> Any:
    """The double-precision type for a single-precision one. Any other stays as it is."""
    return np.result_type(dtype, float) if dtype in (np.float32, np.complex64) else dtype


def beyond_range(array: np.ndarray, dtype: DTypeLike) -> int | None:
    """A value of `array` that the integer type `dtype` cannot hold, if there is one."""
    limits = np.iinfo(dtype)
    extremes = (int(array.min()), int(array.max())) if array.size else ()
    return next((value for value in extremes if not limits.min <= value <= limits.max), None)


def copy_as(array: Any, dtype: DTypeLike, *, may_overflow: bool = False) -> np.ndarray:
    """A copy on a 64-byte boundary, which JAX adopts on the CPU instead of copying it again.

    A finite value beyond the range of `dtype` is an error, or becomes infinite with a warning if it `may_overflow`.
    """
    array, dtype = np.asarray(array), np.dtype(dtype)
    size = array.size * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    result: Any = memory[start : start + size].view(dtype).reshape(array.shape)
    overflows: list[str] = []
    with np.errstate(over="call", call=lambda kind, _: overflows.append(kind)):
        result[...] = array
    if overflows:
        lost = array[np.isfinite(array) & ~np.isfinite(result)][0]
        advice = (
            "rescale the data" if dtype in (float, complex) else "rescale the data, or use float64 and jax_enable_x64"
        )
        if not may_overflow:
            raise ValueError(f"the value {lost!s} overflows {dtype}: {advice}")
        warnings.warn(f"the value {lost!s} overflows {dtype} and becomes infinite: {advice}", RuntimeWarning, 2)
    return result

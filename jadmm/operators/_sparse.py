"""Products with sparse matrices."""

from __future__ import annotations

import contextlib
import copy
import math
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, ShapeDtypeStruct

from jadmm import _linalg
from jadmm._core import (
    Known,
    Numeric,
    Shape,
    as_array,
    as_indices,
    assign,
    cast,
    eagerly,
    is_sparse,
    is_traced,
    marked,
    on_host,
    replace,
    segment_sum,
    static,
    summable,
    take,
    unfused,
)
from jadmm._linalg import Factor, Gram
from jadmm.operators._base import Operator, target_of, turns_complex
from jadmm.operators._forms import LONGEST_DENSE_AXIS, Fibrewise, Form, as_fibre
from jadmm.operators._types import SparseMatrix

Indices: TypeAlias = Array | np.ndarray
BAND_SHARE = 16  # a band is worth a program of its own if the matrix is this many times as large


def not_a_matrix(shape: Shape) -> str:
    """What to pass instead of an array that does not have two axes. Each choice states another problem."""
    if len(shape) == 1:
        choices = (
            "For a vector a, pass the row `a.reshape(1, -1)`, the column `a.reshape(-1, 1)` or the diagonal "
            "`ops.Diagonal(a)`. As `A @ x` they give the weighted sum of x, a times one number x, and a * x entrywise"
        )
    elif shape:
        choices = "Use `stack` for one block per matrix, `ops.Diagonal` for entrywise weights, or a linear callable"
    else:
        choices = "A number is an operator as it is"
    return f"a matrix has two axes, not shape {shape}. {choices}"


def scipy_entries(A: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if max(A.shape) > np.iinfo(np.int32).max:
        raise ValueError(f"the indices of a sparse matrix of shape {A.shape} do not fit int32")
    entries = summable(A).tocsr().tocoo()
    return entries.data, entries.row.astype(np.int32), entries.col.astype(np.int32)


def _jax_entries(A: Any) -> tuple[Array, Indices, Indices]:
    A = copy.copy(A)
    A.indices = as_indices(A.indices)  # JAX counts rows in the type of the indices, however narrow
    entries = A.to_bcoo() if hasattr(A, "to_bcoo") else A
    if entries.n_batch or entries.n_dense:
        # Batches may share their values or their pattern, which `update_layout` does not allow for.
        batch = entries.shape[: entries.n_batch]
        parts = (jnp.broadcast_to(part, batch + part.shape[len(batch) :]) for part in (entries.data, entries.indices))
        entries = type(entries)(tuple(parts), shape=entries.shape).update_layout(n_batch=0, n_dense=0)
    indices = on_host(entries.indices)
    return entries.data, indices[:, 0], indices[:, 1]


def _normalised(values: Array, rows: Indices, columns: Indices, shape: Shape) -> tuple[Array, Indices, Indices]:
    """The entries as JAX reads them: a negative index counts from the end, and one out of range marks padding.

    Padding gets the value 0 and lies beyond both axes, so that the matrix and its transpose both drop it.
    """
    xp: ModuleType = np if isinstance(rows, np.ndarray) else jnp
    rows, columns = (xp.where(at < 0, at + size, at) for at, size in zip((rows, columns), shape, strict=True))
    inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    if xp is np and inside.all():
        return values, rows, columns
    data = on_host(values)
    data = (xp if isinstance(data, np.ndarray) else jnp).where(inside, data, 0)
    return as_array(data), xp.where(inside, rows, shape[0]), xp.where(inside, columns, shape[1])


def _without_duplicates(values: Array, rows: Indices, columns: Indices, shape: Shape) -> tuple[Array, Indices, Indices]:
    """One entry for each position, where the pattern is known, since solvers scale by the entries' squares."""
    if not isinstance(rows, np.ndarray):
        return values, rows, columns
    positions = rows.astype(np.int64) * shape[1] + columns.astype(np.int64)
    ordered = np.sort(positions[rows < shape[0]], kind="stable")
    if (ordered[1:] > ordered[:-1]).all():
        return values, rows, columns
    _, first, owners = np.unique(positions, return_index=True, return_inverse=True)
    with eagerly() if not is_traced(values) else contextlib.nullcontext():
        return jax.ops.segment_sum(values, owners, len(first)), rows[first], columns[first]


def _banded_pattern(rows: Indices, columns: Indices, shape: Shape) -> tuple[Known, Known] | tuple[None, None]:
    """The positions of a large matrix that some order makes banded. Solvers need them when they compile.

    Other patterns stay data, so that matrices which differ in them can be stacked and share one compilation.
    """
    size, none = sum(shape), (None, None)
    if not isinstance(rows, np.ndarray) or not len(rows) or min(shape) <= _linalg.LARGEST_FORMED:
        return none
    widest = min(size // BAND_SHARE, 4 * _linalg.WIDEST_BAND)
    if rows.max() >= shape[0] or max(np.bincount(rows).max(), np.bincount(columns).max()) > widest:
        return none
    # Rows and columns are the nodes of one graph, and the entries are its edges.
    edges = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, shape[0] + columns)), shape=(size, size))
    is_banded = _linalg.narrowest_band(edges).width <= widest
    return (Known(np.array(rows)), Known(np.array(columns))) if is_banded else none


class Sparse(Operator):
    """`A @ x` for a sparse matrix, given in any SciPy format or as BCOO or BCSR.

    Example:
        >>> import scipy.sparse
        >>> ops.Sparse(scipy.sparse.eye(2, 3))([1.0, 2.0, 3.0]).tolist()
        [1.0, 2.0]
    """

    values: Array
    rows: Array
    columns: Array
    shape: Shape = static()
    along_last: bool = static(default=False)
    _pattern: tuple[Known | None, Known | None] = static(default=(None, None))

    def __init__(self, A: SparseMatrix) -> None:
        if not is_sparse(A) or not (hasattr(A, "tocoo") or hasattr(A, "n_batch")):
            raise TypeError(f"ops.Sparse takes a SciPy, BCOO or BCSR matrix, not {type(A).__name__}")
        if len(shape := tuple(map(int, A.shape))) != 2:
            raise TypeError(not_a_matrix(shape))
        values, rows, columns = scipy_entries(A) if hasattr(A, "tocoo") else _jax_entries(A)
        assign(self, **vars(Sparse._of(as_array(values), rows, columns, shape)))

    @staticmethod
    def _of(values: Array, rows: Indices, columns: Indices, shape: Shape) -> Sparse:
        values, rows, columns = _without_duplicates(*_normalised(values, rows, columns, shape), shape)
        matrix = object.__new__(Sparse)
        assign(matrix, values=values, rows=as_indices(rows), columns=as_indices(columns), shape=shape, along_last=False)
        assign(matrix, _pattern=_banded_pattern(rows, columns, shape))
        return matrix

    def _transposed(self) -> Sparse:
        return replace(self, rows=self.columns, columns=self.rows, shape=self.shape[::-1], _pattern=self._pattern[::-1])

    def _hermitian(self) -> Sparse:
        return replace(self._transposed(), values=self.values.conj())

    def _on_the_right(self) -> Sparse:
        """`x @ A`, which is Aᵀ applied along the last axis."""
        return replace(self._transposed(), along_last=True)

    def _axis(self, ndim: int) -> int:
        return max(ndim - (1 if self.along_last else 2), 0)

    def _apply(self, x: Array) -> Array:
        axis = self._axis(x.ndim)
        if not x.ndim or x.shape[axis] != self.shape[1]:
            shape = self.shape[::-1] if self.along_last else self.shape
            raise ValueError(f"a sparse matrix of shape {shape} cannot multiply shape {x.shape}")
        rows, columns = map(marked, (self.rows, self.columns), self._pattern)
        # Fused into a gather, whatever computes x would run once for each entry. So would a cotangent's.
        picked = take(unfused(jnp.moveaxis(x, axis, 0)), columns)
        terms = self.values.reshape(-1, *(1,) * (x.ndim - 1)) * picked
        return jnp.moveaxis(unfused(segment_sum(terms, rows, self.shape[0])), 0, axis)

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        return self._hermitian()._apply(y)

    def _source_shape(self, target: Shape) -> Shape:
        axis = self._axis(len(target))
        return (*target[:axis], self.shape[1], *target[axis + 1 :])

    def _scaled(self, weights: Numeric) -> Operator:
        return super()._scaled(weights) if jnp.ndim(weights) else replace(self, values=weights * self.values)

    def _form(self, source: ShapeDtypeStruct) -> Form | None:
        if math.prod(self.shape) > LONGEST_DENSE_AXIS**2:
            return None
        dense = jnp.zeros(self.shape, self.values.dtype).at[self.rows, self.columns].add(self.values)
        return Fibrewise(dense, self._axis(source.ndim))

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        axis, size = self._axis(source.ndim), self.shape[1]
        vector = as_fibre(weights, axis, source.ndim)
        if vector is None or size > LONGEST_DENSE_AXIS:
            return super()._gram(source, weights)
        if (gram := super()._gram(source, weights)) is not None:
            return gram

        def column(unit: Array) -> Array:
            return cast(self._hermitian()._apply(vector * self._apply(unit)), source.dtype)

        # A tall matrix is never made dense: the square root of its small Gram matrix stands in for it.
        matrix = jax.lax.map(column, jnp.eye(size, dtype=self.values.real.dtype)).T
        return Gram(factors=(Factor(_linalg.square_root(matrix), axis),))

    def _cogram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        return None if turns_complex(self, source) else self._hermitian()._gram(target_of(self, source), weights)

"""Sparse matrices whose pattern is known on the host, while their values may be traced."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from jadmm import operators as ops
from jadmm._core import Numeric, as_array, is_traced, namespace, replace

DENSE_SHARE = 0.25  # of non-zeros, from which a dense product is the faster one


@dataclasses.dataclass(frozen=True, eq=False)
class SparseRows:
    """Compressed rows: those of row i are at `starts[i]:starts[i + 1]`, in the order of their columns."""

    starts: np.ndarray
    columns: np.ndarray
    values: Numeric

    @staticmethod
    def of(height: int, rows: np.ndarray, columns: np.ndarray, values: Numeric) -> SparseRows:
        """From entries in any order. Those at one position add up."""
        positions = rows.astype(np.int64) * (columns.max(initial=0) + 1) + columns
        if not (np.diff(positions) > 0).all():
            _, first, owners = np.unique(positions, return_index=True, return_inverse=True)
            values = values[first] if len(first) == len(owners) else _added(values, owners, len(first))
            rows, columns = rows[first], columns[first]
        return SparseRows(np.searchsorted(rows, np.arange(height + 1)), columns, values)

    @staticmethod
    def zero(height: int) -> SparseRows:
        return SparseRows(np.zeros(height + 1, int), np.zeros(0, int), np.zeros(0, np.float32))

    @staticmethod
    def stacked(parts: Sequence[SparseRows]) -> SparseRows:
        """One above the other."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum(np.concatenate([[0], *(np.diff(part.starts) for part in parts)]))
        values = [part.values for part in parts]
        return SparseRows(
            starts, np.concatenate([part.columns for part in parts]), namespace(values).concatenate(values)
        )

    @property
    def height(self) -> int:
        return len(self.starts) - 1

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.height), np.diff(self.starts))

    def __matmul__(self, other: SparseRows) -> SparseRows:
        counts = other.starts[self.columns + 1] - other.starts[self.columns]
        own = np.repeat(np.arange(len(counts)), counts)
        others = np.arange(len(own)) + (other.starts[self.columns] - (np.cumsum(counts) - counts))[own]
        values = _picked(self.values, own) * _picked(other.values, others)
        return SparseRows.of(self.height, self.rows[own], other.columns[others], values)

    def between(self, start: int, stop: int) -> SparseRows:
        """The matrix of a run of columns."""
        (kept,) = np.nonzero((self.columns >= start) & (self.columns < stop))
        return SparseRows(np.searchsorted(kept, self.starts), self.columns[kept] - start, _picked(self.values, kept))

    def as_operator(self, width: int) -> ops.Operator:
        shape, count = (self.height, width), len(self.columns)
        if 0 < count < DENSE_SHARE * self.height * width:
            pattern = scipy.sparse.csr_array((np.ones(count), self.columns, self.starts), shape)
            return replace(ops.Sparse(pattern), values=as_array(self.values))
        if not count:
            return ops.Sparse(scipy.sparse.csr_array(([0.0], ([0], [0])), shape))
        return ops.Matrix(_added(self.values, self.rows * width + self.columns, self.height * width).reshape(shape))


def _picked(values: Numeric, indices: np.ndarray) -> Numeric:
    """`values[indices]`, with nothing to compile if that is all of them."""
    return values if np.array_equal(indices, np.arange(len(values))) else values[indices]


def _added(values: Numeric, owners: np.ndarray, count: int) -> Numeric:
    totals = namespace(values).zeros(count, values.dtype)
    if is_traced(values):
        return totals.at[owners].add(values)
    np.add.at(totals, owners, values)
    return totals

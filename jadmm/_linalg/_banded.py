"""Symmetric matrices that are banded in some order of their entries, and exact solves with them in linear time."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jadmm._core import Graph, Known, Numeric, on_cpu, permuted
from jadmm._linalg._cyclic import cyclic_factor, cyclic_solve, factor_shape
from jadmm._linalg._gram import materialise
from jadmm._linalg._sparsity import sparsity

WIDEST_BAND = 400  # a factorisation takes width² operations for each entry, none of them in a matrix product


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Band:
    """A matrix has no entry further than `width` from the diagonal, once its rows and columns are put in `order`.

    Its `diagonals` have a row for each column of the ordered matrix, which runs down from the main diagonal.
    """

    width: int
    order: Known | None

    def diagonals(self, apply: Callable[[Array], Array], struct: ShapeDtypeStruct) -> Array:
        """Those of a map on flat real vectors. Columns that share no row are probed together."""
        size = struct.size
        period = min(2 * self.width + 1, size)
        sums = materialise(lambda x: self._ordered(apply(self._restored(x))), struct, period)
        columns = jnp.arange(size, dtype=np.int32)[:, None]
        rows = columns + jnp.arange(self.width + 1, dtype=np.int32)
        return sums.at[jax.lax.rem(columns, np.int32(period)), rows].get(mode="fill", fill_value=0)

    def factor(self, diagonals: Array, ridge: Numeric) -> tuple[Array, Array]:
        """A CPU's factor and an accelerator's, after the diagonal has grown by the share `ridge`. One is unused."""

        def on_platform(is_cpu: bool, diagonals: Array, ridge: Array) -> tuple[Array, Array]:
            if is_cpu:
                return _factor(diagonals, ridge), jnp.zeros(factor_shape(len(diagonals), self.width), diagonals.dtype)
            return jnp.zeros_like(diagonals), cyclic_factor(diagonals, ridge)

        return on_cpu(on_platform, diagonals, jnp.asarray(ridge, diagonals.dtype))

    def solve(self, factors: tuple[Array, Array], rhs: Array) -> Array:
        def on_platform(is_cpu: bool, factors: tuple[Array, Array], rhs: Array) -> Array:
            return _solve(factors[0], rhs) if is_cpu else cyclic_solve(factors[1], rhs)

        return self._restored(on_cpu(on_platform, factors, self._ordered(rhs)))

    def _ordered(self, x: Array) -> Array:
        return x if self.order is None else permuted(x, self.order.values)

    def _restored(self, x: Array) -> Array:
        return x if self.order is None else permuted(x, np.argsort(self.order.values))


def _factor(diagonals: Array, ridge: Array) -> Array:
    """L and D of L·D·Lᵀ, laid out like `diagonals`, one column after another."""

    def eliminate(update: Array, column: Array) -> tuple[Array, Array]:
        """`update` is what the columns so far take from the next few."""
        least = jnp.where(column[0] > 0, ridge * column[0], 1)
        column = column + update[0]
        pivot = jnp.maximum(column[0], 0) + least
        multipliers = column / pivot
        update = update - column[:, None] * multipliers[None, :]
        return jnp.pad(update[1:, 1:], ((0, 1), (0, 1))), multipliers.at[0].set(pivot)

    return jax.lax.scan(eliminate, jnp.zeros(2 * diagonals.shape[1:], diagonals.dtype), diagonals)[1]


def _solve(factor: Array, rhs: Array) -> Array:
    def forward(owed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        column, value = row[0], row[1] - owed[0]
        return jnp.pad(owed[1:], (0, 1)) + column[1:] * value, value / column[0]

    def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[1] - jnp.sum(row[0][1:] * later)
        return jnp.concatenate([value[None], later[:-1]]), value

    blank = jnp.zeros(factor.shape[1] - 1, rhs.dtype)
    half = jax.lax.scan(forward, blank, (factor, rhs))[1]
    return jax.lax.scan(backward, blank, (factor, half), reverse=True)[1]


def narrowest_band(pattern: csr_array) -> Band:
    """The band as it stands, or after Cuthill and McKee, "Reducing the bandwidth of sparse symmetric matrices"."""
    rows, columns = pattern.nonzero()
    order = reverse_cuthill_mckee(pattern).astype(np.int32)
    places = np.argsort(order)
    natural, ordered = (int(np.abs(d).max(initial=1)) for d in (rows - columns, places[rows] - places[columns]))
    return Band(natural, None) if natural <= ordered else Band(ordered, Known(order))


def band_of(apply: Callable[[Array], Array], struct: ShapeDtypeStruct, widest: int) -> Band | None:
    """The band of a symmetric map on flat real vectors, if its operations show one that is no wider than `widest`."""
    band = _band_of(Graph.of(apply, struct)[0])
    return band if band is not None and band.width <= widest else None


@functools.lru_cache(maxsize=16)  # a solver asks about the same map several times while it compiles
def _band_of(graph: Graph) -> Band | None:
    pattern = sparsity(graph, 2 * WIDEST_BAND + 1)
    return None if pattern is None else narrowest_band(pattern)

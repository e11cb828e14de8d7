"""What it costs to apply a map to many vectors, in time and in memory."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import Graph, PyTree

PRODUCT_GAIN = 8  # how much cheaper a dense product is for each vector, if many are multiplied at once
AFFORDABLE = 10**8  # operations outside a matrix product, about a tenth of a second
FEW_PASSES = 12
FEWEST_AT_ONCE, MOST_AT_ONCE = 8, 64  # vectors that a map is applied to together
ROOM = 2**25  # entries of one temporary array, for all of those vectors


def _is_index(leaf: PyTree) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), np.integer))


def entries(data: PyTree) -> int:
    return sum(map(np.size, jax.tree.leaves(data)))


def is_mostly_sparse(data: PyTree) -> bool:
    """Whether indices make up most of the data. Their products gain nothing from being taken together."""
    return 2 * entries(list(filter(_is_index, jax.tree.leaves(data)))) > entries(data)


def forming_cost(size: int, data: PyTree) -> float:
    """That of a map's matrix from `size` products, in operations outside a matrix product."""
    return size * entries(data) / (1 if is_mostly_sparse(data) else PRODUCT_GAIN)


def is_cheap_to_form(size: int, data: PyTree, members: int = 1) -> bool:
    """Whether that takes little time for each of a stack's members, or only a few passes over the data."""
    return forming_cost(size, data) <= max(AFFORDABLE * members, FEW_PASSES * entries(data))


def batch_count(apply: Callable[[Array], Array], struct: ShapeDtypeStruct, count: int) -> int:
    """In how many batches to apply a map to `count` arguments.

    Its temporaries may be far larger than an argument: those of a sparse product have an entry for each non-zero.
    """
    if count <= FEWEST_AT_ONCE:
        return 1
    at_once = ROOM // _largest_temporary(Graph.of(apply, struct)[0])
    return math.ceil(count / min(max(at_once, FEWEST_AT_ONCE), MOST_AT_ONCE))


def _largest_temporary(graph: Graph) -> int:
    """The entries of the largest array that depends on the argument. A batch shares the others."""
    (*_, argument), operations, _ = graph.unrolled()
    dependent = {argument}
    for operation in operations:
        if not dependent.isdisjoint(operation.inputs):
            dependent.update(operation.outputs)
    return max(math.prod(array.shape) for array in dependent)

"""Columns of data that vary little next to their size, as timestamps do.

Beside a constant column, such a one makes a direction so flat that no residual shows whether a fit has used it.
"""

from __future__ import annotations

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import PyTree, Stage, Traced, divide, epsilon, known, real_size, replace
from jadmm._linalg import FEW_UNKNOWNS, is_cheap_to_form
from jadmm._optimality._residuals import Goal
from jadmm._parallel import on_automatic_axes
from jadmm._problem import Problem
from jadmm.operators import Matrix, RightMatrix, Sparse

Extremes = tuple[Array, Array, Array]  # each column's least and largest magnitude but 0, and how many it has

SAMPLES = 16  # evenly spaced rows. Fewer could agree by chance
SPARSE_SAMPLES, BINS = 2**14, 2**16  # entries of a sparse matrix, and the columns that are told apart


def with_baseline(goal: Goal, problem: Problem) -> Goal:
    """The goal, told whether a problem that is too large for a dense test has such a column."""
    groups = problem._groups
    size = sum(real_size(g.struct) for g in groups if g.smooth or g.entrywise_constraint(problem._rhs) is None)
    is_dense = size <= FEW_UNKNOWNS and is_cheap_to_form(size, problem) and not any(group.batch for group in groups)
    if is_dense or not (tables := list(filter(_is_table, jax.tree.leaves((groups, problem._smooth), _holds_matrices)))):
        return goal
    found = known(_has_baseline(tables, goal.tol))
    return replace(goal, has_baseline=found) if isinstance(found, Array) or found else goal


def _holds_matrices(node: PyTree) -> bool:
    return isinstance(node, Matrix | RightMatrix | Sparse | Traced)


def _is_table(node: PyTree) -> bool:
    return _holds_matrices(node) and bool(_dense(node) or _sparse(node))


def _arrays(node: PyTree, kind: type) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(node) if jnp.issubdtype(jnp.result_type(leaf), kind) and jnp.ndim(leaf)]


def _dense(node: PyTree) -> list[tuple[Array, int]]:
    """Each matrix that has enough samples, with their axis. A callable may take either axis for them."""
    axes = {Matrix: (-2,), RightMatrix: (-1,), Traced: (-2, -1)}.get(type(node), ())
    return [(A, axis) for A in _arrays(node, jnp.inexact) for axis in axes if A.ndim > 1 and A.shape[axis] >= SAMPLES]


def _sparse(node: PyTree) -> list[tuple[Array, Array]]:
    """The values and the columns of each sparse matrix. In a callable, any indices that go with values may be those."""
    if isinstance(node, Sparse):
        return [(node.values, node.columns)] if min(node.shape[0], node.values.size) >= SAMPLES else []
    pairs = itertools.product(_arrays(node, jnp.inexact), _arrays(node, jnp.integer))
    return [
        (values, at) for values, at in pairs if values.shape[-1] >= SAMPLES and at.shape[: values.ndim] == values.shape
    ]


@Stage
@on_automatic_axes
def _has_baseline(tables: list[PyTree], tol: Array) -> Array:
    """A column's spread s hides at most about (tol / s)² of the objective, so it matters below √tol."""
    found = jnp.array(False)
    for table in tables:
        for least, most, count in (
            *itertools.starmap(_sampled, _dense(table)),
            *itertools.starmap(_by_label, _sparse(table)),
        ):
            spread = 1 - divide(least, most)
            found |= jnp.any((2 * count >= SAMPLES) & (spread > epsilon(spread.dtype)) & (spread * spread < tol))
    return found


def _magnitudes(values: Array) -> Extremes:
    """Labels may have changed the rows' signs, and weights may have made some of them 0."""
    sizes = jnp.abs(values)
    return jnp.where(sizes > 0, sizes, jnp.inf), sizes, (sizes > 0).astype(jnp.int32)


def _sampled(A: Array, axis: int) -> Extremes:
    least, most, count = _magnitudes(jnp.moveaxis(A, axis, 0)[:: A.shape[axis] // SAMPLES])
    return least.min(0), most.max(0), count.sum(0)


def _by_label(values: Array, indices: Array) -> Extremes:
    """The indices may have a further axis, as those of a BCOO matrix do."""
    if values.ndim > 1:  # each member of a stack stays on its device
        return jax.vmap(_by_label)(values, indices)
    size, bins = len(values), min(4 * len(values), BINS)
    chosen = np.random.default_rng(0).choice(size, min(size, SPARSE_SAMPLES), replace=False)
    least, most, count = _magnitudes(values[chosen])

    def extremes(labels: Array) -> Extremes:
        least_by, most_by = jax.ops.segment_min(least, labels, bins), jax.ops.segment_max(most, labels, bins)
        return least_by, most_by, jax.ops.segment_sum(count, labels, bins)

    return jax.vmap(extremes, 1)(indices.reshape(size, -1)[chosen].astype(np.int32) % bins)

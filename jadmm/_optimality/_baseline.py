"""Columns of data that vary little next to their size, as timestamps do.

Beside a constant column, such a one makes a direction so flat that no residual shows whether a fit has used it.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import PyTree, Stage, Traced, divide, epsilon, known, real_size, replace, segment_sum
from jadmm._linalg import FEW_UNKNOWNS, is_cheap_to_form
from jadmm._optimality._residuals import Goal
from jadmm._parallel import on_automatic_axes
from jadmm._problem import Problem
from jadmm.operators import Matrix, RightMatrix, Sparse

SAMPLES = 16  # evenly spaced rows. Fewer could agree by chance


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
    return _holds_matrices(node) and bool(node.shape[0] >= SAMPLES if isinstance(node, Sparse) else _dense(node))


def _dense(node: PyTree) -> list[tuple[Array, int]]:
    """Each matrix that has enough samples, with their axis. A callable may take either axis for them."""
    axes = (-2,) if isinstance(node, Matrix) else (-1,) if isinstance(node, RightMatrix) else (-2, -1)
    matrices = [leaf for leaf in jax.tree.leaves(node) if leaf.ndim >= 2 and jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return [(matrix, axis) for matrix in matrices for axis in axes if matrix.shape[axis] >= SAMPLES]


@Stage
@on_automatic_axes
def _has_baseline(tables: list[PyTree], tol: Array) -> Array:
    """A column's spread s hides at most about (tol / s)² of the objective, so it matters below √tol."""
    found = jnp.array(False)
    for rows in (rows for table in tables for rows in _sampled(table)):
        # Labels may have changed the rows' signs, and weights may have made some of them 0.
        sizes = jnp.abs(rows)
        spread = 1 - divide(jnp.min(jnp.where(sizes > 0, sizes, jnp.inf), -2), jnp.max(sizes, -2))
        is_full = 2 * jnp.count_nonzero(sizes, -2) >= SAMPLES
        found |= jnp.any(is_full & (spread > epsilon(spread.dtype)) & (spread * spread < tol))
    return found


def _sampled(node: PyTree) -> list[Array]:
    if not isinstance(node, Sparse):
        return [jnp.moveaxis(A, axis, -2)[..., :: A.shape[axis] // SAMPLES, :] for A, axis in _dense(node)]
    (count, width), step = node.shape, node.shape[0] // SAMPLES
    size = -(-count // step) * width
    labels = jnp.where((node.rows % step == 0) & (node.rows < count), node.rows // step * width + node.columns, size)
    return [segment_sum(node.values, labels, size).reshape(*labels.shape[:-1], -1, width)]

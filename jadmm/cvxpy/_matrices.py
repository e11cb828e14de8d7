"""The sparse matrix of each of CVXPY's affine atoms, on its operands' entries in row-major order."""

from __future__ import annotations

import functools
import itertools
import math

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.vstack import Vstack

from jadmm._core import Numeric, Shape, is_sparse, namespace
from jadmm._expressions import SparseRows

STACKS = Hstack, Vstack, Concatenate
BROADCASTS = Promote, cp.broadcast_to
REARRANGEMENTS = *STACKS, *BROADCASTS, cp.reshape, cp.transpose, index, special_index, diag_mat, diag_vec, cp.upper_tri
PRODUCTS = cp.MulExpression, DivExpression, cp.kron, cp.conv, cp.convolve  # `multiply` is a kind of the first


def dense(value: Numeric) -> Numeric:
    return value.toarray() if is_sparse(value) else value


def is_entrywise(product: cp.Expression) -> bool:
    """Whether one of the `PRODUCTS` acts entry by entry."""
    is_scaling = isinstance(product, cp.MulExpression) and not all(arg.shape for arg in product.args)
    return is_scaling or isinstance(product, cp.multiply | DivExpression)


@functools.lru_cache(maxsize=4)  # a loop over the entries of a large variable asks for the same ones each time
def positions(shape: Shape, start: int = 0) -> np.ndarray:
    return np.arange(start, start + math.prod(shape)).reshape(shape)


def matrix_of(atom: cp.Expression) -> SparseRows:
    """The matrix of a sum or a rearrangement, with the columns of all its operands side by side."""
    starts = itertools.accumulate((arg.size for arg in atom.args), initial=1)
    labels = [positions(arg.shape, start) for arg, start in zip(atom.args, starts, strict=False)]
    if isinstance(atom, REARRANGEMENTS):  # label the entries, and see where CVXPY puts them; 0 is no entry
        sources = np.asarray(atom.numeric(labels)).astype(int).ravel()
        (rows,) = np.nonzero(sources)
        sources = sources[rows]
    elif isinstance(atom, cp.AddExpression):
        sources = np.concatenate([np.broadcast_to(part, atom.shape).ravel() for part in labels])
        rows = np.tile(np.arange(atom.size), len(labels))
    elif isinstance(atom, cp.Sum):
        sources = labels[0].ravel()
        rows = np.broadcast_to(np.arange(atom.size).reshape(kept_shape(atom)), labels[0].shape).ravel()
    elif isinstance(atom, cp.Trace):
        sources = np.diagonal(labels[0], axis1=-2, axis2=-1).ravel()
        rows = np.repeat(np.arange(atom.size), labels[0].shape[-1])
    else:
        raise cp.SolverError(f"jadmm does not support the atom {type(atom).__name__}")
    return SparseRows.of(atom.size, rows, sources - 1, np.ones(len(rows)))


def reduced_axes(atom: cp.Expression) -> tuple[int, ...]:
    """Those along which an atom with an `axis` works."""
    ndim = atom.args[0].ndim
    return tuple(range(ndim)) if atom.axis is None else tuple(sorted(int(a) % ndim for a in np.atleast_1d(atom.axis)))


def kept_shape(atom: cp.Expression) -> Shape:
    """The shape that such an atom has with `keepdims`."""
    axes = reduced_axes(atom)
    return tuple(1 if axis in axes else size for axis, size in enumerate(atom.args[0].shape))


def matrix_of_product(atom: cp.Expression, side: int, factor: Numeric) -> SparseRows:
    """The matrix of a product on one operand, when the one on `side` has the value `factor`."""
    # The pattern must not depend on the values of parameters, or new ones would compile anew.
    is_fixed, other = not atom.args[side].parameters(), atom.args[1 - side]
    rows, columns = positions(atom.shape), positions(other.shape)
    factor = factor if is_sparse(factor) else namespace(factor).reshape(factor, atom.args[side].shape)
    if is_entrywise(atom):
        factor = 1 / dense(factor) if isinstance(atom, DivExpression) else factor
        at, values = _support(_broadcast(factor, atom.shape), is_fixed)
        rows, columns = at[:, None], np.broadcast_to(columns, atom.shape).ravel()[at, None]
    elif isinstance(atom, cp.kron):
        at, values = _support(factor, is_fixed)
        (a, b), (c, d) = (arg.shape for arg in atom.args)
        rows = rows.reshape(a, c, b, d).transpose((1, 3, 0, 2) if side else (0, 2, 1, 3)).reshape(-1, other.size)[at]
        columns = columns.ravel()
    elif isinstance(atom, cp.MulExpression):
        rows, columns, values = _matrix_product(atom, side, factor, is_fixed)
    else:
        at, values = _support(factor, is_fixed)
        rows, columns = at[:, None] + columns.ravel(), columns.ravel()
    owners = np.repeat(np.arange(len(rows)), rows.shape[1])
    return SparseRows.of(atom.size, rows.ravel(), np.broadcast_to(columns, rows.shape).ravel(), values[owners])


def _matrix_product(
    atom: cp.Expression, side: int, factor: Numeric, is_fixed: bool
) -> tuple[np.ndarray, np.ndarray, Numeric]:
    """For each entry of the factor: the entries of the result that it adds to, those it multiplies, and its value."""
    left, right = (arg.shape for arg in atom.args)
    shapes = left if len(left) > 1 else (1, *left), right if len(right) > 1 else (*right, 1)
    batch = np.broadcast_shapes(shapes[0][:-2], shapes[1][:-2])
    own, other, count = shapes[side], shapes[1 - side], math.prod(batch)
    rows = positions(atom.shape).reshape(count, shapes[0][-2], shapes[1][-1])
    columns = np.broadcast_to(positions(other), batch + other[-2:]).reshape(count, *other[-2:])
    at, values = _support(_broadcast(factor, batch + own[-2:]) if batch else factor, is_fixed)
    layer, i, j = np.unravel_index(at, (count, *own[-2:]))
    return (rows[layer, :, j], columns[layer, :, i], values) if side else (rows[layer, i], columns[layer, j], values)


def _broadcast(value: Numeric, shape: Shape) -> Numeric:
    if value.shape == shape:
        return value
    value = dense(value)
    is_vector = value.ndim == 1 and shape[-2:] == (value.size, 1)
    return namespace(value).broadcast_to(value[:, None] if is_vector else value, shape)


def _support(value: Numeric, is_fixed: bool) -> tuple[np.ndarray, Numeric]:
    """The row-major positions at which a constant can be non-zero, and its values there."""
    if is_sparse(value):
        stored = value.tocoo()
        return np.ravel_multi_index(stored.coords, stored.shape), stored.data
    at = np.flatnonzero(value) if is_fixed else np.arange(value.size)
    return at, value.ravel()[at] if is_fixed else value.ravel()

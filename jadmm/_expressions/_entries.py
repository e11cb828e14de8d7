"""An operator as the entries of a sparse matrix, and back. On concrete data this is all NumPy, so nothing compiles."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from jadmm._core import Numeric, Shape, is_traced, namespace, on_host
from jadmm._expressions._sparse_rows import SparseRows
from jadmm.operators import (
    Broadcast,
    Diagonal,
    Difference,
    Identity,
    Mask,
    Matrix,
    Operator,
    Reshape,
    RightMatrix,
    Select,
    Sparse,
    Transpose,
)
from jadmm.operators._base import Product, Sum
from jadmm.operators._slicing import Concatenation, Slice, Squeeze, Total

Entries = tuple[SparseRows, Shape]  # the matrix between flattened arrays, and the output's shape


def entries_of(linear: Operator, shape: Shape, most: int) -> SparseRows | None:
    """The operator's matrix for inputs of a shape, unless its entries are unknown or a step has over `most` of them."""
    try:
        return _entries(linear, shape, most)[0]
    except NotImplementedError:
        return None


def _entries(linear: Operator, shape: Shape, most: int) -> Entries:
    if (picked := picks(linear, shape)) is not None:
        _require(picked.size <= most)
        return SparseRows(np.arange(picked.size + 1), picked.ravel(), np.ones(picked.size, np.float32)), picked.shape
    match linear:
        case Product():
            inner, middle = _entries(linear.inner, shape, most)
            outer, target = _entries(linear.outer, middle, most)
            _require(np.diff(inner.starts)[outer.columns].sum() <= 16 * most)
            return outer @ inner, target
        case Sum():
            parts, targets = zip(*(_entries(term, shape, most) for term in linear.terms), strict=True)
            return added(parts), targets[0]
        case Concatenation():
            found = [None if part is None else _entries(part, shape, most) for part in linear.operators]
            like, axis = next(filter(None, found))[1], linear.axis
            target = (*like[:axis], sum(linear.lengths), *like[axis + 1 :])
            places = np.split(_positions(target), np.cumsum(linear.lengths)[:-1], axis)
            pairs = [(part[0], place.ravel()) for part, place in zip(found, places, strict=True) if part]
            rows = np.concatenate([place[part.rows] for part, place in pairs])
            whole = SparseRows.stacked([part for part, _ in pairs])
            return SparseRows.of(math.prod(target), rows, whole.columns, whole.values), target
        case Diagonal() | Mask():
            _require((size := math.prod(shape)) <= most)
            values = 1.0 * on_host(linear.mask if isinstance(linear, Mask) else linear.values)
            return SparseRows(
                np.arange(size + 1), np.arange(size), namespace(values).broadcast_to(values, shape).ravel()
            ), shape
        case Total():
            _require((size := math.prod(shape)) <= most)
            target = tuple(1 if axis in linear.axes else length for axis, length in enumerate(shape))
            rows = np.broadcast_to(_positions(target), shape).ravel()
            return SparseRows.of(math.prod(target), rows, np.arange(size), np.ones(size, np.float32)), target
        case Difference(order=1, periodic=False):
            height = shape[axis := linear._axis(len(shape))] - 1
            rows = np.repeat(np.arange(height), 2)
            return _along(shape, axis, height, rows, rows + np.tile([0, 1], height), np.tile([-1.0, 1.0], height), most)
        case Matrix() | RightMatrix():
            _require(linear.A.size <= most)
            matrix, is_left = on_host(linear.A), isinstance(linear, Matrix)
            matrix = matrix if is_left else matrix.T
            rows, columns = at = np.nonzero(np.ones(matrix.shape) if is_traced(matrix) else matrix)
            axis = max(len(shape) - 1 - is_left, 0)
            return _along(
                shape, axis, len(matrix), rows, columns, matrix.ravel() if is_traced(matrix) else matrix[at], most
            )
        case Sparse() if not is_traced((linear.rows, linear.columns)):
            rows, columns = np.asarray(linear.rows), np.asarray(linear.columns)
            _require(rows.max(initial=0) < linear.shape[0])  # beyond that lies padding
            return _along(shape, linear._axis(len(shape)), linear.shape[0], rows, columns, on_host(linear.values), most)
    raise NotImplementedError


def _require(is_small: Numeric) -> None:
    if not is_small:
        raise NotImplementedError


def _positions(shape: Shape) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _along(
    shape: Shape, axis: int, height: int, rows: Numeric, columns: Numeric, values: Numeric, most: int
) -> Entries:
    """The product of a matrix, given by its entries, with every fibre along an axis."""
    target, count = (*shape[:axis], height, *shape[axis + 1 :]), math.prod(shape) // shape[axis]
    _require(count * len(values) <= most)
    outputs, inputs = (np.moveaxis(_positions(side), axis, -1) for side in (target, shape))
    values = namespace(values).tile(values, count)
    return SparseRows.of(outputs.size, outputs[..., rows].ravel(), inputs[..., columns].ravel(), values), target


def added(parts: Sequence[SparseRows]) -> SparseRows:
    whole = SparseRows.stacked(parts)
    return SparseRows.of(parts[0].height, whole.rows % parts[0].height, whole.columns, whole.values)


def picks(linear: Operator, shape: Shape) -> np.ndarray | None:
    """For an operator that only copies entries, the position in the input of each one in the output."""

    def moved(linear: Operator, positions: np.ndarray) -> np.ndarray:
        match linear:
            case Product():
                return moved(linear.outer, moved(linear.inner, positions))
            case Slice():
                return positions[linear.index]
            case Reshape():
                return positions.reshape(linear.shape)
            case Transpose():
                return positions.transpose(linear.axes)
            case Broadcast():
                return np.broadcast_to(positions, (linear.count, *positions.shape))
            case Select():
                return np.asarray(positions[tuple(map(np.asarray, linear.indices))])
        return positions

    return moved(linear, _positions(shape)) if _copies(linear) else None


def _copies(linear: Operator) -> bool:
    if isinstance(linear, Product):
        return _copies(linear.outer) and _copies(linear.inner)
    return isinstance(linear, Identity | Slice | Reshape | Transpose | Broadcast | Select) and not is_traced(linear)


def operator_of(matrix: SparseRows, source: Shape, target: Shape) -> Operator:
    """The simplest operator with this matrix. Solvers know more of a slice than of its entries."""
    values = matrix.values
    is_uniform = not is_traced(values) and np.isrealobj(values) and len(values) and (values == values[0]).all()
    if is_uniform and (np.diff(matrix.starts) == 1).all():
        picker = _picker(matrix.columns.reshape(target), source)
        return picker if values[0] == 1 else picker._scaled(float(values[0]))
    size = math.prod(source)
    return _chained(*_reshaping(source, (size,)), matrix.as_operator(size), *_reshaping((matrix.height,), target))


def _picker(positions: np.ndarray, source: Shape) -> Operator:
    """A slice, perhaps with an axis moved to the front, if that takes these positions; and otherwise a gather."""
    used = list(map(np.unique, np.unravel_index(positions, source))) if source else []
    steps = [int(run[1] - run[0]) if len(run) > 1 else 1 for run in used]
    cut = Slice(tuple(range(int(run[0]), int(run[-1]) + 1, step) for run, step in zip(used, steps, strict=True)))
    block, axes = _positions(source)[cut.index], range(len(source))
    for front in axes:
        order = (front, *(axis for axis in axes if axis != front))
        if np.array_equal((turned := block.transpose(order)).ravel(), positions.ravel()):
            parts = itertools.compress([cut, Transpose(order)], [block.shape != source, front])
            return _chained(*parts, *_reshaping(turned.shape, positions.shape))
    return _chained(*_reshaping(source, (math.prod(source),)), Select(positions))


def _reshaping(source: Shape, target: Shape) -> list[Operator]:
    return [] if source == target else [reshape(source, target)]


def reshape(source: Shape, target: Shape) -> Reshape:
    is_squeeze = [size for size in source if size != 1] == [size for size in target if size != 1]
    return (Squeeze if is_squeeze else Reshape)(target)


def _chained(*steps: Operator) -> Operator:
    return Product(steps[-1], _chained(*steps[:-1])) if len(steps) > 1 else steps[0] if steps else Identity()

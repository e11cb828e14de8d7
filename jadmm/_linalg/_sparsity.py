"""Which entries of a linear map can be non-zero, read from its operations while a solve compiles.

Each value of the graph gets a pattern: a Boolean matrix with a row for each of its entries, which marks the entries of
the argument that it depends on. Griewank and Walther, "Evaluating derivatives", chapter 7.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from jadmm._core import Graph, Intermediate, Operation, eagerly

DENSEST = 128  # entries in an average row, beyond which a pattern is not worth its memory
MOST_ENTRIES = 2**24  # entries are numbered in single precision, which every platform has

ENTRYWISE = {"add", "add_any", "sub", "mul", "div", "neg", "select_n", "real", "imag", "conj", "complex"}
UNCHANGED = {
    "convert_element_type",
    "copy",
    "copy_p",
    "squeeze",
    "stop_gradient",
    "optimization_barrier",
    "jadmm_barrier",
    "sharding_constraint",
}
MOVEMENTS = {"broadcast_in_dim", "reshape", "transpose", "rev", "slice", "pad", "concatenate", "split", "stack"}
MOVEMENTS |= {"unstack", "tile", "gather", "scatter", "dynamic_slice", "dynamic_update_slice", "jadmm_take"}


class _UnknownPatternError(Exception):
    """An operation mixes too many entries, or in a way that only the data decide."""


def sparsity(graph: Graph, longest_row: int) -> csr_array | None:
    """The pattern of a graph's one result in its last argument, or None if it is dense or cannot be read."""
    (*_, argument), operations, (result,) = graph.unrolled()
    size = math.prod(argument.shape)
    patterns = {argument: csr_array(eye_array(size, dtype=bool))}
    last_use = {variable: step for step in operations for variable in step.inputs}
    try:
        for step in operations:
            inputs = [patterns.get(variable) for variable in step.inputs]
            if any(pattern is not None for pattern in inputs):
                found = _propagated(step, inputs)
                if any(np.diff(pattern.indptr).max(initial=0) > longest_row for pattern in found):
                    return None
                spent = {variable for variable in step.inputs if last_use[variable] is step and variable is not result}
                patterns = {key: value for key, value in patterns.items() if key not in spent}
                patterns |= zip(step.outputs, found, strict=True)
    except _UnknownPatternError:
        return None
    return patterns.get(result, csr_array((math.prod(result.shape), size), dtype=bool))


def _propagated(step: Operation, inputs: Sequence[csr_array | None]) -> list[csr_array]:
    shape = step.outputs[0].shape
    present = [(i, step.inputs[i].shape, pattern) for i, pattern in enumerate(inputs) if pattern is not None]
    if step.name in UNCHANGED and len(present) == len(inputs):
        return [pattern for _, _, pattern in present]
    if step.name in ENTRYWISE:
        terms = [_picked(pattern, np.broadcast_to(_numbers(own), shape)) for _, own, pattern in present]
    elif step.name == "reduce_sum":
        terms = [_summed(pattern, own, step.parameters["axes"]) for _, own, pattern in present]
    elif step.name == "dot_general":
        terms = [_contracted(step, side, pattern) for side, _, pattern in present]
    elif step.name == "scatter-add":
        terms = [_scattered(step, pattern) if position else pattern for position, _, pattern in present]
    elif step.name == "jadmm_segment_sum":
        terms = [_by_label(step, pattern) for _, _, pattern in present]
    elif step.name in MOVEMENTS:
        return _moved(step, inputs)
    else:
        raise _UnknownPatternError
    return [functools.reduce(operator.add, terms)]


def _numbers(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _picked(pattern: csr_array, rows: np.ndarray) -> csr_array:
    rows = rows.ravel()
    if np.diff(pattern.indptr)[rows].sum() > DENSEST * max(pattern.shape[1], 10_000):
        raise _UnknownPatternError
    return pattern[rows]


def _merged(pattern: csr_array, targets: np.ndarray, count: int) -> csr_array:
    """Each row added into the row `targets` names, or dropped if that is negative."""
    (kept,) = np.nonzero(targets >= 0)
    return csr_array((np.ones(len(kept), bool), (targets[kept], kept)), shape=(count, len(targets))) @ pattern


def _summed(pattern: csr_array, shape: Sequence[int], axes: Sequence[int]) -> csr_array:
    kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
    return _merged(pattern, np.broadcast_to(_numbers(kept), shape).ravel(), math.prod(kept))


def _contracted(step: Operation, side: int, pattern: csr_array) -> csr_array:
    """The result's axes are the batch's, then the left operand's free ones, then the right one's."""
    summed, batch = (axes[side] for axes in step.parameters["dimension_numbers"])
    shape, result = step.inputs[side].shape, step.outputs[0].shape
    free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
    rows = _numbers([1 if axis in summed else length for axis, length in enumerate(shape)])
    others = [1] * (len(result) - len(batch) - len(free))
    lengths = [shape[axis] for axis in free]
    placed = [*(shape[axis] for axis in batch), *(others + lengths if side else lengths + others)]
    rows = rows.transpose(*batch, *free, *summed).reshape(placed)
    return _picked(_summed(pattern, shape, summed), np.broadcast_to(rows, result))


def _labels(variable: Intermediate, first: int) -> np.ndarray:
    if first + math.prod(variable.shape) > MOST_ENTRIES:
        raise _UnknownPatternError
    return (first + _numbers(variable.shape)).astype(np.float32)


def _moved(step: Operation, inputs: Sequence[csr_array | None]) -> list[csr_array]:
    """Run the operation on labels, with 0 for an entry that depends on nothing, and see where they land."""
    patterns = [pattern for pattern in inputs if pattern is not None]
    if step.name == "reshape" and step.parameters["dimensions"] is None:
        return patterns
    labels, first = [], 1
    for variable, pattern in zip(step.inputs, inputs, strict=True):
        if pattern is not None:
            labels.append(_labels(variable, first))
            first += pattern.shape[0]
        else:
            is_data = jnp.issubdtype(variable.dtype, jnp.inexact)
            labels.append(np.zeros(variable.shape, np.float32) if is_data else _value(variable))
    rows = vstack([csr_array((1, patterns[0].shape[1]), dtype=bool), *patterns], format="csr")
    return [_picked(rows, np.nan_to_num(landed).astype(int)) for landed in step.run(*labels)]


def _scattered(step: Operation, pattern: csr_array) -> csr_array:
    """The transpose of a scatter gathers, for each update, the label of the entry that it is added to."""
    operand, indices, updates = step.inputs
    options = {"dimension_numbers": step.parameters["dimension_numbers"], "mode": step.parameters["mode"]}

    def scatter(values: jax.Array) -> jax.Array:
        return jax.lax.scatter_add(np.zeros(operand.shape, np.float32), _value(indices), values, **options)

    with eagerly(), jax.transfer_guard("allow"):
        (targets,) = jax.linear_transpose(scatter, np.zeros(updates.shape, np.float32))(_labels(operand, 1))
        return _merged(pattern, np.asarray(targets).astype(int).ravel() - 1, math.prod(operand.shape))


def _by_label(step: Operation, pattern: csr_array) -> csr_array:
    labels, shape = _value(step.inputs[1]), step.outputs[0].shape
    labels = labels.reshape(labels.shape + (1,) * (len(shape) - (axis := labels.ndim - 1) - 1))
    is_kept = (labels >= 0) & (labels < shape[axis])
    targets = np.where(is_kept, np.take_along_axis(_numbers(shape), np.where(is_kept, labels, 0), axis), -1)
    return _merged(pattern, targets.ravel(), math.prod(shape))


def _value(variable: Intermediate) -> np.ndarray:
    """An array of indices, if it follows from the graph alone."""
    origin = variable.origin
    if isinstance(origin, np.ndarray):
        return origin
    if origin is not None and "known" in origin.parameters:
        return np.broadcast_to(origin.parameters["known"].values, variable.shape).astype(variable.dtype)
    if origin is None or origin.name in ("while", "scan", "cond"):
        raise _UnknownPatternError
    return origin.run(*map(_value, origin.inputs))[origin.outputs.index(variable)]

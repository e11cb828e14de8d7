"""Models with an intercept, solved on centred columns.

Xw + c equals (X − 1mᵀ)w + (c + mᵀw) for any m, so centring is a change of variables that is undone after the solve.
Without it, a column on a large baseline is nearly parallel to the intercept's column of ones.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jadmm._core import (
    Module,
    Numeric,
    PyTree,
    cast,
    is_array_like,
    is_traced,
    namespace,
    own_settings,
    replace,
    segment_sum,
    to_array,
)
from jadmm._problem import Problem
from jadmm.models._data import as_sample_weights, host
from jadmm.operators import Matrix, Operator, Sparse
from jadmm.operators._callable import LinearCallable
from jadmm.operators._lineax import MatrixFree
from jadmm.operators._sparse import scipy_entries


class InterceptShift(Module):
    """Adds baseline(w) − level to the intercept.

    Attributes:
        baseline: From w to what centring took from each prediction, as one row.
        level: What was taken from each observation.
    """

    baseline: Operator
    level: Numeric

    def __call__(self, x: dict[Hashable, Array], dual: PyTree, sign: float) -> tuple[dict[Hashable, Array], PyTree]:
        w, intercept = x[_weights_name(x)], x["intercept"]
        moved = {"intercept": cast(intercept + sign * (self.baseline._apply(w)[0] - self.level), intercept.dtype)}
        if "agents" in x:  # each has a copy of w and the intercept, whose constraints mix as the variables do
            means, agents = self.baseline.A[0], x["agents"]  # type: ignore[attr-defined]
            moved["agents"] = agents.at[:, -1].add(cast(sign * (agents[:, :-1] @ means), agents.dtype))
            dual = dual and dual | {"w": cast(dual["w"] - sign * dual["intercept"][:, None] * means, agents.dtype)}
        return x | moved, dual


def centred(
    build: Callable[..., Problem],
    operator: Any,
    X: Any,
    sample_weight: Numeric,
    intercept: bool,
    y: Numeric = None,
    given_y: Any = None,
) -> Problem:
    """`build(operator)` or `build(operator, y)`, which with an intercept is solved on centred columns.

    Args:
        X: The operator as the user gave it, since rounding to JAX's precision may lose what varies in a column.
        y: Observations from which the predictions are subtracted, so that the intercept takes up their baseline too.
    """
    problem = build(operator) if y is None else build(operator, y)
    if not intercept:
        return problem
    layout = problem._layout
    packing = layout.packings[layout.names.index(_weights_name(layout.names))]
    with own_settings():
        count = len(y) if y is not None else operator.shape[0] if isinstance(operator, Sparse) else len(operator.A)
        shares = _shares(sample_weight, count, packing.packed.dtype)
        most_axes = 1 if getattr(operator, "along_last", False) else 2  # for the matrix's rows to be the samples
        if isinstance(operator, Matrix | Sparse) and packing.packed.ndim <= most_axes:
            operator, baseline = (_sparse if isinstance(operator, Sparse) else _dense)(operator, X, shares)
        elif isinstance(operator, LinearCallable | MatrixFree) and packing.is_array:
            mean = LinearCallable(lambda image: _mean(image, shares)[None])  # type: ignore[arg-type]
            baseline = (mean @ operator)._bind(packing.packed)
            operator = LinearCallable(lambda image: image - mean._apply(image)) @ operator  # type: ignore[arg-type]
        else:  # a mask, a difference or a convolution would lose its structure
            return problem
        y, level = (None, 0.0) if y is None else _without_level(y, given_y, shares)
    twin = build(operator) if y is None else build(operator, y)
    return replace(problem, _centred=(twin, InterceptShift(baseline, level)))


def _weights_name(names: Collection[Hashable]) -> str:
    return "w" if "w" in names else "x"


def _shares(sample_weight: Numeric, count: int, dtype: DTypeLike) -> Numeric:
    weights = np.ones(count) if sample_weight is None else _constant(as_sample_weights(sample_weight, count, dtype))
    return weights / (weights.sum() + (weights.sum() == 0))


def _constant(value: Numeric) -> Numeric:
    """The answer does not depend on what is subtracted, so derivatives need not follow it."""
    return jax.lax.stop_gradient(value) if is_traced(value) else np.asarray(value)


def _unrounded(given: Any, rounded: Array) -> Numeric:
    """The values of `rounded`, in NumPy unless they are traced, and in the precision that they came in."""
    if is_traced(rounded) or not (is_array_like(given) or isinstance(given, list | tuple)):
        return host(rounded)
    array = host(to_array(given)).reshape(rounded.shape)
    dtype = np.result_type(array.dtype if array.dtype.kind in "fc" else float, rounded.dtype)
    return array.astype(dtype, "C", copy=False)  # the order of a sum, and so its rounding, follows the layout


def _mean(values: Numeric, shares: Numeric) -> Numeric:
    """By a sum and not a product, which JAX refuses along an axis that is explicitly sharded."""
    dtype = jax.dtypes.canonicalize_dtype(values.real.dtype) if is_traced(shares) else values.real.dtype
    return (shares.astype(dtype).reshape(-1, *[1] * (values.ndim - 1)) * values).sum(axis=0)


def _dense(operator: Any, X: Any, shares: Numeric) -> tuple[Operator, Operator]:
    values, dtype = _unrounded(X, operator.A), operator.A.dtype
    means = _mean(_constant(values), shares)
    means = means + _mean(_constant(values) - means, shares)  # a sum of large numbers can be off by more than they vary
    return Matrix(cast(values - means, dtype)), Matrix(cast(means[None], dtype))


def _sparse(operator: Any, X: Any, shares: Numeric) -> tuple[Operator, Operator]:
    """Only full columns are centred. Those that are over half full are filled first, if the pattern is known.

    The others lie at least 45° from the column of ones.
    """
    (height, width), dtype = operator.shape, operator.values.dtype
    values, rows, columns = map(host, (operator.values, operator.rows, operator.columns))
    if hasattr(X, "tocoo"):
        given, rows, columns = scipy_entries(X.tocoo())  # from this format, repeated entries are added up
        values = _unrounded(given, values)
    if not is_traced(rows):
        crowded = np.flatnonzero(np.bincount(columns, minlength=width)[:width] > height / 2)
        is_gap, inside = np.ones((height, len(crowded)), bool), np.isin(columns, crowded)
        is_gap[rows[inside], np.searchsorted(crowded, columns[inside])] = False
        gaps, owners = np.nonzero(is_gap)
        rows, columns = np.append(rows, gaps).astype(rows.dtype), np.append(columns, crowded[owners]).astype(rows.dtype)
        values = namespace(values).pad(values, (0, len(gaps)))
        is_first: Numeric = np.ones(len(rows), bool)
    else:  # an unknown pattern may repeat a position
        order = jnp.lexsort((rows, columns))
        is_new = (jnp.diff(rows[order], prepend=-1) != 0) | (jnp.diff(columns[order], prepend=-1) != 0)
        is_first = jnp.zeros_like(is_new).at[order].set(is_new)
    xp = namespace(values, rows, shares)

    def column_sums(terms: Numeric) -> Numeric:
        if xp is jnp:
            return segment_sum(terms, columns, width + 1)
        np.add.at(sums := np.zeros(width + 1, terms.dtype), columns, terms)
        return sums

    is_full = (column_sums(is_first.astype(np.int32)) == height) & (np.arange(width + 1) < width)
    weights = xp.take(shares, rows, mode="clip").astype(values.real.dtype)
    means = is_full * column_sums(weights * _constant(values))
    means = means + is_full * column_sums(weights * (_constant(values) - is_first * means[columns]))
    entries = cast(values - is_first * means[columns], dtype), rows, columns
    return Sparse._of(*entries, operator.shape), Matrix(cast(means[None, :width], dtype))


def _without_level(y: Numeric, given: Any, shares: Numeric) -> tuple[Array, Array]:
    """y less its entry that is nearest to its mean. An outlier could move the mean itself far from all the others."""
    values = _unrounded(given, y)
    known = _constant(values)
    nearest = abs(known - _mean(known, shares)).argmin(axis=0, keepdims=True)
    level = (known * (np.arange(len(y)).reshape(-1, *[1] * (y.ndim - 1)) == nearest)).sum(axis=0)
    return cast(values - level, y.dtype), cast(level, y.dtype)

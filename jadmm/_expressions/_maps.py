"""Affine maps of several variables, and the algebra that keeps their operators simple."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct
from jax.typing import DTypeLike

from jadmm._core import (
    Numeric,
    Shape,
    as_parameter,
    cast,
    complex_dtype,
    is_sparse,
    is_traced,
    on_host,
    own_settings,
    real_dtype,
    to_array,
)
from jadmm._expressions._entries import entries_of, operator_of, reshape
from jadmm._problem import data_dtypes, operator_text, sum_text, value_text
from jadmm.operators import Broadcast, Diagonal, Difference, Identity, Mask, Operator, Reshape, Transpose
from jadmm.operators._base import Product, Sum, target_of
from jadmm.operators._slicing import Concatenation, Slice, Squeeze

MOST_OPERATORS = 32  # in a sum or a chain. Each one is compiled wherever the map or its adjoint is used
MOST_MERGED_ROWS, MOST_MERGED_ENTRIES = 2**10, 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Unknown:
    """A variable's identity. `is_complex` is None where the data decide. A matrix may have a `symmetry`."""

    name: str
    shape: Shape
    is_complex: bool | None = None
    symmetry: Literal["symmetric", "hermitian"] | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class AffineMap:
    """Σ operators[x](x) + offset.

    Attributes:
        offset: None, or what broadcasts to `shape`. Concrete arrays are NumPy's, on which nothing compiles.
        precisions: Those of the user's arrays. Arrays that were made from single numbers have no say.
        is_complex: Whether the value is complex even if every variable of undeclared kind is real.
        meets_complex: The variables that have been part of a complex value.
    """

    shape: Shape
    operators: Mapping[Unknown, Operator]
    offset: Numeric = None
    precisions: frozenset[np.dtype] = frozenset()
    is_complex: bool = False
    meets_complex: frozenset[Unknown] = frozenset()

    def __post_init__(self) -> None:
        if self.is_complex:
            vars(self)["meets_complex"] = self.meets_complex.union(self.operators)

    def __str__(self) -> str:
        parts = [operator_text(linear, unknown.name) for unknown, linear in self.operators.items()]
        offset = "0" if self.offset is None else value_text(self.offset)
        return sum_text(parts if offset == "0" else [*parts, offset])

    @staticmethod
    def constant(value: Numeric) -> AffineMap:
        if value is None or (isinstance(value, Mapping | str) and not is_sparse(value)) or callable(value):
            raise TypeError(f"expected an expression or an array of numbers, got {type(value).__name__}")
        if np.isscalar(value):
            number = as_parameter(value)
            return AffineMap((), {}, number, is_complex=isinstance(number, complex))
        array = to_array(value)
        offset = hosted(array if array.dtype == bool else as_parameter(array))
        return AffineMap(array.shape, {}, offset, frozenset(data_dtypes(offset)), jnp.iscomplexobj(offset))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def struct(self) -> ShapeDtypeStruct:
        """The value's shape, and the dtype that it has as far as is known."""
        precision = precision_among(self.precisions)
        return ShapeDtypeStruct(self.shape, complex_dtype(precision) if self.is_complex else precision)

    @own_settings()
    def then(self, outer: Operator) -> AffineMap:
        """`outer` of this map."""
        source = self.struct
        bound = outer._bind(source)
        target, precisions = target_of(bound, source), self.precisions | data_dtypes(bound)
        if not target.size:
            raise ValueError(f"the result would have the empty shape {target.shape}")
        operators = {x: merged(compose(outer, inner), x, target.shape) for x, inner in self.operators.items()}
        offset = None if self.offset is None else _moved(outer, self.offset, source)
        return AffineMap(target.shape, operators, offset, precisions, jnp.iscomplexobj(target), self.meets_complex)

    def times(self, factor: AffineMap) -> AffineMap:
        """The entrywise product with a constant."""
        values = factor.offset
        is_mask = factor.shape and values.dtype == bool
        spread = self.broadcast_to(common_shape(self, factor))
        return spread.then(Mask(values) if is_mask else Diagonal(values if factor.shape else 1.0 * values))

    def __neg__(self) -> AffineMap:
        return self.then(Diagonal(-1.0))

    @own_settings()
    def __add__(self, other: AffineMap) -> AffineMap:
        shape = common_shape(self, other)
        first, second = self.broadcast_to(shape), other.broadcast_to(shape)
        operators = dict(first.operators)
        for unknown, linear in second.operators.items():
            if unknown in operators:
                linear = merged(_added(operators[unknown], linear, unknown), unknown, shape)
            operators[unknown] = linear
        offsets = [1.0 * part.offset for part in (first, second) if part.offset is not None]
        return _combined(
            [first, second], shape, operators, functools.reduce(operator.add, offsets) if offsets else None
        )

    def reshaped(self, shape: Shape) -> AffineMap:
        return self if shape == self.shape else self.then(reshape(self.shape, shape))

    def broadcast_to(self, shape: Shape) -> AffineMap:
        if shape == self.shape or not self.operators:
            return dataclasses.replace(self, shape=shape)
        own = (1,) * (len(shape) - len(self.shape)) + self.shape
        new = [axis for axis, size in enumerate(shape) if own[axis] != size]
        kept = [axis for axis in range(len(shape)) if axis not in new]
        result = self.reshaped(tuple(shape[axis] for axis in kept))
        for axis in reversed(new):
            result = result.then(Broadcast(shape[axis]))
        order = np.argsort(new + kept).tolist()
        return result if order == sorted(order) else result.then(Transpose(order))

    def without_offset(self) -> AffineMap:
        return dataclasses.replace(self, offset=None)


def precision_among(precisions: frozenset[np.dtype]) -> np.dtype:
    """The widest one, or JAX's default if there is none."""
    return jnp.result_type(np.result_type(np.float32, *precisions) if precisions else float)


def hosted(value: Numeric) -> Numeric:
    return value if np.isscalar(value) else on_host(value)


def filled(value: Numeric, shape: Shape) -> Numeric:
    return (np if isinstance(value, np.ndarray) or np.isscalar(value) else jnp).broadcast_to(value, shape)


def rounded(value: Numeric, precision: DTypeLike) -> Numeric:
    """An array in `precision`, whether real or complex. A plain number stays one."""
    if np.isscalar(value):
        return as_parameter(value)
    dtype = complex_dtype(precision) if jnp.iscomplexobj(value) else precision
    return value.astype(dtype) if isinstance(value, np.ndarray) else cast(value, dtype)


def common_shape(first: AffineMap, second: AffineMap) -> Shape:
    for column, vector in ((first, second), (second, first)):
        if len(vector.shape) == 1 and vector.size > 1 and column.shape == (vector.size, 1):
            raise ValueError(
                f"`{column}` is a column of shape {column.shape} and `{vector}` a vector of shape {vector.shape}, "
                f"which would broadcast to {2 * vector.shape}; use .ravel() on the column, "
                "or [None, :] on the vector if you mean all pairs"
            )
    try:
        return np.broadcast_shapes(first.shape, second.shape)
    except ValueError:
        raise ValueError(
            f"`{first}` has shape {first.shape} and `{second}` has shape {second.shape}, which do not broadcast; "
            "reshape, transpose or index one of them"
        ) from None


def joined(parts: Sequence[AffineMap], axis: int) -> AffineMap:
    """The concatenation along `axis`, which counts from the front."""
    if len(parts) == 1:
        return parts[0]
    lengths, like = tuple(part.shape[axis] for part in parts), parts[0].shape
    unknowns = dict.fromkeys(unknown for part in parts for unknown in part.operators)
    operators: dict[Unknown, Operator] = {
        x: Concatenation(tuple(part.operators.get(x) for part in parts), lengths, axis) for x in unknowns
    }
    offset = None
    if any(part.offset is not None for part in parts):
        offsets = [filled(0.0 if part.offset is None else 1.0 * part.offset, part.shape) for part in parts]
        with own_settings():
            offset = (jnp if is_traced(offsets) else np).concatenate(offsets, axis)
    return _combined(parts, (*like[:axis], sum(lengths), *like[axis + 1 :]), operators, offset)


def flattened(parts: Iterable[AffineMap]) -> AffineMap:
    """All their entries in one vector."""
    return joined([part.reshaped((part.size,)) for part in parts], 0)


def _combined(
    parts: Sequence[AffineMap], shape: Shape, operators: Mapping[Unknown, Operator], offset: Numeric
) -> AffineMap:
    precisions = frozenset(precision for part in parts for precision in part.precisions)
    meets_complex = frozenset(unknown for part in parts for unknown in part.meets_complex)
    return AffineMap(shape, operators, offset, precisions, any(part.is_complex for part in parts), meets_complex)


def _moved(outer: Operator, offset: Numeric, source: ShapeDtypeStruct) -> Numeric:
    if isinstance(outer, Diagonal | Mask):
        return 1.0 * offset * hosted(outer.mask if isinstance(outer, Mask) else outer.values)
    return hosted(outer._apply(cast(filled(offset, source.shape), source.dtype)))


def compose(outer: Operator, inner: Operator) -> Operator:
    if isinstance(inner, Identity) or isinstance(outer, Identity):
        return outer if isinstance(inner, Identity) else inner
    if isinstance(outer, Reshape) and isinstance(inner, Reshape):
        return outer if isinstance(inner, Squeeze) else Reshape(outer.shape)
    return outer @ inner


def as_multiple(linear: Operator) -> tuple[Numeric, Operator]:
    """A scalar and an operator whose product is `linear`."""
    if isinstance(linear, Diagonal) and not jnp.ndim(linear.values):
        return linear.values, Identity()
    if isinstance(linear, Product):
        scale, outer = as_multiple(linear.outer)
        return scale, linear.inner if isinstance(outer, Identity) else Product(outer, linear.inner)
    return 1.0, linear


def _added(first: Operator, second: Operator, unknown: Unknown) -> Operator:
    """The sum. `x[1:] - x[:-1]` becomes a difference, which has structure at any length."""
    (a, left), (b, right) = as_multiple(first), as_multiple(second)
    if (
        isinstance(left, Slice)
        and isinstance(right, Slice)
        and isinstance(a, float)
        and isinstance(b, float)
        and a == -b
    ):
        whole = tuple(map(range, unknown.shape))
        for axis, size in enumerate(unknown.shape):
            later, earlier = ((*whole[:axis], run, *whole[axis + 1 :]) for run in (range(1, size), range(size - 1)))
            if {left.ranges, right.ranges} == {later, earlier}:
                return Difference(axis)._scaled(a if left.ranges == later else b)
    return first + second


def entrywise(linear: Operator, precision: DTypeLike) -> Numeric:
    """The factors by which `linear` multiplies the entries, or None if it does anything else."""
    if isinstance(linear, Diagonal | Mask):
        return rounded(hosted(linear.mask if isinstance(linear, Mask) else linear.values), real_dtype(precision))
    if not isinstance(linear, Product | Sum):
        return None
    is_sum = isinstance(linear, Sum)
    factors = [entrywise(part, precision) for part in (linear.terms if is_sum else vars(linear).values())]  # type: ignore[union-attr]
    if any(factor is None for factor in factors):
        return None
    return functools.reduce(operator.add if is_sum else operator.mul, factors)


def summed(terms: Sequence[Operator]) -> Operator:
    return terms[0] if len(terms) == 1 else Sum(tuple(terms))


def merged(linear: Operator, unknown: Unknown, shape: Shape) -> Operator:
    """A small operator as one matrix, if a loop has built it from many."""
    is_long = math.prod(shape) <= MOST_MERGED_ROWS and _count(linear) > MOST_OPERATORS
    matrix = entries_of(linear, unknown.shape, MOST_MERGED_ENTRIES) if is_long else None
    return linear if matrix is None else operator_of(matrix, unknown.shape, shape)


def _count(linear: Operator) -> int:
    if isinstance(linear, Product):
        return _count(linear.outer) + _count(linear.inner)
    parts = linear.terms if isinstance(linear, Sum) else linear.operators if isinstance(linear, Concatenation) else ()
    return sum(_count(part) for part in parts if part is not None) or 1

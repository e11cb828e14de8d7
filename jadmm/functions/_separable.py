"""Sums of functions of separate parts of a variable."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.tree_util import PyTreeDef

from jadmm._core import (
    Numeric,
    Packing,
    PyTree,
    Requirements,
    assign,
    cast,
    flags,
    is_traced,
    norm,
    real_dtype,
    replace,
    static,
)
from jadmm._linalg import Gram
from jadmm.functions._arguments import require_real
from jadmm.functions._base import Function, Wrapper, inherited
from jadmm.functions._conic import Conic, conic_sum
from jadmm.functions._helpers import zero_for


def _is_function(node: object) -> bool:
    return isinstance(node, Function)


def _of_all_parts(trait: str) -> Any:
    return property(lambda self: all(getattr(function, trait) for function in self.functions))


class Separable(Function):
    """Σ_k f_k(x_k), for a pytree of functions and a variable with that structure.

    A function may stand for a whole subtree. A list or tuple of functions also takes the rows of one array.

    Example:
        >>> f = F.Separable({"w": F.L1Norm(), "bias": F.Zero()})
        >>> jax.tree.map(float, f.prox({"w": 3.0, "bias": 3.0}, 1.0))
        {'bias': 3.0, 'w': 2.0}
    """

    functions: tuple[Function, ...]
    structure: PyTreeDef = static()
    parts: tuple[Packing, ...] = static(repr=False)

    _is_indicator = _of_all_parts("_is_indicator")
    _is_elementwise = _of_all_parts("_is_elementwise")
    _is_smooth = _of_all_parts("_is_smooth")
    _is_quadratic = _of_all_parts("_is_quadratic")
    _is_homogeneous = _of_all_parts("_is_homogeneous")
    _is_absolute = _of_all_parts("_is_absolute")
    _is_real = _of_all_parts("_is_real")
    _is_never_negative = _of_all_parts("_is_never_negative")

    def __init__(self, functions: PyTree) -> None:
        leaves, structure = jax.tree.flatten(functions, is_leaf=_is_function)
        if not leaves or not all(map(_is_function, leaves)):
            raise TypeError(f"Separable takes a pytree of instances from jadmm.functions, not {functions!r}")
        assign(self, functions=tuple(leaves), structure=structure, parts=())

    def _prepared(self, packing: Packing) -> Function:
        source, count = packing.packed, len(self.functions)
        is_sequence = self.structure in (jax.tree.structure([0] * count), jax.tree.structure((0,) * count))
        if is_sequence and packing.is_array and source.shape[:1] == (count,):
            subtrees = [ShapeDtypeStruct(source.shape[1:], source.dtype)] * count
        elif is_sequence and isinstance(packing.tree, list | tuple) and len(packing.tree) == count:
            subtrees = list(packing.tree)
        else:
            try:
                subtrees = self.structure.flatten_up_to(packing.tree)
            except ValueError:
                raise ValueError(
                    f"the functions have the structure {self.structure}, but the variable has {packing.treedef}"
                ) from None
        parts = tuple(map(Packing.of, subtrees))
        for function, part in zip(self.functions, parts, strict=True):
            require_real(function, part)
        functions = tuple(function._prepared(part) for function, part in zip(self.functions, parts, strict=True))
        return replace(self, functions=functions, parts=parts)

    def _sources(self) -> list[tuple[Function, ShapeDtypeStruct]]:
        return [(function, part.packed) for function, part in zip(self.functions, self.parts, strict=True)]

    def _split(self, x: Array) -> list[Array]:
        pieces = jnp.split(x.ravel(), np.cumsum([part.packed.size for part in self.parts])[:-1])
        return [piece.reshape(part.packed.shape) for piece, part in zip(pieces, self.parts, strict=True)]

    def _pairs(self, x: Array) -> list[tuple[Function, Array]]:
        return [
            (f, cast(piece, source.dtype)) for (f, source), piece in zip(self._sources(), self._split(x), strict=True)
        ]

    def _steps(self, step: Numeric, v: Array) -> list[Array]:
        return self._split(jnp.broadcast_to(step, v.shape)) if jnp.ndim(step) else [step] * len(self.parts)

    def _bind(self, source: PyTree) -> Function:
        return replace(self, functions=tuple(function._bind(source) for function, source in self._sources()))

    def _value(self, x: Array) -> Array:
        return sum((function._value(piece) for function, piece in self._pairs(x)), zero_for(x))

    def _prox(self, v: Array, step: Numeric) -> Array:
        calls = zip(self._pairs(v), self._steps(step, v), strict=True)
        return _joined([function._prox(piece, step) for (function, piece), step in calls], v)

    def _project(self, v: Array) -> Array:
        return _joined([function._project(piece) for function, piece in self._pairs(v)], v)

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        diagonals = []
        for function, part in self._sources():
            hessian = function._hessian(part)
            if hessian is None or not hessian.is_diagonal:
                return None
            diagonals.append(jnp.broadcast_to(hessian.diagonal, part.shape))
        return Gram(_joined(diagonals, ShapeDtypeStruct(source.shape, real_dtype(source.dtype))))

    def _slope(self, x: Array) -> Array:
        return norm([function._slope(piece) for function, piece in self._pairs(x)])

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return norm([function._reach(part) for function, part in self._sources()])

    def _memory(self, source: ShapeDtypeStruct) -> PyTree:
        return tuple(function._memory(part) for function, part in self._sources())

    def _warm_prox(self, v: Array, step: Numeric, memory: PyTree) -> tuple[Array, PyTree]:
        calls = zip(self._pairs(v), self._steps(step, v), memory, strict=True)
        results = [function._warm_prox(piece, step, own) for (function, piece), step, own in calls]
        return _joined([piece for piece, _ in results], v), tuple(own for _, own in results)

    def _conic(self, x: Array) -> Conic:
        whole = conic_sum(function._conic(piece) for function, piece in self._pairs(x))
        return whole if self._is_elementwise else whole.mixed()


def _joined(pieces: list[Array], struct: Array | ShapeDtypeStruct) -> Array:
    return jnp.concatenate([cast(piece, struct.dtype).ravel() for piece in pieces]).reshape(struct.shape)


class Batched(Wrapper):
    """Σ_k f(x[k]): one function of each slice along the leading axis of an array, or of a pytree's leaves.

    Example:
        >>> F.Batched(F.L2Ball(1.0)).prox([[0.0, 4.0], [0.5, 0.0]]).tolist()
        [[0.0, 1.0], [0.5, 0.0]]
    """

    function: Function
    whole: Packing = static(repr=False)
    _is_homogeneous = inherited("_is_homogeneous")
    _is_absolute = inherited("_is_absolute")

    def __init__(self, function: Function) -> None:
        assign(self, function=function, whole=None)
        self.__post_init__()

    @property
    def _row(self) -> Packing:
        leaves = tuple(ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in self.whole.leaves)
        return Packing(self.whole.treedef, leaves)

    @property
    def _count(self) -> int:
        return self.whole.leaves[0].shape[0]

    def _prepared(self, packing: Packing) -> Function:
        if len({leaf.shape[:1] for leaf in packing.leaves}) != 1 or not packing.leaves[0].shape:
            raise ValueError(f"it needs one leading axis, but got shapes {[leaf.shape for leaf in packing.leaves]}")
        row = replace(self, whole=packing)._row
        return replace(self, function=self.function._prepared(row), whole=packing)

    def _bind(self, source: PyTree) -> Function:
        return super()._bind(self._row.packed)

    def _rows(self, x: Array) -> Array:
        return x if self.whole.is_array else self._row.pack(self.whole.unpack(x), (self._count,))

    def _from_rows(self, rows: Array) -> Array:
        return rows if self.whole.is_array else self.whole.pack(self._row.unpack(rows))

    def _map(self, fn: Callable[..., PyTree], *rows: Array) -> PyTree:
        return jax.vmap(functools.partial(fn, self.function))(*rows)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self._map(lambda f, row: f._value(row), self._rows(x)))

    def _prox(self, v: Array, step: Numeric) -> Array:
        rows = self._rows(v)
        if jnp.ndim(step) and not self.whole.is_array:
            step = self._rows(jnp.broadcast_to(step, v.shape)).real
        within = ((1,) * rows.ndim + jnp.shape(step))[jnp.ndim(step) + 1 :]
        steps = jnp.broadcast_to(step, (len(rows), *within))
        steps = steps if math.prod(within) > 1 else steps.ravel()
        return self._from_rows(self._map(lambda f, row, step: f._prox(row, step), rows, steps))

    def _project(self, v: Array) -> Array:
        return self._from_rows(self._map(lambda f, row: f._project(row), self._rows(v)))

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        if not self.whole.is_array:
            return super()._step_axes(ndim)
        return (0, *(axis + 1 for axis in self._inner._step_axes(ndim - 1)))

    def _shape(self) -> None:
        return None

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        hessian = self.function._hessian(self._row.packed)
        if hessian is None or hessian.is_scalar:
            return hessian
        if hessian.transform or not self.whole.is_array:
            return None
        diagonal = jnp.broadcast_to(hessian.diagonal, source.shape) if jnp.ndim(hessian.diagonal) else hessian.diagonal
        return Gram(diagonal, tuple(replace(factor, axis=factor.axis + 1) for factor in hessian.factors))

    def _slope(self, x: Array) -> Array:
        return norm(self._map(lambda f, row: f._slope(row), self._rows(x)))

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return math.sqrt(self._count) * self.function._reach(self._row.packed)

    def _conic(self, x: Array) -> Conic:
        whole = self._map(lambda f, row: f._conic(row), self._rows(x)).summed()
        return whole if self.whole.is_array else whole.mixed()


class Stacked(Batched):
    """Σ_k f_k(x[k]), for functions that differ only in their numbers. Each leaf of `function` has a row for each."""

    _holds_stack = True
    __init__ = Batched.__init__

    @property
    def _inner(self) -> Function:
        """Any one of them, with the shapes of its numbers alone."""
        return jax.tree.map(lambda leaf: ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), self.function)

    def _map(self, fn: Callable[..., PyTree], *rows: Array) -> PyTree:
        return jax.vmap(fn)(self.function, *rows)

    def _prepared(self, packing: Packing) -> Function:
        return replace(self, whole=packing)

    def _bind(self, source: PyTree) -> Function:
        return self

    def _requirements(self) -> Requirements:
        if is_traced(self):  # each was checked when it was written
            yield jnp.logical_and(*self._map(flags)), "the numbers of one of its functions are invalid"

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        def diagonal(function: Function) -> Array | None:
            hessian = function._hessian(self._row.packed)
            return jnp.broadcast_to(hessian.diagonal, source.shape[1:]) if hessian and hessian.is_diagonal else None

        return None if (found := self._map(diagonal)) is None else Gram(found)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return norm(self._map(lambda function: function._reach(self._row.packed)))

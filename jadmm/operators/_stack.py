"""Several operators on one variable, with their outputs joined."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm import _linalg
from jadmm._core import Numeric, Shape, converted, replace
from jadmm.operators._base import Operator, adjoint, target_of
from jadmm.operators._callable import OperatorLike, as_operator
from jadmm.operators._forms import Fibrewise, Form, is_constant_along, matrix_along


def _as_operators(operators: Sequence[OperatorLike]) -> tuple[Operator, ...]:
    if not isinstance(operators, list | tuple) or not operators:
        raise TypeError(f"ops.Stack takes a non-empty list of operators, not {operators!r:.60}")
    return tuple(map(as_operator, operators))


def _are_rows(shapes: Sequence[Shape]) -> bool:
    """Whether arrays of these shapes can be joined along their first axis."""
    return all(shapes) and len({shape[1:] for shape in shapes}) == 1


class Stack(Operator):
    """[A₁; A₂; …]: the outputs joined along their first axis, or flattened and joined if their other axes differ.

    The parts are whatever a `Block` accepts as an operator.

    Example:
        >>> ops.Stack([ops.Identity(), ops.Difference()])([1.0, 3.0]).tolist()
        [1.0, 3.0, 2.0]
    """

    operators: tuple[Operator, ...] = converted(_as_operators)

    def _shapes(self, source: ShapeDtypeStruct) -> list[Shape]:
        return [target_of(operator, source).shape for operator in self.operators]

    def _split(self, y: Array, source: ShapeDtypeStruct) -> list[Array]:
        shapes = self._shapes(source)
        if _are_rows(shapes):
            return jnp.split(y, np.cumsum([shape[0] for shape in shapes])[:-1])
        parts = jnp.split(y, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def _apply(self, x: Array) -> Array:
        images = [operator._apply(x) for operator in self.operators]
        return jnp.concatenate(images, axis=0 if _are_rows([image.shape for image in images]) else None)

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        parts = zip(self.operators, self._split(y, source), strict=True)
        return functools.reduce(jnp.add, (adjoint(operator, part, source) for operator, part in parts))

    def _source_shape(self, target: Shape) -> Shape | None:
        # Each part guesses from an even share of the rows, and a guess stands if it gives the whole output.
        for operator in self.operators:
            with contextlib.suppress(TypeError, ValueError, IndexError):
                guess = operator._source_shape((math.ceil(target[0] / len(self.operators)), *target[1:]))
                shapes = [] if guess is None else self._shapes(ShapeDtypeStruct(guess, np.float32))
                if _are_rows(shapes) and (sum(shape[0] for shape in shapes), *shapes[0][1:]) == target:
                    return guess
        return None

    def _bind(self, source: ShapeDtypeStruct) -> Operator:
        return replace(self, operators=tuple(operator._bind(source) for operator in self.operators))

    def _form(self, source: ShapeDtypeStruct) -> Form | None:
        matrices = [matrix_along(operator._form(source), 0, source) for operator in self.operators if source.ndim]
        known = [matrix for matrix in matrices if matrix is not None]
        return Fibrewise(jnp.concatenate(known), 0) if len(known) == len(self.operators) else None

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> _linalg.Gram | None:
        shape = target_of(self, source).shape
        if is_constant_along(weights, [0], len(shape)):
            shares = [weights.reshape(()) if jnp.shape(weights) == (1,) else weights] * len(self.operators)
        else:
            shares = self._split(jnp.broadcast_to(weights, (shape[0], *jnp.shape(weights)[1:])), source)
        gram = _linalg.total(op._gram(source, share) for op, share in zip(self.operators, shares, strict=True))
        return gram if gram is not None and gram.is_diagonalisable else super()._gram(source, weights) or gram

"""Objects with `mv` and `in_structure`, the interface of Lineax's operators."""

from __future__ import annotations

import sys
from typing import TypeGuard

import jax.numpy as jnp
from jax import Array

from jadmm._core import Packing, PyTree, Shape, Traced, as_tree, cast, complex_dtype, real_dtype, static, trace
from jadmm.operators._base import Operator
from jadmm.operators._matrix import Matrix
from jadmm.operators._types import LineaxOperator


class MatrixFree(Operator):
    """`mv`, traced on its input structure. Pytree inputs and outputs are flat vectors here."""

    fn: Traced
    packing: Packing = static()

    def __call__(self, x: PyTree) -> Array:
        return super().__call__(x if self.packing.is_array else self.packing.pack(as_tree(x)))

    def _apply(self, x: Array) -> Array:
        expected = self.packing.packed
        if x.shape != expected.shape:
            raise ValueError(f"its `in_structure` has shape {expected.shape}, not {x.shape}")
        if jnp.iscomplexobj(x) and not jnp.iscomplexobj(expected):
            return self._apply(x.real) + 1j * self._apply(x.imag)
        image = self.fn(x)
        return cast(image, complex_dtype(x.dtype) if jnp.iscomplexobj(image) else real_dtype(x.dtype))

    def _source_shape(self, target: Shape) -> PyTree:
        # A plain shape leaves it to the problem's data whether the variable is complex.
        is_real = not any(map(jnp.iscomplexobj, (self.packing.packed, *self.fn.constants)))
        return self.packing.packed.shape if self.packing.is_array and is_real else self.packing.tree


def is_lineax(value: object) -> TypeGuard[LineaxOperator]:
    return hasattr(value, "mv") and hasattr(value, "in_structure")


def from_lineax(value: LineaxOperator) -> Operator:
    if "lineax" in sys.modules and type(value) is sys.modules["lineax"].MatrixLinearOperator:
        return Matrix(value.matrix)  # type: ignore[attr-defined]
    packing = Packing.of(value.in_structure())

    def multiply(x: Array) -> Array:
        image = value.mv(packing.unpack(x))
        return Packing.of(image).pack(image)

    return MatrixFree(trace(multiply, packing.packed), packing)

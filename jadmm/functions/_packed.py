"""Functions that want a pytree variable as it is, among solvers that see it flat."""

from __future__ import annotations

from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, Packing, PyTree, static
from jadmm.functions._base import Function, Prox, ProxRule


class OnTrees(Function):
    """A function whose hooks take a pytree variable as it is, rather than flattened."""

    def _prepared(self, packing: Packing) -> Function:
        return self if packing.is_array else Packed(self, packing)


class Packed(ProxRule):
    """A function of a pytree, seen as a function of the flattened pytree."""

    function: Function
    packing: Packing = static()

    def _prepared(self, packing: Packing) -> Function:
        return self

    def _bind(self, source: PyTree) -> Function:
        return super()._bind(self.packing.tree)

    def _value(self, x: Array) -> Array:
        return self.function._value(self.packing.unpack(x))

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        return self.packing.pack(prox(self.packing.unpack(v), step))

    def _project(self, v: Array) -> Array:
        return self.packing.pack(self.function._project(self.packing.unpack(v)))

    def _slope(self, x: Array) -> Array:
        return self.function._slope(self.packing.unpack(x))

    def _memory(self, source: ShapeDtypeStruct) -> PyTree:
        return self.function._memory(self.packing.tree)

"""Pytree-valued variables, which every layer below `Problem` sees as one flat array."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core._arrays import PyTree, as_array, cast, is_array_like, like


def as_tree(value: Any) -> PyTree:
    """An array or a pytree of arrays from what a user passed; lists of numbers are arrays."""
    return jax.tree.map(as_array, value, is_leaf=is_array_like)


@dataclasses.dataclass(frozen=True)
class Packing:
    """How a pytree of arrays maps to one array. A lone array maps to itself."""

    treedef: Any
    leaves: tuple[ShapeDtypeStruct, ...]

    @staticmethod
    def of(tree: PyTree) -> Packing:
        leaves, treedef = jax.tree.flatten(tree)
        return Packing(treedef, tuple(map(like, leaves)))

    @property
    def is_array(self) -> bool:
        return bool(self.treedef == jax.tree.structure(0))

    @property
    def tree(self) -> PyTree:
        return self.treedef.unflatten(self.leaves)

    @property
    def packed(self) -> ShapeDtypeStruct:
        if self.is_array:
            return self.leaves[0]
        size = sum(math.prod(leaf.shape) for leaf in self.leaves)
        return ShapeDtypeStruct((size,), np.result_type(*(leaf.dtype for leaf in self.leaves)))

    def pack(self, tree: PyTree, batch: tuple[int, ...] = ()) -> Array:
        parts = [cast(leaf, self.packed.dtype) for leaf in self.treedef.flatten_up_to(tree)]
        if self.is_array:
            return parts[0]
        return jnp.concatenate([part.reshape(*batch, -1) for part in parts], axis=-1)

    def unpack(self, array: Array) -> PyTree:
        """The inverse of `pack`; leading axes of `array` go to every leaf."""
        if self.is_array:
            return array
        ends = np.cumsum([math.prod(leaf.shape) for leaf in self.leaves])[:-1]
        parts = zip(jnp.split(array, ends, axis=-1), self.leaves, strict=True)
        return self.treedef.unflatten(
            cast(part.reshape(array.shape[:-1] + leaf.shape), leaf.dtype) for part, leaf in parts
        )


def with_item(values: tuple[PyTree, ...], position: int, value: PyTree) -> tuple[PyTree, ...]:
    return (*values[:position], value, *values[position + 1 :])

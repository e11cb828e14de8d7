"""Where a problem's arrays lie when its stacks are sharded along the block axis."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jadmm._core import PyTree, eagerly, is_traced

Placement = NamedSharding | None


def placement_of(tree: PyTree) -> Placement:
    """How the leaves' common leading axis is sharded, if it is. Under a trace, only explicit axes show."""
    for leaf in jax.tree.leaves(tree):
        sharding = jax.typeof(leaf).sharding if is_traced(leaf) else getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0] is not None:
            return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def placed(tree: PyTree, placement: Placement) -> Any:
    """`tree` with the leading axis sharded on every leaf that would otherwise be whole on each device."""
    if placement is None:
        return tree

    def place(leaf: Array) -> Array:
        if placement_of(leaf) is not None:
            return leaf
        if is_traced(leaf) or not isinstance(placement.mesh, Mesh) or leaf.dtype.kind not in "biufc":
            return jax.sharding.reshard(leaf, placement) if placement.mesh.explicit_axes else leaf
        if not leaf.is_fully_replicated:
            return leaf
        # `device_put` would send the whole array between processes, to check that they agree.
        with eagerly():
            return jax.make_array_from_callback(leaf.shape, placement, np.asarray(leaf).__getitem__)

    return jax.tree.map(place, tree)

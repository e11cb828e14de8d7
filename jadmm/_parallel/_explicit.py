"""Meshes with explicit axes. The numerical code is written once, so it runs with those axes made automatic."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jadmm._core import PyTree, Traced
from jadmm._parallel._sharding import Placement, placement_of


def explicit_mesh(tree: PyTree) -> AbstractMesh | None:
    """The mesh along whose explicit axes some array in `tree` is sharded, if there is one."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree))
    return next((sharding.mesh for sharding in shardings if any(axis is not None for axis in sharding.spec)), None)


@contextlib.contextmanager
def automatic_axes(tree: PyTree) -> Iterator[Any]:
    """Inside `jit`: a context in which the compiler chooses all shardings, and `tree` as it is typed there.

    `jax.sharding.auto_axes` does this for arrays, but not for callables that have been traced already.
    """
    if (explicit := explicit_mesh(tree)) is None:
        yield tree
        return
    mesh = explicit.update_axis_types(dict.fromkeys(explicit.explicit_axes, AxisType.Auto))

    def convert(node: Any) -> Any:
        if not isinstance(node, Traced):
            return jax.sharding.reshard(node, NamedSharding(mesh, PartitionSpec()))
        return Traced(tuple(map(convert, node.constants)), node.graph.on_mesh(mesh, explicit))

    with jax.sharding.use_abstract_mesh(mesh):
        yield jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Traced))


def on_automatic_axes(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` inside `automatic_axes` of its arguments."""

    @functools.wraps(fn)
    def call(*arguments: PyTree) -> Any:
        with automatic_axes(arguments) as converted:
            return fn(*converted)

    return call


def typed(tree: PyTree, placement: Placement, mesh: AbstractMesh) -> Any:
    """Results of `automatic_axes`, back on the explicit mesh: placed as given, or else replicated."""
    return jax.sharding.reshard(tree, placement or NamedSharding(mesh, PartitionSpec()))


def batch_on_automatic_axes(fn: Callable[..., Any], *arguments: Any) -> Any:
    """`fn(*arguments)`, which goes to automatic axes if `vmap` maps it along an explicit one.

    Inside `vmap` the types do not show that, and JAX's batching rules mix sharded operands with whole ones.
    """
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
    if (context := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
        return fn(*arguments)
    call = jax.custom_batching.custom_vmap(fn)

    @call.def_vmap
    def rule(_size: int, batched: Any, *arguments: Any) -> Any:
        flags = jax.tree.leaves(batched)
        placement = placement_of(list(itertools.compress(jax.tree.leaves(arguments), flags)))
        mesh = explicit_mesh(arguments)
        with automatic_axes(arguments) as converted:
            leaves, structure = jax.tree.flatten(converted)
            axes = [0 if flag else None for flag in flags]
            mapped = jax.vmap(lambda *parts: fn(*jax.tree.unflatten(structure, parts)), axes)
            results = batch_on_automatic_axes(mapped, *leaves)
        return results if mesh is None else typed(results, placement, mesh), jax.tree.map(lambda _: True, results)

    with jax.sharding.use_abstract_mesh(context):  # the caller may not have set it
        return call(*arguments)

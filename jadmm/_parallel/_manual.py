"""Calls inside `jax.shard_map`, where each device has a problem of its own.

There an array's type says whether it differs between devices, and a loop must keep the type of its carry. The numerical
code starts its loops from constants, so it runs with that part of the types removed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jadmm._core import Axes, PyTree, Traced, as_local, as_varying, varying_axes

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def is_manual() -> bool:
    """Whether this runs inside `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def per_device(fn: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """`fn`, which inside `shard_map` works on each device's values as if there were no others."""

    @functools.wraps(fn)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        if not is_manual() or not (axes := _differing_axes((args, kwargs))):
            return fn(*args, **kwargs)

        @jax.jit(inline=True)  # an eager `shard_map` must not see the values between the two conversions
        def converted() -> Result:
            local_args, local_kwargs = _localised((args, kwargs), axes)
            return as_varying(fn(*local_args, **local_kwargs), axes)

        return converted()

    return call


def _is_traced_callable(node: Any) -> bool:
    return isinstance(node, Traced)


def _differing_axes(tree: PyTree) -> Axes:
    """A callable that sums over the devices is the same function on all, though its constants differ."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_traced_callable)
    axes = (node.graph.varying_axes if isinstance(node, Traced) else varying_axes(node) for node in nodes)
    return frozenset().union(*axes)


def _localised(tree: PyTree, axes: Axes) -> Any:
    def convert(node: Any) -> Any:
        if isinstance(node, Traced):
            return Traced(as_local(node.constants, axes), node.graph.as_local(axes))
        return as_local(node, axes)

    return jax.tree.map(convert, tree, is_leaf=_is_traced_callable)

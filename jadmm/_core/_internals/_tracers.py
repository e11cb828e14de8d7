"""Tracers, and the axes of a `shard_map` along which they vary."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable, Iterator
from typing import Any, TypeAlias

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Axes: TypeAlias = frozenset[Hashable]


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def eagerly() -> contextlib.AbstractContextManager[None]:
    """A context in which work on concrete values runs at once, even under `jit`."""
    return jax.core.eval_context()


def is_eager(*, under_vmap: bool = False) -> bool:
    """Whether this runs outside every transformation, or if `under_vmap` outside all but `vmap`."""
    with core.take_current_trace() as trace:
        while under_vmap and type(trace).__name__ == "BatchTrace":
            trace = trace.parent_trace
        return type(trace).__name__ == "EvalTrace"


def varying_axes(tree: Any) -> Axes:
    """The axes of a `shard_map` along which some array in `tree` may differ between devices."""
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in _tracers(tree)))


def as_local(tree: Any, axes: Axes) -> Any:
    """Each device's own copy of `tree`, typed as if all devices along `axes` had the same one.

    The derivative in a value that they do share is still the sum of theirs.
    """

    def localised(leaf: Any) -> Any:
        if not is_tracer(leaf):
            return leaf
        own = jax.lax.pcast(leaf, tuple(sorted(axes - varying_axes(leaf), key=str)), to="varying")
        return _declared(own, varying_axes(own) - axes)

    return jax.tree.map(localised, tree)


def as_varying(tree: Any, axes: Axes) -> Any:
    """What was computed from `as_local`'s copies, typed again as differing along `axes`."""
    return jax.tree.map(lambda leaf: _declared(leaf, varying_axes(leaf) | axes), tree)


def _tracers(tree: Any) -> Iterator[Any]:
    return filter(is_tracer, jax.tree.leaves(tree))


def _declared(array: Any, axes: Axes) -> Any:
    """`array`, typed as varying along `axes`. Unlike `pcast` this goes both ways, and its transpose sums nothing."""
    return array if varying_axes(array) == axes else declare_p.bind(array, axes=axes)


def _declared_type(aval: Any, *, axes: Axes) -> Any:
    return typed_varying(aval.update(sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())), axes)


def typed_varying(aval: Any, axes: Axes) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


declare_p = core.Primitive("jadmm_declare_varying")
declare_p.def_impl(lambda array, axes: array)
declare_p.def_abstract_eval(_declared_type)
ad.deflinear2(declare_p, lambda cotangent, array, axes: [_declared(cotangent, array.aval.manual_axis_type.varying)])
batching.defvectorized(declare_p)
mlir.register_lowering(declare_p, lambda _, array, axes: [array])

"""An eager batch on every core of a CPU: threads take chunks of it, and all run one compiled loop."""

from __future__ import annotations

import concurrent.futures
import dataclasses
import functools
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import PyTree, Stage, Static, is_traced, runs_side_by_side

MOST_THREADS = 16  # OpenBLAS has room for only so many callers
MOST_BYTES = 2**30  # of working memory in all threads. A larger instance keeps the cores busy by itself
CHUNKS_PER_THREAD = 4  # so that a thread with quick instances takes over some of the others'

Flags = tuple[bool, ...]  # for each leaf, whether it has a batch axis


@dataclasses.dataclass(frozen=True)
class _Instance:
    """`function` on the leaves of its arguments, under the inner `levels` of a nested `vmap`."""

    function: Callable[..., PyTree]
    structure: Any
    options: tuple[Hashable, ...]
    levels: tuple[tuple[int, Flags], ...] = ()


def threads() -> int:
    """How many can run at once; 1 where JAX has several devices to share a batch among."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, MOST_THREADS) if jax.device_count() == 1 else 1


def on_every_core(function: Callable[..., PyTree], arguments: PyTree, options: tuple[Hashable, ...]) -> PyTree:
    """`function(*arguments, *options)`, for arguments that `vmap` traces and no other transformation does."""
    leaves, structure = jax.tree.flatten(arguments)
    return _mapped(_Instance(function, structure, options), leaves)


def _mapped(instance: _Instance, leaves: list[Array]) -> PyTree:
    call = jax.custom_batching.custom_vmap(functools.partial(_run, instance))

    @call.def_vmap
    def rule(size: int, batched: list[list[bool]], leaves: list[Array]) -> PyTree:
        flags = tuple(batched[0])
        if is_traced(leaves):  # it is the outermost batch that is shared out
            results = _mapped(dataclasses.replace(instance, levels=(*instance.levels, (size, flags))), leaves)
        else:
            results = _in_chunks(instance, flags, size, list(map(jnp.asarray, leaves)))
        return results, jax.tree.map(lambda _: True, results)

    return call(leaves)


@functools.partial(jax.jit, static_argnums=0)
def _run(instance: _Instance, leaves: list[Array]) -> PyTree:
    if not instance.levels:
        return instance.function(*instance.structure.unflatten(leaves), *instance.options)
    *inner, (size, flags) = instance.levels
    run = functools.partial(_run, dataclasses.replace(instance, levels=tuple(inner)))
    return jax.vmap(run, ([0 if flag else None for flag in flags],), axis_size=size)(leaves)


@functools.partial(Stage, iterates=True, static_argnums=(0, 1))
def _run_chunk(instance: _Instance, flags: Flags, indices: Array, leaves: list[Array]) -> PyTree:
    def run(index: Array) -> PyTree:
        return _run(instance, [leaf[index] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)])

    return jax.lax.map(run, indices)


@functools.partial(Stage, static_argnums=1)
def _joined(chunks: list[PyTree], size: int) -> PyTree:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:size], *chunks)


def _in_chunks(instance: _Instance, flags: Flags, size: int, leaves: list[Array]) -> PyTree:
    if size == 0:
        return _run(dataclasses.replace(instance, levels=(*instance.levels, (size, flags))), leaves)
    length = -(-size // (CHUNKS_PER_THREAD * threads()))
    # The last chunk is filled with repeats, so that it needs no program of its own.
    chunks = np.minimum(np.arange(size + -size % length, dtype=np.int32), size - 1).reshape(-1, length)
    one = [jax.ShapeDtypeStruct(leaf.shape[flag:], leaf.dtype) for leaf, flag in zip(leaves, flags, strict=True)]
    traced = _run_chunk.jitted(Static((instance, flags, size)), one).trace(instance, flags, chunks[0], leaves)
    program = traced.lower().compile()  # here, since JAX's settings may hold for this thread alone

    def run(indices: np.ndarray) -> PyTree:
        return jax.block_until_ready(program(indices, leaves))

    room = MOST_BYTES // max(getattr(program.memory_analysis(), "temp_size_in_bytes", 0), 1)
    count = min(threads(), room) if room and runs_side_by_side(traced) else 1
    with concurrent.futures.ThreadPoolExecutor(count) as pool:
        return _joined(list(pool.map(run, chunks)), size)

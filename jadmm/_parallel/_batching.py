"""How a batch of solves runs under `vmap`."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import jax

from jadmm._core import on_cpu


def batch_aware(run: Callable[..., Any]) -> Callable[..., Any]:
    """`run`, which under `vmap` on one CPU takes the instances in turn.

    No instance then waits for the slowest, and each one's data stays in the cache. Accelerators and
    sharded batches keep the vectorised form. The platform is the one that the program is lowered for.
    """
    if jax.device_count() > 1:
        return run
    run = jax.jit(run, inline=True)  # so that both forms share one trace
    call = jax.custom_batching.custom_vmap(run)

    @call.def_vmap
    def rule(_size: int, batched: Any, *arguments: Any) -> Any:
        flags = jax.tree.leaves(batched)

        def over_batch(is_cpu: bool, *arguments: Any) -> Any:
            leaves, structure = jax.tree.flatten(arguments)
            mapped = list(itertools.compress(leaves, flags))

            def instance(parts: list[Any]) -> Any:
                own = iter(parts)
                merged = [next(own) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
                return jax.tree.unflatten(structure, merged)

            together = jax.jit(jax.vmap(lambda parts: run(*instance(parts))), inline=True)
            if is_cpu or not _can_trace(together, mapped):
                return jax.lax.map(lambda parts: call(*instance(parts)), mapped)
            return together(mapped)

        results = on_cpu(over_batch, *arguments)
        return results, jax.tree.map(lambda _: True, results)

    return call


def _can_trace(fn: Any, argument: Any) -> bool:
    try:
        fn.trace(argument)
    except (NotImplementedError, ValueError):  # a user's callable has no batching rule, as a callback may not
        return False
    return True

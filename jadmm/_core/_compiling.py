"""The programs of an eager solve, whose user mostly waits for the compiler."""

from __future__ import annotations

import concurrent.futures
import contextlib
import functools
import math
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

from jadmm._core._arrays import PyTree
from jadmm._core._internals import is_eager
from jadmm._core._settings import eager_platform, present_settings

# A program holds hundreds of memory maps, and LLVM aborts a process that has used up its 65,530.
MOST_PROGRAMS = 128
SMALL = 2**13  # entries of the largest array, up to which starting a kernel takes about as long as running it
LARGE = 2**18


class Stage:
    """`jax.jit`, but an eager call compiles with less effort, and only the programs that were last used are kept.

    Args:
        function: What to compile.
        iterates: Whether it runs long enough to be worth optimising even on small arrays.
        **options: Those of `jax.jit`.
    """

    def __init__(self, function: Callable[..., PyTree], iterates: bool = False, **options: Any) -> None:
        self.function, self.iterates, self.options = function, iterates, options
        self.inlined = jax.jit(function, inline=True, static_argnums=options.get("static_argnums"))

    def jitted(self, *arguments: PyTree) -> jax.stages.Wrapped:
        """The jitted function of an eager call with these arguments. JAX refuses it inside another `jit`."""
        leaves, structure = jax.tree.flatten(arguments)
        return _jitted(self, structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves), eager_platform(leaves))

    def __call__(self, *arguments: PyTree) -> Any:
        return (self.jitted(*arguments) if is_eager() else self.inlined)(*arguments)

    def is_new(self, *arguments: PyTree) -> bool:
        """Whether `compiling_ahead` has yet to see this call, and can tell its results' types from their shapes."""
        if not is_eager() or any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(arguments)):
            return False
        return self.jitted(*arguments) not in _seen


@contextlib.contextmanager
def compiling_ahead() -> Iterator[Callable[..., PyTree]]:
    """Gives a function that takes a stage and its arguments, starts to compile it, and returns its results' shapes.

    So each stage compiles in a thread while the next is traced. At the end JAX's cache holds them all.
    """

    def start(stage: Stage, *arguments: PyTree) -> PyTree:
        _seen.add(jitted := stage.jitted(*arguments))
        traced = jitted.trace(*arguments)
        pool.submit(present_settings()(traced.lower().compile))
        return traced.out_info

    with concurrent.futures.ThreadPoolExecutor() as pool:
        yield start


_seen: weakref.WeakSet[jax.stages.Wrapped] = weakref.WeakSet()


@functools.lru_cache(MOST_PROGRAMS)
def _jitted(
    stage: Stage, _structure: Hashable, shapes: tuple[tuple[int, ...], ...], platform: str
) -> jax.stages.Wrapped:
    @functools.wraps(stage.function)
    def own(*arguments: PyTree) -> PyTree:  # JAX keeps a function's programs for as long as the function lives
        return stage.function(*arguments)

    largest = max(map(math.prod, shapes), default=1)
    return jax.jit(
        own, compiler_options=_options(largest, stage.iterates) if platform == "cpu" else None, **stage.options
    )


def _options(largest: int, iterates: bool) -> dict[str, Any] | None:
    if jax.config.values["jax_disable_most_optimizations"]:
        return None
    # Level 1 still vectorises, and level 0 compiles in half the time.
    options: dict[str, Any] = {"xla_backend_optimization_level": int(iterates or largest > SMALL)}
    if jax.__version_info__ < (0, 11) and largest < LARGE:  # the older code generator is quicker, but for its scatters
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}
    return options

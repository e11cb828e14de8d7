"""Compiling the programs of an eager solve, whose user mostly waits for the compiler."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jadmm._core._arrays import PyTree

LARGE = 2**20  # entries of the largest array, from which it pays to share a kernel among threads
LONG_INDEX = 2**18  # entries of an integer array, from which faster scatters repay twice the time to compile


class _Kind(NamedTuple):
    """What the compiler's options depend on."""

    is_single_complex: bool
    is_large: bool
    has_long_index: bool

    @staticmethod
    def of(arguments: PyTree) -> _Kind:
        kinds = {(leaf.dtype, leaf.size) for leaf in jax.tree.leaves(arguments) if hasattr(leaf, "dtype")}
        return _Kind(
            any(dtype == np.complex64 for dtype, _ in kinds),
            any(size >= LARGE for _, size in kinds),
            any(size >= LONG_INDEX and dtype in (np.int32, np.int64) for dtype, size in kinds),
        )


def _quick_options(kind: _Kind) -> dict[str, Any] | None:
    """Options under which XLA's CPU backend compiles a solve in about half the time, and runs it about as fast."""
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {}
    skipped = [] if kind.is_large else ["cpu-parallel-task-assigner"]
    # XLA adds in a tree, which takes three kernels for each short sum. Long real sums go to a library that does so
    # anyway, but long complex ones would lose their digits in single precision.
    if not kind.is_single_complex:
        skipped.append("tree_reduction_rewriter")
    if not jax.config.values["jax_disable_most_optimizations"]:
        options["xla_backend_optimization_level"] = 1  # which still vectorises
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_parallel_codegen_split_count"] = 4
        if not kind.has_long_index:  # the older code generator makes fewer kernels, but slower scatters
            options["xla_cpu_use_fusion_emitters"] = False
    return options | {"xla_disable_hlo_passes": ",".join(skipped)}


class QuickJit:
    """`jax.jit` with those options. It is for eager calls alone, since JAX refuses options inside another `jit`."""

    def __init__(self, function: Callable[..., PyTree], **options: Any) -> None:
        # Made at the first call, since an import must not choose the backend.
        self._jitted = functools.cache(lambda kind: jax.jit(function, compiler_options=_quick_options(kind), **options))

    def jitted(self, *arguments: PyTree) -> jax.stages.Wrapped:
        """The jitted function that a call with these arguments uses."""
        return self._jitted(_Kind.of(arguments))

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.jitted(*arguments)(*arguments)

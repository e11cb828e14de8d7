"""Compiling the programs of an eager solve, whose user mostly waits for the compiler."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jadmm._core._arrays import PyTree


def _quick_options(keeps_tree_sums: bool) -> dict[str, Any] | None:
    """Options under which XLA's CPU backend compiles a solve in about half the time, and runs it about as fast."""
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {} if keeps_tree_sums else {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
    if not jax.config.values["jax_disable_most_optimizations"]:
        options["xla_backend_optimization_level"] = 1  # which still vectorises
    if jax.__version_info__ < (0, 11):  # the older code generator, which makes fewer kernels
        options |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 4}
    return options


class QuickJit:
    """`jax.jit` with those options. It is for eager calls alone, since JAX refuses options inside another `jit`."""

    def __init__(self, function: Callable[..., PyTree], **options: Any) -> None:
        # Made at the first call, since an import must not choose the backend.
        self._jitted = functools.cache(
            lambda *kind: jax.jit(function, compiler_options=_quick_options(*kind), **options)
        )

    def jitted(self, *arguments: PyTree) -> jax.stages.Wrapped:
        """The jitted function that a call with these arguments uses.

        XLA adds in a tree, which takes three kernels for each short sum. Long real sums go to a library that does so
        anyway, but long complex ones would lose their digits in single precision.
        """
        return self._jitted(any(getattr(leaf, "dtype", None) == np.complex64 for leaf in jax.tree.leaves(arguments)))

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.jitted(*arguments)(*arguments)

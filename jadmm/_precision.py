"""The precision of matrix products."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """GPUs and TPUs would otherwise multiply float32 matrices at reduced precision.

    It goes around every public call that computes, and every derivative rule, since JAX traces those later.
    """
    with jax.default_matmul_precision("highest"):
        yield

"""The settings of JAX under which the library computes, whatever the caller's are."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import jax

from jadmm._core._internals import is_tracer

# Inside `with accelerator_algorithms(True)` a CPU runs what a GPU would, so that it can be tested.
accelerator_algorithms = jax.make_user_context(default_value=False)
THREAD_SETTINGS = (
    accelerator_algorithms,
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
)


def eager_platform(arguments: object) -> str:
    """Where an eager call runs: with its committed arrays, or else on the default device."""
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and not is_tracer(leaf) and leaf.committed:
            return next(iter(leaf.devices())).platform
    device = jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Around every public call that computes, and every derivative rule, since JAX traces those later.

    GPUs and TPUs would otherwise multiply float32 matrices at reduced precision. And the formulas scale complex
    arrays by real ones and broadcast weights on purpose, which the checking modes that a caller sets would refuse.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def present_settings() -> contextlib._GeneratorContextManager[None]:
    """This thread's settings, for another to enter. JAX keeps a program under those that it was compiled with."""
    values = [(setting, setting.value) for setting in THREAD_SETTINGS]

    @contextlib.contextmanager
    def entered() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for setting, value in values:
                stack.enter_context(setting(value))
            yield

    return entered()

"""The progress bar, which a compiled loop drives through callbacks. A batch shares one bar."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import import_extra, is_traced
from jadmm._problem import Solution, Status


@dataclasses.dataclass
class _Display:
    """The open bar. It lives on the host, so that a compiled solve can be run again and again.

    Attributes:
        offset: The iterations that were taken before a solve was resumed.
        finished: Whether the last report ended an instance.
        instance: Which instance is running, where a batch takes them in turn.
    """

    bar: Any = None
    offset: int = 0
    finished: bool = False
    instance: int = 1

    def advance(self, last: int, iteration: int, max_iter: int, primal: float, dual: float, running: bool) -> None:
        if last == 0 and self.bar is not None:
            if self.finished:
                self.instance += 1
                self.bar.set_description(f"jadmm, instance {self.instance}", refresh=False)
                self.bar.reset(max_iter)
            else:  # left behind by an interrupted solve
                self.close()
        if self.bar is None:
            self.bar = _tqdm()(total=self.offset + max_iter, initial=self.offset, desc="jadmm")
        self.finished = not running
        self.bar.set_postfix_str(_residuals(primal, dual), refresh=False)
        self.bar.update(self.offset + iteration - self.bar.n)

    def conclude(self, iterations: int, status: int, primal: float, dual: float) -> None:
        if self.bar is not None:
            self.bar.set_description("jadmm", refresh=False)
            self.bar.set_postfix_str(f"{_residuals(primal, dual)}, {Status(status).name}", refresh=False)
            # A notebook paints a bar red if it closes short of its total.
            self.bar.n = self.offset + iterations
            if status == Status.CONVERGED:
                self.bar.total = self.bar.n
        self.close()

    def close(self) -> None:
        bar, self.bar, self.instance = self.bar, None, 1
        if bar is not None:
            bar.close()


_display = _Display()


def _tqdm() -> Any:
    return import_extra("tqdm.auto", "progress", "progress=True").tqdm


def _residuals(primal: float, dual: float) -> str:
    return f"primal={primal:.1e}, dual={dual:.1e}"


def _send(method: Callable[..., None], *values: Array) -> None:
    """Call `method` on the host with plain numbers: under `vmap` once, with the largest of the batch."""
    _tqdm()
    if is_traced(values):
        jax.debug.callback(functools.partial(_receive, method), *_largest(values))
    else:
        _receive(method, *values)


def _receive(method: Callable[..., None], *values: Array) -> None:
    method(*(value.item() for value in values))


@jax.custom_batching.custom_vmap
def _largest(values: tuple[Array, ...]) -> tuple[Array, ...]:
    return values


@_largest.def_vmap
def _largest_rule(_size: int, _batched: Any, values: tuple[Array, ...]) -> Any:
    return _largest(tuple(map(jnp.nanmax, values))), (False,) * len(values)


def report(last: Array, iteration: Array, max_iter: Array, primal: Array, dual: Array, running: Array) -> None:
    """Show the state of a solve from inside its loop. `last` is the iteration of its last report, or 0."""
    _send(_display.advance, last, iteration, max_iter, primal, dual, running)


def conclude(solution: Solution) -> None:
    """Show how the solve ended, and close the bar."""
    residuals = jax.lax.stop_gradient((solution.primal_residual, solution.dual_residual))
    _send(_display.conclude, solution.iterations, solution.status, *residuals)


@contextlib.contextmanager
def watching(offset: int = 0) -> Iterator[None]:
    """Around a solve that runs now and has `offset` iterations behind it: however it ends, its bar is closed."""
    _display.close()
    _display.offset = offset
    try:
        yield
        jax.effects_barrier()
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # Ctrl-C reaches Python inside a callback, and JAX reports that as a failure of the program.
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise
    finally:
        _display.close()
        _display.offset = 0

"""Users' callables as pytrees, so that the values they close over are ordinary arguments.

That keeps large arrays out of compiled programs, lets derivatives reach them, and lets two
lambdas with the same code share one compilation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jadmm._core._arrays import PyTree, to_jax
from jadmm._core._internals import Graph
from jadmm._core._module import Module, static
from jadmm._core._settings import own_settings


class Closure(Module):
    """A callable whose argument shapes are not known yet."""

    fn: Callable[..., Any] = static()

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)


class Traced(Module):
    """A callable traced at fixed shapes: its code is static and its constants are leaves."""

    constants: tuple[Array, ...]
    graph: Graph = static()

    def __call__(self, *args: Any) -> Any:
        return self.graph(self.constants, *args)


def as_closure(fn: Any) -> Closure | Traced:
    if not callable(fn):
        raise TypeError(f"expected a callable, got {type(fn).__name__}")
    return fn if isinstance(fn, Closure | Traced) else Closure(fn)


def trace(fn: Callable[..., Any], *structs: PyTree) -> Traced:
    """`fn` at the given argument shapes."""
    with own_settings():
        graph, constants = Graph.of(fn, *structs)
        if any(map(_is_key, constants)):
            graph, constants = Graph.of(_with_key_data(graph, constants), *structs)
    return Traced(tuple(map(to_jax, constants)), graph)


def _is_key(constant: Array) -> bool:
    return jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)


def _with_key_data(graph: Graph, constants: list[Array]) -> Callable[..., Any]:
    """The graph, closed over the integers of its random keys. Unlike keys, those can be checked, hashed and saved."""
    data = [jax.random.key_data(constant) if _is_key(constant) else constant for constant in constants]

    def restored(own: Array, constant: Array) -> Array:
        return jax.random.wrap_key_data(own, impl=jax.random.key_impl(constant)) if _is_key(constant) else own

    return lambda *args: graph(list(map(restored, data, constants)), *args)

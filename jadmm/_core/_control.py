"""Control flow that is Python's on NumPy's booleans, and that of `lax` on JAX's. So one text serves both cases."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core._arrays import Numeric, PyTree, is_traced

Carry = TypeVar("Carry")


def known(tree: PyTree) -> Any:
    """Small arrays as NumPy's, whose arithmetic needs no compiler, unless they are traced."""
    return tree if is_traced(tree) else jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def namespace(*values: PyTree) -> ModuleType:
    """`jax.numpy` if any of the values is traced, and otherwise NumPy."""
    return jnp if is_traced(values) else np


def select(condition: Numeric, chosen: PyTree, otherwise: PyTree) -> Any:
    if isinstance(condition, bool | np.bool_):
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def repeat(condition: Callable[[Carry], Numeric], body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    if is_traced(carry):
        return jax.lax.while_loop(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry


def run_if(condition: Numeric, compute: Callable[[], PyTree], otherwise: PyTree) -> Any:
    """Like `lax.cond`, but under `vmap` it still skips `compute` when no instance needs it."""
    if isinstance(condition, bool | np.bool_):
        return compute() if condition else otherwise
    return jax.lax.cond(
        any_instance(condition), lambda: select(_given_any(condition), compute(), otherwise), lambda: otherwise
    )


@jax.custom_batching.custom_vmap
def any_instance(condition: Array) -> Array:
    """`condition`, or under `vmap` whether it holds for any instance of the batch."""
    return condition


@any_instance.def_vmap
def _any_instance_rule(_size: int, _batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return any_instance(jnp.any(condition)), False


@jax.custom_batching.custom_vmap
def _given_any(condition: Array) -> Array:
    """`condition`, given that it holds for some instance. Outside `vmap` that is a constant, which costs nothing."""
    return jnp.ones_like(condition)


@_given_any.def_vmap
def _given_any_rule(_size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]

"""Conditions on values: an error when the values are concrete, a flag when they are traced."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core._arrays import PyTree, is_traced
from jadmm._core._module import Module, submodules

Requirements = Iterator[tuple[Any, str]]


class Checked(Module):
    """A module whose array fields must be finite, and may have to meet further conditions."""

    _may_be_infinite: ClassVar[tuple[str, ...]] = ()
    _non_negative: ClassVar[tuple[str, ...]] = ()
    _holds_stack: ClassVar[bool] = False  # whether its children have a leading axis, so that it must check them

    def _requirements(self) -> Requirements:
        """Pairs of a condition and the message for when it fails anywhere.

        Fields hold NumPy arrays when concrete, so write conditions with operators and methods.
        """
        for name in self._non_negative:
            yield ~(getattr(self, name) < 0), f"{name} is negative"


def _finiteness(module: Checked, traced_too: bool = True) -> Requirements:
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if not traced_too and is_traced(value):
            continue
        if isinstance(value, np.ndarray | jax.Array) and jnp.issubdtype(value.dtype, jnp.inexact):
            library: Any = np if isinstance(value, np.ndarray) else jnp
            if field.name in module._may_be_infinite:
                yield ~library.isnan(value), f"{field.name} contains NaN"
            else:
                # A sum of zeros is NaN if any entry is not finite, and XLA needs no temporary for it.
                probe = value if library is np else jnp.sum(0 * value)
                yield library.isfinite(probe), f"{field.name} contains NaN or inf"


def _checked(tree: PyTree) -> list[Checked]:
    """Its checked modules, without Python numbers: on their comparisons `~` is not a negation."""

    def as_numpy(leaf: Any) -> Any:
        return np.asarray(leaf) if isinstance(leaf, int | float) else leaf

    modules = submodules(tree, lambda module: not getattr(module, "_holds_stack", False))
    return [jax.tree.map(as_numpy, module) for module in modules if isinstance(module, Checked)]


def on_host(leaf: Any) -> Any:
    """A concrete leaf as a NumPy array. Traced and multi-device leaves stay as they are."""
    if isinstance(leaf, jax.Array) and (is_traced(leaf) or len(leaf.devices()) > 1 or leaf.dtype.kind not in "biufc"):
        return leaf
    return np.asarray(leaf)


def require(tree: PyTree, stacked: bool = False) -> None:
    """Raise ValueError for the first condition that concrete values in `tree` fail."""
    for module in _checked(jax.tree.map(on_host, tree)):
        conditions = list(_finiteness(module, traced_too=False))
        if stacked and jax.tree.leaves(module):
            held = jax.vmap(lambda member: {message: jnp.all(ok) for ok, message in member._requirements()})(module)
            conditions += [(ok, message) for message, ok in held.items()]
        else:
            conditions += module._requirements()
        for ok, message in conditions:
            if not is_traced(ok := ok.all() if hasattr(ok, "all") else ok) and not ok:
                raise ValueError(f"{type(module).__name__}: {message}")


def flags(tree: PyTree) -> tuple[Array, Array]:
    """Whether all values in `tree` are finite, and whether they meet the other conditions."""
    modules = _checked(tree)
    finite = [jnp.all(ok) for module in modules for ok, _ in _finiteness(module)]
    valid = [jnp.all(ok) for module in modules for ok, _ in module._requirements()]
    return functools.reduce(jnp.logical_and, finite, jnp.array(True)), functools.reduce(
        jnp.logical_and, valid, jnp.array(True)
    )

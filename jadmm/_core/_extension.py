"""What the classes that users subclass have in common: converted data, and conditions on it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jadmm._core._arrays import PyTree, as_parameter, is_array_like, to_jax
from jadmm._core._module import Module, assign, naming_field
from jadmm._core._requirements import Checked, Requirements


class Extension(Checked):
    """A module whose fields a user declares."""

    may_be_infinite: ClassVar[tuple[str, ...]] = ()
    """The names of the fields that may hold `inf`. All other data must be finite."""

    def __init_subclass__(cls) -> None:
        # A field would silently take the attribute that it hides as its default.
        bases = [base for base in cls.__mro__[1:] if base.__module__.startswith("jadmm.")]
        super().__init_subclass__()
        for field in dataclasses.fields(cls):
            if any(field.name in vars(base) for base in bases):
                raise TypeError(
                    f"{cls.__name__}: the field {field.name!r} hides an attribute of its base class; "
                    "rename the field, or leave out the annotation if it sets a trait"
                )

    def __post_init__(self) -> None:
        super().__post_init__()
        for field in dataclasses.fields(self):
            value = vars(self)[field.name]
            with naming_field(self, field.name):
                if field.metadata.get("static"):
                    _require_hashable(value)
                else:
                    assign(self, **{field.name: jax.tree.map(_as_leaf, value, is_leaf=_is_whole)})

    def conditions(self) -> Iterable[tuple[ArrayLike, str]]:
        """Pairs of a condition on the data, which must hold at every entry, and the message for when it fails."""
        return ()

    def _requirements(self) -> Requirements:
        yield from self.conditions()

    @property
    def _may_be_infinite(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.may_be_infinite

    def _defines(self, method: str, base: type) -> bool:
        """Whether the user's class overrides this method of `base`."""
        return getattr(type(self), method) is not getattr(base, method)


def _require_hashable(value: object) -> None:
    try:
        hash(value)
    except TypeError:
        raise TypeError(f"a static field must be hashable, as a tuple is, but got {type(value).__name__}") from None


def _is_whole(node: object) -> bool:
    return isinstance(node, Module) or is_array_like(node)


def _as_leaf(value: object) -> PyTree:
    """Arrays of integers or booleans keep their kind, since they may be indices or masks."""
    if isinstance(value, Module):
        return value
    if not is_array_like(value):
        raise TypeError(
            f"a data field holds numbers, arrays, functions or operators, not {type(value).__name__}; "
            "declare other fields with `jadmm.static()`"
        )
    if isinstance(value, int | float | complex):
        return as_parameter(value)
    array = to_jax(value)
    return as_parameter(array) if jnp.issubdtype(array.dtype, jnp.inexact) else array

"""Frozen dataclasses that are pytrees, the base of every object in the library."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, Generic, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that is part of the compiled program, such as an axis. A new value recompiles.

    The value must be hashable. `options`, such as `default`, are those of `dataclasses.field`.

    Example:
        >>> class Flip(ops.AbstractOperator):
        ...     axis: int = jadmm.static(default=0)
        ...
        ...     def apply(self, x):
        ...         return jnp.flip(x, self.axis)
        >>> jax.tree.leaves(Flip(axis=1))
        []
    """
    return dataclasses.field(metadata={"static": True}, **options)


def converted(converter: Callable[[Any], Any], **options: Any) -> Any:
    """A field whose argument passes through `converter` on construction."""
    return dataclasses.field(metadata={"converter": converter}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Module:
    """Subclasses become frozen dataclasses whose non-static fields are pytree children.

    JAX rebuilds pytrees around tracers and placeholders, so unflattening skips `__init__`.
    `register_dataclass` would call it, and with it every conversion and check.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own = vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in own, repr="__repr__" not in own)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        dynamic = tuple(field.name for field in fields if field.name not in fixed)
        keys = tuple(map(jax.tree_util.GetAttrKey, dynamic))

        def flatten(module: Module) -> tuple[list[Any], tuple[Hashable, ...]]:
            values = vars(module)
            return [values[name] for name in dynamic], tuple(values[name] for name in fixed)

        def flatten_with_keys(module: Module) -> tuple[list[Any], tuple[Hashable, ...]]:
            children, structure = flatten(module)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Hashable, ...], children: Iterable[object]) -> Module:
            module = object.__new__(cls)
            vars(module).update(zip(fixed + dynamic, (*structure, *children), strict=True))
            return module

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if converter := field.metadata.get("converter"):
                with naming_field(self, field.name):
                    vars(self)[field.name] = converter(vars(self)[field.name])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static(Generic[T]):
    """A value with no leaves, so that `eval_shape` of a jitted function can return it, and keep it in JAX's cache."""

    value: T


@contextlib.contextmanager
def naming_field(module: Module, name: str) -> Iterator[None]:
    """Prefix errors with the class and the argument that caused them."""
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{type(module).__name__}, argument {name}: {error}") from error


def assign(module: Module, **values: object) -> None:
    """Set fields from a hand-written `__init__`."""
    vars(module).update(values)


def replace(module: T, **changes: object) -> T:
    """A copy with other field values, without running `__init__`."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **changes)
    return copy


def submodules(tree: object, enters: Callable[[Module], bool] = lambda _: True) -> Iterator[Module]:
    """Every module in a pytree, parents first, but for the children of those that it never `enters`."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Module)):
        if isinstance(node, Module):
            yield node
            yield from submodules(list(vars(node).values()), enters) if enters(node) else ()

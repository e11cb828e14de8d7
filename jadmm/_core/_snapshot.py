"""Python objects as keys of compiled programs. JAX compares them by identity, and so misses a change in place."""

from __future__ import annotations

import contextlib
import dataclasses
import dis
import functools
import hashlib
import numbers
import sys
import types
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

DEPTH = 8  # what lies deeper counts by identity
LIBRARIES = sys.stdlib_module_names | {"jadmm", "jax", "jaxlib", "numpy", "optax", "scipy"}  # whose code stays as it is


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """An object as static data: equal for equal settings and code, and different once either has changed."""

    value: Any = dataclasses.field(compare=False)
    key: Hashable = dataclasses.field(repr=False)

    @classmethod
    def of(cls, value: Any) -> Snapshot:
        return cls(value, _key(value, DEPTH, {}))

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)


def attributes(instance: Any) -> dict[str, Any]:
    """What an instance holds, in its `__dict__` and in its slots."""
    slots = [
        name
        for kind in type(instance).__mro__
        if "__slots__" in vars(kind)
        for name, member in vars(kind).items()
        if isinstance(member, types.MemberDescriptorType) and hasattr(instance, name)
    ]
    return {**getattr(instance, "__dict__", {}), **{name: getattr(instance, name) for name in slots}}


class _ByIdentity:
    """Compares by `is`, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _key(value: Any, depth: int, seen: dict[_ByIdentity, int]) -> Any:
    if isinstance(value, numbers.Number | np.bool_ | str | bytes | range | frozenset | types.CodeType | None):
        return type(value), value
    if isinstance(value, np.ndarray):
        return value.shape, str(value.dtype), hashlib.sha256(value.tobytes()).digest()
    identity = _ByIdentity(value)
    if identity in seen:  # objects may refer to each other
        return seen[identity]
    if not depth or (parts := _parts(value)) is None:
        return identity
    if not isinstance(value, tuple):  # whether two equal tuples are one object is an accident
        seen[identity] = len(seen)
    return type(value), *(_key(part, depth - 1, seen) if type(part) is not _ByIdentity else part for part in parts)


def _parts(value: Any) -> list[Any] | None:
    """All that the behaviour of `value` depends on, or None if it counts by identity."""
    match value:
        case jax.Array() | types.ModuleType() | types.BuiltinFunctionType():
            return None
        case Mapping():
            return [type(value), *_items(value)]
        case list() | tuple() | set():
            return [type(value), *value]
        case type():
            own = [kind for kind in value.__mro__ if not _is_library_class(kind)]
            return [_ByIdentity(value), *(part for kind in own for part in _items(_members(kind)))] if own else None
        case types.FunctionType():
            is_library = _is_library(value.__globals__.get("__name__"))
            return None if is_library else [value.__code__, value.__defaults__, value.__kwdefaults__, *_reads(value)]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case property():
            return [value.fget]
        case staticmethod() | classmethod():
            return [value.__func__]
    if not (hasattr(value, "__dict__") or hasattr(value, "__slots__")):
        return None
    held = attributes(value)
    # An instance of a library's class may keep its code or state where Python cannot see it.
    is_opaque = _is_library_class(type(value)) and (callable(value) or not held)
    return [type(value), *_items(held), _ByIdentity(value) if is_opaque else None]


def _items(values: Mapping[Any, Any]) -> list[Any]:
    return [part for item in values.items() for part in item]


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in LIBRARIES


def _is_library_class(kind: type) -> bool:
    # A class made by a call, as of `make_dataclass`, may be credited to the module that made it.
    is_made = kind.__module__ in ("types", "abc") and not hasattr(sys.modules[kind.__module__], kind.__name__)
    return _is_library(kind.__module__) and not is_made


def _members(kind: type) -> dict[str, Any]:
    """A class's attributes and methods, without those that Python adds and changes by itself."""
    written = ("__call__", "__getattr__", "__getitem__")
    return {name: member for name, member in vars(kind).items() if not name.startswith("__") or name in written}


def _reads(function: types.FunctionType) -> Iterator[Any]:
    """The variables outside a function that its code names, with the attributes that it names of a user's modules."""
    code, scope = function.__code__, function.__globals__
    values = [scope[name] for name in _names(code, "LOAD_GLOBAL") if name in scope]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not assigned yet
            values.append(cell.cell_contents)
    for module in [value for value in values if isinstance(value, types.ModuleType)]:
        if not _is_library(module.__name__):
            values += [vars(module)[name] for name in _names(code, "LOAD_ATTR", "LOAD_METHOD") if name in vars(module)]
    # Such a list is usually a log, whose growth must not recompile.
    return (_ByIdentity(value) if isinstance(value, list) else value for value in values)


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType, *operations: str) -> tuple[str, ...]:
    """The names that these operations take in `code`, and in the functions that it defines."""
    own = [instruction.argval for instruction in dis.get_instructions(code) if instruction.opname in operations]
    inner = [name for part in code.co_consts if isinstance(part, types.CodeType) for name in _names(part, *operations)]
    return tuple(dict.fromkeys(own + inner))

"""Containers of arrays as JSON, with each array replaced by the name that it is stored under."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import jax

from jadmm._core import PyTree


def encode(tree: PyTree, store: Callable[[Any], str], any_key: bool = False) -> Any:
    """Dicts keep their order. A class cannot be stored without pickle, so its instance is the tuple of its arrays.

    With `any_key`, a key that JSON cannot hold becomes its text.
    """
    if tree is None:
        return None
    if type(tree) is dict:
        return {"dict": [[_encode_key(key, any_key), encode(value, store)] for key, value in tree.items()]}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [encode(item, store) for item in tree]}
    leaves = jax.tree.leaves(tree)
    return store(tree) if leaves and leaves[0] is tree else encode(tuple(leaves), store)


def decode(node: Any, fetch: Callable[[str], Any]) -> PyTree:
    if node is None or isinstance(node, str):
        return node and fetch(node)
    ((kind, items),) = node.items()
    if kind == "dict":
        return {_decode_key(key): decode(value, fetch) for key, value in items}
    return {"list": list, "tuple": tuple}[kind](decode(item, fetch) for item in items)


def _encode_key(key: Any, any_key: bool) -> Any:
    if isinstance(key, tuple):
        return [_encode_key(part, any_key) for part in key]
    if isinstance(key, str | numbers.Integral):
        return key if isinstance(key, str) else int(key)
    if not any_key:
        raise TypeError(f"a checkpoint can store names that are strings, integers or tuples of those, not {key!r}")
    return key if isinstance(key, float) else str(key)


def _decode_key(key: Any) -> Any:
    return tuple(map(_decode_key, key)) if isinstance(key, list) else key

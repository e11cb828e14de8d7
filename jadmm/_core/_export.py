"""Results that `jax.export` can serialise."""

from __future__ import annotations

import json
import operator
from typing import Any, TypeVar

import jax

Kind = TypeVar("Kind", bound=type)


def exportable(kind: Kind) -> Kind:
    """Register a named tuple, or a `Module` whose static fields are names or tuples of names."""
    name = f"jadmm.{kind.__name__}"  # stored programs depend on it
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            kind, serialized_name=name, serialize_auxdata=_to_bytes, deserialize_auxdata=_from_bytes
        )
    return kind


def _to_bytes(structure: Any) -> bytes:
    return json.dumps(structure, default=operator.index).encode()


def _from_bytes(data: bytes) -> Any:
    def with_tuples(value: Any) -> Any:
        return tuple(map(with_tuples, value)) if isinstance(value, list) else value

    return with_tuples(json.loads(data))

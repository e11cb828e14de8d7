"""A digest that tells problems apart, and is the same in every run of a script on any number of devices."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jadmm._checkpoint._digests import checksums, json_digest
from jadmm._core import Extension, Graph, Traced, like, operations, trace
from jadmm._problem import Group, Problem

PLACEMENT = re.compile("sharding|mesh|layout|device")  # the parameters of an operation that say where it runs


def fingerprint(problem: Problem) -> dict[str, str]:
    """A digest of a problem's functions, operators and data, with the releases that can reproduce it."""
    from jadmm import __version__

    arrays: list[Any] = []
    outline = _outline([problem, list(map(_users_code, problem._groups))], arrays)
    digest = json_digest([outline, checksums(arrays)])
    return {"made_by": f"jadmm {__version__}, jax {jax.__version__}", "digest": digest}


def _users_code(group: Group) -> Traced | None:
    """What a group computes, if it holds a user's subclass: its methods are in none of its fields."""

    def results(member: Group, x: Array) -> list[Array]:
        proxes = [part._prox(x, 1.0) for part in (member.function, member.domain) if _is_extended(part) and part]
        values = [part._value(x) for part in (member.function, member.smooth) if _is_extended(part) and part]
        return [*proxes, *values, *(part._apply(x) for part in member.operators.values() if _is_extended(part))]

    if not _is_extended(group):
        return None
    return trace(lambda group, x: group.map(results, x), jax.tree.map(like, group), group.struct)


def _is_extended(tree: Any) -> bool:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Extension))
    return any(isinstance(node, Extension) for node in nodes)


def _outline(value: Any, arrays: list[Any]) -> Any:
    """`value` as JSON, but for the entries of its arrays, which join `arrays`."""

    def outline(value: Any) -> Any:
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            arrays.append(_numbers(value))
        match value:
            case jax.Array() | np.ndarray() | np.generic() | jax.ShapeDtypeStruct():
                return [value.shape, str(value.dtype)]
            case tuple() | list():
                return list(map(outline, value))
            case dict():
                return [outline(item) for item in sorted(value.items(), key=lambda item: str(item[0]))]
            case frozenset() | set():
                return sorted(map(outline, value), key=json.dumps)
            case type():
                return value.__name__
            case jax.tree_util.PyTreeDef():
                return outline([value.node_data(), value.children()])
        if operations(value) is not None:
            return outline([_wiring(value if isinstance(value, Graph) else Graph(value, None)), *_constants(value)])
        if dataclasses.is_dataclass(value):
            return outline([type(value), *(getattr(value, field.name, None) for field in dataclasses.fields(value))])
        # A callable is a derivative rule, or a field that `_users_code` has traced. Addresses differ between runs.
        return None if callable(value) else repr(value) if isinstance(value, str) else re.sub("0x\\w+", "", repr(value))

    return outline(value)


def _numbers(array: Any) -> Any:
    return jax.random.key_data(array) if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) else array


def _wiring(graph: Graph) -> list[Any]:
    """Each operation with its parameters and operands. A value is a literal, or else numbered where it first occurs."""
    inputs, steps, outputs = graph.unrolled()
    numbers: dict[Any, int] = {}

    def named(values: list[Any]) -> list[Any]:
        return [
            value.origin if isinstance(value.origin, np.ndarray) else numbers.setdefault(value, len(numbers))
            for value in values
        ]

    wiring = [named(inputs)]
    for step in steps:
        parameters = {name: value for name, value in step.parameters.items() if not PLACEMENT.search(name)}
        wiring.append([step.name, parameters, named(step.inputs), named(step.outputs)])
    return [*wiring, named(outputs)]


def _constants(code: Any) -> Iterator[Any]:
    """The arrays that code and the calls in it hold, which `Graph.unrolled` leaves out."""
    yield from (array if isinstance(array, jax.Array) else np.asarray(array) for array in getattr(code, "consts", ()))
    for _, parameters in operations(code) or ():
        for parameter in parameters.values():
            yield from _constants(parameter)

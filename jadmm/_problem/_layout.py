"""The names and containers in which the user wrote a problem, and conversion to and from them."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Packing, PyTree, as_array, cast


@dataclasses.dataclass(frozen=True)
class Layout:
    """Kept as static data, because JAX flattens dicts in sorted order and the written order matters.

    Attributes:
        batches: Each block's leading axis: `(K,)` for a stack, else `()`.
        constraints: Their names; `(None,)` for a lone unnamed one.
        senses: 0 for an equality, +1 for ≤ and −1 for ≥.
        advice: What to add to an error about names.
        is_widened: Whether the data were given in single precision, though they are now in double.
    """

    container: type
    names: tuple[Hashable, ...]
    packings: tuple[Packing, ...]
    batches: tuple[tuple[int, ...], ...]
    constraints: tuple[Hashable, ...]
    targets: tuple[ShapeDtypeStruct, ...]
    senses: tuple[int, ...]
    advice: str = ""
    is_widened: bool = dataclasses.field(default=False, repr=False)

    def by_block(self, values: Sequence[Any]) -> PyTree:
        """One value per block, in the user's container."""
        return dict(zip(self.names, values, strict=True)) if self.container is dict else self.container(values)

    def in_order(self, values: Any, what: str) -> list[Any]:
        """The inverse of `by_block`."""
        if self.container is dict:
            if isinstance(values, Mapping) and set(values) == set(self.names):
                return [values[name] for name in self.names]
            found = list(values) if isinstance(values, Mapping) else type(values).__name__
            raise ValueError(f"{what} must be a dict with the keys {list(self.names)}, but got {found}{self.advice}")
        if not isinstance(values, list | tuple) or len(values) != len(self.names):
            raise ValueError(f"{what} must be a list or tuple with an entry for each of the {len(self.names)} blocks")
        return list(values)

    def unpack(self, arrays: Sequence[Array]) -> PyTree:
        """The user's x from one array per block."""
        return self.by_block([packing.unpack(array) for packing, array in zip(self.packings, arrays, strict=True)])

    def pack(self, x: PyTree, what: str = "x") -> tuple[Array, ...]:
        """One array per block from the user's x."""
        arrays = []
        entries = zip(self.names, self.packings, self.batches, self.in_order(x, what), strict=True)
        for name, packing, batch, value in entries:
            with blaming(f"{what}: block {name!r}"):
                leaves = list(map(as_array, packing.treedef.flatten_up_to(value)))
            for leaf, struct in zip(leaves, packing.leaves, strict=True):
                if leaf.shape != batch + struct.shape:
                    raise ValueError(f"{what}: block {name!r} has shape {batch + struct.shape}, not {leaf.shape}")
            arrays.append(packing.pack(packing.treedef.unflatten(leaves), batch))
        return tuple(arrays)

    def by_constraint(self, values: Sequence[Any]) -> PyTree:
        """One value per constraint, shaped like the user's `rhs`."""
        return values[0] if self.constraints == (None,) else dict(zip(self.constraints, values, strict=True))

    def pack_dual(self, dual: PyTree, what: str = "dual") -> tuple[Array, ...]:
        """One array per constraint from something shaped like the user's `rhs`."""
        if self.constraints == (None,):
            if dual is None or isinstance(dual, Mapping):
                raise ValueError(f"{what} must be an array of shape {self.targets[0].shape}, not {type(dual).__name__}")
            dual = {None: dual}
        elif not isinstance(dual := dual if dual is not None else {}, Mapping) or set(dual) != set(self.constraints):
            raise ValueError(f"{what} must be a dict with the keys {list(self.constraints)}{self.advice}")
        arrays = [as_array(dual[name]) for name in self.constraints]
        for name, array, target in zip(self.constraints, arrays, self.targets, strict=True):
            if jnp.shape(array) != target.shape:
                raise ValueError(f"{what}: {describe(name)} has shape {target.shape}, not {jnp.shape(array)}")
        return tuple(jax.tree.map(lambda array, target: cast(array, target.dtype), arrays, list(self.targets)))


def describe(constraint: Hashable) -> str:
    return "rhs" if constraint is None else f"constraint {constraint!r}"


@contextlib.contextmanager
def blaming(culprit: str | Callable[[], str]) -> Iterator[None]:
    """Prefix errors with the part of the user's problem that caused them. A callable names it on demand."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        kind = TypeError if isinstance(error, TypeError) and "shape" not in str(error) else ValueError
        raise kind(f"{culprit() if callable(culprit) else culprit}: {error}") from error

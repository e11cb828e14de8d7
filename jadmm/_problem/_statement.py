"""How the blocks and rows of a problem stand to the variables and constraints that were written as expressions."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping, Sequence

from jax import Array

from jadmm._core import Module, PyTree, Shape, cast, namespace, static, to_array
from jadmm._problem._group import Group
from jadmm._problem._layout import Layout, blaming


@dataclasses.dataclass
class Reading:
    """A solution's blocks and multipliers by name, and the normals to domains that have been found from them."""

    groups: Mapping[Hashable, Group]
    x: Mapping[Hashable, Array]
    dual: Mapping[Hashable, Array]
    normals: dict[Hashable, Array] = dataclasses.field(default_factory=dict)


class Multiplier(Module):
    """Where the multiplier of one written constraint is found."""

    def read(self, reading: Reading) -> Array:
        raise NotImplementedError


class Statement(Module):
    """What `minimize` was given, as far as the solution has to mirror it.

    Attributes:
        shares: For each multiplier, the position and the shape of each written constraint that it holds a part of.
        stacks: The name of each block that holds several variables as its rows, with their names.
        constant: The objective's constant term, or None.
        definitions: Each auxiliary block with the row in which its operator is −1, each after those that it needs.
        container: That of the constraints; None for a lone one.
        symmetries: The name of each symmetric block, and whether it is Hermitian.
    """

    multipliers: tuple[Multiplier, ...]
    constant: Array | None
    shares: tuple[tuple[tuple[int, Shape], ...], ...] = static()
    variables: tuple[str, ...] = static()
    stacks: tuple[tuple[str, tuple[str, ...]], ...] = static()
    definitions: tuple[tuple[str, str], ...] = static()
    container: type | None = static()
    keys: tuple[Hashable, ...] = static()
    symmetries: tuple[tuple[str, bool], ...] = static(default=())
    is_maximised: bool = static(default=False)

    def by_constraint(self, values: Sequence[Array]) -> PyTree:
        if self.container is dict:
            return dict(zip(self.keys, values, strict=True))
        return values[0] if self.container is None else self.container(values)

    def completed(self, x: PyTree, what: str, groups: Sequence[Group], rhs: Sequence[Array], layout: Layout) -> PyTree:
        """Values of all the blocks, from those of the written variables or of all."""
        if isinstance(x, Mapping) and set(x) == set(layout.names):
            return x
        count = len(self.variables) - sum(len(rows) - 1 for _, rows in self.stacks)  # their blocks come first
        if self.stacks:
            x = self._stacked(x, what)
        own = dataclasses.replace(
            layout,
            names=layout.names[:count],
            packings=layout.packings[:count],
            batches=layout.batches[:count],
            advice="",
        )
        known = dict(zip(own.names, own.pack(x, what), strict=True))
        by_name = dict(zip(layout.names, groups, strict=True))
        for name, row in self.definitions:
            index = layout.constraints.index(row)
            others = (other for other in known if index in by_name[other].operators)
            value = sum((by_name[other].images(index, known[other]) for other in others), -rhs[index])
            known[name] = cast(value, by_name[name].source.dtype)
        return known

    def _stacked(self, x: PyTree, what: str) -> dict[str, Array]:
        if not isinstance(x, Mapping) or set(x) != set(self.variables):
            found = list(x) if isinstance(x, Mapping) else type(x).__name__
            raise ValueError(f"{what} must be a dict with the keys {list(self.variables)}, but got {found}")
        blocks = dict(x)
        for name, rows in self.stacks:
            with blaming(f"{what}: the variables {name}"):
                values = [to_array(blocks.pop(row)) for row in rows]
                blocks[name] = namespace(values).stack(values)
        return blocks

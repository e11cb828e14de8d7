"""The two sets of blocks that Gauss-Seidel and mixed methods alternate between.

Section 5.3 of Lu, Feng, Yan and Lin, "A unified alternating direction method of multipliers by
majorization minimization". Blocks count as orthogonal when they share no constraint.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jadmm._core import Module, static
from jadmm._problem import Arrays, Group, Program


class BlockSet(Module):
    """Groups that are updated against the same multiplier.

    Attributes:
        in_turn: Whether the members of its one group go one after another instead.
        masks: For each group, which members are in the set; None for all. Masks let a partition depend on
            traced values, and need no gather on a sharded stack.
    """

    groups: tuple[int, ...] = static()
    in_turn: bool = static(default=False)
    masks: Arrays | None = None


class TwoColouring:
    """A split in two, built from wishes that two groups be together or apart. Earlier wishes win."""

    def __init__(self, count: int) -> None:
        self.components, self.colours = list(range(count)), [False] * count

    def join(self, a: int, b: int, apart: bool) -> bool:
        """Whether the wish could be met."""
        wrong, component = (self.colours[a] != self.colours[b]) != apart, self.components[b]
        if component == self.components[a]:
            return not wrong
        for index in [index for index, other in enumerate(self.components) if other == component]:
            self.components[index], self.colours[index] = self.components[a], self.colours[index] != wrong
        return True

    def oriented(self, wishes: Sequence[tuple[int, bool]]) -> list[bool]:
        """The colours, with each connected component flipped to grant its first wish: a group and its colour."""
        flips: dict[int, bool] = {}
        for index, colour in wishes:
            flips.setdefault(self.components[index], self.colours[index] != colour)
        return [colour != flips[component] for colour, component in zip(self.colours, self.components, strict=True)]


def is_summed(group: Group) -> bool:
    """Whether the members of a group share a constraint with each other."""
    return any(group.sharing(k) > 1 for k in group.operators)


def _meet(program: Program, first: int, second: int) -> bool:
    return bool(program.groups[first].operators.keys() & program.groups[second].operators.keys())


def all_at_once(program: Program) -> tuple[BlockSet, ...]:
    return (BlockSet(tuple(range(len(program.groups)))),)


def one_by_one(program: Program) -> tuple[BlockSet, ...]:
    return tuple(BlockSet((index,), in_turn=is_summed(group)) for index, group in enumerate(program.groups))


def sets_of(in_first: Sequence[bool] | Sequence[Array]) -> tuple[BlockSet, ...]:
    """The two sets, from a bool or a mask for each group. One that is known to be empty is left out."""
    indices = tuple(range(len(in_first)))
    if not isinstance(in_first[0], bool):
        return tuple(
            BlockSet(indices, masks=tuple(jnp.equal(mask, side) for mask in in_first)) for side in (True, False)
        )
    sides = (tuple(index for index in indices if in_first[index] == side) for side in (True, False))
    return tuple(BlockSet(side) for side in sides if side)


def first_set(program: Program, norms: Sequence[dict[int, Array]]) -> Sequence[bool] | Sequence[Array]:
    """B₁ by the paper's three cases, from each member's ‖A_ki‖² in each constraint."""
    totals = [sum(own.values(), group.per_member(0)) for group, own in zip(program.groups, norms, strict=True)]
    return orthogonal_partition(program) or _balanced_partition(program, totals)


def orthogonal_partition(program: Program) -> list[bool] | None:
    """Case II: which groups go first so that no two blocks of a set share a constraint, if that can be."""
    indices, colouring = range(len(program.groups)), TwoColouring(len(program.groups))
    pairs = (pair for pair in itertools.combinations(indices, 2) if _meet(program, *pair))
    if any(map(is_summed, program.groups)) or not all(colouring.join(*pair, apart=True) for pair in pairs):
        return None
    return colouring.oriented([(index, True) for index in indices])


def _balanced_partition(program: Program, squared_norms: Sequence[Array]) -> Arrays:
    """Cases I and III: which members go first, to make (n₁ − 1) Σ_B₁ ‖A_i‖² + (n₂ − 1) Σ_B₂ ‖A_i‖² least.

    Mutually orthogonal blocks stay together and count as one. The term −‖A_B₁‖² is left out, as in
    the paper's footnote 2.
    """
    clusters: list[list[int]] = []
    for index in range(len(program.groups)):
        fits = (
            cluster
            for cluster in clusters
            if not any(is_summed(program.groups[i]) or _meet(program, i, index) for i in cluster)
        )
        cluster = None if is_summed(program.groups[index]) else next(fits, None)
        if cluster is None:
            clusters.append([index])
        else:
            cluster.append(index)
    sizes = [
        squared_norms[cluster[0]]
        if is_summed(program.groups[cluster[0]])
        else jnp.max(jnp.stack([jnp.max(squared_norms[index]) for index in cluster]), keepdims=True)
        for cluster in clusters
    ]
    chosen, masks, offset = _largest_first(jnp.concatenate(sizes)), {}, 0
    for cluster, size in zip(clusters, sizes, strict=True):
        part, offset = chosen[offset : offset + len(size)], offset + len(size)
        for index in cluster:
            batch = program.groups[index].batch
            masks[index] = jnp.broadcast_to(part if batch else part[0], batch)
    return tuple(masks[index] for index in range(len(masks)))


def _largest_first(sizes: Array) -> Array:
    order = jnp.argsort(sizes, descending=True, stable=True)
    sums = jnp.cumsum(sizes[order])
    others = jnp.arange(len(sizes), dtype=sizes.dtype)  # n₁ − 1
    costs = others * sums + (len(sizes) - others - 2) * (sums[-1] - sums)
    return jnp.argsort(order) <= jnp.argmin(costs)

"""The two sets of blocks that Gauss-Seidel and mixed methods alternate between.

Section 5.3 of Lu, Feng, Yan and Lin, "A unified alternating direction method of multipliers by
majorization minimization". Blocks count as orthogonal when they share no constraint.
"""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jadmm._problem import Arrays, Program
from jadmm.solvers._stage import Stage


def is_summed(program: Program, index: int) -> bool:
    """Whether the members of a group share a constraint with each other."""
    group = program.groups[index]
    return any(group.sharing(k) > 1 for k in group.operators)


def _meet(program: Program, first: int, second: int) -> bool:
    return bool(program.groups[first].operators.keys() & program.groups[second].operators.keys())


def two_stages(in_first: Sequence[bool]) -> tuple[Stage, ...]:
    """The stages for a partition of whole groups. An empty set makes no stage."""
    sides = (tuple(index for index, first in enumerate(in_first) if first == side) for side in (True, False))
    return tuple(Stage(side) for side in sides if side)


def orthogonal_partition(program: Program) -> list[bool] | None:
    """Case II: which groups go first so that no two blocks of a set share a constraint, if that can be."""
    indices = range(len(program.groups))
    if any(is_summed(program, index) for index in indices):
        return None
    sides: dict[int, bool] = {}
    for root in indices:
        waiting = [] if root in sides else [root]
        sides.setdefault(root, True)
        while waiting:
            index = waiting.pop()
            for other in (other for other in indices if other != index and _meet(program, index, other)):
                if other not in sides:
                    sides[other] = not sides[index]
                    waiting.append(other)
                elif sides[other] == sides[index]:
                    return None
    return [sides[index] for index in indices]


def balanced_partition(program: Program, squared_norms: Sequence[Array]) -> Arrays:
    """Cases I and III: which members go first, to make (n₁ − 1) Σ_B₁ ‖A_i‖² + (n₂ − 1) Σ_B₂ ‖A_i‖² least.

    Mutually orthogonal blocks stay together and count as one. The term −‖A_B₁‖² is left out, as in
    the paper's footnote 2.
    """
    units: list[list[int]] = []
    for index in range(len(program.groups)):
        fits = (unit for unit in units if not any(is_summed(program, i) or _meet(program, i, index) for i in unit))
        unit = None if is_summed(program, index) else next(fits, None)
        if unit is None:
            units.append([index])
        else:
            unit.append(index)
    sizes = [
        squared_norms[unit[0]]
        if is_summed(program, unit[0])
        else jnp.max(jnp.stack([jnp.max(squared_norms[index]) for index in unit]), keepdims=True)
        for unit in units
    ]
    chosen, masks, offset = _largest_first(jnp.concatenate(sizes)), {}, 0
    for unit, size in zip(units, sizes, strict=True):
        part, offset = chosen[offset : offset + len(size)], offset + len(size)
        for index in unit:
            batch = program.groups[index].batch
            masks[index] = jnp.broadcast_to(part if batch else part[0], batch)
    return tuple(masks[index] for index in range(len(masks)))


def _largest_first(sizes: Array) -> Array:
    order = jnp.argsort(sizes, descending=True, stable=True)
    sums = jnp.cumsum(sizes[order])
    others = jnp.arange(len(sizes), dtype=sizes.dtype)  # n₁ − 1
    costs = others * sums + (len(sizes) - others - 2) * (sums[-1] - sums)
    return jnp.argsort(order) <= jnp.argmin(costs)

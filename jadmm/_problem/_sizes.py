"""How large a point is in the problem's units, and how large it has reason to be."""

from __future__ import annotations

import math
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jadmm._core import Numeric, divide, run_if
from jadmm._problem._group import Group
from jadmm._problem._program import Arrays, Program
from jadmm._problem._units import Units, largest_by_part

CREDIBLE = 100  # how far a size at the point may exceed what the data and the objective account for
DIGITS = 1e-6  # of that limit, which the rounding of a start may not exceed


def by_part(units: Units, values: Iterable[Array]) -> Arrays:
    return largest_by_part(values, units.group_parts, len(units.length), units.length[0].dtype)


def member_rms(group: Group, x: Array) -> Array:
    return group.norms(x) / math.sqrt(group.size)


def balanced_length(program: Program, units: Units, x: Arrays) -> Arrays:
    """For each part, the size of its largest variable in balanced units. A slack may be any size, and is left out."""
    entries = zip(program.groups, x, units.gains, units.column_shapes, program.blocks, strict=True)
    return by_part(
        units, (bool(run) * gain * member_rms(g, jnp.abs(part) * shape) for g, part, gain, shape, run in entries)
    )


def credible_sizes(program: Program, units: Units, length: Arrays, objective: Numeric) -> tuple[Arrays, Arrays]:
    """For each part, the most that a balanced variable and a balanced multiplier count as in any scale.

    A point may lie far out along a direction that changes neither the constraints nor the objective. So the limits come
    from the data, and from what it takes to make an `objective` of this size. Data that say nothing set no limit.
    """
    share = objective / math.sqrt(sum(group.struct.size for group in program.groups))

    def limits(data: Arrays, other: Arrays) -> Arrays:
        pairs = zip(data, other, strict=True)
        return tuple(jnp.where(own > 0, CREDIBLE * jnp.fmax(own, divide(share, by)), jnp.inf) for own, by in pairs)

    return limits(units.extent, units.slope), limits(by_part(units, units.group_slopes), length)


def is_lost(program: Program, units: Units, x: Arrays) -> Array:
    """Whether x lies so far out along such a direction that its rounding would hide the constraints."""
    length = balanced_length(program, units, x)

    def is_beyond(objective: Numeric) -> Array:
        limits = credible_sizes(program, units, length, objective)[0]
        return jnp.any(program.rounding * jnp.stack(length) > DIGITS * jnp.stack(limits))

    return run_if(is_beyond(0.0), lambda: is_beyond(jnp.abs(program.objective(x))), jnp.array(False))

"""The shapes of the second-order methods' steps and penalties: diagonals that equilibrate the columns and the rows."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jadmm._core import finite_or, squared
from jadmm._problem import Arrays, Chain, Group, Scaling, users
from jadmm.solvers._parts._diagonals import probed_squares, reduced
from jadmm.solvers._parts._weights import natural_penalty


def equilibrated(form: Chain, scaling: Scaling) -> tuple[Arrays, Arrays]:
    """Steps and penalties under which x and the multiplier have about the same size.

    A column's size comes from the problem's units, and a row's from the columns. A slack or an error says nothing about
    the units of its rows, so it follows them.
    """
    program, sources = form.reduced, form.sources()
    groups = program.groups
    followed = {i: k for i in range(len(groups)) if (k := program.entrywise_constraint(i)) is not None}
    for k in range(len(program.rhs)):
        if followed.keys() >= set(sharing := users(groups, k)):
            del followed[sharing[0]]
    levels = [natural_penalty(scaling, scaling.group_parts[source]) for source in sources]
    sizes = {
        i: group.spread(scaling.gains[source]) * scaling.column_shapes[source]
        for i, (group, source) in enumerate(zip(groups, sources, strict=True))
        if i not in followed
    }
    rows = probed_squares(
        lambda x: program.total(groups[i].forward(x[i] / size) for i, size in sizes.items()),
        {i: groups[i].struct for i in sizes},
    )
    rows, columns = tuple(map(_positive, rows)), {i: squared(size) for i, size in sizes.items()}
    for i, k in followed.items():
        entries = groups[i].forward(jnp.ones(groups[i].struct.shape, groups[i].struct.dtype))[k]
        columns[i] = _positive(squared(entries) / rows[k])
    steps = tuple(for_prox(group, 1 / (levels[i] * columns[i])) for i, group in enumerate(groups))
    return steps, tuple(levels[users(groups, k)[0]] / row for k, row in enumerate(rows))


def _positive(sizes: Array) -> Array:
    """An empty row or column takes the size of the largest."""
    largest = jnp.max(sizes := finite_or(sizes))
    return jnp.where(sizes > 0, sizes, jnp.where(largest > 0, largest, 1))


def for_prox(group: Group, weights: Array) -> Array:
    """`weights`, averaged over the axes along which the group's prox needs one step."""
    weights = jnp.broadcast_to(weights, group.struct.shape)
    if group.function._is_elementwise:
        return weights
    axes = group.inspect(lambda member: member.function._step_axes(member.source.ndim))
    return group.map(lambda _, part: reduced(part, axes), weights)

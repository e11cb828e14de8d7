"""The sizes that errors are measured against. They come from the point, and the data can only lower them."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jadmm._core import divide, epsilon, finite_or, geometric_mean, inner, is_double, noise, squared, sums
from jadmm._problem import Arrays, Group, Program, Scaling, by_part
from jadmm.functions._restriction import Restricted

OWN_SIZE = 30  # an entry whose terms are this much smaller than the others' is held to its own size
ROUNDING = 8  # in machine precisions
NUDGE = 0.1  # the relative move over which a function's values show its curvature


class Fractions(NamedTuple):
    """How small a scale may get. Times the default tolerance, both are a little above rounding.

    Attributes:
        cancelled: Next to what a product would be if nothing in it cancelled.
        floor: Next to any other size at the point.
    """

    cancelled: float
    floor: float


def fractions(dtype: DTypeLike) -> Fractions:
    return Fractions(1e-2, 1e-5) if is_double(dtype) else Fractions(1e-1, 2e-2)


class Scale(NamedTuple):
    """The sizes that each entry of a residual is compared with.

    Attributes:
        divisor: What it is divided by.
        terms: The size of the terms that were summed into it.
        typical: The size of those of a typical entry, in this one's units.
    """

    divisor: Array
    terms: Array
    typical: Array

    def capped(self, most: Array, count: float) -> Scale:
        """The scale if no entry's terms were above `most`, among `count`² entries."""
        terms, typical = jnp.minimum(self.terms, most), jnp.minimum(self.typical, most)
        return Scale(jnp.minimum(self.divisor, count * most), terms, typical)

    def beyond_rounding(self, error: Array, of_data: float = 0.0) -> Array:
        """`error` without the entries that rounding explains, in the arithmetic or `of_data`."""
        share = max(ROUNDING * epsilon(error.dtype), 2 * of_data)
        return jnp.where(jnp.abs(error) <= share * (self.terms + self.typical), 0, error)


def entry_scale(whole: Array, terms: Array, typical: Array, count: float) -> Array:
    """The norm of the `whole`, except for an entry that is far smaller, even with a `typical` size added."""
    return jnp.where(typical > 0, jnp.minimum(whole, OWN_SIZE * count * (terms + typical)), whole)


def _least_known(first: Array, second: Array) -> Array:
    """The smaller of two sizes, where 0 means unknown."""
    return jnp.where((first > 0) & ((first < second) | (second == 0)), first, second)


def _scrambled(x: Array, seed: int) -> Array:
    """`x` with random signs, so that a product with it has the size that it would have if nothing cancelled."""
    return jnp.where(noise(jax.ShapeDtypeStruct(x.shape, jnp.float32), seed) > 0, x, -x)


def row_scales(program: Program, scaling: Scaling, x: Arrays, length: Arrays) -> tuple[Arrays, list[Scale]]:
    """Ax − b and its scale, for each constraint."""
    cancelled, floor = fractions(program.precision)
    images = list(map(Group.forward, program.groups, x))
    written = [index for index, run in enumerate(program.blocks) if run]
    uncancelled = program.total(program.groups[i].forward(_scrambled(x[i], i)) for i in written)
    demanded = program.residual(program.total(image for i, image in enumerate(images) if i not in written))

    def scale(k: int) -> Scale:
        part, count = scaling.row_parts[k], math.sqrt(program.rhs[k].size)
        shared = [i for i in written if program.groups[i].sharing(k) > 1 and k not in (program.groups[i].columns or ())]
        whole = [images[i][k] for i in written if k in images[i] and i not in shared]
        squares = sums(*map(squared, (demanded[k], cancelled * uncancelled[k], *whole)))
        sizes = [jnp.sqrt(functools.reduce(jnp.maximum, squares)), floor * count * length[part] / scaling.rows[k]]
        sizes += [jnp.max(program.groups[i].norms(program.groups[i].images(k, x[i]))) for i in shared]
        terms = jnp.abs(demanded[k]) + jnp.abs(uncancelled[k])
        typical = scaling.row_gains[k] * _least_known(scaling.demand[part], length[part])
        return Scale(entry_scale(functools.reduce(jnp.maximum, sizes), terms, typical, count), terms, typical)

    return program.residual(program.total(images)), list(map(scale, range(len(program.rhs))))


def column_scales(program: Program, scaling: Scaling, dual: Arrays, forces: list[list[Array]]) -> list[Scale]:
    """The scale of stationarity for each group, from the `forces` that its function's subgradient must balance."""
    cancelled = fractions(program.precision).cancelled
    uncancelled = program.adjoint([_scrambled(part, k) for k, part in enumerate(dual)])
    squares = [
        group.several_sums(squared(part / group.spread(gain)), *map(squared, own))
        for group, part, gain, own in zip(program.groups, uncancelled, scaling.gains, forces, strict=True)
    ]
    mean_squares = (jnp.mean(own[0]) / group.size for group, own in zip(program.groups, squares, strict=True))
    price = tuple(map(jnp.sqrt, by_part(scaling, mean_squares)))

    def scale(i: int) -> Scale:
        group, count = program.groups[i], math.sqrt(program.groups[i].size)
        usual = scaling.gains[i] * price[scaling.group_parts[i]]
        whole = jnp.maximum(jnp.sqrt(functools.reduce(jnp.maximum, squares[i][1:])), cancelled * count * usual)
        terms = sum(map(jnp.abs, forces[i]), jnp.abs(uncancelled[i]))
        shared = group.spread(usual) * scaling.column_shapes[i]
        typical = _least_known(scaling.column_slopes[i], shared)
        return Scale(entry_scale(group.spread(whole), terms, typical, count), terms, jnp.minimum(typical, shared))

    return list(map(scale, range(len(program.groups))))


def data_slopes(program: Program, scaling: Scaling) -> Arrays:
    """The size that the data suggest for each entry of a gradient. It bounds `curvature_slopes` at no cost."""
    entries = zip(
        program.groups, scaling.group_parts, scaling.gains, scaling.column_shapes, scaling.origin_gradient, strict=True
    )
    return tuple(
        group.spread(scaling.slope[part] * gain) * shape + jnp.abs(first) for group, part, gain, shape, first in entries
    )


def curvature_slopes(program: Program, scaling: Scaling, x: Arrays, length: Arrays) -> tuple[Arrays, Arrays]:
    """For each entry, how much its gradient would change if x changed by its own size, at the present curvature.

    The second result includes the other blocks' part in that. Where gradients and multipliers vanish, it is what they
    are known next to.
    """
    groups, parts = program.groups, scaling.group_parts
    gains = [
        g.spread(gain) * shape for g, gain, shape in zip(groups, scaling.gains, scaling.column_shapes, strict=True)
    ]
    # A residual is known only as well as the other terms of its constraint.
    sizes = [jnp.abs(x[i]) + bool(g.operators) * length[parts[i]] / gains[i] for i, g in enumerate(groups)]
    changes = [group.map(_prox_curvature, part, size) for group, part, size in zip(groups, x, sizes, strict=True)]
    if program.has_smooth:
        changes = list(map(jnp.add, changes, _smooth_curvature(program, scaling, x, sizes)))
    # A multiplier is known as well as the least curved block fixes it.
    flatness = by_part(
        scaling, (divide(1, geometric_mean(change / gain)) for change, gain in zip(changes, gains, strict=True))
    )
    shared = [
        bool(g.operators) * divide(gain, flatness[part]) for g, gain, part in zip(groups, gains, parts, strict=True)
    ]
    return tuple(changes), tuple(map(jnp.minimum, map(jnp.add, changes, shared), data_slopes(program, scaling)))


def _jittered(x: Array, size: Array, seed: int) -> Array:
    return size.astype(x.dtype) * noise(x, seed)


def _smooth_curvature(program: Program, scaling: Scaling, x: Arrays, sizes: list[Array]) -> list[Array]:
    """|∇²g·move|, for a move of the given sizes and for one that would change g by its own value, as x may be 0."""
    (value, _), bend = jax.linearize(program.smooth_gradient, x)
    # The units of a gradient are the inverse of its variable's.
    directions = [divide(1, slopes, 1) for slopes in data_slopes(program, scaling)]
    moves = tuple(
        jnp.stack([_jittered(part, size, 2 * i), _jittered(part, direction, 2 * i + 1)])
        for i, (part, size, direction) in enumerate(zip(x, sizes, directions, strict=True))
    )
    changes = [finite_or(change) for change in jax.vmap(bend)(moves)[1]]
    energy = inner([move[1] for move in moves], [change[1] for change in changes])
    stretch = finite_or(jnp.sqrt(divide(jnp.abs(value), jnp.maximum(energy, 0))))
    return [jnp.abs(change[0]) + stretch * jnp.abs(change[1]) for change in changes]


def _prox_curvature(member: Group, x: Array, size: Array) -> Array:
    """The same from three values of a block's function. Zeros stay, so their kinks play no part."""
    function = member.function
    if function._is_indicator or (function.function if isinstance(function, Restricted) else function)._is_homogeneous:
        return jnp.zeros_like(size)
    move = _jittered(x, NUDGE * jnp.where(x == 0, 0, size), 0)
    # Only what stays inside the domain both ways.
    if function._is_elementwise:
        move = jnp.where((function._project(x + move) == x + move) & (function._project(x - move) == x - move), move, 0)
    values = jax.vmap(function._value)(jnp.stack([x + move, x, x - move]))
    # The terms of a value may cancel, and then its change shows their size.
    terms = jnp.max(jnp.abs(values)) + jnp.abs(values[0] - values[2]) / NUDGE**2
    energy = values[0] - 2 * values[1] + values[2] - ROUNDING * epsilon(x.dtype) * terms
    return divide(finite_or(jnp.maximum(energy, 0)), NUDGE**2 * member.size * size)

"""A ray that keeps Ax and the domains, and along which the objective falls without end."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import divide, finite_or, gradient, inner
from jadmm._optimality._certificates._evidence import (
    ABSORBED,
    MARGIN,
    accuracy,
    is_free,
    jittered,
    largest,
    maxima,
    sum_and_all,
)
from jadmm._problem import Arrays, Group, PrimalDual, Program
from jadmm.functions import Function
from jadmm.functions._restriction import Restricted


def proves_unbounded(
    program: Program, point: PrimalDual, gains: Arrays, moved: PrimalDual, cutoff: Array, seed: Array
) -> Array | bool:
    """Whether the variables' movement is such a ray.

    Entries that moved less than `cutoff` times the most, in balanced units, are taken for noise.
    """
    groups, tolerance = program.groups, accuracy(program)
    if program.coupling is None and all(cost._is_never_negative for group in groups for cost in _costs(group)):
        return False
    balanced = [jnp.abs(part) * group.spread(gain) for group, part, gain in zip(groups, moved.x, gains, strict=True)]
    most, longest = map(largest, zip(*map(maxima, balanced, moved.x), strict=True))
    ray = [jnp.where(size > cutoff * most, part / longest, 0) for size, part in zip(balanced, moved.x, strict=True)]

    base = [jnp.where(part == 0, x, 0) for x, part in zip(point.x, ray, strict=True)]

    def along(ray: list[Array]) -> tuple[Arrays, list[Any], list[Array]]:
        """The products that must vanish, and the values of the terms far out, per unit of distance."""
        found = [group.map(_far_out, x, part) for group, x, part in zip(groups, base, ray, strict=True)]
        values = [jnp.ravel(value) for _, values in found for value in values]
        if program.coupling is not None:
            distant = [x + _far(x) * part for x, part in zip(base, ray, strict=True)]
            values.append(program.coupling(program.scatter(distant))[None] / _far(distant[0]))
        return program.forward(ray), [bends for bends, _ in found], [*values, 0 * most[None]]

    images, bends, values = jax.vmap(along)([jittered(d, [1.0, 0.5], 0.5, 0.25, seed + i) for i, d in enumerate(ray)])
    # Summed one by one, since joining them would gather a sharded stack's.
    slope, half = functools.reduce(jnp.add, (jnp.sum(value[:2], axis=1) for value in values))
    doubt, holds = sum(jnp.sum(_size(value)) for value in values), jnp.abs(slope - 2 * half) < -0.1 * slope
    # A·ray is not exactly 0, and the multipliers say how much of the objective's fall that could explain.
    unpriced: list[tuple[Array, Any]] = [(bend, 0) for bend in jax.tree.leaves(bends)]
    for product, price in [*zip(images, point.dual, strict=True), *unpriced]:
        cost, vanishes = sum_and_all(jnp.abs(price) * _size(product), jnp.abs(product[0]) <= tolerance * _size(product))
        doubt, holds = doubt + cost, holds & vanishes
    for group, x, part in zip(groups, point.x, ray, strict=True):
        holds &= jnp.all(group.map(functools.partial(_recedes, tolerance=tolerance), x, part))
    return holds & (slope < -MARGIN * tolerance * doubt)


def _size(probed: Array) -> Array:
    """What a value would be if nothing in it cancelled, from how the probes differ from half the ray."""
    _, half, *others = probed
    return 4 * largest(finite_or(jnp.abs(other - half)) for other in others)


def _far(x: Array) -> float:
    """As far as squares can be summed without overflow, so that the faintest curvature shows."""
    return float(jnp.finfo(x.dtype).max) ** 0.4


def _costs(group: Group) -> list[Function]:
    """A block's terms without its sets."""
    function = group.function.function if isinstance(group.function, Restricted) else group.function
    return [cost for cost in (function, group.smooth) if cost is not None and not cost._is_indicator]


def _far_out(member: Group, x: Array, ray: Array) -> tuple[list[Array], list[Array]]:
    """For one block: the curvature of its quadratic costs along a ray, and the slopes of its costs.

    Rounding in the ray would bend a quadratic upwards so far out, so those are taken apart.
    """
    bends, slopes = [], []
    for cost in _costs(member):
        # The Hessian of a least-squares term would square its condition number.
        if (operator := cost._least_squares_operator) is not None:
            bends.append(operator._apply(ray))
        elif cost._is_quadratic and not (cost._is_elementwise or cost._has_least_squares):
            derivative = functools.partial(gradient, cost._value)
            (_, slope), (_, bend) = jax.jvp(derivative, (jnp.zeros_like(x),), (ray,))
            bends.append(bend)
            slopes.append(inner(slope, ray))
        else:
            slopes.append(cost._value(x + _far(x) * ray) / _far(x))
    return bends, slopes


def _recedes(member: Group, x: Array, ray: Array, tolerance: float) -> Array:
    """Whether the whole ray from x stays in the block's domains."""

    def stays(function: Function) -> Array:
        if function._is_elementwise:
            # Intervals can be tested to the end of the number line, beyond any finite bound.
            distant = jnp.sign(ray) * (float(jnp.finfo(x.dtype).max) / 8)
            return (ray == 0) | (jnp.abs(function._project(distant) - distant) <= tolerance * jnp.abs(distant))
        unit = divide(ray, jnp.max(jnp.abs(ray)))
        distant = x + _far(x) * unit
        left = jnp.abs(function._project(distant) - distant) / _far(x)
        return (left <= tolerance) & ((unit == 0) | (left <= ABSORBED * jnp.abs(unit)))

    confining = (function for function in (member.function, member.domain) if function and not is_free(function, x))
    return functools.reduce(jnp.logical_and, map(stays, confining), jnp.array(True))

"""A problem's scaling: its own units, measured from its data, for the methods, the test and the derivatives.

They make the first penalty and the convergence test independent of the units that the user chose.
The sizes come from probes, which may be far from any solution, so they never loosen that test. All
are root mean squares per entry.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import (
    Module,
    Numeric,
    PyTree,
    divide,
    epsilon,
    finite_or,
    geometric_mean,
    gradient,
    noise,
    norm,
    replace,
    run_if,
    squared,
    static,
    typical_norm,
)
from jadmm._problem._group import Group
from jadmm._problem._origin import find_origin, may_be_undefined
from jadmm._problem._program import Arrays, Program
from jadmm.functions import Zero
from jadmm.functions._restriction import SmoothSum
from jadmm.operators import Diagonal

Hessian = Callable[[Arrays], Arrays]  # the product with that of the smooth parts, at the origin
ROW_PROBES = 3  # one probe would too often give a row a size near zero
CREDIBLE = 100  # how far a size at the point may exceed what the data and the objective account for
DIGITS = 1e-6  # of that limit, which the rounding of a start may not exceed


class Scaling(Module):
    """In balanced units, constraint k is multiplied by `rows[k]` and a variable by its `gains`.

    Blocks that no chain of constraints links have unrelated units, so each such part has its own scales.

    Attributes:
        gains: For each member of each group, how much its balanced operator stretches a typical vector.
        row_gains: For each row, how much its smallest term stretches a balanced variable.
        column_shapes: For each entry, its column's size next to the group's, with root mean square 1.
        column_slopes: For each entry, the size that the data suggest for its gradient, or 0.
        demand: For each part, the balanced size of x that a typical right-hand side asks for, or 0.
        length: For each part, the size of a balanced variable that the data suggest, or 0.
        extent: For each part, the larger of the sizes that the constraints and the functions ask of it, or 0.
        slope: For each part, the size of a balanced multiplier that the data suggest, or 0.
        group_slopes: For each group, the size of its own balanced subgradients, or 0.
        origin: Where a cold solve starts, if that may be other than 0.
        origin_gradient: For each group, the gradient of its smooth functions there.
    """

    rows: Arrays
    gains: Arrays
    row_gains: Arrays
    column_shapes: Arrays
    column_slopes: Arrays
    demand: Arrays
    length: Arrays
    extent: Arrays
    slope: Arrays
    group_slopes: Arrays
    origin: Arrays | None
    origin_gradient: Arrays
    group_parts: tuple[int, ...] = static()
    row_parts: tuple[int, ...] = static()


def rms(x: Array) -> Array:
    return norm(x) / math.sqrt(x.size)


def largest_by_part(values: Iterable[Array], parts: Iterable[int], count: int, dtype: np.dtype) -> Arrays:
    largest = [jnp.zeros((), dtype)] * count
    for value, part in zip(values, parts, strict=True):
        largest[part] = jnp.maximum(largest[part], jnp.max(value))
    return tuple(largest)


def with_smooth_functions_moved(program: Program) -> Program:
    """The program with each differentiable `function` treated as a smooth part."""

    def move(group: Group) -> Group:
        if not group.function._is_smooth or isinstance(group.function, Zero):
            return group
        smooth = group.function if group.smooth is None else SmoothSum(group.function, group.smooth)
        return replace(group, function=group.domain or Zero(), smooth=smooth, domain=None)

    return replace(program, groups=tuple(map(move, program.groups)))


def measure_scaling(program: Program, known: Arrays | None = None) -> Scaling:
    """The units of a program. They are a choice of scales, so no derivative flows through them.

    `known` is a point at which the smooth parts may be defined, in case no other is found.
    """
    program, known = jax.lax.stop_gradient((with_smooth_functions_moved(program), known))
    group_parts, row_parts = _parts(program)
    count = max(group_parts) + 1
    rows, gains = _balance(program)
    origin = find_origin(program, known)
    origin_gradient, bend = jax.linearize(lambda x: program.smooth_gradient(x)[1], origin)
    origin_gradient = tuple(map(finite_or, origin_gradient))

    # The slack absorbs the part of an inequality's bound that x = 0 meets, however large.
    bounds = zip(program.layout.senses, program.rhs, strict=True)
    demands = [jnp.minimum(sense * rhs, 0) if sense else rhs for sense, rhs in bounds]
    demanded = largest_by_part(map(jnp.multiply, rows, map(rms, demands)), row_parts, count, program.precision)
    reaches = _reaches(program, origin, origin_gradient, bend)
    pulled = largest_by_part(map(jnp.multiply, gains, reaches), group_parts, count, program.precision)
    length = tuple(jnp.where(a > 0, a, b) for a, b in zip(demanded, pulled, strict=True))

    radii = [jnp.where(length[part] > 0, length[part], 1) / gain for part, gain in zip(group_parts, gains, strict=True)]
    # The flattest term bounds the multiplier: a heavy weight only makes its own variable small.
    slopes, pulls = _slopes(program, radii, origin, origin_gradient, bend)
    flatness = [divide(gain, slope) for gain, slope in zip(gains, slopes, strict=True)]
    slope = tuple(divide(1, value) for value in largest_by_part(flatness, group_parts, count, program.precision))

    row_gains, least_gains, column_gains = _entry_gains(program, rows, gains)
    # A geometric mean, so that one huge entry of b does not excuse the other rows.
    usual = largest_by_part(map(geometric_mean, map(divide, demands, row_gains)), row_parts, count, program.precision)
    shapes, column_slopes = [], []
    for group, part, gain, column, own, first in zip(
        program.groups, group_parts, gains, column_gains, pulls, origin_gradient, strict=True
    ):
        relative = jnp.where(column > 0, divide(column, geometric_mean(column)), 1)
        shapes.append(
            relative / group.spread(group.norms(relative) / math.sqrt(group.size)) if column.ndim else relative
        )
        shared, own = group.spread(slope[part] * gain) * shapes[-1], finite_or(jnp.abs(own)) + jnp.abs(first)
        column_slopes.append(jnp.where(own > 0, jnp.minimum(shared, own), shared))
    return Scaling(
        rows=rows,
        gains=gains,
        # The smallest term, since a slack or an error beside a tiny row says nothing about that row's units.
        row_gains=least_gains,
        column_shapes=tuple(shapes),
        column_slopes=tuple(column_slopes),
        demand=usual,
        length=length,
        extent=tuple(map(jnp.maximum, demanded, pulled)),
        slope=slope,
        group_slopes=tuple(divide(1, jnp.max(value)) for value in flatness),
        origin=origin if may_be_undefined(program) else None,
        origin_gradient=origin_gradient,
        group_parts=group_parts,
        row_parts=row_parts,
    )


def _parts(program: Program) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The connected component of each group and of each constraint."""
    labels = list(range(len(program.groups)))
    users = [[i for i, group in enumerate(program.groups) if k in group.operators] for k in range(len(program.rhs))]
    for linked in users:
        joined = {labels[i] for i in linked}
        labels = [min(joined) if label in joined else label for label in labels]
    numbers = {label: number for number, label in enumerate(sorted(set(labels)))}
    return tuple(numbers[label] for label in labels), tuple(numbers[labels[linked[0]]] for linked in users)


def _balance(program: Program) -> tuple[Arrays, Arrays]:
    """Row weights and gains that bring every operator's gain nearest to 1, in the logarithms.

    Curtis and Reid, "On the automatic scaling of matrices for Gaussian elimination". Unlike
    iterated equilibration, it undoes any change of units exactly.
    """

    def stretch(member: Group) -> dict[int, Array]:
        probe = noise(member.source)
        return {k: norm(operator._apply(probe)) / norm(probe) for k, operator in member.operators.items()}

    stretches = [group.map(stretch) for group in program.groups]
    edges = [(i, k) for i, found in enumerate(stretches) for k in found]
    constraints = len(program.rhs)
    logs = jnp.zeros(constraints, program.precision)
    if constraints > 1:
        incidence = np.zeros((len(edges), constraints + len(stretches)))
        for edge, (i, k) in enumerate(edges):
            incidence[edge, k], incidence[edge, constraints + i] = -1, 1
        sizes = jnp.stack([rms(stretches[i][k]) for i, k in edges])
        fit = np.linalg.pinv(incidence)[:constraints].astype(program.precision)
        logs = fit @ jnp.log(jnp.where(sizes > 0, sizes, 1))
    rows = tuple(jnp.exp(logs))
    totals = [
        jnp.sqrt(sum((squared(rows[k] * value) for k, value in found.items()), group.per_member(0)))
        for group, found in zip(program.groups, stretches, strict=True)
    ]
    return rows, tuple(jnp.where(total > 0, total, 1) for total in totals)


def _entry_gains(program: Program, rows: Arrays, gains: Arrays) -> tuple[Arrays, Arrays, Arrays]:
    """The size of each row's largest term and of its smallest, and of each column once the rows are alike."""

    def sizes(apply: Callable[[list[Array]], PyTree], structs: Iterable[Array], divisors: Arrays, seed: int) -> PyTree:
        def probe(count: Array) -> PyTree:
            pairs = enumerate(zip(structs, divisors, strict=True))
            return apply([divide(noise(like, seed + 8 * (count + ROW_PROBES * i)), by) for i, (like, by) in pairs])

        def widen(count: Array, largest: PyTree) -> PyTree:
            return jax.tree.map(lambda size, part: jnp.maximum(size, jnp.abs(part)), largest, probe(count))

        blank = jax.tree.map(lambda part: jnp.zeros(part.shape, program.precision), jax.eval_shape(probe, 0))
        return jax.lax.fori_loop(0, ROW_PROBES, widen, blank)

    def is_even(group: Group, index: int) -> bool:
        operator = group.operators[index]
        return isinstance(operator, Diagonal) and operator.values.ndim == len(group.batch)

    # Multiples of the identity need no probes, and the compiler drops a loop whose results go unused.
    groups, spread = program.groups, tuple(map(Group.spread, program.groups, gains))
    probed = sizes(lambda x: list(map(Group.forward, groups, x)), program.zeros(), spread, 0)
    # An inequality's slack has the units of its row, whatever they are.
    entries = list(zip(groups, probed, program.blocks, strict=True))
    terms = [
        [1 / row if is_even(group, k) else part[k] for group, part, run in entries if k in part and run]
        for k, row in enumerate(rows)
    ]
    largest = tuple(functools.reduce(jnp.maximum, parts) for parts in terms)
    least = []
    for top, parts in zip(largest, terms, strict=True):
        smallest = functools.reduce(jnp.minimum, (jnp.where(part > 0, part, top) for part in parts))
        least.append(jnp.maximum(smallest, epsilon(top.dtype) ** 0.5 * top))
    even = [all(is_even(group, k) for group in groups if k in group.operators) for k in range(len(rows))]
    pairs = zip(groups, sizes(program.adjoint, program.rhs, largest, 1), strict=True)
    one = jnp.ones((), program.precision)
    return largest, tuple(least), tuple(one if all(even[k] for k in g.operators) else part for g, part in pairs)


def _reaches(program: Program, origin: Arrays, slopes: Arrays, bend: Hessian) -> list[Array]:
    """How far from 0 each member's terms pull it; for smooth terms, the length of a Cauchy step."""

    def reach(member: Group) -> Array:
        functions = filter(None, (member.function, member.domain))
        return functools.reduce(jnp.maximum, (finite_or(f._reach(member.source)) for f in functions))

    reaches = [group.map(reach) for group in program.groups]
    if program.has_smooth:
        for index, (group, x, slope, change) in enumerate(
            zip(program.groups, origin, slopes, bend(slopes), strict=True)
        ):
            step = group.norms(slope) * divide(group.norms(slope), group.norms(change))
            reaches[index] = jnp.maximum(reaches[index], group.norms(x) + finite_or(step))
    return [value / math.sqrt(group.size) for group, value in zip(program.groups, reaches, strict=True)]


def _slopes(
    program: Program, radii: list[Array], origin: Arrays, origin_gradient: Arrays, bend: Hessian
) -> tuple[list[Array], Arrays]:
    """The least non-zero slope among each member's terms, at a point of the given size, and the gradient there."""
    # Positive entries lie in the domain of logarithms and entropies.
    probes = tuple(
        (group.spread(radius) * jnp.abs(noise(group.struct))).astype(group.source.dtype)
        for group, radius in zip(program.groups, radii, strict=True)
    )
    slopes = [group.map(lambda m, x: m.function._slope(x), x) for group, x in zip(program.groups, probes, strict=True)]
    pulls = gradient(program.smooth_value, tuple(map(jnp.add, origin, probes)))[1]
    if may_be_undefined(program) or any(group.smooth and group.smooth._is_steep for group in program.groups):
        pulls = tuple(map(_moderated, pulls, origin_gradient, bend(probes)))
    if program.has_smooth:
        for index, (group, part) in enumerate(zip(program.groups, pulls, strict=True)):
            rough, smooth = slopes[index], group.map(lambda _, part: typical_norm(part), part)
            slopes[index] = divide(1, jnp.maximum(divide(1, rough), divide(1, smooth)))
    return [value / math.sqrt(group.size) for group, value in zip(program.groups, slopes, strict=True)], pulls


def _moderated(slope: Array, first: Array, change: Array) -> Array:
    """A gradient at a probe, but no steeper than its quadratic model at the origin says.

    So far out, an exponential is steeper than anywhere that matters, or has overflowed.
    """
    model = jnp.abs(first) + finite_or(jnp.abs(change))
    return jnp.where(model > 0, jnp.fmin(jnp.abs(slope), model), finite_or(jnp.abs(slope)))


def by_part(scaling: Scaling, values: Iterable[Array]) -> Arrays:
    return largest_by_part(values, scaling.group_parts, len(scaling.length), scaling.length[0].dtype)


def member_rms(group: Group, x: Array) -> Array:
    return group.norms(x) / math.sqrt(group.size)


def balanced_length(program: Program, scaling: Scaling, x: Arrays) -> Arrays:
    """For each part, the size of its largest variable in balanced units. A slack may be any size, and is left out."""
    entries = zip(program.groups, x, scaling.gains, scaling.column_shapes, program.blocks, strict=True)
    return by_part(
        scaling, (bool(run) * gain * member_rms(g, jnp.abs(part) * shape) for g, part, gain, shape, run in entries)
    )


def credible_sizes(program: Program, scaling: Scaling, length: Arrays, objective: Numeric) -> tuple[Arrays, Arrays]:
    """For each part, the most that a balanced variable and a balanced multiplier count as in any scale.

    A point may lie far out along a direction that changes neither the constraints nor the objective. So the limits come
    from the data, and from what it takes to make an `objective` of this size. Data that say nothing set no limit.
    """
    share = objective / math.sqrt(sum(group.struct.size for group in program.groups))

    def limits(data: Arrays, other: Arrays) -> Arrays:
        pairs = zip(data, other, strict=True)
        return tuple(jnp.where(own > 0, CREDIBLE * jnp.fmax(own, divide(share, by)), jnp.inf) for own, by in pairs)

    return limits(scaling.extent, scaling.slope), limits(by_part(scaling, scaling.group_slopes), length)


def is_lost(program: Program, scaling: Scaling, x: Arrays) -> Array:
    """Whether x lies so far out along such a direction that its rounding would hide the constraints."""
    length = balanced_length(program, scaling, x)

    def is_beyond(objective: Numeric) -> Array:
        limits = credible_sizes(program, scaling, length, objective)[0]
        return jnp.any(program.rounding * jnp.stack(length) > DIGITS * jnp.stack(limits))

    return run_if(is_beyond(0.0), lambda: is_beyond(jnp.abs(program.objective(x))), jnp.array(False))

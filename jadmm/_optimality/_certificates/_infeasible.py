"""A hyperplane that separates b from everything that Ax can reach."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import divide, epsilon, reductions, select, zeros
from jadmm._optimality._certificates._evidence import (
    ABSORBED,
    MARGIN,
    PROBES,
    accuracy,
    is_free,
    jittered,
    largest,
    sum_and_all,
)
from jadmm._problem import Arrays, Group, PrimalDual, Program
from jadmm.functions import Function
from jadmm.operators import Diagonal

PROJECTIONS = 5


def proves_infeasible(
    program: Program, point: PrimalDual, residual: Arrays, moved: PrimalDual, cutoff: Array, seed: Array
) -> Array | bool:
    """Whether ⟨δ, Az − b⟩ > 0 for every z in the domains, δ being the multipliers' movement.

    Entries whose share of that sum at z = x is below `cutoff` squared are taken for noise.
    """
    suspects = _suspects(program)
    pairs = zip(program.groups, moved.normal or (None,) * len(moved.x), strict=True)
    normals = [part if group.domain is not None and not _has_free_function(group) else None for group, part in pairs]
    if not suspects and all(normal is None for normal in normals):
        return False
    tolerance, zero = accuracy(program), jnp.zeros((), program.precision)
    start, residual, share = _start(program, point.x, residual, {k: moved.dual[k] for k in sorted(suspects)})
    shares = {k: jnp.abs(moved.dual[k] * residual[k]) for k in suspects}
    delta = {k: jnp.where(shares[k] > cutoff**2 * share, moved.dual[k], 0) for k in sorted(suspects)}
    probes = {k: jittered(part, [1.0], 0.0, 1.0, seed + k) for k, part in delta.items()}

    def search(member: Group, x: Array, slope: Array, size: Array, normal: Array | None) -> tuple[Array, Array]:
        if normal is None:
            return _descend(member.domain or member.function, x, slope, size, share, tolerance)
        # The solver's own multiplier for the domain says how the two sets share the slope.
        normal = jnp.where(jnp.abs(normal) > cutoff * jnp.max(jnp.abs(normal)), normal, 0)
        first = _descend(member.domain, x, -normal, jnp.abs(normal), share, tolerance)  # type: ignore[arg-type]
        second = _descend(member.function, x, slope + normal, size + jnp.abs(normal), share, tolerance)
        return first[0] + second[0], first[1] & second[1]

    gap, bounded = zero, jnp.array(True)
    for k, part in delta.items():
        gap += jnp.sum((part.conj() * residual[k]).real - MARGIN * tolerance * jnp.abs(part * program.rhs[k]))
    for group, x, normal in zip(program.groups, start, normals, strict=True):
        if normal is None and suspects.isdisjoint(group.operators):
            continue
        pull = functools.partial(_pull, group, program.rhs)
        slope, *others = jax.vmap(pull, axis_size=PROBES + 1)(probes)
        change, rests = sum_and_all(*group.map(search, x, slope, largest(map(jnp.abs, others)), normal))
        gap, bounded = gap + change, bounded & rests
    return bounded & (gap > 0)


def _start(program: Program, x: Arrays, residual: Arrays, delta: dict[int, Array]) -> tuple[Arrays, Arrays, Array]:
    """The point to search from, its residual, and the largest term of ⟨δ, residual⟩.

    That is x, unless it has been thrown so far that the terms cancel and its rounding would hide the gap.
    """
    gap = share = demand = jnp.zeros((), program.precision)
    for k, part in delta.items():
        terms = (part.conj() * residual[k]).real
        found = reductions((jnp.sum, terms), (jnp.max, jnp.abs(terms)), (jnp.max, jnp.abs(part * program.rhs[k])))
        gap, share, demand = gap + found[0], jnp.maximum(share, found[1]), jnp.maximum(demand, found[2])
    origin = program.zeros(), tuple(-rhs for rhs in program.rhs), demand
    return select((share > 10 * gap) & (share > 10 * demand), origin, (x, residual, share))


def _pull(group: Group, rhs: Arrays, multipliers: dict[int, Array]) -> Array:
    return group.adjoint({k: multipliers.get(k, jnp.zeros_like(rhs[k])) for k in group.operators})


def _has_free_function(group: Group) -> bool:
    return bool(group.inspect(lambda member: is_free(member.function, zeros(member.source))))


def _suspects(program: Program) -> set[int]:
    """The constraints that may contradict each other. One that has a free variable to itself can always be met."""

    def is_multiple(group: Group, index: int) -> bool:
        operator = group.operators[index]
        reaches_all = group.source.dtype == program.rhs[index].dtype
        return reaches_all and isinstance(operator, Diagonal) and jnp.ndim(operator.values) == len(group.batch)

    suspects = set(range(len(program.rhs)))
    free = [group for group in program.groups if group.domain is None and _has_free_function(group)]
    while True:
        own = [(group, suspects & set(group.operators)) for group in free]
        met = {index for group, rows in own if len(rows) == 1 for index in rows if is_multiple(group, index)}
        if not met:
            return suspects
        suspects -= met


def _descend(
    function: Function, x: Array, slope: Array, size: Array, share: Array, tolerance: float
) -> tuple[Array, Array]:
    """By entry: the least value of ⟨slope, z − x⟩ on the function's domain less its error, and whether there is one.

    Long projected steps come to rest exactly where that value is reached. `size` is the slope's
    magnitude without cancellation, and a step is long next to both z and `share` / `size`.
    """
    rounding = epsilon(x.dtype)
    size = jnp.maximum(size, jnp.abs(slope))
    cancelled = jnp.abs(slope) <= tolerance * size
    error = MARGIN * tolerance * size * jnp.abs(x)
    if is_free(function, x):
        return -error, cancelled
    pooled = (lambda part: part) if function._is_elementwise else jnp.max
    size = pooled(size)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z = carry[0]
        reach = tolerance / rounding * (pooled(jnp.abs(z)) + divide(share, size))
        return function._project(z - reach * divide(slope, size)), z, reach

    first = (x, x, size)
    z, before, reach = (
        step(step(first))
        if function._is_elementwise
        else jax.lax.fori_loop(0, PROJECTIONS, lambda _, c: step(c), first)
    )
    left = (jnp.abs(z - before) + rounding * jnp.abs(z)) / reach
    # A set that couples its entries rounds them all alike, yet a small slope must not hide in that.
    absorbed = (left < tolerance) & (cancelled | (left * size < ABSORBED * jnp.abs(slope)))
    change = (slope.conj() * (z - x)).real - error - 8 * rounding * jnp.abs(slope) * reach
    return change, absorbed | (size == 0)

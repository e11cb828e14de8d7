"""Diagonal scalings along rows and columns, as far as each function's prox allows them."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import Numeric, cast, divide, gradient, like, noise, real_size, replace, squared
from jadmm._linalg import LARGEST_FORMED, Gram, is_mostly_sparse, materialise
from jadmm._problem import Group, Program, within
from jadmm.operators import Sparse
from jadmm.solvers._auto._forms import constraint_form, function_form, has_newton_step, is_factorised, is_multiple
from jadmm.solvers._auto._heuristics import HEURISTICS
from jadmm.solvers._parts._diagonals import PROBES, filled, geometric_mean, pad, probed_squares, reduced
from jadmm.solvers._parts._weights import hessian_product


def free_axes(member: Group) -> tuple[int, ...]:
    """The axes along which a lone block's update accepts a metric that varies."""
    source = member.source
    if not (has_newton_step(member) or is_factorised(member)):
        return member.function._step_axes(source.ndim)
    plain = len(member.operators) == 1 and member.smooth is None and source.ndim == 1
    hessian = function_form(member).gram if plain else None
    is_congruent = bool(hessian and hessian.factors and isinstance(hessian.diagonal, float))
    is_congruent = is_congruent and all(
        (gram := constraint_form(member, k).gram) and gram.is_diagonal for k in member.operators
    )
    return tuple(range(source.ndim)) if real_size(source) <= LARGEST_FORMED or is_congruent else ()


def gram_diagonal(gram: Gram, ndim: int) -> Array:
    """The diagonal, with length 1 along the axes on which it is constant."""
    total = jnp.reshape(gram.diagonal, (1,) * (ndim - jnp.ndim(gram.diagonal)) + jnp.shape(gram.diagonal))
    for factor in gram.factors:
        total += jnp.sum(squared(factor.matrix), axis=0).reshape([-1 if a == factor.axis else 1 for a in range(ndim)])
    return total + (jnp.mean(gram.transform.eigenvalues) if gram.transform else 0)


def _denoised(values: Array) -> Array:
    typical = geometric_mean(values)
    deviation = jnp.log(filled(values) / typical)
    return typical * jnp.exp(deviation - jnp.clip(deviation, -HEURISTICS.probe_noise, HEURISTICS.probe_noise))


def _sparse_squares(member: Group, constraint: int) -> Sparse | None:
    """The squared entries of a sparse matrix that multiplies a vector."""
    operator = member.operators[constraint]
    is_plain = isinstance(operator, Sparse) and member.source.ndim == 1
    return replace(operator, values=squared(operator.values)) if is_plain else None  # type: ignore[attr-defined, return-value]


def column_sizes(program: Program, group: Group, constraint: int, weights: Array) -> Array:
    """The diagonal of Aᴴ diag(weights) A, for the group's operator in one constraint."""

    def columns(member: Group, weights: Array) -> Array | None:
        if squares := _sparse_squares(member, constraint):
            return squares._transposed()._apply(jnp.broadcast_to(weights, squares.shape[:1]))
        gram = constraint_form(member, constraint, weights).gram
        return gram_diagonal(gram, group.source.ndim) if gram else None

    known = group.map(columns, group.rows(constraint, weights) if weights.ndim else group.repeat(weights))
    if known is not None:
        return known
    alone, target = within(group, [constraint]), like(program.rhs[constraint])
    return _denoised(probed_squares(lambda y: alone.adjoint({constraint: y * jnp.sqrt(pad(weights, target))}), target))


def equilibrate(program: Program, group: Group, constraint: int) -> tuple[Array, Array]:
    """The squared sizes of an operator's rows (with geometric mean 1) and of its columns in those rows.

    Sinkhorn's iteration keeps large rows from distorting the columns, and the reverse. It evens out the mean squares of
    the non-zero entries. Their sums often cannot be made equal in a sparse matrix, and the scales would run away.
    """
    alone, one = within(group, [constraint]), jnp.ones((), program.precision)
    sizes = column_sizes(program, group, constraint, one)
    gram = group.inspect(lambda member: (gram := constraint_form(member, constraint).gram) and not gram.factors)
    if gram or constraint in group.separate:
        return one, sizes

    def rows_of(member: Group, columns: Array) -> Array | None:
        if squares := _sparse_squares(member, constraint):
            return squares._apply(divide(1, columns))
        gram = member.operators[constraint]._cogram(member.source, divide(1, columns))
        return gram_diagonal(gram, program.rhs[constraint].ndim) if gram and gram.factors else None

    def row_sizes(group: Group, sizes: Array) -> Array:
        known = group.map(rows_of, sizes)
        if known is None:
            scaling = divide(1, jnp.sqrt(sizes))
            return _denoised(probed_squares(lambda x: alone.forward(x * scaling)[constraint], group.struct))
        return jnp.sum(known, axis=0) if group.batch else known

    is_probed = jax.eval_shape(lambda sizes: group.map(rows_of, sizes), sizes) is None
    in_column = in_row = one
    if not is_probed:
        pattern = jax.tree.map(lambda a: jnp.sign(a) if jnp.issubdtype(jnp.result_type(a), jnp.inexact) else a, alone)
        in_column, in_row = column_sizes(program, pattern, constraint, one), row_sizes(pattern, jnp.ones_like(sizes))

    def improve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        rows = divide(row_sizes(group, divide(carry[1], in_column)), in_row)
        rows = filled(rows) / geometric_mean(rows)
        change = jnp.max(jnp.abs(jnp.log(rows / carry[0])))
        return rows, column_sizes(program, group, constraint, 1 / rows), carry[2] + 1, change

    rows, final, _, _ = jax.eval_shape(improve, (one, sizes, one, one))
    first = jnp.ones(rows.shape, rows.dtype), jnp.broadcast_to(sizes, final.shape), 0 * one, one
    rounds, settled = HEURISTICS.probed_rounds if is_probed else HEURISTICS.sinkhorn_rounds, HEURISTICS.settled_scale
    return jax.lax.while_loop(lambda carry: (carry[2] < rounds) & (carry[3] > settled), improve, first)[:2]


def slack_weights(program: Program, group: Group, constraint: int, size: Array) -> Array | None:
    """Weights by row for a slack or an error beside matrices, or None for any other group.

    Each entry is in its row's units. It weighs the bend of its function over a step of that length,
    `size` in a typical row, and a set, which has no bend, only undoes the units.
    """

    def is_entrywise(other: Group) -> bool:
        return not other.batch and is_multiple(other.operators[constraint]) and other.function._is_elementwise

    sharing = [other for other in program.groups if constraint in other.operators and other.struct.size > 1]
    others = [other for other in sharing if not is_entrywise(other)]
    if program.rhs[constraint].ndim != 1 or not is_entrywise(group) or group.smooth is not None:
        return None
    found = [rows for other in others if (rows := equilibrate(program, other, constraint)[0]).ndim]
    if not found or len(found) < len(others):
        return None
    rows = functools.reduce(jnp.maximum, found)
    step = cast(size * jnp.sqrt(rows), group.source.dtype)
    above, below = (gradient(group.function._value, sign * step)[1] for sign in (1, -1))
    weights = _denoised(filled(jnp.abs(above - below) * jnp.sqrt(rows)) / rows)
    return weights / geometric_mean(weights)


def dense_curvature(member: Group, x: Array) -> Array | None:
    """The diagonal of the Hessian of a lone block whose update is a linear solve with that Hessian."""
    if has_newton_step(member):
        matrix = materialise(hessian_product(lambda x: member.smooth._value(x) + member.function._value(x), x), x)  # type: ignore[union-attr]
    elif member.function._is_quadratic and not member.function._is_elementwise:
        term = function_form(member)
        if term.gram is not None:
            return None if term.gram.is_scalar else filled(gram_diagonal(term.gram, x.ndim))
        if real_size(x) > LARGEST_FORMED:  # the rows' norms stand in for the diagonal
            return _denoised(jnp.sqrt(probed_squares(term.apply, like(x))))  # type: ignore[arg-type]
        matrix = materialise(term.apply, x)  # type: ignore[arg-type]
    else:
        return None
    return filled(jnp.diagonal(matrix)[: x.size].reshape(x.shape))


def smooth_curvature(
    program: Program, indices: Sequence[int], x: Sequence[Array], guesses: Mapping[int, Array]
) -> list[Array]:
    """A diagonal that equilibrates the Hessian of the smooth parts, for each of the given groups."""
    groups = [program.groups[index] for index in indices]

    def known(member: Group) -> Array | None:
        hessian = member.smooth._hessian(member.source) if member.smooth and member.smooth._is_quadratic else None
        return filled(gram_diagonal(hessian, member.source.ndim)) if hessian else None

    diagonals = [found for group in groups if (found := group.map(known)) is not None]
    if program.coupling is None and len(diagonals) == len(groups):
        return diagonals

    def value(parts: list[Array]) -> Array:
        chosen = dict(zip(indices, parts, strict=True))
        return program.smooth_value([chosen.get(index, part) for index, part in enumerate(x)])

    product = hessian_product(value, [x[index] for index in indices])

    def improve(carry: tuple[Array, list[Array], Array]) -> tuple[Array, list[Array], Array]:
        """One round of Ruiz's iteration, with the row norms taken from random products, and its factors' range."""
        turn, diagonals, _ = carry
        scalings = list(map(jax.lax.rsqrt, diagonals))

        def probe(seed: Array) -> list[Array]:
            images = product([scalings[i] * noise(group.struct, seed + i) for i, group in enumerate(groups)])
            return [squared(scaling * image) for scaling, image in zip(scalings, images, strict=True)]

        seeds = len(groups) * (turn * PROBES + jnp.arange(PROBES, dtype=turn.dtype))
        norms = jax.lax.map(probe, seeds) if is_mostly_sparse(program) else jax.vmap(probe)(seeds)
        factors = [filled(jnp.sqrt(jnp.mean(part, axis=0))) for part in norms]
        together = jnp.concatenate([factor.ravel() for factor in factors])
        return turn + 1, list(map(jnp.multiply, diagonals, factors)), jnp.max(together) / jnp.min(together)

    def is_uneven(carry: tuple[Array, list[Array], Array]) -> Array:
        return (carry[0] < HEURISTICS.ruiz_rounds) & (carry[2] > HEURISTICS.settled_range)

    one = jnp.ones((), program.precision)
    first = [
        jnp.broadcast_to(pad(guesses.get(i, one), g.struct), g.struct.shape)
        for i, g in zip(indices, groups, strict=True)
    ]
    _, diagonals, _ = jax.lax.while_loop(is_uneven, improve, (jnp.zeros((), np.int32), first, jnp.inf * one))
    return list(map(_denoised, diagonals))


def admissible(group: Group, weights: Numeric) -> Array:
    """`weights` for a whole group, averaged over the axes on which its update cannot let them vary."""
    weights = filled(pad(jnp.asarray(weights), group.struct)) if jnp.ndim(weights) else group.per_member(weights)
    weights = jnp.broadcast_to(weights, group.batch + weights.shape[len(group.batch) :])
    return group.map(lambda member, part: reduced(part, free_axes(member)), weights)

"""The proximal terms that make a set's subproblems majorise the augmented Lagrangian.

Lemma 3 and Theorem 5 of Lu, Feng, Yan and Lin, "A unified alternating direction method of
multipliers by majorization minimization".
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Numeric, divide, replace
from jadmm._linalg import largest_eigenvalue
from jadmm._problem import Arrays, Group, Program
from jadmm.solvers._parts._partition import BlockSet
from jadmm.solvers._parts._weights import STRICT, joint_norm

Rows = dict[int, Array]  # by constraint index


class Metric(NamedTuple):
    """A_iᴴA_i + G_i = coupling · A_iᴴA_i + weight · I for each member. Linearised blocks have no coupling."""

    coupling: Array
    weight: Array


def total_norm(group: Group, norms: Rows) -> Array:
    """‖A_i‖² from above, for each member."""
    return sum(norms.values(), group.per_member(0))


def own_metric(group: Group, norms: Rows, linearised: bool, multiple: float = 1.0) -> Metric:
    """The metric for `multiple`·A_iᴴA_i, which is all that a block needs if it moves alone."""
    if linearised:
        return Metric(group.per_member(0), STRICT * multiple * total_norm(group, norms))
    return Metric(group.per_member(multiple), group.per_member(0))


def apart(group: Group) -> Group:
    """The group with each member's terms kept apart, as if all its constraints were separate."""
    return replace(group, separate=frozenset(group.operators), columns=None) if group.batch else group


def sharing(program: Program, indices: Sequence[int], constraint: int) -> int:
    """How many blocks of these groups add into each row of a constraint."""
    return sum(program.groups[index].sharing(constraint) for index in indices)


def is_alone(program: Program, block_set: BlockSet, index: int) -> bool:
    """Whether no block that moves at the same time can share a constraint with one of this group."""
    return block_set.in_turn or all(sharing(program, block_set.groups, k) == 1 for k in program.groups[index].operators)


def parallel_metrics(
    program: Program, sets: Sequence[BlockSet], norms: Sequence[Rows], linearised: Sequence[bool]
) -> tuple[Metric, ...]:
    """The least metrics with Σ_i ‖Δx_i‖²_metric ≥ ‖Σ_i A_i Δx_i‖² within each set."""
    groups = program.groups
    metrics: dict[int, Metric] = {}
    if sets[0].masks is not None:
        masks = jax.tree.map(lambda *both: jnp.stack(both), *(block_set.masks for block_set in sets))
        both = jax.vmap(functools.partial(_set_metrics, program, sets[0].groups, norms, linearised))(masks)
        return tuple(Metric._make(jnp.where(first, a, b) for a, b in both[i]) for i, first in enumerate(sets[0].masks))
    for block_set in sets:
        if block_set.in_turn:
            metrics |= {i: own_metric(groups[i], norms[i], linearised[i]) for i in block_set.groups}
        else:
            whole = [jnp.ones(groups[i].batch, bool) for i in block_set.groups]
            metrics |= _set_metrics(program, block_set.groups, norms, linearised, whole)
    return tuple(metrics[index] for index in range(len(groups)))


def _set_metrics(
    program: Program, indices: Sequence[int], norms: Sequence[Rows], linearised: Sequence[bool], masks: Sequence[Array]
) -> dict[int, Metric]:
    groups, present = program.groups, dict(zip(indices, masks, strict=True))

    def count(k: int) -> Array:
        users = (i for i in indices if k in groups[i].operators)
        parts = (jnp.any(present[i]) if k in groups[i].separate else jnp.sum(present[i]) for i in users)
        return sum(part.astype(program.precision) for part in parts)  # type: ignore[return-value]

    counts = {k: count(k) for k in {k for i in indices for k in groups[i].operators}}
    counted = {i: total_norm(groups[i], {k: counts[k] * norm for k, norm in norms[i].items()}) for i in indices}
    for cluster in _clusters(program, indices):
        users = [k for i in cluster for k in groups[i].operators for _ in range(groups[i].sharing(k))]
        if len(users) > 1 and all(linearised[i] for i in cluster):
            start = [counted[i] * present[i] for i in cluster]
            joint = tightest(functools.partial(joint_norm, program, cluster), start, ceiling=1.0)
            counted.update(zip(cluster, joint, strict=True))

    def metric(index: int) -> Metric:
        group = groups[index]
        if linearised[index]:
            return Metric(group.per_member(0), STRICT * counted[index])
        most = jnp.max(jnp.array([1.0, *(counts[k] for k in group.operators)]))
        return Metric(group.per_member(jnp.where(most > 1, STRICT * most, 1)), group.per_member(0))

    return {index: metric(index) for index in indices}


def _clusters(program: Program, indices: Sequence[int]) -> list[list[int]]:
    """The groups, in sets that share no constraint with each other."""
    clusters: list[list[int]] = []
    for index in indices:
        rows = program.groups[index].operators.keys()
        linked = [c for c in clusters if any(rows & program.groups[other].operators.keys() for other in c)]
        clusters = [c for c in clusters if c not in linked] + [[i for c in linked for i in c] + [index]]
    return clusters


def tightest(bound: Callable[[list[Array]], Array], sizes: Sequence[Array], ceiling: Numeric = jnp.inf) -> list[Array]:
    """Weights D·bound(D), for D = `sizes` or D = I, whichever have the smaller product.

    The choice is made for all blocks at once, as the least of the two for each block would bound
    nothing. `ceiling` is a known value of bound(sizes). Blocks of size 0 take no part.
    """
    shapes = [jnp.stack([size, (size > 0).astype(size.dtype)]) for size in sizes]
    factors = jax.vmap(bound)(shapes)
    scaled, uniform = jnp.minimum(factors[0], ceiling), factors[1]
    excess = sum(jnp.sum(jnp.log(jnp.where(size > 0, divide(scaled * size, uniform, 1), 1))) for size in sizes)
    return [jnp.where(excess <= 0, scaled * shape[0], uniform * shape[1]) for shape in shapes]


def triangle_norm(program: Program, metric: Sequence[Array]) -> Array:
    """‖D^(-1/2)·Â·D^(-1/2)‖ from above, where Â is the strictly upper block triangle of AᴴA."""
    inverses = [divide(1, group.spread(part)) for group, part in zip(program.groups, metric, strict=True)]

    def multiply(x: Arrays) -> Arrays:
        upper = _triangle(program, [jnp.sqrt(d) * part for d, part in zip(inverses, x, strict=True)], upper=True)
        lower = _triangle(program, list(map(jnp.multiply, inverses, upper)), upper=False)
        return tuple(jnp.sqrt(d) * part for d, part in zip(inverses, lower, strict=True))

    return jnp.sqrt(largest_eigenvalue(multiply, tuple(group.struct for group in program.groups)))


def _triangle(program: Program, x: Sequence[Array], upper: bool) -> list[Array]:
    """A_iᴴ Σ_j A_j x_j over the blocks j after i, or over those before it."""
    passed = list(map(jnp.zeros_like, program.rhs))
    products = {}
    for index in sorted(range(len(x)), reverse=upper):
        group, seen = apart(program.groups[index]), {}
        for k, images in group.forward(x[index]).items():
            summed = bool(group.batch) and k not in program.groups[index].separate
            seen[k] = passed[k] + jax.lax.cumsum(images, reverse=upper) - images if summed else passed[k]
            passed[k] = passed[k] + (jnp.sum(images, axis=0) if summed else images)
        products[index] = group.adjoint(seen)
    return [products[index] for index in range(len(x))]

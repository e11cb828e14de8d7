"""Upper bounds on operator norms and on Lipschitz constants, from which the proximal weights come."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import PyTree, divide, finite_or, gradient, noise, norm, replace, squared
from jadmm._linalg import largest_eigenvalue
from jadmm._problem import Arrays, Group, Program, Scaling
from jadmm.operators._base import adjoint

STRICT = 1.01  # the theorems ask for weights strictly above their bounds


def squared_norms(group: Group) -> dict[int, Array]:
    """‖A_ki‖² from above, for each constraint k and member i: in closed form, or by power iteration."""

    def bound(member: Group, index: int) -> Array:
        operator, source = member.operators[index], member.source
        gram = operator._gram(source)
        if gram is not None and (exact := gram.norm()) is not None:
            return member.per_member(exact)
        return largest_eigenvalue(lambda x: adjoint(operator, operator._apply(x), source), source)

    return jax.lax.stop_gradient(group.map(lambda member: {k: bound(member, k) for k in member.operators}))


def joint_norm(
    program: Program, indices: Sequence[int], metric: Sequence[Array], rows: Mapping[int, Array] | None = None
) -> Array:
    """‖W^(1/2)·A·D^(-1/2)‖² from above, where A holds the given groups, D is their `metric` and W weighs the `rows`."""
    groups = [program.groups[index] for index in indices]
    scalings = [divide(1, jnp.sqrt(group.spread(part))) for group, part in zip(groups, metric, strict=True)]

    def multiply(x: list[Array]) -> list[Array]:
        image = program.total(map(Group.forward, groups, map(jnp.multiply, scalings, x)))
        weighted = [image[k] * (rows or {}).get(k, 1) for k in range(len(image))]
        return [scaling * group.adjoint(weighted) for group, scaling in zip(groups, scalings, strict=True)]

    return largest_eigenvalue(multiply, [group.struct for group in groups])


def weighted_square(groups: Sequence[Group], weights: Sequence[Array], x: Sequence[Array]) -> Array:
    """Σ_i weight_i·‖x_i‖²."""
    return jnp.asarray(sum(jnp.sum(g.spread(w) * squared(part)) for g, w, part in zip(groups, weights, x, strict=True)))


def hessian_product(fn: Callable[..., Array], x: PyTree) -> Callable[[PyTree], PyTree]:
    """v ↦ ∇²fn(x)·v, with non-finite entries set to 0."""
    _, product = jax.linearize(lambda x: gradient(fn, x)[1], x)
    return lambda v: jax.tree.map(finite_or, product(v))


def lipschitz_estimates(program: Program, scaling: Scaling, x: Arrays) -> Arrays:
    """For each member, L_i such that the smooth parts' Hessian at `x` is below diag(L_i)."""
    program, x = jax.lax.stop_gradient((program, x))

    def own(member: Group, part: Array) -> Array:
        if member.smooth is None:
            return member.per_member(0)
        if (given := getattr(member.smooth, "lipschitz", None)) is not None:
            return member.per_member(given)
        return largest_eigenvalue(hessian_product(member.smooth._value, part), member.source)

    estimates = [group.map(own, part) for group, part in zip(program.groups, x, strict=True)]
    if program.coupling is not None:
        estimates = list(map(jnp.add, estimates, _coupled_estimates(program, x)))
    for index, group in enumerate(program.groups[: len(scaling.gains)]):
        if group.smooth is not None or (program.coupling is not None and program.blocks[index]):
            # Where the Hessian vanishes, backtracking needs something to grow from.
            guess = 1e-3 * natural_penalty(scaling, scaling.group_parts[index]) * squared(scaling.gains[index])
            estimates[index] = jnp.where(estimates[index] > 0, estimates[index], guess)
    return tuple(estimates)


def _coupled_estimates(program: Program, x: Arrays) -> list[Array]:
    coupled = replace(program, groups=tuple(replace(group, smooth=None) for group in program.groups))
    product = hessian_product(coupled.smooth_value, x)
    probes = tuple(noise(group.struct, seed) for seed, group in enumerate(program.groups))
    sizes = [norm(image) / math.sqrt(image.size) for image in product(probes)]
    scalings = [divide(1, jnp.sqrt(size)) for size in sizes]

    def multiply(v: Arrays) -> Arrays:
        return tuple(map(jnp.multiply, scalings, product(tuple(map(jnp.multiply, scalings, v)))))

    joint = largest_eigenvalue(multiply, tuple(group.struct for group in program.groups))
    return [joint * size for size in sizes]


def natural_penalty(scaling: Scaling, part: int = 0) -> Array:
    """The ratio of a multiplier's size to a variable's, in balanced units; 1 for a size that is unknown."""
    slope, length = scaling.slope[part], scaling.length[part]
    return jnp.where(slope > 0, slope, 1) / jnp.where(length > 0, length, 1)


def first_penalty(scaling: Scaling) -> Array:
    """The natural penalty of the first constraint."""
    return (
        natural_penalty(scaling, scaling.row_parts[0]) * squared(scaling.rows[0])
        if scaling.rows
        else natural_penalty(scaling)
    )

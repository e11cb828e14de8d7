"""Where a grid of weights should start."""

from __future__ import annotations

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import Array

from jadmm import functions as F
from jadmm._core import PyTree, Stage, own_settings, real_dtype, replace, select, trace, zeros
from jadmm._problem import Problem
from jadmm._solve import solve

BISECTIONS = 64


def lambda_max(problem: Problem, name: Hashable = None) -> Array:
    """The least factor on a model's penalty at which its coefficients are all 0, or `inf` if there is none.

    That is the dual norm of the loss's gradient at the best fit without them, in which only the intercept is free. If
    the loss has a kink there, as the hinge may, they are 0 at this factor but possibly at a smaller one too.
    Friedman, Hastie and Tibshirani, "Regularization paths for generalized linear models via coordinate descent".

    Args:
        problem: A regression or classification model. With a weight of 1, the factor is the weight itself.
        name: The penalised variable. By default it is the first of "w", "x", "y" and "z" that has a function.

    Example:
        >>> models.lambda_max(models.lasso(np.eye(2), [3.0, -4.0], 1.0)).round(4).tolist()
        4.0
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"lambda_max takes a Problem, such as models.lasso(A, b, 1.0), not {type(problem).__name__}")
    problem = jax.lax.stop_gradient(problem._solved)
    groups = dict(zip(problem._layout.names, problem._groups, strict=True))
    names = [own for own in ("wxyz" if name is None else [name]) if own in groups]
    if (name := next((own for own in names if not isinstance(groups[own].function, F.Zero)), None)) is None:
        raise ValueError(f"lambda_max needs the name of a variable that has a penalty, among {list(groups)}")
    position = list(groups).index(name)
    x, dual = [zeros(group.struct) for group in groups.values()], problem.rhs
    if len(groups) > 1:
        solution = solve(rest := _without(problem, position))
        others = rest._layout.pack(solution._x)
        x, dual = (
            [*others[:position], jnp.where(solution.converged, x[position], jnp.nan), *others[position:]],
            solution._dual,
        )
    return _dual_norm(position, problem, x, dual)


def _without(problem: Problem, position: int) -> Problem:
    """The problem with one block fixed at 0."""

    def others(values: tuple) -> tuple:
        return values[:position] + values[position + 1 :]

    def coupling(x: list[Array]) -> Array:
        assert problem._smooth is not None
        return problem._smooth([*x[:position], zeros(problem._groups[position].struct), *x[position:]])

    layout, groups = problem._layout, others(problem._groups)
    layout = replace(layout, **{field: others(getattr(layout, field)) for field in ("names", "packings", "batches")})
    smooth = problem._smooth and trace(coupling, [group.struct for group in groups])
    return replace(problem, _groups=groups, _layout=layout, _smooth=smooth, _statement=None)


@functools.partial(Stage, static_argnums=0)
@own_settings()
def _dual_norm(position: int, problem: Problem, x: list[Array], dual: PyTree) -> Array:
    """The least step at which the penalty's prox takes the gradient to 0."""
    layout, group = problem._layout, problem._groups[position]
    slopes = (layout.pack(part)[position] for part in (problem.gradient(layout.unpack(x)), problem.adjoint(dual)))
    slope, bits = sum(slopes) + 0 * x[position], jnp.finfo(real_dtype(group.source.dtype))

    def vanishes(step: Array) -> Array:
        return ~jnp.any(group.map(lambda member, v: member.function._prox(v, step), -slope))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        return select(vanishes(middle), (ends[0], middle), (middle, ends[1]))

    low, high = (jnp.asarray(end**0.5, bits.dtype) for end in (bits.tiny, bits.max))
    found = jnp.where(vanishes(high), jax.lax.fori_loop(0, BISECTIONS, halve, (low, high))[1], jnp.inf)
    return jnp.where(jnp.all(jnp.isfinite(slope)), jnp.where(vanishes(low), 0, found), jnp.nan)

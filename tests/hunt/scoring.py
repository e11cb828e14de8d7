"""Solving the draws of a structure, and comparing each answer with the constructed optimum."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import Status, solve, solvers
from tests.hunt.exact import least_value
from tests.hunt.structures import STRUCTURES
from tests.hunt.terms import Draw

# A CONVERGED answer with a larger relative error is false.
WRONG = {np.float64: 1e-3, np.float32: 3e-2}
WRONG_X = {np.float64: 1e-2, np.float32: 1e-1}
# An optimum counts as at least this much of the terms that cancel in it. Rounding the data moves it by eps of them.
SMALLEST_OPTIMUM = {np.float64: 1e-7, np.float32: 1e-3}
# The share down to which the manual promises a relative error, and so the one that a `gap` is held to.
SMALLEST_PROMISED = {np.float64: 1e-5, np.float32: 2e-2}


class Outcomes(NamedTuple):
    """For each draw. `errors` holds the relative errors of the objective, of the constraints and of a unique x."""

    status: np.ndarray
    iterations: np.ndarray
    errors: np.ndarray
    is_false: np.ndarray


def pools(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, Draw.POOL))


def rounded(tree, dtype):
    return jax.tree.map(lambda a: a.astype(np.result_type(dtype, np.complex64) if jnp.iscomplexobj(a) else dtype), tree)


@functools.partial(jax.jit, static_argnums=0)
def fit(name, pools):
    """The data that make each draw's point optimal, and that point."""
    return jax.lax.map(lambda pool: STRUCTURES[name](Draw(pool, np.float64))[1:4], pools)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _solve(name, dtype, solver, precision, pools, fitted, options):
    def one(pool, fitted):
        instance = STRUCTURES[name](Draw(pool, dtype), rounded(fitted, dtype))
        method = solvers.Auto(newton=False) if solver == "ADMM" else getattr(solvers, solver)()
        solution = solve(instance.problem, method, init=instance.start, precision=precision, **options)
        return solution.status, solution.iterations, solution.x, instance.matrices

    return jax.vmap(one)(pools, fitted)


@functools.partial(jax.jit, static_argnums=0)
def true_errors(name, pools, fitted, best, dual, found, smallest):
    def one(pool, fitted, best, dual, found):
        instance = STRUCTURES[name](Draw(pool, np.float64), fitted)
        problem = instance.problem
        sizes = jax.tree.map(lambda a, b: jnp.abs(a) + jnp.abs(b), best, found)
        if instance.start is not None:  # an answer that is still far out does not excuse its own errors
            sizes = jax.tree.map(lambda a, b: jnp.abs(a) + jnp.minimum(jnp.abs(b), jnp.max(jnp.abs(a))), best, found)
        values = jax.lax.map(problem.objective, jax.tree.map(lambda *x: jnp.stack(x), best, found)) - instance.constant
        bends = jax.jvp(problem.gradient, (best,), (best,))[1]
        pairs = zip(*map(jax.tree.leaves, (best, problem.adjoint(dual), bends)), strict=True)
        cancelled = sum(jnp.sum(jnp.abs(x) * (jnp.abs(pull) + jnp.abs(bend))) for x, pull, bend in pairs)
        infeasibility = 0.0
        if not isinstance(dual, dict):
            columns = jax.tree.leaves(jax.jacfwd(problem.apply)(jax.tree.map(jnp.real, best)))
            terms = jnp.abs(problem.rhs) + sum(
                jnp.tensordot(jnp.abs(A), size, size.ndim) for A, size in zip(columns, sizes, strict=True)
            )
            excess = problem.apply(found) - problem.rhs
            excess = jnp.maximum(excess, 0) if instance.is_inequality else excess
            # The bound of a loose inequality says nothing about the others.
            scale = jnp.where(instance.is_inequality & (dual == 0), 0, terms) / instance.row_units
            infeasibility = jnp.max(jnp.abs(excess) / jnp.maximum(terms, jnp.max(scale) * instance.row_units + 1e-300))
            cancelled += jnp.sum(jnp.abs(dual) * terms)
        size = jnp.maximum(jnp.abs(values[0]), smallest * cancelled)
        if instance.units is not None:
            size = jnp.maximum(size, problem.objective([smallest * unit for unit in instance.units]))
        # Taking the constant off again costs its rounding.
        error = jnp.maximum(jnp.abs(values[1] - values[0]) - 1e-15 * instance.constant, 0)
        distance = 0.0
        if (unit := instance.x_units) is not None:
            distance = jnp.max(jnp.abs(found[0] - best[0]) / unit) / jnp.max(jnp.abs(best[0]) / unit, initial=1)
        return jnp.stack([jnp.where(error == 0, 0, error / size), infeasibility, distance])

    return jax.vmap(one)(pools, fitted, best, dual, found)


@functools.partial(jax.jit, static_argnums=0)
def _optimum(name, pool):
    instance = STRUCTURES[name](Draw(pool, np.float64))
    return instance.problem.objective(instance.x)


def hunt(name, dtype, count, seed=0, solver="Auto", max_iter=3000, gap=None, precision=None):
    drawn = pools(count, seed)
    fitted, best, dual = fit(name, drawn)
    status, iterations, found, matrices = _solve(
        name, dtype, solver, precision, drawn, fitted, {"max_iter": max_iter, "gap": gap}
    )
    wrong, smallest = (WRONG[dtype], SMALLEST_OPTIMUM[dtype]) if gap is None else (3 * gap, SMALLEST_PROMISED[dtype])
    errors = np.array(true_errors(name, drawn, fitted, best, dual, rounded(found, np.float64), smallest))
    status = np.asarray(status)
    for draw in np.flatnonzero((status == Status.CONVERGED) & ~(errors[:, 0] <= wrong)) if matrices else ():
        P, cost, A, b, x = (np.asarray(array[draw], float) for array in (*matrices, found[0]))
        value, rounded_optimum = x @ P @ x / 2 + cost @ x, least_value(P, cost, A, b)
        # Rounding the data has moved the optimum. Data in between have the optima in between.
        optimum = np.clip(value, *sorted([rounded_optimum, _optimum(name, drawn[draw])]))
        errors[draw, 0] = abs(value - optimum) / abs(rounded_optimum)
    is_wrong = (status == Status.CONVERGED) & ~np.all(
        errors <= [wrong, wrong, np.inf if gap else WRONG_X[dtype]], axis=1
    )
    return Outcomes(
        status, np.asarray(iterations), errors, is_wrong | np.isin(status, [Status.INFEASIBLE, Status.UNBOUNDED])
    )

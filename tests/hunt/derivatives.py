"""Derivatives of ridge and lasso fits of any condition number, against their closed forms."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jadmm import Block, Problem, solve
from jadmm import functions as F

ROWS, COLUMNS = 30, 6
MOST_DECADES = {np.float64: 10, np.float32: 6}  # of the matrix's condition number
WRONG = 2e-2  # a finite derivative with a larger relative error is false


def _ridge(A, b, weight):
    return Problem([Block(F.SquaredL2Norm(weight), smooth=F.LeastSquares(A, b))])


def _lasso(A, b, weight):
    return Problem([Block(F.L1Norm(weight), A), Block(F.SquaredL2Norm(), -1.0)], b)


def _ridge_twice_constrained(A, b, weight):
    """Its multipliers are not unique, so no Cholesky factor serves."""
    misfit = -jnp.tile(jnp.eye(ROWS, dtype=A.dtype), (2, 1))
    blocks = [Block(F.SquaredL2Norm(weight), jnp.tile(A, (2, 1))), Block(F.SquaredL2Norm(), misfit)]
    return Problem(blocks, jnp.tile(b, 2))


FITS = {"slope of ridge": _ridge, "slope of lasso": _lasso, "slope with repeated rows": _ridge_twice_constrained}


class Slopes(NamedTuple):
    """For each draw. `errors` holds those of forward and of reverse mode."""

    status: np.ndarray
    decades: np.ndarray
    errors: np.ndarray

    @property
    def is_false(self):
        return np.any(self.errors > WRONG, axis=1)


def draw(name, dtype, rng):
    """The data, the logarithm of their condition number, and the Jacobian of x in b."""
    decades = rng.uniform(0, MOST_DECADES[dtype])
    left, right = (np.linalg.qr(rng.normal(size=(side, COLUMNS)))[0] for side in (ROWS, COLUMNS))
    values = 10 ** (-decades * np.r_[0, 1, rng.random(COLUMNS - 2)])
    A, noise = (left * values @ right).astype(dtype).astype(float), rng.normal(size=ROWS)
    if FITS[name] is not _lasso:
        weight = float(dtype(10 ** (-2 * decades + rng.uniform(-2, 2))))
        b = A @ rng.normal(size=COLUMNS) + noise * 10 ** rng.uniform(-decades, 0)
        left, values, right = np.linalg.svd(A, full_matrices=False)
        return (A, b, weight), decades, right.T * (values / (values**2 + weight)) @ left.T
    # Every coefficient but the first is far from 0, and a column of its own keeps that one well inside its kink.
    signs, inverse = np.sign(rng.normal(size=COLUMNS - 1)), np.linalg.pinv(A[:, 1:], rcond=0)
    weight = float(dtype(1 / np.linalg.norm(signs @ inverse)))
    misfit = weight * signs @ inverse
    A[:, 0] = (noise - misfit * (noise @ misfit)) * weight / np.linalg.norm(noise)
    b = A[:, 1:] @ (signs * rng.uniform(1, 2, COLUMNS - 1)) / weight + misfit
    return (A, b, weight), decades, np.vstack([np.zeros(ROWS), inverse])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _differentiate(name, precision, data, changes, pulls):
    def one(data, change, pull):
        def answer(b):
            solution = solve(FITS[name](data[0], b, data[2]), precision=precision)
            return solution.x[0], solution.status

        _, linear, status = jax.linearize(answer, data[1], has_aux=True)
        return status, linear(change), jax.linear_transpose(linear, change)(pull)[0]

    return jax.vmap(one)(data, changes, pulls)


def hunt(name, dtype, count, seed=0, precision=None):
    rng = np.random.default_rng(seed)
    data, decades, jacobians = jax.tree.map(lambda *a: np.stack(a), *(draw(name, dtype, rng) for _ in range(count)))
    changes, pulls = rng.normal(size=(count, ROWS)), rng.normal(size=(count, COLUMNS))
    status, *found = _differentiate(name, precision, *jax.tree.map(lambda a: a.astype(dtype), (data, changes, pulls)))
    expected = np.einsum("kij,kj->ki", jacobians, changes), np.einsum("kij,ki->kj", jacobians, pulls)
    errors = [np.linalg.norm(a - b, axis=1) / np.linalg.norm(b, axis=1) for a, b in zip(found, expected, strict=True)]
    return Slopes(np.asarray(status), decades, np.column_stack(errors))

"""Which matrices `Quadratic` takes for semidefinite."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jadmm import Block, Problem, Status, solve, solvers
from jadmm import functions as F

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def on_a_box(P):
    return Problem([Block(smooth=F.Quadratic(P), domain=F.Box(-1.0, 1.0))])


def orthonormal(rng, columns, dtype=float):
    return np.linalg.qr(rng.normal(size=(6, columns)))[0].astype(dtype)


@both_precisions
def test_negative_curvature_is_found_in_any_units(dtype, rng):
    matrices = [np.diag([large, -10, -50, 1, 1, 1]) for large in (1e6, 1e12)]
    for _ in range(10):
        basis, units = orthonormal(rng, 6), 10 ** rng.uniform(-3, 3, 6)
        matrices.append(units[:, None] * (basis * [-0.3, 1, 1, 1, 1, 1]) @ basis.T * units)
    for P in matrices:
        with pytest.raises(ValueError, match="not positive semidefinite"):
            on_a_box(P.astype(dtype))


@both_precisions
def test_what_is_semidefinite_up_to_rounding_is_accepted(dtype, rng):
    for _ in range(10):
        table = (rng.normal(size=(2, 6)) * 10 ** rng.uniform(-6, 6, 6) * (rng.random(6) > 0.2)).astype(np.float32)
        basis = orthonormal(rng, 5, dtype)
        fixing = np.linalg.qr(np.c_[rng.normal(size=(6, 2)), np.eye(6, 1)])[0].astype(dtype)  # leaves a row of noise
        projectors = [np.eye(6, dtype=dtype) - Q @ Q.T for Q in (basis, fixing)]
        for P in (table.T @ table, *projectors, np.diag([1, -1e-16, 0, 0, 0, 0]), np.zeros((6, 6))):
            assert on_a_box(P.astype(dtype)).zeros()[0].shape == (6,)


def test_a_large_sparse_matrix(rng):
    units, difference = sp.diags(10 ** rng.uniform(-2, 2, 700)), sp.eye(699, 700) - sp.eye(699, 700, 1)
    singular = difference.T @ difference
    assert on_a_box(units @ singular @ units).zeros()[0].shape == (700,)
    for P in (units @ (singular - 0.05 * sp.eye(700)) @ units, sp.block_diag([1e9 * sp.eye(698), [[1, 2], [2, 1]]])):
        with pytest.raises(ValueError, match="not positive semidefinite"):
            on_a_box(P)


def test_a_traced_matrix_gives_a_status():
    run = jax.jit(lambda diagonal: solve(on_a_box(jax.numpy.diag(diagonal)), solvers.LADMPSAP()).status)
    assert run(np.array([1e6, -10, -50])) == Status.INVALID_INPUT
    assert run(np.array([1e6, 10, 0])) == Status.CONVERGED

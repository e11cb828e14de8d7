"""The least-squares solvers, against spectra that are known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import models, solve
from jadmm._derivatives import _saddle
from jadmm._derivatives._krylov import Uncertainty, pseudo_solve
from jadmm._derivatives._saddle import Saddle, solve_saddle

SIZE = 120
BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]


def exact(is_primal):
    return Uncertainty(jnp.zeros(()), 0.0, jnp.asarray(is_primal))


@jax.jit
def iterate(matrix, rhs, is_primal=False):
    return pseudo_solve(lambda u: matrix @ u, rhs, exact(is_primal))


@pytest.mark.parametrize("unreachable", [0.0, 1e-6, 1.0])
@pytest.mark.parametrize(
    "values",
    [np.geomspace(1e-4, 1, SIZE), np.linspace(-1, 1, SIZE), np.r_[1e-8, -3e-8, np.linspace(0.1, 1, SIZE - 2)]],
    ids=["graded", "indefinite", "outliers"],
)
def test_a_singular_system_gets_its_least_squares_solution_of_least_norm(rng, values, unreachable):
    is_null = np.arange(SIZE) % 3 == 2
    coefficients = rng.normal(size=SIZE) * np.where(is_null, unreachable, 1)
    expected = BASIS @ np.where(is_null, 0, coefficients / values)
    found = iterate((BASIS * np.where(is_null, 0, values)) @ BASIS.T, BASIS @ coefficients)
    assert np.linalg.norm(found - expected) <= 1e-5 * np.linalg.norm(expected)


def test_a_system_that_is_out_of_reach_gives_nan(rng):
    values = np.geomspace(1e-11, 1, SIZE) * rng.choice([-1, 1], SIZE)
    assert np.isnan(iterate((BASIS * values) @ BASIS.T, rng.normal(size=SIZE))).all()


@pytest.mark.parametrize("largest_dense", [1200, 0], ids=["dense", "matrix-free"])
def test_a_direction_of_x_is_never_dropped(monkeypatch, largest_dense):
    """The least eigenvalue is lost in rounding, so only a right-hand side that has no part in it can be solved for."""
    monkeypatch.setattr(_saddle, "LARGEST_DENSE", largest_dense)
    matrix = (BASIS * np.r_[1e-18, np.linspace(0.1, 1, SIZE - 1)]) @ BASIS.T
    run = jax.jit(lambda rhs: solve_saddle(Saddle(lambda u: matrix @ u, None, jnp.ones(SIZE), exact(True)), rhs))
    np.testing.assert_allclose(matrix @ run(BASIS[:, 5]), BASIS[:, 5], atol=1e-9)
    assert np.isnan(run(BASIS[:, 5] + 1e-9 * BASIS[:, 0])).all()


def test_an_unsymmetric_jacobian_gives_nan():
    @jax.jit
    def solve(matrix):
        return solve_saddle(Saddle(lambda u: matrix @ u, None, jnp.ones(2), exact(True)), jnp.ones(2))

    np.testing.assert_allclose(solve(np.array([[2.0, 1], [1, 2]])), 1 / 3)
    assert np.isnan(solve(np.array([[2.0, 1], [0, 2]]))).all()


def test_a_row_of_rounding_noise_in_the_hessian_takes_its_units_from_a_constraint():
    """As the height of a second-order cone has, on the cone's boundary."""
    matrix = np.array([[1.0, 1e-17, 1.0, 0.0], [1e-17, -1e-17, 1.0, 1.0], [1.0, 1.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0]])
    uncancelled, rhs = np.where(np.abs(matrix) < 1e-16, np.eye(4), matrix), np.array([1.0, 3, 2, 5])
    scale = jnp.array([1.0, 1.0, 0.0, 0.0])
    system = Saddle(lambda u: matrix @ u, lambda u: uncancelled @ u, scale, exact(scale > 0))
    np.testing.assert_allclose(jax.jit(lambda rhs: solve_saddle(system, rhs))(rhs), np.linalg.solve(matrix, rhs))


@pytest.mark.long
@pytest.mark.parametrize("largest_dense", [1200, 0], ids=["dense", "matrix-free"])
def test_neither_the_error_of_the_point_nor_rounding_sets_the_units(monkeypatch, largest_dense):
    """Between pixels at one bound a difference is 0 but for that error, and the free copy of x has no curvature."""
    monkeypatch.setattr(_saddle, "LARGEST_DENSE", largest_dense)
    jax.clear_caches()

    def restored(y):
        return solve(models.deblurring(y, np.outer([1, 6, 1], [0, 5, 2]) / 56, 0.1, lower=-1, upper=0.8), tol=1e-10).x

    # Only optimised code fuses a multiplication with an addition.
    both = jax.jit(functools.partial(jax.jvp, restored), compiler_options={"xla_backend_optimization_level": 2})
    for y, change in np.random.default_rng(0).normal(size=(4, 2, 5, 6)):
        before, after = (both((y + step * change,), (change,))[0]["x"] for step in (-1e-5, 1e-5))
        np.testing.assert_allclose(both((y,), (change,))[1]["x"], (after - before) / 2e-5, atol=1e-3)


@pytest.mark.long
def test_an_edge_along_an_axis_does_not_set_the_units(rng):
    """There the norm of the gradient has almost no curvature in one entry. The system is too large to factorise."""
    y = np.kron(rng.normal(size=(6, 6)), np.ones((4, 4))) + 0.2 * rng.normal(size=(24, 24))

    @jax.jit
    def both(y, change, tol):
        return jax.jvp(lambda y: solve(models.total_variation(y, 0.2), tol=tol).x["x"], (y,), (change,))

    for shift, change in rng.normal(size=(3, 2, 24, 24)):
        before, after = (both(y + 0.05 * shift + step * change, change, 1e-10)[0] for step in (-1e-5, 1e-5))
        np.testing.assert_allclose(both(y + 0.05 * shift, change, 1e-8)[1], (after - before) / 2e-5, atol=1e-3)

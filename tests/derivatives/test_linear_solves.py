"""The least-squares solver, against spectra that are known."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import models, solve
from jadmm._derivatives._saddle import Saddle, dense_inverse

SIZE = 120
BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]


@jax.jit
def inverted(matrix, scale, rhs, uncancelled=None):
    rough = None if uncancelled is None else lambda u: uncancelled @ u
    return dense_inverse(Saddle(lambda u: matrix @ u, rough, scale, jnp.zeros(()), 0.0))(rhs)


def test_a_direction_of_x_is_never_dropped():
    """The least eigenvalue is lost in rounding, so only a right-hand side that has no part in it can be solved for."""
    matrix = (BASIS * np.r_[1e-18, np.linspace(0.1, 1, SIZE - 1)]) @ BASIS.T
    np.testing.assert_allclose(matrix @ inverted(matrix, np.ones(SIZE), BASIS[:, 5]), BASIS[:, 5], atol=1e-9)
    assert np.isnan(inverted(matrix, np.ones(SIZE), BASIS[:, 5] + 1e-9 * BASIS[:, 0])).all()


def test_an_unsymmetric_jacobian_gives_nan():
    np.testing.assert_allclose(inverted(np.array([[2.0, 1], [1, 2]]), np.ones(2), np.ones(2)), 1 / 3)
    assert np.isnan(inverted(np.array([[2.0, 1], [0, 2]]), np.ones(2), np.ones(2))).all()


def test_a_row_of_rounding_noise_in_the_hessian_takes_its_units_from_a_constraint():
    """As the height of a second-order cone has, on the cone's boundary."""
    matrix = np.array([[1.0, 1e-17, 1.0, 0.0], [1e-17, -1e-17, 1.0, 1.0], [1.0, 1.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0]])
    uncancelled, rhs = np.where(np.abs(matrix) < 1e-16, np.eye(4), matrix), np.array([1.0, 3, 2, 5])
    found = inverted(matrix, np.array([1.0, 1.0, 0.0, 0.0]), rhs, uncancelled)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, rhs))


@pytest.mark.long
def test_neither_the_error_of_the_point_nor_rounding_sets_the_units():
    """Between pixels at one bound a difference is 0 but for that error, and the free copy of x has no curvature."""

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

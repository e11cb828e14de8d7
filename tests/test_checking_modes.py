"""JAX's checking modes find faults in the caller's code, and none in the library's."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import Block, Problem, models, solve, solvers
from jadmm import functions as F
from jadmm import operators as ops
from tests.functions import catalogue
from tests.models import cases

pytestmark = pytest.mark.long

A, b = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, 3.0]]), np.array([2.0, 4.0])


@contextlib.contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize("name", cases.CASES)
def test_every_model_is_built_from_traced_data(name):
    case = cases.CASES[name]
    is_traced = [isinstance(datum, np.ndarray | float) for datum in case.data]

    def build(*traced):
        own = iter(traced)
        return case.model(*(next(own) if flag else datum for datum, flag in zip(case.data, is_traced, strict=True)))

    with strict():
        problem = jax.eval_shape(build, *(datum for datum, flag in zip(case.data, is_traced, strict=True) if flag))
    assert set(case.shapes) <= set(problem._layout.names)


def test_the_catalogue_and_its_derivatives():
    for case in catalogue.CASES:

        def size(v, weight, case=case):
            return jnp.sum(jax.jit(lambda v: (weight * case.function).prox(v))(v) ** 2)

        with strict():
            slope, _ = jax.eval_shape(jax.grad(size, (0, 1)), np.ones(case.shape), np.array(2.0))
        assert slope.shape == case.shape


def test_operator_arithmetic():
    def apply(matrix, weight):
        return (weight * ops.Matrix(matrix) - ops.Diagonal(b) @ ops.Matrix(matrix) / weight)(jnp.ones(3))

    with strict():
        found = jax.jit(apply)(A * 1j, np.array(2.0))
    np.testing.assert_allclose(found, (2 - b / 2) * A.sum(axis=1) * 1j)


@pytest.mark.parametrize("name", ["Auto", "MixedADMM", "ADA"])
@pytest.mark.slow
def test_a_batch_of_complex_solves_and_their_gradients(name):
    def size(b):
        return jnp.sum(jnp.abs(solve(models.basis_pursuit(A * 1j, b), getattr(solvers, name)()).x["x"]))

    with strict():
        assert jax.eval_shape(jax.vmap(jax.grad(size)), np.stack([b, -b]) * 1j).shape == (2, 2)


@pytest.mark.parametrize("history", [False, True])
def test_a_solve_with_every_mode_on(history):
    with strict(), jax.debug_nans(True):
        solution = solve(problem := models.basis_pursuit(A, b), history=history, max_iter=500)
        assert max(jadmm.kkt_residuals(problem, solution.x, solution.dual)) < 1e-6
    np.testing.assert_allclose(solution.x["x"], [0, 1, 1], atol=1e-5)


def test_a_checkpoint_and_a_step_with_every_mode_on(tmp_path):
    problem, solver = Problem([Block(F.L1Norm(), A)], b), solvers.LADMPSAP()
    with strict(), jax.debug_nans(True):
        assert solver.step(problem, solver.init(problem)).x[0].shape == (3,)
        assert jadmm.solve_with_checkpoints(problem, solver, path=tmp_path / "run", every=100).converged

"""Derivatives of problems that are too large to factorise, against central differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.benchmarks import gradients
from jadmm import Backward, Block, Problem, Status, Variable, minimize, models, solve, solvers, stack
from jadmm import functions as F
from jadmm import operators as ops

pytestmark = pytest.mark.long


def assert_slope(loss, weight, step=1e-3, rtol=1e-2):
    """`loss(weight, tol)` is differentiated at the default tolerance, and differenced at a tight one."""
    both = jax.jit(jax.value_and_grad(loss))
    direction = np.abs(np.random.default_rng(1).normal(size=np.shape(weight))) * weight
    above, below = (both(weight + side * direction, 1e-8)[0] for side in (step, -step))
    np.testing.assert_allclose(
        np.vdot(both(weight + 0 * direction, 1e-6)[1], direction), (above - below) / (2 * step), rtol=rtol
    )


def test_total_variation_of_a_photograph():
    case, ends = gradients.denoising(64), []
    loss = functools.partial(gradients.loss, case, data=(case.data[0].astype(np.float32),))

    @jax.jit
    def slope(weight, tol, max_iter):
        return jax.grad(lambda weight: loss(weight, backward=Backward(tol, max_iter, ends.append))[0])(weight)

    above, below = (gradients.loss(case, 0.2 + side, case.data, tol=1e-5)[0] for side in (0.002, -0.002))
    loose, tight, short = (slope(np.float32(0.2), *options) for options in [(1e-2, 1000), (1e-4, 1000), (1e-4, 9)])
    np.testing.assert_allclose(tight, (above - below) / 0.004, rtol=1e-2)
    assert np.isfinite(loose) and np.isnan(short)
    jax.effects_barrier()
    assert [end.status for end in ends] == [Status.CONVERGED, Status.CONVERGED, Status.MAX_ITERATIONS]
    assert ends[2].iterations == 9 and ends[0].iterations < ends[1].iterations
    assert ends[1].residual <= 1e-4 < ends[2].residual


def test_a_weight_for_each_pixel_in_complex_mri():
    case = gradients.mri(20, coils=2)
    assert_slope(lambda weight, tol: gradients.loss(case, weight, case.data, tol=tol)[0], np.full((20, 20), 0.02))


def test_small_singular_values_count_in_single_precision():
    case = gradients.robust_pca(100)
    options = {"data": (case.data[0].astype(np.float32),), "precision": "single"}
    found = jax.jit(jax.grad(lambda weight: gradients.loss(case, weight, **options)[0]))(np.float32(0.1))
    above, below = (gradients.loss(case, 0.1 + side, case.data, tol=1e-8)[0] for side in (1e-4, -1e-4))
    np.testing.assert_allclose(found, (above - below) / 2e-4, rtol=1e-2)


def test_a_wide_lasso_on_a_working_set(rng):
    A = rng.normal(size=(60, 2600))
    b = A[:, :5] @ rng.normal(size=5) + 0.1 * rng.normal(size=60)
    x, jacobian = jax.jit(lambda b: jax.jvp(lambda b: solve(models.lasso(A, b, 8.0)).x["x"], (b,), (b**2,)))(b)
    np.testing.assert_allclose(
        jacobian[x != 0], np.linalg.lstsq(A[:, x != 0], b**2)[0], atol=1e-4 * abs(jacobian).max()
    )
    assert not jacobian[x == 0].any()


def test_a_stack_under_a_solver_of_a_paper(rng):
    centres, total = rng.normal(size=(150, 10)), rng.normal(size=10)

    def loss(weight, tol):
        agents = stack(lambda centre: Block(F.L2Norm(weight), smooth=F.LeastSquares(1.0, centre)), centres)
        return jnp.sum(jnp.sin(solve(Problem([agents], total), solvers.LADMPSAP(), tol=tol, max_iter=10**5).x[0]))

    assert_slope(loss, np.float64(2.5), step=1e-4)


def test_a_batch_of_hessians(rng):
    """Rows of y shrink toward 0 one by one, which autodiff can follow, though the solver sees a constraint."""
    y, rotation = rng.normal(size=(2, 400)), np.array([[0.6, 0.8], [-0.8, 0.6]])

    def solved(weight):
        x = Variable("x", y.shape)
        terms = F.SquaredL2Norm()(x - y) + F.L21Norm(weight)(ops.Matrix(rotation)(x))
        return jnp.sum(jnp.cos(solve(minimize(terms), tol=1e-9).x["x"]))

    def known(weight):
        return jnp.sum(jnp.cos(y * jnp.maximum(1 - weight / np.hypot(*y), 0)))

    found, expected = (jax.jit(jax.vmap(jax.hessian(f)))(jnp.array([0.3, 1.0])) for f in (solved, known))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_change_that_no_solution_can_follow_gives_nan(rng):
    """The rows repeat, so they cannot move apart."""
    y = rng.normal(size=(2, 400))

    def first_row(bounds):
        x = Variable("x", y.shape)
        rows = [x[0] - x[1] == bounds[0], 2 * x[0] - 2 * x[1] == bounds[1]]
        return solve(minimize(F.SquaredL2Norm()(x - y) + F.L21Norm(0.01)(x), rows), backward=Backward(max_iter=500)).x[
            "x"
        ][0]

    moved = jax.jit(lambda change: jax.jvp(first_row, (jnp.array([1.0, 2.0]),), (change,))[1])
    np.testing.assert_allclose(moved(jnp.array([1.0, 2.0])), 0.5, atol=0.02)
    assert np.isnan(moved(jnp.array([1.0, 0.0]))).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 1e-3}, "must be a jadmm.Backward"),
        (Backward(-1.0), "backward: tol"),
        (Backward(None, 0), "max_iter"),
        (Backward(callback=1), "callable"),
    ],
)
def test_unfit_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(models.lasso(np.eye(2), np.ones(2), 1.0), backward=options)

"""Wide problems with a sparse penalty, solved on a few columns, against the plain path and scikit-learn."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, Lasso

from jadmm import AtMost, Block, Problem, Status, Variable, kkt_residuals, minimize, models, solve, solvers
from jadmm import functions as F
from jadmm._solve import _presolve, checked
from jadmm._solve._working_set import WorkingSet

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
PLAIN, ROWS, COLUMNS = solvers.Auto(working_set=False), 20, 2048
TIGHT = {"fit_intercept": False, "tol": 1e-12, "max_iter": 10**6}
_rng = np.random.default_rng(0)
A = _rng.normal(size=(ROWS, 3)) @ _rng.normal(size=(3, COLUMNS)) + _rng.normal(size=(ROWS, COLUMNS))
b = A[:, :5].sum(axis=1) + _rng.normal(size=ROWS) + 3
LARGEST = np.abs(A.T @ b).max()
WEIGHTS = 0.02 * LARGEST * _rng.uniform(0.5, 2, COLUMNS) * (np.arange(COLUMNS) != 7)
rounds = jax.jit(WorkingSet.solve, static_argnums=(0, 1))


def alone(problem):
    """What the rounds give, without the plain solve behind them."""
    return rounds(
        WorkingSet.of(problem),
        False,
        checked(problem, None, 1e-6, None, 10_000, False, None)._replace(problem=problem),
        None,
        None,
    )


def worst(problem, solution):
    residuals = kkt_residuals(problem, solution.x, solution.dual)
    return max(*residuals, residuals.gap)


def non_negative():
    return Problem([Block(F.ElasticNet(WEIGHTS, 0.1), smooth=3 * F.LeastSquares(A, b), domain=F.NonNegative())])


def two_fits():
    x = Variable("x", COLUMNS)
    return minimize(F.SquaredL2Norm()(A @ x - b) + F.SquaredL2Norm()(A[:5] @ x) + F.L1Norm()(x))


def logistic():
    x = Variable("x", COLUMNS)
    return minimize(F.Logistic(np.sign(b - np.median(b)))(A @ x + Variable("c")) + F.L1Norm(2.0)(x))


@pytest.mark.parametrize("share", [1.5, 0.3, 0.003])
def test_a_lasso_agrees_with_coordinate_descent(share, monkeypatch):
    problem = models.lasso(A, b, share * LARGEST)
    peer = Lasso(share * LARGEST / ROWS, **TIGHT).fit(A, b).coef_
    np.testing.assert_allclose(solve(problem, tol=1e-8).x["x"], peer, atol=1e-6)
    monkeypatch.setattr(_presolve, "iterate", None)  # no falling back from here on
    for tol in (1e-3, 1e-6):
        found = solve(problem, tol=tol)
        assert worst(problem, found) <= tol
        np.testing.assert_allclose(found.objective, problem.objective({"x": peer}), rtol=tol)


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.lasso(A, b, WEIGHTS, intercept=True, sample_weight=np.arange(ROWS)),
        pytest.param(non_negative, marks=pytest.mark.slow),
        pytest.param(lambda: models.lasso(A + 1j * A[::-1], b * (1 + 2j), 0.1 * LARGEST), marks=pytest.mark.slow),
        pytest.param(logistic, marks=pytest.mark.slow),
    ],
)
def test_other_penalties_and_losses_pass_the_whole_problems_test(build):
    found = alone(problem := build())
    assert found.converged
    assert worst(problem, found) <= 1e-6


@pytest.mark.long
def test_a_crowded_set_and_bad_data_fall_back_under_jit():
    def run(A, lam):
        return solve(models.sparse_regression(A, b, F.ElasticNet(lam, 100.0)))

    traced = jax.jit(run)
    for lam, is_dense in ((1e-4 * LARGEST, True), (0.8 * LARGEST, False)):
        peer = ElasticNet((lam + 100) / ROWS, l1_ratio=lam / (lam + 100), **TIGHT).fit(A, b).coef_
        assert (np.count_nonzero(peer) > COLUMNS / 2) == is_dense
        found = traced(A, lam)
        assert found.converged
        np.testing.assert_allclose(found.x["x"], peer, atol=1e-5)
    unused = np.argmin(np.abs(A.T @ b))
    assert traced(jnp.array(A).at[0, unused].set(jnp.inf), 0.8 * LARGEST).status == Status.NON_FINITE
    assert traced(A, -1.0).status == Status.INVALID_INPUT


@pytest.mark.long
def test_a_warm_start_keeps_its_entries_and_a_dense_one_falls_back():
    problem = models.lasso(A, b, 0.003 * LARGEST)
    cold = solve(problem)
    assert solve(problem, init=cold).iterations < cold.iterations / 10
    chex.assert_trees_all_close(solve(problem, init={"x": np.ones(COLUMNS)}).x, cold.x, atol=1e-5)


@pytest.mark.slow
def test_a_batch_of_gradients_agrees_with_the_plain_path():
    def slopes(solver):
        def size(lam):
            return jnp.sum(solve(models.lasso(A, b, lam), solver, tol=1e-9).x["x"] ** 2)

        return jax.vmap(jax.grad(size))(LARGEST * np.array([0.3, 0.01]))

    np.testing.assert_allclose(slopes(None), slopes(PLAIN), rtol=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.lasso(A[:, :-1], b, 1.0),
        lambda: models.basis_pursuit(A, b),
        lambda: models.sparse_regression(A, b, F.L1Norm(), loss="l1"),
        lambda: models.sparse_regression(A, b, F.L2Norm()),
        lambda: models.lasso(lambda x: A @ x, b, 1.0, shape=COLUMNS),
        lambda: Problem([Block(F.L1Norm(), smooth=F.LeastSquares(A, b), domain=F.Box(1.0, 2.0))]),
        lambda: Problem([Block(F.L1Norm(), A), Block(F.SquaredL2Norm())], AtMost(b)),
        two_fits,
    ],
)
def test_other_structures_have_none(build):
    assert WorkingSet.of(build()) is None

"""What CONVERGED means: inputs that tempt a solver to claim it too early, and inputs where it must still be reached."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import AtMost, Block, Problem, Status, kkt_residuals, models, solve, solvers
from jadmm import functions as F
from tests.known import linear_program, with_known_vertex

pytestmark = pytest.mark.long

both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])
unsolved_allowed = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")


def exponential(c, constant=0.0, dtype=np.float64, size=1):
    shape = jax.ShapeDtypeStruct((size,), dtype)
    return Problem([Block(shape=shape, smooth=lambda w: jnp.sum(jnp.exp(w) - c * w) + constant)])


def barrier(domain):
    return Problem([Block(smooth=lambda x: -jnp.log(x).sum(), operator=np.ones((1, 3)), domain=domain)], AtMost([1.0]))


@both_precisions
def test_a_smooth_term_that_grows_fast(dtype):
    for c in (1e-6, 1.0, 30.0, 300.0, 1000.0, 1e10):
        np.testing.assert_allclose(solve(exponential(c, dtype=dtype)).x[0], np.log(c), rtol=1e-5, atol=1e-6)


def test_its_derivative():
    slope = jax.jit(jax.grad(lambda c: solve(exponential(c)).x[0][0]))
    np.testing.assert_allclose([slope(c) for c in (30.0, 300.0, 1000.0)], [1 / 30, 1 / 300, 1 / 1000], rtol=1e-6)


@pytest.mark.parametrize("constant", [0.0, 300 * np.log(300) - 300, 1e15])
def test_a_constant_in_the_objective_changes_nothing(constant):
    problem = exponential(300.0, constant)
    np.testing.assert_allclose(solve(problem).x[0], np.log(300), rtol=1e-6)
    for wrong in (0.0, 0.577, 5.7, 299.0):
        assert kkt_residuals(problem, [[wrong]]).dual > 1e-2


def test_a_start_that_overflows_is_replaced():
    np.testing.assert_allclose(solve(exponential(300.0), init=[[1e4]]).x[0], np.log(300), rtol=1e-6)


def test_too_many_variables_for_a_hessian(rng):
    c = 10 ** rng.uniform(-2, 3, 650)
    np.testing.assert_allclose(solve(exponential(c, size=650)).x[0], np.log(c), atol=1e-5)


def test_poisson_regression(rng):
    for _ in range(20):
        X = np.column_stack([np.ones(64), rng.normal(size=(64, 4))])
        counts = rng.poisson(np.exp(X @ np.r_[2, 0.3 * rng.normal(size=4)]))
        w = np.r_[np.log(counts.mean()), np.zeros(4)]
        for _ in range(30):
            w -= np.linalg.solve(X.T * np.exp(X @ w) @ X, X.T @ (np.exp(X @ w) - counts))
        block = Block(shape=5, smooth=lambda w, X=X, counts=counts: jnp.sum(jnp.exp(X @ w) - counts * (X @ w)))
        np.testing.assert_allclose(solve(Problem([block])).x[0], w, atol=1e-7)


@both_precisions
def test_a_loss_that_flattens(dtype):
    for lam in (1e-3, 1e-6, 1e-11):
        problem = models.sparse_logistic(np.array([[-1], [1]], dtype), [-1, 1], lam)
        np.testing.assert_allclose(solve(problem).x["w"], np.log(2 / lam - 1), rtol=1e-4)
        assert kkt_residuals(problem, {"w": [1e3], "intercept": 0.0}).dual > 0.1


@pytest.mark.parametrize(
    ("domain", "solver"),
    [
        (F.Box(0.01, 1.0), solvers.Auto()),
        (F.NonNegative(), solvers.Auto()),
        (None, solvers.Auto()),
        (F.Box(0.01, 1.0), solvers.LADMPSAP()),
        (None, solvers.PairwiseADMM()),
    ],
)
def test_a_smooth_term_with_a_domain(domain, solver):
    np.testing.assert_allclose(solve(barrier(domain), solver).x[0], 1 / 3, rtol=1e-4)


def test_a_matrix_that_must_be_positive_definite():
    covariance = np.array([[2.0, 0.5], [0.5, 1.0]])

    def loss(X):
        return (
            jnp.vdot(covariance, X) - jnp.log(X[0, 0] * X[1, 1] - (X[0, 1] + X[1, 0]) ** 2 / 4) + 0 * jnp.log(X[0, 0])
        )

    X = solve(Problem([Block(shape=(2, 2), smooth=loss)])).x[0]
    np.testing.assert_allclose((X + X.T) / 2, np.linalg.inv(covariance), rtol=1e-5)


@unsolved_allowed
def test_a_domain_that_no_trial_finds_needs_a_start():
    problem = Problem([Block(shape=1, smooth=lambda x: -jnp.sum(jnp.log(x - 5) + jnp.log(6 - x)))])
    lost = solve(problem)
    assert (lost.status, lost.iterations) == (Status.NON_FINITE, 0)
    np.testing.assert_allclose(solve(problem, init=[[5.9]]).x[0], 5.5, rtol=1e-6)


def test_a_small_violation_with_a_large_price():
    # min x₁ + 1e6·(x₀ − x₂) with x₀ − x₂ = 0, x₁ = 1 and x₀ = 1
    problem = linear_program([[1, 0, -1], [0, 1, 0], [1, 0, 0]], [0, 1, 1], [1e6, 1, -1e6])
    dual = np.r_[-1e6, -1, np.zeros(4)]
    right, wrong = (kkt_residuals(problem, [np.r_[1, 1, x, np.zeros(5)]], dual) for x in (1, 1 + 1e-8))
    assert max(right) < 1e-12
    assert max(wrong.primal, wrong.dual) < 1e-6
    assert wrong.gap > 1e-4


@unsolved_allowed
@both_precisions
def test_a_cost_that_forbids(dtype):
    costs, marginal = np.array([[1, 2, 1e30], [3, 1, 2], [1e30, 4, 1]], dtype), np.full(3, 1 / 3, dtype)
    sums = {"rows": lambda x: x.sum(1), "columns": lambda x: x.sum(0)}
    problem = Problem([Block(F.Linear(costs), sums, domain=F.NonNegative())], dict.fromkeys(sums, marginal))
    solution = solve(problem)
    assert solution.objective == pytest.approx(1, rel=1e-3)
    assert solution.converged or dtype is np.float32
    # Feasible and stationary but for a speck of mass on a forbidden route.
    speck = np.eye(3) / 3 + 1e-12 * (costs > 9)
    assert kkt_residuals(problem, [speck], {"rows": -np.ones(3), "columns": np.zeros(3)}).gap > 0.1


@unsolved_allowed
def test_the_gap_follows_the_true_error_in_any_units(rng):
    (A, b, cost), x, _ = with_known_vertex(rng)
    solution = solve(linear_program(A, b, cost, 0.0), solvers.LADMPSAP(), tol=1e-3)
    assert abs(solution.objective / (cost @ x) - 1) < 3 * solution.gap <= 3e-3
    gaps = [
        kkt_residuals(
            linear_program(A, b, value * cost, 0.0, rows=row, columns=column),
            [solution.x[0] / column],
            value * solution.dual / row,
        ).gap
        for row, column, value in 10 ** rng.uniform(-8, 8, (4, 3))
    ]
    np.testing.assert_allclose(gaps, gaps[0], rtol=1e-6)


@both_precisions
def test_a_solution_or_a_multiplier_of_zero(rng, dtype):
    A, x = rng.normal(size=(8, 4)).astype(dtype), rng.normal(size=4).astype(dtype)
    split = solve(Problem([Block(F.LeastSquares(A, A @ x)), Block(F.L1Norm(100.0), -1.0)], 0.0))
    np.testing.assert_allclose(split.x, 0, atol=1e-6)
    exact = solve(Problem([Block(F.Zero(), A), Block(F.SquaredL2Norm())], A @ x))
    np.testing.assert_allclose(exact.x[0], x, rtol=1e-3)


def test_an_answer_from_elsewhere_may_be_nearly_zero():
    problem = models.lasso(np.eye(2), [1.0, 0.5], 2.0)
    assert max(kkt_residuals(problem, {"x": [1e-12, -1e-12]})) < 1e-11
    assert max(kkt_residuals(problem, {"x": [1e-5, 0.0]})) > 1e-6
    assert max(kkt_residuals(models.lasso(np.eye(2), [1.0, 0.5], 0.9), {"x": [1e-12, -1e-12]})) > 1e-2


def test_residuals_are_the_three_errors():
    residuals = jax.jit(kkt_residuals)(exponential(300.0), [np.array([5.0])])
    assert residuals._fields == ("primal", "dual", "gap")
    assert residuals.primal == 0 < min(residuals.dual, residuals.gap)


def test_the_objective_counts_a_domain_as_zero():
    problem = Problem([Block(F.L1Norm(), shape=2, domain=F.Box(0.0, 1.0)), Block(F.Fantope(1), shape=(2, 2))])
    assert problem.objective([[1.001, 0.0], np.eye(2) / 2]) == pytest.approx(1.001)

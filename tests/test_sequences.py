"""Set-ups, paths and control loops, against closed forms and scikit-learn."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import linear_model

from jadmm import (
    ConvergenceWarning,
    Status,
    Variable,
    cold_start,
    kkt_residuals,
    minimize,
    models,
    prepare,
    solve,
    solve_path,
    solvers,
)
from jadmm import functions as F

generator = np.random.default_rng(0)
A, b = generator.normal(size=(60, 8)) * np.geomspace(0.1, 10, 8) + 3, generator.normal(size=60) + 5
WEIGHTS = np.geomspace(30, 0.1, 9)


def ridge(A, b, weight=0.5):
    return models.sparse_regression(A, b, F.SquaredL2Norm(weight))


def exact_ridge(A, b, weight=0.5):
    return jnp.linalg.solve(A.T @ A + weight * np.eye(A.shape[1]), A.T @ b)


@pytest.mark.long
def test_a_path_with_an_intercept_and_its_least_weight():
    def build(weight):
        return models.lasso(A, b, weight, intercept=True)

    path = solve_path(build, WEIGHTS)
    expected = linear_model.lasso_path(A - A.mean(0), b - b.mean(), alphas=WEIGHTS / 60, tol=1e-14, max_iter=10**5)[1].T
    np.testing.assert_allclose(path.x["x"], expected, atol=1e-6)
    np.testing.assert_array_equal(path.x["x"] == 0, expected == 0)
    np.testing.assert_allclose(path.x["e"], b - expected @ A.T - path.x["intercept"][:, None], atol=1e-5)
    assert max(kkt_residuals(build(WEIGHTS[4]), path[4].x, path[4].dual)) < 1e-6
    assert path.iterations[1:].mean() < path.iterations[0] / 2
    np.testing.assert_allclose(models.lambda_max(build(1.0)), abs((b - b.mean()) @ A).max(), rtol=1e-5)


@pytest.mark.long
def test_the_gradients_of_a_batch_of_paths_in_single_precision():
    def loss(fit, b):
        return jnp.sum(jnp.sin(fit(b)))

    def found(b):
        return solve_path(lambda value: ridge(np.float32(A), b, value["weight"]), {"weight": np.float32(WEIGHTS)}).x[
            "x"
        ]

    targets = np.stack([b, b[::-1]])
    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(jax.grad(lambda b: loss(found, b))))(np.float32(targets))
    expected = jax.vmap(jax.grad(lambda b: loss(lambda b: jax.vmap(exact_ridge, (None, None, 0))(A, b, WEIGHTS), b)))
    assert slopes.dtype == np.float32
    np.testing.assert_allclose(slopes, expected(targets), atol=1e-4)


def test_a_path_takes_a_start_and_warns_of_a_failure():
    def build(weight):
        return models.lasso(np.eye(2), [3.0, 0.5], weight)

    with pytest.warns(ConvergenceWarning, match="INVALID_INPUT"):
        path = solve_path(
            build, [1.0, -1.0, 2.0], solvers.LADMPSAP(), init={"x": [2.0, 0.0]}, history=True, max_iter=99
        )
    assert path.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT, Status.CONVERGED]
    assert path.iterations[0] == 1 and path.history.objective.shape == (3, 99)
    np.testing.assert_allclose(path.x["x"][2], [1, 0], atol=1e-5)
    with pytest.raises(ValueError, match="leading axis"):
        solve_path(build, 1.0)


@pytest.mark.parametrize(
    "solver", [None, solvers.Auto(newton=False, working_set=False), solvers.PairwiseADMM()], ids=["QR", "ADMM", "paper"]
)
def test_a_stale_setup_gives_the_right_answer(solver):
    setup, one_entry = prepare(ridge(A, b), solver), A.copy()
    one_entry[0, 0] += 1e-3
    for data in [(A, b[::-1]), (A, 1e9 * b), (A, b, 1e4), (one_entry, b), (50 * A[::-1], b)]:
        found = solve(ridge(*data), solver, setup=setup, tol=1e-9).x["x"]
        np.testing.assert_allclose(found, exact_ridge(*data), rtol=1e-6)


def test_a_setup_changes_no_iterate_and_holds_double_precision_without_x64():
    solver = solvers.Auto(newton=False)
    with jax.enable_x64(False):
        problem = models.lasso(A.T, b[:8], 0.5)
        plain, prepared = solve(problem, solver), solve(problem, solver, setup=prepare(problem, solver))
    chex.assert_trees_all_close(plain, prepared, atol=1e-6)


def test_a_batch_shares_the_setup_of_a_matrix_that_it_shares():
    targets = np.stack([b, 2 * b[::-1]])
    shared = jax.vmap(lambda b: prepare(ridge(A, b)), out_axes=None)(targets)
    own = jax.vmap(lambda A: prepare(ridge(A, b)))(np.stack([A, 2 * A]))
    assert [(2, *leaf.shape) for leaf in jax.tree.leaves(shared)] == [leaf.shape for leaf in jax.tree.leaves(own)]
    found = jax.vmap(lambda b: solve(ridge(A, b), setup=shared).x["x"])(targets)
    np.testing.assert_allclose(found, exact_ridge(A, targets.T).T, rtol=1e-5)


def test_a_setup_of_other_variables_is_refused():
    with pytest.raises(ValueError, match=r"prepared for the variables \{'x': \(8,\)\}"):
        solve(ridge(A[:, :3], b), setup=prepare(ridge(A, b)))
    with pytest.raises(TypeError, match=r"jadmm\.prepare"):
        solve(ridge(A, b), setup={})


@pytest.mark.long
@pytest.mark.parametrize("loss", ["squared", F.L2Norm(), F.L2Ball(250.0)], ids=str)
def test_one_very_tall_fit(rng, loss):
    X = rng.normal(size=(40_000, 8)) @ rng.normal(size=(8, 8))
    X[:, 7] = X[:, 6]
    problem = models.sparse_regression(
        X, X @ np.arange(8) + rng.normal(size=len(X)) + 7, F.ElasticNet(), loss=loss, intercept=True
    )
    found, whole = solve(problem), solve(problem, solvers.Auto(working_set=False))
    assert max(kkt_residuals(problem, found.x, found.dual)) < 1e-5
    chex.assert_trees_all_close((found.x, found.objective), (whole.x, whole.objective), rtol=1e-4, atol=1e-3)


@pytest.mark.long
def test_a_control_loop_from_a_cold_start_with_shifted_plans():
    dynamics, push = np.array([[1.0, 0.2], [0.0, 1.0]]), np.array([[0.02], [0.2]])

    def plan(state):
        X, U = Variable("X", (16, 2)), Variable("U", (15, 1))
        rules = {
            "start": X[0] == state,
            "moves": X[1:] == X[:-1] @ dynamics.T + U @ push.T,
            "low": U >= -1,
            "high": U <= 1,
        }
        return minimize(F.SquaredL2Norm()(X) + F.SquaredL2Norm(0.1)(U), rules)

    start = jnp.array([4.0, 0.0])
    setup = prepare(plan(start))
    blank = cold_start(plan(start), setup=setup)

    @jax.jit
    def loop(is_warm):
        def step(carry, _):
            solution = solve(plan(carry[0]), init=carry[1], setup=setup)
            following = jax.tree.map(lambda a, b: jnp.where(is_warm, a, b), solution.shift(15), blank)
            return (dynamics @ carry[0] + push @ solution.x["U"][0], following), solution

        return jax.lax.scan(step, (start, blank), length=25)[1]

    warm, cold = loop(True), loop(False)
    assert warm.converged.all() and cold.converged.all() and warm.iterations.sum() < cold.iterations.sum() / 2
    assert warm.iterations[0] == solve(plan(start)).iterations
    np.testing.assert_allclose(warm.x["U"], cold.x["U"], atol=1e-3)
    later = warm.shift(15)
    np.testing.assert_array_equal(later.x["U"][:, :-1], warm.x["U"][:, 1:])
    np.testing.assert_array_equal(later.dual["moves"][:, :-1], warm.dual["moves"][:, 1:])
    np.testing.assert_array_equal(later.dual["start"], warm.dual["start"])


@pytest.mark.long
@pytest.mark.parametrize(
    "build",
    [
        lambda weight: models.sparse_logistic(A, b > 5, weight, penalty=F.GroupNorm([[0, 1, 2], [3, 4], [5, 6, 7]])),
        lambda weight: models.sparse_logistic(A, b > 5, F.ElasticNet(weight, weight), intercept=False),
        lambda weight: models.poisson_regression(A, b.round(), F.L1Norm(weight)),
        lambda weight: models.quantile_regression(A, b, 0.31, F.L1Norm(weight)),
    ],
    ids=["group logistic", "elastic logistic", "Poisson", "quantile"],
)
def test_coefficients_enter_just_below_lambda_max(build):
    least = float(models.lambda_max(build(1.0)))
    above, below = (abs(solve(build(share * least)).x["w"]).max() for share in (1.01, 0.99))
    assert above < 1e-9 and below > 1e-6


def test_a_ridge_has_no_lambda_max():
    assert models.lambda_max(ridge(A, b)) == np.inf
    with pytest.raises(ValueError, match="has a penalty"):
        models.lambda_max(ridge(A, b), "w")

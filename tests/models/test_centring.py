"""A baseline under a column changes nothing but the intercept."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jadmm
from jadmm import functions as F
from jadmm import models

rng = np.random.default_rng(0)
# Multiples of 1/8, which float32 holds exactly on a baseline of 2²⁰.
Z = np.round(8 * rng.normal(size=(12, 3))) / 8 * np.c_[np.ones((12, 2)), np.arange(12) % 4 == 0]
b = Z @ [1.0, -2.0, 0.5] + rng.normal(size=12)
BASELINES, WEIGHTS = np.array([2.0**20, 0, 0]), np.arange(12) % 3
LABELS, COUNTS = np.arange(12) % 2, np.arange(12) % 5

MODELS = {
    "lasso": lambda X, **options: models.lasso(X, b, 0.1, shape=3, intercept=True, **options),
    "norms": lambda X, **options: models.norm_regression(X, b, np.eye(3), 9.0, intercept=True, **options),
    "poisson": lambda X, **options: models.poisson_regression(X, COUNTS, **options),
    "quantile": lambda X, **options: models.quantile_regression(X, b, 0.3, F.SquaredL2Norm(), **options),
    "logistic": lambda X, **options: models.sparse_logistic(X, LABELS, 0.1, **options),
    "svm": lambda X, **options: models.linear_svm(X, LABELS, loss="squared_hinge", **options),
    "groups": lambda X, **options: models.overlapping_group_logistic(X, LABELS, [[0, 1], [1, 2]], 0.01, **options),
    "distributed": lambda X, **options: models.distributed_logistic(X, LABELS, 0.1, 2, intercept=True, **options),
}


def ridge(X, y=b):
    return models.sparse_regression(X, y, F.SquaredL2Norm(), intercept=True)


def closed_form(X, y=b):
    centred = X - X.mean(axis=0)
    w = jax.numpy.linalg.solve(centred.T @ centred + np.eye(3), centred.T @ (y - y.mean()))
    return w, y.mean() - X.mean(axis=0) @ w


def assert_fits(solution, X, y=b, rtol=1e-5):
    with jax.enable_x64(True):
        w, intercept = closed_form(X, y)
        assert solution.converged
        np.testing.assert_allclose(solution.x["x"], w, rtol=rtol)
        np.testing.assert_allclose(solution.x["intercept"], intercept, rtol=rtol)


def test_timestamps():
    t = 1.6e9 + 86400 * np.arange(5)
    problem = models.sparse_regression(
        t[:, None], [0, 1, 12, 3, 4], F.SquaredL2Norm(1e-4), loss=F.Huber(1.0), intercept=True
    )
    solution = jadmm.solve(problem)
    # The outlier lifts the line through the other four by a quarter.
    np.testing.assert_allclose(t * solution.x["x"] + solution.x["intercept"], np.arange(5) + 0.25, atol=1e-4)
    assert solution.iterations < 100 and problem.objective(solution.x) == pytest.approx(float(solution.objective))
    assert max(jadmm.kkt_residuals(problem, solution.x, solution.dual)) < 1e-6


@pytest.mark.long
def test_warm_starts_and_checkpoints_are_in_the_users_coordinates(tmp_path):
    problem = ridge(X := Z + BASELINES)
    with pytest.warns(jadmm.ConvergenceWarning):
        early = jadmm.solve_with_checkpoints(problem, path=tmp_path, max_iter=3, tol=0.0)
    assert jadmm.load(tmp_path).x["intercept"] == early.x["intercept"]
    assert_fits(solution := jadmm.solve_with_checkpoints(problem, path=tmp_path), X)
    assert_fits(jadmm.load(tmp_path, problem), X)
    assert jadmm.solve_with_checkpoints(problem, path=tmp_path).iterations == solution.iterations
    assert jadmm.solve(problem, init=solution).iterations <= 2


@pytest.mark.long
def test_single_precision_is_centred_before_it_is_rounded():
    X, y = Z + np.array([1.6e9, 0, 0]), b + 1e9
    with jax.enable_x64(False):
        solution = jadmm.solve(ridge(X, y))
    assert solution.x["intercept"].dtype == np.float32
    assert_fits(solution, X, y, rtol=2e-3)


@pytest.mark.long
def test_derivatives_in_the_table():
    X, direction = Z + BASELINES, np.cos(np.arange(36.0)).reshape(12, 3)

    def fit(X):
        x = jadmm.solve(ridge(X), tol=1e-10).x
        return x["x"], x["intercept"]

    found, expected = (jax.jvp(jax.jit(fn), (X,), (direction,)) for fn in (fit, closed_form))
    jax.tree.map(lambda found, expected: np.testing.assert_allclose(found, expected, rtol=1e-6), found, expected)


def with_repeats(X):
    """Each entry as two halves, and an entry of padding."""
    entries = scipy.sparse.coo_array(X)
    indices = np.r_[np.tile(np.c_[entries.row, entries.col], (2, 1)), [X.shape]]
    return BCOO((np.r_[entries.data / 2, entries.data / 2, 0], indices), shape=X.shape)


FORMS = {
    "dense": lambda make, X: make(X),
    "traced": lambda make, X: jax.jit(make)(X),
    "callable": lambda make, X: make(lambda x: X @ x),
    "sparse": lambda make, X: make(scipy.sparse.csr_array(X)),
    "sparse with repeats": lambda make, X: make(
        scipy.sparse.csr_array((np.tile(X / 2, 2).ravel(), np.tile(np.arange(3), 24), 6 * np.arange(13)))
    ),
    "traced sparse": lambda make, X: jax.jit(make)(with_repeats(X)),
}


@pytest.mark.parametrize(
    ("model", "form"), [*((model, "dense") for model in MODELS), *(("lasso", form) for form in list(FORMS)[1:])]
)
def test_what_is_solved_does_not_depend_on_the_baseline(model, form):
    """And the Lagrangian has the same value at the point and multipliers that the user is shown."""
    high, low = (FORMS[form](lambda X: MODELS[model](X, sample_weight=WEIGHTS), X) for X in (Z + BASELINES, Z + 0.0))
    x, dual = jax.tree.map(lambda zero: rng.normal(size=zero.shape), (high.zeros(), high.rhs))

    @jax.jit
    def lagrangian(problem, x, dual):
        pairs = zip(*map(jax.tree.leaves, (dual, problem.apply(x), problem.rhs)), strict=True)
        return problem.objective(x) + sum(jax.numpy.vdot(y, image - rhs) for y, image, rhs in pairs)

    value = float(lagrangian(high._solved, x, dual))
    assert lagrangian(high, *high._shifted(x, dual, -1.0)) == pytest.approx(value, rel=1e-6)
    if "sparse" not in form:
        assert lagrangian(low._solved, x, dual) == pytest.approx(value, rel=1e-6)
    assert abs(value) < 1e4


def test_sparse_data_stay_sparse():
    X = scipy.sparse.random(400, 300, 0.01, "lil", rng=0)
    X[1:, 0] = 1.6e9
    problem = models.lasso(X, np.ones(400), 1.0, intercept=True)
    assert max(map(np.size, jax.tree.leaves(problem))) <= X.nnz + 1
    assert abs(problem._solved.apply(problem.zeros() | {"x": np.eye(300)[0]}).mean()) < 1

"""Auto's ADMM on the problems that defeat untuned first-order methods, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import skimage
from sklearn import datasets

import jadmm
from jadmm import Block, Problem, models, solvers
from jadmm import functions as F
from jadmm import operators as ops
from jadmm.solvers._auto._forms import has_newton_step
from jadmm.solvers._auto._reformulation import reformulate
from jadmm.solvers._auto._splitting import split


def solve(problem, **options):
    return jadmm.solve(problem, solvers.Auto(newton=False), **options)


def optimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve("CLARABEL")


def table():
    """Raw measurements whose columns differ by 1e5, with a constant, a repeated and an empty column."""
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X, y = X[::4], 2.0 * y[::4] - 1
    return np.column_stack([X, np.ones(len(X)), X[:, 3], np.zeros(len(X))]), y


LOSSES = {
    "l1": (
        lambda X, y, lam: Problem([Block(F.L1Norm(lam), X), Block(F.L1Norm())], y),
        lambda scores, y: cp.norm1(scores - y),
    ),
    "squared": (
        lambda X, y, lam: Problem([Block(F.L1Norm(lam), -1.0), Block(F.LeastSquares(X, y))], 0.0),
        lambda scores, y: cp.sum_squares(scores - y) / 2,
    ),
    "logistic": (
        lambda X, y, lam: Problem(
            [Block(F.L1Norm(lam), shape=X.shape[1], smooth=lambda w: jnp.logaddexp(0.0, -y * (X @ w)).sum())]
        ),
        lambda scores, y: cp.sum(cp.logistic(-cp.multiply(y, scores))),
    ),
}


@pytest.mark.parametrize("lam", [0.05, 5.0])
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.long
def test_unstandardised_table(loss, lam):
    (X, y), (problem, formula) = table(), LOSSES[loss]
    w = cp.Variable(X.shape[1])
    objective = formula(X @ w, y) + lam * cp.norm1(w)
    expected = optimum(objective)
    # The ℓ1 loss makes a degenerate linear program, on which ADMM alone takes 3,000 to 23,000 steps with the rounding.
    solution = jadmm.solve(problem(X, y, lam), solvers.Auto(newton=loss == "l1"))
    w.value = np.asarray(solution.x[0])
    assert objective.value == pytest.approx(expected, rel=1e-4)


def lasso_data(rng, rows=40, columns=100):
    A = rng.normal(size=(rows, columns))
    return A, A[:, :5] @ rng.normal(size=5) + 0.05 * rng.normal(size=rows)


@pytest.mark.parametrize("acceleration", ["anderson", "halpern", None])
@pytest.mark.slow
def test_each_acceleration_reaches_the_optimum(acceleration, rng):
    A, b = lasso_data(rng)
    x = cp.Variable(100)
    solution = jadmm.solve(models.lasso(A, b, 2.0), solvers.Auto(acceleration, newton=False))
    assert solution.objective == pytest.approx(optimum(cp.sum_squares(A @ x - b) / 2 + 2 * cp.norm1(x)), rel=1e-6)


def test_a_warm_path_takes_under_half_the_iterations(rng):
    A, b = lasso_data(rng)
    weights = np.abs(A.T @ b).max() * np.geomspace(0.9, 0.01, 20)
    cold = [solve(models.lasso(A, b, lam)) for lam in weights]
    path = jadmm.solve_path(lambda lam: models.lasso(A, b, lam), weights, solvers.Auto(newton=False))
    np.testing.assert_allclose(path.x["x"], [solution.x["x"] for solution in cold], atol=1e-4)
    assert path.iterations.sum() < sum(solution.iterations for solution in cold) / 2


def test_large_smooth_part_uses_a_metric_that_shrinks_and_grows(rng):
    """Too many columns for a Hessian, in units 1e4 apart, with a curvature that rises away from 0."""
    X = rng.normal(size=(60, 650)) * 10 ** rng.uniform(-2, 2, 650) / 5
    sizes = np.linalg.norm(X, axis=0)
    counts = rng.poisson(30, 60)
    block = Block(F.L1Norm(5 * sizes), shape=650, smooth=lambda w: jnp.sum(jnp.exp(X @ w) - counts * (X @ w)))
    w = cp.Variable(650)
    expected = optimum(cp.sum(cp.exp(X / sizes @ w)) - counts @ (X / sizes) @ w + 5 * cp.norm1(w))
    assert solve(Problem([block])).objective == pytest.approx(expected, rel=1e-6)


def test_matrix_free_constraint_too_large_to_factorise_is_linearised(rng):
    y, gains = np.repeat(rng.normal(size=7), 100) + 0.1 * rng.normal(size=700), 10 ** rng.uniform(-1, 1, 700)
    problem = Problem(
        [Block(F.L1Norm(0.3), lambda x: jnp.cumsum(gains * x) / 30 + gains * x), Block(F.SquaredL2Norm())], y
    )
    assert split(reformulate(problem._program()).reduced).linearised
    x = cp.Variable(700)
    image = (np.tri(700) / 30 + np.eye(700)) * gains @ x
    expected = optimum(0.3 * cp.norm1(x) + cp.sum_squares(y - image) / 2)
    assert solve(problem).objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_an_odd_cycle_of_constraints(rng):
    targets, gaps = rng.normal(size=(3, 4)), rng.normal(size=(2, 4))
    names = ["ab", "bc", "ca"]
    blocks = [Block(F.Shifted(F.L1Norm(1.0 + i), targets[i]), {names[i]: 1.0, names[i - 1]: -1.0}) for i in range(3)]
    x = cp.Variable((3, 4))
    cost = sum((1 + i) * cp.norm1(x[i] - targets[i]) for i in range(3))
    expected = optimum(cost, [x[0] - x[1] == gaps[0], x[1] - x[2] == gaps[1]])
    solution = solve(Problem(blocks, dict(zip(names, [*gaps, -gaps.sum(0)], strict=True))))
    assert solution.objective == pytest.approx(expected, rel=1e-5)


def test_two_exact_stages_need_no_projection(rng):
    """Problem (47) of Lu et al. is their Case II."""
    X = rng.normal(size=(4, 6))
    blocks = {
        "Z": Block(F.Zero(), {"fit": ops.Matrix(X), "copy": 1.0}),
        "J": Block(F.NuclearNorm(), {"copy": -1.0}),
        "E": Block(F.L21Norm(), {"fit": 1.0}),
    }
    splitting = split(Problem(blocks, {"fit": X, "copy": 0.0})._program())
    assert (splitting.stages, splitting.projections, splitting.linearised) == ((1, 0, 0), (), frozenset())


@pytest.mark.parametrize("options", [{"acceleration": "nesterov"}, {"memory": 0}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        solvers.Auto(**options)


def test_a_traced_nan_inside_a_smooth_callable_is_not_convergence():
    def status(labels):
        return solve(Problem([Block(F.SquaredL2Norm(), shape=2, smooth=lambda x: F.Logistic(labels)(x))])).status

    assert jax.jit(status)(np.array([1.0, np.nan])) == jadmm.Status.NON_FINITE


IN_ROW_UNITS = {
    "inequality": lambda d, b: (None, jadmm.AtMost(d * np.abs(b)), lambda r: (0, [r <= np.abs(b)])),
    "box": lambda d, b: (F.Box(-d, d), 0 * b, lambda r: (0, [cp.abs(r) <= 1])),
    "squared": lambda d, b: (F.SquaredL2Norm(d**-2), d * b, lambda r: (cp.sum_squares(r - b) / 2, [])),
    "l1": lambda d, b: (F.L1Norm(1 / d), d * b, lambda r: (cp.norm1(r - b), [])),
}


@pytest.mark.parametrize("kind", IN_ROW_UNITS)
@pytest.mark.slow
def test_each_row_may_have_its_own_units(kind, rng):
    A, b, centre = rng.normal(size=(12, 5)), 0.5 * rng.normal(size=12), 3 * rng.normal(size=5)
    A[0] = centre / 2  # so that the first row matters
    x = cp.Variable(5)
    loss, constraints = IN_ROW_UNITS[kind](np.ones(12), b)[2](A @ x)
    optimum(cp.sum_squares(x - centre) / 2 + loss, constraints)
    for units in (np.r_[1e-9, np.ones(11)], 10 ** rng.uniform(-3, 3, 12)):
        function, rhs, _ = IN_ROW_UNITS[kind](units, b)
        blocks = [Block(F.LeastSquares(1.0, centre), units[:, None] * A)] + [Block(function)] * (function is not None)
        np.testing.assert_allclose(solve(Problem(blocks, rhs), max_iter=300).x[0], x.value, atol=1e-4)


def test_an_answer_that_ignores_a_tiny_row_fails_the_kkt_test():
    problem = Problem([Block(F.LeastSquares(1.0, np.ones(2)), np.diag([1.0, 1e-9]))], jadmm.AtMost([0.5, 0.5e-9]))
    assert jadmm.kkt_residuals(problem, [[0.5, 1.0]], [0.5, 0.0]).primal > 1e-4
    assert max(jadmm.kkt_residuals(problem, [[0.5, 0.5]], [0.5, 0.5e9])) < 1e-9


@pytest.mark.slow
def test_a_wide_matrix_with_an_unpenalised_column_and_an_intercept(rng):
    X, y, groups = rng.normal(size=(20, 161)) + 1, np.resize([1.0, -1.0], 20), np.arange(160).reshape(-1, 4)
    problem = models.overlapping_group_logistic(X, y, groups, 0.05)
    assert not split(reformulate(problem._program()).reduced).projections
    w, c = cp.Variable(161), cp.Variable()
    penalty = sum(cp.norm(w[group]) for group in groups)
    expected = optimum(cp.sum(cp.logistic(-cp.multiply(y, X @ w + c))) / 20 + 0.05 * penalty)
    assert solve(problem, max_iter=1000).objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("penalty", "loss", "formula"),
    [
        (F.L1Norm, lambda y: F.LeastSquares(1.0, y), lambda w, s, y: cp.norm1(w) / 20 + cp.sum_squares(s - y) / 2),
        (F.SquaredL2Norm, F.Hinge, lambda w, s, y: cp.sum_squares(w) / 40 + cp.sum(cp.pos(1 - cp.multiply(y, s)))),
    ],
)
@pytest.mark.slow
def test_unstandardised_table_with_an_intercept_as_a_block(penalty, loss, formula):
    X, y = table()
    blocks = [Block(penalty(0.05), X), Block(F.Zero(), np.ones((len(X), 1))), Block(loss(y), -1.0)]
    w, c = cp.Variable(X.shape[1]), cp.Variable(1)
    objective = formula(w, X @ w + c, y)
    expected = optimum(objective)
    solution = solve(problem := Problem(blocks, 0.0), max_iter=3000)
    w.value, c.value = map(np.asarray, solution.x[:2])
    assert objective.value == pytest.approx(expected, rel=1e-3)
    assert solution.objective == pytest.approx(expected, rel=1e-5)
    assert solve(problem, init=solution, tol=1e-5, max_iter=3000).iterations < solution.iterations / 4


@pytest.mark.slow
def test_unstandardised_table_with_unpenalised_columns_as_a_block():
    X, y = table()
    problem = Problem([Block(F.Zero(), X[:, :2]), Block(F.L1Norm(), X[:, 2:]), Block(F.SquaredL2Norm())], y)
    w = cp.Variable(X.shape[1])
    expected = optimum(cp.norm1(w[2:]) + cp.sum_squares(X @ w - y) / 2)
    assert solve(problem, max_iter=2000).objective == pytest.approx(expected, rel=1e-5)


def test_a_hessian_is_formed_only_where_that_is_cheap():
    """Each of its columns costs a pass over sparse data, while dense data serve all columns in one product."""

    def is_formed(X):
        program = models.sparse_logistic(X, np.arange(X.shape[0]) % 2, 1.0, intercept=False)._program()
        return any(map(has_newton_step, reformulate(program).reduced.groups))

    table = scipy.sparse.random(40_000, 300, density=0.04, format="csr", random_state=0)
    assert is_formed(table[:400])
    assert not is_formed(table)


def test_a_solve_ends_soon_after_the_first_iteration_that_would_pass(rng):
    problem = models.robust_pca(rng.normal(size=(20, 2)) @ rng.normal(size=(2, 20)) + 0.3 * rng.normal(size=(20, 20)))
    for tol in (1e-2, 1e-3, 1e-4):
        solution = solve(problem, tol=tol, max_iter=200, history=True)
        worst = np.maximum(solution.history.primal_residual, solution.history.dual_residual)
        assert 0 <= solution.iterations - (1 + np.argmax(worst <= tol)) <= 2


@pytest.mark.slow
def test_total_variation_has_no_long_tail(rng):
    """It takes over 4,000 iterations without cycles of the penalties."""
    noisy = skimage.data.camera()[100:228, 150:278] / 255 + 0.1 * rng.normal(size=(128, 128))
    assert jadmm.solve(models.total_variation(noisy, 0.1), solvers.Auto(memory=2), max_iter=800).converged

"""Points whose residuals look small beside large terms, though the answer is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.optimize import linprog

from jadmm import AtMost, Block, Problem, Status, Variable, kkt_residuals, minimize, prepare, solve, solvers, stack
from jadmm import functions as F
from jadmm import operators as ops

pytestmark = pytest.mark.long

ADMM = solvers.Auto(newton=False)
unsolved_allowed = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")


def test_a_runaway_point_does_not_loosen_its_own_test():
    # Minimise z with u − v = 1 and z = u − v.
    problem = Problem(
        [Block(F.Linear([0.0, 0, 1]), np.array([[1.0, -1, 0], [-1, 1, 1]]), domain=F.NonNegative())], [1, 0]
    )
    assert max(kkt_residuals(problem, [[2.0, 1, 1]], [-1.0, -1.0])) == 0
    for far in (1e6, 1e12, 1e18):
        assert max(kkt_residuals(problem, [[far, far, 5]], [-1.0, -1.0])) > 0.1
        assert max(kkt_residuals(problem, [[far, far, 0]], [-1.0, -1.0])) > 0.1
        u, v, z = solve(problem, init=[[far, far, 5.0]]).x[0]
        np.testing.assert_allclose([u - v, z], 1, rtol=1e-5)


def test_nor_does_a_runaway_multiplier():
    problem = Problem([Block(F.Linear([1.0, 2]), np.ones((2, 2)), domain=F.NonNegative())], [1, 1])
    assert kkt_residuals(problem, [[0.0, 1]], [1e12, -1e12 - 2]).dual > 1e-3


@pytest.mark.parametrize(
    ("dtype", "constant", "solver"), [(float, 1e4, None), (float, 1e6, ADMM), (np.float32, 100, None)]
)
def test_a_constant_that_enters_through_a_constraint(dtype, constant, solver):
    x = Variable("x", 2)
    problem = minimize(-np.array([constant + 0.01, constant], dtype) @ x + F.Entropy(0.01)(x), [x.sum() == 1])
    np.testing.assert_allclose(solve(problem, solver).x["x"], [0.7311, 0.2689], atol=1e-3)


@pytest.mark.parametrize(("dtype", "sizes"), [(float, [1e-9, 1e-20]), (np.float32, [1e-7, 1e-12])])
def test_a_tiny_row(dtype, sizes):
    for size in sizes:
        rows, bounds = np.array([[size, size], [0, 1]], dtype), np.array([size, 5], dtype)
        problem = Problem([Block(F.Shifted(F.SquaredL2Norm(), 2.0), rows)], AtMost(bounds))
        np.testing.assert_allclose(solve(problem).x[0], 0.5, rtol=1e-5)


@pytest.mark.parametrize(("dtype", "conditions"), [(float, [1e4, 1e6]), (np.float32, [1e3, 1e4])])
def test_an_ill_conditioned_fit(rng, dtype, conditions):
    left, right = (np.linalg.qr(rng.normal(size=(side, 12)))[0] for side in (60, 12))
    for condition in conditions:
        A, weight = (left * np.geomspace(1, 1 / condition, 12) @ right).astype(dtype), condition**-2
        for b in np.array([rng.normal(size=60), A @ rng.normal(size=12)], dtype):
            best = np.linalg.lstsq(np.vstack([A, np.eye(12) / condition]), np.pad(b, (0, 12)))[0]
            found = solve(Problem([Block(F.SquaredL2Norm(weight), smooth=F.LeastSquares(A, b))])).x[0]
            assert np.linalg.norm(found - best) <= 1e-3 * np.linalg.norm(best)


@unsolved_allowed
@pytest.mark.parametrize(
    ("dtype", "baseline", "is_split"), [(float, 1.7e12, False), (float, 1.7e12, True), (np.float32, 1e6, False)]
)
def test_a_column_on_a_large_baseline(rng, dtype, baseline, is_split):
    for level in (1e3, baseline):
        centred = np.column_stack([np.ones(100), rng.normal(size=(100, 3))])
        A, b = (
            (centred + np.array([0, level, 0, 0])).astype(dtype),
            (centred @ [1, 4, 1, 1] + rng.normal(size=100)).astype(dtype),
        )
        best = np.linalg.lstsq(A - np.array([0, level, 0, 0]), b)[1][0] / 2
        split = Problem([Block(F.Zero(), A), Block(F.SquaredL2Norm(), -1.0)], b)
        solution = solve(split if is_split else Problem([Block(F.LeastSquares(A, b))]), max_iter=1000)
        assert solution.converged or level == baseline
        assert not solution.converged or solution.objective == pytest.approx(best, rel=1e-3)


FITS = {
    "logistic with l1": lambda A, y, x: minimize(F.Logistic(y)(A @ x) + F.L1Norm(np.arange(4) > 0)(x)),
    "squares with a norm": lambda A, y, x: minimize(F.LeastSquares(A, y)(x) + 0.1 * F.L2Norm()(x[1:])),
    "squares with a bound": lambda A, y, x: minimize(F.LeastSquares(A, y)(x), [x[2] >= -5]),
    "callable with l1": lambda A, y, _: Problem(
        [Block(F.L1Norm(np.arange(4) > 0), smooth=lambda x: jax.nn.softplus(-y * (A @ x)).sum(), shape=4)]
    ),
}


@pytest.mark.parametrize(
    ("name", "dtype", "highest"),
    [
        ("logistic with l1", float, 2e12),
        ("squares with a norm", float, 2e12),
        ("callable with l1", float, 2e12),
        ("squares with a bound", np.float32, 1e6),
    ],
)
def test_a_penalised_fit_is_not_called_converged_while_a_baseline_hides_a_column(rng, name, dtype, highest):
    """The intercept is free, so the optimum is the same on every baseline."""
    centred = np.column_stack([np.ones(100), np.round(8 * rng.normal(size=(100, 3))) / 8])
    y = np.sign(centred @ [0.3, 1, 0.5, 0.5] + rng.normal(size=100)).astype(dtype)
    levels = np.r_[0, np.round(np.geomspace(highest**0.5, highest, 15))]

    def solved(A):
        precision = "single" if dtype is np.float32 else None
        return solve(FITS[name](A, y, Variable("x", 4)), max_iter=1000, precision=precision)

    solution = jax.vmap(solved)((centred + levels[:, None, None] * np.eye(4)[1]).astype(dtype))
    assert solution.converged[0]
    assert np.all(~solution.converged | (solution.objective <= 1.01 * solution.objective[0]))


WEIGHTS = np.r_[np.zeros(6), np.full(114, 30.0)]


def _lasso(A, b):
    return minimize(F.SquaredL2Norm()(ops.Matrix(A)(x := Variable("x", 120)) - b) + F.L1Norm(np.float32(WEIGHTS))(x))


def _by_callable(product, b):
    return Problem([Block(F.L1Norm(WEIGHTS), smooth=lambda x: jnp.sum((product(x) - b) ** 2), shape=120)])


def _agents(A, b):
    """Two halves of the samples, whose variables must agree."""
    halves = stack(
        lambda A, b: Block(F.LeastSquares(A, b), 1.0), A.reshape(2, -1, 120), b.reshape(2, -1), separate=True
    )
    return Problem([halves, Block(F.L1Norm(WEIGHTS), lambda x: -jnp.stack([x, x]), shape=120)], np.zeros((2, 120)))


LARGE_FITS = {
    "callable": lambda A, b: solve(_by_callable(lambda x: x @ A.T, b), max_iter=600),
    "sparse callable": lambda A, b: solve(_by_callable(ops.Sparse(scipy.sparse.csr_array(A)), b), max_iter=600),
    "BCOO callable": lambda A, b: solve(_by_callable(BCOO.fromdense(A).__matmul__, b), max_iter=600),
    "dense": lambda A, b: solve(_lasso(A, b), max_iter=600),
    "under jit": jax.jit(lambda A, b: solve(_lasso(A, b), max_iter=600)),
    "sparse": lambda A, b: solve(_lasso(scipy.sparse.csr_array(A), b), max_iter=600),
    "prepared": lambda A, b: solve(problem := _lasso(A, b), setup=prepare(problem), max_iter=600),
    "single": lambda A, b: solve(_lasso(np.float32(A), np.float32(b)), max_iter=600, precision="single"),
    "agents": lambda A, b: solve(_agents(A, b), max_iter=600),
}


@unsolved_allowed
@pytest.mark.parametrize(
    "name", ["callable", *(pytest.param(name, marks=pytest.mark.slow) for name in [*LARGE_FITS][1:])]
)
@pytest.mark.parametrize("levels", [1, 5])
def test_nor_is_a_fit_of_more_than_100_unknowns(rng, name, levels):
    """The indicators of a category's levels add up to a constant column."""
    centred = np.round(8 * rng.normal(size=(320, 120))) / 8
    centred[:, :levels] = np.eye(levels)[np.arange(320) % levels]
    b = 3 * centred[:, 5] + centred[:, 6:20].sum(1) + rng.normal(size=320)
    best = LARGE_FITS[name](centred, b)
    assert best.converged
    for power in (12, 15, 17) if name == "single" else (12, 24, 27, 30, 34):
        solution = LARGE_FITS[name](centred + 2.0**power * np.eye(120)[5], b)
        assert not solution.converged or solution.objective <= 1.001 * best.objective
        assert solution.converged or power > 12 or name in ("single", "agents") or "callable" in name


def test_a_bound_that_blocks_the_flat_directions_does_not_keep_a_fit_from_converging(rng):
    """Gaussian kernels have singular values of every size."""
    places, x = np.linspace(0, 1, 40), Variable("x", 40)
    kernels = np.exp(-((places[:, None] - places) ** 2) / np.geomspace(1e-3, 0.2, 12)[:, None, None])
    data = kernels @ (rng.random(40) < 0.1) + np.tile([0, 1e-6, 1e-2], 4)[:, None] * rng.normal(size=(12, 40))
    solution = jax.vmap(lambda A, b: solve(minimize(F.LeastSquares(A, b)(x), [F.L2Norm()(x) <= 5])))(kernels, data)
    assert solution.converged.all()


@unsolved_allowed
def test_plain_admm_gets_on_with_a_sparse_matrix_whose_sums_cannot_be_balanced(rng):
    """Most columns meet in a few rows, and the other rows share few columns."""
    rows = np.r_[rng.integers(0, 100, 4200), rng.integers(100, 700, 300), np.arange(700)]
    columns = np.r_[np.arange(1500).repeat(3), rng.integers(1400, 1500, 700)]
    A = scipy.sparse.csr_array((rng.normal(size=len(rows)), (rows, columns)))
    b, cost = A @ rng.random(1500), rng.random(1500)
    blocks = [Block(F.Linear(cost), A, domain=F.NonNegative()), Block(F.Box(b - 1, b), -1.0)]
    solution = solve(Problem(blocks, np.zeros(700)), solvers.Auto(None, newton=False), max_iter=300)
    best = linprog(cost, scipy.sparse.vstack([A, -A]), np.r_[b, 1 - b]).fun
    assert solution.objective == pytest.approx(best, rel=2e-2)
    assert solution.primal_residual < 0.1


def test_a_smooth_term_that_bends_down_is_refused():
    def solved(weights):
        return solve(Problem([Block(F.Smooth(lambda x: weights @ x**2), domain=F.Box(-1.0, 1.0), shape=3)]))

    assert solved(jnp.array([1.0, 1, 0])).converged
    for weights in ([-1.0, -1, -1], [1e6, -10, -50]):
        with pytest.raises(ValueError, match="not convex"):
            solved(jnp.array(weights))


def test_under_a_transformation_it_is_invalid_input():
    def status(weight):
        problem = Problem([Block(domain=F.Box(-1.0, 1.0), shape=3)], smooth=lambda x: weight * x[0] @ x[0])
        return solve(problem, solvers.Newton()).status

    assert jax.jit(jax.vmap(status))(jnp.array([1.0, -1.0])).tolist() == [Status.CONVERGED, Status.INVALID_INPUT]


@pytest.mark.parametrize("other", range(1, 6))
def test_an_optimum_at_which_the_gradient_is_orthogonal_to_x(other):
    """The objective's parts cancel in that product, and the row's two terms may cancel under random signs too."""
    first, second = np.eye(6)[[0, other]]
    x, a = first + second, first - second
    problem = Problem([Block(F.Quadratic(np.eye(6), -x - a), a[None])], [0.0])
    assert max(kkt_residuals(problem, [x + 1e-13 * first], [1.0])) < 1e-6

"""The translation states the problem as written, whatever its units and whatever rounding CVXPY accepts."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import jadmm
import jadmm.cvxpy
from jadmm.cvxpy import _factors

pytestmark = pytest.mark.long

rng = np.random.default_rng(0)
MIXED = np.diag([1e6, 1e-4])


def solved(objective, *constraints, **options):
    problem = cp.Problem(objective if isinstance(objective, cp.Maximize) else cp.Minimize(objective), list(constraints))
    problem.solve(method="jadmm", **options)
    return problem


def parameter(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def test_a_small_weight_beside_a_large_one_is_kept():
    x = cp.Variable(2)
    assert solved(cp.quad_form(x - [0, 1e3], MIXED) + 1e-4 * cp.sum_squares(x)).value == pytest.approx(50)
    np.testing.assert_allclose(x.value, [0, 500], atol=1e-3)
    assert solved(cp.quad_form(x, scipy.sparse.csc_array(MIXED)) - x[1]).value == pytest.approx(-2500)


@pytest.mark.filterwarnings("ignore:jadmm rounds the data")
def test_a_traced_matrix_is_not_shifted_and_must_be_semidefinite():
    x, c, P = cp.Variable(2), cp.Parameter(2), cp.Parameter((2, 2), PSD=True)
    layer = jadmm.cvxpy.function(cp.Problem(cp.Minimize(cp.quad_form(x - c, P) - x[1])), [c, P], [x])
    with jax.enable_x64(False):
        np.testing.assert_allclose(layer(np.zeros(2), np.diag([1e6, 1]))[0][0], [0, 0.5], atol=1e-4)
        for weights, status in ([1, 0], "UNBOUNDED"), ([1, -1e-12], "UNBOUNDED"), ([1e6, -10], "INVALID_INPUT"):
            with pytest.warns(jadmm.ConvergenceWarning):
                assert layer(np.zeros(2), np.diag(weights))[1].status_name == status


def test_a_singular_matrix_stays_singular():
    x = cp.Variable(2)
    assert solved(cp.quad_form(x - 1, parameter(np.diag([1.0, 0]), PSD=True)) - x[1]).status == cp.UNBOUNDED


def test_rounding_that_cvxpy_accepts_is_accepted():
    x, P = cp.Variable(2), parameter(np.diag([1, -1e-12]), PSD=True)
    assert solved(cp.quad_form(x - 1, P) + cp.sum_squares(x)).value == pytest.approx(0.5)
    # Here the negative curvature is all of CVXPY's value.
    assert solved(cp.quad_form(x - [0, 1], P) + cp.sum_squares(x)).value == pytest.approx(0, abs=1e-11)
    weight = parameter(-1e-12, nonneg=True)
    assert solved(cp.quad_form(x - 1, P) + weight * cp.sum_squares(x)).value == pytest.approx(0, abs=1e-10)


def test_a_matrix_that_is_wrongly_declared_semidefinite_is_refused():
    for kind in np.asarray, scipy.sparse.csc_array:
        with pytest.raises(ValueError, match="declared semidefinite"):
            solved(cp.quad_form(cp.Variable(2) - 1, kind(np.diag([1e6, -10])), assume_PSD=True))


FACTORS = {
    "dense": _factors.thin_factor,
    "sparse": lambda P: _factors.thin_factor(scipy.sparse.csc_array(P)) @ np.eye(len(P)),
    "traced": lambda P: (R := np.asarray(jax.jit(_factors.factor)(P)))[R.any(axis=1)],
}


@pytest.mark.parametrize("kind", FACTORS)
@pytest.mark.parametrize("rank", [0, 2, 5])
@pytest.mark.parametrize("phase", [0, 1j])
def test_a_factor_has_the_rank_and_every_entry_of_its_matrix(kind, rank, phase):
    units = 10.0 ** np.array([9, -9, 0, 4, -5, 0])
    B = (rng.normal(size=(rank, 6)) + phase * rng.normal(size=(rank, 6))) * [1, 1, 0, 1, 1, 1]
    R = FACTORS[kind]((B * units).conj().T @ (B * units)) / units
    assert len(R) == rank
    np.testing.assert_allclose(R.conj().T @ R, B.conj().T @ B, atol=1e-10)


@pytest.mark.parametrize("kind", FACTORS)
def test_a_row_of_rounding_errors_does_not_disturb_the_others(kind):
    P = np.array([[1, 0.5, 1e-9], [0.5, 1, -1e-9], [1e-9, -1e-9, 1e-30]])
    R = FACTORS[kind](P)
    np.testing.assert_allclose(R.T @ R, P, atol=1e-14)


def test_the_factor_of_a_large_laplacian_is_sparse():
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(19_999, 20_000))
    R = _factors.thin_factor(P := D.T @ scipy.sparse.diags_array(rng.uniform(1, 9, 19_999)) @ D)
    assert R.shape == D.shape and R.nnz < 60_000 and abs(R.T @ R - P).max() < 1e-8


def test_the_derivative_of_a_factor_is_right_or_nan():
    x = np.array([1.0, 2.0])
    slope = jax.jit(jax.grad(lambda P: ((_factors.factor(P) @ x) ** 2).sum()))
    for P in np.eye(2), MIXED:
        np.testing.assert_allclose(slope(P), np.outer(x, x))
    assert not np.isfinite(slope(np.diag([1.0, 0]))[1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 9])
def test_a_form_in_the_objective_has_a_derivative_where_it_is_singular(steps):
    X, P = cp.Variable((steps, 3)), cp.Parameter((3, 3), PSD=True)
    objective = sum(2 * cp.quad_form(row - 1, P) for row in X) + cp.sum_squares(X)
    layer = jadmm.cvxpy.function(cp.Problem(cp.Minimize(objective)), [P], [X], tol=1e-9)
    # Each row is 1 − (I + 2P)⁻¹1.
    slope, v = jax.grad(lambda P: layer(P)[0][0].sum())(np.diag([1.0, 0, 0])), np.array([1 / 3, 1, 1])
    np.testing.assert_allclose(slope, 2 * steps * np.outer(v, v), rtol=1e-5)


def test_the_dual_value_of_a_complex_cone_has_the_phase():
    z = cp.Variable(2, complex=True)
    solved(cp.sum_squares(z - np.array([3j, -4])), cone := cp.SOC(cp.Constant(1), z))
    assert np.isrealobj(cone.dual_value[0]) and cone.dual_value[0] == pytest.approx(8, abs=1e-4)
    np.testing.assert_allclose(cone.dual_value[1], [-4.8j, 6.4], atol=1e-4)


def test_a_matrix_that_an_atom_keeps_symmetric_is_so_only_to_the_tolerance():
    X = cp.Variable((3, 3))
    constraints = cp.diag(X) == [1, 2, 3], X[0, 1] >= 1, X[2, 0] == 0, cp.sum(X[1]) >= 4
    problem = solved(cp.lambda_max(X), *constraints, solver=jadmm.solvers.Auto(newton=False))
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(2 + 2**0.5, rel=1e-5)


def test_a_ceiling_may_be_far_away_or_infinite():
    x, p = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.minimum(x, p)) - cp.sum_squares(x)))
    for p.value in [0.2, np.inf], [0.2, 1e20]:
        assert problem.solve(method="jadmm") == pytest.approx(0.41)


@pytest.mark.slow
def test_any_parameter_that_ends_in_an_inequality_may_become_infinite():
    x, p = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.pos(x - p)) + cp.sum_squares(x - 1)))
    for p.value, best in ([0.2, 0.2], 1.1), ([0.2, np.inf], 0.55):
        assert problem.solve(method="jadmm") == pytest.approx(best, rel=1e-5)
    X = cp.Variable((2, 2))
    assert solved(cp.sum_squares(X - 1), cp.normNuc(X) <= parameter(np.inf)).value == pytest.approx(0, abs=1e-9)


def test_squared_positive_parts_have_no_unit_of_their_own():
    x, A, b = cp.Variable(5), rng.normal(size=(30, 5)), rng.normal(size=30)
    plain, small = (solved(cp.sum_squares(cp.pos(A @ x - unit * b))) for unit in (1, 1e-6))
    assert small.solver_stats.num_iters == plain.solver_stats.num_iters <= 13
    assert 1e12 * small.value == pytest.approx(plain.solve(cp.CLARABEL))


def test_a_form_that_cvxpy_takes_for_affine_keeps_its_curvature():
    x = cp.Variable(2)
    problem = solved(cp.Maximize(cp.quad_form(x - 1, -1e-12 * np.eye(2)) + 1e-12 * x[0]))
    assert 1e12 * problem.value == pytest.approx(1.25)


@pytest.mark.slow
def test_a_form_inside_a_support_function_keeps_a_small_weight():
    x, y = cp.Variable(2), cp.Variable(2)
    support = cp.suppfunc(y, [cp.quad_form(y, np.diag([1e6, 1e-4])) <= 1, y[0] == 0])
    assert solved(support(x) + cp.sum_squares(x - [0, 100])).value == pytest.approx(7500, rel=1e-4)


@pytest.mark.parametrize(
    ("term", "units"),
    [
        pytest.param(lambda r, unit: cp.max(cp.square(r)) / unit**2, [1e-6], id="square"),
        pytest.param(lambda r, unit: np.log(unit) - cp.min(cp.log(r + 4 * unit)), [1e-6, 1e6], marks=pytest.mark.slow),
    ],
)
def test_a_cone_with_a_constant_in_it_takes_the_units_of_the_answer(term, units):
    x, (*A, b) = cp.Variable(5), np.random.default_rng(0).normal(size=(6, 30))
    best = cp.Problem(cp.Minimize(term(np.transpose(A) @ x - b, 1))).solve(cp.CLARABEL)
    for unit in units:
        assert solved(term(np.transpose(A) @ x - unit * b, unit)).value == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
def test_a_small_huber_loss_is_optimal_only_at_its_optimum():
    x, (*A, b) = cp.Variable(5), np.random.default_rng(0).normal(size=(6, 30))
    best = cp.Problem(cp.Minimize(cp.max(cp.huber(np.transpose(A) @ x - b)))).solve(cp.CLARABEL)
    problem = solved(1e12 * cp.max(cp.huber(np.transpose(A) @ x - 1e-6 * b, 1e-6)))
    assert problem.status == cp.USER_LIMIT or problem.value == pytest.approx(best, rel=1e-4)

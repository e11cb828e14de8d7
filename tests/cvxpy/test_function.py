"""`jadmm.cvxpy.function` under JAX's transformations, against Clarabel and central differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jadmm
import jadmm.cvxpy

rng = np.random.default_rng(0)


def parameter(shape=(), **attributes):
    value = rng.uniform(0.5, 1.0, shape) if "nonneg" in attributes else rng.normal(size=shape)
    value = value + 1j * rng.normal(size=shape) if "complex" in attributes else value
    return cp.Parameter(shape, **attributes, value=value @ value.T + np.eye(3) if "PSD" in attributes else value)


def lasso():
    x, A, b, weight = cp.Variable(3, name="x"), parameter((6, 3)), parameter(6), parameter(nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + weight * cp.norm1(x)))


def quadratic():
    x, P, q, G = cp.Variable(3), parameter((3, 3), PSD=True), parameter(3), parameter((4, 3))
    constraints = [G @ x <= parameter(4, nonneg=True), cp.sum(x) == parameter() / 4]
    return cp.Problem(cp.Maximize(9 * q @ x - cp.quad_form(x, P)), constraints)


def ellipsoid():
    x, P = cp.Variable(3), parameter((3, 3), PSD=True)
    return cp.Problem(cp.Minimize(parameter(3) @ x), [cp.quad_form(x - parameter(3), P) <= parameter(nonneg=True)])


def low_rank():
    X = cp.Variable((4, 3))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - parameter((4, 3))) + 2 * parameter(nonneg=True) * cp.normNuc(X)))


def cones():
    x, A, scale = cp.Variable(3), parameter((4, 3)), parameter(nonneg=True)
    objective = cp.log_sum_exp(A @ x) + cp.sqrt(scale) * scale * cp.sum(cp.huber(x - 1, parameter(nonneg=True)))
    return cp.Problem(cp.Minimize(objective + cp.sum_squares(x)), [cp.norm(x - parameter(3) / 9) <= 0.3 + x[0] / 2])


def semidefinite():
    X = cp.Variable((3, 3), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - parameter((3, 3)))), [cp.trace(X) == parameter(nonneg=True)])


def control():
    x, u, A, B = (
        cp.Variable((9, 2)),
        cp.Variable(8, bounds=[-parameter(nonneg=True) / 9, 1]),
        parameter((2, 2)),
        parameter(2),
    )
    cost = sum(cp.sum_squares(x[t + 1]) + cp.square(u[t]) for t in range(8))
    dynamics = [x[t + 1] == A @ x[t] / 2 + B * u[t] for t in range(8)]
    return cp.Problem(cp.Minimize(cost), [x[0] == parameter(2), *dynamics])


def complex_data():
    z, A = cp.Variable(3, complex=True), parameter((5, 3), complex=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ z - parameter(5, complex=True)) + cp.norm1(z)))


def layer_of(problem, **options):
    parameters = problem.parameters()
    return jadmm.cvxpy.function(problem, parameters, problem.variables(), **options), [p.value for p in parameters]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
@pytest.mark.parametrize("make", [lasso, quadratic, ellipsoid, low_rank, cones, semidefinite, control, complex_data])
def test_values_match_clarabel_and_gradients_match_central_differences(make):
    problem = make()
    layer, values = layer_of(problem, tol=1e-10, max_iter=100_000)

    def loss(values):
        x, solution = layer(*values)
        outputs = jnp.concatenate([jnp.ravel(part) for part in [*x, *solution.dual, solution.objective]])
        return jnp.real(outputs @ np.exp(1j * np.arange(outputs.size))), (x, solution)

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, (x, solution)), gradients = both(values)
    assert solution.converged and all(variable.value is None for variable in problem.variables())
    problem.solve(cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    expected = [problem.value, *(v.value for v in problem.variables()), *(c.dual_value for c in problem.constraints)]
    for own, other in zip([solution.objective, *x, *solution.dual], expected, strict=True):
        np.testing.assert_allclose(own, other, atol=1e-4, rtol=1e-4)
    for position, (value, gradient) in enumerate(zip(values, gradients, strict=True)):
        move = rng.normal(size=np.shape(value)) * (1 + 2j if np.iscomplexobj(value) else 1)
        ahead, behind = (
            both([*values[:position], value + h * move, *values[position + 1 :]])[0][0] for h in (1e-4, -1e-4)
        )
        np.testing.assert_allclose(np.sum(gradient * move).real, (ahead - behind) / 2e-4, rtol=1e-4, atol=1e-5)


@pytest.fixture(scope="module")
def small():
    return layer_of(lasso())


def test_new_values_in_any_form_do_not_recompile_and_a_wrong_sign_is_a_status(small, caplog):
    layer, (A, b, weight) = small
    (x,), solution = layer(A, b, weight)
    assert solution.converged and list(solution.x) == ["x"] and solution.dual == []
    single, sparse = jnp.asarray(b), scipy.sparse.csr_array(A)
    with jax.log_compiles():
        np.testing.assert_array_equal(layer(sparse, single, float(weight))[0][0], x)
        assert not layer(A.tolist(), b, 1000)[0][0].any()
        with pytest.warns(jadmm.ConvergenceWarning):
            assert layer(A, b, -1.0)[1].status == jadmm.Status.INVALID_INPUT
    assert "solved" not in caplog.text


def test_there_is_no_call_to_the_host(small):
    layer, values = small
    assert "callback" not in str(jax.make_jaxpr(layer)(*values))


@pytest.mark.slow
def test_a_batch_and_a_warm_start(small):
    layer, (A, b, weight) = small
    (many,), solutions = jax.jit(jax.vmap(layer, (None, 0, None)))(A, np.stack([b, 2 * b]), weight)
    (x,), cold = layer(A, 2 * b, weight)
    np.testing.assert_allclose(many[1], x, atol=1e-5)
    assert layer(A, 2 * b, weight, init=solutions[1])[1].iterations < cold.iterations


@pytest.mark.slow
def test_a_parameter_that_is_not_listed_keeps_its_value():
    x, a, b = cp.Variable(), cp.Parameter(), cp.Parameter(value=2.0)
    layer = jadmm.cvxpy.function(cp.Problem(cp.Minimize(cp.square(x - a - b))), [a], [x])
    b.value = 7.0
    assert layer(1.0)[0][0] == pytest.approx(3, abs=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(cp, "HuberPerspectiveAtom"), reason="it came with CVXPY 1.10")
def test_the_threshold_of_a_constant_huber_perspective_is_traced():
    x, threshold = cp.Variable(), cp.Parameter(nonneg=True, value=5.0)
    problem = cp.Problem(cp.Minimize(cp.square(x - cp.huber(3.0, threshold, 2.0))))
    layer = jadmm.cvxpy.function(problem, [threshold], [x])
    # Beyond the threshold M, the perspective is 2M|x| − tM².
    assert jax.value_and_grad(lambda M: layer(M)[0][0])(0.5) == pytest.approx((2.5, 4.0), abs=1e-4)


def test_mistakes_are_named(small):
    layer, (A, b, weight) = small
    with pytest.raises(TypeError, match="but got 2"):
        layer(A, b)
    with pytest.raises(ValueError, match=r"shape \(6,\), not \(2, 6\); batch with jax.vmap"):
        layer(A, np.stack([b, b]), weight)
    with pytest.raises(TypeError, match="complex=True"):
        layer(A, 1j * b, weight)
    problem = lasso()
    with pytest.raises(ValueError, match="not among the problem's variables"):
        jadmm.cvxpy.function(problem, [], [cp.Variable()])
    with pytest.raises(TypeError, match=r"only cvxpy\.Parameter"):
        jadmm.cvxpy.function(problem, problem.variables(), [])
    with pytest.raises(TypeError, match="solver_args"):
        jadmm.cvxpy.function(problem, [], [], solver_args={})
    x, s, p = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(value=1.0)
    with pytest.raises(cp.SolverError, match="inside a perspective"):
        jadmm.cvxpy.function(cp.Problem(cp.Minimize(cp.perspective(cp.square(x) + p, s))), [p], [x])

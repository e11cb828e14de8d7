"""Derivatives through `solve` itself: every solver, every transformation, and unrolling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import Block, Problem, Status, models, solve, solvers
from jadmm import functions as F

generator = np.random.default_rng(0)
A, b = generator.normal(size=(8, 4)), generator.normal(size=8)
M = generator.normal(size=(4, 1)) @ generator.normal(size=(1, 3)) + 0.1 * generator.normal(size=(4, 3))
SEEN = generator.random(M.shape) < 0.8


def lasso(A, b, lam):
    fit = Block(F.SquaredL2Norm(), -1.0)
    return Problem({"x": Block(F.L1Norm(lam), A), "misfit": fit}, rhs=b)


MODELS = {
    "lasso": (lasso, (A, b, 1.0), "x"),
    "lasso model": (models.lasso, (A, b, 1.0), "x"),
    "logistic": (lambda X, lam: models.sparse_logistic(X, np.sign(b), lam), (A, 0.7), "w"),
    "no intercept": (lambda X, lam: models.sparse_logistic(X, np.sign(b), lam, intercept=False), (A, 0.7), "w"),
    "completion": (lambda M, weight: models.matrix_completion(M, SEEN, noise_weight=weight), (M, 3.0), "X"),
}


def compare_with_central_differences(model, solver, **options):
    make, parameters, name = MODELS[model]

    @jax.jit
    @lambda loss: jax.value_and_grad(loss, has_aux=True)
    def evaluate(parameters):
        solution = solve(make(*parameters), solver, tol=1e-10, max_iter=100_000, **options)
        return jnp.sum(jnp.sin(solution.x[name] + 1)) + solution.objective, solution.converged

    (_, converged), gradients = evaluate(parameters)
    assert converged
    for index, gradient in enumerate(gradients):
        direction = np.random.default_rng(index).normal(size=gradient.shape)
        moved = [
            [p + step * direction if i == index else p for i, p in enumerate(parameters)] for step in (1e-4, -1e-4)
        ]
        # Plain floats stay plain, so that the compiled function is reused.
        above, below = (evaluate(tuple(p if np.ndim(p) else float(p) for p in point))[0][0] for point in moved)
        np.testing.assert_allclose(np.vdot(gradient, direction), (above - below) / 2e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("solver", "model"),
    [
        ("Auto", "lasso model"),
        ("LADMPSAP", "logistic"),
        ("MixedADMM", "completion"),
        pytest.param("GaussSeidel", "lasso", marks=pytest.mark.slow),
        pytest.param("ProxJacobi", "lasso", marks=pytest.mark.slow),
        pytest.param("ProxGaussSeidel", "lasso", marks=pytest.mark.slow),
        pytest.param("PairwiseADMM", "lasso", marks=pytest.mark.slow),
        pytest.param("ADA", "lasso", marks=pytest.mark.slow),
        pytest.param("VariableSplitting", "lasso", marks=pytest.mark.slow),
    ],
)
def test_gradients_match_central_differences(solver, model):
    compare_with_central_differences(model, getattr(solvers, solver)())


@pytest.mark.slow
@pytest.mark.parametrize("model", ["lasso model", "no intercept", "completion"])
@pytest.mark.parametrize(
    "solver",
    [
        "Auto",
        "LADMPSAP",
        "GaussSeidel",
        "ProxJacobi",
        "MixedADMM",
        "ProxGaussSeidel",
        "ADA",
        "VariableSplitting",
        "PairwiseADMM",
    ],
)
def test_every_model_has_derivatives_under_every_solver(solver, model):
    compare_with_central_differences(model, getattr(solvers, solver)())


def shrinkage(lam):
    """x = soft threshold of [3, 0.5], by a prox that closes over its weight."""
    penalty = F.Custom(
        lambda x: lam * jnp.sum(jnp.abs(x)), lambda v, step: jnp.sign(v) * jnp.maximum(jnp.abs(v) - lam * step, 0)
    )
    return Problem([Block(penalty), Block(F.SquaredL2Norm())], rhs=jnp.array([3.0, 0.5]))


def test_a_batch_of_jacobians_with_a_warm_start_and_history():
    def outputs(lam):
        solution = solve(shrinkage(lam), solvers.LADMPSAP(), init=[lam * jnp.ones(2)] * 2, history=True, max_iter=2000)
        return solution.x[0], solution.dual, solution.objective, solution.history.objective[0]

    x, dual, objective, history = jax.jit(jax.vmap(jax.jacrev(outputs)))(jnp.array([1.0, 0.25]))
    np.testing.assert_allclose(x, [[-1, 0], [-1, -1]], atol=1e-9)
    np.testing.assert_allclose(dual, [[-1, 0], [-1, -1]], atol=1e-9)
    np.testing.assert_allclose(objective, [2, 3], rtol=1e-4)
    np.testing.assert_array_equal(history, 0)


@pytest.mark.long
def test_the_gradient_of_a_batch_is_nan_for_a_failed_instance_unless_the_loss_masks_it():
    def problem(lam):
        return Problem([Block(F.L1Norm(lam)), Block(F.SquaredL2Norm())], rhs=jnp.array([3.0, 0.5], jnp.float32))

    def loss(weights, counted):
        solutions = jax.vmap(lambda lam: solve(problem(lam), solvers.LADMPSAP()))(weights)
        return jnp.sum(jnp.where(counted, jnp.sum(solutions.x[0], axis=1), 0)), solutions.status

    gradient, weights = jax.jit(jax.grad(loss, has_aux=True)), jnp.array([1.0, -1.0], jnp.float32)
    masked, status = gradient(weights, jnp.array([True, False]))
    assert status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    np.testing.assert_allclose(masked, np.float32([-1, 0]), atol=1e-5, strict=True)
    np.testing.assert_allclose(gradient(weights, jnp.array([True, True]))[0], [-1, np.nan], atol=1e-5)


def test_an_unconverged_point_has_a_derivative_only_if_the_solve_was_cut_short():
    """With so small a penalty the multiplier hardly moves."""

    def total(lam, max_iter):
        solution = solve(shrinkage(lam), solvers.GaussSeidel(penalty=1e-12), max_iter=max_iter)
        return solution.x[1].sum(), solution.status

    slope = jax.jit(jax.grad(total, has_aux=True))
    (short, first), (whole, second) = slope(1.0, 5), slope(1.0, 10_000)
    assert first == Status.MAX_ITERATIONS and np.isfinite(short)
    assert second != Status.CONVERGED and np.isnan(whole)


def unrolled(solver, parameters, length):
    problem = lasso(*parameters)
    state, _ = jax.lax.scan(lambda state, _: (solver.step(problem, state), None), solver.init(problem), length=length)
    return jnp.sum(state.x["x"])


def exact(parameters):
    """The lasso's solution from its signs, which an interior-point method finds."""
    cvxpy = pytest.importorskip("cvxpy")
    x = cvxpy.Variable(4)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(A @ x - b) / 2 + parameters[2] * cvxpy.norm1(x))).solve("CLARABEL")
    signs = np.sign(x.value.round(6))

    def total(parameters):
        columns = parameters[0][:, signs != 0]
        return jnp.sum(
            jnp.linalg.solve(columns.T @ columns, columns.T @ parameters[1] - parameters[2] * signs[signs != 0])
        )

    return jax.jit(jax.grad(total))(parameters)


def test_a_long_unrolled_loop_has_the_derivative_of_the_solution():
    found = jax.jit(jax.grad(lambda parameters: unrolled(solvers.MixedADMM(), parameters, 2000)))((A, b, 1.0))
    for gradient, expected in zip(found, exact((A, b, 1.0)), strict=True):
        np.testing.assert_allclose(gradient, expected, atol=1e-6)

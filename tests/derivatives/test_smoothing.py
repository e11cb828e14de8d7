"""Derivatives on the central path, against barrier problems that are solved apart."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import brentq

from jadmm import Block, Problem, Variable, minimize, models, solve
from jadmm import functions as F

COSTS = np.array([1.0, 1.5, 3.0, 1.2])


def cheapest(costs, total=1.0, **options):
    return solve(Problem([Block(F.Linear(costs), np.ones((1, 4)), domain=F.NonNegative())], total), **options)


def on_simplex(costs, total, mu):
    """x and y that minimise ⟨costs, x⟩ − μ Σ log x subject to Σ x = total."""
    y = brentq(lambda y: np.sum(mu / (costs + y)) - total, 1e-12 - costs.min(), 1e3, xtol=1e-15)
    return np.r_[mu / (costs + y), y]


def differences(fn, x, step=1e-6):
    return np.stack([(fn(x + step * e) - fn(x - step * e)) / (2 * step) for e in np.eye(len(x))], axis=-1)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.long)])
def test_a_vertex_has_the_derivative_of_the_barrier_problem(jacobian):
    def point(data, smoothing):
        solution = cheapest(data[:4], data[4:], smoothing=smoothing)
        return jnp.r_[solution.x[0], solution.dual], solution.x[0]

    data, run = np.r_[COSTS, 2.0], jax.jit(jacobian(point, has_aux=True))
    for smoothing in (0.3, 1e-3):
        found, x = run(data, smoothing)
        mu = smoothing * 2.0 / 4  # the optimum is 2, and there are four bounds
        np.testing.assert_array_equal(x[1:], 0)
        np.testing.assert_allclose(found, differences(lambda d, mu=mu: on_simplex(d[:4], d[4], mu), data), atol=1e-5)
    assert np.isnan(run(data, -1.0)[0]).any()


@pytest.mark.long
def test_a_second_derivative_and_a_change_of_units_in_single_precision():
    def first(cost, unit):
        return cheapest(unit * jnp.asarray(COSTS, jnp.float32).at[1].set(cost), np.float32(1), smoothing=0.2).x[0][0]

    def reference(cost):
        return on_simplex(np.r_[1.0, cost, 3.0, 1.2], 1.0, 0.05)[0]

    with jax.enable_x64(False):
        slopes, bends = jax.vmap(jax.value_and_grad(jax.grad(first)), (None, 0))(1.5, jnp.array([1.0, 1e5]))
    below, here, above = map(reference, (1.499, 1.5, 1.501))
    np.testing.assert_allclose(slopes, (above - below) / 2e-3, rtol=1e-4)
    np.testing.assert_allclose(bends, (above - 2 * here + below) / 1e-6, rtol=1e-3)


def test_an_assignment_with_redundant_rows_gets_a_gradient_that_mends_it(rng):
    X, costs, wanted = Variable("X", (4, 4)), 1 + rng.random((4, 4)), np.eye(4)

    def wrong(costs):
        rules = [X >= 0, X.sum(axis=0) == 1, X.sum(axis=1) == 1]
        return jnp.sum((1 - wanted) * solve(minimize((costs * X).sum(), rules), smoothing=0.2).x["X"])

    step = jax.jit(jax.value_and_grad(wrong))
    assert step(costs)[0] > 1.9
    for _ in range(15):
        value, slope = step(costs)
        costs = costs - 0.1 * slope / jnp.linalg.norm(slope)
    assert value == 0


@pytest.mark.long
def test_kinks_and_cones_tend_to_the_exact_derivative(rng):
    x, X = Variable("x", 4), Variable("X", (3, 3))

    def point(data, smoothing):
        fit = F.SquaredL2Norm()(x - data[:4]) + F.SquaredL2Norm()(X - data[4:].reshape(3, 3))
        problem = minimize(fit + 0.5 * F.L1Norm()(x), [F.L2Norm()(x) <= 1, X.within(F.PSDCone())])
        found = solve(problem, smoothing=smoothing).x
        return jnp.r_[found["x"], found["X"].ravel()]

    data = np.r_[2.0, -1.5, 0.1, 0.9, rng.normal(size=9)]
    exact, smoothed = (jax.jit(jax.jacrev(point))(data, smoothing) for smoothing in (None, 1e-6))
    np.testing.assert_allclose(smoothed, exact, atol=1e-3)
    assert 0 < smoothed[2, 2] < 1e-3 and exact[2, 2] == 0


def test_it_changes_no_value_and_says_where_it_cannot_apply(rng):
    np.testing.assert_array_equal(cheapest(COSTS, smoothing=0.1).x[0], cheapest(COSTS).x[0])
    with pytest.raises(ValueError, match=r"central path.*does not cover NuclearNorm, in block 'L'"):
        solve(models.robust_pca(rng.normal(size=(4, 4))), smoothing=0.1)
    for smoothing in (0.0, -1.0, np.nan, np.ones(2)):
        with pytest.raises(ValueError, match="smoothing must be a positive number"):
            cheapest(COSTS, smoothing=smoothing)


@pytest.mark.long
def test_every_degenerate_shortest_path_has_the_barriers_derivative(rng):
    corners = np.arange(25).reshape(5, 5)
    tails, heads = np.r_[corners[:, :-1].flat, corners[:-1].flat], np.r_[corners[:, 1:].flat, corners[1:].flat]
    A, b = (np.eye(25)[heads] - np.eye(25)[tails]).T, np.eye(25)[-1] - np.eye(25)[0]

    def route(costs):
        solution = solve(Problem([Block(F.Linear(costs), A, domain=F.NonNegative())], b), smoothing=0.1)
        return solution.x[0], solution.objective

    costs, null = 1 + 3 * rng.random((32, 40)), scipy.linalg.null_space(A)
    found, optima = jax.jit(jax.vmap(jax.jacfwd(route, has_aux=True)))(costs)
    assert np.isfinite(found).all()
    x, mu = cp.Variable(40), 0.1 * float(optima[0]) / 40
    cp.Problem(cp.Minimize(costs[0] @ x - mu * cp.sum(cp.log(x))), [A @ x == b]).solve(cp.CLARABEL)
    expected = -null @ np.linalg.solve(null.T * (mu / x.value**2) @ null, null.T)
    np.testing.assert_allclose(found[0], expected, atol=1e-3 * np.abs(expected).max())

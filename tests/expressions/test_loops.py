"""Problems written in Python loops: their answers against CVXPY, and programs that do not grow with the loop."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jadmm
from jadmm import Variable, concatenate, kkt_residuals, minimize, solve
from jadmm import functions as F
from tests.jaxprs import equations

squares = F.SquaredL2Norm()
A, B, START = np.array([[1.0, 0.3], [-0.1, 0.9]]), np.array([[0.05, 0.0], [0.3, 0.1]]), np.array([3.0, -1.0])


def cost_matrix(t):
    return np.array([[2.0 + t, 0.5], [0.5, 1.0]])


def control(X, U, ours=True, start=START):
    """Each step has a cost of its own, a discount, bounds and a ball."""
    cost, rules = 0, [X[0] == start]
    for t in range(len(U)):
        if ours:
            cost += F.Quadratic(cost_matrix(t))(X[t + 1]) + 0.9**t * squares(U[t])
        else:
            cost += cp.quad_form(X[t + 1], cost_matrix(t)) / 2 + 0.9**t * cp.sum_squares(U[t]) / 2
        length = F.L2Norm()(U[t]) if ours else cp.norm(U[t])
        rules += [X[t + 1] == A @ X[t] + B @ U[t], U[t] >= -0.9, length <= 1 + 0.01 * t]
    return cost, rules


def rows(steps):
    return list(Variable("X", (steps + 1, 2))), list(Variable("U", (steps, 2)))


def columns(steps):
    X, U = Variable("X", (2, steps + 1)), Variable("U", (2, steps))
    return [X[:, t] for t in range(steps + 1)], [U[:, t] for t in range(steps)]


def variables(steps):
    return [Variable(f"x{t}", 2) for t in range(steps + 1)], [Variable(f"u{t}", 2) for t in range(steps)]


def size(problem):
    return len(list(equations(jax.make_jaxpr(jadmm.Problem.objective)(problem, problem.zeros()).jaxpr))) + len(
        jax.tree.leaves(problem)
    )


@pytest.mark.parametrize("form", [rows, columns, variables])
def test_the_program_does_not_grow_with_the_loop(form):
    assert size(minimize(*control(*form(20)))) == size(minimize(*control(*form(40))))


@pytest.mark.parametrize(
    "form", [pytest.param(rows, marks=pytest.mark.slow), pytest.param(columns, marks=pytest.mark.slow), variables]
)
def test_every_variable_and_multiplier_agrees_with_cvxpy(form, tmp_path):
    X, U = cp.Variable((7, 2)), cp.Variable((6, 2))
    cost, rules = control(list(X), list(U), ours=False)
    best = cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL")
    solution = solve(problem := minimize(*control(*form(6))), tol=1e-8)
    assert solution.objective == pytest.approx(best, rel=1e-6)
    for number, (found, rule) in enumerate(zip(solution.dual, rules, strict=True)):
        assert found.shape == rule.shape
        np.testing.assert_allclose(found, (-1 if number % 3 == 2 else 1) * rule.dual_value, rtol=1e-3, atol=1e-3)
    if form is variables:
        assert set(solution.x) == {x.name for part in variables(6) for x in part}
        np.testing.assert_allclose([solution.x[f"u{t}"] for t in range(6)], U.value, atol=1e-4)
    assert problem.objective(solution.x) == pytest.approx(best, rel=1e-6)
    jadmm.save(tmp_path, solution, problem)
    for found in (jadmm.load(tmp_path), jadmm.load(tmp_path, problem)):
        jax.tree.map(np.testing.assert_array_equal, (found.x, found.dual), (solution.x, solution.dual))


@pytest.mark.long
def test_a_batch_of_gradients_through_stacked_variables():
    def answer(target):
        x = [Variable(f"x{t}", 2) for t in range(5)]
        cost = sum((1.0 + t) * squares(x[t] - target) for t in range(5))
        solution = solve(minimize(cost, [x[t].sum() == t for t in range(5)]))
        return solution.x["x3"][0] + solution.dual[4]

    # x_t = target + (t − Σ target)/2, and its multiplier is (1 + t)·(Σ target − t)/2.
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(answer)))(np.array([[1.0, 2.0], [0.0, 1.0]]))
    np.testing.assert_allclose(values, [-1.5, -6.5], atol=1e-5)
    np.testing.assert_allclose(slopes, [[3, 2]] * 2, atol=1e-5)


def test_written_values_go_into_the_kkt_test():
    x = [Variable(f"x{t}") for t in range(4)]
    problem = minimize(sum(map(squares, x)), [x[t] == t for t in range(4)])
    point = {f"x{t}": float(t) for t in range(4)}
    assert max(kkt_residuals(problem, point, [0.0, -1.0, -2.0, -3.0])) < 1e-12
    assert max(kkt_residuals(problem, point, [0.0, -1.0, -3.0, -2.0])) > 1e-2
    with pytest.raises(ValueError, match=r"keys \['x0', 'x1', 'x2', 'x3'\]"):
        problem.objective({"x0": 1.0})


def test_a_sum_of_a_thousand_entries(rng):
    x, c = Variable("x", 1000), rng.normal(size=1000)
    np.testing.assert_allclose(
        solve(minimize(sum(c[i] * x[i] for i in range(1000)) + squares(x))).x["x"], -c, atol=1e-6
    )


@pytest.mark.parametrize("traced", [False, True])
def test_long_chains_and_sums_keep_their_values(traced, rng):
    def written(X, M, join):
        state = X[0]
        for t in range(100):
            state = M @ state + X.T[:, t % 3] - (X @ M).sum(axis=0) / 7
        picked = [(X[1:] - X[:-1])[t % 2, ::-1] * np.array([1.0, t]) + X[np.array([2, 0]), t % 2] for t in range(20)]
        return join([state, *picked])

    def value(M):
        problem = minimize(0, [written(Variable("X", (3, 2)), M, concatenate) == 0])
        assert len(jax.tree.leaves(problem)) < 10
        return problem.apply({"X": X})["#0"]

    X = rng.normal(size=(3, 2))
    np.testing.assert_allclose((jax.jit(value) if traced else value)(A), written(X, A, np.concatenate), rtol=1e-10)


def test_an_invalid_number_in_one_of_many_functions_is_reported():
    def status(weight):
        X = Variable("X", (4, 2))
        return solve(minimize(sum(F.L2Norm(w)(X[t] - 1) for t, w in enumerate([1.0, 2.0, weight, 3.0])))).status

    assert jax.vmap(status)(np.array([1.0, -1.0])).tolist() == [jadmm.Status.CONVERGED, jadmm.Status.INVALID_INPUT]

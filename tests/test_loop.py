"""The loop of a solve under transformations, its warm starts and history, and the test that it stops by."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import AtLeast, AtMost, Block, ConvergenceWarning, Problem, Status, kkt_residuals, solve, solvers, stack
from jadmm import functions as F
from tests.jaxprs import equations
from tests.known import linear_program, with_known_vertex

GENERATOR = np.random.default_rng(0)
As, bs = GENERATOR.normal(size=(4, 3, 5)), GENERATOR.normal(size=(4, 3))


def ridge(A, b, weight, penalty):
    solver = solvers.LADMPSAP(penalty)
    return solve(Problem([Block(F.SquaredL2Norm(weight), A)], b), solver, tol=1e-9, max_iter=2000, history=True)


@jax.jit
def ridges(As, bs, weights, penalties):
    with jax.numpy_rank_promotion("raise"):
        return jax.vmap(ridge)(As, bs, weights, penalties)


def test_eager_equals_jit_and_vmap_over_every_kind_of_datum():
    data = As, bs, np.array([1.0, 2.0, 0.5, 3.0]), np.array([0.3, 0.5, 0.2, 1.0])
    batch = ridges(*data)
    for index, (A, b, weight, penalty) in enumerate(zip(*data, strict=True)):
        alone = ridge(A, b, weight, penalty)
        assert (batch.status[index], batch.iterations[index]) == (Status.CONVERGED, alone.iterations)
        np.testing.assert_allclose(batch.x[0][index], alone.x[0], rtol=1e-11)
        np.testing.assert_allclose(alone.x[0], np.linalg.pinv(A) @ b, atol=1e-7)
        np.testing.assert_allclose(alone.dual, -weight * np.linalg.solve(A @ A.T, b), atol=1e-6)


def test_one_bad_instance_has_its_own_status():
    matrices = As.copy()
    matrices[1, 0, 0] = np.nan
    batch = ridges(matrices, bs, np.array([1.0, 1.0, -1.0, 1.0]), np.array([0.3, 0.3, 0.3, 1e-5]))
    assert batch.status.tolist() == [Status.CONVERGED, Status.NON_FINITE, Status.INVALID_INPUT, Status.MAX_ITERATIONS]
    assert batch.iterations[1:].tolist() == [0, 0, 2000]
    np.testing.assert_allclose(batch.x[0][0], ridge(As[0], bs[0], 1.0, 0.3).x[0], rtol=1e-11)


def test_history_has_one_entry_per_iteration():
    solution = ridge(As[0], bs[0], 1.0, 0.3)
    history, count = np.array(solution.history[:4]), int(solution.iterations)
    assert history.shape == (4, 2000)
    assert np.isfinite(history[:, :count]).all()
    assert np.isnan(history[:, count:]).all()
    last = [solution.objective, solution.primal_residual, solution.dual_residual, 0.3]
    np.testing.assert_allclose(history[:, count - 1], last, rtol=1e-3)


def test_warm_starts(rng):
    data, x, _ = with_known_vertex(rng)
    problem = linear_program(*data, 0.0)
    cold = solve(problem)
    assert solve(problem, init=cold).iterations < cold.iterations / 2
    with pytest.warns(ConvergenceWarning, match="MAX_ITERATIONS after 3 iterations.*init=solution") as caught:
        unfinished = solve(problem, max_iter=3)
    assert len(caught) == 1
    broken = jax.tree.map(lambda leaf: leaf * jnp.nan if leaf.dtype == float else leaf, cold)
    foreign = solve(linear_program(*with_known_vertex(rng)[0], 0.0, rows=1e3, columns=1e-3))
    for init in (unfinished, broken, foreign):
        np.testing.assert_allclose(solve(problem, init=init).x[0], x, atol=1e-3)


def test_named_inequalities_with_a_pytree_and_a_complex_variable():
    tree = {"u": jax.ShapeDtypeStruct((2,), float), "v": jax.ShapeDtypeStruct((), float)}
    blocks = {
        "t": Block(F.SquaredL2Norm(), {"low": lambda t: t["u"], "high": lambda t: t["v"]}, shape=tree),
        "z": Block(F.SquaredL2Norm(), {"wave": jnp.fft.fft}, shape=2),
    }
    problem = Problem(blocks, {"wave": [2j, 4.0], "low": AtLeast([1.0, -1.0]), "high": AtMost(-3.0)})
    solution = solve(problem)
    x = {"t": {"u": [1, 0], "v": -3}, "z": np.fft.ifft([2j, 4])}
    dual = {"wave": [-1j, -2], "low": [-1, 0], "high": 3}
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), (solution.x, solution.dual), (x, dual))
    assert (list(solution.x), list(solution.dual)) == (list(x), list(dual))


def test_a_thousand_stacked_blocks_trace_like_ten():
    def size(count):
        agents = stack(lambda A: Block(F.L1Norm(), A), np.ones((count, 3, 2)))
        return len(list(equations(jax.make_jaxpr(solve)(Problem([agents], np.ones(3))).jaxpr)))

    assert size(1000) == size(10)


def test_a_ladmpsap_iteration_applies_the_matrix_and_its_adjoint_once():
    problem, solver = Problem([Block(F.L1Norm(), As[0])], bs[0]), solvers.LADMPSAP()
    step = jax.make_jaxpr(solver.step)(problem, jax.eval_shape(solver.init, problem))
    products = [eqn.outvars[0].aval.size for eqn in equations(step.jaxpr) if eqn.primitive.name == "dot_general"]
    assert sorted(products) == [3, 5]


def test_kkt_residuals_accept_the_optimum_and_nothing_near_it(rng):
    data, x, dual = with_known_vertex(rng)
    problem = linear_program(*data, 0.0)
    assert max(kkt_residuals(problem, [x], dual)) < 1e-13
    along_constraints = np.linalg.solve(data[0][:, :6], -data[0][:, 6])
    feasible = x + 1e-3 * np.append(along_constraints, [1, 0])
    assert kkt_residuals(problem, [feasible], dual).primal < 1e-13
    for wrong in [([feasible], dual), ([1.001 * x], dual), ([x], 1.001 * dual), ([x], -dual), ([0 * x], 0 * dual)]:
        assert max(kkt_residuals(problem, *wrong)) > 1e-5
    assert not max(kkt_residuals(problem, [np.nan * x], dual)) < 1


def test_kkt_residuals_ignore_units(rng):
    (A, b, cost), x, dual = with_known_vertex(rng)
    x, dual = x + 0.01 * rng.random(8), dual + 0.01 * rng.random(6)
    expected = kkt_residuals(linear_program(A, b, cost, 0.0), [x], dual)
    for row, column, value in 10 ** rng.uniform(-8, 8, (5, 3)):
        problem = linear_program(A, b, value * cost, 0.0, rows=row, columns=column)
        np.testing.assert_allclose(kkt_residuals(problem, [x / column], value * dual / row), expected, rtol=1e-8)

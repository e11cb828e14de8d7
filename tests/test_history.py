"""Curves of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import Variable, load, minimize, models, plot, solve, solve_with_checkpoints, solvers
from jadmm import functions as F

generator = np.random.default_rng(0)
A, b = generator.normal(size=(12, 5)) + 10, generator.normal(size=12) + 20


def test_the_metrics_are_those_of_the_iterates():
    problem, solver = models.lasso(A - 10, b, 3.0), solvers.LADMPSAP()
    solution = solve(problem, solver, history=lambda x: {"x": x["x"], "count": jnp.count_nonzero(x["x"])})
    state, metrics = solver.init(problem), solution.history.metrics
    for iteration in range(5):
        state = solver.step(problem, state)
        np.testing.assert_allclose(metrics["x"][iteration], state.x["x"], atol=1e-12)
        assert metrics["count"][iteration] == np.count_nonzero(state.x["x"])
    assert solution.history.gap[solution.iterations - 1] == solution.gap
    assert np.isnan(metrics["x"][solution.iterations :]).all()
    assert [panel.get_ylabel() for panel in plot(solution).axes[3:]] == ["count", "x"]


def in_a_loop():
    parts = [Variable(f"v{i}", 2) for i in range(5)]
    return minimize(sum(F.SquaredL2Norm()(v - i) + F.L1Norm(0.5)(v) for i, v in enumerate(parts)))


@pytest.mark.long
@pytest.mark.parametrize(
    "build",
    [
        lambda: models.lasso(np.float32(A), np.float32(b), 1.0, intercept=True),
        lambda: models.lasso(generator.normal(size=(20, 2100)), generator.normal(size=20), 8.0),
        lambda: models.lasso(generator.normal(size=(2**16, 4)), generator.normal(size=2**16), 8.0, intercept=True),
        in_a_loop,
    ],
    ids=["centred and widened", "working set", "triangular factor", "packed"],
)
def test_the_function_sees_x_as_it_was_written(build):
    solution = solve(build(), history=dict, max_iter=100)
    assert set(solution.history.metrics) == set(solution.x)
    for name, curve in solution.history.metrics.items():
        assert curve.dtype == solution.x[name].dtype
        np.testing.assert_allclose(curve[solution.iterations - 1], solution.x[name], atol=1e-5)


@pytest.mark.long
def test_a_function_that_closes_over_traced_values():
    def total(truth):
        curve = lambda x: {"error": jnp.linalg.norm(x["x"] - truth)}  # noqa: E731
        solution = solve(models.lasso(np.eye(2), truth, 1.0), history=curve, max_iter=50)
        return solution.x["x"].sum(), solution.history.metrics["error"][solution.iterations - 1]

    slopes, errors = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(np.array([[3.0, 0.5], [2.0, -2.0]]))
    np.testing.assert_allclose(slopes, [[1, 0], [1, 1]], atol=1e-6)
    np.testing.assert_allclose(errors, [1.25**0.5, 2**0.5], atol=1e-6)


@pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
def test_a_checkpoint_keeps_the_metrics(tmp_path):
    options = {"solver": solvers.LADMPSAP(), "path": tmp_path / "run", "history": lambda x: {"x": x["x"]}}
    first = solve_with_checkpoints(models.lasso(A - 10, b, 3.0), max_iter=4, **options)
    solve_with_checkpoints(models.lasso(A - 10, b, 3.0), max_iter=7, **options)
    curve = load(tmp_path / "run").history.metrics["x"]
    np.testing.assert_array_equal(curve[:4], first.history.metrics["x"])
    assert curve.shape == (7, 5) and np.isfinite(curve).all()


def test_a_function_must_return_a_dict():
    with pytest.raises(TypeError, match=r"passed as `history`.*dict of arrays"):
        solve(models.lasso(A, b, 1.0), history=lambda x: x["x"].sum())

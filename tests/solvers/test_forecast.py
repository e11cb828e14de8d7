"""Auto foresees when the convergence test will pass."""

import jax.numpy as jnp
import numpy as np

from jadmm import models, solve
from jadmm.solvers._auto._forecast import Forecast


def test_a_higher_penalty_trades_the_primal_residual_for_the_dual_one():
    def passes(errors, penalty):
        forecast = Forecast.start(np.dtype(float)).informed(jnp.array(errors), jnp.array(2.0), jnp.ones(1))
        return bool(forecast.passes(jnp.array(2.0), jnp.array([penalty]), 1e-3))

    assert [passes([2e-3, 1e-5, 0], penalty) for penalty in (1.0, 100.0, 1e5)] == [False, True, False]
    assert not Forecast.start(np.dtype(float)).passes(jnp.array(0.0), jnp.ones(1), 1e-3)


def test_a_solve_ends_within_two_iterations_of_the_first_that_would_pass(rng):
    M = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 20)) + 0.3 * rng.normal(size=(20, 20))
    problem = models.robust_pca(M)
    for tol in (1e-2, 1e-3, 1e-4):
        solution = solve(problem, tol=tol, max_iter=200, history=True)
        worst = np.maximum(solution.history.primal_residual, solution.history.dual_residual)
        assert 0 <= solution.iterations - (1 + np.argmax(worst <= tol)) <= 2


def test_the_rate_of_the_residuals_calls_a_test_that_the_forecast_misses(rng, monkeypatch):
    monkeypatch.setattr(Forecast, "passes", lambda *_: jnp.array(False))
    problem = models.robust_pca(rng.normal(size=(19, 2)) @ rng.normal(size=(2, 21)) + 0.3 * rng.normal(size=(19, 21)))
    late = []
    for tol in np.logspace(-3, -7, 9):
        solution = solve(problem, tol=tol, max_iter=400, history=True)
        worst = np.maximum(solution.history.primal_residual, solution.history.dual_residual)
        late.append(int(solution.iterations) - (1 + np.argmax(worst <= tol)))
    assert max(late) <= 13  # half of the 25 iterations that may otherwise lie between two tests

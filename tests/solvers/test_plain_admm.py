"""After its last update, Auto is a plain averaged iteration. Its convergence guarantee rests on that."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jadmm import Block, Problem, solvers
from jadmm import functions as F
from jadmm._core import inner, replace
from jadmm.solvers._auto._heuristics import HEURISTICS

pytestmark = pytest.mark.long

RNG = np.random.default_rng(0)


def projected():
    A, b = RNG.normal(size=(4, 9)), RNG.normal(size=4)
    x = cp.Variable(9)
    return Problem([Block(F.L1Norm(), A)], b), cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == b])


def linearised():
    """Too large to factorise, in both the constraint and the smooth part."""
    y, x = RNG.normal(size=700), cp.Variable(700)
    block = Block(F.L1Norm(0.3), lambda x: 0.3 * jnp.roll(x, 1) + x, smooth=lambda x: jnp.sum(jnp.logaddexp(0, x)))
    cost = 0.3 * cp.norm1(x) + cp.sum(cp.logistic(x)) + cp.sum_squares(y - 0.3 * x[np.arange(-1, 699)] - x) / 2
    return Problem([block, Block(F.SquaredL2Norm())], y), cp.Problem(cp.Minimize(cost))


@jax.jit
def late_run(problem, penalty):
    """Steps from a state that the heuristics have left with a poor penalty."""
    solver = solvers.Auto()
    state = solver.init(problem)
    first, late = state._iterate, jnp.int32(HEURISTICS.last_update)
    parameters = first.parameters._replace(penalties=penalty * first.parameters.penalties)
    state = replace(state, _iterate=first._replace(iteration=late, next_update=late + 1, parameters=parameters))
    sweep = solver._method(problem, state._plan).sweep

    def step(old, _):
        new = solver.step(problem, old)
        now = new._iterate
        moved = optax.tree.sub(now.image, old._iterate.position)
        extrapolated = optax.tree.norm(optax.tree.sub(now.position, now.image))
        return new, (inner(moved, sweep.metric(now.parameters, moved)), extrapolated, now.parameters.penalties)

    state, records = jax.lax.scan(step, state, length=4000)
    return problem.objective(state.x), *(record[10:] for record in records)


@pytest.mark.parametrize("make", [projected, linearised])
def test_the_residual_never_grows_and_the_optimum_is_reached(make):
    problem, reference = make()
    for penalty in (0.2, 5.0):
        objective, residuals, extrapolated, penalties = map(np.asarray, late_run(problem, penalty))
        chex.assert_trees_all_equal(penalties, np.broadcast_to(penalties[0], penalties.shape))
        assert extrapolated.max() < 1e-12
        assert residuals[0] > 1e-8 and np.all(residuals[1:] <= residuals[:-1] * (1 + 1e-6) + 1e-22)
        assert objective == pytest.approx(reference.solve("CLARABEL"), rel=1e-6)

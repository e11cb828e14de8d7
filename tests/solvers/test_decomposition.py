"""ADA and variable splitting against Liu and Lu."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.linalg import norm
from scipy.optimize import brentq

from jadmm import Block, Problem, solvers, stack
from jadmm import functions as F
from jadmm import operators as ops
from tests.solvers.reference import STEPS, Pursuit, Quadratics, assert_same, run, stacked

DATA = Quadratics()
Q = np.outer([0, 0, 0, 1], DATA.b)  # the paper gives the right-hand side to the last block
W0 = DATA.b / 4 - Q  # any start in W will do


def test_algorithm_1():
    rho, c = 2.0, 5.0
    solver = solvers.ADA(rho, proximal_weight=1 / c, inexact=0.0)
    x, w, y, rows = np.zeros((4, 3)), W0, np.zeros((4, 4)), []
    for _ in range(STEPS):
        x = np.array([DATA.argmin(k, rho / 2, Q[k] + w[k] - 2 * y[k] / rho, np.eye(3) / c, x[k]) for k in range(4)])
        eta = y + rho / 2 * (DATA.images(x) - Q - w)
        zeta = eta.mean(0)
        w, y = w + (eta - zeta) / rho, (eta + zeta) / 2
        rows.append(([x], zeta, rho))
    assert_same(run(solver, DATA.problem())[0], stacked(rows))


def test_algorithm_2():
    beta = 0.7
    x, w, y, rows = np.zeros((4, 3)), W0, np.zeros((4, 4)), []
    for _ in range(STEPS):
        x = np.array([DATA.argmin(k, beta, Q[k] + w[k] - y[k] / beta, np.zeros((3, 3)), x[k]) for k in range(4)])
        free = DATA.images(x) - Q + y / beta
        w = free - free.mean(0)
        y = y + beta * (DATA.images(x) - Q - w)
        rows.append(([x], y[0], beta))
    assert_same(run(solvers.VariableSplitting(beta), DATA.problem())[0], stacked(rows))


@jax.jit
def states(solver, problem):
    """The iterates 0, 1, …, with ADA's shares."""

    def step(state, _):
        return solver.step(problem, state), state._iterate

    return jax.lax.scan(step, solver.init(problem), length=STEPS)[1]


def shares(iterates):
    w, y = (np.asarray(part[0][0]) for part in (iterates.memory.w, iterates.memory.y))
    return np.asarray(iterates.x[0]), w, y, np.asarray(iterates.dual[0])[:, None]


def test_lemma_2_the_step_never_grows():
    rho, c = 0.3, 2.0
    x, w, y, zeta = shares(states(solvers.ADA(rho, proximal_weight=1 / c, inexact=0.0), Pursuit().problem()))
    terms = [(w, rho), (x, 1 / c), (2 * y - zeta, 1 / rho), (zeta + 0 * y, 1 / rho)]
    steps = sum(weight * (np.diff(part, axis=0) ** 2).sum((1, 2)) for part, weight in terms)
    assert np.all(np.diff(steps) <= 1e-12) and steps[-1] < 0.1 * steps[0]


@pytest.mark.parametrize(
    ("criterion", "schedule"), [("A", lambda k: 1 / k**1.5), ("B", optax.exponential_decay(1.0, 1, 0.8))]
)
def test_algorithm_4_meets_its_criterion_and_no_more(criterion, schedule):
    rho, c, data = 0.3, 2.0, Pursuit()
    inexact = solvers.Inexact(schedule, criterion, absolute=True)
    iterates = states(solvers.ADA(rho, proximal_weight=1 / c, inexact=inexact), data.problem())
    x, w, y, zeta = shares(iterates)
    eta = y[:-1] + rho / 2 * (np.einsum("imn,kin->kim", data.A, x[1:]) - data.b / 5 - w[:-1])
    np.testing.assert_allclose(zeta[1:, 0], eta.mean(1), atol=1e-12)
    np.testing.assert_allclose(np.diff(w, axis=0), (eta - zeta[1:]) / rho, atol=1e-12)
    np.testing.assert_allclose(y[1:], (eta + zeta[1:]) / 2, atol=1e-12)
    slope = np.einsum("imn,kim->kin", data.A, eta) + np.diff(x, axis=0) / c
    distance = norm(np.where(x[1:] == 0, np.maximum(np.abs(slope) - 1, 0), slope + np.sign(x[1:])), axis=2)
    size = norm(np.hstack(data.A), 2)
    bound = np.asarray(schedule(np.arange(1.0, STEPS)))[:, None] / (c * 5 * (rho * size + size + 1))
    if criterion == "B":
        bound = bound * np.minimum(1, norm(np.diff(x, axis=0), axis=2))
    assert np.all(distance <= bound + 1e-13) and np.any(distance > 0.3 * bound + 1e-13)
    assert np.all(np.diff(iterates.inner_iterations) >= 5)


def consensus():
    """Problem (6.8) for one feature, with a further constraint that the agents are not in."""
    margins = np.array([[2.0, -0.5, 1.0], [1.5, 0.3, -0.2], [1.0, 2.0, -1.0]])

    def agent(a):
        return Block(F.Zero(), {"agree": 1.0}, shape=1, smooth=lambda x: jnp.sum(jnp.logaddexp(0, -a * x)))

    blocks = [stack(agent, margins, separate=True), Block(F.L1Norm(0.5), {"agree": -ops.Broadcast(3)}, shape=1)]
    best = brentq(lambda z: 0.5 - np.sum(margins / (1 + np.exp(margins * z))), 0, 10)
    return blocks, best


@pytest.mark.parametrize(
    "solver",
    [
        solvers.ADA(),
        solvers.VariableSplitting(linearise=True),
        solvers.GaussSeidel(linearise=False, linearise_smooth=False, dual_step=1.618),
    ],
    ids=["iADA", "linearised splitting", "iADMM"],
)
def test_distributed_logistic_regression_of_section_6_3(solver):
    blocks, best = consensus()
    path, state = run(solver, Problem(blocks, {"agree": 0.0}), 300)
    np.testing.assert_allclose(path.x[1][-1], best, atol=1e-8)
    assert (state._iterate.inner_iterations > 0) == (not solver.linearise)


def test_no_multiplier_is_stored_for_a_constraint_that_a_block_is_not_in():
    blocks = [Block(F.L1Norm(), {"a": 1.0}), Block(F.L1Norm(), {"a": 1.0}), Block(F.L1Norm(), {"b": 1.0})]
    problem = Problem(blocks, {"a": np.ones(2), "b": np.ones(7)})
    y = jax.eval_shape(solvers.ADA().init, problem)._iterate.memory.y
    assert [[leaf.shape for leaf in rows.values()] for rows in y] == [[(2,)], [(2,)], [(7,)]]

"""LADMPSAP against Lin, Liu and Li: the algorithms, the theorems and the rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm

from jadmm import Block, Problem, Status, solve, solvers
from jadmm import functions as F
from tests.solvers.reference import STEPS, Pursuit, assert_same, run, shrink, stacked

DATA = Pursuit()
CENTRE = np.linspace(-1, 1, 3)
LOWER, UPPER = -1.3, 1.5


def smooth(x):
    return jnp.sum(jnp.logaddexp(0, 2 * (x - CENTRE)))


def smooth_gradient(x):
    return 2 / (1 + np.exp(-2 * (x - CENTRE)))


def transcription(eta, beta, growth, threshold, maximum, T=0.0, copy_eta=None, norms=DATA.norms, steps=STEPS):
    """Algorithm 1; Algorithm 2 with `copy_eta`; Algorithm 3 with `T`. Yields the tests (21) and (22) or (40) too."""
    x, copy, dual, copy_dual = np.zeros((5, 3)), np.zeros((5, 3)), np.zeros(6), np.zeros((5, 3))
    for _ in range(steps):
        pull = DATA.adjoint(dual + beta * DATA.residual(x))
        copy_pull = copy_dual + beta * (x - copy) if copy_eta else 0
        tau = T + beta * eta[:, None]
        new = shrink(x - (pull + copy_pull + (smooth_gradient(x) if T else 0)) / tau, 1 / tau)
        change = beta * np.max(np.sqrt(eta) * norm(new - x, axis=1))
        if T:
            change = np.max(norm(smooth_gradient(new) - smooth_gradient(x) - tau * (new - x), axis=1) / norms**0.5)
        if copy_eta:
            new_copy = np.clip(copy + copy_pull / (beta * copy_eta), LOWER, UPPER)
            change = max(change, beta * np.sqrt(copy_eta) * norm(new_copy - copy, axis=1).max())
            copy, copy_dual = new_copy, copy_dual + beta * (new - new_copy)
        x, dual = new, dual + beta * DATA.residual(new)
        change /= norm(DATA.b)
        beta = min(maximum, growth * beta) if change < threshold else beta
        yield ([copy if copy_eta else x], dual, beta), (norm(DATA.residual(x)) / norm(DATA.b), change)


def expected(*arguments, **options):
    return stacked(row for row, _ in transcription(*arguments, **options))


@pytest.mark.parametrize(("growth", "maximum"), [(1.0, 1.0), (1.9, 0.1), (1.9, np.inf)])
def test_algorithm_1_with_a_fixed_a_bounded_and_an_unbounded_penalty(growth, maximum):
    eta = 5.1 * DATA.norms
    rule = solvers.AdaptivePenalty(0.01, growth, maximum, threshold=0.01)
    path, _ = run(solvers.LADMPSAP(rule, weights=[eta]), DATA.problem())
    assert_same(path, expected(eta, 0.01, growth, 0.01, maximum))
    assert (path.penalty[-1] > 0.1) == (maximum == np.inf)


def test_algorithm_2_with_the_weights_of_theorem_5():
    solver = solvers.LADMPSAP(solvers.AdaptivePenalty(0.01, threshold=0.01), copy_domains=True)
    path, state = run(solver, DATA.problem(domain=F.Box(LOWER, UPPER)))
    eta, copy_eta = (np.asarray(metric.weight) for metric in state._plan.surrogate.metrics)
    assert np.all(eta > 5 * DATA.norms + 2) and np.all(eta < 1.1 * (5 * DATA.norms + 2))
    np.testing.assert_allclose(copy_eta, 2.02)
    assert_same(path, expected(eta, 0.01, 1.9, 0.01, 1e10, copy_eta=2.02))


def test_algorithm_3():
    eta = 5.1 * DATA.norms
    solver = solvers.LADMPSAP(solvers.AdaptivePenalty(0.01, threshold=0.01), weights=[eta], lipschitz=1.0)
    path, state = run(solver, DATA.problem(smooth=smooth))
    norms = np.asarray(state._plan.norms[0])  # (38) needs ‖A_i‖, which is known from above
    assert np.all(norms >= DATA.norms) and np.all(norms < 1.06 * DATA.norms)
    assert_same(path, expected(eta, 0.01, 1.9, 0.01, 1e10, T=1.0, norms=norms))
    assert len(set(path.penalty)) > 2


def test_theorem_8_for_a_smooth_part_and_a_domain_together():
    cp = pytest.importorskip("cvxpy")
    eta = 5.1 * DATA.norms + 2.1
    solver = solvers.LADMPSAP(0.3, weights=[eta], lipschitz=1.0, copy_domains=True)
    path, _ = run(solver, DATA.problem(smooth=smooth, domain=F.Box(LOWER, UPPER)), steps=20_000)
    assert_same(jax.tree.map(lambda a: a[:STEPS], path), expected(eta, 0.3, 1, 0, 1, T=1.0, copy_eta=2.02))
    x = cp.Variable(15)
    objective = cp.norm1(x) + cp.sum(cp.logistic(2 * (x - np.tile(CENTRE, 5))))
    cp.Problem(cp.Minimize(objective), [np.hstack(DATA.A) @ x == DATA.b, x >= LOWER, x <= UPPER]).solve("CLARABEL")
    np.testing.assert_allclose(path.x[0][-1].ravel(), x.value, atol=1e-4)


def test_proposition_3_the_distance_to_a_kkt_point_never_grows():
    best, best_dual = DATA.optimum()
    rule = solvers.AdaptivePenalty(0.01, maximum=1.0, threshold=1e-3)
    path, state = run(solvers.LADMPSAP(rule), DATA.problem(), steps=2000)
    eta = np.asarray(state._plan.surrogate.metrics[0].weight)
    distance = ((path.x[0] - best) ** 2).sum(2) @ eta + ((path.dual - best_dual) ** 2).sum(1) / path.penalty**2
    assert np.all(np.diff(distance) <= 1e-12) and distance[-1] < 1e-3 * distance[0]


def test_theorem_4_bounds_the_ergodic_average():
    best, best_dual = DATA.optimum()
    eta, rule = 6 * DATA.norms, solvers.GeometricPenalty(0.05, 1.01, 0.5)
    path, _ = run(solvers.LADMPSAP(rule, weights=[eta], ergodic=True), DATA.problem(), steps=500)
    plain = expected(eta, 0.05, 1.01, np.inf, 0.5, steps=500)
    inverse = 1 / np.r_[0.05, plain.penalty[:-1]][:, None, None]
    np.testing.assert_allclose(path.x[0], np.cumsum(inverse * plain.x[0], 0) / np.cumsum(inverse, 0), atol=1e-9)
    alpha = 1 / (6 * max(1, np.max(DATA.norms / (eta - 5 * DATA.norms))))
    constant = (best**2).sum(1) @ eta + norm(best_dual) ** 2 / 0.05**2
    gap = DATA.gap(path.x[0], alpha * 0.05)
    assert np.all(gap >= 0) and np.all(gap <= constant / (2 * np.cumsum(inverse)))


def test_the_papers_rule_stops_where_the_transcription_does_and_is_not_called_convergence():
    eta = 5.1 * DATA.norms
    tests = (tests for _, tests in transcription(eta, 0.01, 1.9, 1e-3, 1e10, steps=5000))
    count = next(k for k, (feasibility, change) in enumerate(tests, 1) if feasibility < 1e-2 and change < 1e-3)
    rule, stop = solvers.AdaptivePenalty(0.01, threshold=1e-3), solvers.StepTest(1e-2, 1e-3)
    solution = jax.jit(solve)(DATA.problem(), solvers.LADMPSAP(rule, weights=[eta], stop=stop))
    assert (solution.iterations, solution.status) == (count, Status.STOPPED)


def test_a_lipschitz_constant_that_is_too_small_is_raised():
    block = Block(F.L1Norm(), smooth=lambda x: 50 * jnp.sum((x - jnp.array([3.0, 0.0])) ** 2), shape=2)
    path, _ = run(solvers.LADMPSAP(lipschitz=1e-3), Problem([block]))
    np.testing.assert_allclose(path.x[0][-1], [2.99, 0], atol=1e-9)

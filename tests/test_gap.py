"""`solve(gap=…)`: it stops sooner than the KKT test, and the objective is then as good as it says."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from jadmm import Block, Problem, Variable, minimize, models, solve, solve_with_checkpoints, solvers
from jadmm import functions as F
from jadmm import operators as ops
from tests.known import linear_program, random_units, with_known_vertex

pytestmark = pytest.mark.long

GAPS = [1e-1, 1e-2, 1e-3, 1e-4]
GENERATOR = np.random.default_rng(0)
IMAGE = np.kron(GENERATOR.normal(size=(3, 3)), np.ones((5, 5))) + 0.3 * GENERATOR.normal(size=(15, 15))


def denoising():
    x = cp.Variable(IMAGE.shape)
    best = cp.Minimize(cp.sum_squares(x - IMAGE) / 2 + 0.3 * sum(cp.sum(cp.abs(cp.diff(x, axis=a))) for a in (0, 1)))
    return models.total_variation(IMAGE, 0.3, isotropic=False), best, lambda found: (x, found["x"])


def robust_pca():
    L = cp.Variable((7, 8))
    best = cp.Minimize(cp.normNuc(L) + 0.3 * cp.sum(cp.abs(IMAGE[:7, :8] - L)))
    return models.robust_pca(IMAGE[:7, :8], 0.3), best, lambda found: (L, found["L"])


@pytest.mark.parametrize("case", [denoising, robust_pca])
def test_the_true_error_is_within_the_gap_and_the_solve_is_shorter(case):
    problem, objective, assignment = case()
    best, counts = cp.Problem(objective).solve(cp.CLARABEL), []
    for gap in GAPS:
        solution = solve(problem, gap=gap)
        variable, variable.value = assignment(jax.tree.map(np.asarray, solution.x))
        assert solution.converged
        assert max(solution.gap, solution.primal_residual) <= gap
        assert max(abs(objective.value / best - 1), abs(solution.objective / best - 1)) <= 3 * gap
        counts.append(int(solution.iterations))
    assert counts == sorted(counts)
    assert 2 * counts[0] < counts[-1]


def test_an_exact_solution_passes_when_every_term_is_a_norm(rng):
    """The lower bound shrinks such a multiplier, which must not cost the free image more than the gap."""
    phantom = np.kron(rng.normal(size=(2, 2)), np.ones((6, 6)))
    measured, x = rng.random(phantom.shape) < 0.6, Variable("x", phantom.shape, dtype=float)
    measured[0, 0] = True
    spectrum = measured * np.fft.fft2(phantom, norm="ortho")
    problem = minimize(F.L21Norm()(ops.Gradient()(x)), [measured * ops.FFT()(x) == spectrum])
    slopes = [np.diff(phantom, axis=axis, append=np.take(phantom, [-1], axis)) for axis in (0, 1)]
    for gap in GAPS:
        solution = solve(problem, gap=gap, max_iter=1000)
        assert solution.converged
        assert abs(solution.objective / np.hypot(*slopes).sum() - 1) <= 3 * gap


def test_it_holds_for_a_slow_solver_on_linear_programs(rng):
    """The plain method creeps, so a small step says little about the distance left."""
    cases = [with_known_vertex(rng) for _ in range(20)]
    problems = [linear_program(*data, lower=0.0, **random_units(rng, 0.3)) for data, _, _ in cases]
    best = np.array([cost @ x for (_, _, cost), x, _ in cases])
    run = jax.jit(jax.vmap(lambda problem, gap: solve(problem, solvers.LADMPSAP(), gap=gap, max_iter=10**5), (0, None)))
    for gap in GAPS:
        solutions = run(jax.tree.map(lambda *leaves: np.stack(leaves), *problems), gap)
        assert solutions.converged.mean() > 0.5
        assert np.all(np.abs(solutions.objective / best - 1)[solutions.converged] <= 3 * gap)


@pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
def test_a_small_violation_is_no_bound_where_nothing_takes_it_up(rng):
    """The blur is so ill-conditioned that a far smaller ℓ1 norm nearly fits."""
    blur = np.exp(-((np.arange(256)[:, None] - np.arange(256)) ** 2) / 8)
    for signal in (rng.normal(size=256), np.sin(np.arange(256) / 9) + 0.2 * rng.normal(size=256)):
        solution = solve(models.basis_pursuit(blur, blur @ signal), gap=1e-2, max_iter=600)
        assert not solution.converged or solution.objective == pytest.approx(np.abs(signal).sum(), rel=1e-2)


def test_a_domain_is_met_before_the_objective_bounds_anything(rng):
    for normal in rng.normal(size=(5, 5, 6)):
        solution = solve(Problem([Block(F.SpectralNorm(), domain=F.Hyperplane(normal, 1.0))]), gap=1e-3)
        assert solution.objective == pytest.approx(1 / np.linalg.norm(normal, "nuc"), rel=1e-3)


def test_without_bounds_it_stops_as_the_default_tolerance_does(rng):
    """No block of a linear program is free to repair its constraints."""
    (A, b, cost), x, _ = with_known_vertex(rng)
    problem, solver = linear_program(A, b, cost, lower=0.0), solvers.Auto(newton=False)
    by_gap, by_tol = solve(problem, solver, gap=1e-3), solve(problem, solver)
    assert by_gap.objective == pytest.approx(cost @ x, rel=1e-3)
    assert by_gap.iterations <= by_tol.iterations


def test_a_finished_checkpoint_is_tested_against_the_new_gap(tmp_path):
    problem = robust_pca()[0]
    rough, again, fine = (solve_with_checkpoints(problem, path=tmp_path / "run", gap=gap) for gap in (0.1, 0.5, 1e-4))
    assert rough.iterations == again.iterations < fine.iterations
    assert fine.gap <= 1e-4


@pytest.mark.parametrize("gap", [-1.0, np.nan, [1e-3, 1e-4]])
def test_an_unfit_gap_is_refused(gap):
    with pytest.raises(ValueError, match="gap must be a non-negative number"):
        solve(Problem([Block(F.L1Norm())], [1.0]), gap=gap)

"""Auto's choice of a first method, and its hand-over to the other and back, eagerly and under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

from jadmm import Block, Problem, Status, kkt_residuals, models, solve, solvers
from jadmm import functions as F
from jadmm.solvers._auto import _solver
from jadmm.solvers._interior_point import NewtonSystem
from jadmm.solvers._newton._solver import SemismoothNewton

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
ADMM_FIRST = solvers.Auto(memory=10)


def slow_program(rows=30, columns=60):
    """A linear program with nearly parallel columns, on which ADMM has a long tail."""
    rng = np.random.default_rng(1)
    A = rng.normal(size=(rows, columns)).cumsum(1).cumsum(1)
    b, c = A @ rng.exponential(size=columns), rng.lognormal(0, 3, columns)
    return Problem([Block(F.Linear(c), A, domain=F.NonNegative())], b), linprog(c, A_eq=A, b_eq=b).fun


@pytest.mark.long
def test_a_second_order_method_ends_the_tail_eagerly_and_under_jit():
    problem, best = slow_program()
    alone = solve(problem, solvers.Auto(newton=False), max_iter=1500)
    eager, traced = solve(problem, ADMM_FIRST), jax.jit(solve)(problem, ADMM_FIRST)
    assert alone.status == Status.MAX_ITERATIONS
    assert eager.converged
    assert traced.converged
    assert 200 < min(eager.iterations, traced.iterations) <= max(eager.iterations, traced.iterations) < 700
    np.testing.assert_allclose([eager.objective, traced.objective], best, rtol=1e-6)
    assert solve(problem, ADMM_FIRST, init=eager).iterations < 10


@pytest.mark.parametrize("wrapped", [lambda fn: fn, jax.jit])
@pytest.mark.long
def test_admm_goes_on_and_the_best_point_is_kept_if_newton_fails(wrapped, monkeypatch):
    """Newton is made to run off, and then to overflow."""
    advance = SemismoothNewton.step

    def astray(self, old):
        new = advance(self, old)
        return jax.tree.map(lambda a: a * 1e12 if jnp.ndim(a) and len(a) > 2 else a, new)

    monkeypatch.setattr(SemismoothNewton, "step", astray)
    monkeypatch.setattr(_solver, "_interior_costs", lambda _: (np.inf, False))
    problem = slow_program(29, 59)[0]  # shapes of its own, so that no other test shares the broken program
    run = wrapped(lambda max_iter: solve(problem, ADMM_FIRST, max_iter=max_iter))
    found = {n: kkt_residuals(problem, (s := run(n)).x, s.dual) for n in range(200, 420, 7)}
    errors = {n: max(residuals) for n, residuals in found.items()}
    assert max(errors.values()) < 10 * errors[200]
    last = run(3000)
    assert last.status in (Status.CONVERGED, Status.MAX_ITERATIONS)
    assert max(last.primal_residual, last.dual_residual) < errors[200] / 2


def test_the_methods_follow_the_structure_and_the_size():
    def methods(problem):
        return [type(solver).__name__ for solver in solvers.Auto()._phases(problem._solved)]

    def fit(rows, columns, penalty, dtype=float):
        return methods(models.sparse_regression(np.ones((rows, columns), dtype), np.ones(rows, dtype), penalty))

    def program(size):
        return methods(Problem([Block(F.Linear(1.0), np.ones((size, 2 * size)), domain=F.NonNegative())], 1.0))

    assert fit(5000, 40, F.L1Norm()) == fit(40, 40, F.L2Norm()) == program(500) == ["InteriorPoint", "Newton"]
    assert fit(5000, 40, F.L1Norm(), np.float32) == fit(40, 40, F.Entropy()) == ["Newton", "Auto"]
    assert fit(300, 300, F.L2Norm()) == fit(40, 40, F.LInfNorm()) == ["Auto", "Newton"]
    assert fit(300, 300, F.L1Norm()) == program(2000) == ["Auto", "InteriorPoint"]
    assert methods(models.linear_svm(np.ones((300, 200)), np.arange(300) % 2, penalty=F.L1Norm()))[0] == "InteriorPoint"
    problem, best = slow_program()
    solution = solve(problem)
    assert solution.converged
    assert solution.iterations < 30
    np.testing.assert_allclose(solution.objective, best, rtol=1e-6)


@pytest.mark.parametrize("wrapped", [lambda fn: fn, pytest.param(jax.jit, marks=pytest.mark.long)])
def test_admm_takes_over_from_a_first_newton_that_gets_nowhere(wrapped, monkeypatch, rng):
    monkeypatch.setattr(SemismoothNewton, "step", lambda self, old: old)
    A = rng.normal(size=(7, 19))
    solution = wrapped(lambda b: solve(models.basis_pursuit(np.float32(A), b), precision="single"))(np.float32(A[:, 3]))
    assert solution.converged
    np.testing.assert_allclose(solution.x["x"], np.eye(19)[3], atol=1e-4)


@pytest.mark.parametrize("wrapped", [lambda fn: fn, pytest.param(jax.jit, marks=pytest.mark.long)])
def test_newton_takes_over_from_an_interior_point_method_that_gets_nowhere(wrapped, monkeypatch):
    """Under `jit` that needs a curved cone."""
    monkeypatch.setattr(NewtonSystem, "safe_length", lambda self, x, dx, length: 0 * length)
    ball = Problem([Block(F.Linear([3.0, 0.0, 4.0, 0.0, 0.0, 0.0, 0.0]), domain=F.L2Ball(5.0))])
    solution = wrapped(lambda problem: solve(problem))(ball)
    assert solution.converged
    np.testing.assert_allclose(solution.x[0][:3], [-3, 0, -4], atol=1e-4)

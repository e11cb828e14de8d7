"""Matrices under the nuclear norm, solved for in the spaces of their data, against closed forms and the plain path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import Block, Problem, Status, Variable, kkt_residuals, minimize, models, solve, solvers
from jadmm import functions as F
from jadmm import operators as ops
from jadmm._linalg import Factor, Gram, QuadraticForm, fixed_solver
from jadmm._solve._row_space import in_row_spaces

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
PLAIN, QUICK = solvers.Auto(working_set=False), solvers.Auto(newton=False)
_rng = np.random.default_rng(0)
X = _rng.normal(size=(66, 11)) @ _rng.normal(size=(11, 64))
WIDE = _rng.normal(size=(5, 64, 2)) @ [1, 1j]


def widths(problem):
    return [space.width for space in getattr(in_row_spaces(problem), "spaces", ())]


def representation(A, B):
    """The least nuclear norm with AZ = B, which is at A⁺B."""
    return Problem([Block(F.NuclearNorm(), A)], B)


def test_the_width_follows_the_rank_in_any_units_of_the_rows(rng):
    assert widths(models.latent_lrr(X, 0.1)) == [12, 15]
    assert widths(models.latent_lrr(X + 1e-10 * rng.normal(size=X.shape), 0.1)) == []
    tiny_rows = np.vstack([X, 1e-20 * rng.normal(size=(6, 64))])
    assert widths(representation(tiny_rows, tiny_rows)) == [20]


def test_only_a_block_that_the_space_leaves_as_good_has_one():
    Z = Variable("Z", (64, 64))
    assert widths(minimize(2 * F.NuclearNorm()(Z), [X @ Z == X]))
    for problem in (
        Problem([Block(F.L1Norm(), X)], X),
        Problem([Block(F.NuclearNorm(), X, domain=F.NonNegative())], X),
        Problem([Block(F.NuclearNorm(), X, smooth=jnp.sum)], X),
        Problem([Block(F.NuclearNorm(), X)], X, smooth=lambda x: x[0].sum()),
        Problem([Block(F.NuclearNorm(), {"left": X, "right": ops.RightMatrix(X.T)})], {"left": X, "right": X.T}),
    ):
        assert not widths(problem)


@pytest.mark.long
def test_latent_lrr_passes_the_whole_problems_test():
    problem = models.latent_lrr(X, 0.003)
    found = solve(problem, tol=1e-4)
    residuals = kkt_residuals(problem, found.x, found.dual)
    assert found.converged
    assert max(*residuals, residuals.gap) <= 1e-4
    np.testing.assert_allclose(found.objective, problem.objective(found.x), rtol=1e-12)


@pytest.mark.long
def test_a_warm_start_is_carried_into_the_spaces():
    problem = models.latent_lrr(X, 0.003)
    cold = solve(problem, PLAIN, tol=1e-8)
    warm = solve(problem, init=cold)
    assert warm.iterations < cold.iterations / 4
    np.testing.assert_allclose(solve(problem, init=warm).objective, cold.objective, rtol=1e-5)


@pytest.mark.slow
def test_an_exact_fit_reaches_its_rank_at_once_though_its_projection_is_singular():
    found = solve(models.latent_lrr(X, 1.0, loss="exact"), tol=1e-10)
    assert found.iterations < 25
    np.testing.assert_allclose(found.objective, 11, rtol=1e-9)


def test_under_jit_the_shape_gives_the_width_and_bad_data_a_status():
    traced = jax.jit(lambda A: solve(Problem([Block(F.NuclearNorm(), ops.RightMatrix(A))], WIDE[:3, :5]), QUICK))
    np.testing.assert_allclose(traced(WIDE.T).x[0], WIDE[:3, :5] @ np.linalg.pinv(WIDE.T), atol=1e-6)
    assert traced(jnp.array(WIDE.T).at[0, 0].set(jnp.inf)).status == Status.NON_FINITE


@pytest.mark.long
def test_a_gradient_agrees_with_the_closed_form():
    A, B = WIDE.real, WIDE.imag[:, :3]
    found = jax.grad(lambda A: solve(representation(A, B), tol=1e-9).objective)(A)
    expected = jax.grad(lambda A: jnp.linalg.norm(jnp.linalg.pinv(A) @ B, "nuc"))(A)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("rows", [(2, 3), (2, 7)])
def test_thin_factors_on_two_axes_solve_a_sylvester_equation(rows, rng):
    left, right, x = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((rows[0], 6), (rows[1], 7), (6, 7)))
    gram = Gram(0.3, (Factor(jnp.array(left), 0), Factor(jnp.array(right), 1)))
    linear_solver = fixed_solver([QuadraticForm(gram)], jax.ShapeDtypeStruct(x.shape, x.dtype), None)
    assert len(linear_solver.spectrum.bases[0]) == 2
    y = linear_solver.solve(None, [1.0], x)
    np.testing.assert_allclose(0.3 * y + left.conj().T @ left @ y + y @ (right.conj().T @ right).T, x, atol=1e-12)

"""Data in float32, with `jax_enable_x64` off: small problems and their derivatives are double inside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import Block, Problem, Status, solve, solve_with_checkpoints, solvers
from jadmm import functions as F
from jadmm import operators as ops

TIMES = np.linspace(0, 1, 50)
A, b = np.vander(TIMES, 6).astype(np.float32), np.sin(6 * TIMES).astype(np.float32)
WEIGHT = 2.0**-20
INVERSE = np.linalg.solve(A.T.astype(float) @ A + WEIGHT * np.eye(6), A.T)
SIMPLE = solvers.LADMPSAP()


@pytest.fixture(autouse=True)
def _default_precision():
    with jax.enable_x64(False):
        yield


def ridge(b, A=A, weight=WEIGHT):
    return Problem([Block(F.SquaredL2Norm(weight), smooth=F.LeastSquares(A, b))])


def shrinkage(function):
    return Problem([Block(function), Block(F.SquaredL2Norm())], jnp.array([3.0, -0.5]))


def test_an_ill_conditioned_fit_is_right_and_comes_back_in_float32():
    solution = solve(ridge(b))
    assert {leaf.dtype for leaf in jax.tree.leaves(solution) if leaf.dtype.kind == "f"} == {np.dtype(np.float32)}
    assert max(solution.dual_residual, solution.gap) <= 1e-6
    np.testing.assert_allclose(solution.x[0], INVERSE @ b, rtol=0, atol=1e-4 * np.abs(INVERSE @ b).max())
    assert not jax.enable_x64.value


def test_so_is_its_gradient_in_a_batch():
    slopes = jax.jit(jax.vmap(jax.grad(lambda b: solve(ridge(b), solvers.Newton()).x[0][0])))(np.stack([b, -b]))
    assert slopes.dtype == np.float32
    np.testing.assert_allclose(slopes, [INVERSE[0]] * 2, rtol=0, atol=1e-4)


def test_in_single_precision_that_gradient_is_right_or_nan():
    slopes = jax.jit(jax.grad(lambda b: solve(ridge(b), solvers.Newton(), precision="single").x[0][0]))(b)
    assert np.isnan(slopes).all() or np.allclose(slopes, INVERSE[0], rtol=0, atol=0.3)


@pytest.mark.long
def test_a_callable_with_loops_and_derivative_rules_has_a_hessian():
    def total(centre):
        def smooth(x):
            doubled = jax.lax.fori_loop(0, 2, lambda _, sum: sum + x * x / 4, jnp.zeros(2))
            return jnp.sum(jax.nn.softplus(x) + doubled - centre * x)

        return solve(Problem([Block(smooth=smooth, shape=2)]), SIMPLE, tol=1e-9).x[0].sum()

    x = np.array([0.5, -2.0])
    sigmoid = 1 / (1 + np.exp(-x))
    expected = -sigmoid * (1 - sigmoid) * (1 - 2 * sigmoid) / (1 + sigmoid * (1 - sigmoid)) ** 3
    found = jax.jit(jax.hessian(total))(np.float32(x + sigmoid))
    np.testing.assert_allclose(found, np.diag(expected), atol=1e-6)


@pytest.mark.parametrize("as_gram", [False, True])
def test_a_rank_that_rounding_has_raised_is_not_followed(rng, as_gram):
    """The exact optimum of these numbers is far away, and that of their Gram matrix may not exist."""
    low_rank = np.float32(rng.normal(size=(50, 4)) @ rng.normal(size=(4, 6)))
    problem = (
        Problem([Block(F.Quadratic(low_rank.T @ low_rank, -b @ low_rank))]) if as_gram else ridge(b, low_rank, 0.0)
    )
    best = np.linalg.lstsq(low_rank.astype(float), b, rcond=1e-6)[0]
    np.testing.assert_allclose(low_rank @ solve(problem).x[0], low_rank @ best, atol=1e-4)


class Convolved(ops.AbstractOperator):
    def apply(self, x):
        return jax.lax.mul(x, np.ones(2, np.float32))


def by_callback():
    def prox(v, step):
        return jax.pure_callback(lambda v, t: v - np.clip(v, -t, t), jax.ShapeDtypeStruct((2,), np.float32), v, step)

    return shrinkage(F.Custom(lambda x: jnp.abs(x).sum(), prox))


@pytest.mark.parametrize(
    "make",
    [by_callback, lambda: Problem([Block(F.L1Norm(), Convolved(), shape=2), Block(F.SquaredL2Norm())], [3.0, -0.5])],
)
def test_code_that_is_tied_to_float32_is_solved_in_it(make):
    np.testing.assert_allclose(solve(make(), SIMPLE).x[0], [2, 0], atol=1e-3)
    with pytest.raises(ValueError, match="tied to float32"):
        solve(make(), precision="double")


def test_a_large_problem_stays_single_unless_it_is_asked():
    def is_double(size, **options):
        run = jax.jit(lambda b: solve(Problem([Block(F.L1Norm())], b), SIMPLE, **options).x)
        return "xf64>" in run.lower(jax.ShapeDtypeStruct((size,), np.float32)).as_text()

    assert not is_double(10_000)
    assert is_double(10_000, precision="double")


def test_an_unfit_precision_is_refused():
    with pytest.raises(ValueError, match="'single', 'double' or None"):
        solve(ridge(b), precision=np.float64)
    with jax.enable_x64(True), pytest.raises(ValueError, match="needs data in float32"):
        solve(ridge(b.astype(float)), precision="single")


@pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
def test_an_answer_beyond_the_range_of_float32_has_not_converged():
    assert solve(ridge(1e37 * b)).status == Status.NON_FINITE


def test_a_checkpoint_is_double_too_and_stays_finished(tmp_path):
    first, again = (solve_with_checkpoints(ridge(A[:, 2]), path=tmp_path / "run", every=2) for _ in range(2))
    assert first.iterations == again.iterations
    np.testing.assert_array_equal(first.x[0], solve(ridge(A[:, 2])).x[0])

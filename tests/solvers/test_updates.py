"""Each kind of block update against the optimality condition of its subproblem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import Block, Problem, solvers
from jadmm import functions as F
from jadmm import operators as ops
from jadmm._core import gradient, replace
from jadmm._linalg import lbfgs
from jadmm.solvers._parts._inexact import block_update
from jadmm.solvers._parts._metric import Metric
from jadmm.solvers._parts._update import Subproblem, differentiable_terms

RNG = np.random.default_rng(0)
WIDE, TALL = RNG.normal(size=(3, 6)), RNG.normal(size=(8, 6))
LOW_RANK = TALL[:, :2] @ WIDE[:2]
COMPLEX = WIDE + 1j * TALL[:3]


def logistic(x):
    return jnp.sum(jnp.logaddexp(0, TALL @ x))


CASES = {
    "mask": (Block(F.NonNegative(), ops.Mask(np.arange(6) % 2)), "ProxUpdate"),
    "selection": (Block(F.NonNegative(), ops.Select(np.array([0, 0, 3])), shape=6), "ProxUpdate"),
    "least squares": (Block(F.LeastSquares(WIDE, np.ones(3)), 2.0), "SpectralSolver"),
    "wide": (Block(F.SquaredL2Norm(), WIDE), "SpectralSolver"),
    "rank-deficient": (Block(F.Zero(), LOW_RANK), "SpectralSolver"),
    "differences": (Block(F.Zero(), ops.Difference(), shape=700), "SpectralSolver"),
    "convolution": (Block(F.SquaredL2Norm(), ops.Convolution(np.array([1.0, 2.0, 1.0])), shape=700), "SpectralSolver"),
    "two matrices": (Block(F.LeastSquares(WIDE, np.ones(3)), TALL), "CongruentSolver"),
    "two singular matrices": (Block(F.LeastSquares(WIDE[1:], np.ones(2)), 1e4 * LOW_RANK), "CongruentSolver"),
    "two complex matrices": (Block(F.LeastSquares(COMPLEX, np.ones(3)), 1j * TALL), "CongruentSolver"),
    "matrix-free": (Block(F.SquaredL2Norm(), lambda x: x + jnp.roll(x, 1) / 2, shape=700), "ConjugateGradientUpdate"),
    "smooth": (Block(F.Smooth(logistic), TALL), "QuasiNewtonUpdate"),
    "smooth and complex": (Block(F.Huber(0.1), TALL + 0.5j * TALL[::-1]), "QuasiNewtonUpdate"),
    "rough": (Block(F.L1Norm(), TALL), "ProximalGradientUpdate"),
    "rough and smooth": (Block(F.L1Norm(), 0.01 * WIDE, smooth=logistic), "ProximalGradientUpdate"),
}


@pytest.mark.parametrize("case", CASES)
def test_one_update_serves_every_penalty(case):
    block, kind = CASES[case]
    block = replace(block, shape=block.shape or 6)

    @jax.jit
    def errors(member):
        one, size = jnp.ones(()), member.source.shape[0]
        update = block_update(solvers.Inexact(), False, True, member, Metric(one, 0 * one), one, one)
        assert type(getattr(update, "linear_solver", update)).__name__ == kind
        anchor = jnp.cos(jnp.arange(size)).astype(member.source.dtype)
        pull = member.normal(jnp.sin(jnp.arange(size)).astype(anchor.dtype))

        def error(penalty):
            subproblem = Subproblem(anchor, pull, (penalty, 0 * one), tolerance=1e-11)
            result = update.solve(member, subproblem, update.first(member, anchor).memory)
            rough = result.subgradient is not None
            slope = gradient(differentiable_terms(member, with_function=not rough), result.x)[1]
            slope += pull + penalty * member.normal(result.x - anchor)
            residual = result.x - member.function._prox(result.x - slope, 1.0) if rough else slope
            return jnp.linalg.norm(residual) / (1 + jnp.linalg.norm(pull)), result.inner_iterations

        return jax.vmap(error)(jnp.array([0.5, 20.0]))

    residuals, counts = errors(Problem([block], 0.0)._program().groups[0])
    assert np.all(residuals < 1e-8)
    assert (counts is not None and np.all(counts > 1)) == ("Gradient" in kind or "Newton" in kind)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lbfgs_reaches_rounding_level_in_any_units_and_stops_there(dtype):
    matrix, best = TALL.astype(dtype), np.arange(6, dtype=dtype)

    @jax.jit
    def minimise(scale):
        return lbfgs(lambda x: scale * (100 + jnp.sum(jnp.cosh(matrix @ (x - best) / 9))), 0 * jnp.asarray(best), 0.0)

    for scale in (1e-3, 1.0, 1e8):
        x, count = minimise(dtype(scale))
        np.testing.assert_allclose(x, best, atol=300 * np.finfo(dtype).eps)
        assert count < 150

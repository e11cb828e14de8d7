"""The partition of section 5.3 in Lu, Feng, Yan and Lin."""

import jax
import numpy as np

from jadmm import Block, Problem, solvers, stack
from jadmm import functions as F
from jadmm import operators as ops


def first_names(problem):
    return {name for name, first in solvers.MixedADMM().first_set(problem).items() if np.all(first)}


def assert_plain_admm(problem):
    """Case II: two stages that need no masks, and no block that needs a proximal term for another's sake."""
    plan = jax.eval_shape(solvers.MixedADMM().init, problem)._plan.surrogate
    assert [block_set.masks for block_set in plan.sets] == [None, None]
    return plan


def test_case_1_lands_near_34_on_the_problem_of_section_7_1_2_with_traced_matrices(rng):
    matrices = np.arange(1, 101)[:, None, None] * rng.normal(size=(100, 100, 10))

    @jax.jit
    def first_set(matrices):
        problem = Problem([stack(lambda A: Block(F.L2Norm(), A), matrices)], np.ones(100))
        return solvers.MixedADMM().first_set(problem)[0]

    first = np.asarray(first_set(matrices))
    assert abs(first.sum() - 34) <= 2
    assert first[75:].all() and not first[:55].any()


def test_low_rank_representation_47_is_case_2(rng):
    X = rng.normal(size=(4, 5))
    blocks = {
        "Z": Block(F.Zero(), {"fit": X, "copy": 1.0}),
        "J": Block(F.NuclearNorm(), {"copy": -1.0}),
        "E": Block(F.L21Norm(), {"fit": 1.0}),
    }
    problem = Problem(blocks, {"fit": X, "copy": np.zeros((5, 5))})
    assert first_names(problem) == {"Z"}
    assert not any(assert_plain_admm(problem).linearised)


def test_nonnegative_completion_56_is_case_2(rng):
    mask = rng.random((4, 5)) < 0.5
    blocks = {
        "X": Block(F.NuclearNorm(), {"copy": 1.0}),
        "E": Block(F.SquaredL2Norm(), {"seen": 1.0}),
        "Z": Block(F.NonNegative(), {"seen": ops.Mask(mask), "copy": -1.0}),
    }
    problem = Problem(blocks, {"seen": 1.0 * mask, "copy": np.zeros((4, 5))})
    assert first_names(problem) == {"X", "E"}
    assert not any(assert_plain_admm(problem).linearised)


def test_case_3_keeps_orthogonal_blocks_together():
    """By norm alone, `small` would go last; it shares no constraint with `large`, so it joins it for free."""
    blocks = {
        "large": Block(F.L1Norm(), {"a": 9.0}),
        "small": Block(F.L1Norm(), {"b": 0.1}),
        "p": Block(F.L1Norm(), {"a": 1.0, "b": 1.0}),
        "q": Block(F.L1Norm(), {"a": 2.0, "b": 1.0}),
    }
    assert first_names(Problem(blocks, {"a": np.ones(2), "b": np.ones(2)})) == {"large", "small"}

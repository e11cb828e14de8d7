"""Solvers and penalty rules written with public names alone."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax.tree import add_scale

import jadmm
from jadmm import Block, Problem, solvers
from jadmm import functions as F
from tests.solvers.reference import Pursuit, assert_same, run, stacked

RNG = np.random.default_rng(0)
A, B, RHS = RNG.normal(size=(4, 3)), RNG.normal(size=(4, 2)), RNG.normal(size=4)


class Symmetric(solvers.BlockSolver):
    """The multiplier moves after each set. The memory adds up the penalties."""

    order = "sequential"
    relaxation: float = 0.8

    def first_memory(self, blocks, state):
        return 0 * state.penalty

    def iterate(self, blocks, state):
        for block_set in blocks.sets:
            state = blocks.update(state, add_scale(state.dual, state.penalty, blocks.residual(state)), block_set)
            state = state._replace(dual=add_scale(state.dual, self.relaxation * state.penalty, blocks.residual(state)))
        return blocks.adapt_penalty(state._replace(memory=state.memory + state.penalty))


class SymmetricInSets(Symmetric):
    order = "mixed"


class Counting(solvers.PenaltyRule):
    """β grows by 1, 2, 3, … times `step`, up to the iteration `until`."""

    step: float = 0.1
    until: int = 5

    def first_memory(self, progress):
        return 1

    def update(self, penalty, memory, progress):
        return penalty + jnp.where(progress.iteration <= self.until, memory * self.step, 0), memory + 1


def quadratics():
    return Problem([Block(F.SquaredL2Norm(), A), Block(F.SquaredL2Norm(2.0), B)], RHS)


def test_a_solver_and_a_rule_take_the_iterates_of_their_formulas():
    x, z, dual, beta, rows = np.zeros(3), np.zeros(2), np.zeros(4), 0.5, []
    for k in range(1, 41):
        x = np.linalg.solve(np.eye(3) + beta * A.T @ A, -A.T @ (dual + beta * (B @ z - RHS)))
        dual = dual + 0.7 * beta * (A @ x + B @ z - RHS)
        z = np.linalg.solve(2 * np.eye(2) + beta * B.T @ B, -B.T @ (dual + beta * (A @ x - RHS)))
        dual = dual + 0.7 * beta * (A @ x + B @ z - RHS)
        beta += 0.1 * k * (k <= 5)
        rows.append(([x, z], dual, beta))
    path, state = run(Symmetric(Counting(0.5), relaxation=0.7), quadratics())
    assert_same(path, stacked(rows))
    assert state._iterate.memory == pytest.approx(0.5 + path.penalty[:-1].sum())


def test_it_solves_a_stack_for_a_batch_of_its_own_arguments_with_one_trace():
    pursuit = Pursuit()

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def solutions(relaxation):
        return jadmm.solve(pursuit.problem(), SymmetricInSets(relaxation=relaxation))

    for relaxations in ([0.3, 0.5], [0.4, 0.45]):
        found = solutions(jnp.array(relaxations))
        chex.assert_shape(found.x[0], (2, 5, 3))
        assert np.all(found.converged) and found.iterations[0] != found.iterations[1]
        np.testing.assert_allclose(found.x[0], 2 * [pursuit.optimum()[0]], atol=1e-4)


def test_what_a_subclass_leaves_out_or_gets_wrong_is_named():
    class Unordered(Symmetric):
        order = "random"

    for solver, error, message in [
        (solvers.BlockSolver(), NotImplementedError, "BlockSolver must define `iterate"),
        (Symmetric(solvers.PenaltyRule()), NotImplementedError, "PenaltyRule must define `update"),
        (Unordered(), ValueError, "order must be one of"),
    ]:
        with pytest.raises(error, match=message):
            jax.eval_shape(jadmm.solve, quadratics(), solver)

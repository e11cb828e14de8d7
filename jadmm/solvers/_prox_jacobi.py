"""Proximal Jacobi ADMM: all blocks in parallel."""

from __future__ import annotations

from dataclasses import KW_ONLY

import jax.numpy as jnp
from optax.tree import add_scale

from jadmm._core import Numeric, Requirements, as_parameter, cast, converted
from jadmm._problem import Program
from jadmm.solvers._blocks import Blocks, Iterate, Surrogate
from jadmm.solvers._options import SurrogateOptions
from jadmm.solvers._parts._metric import Metric, Rows, parallel_metrics
from jadmm.solvers._parts._partition import all_at_once


class ProxJacobi(SurrogateOptions):
    """x_i ← argmin L_β(x_i, others, λ) + ½β‖x_i − x_iᵏ‖²_G_i for all i at once, then λ ← λ + γβ(Ax − b).

    Algorithm 2 of Lu, Feng, Yan and Lin, "A unified alternating direction method of multipliers by
    majorization minimization", and Algorithm 3 of Liu and Lu, "Convergence of the augmented
    decomposition algorithm". It converges for any number of blocks when diag(A_iᴴA_i + G_i) ≻ AᴴA/(2 − γ).
    Linearised blocks get the tighter of n‖A_i‖² and ‖A‖², and exact ones G_i ≻ (n − 1)·A_iᴴA_i, where
    n counts the blocks that share a constraint.

    Args:
        penalty: β: a number to keep it fixed, or a penalty rule. The default is `BalancedPenalty()`.
        linearise: As in `GaussSeidel`, except that by default blocks that share a constraint are
            linearised. False gives Prox-JADMM.
        damping: γ, between 0 and 2.

    The other arguments are those of `GaussSeidel`.

    Example:
        >>> agents = stack(lambda b: Block(F.LeastSquares(1.0, b)), jnp.array([[1.0], [2.0], [6.0]]))
        >>> solve(Problem([agents], rhs=[0.0]), solvers.ProxJacobi()).x[0].round(3).tolist()
        [[-2.0], [-1.0], [3.0]]
    """

    _: KW_ONLY
    damping: Numeric = converted(as_parameter, default=1.0)

    def iterate(self, blocks: Blocks, state: Iterate) -> Iterate:
        """One pass of Algorithm 2 of Lu et al. Its step 1, the surrogate of the smooth parts, is in `blocks`."""
        (all_blocks,), damping = blocks.sets, cast(self.damping, state.penalty.dtype)
        estimate = add_scale(state.dual, state.penalty, blocks.residual(state))
        state = blocks.update(state, estimate, all_blocks)  # step 2: x by (32)
        dual = add_scale(state.dual, damping * state.penalty, blocks.residual(state))  # step 3, with Liu and Lu's γ
        return blocks.adapt_penalty(state._replace(dual=dual))  # step 4

    def _surrogate(self, program: Program, smooth: Program, norms: list[Rows]) -> Surrogate:
        """diag(A_iᴴA_i + G_i) ≻ AᴴA/(2 − γ), with each G_i positive semidefinite."""
        sets, room = all_at_once(program), cast(2 - self.damping, program.precision)
        linearised = self._linearised(program, smooth, sets)
        metrics = tuple(
            Metric(jnp.maximum(coupling / room, jnp.sign(coupling)), weight / room)
            for coupling, weight in parallel_metrics(program, sets, norms, linearised)
        )
        return self._with_given_weights(program, Surrogate(sets, linearised, metrics, room))

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield (self.damping > 0) & (self.damping < 2), "damping must be between 0 and 2"

"""Proximal Jacobi ADMM: all blocks in parallel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY

import jax.numpy as jnp

from jadmm._core import Numeric, Requirements, as_parameter, converted
from jadmm._problem import Program
from jadmm.solvers._majorised import Majorised
from jadmm.solvers._metric import Metric
from jadmm.solvers._stage import Guard, Rows, Stage


class ProxJacobi(Majorised):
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

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield (self.damping > 0) & (self.damping < 2), "damping must be between 0 and 2"

    def _safe_metrics(
        self, program: Program, stages: Sequence[Stage], norms: Sequence[Rows], linearised: Sequence[bool]
    ) -> list[Metric]:
        def damped(metric: Metric) -> Metric:
            room = jnp.asarray(2 - self.damping, program.precision)
            # G_i stays positive semidefinite.
            return Metric(jnp.maximum(metric.coupling / room, jnp.sign(metric.coupling)), metric.weight / room)

        return list(map(damped, super()._safe_metrics(program, stages, norms, linearised)))

    def _guard(self) -> Guard | None:
        return Guard(2 - self.damping) if self.weights is None else None

    def _dual_step(self) -> Numeric:
        return self.damping

"""LADMPSAP: linearised updates of all blocks in parallel."""

from __future__ import annotations

from dataclasses import KW_ONLY

from optax.tree import add_scale

from jadmm._core import static
from jadmm._problem import Problem, Program
from jadmm.solvers._blocks import Blocks, Iterate, Surrogate
from jadmm.solvers._options import WeightOptions
from jadmm.solvers._parts._metric import Rows, own_metric, sharing
from jadmm.solvers._parts._partition import all_at_once


class LADMPSAP(WeightOptions):
    """x_i ← prox of h_i at x_i − (A_iᴴλ̂ + ∇g_i) / (L_i + βη_i) for all i at once, with λ̂ = λ + β(Ax − b).

    Algorithms 1 to 3 of Lin, Liu and Li, "Linearized alternating direction method with parallel
    splitting and adaptive penalty for separable convex programs in machine learning". It converges
    for any number of blocks when η_i > n‖A_i‖², where n counts the blocks that share a constraint.

    Args:
        penalty: β: a number to keep it fixed, or a penalty rule. The default is `BalancedPenalty()`;
            the paper's rule is `AdaptivePenalty`.
        stop: A `StepTest`, to stop by the paper's rule as well.
        ergodic: Whether to return the average of the iterates with weights 1/β (Theorem 4).
        inexact: An `Inexact`, for subproblems that need an inner solver.
        weights: η: a number, or one per block in a container like x. By default just above the bound.
        lipschitz: The paper's T_i, given like `weights`. By default estimated. A step that shows it
            to be too small is rejected, and it grows.
        copy_domains: Whether every `domain` gets a copy variable, tied by x − copy = 0 as in Algorithm 2.
            By default only those do that have no closed-form prox together with their function, and
            the tie is scaled to the block's operator unless `weights` is given.

    Example:
        >>> solution = solve(Problem([Block(F.L1Norm(), [[1.0, 2.0]])], rhs=[2.0]), solvers.LADMPSAP())
        >>> solution.x[0].round(3).tolist()
        [0.0, 1.0]
    """

    _: KW_ONLY
    copy_domains: bool = static(default=False)

    def iterate(self, blocks: Blocks, state: Iterate) -> Iterate:
        """One pass of Algorithm 1. With copies it is Algorithm 2, and with smooth parts Algorithm 3."""
        (all_blocks,) = blocks.sets
        estimate = add_scale(state.dual, state.penalty, blocks.residual(state))  # step 1: λ̂ by (19)
        state = blocks.update(state, estimate, all_blocks)  # step 2: x by (23), or by (41)
        dual = add_scale(state.dual, state.penalty, blocks.residual(state))  # step 3: λ by (17)
        return blocks.adapt_penalty(state._replace(dual=dual))  # and β by (18), with (20) or (38)

    def _surrogate(self, program: Program, smooth: Program, norms: list[Rows]) -> Surrogate:
        """η_i > n‖A_i‖², where n is counted for each constraint on its own."""
        counts = [sharing(program, range(len(norms)), k) for k in range(len(program.rhs))]
        metrics = tuple(
            own_metric(group, {k: counts[k] * norm for k, norm in own.items()}, linearised=True)
            for group, own in zip(program.groups, norms, strict=True)
        )
        return self._with_given_weights(
            program, Surrogate(all_at_once(program), (True,) * len(norms), metrics, room=1.0)
        )

    def _program(self, problem: Problem) -> Program:
        return problem._program(restricted=not self.copy_domains)

    def _scales_copies(self) -> bool:
        return super()._scales_copies() and not self.copy_domains

"""LADMPSAP: linearised updates of all blocks in parallel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY

from jadmm._core import static
from jadmm._problem import Arrays, Problem, Program, Units
from jadmm.solvers._majorised import Weighted
from jadmm.solvers._metric import Metric, own_metric, sharing
from jadmm.solvers._stage import Rows, Stage


class LADMPSAP(Weighted):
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

    def _program(self, problem: Problem) -> Program:
        return problem._program(restricted=not self.copy_domains)

    def _copy_scales(self, program: Program, units: Units) -> Arrays | None:
        return None if self.copy_domains else super()._copy_scales(program, units)

    def _linearised(self, program: Program, smooth: Program, stages: Sequence[Stage]) -> tuple[bool, ...]:
        return (True,) * len(program.groups)

    def _safe_metrics(
        self, program: Program, stages: Sequence[Stage], norms: Sequence[Rows], linearised: Sequence[bool]
    ) -> list[Metric]:
        return [
            own_metric(group, {k: sharing(program, stages[0].groups, k) * norm for k, norm in own.items()}, True)
            for group, own in zip(program.groups, norms, strict=True)
        ]

"""ADMM for two blocks, with its proximal and linearised forms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY

from jadmm._core import Numeric, Requirements, as_parameter, converted
from jadmm._problem import Problem, Program
from jadmm.solvers._majorised import Majorised
from jadmm.solvers._partition import is_summed, orthogonal_partition, two_stages
from jadmm.solvers._stage import Rows, Stage

GOLDEN_RATIO = (1 + 5**0.5) / 2
ALTERNATIVE = "MixedADMM takes any number"


class GaussSeidel(Majorised):
    """x₁ ← argmin L_β(x₁, x₂, λ), then x₂ ← argmin L_β(x₁, x₂, λ), then λ ← λ + τβ(Ax − b).

    Algorithm 1 of Lu, Feng, Yan and Lin, "A unified alternating direction method of multipliers by
    majorization minimization", for at most two blocks. A stack counts as one if all its constraints
    are `separate`. `linearise` and `linearise_smooth` choose the row of their Table 1. With
    `linearise=True` and an `AdaptivePenalty` it is the LADMAP of Lin, Liu and Li, and with
    `linearise=False, linearise_smooth=False` the inexact ADMM of Liu and Lu.

    Args:
        penalty: β: a number to keep it fixed, or a penalty rule. The default is `BalancedPenalty()`.
        stop: A `StepTest`, to stop by that rule as well.
        ergodic: Whether to return the average of the iterates with weights 1/β.
        inexact: An `Inexact` or its schedule, for subproblems that need an inner solver.
        weights: η: a number, or one per block in a container like x. G_i is η_i·I − A_iᴴA_i for a
            linearised block and η_i·I for an exact one. By default the least that the theorem allows.
        lipschitz: L_i of the smooth parts, given like `weights`. By default estimated. A step that
            shows it to be too small is rejected, and it grows.
        linearise: Whether the constraints are linearised in the subproblems: True, False, or the names
            of the blocks for which they are. By default a block is solved exactly if that takes no
            inner iterations and `weights` is not given.
        linearise_smooth: Whether each block's `smooth` is linearised. The problem's `smooth` always is.
        dual_step: τ, below (1 + √5)/2.

    Example:
        >>> blocks = {"x": Block(F.LeastSquares(1.0, [3.0, 0.5])), "z": Block(F.L1Norm(), -1.0)}
        >>> solve(Problem(blocks, rhs=0.0), solvers.GaussSeidel(dual_step=1.618)).x["z"].round(3).tolist()
        [2.0, 0.0]
    """

    _: KW_ONLY
    dual_step: Numeric = converted(as_parameter, default=1.0)

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield (self.dual_step > 0) & (self.dual_step < GOLDEN_RATIO), "dual_step must be above 0 and at most 1.618"

    def _program(self, problem: Problem) -> Program:
        names = problem._layout.names
        if len(names) > 2:
            raise ValueError(f"GaussSeidel can diverge on more than two blocks, and got {list(names)}; {ALTERNATIVE}")
        return super()._program(problem)

    def _stages(self, program: Program, norms: Sequence[Rows]) -> tuple[Stage, ...]:
        if len(program.groups) == 1 and program.groups[0].count == 2:
            return (Stage((0,), in_turn=is_summed(program, 0)),)
        for index in range(len(program.groups)):
            if is_summed(program, index):
                raise ValueError(
                    f"GaussSeidel can diverge on more than two blocks, and {program.name_of(index)} is a stack of "
                    f"{program.groups[index].count} that share a constraint; {ALTERNATIVE}"
                )
        if (in_first := orthogonal_partition(program)) is None:
            raise ValueError(
                f"GaussSeidel can diverge on more than two blocks, and an inequality on the blocks "
                f"{list(program.layout.names)} adds its slack variable as a third; {ALTERNATIVE}"
            )
        return two_stages(in_first)

    def _dual_step(self) -> Numeric:
        return self.dual_step

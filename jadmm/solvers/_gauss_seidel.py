"""ADMM for two blocks, with its proximal and linearised forms."""

from __future__ import annotations

from dataclasses import KW_ONLY

from optax.tree import add_scale

from jadmm._core import Numeric, Requirements, as_parameter, cast, converted
from jadmm._problem import Problem, Program
from jadmm.solvers._blocks import Blocks, Iterate, Surrogate
from jadmm.solvers._options import SurrogateOptions
from jadmm.solvers._parts._metric import Rows, parallel_metrics
from jadmm.solvers._parts._partition import BlockSet, is_summed, one_by_one, orthogonal_partition, sets_of

GOLDEN_RATIO = (1 + 5**0.5) / 2


class GaussSeidel(SurrogateOptions):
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

    def iterate(self, blocks: Blocks, state: Iterate) -> Iterate:
        """One pass of Algorithm 1. Its step 1, the surrogate of the smooth parts, is in `blocks`."""
        for block in blocks.sets:  # step 2: x₁ by (26); step 3: x₂ by (27)
            estimate = add_scale(state.dual, state.penalty, blocks.residual(state))
            state = blocks.update(state, estimate, block)
        dual_step = cast(self.dual_step, state.penalty.dtype)
        dual = add_scale(state.dual, dual_step * state.penalty, blocks.residual(state))  # step 4
        return blocks.adapt_penalty(state._replace(dual=dual))  # step 5

    def _surrogate(self, program: Program, smooth: Program, norms: list[Rows]) -> Surrogate:
        """Each block moves alone, so it needs a proximal term only to linearise its own constraints."""
        sets = _two_blocks(program)
        linearised = self._linearised(program, smooth, sets)
        metrics = parallel_metrics(program, sets, norms, linearised)
        return self._with_given_weights(program, Surrogate(sets, linearised, metrics, room=1.0))

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield (self.dual_step > 0) & (self.dual_step < GOLDEN_RATIO), "dual_step must be above 0 and at most 1.618"

    def _program(self, problem: Problem) -> Program:
        if len(names := problem._layout.names) > 2:
            raise _too_many(f"got {list(names)}")
        return super()._program(problem)


def _two_blocks(program: Program) -> tuple[BlockSet, ...]:
    """The two blocks, each with the slack variables and copies that can move with it."""
    if len(program.groups) == 1 and program.groups[0].count == 2:
        return one_by_one(program)
    for index, group in enumerate(program.groups):
        if is_summed(group):
            raise _too_many(f"{program.name_of(index)} is a stack of {group.count} that share a constraint")
    if (in_first := orthogonal_partition(program)) is None:
        raise _too_many(f"an inequality on the blocks {list(program.layout.names)} adds its slack variable as a third")
    return sets_of(in_first)


def _too_many(reason: str) -> ValueError:
    return ValueError(f"GaussSeidel can diverge on more than two blocks, and {reason}; MixedADMM takes any number")

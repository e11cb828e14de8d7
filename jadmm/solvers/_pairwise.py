"""Direct multi-block ADMM, for constraints that each hold at most two blocks."""

from __future__ import annotations

from optax.tree import add_scale

from jadmm._problem import Problem, Program, describe
from jadmm.solvers._block_solver import BlockSolver, require_separable
from jadmm.solvers._blocks import Blocks, Iterate, Surrogate
from jadmm.solvers._parts._metric import Rows, own_metric, sharing
from jadmm.solvers._parts._partition import one_by_one


class PairwiseADMM(BlockSolver):
    """x_i ← argmin L_β(newest others, x_i, λ) for each i in turn, then λ ← λ + β(Ax − b).

    Algorithms 1 and 2 of Yang, Li, Xie and Yang, "Alternating direction method for separable variables
    under pair-wise constraints". It converges for any number of blocks if no constraint holds more than
    two of them, a slack variable included, and each A_i has full column rank. Subproblems are exact.

    Args:
        penalty: β, the paper's ρ: a number to keep it fixed, or a penalty rule. The default is
            `BalancedPenalty()`.
        stop: A `StepTest`, to stop by that rule as well.
        ergodic: Whether to return the average of the iterates with weights 1/β.
        inexact: An `Inexact` or its schedule, for subproblems that need an inner solver.

    Example:
        >>> blocks = {"x": Block(F.LeastSquares(1.0, [3.0, 0.5])), "z": Block(F.L1Norm(), -1.0)}
        >>> solve(Problem(blocks, rhs=0.0), solvers.PairwiseADMM()).x["z"].round(3).tolist()
        [2.0, 0.0]
    """

    def iterate(self, blocks: Blocks, state: Iterate) -> Iterate:
        """One pass of Algorithm 2, of which Algorithm 1 is the case of three blocks."""
        for block in blocks.sets:  # x_i ← argmin L(x₁⁺, …, x_i, …, x_m, λ, ρ)
            estimate = add_scale(state.dual, state.penalty, blocks.residual(state))
            state = blocks.update(state, estimate, block)
        dual = add_scale(state.dual, state.penalty, blocks.residual(state))  # λ ← λ + ρ(Σ A_i x_i − b)
        return blocks.adapt_penalty(state._replace(dual=dual))

    def _surrogate(self, program: Program, smooth: Program, norms: list[Rows]) -> Surrogate:
        """None: every subproblem is exact."""
        exact = (False,) * len(norms)
        return Surrogate(one_by_one(program), exact, tuple(map(own_metric, program.groups, norms, exact)))

    def _program(self, problem: Problem) -> Program:
        require_separable(self, problem)
        program = problem._program()
        indices = range(len(program.groups))
        for k, name in enumerate(program.layout.constraints):
            if (count := sharing(program, indices, k)) > 2:
                users = [program.name_of(i) for i in indices if k in program.groups[i].operators and program.blocks[i]]
                users += ["its slack variable"] * abs(program.layout.senses[k])
                raise ValueError(
                    f"PairwiseADMM needs at most two blocks in a constraint, but {describe(name)} has {count}: "
                    f"{'; '.join(users)}. MixedADMM takes any number"
                )
        return program

    def _linearises_smooth(self) -> bool:
        return False

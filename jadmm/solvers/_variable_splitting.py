"""Variable splitting: two-block ADMM on all the blocks and their shares of the constraints."""

from __future__ import annotations

from optax.tree import add_scale

from jadmm._core import PyTree
from jadmm._problem import Program
from jadmm.solvers._blocks import Blocks, Iterate, Surrogate
from jadmm.solvers._options import Decomposition
from jadmm.solvers._parts._metric import Rows, own_metric
from jadmm.solvers._parts._partition import all_at_once


class VariableSplitting(Decomposition):
    """x_k ← argmin f_k + ½β‖E_k x_k − w_k + y/β‖² for all k at once, then w and y by averaging.

    Algorithm 2 of Liu and Lu, "Convergence of the augmented decomposition algorithm": two-block ADMM on
    x and w, so it converges for any number of blocks. All the y_k stay equal and w_k = E_k x_k − r/K,
    where r is the residual and K counts a constraint's blocks, so only one multiplier is stored.

    Args:
        penalty: β: a number to keep it fixed, or a penalty rule. The default is `BalancedPenalty()`.
        stop: A `StepTest`, to stop by that rule as well.
        ergodic: Whether to return the average of the iterates with weights 1/β.
        inexact: An `Inexact` or its schedule, for subproblems that need an inner solver.
        linearise: Whether to linearise the constraints and smooth parts, so that each subproblem is a prox.

    Example:
        >>> agents = stack(lambda b: Block(F.LeastSquares(1.0, b)), jnp.array([[1.0], [2.0], [6.0]]))
        >>> solve(Problem([agents], rhs=[0.0]), solvers.VariableSplitting()).x[0].round(3).tolist()
        [[-2.0], [-1.0], [3.0]]
    """

    def iterate(self, blocks: Blocks, state: Iterate) -> Iterate:
        """One pass of Algorithm 2. Line 4 gives w_k = E_k x_k − r/K, so E_k x_k − w_k is each block's share of r."""
        (all_blocks,) = blocks.sets
        estimate = add_scale(state.dual, state.penalty, self._shares(blocks, blocks.residual(state)))
        state = blocks.update(state, estimate, all_blocks)  # line 3
        y = add_scale(state.dual, state.penalty, self._shares(blocks, blocks.residual(state)))  # lines 4 and 5
        state = state._replace(dual=y)
        return blocks.adapt_penalty(state, self._multipliers(blocks, state))

    def _surrogate(self, program: Program, smooth: Program, norms: list[Rows]) -> Surrogate:
        """Each block has its shares to itself, as if it moved alone."""
        linearised = (self.linearise,) * len(norms)
        return Surrogate(all_at_once(program), linearised, tuple(map(own_metric, program.groups, norms, linearised)))

    def _multipliers(self, blocks: Blocks, state: Iterate) -> PyTree:
        """All K copies of y."""
        return [count**0.5 * y for count, y in zip(self._counts(blocks), state.dual, strict=True)]

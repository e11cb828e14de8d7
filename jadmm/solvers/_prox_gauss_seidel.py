"""Proximal Gauss-Seidel ADMM: every block in turn, in the order written."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable
from dataclasses import KW_ONLY

import jax
from optax.tree import add_scale

from jadmm._core import Numeric, Requirements, as_parameter, cast, converted, like
from jadmm._problem import Problem, Program
from jadmm.solvers._blocks import Blocks, Iterate, Surrogate
from jadmm.solvers._options import SurrogateOptions
from jadmm.solvers._parts._metric import Metric, Rows, own_metric, tightest, total_norm, triangle_norm
from jadmm.solvers._parts._partition import one_by_one
from jadmm.solvers._parts._weights import STRICT


class ProxGaussSeidel(SurrogateOptions):
    """x_i ← argmin L_β(newest others, x_i, λ) + ½‖x_i − x_iᵏ‖²_(L + βG) for each i in turn, then λ ← λ + β(Ax − b).

    Algorithm 5 of Lu, Feng, Yan and Lin, "A unified alternating direction method of multipliers by
    majorization minimization", for any number of blocks. Its Theorem 5 asks for G ≻ L/β + βÂᴴÂ/L, where
    Â is the strictly upper block triangle of AᴴA. The total L + βG is least, 2√2·β‖Â‖, at L = β‖Â‖/√2.

    Args:
        penalty: β: a number to keep it fixed, or a penalty rule. The default is `BalancedPenalty()`.
        proximal_scale: A factor on that total. Below 1 it is outside the theorem, and often faster.
        proximal_weight: A further proximal weight that does not follow β. With `weights` it is the L of (49).

    The other arguments are those of `GaussSeidel`.

    Example:
        >>> agents = stack(lambda b: Block(F.LeastSquares(1.0, b)), jnp.array([[1.0], [2.0], [6.0]]))
        >>> solve(Problem([agents], rhs=[0.0]), solvers.ProxGaussSeidel()).x[0].round(3).tolist()
        [[-2.0], [-1.0], [3.0]]
    """

    _: KW_ONLY
    proximal_scale: Numeric = converted(as_parameter, default=1.0)
    proximal_weight: Numeric = converted(as_parameter, default=None)

    def iterate(self, blocks: Blocks, state: Iterate) -> Iterate:
        """One pass of Algorithm 5. Its step 1, the surrogate (49), is in `blocks`."""
        for block in blocks.sets:  # step 2: each x_i by (48)
            estimate = add_scale(state.dual, state.penalty, blocks.residual(state))
            state = blocks.update(state, estimate, block)
        dual = add_scale(state.dual, state.penalty, blocks.residual(state))  # step 3
        return blocks.adapt_penalty(state._replace(dual=dual))  # step 4

    def _surrogate(self, program: Program, smooth: Program, norms: list[Rows]) -> Surrogate:
        """The least weights of Theorem 5. A smooth part's L counts in the surrogate and again in G."""
        sets = one_by_one(program)
        linearised = self._linearised(program, smooth, sets, is_proportional=self.proximal_weight is None)
        triangle = tightest(functools.partial(triangle_norm, program), list(map(total_norm, program.groups, norms)))
        factor = cast(STRICT * 8**0.5 * self.proximal_scale, program.precision)
        own = map(own_metric, program.groups, norms, linearised)
        metrics = tuple(Metric(c, weight + factor * part) for (c, weight), part in zip(own, triangle, strict=True))
        surrogate = Surrogate(sets, linearised, metrics, 1.0, proximal_weight=self.proximal_weight, smooth_weight=2)
        return self._with_given_weights(program, surrogate)

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield self.proximal_scale >= 0, "proximal_scale must not be negative"
        if self.proximal_weight is not None:
            yield self.proximal_weight >= 0, "proximal_weight must not be negative"

    def _labels(self, problem: Problem) -> list[Hashable]:
        """Only neighbours merge, so that the order of the blocks is kept."""
        kinds = [
            (label, jax.tree.structure(group), list(map(like, jax.tree.leaves(group))))
            for label, group in zip(super()._labels(problem), problem._groups, strict=True)
        ]
        return [number for number, (_, run) in enumerate(itertools.groupby(kinds)) for _ in run]

"""Methods that update every block in turn, in the order written."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Numeric, Requirements, as_parameter, converted
from jadmm._problem import Problem, Program, describe
from jadmm.solvers._majorised import Majorised
from jadmm.solvers._metric import Metric, own_metric, sharing, tightest, total_norm, triangle_norm
from jadmm.solvers._partition import is_summed
from jadmm.solvers._splitting import Splitting, require_separable
from jadmm.solvers._stage import Rows, Stage
from jadmm.solvers._weights import STRICT


def _in_order(program: Program) -> tuple[Stage, ...]:
    return tuple(Stage((index,), in_turn=is_summed(program, index)) for index in range(len(program.groups)))


def _runs(problem: Problem, labels: Sequence[Hashable]) -> list[Hashable]:
    """Labels under which only neighbours merge, so that the order of the blocks is kept."""
    kinds = [
        (label, jax.tree.structure(group), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(group)])
        for label, group in zip(labels, problem._groups, strict=True)
    ]
    return [number for number, (_, run) in enumerate(itertools.groupby(kinds)) for _ in run]


class ProxGaussSeidel(Majorised):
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

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        yield self.proximal_scale >= 0, "proximal_scale must not be negative"
        if self.proximal_weight is not None:
            yield self.proximal_weight >= 0, "proximal_weight must not be negative"

    def _labels(self, problem: Problem) -> list[Hashable]:
        return _runs(problem, super()._labels(problem))

    def _stages(self, program: Program, norms: Sequence[Rows]) -> tuple[Stage, ...]:
        return _in_order(program)

    def _safe_metrics(
        self, program: Program, stages: Sequence[Stage], norms: Sequence[Rows], linearised: Sequence[bool]
    ) -> list[Metric]:
        metrics = list(map(own_metric, program.groups, norms, linearised))
        triangle = tightest(functools.partial(triangle_norm, program), list(map(total_norm, program.groups, norms)))
        factor = jnp.asarray(STRICT * 8**0.5 * self.proximal_scale, program.precision)
        return [Metric(c, weight + factor * part) for (c, weight), part in zip(metrics, triangle, strict=True)]

    def _smooth_weight(self, lipschitz: Array) -> Array:
        return 2 * lipschitz  # L counts in the surrogate and again in G

    def _fixed_weight(self) -> Numeric | None:
        return self.proximal_weight


class PairwiseADMM(Splitting):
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

    def _stages(self, program: Program, norms: Sequence[Rows]) -> tuple[Stage, ...]:
        return _in_order(program)

    def _linearises_smooth(self) -> bool:
        return False

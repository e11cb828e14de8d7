"""The augmented decomposition algorithm, a proximal point method on the blocks and their shares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from optax.tree import add_scale, sub

from jadmm._core import Numeric, PyTree, Requirements, as_parameter, cast, converted
from jadmm._problem import Arrays, Group, Program
from jadmm.solvers._blocks import Blocks, BlockSetup, Iterate, Surrogate
from jadmm.solvers._options import Decomposition
from jadmm.solvers._parts._metric import Metric, Rows, apart, own_metric, total_norm
from jadmm.solvers._parts._partition import all_at_once

PROXIMAL_FRACTION = 0.02  # 1/c as a fraction of ρ‖E_k‖²: any value converges, and less is faster
Local = tuple[Rows, ...]  # for each group and each of its constraints, one array per member


class Shares(NamedTuple):
    images: Local  # E_k x_k
    w: Local
    y: Local


class ADA(Decomposition):
    """x_k ← argmin f_k + ¼ρ‖E_k x_k − w_k + 2y_k/ρ‖² + ‖x_k − x_kᵏ‖²/(2c) for all k at once, then w and y.

    The augmented decomposition algorithm: Algorithms 1 and 4 of Liu and Lu, "Convergence of the
    augmented decomposition algorithm". It is a proximal point method, so it converges for any number of
    blocks and any ρ and c. A block has a w_k and a y_k only for the constraints that it is in.

    Args:
        penalty: ρ: a number to keep it fixed, or a penalty rule. The default is `BalancedPenalty()`.
        proximal_weight: 1/c. By default 0.02·ρ‖E_k‖², which follows the data's units.

    The other arguments are those of `VariableSplitting`.

    Example:
        >>> agents = stack(lambda b: Block(F.LeastSquares(1.0, b)), jnp.array([[1.0], [2.0], [6.0]]))
        >>> solve(Problem([agents], rhs=[0.0]), solvers.ADA()).x[0].round(3).tolist()
        [[-2.0], [-1.0], [3.0]]
    """

    _: KW_ONLY
    proximal_weight: Numeric = converted(as_parameter, default=None)

    def iterate(self, blocks: Blocks, state: Iterate) -> Iterate:
        """One pass of Algorithm 1, or of Algorithm 4 where a subproblem needs an inner solver."""
        program, rho, (images, w, y) = blocks._program, state.penalty, state.memory
        demanded = optax.tree.add(w, _spread(program, self._shares(blocks, program.rhs)))  # w_k + q/K

        estimates = add_scale(y, rho / 2, sub(images, demanded))
        pulls = [apart(group).adjoint(rows) for group, rows in zip(program.groups, estimates, strict=True)]
        results = tuple(map(blocks.minimise, range(len(pulls)), pulls, state.results))  # line 3
        images = _images(program, [result.x for result in results])
        eta = add_scale(y, rho / 2, sub(images, demanded))  # line 4
        state = state._replace(results=results, images=_summed(program, images))
        # Line 6, the mean of η: the w_k add up to 0, and the mean of the y_k is the last ζ.
        zeta = add_scale(state.dual, rho / 2, self._shares(blocks, blocks.residual(state)))
        deviation = sub(eta, _spread(program, zeta))
        w = add_scale(w, 1 / rho, deviation)  # line 8
        y = add_scale(eta, -0.5, deviation)  # line 10: y_k = ½(η_k + ζ)

        # Rounding would let the shares' sum drift from zero, and the constraint with it.
        w = sub(w, _spread(program, self._mean(blocks, w)))
        return blocks.adapt_penalty(state._replace(dual=zeta, memory=Shares(images, w, y)), y)

    def first_memory(self, blocks: Blocks, state: Iterate) -> Shares:
        """Shares that spread the residual evenly."""
        program, images = blocks._program, _images(blocks._program, state.x)
        return Shares(images, sub(images, _spread(program, self._mean(blocks, images))), _spread(program, state.dual))

    def _surrogate(self, program: Program, smooth: Program, norms: list[Rows]) -> Surrogate:
        """φ_k has ½ρ·E_kᴴE_k + I/c as its Hessian."""
        fraction = PROXIMAL_FRACTION if self.proximal_weight is None else 0

        def metric(group: Group, norms: Rows) -> Metric:
            coupling, weight = own_metric(group, norms, self.linearise, multiple=0.5)
            return Metric(coupling, weight + fraction * total_norm(group, norms))

        linearised, metrics = (self.linearise,) * len(norms), tuple(map(metric, program.groups, norms))
        return Surrogate(all_at_once(program), linearised, metrics, proximal_weight=self.proximal_weight)

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        if self.proximal_weight is not None:
            yield self.proximal_weight > 0, "proximal_weight must be positive"

    def _absolute_scale(self, setup: BlockSetup, index: int, penalty: Array) -> Numeric:
        """1 / (cK(ρ‖E‖ + ‖E‖ + 1)), in criteria (A) and (B)."""
        plan, count, given = setup.plan, sum(group.count or 1 for group in setup.program.groups), self.proximal_weight
        weight = PROXIMAL_FRACTION * penalty * plan.norms[index] if given is None else given
        assert plan.joint_norm is not None
        return weight / (count * ((penalty + 1) * plan.joint_norm + 1))

    def _multipliers(self, blocks: Blocks, state: Iterate) -> PyTree:
        return state.memory.y

    def _mean(self, blocks: Blocks, local: Local) -> Arrays:
        """The average over each constraint's blocks."""
        return self._shares(blocks, blocks._program.total(_summed(blocks._program, local)))


def _images(program: Program, x: Sequence[Array]) -> Local:
    return tuple(
        {k: cast(image, program.rhs[k].dtype) for k, image in apart(group).forward(part).items()}
        for group, part in zip(program.groups, x, strict=True)
    )


def _spread(program: Program, rows: Arrays) -> Local:
    """One array per constraint, as each of its blocks sees it."""
    return tuple({k: group.rows(k, rows[k]) for k in group.operators} for group in program.groups)


def _summed(program: Program, local: Local) -> tuple[Rows, ...]:
    """Each group's term in each of its constraints."""
    return tuple(
        {k: jnp.sum(part, axis=0) if group.batch and k not in group.separate else part for k, part in rows.items()}
        for group, rows in zip(program.groups, local, strict=True)
    )

"""Methods that give each block its own share w_k of every constraint that it is in.

Liu and Lu, "Convergence of the augmented decomposition algorithm". The shares add up to zero, and
the right-hand side is spread evenly over a constraint's blocks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import Numeric, PyTree, Requirements, as_parameter, cast, converted, static
from jadmm._problem import Arrays, PrimalDual, Problem, Program
from jadmm.solvers._iterate import Iterate, Setup
from jadmm.solvers._metric import Metric, apart, own_metric, sharing, total_norm
from jadmm.solvers._splitting import Splitting, require_separable
from jadmm.solvers._stage import Rows, Stage, Sweep, run_stage
from jadmm.solvers._weights import joint_norm

PROXIMAL_FRACTION = 0.02  # 1/c as a fraction of ρ‖E_k‖²: any value converges, and less is faster
Local = tuple[Rows, ...]  # for each group and each of its constraints, one array per member


def _counts(program: Program) -> list[int]:
    return [sharing(program, range(len(program.groups)), k) for k in range(len(program.rhs))]


class _Decomposition(Splitting):
    _: KW_ONLY
    linearise: bool = static(default=False)

    def _requirements(self) -> Requirements:
        yield isinstance(self.linearise, bool), "linearise must be True or False"

    def _program(self, problem: Problem) -> Program:
        if not self.linearise:
            require_separable(self, problem)
        return problem._program()

    def _linearised(self, program: Program, smooth: Program, stages: Sequence[Stage]) -> tuple[bool, ...]:
        return (self.linearise,) * len(program.groups)

    def _linearises_smooth(self) -> bool:
        return self.linearise


class VariableSplitting(_Decomposition):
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

    def _sweep(self, setup: Setup, sweep: Sweep, old: Iterate) -> Iterate:
        program, stage = setup.program, setup.plan.stages[0]

        def ascend(carried: PyTree) -> Arrays:
            rows = zip(old.dual, self._residual(program, carried), _counts(program), strict=True)
            return tuple(y + old.penalty / count * residual for y, residual, count in rows)

        results, carried = run_stage(sweep, stage, list(old.results), old.carried[0], ascend(old.carried), None, True)
        return old._replace(results=tuple(results), dual=ascend([carried]), carried=(carried,))

    def _multipliers(self, setup: Setup, iterate: Iterate) -> PyTree:
        return [count**0.5 * y for count, y in zip(_counts(setup.program), iterate.dual, strict=True)]


class Shares(NamedTuple):
    images: Local  # E_k x_k
    w: Local
    y: Local


class ADA(_Decomposition):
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

    def _requirements(self) -> Requirements:
        yield from super()._requirements()
        if self.proximal_weight is not None:
            yield self.proximal_weight > 0, "proximal_weight must be positive"

    def _fixed_weight(self) -> Numeric | None:
        return self.proximal_weight

    def _metrics(
        self, program: Program, stages: Sequence[Stage], norms: Sequence[Rows], linearised: Sequence[bool]
    ) -> list[Metric]:
        fraction = PROXIMAL_FRACTION if self.proximal_weight is None else 0

        def metric(index: int) -> Metric:
            coupling, weight = own_metric(program.groups[index], norms[index], linearised[index], 0.5)
            return Metric(coupling, weight + fraction * total_norm(program.groups[index], norms[index]))

        return list(map(metric, range(len(norms))))

    def _extra(self, program: Program) -> Array | None:
        """‖E‖, where the paper's criteria need it."""
        if not self.inexact.absolute:
            return None
        ones = [group.per_member(1) for group in program.groups]
        return jnp.sqrt(joint_norm(program, range(len(ones)), ones))

    def _absolute_scale(self, setup: Setup, index: int, penalty: Array) -> Numeric:
        plan, blocks = setup.plan, sum(group.count or 1 for group in setup.program.groups)
        weight = (
            PROXIMAL_FRACTION * penalty * plan.norms[index] if self.proximal_weight is None else self.proximal_weight
        )
        return weight / (blocks * (penalty * plan.extra + plan.extra + 1))

    def _first_carried(self, setup: Setup, start: PrimalDual) -> Shares:
        program = setup.program
        images = _images(program, start.x)
        w = optax.tree.sub(images, _spread(program, _mean(program, images)))
        return Shares(images, w, _spread(program, start.dual))

    def _residual(self, program: Program, carried: Shares) -> Arrays:
        return program.residual(tuple(map(jnp.multiply, _counts(program), _mean(program, carried.images))))

    def _sweep(self, setup: Setup, sweep: Sweep, old: Iterate) -> Iterate:
        program, penalty, (images, w, y) = setup.program, old.penalty, old.carried
        demanded = optax.tree.add(w, _spread(program, tuple(map(jnp.divide, program.rhs, _counts(program)))))

        def ascend(images: Local) -> Local:
            return optax.tree.add_scale(y, penalty / 2, optax.tree.sub(images, demanded))

        pulls = [apart(group).adjoint(rows) for group, rows in zip(program.groups, ascend(images), strict=True)]
        results = tuple(map(sweep.update, range(len(pulls)), pulls, old.results))
        images = _images(program, [result.x for result in results])
        eta = ascend(images)
        zeta = _mean(program, eta)
        spread = optax.tree.sub(eta, _spread(program, zeta))
        w, y = optax.tree.add_scale(w, 1 / penalty, spread), optax.tree.add_scale(eta, -0.5, spread)
        # Rounding would let the shares' sum drift from zero, and the constraint with it.
        w = optax.tree.sub(w, _spread(program, _mean(program, w)))
        return old._replace(results=results, dual=zeta, carried=Shares(images, w, y))

    def _multipliers(self, setup: Setup, iterate: Iterate) -> PyTree:
        return iterate.carried.y


def _images(program: Program, x: Sequence[Array]) -> Local:
    return tuple(
        {k: cast(image, program.rhs[k].dtype) for k, image in apart(group).forward(part).items()}
        for group, part in zip(program.groups, x, strict=True)
    )


def _spread(program: Program, rows: Arrays) -> Local:
    """One array per constraint, as each of its blocks sees it."""
    return tuple({k: group.rows(k, rows[k]) for k in group.operators} for group in program.groups)


def _mean(program: Program, local: Local) -> Arrays:
    """The average over each constraint's blocks."""
    sums = program.total(
        {k: jnp.sum(part, axis=0) if group.batch and k not in group.separate else part for k, part in rows.items()}
        for group, rows in zip(program.groups, local, strict=True)
    )
    return tuple(map(jnp.divide, sums, _counts(program)))

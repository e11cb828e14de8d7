"""What surrounds the step of a method: its set-up, the guard on smooth parts, the stopping rule and the average."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import KW_ONLY
from typing import ClassVar, Literal

import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import Numeric, PyTree, cast, converted, replace, select, static
from jadmm._problem import Arrays, Group, Lifted, PrimalDual, Problem, Program, Scaling, lift
from jadmm.functions import Zero
from jadmm.solvers._base import Method, Solver, Start
from jadmm.solvers._blocks import Blocks, BlockSetup, Iterate, Plan, Surrogate, image_of
from jadmm.solvers._parts._guard import Linearisation, curvature_ratio, lipschitz_growth
from jadmm.solvers._parts._inexact import Inexact, InnerUpdate, as_inexact, block_update
from jadmm.solvers._parts._metric import Metric, Rows, is_alone, parallel_metrics, total_norm
from jadmm.solvers._parts._partition import BlockSet, all_at_once, first_set, one_by_one, sets_of
from jadmm.solvers._parts._penalty import PenaltyRule, as_rule
from jadmm.solvers._parts._stopping import StepTest, as_step_test
from jadmm.solvers._parts._weights import (
    first_penalty,
    joint_norm,
    lipschitz_estimates,
    natural_penalty,
    squared_norms,
    weighted_square,
)

LEAST_WEIGHT = 1e-3  # η for a block that nothing else weighs, so that its subproblem has a solution
COPY_SCALE = 0.5  # of ‖A_i‖: a heavier copy damps its block, and a lighter one is slow to enforce the domain


class BlockSolver(Solver):
    """The base of a method that updates blocks against the augmented Lagrangian, as the papers' solvers do.

    A subclass gives `iterate`, and may set `order`: "parallel" for one set of all blocks, "mixed" for two sets, or
    "sequential" for each block on its own. Its blocks get proximal terms that majorise the augmented Lagrangian within
    each set: Lemma 3 of Lu, Feng, Yan and Lin, "A unified alternating direction method of multipliers by majorization
    minimization". Annotated attributes become arguments, whose values can change without recompiling.

    Args:
        penalty: β: a number to keep it fixed, or a penalty rule. The default is `BalancedPenalty()`.
        stop: A `StepTest`, to stop by that rule as well.
        ergodic: Whether to return the average of the iterates with weights 1/β.
        inexact: An `Inexact` or its schedule, for subproblems that need an inner solver.

    Example:
        >>> from optax.tree import add_scale
        >>> class Jacobi(solvers.BlockSolver):
        ...     def iterate(self, blocks, state):
        ...         estimate = add_scale(state.dual, state.penalty, blocks.residual(state))
        ...         state = blocks.update(state, estimate, *blocks.sets)
        ...         return state._replace(dual=add_scale(state.dual, state.penalty, blocks.residual(state)))
        >>> solve(Problem([Block(F.L1Norm(), [[1.0, 2.0]])], rhs=[2.0]), Jacobi()).x[0].round(3).tolist()
        [0.0, 1.0]
    """

    order: ClassVar[Literal["parallel", "mixed", "sequential"]] = "parallel"

    penalty: PenaltyRule = converted(as_rule, default=None)
    _: KW_ONLY
    stop: StepTest | None = converted(as_step_test, default=None)
    ergodic: bool = static(default=False)
    inexact: Inexact = converted(as_inexact, default=None)

    def iterate(self, blocks: Blocks, state: Iterate) -> Iterate:
        """One pass of the method."""
        raise NotImplementedError(f"{type(self).__name__} must define `iterate(self, blocks, state)`")

    def first_memory(self, blocks: Blocks, state: Iterate) -> PyTree:
        """What `state.memory` starts as."""
        return None

    def _surrogate(self, program: Program, smooth: Program, norms: list[Rows]) -> Surrogate:
        """The method's sets and proximal terms. `smooth` has the parts that are linearised."""
        orders = {
            "parallel": all_at_once,
            "mixed": lambda _: sets_of(first_set(program, norms)),
            "sequential": one_by_one,
        }
        if self.order not in orders:
            raise ValueError(f"order must be one of {list(orders)}, not {self.order!r}")
        sets = orders[self.order](program)
        linearised = cheapest_linearisation(program, smooth, sets)
        return Surrogate(sets, linearised, parallel_metrics(program, sets, norms, linearised), room=1.0)

    def _linearises_smooth(self) -> bool:
        """Whether the blocks' own smooth parts are linearised, or stay in their subproblems."""
        return True

    def _scales_copies(self) -> bool:
        """Whether a copy's constraint is scaled to its block, or is the papers' x − copy = 0."""
        return True

    def _lipschitz(self, smooth: Program, scaling: Scaling, x: Arrays) -> Arrays:
        return lipschitz_estimates(smooth, scaling, x)

    def _multipliers(self, blocks: Blocks, state: Iterate) -> PyTree:
        """The dual variables in the method's own metric."""
        return state.dual

    def _absolute_scale(self, setup: BlockSetup, index: int, penalty: Array) -> Numeric:
        """s in `Inexact`, if it is absolute."""
        return 1.0

    def _views(self, program: Program, copy_scales: Arrays | None) -> tuple[Lifted, Program, Program]:
        """The first three fields of `BlockSetup`."""
        lifted = lift(program, scales=copy_scales)
        program = lifted.reduced
        stripped = replace(program, groups=tuple(replace(group, smooth=None) for group in program.groups))
        if self._linearises_smooth():
            return lifted, stripped, program
        return lifted, replace(program, groups=tuple(map(_with_smooth_as_function, program.groups))), stripped

    def _plan(self, program: Program, scaling: Scaling, start: PrimalDual) -> Plan:
        lifted, program, smooth = self._views(program, copy_scales(program, scaling) if self._scales_copies() else None)
        norms = list(map(squared_norms, program.groups))
        surrogate = self._surrogate(program, smooth, norms)
        lipschitz = self._lipschitz(smooth, scaling, lifted.restrict(start).x)
        updates, metrics, sizes, lengths = [], [], [], []
        for index, (group, (coupling, weight)) in enumerate(zip(program.groups, surrogate.metrics, strict=True)):
            size = total_norm(group, norms[index])
            is_weightless = coupling * size + weight + lipschitz[index] == 0
            metrics.append(Metric(coupling * (size > 0), jnp.where(is_weightless, LEAST_WEIGHT, weight)))
            sizes.append(jnp.where(size > 0, size, 1))
            lengths.append(group.per_member(1 if self.inexact.absolute else _length(scaling, group, index)))
            is_proportional = surrogate.proximal_weight is None and not _is_smooth(smooth, index)
            choose = functools.partial(block_update, self.inexact, surrogate.linearised[index], is_proportional)
            updates.append(group.map(choose, metrics[-1], sizes[-1], lengths[-1]))
        ones = [group.per_member(1) for group in program.groups]
        joint = jnp.sqrt(joint_norm(program, range(len(ones)), ones)) if self.inexact.absolute else None
        surrogate, penalty = replace(surrogate, metrics=tuple(metrics)), first_penalty(scaling)
        return Plan(surrogate, penalty, lifted.scales, tuple(updates), lipschitz, tuple(sizes), tuple(lengths), joint)

    def _method(self, problem: Problem, plan: Plan) -> BlockMethod:
        return BlockMethod(self, BlockSetup(*self._views(self._program(problem), plan.copy_scales), plan))


@dataclasses.dataclass
class BlockMethod(Method[Iterate]):
    solver: BlockSolver
    setup: BlockSetup

    def init(self, point: PrimalDual, start: Start | None) -> Iterate:
        program, plan, point = self.setup.program, self.setup.plan, self.setup.lifted.restrict(point)
        zero, count = jnp.zeros((), program.precision), jnp.zeros((), jnp.int32)
        backtracking = plan.surrogate.backtracking
        entries = zip(program.groups, plan.updates, point.x, strict=True)
        first = Iterate(
            dual=point.dual,
            penalty=self.solver.penalty._first(plan.penalty, point.penalty),
            iteration=count,
            memory=None,
            results=tuple(group.map(lambda member, how, x: how.first(member, x), how, x) for group, how, x in entries),
            images=tuple(image_of(program, index, x) for index, x in enumerate(point.x)),
            safety=(cast(backtracking.start if backtracking else 1, zero.dtype),) * len(plan.surrogate.sets),
            rule_memory=None,
            smooth=Linearisation.at(self.setup.smooth, point.x) if self.setup.smooth.has_smooth else None,
            lipschitz=plan.lipschitz,
            average=(point.x, point.dual, zero) if self.solver.ergodic else None,
            inner_iterations=count,
            stopped=jnp.array(False),
        )
        blocks = self._blocks(first)
        first = first._replace(memory=self.solver.first_memory(blocks, first))
        progress = blocks.progress(first, self.solver._multipliers(blocks, first))._replace(iteration=count)
        return first._replace(rule_memory=self.solver.penalty.first_memory(progress))

    def _blocks(self, old: Iterate) -> Blocks:
        plan, error = self.setup.plan, self.solver.inexact._error(old.iteration.astype(old.penalty.dtype) + 1)

        def tolerance(index: int, group: Group) -> Array:
            relative = old.penalty * plan.norms[index] * plan.lengths[index]
            return group.per_member(
                error
                * (
                    self.solver._absolute_scale(self.setup, index, old.penalty)
                    if self.solver.inexact.absolute
                    else relative
                )
            )

        return Blocks(
            self.setup, old, self.solver.penalty, [tolerance(*entry) for entry in enumerate(self.setup.program.groups)]
        )

    def step(self, old: Iterate) -> Iterate:
        blocks = self._blocks(old)
        new = self.solver.iterate(blocks, old)
        counts = [result.inner_iterations for result in new.results if result.inner_iterations is not None]
        spent = old.inner_iterations + sum(jnp.sum(count, dtype=jnp.int32) for count in counts)
        new = new._replace(iteration=old.iteration + 1, inner_iterations=spent)
        if self.solver.stop is not None:
            new = new._replace(stopped=self.solver.stop._fires(blocks.progress(new)))
        if old.average is not None:
            total = old.average[2] + 1 / old.penalty
            x, dual = optax.incremental_update((new.x, new.dual), old.average[:2], 1 / (old.penalty * total))
            new = new._replace(average=(x, dual, total))
        if old.smooth is None:
            return new
        # A step that shows the Lipschitz estimates to be too small is rejected, and they grow.
        smooth = blocks.linearisation(new)
        square = functools.partial(weighted_square, self.setup.smooth.groups, old.lipschitz)
        growth = lipschitz_growth(curvature_ratio(old.smooth, smooth, optax.tree.sub(new.x, old.x), old.x, square))
        retry = old._replace(lipschitz=optax.tree.scale(growth, old.lipschitz), inner_iterations=spent)
        return select(growth > 1, retry, new._replace(smooth=smooth))

    def point(self, iterate: Iterate) -> PrimalDual:
        point = PrimalDual(iterate.x, iterate.dual, iterate.penalty, inner_iterations=iterate.inner_iterations)
        if iterate.average is None:
            point = replace(point, subgradient=tuple(result.subgradient for result in iterate.results))
        else:
            point = replace(point, x=iterate.average[0], dual=iterate.average[1])
        return self.setup.lifted.recover(point)

    def stopped(self, iterate: Iterate) -> Array:
        return iterate.stopped


def cheapest_linearisation(
    program: Program, smooth: Program, sets: tuple[BlockSet, ...], is_proportional: bool = True
) -> tuple[bool, ...]:
    """Linearise each group that may share a constraint within its set, or whose exact update would have to iterate."""

    def needs_it(block_set: BlockSet, index: int) -> bool:
        def iterates(member: Group) -> bool:
            one, follows_penalty = member.per_member(1), is_proportional and not _is_smooth(smooth, index)
            update = block_update(Inexact(), False, follows_penalty, member, Metric(one, 0 * one), one, one)
            return isinstance(update, InnerUpdate)

        return not is_alone(program, block_set, index) or program.groups[index].inspect(iterates)

    chosen = {index: needs_it(block_set, index) for block_set in sets for index in block_set.groups}
    return tuple(chosen[index] for index in range(len(chosen)))


def copy_scales(program: Program, scaling: Scaling) -> Arrays:
    """For each block that needs a copy, a scale at which one penalty suits its constraints and the copy's."""

    def scale(group: Group, part: int) -> Array:
        size = total_norm(group, squared_norms(group))
        return jnp.sqrt(
            jnp.where(size > 0, COPY_SCALE**2 * size, natural_penalty(scaling, part) / first_penalty(scaling))
        )

    pairs = zip(program.groups, scaling.group_parts, strict=True)
    return tuple(scale(group, part) for group, part in pairs if group.domain is not None)


def require_separable(solver: Solver, problem: Problem) -> None:
    if problem._smooth is not None:
        raise ValueError(
            f"{type(solver).__name__} needs a separable objective, but the problem has a `smooth` term on all blocks; "
            "give each Block its own `smooth`, or use MixedADMM"
        )


def _is_smooth(smooth: Program, index: int) -> bool:
    """Whether a linearised smooth part bears on the group."""
    return smooth.coupling is not None or smooth.groups[index].smooth is not None


def _with_smooth_as_function(group: Group) -> Group:
    """A smooth part takes the place of an absent function, where its prox or its Hessian can be used."""
    if group.smooth is None or not isinstance(group.function, Zero):
        return group
    return replace(group, function=group.smooth, smooth=None)


def _length(scaling: Scaling, group: Group, index: int) -> Numeric:
    if index >= len(scaling.gains):
        return 1.0
    length = scaling.length[scaling.group_parts[index]]
    return math.sqrt(group.size) * jnp.where(length > 0, length, 1) / scaling.gains[index]

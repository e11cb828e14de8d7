"""The block updates of one iteration, from which a method builds its step."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Module, Numeric, PyTree, cast, divide, inner, norm, run_if, static
from jadmm._problem import Arrays, Group, Lifted, Program
from jadmm.solvers._parts._guard import NORM_GROWTH, Backtracking, Linearisation, norm_falls_short
from jadmm.solvers._parts._metric import Metric, Rows, apart
from jadmm.solvers._parts._partition import BlockSet
from jadmm.solvers._parts._penalty import PenaltyRule, Progress
from jadmm.solvers._parts._update import Result, Subproblem, Update
from jadmm.solvers._parts._weights import STRICT, weighted_square

MAX_BACKTRACKS = 200


class Surrogate(Module):
    """How a method majorises the augmented Lagrangian. The tuples after `sets` are by group.

    Attributes:
        sets: The sets of blocks, in the order in which they move.
        linearised: Whether a group's constraints are linearised.
        room: The guard checks that ‖AΔx‖² ≤ room·Σ η_i‖Δx_i‖² in each set. None trusts the weights.
        proximal_weight: One that does not follow the penalty.
        smooth_weight: The multiple of its Lipschitz constant that a linearised smooth part needs.
    """

    sets: tuple[BlockSet, ...]
    linearised: tuple[bool, ...] = static()
    metrics: tuple[Metric, ...]
    room: Numeric | None = None
    backtracking: Backtracking | None = None
    proximal_weight: Numeric | None = None
    smooth_weight: int = static(default=1)


class Plan(NamedTuple):
    """What is worked out once per problem. The tuples after `copy_scales` are by group, and their arrays by member.

    Attributes:
        norms: ‖A_i‖², or 1 for a block in no constraint.
        lengths: The norm of x_i that the data suggest.
        joint_norm: ‖A‖, where the inner solvers' criteria are absolute.
    """

    surrogate: Surrogate
    penalty: Array
    copy_scales: Arrays
    updates: tuple[Update, ...]
    lipschitz: Arrays
    norms: Arrays
    lengths: Arrays
    joint_norm: Array | None


class BlockSetup(NamedTuple):
    """`program` has the smooth parts that stay in the subproblems, and `smooth` those that are linearised."""

    lifted: Lifted
    program: Program
    smooth: Program
    plan: Plan


class Iterate(NamedTuple):
    """The state of a `BlockSolver`. Change it with `_replace`.

    Attributes:
        dual: λ, with one array for each constraint.
        penalty: β.
        iteration: How many have been taken.
        memory: Whatever else the method keeps, which starts as its `first_memory`.
    """

    dual: Arrays
    penalty: Array
    iteration: Array
    memory: PyTree
    results: tuple[Result, ...]
    images: tuple[Rows, ...]  # each group's term in each of its constraints
    safety: tuple[Array, ...]  # for each set, the guard's factor on η
    rule_memory: PyTree
    smooth: Linearisation | None
    lipschitz: Arrays
    average: tuple[Arrays, Arrays, Array] | None
    inner_iterations: Array
    stopped: Array

    @property
    def x(self) -> Arrays:
        return tuple(result.x for result in self.results)


class Blocks:
    """The blocks of a problem in one iteration, with the smooth parts linearised where it began.

    Attributes:
        sets: The sets of blocks, in the order in which the method's weights assume that they move.
    """

    def __init__(self, setup: BlockSetup, old: Iterate, rule: PenaltyRule, tolerances: Sequence[Array]) -> None:
        self.sets = setup.plan.surrogate.sets
        self._setup, self._old, self._rule, self._tolerances = setup, old, rule, tolerances
        self._program, self._surrogate = setup.program, setup.plan.surrogate
        self._linearisations: list[tuple[tuple[Result, ...], Linearisation]] = []

    def residual(self, state: Iterate) -> Arrays:
        """Ax − b, shaped like `state.dual`. It costs no product."""
        return self._program.residual(self._program.total(state.images))

    def update(self, state: Iterate, multiplier: Arrays, block_set: BlockSet) -> Iterate:
        """x_i ← argmin f_i(x) + Re⟨multiplier, A_i x⟩ + ½β‖x − x_i‖²_(A_iᴴA_i + G_i) for each block of the set.

        With `multiplier` = λ + β(Ax − b) that minimises the augmented Lagrangian plus the proximal term G_i.
        """
        position, surrogate = self.sets.index(block_set), self._surrogate

        def attempt(safety: Array) -> Iterate:
            results = {i: self._move(state, multiplier, block_set, i, safety) for i in block_set.groups}
            moved = self.with_results(state, results)
            return moved._replace(safety=(*state.safety[:position], safety, *state.safety[position + 1 :]))

        safety = state.safety[position]
        if surrogate.room is None or block_set.in_turn:
            return attempt(safety)
        if surrogate.backtracking is None:
            # The step stands, and later ones are shorter.
            new = attempt(safety)
            safety *= jnp.where(self._falls_short(state, new, block_set, surrogate.room * safety), NORM_GROWTH, 1)
            return new._replace(safety=(*state.safety[:position], safety, *state.safety[position + 1 :]))
        growth = cast(surrogate.backtracking.growth, safety.dtype)
        room = 1 / STRICT if block_set is self.sets[-1] else 1  # (45) is strict, and (43) is not

        def retry(carry: tuple[Array, Iterate, Array]) -> tuple[Array, Iterate, Array]:
            count, last, _ = carry
            new = attempt(jnp.where(count > 0, growth, 1) * last.safety[position])
            return count + 1, new, self._falls_short(state, new, block_set, room * new.safety[position])

        first = (jnp.zeros((), jnp.int32), state, jnp.array(True))
        return jax.lax.while_loop(lambda carry: carry[2] & (carry[0] < MAX_BACKTRACKS), retry, first)[1]

    def adapt_penalty(self, state: Iterate, multipliers: PyTree = None) -> Iterate:
        """`state` with the β that the solver's rule chooses next. `multipliers` stand in for λ in the rule."""
        if not self._program.rhs:
            return state
        penalty, memory = self._rule.update(state.penalty, state.rule_memory, self.progress(state, multipliers))
        return state._replace(penalty=cast(penalty, state.penalty.dtype), rule_memory=memory)

    def progress(self, state: Iterate, multipliers: PyTree = None) -> Progress:
        """How far this iteration has got, as penalty and stopping rules see it."""
        program, surrogate = self._program, self._surrogate

        def variables() -> tuple[PyTree, PyTree]:
            x = list(map(_in_metric, program.groups, surrogate.metrics, surrogate.linearised, state.x))
            return x, state.dual if multipliers is None else multipliers

        size = norm(program.rhs).astype(program.precision)
        size = jnp.where(size > 0, size, 1)
        steps = (jnp.max(self._stationarity(state, index)) for index in range(len(program.groups)))
        feasibility = norm(self.residual(state)).astype(size.dtype) / size
        return Progress(self._old.iteration + 1, feasibility, functools.reduce(jnp.maximum, steps) / size, variables)

    def minimise(self, index: int, pull: Array, old: Result, safety: Numeric = 1.0) -> Result:
        """One group's subproblems, where `pull` is A_iᴴ of a multiplier."""
        problem = self._subproblem(index, old.x, pull, safety)
        return self._program.groups[index].map(_solve, self._setup.plan.updates[index], problem, old.memory)

    def with_results(self, state: Iterate, results: dict[int, Result]) -> Iterate:
        """`state` with new results for these groups."""
        images = {index: image_of(self._program, index, result.x) for index, result in results.items()}
        return state._replace(
            results=tuple(results.get(index, old) for index, old in enumerate(state.results)),
            images=tuple(images.get(index, old) for index, old in enumerate(state.images)),
        )

    def linearisation(self, state: Iterate) -> Linearisation:
        """The smooth parts at a new point, which the penalty rule and the guard both ask for."""
        if not self._linearisations or self._linearisations[-1][0] is not state.results:
            self._linearisations.append((state.results, Linearisation.at(self._setup.smooth, state.x)))
        return self._linearisations[-1][1]

    def _fixed_weight(self, index: int) -> Array:
        """The part of a group's proximal weight that does not follow the penalty."""
        given = self._surrogate.proximal_weight
        weight = self._program.groups[index].per_member(0 if given is None else given)
        return weight + self._surrogate.smooth_weight * self._old.lipschitz[index]

    def _subproblem(self, index: int, x: Array, pull: Numeric, safety: Numeric) -> Subproblem:
        (coupling, weight), old = self._surrogate.metrics[index], self._old
        weight = old.penalty * weight * (safety if self._surrogate.linearised[index] else 1) + self._fixed_weight(index)
        slope = jnp.zeros_like(x) if old.smooth is None else old.smooth.gradient[index]
        return Subproblem(x, slope + pull, (old.penalty * coupling, weight), None, self._tolerances[index])

    def _move(self, state: Iterate, multiplier: Arrays, block_set: BlockSet, index: int, safety: Array) -> Result:
        group, old = self._program.groups[index], state.results[index]
        if block_set.in_turn:
            return self._move_in_turn(index, old, multiplier)

        def move() -> Result:
            return self.minimise(index, group.adjoint(multiplier), old, safety)

        if block_set.masks is None:
            return move()
        mask = block_set.masks[block_set.groups.index(index)]
        if group.count is None:
            return run_if(mask, move, old)
        return jax.tree.map(lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), move(), old)

    def _move_in_turn(self, index: int, old: Result, multiplier: Arrays) -> Result:
        """A stack's members one after another, each seeing the multiplier that the last has left."""
        group = self._program.groups[index]

        def visit(shared: Rows, inputs: tuple[Group, Update, Subproblem, PyTree, Rows]) -> tuple[Rows, Result]:
            member, update, problem, memory, own = inputs
            result = update.solve(
                member, problem._replace(gradient=problem.gradient + member.adjoint(shared | own)), memory
            )
            moved = member.forward(result.x - problem.anchor)
            return {k: row + self._old.penalty * moved[k] for k, row in shared.items()}, result

        shared = {k: multiplier[k] for k in group.operators.keys() - group.separate}
        own = {k: multiplier[k] for k in group.separate}
        problems = self._subproblem(index, old.x, 0, 1)
        inputs = (group.members(), self._setup.plan.updates[index], problems, old.memory, own)
        return jax.lax.scan(visit, shared, inputs, length=group.count)[1]

    def _falls_short(self, old: Iterate, new: Iterate, block_set: BlockSet, room: Array) -> Array:
        """Whether ‖AΔx‖² > room·Σ η_i‖Δx_i‖², in the constraints where the set has only linearised blocks."""
        program, indices, linearised = self._program, block_set.groups, self._surrogate.linearised
        rows = {k for i in indices for k in program.groups[i].operators}
        rows -= {k for i in indices if not linearised[i] for k in program.groups[i].operators}
        if not rows:
            return jnp.array(False)
        before, after = (program.total(state.images[i] for i in indices) for state in (old, new))
        moved = [after[k] - before[k] for k in sorted(rows)]
        groups = [program.groups[i] for i in indices]
        square = functools.partial(
            weighted_square, groups, [self._surrogate.metrics[i].weight * linearised[i] for i in indices]
        )
        step = square([new.x[i] - old.x[i] for i in indices])
        return norm_falls_short(inner(moved, moved), room * step, square([new.x[i] for i in indices]))

    def _stationarity(self, new: Iterate, index: int) -> Array:
        """A group's terms in (22) of Lin, Liu and Li, or in their (40) when smooth parts are linearised."""
        old, group, (coupling, weight) = self._old, self._program.groups[index], self._surrogate.metrics[index]
        size, step = self._setup.plan.norms[index], new.x[index] - old.x[index]
        weight = weight + coupling * size
        if old.smooth is None:
            return old.penalty * jnp.sqrt(weight) * group.norms(step)
        change = self.linearisation(new).gradient[index] - old.smooth.gradient[index]
        weight = old.penalty * weight + self._fixed_weight(index)
        return divide(group.norms(change - group.spread(weight) * step), jnp.sqrt(size))


def image_of(program: Program, index: int, x: Array) -> Rows:
    """A group's term in each of its constraints."""
    return {k: cast(image, program.rhs[k].dtype) for k, image in program.groups[index].forward(x).items()}


def _solve(member: Group, update: Update, problem: Subproblem, memory: PyTree) -> Result:
    return update.solve(member, problem, memory)


def _in_metric(group: Group, metric: Metric, linearised: bool, x: Array) -> PyTree:
    """Arrays whose squares add up to ‖x‖² in the metric."""
    weighted = group.spread(jnp.sqrt(metric.weight)) * x
    return weighted if linearised else (weighted, apart(group).forward(group.spread(jnp.sqrt(metric.coupling)) * x))

"""One stage of a sweep: some blocks are updated against the same multiplier, at once or in turn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Checked, Module, Numeric, Requirements, as_parameter, cast, converted, epsilon, norm, static
from jadmm._linalg import run_if
from jadmm._problem import Arrays, Group, Program
from jadmm.solvers._update import Result, Subproblem, Update, update_group
from jadmm.solvers._weights import STRICT, weighted_square

MAX_BACKTRACKS = 200
Rows = dict[int, Array]  # by constraint index


class Stage(Module):
    """Groups that are updated together.

    Attributes:
        in_turn: Whether the members of its one group go one after another.
        first: For each group, which members go in the first of two passes; None for a single pass.
            Masks let a partition depend on traced values, and need no gather on a sharded stack.
    """

    groups: tuple[int, ...] = static()
    in_turn: bool = static(default=False)
    first: Arrays | None = None

    def passes(self) -> Arrays:
        """The masks of both passes, on a leading axis."""
        return tuple(jnp.stack([mask, ~mask]) for mask in self.first or ())


class Backtracking(Checked):
    """η_i starts at `start` times its usual value, and grows by `growth` while ‖A_B Δx‖² > Σ_{i∈B} η_i‖Δx_i‖².

    Algorithm 4 of Lu, Feng, Yan and Lin, "A unified alternating direction method of multipliers by
    majorization minimization", for each of the two sets B. The defaults are those of its section 7.1.1.

    Example:
        >>> solver = solvers.MixedADMM(backtracking=solvers.Backtracking(start=0.1, growth=2.0))
        >>> solve(Problem([Block(F.L1Norm(), [[1.0, 2.0]])], rhs=[2.0]), solver).x[0].round(3).tolist()
        [0.0, 1.0]
    """

    start: Numeric = converted(as_parameter, default=5e-3)
    growth: Numeric = converted(as_parameter, default=1.3)

    def _requirements(self) -> Requirements:
        yield self.start > 0, "start must be positive"
        yield self.growth > 1, "growth must exceed 1"


class Guard(NamedTuple):
    """The check that linearised blocks' weights majorise their constraints: ‖AΔx‖² ≤ room·Σ η_i‖Δx_i‖².

    Without `backtracking` it only catches an underestimated norm, and the step stands.
    """

    room: Numeric = 1.0
    backtracking: Backtracking | None = None


class Carried(NamedTuple):
    """What a stage keeps between iterations: its term in each constraint, and a factor on η for each pass."""

    image: Rows
    safety: Array


class Sweep(NamedTuple):
    """One iteration's data, by group. `forms` lack the multiplier's pull and the term β·η."""

    program: Program
    updates: tuple[Update, ...]
    forms: tuple[Subproblem, ...]
    weights: Arrays
    linearised: tuple[bool, ...]
    penalty: Array

    def subproblem(self, index: int, pull: Numeric, safety: Numeric = 1.0) -> Subproblem:
        form = self.forms[index]
        weight = self.penalty * self.weights[index] * (safety if self.linearised[index] else 1)
        return form._replace(gradient=form.gradient + pull, weight=form.weight + weight)

    def update(self, index: int, pull: Array, old: Result, safety: Numeric = 1.0) -> Result:
        problem = self.subproblem(index, pull, safety)
        return update_group(self.program.groups[index], self.updates[index], problem, old.memory)


def image_of(program: Program, stage: Stage, x: Sequence[Array]) -> Rows:
    """The stage's term in each constraint that it is in. `x` has one array for each of its groups."""
    terms = [program.groups[index].forward(part) for index, part in zip(stage.groups, x, strict=True)]
    return {k: row for k, row in enumerate(program.total(terms)) if any(k in term for term in terms)}


def run_stage(
    sweep: Sweep,
    stage: Stage,
    results: list[Result],
    carried: Carried,
    estimate: Arrays,
    guard: Guard | None,
    last: bool,
) -> tuple[list[Result], Carried]:
    """Update the stage's groups, where `estimate` is λ + β(Ax − b) at the newest x."""
    if stage.in_turn:
        result = _in_turn(sweep, stage.groups[0], results[0], estimate)
        return [result], carried._replace(image=image_of(sweep.program, stage, [result.x]))
    if stage.first is None:
        return _at_once(sweep, stage, results, carried, estimate, guard, last, [None] * len(results))

    def one_pass(state: Any, inputs: Any) -> tuple[Any, Array]:
        (results, image), (masks, safety, is_last) = state, inputs
        current = shifted(estimate, sweep.penalty, image, carried.image)
        results, (image, safety) = _at_once(
            sweep, stage, results, Carried(image, safety), current, guard, is_last, masks
        )
        return (results, image), safety

    inputs = (stage.passes(), carried.safety, jnp.array([False, True]))
    (results, image), safety = jax.lax.scan(one_pass, (results, carried.image), inputs)
    return results, Carried(image, safety)


def shifted(estimate: Arrays, penalty: Array, new: Rows, old: Rows) -> Arrays:
    """The multiplier estimate after a stage's image has changed."""
    return tuple(row + penalty * (new[k] - old[k]) if k in new else row for k, row in enumerate(estimate))


def _at_once(
    sweep: Sweep,
    stage: Stage,
    results: list[Result],
    carried: Carried,
    estimate: Arrays,
    guard: Guard | None,
    last: Any,
    masks: Sequence[Array | None],
) -> tuple[list[Result], Carried]:
    def update(index: int, old: Result, mask: Array | None, safety: Array) -> Result:
        group = sweep.program.groups[index]

        def compute() -> Result:
            return sweep.update(index, group.adjoint(estimate), old, safety)

        if mask is None:
            return compute()
        if group.count is None:
            return run_if(mask, compute, old)
        return jax.tree.map(lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), compute(), old)

    def attempt(safety: Array) -> tuple[list[Result], Rows]:
        new = [update(*entry, safety) for entry in zip(stage.groups, results, masks, strict=True)]
        return new, image_of(sweep.program, stage, [result.x for result in new])

    def exceeds(new: list[Result], image: Rows, allowance: Array) -> Array:
        return _exceeds(sweep, stage, results, new, {k: image[k] - carried.image[k] for k in image}, allowance)

    if guard is None or guard.backtracking is None:
        new, image = attempt(carried.safety)
        too_small = guard is not None and exceeds(new, image, guard.room * carried.safety)
        return new, Carried(image, jnp.where(too_small, 1.5 * carried.safety, carried.safety))
    growth = guard.backtracking.growth

    def retry(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, safety, _, _ = state
        safety = cast(jnp.where(count > 0, growth * safety, safety), safety.dtype)
        new, image = attempt(safety)
        # The second set needs the strict inequality (45).
        return count + 1, exceeds(new, image, jnp.where(last, safety / STRICT, safety)), safety, new, image

    first = (jnp.zeros((), jnp.int32), jnp.array(True), carried.safety, results, carried.image)
    *_, safety, new, image = jax.lax.while_loop(lambda state: state[1] & (state[0] < MAX_BACKTRACKS), retry, first)
    return new, Carried(image, safety)


def _exceeds(sweep: Sweep, stage: Stage, old: list[Result], new: list[Result], moved: Rows, allowance: Array) -> Array:
    """Whether ‖AΔx‖² > allowance·Σ η_i‖Δx_i‖² beyond rounding, in the constraints with linearised blocks alone."""
    groups = sweep.program.groups
    exact = {k for index in stage.groups if not sweep.linearised[index] for k in groups[index].operators}
    moved = {k: row for k, row in moved.items() if k not in exact}
    if not moved:
        return jnp.array(False)
    members = [groups[index] for index in stage.groups]
    weights = [sweep.weights[index] * sweep.linearised[index] for index in stage.groups]
    step = weighted_square(members, weights, [a.x - b.x for a, b in zip(new, old, strict=True)])
    size = weighted_square(members, weights, [result.x for result in new])
    return norm(moved) > jnp.sqrt(allowance * step) + 100 * epsilon(sweep.program.precision) * jnp.sqrt(size)


def _in_turn(sweep: Sweep, index: int, old: Result, estimate: Arrays) -> Result:
    group = sweep.program.groups[index]
    shared = {k: estimate[k] for k in group.operators if k not in group.separate}
    own = {k: estimate[k] for k in group.separate}

    def visit(shared: Rows, inputs: tuple[Group, Update, Subproblem, Any, Rows]) -> tuple[Rows, Result]:
        member, update, problem, memory, own = inputs
        problem = problem._replace(gradient=problem.gradient + member.adjoint(shared | own))
        result = update.solve(member, problem, memory)
        moved = member.forward(result.x - problem.anchor)
        return {k: row + sweep.penalty * moved[k] for k, row in shared.items()}, result

    inputs = (group.members(), sweep.updates[index], sweep.subproblem(index, 0), old.memory, own)
    return jax.lax.scan(visit, shared, inputs, length=group.count)[1]

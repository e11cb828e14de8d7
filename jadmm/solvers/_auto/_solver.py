"""The default solver: the sweep, accelerated, with reviews of its parameters."""

from __future__ import annotations

from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import cast, inner, real_size, replace, select, static, zeros
from jadmm._linalg import run_if
from jadmm._problem import PrimalDual, Program, Units, may_be_undefined, origin
from jadmm.solvers._auto._acceleration import Accelerator, Anderson, Halpern, Step
from jadmm.solvers._auto._guards import FIRST_MEASUREMENT, guard_bounds, guard_curvature, remeasured
from jadmm.solvers._auto._iterate import Iterate, Secant, position_at
from jadmm.solvers._auto._plan import Plan, make_plan
from jadmm.solvers._auto._reformulation import Reformulated, reformulate
from jadmm.solvers._auto._review import balanced_penalties, has_run_away, mark, rescaled
from jadmm.solvers._auto._sweep import Position, Sweep, Tuning
from jadmm.solvers._auto._terms import unflatten
from jadmm.solvers._base import Solver

SHORTEST_WAIT = 4  # iterations between reviews; later it is a sixth of all so far
WARM_WAIT = 16  # before the first review of a penalty that came with a warm start
LAST_REVIEW = 100_000  # from here on it is the plain method, with penalties fixed
CACHED_ENTRIES = 2**19  # past this many, Anderson's differences cost more to read than they save


class Setup(NamedTuple):
    form: Reformulated
    sweep: Sweep


class Auto(Solver):
    """The default solver, which needs no tuning: a scaled, accelerated, mixed ADMM.

    It splits the blocks into two stages, as in Lu, Feng, Yan and Lin, "A unified alternating direction
    method of multipliers by majorization minimization", and solves each exactly wherever that is cheap.
    The penalties start from the data and adapt both ways. docs/convergence.md says what is guaranteed.

    Args:
        acceleration: "anderson", "halpern" or None.
        memory: How many past iterations Anderson acceleration keeps. By default fewer on large problems.

    Example:
        >>> solution = solve(models.basis_pursuit([[1.0, 2.0]], [2.0]), solvers.Auto())
        >>> solution.x["x"].round(3).tolist()
        [0.0, 1.0]
    """

    acceleration: Literal["anderson", "halpern"] | None = static(default="anderson")
    memory: int | None = static(default=None)

    _follows_paths: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.acceleration not in ("anderson", "halpern", None):
            raise ValueError(f"acceleration must be 'anderson', 'halpern' or None, not {self.acceleration!r}")
        if self.memory is not None and not (isinstance(self.memory, int) and self.memory > 0):
            raise ValueError(f"memory must be a positive integer, not {self.memory!r}")

    def _prepare(self, program: Program, units: Units, start: PrimalDual) -> Plan:
        program, start = jax.lax.stop_gradient((program, start))
        form = reformulate(program)
        x = (
            form.program.zeros()
            if units.origin is None
            else form.lift_point(replace(origin(program), x=units.origin)).x
        )
        return make_plan(form.program, units, form.sources(), x)

    def _assemble(self, program: Program, plan: Plan) -> Setup:
        form = reformulate(program)
        return Setup(form, Sweep(form.program, plan))

    def _start(self, setup: Setup, start: PrimalDual) -> Iterate:
        sweep, program = setup.sweep, setup.form.program
        one = jnp.ones((), program.precision)
        level = cast(start.penalty, program.precision) / sweep.plan.level
        penalties = dict.fromkeys(sweep.structs, jnp.where(level > 0, level, one))
        curvatures = {
            index: node.curvature
            for index, node in enumerate(sweep.plan.nodes)
            if node.curvature is not None and node.pencil is None and may_be_undefined(sweep.linearised)
        }
        tuning = Tuning(penalties, jnp.array(False), one, curvatures, one, (), ())
        blank = jax.tree.map(zeros, jax.eval_shape(sweep.factorised, tuning))
        tuning = tuning._replace(node_factors=blank.node_factors, projection_factors=blank.projection_factors)

        position, outputs = position_at(sweep, tuning, setup.form.lift_point(start))
        heading = None
        if start.earlier and self.acceleration == "anderson":
            heading = optax.tree.sub(position, position_at(sweep, tuning, setup.form.lift_point(start.earlier))[0])
        secant = (
            Secant(position, program.zeros(), 0 * one, 0 * one, FIRST_MEASUREMENT * one)
            if sweep.linearised.has_smooth
            else None
        )
        zero = jnp.zeros((), jnp.int32)
        accelerator = self._accelerator(position, sweep)
        first = mark(sweep, tuning, position, outputs)
        return Iterate(
            position,
            position,
            outputs,
            tuning,
            accelerator,
            first,
            secant,
            zero,
            jnp.where(level > 0, WARM_WAIT, 0).astype(jnp.int32),
            jnp.array(True),
            heading,
            jnp.array(False),
        )

    def _accelerator(self, position: Position, sweep: Sweep) -> Accelerator:
        if self.acceleration is None:
            return Accelerator()
        if self.acceleration == "halpern":
            # A linearised smooth part leaves the map only 2/3-averaged, so it cannot be reflected fully.
            return Halpern.start(position, 1.4 if sweep.linearised.has_smooth else 2.0)
        return Anderson.start(position, self.memory or _default_memory(position, sweep.program))

    def _is_due(self, iterate: Iterate) -> Array:
        return iterate.stale | (iterate.iteration >= iterate.next_review)

    def _review(self, setup: Setup, old: Iterate) -> Iterate:
        sweep = setup.sweep
        frozen = jax.lax.stop_gradient(old)
        scheduled = old.iteration >= old.next_review
        now = mark(sweep, frozen.tuning, frozen.image, frozen.outputs)
        penalties, changed = balanced_penalties(sweep, frozen.tuning, frozen.mark, now)
        changed &= scheduled
        tuning, secant = old.tuning._replace(penalties=select(changed, penalties, old.tuning.penalties)), old.secant
        tuning = tuning._replace(is_plain=has_run_away(tuning.penalties) | (old.iteration >= LAST_REVIEW))
        if secant is not None:
            shrunk = jnp.maximum(jnp.maximum(secant.peak, 0.25) * tuning.lipschitz, secant.floor)
            shrinks = scheduled & (old.iteration > 0) & (changed | (shrunk < 0.6 * tuning.lipschitz))
            lipschitz = jnp.where(shrinks, jnp.minimum(shrunk, tuning.lipschitz), tuning.lipschitz)
            tuning, changed = tuning._replace(lipschitz=lipschitz), changed | shrinks
            secant = secant._replace(peak=0 * secant.peak, floor=jnp.where(scheduled, 0.7, 1) * secant.floor)
        if tuning.curvatures:
            tuning, secant, is_new = remeasured(sweep, frozen, tuning, secant)
            changed |= is_new
        restart = changed | (scheduled & (self.acceleration == "halpern"))
        image = rescaled(sweep, old.tuning, tuning, old.image, old.outputs)
        position = select(restart & ~old.stale, image, rescaled(sweep, old.tuning, tuning, old.position, old.outputs))
        frozen_tuning = jax.lax.stop_gradient(tuning)
        factorised = run_if(changed | old.stale, lambda: sweep.factorised(frozen_tuning), frozen_tuning)
        wait = jnp.maximum(SHORTEST_WAIT, old.iteration // 6).astype(jnp.int32)
        following = jnp.where(old.iteration < LAST_REVIEW, old.iteration + wait, jnp.iinfo(jnp.int32).max)
        return old._replace(
            position=position,
            image=image,
            tuning=jax.lax.stop_gradient(factorised),
            accelerator=old.accelerator.restarted(restart | old.stale),
            mark=select(scheduled, now, old.mark),
            secant=secant
            and secant._replace(position=rescaled(sweep, old.tuning, tuning, secant.position, old.outputs)),
            next_review=jnp.where(scheduled, following, old.next_review),
            stale=jnp.array(False),
        )

    def _advance(self, setup: Setup, old: Iterate) -> Iterate:
        sweep, tuning = setup.sweep, old.tuning
        slopes = None
        if old.secant is not None:
            x = tuple(old.position.x.get(index, result.x) for index, result in enumerate(old.outputs.results))
            value, slopes = sweep.linearised.smooth_gradient(x)
            # Outside the domain of a logarithm, its gradient is still finite.
            slopes = tuple(jnp.where(jnp.isfinite(value), slope, jnp.nan) for slope in slopes)
        image, outputs = sweep(tuning, old.position, old.outputs, slopes)
        new = old._replace(image=image, outputs=outputs, iteration=old.iteration + 1)
        start = old.position
        if old.secant is not None:
            new, start = guard_curvature(sweep, old, new, slopes)
        accelerator = old.accelerator.restarted(tuning.is_plain)
        step = accelerator.step(start, new.image, lambda w: sweep.metric(tuning, w))
        if old.heading is not None:
            step, new = _follow_path(sweep, old, new, step)
        due = jnp.where(step.wants_review & (new.iteration < LAST_REVIEW), new.iteration, new.next_review)
        new = new._replace(
            position=select(new.stale, start, step.point) if old.secant else step.point,
            accelerator=step.accelerator,
            # A review reads the last sweep, so it waits for one whose point was kept.
            next_review=jnp.maximum(due, jnp.where(step.rejected, new.iteration + 1, new.iteration)),
        )
        return guard_bounds(sweep, old, new) if sweep.splitting.loose else new

    def _point(self, setup: Setup, iterate: Iterate) -> PrimalDual:
        sweep, outputs, tuning = setup.sweep, iterate.outputs, iterate.tuning
        stationary = [sweep.multipliers(tuning, iterate.image, outputs, stage) for stage in (0, 1)]
        dual, subgradients = dict(stationary[1]), []
        for index, (group, stage, result) in enumerate(
            zip(sweep.groups, sweep.splitting.stages, outputs.results, strict=True)
        ):
            is_implied = index not in sweep.inexact and not group.function._is_smooth
            subgradients.append(-group.adjoint(stationary[stage]) if is_implied else result.subgradient)
            if (
                stage == 0
                and group.function._is_smooth
                and not any(
                    sweep.splitting.stages[i] and g.function._is_smooth and set(g.operators) & set(group.operators)
                    for i, g in enumerate(sweep.groups)
                )
            ):
                dual |= {k: stationary[0][k] for k in group.operators}
        for projection, projected in zip(sweep.splitting.projections, outputs.projected, strict=True):
            dual |= unflatten(projected.multiplier, sweep.program, projection.constraints)
        penalty = sweep.plan.level * (tuning.penalties[min(tuning.penalties)] if tuning.penalties else 1)
        x, duals = tuple(result.x for result in outputs.results), tuple(dual[k] for k in range(len(sweep.program.rhs)))
        return setup.form.lower_point(PrimalDual(x, duals, penalty, subgradient=tuple(subgradients)))


def _follow_path(sweep: Sweep, old: Iterate, new: Iterate, step: Step) -> tuple[Step, Iterate]:
    """Spend a warm start's second and third sweeps on the line along which the last solve moved.

    Where solutions are piecewise linear in a parameter, Anderson's first step from those two lands on the answer.
    """

    def square(position: Position) -> Array:
        return inner(position, sweep.metric(old.tuning, position))

    def worthwhile() -> Array:
        """Whether the problem has changed about as much as it did last time."""
        change, length = square(optax.tree.sub(new.image, old.position)), square(old.heading)  # type: ignore[arg-type]
        return (change > 1e-3 * length) & (change < 100 * length)

    is_scouting = run_if(old.iteration == 0, worthwhile, old.is_scouting)
    is_first, is_second = (is_scouting & (old.iteration == count) for count in range(2))
    ahead = optax.tree.add_scale(old.position, jnp.where(is_first, 1, -0.3), old.heading)
    # The warm start itself lies across a kink from the new answer, so its sweep is forgotten.
    accelerator = step.accelerator.restarted(is_first)
    step = step._replace(point=select(is_first | is_second, ahead, step.point), accelerator=accelerator)
    return step, new._replace(is_scouting=is_scouting)


def _default_memory(position: Position, program: Program) -> int:
    """Several links or a smooth part make for more slow modes, each of which needs a difference."""
    most = 24 if len(position.z) > 1 or program.has_smooth else 10
    size = sum(map(real_size, jax.tree.leaves(position)))
    return max(6 if program.has_smooth else 2, min(most, CACHED_ENTRIES // size))

"""The default solver: the sweep, accelerated, with reviews of its parameters."""

from __future__ import annotations

from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import PyTree, cast, inner, real_size, replace, select, static, zeros
from jadmm._linalg import run_if
from jadmm._problem import PrimalDual, Problem, Program, Units, may_be_undefined, origin
from jadmm.solvers._auto._acceleration import Accelerator, Anderson, Halpern, Step
from jadmm.solvers._auto._cycle import Cycle
from jadmm.solvers._auto._forecast import Forecast
from jadmm.solvers._auto._forms import unflatten
from jadmm.solvers._auto._heuristics import HEURISTICS
from jadmm.solvers._auto._plan import AutoPlan, make_plan
from jadmm.solvers._auto._reformulation import reformulate
from jadmm.solvers._auto._relay import Relay
from jadmm.solvers._auto._review import review, variables
from jadmm.solvers._auto._state import AutoState, SmoothState
from jadmm.solvers._auto._sweep import Outputs, Parameters, Position, Sweep
from jadmm.solvers._base import Run, Solver, Start
from jadmm.solvers._newton import Newton, NewtonPlan, has_cheap_steps
from jadmm.solvers._parts._guard import NORM_GROWTH, Linearisation, curvature_ratio, lipschitz_growth, norm_falls_short
from jadmm.solvers._parts._reformulated import Reformulated
from jadmm.solvers._parts._update import ProxUpdate


class AutoSetup(NamedTuple):
    form: Reformulated
    sweep: Sweep


class Auto(Solver[AutoPlan, AutoSetup, AutoState]):
    """The default solver, which needs no tuning: a scaled, accelerated, mixed ADMM, and Newton's method.

    The ADMM splits the blocks into two stages, as in Lu, Feng, Yan and Lin, "A unified alternating direction
    method of multipliers by majorization minimization", and solves each exactly wherever that is cheap.
    The penalties start from the data and adapt both ways. `solve` starts with `Newton` where its steps are cheap, and
    otherwise hands over when ADMM's rate says that Newton would finish sooner. If Newton fails, ADMM goes on.
    `init` and `step` are the ADMM alone. docs/convergence.md says what is guaranteed.

    Args:
        acceleration: "anderson", "halpern" or None.
        memory: How many past iterations Anderson acceleration keeps. By default fewer on large problems.
        newton: Whether Newton's method may be used. Without it, a solve under `jit` compiles sooner.
        working_set: Whether a variable may be solved for in part: a sparse one on a few of its entries at a time, and
            one under the nuclear norm in the row space of its data.

    Example:
        >>> solution = solve(models.basis_pursuit([[1.0, 2.0]], [2.0]), solvers.Auto())
        >>> solution.x["x"].round(3).tolist()
        [0.0, 1.0]
    """

    acceleration: Literal["anderson", "halpern"] | None = static(default="anderson")
    memory: int | None = static(default=None)
    newton: bool = static(default=True)
    working_set: bool = static(default=True)

    _follows_paths: ClassVar[bool] = True
    _keeps_best: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.acceleration not in ("anderson", "halpern", None):
            raise ValueError(f"acceleration must be 'anderson', 'halpern' or None, not {self.acceleration!r}")
        if self.memory is not None and not (isinstance(self.memory, int) and self.memory > 0):
            raise ValueError(f"memory must be a positive integer, not {self.memory!r}")

    def _run(self, problem: Problem, start: Start | None) -> tuple[Run, PyTree]:
        if not self.newton:
            return super()._run(problem, start)
        # Whoever sets ADMM's own options wants them used.
        is_default = (self.acceleration, self.memory) == ("anderson", None)
        methods = self._methods(is_default and has_cheap_steps(self._program(problem)))
        run, first = Solver._run(methods[0], problem, start)
        return (relay := self._relay(run, methods)), relay.begin(first)

    def _resume(self, problem: Problem, units: Units, plan: PyTree) -> Run:
        methods = self._methods(isinstance(plan, NewtonPlan))
        run = Solver._resume(methods[0], problem, units, plan)
        return self._relay(run, methods) if self.newton else run

    def _methods(self, starts_with_newton: bool) -> tuple[Solver, Solver]:
        return (Newton(), self) if starts_with_newton else (self, Newton())

    def _relay(self, run: Run, methods: tuple[Solver, Solver]) -> Relay:
        return Relay(**vars(replace(run, solver=self)), methods=methods)

    def _advance(self, setup: AutoSetup, old: AutoState) -> AutoState:
        """One sweep, its guards, and an extrapolation."""
        sweep, parameters = setup.sweep, old.parameters
        smooth = old.smooth and _linearisation(sweep, old.position, old.outputs)
        image, outputs = sweep(parameters, old.position, old.outputs, smooth.gradient if smooth else {})
        new = old._replace(image=image, outputs=outputs, iteration=old.iteration + 1)
        if smooth is not None:
            new = _guard_curvature(sweep, old, new, smooth)
        accelerator = old.accelerator.restarted(parameters.is_plain)
        step = accelerator.step(new.position, new.image, lambda position: sweep.metric(parameters, position))
        if old.path_direction is not None:
            step, new = _follow_path(sweep, old, new, step)
        due = jnp.where(step.wants_review & (new.iteration < HEURISTICS.last_review), new.iteration, new.next_review)
        new = new._replace(
            position=select(new.is_stale, new.position, step.point) if smooth else step.point,
            accelerator=step.accelerator,
            # A review reads the last sweep, so it waits for one whose point was kept.
            next_review=jnp.maximum(due, new.iteration + step.rejected),
        )
        return _guard_norms(sweep, old, new) if sweep.splitting.linearised else new

    def _is_due(self, iterate: AutoState) -> Array:
        return iterate.is_stale | (iterate.iteration >= iterate.next_review)

    def _awaits_test(self, iterate: AutoState, tol: Array, untested: Array) -> Array:
        ends_cycle_step = (iterate.cycle.steps > 0) & (iterate.iteration >= iterate.next_review)
        return ends_cycle_step | iterate.forecast.passes(iterate.accelerator.size, iterate.parameters.penalties, tol)

    def _shortest_stride(self, iterate: AutoState) -> Array:
        multiple, more = HEURISTICS.test_growth
        stride = jnp.minimum(multiple * iterate.iteration + more, HEURISTICS.longest_untested)
        return jnp.where(iterate.iteration > 0, stride, 1)

    def _informed(self, iterate: AutoState, errors: Array) -> AutoState:
        forecast = iterate.forecast.informed(errors[:3], iterate.accelerator.size, iterate.parameters.penalties)
        return iterate._replace(cycle=iterate.cycle.informed(errors[::3]), forecast=forecast)

    def _review(self, setup: AutoSetup, old: AutoState) -> AutoState:
        return review(setup.sweep, old, always_restarts=self.acceleration == "halpern")

    def _prepare(self, program: Program, units: Units, start: PrimalDual) -> AutoPlan:
        form = reformulate(program := jax.lax.stop_gradient(program))
        x = form.program.zeros()
        if units.origin is not None:
            x = form.lift_point(replace(origin(program), x=units.origin)).x
        return make_plan(form.program, units, form.sources(), x)

    def _assemble(self, program: Program, plan: AutoPlan) -> AutoSetup:
        form = reformulate(program)
        return AutoSetup(form, Sweep(form.program, plan))

    def _start(self, setup: AutoSetup, start: PrimalDual) -> AutoState:
        form, sweep = setup
        one, no = jnp.ones((), form.program.precision), jnp.array(False)
        level = cast(start.penalty, one.dtype) / sweep.plan.level
        # Only a callable's curvature can change without bound, and only a prox takes a new metric for free.
        corrections = {
            index: jnp.ones_like(block.curvature)
            for index, block in enumerate(sweep.plan.blocks)
            if block.curvature is not None and isinstance(block.update, ProxUpdate) and may_be_undefined(sweep.smooth)
        }
        parameters = Parameters(
            jnp.full(len(sweep.structs), jnp.where(level > 0, level, one)), no, one, corrections, one, ((), ())
        )
        parameters = parameters._replace(factors=jax.tree.map(zeros, jax.eval_shape(sweep.factors, parameters)))
        position, outputs = sweep.position_at(parameters, form.lift_point(start))
        direction = smooth = None
        if start.earlier and self.acceleration == "anderson":
            direction = optax.tree.sub(position, sweep.position_at(parameters, form.lift_point(start.earlier))[0])
        if sweep.smooth.has_smooth:
            blank = Linearisation(0 * one, optax.tree.zeros_like(position.x))
            smooth = SmoothState(position, blank, 0 * one, HEURISTICS.first_measurement * one)
        return AutoState(
            position=position,
            image=position,
            outputs=outputs,
            parameters=parameters,
            accelerator=self._accelerator(position, sweep),
            reviewed=variables(sweep, parameters, position, outputs),
            trend=jnp.zeros_like(parameters.penalties),
            cycle=Cycle.start(one.dtype),
            forecast=Forecast.start(one.dtype),
            smooth=smooth,
            iteration=jnp.zeros((), jnp.int32),
            next_review=jnp.where(level > 0, HEURISTICS.warm_wait, 0).astype(jnp.int32),
            is_stale=~no,
            path_direction=direction,
            follows_path=no,
        )

    def _accelerator(self, position: Position, sweep: Sweep) -> Accelerator:
        if self.acceleration is None:
            return Accelerator(jnp.zeros((), sweep.program.precision))
        if self.acceleration == "halpern":
            return Halpern.start(position, HEURISTICS.smooth_reflection if sweep.smooth.has_smooth else 2.0)
        (fewest, most), size = HEURISTICS.memory, sum(map(real_size, jax.tree.leaves(position)))
        fewest = HEURISTICS.smooth_memory if sweep.program.has_smooth else fewest
        most = HEURISTICS.coupled_memory if len(position.z) > 1 or sweep.program.has_smooth else most
        return Anderson.start(position, self.memory or max(fewest, min(most, HEURISTICS.cached_entries // size)))

    def _point(self, setup: AutoSetup, iterate: AutoState) -> PrimalDual:
        sweep, outputs, parameters = setup.sweep, iterate.outputs, iterate.parameters
        stationary = [sweep.multipliers(parameters, iterate.image, outputs, stage) for stage in (0, 1)]
        entries = list(zip(sweep.groups, sweep.splitting.stages, outputs.results, strict=True))
        subgradients = tuple(
            result.subgradient
            if index in sweep.inexact or group.function._is_smooth
            else -group.adjoint(stationary[stage])
            for index, (group, stage, result) in enumerate(entries)
        )
        # A differentiable function has only one subgradient, so the multiplier is chosen to fit it.
        late = {k for group, stage, _ in entries if stage and group.function._is_smooth for k in group.operators}
        dual = dict(stationary[1])
        for group, stage, _ in entries:
            if not stage and group.function._is_smooth and late.isdisjoint(group.operators):
                dual |= {k: stationary[0][k] for k in group.operators}
        for projection, projected in zip(sweep.splitting.projections, outputs.projected, strict=True):
            dual |= unflatten(projected.multiplier, sweep.program, projection.constraints)
        penalty = sweep.plan.level * (parameters.penalties[0] if sweep.structs else 1)
        x, duals = tuple(result.x for result in outputs.results), tuple(dual[k] for k in range(len(sweep.program.rhs)))
        return setup.form.lower_point(PrimalDual(x, duals, penalty, subgradient=subgradients))


def _linearisation(sweep: Sweep, position: Position, outputs: Outputs) -> Linearisation:
    value, slopes = Linearisation.at(sweep.smooth, sweep.variables_at(position, outputs))
    return Linearisation(value, {index: slopes[index] for index in position.x})


def _guard_curvature(sweep: Sweep, old: AutoState, new: AutoState, here: Linearisation) -> AutoState:
    """Go back one point, with a larger Lipschitz factor, if the way here was more curved than the metric allows."""
    last, parameters, x = old.smooth, old.parameters, old.position.x
    assert last is not None
    step = optax.tree.sub(x, last.position.x)
    ratio = curvature_ratio(last.linearisation, here, step, x, lambda v: inner(v, sweep.smooth_metric(parameters, v)))
    growth = lipschitz_growth(ratio, HEURISTICS.largest_curvature)
    failed = growth > 1
    position, linearisation, image, outputs = select(
        failed,
        (last.position, last.linearisation, old.image, old.outputs),
        (old.position, here, new.image, new.outputs),
    )
    return new._replace(
        position=position,
        image=image,
        outputs=outputs,
        parameters=parameters._replace(lipschitz=growth * parameters.lipschitz),
        smooth=SmoothState(position, linearisation, jnp.maximum(last.peak, ratio), last.next_measurement),
        is_stale=failed,
    )


def _guard_norms(sweep: Sweep, old: AutoState, new: AutoState) -> AutoState:
    """Raise the bounds of the linearised constraints if this step shows that power iteration fell short of a norm."""

    def squares(position: Position) -> tuple[Array, Array]:
        weighted = sweep.bound_metric(old.parameters, position)
        return -inner(position.images, weighted.images), inner(position.x, weighted.x)

    failed = norm_falls_short(*squares(optax.tree.sub(new.image, old.position)), squares(new.image)[1])
    parameters = new.parameters._replace(safety=jnp.where(failed, NORM_GROWTH, 1) * new.parameters.safety)
    return new._replace(parameters=parameters, is_stale=new.is_stale | failed)


def _follow_path(sweep: Sweep, old: AutoState, new: AutoState, step: Step) -> tuple[Step, AutoState]:
    """Spend a warm start's second and third sweeps on the line along which the last solve moved.

    Where solutions are piecewise linear in a parameter, Anderson's first step from those two lands on the answer.
    """

    def is_similar() -> Array:
        """Whether the problem has changed about as much as it did last time."""
        moves: list[PyTree] = [optax.tree.sub(new.image, old.position), old.path_direction]
        change, length = (inner(move, sweep.metric(old.parameters, move)) for move in moves)
        least, most = HEURISTICS.similar_change
        return (change > least * length) & (change < most * length)

    follows_path = run_if(old.iteration == 0, is_similar, old.follows_path)
    is_first, is_second = (follows_path & (old.iteration == count) for count in range(2))
    ahead = optax.tree.add_scale(old.position, jnp.where(is_first, *HEURISTICS.path_probes), old.path_direction)
    # The warm start itself lies across a kink from the new answer, so its sweep is forgotten.
    accelerator = step.accelerator.restarted(is_first)
    step = step._replace(point=select(is_first | is_second, ahead, step.point), accelerator=accelerator)
    return step, new._replace(follows_path=follows_path)

"""Auto's ADMM: the sweep, accelerated, with updates of its parameters."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import cast, inner, real_size, select, zeros
from jadmm._problem import Chain, PrimalDual, may_be_undefined
from jadmm.solvers._auto._acceleration import Accelerator, Anderson, Halpern
from jadmm.solvers._auto._forms import unflatten
from jadmm.solvers._auto._heuristics import HEURISTICS
from jadmm.solvers._auto._plan import AutoPlan
from jadmm.solvers._auto._sweep import Outputs, Parameters, Position, Sweep
from jadmm.solvers._auto._updates import AutoState, Cycle, SmoothState, updated, variables
from jadmm.solvers._base import Method, Start
from jadmm.solvers._parts._guard import NORM_GROWTH, Linearisation, curvature_ratio, lipschitz_growth, norm_falls_short
from jadmm.solvers._parts._update import ProxUpdate


class ADMM(Method[AutoState]):
    def __init__(self, form: Chain, plan: AutoPlan, acceleration: str | None, memory: int | None) -> None:
        self.form, self.acceleration, self.memory = form, acceleration, memory
        self.sweep = Sweep(form.reduced, plan)

    def init(self, point: PrimalDual, start: Start | None) -> AutoState:
        form, sweep = self.form, self.sweep
        one, no = jnp.ones((), form.reduced.precision), jnp.array(False)
        level = cast(point.penalty, one.dtype) / sweep.plan.level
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
        position, outputs = sweep.position_at(parameters, form.restrict(point))
        smooth = None
        if sweep.smooth.has_smooth:
            blank = Linearisation(0 * one, optax.tree.zeros_like(position.x))
            smooth = SmoothState(position, blank, 0 * one, HEURISTICS.first_measurement * one)
        return AutoState(
            position=position,
            image=position,
            outputs=outputs,
            parameters=parameters,
            accelerator=self._accelerator(position, sweep),
            last_updated=variables(sweep, parameters, position, outputs),
            trend=jnp.zeros_like(parameters.penalties),
            cycle=Cycle.start(one.dtype),
            smooth=smooth,
            iteration=jnp.zeros((), jnp.int32),
            next_update=jnp.where(level > 0, HEURISTICS.warm_wait, 0).astype(jnp.int32),
            is_stale=~no,
        )

    def step(self, old: AutoState) -> AutoState:
        """One sweep, its guards, and an extrapolation."""
        sweep, parameters = self.sweep, old.parameters
        smooth = old.smooth and _linearisation(sweep, old.position, old.outputs)
        image, outputs = sweep(parameters, old.position, old.outputs, smooth.gradient if smooth else {})
        new = old._replace(image=image, outputs=outputs, iteration=old.iteration + 1)
        if smooth is not None:
            new = _guard_curvature(sweep, old, new, smooth)
        accelerator = old.accelerator.restarted(parameters.is_plain)
        step = accelerator.step(new.position, new.image, lambda position: sweep.metric(parameters, position))
        due = jnp.where(step.wants_update & (new.iteration < HEURISTICS.last_update), new.iteration, new.next_update)
        new = new._replace(
            position=select(new.is_stale, new.position, step.point) if smooth else step.point,
            accelerator=step.accelerator,
            # An update reads the last sweep, so it waits for one whose point was kept.
            next_update=jnp.maximum(due, new.iteration + step.rejected),
        )
        return _guard_norms(sweep, old, new) if sweep.splitting.linearised else new

    def point(self, iterate: AutoState) -> PrimalDual:
        sweep, outputs, parameters = self.sweep, iterate.outputs, iterate.parameters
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
        return self.form.recover(PrimalDual(x, duals, penalty, subgradient=subgradients))

    def estimate(self, state: AutoState) -> Array:
        """With r the map's step and ω the penalty, the primal residual is r and the dual one ω·Aᴴr.

        The accelerator measures √ω·‖r‖ anyway. A step of a cycle ends with a test, which decides on the next.
        """
        root = jnp.sqrt(jnp.prod(state.parameters.penalties[:1]))
        size = jnp.where((state.cycle.steps > 0) & (state.iteration >= state.next_update), 0, state.accelerator.size)
        return jnp.stack([size / root, size * root, size, jnp.zeros_like(size)])

    def is_due(self, state: AutoState) -> Array:
        return state.is_stale | (state.iteration >= state.next_update)

    def update(self, state: AutoState, residuals: Array) -> AutoState:
        return updated(self.sweep, state, residuals, always_restarts=self.acceleration == "halpern")

    def _accelerator(self, position: Position, sweep: Sweep) -> Accelerator:
        if self.acceleration is None:
            return Accelerator(jnp.zeros((), sweep.program.precision))
        if self.acceleration == "halpern":
            return Halpern.start(position, HEURISTICS.smooth_reflection if sweep.smooth.has_smooth else 2.0)
        (fewest, most), size = HEURISTICS.memory, sum(map(real_size, jax.tree.leaves(position)))
        fewest = HEURISTICS.smooth_memory if sweep.program.has_smooth else fewest
        most = HEURISTICS.coupled_memory if len(position.z) > 1 or sweep.program.has_smooth else most
        return Anderson.start(position, self.memory or max(fewest, min(most, HEURISTICS.cached_entries // size)))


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

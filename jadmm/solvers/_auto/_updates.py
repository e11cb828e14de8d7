"""ADMM's state, and the updates of its penalties and of the smooth parts' metric between runs of iterations."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import Numeric, divide, epsilon, geometric_mean, is_double, run_if, select, squared, sums, unfused
from jadmm.solvers._auto._acceleration import Accelerator
from jadmm.solvers._auto._heuristics import HEURISTICS
from jadmm.solvers._auto._plan import smooth_metrics
from jadmm.solvers._auto._sweep import ByConstraint, Outputs, Parameters, Position, Sweep
from jadmm.solvers._parts._guard import Linearisation
from jadmm.solvers._parts._penalty import exceeds_rounding, imbalance


class Cycle(NamedTuple):
    """Cycles of the penalties in a slow tail, like the shifts of Peaceman and Rachford's method.

    A high penalty damps the errors that show in the primal residual, and a low one those that show in the dual
    residual. In a tail both are slow, and the usual rule climbs until only the dual residual is left. So once that is
    far ahead, the penalties drop, climb in steps and drop again.

    `least` is the best residual so far. `steps` count from the last drop, or are 0 if there is no cycle.
    """

    least: Array
    at_last_drop: Array
    steps: Array

    @staticmethod
    def start(dtype: np.dtype) -> Cycle:
        return Cycle(jnp.full((), jnp.inf, dtype), jnp.full((), jnp.inf, dtype), jnp.zeros((), np.int32))

    def turned(self, residuals: Array, iteration: Array) -> tuple[Cycle, Array]:
        """The cycle after an update, and if it is running its factor on the penalties."""
        (primal, dual), at_last_drop = residuals, self.at_last_drop
        least = jnp.fmin(self.least, jnp.maximum(primal, dual))
        lead = jnp.where(self.steps == 0, *HEURISTICS.dual_leads)
        is_ahead = (dual > lead * primal) & (primal > 100 * epsilon(primal.dtype))
        # A cycle that gains nothing is the last, until the usual rule has made up for it.
        drops = is_ahead & (iteration >= HEURISTICS.first_cycle) & (self.steps != 1)
        drops &= least < HEURISTICS.cycle_gain * at_last_drop
        climbs = (self.steps > 0) & (self.steps <= HEURISTICS.cycle_steps) & (~is_ahead | (self.steps == 1))
        steps = jnp.where(drops, 1, jnp.where(climbs, self.steps + 1, 0))
        fall = jnp.maximum(primal / dual, 1 / HEURISTICS.largest_lead)
        cycle = Cycle(least, jnp.where(drops, least, at_last_drop), steps)
        return cycle, jnp.where(drops, fall, HEURISTICS.cycle_growth)


class Variables(NamedTuple):
    """The multipliers and the blocks' terms in each constraint, whose movement the penalties balance."""

    multipliers: ByConstraint
    images: ByConstraint


class SmoothState(NamedTuple):
    """The last point at which the smooth parts were linearised and found to be majorised.

    Attributes:
        peak: The most curvature seen since the last update, next to the metric's.
        next_measurement: The iteration from which the metric is measured again.
    """

    position: Position
    linearisation: Linearisation
    peak: Array
    next_measurement: Array


class AutoState(NamedTuple):
    position: Position  # where the next sweep starts
    image: Position  # where the last sweep ended
    outputs: Outputs
    parameters: Parameters
    accelerator: Accelerator
    last_updated: Variables  # at the last update
    trend: Array  # the logarithms of the factors by which the penalties last changed
    cycle: Cycle
    smooth: SmoothState | None
    iteration: Array
    next_update: Array
    is_stale: Array  # whether the factorisations must be redone before the next sweep


def updated(sweep: Sweep, old: AutoState, residuals: Array, always_restarts: bool) -> AutoState:
    """New parameters if they are due, and factorisations for them. The accelerator restarts if the map has changed."""
    frozen, is_scheduled = jax.lax.stop_gradient(old), old.iteration >= old.next_update
    now = variables(sweep, frozen.parameters, frozen.image, frozen.outputs)
    cycle, factor = frozen.cycle.turned(residuals, old.iteration)
    is_cycling = cycle.steps > 0
    penalties, trend, changed = _balanced_penalties(sweep, frozen, now, is_cycling, factor)
    is_new = changed = changed & is_scheduled
    penalties = jnp.where(changed, penalties, frozen.parameters.penalties)
    # Penalties run away when there is no fixed point, and only plain steps then settle into a certificate.
    is_plain = jnp.any(jnp.maximum(penalties, 1 / penalties) > HEURISTICS.runaway)
    is_plain |= old.iteration >= HEURISTICS.last_update
    parameters, smooth = frozen.parameters._replace(penalties=penalties, is_plain=is_plain), old.smooth

    def moved(position: Position) -> Position:
        return _rescaled(sweep, old.parameters, parameters, position, old.outputs)

    if smooth is not None:
        parameters, smooth, changed = _with_shrunk_lipschitz(parameters, smooth, is_scheduled, changed, old.iteration)
        if parameters.corrections:
            parameters, smooth, is_measured = _with_measured_metric(sweep, frozen, parameters, smooth)
            changed |= is_measured
        smooth = smooth._replace(position=moved(smooth.position))
    restart = changed | (is_scheduled & always_restarts)
    parameters = jax.lax.stop_gradient(parameters)
    waits = np.array([HEURISTICS.cycle_wait, (HEURISTICS.shortest_wait, HEURISTICS.wait_divisor)], np.int32)
    shortest, divisor = jnp.where(is_cycling, *waits)
    wait = jnp.maximum(shortest, jax.lax.div(old.iteration, divisor))
    following = jnp.where(old.iteration < HEURISTICS.last_update, old.iteration + wait, jnp.iinfo(jnp.int32).max)
    return old._replace(
        position=moved(select(restart & ~old.is_stale, old.image, old.position)),
        image=moved(old.image),
        parameters=parameters._replace(factors=sweep.refactorised(parameters, changed | old.is_stale)),
        accelerator=old.accelerator.restarted(restart | old.is_stale),
        last_updated=select(is_scheduled, now, old.last_updated),
        trend=jnp.where(is_new, trend, frozen.trend),
        cycle=select(is_scheduled, cycle, old.cycle),
        smooth=smooth,
        next_update=jnp.where(is_scheduled, following, old.next_update),
        is_stale=jnp.array(False),
    )


def variables(sweep: Sweep, parameters: Parameters, position: Position, outputs: Outputs) -> Variables:
    early, late = sweep.images(outputs, 0), sweep.images(outputs, 1)
    images = {k: jnp.broadcast_to((early[k] - late[k]) / 2, z.shape).astype(z.dtype) for k, z in position.z.items()}
    for projection in sweep.splitting.projections:
        # An ill-conditioned projection creeps toward its answer, which is no movement of the variable.
        images |= {tie: (early if projection.stage else late)[tie] for _, tie in projection.ties}
    return Variables(sweep.multipliers(parameters, position, outputs, 0), images)


def _balanced_penalties(
    sweep: Sweep, state: AutoState, now: Variables, is_cycling: Array, factor: Array
) -> tuple[Array, Array, Array]:
    """Penalties under which multipliers and variables would have moved equally, their trend, and whether they are new.

    In a cycle only their ratios come from that, and their level is multiplied by `factor`.
    """
    parameters, before = state.parameters, state.last_updated
    if not sweep.structs:
        return parameters.penalties, state.trend, jnp.array(False)

    def squares(k: int) -> tuple[Array, ...]:
        """The squared moves and sizes of a constraint's multiplier and image, in the method's metric."""
        weight, dual, image = sweep.penalty(parameters, k), now.multipliers[k], now.images[k]
        pairs = (dual - before.multipliers[k], image - before.images[k]), (dual, image)
        return sums(*(term for dual, image in pairs for term in (squared(dual) / weight, squared(image) * weight)))

    moved, sizes = jnp.split(jnp.array(list(map(squares, sweep.structs))).T, 2)
    ratios = [
        imbalance(moved[0], moved[1], HEURISTICS.largest_imbalance**2),
        jnp.where(jnp.all(sizes > 0, axis=0), imbalance(sizes[0], sizes[1], HEURISTICS.largest_size_imbalance**2), 1),
    ]
    logarithms = jnp.log(jnp.stack(jnp.broadcast_arrays(parameters.penalties, factor, *map(jnp.sqrt, ratios))))
    old, shift, by_move, by_size = unfused(logarithms)
    new = old + HEURISTICS.damping * (by_move + HEURISTICS.size_weight * by_size)
    # Many solves start by climbing a thousandfold, so an early change that goes the way of the last is up to doubled.
    most = jnp.where(state.iteration < HEURISTICS.climb, HEURISTICS.most_carried, 0).astype(old.dtype)
    carried = jnp.clip(state.trend, -most, most)
    new += jnp.clip(new - old, jnp.minimum(carried, 0), jnp.maximum(carried, 0))
    new = jnp.where(is_cycling, new - jnp.mean(new - old) + shift, new)

    def held(new: Array, centre: Array, factor: float) -> Array:
        """`new`, but no further beyond this factor from the centre than it was."""
        return jnp.clip(new, jnp.minimum(old, centre - math.log(factor)), jnp.maximum(old, centre + math.log(factor)))

    # The position is the sum of λ/ω and an image, so the smaller of the two loses digits.
    new = held(new, old + by_size, HEURISTICS.kept_precision / epsilon(old.dtype))
    if len(old) > 1:
        activity = jnp.sum(moved, axis=0)
        centre = divide(jnp.sum(activity * new), jnp.sum(activity), jnp.mean(new))
        new = held(new, centre, HEURISTICS.spread if is_double(old.dtype) else HEURISTICS.single_spread)
    new = jnp.clip(jnp.where(jnp.isnan(new), old, new), -HEURISTICS.largest_log_penalty, HEURISTICS.largest_log_penalty)
    changed = jnp.max(jnp.abs(new - old)) > math.log(HEURISTICS.smallest_change)
    return unfused(
        (jnp.exp(new), new - old, changed & exceeds_rounding(jnp.sqrt(jnp.sum(moved)), jnp.sqrt(jnp.sum(sizes))))
    )


def _rescaled(sweep: Sweep, old: Parameters, new: Parameters, position: Position, outputs: Outputs) -> Position:
    """The position that has the same multipliers and variables under the new penalties."""
    late, changes = sweep.images(outputs, 1), sweep.by_constraint(old.penalties / new.penalties - 1)
    return position._replace(z={k: z + (z - sweep.excess(late[k], k)) * changes[k] for k, z in position.z.items()})


def _with_shrunk_lipschitz(
    parameters: Parameters, smooth: SmoothState, is_scheduled: Array, changed: Array, iteration: Array
) -> tuple[Parameters, SmoothState, Array]:
    """The Lipschitz factor, lowered toward the curvature seen, if that pays or the map has `changed` anyway."""
    old = parameters.lipschitz
    shrunk = jnp.maximum(smooth.peak, HEURISTICS.fastest_shrink) * old
    shrinks = is_scheduled & (iteration > 0) & (changed | (shrunk < HEURISTICS.worthwhile_shrink * old))
    parameters = parameters._replace(lipschitz=jnp.where(shrinks, jnp.minimum(shrunk, old), old))
    return parameters, smooth._replace(peak=0 * smooth.peak), changed | shrinks


def _with_measured_metric(
    sweep: Sweep, old: AutoState, parameters: Parameters, smooth: SmoothState
) -> tuple[Parameters, SmoothState, Array]:
    """From time to time, a metric for the curvature where the iterates now are, and whether it is new."""
    x = jax.lax.stop_gradient(sweep.variables_at(smooth.position, old.outputs))
    first: list[Numeric] = [block.curvature for block in sweep.plan.blocks]

    def measure() -> dict[int, Array]:
        levels = [1 if curvature is None else geometric_mean(curvature) for curvature in first]
        guesses = {index: first[index] * correction for index, correction in parameters.corrections.items()}
        metrics = smooth_metrics(sweep.program, sweep.groups, x, levels, guesses)
        return {index: metrics[index] / first[index] for index in parameters.corrections}

    count = old.iteration.astype(smooth.peak.dtype)
    is_due = (count >= smooth.next_measurement) & ~parameters.is_plain
    corrections = run_if(is_due, measure, parameters.corrections)
    ratios = [corrections[index] / correction for index, correction in parameters.corrections.items()]
    most, least = (extreme(jnp.stack(list(map(extreme, ratios)))) for extreme in (jnp.max, jnp.min))
    is_new = jnp.isfinite(most) & (least > 0) & (most > HEURISTICS.distortion * least)
    following = jnp.where(is_due, jnp.where(is_new, *HEURISTICS.measurement_gaps) * count, smooth.next_measurement)
    measured = parameters._replace(corrections=corrections, lipschitz=jnp.ones_like(parameters.lipschitz))
    smooth = smooth._replace(next_measurement=following)
    return select(is_new, measured, parameters), smooth, is_new

"""Checks, at every step, that the linearised terms are still majorised."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import divide, epsilon, geometric_mean, inner, norm, real_dtype, select
from jadmm._linalg import run_if
from jadmm.solvers._auto._iterate import Iterate, Secant
from jadmm.solvers._auto._plan import smooth_metrics
from jadmm.solvers._auto._sweep import Position, Sweep, Tuning

FIRST_MEASUREMENT = 24  # a solve that has ended by then did not need a better metric
DISTORTION = 10  # how much the curvatures of two entries must have drifted apart for a new metric to pay


def guard_curvature(sweep: Sweep, old: Iterate, new: Iterate, slopes: Any) -> tuple[Iterate, Position]:
    """Go back one point, with a larger Lipschitz factor, if the way here was more curved than the metric allows."""
    secant, tuning = old.secant, old.tuning
    assert secant is not None
    step = optax.tree.sub(old.position.x, secant.position.x)
    here, there = ({index: part[index] for index in step} for part in (slopes, secant.slopes))
    bend = inner(optax.tree.sub(here, there), step)
    rounding = 100 * epsilon(bend.dtype)
    allowed = inner(step, sweep.smooth_metric(tuning, step))
    # Steps at the level of rounding say nothing about curvature.
    visible = allowed > rounding**2 * inner(old.position.x, sweep.smooth_metric(tuning, old.position.x))
    ratio = jnp.where(visible, divide(bend - rounding * norm(here) * norm(step), allowed), 0)
    ratio = jax.lax.stop_gradient(jnp.where(jnp.isfinite(bend + norm(here) + allowed) | (old.iteration == 0), ratio, 4))
    failed = ratio > 1.5
    lipschitz = jnp.where(failed, jnp.minimum(ratio, 100), 1) * tuning.lipschitz
    kept = select(
        failed, (secant.position, secant.slopes, old.image, old.outputs), (old.position, slopes, new.image, new.outputs)
    )
    peak, floor = jnp.maximum(secant.peak, ratio), jnp.where(failed, lipschitz, secant.floor)
    secant = Secant(kept[0], kept[1], peak, floor, secant.next_measurement)
    return new._replace(
        image=kept[2], outputs=kept[3], secant=secant, tuning=tuning._replace(lipschitz=lipschitz), stale=failed
    ), kept[0]


def remeasured(sweep: Sweep, old: Iterate, tuning: Tuning, secant: Secant) -> tuple[Tuning, Secant, Array]:
    """From time to time, a metric for the curvature where the iterates now are, and whether it is new."""
    x = tuple(secant.position.x.get(index, result.x) for index, result in enumerate(old.outputs.results))
    levels = [geometric_mean(tuning.curvatures.get(index, tuning.lipschitz)) for index in range(len(x))]

    def measure() -> dict[int, Array]:
        metrics = smooth_metrics(sweep.program, sweep.groups, jax.lax.stop_gradient(x), levels)
        return {index: metrics[index] for index in tuning.curvatures}

    count = old.iteration.astype(secant.floor.dtype)
    is_due = (count >= secant.next_measurement) & ~tuning.is_plain
    metrics = run_if(is_due, measure, tuning.curvatures)
    ratios = [metrics[index] / metric for index, metric in tuning.curvatures.items()]
    most, least = (jnp.stack([extreme(ratio) for ratio in ratios]) for extreme in (jnp.max, jnp.min))
    is_new = jnp.isfinite(jnp.max(most)) & (jnp.max(most) > DISTORTION * jnp.min(least)) & (jnp.min(least) > 0)
    following = jnp.where(is_due, jnp.where(is_new, 1.2, 2) * count, secant.next_measurement)
    secant = secant._replace(next_measurement=following, floor=jnp.where(is_new, 0, secant.floor))
    measured = tuning._replace(curvatures=metrics, lipschitz=jnp.ones_like(tuning.lipschitz))
    return select(is_new, measured, tuning), secant, is_new


def guard_bounds(sweep: Sweep, old: Iterate, new: Iterate) -> Iterate:
    """Raise the loose links' bounds if this step shows that power iteration fell short of a norm."""

    def slack(position: Position) -> tuple[Array, Array]:
        weighted = sweep.loose_metric(old.tuning, position)
        return inner(position.x, weighted.x), -inner(position.loose, weighted.loose)

    allowed, needed = slack(optax.tree.sub(new.image, old.position))
    failed = jnp.sqrt(needed) > jnp.sqrt(allowed) + 1e3 * epsilon(real_dtype(needed.dtype)) * jnp.sqrt(
        slack(new.image)[0]
    )
    tuning = new.tuning._replace(safety=jnp.where(failed, 1.3, 1) * new.tuning.safety)
    return new._replace(tuning=tuning, stale=new.stale | failed)

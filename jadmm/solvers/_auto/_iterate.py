"""What Auto carries from one iteration to the next."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._problem import Arrays, PrimalDual
from jadmm.solvers._auto._acceleration import Accelerator
from jadmm.solvers._auto._newton import NewtonMemory
from jadmm.solvers._auto._reformulation import has_newton_step
from jadmm.solvers._auto._review import Mark
from jadmm.solvers._auto._sweep import Outputs, Position, Sweep, Tuning
from jadmm.solvers._auto._terms import flatten
from jadmm.solvers._update import Result


class Secant(NamedTuple):
    """The last point at which the smooth parts were linearised, and the most curvature seen since a review."""

    position: Position
    slopes: Arrays
    peak: Array
    floor: Array
    next_measurement: Array  # the iteration from which the metric is measured again


class Iterate(NamedTuple):
    position: Position  # where the next sweep starts
    image: Position  # where the last sweep ended
    outputs: Outputs
    tuning: Tuning
    accelerator: Accelerator
    mark: Mark
    secant: Secant | None
    iteration: Array
    next_review: Array
    stale: Array  # whether the factorisations must be redone before the next sweep
    heading: Position | None  # how the solve that gave a warm start moved
    is_scouting: Array


def position_at(sweep: Sweep, tuning: Tuning, start: PrimalDual) -> tuple[Position, Outputs]:
    """The position and outputs that a sweep would have left if it had ended at `start`."""
    multipliers = dict(enumerate(start.dual))
    images, projected = sweep.stored_images(dict(enumerate(start.x))), []
    for index, projection in enumerate(sweep.splitting.projections):
        projected.append(sweep.pulled(index, flatten([start.dual[k] for k in projection.constraints])))
        multipliers |= projected[-1].pulls
        images |= {(link, projection.stage): -start.x[group] for group, link in projection.links}
    results = tuple(_first_result(sweep, index, x) for index, x in enumerate(start.x))
    outputs = Outputs(results, tuple(projected), images)
    late = sweep.images(outputs, 1)
    z = {k: multipliers[k] / sweep.penalty(tuning, k) + sweep.excess(late[k], k) for k in sweep.structs}
    position = Position(
        z, {i: start.x[i] for i in sweep.inexact}, {side: images[side] for side in sweep.splitting.loose}
    )
    return position, outputs


def _first_result(sweep: Sweep, index: int, x: Array) -> Result:
    group = sweep.groups[index]
    if has_newton_step(group):
        return Result(x, None, group.map(lambda _, part: NewtonMemory.blank(part), x))
    if sweep.plan.nodes[index].pencil is not None:
        return Result(x, None, None)
    has_subgradient = index in sweep.inexact and not group.function._is_smooth
    return Result(x, jnp.zeros_like(x) if has_subgradient else None, group.map(lambda m: m.function._memory(m.source)))

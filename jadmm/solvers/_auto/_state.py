"""What Auto carries from one iteration to the next."""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from jadmm.solvers._auto._acceleration import Accelerator
from jadmm.solvers._auto._cycle import Cycle
from jadmm.solvers._auto._sweep import ByConstraint, Outputs, Parameters, Position
from jadmm.solvers._parts._guard import Linearisation


class Variables(NamedTuple):
    """The multipliers and the blocks' terms in each constraint, whose movement the penalties balance."""

    multipliers: ByConstraint
    images: ByConstraint


class SmoothState(NamedTuple):
    """The last point at which the smooth parts were linearised and found to be majorised.

    Attributes:
        peak: The most curvature seen since the last review, next to the metric's.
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
    reviewed: Variables  # at the last review
    trend: Array  # the logarithms of the factors by which the penalties last changed
    cycle: Cycle
    smooth: SmoothState | None
    iteration: Array
    next_review: Array
    is_stale: Array  # whether the factorisations must be redone before the next sweep
    path_direction: Position | None  # how the solve that gave a warm start moved
    follows_path: Array

"""The multiplier of each kind of written constraint, from a solution of the split problem."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import Numeric, Shape, cast, divide, epsilon, finite_or, gradient, norm, static
from jadmm._problem import Group, Multiplier, Reading
from jadmm.functions import Function, Zero
from jadmm.functions._level_set import step_to_level
from jadmm.operators import Operator
from jadmm.operators._shapes import HermitianPart

LONGEST_STEP = 1e-2  # as a share of the step that moves x by its own size
STEPS = 8


class RowMultiplier(Multiplier):
    """That of a row of the split problem."""

    row: str = static()

    def read(self, reading: Reading) -> Array:
        return reading.dual[self.row]


class ConeMultiplier(Multiplier):
    """That of ‖z‖ ≤ t, which has become (t, z) ∈ the second-order cone."""

    row: str = static()

    def read(self, reading: Reading) -> Array:
        return -reading.dual[self.row][..., 0]


class DomainMultiplier(Multiplier):
    """That of scale * x + offset ∈ set, which has become the domain of x."""

    block: str = static()
    scale: Numeric

    def read(self, reading: Reading) -> Array:
        return _normal(reading, self.block) / self.scale


class OrderMultiplier(Multiplier):
    """That of X << Y (`sense` +1) or X >> Y (−1), from the normal to the semidefinite cone."""

    normal: Multiplier
    sense: int = static()

    def read(self, reading: Reading) -> Array:
        return -self.sense * HermitianPart()._apply(self.normal.read(reading))


class BoundMultiplier(Multiplier):
    """That of an upper (`side` +1) or lower (−1) bound on scale * picker(x), which has joined the box of x.

    Attributes:
        is_tightest: Where no other bound on this side overrides it.
    """

    block: str = static()
    side: int = static()
    scale: Numeric
    picker: Operator
    is_tightest: Numeric

    def read(self, reading: Reading) -> Array:
        normal = _normal(reading, self.block)
        return self.picker._apply(jnp.where(self.is_tightest & ~(self.side * normal <= 0), normal, 0)) / self.scale


class LevelMultiplier(Multiplier):
    """That of function(scale * block + offset) ≤ level: the ratio of the set's normal to a subgradient.

    There is one such constraint for each row of `shape`, and the function's leaves and the level have those rows too.
    """

    normal: Multiplier
    block: str = static()
    shape: Shape = static()
    function: Function
    level: Numeric
    scale: Numeric
    offset: Numeric

    def read(self, reading: Reading) -> Array:
        def ratio(function: Function, level: Array, normal: Array, point: Array) -> Array:
            step = _natural_step(point, norm(normal))
            # The prox takes point + step * normal back to the point when its own step is step * multiplier.
            return step_to_level(function, cast(level, step.dtype), point + step.astype(point.dtype) * normal) / step

        normal, point = self.normal.read(reading), self.scale * reading.x[self.block] + self.offset
        return jax.vmap(ratio)(self.function, self.level, normal.reshape(self.shape), point.reshape(self.shape))


def _natural_step(x: Array, force: Array) -> Array:
    """The step with which a force moves x by its own size."""
    size = norm(x)
    return jax.lax.stop_gradient(divide(jnp.where(size > 0, size, 1), force, 1))


def _normal(reading: Reading, block: str) -> Array:
    if block not in reading.normals:
        group, x = reading.groups[block], reading.x[block]
        force = group.adjoint(list(reading.dual.values()))
        force = force if group.smooth is None else force + gradient(group.smooth._value, x)[1]
        reading.normals[block] = _domain_share(group, x, force)
    return reading.normals[block]


def _domain_share(group: Group, x: Array, force: Array) -> Array:
    """The normal n to the domain with −force − n ∈ ∂function(x), by steps of Dykstra's method that autodiff can follow.

    The function and the domain have a joint prox in closed form, so a few steps are enough. The short ones tell a
    bound from a kink beside it, and the long ones remove their rounding.
    """
    function, domain = group.function, group.domain
    assert domain is not None
    # Too long a step would hardly move the normal, so the steepest entries set it and not the typical one.
    frozen, point = jax.lax.stop_gradient((function, x))
    slope = jnp.maximum(finite_or(frozen._slope(point)), norm(finite_or(gradient(frozen._value, point)[1])))
    unit = _natural_step(x, norm(force) + slope)

    def refine(normal: Array, step: Array) -> tuple[Array, None]:
        length = step.astype(x.dtype)
        outside = function._prox(x - length * (force + normal), step) + length * normal
        return (outside - domain._prox(outside, step)) / length, None

    shares = np.geomspace(LONGEST_STEP, epsilon(x.dtype) ** 0.5, 1 if isinstance(function, Zero) else STEPS)[::-1]
    return jax.lax.scan(refine, jnp.zeros_like(x), unit * cast(shares, unit.dtype))[0]

"""Adapting the penalties and the smooth parts' metric between runs of iterations."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import divide, inner, is_double
from jadmm.solvers._auto._sweep import ByLink, Outputs, Position, Sweep, Tuning
from jadmm.solvers._penalty import exceeds_rounding

SMALLEST_CHANGE = 2  # a smaller change of penalty is not worth the accelerator's memory
SPREAD = 1e3  # how far one link's penalty may stray from the others'
SINGLE_SPREAD = 10  # in single precision, where a wider one makes projections singular
DAMPING = 0.7  # the share of the imbalance, in logarithms, that one review removes
PULL = 0.15  # the weight of the iterates' sizes beside their movements
RUNAWAY, LIMIT = 18, 25  # on the logarithm of a penalty, which starts at 0


class Mark(NamedTuple):
    """The multipliers and the blocks' images at the last review."""

    multipliers: ByLink
    images: ByLink


def mark(sweep: Sweep, tuning: Tuning, position: Position, outputs: Outputs) -> Mark:
    early, late = sweep.images(outputs, 0), sweep.images(outputs, 1)
    images = {k: jnp.broadcast_to((early[k] - late[k]) / 2, z.shape).astype(z.dtype) for k, z in position.z.items()}
    for projection in sweep.splitting.projections:
        # An ill-conditioned projection creeps toward its answer, which is no movement of the variable.
        images |= {link: (early if projection.stage else late)[link] for _, link in projection.links}
    return Mark(sweep.multipliers(tuning, position, outputs, 0), images)


def balanced_penalties(sweep: Sweep, tuning: Tuning, before: Mark, now: Mark) -> tuple[ByLink, Array]:
    """Penalties under which multipliers and variables would have moved equally, and whether they are new."""
    if not tuning.penalties:
        return {}, jnp.array(False)
    links = sorted(tuning.penalties)

    def squares(mark: Mark) -> Array:
        """For each link, the squared sizes of the multiplier and of the image, in the method's metric."""
        pairs = ((mark.multipliers[k], mark.images[k], sweep.penalty(tuning, k)) for k in links)
        return jnp.array(
            [[inner(dual, dual / weight), inner(image, image * weight)] for dual, image, weight in pairs]
        ).T

    def imbalance(dual: Array, primal: Array, most: float) -> Array:
        ratio = divide(dual, primal, jnp.where(dual > 0, jnp.inf, 1))
        return jnp.log(jnp.nan_to_num(jnp.clip(ratio, most**-2, most**2), nan=1)) / 2

    moved, sizes = squares(optax.tree.sub(now, before)), squares(now)
    # The test of convergence is relative, so the sizes themselves have a say too.
    target = imbalance(moved[0], moved[1], 30) + PULL * imbalance(sizes[0], sizes[1], 1e4) * jnp.all(sizes > 0, axis=0)
    old = jnp.log(jnp.stack([tuning.penalties[k] for k in links]))
    new = old + DAMPING * target
    # A link whose multiplier or variable has settled would run off, so the links that still move hold it back.
    activity = jnp.sum(moved, axis=0)
    centre = divide(jnp.sum(activity * new), jnp.sum(activity), jnp.mean(new))
    spread = math.log(SPREAD if is_double(old.dtype) else SINGLE_SPREAD)
    new = jnp.clip(new, jnp.minimum(old, centre - spread), jnp.maximum(old, centre + spread))
    new = jnp.clip(jnp.where(jnp.isnan(new), old, new), -LIMIT, LIMIT)
    changed = jnp.max(jnp.abs(new - old)) > jnp.log(SMALLEST_CHANGE)
    changed &= exceeds_rounding(jnp.sqrt(jnp.sum(moved)), jnp.sqrt(jnp.sum(sizes)))
    return {
        k: jnp.where(changed, jnp.exp(value), tuning.penalties[k]) for k, value in zip(links, new, strict=True)
    }, changed


def has_run_away(penalties: ByLink) -> Array:
    """Penalties run away when there is no fixed point, and only plain steps then settle into a certificate."""
    return jnp.any(jnp.abs(jnp.log(jnp.array(list(penalties.values())))) > RUNAWAY)


def rescaled(sweep: Sweep, old: Tuning, new: Tuning, position: Position, outputs: Outputs) -> Position:
    """The position that has the same multipliers and variables under the new penalties."""
    late = sweep.images(outputs, 1)

    def z(k: int) -> Array:
        rest = sweep.excess(late[k], k)
        return position.z[k] + (position.z[k] - rest) * (old.penalties[k] / new.penalties[k] - 1)

    return position._replace(z={k: z(k) for k in position.z})

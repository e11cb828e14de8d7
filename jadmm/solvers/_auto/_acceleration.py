"""Acceleration of a fixed-point iteration w ← T(w), where T is averaged in the norm of `metric`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import Module, PyTree, epsilon, finite_or, inner, real_dtype, replace, unfused
from jadmm.solvers._auto._heuristics import HEURISTICS

WeightedBy = Callable[[PyTree], PyTree]


class Step(NamedTuple):
    """The next point, and whether the accelerator asks for an update of the penalties."""

    point: PyTree
    accelerator: Accelerator
    wants_update: Array
    rejected: Array | bool = False


def _size(residual: PyTree, metric: WeightedBy) -> Array:
    return jax.lax.stop_gradient(jnp.sqrt(jnp.maximum(inner(residual, metric(residual)), 0)))


def _combine(weights: Array, rows: Array) -> Array:
    """weights @ rows."""
    if len(rows) > HEURISTICS.short_memory:
        return weights.astype(rows.dtype) @ rows
    return sum(map(jnp.multiply, weights, rows), jnp.zeros_like(rows[0]))


class Accelerator(Module):
    """No acceleration: the plain iteration. `size` is the norm of the last T(w) − w."""

    size: Array

    def restarted(self, condition: Array) -> Accelerator:
        """Where `condition` holds, the accelerator without what it knew about T, which has changed."""
        return self

    def step(self, point: PyTree, image: PyTree, metric: WeightedBy) -> Step:
        """The next point, from `image` = T(point)."""
        return Step(image, Accelerator(_size(optax.tree.sub(image, point), metric)), jnp.array(False))


class Anderson(Accelerator):
    """Type-II Anderson extrapolation over rings of the last few residuals and images.

    Walker and Ni, "Anderson acceleration for fixed-point iterations". The differences of
    neighbouring entries are taken in the small Gram matrix, which halves the passes over memory.
    """

    residuals: PyTree  # times the metric
    images: PyTree
    gram: Array
    count: Array  # steps since the last restart
    least: Array  # the smallest `size` since the map last changed

    @staticmethod
    def start(point: PyTree, memory: int) -> Anderson:
        dtype = real_dtype(jax.tree.leaves(point)[0].dtype)
        # Flat rows, or XLA copies the whole ring to reshape it for each product.
        ring = jax.tree.map(lambda leaf: jnp.zeros((memory + 1, leaf.size), leaf.dtype), point)
        zero, gram = jnp.zeros((), dtype), jnp.zeros((memory + 1, memory + 1), dtype)
        return Anderson(zero, ring, ring, gram, jnp.zeros((), jnp.int32), zero + jnp.inf)

    def restarted(self, condition: Array) -> Accelerator:
        return replace(self, count=jnp.where(condition, 0, self.count), least=jnp.where(condition, jnp.inf, self.least))

    def step(self, point: PyTree, image: PyTree, metric: WeightedBy) -> Step:
        length, dtype = len(self.gram), self.gram.dtype
        # Flat from the start, or XLA copies it to reshape it for the product.
        flat = unfused(jax.tree.map(lambda a, b: (a - b).ravel(), image, point))
        residual, slot = jax.tree.map(lambda f, a: f.reshape(a.shape), flat, point), self.count % length

        def record(ring: PyTree, entry: PyTree) -> PyTree:
            return jax.tree.map(lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b.ravel(), slot, 0), ring, entry)

        residuals, images = record(self.residuals, metric(residual)), record(self.images, image)
        # On a CPU a matrix product would wake other threads, which doubles the time for an image of 128 × 128.
        products = jax.tree.map(lambda a, b: jnp.sum(a * b.conj(), 1).real, residuals, flat)
        row = jax.lax.stop_gradient(jnp.asarray(sum(jax.tree.leaves(products))))
        age = (slot - jnp.arange(length, dtype=slot.dtype)) % length
        newest, live = age == 0, age < jnp.minimum(self.count, length - 1)
        gram = jnp.where(newest[:, None], row, jnp.where(newest, row[:, None], self.gram))
        size = jnp.sqrt(jnp.maximum(row[slot], 0))
        weights = _least_squares(gram, row, live, size)

        # Taking the newest difference off the image gives back the plain step from the last point.
        # That never raises the residual, which therefore stays bounded whatever the extrapolations do.
        allowed = jnp.minimum(HEURISTICS.rejected_growth * self.size, HEURISTICS.total_growth * self.least)
        rejected = (self.count > 1) & (size > allowed)
        weights = jnp.where(rejected, newest.astype(dtype), weights)
        shares = newest.astype(dtype) - weights + jnp.roll(weights, -1)
        following = jax.tree.map(lambda f, ring: _combine(shares, ring).reshape(f.shape), residual, images)
        count, least = jnp.where(rejected, 0, self.count + 1), jnp.minimum(self.least, size)
        state = Anderson(size, residuals, images, gram, count, least)
        return Step(following, state, jnp.array(False), rejected)


def _least_squares(gram: Array, row: Array, live: Array, size: Array) -> Array:
    """The weights of the `live` differences that best fit the newest residual."""

    def difference(values: Array, axis: int = 0) -> Array:
        return values - jnp.roll(values, 1, axis)

    identity = jnp.eye(len(gram), dtype=bool)
    squares = jnp.abs(jnp.sum(jnp.where(identity, gram, 0), axis=0))
    ridge = max(HEURISTICS.ridge, 100 * epsilon(gram.dtype)) * jnp.maximum(squares, jnp.roll(squares, 1))
    ridge += HEURISTICS.drift_ridge * size**2
    system = jnp.where(live & live[:, None], difference(difference(gram), 1), 0)
    system += jnp.where(identity, jnp.where(live & (ridge > 0), ridge, 1), 0)
    alignment = finite_or(jnp.where(live, difference(row), 0))
    lower = jax.lax.linalg.cholesky(finite_or(system), symmetrize_input=False)
    return finite_or(jax.scipy.linalg.cho_solve((lower, True), alignment))


class Halpern(Accelerator):
    """w ← w₀/(t+2) + (t+1)/(t+2)·(w + reflection·(T(w) − w)), restarted as the residual falls.

    Lu and Yang, "Restarted Halpern PDHG for linear programming".
    """

    anchor: PyTree
    reflection: Array
    count: Array
    first_size: Array

    @staticmethod
    def start(point: PyTree, reflection: float) -> Halpern:
        zero = jnp.zeros((), real_dtype(jax.tree.leaves(point)[0].dtype))
        return Halpern(zero, point, zero + reflection, zero, zero)

    def restarted(self, condition: Array) -> Accelerator:
        return replace(self, count=jnp.where(condition, 0, self.count))

    def step(self, point: PyTree, image: PyTree, metric: WeightedBy) -> Step:
        residual = optax.tree.sub(image, point)
        size = _size(residual, metric)
        fresh = self.count == 0
        anchor = optax.tree.where(fresh, point, self.anchor)
        first_size = jnp.where(fresh, size, self.first_size)
        reflected = optax.tree.add_scale(point, self.reflection, residual)
        following = optax.incremental_update(anchor, reflected, 1 / (self.count + 2))
        enough, enough_if_rising = HEURISTICS.restart_decays
        restart = (size <= enough * first_size) | ((size <= enough_if_rising * first_size) & (size > self.size))
        return Step(following, Halpern(size, anchor, self.reflection, self.count + 1, first_size), restart & ~fresh)

"""Large problems in float32, each with the products and factorisations that one iteration cannot do without."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jadmm
from jadmm import functions as F
from jadmm import models

RANK, SUBSPACE = 10, 16


class Workload(NamedTuple):
    """`solve(*data)` is a `Solution`, or that and a gradient. `bare` takes the first datum to an array of its shape."""

    title: str
    data: tuple[np.ndarray, ...]
    solve: Callable[..., Any]
    bare: Callable[[jax.Array], jax.Array]


def _normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal(shape, np.float32)


def _subspace_step(M: jax.Array) -> jax.Array:
    left = jnp.linalg.qr(M @ M[:SUBSPACE].T)[0]
    return left @ (left.T @ M)


def robust_pca(rng: np.random.Generator, shrink: int) -> Workload:
    side = 4000 // shrink
    M = _normal(rng, side, RANK) @ _normal(rng, RANK, side) + np.float32(10) * (rng.random((side, side)) < 0.05)
    return Workload(f"Robust PCA, {side}²", (M,), lambda M: jadmm.solve(models.robust_pca(M), tol=1e-3), _subspace_step)


def completion(rng: np.random.Generator, shrink: int) -> Workload:
    side = 4000 // shrink
    data = _normal(rng, side, RANK) @ _normal(rng, RANK, side), rng.random((side, side)) < 0.5
    return Workload(
        f"Completion, {side}²",
        data,
        lambda *data: jadmm.solve(models.matrix_completion(*data), tol=1e-3),
        _subspace_step,
    )


def total_variation(rng: np.random.Generator, shrink: int) -> Workload:
    side = 2048 // shrink
    y = np.kron(_normal(rng, 8, 8), np.ones((side // 8,) * 2, np.float32)) + 0.1 * _normal(rng, side, side)
    return Workload(
        f"Total variation, {side}²",
        (y,),
        lambda y: jadmm.solve(models.total_variation(y, 0.1), gap=1e-3),
        lambda y: jnp.fft.irfft2(jnp.fft.rfft2(y) / 2),
    )


def quadratic_programs(rng: np.random.Generator, shrink: int) -> Workload:
    count = 16_384 // shrink**2
    root = _normal(rng, count, 20, 20)
    data = _normal(rng, count, 40, 20), root @ root.mT / 20 + np.eye(20, dtype=np.float32) / 10, _normal(rng, count, 20)

    def loss(G: jax.Array, P: jax.Array, q: jax.Array) -> tuple[jax.Array, jadmm.Solution]:
        x = jadmm.Variable("x", 20)
        solution = jadmm.solve(jadmm.minimize(F.Quadratic(P, q)(x), G @ x <= 1))
        return jnp.sum(solution.x["x"] ** 2), solution

    def bare(G: jax.Array) -> jax.Array:
        return G + 1e-9 * jnp.linalg.cholesky(G.mT @ G)[:, -1:]

    both = jax.vmap(jax.grad(loss, 2, has_aux=True))
    return Workload(f"{count:,} QPs with gradients", data, lambda *data: both(*data)[::-1], bare)


def trend_filtering(rng: np.random.Generator, shrink: int) -> Workload:
    length = 100_000 // shrink
    y = np.sin(np.arange(length, dtype=np.float32) / 50) + 0.1 * _normal(rng, length)

    def bare(y: jax.Array) -> jax.Array:
        beside = jnp.ones_like(y)
        return jax.lax.linalg.tridiagonal_solve(beside.at[0].set(0), 3 * beside, beside.at[-1].set(0), y[:, None])[:, 0]

    return Workload(
        f"Trend filtering, {length:,}", (y,), lambda y: jadmm.solve(models.trend_filtering(y, 1.0), tol=1e-3), bare
    )


WORKLOADS = robust_pca, completion, total_variation, quadratic_programs, trend_filtering

"""Total variation, with its peers."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.linalg import norm

import jadmm
from experiments.benchmarks.race import TOLERANCES, Contender, Workload, solving
from jadmm import models


@jax.jit
def _fast_dual_gradient(noisy: jax.Array, lam: float, tolerance: float) -> jax.Array:
    """Beck and Teboulle, "Fast gradient-based algorithms for constrained total variation image denoising and
    deblurring problems". It tests the duality gap after every ten steps.
    """

    def gradient(x: jax.Array) -> jax.Array:
        return jnp.stack([jnp.pad(jnp.diff(x, axis=0), ((0, 1), (0, 0))), jnp.pad(jnp.diff(x), ((0, 0), (0, 1)))])

    def image(p: jax.Array) -> jax.Array:
        return noisy + jnp.diff(p[0], axis=0, prepend=0.0) + jnp.diff(p[1], axis=1, prepend=0.0)

    def lengths(p: jax.Array) -> jax.Array:
        return jnp.sqrt(p[0] ** 2 + p[1] ** 2)

    def step(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        last, ahead, x, t = state
        p = ahead + gradient(x) / 8
        p, following = p / jnp.maximum(1, lengths(p) / lam), (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        ahead = p + (t - 1) / following * (p - last)
        return p, ahead, image(ahead), following

    def is_open(state: tuple[jax.Array, ...]) -> jax.Array:
        x = image(state[0])
        objective = jnp.sum((x - noisy) ** 2) / 2 + lam * jnp.sum(lengths(gradient(x)))
        return objective - jnp.sum(noisy**2 - x**2) / 2 > tolerance * objective

    zero = jnp.zeros((2, *noisy.shape))
    return image(jax.lax.while_loop(is_open, lambda s: jax.lax.fori_loop(0, 10, step, s), (zero, zero, noisy, 1.0))[0])


def total_variation() -> Workload:
    import skimage

    lam = 0.1
    noisy = skimage.data.camera() / 255 + 0.1 * np.random.default_rng(0).normal(size=(512, 512))

    def objective(x: np.ndarray) -> float:
        steps = [np.diff(x, axis=axis, append=np.take(x, [-1], axis)) for axis in (0, 1)]
        return norm(x - noisy) ** 2 / 2 + lam * np.hypot(*steps).sum()

    @functools.cache
    def lower_bound() -> float:
        """Weak duality makes any feasible multiplier a bound, whoever found it."""
        p = np.array(jadmm.solve(models.total_variation(noisy, lam), tol=1e-4).dual)
        p[0, -1], p[1, :, -1] = 0, 0
        p /= np.maximum(1, np.hypot(*p) / lam)
        divergence = np.diff(p[0], axis=0, prepend=0) + np.diff(p[1], axis=1, prepend=0)
        return (norm(noisy) ** 2 - norm(noisy + divergence) ** 2) / 2

    def peers() -> list[Any]:
        import pylops
        import pyproximal

        def primal_dual(count: int) -> np.ndarray:
            gradient = pylops.Gradient(noisy.shape, edge=False, kind="forward")
            terms = pyproximal.L2(b=noisy.ravel()), pyproximal.L21(ndim=2, sigma=lam), gradient
            # Chambolle and Pock's accelerated steps for a strongly convex term.
            tau = [1.0]
            for _ in range(count - 1):
                tau.append(tau[-1] / np.sqrt(1 + tau[-1]))
            steps = {"tau": np.array(tau), "mu": 0.124 / np.array(tau)}
            solver = pyproximal.optimization.primaldual.PrimalDual
            return solver(*terms, noisy.ravel(), niter=count, **steps).reshape(noisy.shape)

        return [
            Contender("PyProximal", primal_dual, first=64),
            Contender(
                "fast dual gradient in JAX",
                functools.partial(_fast_dual_gradient, noisy, lam),
                TOLERANCES,
                compiles=True,
            ),
        ]

    return Workload(
        "Isotropic TV denoising, 512 × 512",
        "objective to 1e-4",
        1e-4,
        (noisy, lam),
        solving(models.total_variation),
        lambda solution: solution.x["x"],
        lambda x: objective(x) / lower_bound() - 1,
        peers,
        rule="gap",
        runs_to_default=False,
    )

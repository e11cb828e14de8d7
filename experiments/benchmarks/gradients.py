"""Gradients of large problems: their error against central differences, and their cost next to the solve's."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jadmm
from experiments.benchmarks.race import median_time, timed
from jadmm import functions as F
from jadmm import models
from jadmm import operators as ops

STEP = 0.01  # of the weight, each way


class Case(NamedTuple):
    """`build(weight, *data)` is a problem whose variable `name` should come near `truth`."""

    build: Callable[..., jadmm.Problem]
    data: tuple[np.ndarray, ...]
    truth: np.ndarray
    weights: tuple[float, ...]
    name: str = "x"


def photograph(side: int) -> np.ndarray:
    import skimage

    corner = min(100, 512 - side), min(180, 512 - side)
    return skimage.data.camera()[corner[0] :, corner[1] :][:side, :side] / 255


def denoising(side: int) -> Case:
    clean = photograph(side)
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)
    return Case(lambda weight, y: models.total_variation(y, weight), (noisy,), clean, (0.02, 0.2, 0.3))


def deblurring(side: int) -> Case:
    clean, taps = photograph(side), np.exp(-(np.arange(-4, 5) ** 2) / 4.5)
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    blurred = np.asarray(ops.Convolution(kernel)(clean)) + 0.02 * np.random.default_rng(0).normal(size=clean.shape)
    return Case(lambda weight, y, kernel: models.deblurring(y, kernel, weight), (blurred, kernel), clean, (0.01,))


def mri(side: int, coils: int = 8) -> Case:
    """A third of the rows of each coil's spectrum, through a callable, with total variation."""
    rng, grid = np.random.default_rng(0), np.linspace(-1, 1, side)
    plane, centres = grid + 1j * grid[:, None], np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    clean, maps = photograph(side) * np.exp(1j * plane.real), np.exp(-(abs(plane - centres) ** 2) / 2) * centres
    mask = ((rng.random(side) < 0.25) | (abs(np.fft.fftfreq(side)) < 0.05))[:, None]
    noise = rng.normal(size=(*maps.shape, 2)) @ [0.05, 0.05j]

    def build(weight: Any, samples: Any, maps: Any) -> jadmm.Problem:
        x = jadmm.Variable("x", clean.shape, complex)
        spectra = x.apply(lambda x: jnp.where(mask, jnp.fft.fft2(maps * x, norm="ortho"), 0))
        return jadmm.minimize(F.SquaredL2Norm()(spectra - samples) + F.L21Norm(weight)(ops.Gradient()(x)))

    return Case(build, (mask * (np.fft.fft2(maps * clean, norm="ortho") + noise), maps), clean, (0.04,))


def robust_pca(side: int) -> Case:
    rng = np.random.default_rng(0)
    low = rng.normal(size=(side, 5)) @ rng.normal(size=(5, side))
    seen = low + 10 * rng.normal(size=low.shape) * (rng.random(low.shape) < 0.05) + 0.1 * rng.normal(size=low.shape)
    return Case(lambda weight, M: models.robust_pca(M, weight), (seen,), low, (side**-0.5,), "L")


CASES = {
    **{f"Total variation, {side}²": functools.partial(denoising, side) for side in (64, 128, 512)},
    "Deblurring, 128²": functools.partial(deblurring, 128),
    "MRI with 8 coils, 128²": functools.partial(mri, 128),
    "Robust PCA, 200²": functools.partial(robust_pca, 200),
}


def loss(case: Case, weight: Any, data: Any, **options: Any) -> tuple[jax.Array, jax.Array]:
    """The squared error, and the iterations of the solve."""
    solution = jadmm.solve(case.build(weight, *data), **options)
    error = solution.x[case.name] - case.truth.astype(solution.x[case.name].dtype)
    return jnp.mean(abs(error) ** 2), solution.iterations


def rows(title: str, case: Case) -> Iterator[str]:
    """The gradient is in float32 at the default `tol`, and the differences are in float64."""
    ends: list[Any] = []
    single = tuple(part.astype(np.complex64 if np.iscomplexobj(part) else np.float32) for part in case.data)
    own = functools.partial(loss, case, backward=jadmm.Backward(callback=ends.append))
    value, both = jax.jit(own), jax.jit(jax.value_and_grad(own, has_aux=True))
    for weight in case.weights:
        calls = [functools.partial(function, np.float32(weight), single) for function in (value, both)]
        (_, iterations), slope = [call() for call in calls][1]
        alone, together = (median_time(call, timed(call)[0]) for call in calls)
        above, below = (loss(case, weight * (1 + side), case.data, tol=1e-5)[0] for side in (STEP, -STEP))
        error = abs(slope * 2 * STEP * weight / (above - below) - 1)
        cells = f"{weight:.2g}", f"{alone:.2g} s", iterations, ends[-1].iterations, f"{together / alone:.1f}"
        yield f"| {title} | {' | '.join(map(str, cells))} | {100 * error:.2f}% |"


def table() -> Iterator[str]:
    yield "| Problem | Weight | Solve | Iterations | Backward | With the gradient, in solves | Error |"
    yield "| --- " * 7 + "|"
    for title, make in CASES.items():
        yield from rows(title, make())

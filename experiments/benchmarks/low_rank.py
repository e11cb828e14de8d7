"""The low-rank workloads, with their peers."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.linalg import norm

import jadmm
from experiments.benchmarks.race import TOLERANCES, Contender, Stepper, Workload, solving
from jadmm import models

# The first penalty, its growth and the threshold of the paper's rule: the best of a dozen tried on each workload.
PENALTIES = {"completion": (0.1, 1.05, 1e-2), "latent_lrr": (0.005, 1.3, 3e-5)}


def _threshold(matrix: np.ndarray, level: float) -> np.ndarray:
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on a rare matrix of low rank
        return _threshold(matrix.T, level).T
    rank = np.sum(values > level)
    return (left[:, :rank] * (values[:rank] - level)) @ right[:rank]


def _pyrpca(M: np.ndarray, tolerance: float) -> np.ndarray:
    import pyrpca

    return pyrpca.rpca_pcp_ialm(M, max(M.shape) ** -0.5, tol=tolerance, verbose=False)[0]


def robust_pca() -> Workload:
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(500, 25)) @ rng.normal(size=(25, 500))
    M = truth + (rng.random(truth.shape) < 0.05) * rng.uniform(-50, 50, truth.shape)

    return Workload(
        "Robust PCA, 500 × 500",
        "L to 1e-5",
        1e-5,
        (M,),
        solving(models.robust_pca),
        lambda solution: solution.x["L"],
        lambda L: norm(L - truth) / norm(truth),
        lambda: [Contender("pyrpca", functools.partial(_pyrpca, M), TOLERANCES[3:])],
    )


def video(path: Path, frames: int = 200) -> Workload:
    import scipy.io

    M = scipy.io.loadmat(path)["X"][:, :frames] / 255

    def objective(L: np.ndarray) -> float:
        return norm(L, "nuc") + np.abs(M - L).sum() / np.sqrt(max(M.shape))

    reference = functools.cache(lambda: objective(_pyrpca(M, 1e-7)))
    return Workload(
        f"Robust PCA of a video, {M.shape[1]} frames",
        "pyrpca's objective, to 1e-5",
        1e-5,
        (M,),
        solving(models.robust_pca),
        lambda solution: solution.x["L"],
        lambda L: max(objective(L) / reference() - 1, 1e-7),
        lambda: [Contender("pyrpca", functools.partial(_pyrpca, M), TOLERANCES[4:])],
        rule="gap",
        runs_to_default=False,
    )


def completion(side: int = 1000, seen: float = 0.2) -> Workload:
    """Section 6.2 of Lin, Liu and Li: a random non-negative matrix, truncated to rank 10."""
    from scipy.sparse.linalg import svds

    rng = np.random.default_rng(0)
    left, values, right = svds(rng.random((side, side)), 10, rng=0)
    truth = (left * values) @ right
    mask = rng.random(truth.shape) < seen
    M = mask * truth

    def ladmpsap() -> Iterator[np.ndarray]:
        """Their Algorithm 2 for an exact fit, with Theorem 5's weights. See `PENALTIES`."""
        X, Y, fit, copy = (np.zeros_like(M) for _ in range(4))
        penalty, growth, threshold = PENALTIES["completion"]
        while True:
            pull = copy + penalty * (X - Y)
            step = 1 / (3.03 * penalty)
            X, old = _threshold(X - step * (fit + penalty * (mask * X - M) + pull), step), X
            Y = np.maximum(Y + pull / (2.02 * penalty), 0)
            fit, copy = fit + penalty * (mask * X - M), copy + penalty * (X - Y)
            penalty *= growth if penalty * np.sqrt(3.03) * norm(X - old) < threshold * norm(M) else 1
            yield X

    return Workload(
        f"Non-negative completion, {side} × {side}",
        "X to 1e-4",
        1e-4,
        (M, mask),
        solving(functools.partial(models.matrix_completion, nonnegative=True)),
        lambda solution: solution.x["X"],
        lambda X: norm(X - truth) / norm(truth),
        lambda: [Stepper("LADMPSAP in NumPy", ladmpsap)],
    )


def latent_lrr() -> Workload:
    """Section 6.1 of Lin, Liu and Li, with (s, p, d, r) = (5, 50, 250, 5)."""
    rng, mu = np.random.default_rng(0), 0.01
    rotation, bases = np.linalg.qr(rng.normal(size=(250, 250)))[0], [np.linalg.qr(rng.normal(size=(250, 5)))[0]]
    for _ in range(4):
        bases.append(rotation @ bases[-1])
    X = np.hstack([basis @ rng.normal(size=(5, 50)) for basis in bases])
    X += (rng.random(250) < 0.2) * 0.1 * norm(X, axis=0) * rng.normal(size=X.shape)

    def objective(answer: tuple[np.ndarray, np.ndarray]) -> float:
        Z, L = answer
        return norm(Z, "nuc") + norm(L, "nuc") + mu * np.abs(X - X @ Z - L @ X).sum()

    @functools.cache
    def lower_bound() -> float:
        """Weak duality makes any feasible multiplier a bound, whoever found it."""
        Y = np.clip(-np.asarray(jadmm.solve(models.latent_lrr(X, mu)).dual), -mu, mu)
        return np.sum(Y * X) / max(1, norm(X.T @ Y, 2), norm(Y @ X.T, 2))

    def ladmpsap() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Their Algorithm 1. See `PENALTIES`."""
        Z, L, E, dual = (np.zeros_like(X) for _ in range(4))
        weight, residual = 3.06 * norm(X, 2) ** 2, -X
        penalty, growth, threshold = PENALTIES["latent_lrr"]
        while True:
            pull, step, old = dual + penalty * residual, 1 / (weight * penalty), (Z, L, E)
            Z, L = _threshold(Z - step * X.T @ pull, step), _threshold(L - step * pull @ X.T, step)
            E = E - pull / (3.06 * penalty)
            E = np.sign(E) * np.maximum(np.abs(E) - mu / (3.06 * penalty), 0)
            residual = X @ Z + L @ X + E - X
            dual = dual + penalty * residual
            moved = max(
                np.sqrt(w) * norm(a - b) for w, a, b in zip((weight, weight, 3.06), (Z, L, E), old, strict=True)
            )
            penalty *= growth if penalty * moved < threshold * norm(X) else 1
            yield Z, L

    return Workload(
        "Latent LRR (5, 50, 250, 5)",
        "objective to 1e-4",
        1e-4,
        (X, mu),
        solving(models.latent_lrr),
        lambda solution: (solution.x["Z"], solution.x["L"]),
        lambda answer: objective(answer) / lower_bound() - 1,
        lambda: [Stepper("LADMPSAP in NumPy", ladmpsap)],
        rule="gap",
    )

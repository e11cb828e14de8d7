"""The sparse and imaging workloads, with their peers."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import jax
import numpy as np
from numpy.linalg import norm

import jadmm
from experiments.benchmarks.race import Contender, Workload, solving
from jadmm import models

TOLERANCES = [10.0**-power for power in range(1, 13)]


def _sensing(rng: np.random.Generator, rows: int, columns: int, nonzeros: int) -> tuple[np.ndarray, ...]:
    A, x = rng.normal(size=(rows, columns)), np.zeros(columns)
    x[rng.choice(columns, nonzeros, replace=False)] = rng.normal(size=nonzeros)
    return A, A @ x, x


def _highs(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    from scipy.optimize import linprog

    costs, both = np.ones(2 * A.shape[1]), np.hstack([A, -A])
    parts = linprog(costs, A_eq=both, b_eq=b, method="highs-ds", options={"presolve": False}).x
    return np.subtract(*np.split(parts, 2))


def _conic(name: str, problem: Any, variables: Any) -> Contender:
    """A CVXPY problem, compiled once, so that the time is the solver's own."""

    def run(tolerance: float) -> Any:
        keys = ("eps_abs", "eps_rel") if name == "SCS" else ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        with warnings.catch_warnings(action="ignore"):  # the answer is scored outside
            problem.solve(name.upper(), warm_start=False, **dict.fromkeys(keys, tolerance))
        return variables()

    return Contender(name, run, TOLERANCES[1:])


def basis_pursuit() -> Workload:
    A, b, truth = _sensing(np.random.default_rng(0), 300, 1000, 60)

    def peers() -> list[Any]:
        import cvxpy as cp
        import pylops
        import pyproximal
        import spgl1

        def spectral(tolerance: float) -> np.ndarray:
            return spgl1.spg_bp(A, b, opt_tol=tolerance, bp_tol=tolerance, ls_tol=tolerance, iter_lim=20_000)[0]

        def primal_dual(count: int) -> np.ndarray:
            size = np.sqrt(np.linalg.eigvalsh(A @ A.T)[-1])
            terms = pyproximal.L1(), pyproximal.Box(b, b), pylops.MatrixMult(A)
            steps = {"tau": 0.3 / size, "mu": 0.99 / (0.3 * size)}
            return pyproximal.optimization.primaldual.PrimalDual(*terms, np.zeros(1000), niter=count, **steps)

        x = cp.Variable(1000)
        return [
            Contender("spgl1", spectral, TOLERANCES[2:]),
            Contender("PyProximal", primal_dual, first=64),
            Contender("HiGHS", lambda _: _highs(A, b), [0]),
            _conic("SCS", cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == b]), lambda: x.value),
        ]

    return Workload(
        "Basis pursuit, 300 × 1000",
        "x to 1e-5",
        1e-5,
        (A, b),
        solving(models.basis_pursuit),
        lambda solution: solution.x["x"],
        lambda x: norm(x - truth) / norm(truth),
        peers,
    )


def batch(count: int = 1000) -> Workload:
    rng = np.random.default_rng(0)
    As, bs, _ = map(np.stack, zip(*(_sensing(rng, 30, 100, 4) for _ in range(count)), strict=True))

    @functools.cache
    def exact() -> np.ndarray:
        """The linear programs' vertices: an instance may fail to recover its planted vector."""
        return np.stack(list(map(_highs, As, bs)))

    def solve(data: Any, **options: Any) -> jadmm.Solution:
        return jax.vmap(lambda A, b: jadmm.solve(models.basis_pursuit(A, b), **options))(*data)

    return Workload(
        f"{count:,} basis pursuits of 30 × 100",
        "every x to 1e-5",
        1e-5,
        (As, bs),
        solve,
        lambda solution: solution.x["x"],
        lambda x: np.max(norm(x - exact(), axis=1) / norm(exact(), axis=1)),
        lambda: [Contender("HiGHS", lambda _: np.stack(list(map(_highs, As, bs))), [0])],
    )


def lasso(rows: int = 1000, features: int = 4000, nonzeros: int = 100) -> Workload:
    rng = np.random.default_rng(0)
    A, b, _ = _sensing(rng, rows, features, nonzeros)
    b += 0.1 * rng.normal(size=rows)
    lam = 0.1 * np.abs(A.T @ b).max()
    columns = np.asfortranarray(A)  # the layout that coordinate descent wants

    def objective(x: np.ndarray) -> float:
        return norm(A @ x - b) ** 2 / 2 + lam * np.abs(x).sum()

    def fit(library: Any, tolerance: float, **options: Any) -> np.ndarray:
        return library.Lasso(lam / len(b), fit_intercept=False, tol=tolerance, **options).fit(columns, b).coef_

    @functools.cache
    def optimum() -> float:
        from sklearn import linear_model

        return objective(fit(linear_model, 1e-13))

    def peers() -> list[Any]:
        import celer
        import jaxopt
        from sklearn import linear_model

        @jax.jit
        def accelerated(A: jax.Array, count: int) -> jax.Array:
            def misfit(x: jax.Array, A: jax.Array) -> jax.Array:
                return ((A @ x - b) ** 2).sum() / 2

            solver = jaxopt.ProximalGradient(
                misfit, jaxopt.prox.prox_lasso, maxiter=count, tol=0, implicit_diff=False, unroll=False
            )
            return solver.run(np.zeros(features), lam, A).params

        accelerated(A, 1)
        return [
            Contender("scikit-learn", functools.partial(fit, linear_model, copy_X=False), TOLERANCES),
            Contender("celer", functools.partial(fit, celer), TOLERANCES),
            Contender("JAXopt", lambda count: np.asarray(accelerated(A, count)), first=32),
        ]

    return Workload(
        f"Lasso, {rows} × {features}",
        "objective to 1e-6",
        1e-6,
        (A, b, lam),
        solving(models.lasso),
        lambda solution: solution.x["x"],
        lambda x: objective(x) / optimum() - 1,
        peers,
    )


def group_logistic() -> Workload:
    """Section 6.3.1 of Lin, Liu and Li, with (s, p, t, q) = (300, 901, 100, 10)."""
    rng, mu = np.random.default_rng(0), 0.1
    groups = 9 * np.arange(100)[:, None] + np.arange(10)
    chosen = np.isin(np.arange(100), rng.choice(100, 10, replace=False))
    y = np.resize([1.0, -1.0], 300)
    X = rng.uniform(-0.5, 0.5, (300, 901))
    X[:, np.setdiff1d(groups[chosen], groups[~chosen])] += y[:, None]

    def objective(answer: tuple[np.ndarray, float]) -> float:
        w, intercept = answer
        return np.logaddexp(0, -y * (X @ w + intercept)).mean() + mu * norm(w[groups], axis=1).sum()

    @functools.cache
    def peers() -> list[Any]:
        import cvxpy as cp

        w, intercept = cp.Variable(901), cp.Variable()
        loss = cp.sum(cp.logistic(-cp.multiply(y, X @ w + intercept))) / 300
        penalty = cp.sum(cp.norm(cp.reshape(w[groups.ravel()], groups.shape, order="C"), axis=1))
        objective = cp.Minimize(loss + mu * penalty)
        return [_conic(name, cp.Problem(objective), lambda: (w.value, intercept.value)) for name in ("SCS", "Clarabel")]

    optimum = functools.cache(lambda: objective(peers()[1].run(1e-10)))
    return Workload(
        "Overlapping group logistic (300, 901, 100, 10)",
        "objective to 1e-6",
        1e-6,
        (X, y, groups, mu),
        solving(models.overlapping_group_logistic),
        lambda solution: (solution.x["w"], solution.x["intercept"]),
        lambda answer: objective(answer) / optimum() - 1,
        peers,
    )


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

        def chambolle(count: int) -> np.ndarray:
            return skimage.restoration.denoise_tv_chambolle(noisy, lam, eps=0, max_num_iter=count)

        return [Contender("PyProximal", primal_dual, first=64), Contender("scikit-image", chambolle, first=512)]

    return Workload(
        "Isotropic TV denoising, 512 × 512",
        "objective to 1e-4",
        1e-4,
        (noisy, lam),
        solving(models.total_variation),
        lambda solution: solution.x["x"],
        lambda x: objective(x) / lower_bound() - 1,
        peers,
        runs_to_default=False,
    )

"""Sequences of solves in one compiled program: a control loop, and cross-validation over two paths."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.linalg import norm

import jadmm
from experiments.benchmarks.race import TOLERANCES, Contender, Workload
from jadmm import functions as F
from jadmm import models

MASSES, HORIZON, STEPS, RUNS = 6, 20, 30, 8
MOST_FORCE, MOST_STATE = 0.5, 2.5
FOLDS, WEIGHTS = 5, 50


def _springs() -> tuple[np.ndarray, np.ndarray]:
    """A row of masses on springs, four of them pushed, sampled every 0.3 s."""
    stiffness = scipy.linalg.toeplitz(np.pad([-2.0, 1.0], (0, MASSES - 2)))
    rates = np.block([[0 * stiffness, np.eye(MASSES)], [stiffness, 0 * stiffness]])
    A = scipy.linalg.expm(0.3 * rates)
    return A, np.linalg.solve(rates, A - np.eye(len(A)))[:, MASSES + np.array([0, 2, 3, 5])]


def control() -> Workload:
    """Each step plans ahead from the present state, and applies the first force of its plan."""
    A, B = _springs()
    starts = np.random.default_rng(0).uniform(-1, 1, (RUNS, len(A)))

    def plan(now: Any) -> jadmm.Problem:
        states, forces = (
            jadmm.Variable("states", (HORIZON + 1, len(A))),
            jadmm.Variable("forces", (HORIZON, B.shape[1])),
        )
        motion = [states[0] == now, states[1:] == states[:-1] @ A.T + forces @ B.T]
        limits = [forces.within(F.Box(-MOST_FORCE, MOST_FORCE)), states[1:] <= MOST_STATE, states[1:] >= -MOST_STATE]
        return jadmm.minimize(F.SquaredL2Norm()(states) + F.SquaredL2Norm()(forces), motion + limits)

    @jax.jit
    def run(starts: Any, tol: Any = None) -> jadmm.Solution:
        def step(carry: Any, _: None) -> Any:
            solution = jadmm.solve(plan(carry[0]), init=carry[1], tol=tol)
            return (A @ carry[0] + B @ solution.x["forces"][0], solution.shift(HORIZON)), solution

        def loop(start: Any) -> jadmm.Solution:
            return jax.lax.scan(step, (start, jadmm.cold_start(plan(start), tol=tol)), length=STEPS)[1]

        return jax.vmap(loop)(starts)

    def by_osqp(tolerance: float) -> np.ndarray:
        """On the forces and the later states."""
        import osqp

        count = HORIZON * len(A)
        motion = sp.hstack([sp.kron(sp.eye(HORIZON), B), sp.kron(sp.eye(HORIZON, k=-1), A) - sp.eye(count)])
        size, solver, applied = motion.shape[1], osqp.OSQP(), []
        limits = np.where(np.arange(size) < size - count, MOST_FORCE, MOST_STATE)
        rows, sides = sp.csc_matrix(sp.vstack([motion, sp.eye(size)])), np.pad([-limits, limits], ((0, 0), (count, 0)))
        options = {"eps_abs": tolerance, "eps_rel": tolerance, "verbose": False}
        solver.setup(sp.csc_matrix(sp.eye(size)), np.zeros(size), rows, *sides, **options)
        for now in starts:
            for _ in range(STEPS):
                sides[:, : len(A)] = -A @ now
                solver.update(l=sides[0], u=sides[1])
                applied.append(force := solver.solve(raise_error=True).x[: B.shape[1]].copy())
                now = A @ now + B @ force
        return np.reshape(applied, (RUNS, STEPS, -1))

    exact = functools.cache(lambda: by_osqp(1e-10))
    return Workload(
        f"Control loop, {RUNS * STEPS} plans",
        "forces to 1e-5",
        1e-5,
        starts,
        run,
        lambda solutions: solutions.x["forces"][:, :, 0],
        lambda forces: norm(forces - exact()) / norm(exact()),
        lambda: [Contender("OSQP", by_osqp, TOLERANCES)],
    )


def _paths(title: str, X: np.ndarray, y: np.ndarray, penalty: Callable, name: str, peer: Callable) -> Workload:
    """`peer(X, y, weights, tolerance)` gives a row of coefficients for each weight, for a mean loss on centred data."""
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    weights = np.geomspace(1, 1e-3, WEIGHTS) * abs(y @ X).max() / len(y)
    is_fitted = np.not_equal.outer(np.arange(FOLDS), np.random.default_rng(0).permutation(len(y)) % FOLDS)

    @jax.jit
    def run(masks: Any, tol: Any = None) -> jadmm.Solution:
        def path(mask: Any) -> jadmm.Solution:
            model = functools.partial(models.sparse_regression, X, y, intercept=True, sample_weight=mask)
            return jadmm.solve_path(lambda weight: model(penalty(weight)), weights * mask.sum(), tol=tol)

        return jax.vmap(path)(masks)

    def theirs(tolerance: float) -> np.ndarray:
        tables = ([part[rows] - part[rows].mean(axis=0) for part in (X, y)] for rows in is_fitted)
        return np.array([peer(*table, weights, tolerance) for table in tables])

    exact = functools.cache(lambda: theirs(1e-10) @ X.T)
    return Workload(
        title,
        "fits to 1e-5",
        1e-5,
        is_fitted.astype(float),
        run,
        lambda solutions: solutions.x["x"],
        lambda coefficients: norm(coefficients @ X.T - exact()) / norm(exact()),
        lambda: [Contender(name, theirs, TOLERANCES[2:])],
    )


def lasso_path() -> Workload:
    """The ten columns of the diabetes table, and all their products."""
    from sklearn import datasets, linear_model

    def peer(X: np.ndarray, y: np.ndarray, weights: np.ndarray, tolerance: float) -> np.ndarray:
        return linear_model.lasso_path(X, y, alphas=weights, tol=tolerance, max_iter=10**6)[1].T

    X, y = datasets.load_diabetes(return_X_y=True)
    first, second = np.triu_indices(X.shape[1])
    table = np.hstack([X, X[:, first] * X[:, second]])
    return _paths(f"Lasso path, {FOLDS} folds of {WEIGHTS} weights", table, y, F.L1Norm, "scikit-learn", peer)


def group_path() -> Workload:
    """Three powers of each of its columns, as one group."""
    from sklearn import datasets

    def peer(X: np.ndarray, y: np.ndarray, weights: np.ndarray, tolerance: float) -> np.ndarray:
        import celer

        fit, rows = celer.GroupLasso(3, tol=tolerance, fit_intercept=False, warm_start=True, max_iter=500), []
        for fit.alpha in weights:
            rows.append(fit.fit(X, y).coef_.copy())
        return np.array(rows)

    X, y = datasets.load_diabetes(return_X_y=True)
    table = np.column_stack([column**power for column in X.T for power in (1, 2, 3)])
    title = f"Group-lasso path, {FOLDS} folds of {WEIGHTS} weights"
    return _paths(title, table, y, functools.partial(F.GroupNorm, 3), "celer", peer)

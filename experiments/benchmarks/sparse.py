"""The sparse workloads, with their peers."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np
from numpy.linalg import norm

from experiments.benchmarks.peers import conic, mindopt
from experiments.benchmarks.race import TOLERANCES, Contender, Workload, solving
from experiments.data import read_svmlight
from jadmm import models


def sensing(rng: np.random.Generator, rows: int, columns: int, nonzeros: int) -> tuple[np.ndarray, ...]:
    A, x = rng.normal(size=(rows, columns)), np.zeros(columns)
    x[rng.choice(columns, nonzeros, replace=False)] = rng.normal(size=nonzeros)
    return A, A @ x, x


def highs(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    from scipy.optimize import linprog

    costs, both = np.ones(2 * A.shape[1]), np.hstack([A, -A])
    parts = linprog(costs, A_eq=both, b_eq=b, method="highs-ds", options={"presolve": False}).x
    return np.subtract(*np.split(parts, 2))


def basis_pursuit() -> Workload:
    A, b, truth = sensing(np.random.default_rng(0), 300, 1000, 60)

    def peers() -> list[Any]:
        import cvxpy as cp
        import pylops
        import pyproximal
        import spgl1
        from scipy.sparse.linalg import aslinearoperator

        def spectral(tolerance: float) -> np.ndarray:
            operator = aslinearoperator(A)
            operator.imag = np.zeros(1)  # spgl1 asks `np.isreal` about it, and needs an array for an answer
            return spgl1.spg_bp(operator, b, opt_tol=tolerance, bp_tol=tolerance, ls_tol=tolerance, iter_lim=20_000)[0]

        def primal_dual(count: int) -> np.ndarray:
            size = np.sqrt(np.linalg.eigvalsh(A @ A.T)[-1])
            terms = pyproximal.L1(), pyproximal.Box(b, b), pylops.MatrixMult(A)
            steps = {"tau": 0.3 / size, "mu": 0.99 / (0.3 * size)}
            return pyproximal.optimization.primaldual.PrimalDual(*terms, np.zeros(1000), niter=count, **steps)

        def stated(admm: Any, model: Any) -> Any:
            model.setObjective(admm.norm(x := admm.Var(1000), 1))
            model.addConstr(A @ x == b)
            return x

        x = cp.Variable(1000)
        return [
            Contender("spgl1", spectral, TOLERANCES[2:]),
            Contender("PyProximal", primal_dual, first=64),
            Contender("HiGHS", lambda _: highs(A, b), [0]),
            conic("SCS", cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == b]), lambda: x.value),
            mindopt(stated),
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


def lasso(rows: int = 1000, features: int = 4000, nonzeros: int = 100) -> Workload:
    rng = np.random.default_rng(0)
    A, b, _ = sensing(rng, rows, features, nonzeros)
    b += 0.1 * rng.normal(size=rows)
    return _lasso(f"Lasso, {rows} × {features}", A, b, 0.1)


def wide_lasso(rows: int = 40, features: int = 7000) -> Workload:
    """Like a table of gene expressions: a few factors explain most of each column."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, 8)) @ rng.normal(size=(8, features)) / 3 + 0.5 * rng.normal(size=(rows, features))
    return _lasso(f"Lasso, {rows} × {features}, correlated", A, A[:, :10].sum(axis=1) + rng.normal(size=rows), 0.01)


def _lasso(title: str, A: np.ndarray, b: np.ndarray, share: float) -> Workload:
    """The weight is this `share` of the least that makes x zero."""
    lam = share * np.abs(A.T @ b).max()
    columns = np.asfortranarray(A)  # the layout that coordinate descent wants

    def objective(x: np.ndarray) -> float:
        return norm(A @ x - b) ** 2 / 2 + lam * np.abs(x).sum()

    def fit(library: Any, tolerance: float, **options: Any) -> np.ndarray:
        return (
            library.Lasso(lam / len(b), fit_intercept=False, tol=tolerance, max_iter=10**6, **options)
            .fit(columns, b)
            .coef_
        )

    @functools.cache
    def optimum() -> float:
        from sklearn import linear_model

        return objective(fit(linear_model, 1e-13))

    def peers() -> list[Any]:
        import celer
        import skglm
        from sklearn import linear_model

        return [
            Contender("scikit-learn", functools.partial(fit, linear_model, copy_X=False), TOLERANCES),
            Contender("celer", functools.partial(fit, celer), TOLERANCES),
            Contender("skglm", functools.partial(fit, skglm), TOLERANCES, compiles=True),
        ]

    return Workload(
        title,
        "objective to 1e-6",
        1e-6,
        (A, b, lam),
        solving(models.lasso),
        lambda solution: solution.x["x"],
        lambda x: objective(x) / optimum() - 1,
        peers,
    )


def sparse_logistic(path: Path) -> Workload:
    """No intercept, which LIBLINEAR would penalise, and a hundredth of the weight that makes w zero."""
    X, y = read_svmlight(path)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    lam, columns = 0.01 * np.abs(y @ X).max() / 2, X.tocsc()

    def objective(w: np.ndarray) -> float:
        return np.logaddexp(0, -y * (X @ w)).sum() + lam * np.abs(w).sum()

    def liblinear(tolerance: float) -> np.ndarray:
        from sklearn.linear_model import LogisticRegression

        options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
        return LogisticRegression(C=1 / lam, tol=tolerance, **options).fit(X, y).coef_[0]

    def working_sets(tolerance: float) -> np.ndarray:
        import skglm

        return skglm.SparseLogisticRegression(lam / len(y), tol=tolerance, fit_intercept=False).fit(columns, y).coef_[0]

    optimum = functools.cache(lambda: objective(working_sets(1e-11)))
    return Workload(
        f"ℓ1 logistic regression on {path.name.split('.')[0]}",
        "objective to 1e-6",
        1e-6,
        (X, y, lam),
        solving(functools.partial(models.sparse_logistic, intercept=False)),
        lambda solution: solution.x["w"],
        lambda w: objective(w) / optimum() - 1,
        lambda: [
            Contender("LIBLINEAR", liblinear, TOLERANCES),
            Contender("skglm", working_sets, TOLERANCES, compiles=True),
        ],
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
        return [conic(name, cp.Problem(objective), lambda: (w.value, intercept.value)) for name in ("SCS", "Clarabel")]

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

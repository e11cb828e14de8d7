"""Small problems whose answers on the device must be those of the CPU."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jadmm
from jadmm import functions as F
from jadmm import models, solvers
from jadmm import operators as ops

PAPERS = ("LADMPSAP", "GaussSeidel", "ProxJacobi", "MixedADMM", "ProxGaussSeidel", "ADA", "VariableSplitting")
ALLOWED = {"float64": 1e-4, "float32": 3e-3}  # relative errors
Check = Callable[[], tuple[Any, Any]]  # numbers that all solutions share, and the statuses


def _models(dtype: str) -> dict[str, tuple]:
    """Each model's arguments."""
    rng = np.random.default_rng(0)

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=shape).astype(dtype)

    wide, tall, b, y, image, cube = normal(8, 20), normal(30, 6), normal(8), normal(30), normal(12, 12), normal(6, 6, 3)
    low = normal(130, 2) @ normal(2, 130)
    covariance, affinity, identity = tall.T @ tall / 30, abs(np.corrcoef(wide)).astype(dtype), np.eye(6, dtype=dtype)
    sparse, mass = scipy.sparse.csr_array(tall * (tall > 0)), np.full(8, 1 / 8, dtype)
    agents = F.LeastSquares, normal(3, 5, 2), normal(3, 5)
    return {
        "basis_pursuit": (wide, b),
        "basis_pursuit_denoising": (wide, b, 0.5),
        "consensus": agents,
        "deblurring": (image, np.full((3, 5), 1 / 15, dtype), 0.01),
        "distributed_logistic": (tall, y > 0, 0.5, 3),
        "exchange": agents,
        "graph_clustering": (affinity,),
        "graphical_lasso": (covariance, 0.1),
        "isotonic_regression": (y.cumsum(),),
        "l1_analysis": (wide, b, ops.Difference()),
        "lasso": (normal(20, 2100), normal(20), 8.0),
        "latent_graphical_model": (covariance, 0.1, 0.2),
        "latent_lrr": (wide, 0.3),
        "linear_program": (normal(6), tall, -1.0, 1.0),
        "linear_svm": (sparse, y > 0),
        "lrr": (wide, 0.3),
        "matrix_completion": (low, rng.random(low.shape) < 0.5),
        "multi_task_lrr": ([wide[:4], wide[4:]], 0.5, 0.1),
        "multi_view_clustering": ([own / own.sum(1, keepdims=True) for own in (affinity, affinity**2)], 0.1),
        "norm_regression": (tall, y, identity, 2.0),
        "optimal_transport": (mass, mass, abs(normal(8, 8))),
        "overlapping_group_logistic": (tall, y > 0, [[0, 1, 2], [2, 3, 4, 5]], 0.02),
        "poisson_regression": (tall, abs(3 * y).round(), F.L1Norm(0.1)),
        "quadratic_program": (covariance, normal(6), tall, -1.0, 1.0),
        "quantile_regression": (tall, y),
        "robust_pca": (low + 5 * (normal(130, 130) > 2).astype(dtype),),
        "sharing": agents,
        "source_localization": (wide + 1j * wide[::-1], normal(8, 2), 0.8),
        "sparse_logistic": (sparse, y > 0, 0.5),
        "sparse_regression": (wide, b, F.FusedLasso(0.2, 0.2)),
        "sparse_spectral_clustering": (np.diag(affinity.sum(1)) - affinity, 2, 0.1),
        "tensor_completion": (cube, rng.random(cube.shape) < 0.7),
        "tensor_robust_pca": (cube,),
        "total_variation": (image, 0.3),
        "trace_lasso": (tall, y),
        "trend_filtering": (normal(700).cumsum(), 2.0),
    }


def checks(dtype: str) -> dict[str, Check]:
    """With "float32" they compute in single precision, which small problems otherwise would not."""
    arguments = _models(dtype)
    solve = functools.partial(jadmm.solve, precision="single" if dtype == "float32" else None)
    (A, b), image = arguments["basis_pursuit"], arguments["total_variation"][0]

    def optimum(name: str, solver: Any = None) -> tuple[Any, Any]:
        options = {"shared": F.L1Norm()} if name == "sharing" else {}
        solution = solve(getattr(models, name)(*arguments[name], **options), solver, max_iter=50_000)
        return solution.objective, solution.status

    def batch() -> tuple[Any, Any]:
        solution = jax.jit(jax.vmap(lambda b: solve(models.lasso(A, b, 1.0))))(A.T)
        return solution.x["x"], solution.status

    def gradient(build: Callable[[Any], jadmm.Problem], data: np.ndarray) -> tuple[Any, Any]:
        def loss(data: Any) -> tuple[Any, Any]:
            solution = solve(build(data))
            return jnp.sum(jnp.sin(solution.x["x"])), solution.status

        return jax.jit(jax.grad(loss, has_aux=True))(data)

    found: dict[str, Check] = {name: functools.partial(optimum, name) for name in arguments}
    for name in (*PAPERS, "PairwiseADMM"):
        found[name] = functools.partial(optimum, "total_variation", getattr(solvers, name)())
    return found | {
        "a batch": batch,
        "a gradient": functools.partial(gradient, lambda b: models.lasso(A, b, 1.0), b),
        "a large gradient": functools.partial(
            gradient, lambda y: models.total_variation(y, 0.1), np.tile(image, (2, 2))
        ),
    }


def run(check: Check, dtype: str) -> tuple[np.ndarray, str]:
    """The numbers, and what went wrong if anything did."""
    with jax.enable_x64(dtype == "float64"), warnings.catch_warnings():
        warnings.simplefilter("ignore", jadmm.ConvergenceWarning)
        try:
            numbers, status = jax.device_get(check())
        except Exception as error:  # the table should show every failure
            return np.array(np.nan), f"{type(error).__name__}: {error}".splitlines()[0][:80]
    return numbers, "" if np.all(status == jadmm.Status.CONVERGED) else jadmm.Status(int(np.max(status))).name


def start_worker() -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_disable_most_optimizations", True)


def reference(name: str) -> tuple[np.ndarray, str]:
    """In a process of its own, on the CPU and in double precision."""
    return run(checks("float64")[name], "float64")

"""Many small problems under `vmap`, and their gradients."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.linalg import norm

import jadmm
from experiments.benchmarks.peers import moreau_batch
from experiments.benchmarks.race import TOLERANCES, Contender, Workload
from experiments.benchmarks.sparse import highs, sensing
from jadmm import functions as F
from jadmm import models


def basis_pursuits(count: int = 1000) -> Workload:
    rng = np.random.default_rng(0)
    As, bs, _ = map(np.stack, zip(*(sensing(rng, 30, 100, 4) for _ in range(count)), strict=True))

    @functools.cache
    def exact() -> np.ndarray:
        """The linear programs' vertices: an instance may fail to recover its planted vector."""
        return np.stack(list(map(highs, As, bs)))

    def solve(data: Any, **options: Any) -> jadmm.Solution:
        return jax.vmap(lambda A, b: jadmm.solve(models.basis_pursuit(A, b), **options))(*data)

    def peers() -> list[Any]:
        # With x = u − v, the rows are A·u − A·v = b and then u, v ≥ 0.
        pattern = scipy.sparse.vstack([np.ones((30, 200)), scipy.sparse.eye(200)], format="csr")
        solver = moreau_batch(scipy.sparse.csr_array((200, 200)), pattern, 30, count)
        values = np.hstack([np.concatenate([As, -As], axis=2).reshape(count, -1), -np.ones((count, 200))])

        def interior(tolerance: float) -> np.ndarray:
            solver(tolerance).setup(np.zeros((count, 0)), values)
            parts = solver(tolerance).solve(np.ones((count, 200)), np.pad(bs, ((0, 0), (0, 200)))).x
            return np.subtract(*np.split(parts, 2, axis=1))

        simplex = Contender("HiGHS", lambda _: np.stack(list(map(highs, As, bs))), [0])
        return [Contender("Moreau", interior, TOLERANCES[3:]), simplex]

    return Workload(
        f"{count:,} basis pursuits of 30 × 100",
        "every x to 1e-5",
        1e-5,
        (As, bs),
        solve,
        lambda solution: solution.x["x"],
        lambda x: np.max(norm(x - exact(), axis=1) / norm(exact(), axis=1)),
        peers,
    )


class Outcome(NamedTuple):
    answer: jax.Array
    iterations: jax.Array
    converged: jax.Array


def _exactly(P: np.ndarray, q: np.ndarray, G: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x, and the gradient of ½‖x‖² in q. Lawson and Hanson's least-distance form gives the active rows."""
    root = np.linalg.cholesky(P)
    rows = np.vstack([-np.linalg.solve(root, G.T), -h - G @ np.linalg.solve(P, q)])
    active = scipy.optimize.nnls(rows, np.eye(len(rows))[-1])[0] > 0
    system = np.block([[P, G[active].T], [G[active], np.zeros((active.sum(),) * 2)]])
    x = np.linalg.solve(system, np.r_[-q, h[active]])[: len(q)]
    return x, -np.linalg.solve(system, np.pad(x, (0, active.sum())))[: len(q)]


def quadratic_programs(gradients: bool = False, count: int = 512, size: int = 20, rows: int = 40) -> Workload:
    """Minimise ½xᵀPx + qᵀx with Gx ≤ h. The gradient is that of ½‖x‖², in all of the data; the one in q is scored."""
    rng = np.random.default_rng(0)
    roots, G = rng.normal(size=(count, size, size)), rng.normal(size=(count, rows, size))
    P = roots @ roots.mT / size + 0.1 * np.eye(size)
    h = (G @ rng.normal(size=(count, size, 1)))[..., 0] + rng.random((count, rows))
    data = P, rng.normal(size=(count, size)), G, h
    exact = functools.cache(lambda: np.stack([_exactly(*one)[gradients] for one in zip(*data, strict=True)]))

    def batched(minimiser: Any) -> Any:
        """The answers, what else the minimiser returns, and all gradients, so that none is optimised away."""

        def loss(one: Any, options: Any) -> tuple[jax.Array, Any]:
            x, rest = minimiser(*one, **options)
            return x @ x / 2, (x, rest)

        def run(one: Any, options: Any) -> Any:
            slopes, (x, rest) = jax.grad(loss, has_aux=True)(one, options) if gradients else loss(one, options)
            return slopes[1] if gradients else x, rest, slopes

        return jax.jit(jax.vmap(run, (0, None)))

    @batched
    def ours(P: Any, q: Any, G: Any, h: Any, **options: Any) -> Any:
        solution = jadmm.solve(jadmm.Problem([jadmm.Block(F.Quadratic(P, q), G)], jadmm.AtMost(h)), **options)
        return solution.x[0], (solution.iterations, solution.converged)

    def solve(data: Any, **options: Any) -> Outcome:
        answer, rest, _ = ours(data, options)
        return Outcome(answer, *rest)

    def peers() -> list[Any]:
        import qpax

        @functools.cache
        def interior(tolerance: float) -> Any:
            none, options = (jnp.zeros((0, size)), jnp.zeros(0)), {"solver_tol": tolerance, "target_kappa": tolerance}
            run = batched(lambda P, q, G, h: (qpax.solve_qp_primal(P, q, *none, G, h, **options), None))
            return run.lower(data, {}).compile()

        patterns = (scipy.sparse.csr_array(np.ones(matrix.shape[1:])) for matrix in (P, G))
        solver = moreau_batch(*patterns, 0, count, gradients)

        def active_set(tolerance: float) -> np.ndarray:
            solver(tolerance).setup(P.reshape(count, -1), G.reshape(count, -1))
            x = solver(tolerance).solve(data[1], h).x
            return solver(tolerance).backward(x)["dq"] if gradients else x

        return [
            Contender("qpax", lambda tolerance: interior(tolerance)(data, {})[0], TOLERANCES[3:], compiles=True),
            Contender("Moreau", active_set, TOLERANCES[3:]),
        ]

    def error(found: np.ndarray) -> float:
        errors, sizes = norm(found - exact(), axis=1), norm(exact(), axis=1)
        return norm(errors) / norm(sizes) if gradients else np.max(errors / sizes)

    return Workload(
        f"{count} QPs with {size} variables and {rows} inequalities{', and their gradients' if gradients else ''}",
        "gradients to 1e-4" if gradients else "every x to 1e-5",
        1e-4 if gradients else 1e-5,
        data,
        solve,
        lambda outcome: outcome.answer,
        error,
        peers,
    )

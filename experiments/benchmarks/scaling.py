"""How time per iteration, compile time and memory compare with their floors and grow with size."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jadmm
from experiments.benchmarks import low_rank
from experiments.benchmarks import sparse as sparse_workloads
from experiments.benchmarks.race import median_time, timed
from jadmm import functions as F
from jadmm import models


def footprint(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """The compiled call, its seconds to trace and compile, and the megabytes that it holds at its peak."""
    seconds, compiled = timed(lambda: jax.jit(call).lower(*arguments).compile())
    memory = compiled.memory_analysis()
    return (
        compiled,
        seconds,
        (memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes) / 1e6,
    )


def _per_iteration(
    solve: Callable[[Any, int], Any], data: Any, counts: tuple[int, int] = (20, 60)
) -> tuple[float, float]:
    """Milliseconds per iteration, from two runs of different lengths, and megabytes.

    `solve` returns x and its iterations, since a solve that stalls at its precision ends early.
    """
    compiled, _, megabytes = footprint(solve, data, 1)
    short, long = (median_time(run := lambda count=count: compiled(data, count), timed(run)[0]) for count in counts)
    fewer, more = (float(np.mean(compiled(data, count)[1])) for count in counts)
    return 1e3 * (long - short) / (more - fewer), megabytes


def _endless(solver: Any = None) -> Callable[[jadmm.Problem, int], Any]:
    def solve(problem: jadmm.Problem, count: int) -> tuple[Any, jax.Array]:
        solution = jadmm.solve(problem, solver, tol=0, max_iter=count)
        return solution.x, solution.iterations

    return solve


def overhead() -> list[str]:
    """An iteration of basis pursuit against its two products and one thresholding."""
    rng = np.random.default_rng(0)
    lines = ["| Basis pursuit | Bare products and prox | LADMPSAP | Auto |", "| --- | --- | --- | --- |"]
    for rows, columns in ((300, 1000), (1000, 4000)):
        A, b = jnp.asarray(rng.normal(size=(rows, columns))), rng.normal(size=rows)

        def bare(A: jax.Array, count: int, b: np.ndarray = b) -> tuple[jax.Array, int]:
            def step(_: int, x: jax.Array) -> jax.Array:
                return F.L1Norm().prox(x - 1e-4 * ((A @ x - b) @ A), 1e-4)

            return jax.lax.fori_loop(0, count, step, jnp.zeros(A.shape[1])), count

        floor, problem = _per_iteration(bare, A, (50, 350))[0], models.basis_pursuit(A, b)
        times = [_per_iteration(_endless(solver), problem, (50, 350))[0] for solver in (jadmm.solvers.LADMPSAP(), None)]
        lines.append(
            f"| {rows} × {columns} | {floor:.2f} ms | " + " | ".join(f"{t / floor:.1f}×" for t in times) + " |"
        )
    return lines


def growth() -> list[str]:
    """Each workload at two sizes, ten times apart."""
    rng = np.random.default_rng(0)

    def sparse(rows: int) -> tuple[float, float]:
        X = scipy.sparse.random(rows, 2000, 0.01, rng=0)
        return _per_iteration(_endless(), models.lasso(X, rng.normal(size=rows), 1.0), (4, 204))

    def batched(count: int) -> tuple[float, float]:
        def solve(data: Any, iterations: int) -> Any:
            return jax.vmap(lambda A, b: _endless()(models.basis_pursuit(A, b), iterations))(*data)

        return _per_iteration(solve, jax.device_put((rng.normal(size=(count, 30, 100)), rng.normal(size=(count, 30)))))

    def completion(side: int) -> tuple[float, float]:
        M = rng.random((side, 5)) @ rng.random((5, side))
        return _per_iteration(_endless(), models.matrix_completion(M, rng.random(M.shape) < 0.4), (10, 30))

    lines = ["| Ten times the size | ms per iteration | MB |", "| --- | --- | --- |"]
    for title, measure, sizes in (
        ("Sparse lasso, 0.2 and 2 million non-zeros", sparse, (10_000, 100_000)),
        ("100 and 1,000 basis pursuits", batched, (100, 1000)),
        ("Completion, 316² and 1000²", completion, (316, 1000)),
    ):
        small, large = map(measure, sizes)
        lines.append(f"| {title} | {small[0]:.2f} → {large[0]:.2f} | {small[1]:.1f} → {large[1]:.1f} |")

    def compile_time(count: int) -> float:
        blocks = jadmm.stack(lambda A: jadmm.Block(F.L1Norm(), A), rng.normal(size=(count, 30, 10)))
        return footprint(jadmm.solve, jadmm.Problem([blocks], rng.normal(size=30)))[1]

    return [
        *lines,
        "",
        f"Compiling for 10 stacked blocks takes {compile_time(10):.1f} s, and for 1,000 {compile_time(1000):.1f} s.",
    ]


def acceleration() -> list[str]:
    """Auto's accelerators, each run to the default tolerance."""
    lines = ["| Workload | Anderson | Halpern | None |", "| --- | --- | --- | --- |"]
    for workload in (sparse_workloads.basis_pursuit(), low_rank.robust_pca()):
        cells = []
        for solver in map(jadmm.solvers.Auto, ("anderson", "halpern", None)):
            run = functools.partial(workload.solve, solver=solver)
            iterations = timed(run)[1].iterations
            cells.append(f"{median_time(run, timed(run)[0]):.3f} s, {iterations} iterations")
        lines.append(f"| {workload.title} | {' | '.join(cells)} |")
    return lines


def factored(side: int = 10_000) -> list[str]:
    """Completion of a rank-10 matrix from a tenth of its entries, never formed."""
    import resource

    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(side, 10)), rng.normal(size=(10, side))
    seen = [np.flatnonzero(rng.random(side) < 0.1).astype(np.int32) for _ in range(side)]
    rows = np.repeat(np.arange(side, dtype=np.int32), list(map(len, seen)))
    values = np.concatenate([row @ right[:, columns] for row, columns in zip(left, seen, strict=True)])
    seconds, found = timed(
        lambda: jadmm.complete_factored(rows, np.concatenate(seen), values, (side, side), max_rank=12)
    )
    truth = left[:500] @ right
    error = np.linalg.norm(np.asarray(found.left[:500] @ found.right) - truth) / np.linalg.norm(truth)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    status = jadmm.Status(int(found.status)).name
    return [
        f"{side:,} × {side:,} from {len(values):,} entries: {status} with rank {found.rank} after {found.iterations} "
        f"iterations and {seconds:.0f} s; error {error:.0e} on the first 500 rows; the process peaked at {peak:.2f} GB."
    ]

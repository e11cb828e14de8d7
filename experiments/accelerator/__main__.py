"""Check jadmm's answers on JAX's default device against the CPU's, time it, and print one table.

On a machine that has only a CPU, that runs the algorithms of an accelerator in the checks, and the sizes are smaller.
"""

from __future__ import annotations

import argparse
import concurrent.futures
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import jadmm
from experiments.accelerator import checks
from experiments.accelerator.workloads import WORKLOADS, Workload
from jadmm._core import accelerator_algorithms

MOST_WORKERS = 8
BARE_STEPS = 10
Row = tuple[list[str], bool]  # the cells, and whether the answers are right


def _error(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(np.ravel(found - expected)) / np.linalg.norm(np.ravel(expected)))


def checked(names: Sequence[str]) -> Iterator[Row]:
    """Most of the time is compiling, which other processes do for the CPU, and several threads for an accelerator."""
    workers = min(max((os.cpu_count() or 1) // 2, 1), MOST_WORKERS)

    def on_device(name: str, dtype: str) -> tuple[np.ndarray, str]:
        with accelerator_algorithms(True):
            return checks.run(checks.checks(dtype)[name], dtype)

    context, threads = multiprocessing.get_context("spawn"), 1 if jax.default_backend() == "cpu" else workers
    cpu = concurrent.futures.ProcessPoolExecutor(workers, context, checks.start_worker)
    device = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        references = [cpu.submit(checks.reference, name) for name in names]
        runs = [[device.submit(on_device, name, dtype) for dtype in checks.ALLOWED] for name in names]
        for name, reference, own in zip(names, references, runs, strict=True):
            (expected, failure), cells, is_right = reference.result(), [], True
            for run, allowed in zip(own, checks.ALLOWED.values(), strict=True):
                found, fault = run.result()
                fault, error = fault or (failure and f"on the CPU: {failure}"), _error(found, expected)
                cells.append(fault or f"{error:.0e}")
                is_right &= not fault and error <= allowed
            yield [name, *cells, "", "", ""], is_right
    finally:
        for pool in (cpu, device):
            pool.shutdown(cancel_futures=True)


def _timed(function: Callable[..., Any], data: Sequence[Any], device: Any) -> tuple[float, Any]:
    data = jax.block_until_ready(jax.device_put(data, device))
    compiled = jax.jit(function).lower(*data).compile()
    if device.platform != "cpu":  # the first run loads libraries
        jax.block_until_ready(compiled(*data))
    start = time.perf_counter()
    result = jax.block_until_ready(compiled(*data))
    return time.perf_counter() - start, jax.device_get(result)


def timed(workload: Workload) -> Row:
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    runs = {own: _timed(workload.solve, workload.data, own) for own in {device, cpu}}
    solutions = {own: found if isinstance(found, tuple) else (found,) for own, (_, found) in runs.items()}
    with jax.default_matmul_precision("highest"):
        bare = _timed(
            lambda x: jax.lax.fori_loop(0, BARE_STEPS, lambda _, x: workload.bare(x), x), workload.data[:1], device
        )[0]
    (solution, *gradient), (expected, *expected_gradient), seconds = solutions[device], solutions[cpu], runs[device][0]
    error = max(map(_error, [solution.objective, *gradient], [expected.objective, *expected_gradient]))
    is_converged, least = np.all(solution.converged), bare / BARE_STEPS * np.mean(solution.iterations)
    agreement = ("" if device == cpu else f"{error:.0e}") if is_converged else repr(solution)
    speed = "" if device == cpu else f"{runs[cpu][0] / seconds:.2g}×"
    cells = [workload.title, "", agreement, f"{seconds:.3g} s", speed, f"{seconds / least:.1f}×"]
    return cells, bool(is_converged and error <= checks.ALLOWED["float32"])


def main(arguments: Sequence[str] | None = None) -> int:
    names = list(checks.checks("float32"))
    parser = argparse.ArgumentParser("python -m experiments.accelerator", description=__doc__)
    parser.add_argument("names", nargs="*", help="the checks to run, with no timings; by default everything")
    parser.add_argument("--quick", action="store_true", help="small sizes, and no optimisation by the compiler")
    given = parser.parse_args(arguments)
    if unknown := set(given.names) - set(names):
        parser.error(f"there is no check {', '.join(sorted(unknown))}; choose among {', '.join(names)}")
    device, began, wrong = jax.devices()[0], time.perf_counter(), []
    shrink = 16 if given.quick else 4 if device.platform == "cpu" else 1
    print(f"jadmm {jadmm.__version__} with JAX {jax.__version__} on {device.device_kind}, {os.cpu_count()} CPU cores\n")
    print("| Problem | Error in float64 | Error in float32 | Time | Speed over the CPU's | Time over bare kernels | |")
    print("| --- " * 7 + "|")

    def rows() -> Iterator[Row]:
        jax.config.update("jax_disable_most_optimizations", given.quick or device.platform == "cpu")
        yield from checked(given.names or names)
        jax.config.update("jax_disable_most_optimizations", given.quick)
        jax.clear_caches()
        with jax.enable_x64(False):
            for make in () if given.names else WORKLOADS:
                yield timed(make(np.random.default_rng(0), shrink))

    for cells, is_right in rows():
        wrong += [] if is_right else [cells[0]]
        print(f"| {' | '.join(cells)} | {'ok' if is_right else '**wrong**'} |", flush=True)
    print(f"\n{len(wrong)} wrong, in {time.perf_counter() - began:.0f} s")
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())

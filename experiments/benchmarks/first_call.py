"""The first call of each workload in a fresh process: tracing, compiling and running.

As a script, it is that process: `python -P first_call.py CHECKOUT NAME` uses the jadmm of the given checkout.
"""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
LONGEST = 200  # iterations, for a workload that does not run to the default tolerance
LATER_CALLS = 5  # on a shared machine, one alone can be off by a third


class FirstCall(NamedTuple):
    kernels: int
    seconds: float
    cpu_seconds: float
    warm_seconds: float


def table(names: Sequence[str], other: Path | None = None, repeats: int = 3) -> Iterator[str]:
    """Medians for this checkout, and for the `other` one, which is timed in turn with it."""
    checkouts = [ROOT] if other is None else [ROOT, other.resolve()]
    yield "| Workload | Kernels | First call | Its CPU time | Later calls |"
    yield "| --- " * 5 + "|"
    rows = []
    for name in names:
        samples = zip(*([measure(checkout, name) for checkout in checkouts] for _ in range(repeats)), strict=True)
        rows.append([FirstCall(*map(statistics.median_low, zip(*calls, strict=True))) for calls in samples])
        yield _row(name, rows[-1])
    yield _row("All", [FirstCall(*map(sum, zip(*calls, strict=True))) for calls in zip(*rows, strict=True)])


def _row(name: str, calls: Sequence[FirstCall]) -> str:
    def cell(form: str, ours: float, theirs: float | None = None) -> str:
        return form.format(ours) + ("" if theirs is None else f" against {form.format(theirs)} ({ours / theirs:.2f})")

    return f"| {name} | {' | '.join(map(cell, ['{}', *['{:.3g} s'] * 3], *calls))} |"


def measure(checkout: Path, name: str) -> FirstCall:
    environment = {**os.environ, "JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-P", __file__, str(checkout), name]
    return FirstCall(*json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout))


def _measure_here(checkout: str, name: str) -> FirstCall:
    sys.path.insert(0, checkout)
    import jax

    import jadmm  # noqa: F401

    sys.path[0] = str(ROOT)  # the workloads are always this checkout's
    from experiments.benchmarks.race import timed
    from experiments.benchmarks.workloads import FIRST_CALLS

    workload, client = FIRST_CALLS[name](), jax.devices()[0].client
    options = {} if workload.runs_to_default else {"max_iter": LONGEST}
    start = time.process_time()
    seconds = timed(lambda: workload.solve(**options))[0]
    cpu_seconds = time.process_time() - start
    text = "".join(module.to_string() for program in client.live_executables() for module in program.hlo_modules())
    kernels = text.count(" fusion(") - text.count("kind=kCustom")  # the latter call a library
    later = [timed(lambda: workload.solve(**options))[0] for _ in range(LATER_CALLS)]
    return FirstCall(kernels, seconds, cpu_seconds, statistics.median(later))


if __name__ == "__main__":
    print(json.dumps(_measure_here(*sys.argv[1:])))

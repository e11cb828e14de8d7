"""Run the benchmarks, print their tables and plot error against time."""

from __future__ import annotations

import argparse
import dataclasses
import functools
import json
import math
import textwrap
from pathlib import Path
from typing import Any

import jax
import numpy as np

from experiments.benchmarks import expressions, first_call, gradients, scaling, through_cvxpy
from experiments.benchmarks.race import Workload, race_all, timed
from experiments.benchmarks.workloads import FILES, FIRST_CALLS, OPTIONS, RACES

# The first reads the process's peak memory, so it runs before anything else.
STUDIES = {
    "factored": scaling.factored,
    "overhead": scaling.overhead,
    "growth": scaling.growth,
    "acceleration": scaling.acceleration,
    "expressions": expressions.table,
    "gradients": gradients.table,
    "cvxpy": through_cvxpy.table,
}
NAMES = [*STUDIES, "first-call", *RACES]
HEADER = "| Workload | Ratio | jadmm | First call | Stops at | Peers | Accuracy |\n" + "| --- " * 7 + "|"


def race(workload: Workload) -> dict[str, Any]:
    jax.clear_caches()  # a study may have compiled the same problem
    ours = workload.contender()
    loosest = functools.partial(ours.run, ours.tolerances[0])
    compiling = timed(loosest)[0] - timed(loosest)[0]
    results = race_all([ours, *workload.peers()], workload.error, workload.target)
    iterations = timed(lambda: workload.solve(**{workload.rule: results[0].effort}))[1].iterations
    return {
        "title": workload.title,
        "accuracy": workload.accuracy,
        "results": [dataclasses.asdict(result) for result in results],
        "stop": f"`{workload.rule}={results[0].effort:.0e}`, {np.mean(iterations):.0f} iterations".replace("e-0", "e-"),
        "compile": compiling,
    }


def row(record: dict[str, Any]) -> str:
    def seconds(result: dict[str, Any]) -> str:
        given_up = f"not reached (error {result['error']:.0e} after {result['curve'][-1][0]:.0f} s)"
        return f"{result['seconds']:.3g} s" if math.isfinite(result["seconds"]) else given_up

    ours, *peers = record["results"]
    fastest = min(peer["seconds"] for peer in peers)
    bound = "" if math.isfinite(fastest) else "over "
    fastest = min(peer["curve"][-1][0] for peer in peers) if bound else fastest
    cells = [
        record["title"],
        f"**{bound}{fastest / ours['seconds']:.2g}×**",
        seconds(ours),
        f"{record['compile'] + ours['seconds']:.1f} s",
        record["stop"],
        "; ".join(f"{peer['name']} {seconds(peer)}" for peer in sorted(peers, key=lambda peer: peer["seconds"])),
        record["accuracy"],
    ]
    return f"| {' | '.join(cells)} |"


def plot(records: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    rows = math.ceil(len(records) / 3)
    figure = Figure(figsize=(12, 3.2 * rows), layout="constrained")
    for position, record in enumerate(records, 1):
        axes = figure.add_subplot(rows, 3, position, xlabel="seconds", ylabel="least true error")
        axes.set_title(textwrap.fill(record["title"], 40), fontsize=10)
        for result in record["results"]:
            times, errors = np.transpose(result["curve"])
            best = np.minimum.accumulate(np.maximum(errors, 1e-12))
            axes.loglog(times, best, marker="o", markersize=2, label=result["name"])
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(NAMES)}")
    for name, what in FILES.items():
        parser.add_argument(f"--{name}", type=Path, help=f"{what}; its race is skipped without it")
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"), help="where races are kept and plotted")
    parser.add_argument("--against", type=Path, help="another checkout, whose first calls are timed in turn with these")
    parser.add_argument("--repeats", type=int, default=3, help="fresh processes for each first call")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown benchmarks: {', '.join(sorted(unknown))}")
    files = {name: getattr(arguments, name) for name in FILES}
    for name, path in files.items():
        if path and not path.is_file():
            parser.error(f"--{name}: there is no file {path}")
    if arguments.against and not (arguments.against / "jadmm").is_dir():
        parser.error(f"--against: there is no folder jadmm in {arguments.against}")
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    jax.config.update("jax_enable_x64", True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or NAMES:
        if name in STUDIES:
            print(*STUDIES[name](), "", sep="\n", flush=True)
        elif name == "first-call":
            for line in first_call.table(list(FIRST_CALLS), arguments.against, arguments.repeats):
                print(line, flush=True)
        elif (option := OPTIONS.get(name)) and not files[option]:
            print(f"{name}: skipped. Pass --{option} with {FILES[option]}.")
        else:
            record = race(RACES[name](files[option]) if option else RACES[name]())
            (arguments.out / f"{name}.json").write_text(json.dumps(record))
            print(row(record), flush=True)
    records = [json.loads(path.read_text()) for name in RACES if (path := arguments.out / f"{name}.json").exists()]
    if records:
        print("", HEADER, *map(row, records), sep="\n")
        plot(records, arguments.out / "error-against-time.png")


if __name__ == "__main__":
    main()

"""Solve random problems with known optima, and count the false statuses."""

import argparse
import collections
import sys

import jax
import numpy as np

from jadmm import Status
from tests.hunt.scoring import hunt
from tests.hunt.structures import STRUCTURES


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=[""], help="run the structures whose names contain one of these")
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--solver", default="Auto")
    parser.add_argument("--max-iter", type=int, default=3000)
    parser.add_argument("--gap", type=float, help="stop on the gap; an error above three times it is then false")
    parser.add_argument("--precision", nargs="+", choices=["float64", "float32"], default=["float64", "float32"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    options = {name: getattr(arguments, name) for name in ("solver", "max_iter", "gap")}
    totals = {precision: collections.Counter() for precision in arguments.precision}
    for name in (name for name in STRUCTURES if any(pattern in name for pattern in arguments.patterns)):
        for precision, total in totals.items():
            found = hunt(name, getattr(np, precision), arguments.draws, arguments.seed, **options)
            counts = collections.Counter(Status(status).name for status in found.status[~found.is_false])
            total.update(counts, false=int(found.is_false.sum()))
            print(
                f"{name:42}{precision}  {_listed(counts)}; median {np.median(found.iterations):.0f} iterations",
                flush=True,
            )
            for draw in np.flatnonzero(found.is_false):
                objective, infeasibility = found.errors[draw]
                status = Status(found.status[draw]).name
                print(
                    f"  FALSE: draw {draw} is {status} with error {objective:.1e} and infeasibility {infeasibility:.1e}"
                )
        jax.clear_caches()
    for precision, total in totals.items():
        print(f"{precision}: {total.total()} draws: {_listed(total)}")
    return int(any(total["false"] for total in totals.values()))


def _listed(counts):
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())


if __name__ == "__main__":
    sys.exit(main())

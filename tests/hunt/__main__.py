"""Solve random problems with known optima, and count the false statuses and derivatives."""

import argparse
import collections
import sys

import jax
import numpy as np

from jadmm import Status
from tests.hunt import derivatives
from tests.hunt.scoring import hunt
from tests.hunt.structures import DOUBLE_ONLY, STRUCTURES


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=[""], help="run the structures whose names contain one of these")
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--solver", default="Auto", help="a solver's name, or ADMM for Auto without Newton")
    parser.add_argument("--max-iter", type=int, default=3000)
    parser.add_argument("--gap", type=float, help="stop on the gap; an error above three times it is then false")
    parser.add_argument("--data", nargs="+", choices=["float64", "float32"], default=["float64", "float32"])
    parser.add_argument("--precision", choices=["single", "double"], help="as in `solve`")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    totals = collections.defaultdict(collections.Counter)
    for name in [*STRUCTURES, *derivatives.FITS]:
        for data in arguments.data if any(pattern in name for pattern in arguments.patterns) else ():
            if name in STRUCTURES and (data == "float64" or name not in DOUBLE_ONLY):
                totals[f"{data} statuses"] += _statuses(name, data, arguments)
            elif name in derivatives.FITS:
                totals[f"{data} derivatives"] += _derivatives(name, data, arguments)
        jax.clear_caches()
    for title, total in totals.items():
        print(f"{title}: {total.total()} draws: {_listed(total)}")
    return int(any(total["false"] for total in totals.values()))


def _statuses(name, data, arguments):
    options = {key: getattr(arguments, key) for key in ("seed", "solver", "max_iter", "gap", "precision")}
    try:
        found = hunt(name, getattr(np, data), arguments.draws, **options)
    except ValueError as error:
        if "does not cover" not in str(error):
            raise
        return collections.Counter()
    counts = collections.Counter(np.where(found.is_false, "false", [Status(code).name for code in found.status]))
    print(f"{name:42}{data}  {_listed(counts)}; median {np.median(found.iterations):.0f} iterations", flush=True)
    for draw in np.flatnonzero(found.is_false):
        errors = "objective {:.1e}, constraints {:.1e}, x {:.1e}".format(*found.errors[draw])
        print(f"  FALSE: draw {draw} is {Status(found.status[draw]).name} with errors: {errors}")
    return counts


def _derivatives(name, data, arguments):
    found = derivatives.hunt(name, getattr(np, data), arguments.draws, arguments.seed, arguments.precision)
    is_nan = np.isnan(found.errors).any(axis=1)
    counts = collections.Counter(np.select([found.is_false, is_nan], ["false", "NaN"], "right"))
    least = found.decades[is_nan].min(initial=np.inf)
    print(f"{name:42}{data}  {_listed(counts)}; NaN from a condition number of {10**least:.0e}", flush=True)
    for draw in np.flatnonzero(found.is_false):
        print(f"  FALSE: draw {draw} has errors {found.errors[draw]} at {10 ** found.decades[draw]:.0e}")
    return counts


def _listed(counts):
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())


if __name__ == "__main__":
    sys.exit(main())

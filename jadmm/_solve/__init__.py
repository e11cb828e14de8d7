"""The entry points, and the loop that runs every solver."""

from jadmm._solve._driver import Outcome, drive
from jadmm._solve._factored import complete_factored
from jadmm._solve._plot import plot
from jadmm._solve._progress import conclude, watching
from jadmm._solve._solve import (
    ConvergenceWarning,
    checked,
    padding_allowed,
    solution_of,
    solve,
    typed_like,
    warn_unless_converged,
)

__all__ = [
    "ConvergenceWarning",
    "Outcome",
    "checked",
    "complete_factored",
    "conclude",
    "drive",
    "padding_allowed",
    "plot",
    "solution_of",
    "solve",
    "typed_like",
    "warn_unless_converged",
    "watching",
]

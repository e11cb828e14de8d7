"""The entry points, and the loop that runs every solver."""

from jadmm._solve._factored import complete_factored
from jadmm._solve._plot import plot
from jadmm._solve._progress import conclude, watching
from jadmm._solve._solve import ConvergenceWarning, padding_allowed, solve, warn_unless_converged
from jadmm._solve._staged import resumable
from jadmm._solve._task import Task, checked

__all__ = [
    "ConvergenceWarning",
    "Task",
    "checked",
    "complete_factored",
    "conclude",
    "padding_allowed",
    "plot",
    "resumable",
    "solve",
    "warn_unless_converged",
    "watching",
]

"""The entry points, and the loop that runs every solver."""

from jadmm._solve._factored import complete_factored
from jadmm._solve._history import blank_history
from jadmm._solve._plot import plot
from jadmm._solve._progress import watching
from jadmm._solve._sequences import cold_start, prepare, solve_path
from jadmm._solve._setup import Setup
from jadmm._solve._solve import ConvergenceWarning, solve, solve_in_python, warn_unless_converged
from jadmm._solve._task import Task, checked, with_start

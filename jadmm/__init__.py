"""Multi-block convex programs in JAX: minimise Σ f_i(x_i) subject to Σ A_i x_i = b."""

from jadmm import functions, models, operators, solvers
from jadmm._checkpoint import CheckpointError, load, save, solve_with_checkpoints
from jadmm._core import static
from jadmm._derivatives import Backward
from jadmm._expressions import Constraint, Expression, Term, Variable, block, concatenate, maximize, minimize
from jadmm._optimality import kkt_residuals
from jadmm._problem import AtLeast, AtMost, Block, Problem, Solution, Status, stack
from jadmm._solve import ConvergenceWarning, Setup, cold_start, complete_factored, plot, prepare, solve, solve_path
from jadmm.functions._check import check_prox
from jadmm.operators._check import check_adjoint

__version__ = "0.3.0"
__all__ = [
    "AtLeast",
    "AtMost",
    "Backward",
    "Block",
    "CheckpointError",
    "Constraint",
    "ConvergenceWarning",
    "Expression",
    "Problem",
    "Setup",
    "Solution",
    "Status",
    "Term",
    "Variable",
    "block",
    "check_adjoint",
    "check_prox",
    "cold_start",
    "complete_factored",
    "concatenate",
    "functions",
    "kkt_residuals",
    "load",
    "maximize",
    "minimize",
    "models",
    "operators",
    "plot",
    "prepare",
    "save",
    "solve",
    "solve_path",
    "solve_with_checkpoints",
    "solvers",
    "stack",
    "static",
]

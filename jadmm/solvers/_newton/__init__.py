"""The semismooth Newton method."""

from jadmm.solvers._newton._solver import Newton
from jadmm.solvers._newton._system import has_cheap_steps, step_cost

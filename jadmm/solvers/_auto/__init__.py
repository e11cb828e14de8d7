"""The default solver. docs/convergence.md describes the method."""

from jadmm.solvers._auto._admm import ADMM
from jadmm.solvers._auto._plan import make_plan
from jadmm.solvers._auto._reformulation import reformulate
from jadmm.solvers._auto._solver import LEAST_THRESHOLD, Auto
from jadmm.solvers._auto._updates import AutoState

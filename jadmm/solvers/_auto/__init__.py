"""The default solver. docs/convergence.md describes the method."""

from jadmm.solvers._auto._solver import LEAST_THRESHOLD, Auto

__all__ = ["LEAST_THRESHOLD", "Auto"]

"""The test that decides CONVERGED for every solver. docs/convergence.md states it."""

from jadmm._optimality._assessment import Assessment, assess, kkt_residuals
from jadmm._optimality._reporting import WithGap
from jadmm._optimality._residuals import Errors, KKTTest, pairing, relative
from jadmm._optimality._scales import balanced_length, entry_scale

__all__ = [
    "Assessment",
    "Errors",
    "KKTTest",
    "WithGap",
    "assess",
    "balanced_length",
    "entry_scale",
    "kkt_residuals",
    "pairing",
    "relative",
]

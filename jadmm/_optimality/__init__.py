"""Judging a point: the test behind CONVERGED, and the other endings. See docs/convergence.md and docs/statuses.md."""

from jadmm._optimality._assessment import Assessment, assess, errors_of, estimated_errors, kkt_residuals
from jadmm._optimality._baseline import with_baseline
from jadmm._optimality._certificates import verdict
from jadmm._optimality._convexity import bends_down
from jadmm._optimality._monitor import Mark, Monitor
from jadmm._optimality._residuals import Errors, Goal, KKTTest, default_tolerance, pairing, relative
from jadmm._optimality._scales import entry_scale

"""The papers' own stopping rule, for reproducing their experiments."""

from __future__ import annotations

from jax import Array

from jadmm._core import Checked, Numeric, as_parameter, converted
from jadmm.solvers._parts._penalty import Progress


class StepTest(Checked):
    """Stop when ‖Ax − b‖ / ‖b‖ < feasibility and β · max_i √η_i ‖Δx_i‖ / ‖b‖ < stationarity.

    Equations (21), (22), (39) and (40) of Lin, Liu and Li, "Linearized alternating direction method
    with parallel splitting and adaptive penalty"; ‖b‖ counts as 1 when b = 0. The test changes with
    the data's units and can fire far from a solution. The status is then `STOPPED`.

    Example:
        >>> solver = solvers.LADMPSAP(stop=solvers.StepTest(1e-1, 1e-1))
        >>> solution = jax.jit(solve)(Problem([Block(F.L1Norm(), [[1.0, 2.0]])], rhs=[2.0]), solver)
        >>> Status(int(solution.status)).name
        'STOPPED'
    """

    feasibility: Numeric = converted(as_parameter, default=1e-3)
    stationarity: Numeric = converted(as_parameter, default=1e-4)

    def _fires(self, progress: Progress) -> Array:
        return (progress.feasibility < self.feasibility) & (progress.stationarity < self.stationarity)


def as_step_test(stop: object) -> StepTest | None:
    if stop is None or isinstance(stop, StepTest):
        return stop
    raise TypeError(f"stop must be a StepTest or None, not {stop!r:.60}")

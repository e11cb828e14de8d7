"""The default solver, which chooses between ADMM and Newton's method."""

from __future__ import annotations

import math
from typing import ClassVar, Literal

import jax

from jadmm._core import replace, static
from jadmm._linalg import entries
from jadmm._problem import PrimalDual, Problem, Program, Scaling, origin
from jadmm.solvers._auto._admm import ADMM
from jadmm.solvers._auto._plan import AutoPlan, make_plan
from jadmm.solvers._auto._reformulation import reformulate
from jadmm.solvers._base import Solver
from jadmm.solvers._newton import Newton, has_cheap_steps, step_cost

NEWTON_STEPS = 50  # in a typical solve from ADMM's point
PASSES = 4  # operations of one ADMM iteration, for each number in the problem
LEAST_THRESHOLD, MOST_THRESHOLD = 1000, 5000  # ADMM iterations: fewer do not repay compiling, and more risk `max_iter`


class Auto(Solver):
    """The default solver, which needs no tuning: a scaled, accelerated, mixed ADMM, and Newton's method.

    The ADMM splits the blocks into two stages, as in Lu, Feng, Yan and Lin, "A unified alternating direction
    method of multipliers by majorization minimization", and solves each exactly wherever that is cheap.
    The penalties start from the data and adapt both ways. `solve` starts with `Newton` where its steps are cheap, and
    otherwise hands over when ADMM's rate says that Newton would finish sooner. If Newton fails, ADMM goes on.
    `init` and `step` are the ADMM alone. docs/convergence.md says what is guaranteed.

    Args:
        acceleration: "anderson", "halpern" or None.
        memory: How many past iterations Anderson acceleration keeps. By default fewer on large problems.
        newton: Whether Newton's method may be used. Without it, a solve under `jit` compiles sooner.
        working_set: Whether a variable may be solved for in part: a sparse one on a few of its entries at a time, and
            one under the nuclear norm in the row space of its data.

    Example:
        >>> solution = solve(models.basis_pursuit([[1.0, 2.0]], [2.0]), solvers.Auto())
        >>> solution.x["x"].round(3).tolist()
        [0.0, 1.0]
    """

    acceleration: Literal["anderson", "halpern"] | None = static(default="anderson")
    memory: int | None = static(default=None)
    newton: bool = static(default=True)
    working_set: bool = static(default=True)

    _follows_paths: ClassVar[bool] = True
    _keeps_best: ClassVar[bool] = True
    _check_intervals: ClassVar[tuple[int, int]] = (1, 25)

    def __post_init__(self) -> None:
        if self.acceleration not in ("anderson", "halpern", None):
            raise ValueError(f"acceleration must be 'anderson', 'halpern' or None, not {self.acceleration!r}")
        if self.memory is not None and not (isinstance(self.memory, int) and self.memory > 0):
            raise ValueError(f"memory must be a positive integer, not {self.memory!r}")

    def _phases(self, problem: Problem) -> tuple[Solver, ...]:
        if not self.newton:
            return (self,)
        # Whoever sets ADMM's own options wants them used.
        is_default = (self.acceleration, self.memory) == ("anderson", None)
        return (Newton(), self) if is_default and has_cheap_steps(problem._program()) else (self, Newton())

    def _switching_threshold(self, problem: Problem) -> float:
        """What Newton's method would cost, in ADMM's iterations."""
        if (cost := step_cost(program := problem._program())) is None:
            return math.inf
        data = entries(program) + sum(group.struct.size for group in program.groups)
        return min(max(NEWTON_STEPS * cost / (PASSES * data), LEAST_THRESHOLD), MOST_THRESHOLD)

    def _plan(self, program: Program, scaling: Scaling, point: PrimalDual) -> AutoPlan:
        form = reformulate(program := jax.lax.stop_gradient(program))
        x = form.reduced.zeros()
        if scaling.origin is not None:
            x = form.restrict(replace(origin(program), x=scaling.origin)).x
        return make_plan(form.reduced, scaling, form.sources(), x)

    def _method(self, problem: Problem, plan: AutoPlan) -> ADMM:
        return ADMM(problem._program(), plan, self.acceleration, self.memory)

"""The default solver, which chooses among ADMM, the interior-point method and Newton's method."""

from __future__ import annotations

import math
from typing import ClassVar, Literal

import jax

from jadmm._core import is_double, replace, static
from jadmm._linalg import FEW_UNKNOWNS, entries
from jadmm._problem import PrimalDual, Problem, Program, Scaling, Status, origin
from jadmm.solvers._auto._admm import ADMM
from jadmm.solvers._auto._plan import AutoPlan, make_plan
from jadmm.solvers._auto._reformulation import reformulate
from jadmm.solvers._base import Solver
from jadmm.solvers._interior_point import InteriorPoint, cheapest_side, form_of, primal_form, uncovered
from jadmm.solvers._newton import Newton, has_cheap_steps, step_cost

NEWTON_STEPS = 50  # in a typical solve from ADMM's point
AFFORDABLE_STEP, TRIFLING_STEP = 1e9, 1e6  # operations outside a matrix product
CHAIN_WIDTH = 16  # of a band in which a factorisation costs only a few iterations of ADMM
PASSES = 4  # operations of one ADMM iteration, for each number in the problem
LEAST_THRESHOLD, MOST_THRESHOLD = 1000, 5000  # ADMM iterations: fewer do not repay compiling, and more risk `max_iter`


class Auto(Solver):
    """The default solver, which needs no tuning: it chooses among an ADMM, `InteriorPoint` and `Newton`.

    Small problems, and linear, quadratic and conic programs that it can afford to factorise, go to `InteriorPoint`.
    Most others start with a scaled, accelerated ADMM, which hands over if its rate says that a second-order method
    would finish sooner. That ADMM splits the blocks into two stages, as in Lu, Feng, Yan and Lin, "A unified
    alternating direction method of multipliers by majorization minimization", and solves each exactly wherever that is
    cheap. `init` and `step` are the ADMM alone. docs/convergence.md has the whole table, and what is guaranteed.

    Args:
        acceleration: "anderson", "halpern" or None.
        memory: How many past iterations Anderson acceleration keeps. By default fewer on large problems.
        newton: Whether the two second-order methods may be used. Without them, a solve is ADMM alone.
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

    _keeps_best: ClassVar[bool] = True
    _stop_status: ClassVar[Status] = Status.STALLED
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
        is_default, program = (self.acceleration, self.memory) == ("anderson", None), problem._program()
        cost, goes_first = _interior_costs(program)
        if is_default and goes_first:
            return InteriorPoint(), Newton()
        if is_default and has_cheap_steps(program):
            return Newton(), self
        return self, InteriorPoint() if math.isfinite(cost) else Newton()

    def _switching_threshold(self, problem: Problem) -> float:
        """What the fallback would cost, in ADMM's iterations."""
        cost = _interior_costs(program := problem._program())[0]
        if (found := cost if math.isfinite(cost) else step_cost(program)) is None:
            return math.inf
        data = entries(program) + sum(group.struct.size for group in program.groups)
        return min(max(NEWTON_STEPS * found / (PASSES * data), LEAST_THRESHOLD), MOST_THRESHOLD)

    def _plan(self, program: Program, scaling: Scaling, point: PrimalDual) -> AutoPlan:
        form = reformulate(program := jax.lax.stop_gradient(program))
        x = form.reduced.zeros()
        if scaling.origin is not None:
            x = form.restrict(replace(origin(program), x=scaling.origin)).x
        return make_plan(form.reduced, scaling, form.sources(), x)

    def _method(self, problem: Problem, plan: AutoPlan) -> ADMM:
        return ADMM(reformulate(problem._program()), plan, self.acceleration, self.memory)


def _interior_costs(program: Program) -> tuple[float, bool]:
    """That of an interior-point step, and whether the method goes first. It is infinite where Newton's suits better.

    That holds in single precision, on a stack that may be sharded, with a loss that is not piecewise quadratic, and on
    a large regularised fit, unless that is a chain or an affordable quadratic program.
    """
    if not is_double(program.precision) or any(group.batch for group in program.groups) or uncovered(program):
        return math.inf, False
    form = primal_form(program)
    is_suited = min(form_of.sizes(program).values()) <= FEW_UNKNOWNS or (bool(program.rhs) and not form.has_penalties)
    if not form.is_quadratic or not (is_suited or all(group.source.ndim <= 1 for group in program.groups)):
        return math.inf, False
    side = cheapest_side(program)
    # With a quadratic cost ADMM soon settles on a curved cone, as it does for a nearest correlation matrix.
    is_affordable = side.cost <= (TRIFLING_STEP if form.degree == 2 and not form.is_polyhedral else AFFORDABLE_STEP)
    if is_suited or (program.rhs and side.band is not None and side.band.width <= CHAIN_WIDTH):
        return side.cost, is_affordable
    if not (is_affordable and form.is_polyhedral):
        return math.inf, False
    # ADMM soon finds the few active entries of a fit, unless that is a linear program whose loss has kinks.
    losses = [form.program.groups[k].function for k in form.slacks.values()]
    return side.cost, form.degree < 2 and bool(program.rhs) and not all(loss._is_smooth for loss in losses)

"""`problem.solve(method="jadmm")`."""

from __future__ import annotations

import contextlib
import dataclasses
import time
import warnings
import weakref
from typing import Any

import cvxpy as cp
import jax
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution as CvxpySolution

from jadmm import _solve
from jadmm._core import Numeric
from jadmm._problem import ADVICE, Solution, Status
from jadmm.cvxpy._check import better_units, require_agreement
from jadmm.cvxpy._releases import RSOC
from jadmm.cvxpy._translation import Data, Translation

STATUSES = {Status.CONVERGED: cp.OPTIMAL, Status.INFEASIBLE: cp.INFEASIBLE, Status.UNBOUNDED: cp.UNBOUNDED}
OTHER_MODES = {"gp": "geometric programs", "qcp": "quasiconvex programs", "nlp": "non-convex programs"}
WITHOUT_EFFECT = "ignore_dpp", "canon_backend"  # these steer parts of CVXPY that are not used
MOST_RESCALINGS = 3


@dataclasses.dataclass
class _Memory:
    translation: Translation
    solution: Solution | None = None


_memories: weakref.WeakKeyDictionary[cp.Problem, _Memory] = weakref.WeakKeyDictionary()


def solve(
    problem: cp.Problem, solver: Any = None, *, warm_start: bool = False, verbose: bool = False, **options: Any
) -> float:
    """What `problem.solve(method="jadmm", ...)` calls. Sets the status, the value, the variables and the dual values.

    An answer is `"optimal"` only if CVXPY's own values of the objective and the constraints there are those of the
    translated problem. Otherwise this raises a `SolverError`.

    A solve that stops short of its tolerance has the status `"user_limit"`, and warns. jadmm's own solution is in
    `problem.solver_stats.extra_stats`.

    Args:
        problem: A problem that follows the DCP rules, without integer variables.
        solver: One of `jadmm.solvers`, by default `Auto()`.
        warm_start: Whether to start from this problem's last solve by jadmm, or else from the variables' values.
        verbose: Whether to print the problem as it was split, and how the solve ended.
        options: Those of `jadmm.solve`, such as `tol`, `gap` and `max_iter`.

    Example:
        >>> import cvxpy as cp, jadmm.cvxpy
        >>> x = cp.Variable(2)
        >>> problem = cp.Problem(cp.Minimize(cp.norm1(x)), [x[0] + 2 * x[1] == 2])
        >>> print(round(problem.solve(method="jadmm"), 3), problem.status)
        1.0 optimal
    """
    options = own_options(problem, solver, options)
    began = time.perf_counter()
    memory = _memories.get(problem)
    if memory is None or not memory.translation.reduction.still_serves(problem):
        memory = _Memory(Translation(problem))
    _memories[problem], translation = memory, memory.translation
    if not warm_start:
        for unit, _ in translation.reduction.units:
            unit.value = 1.0
    translated = translation.problem(data := translation.data({}))
    if warm_start:
        options.setdefault("init", memory.solution or translation.coordinates.start(problem.variables()))
    if verbose:
        print(translated)
    prepared = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=_solve.ConvergenceWarning):
        solution = _solve.solve(translated, **options)
        iterations = int(solution.iterations)
        for _ in range(MOST_RESCALINGS):
            if not _rescale(problem, translation, data, solution):
                break
            options.pop("init", None)  # it is in the old units
            solution = _solve.solve(translation.problem(data := translation.data({})), **options)
            iterations += int(solution.iterations)
        status = Status(int(solution.status))
        duals = _certificate(problem, translation, data, options) if status == Status.INFEASIBLE else {}
    if verbose:
        print(solution)
    if status in (Status.NON_FINITE, Status.INVALID_INPUT):
        raise cp.SolverError(f"jadmm failed: {solution}. {ADVICE[status]}")
    if status == Status.CONVERGED:
        require_agreement(translation, data, _on_host(solution.x))

    has_point = status not in (Status.INFEASIBLE, Status.UNBOUNDED)
    memory.solution = solution if has_point else None
    value = float(solution.objective) if has_point else np.inf if status == Status.INFEASIBLE else -np.inf
    values = _values(problem, translation, solution) if has_point else {}
    duals = _duals(problem, translation, solution) if has_point else duals
    duals = {each.id: _as_saved(each, duals[each.id]) for each in problem.constraints if each.id in duals}
    times = {cp.settings.SETUP_TIME: prepared - began, cp.settings.SOLVE_TIME: time.perf_counter() - prepared}
    stats = times | {cp.settings.NUM_ITERS: iterations, cp.settings.EXTRA_STATS: solution}
    outcome = CvxpySolution(
        STATUSES.get(status, cp.USER_LIMIT), translation.reduction.sign * value, values, duals, stats
    )
    _unpack(problem, outcome)
    if status not in STATUSES:
        message = f"jadmm did not converge: {solution}. {ADVICE[status].replace('init=solution', 'warm_start=True')}"
        warnings.warn(message, _solve.ConvergenceWarning, stacklevel=3)
    return problem.value


def own_options(problem: cp.Problem, solver: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `jadmm.solve`, without those that CVXPY's own solve takes."""
    options = {name: value for name, value in options.items() if name not in WITHOUT_EFFECT}
    if isinstance(solver, str):
        raise cp.SolverError(f"solver={solver!r} is one of CVXPY's; leave it out, or pass one of jadmm.solvers")
    for name, kind in OTHER_MODES.items():
        if options.pop(name, False):
            raise cp.SolverError(f"jadmm solves problems that follow the DCP rules, and no {kind} ({name}=True)")
    if options.pop("requires_grad", False):
        raise cp.SolverError("for derivatives use jadmm.cvxpy.function and jax.grad, in place of requires_grad=True")
    if options.pop("enforce_dpp", False) and not problem.is_dpp():
        raise cp.error.DPPError("the problem is not DPP, which enforce_dpp=True asks for; jadmm does not need it")
    return options | {"solver": solver}


def _rescale(problem: cp.Problem, translation: Translation, data: Data, solution: Solution) -> bool:
    """Give the cones the units of a solution that their old units may have spoilt. Returns whether any changed."""
    has_point = int(solution.status) in (Status.CONVERGED, Status.MAX_ITERATIONS, Status.STALLED)
    if not translation.reduction.units or not has_point:
        return False
    objective = float(solution.objective) if solution.converged else None
    units = better_units(problem, translation, data, _on_host(solution.x), objective)
    for unit, size in units.items():
        unit.value = size
    return bool(units)


def _unpack(problem: cp.Problem, outcome: CvxpySolution) -> None:
    """Like `problem.unpack`, which fails where CVXPY cannot evaluate the objective."""
    for variable in problem.variables():
        variable.save_value(outcome.primal_vars.get(variable.id))
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
        if constraint.id in outcome.dual_vars:
            constraint.save_dual_value(outcome.dual_vars[constraint.id])
            # These came in one array with the vector's, which may be complex.
            for dual in constraint.dual_variables[:-1] if isinstance(constraint, cp.SOC | RSOC) else ():
                dual.save_value(np.real(dual.value))
    # Just outside its domain the objective is not finite, or is an error, as for the eigenvalues of a matrix that is
    # symmetric only to the tolerance.
    value = np.nan
    with contextlib.suppress(ValueError), np.errstate(invalid="ignore", divide="ignore"):
        value = problem.objective.value if outcome.status in cp.settings.SOLUTION_PRESENT else value
    # CVXPY has no public way to set these.
    problem._value = value if np.isfinite(value).all() else outcome.opt_val
    problem._status, problem._solution = outcome.status, outcome
    problem._solver_stats = SolverStats.from_dict(outcome.attr, "jadmm")


def _on_host(tree: Any) -> Any:
    """In double precision, as CVXPY has all its values."""
    return jax.tree.map(lambda array: np.array(array, np.result_type(array.dtype, float)), tree)


def _values(problem: cp.Problem, translation: Translation, solution: Solution) -> dict[int, Numeric]:
    x, values = _on_host(solution.x), {}
    for variable in problem.variables():
        value = np.asarray(translation.coordinates.value(variable, x))
        # CVXPY cannot project onto several attributes at once.
        has_projection = variable.num_attributes <= 1 and variable.sparse_idx is None and variable.size
        values[variable.id] = variable.project(value) if has_projection else value
    return values


def _duals(problem: cp.Problem, translation: Translation, solution: Solution) -> dict[int, Numeric]:
    multipliers = _on_host(solution.dual)
    duals = {constraint.id: translation.dual_value(constraint, multipliers) for constraint in problem.constraints}
    return {key: dual for key, dual in duals.items() if dual is not None}


def _as_saved(constraint: cp.Constraint, dual: Numeric) -> Numeric | list[Numeric]:
    """In the layout that the constraint's `save_dual_value` reads."""
    if isinstance(constraint, RSOC):
        return [dual[:, 0], dual[:, 1], dual[:, 2:]]
    if isinstance(constraint, cp.PowCone3D | cp.PowConeND):
        return dual.T
    return dual if np.ndim(dual) else dual.item()


def _certificate(
    problem: cp.Problem, translation: Translation, data: Data, options: dict[str, Any]
) -> dict[int, Numeric]:
    """Dual values that prove infeasibility, as CVXPY gives. The largest has magnitude 1."""
    cold = {name: value for name, value in options.items() if name != "init"}
    solution = _solve.solve(translation.problem(data, elastic=True), **cold)
    duals = _duals(problem, translation, solution) if solution.converged else {}
    largest = max((np.abs(dual).max(initial=0) for dual in duals.values()), default=0)
    return {key: dual / (largest or 1) for key, dual in duals.items()}

"""The compiled parts of the loop. An eager solve compiles each when it first needs it."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import Numeric, PyTree, Stage, Static, cast, compiling_ahead, flags, replace, run_if, select
from jadmm._optimality import Assessment, Errors, Mark, Monitor, assess, bends_down, estimated_errors, verdict
from jadmm._parallel import explicit_mesh, on_automatic_axes
from jadmm._problem import History, PrimalDual, Problem, Program, Scaling, Solution, Status, origin
from jadmm._solve._history import recorded
from jadmm._solve._setup import KeptPlan
from jadmm._solve._task import Task, typed_like
from jadmm.solvers._base import Solver, Start, first_point
from jadmm.solvers._parts._weights import first_penalty

RUNNING = -1  # a status that never reaches a solution


class Phase(NamedTuple):
    plan: PyTree
    state: PyTree


class Prepared(NamedTuple):
    """`status` is RUNNING if the data are sound. `penalty` stands in for the solver's own until its method has run."""

    solvers: tuple[Solver, ...]
    scaling: Scaling
    first: Phase
    status: Array
    penalty: Array


class Limits(NamedTuple):
    """Where the steps pause for a test.

    Attributes:
        iterations: The present one, that from which the test is due, and that at which it is made in any case.
        estimates: Those of the method below which the test should pass.
        residuals: The primal and the dual one of the last test.
    """

    iterations: Numeric
    estimates: Numeric
    residuals: Numeric


class Pause(NamedTuple):
    point: PrimalDual
    iteration: Array
    estimates: Array
    stopped: Array
    history: History | None


@Stage
@on_automatic_axes
def prepare(task: Task, start: Start | None, kept: KeptPlan | None) -> Prepared:
    problem, solvers = task.problem, task.solver._phases(task.problem)
    program = solvers[0]._program(problem)
    scaling, point, is_defined = first_point(program, start)
    plan = kept.refreshed(solvers[0], program, scaling, point) if kept else solvers[0]._plan(program, scaling, point)
    first = Phase(plan, solvers[0]._method(problem, plan).init(point, start))
    finite, valid = map(jnp.logical_and, program.flags(), flags(task.solver))
    status = jnp.where(finite & is_defined, jnp.where(valid, RUNNING, Status.INVALID_INPUT), Status.NON_FINITE)
    penalty = jnp.nan if solvers[0] is task.solver else first_penalty(scaling)
    return Prepared(solvers, scaling, first, status.astype(np.int32), cast(penalty, program.precision))


@Stage
@on_automatic_axes
def prepare_fallback(problem: Problem, solver: Solver, scaling: Scaling, point: PrimalDual, is_useful: Array) -> Phase:
    """The fallback at the point if that `is_useful`, and otherwise at a cold start."""
    program = solver._program(problem)
    cold = replace(jax.tree.map(jnp.zeros_like, point), x=scaling.origin or origin(program).x)
    point = replace(select(is_useful, point, cold), penalty=jnp.nan, copy_gap=0.0)
    plan = solver._plan(program, scaling, point)
    return Phase(plan, solver._method(problem, plan).init(point, None))


@jax.jit
@on_automatic_axes
def switching_threshold(problem: Problem, solver: Solver) -> Static[float]:
    return Static(solver._switching_threshold(problem))


@jax.jit
@on_automatic_axes
def stands_alone(problem: Problem, solver: Solver) -> Static[bool]:
    return Static(solver._stands_alone(problem))


@functools.partial(Stage, iterates=True, donate_argnums=(3, 4))
@on_automatic_axes
def advance(
    task: Task, scaling: Scaling, plan: PyTree, state: PyTree, history: History | None, limits: Limits
) -> tuple[PyTree, Pause]:
    """The steps of the task's method up to the next test."""
    program, method = task.solver._program(task.problem), task.solver._method(task.problem, plan)
    Carry = tuple[PyTree, Array, History | None]

    def is_going(carry: Carry) -> Array:
        (state, iteration, _), (first, due, last) = carry, limits.iterations
        wants_test = iteration >= due
        if (estimates := method.estimate(state)) is not None:
            # A NaN calls for the test too.
            wants_test = (wants_test & (estimates[0] < jnp.inf)) | ~jnp.any(estimates >= limits.estimates)
        return (iteration < last) & ~(wants_test & (iteration > first)) & jnp.logical_not(method.stopped(state))

    def step(carry: Carry) -> Carry:
        state, iteration, history = carry
        with jax.named_scope("iteration"):  # for profiles, and for reading the compiled program
            state = method.step(state)
        if history is not None:
            point = method.point(state)
            errors = estimated_errors(program, scaling, point, task.goal)
            history = recorded(history, iteration, _entry(task, program, point, program.objective(point.x), errors))
        return state, iteration + 1, history

    def between_updates(carry: Carry) -> Carry:
        state, iteration, history = carry
        state = run_if(method.is_due(state), lambda: method.update(state, limits.residuals), state)
        return jax.lax.while_loop(lambda c: is_going(c) & ~method.is_due(c[0]), step, (state, iteration, history))  # type: ignore[operator]

    body = step if method.is_due(state) is None else between_updates
    state, iteration, history = jax.lax.while_loop(is_going, body, (state, limits.iterations[0], history))
    estimates = jnp.full(4, jnp.nan, program.precision) if (own := method.estimate(state)) is None else own
    point = _uniform(program, method.point(state))
    return state, Pause(point, iteration, estimates, jnp.asarray(method.stopped(state)), history)


def _uniform(program: Program, point: PrimalDual) -> PrimalDual:
    """The point with the same leaves and types, whichever method gave it."""
    numbers = {name: cast(getattr(point, name), program.precision) for name in ("penalty", "copy_gap", "drift")}
    pairs = zip(program.groups, point.subgradient or (), strict=False)
    subgradient = point.subgradient and tuple(None if group.function._is_smooth else part for group, part in pairs)
    return replace(point, subgradient=subgradient, inner_iterations=cast(point.inner_iterations, np.int32), **numbers)


def _entry(task: Task, program: Program, point: PrimalDual, objective: Array, errors: Errors) -> History:
    metrics = task.metrics(tuple(program.scatter(point.x))) if task.metrics else {}
    return History(objective, errors.primal, errors.dual, point.penalty, errors.gap, metrics)


@Stage
@on_automatic_axes
def test(task: Task, scaling: Scaling, pause: Pause) -> Assessment:
    program = task.solver._program(task.problem)
    return assess(program, scaling, pause.point, task.goal, pause.stopped | (pause.iteration >= task.max_iter))


@Stage
@on_automatic_axes
def certify(
    task: Task, scaling: Scaling, point: PrimalDual, earlier: PrimalDual, monitor: Monitor, now: Mark, is_stuck: Array
) -> Array:
    status = verdict(task.solver._program(task.problem), scaling, point, earlier, monitor, now, is_stuck)
    return jnp.where(status == Status.MAX_ITERATIONS, RUNNING, status)


@Stage
@on_automatic_axes
def objective(task: Task, scaling: Scaling, point: PrimalDual, assessment: Assessment) -> Array:
    program = task.solver._program(task.problem)
    return program.objective(assessment.answer(program, scaling, point).x)


@Stage
def finish(task: Task, start: Start | None, *rest: PyTree) -> Solution:
    """The solution, on the caller's explicit mesh if there is one."""
    return typed_like(task.problem, _solution(task, start, *rest), explicit_mesh((task, start)))


@on_automatic_axes
def _solution(
    task: Task, start: Start | None, scaling: Scaling, state: PyTree, last: Pause, assessment: Assessment, status: Array
) -> Solution:
    program = task.solver._program(task.problem)
    point, errors, layout = assessment.answer(program, scaling, last.point), assessment.errors, program.layout
    is_concave = (status == Status.CONVERGED) & bends_down(program, scaling, point.x)
    return Solution(
        _x=program.to_user(point.x),
        _dual=layout.by_constraint(point.dual),
        status=jnp.where(is_concave, Status.INVALID_INPUT.value, status),
        iterations=last.iteration,
        inner_iterations=point.inner_iterations,
        objective=assessment.objective,
        primal_residual=errors.primal,
        dual_residual=errors.dual,
        gap=errors.gap,
        penalty=point.penalty,
        history=last.history
        and recorded(last.history, last.iteration - 1, _entry(task, program, point, assessment.objective, errors)),
        state=task.solver._restart(program, start, state, point),
        _order=(layout.names, layout.constraints),
    )


def compile_ahead(task: Task, start: Start | None, kept: KeptPlan | None, history: History | None) -> None:
    """Compile side by side the stages that every solve needs."""
    precision = task.goal.tol.dtype
    limits = Limits(np.zeros(3, np.int32), np.zeros(4, precision), np.zeros(2, precision))
    with compiling_ahead() as compiled:
        solvers, scaling, first, *_ = compiled(prepare, task, start, kept)
        _, pause = compiled(advance, task._replace(solver=solvers[0]), scaling, *first, history, limits)
        compiled(test, task, scaling, pause)

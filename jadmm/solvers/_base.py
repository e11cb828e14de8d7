"""A solver holds the user's options and picks a method. A method is one iteration, which the loop of a solve runs."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jadmm import _core
from jadmm._core import Checked, Module, Numeric, PyTree, cast, known, own_settings, real_dtype, replace, run_if, select
from jadmm._parallel import per_device
from jadmm._problem import (
    Arrays,
    Optionals,
    PrimalDual,
    Problem,
    Program,
    Restart,
    Scaling,
    Solution,
    Status,
    defined_start,
    is_lost,
    measure_scaling,
    origin,
    with_smooth_functions_moved,
)

StateT = TypeVar("StateT")


class Start(Module):
    """A warm start, with one array per written block. One that `is_blank` counts as none."""

    x: Arrays
    dual: Arrays | None = None
    penalty: Numeric = jnp.nan
    normals: Optionals | None = None
    state: PyTree = None
    is_blank: Numeric = False

    @staticmethod
    def of(problem: Problem, init: PyTree, solver: Solver) -> Start | None:
        layout = problem._layout
        if not isinstance(init, Solution):
            return None if init is None else Start(layout.pack(init, "init"))
        start = Start(layout.pack(init.x, "init"), layout.pack_dual(init.dual, "init.dual"))
        start = replace(start, is_blank=known(init.iterations) == 0)
        if not isinstance(init.state, Restart):
            return replace(start, state=init.state)
        penalty = init.penalty if init.state.solver == type(solver).__name__ else jnp.nan
        penalty = cast(penalty, real_dtype(start.x[0].dtype))
        normals = init.state.normals if init._order[0] == layout.names else None
        return replace(start, penalty=penalty, normals=normals)

    def point(self, program: Program) -> PrimalDual:
        """The start in a program's terms. A failed solve's non-finite values count as absent."""
        dual = origin(program).dual if self.dual is None else self.dual
        normal = tuple(
            jnp.stack(parts).reshape(group.struct.shape) if parts and all(p is not None for p in parts) else None  # type: ignore[arg-type]
            for group, run in zip(program.groups, program.blocks, strict=True)
            for parts in [[self.normals[position] for position in run] if self.normals else []]
        )
        values = program.gather(self.x), dual, normal
        x, dual, normal = jax.tree.map(
            lambda a: jnp.where(jnp.isfinite(a) & jnp.logical_not(self.is_blank), a, 0), values
        )
        return PrimalDual(program.with_slack(x), dual, cast(self.penalty, program.precision), normal)


class State(Module):
    """A built-in solver's state, for your own loop.

    Attributes:
        x: The current variables, shaped like `solution.x`.
        dual: The current multipliers, shaped like `solution.dual`.
        penalty: The penalty that the next step will use.
        inner_iterations: Iterations of inner solvers so far.
        stopped: Whether the method's own stopping rule has fired.
    """

    x: PyTree
    dual: PyTree
    penalty: Array
    inner_iterations: Array
    stopped: Array
    _plan: PyTree
    _iterate: PyTree


class Method(Generic[StateT]):
    """A pure state machine on one problem. The loop carries only its state, so shared data are never batched."""

    def init(self, point: PrimalDual, start: Start | None) -> StateT:
        """The state at a point. `start` is what the user gave, if the point comes from that."""
        raise NotImplementedError

    def step(self, state: StateT) -> StateT:
        raise NotImplementedError

    def point(self, state: StateT) -> PrimalDual:
        raise NotImplementedError

    def estimate(self, state: StateT) -> Array | None:
        """Four numbers that cost nothing and go with the errors: primal, dual, of the gap and of x.

        The loop finds their factors from its tests, and tests again once they say that the point will pass. So 0 asks
        for a test, and infinity says that the point is not worth one.
        """
        return None

    def stopped(self, state: StateT) -> Array | bool:
        """Whether the method's own stopping rule has fired."""
        return False

    def is_due(self, state: StateT) -> Array | None:
        """Whether `update` must come before the next step; None if the method has none."""
        return None

    def update(self, state: StateT, residuals: Array) -> StateT:
        """New penalties and factors, outside the innermost loop. `residuals` are the last test's two, or NaN."""
        return state


class Solver(Checked):
    """The base of the built-in solvers."""

    _keeps_plan: ClassVar[bool] = True  # whether its plan serves for other vectors and weights
    _keeps_best: ClassVar[bool] = False  # whether a solve returns an earlier point in place of a far worse last one
    _stop_status: ClassVar[Status] = Status.STOPPED  # if its method stops at a point that fails the test
    _check_intervals: ClassVar[tuple[int, int]] = (1, 5)  # iterations between tests: at first, and later

    def init(self, problem: Problem, init: PyTree = None) -> State:
        """The state before the first step; `init` is as in `solve`."""
        _core.require(self)
        return _init(self, problem, Start.of(problem, init, self))

    def step(self, problem: Problem, state: State) -> State:
        """One iteration. `problem` may differ from that given to `init` in `rhs` and in its weights."""
        if not isinstance(state, State):
            raise TypeError(
                "step takes a state from `init` or `step`; to go on from a solution use `init(problem, solution)`"
            )
        return _step(self, problem, state)

    def _program(self, problem: Problem) -> Program:
        """The program to solve. Raises ValueError if the problem is outside the method's theorem."""
        return problem._program()

    def _plan(self, program: Program, scaling: Scaling, point: PrimalDual) -> PyTree:
        """The norms and factorisations that are computed once for a problem."""
        return None

    def _method(self, problem: Problem, plan: Any) -> Method:
        raise NotImplementedError

    def _phases(self, problem: Problem) -> tuple[Solver, ...]:
        """The solver whose method runs first, and its fallback if there is one."""
        return (self,)

    def _switching_threshold(self, problem: Problem) -> float:
        """The estimated remaining iterations beyond which its method gives way to a fallback."""
        return math.inf

    def _stands_alone(self, problem: Problem) -> bool:
        """Whether a fallback is needed too seldom for a traced solve to compile one."""
        return math.isinf(self._switching_threshold(problem))

    def _restart(self, program: Program, start: Start | None, state: PyTree, point: PrimalDual) -> PyTree:
        """What a solution keeps for a warm start."""
        normal = point.normal or (None,) * len(point.x)
        filled = program.scatter([x if part is None else part for x, part in zip(point.x, normal, strict=True)])
        present = {p for run, part in zip(program.blocks, normal, strict=True) if part is not None for p in run}
        normals = tuple(array if position in present else None for position, array in enumerate(filled))
        return Restart(normals if present else None, type(self).__name__)


def first_point(program: Program, start: Start | None) -> tuple[Scaling, PrimalDual, Array | bool]:
    """The program's scaling, the point to start from, and whether the smooth parts are finite there."""
    point = origin(program) if start is None else start.point(program)
    scaling = measure_scaling(program, None if start is None else point.x)
    if start is not None and program.rhs:
        is_dropped = is_lost(*jax.lax.stop_gradient((program, scaling, point.x)))
        point = replace(point, x=select(is_dropped, program.zeros(), point.x))
    if scaling.origin is None:
        return scaling, point, True
    x, is_defined = defined_start(with_smooth_functions_moved(program), point.x, scaling.origin)
    return scaling, replace(point, x=x), is_defined


def _state(program: Program, method: Method, plan: PyTree, iterate: PyTree) -> State:
    point = method.point(iterate)
    x, dual = program.to_user(point.x), program.layout.by_constraint(point.dual)
    inner_iterations = jnp.asarray(point.inner_iterations, jnp.int32)
    return State(x, dual, point.penalty, inner_iterations, jnp.asarray(method.stopped(iterate)), plan, iterate)


@jax.jit
@per_device
def _init(solver: Solver, problem: Problem, start: Start | None) -> State:
    with own_settings():
        program = solver._program(problem)
        scaling, point, _ = first_point(program, start)
        method = solver._method(problem, plan := solver._plan(program, scaling, point))
        return _state(program, method, plan, method.init(point, start))


@jax.jit
@per_device
def _step(solver: Solver, problem: Problem, state: State) -> State:
    with own_settings():
        program, method, iterate = solver._program(problem), solver._method(problem, state._plan), state._iterate
        if (is_due := method.is_due(iterate)) is not None:
            untested = jnp.full(2, jnp.nan, program.precision)
            iterate = run_if(is_due, lambda: method.update(state._iterate, untested), iterate)
        return _state(program, method, state._plan, method.step(iterate))

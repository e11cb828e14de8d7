"""The solver protocol, and how the driver runs a solver."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jadmm import _core
from jadmm._core import Checked, Module, Numeric, PyTree, cast, own_settings, replace, select
from jadmm._parallel import per_device
from jadmm._problem import (
    Arrays,
    Optionals,
    PrimalDual,
    Problem,
    Program,
    Restart,
    Solution,
    Units,
    defined_start,
    is_lost,
    measure_units,
    origin,
    with_smooth_functions_moved,
)

PlanT = TypeVar("PlanT")
SetupT = TypeVar("SetupT")
IterateT = TypeVar("IterateT")
Carry = tuple[PyTree, Array]  # an iterate and its number


class Start(Module):
    """A warm start, with one array per written block."""

    x: Arrays
    dual: Arrays | None = None
    penalty: Numeric = jnp.nan
    normals: Optionals | None = None
    state: PyTree = None
    earlier: Start | None = None

    @staticmethod
    def of(problem: Problem, init: PyTree, solver: Solver) -> Start | None:
        layout = problem._layout
        if not isinstance(init, Solution):
            return None if init is None else Start(layout.pack(init, "init"))
        start = Start(layout.pack(init.x, "init"), layout.pack_dual(init.dual, "init.dual"))
        if not isinstance(init.state, Restart):
            return replace(start, state=init.state)
        penalty = init.penalty if init.state.solver == type(solver).__name__ else jnp.nan
        normals = init.state.normals if init._order[0] == layout.names else None
        started_from = init.state.origin if init._order == (layout.names, layout.constraints) else None
        earlier, now = None, (start.x, start.dual)
        if solver._follows_paths and jax.tree.map(jnp.shape, started_from) == jax.tree.map(jnp.shape, now):
            x, dual = jax.tree.map(lambda then, like: cast(then, like.dtype), started_from, now)
            earlier = Start(x, dual, normals=normals)
        return replace(start, penalty=penalty, normals=normals, earlier=earlier)

    def point(self, program: Program) -> PrimalDual:
        """The start in a program's terms. A failed solve's non-finite values count as absent."""
        dual = origin(program).dual if self.dual is None else self.dual
        normal = tuple(
            jnp.stack(parts).reshape(group.struct.shape) if parts and all(p is not None for p in parts) else None  # type: ignore[arg-type]
            for group, run in zip(program.groups, program.blocks, strict=True)
            for parts in [[self.normals[position] for position in run] if self.normals else []]
        )
        x, dual, normal = jax.tree.map(
            lambda a: jnp.where(jnp.isfinite(a), a, 0), (program.gather(self.x), dual, normal)
        )
        earlier = self.earlier.point(program) if self.earlier else None
        return PrimalDual(program.with_slack(x), dual, cast(self.penalty, program.precision), normal, earlier=earlier)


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


class Solver(Checked, Generic[PlanT, SetupT, IterateT]):
    """The base of the built-in solvers, each a pure state machine.

    A subclass splits its work by how often it is needed: `_prepare` once per problem (norms and
    factorisations), `_assemble` once per solve (cheap rearrangement of the data), and `_advance`
    once per iteration. Only the iterate is carried by the loop, so shared data is never batched.
    """

    _follows_paths: ClassVar[bool] = False  # whether a warm start uses the start before it too
    _keeps_best: ClassVar[bool] = False  # whether a solve returns an earlier point in place of a far worse last one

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

    def _prepare(self, program: Program, units: Units, start: PrimalDual) -> PlanT:
        raise NotImplementedError

    def _assemble(self, program: Program, plan: PlanT) -> SetupT:
        raise NotImplementedError

    def _start(self, setup: SetupT, start: PrimalDual) -> IterateT:
        raise NotImplementedError

    def _advance(self, setup: SetupT, iterate: IterateT) -> IterateT:
        raise NotImplementedError

    def _point(self, setup: SetupT, iterate: IterateT) -> PrimalDual:
        raise NotImplementedError

    def _is_due(self, iterate: IterateT) -> Array | None:
        """Whether `_review` must run before the next iteration; None if the method has no reviews."""
        return None

    def _awaits_test(self, iterate: IterateT, tol: Array, untested: Array) -> Array | bool:
        """Whether the test should come now, `untested` iterations after the last one and before the stride's end."""
        return False

    def _shortest_stride(self, iterate: IterateT) -> Array | int:
        """The iterations from here to the next test that the method does not ask for."""
        return 1

    def _informed(self, iterate: IterateT, errors: Array) -> IterateT:
        """The iterate once it knows the three errors, with 0 for one that need not fall, and the dual residual."""
        return iterate

    def _review(self, setup: SetupT, iterate: IterateT) -> IterateT:
        """Occasional work, which the driver keeps out of its innermost loop."""
        return iterate

    def _run(self, problem: Problem, start: Start | None) -> tuple[Run, PyTree]:
        """The solver made ready for a problem, and its first iterate."""
        program = self._program(problem)
        point = origin(program) if start is None else start.point(program)
        units = measure_units(program, None if start is None else point.x)
        if start is not None and program.rhs:
            is_dropped = is_lost(*jax.lax.stop_gradient((program, units, point.x)))
            point = replace(point, x=select(is_dropped, program.zeros(), point.x))
        is_defined: Array | bool = True
        if units.origin is not None:
            x, is_defined = defined_start(with_smooth_functions_moved(program), point.x, units.origin)
            point = replace(point, x=x)
        plan = self._prepare(program, units, point)
        setup = self._assemble(program, plan)
        return Run(self, program, units, plan, setup, start, is_defined), self._start(setup, point)

    def _resume(self, problem: Problem, units: Units, plan: PyTree) -> Run:
        """The same from the units and the plan of an earlier run."""
        program = self._program(problem)
        return Run(self, program, units, plan, self._assemble(program, plan))


@dataclasses.dataclass
class Run:
    """A solver made ready for one problem."""

    solver: Solver
    program: Program
    units: Units
    plan: PyTree
    setup: Any
    start: Start | None = None
    is_defined: Array | bool = True  # whether the smooth parts are finite at the start

    def advance(self, iterate: PyTree) -> PyTree:
        with jax.named_scope("iteration"):  # for profiles, and for reading the compiled program
            return self.solver._advance(self.setup, iterate)

    def advanced(self, iterate: PyTree, iteration: Array, until: Array, tol: Array) -> Carry:
        """The iterate and its number at `until`, or earlier if the method stops or awaits a test."""
        solver = self.solver

        def going(carry: Carry) -> Array:
            awaits_test = jnp.logical_and(carry[1] > iteration, self.awaits_test(carry[0], tol, carry[1] - iteration))
            return (carry[1] < until) & ~self.stopped(carry[0]) & ~awaits_test

        def advance(carry: Carry) -> Carry:
            return self.advance(carry[0]), carry[1] + 1

        def between_reviews(carry: Carry) -> Carry:
            carry = _reviewed(solver, self.setup, carry[0]), carry[1]
            return jax.lax.while_loop(lambda carry: going(carry) & ~solver._is_due(carry[0]), advance, carry)  # type: ignore[operator]

        body = advance if solver._is_due(iterate) is None else between_reviews
        return jax.lax.while_loop(going, body, (iterate, iteration))

    def awaits_test(self, iterate: PyTree, tol: Array, untested: Array) -> Array | bool:
        return self.solver._awaits_test(iterate, tol, untested)

    def shortest_stride(self, iterate: PyTree) -> Array | int:
        return self.solver._shortest_stride(iterate)

    def informed(self, iterate: PyTree, errors: Array) -> PyTree:
        return self.solver._informed(iterate, errors)

    def point(self, iterate: PyTree) -> PrimalDual:
        return self.solver._point(self.setup, iterate)

    def stopped(self, iterate: PyTree) -> Array:
        return _stopped(iterate)

    def flags(self) -> tuple[Array, Array]:
        """Whether the problem and the solver's parameters are finite, and whether they are valid."""
        finite, valid = map(jnp.logical_and, self.program.flags(), _core.flags(self.solver))
        return finite & self.is_defined, valid

    def restart(self, iterate: PyTree, point: PrimalDual) -> PyTree:
        normal = point.normal or (None,) * len(point.x)
        filled = self.program.scatter([x if part is None else part for x, part in zip(point.x, normal, strict=True)])
        present = {p for run, part in zip(self.program.blocks, normal, strict=True) if part is not None for p in run}
        normals = tuple(array if position in present else None for position, array in enumerate(filled))
        started_from = None
        if self.solver._follows_paths:
            started_from = path_origin(self.start, tuple(self.program.scatter(point.x)), point.dual)
        return Restart(normals if present else None, type(self.solver).__name__, started_from)


def path_origin(start: Start | None, x: Arrays, dual: Arrays) -> tuple[Arrays, Arrays]:
    """Where a solve began. A cold start is no point of a path, so the answer stands in for it."""
    return (x, dual) if start is None or start.dual is None else (start.x, start.dual)


def _reviewed(solver: Solver[PlanT, SetupT, IterateT], setup: SetupT, iterate: IterateT) -> IterateT:
    due = solver._is_due(iterate)
    return iterate if due is None else jax.lax.cond(due, lambda: solver._review(setup, iterate), lambda: iterate)


def _state(program: Program, point: PrimalDual, plan: PyTree, iterate: PyTree) -> State:
    x, dual = program.to_user(point.x), program.layout.by_constraint(point.dual)
    return State(
        x, dual, point.penalty, jnp.asarray(point.inner_iterations, jnp.int32), _stopped(iterate), plan, iterate
    )


def _stopped(iterate: PyTree) -> Array:
    return jnp.asarray(getattr(iterate, "stopped", False))


@jax.jit
@per_device
def _init(solver: Solver, problem: Problem, start: Start | None) -> State:
    with own_settings():
        run, first = Solver._run(solver, problem, start)  # one method alone, even if a solve may use two
        return _state(run.program, run.point(first), run.plan, first)


@jax.jit
@per_device
def _step(solver: Solver, problem: Problem, state: State) -> State:
    with own_settings():
        program = solver._program(problem)
        setup = solver._assemble(program, state._plan)
        iterate = solver._advance(setup, _reviewed(solver, setup, state._iterate))
        return _state(program, solver._point(setup, iterate), state._plan, iterate)

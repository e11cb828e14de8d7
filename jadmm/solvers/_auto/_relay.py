"""Auto's two methods in turn: the first, then the second if the first is slow, then the first again if that fails.

Under `jit` the state holds both. An eager solve holds only the one that is running, so that the other is not compiled.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import PyTree, cast, epsilon, replace, select, squared, zeros
from jadmm._linalg import entries, run_if
from jadmm._problem import PrimalDual, Program, Status, Units, origin
from jadmm.solvers._auto._heuristics import HEURISTICS
from jadmm.solvers._base import Run, Solver
from jadmm.solvers._newton import Newton, step_cost
from jadmm.solvers._parts._weights import natural_penalty

FIRST, SECOND, LAST = 0, 1, 2  # the stages


class Leg(NamedTuple):
    plan: PyTree
    iterate: PyTree


class Pace(NamedTuple):
    """How the running method is getting on.

    Attributes:
        residuals: Its least residual so far, and that at the last mark.
        marks: For ADMM, the iteration at that mark. For Newton, the inner iterations then, and the tests since.
        shortfall: For ADMM, the iterations that it still seems to need. For Newton, the share of its allowance spent.
    """

    residuals: Array
    marks: Array
    shortfall: Array

    @staticmethod
    def start(dtype: np.dtype) -> Pace:
        return Pace(jnp.full(2, jnp.inf, dtype), jnp.zeros(2, np.int32), jnp.zeros((), dtype))

    def of_admm(self, residual: Array, iteration: Array, tol: Array) -> Pace:
        """At the end of each window, extrapolate its rate."""
        least, span = jnp.minimum(self.residuals[0], residual), iteration - self.marks[0]
        is_due = span >= jnp.maximum(HEURISTICS.shortest_window, self.marks[0] // 2)
        distance = _distance(least, tol)
        needed = span.astype(tol.dtype) * distance / jnp.log(self.residuals[1] / least)
        # A plateau may end at any time, so ADMM has its share of the cost before it is given up.
        needed = jnp.fmin(needed, iteration.astype(tol.dtype) / HEURISTICS.trial_share)
        return Pace(
            jnp.stack([least, jnp.where(is_due, least, self.residuals[1])]),
            jnp.where(is_due, iteration, self.marks),
            jnp.where(distance > 0, jnp.where(is_due, needed, 0), -1),
        )

    def of_newton(self, residual: Array, inner_iterations: Array, tol: Array) -> Pace:
        """Each halving of the residual renews the allowance."""
        has_halved = residual < self.residuals[1] / 2
        marks = jnp.where(has_halved, jnp.pad(inner_iterations[None], (0, 1)), self.marks + np.array([0, 1], np.int32))
        spent = (inner_iterations - marks[0]) / HEURISTICS.idle_products + marks[1] / HEURISTICS.idle_tests
        least = jnp.where(has_halved, residual, self.residuals)
        return Pace(least, marks, jnp.where(_distance(residual, tol) > 0, spent.astype(residual.dtype), -1))


def _distance(residual: Array, tol: Array) -> Array:
    """In logarithms, to the tolerance or to the least residual that the other method could be expected to reach."""
    return jnp.log(residual / jnp.maximum(tol, epsilon(tol.dtype) ** HEURISTICS.reachable))


class RelayState(NamedTuple):
    """`patience` is the shortfall beyond which the running method yields, and `penalty` is ADMM's latest."""

    first: PyTree | None
    second: Leg | None
    stage: Array
    pace: Pace
    patience: Array
    penalty: Array


@dataclasses.dataclass(kw_only=True)
class Relay(Run):
    """`methods` are the first and the second. The plan and the setup are the first one's."""

    methods: tuple[Solver, Solver]

    def begin(self, iterate: PyTree) -> RelayState:
        """The state of an eager solve. Until it matters, the patience is the least that it could be."""
        dtype, is_newton = self.program.precision, isinstance(self.methods[0], Newton)
        patience = cast(1 if is_newton else HEURISTICS.patience[0], dtype)
        # Until ADMM has run, a warm start of it should find about the penalty that it would choose.
        units = self.units
        penalty = HEURISTICS.first_penalty * natural_penalty(units, units.group_parts[0])
        penalty *= squared(units.rows[0]) if units.rows else 1
        return RelayState(iterate, None, jnp.zeros((), np.int32), Pace.start(dtype), patience, cast(penalty, dtype))

    def whole(self, state: RelayState) -> RelayState:
        patience = self.patience()
        state = state._replace(patience=cast(patience, self.program.precision))
        if math.isinf(patience):
            return state
        blank = _first_leg.eval_shape(self.methods[1], self.program, self.units, _bare(self.point(state)))
        return state._replace(second=jax.tree.map(zeros, blank))

    def patience(self) -> float:
        """The first method's. For ADMM it is what Newton would cost, in iterations, and infinite if it is no use."""
        if isinstance(self.methods[0], Newton):
            return 1
        if (cost := step_cost(self.program)) is None:
            return math.inf
        data = entries(self.program) + sum(g.struct.size for g in self.program.groups)
        return float(np.clip(HEURISTICS.newton_steps * cost / (HEURISTICS.passes * data), *HEURISTICS.patience))

    def _legs(self, state: RelayState) -> list[tuple[bool, Run, PyTree]]:
        """For each method that the state holds: whether it is the second, its run and its iterate."""
        (first, second), program, legs = self.methods, self.program, []
        if state.first is not None:
            legs.append((False, Run(first, program, self.units, self.plan, self.setup), state.first))
        if state.second is not None:
            plan, iterate = state.second
            legs.append((True, Run(second, program, self.units, plan, second._assemble(program, plan)), iterate))
        return legs

    def _of_running(self, state: RelayState, values: list[PyTree]) -> PyTree:
        return values[0] if len(values) == 1 else select(state.stage == SECOND, values[1], values[0])

    def advanced(self, state: RelayState, iteration: Array, until: Array, tol: Array) -> tuple[RelayState, Array]:
        for is_second, run, iterate in (legs := self._legs(state)):
            is_running = len(legs) == 1 or (state.stage == SECOND) == is_second
            iterate, iteration = run.advanced(iterate, iteration, jnp.where(is_running, until, iteration), tol)
            state = _with_leg(state, is_second, iterate)
        return state, iteration

    def informed(self, state: RelayState, errors: Array) -> RelayState:
        for is_second, run, iterate in self._legs(state):
            is_running = (state.stage == SECOND) == is_second
            state = _with_leg(state, is_second, run.informed(iterate, jnp.where(is_running, errors, jnp.nan)))
        return state

    def awaits_test(self, state: RelayState, tol: Array, untested: Array) -> Array:
        return self._of_running(
            state, [run.awaits_test(iterate, tol, untested) for _, run, iterate in self._legs(state)]
        )

    def shortest_stride(self, state: RelayState) -> Array | int:
        return self._of_running(
            state, [cast(run.shortest_stride(iterate), np.int32) for _, run, iterate in self._legs(state)]
        )

    def point(self, state: RelayState) -> PrimalDual:
        def uniform(run: Run, iterate: PyTree) -> PrimalDual:
            """The same leaves, whichever method gives them."""
            point, dtype = run.point(iterate), self.program.precision
            pairs = zip(self.program.groups, point.subgradient or (), strict=True)
            return replace(
                point,
                penalty=state.penalty if isinstance(run.solver, Newton) else cast(point.penalty, dtype),
                subgradient=tuple(None if group.function._is_smooth else part for group, part in pairs),
                copy_gap=cast(point.copy_gap, dtype),
                drift=cast(point.drift, dtype),
                speed=cast(point.speed, dtype),
                inner_iterations=cast(point.inner_iterations, np.int32),
            )

        return self._of_running(state, [uniform(run, iterate) for _, run, iterate in self._legs(state)])

    def noted(self, state: RelayState, point: PrimalDual, residual: Array, iteration: Array, tol: Array) -> RelayState:
        paces = [
            state.pace.of_newton(residual, point.inner_iterations, tol)
            if isinstance(run.solver, Newton)
            else state.pace.of_admm(residual, iteration, tol)
            for _, run, _ in self._legs(state)
        ]
        return state._replace(pace=self._of_running(state, paces), penalty=point.penalty)

    def yields(self, state: RelayState, status: Array) -> Array:
        """Rounding may stall one method before the other. Only Newton's own steps can overflow on sound data."""
        is_newton = (state.stage == SECOND) != isinstance(self.methods[0], Newton)
        has_failed = (status == Status.STALLED.value) | (is_newton & (status == Status.NON_FINITE.value))
        has_failed &= jnp.isfinite(state.patience) & (state.pace.shortfall >= 0)
        return has_failed | ((status == Status.MAX_ITERATIONS.value) & (state.pace.shortfall > state.patience))

    def handed_over(self, state: RelayState, best: PrimalDual, residual: Array, yields: Array | bool) -> RelayState:
        """The next stage, if the running method `yields`. The second starts from `best`, if that is any good."""
        program, units = self.program, self.units

        def leg() -> Leg:
            cold = replace(jax.tree.map(jnp.zeros_like, best), x=units.origin or origin(program).x)
            start = select(residual < HEURISTICS.useful_residual, _bare(best), _bare(cold))
            return _first_leg(self.methods[1], program, units, start)

        is_first, second = state.stage == FIRST, state.second
        if yields is True:
            second = second or leg()
        elif second is None:
            return state
        else:
            second = run_if(yields & is_first, leg, second)
        patience = jnp.where(is_first & isinstance(self.methods[1], Newton), 1, jnp.inf).astype(state.patience.dtype)
        following = state.stage + 1, Pace.start(state.patience.dtype), patience
        stage, pace, patience = select(jnp.asarray(yields), following, (state.stage, state.pace, state.patience))
        return state._replace(second=second, stage=stage, pace=pace, patience=patience)


def _with_leg(state: RelayState, is_second: bool, iterate: PyTree) -> RelayState:
    if not is_second:
        return state._replace(first=iterate)
    assert state.second is not None
    return state._replace(second=state.second._replace(iterate=iterate))


def _bare(point: PrimalDual) -> PrimalDual:
    return PrimalDual(point.x, point.dual, jnp.full((), jnp.nan, point.x[0].real.dtype), point.normal)


@functools.partial(jax.jit, inline=True)  # so that asking for its shapes and running it share one trace
def _first_leg(method: Solver, program: Program, units: Units, start: PrimalDual) -> Leg:
    plan = method._prepare(program, units, start)
    return Leg(plan, method._start(method._assemble(program, plan), start))

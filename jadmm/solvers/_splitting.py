"""The iteration that the papers' methods share.

A method says in which stages its blocks move (`_stages`), with which proximal terms (`_metrics`), and
how far the multiplier moves (`_dual_step`). Penalty, averaging, stopping and smooth parts are done here.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import Numeric, PyTree, cast, converted, norm, replace, select, squared, static
from jadmm._problem import Arrays, Group, PrimalDual, Problem, Program, Units
from jadmm.functions import Zero
from jadmm.solvers._base import Solver
from jadmm.solvers._copies import Lifted, lift
from jadmm.solvers._inexact import as_inexact
from jadmm.solvers._iterate import Iterate, Plan, Setup, in_metric, stationarity_of
from jadmm.solvers._metric import Metric, own_metric, total_norm
from jadmm.solvers._penalty import Progress, as_rule
from jadmm.solvers._stage import Carried, Guard, Rows, Stage, Sweep, image_of, run_stage, shifted
from jadmm.solvers._stopping import StepTest, as_step_test
from jadmm.solvers._structure import factorised_update, inner_update, uncoupled
from jadmm.solvers._update import Subproblem, Update, first_result
from jadmm.solvers._weights import Linearisation, lipschitz_estimates, natural_penalty, squared_norms

LOOSE_WEIGHT = 1e-3  # η for a block that nothing else weighs, so that its subproblem has a solution
COPY_SCALE = 0.5  # of ‖A_i‖: a heavier copy damps its block, and a lighter one is slow to enforce the domain


class Splitting(Solver):
    """The base of the papers' solvers."""

    penalty: Any = converted(as_rule, default=None)
    _: KW_ONLY
    stop: StepTest | None = converted(as_step_test, default=None)
    ergodic: bool = static(default=False)
    inexact: Any = converted(as_inexact, default=None)

    def _stages(self, program: Program, norms: Sequence[Rows]) -> tuple[Stage, ...]:
        """The order of the updates; by default all at once."""
        return (Stage(tuple(range(len(program.groups)))),)

    def _linearised(self, program: Program, smooth: Program, stages: Sequence[Stage]) -> tuple[bool, ...]:
        """For each group, whether its constraints are linearised."""
        return (False,) * len(program.groups)

    def _metrics(
        self, program: Program, stages: Sequence[Stage], norms: Sequence[Rows], linearised: Sequence[bool]
    ) -> list[Metric]:
        return list(map(own_metric, program.groups, norms, linearised))

    def _lipschitz(self, smooth: Program, units: Units, x: Arrays) -> Arrays:
        return lipschitz_estimates(smooth, units, x)

    def _linearises_smooth(self) -> bool:
        """Whether the blocks' own smooth parts are linearised, or stay in their subproblems."""
        return True

    def _fixed_weight(self) -> Numeric | None:
        """A proximal weight that does not follow the penalty."""
        return None

    def _smooth_weight(self, lipschitz: Array) -> Array:
        """The proximal weight that a linearised smooth part needs."""
        return lipschitz

    def _dual_step(self) -> Numeric:
        return 1.0

    def _guard(self) -> Guard | None:
        return None

    def _extra(self, program: Program) -> Any:
        return None

    def _absolute_scale(self, setup: Setup, index: int, penalty: Array) -> Numeric:
        """s in `Inexact`, if it is absolute."""
        return 1.0

    def _first_carried(self, setup: Setup, start: PrimalDual) -> Any:
        """What `_sweep` keeps between iterations besides x and λ."""

        def first(stage: Stage) -> Carried:
            guard = self._guard()
            safety = guard.backtracking.start if guard and guard.backtracking else 1
            image = image_of(setup.program, stage, [start.x[index] for index in stage.groups])
            return Carried(image, jnp.full(() if stage.first is None else 2, safety, setup.program.precision))

        return tuple(map(first, setup.plan.stages))

    def _residual(self, program: Program, carried: Any) -> Arrays:
        return program.residual(program.total(part.image for part in carried))

    def _sweep(self, setup: Setup, sweep: Sweep, old: Iterate) -> Iterate:
        """Each stage in turn against λ + β(Ax − b) at the newest x; then λ ← λ + γβ(Ax − b)."""
        stages, results, carried = setup.plan.stages, list(old.results), list(old.carried)
        estimate = optax.tree.add_scale(old.dual, old.penalty, self._residual(setup.program, carried))
        for position, (stage, before) in enumerate(zip(stages, old.carried, strict=True)):
            own = [results[index] for index in stage.groups]
            own, carried[position] = run_stage(sweep, stage, own, before, estimate, self._guard(), stage is stages[-1])
            estimate = shifted(estimate, old.penalty, carried[position].image, before.image)
            for index, result in zip(stage.groups, own, strict=True):
                results[index] = result
        residual = self._residual(setup.program, carried)
        dual = optax.tree.add_scale(old.dual, cast(self._dual_step(), old.penalty.dtype) * old.penalty, residual)
        return old._replace(results=tuple(results), dual=dual, carried=tuple(carried))

    def _multipliers(self, setup: Setup, iterate: Iterate) -> PyTree:
        """The dual variables in the method's own metric."""
        return iterate.dual

    def _copy_scales(self, program: Program, units: Units) -> Arrays | None:
        """For each block that needs a copy, a scale at which one penalty suits its constraints and the copy's."""

        def scale(group: Group, part: int) -> Array:
            size = total_norm(group, squared_norms(group))
            unconstrained = natural_penalty(units, part) / _first_penalty(units)
            return jnp.sqrt(jnp.where(size > 0, COPY_SCALE**2 * size, unconstrained))

        pairs = zip(program.groups, units.group_parts, strict=True)
        return tuple(scale(group, part) for group, part in pairs if group.domain is not None)

    def _views(self, program: Program, copy_scales: Arrays | None) -> tuple[Lifted, Program, Program]:
        """The first three fields of `Setup`."""
        lifted = lift(program, scales=copy_scales)
        program = lifted.program
        stripped = replace(program, groups=tuple(replace(group, smooth=None) for group in program.groups))
        if self._linearises_smooth():
            return lifted, stripped, program
        return lifted, replace(program, groups=tuple(map(_with_smooth_as_function, program.groups))), stripped

    def _prepare(self, program: Program, units: Units, start: PrimalDual) -> Plan:
        lifted, program, smooth = self._views(program, self._copy_scales(program, units))
        norms = list(map(squared_norms, program.groups))
        stages = self._stages(program, norms)
        linearised = self._linearised(program, smooth, stages)
        lipschitz = self._lipschitz(smooth, units, lifted.lift_point(start).x)
        metrics = self._metrics(program, stages, norms, linearised)

        def plan_group(index: int, group: Group) -> tuple[Update, Metric, Array, Array]:
            size, (coupling, weight) = total_norm(group, norms[index]), metrics[index]
            loose = coupling * size + weight + lipschitz[index] == 0
            metric = Metric(coupling * (size > 0), jnp.where(loose, LOOSE_WEIGHT, weight))
            size = jnp.where(size > 0, size, 1)
            length = group.per_member(1 if self.inexact.absolute else _length(units, group, index))
            choose = functools.partial(self._update, linearised[index], self._is_proportional(smooth, index))
            return group.map(choose, metric, size, length), metric, size, length

        updates, planned, sizes, lengths = zip(*itertools.starmap(plan_group, enumerate(program.groups)), strict=True)
        penalty, extra = _first_penalty(units), self._extra(program)
        return Plan(penalty, lifted.scales, stages, linearised, updates, planned, lipschitz, sizes, lengths, extra)

    def _is_proportional(self, smooth: Program, index: int) -> bool:
        """Whether all of a group's proximal terms follow the penalty."""
        return self._fixed_weight() is None and smooth.coupling is None and smooth.groups[index].smooth is None

    def _update(
        self, linearised: bool, proportional: bool, member: Group, metric: Metric, size: Array, length: Array
    ) -> Update:
        direct = factorised_update(uncoupled(member) if linearised else member, *metric, proportional)
        reach = length * (self.inexact.criterion == "B")
        return direct or inner_update(member)(size, reach, member.per_member(self.inexact.max_iter), not linearised)

    def _assemble(self, program: Program, plan: Plan) -> Setup:
        return Setup(*self._views(program, plan.copy_scales), plan)

    def _start(self, setup: Setup, start: PrimalDual) -> Iterate:
        program, plan, start = setup.program, setup.plan, setup.lifted.lift_point(start)
        zero, count = jnp.zeros((), program.precision), jnp.zeros((), jnp.int32)
        smooth = None
        if setup.smooth.has_smooth:
            smooth = Linearisation(*setup.smooth.smooth_gradient(start.x), plan.lipschitz)
        first = Iterate(
            results=tuple(map(first_result, program.groups, plan.updates, start.x)),
            dual=start.dual,
            carried=self._first_carried(setup, start),
            penalty=self.penalty._first(plan.penalty, start.penalty),
            rule=None,
            smooth=smooth,
            average=(start.x, start.dual, zero) if self.ergodic else None,
            iteration=count,
            inner_iterations=count,
            stopped=jnp.array(False),
        )
        return first._replace(rule=self.penalty._memory(self._progress(setup, first, zero)))

    def _advance(self, setup: Setup, old: Iterate) -> Iterate:
        plan = setup.plan
        forms = tuple(self._form(setup, old, index) for index in range(len(plan.updates)))
        weights = tuple(metric.weight for metric in plan.metrics)
        sweep = Sweep(setup.program, plan.updates, forms, weights, plan.linearised, old.penalty)
        new = self._sweep(setup, sweep, old)
        counts = [result.inner_iterations for result in new.results if result.inner_iterations is not None]
        spent = old.inner_iterations + sum(jnp.sum(count, dtype=jnp.int32) for count in counts)
        new = new._replace(iteration=old.iteration + 1, inner_iterations=spent)
        if old.smooth is None:
            return self._bookkeep(setup, sweep, old, new)
        # A step that shows the Lipschitz estimates to be too small is rejected, and they grow.
        smooth = Linearisation(*setup.smooth.smooth_gradient(new.x), old.smooth.lipschitz)
        growth = old.smooth.shortfall(setup.smooth, smooth, optax.tree.sub(new.x, old.x))
        raised = replace(old.smooth, lipschitz=optax.tree.scale(growth, smooth.lipschitz))
        retry = old._replace(smooth=raised, inner_iterations=spent)
        return select(growth > 1, retry, self._bookkeep(setup, sweep, old, new._replace(smooth=smooth)))

    def _form(self, setup: Setup, old: Iterate, index: int) -> Subproblem:
        """The part of a group's subproblem that is known before the sweep."""
        group, plan, x = setup.program.groups[index], setup.plan, old.x[index]
        slope, weight = jnp.zeros_like(x), group.per_member(0 if (fixed := self._fixed_weight()) is None else fixed)
        if old.smooth is not None:
            slope, weight = old.smooth.gradient[index], weight + self._smooth_weight(old.smooth.lipschitz[index])
        if self.inexact.absolute:
            scale = self._absolute_scale(setup, index, old.penalty)
        else:
            scale = old.penalty * plan.norms[index] * plan.lengths[index]
        tolerance = group.per_member(scale * self.inexact._error(old.iteration.astype(old.penalty.dtype) + 1))
        return Subproblem(x, slope, old.penalty * plan.metrics[index].coupling, weight, tolerance)

    def _progress(self, setup: Setup, iterate: Iterate, stationarity: Array) -> Progress:
        def variables() -> tuple[PyTree, PyTree]:
            entries = zip(setup.program.groups, setup.plan.metrics, setup.plan.linearised, iterate.x, strict=True)
            return [in_metric(*entry) for entry in entries], self._multipliers(setup, iterate)

        return Progress(iterate.iteration, variables, stationarity)

    def _bookkeep(self, setup: Setup, sweep: Sweep, old: Iterate, new: Iterate) -> Iterate:
        """Everything after the multiplier update: the penalty, the stopping rule and the average."""
        program = setup.program
        size = norm(program.rhs) if program.rhs else 0
        size = jnp.where(size > 0, size, 1)
        stationarity = stationarity_of(setup, sweep, old, new) / size
        if program.rhs:
            penalty, rule = self.penalty._next(old.penalty, old.rule, self._progress(setup, new, stationarity))
            new = new._replace(penalty=penalty, rule=rule)
        if self.stop is not None:
            feasibility = norm(self._residual(program, new.carried)) / size if program.rhs else jnp.zeros_like(size)
            new = new._replace(stopped=self.stop._fires(feasibility, stationarity))
        if old.average is not None:
            total = old.average[2] + 1 / old.penalty
            x, dual = optax.incremental_update((new.x, new.dual), old.average[:2], 1 / (old.penalty * total))
            new = new._replace(average=(x, dual, total))
        return new

    def _point(self, setup: Setup, iterate: Iterate) -> PrimalDual:
        point = PrimalDual(iterate.x, iterate.dual, iterate.penalty, inner_iterations=iterate.inner_iterations)
        if iterate.average is None:
            point = replace(point, subgradient=tuple(result.subgradient for result in iterate.results))
        else:
            point = replace(point, x=iterate.average[0], dual=iterate.average[1])
        return setup.lifted.lower_point(point)


def require_separable(solver: Solver, problem: Problem) -> None:
    if problem._smooth is not None:
        raise ValueError(
            f"{type(solver).__name__} needs a separable objective, but the problem has a `smooth` term on all blocks; "
            "give each Block its own `smooth`, or use MixedADMM"
        )


def _with_smooth_as_function(group: Group) -> Group:
    """A smooth part takes the place of an absent function, where its prox or its Hessian can be used."""
    if group.smooth is None or not isinstance(group.function, Zero):
        return group
    return replace(group, function=group.smooth, smooth=None)


def _first_penalty(units: Units) -> Array:
    """The natural penalty of the first constraint."""
    return natural_penalty(units, units.row_parts[0]) * squared(units.rows[0]) if units.rows else natural_penalty(units)


def _length(units: Units, group: Group, index: int) -> Numeric:
    if index >= len(units.gains):
        return 1.0
    length = units.length[units.group_parts[index]]
    return math.sqrt(group.size) * jnp.where(length > 0, length, 1) / units.gains[index]

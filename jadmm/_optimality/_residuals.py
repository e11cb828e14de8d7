"""The three relative errors of a point: of the constraints, of stationarity and of the objective."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jadmm._core import Module, Numeric, epsilon, is_double, namespace, norm, run_if, squared, static, sums, unfused
from jadmm._optimality import _scales
from jadmm._optimality._distance import (
    DenseHessian,
    Hessian,
    MatrixFreeHessian,
    groups_but_slacks,
    groups_with_matrices,
    smooth_groups,
)
from jadmm._optimality._scales import Scale
from jadmm._optimality._subgradients import Stationarity, domain_normal, stationarity
from jadmm._problem import (
    Arrays,
    Group,
    PrimalDual,
    Program,
    Scaling,
    balanced_length,
    credible_sizes,
    member_rms,
    with_smooth_functions_moved,
)
from jadmm.functions import Zero

CANCELLED_STEP = 1e-2  # a variable near 0 takes prox steps as if it were this much of the largest
FLATTEST = 1e3  # the most that a force counts as, next to its change over the length of x
DISTANCE = 100  # the relative error that x may have, in tolerances
DECREMENT_FLOOR = 1e-5  # of the terms that cancel. Single precision needs no more, as a decrement squares its rounding
FORESIGHT = 0.15  # a drift is followed for the precision to minus this power steps: 220 in double, 11 in single


class Errors(NamedTuple):
    """CONVERGED means that all three are within the tolerance."""

    primal: Array
    dual: Array
    gap: Array

    @property
    def worst(self) -> Array:
        xp = namespace(self)
        worst = xp.maximum(xp.maximum(self.primal, self.dual), self.gap)
        return xp.where(xp.isnan(worst), xp.inf, worst)


def default_tolerance(precision: DTypeLike) -> float:
    return 1e-6 if is_double(precision) else 1e-4


class Goal(Module):
    """What a solve must reach: all three errors within `tol`, or if `is_gap` the primal residual and a bounded gap.

    `has_baseline` says whether the data call for a costlier test. It is None where they are known not to.
    """

    tol: Array
    is_gap: bool = static(default=False)
    has_baseline: Numeric = None

    @property
    def without_bound(self) -> Array:
        """The tolerance at which all three errors end a solve by gap, for which no bounds have been found."""
        return namespace(self).minimum(self.tol, default_tolerance(self.tol.dtype))

    def counted(self, errors: Errors) -> Errors:
        """The errors, with 0 for the one that does not count."""
        return errors._replace(dual=namespace(errors).zeros_like(errors.dual)) if self.is_gap else errors

    def distance(self, errors: Errors) -> Array:
        return self.counted(errors).worst


def relative(error: Numeric, scale: Array) -> Array:
    """|error| / scale, where a scale that has overflowed or vanished can never pass for convergence."""
    scale = jnp.where(jnp.isfinite(scale), jnp.maximum(scale, jnp.finfo(scale.dtype).tiny), jnp.nan)
    return jnp.where(error == 0, 0, jnp.abs(error) / scale)


def pairing(a: Array, b: Array) -> Array:
    """|Re⟨a, b⟩|, or the size that it would have with random signs if that is larger."""
    return _pairing(*sums(*_paired(a, b)))


def _paired(a: Array, b: Array) -> Arrays:
    products = (a.conj() * b).real
    return products, squared(products), jnp.abs(products)


def _pairing(total: Array, squares: Array, magnitudes: Array) -> Array:
    """The squares may overflow where the products do not."""
    return jnp.maximum(jnp.abs(total), jnp.minimum(jnp.sqrt(squares), magnitudes))


class KKTTest:
    """The test at one point. `estimate` costs a few products, and `exact` also a prox and the objective.

    A domain's normal that the solver does not give is found until it has `settled` to that share of the residual.
    """

    def __init__(self, program: Program, scaling: Scaling, point: PrimalDual, settled: float = 1e-3) -> None:
        self.written, self.program = program, with_smooth_functions_moved(program)
        self.scaling, self.point = scaling, point
        self.floor = _scales.fractions(program.precision).floor
        self.length = balanced_length(self.program, scaling, point.x)
        self.residual, self.rows = unfused(_scales.row_scales(self.program, scaling, point.x, self.length))
        self.smooth_value, self.slopes = self.program.smooth_gradient(point.x)
        pulls = self.program.adjoint(point.dual)
        self.gradient = tuple(map(jnp.add, pulls, self.slopes))
        self.normals = tuple(self._normal(index, settled) for index in range(len(pulls)))
        forces = [[f for f in forces if f is not None] for forces in zip(pulls, self.slopes, self.normals, strict=True)]
        self.columns = _scales.column_scales(self.program, scaling, point.dual, forces)
        self.least_primal: Numeric = 0.0
        self.magnitudes, self.prices = tuple(map(jnp.abs, point.x)), tuple(map(jnp.abs, point.dual))

    @property
    def primal(self) -> Array:
        errors = (norm(relative(r, row.divisor)) for r, row in zip(self.residual, self.rows, strict=True))
        return jnp.maximum(self._largest(errors), self.least_primal)

    def capped(self, objective: Numeric) -> KKTTest:
        """The test with scales that the point cannot inflate.

        It fails a point that is so far out that the constraints would not survive its rounding to the data's precision.
        """
        program, scaling, test = self.program, self.scaling, copy.copy(self)
        size = jnp.fmin(jnp.abs(objective), self._variation(self._reported()))
        lengths, prices = credible_sizes(program, scaling, self.length, size)
        test.rows, test.columns, magnitudes, duals = [], [], [], []
        for k, (row, rhs, part) in enumerate(zip(self.rows, program.rhs, scaling.row_parts, strict=True)):
            gain = jnp.where(scaling.row_gains[k] > 0, scaling.row_gains[k], 1 / scaling.rows[k])
            test.rows.append(row.capped(jnp.abs(rhs) + lengths[part] * gain, math.sqrt(rhs.size)))
            duals.append(jnp.minimum(self.prices[k], prices[part] / gain))
        for i, (column, group, part) in enumerate(zip(self.columns, program.groups, scaling.group_parts, strict=True)):
            gain = group.spread(scaling.gains[i]) * scaling.column_shapes[i]
            test.columns.append(column.capped(jnp.abs(self.slopes[i]) + prices[part] * gain, math.sqrt(group.size)))
            magnitudes.append(jnp.minimum(self.magnitudes[i], lengths[part] / gain))
        if program.layout.is_widened:
            pairs = zip(self.rows, test.rows, strict=True)
            blur = program.rounding * self._largest(norm(relative(own.terms, row.divisor)) for own, row in pairs)
            test.least_primal = jnp.where(blur > default_tolerance(np.float32), blur, 0)
        test.magnitudes, test.prices = tuple(magnitudes), tuple(duals)
        return test

    def _normal(self, index: int, settled: float) -> Array | None:
        group, gradient = self.program.groups[index], self.gradient[index]
        known = self.point.normal[index] if self.point.normal else None
        if group.domain is None or known is not None:
            return known
        slope = self.scaling.group_slopes[index] * self.scaling.gains[index]
        size = jnp.maximum(group.norms(gradient), math.sqrt(group.size) * slope)
        step = self.step(index, group.spread(jnp.where(size > 0, size, 1)), by_entry=False)
        return group.map(functools.partial(domain_normal, settled=settled), self.point.x[index], gradient, step)

    def _largest(self, values: Iterable[Array]) -> Array:
        return functools.reduce(jnp.maximum, map(jnp.max, values), jnp.zeros((), self.program.precision))

    @property
    def has_objective(self) -> bool:
        return self.program.has_smooth or not all(group.function._is_indicator for group in self.program.groups)

    def rough_scales(self) -> list[Scale]:
        """The scales of stationarity, with the lenient floors that cost nothing."""
        return self._floored(_scales.data_slopes(self.program, self.scaling))

    def _reported(self) -> list[Stationarity]:
        """Each block's stationarity by the solver's own subgradients."""

        def block(index: int) -> Stationarity:
            function = self.program.groups[index].function
            is_smooth = function is not self.written.groups[index].function or isinstance(function, Zero)
            own = (
                None
                if is_smooth
                else self.point.subgradient[index]
                if self.point.subgradient
                else -self.gradient[index]
            )
            error = sum((part for part in (own, self.normals[index]) if part is not None), self.gradient[index])
            return Stationarity(error, error, jnp.zeros((), self.program.precision))

        return list(map(block, range(len(self.point.x))))

    def estimate(self) -> Errors:
        """The errors from the solver's own subgradients, with lenient floors. It can only filter points."""
        if self.point.subgradient is None:
            return Errors(self.primal, jnp.zeros_like(self.primal), jnp.zeros_like(self.primal))
        errors = self._errors(self._reported(), self.rough_scales(), jnp.inf)[0]
        return errors._replace(dual=jnp.maximum(errors.dual, self.point.copy_gap))

    def exact(self, objective: Array, goal: Goal) -> Errors:
        """The errors from the problem and the point alone, for a test that is `capped`."""
        program, point = self.program, self.point
        bends, floors = _scales.curvature_slopes(self.program, self.scaling, point.x, self.length)
        scales = list(map(self._curved, self.program.groups, self._floored(floors), bends))

        def block(index: int) -> Stationarity:
            group, gradient = self.program.groups[index], self.gradient[index]
            if group.is_smooth:
                return Stationarity(gradient, gradient, jnp.zeros_like(objective))
            step, normal = self.step(index, scales[index].divisor), self.normals[index]
            return group.map(stationarity, point.x[index], gradient, step, normal)

        def decrement_in(hessian: Hessian) -> Array:
            residuals, forces = [own.error for own in blocks], [own.terms for own in self.columns]
            return hessian.newton_decrement(self.gradient, residuals, scales, forces, self.smooth_value)

        place, blocks = (program, self.scaling, point, self.length), list(map(block, range(len(point.x))))
        dense, smooth, zero = groups_with_matrices(program), smooth_groups(program), jnp.zeros_like(objective)
        hessians = {indices: DenseHessian(*place, indices) for indices in filter(None, dict.fromkeys((dense, smooth)))}
        errors, size = self._errors(blocks, scales, objective)
        decrement = decrement_in(hessians[dense]) if dense else zero
        if goal.has_baseline is not None and not set(whole := groups_but_slacks(program)) <= {*dense, *smooth}:
            is_due = goal.has_baseline & (errors.worst <= goal.tol)
            decrement = run_if(is_due, lambda: decrement_in(MatrixFreeHessian(*place, whole)), decrement)
        if self.has_objective and decrement is not zero:
            errors = errors._replace(gap=errors.gap + relative(decrement, size))
        distance = hessians[smooth].newton_distance(self.gradient, scales, DISTANCE * errors.dual) if smooth else zero
        # Outside the domain of a logarithm, its gradient is still finite.
        gap = jnp.where(jnp.isfinite(self.smooth_value), errors.gap, jnp.inf)
        return Errors(errors.primal, jnp.maximum(errors.dual, jnp.minimum(distance, 1) / DISTANCE), gap)

    def _curved(self, group: Group, scale: Scale, bend: Array) -> Scale:
        """An error over the curvature is one in x, however large the forces that cancel in it."""
        most = group.spread(FLATTEST * group.norms(bend))
        limit = jnp.maximum(most, self.floor * scale.divisor)
        divisor = jnp.where(most > 0, jnp.minimum(scale.divisor, limit), scale.divisor)
        return Scale(divisor, scale.terms, scale.typical + bend)

    def steps(self) -> Arrays:
        """For each member of each group, a prox step in the problem's own units."""
        return tuple(self.step(index, scale.divisor, by_entry=False) for index, scale in enumerate(self.rough_scales()))

    def _floored(self, floors: Arrays) -> list[Scale]:
        """The scales of stationarity. Where there is none at all, any tiny one shows whether x is a minimiser."""

        floors = unfused(floors)

        def scale(index: int) -> Scale:
            group, (divisor, terms, typical), floor = self.program.groups[index], self.columns[index], floors[index]
            divisor = divisor + self.floor * math.sqrt(group.size) * floor
            if (group.is_smooth or group.smooth is not None) and self.program.layout.is_widened:
                # Rounding to single precision tilts the flat directions, and nothing would stop x along them.
                tilt = self.program.rounding * (terms + floor)
                divisor = divisor + math.sqrt(group.size) * tilt / default_tolerance(floor.dtype)
            slope = self.scaling.slope[self.scaling.group_parts[index]]
            tiny = epsilon(floor.dtype) ** 2 * jnp.where(slope > 0, slope, 1) * group.spread(self.scaling.gains[index])
            return Scale(jnp.where(divisor > 0, divisor, tiny), jnp.where(divisor > 0, terms + floor, tiny), typical)

        return unfused(list(map(scale, range(len(floors)))))

    def step(self, index: int, divisor: Array, by_entry: bool = True) -> Array:
        """The step that a gradient as large as its scale needs to move x by its own size."""
        group, part, x = self.program.groups[index], self.scaling.group_parts[index], self.point.x[index]
        length = jnp.where(self.length[part] > 0, self.length[part], self.scaling.length[part])
        length = CANCELLED_STEP * jnp.where(length > 0, length, 1) / self.scaling.gains[index]
        divisor = jnp.broadcast_to(divisor, x.shape)
        whole = jnp.max(divisor, axis=tuple(range(len(group.batch), x.ndim)))
        if not (by_entry and all(term._is_elementwise for term in (group.function, group.domain) if term)):
            return math.sqrt(group.size) * jnp.maximum(member_rms(group, x), length) / whole
        # An entry with a small gradient is in other units, in which x is larger.
        # XLA would turn a chain of divisions into a product of divisors, which underflows.
        unit = group.spread(whole) / divisor
        size = jnp.maximum(member_rms(group, jnp.abs(x) / unit), length)
        return math.sqrt(group.size) * group.spread(size / whole) * unit * unit

    def _errors(
        self, blocks: Sequence[Stationarity], scales: Sequence[Scale], objective: Numeric
    ) -> tuple[Errors, Array]:
        """The errors, and the size that a further decrease of the objective is compared with."""
        program, blocks = self.program, unfused(blocks)

        def totals(
            add: Callable[..., Arrays], size: Array, error: Array, scale: Scale, partner: Array, weight: Array
        ) -> Arrays:
            """The squared relative error; the error's product with the point; and the terms that cancel in that."""
            paired = _paired(partner, scale.beyond_rounding(error, program.rounding))
            square, terms, *products = add(squared(relative(size, scale.divisor)), weight * scale.terms, *paired)
            return jnp.max(square), _pairing(*map(jnp.sum, products)), jnp.sum(terms)

        rows = zip(self.residual, self.rows, self.point.dual, self.prices, strict=True)
        by_row = [totals(sums, residual, residual, scale, dual, price) for residual, scale, dual, price in rows]
        columns = zip(program.groups, blocks, scales, self.point.x, self.magnitudes, strict=True)
        by_column = [totals(g.several_sums, own.size, own.error, scale, x, size) for g, own, scale, x, size in columns]
        primal, dual = (jnp.sqrt(self._largest(own[0] for own in found)) for found in (by_row, by_column))
        primal = jnp.maximum(primal, self.least_primal)
        if not self.has_objective:
            return Errors(primal, dual, jnp.zeros_like(dual)), jnp.ones_like(dual)

        # By convexity, f(x) − f(x*) ≤ Re⟨error, x − x*⟩ + shortfall − Re⟨dual, Ax − b⟩.
        infeasible, unstationary = (sum(own[1] for own in found) for found in (by_row, by_column))
        # A multiplier that is still on its way may end far larger, and with it the price of the residual.
        infeasible *= 1 + epsilon(program.precision) ** -FORESIGHT * self.point.drift
        shortfall = sum(jnp.sum(block.shortfall) for block in blocks)
        # A slack may be any size.
        cancelled = sum(own[2] for own, run in zip(by_column, program.blocks, strict=True) if run)
        size = self.objective_size(objective, blocks, sum(own[2] for own in by_row))
        gap = relative(infeasible, size) + relative(unstationary + shortfall, size + self.floor * cancelled)
        return Errors(primal, dual, gap), size + DECREMENT_FLOOR * cancelled

    def objective_size(
        self, objective: Numeric, blocks: Sequence[Stationarity] | None = None, cancelled: Numeric = None
    ) -> Array:
        """The gap's scale."""
        if cancelled is None:
            cancelled = sum(jnp.sum(price * row.terms) for price, row in zip(self.prices, self.rows, strict=True))
        size = jnp.fmin(jnp.abs(objective), self._variation(blocks or self._reported()))
        return jnp.maximum(size, self.floor * cancelled)

    def _variation(self, blocks: Sequence[Stationarity]) -> Numeric:
        """Each term times its gradient has the objective's size, and none of its constant. Nor has a loss any.

        The linear and the curved part of a smooth term may cancel in that product, so the first sets a floor.
        """
        total: Numeric = 0
        entries = zip(self.slopes, self.gradient, self.scaling.origin_gradient, blocks, self.point.x, strict=True)
        for slope, gradient, first, block, part in entries:
            products = ((force.conj() * part).real for force in (slope, block.error - gradient, self.floor * first))
            total += functools.reduce(jnp.maximum, map(jnp.abs, sums(*products)))
        terms = [group.smooth for group in self.program.groups if group.smooth is not None]
        are_losses = self.program.coupling is None and all(term._is_never_negative for term in terms)
        return jnp.maximum(total, self.smooth_value) if are_losses else total

"""The relative KKT residuals, which decide CONVERGED for every solver. See docs/convergence.md."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._arrays import divide, is_double, noise, norm, select, squared
from jadmm._gauge import Gauge, largest_by_part, measure_units, rms, with_smooth_functions_moved
from jadmm._group import Group
from jadmm._point import Point
from jadmm._problem import Problem
from jadmm._program import Arrays, Program
from jadmm.functions import Zero

MAX_SPLITTING_STEPS = 1000
ROW_SLACK = 30  # a row this much smaller than the others is held to its own size


class Residuals(NamedTuple):
    """Relative KKT residuals. `CONVERGED` means that both are within `tol`."""

    primal: Array
    dual: Array


def _fractions(dtype: Any) -> tuple[float, float]:
    """How small a scale may get: next to what it would be without cancellation, and next to the gauge.

    They keep the test within reach of rounding, and meaningful where x or the multiplier tends to 0.
    """
    return (1e-2, 1e-5) if is_double(dtype) else (1e-1, 2e-2)


def _relative(error: Array, scale: Array) -> Array:
    """error / scale, where a scale that has overflowed or vanished can never pass for convergence."""
    return jnp.where(error == 0, 0, error / jnp.where(jnp.isfinite(scale), jnp.maximum(scale, 1e-37), jnp.nan))


def _capped(scale: Array, terms: Array, floor: Array) -> Array:
    """`scale`, except that an entry far smaller than the others is held to its own size, if it has one."""
    return jnp.where(floor > 0, jnp.minimum(scale, ROW_SLACK * (terms + floor)), scale)


def _largest(values: Iterable[Array], dtype: Any) -> Array:
    return functools.reduce(jnp.maximum, map(jnp.max, values), jnp.zeros((), dtype))


class Test:
    """The KKT test at one point. `primal` and `bound` cost a few products; `dual` costs a prox."""

    def __init__(self, program: Program, gauge: Gauge, point: Point) -> None:
        self.written = program
        self.program = program = with_smooth_functions_moved(program)
        self.gauge, self.point = gauge, point
        self.cancelled, self.floor = _fractions(program.precision)
        pairs = list(zip(program.groups, point.x, strict=True))
        sizes = [
            gain * group.norms(x) / math.sqrt(group.size) for (group, x), gain in zip(pairs, gauge.gains, strict=True)
        ]
        written = [size if run else 0 * size for size, run in zip(sizes, program.blocks, strict=True)]
        self.length = tuple(map(jnp.maximum, self._by_part(written), gauge.length))
        self.primal = self._primal()
        self.gradient, self.tolerances, self.steps = self._dual_scales()

    def _by_part(self, values: Iterable[Array]) -> Arrays:
        return largest_by_part(values, self.gauge.group_parts, len(self.gauge.length), self.program.precision)

    def _primal(self) -> Array:
        program, gauge, x = self.program, self.gauge, self.point.x
        terms = list(map(Group.forward, program.groups, x))
        self.residual = program.residual(program.total(terms))
        own = [index for index, run in enumerate(program.blocks) if run]
        # Random signs give the size that Ax would have if nothing in it cancelled.
        scrambled = program.total(program.groups[i].forward(_scrambled(x[i], i)) for i in own)
        demanded = program.residual(program.total(term for i, term in enumerate(terms) if i not in own))

        def row(index: int) -> Array:
            count = math.sqrt(program.rhs[index].size)
            length = self.length[gauge.row_parts[index]]
            sizes = [norm(demanded[index]), self.cancelled * norm(scrambled[index])]
            sizes.append(self.floor * count * length / gauge.rows[index])
            for i in own:
                group = program.groups[i]
                if group.sharing(index) > 1 and index not in (group.columns or ()):
                    sizes.append(group.norms(group.images(index, x[i])))
                elif index in group.operators:
                    sizes.append(norm(terms[i][index]))
            scale = _largest(sizes, program.precision)
            terms_in_row = jnp.abs(demanded[index]) + jnp.abs(scrambled[index])
            scale = _capped(scale, count * terms_in_row, count * gauge.row_floors[index])
            return norm(_relative(self.residual[index], scale))

        return _largest(map(row, range(len(program.rhs))), program.precision)

    def _dual_scales(self) -> tuple[Arrays, Arrays, Arrays]:
        """For each group: the gradient of the Lagrangian's smooth part, its scale by entry, and a prox step."""
        program, gauge, point = self.program, self.gauge, self.point
        pulls = program.adjoint(point.dual)
        slopes = program.smooth_gradient(point.x)[1]
        scrambled = program.adjoint([_scrambled(dual, index) for index, dual in enumerate(point.dual)])
        typical = self._by_part(
            rms(part / group.spread(gain))
            for group, part, gain in zip(program.groups, scrambled, gauge.gains, strict=True)
        )
        tolerances, steps = [], []
        for index, group in enumerate(program.groups):
            part, gain, count = gauge.group_parts[index], gauge.gains[index], math.sqrt(group.size)
            least = count * gain * jnp.maximum(self.cancelled * typical[part], self.floor * gauge.slope[part])
            scale = jnp.maximum(jnp.maximum(group.norms(pulls[index]), group.norms(slopes[index])), least)
            terms = jnp.abs(pulls[index]) + jnp.abs(slopes[index]) + jnp.abs(scrambled[index])
            capped = _capped(group.spread(scale), count * terms, count * gauge.column_floors[index])
            tolerances.append(capped + self.floor * count * jnp.abs(gauge.resting[index]))
            size = jnp.maximum(group.norms(point.x[index]), self.cancelled * count * self.length[part] / gain)
            steps.append(divide(jnp.where(size > 0, size, 1e-10), scale, 1 / jnp.finfo(scale.dtype).eps))
        return tuple(map(jnp.add, pulls, slopes)), tuple(tolerances), tuple(steps)

    def _scaled(self, errors: Iterable[Array]) -> Array:
        groups = self.program.groups
        return _largest(map(Group.norms, groups, map(_relative, errors, self.tolerances)), self.program.precision)

    def bound(self) -> Array:
        """An upper bound on `dual` from the solver's own subgradients, or 0 if it has none."""
        point = self.point
        if point.subgradient is None:
            return jnp.zeros((), self.program.precision)

        def error(index: int) -> Array:
            group, gradient = self.program.groups[index], self.gradient[index]
            normal = point.normal[index] if point.normal else None
            moved = group.function is not self.written.groups[index].function or isinstance(group.function, Zero)
            rough = [normal] if moved else [point.subgradient[index], normal]  # type: ignore[index]
            return sum((part for part in rough if part is not None), gradient)

        return jnp.maximum(self._scaled(map(error, range(len(point.x)))), point.copy_gap)

    def dual(self) -> Array:
        """The prox residual (x − prox(x − t·gradient)) / t, which needs nothing from the solver."""

        def error(index: int) -> Array:
            group = self.program.groups[index]
            if isinstance(group.function, Zero) and group.domain is None:
                return self.gradient[index]
            normal = self.point.normal[index] if self.point.normal else None
            return group.map(_prox_residual, self.point.x[index], self.gradient[index], self.steps[index], normal)

        return self._scaled(map(error, range(len(self.point.x))))


def _scrambled(x: Array, seed: int) -> Array:
    return jnp.where(noise(jax.ShapeDtypeStruct(x.shape, jnp.float32), seed) > 0, x, -x)


def dykstra_step(member: Group, x: Array, gradient: Array, step: Array, shift: Array) -> tuple[Array, Array]:
    """The function's prox when the domain takes `shift` of the gradient step, and the next such share."""
    assert member.domain is not None
    inside = member.function._prox(x - step * gradient - shift, step)
    return inside, inside + shift - member.domain._prox(inside + shift, step)


def _prox_residual(member: Group, x: Array, gradient: Array, step: Array, normal: Array | None) -> Array:
    function, domain = member.function, member.domain
    if domain is None:
        return (x - function._prox(x - step * gradient, step)) / step

    def split(shift: Array) -> tuple[Array, Array]:
        """The residuals of the function and of the domain for one split of the gradient, and Dykstra's next."""
        inside, following = dykstra_step(member, x, gradient, step, shift)
        error = jnp.sqrt(squared(x - inside) + squared(x - domain._prox(x + shift, step)))
        return error / step, following

    if normal is not None:
        return split(step * normal)[0]

    def search(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, best, shift, _ = carry
        error, following = split(shift)
        moving = norm(following - shift) > 1e-3 * step * norm(error)
        return count + 1, select(norm(error) < norm(best), error, best), following, moving

    first = (jnp.zeros((), jnp.int32), jnp.full(x.shape, jnp.inf, step.dtype), jnp.zeros_like(x), jnp.array(True))
    return jax.lax.while_loop(lambda carry: carry[3] & (carry[0] < MAX_SPLITTING_STEPS), search, first)[1]


def kkt_residuals(problem: Problem, x: Any, dual: Any = None) -> Residuals:
    """The relative residuals of Ax = b and of 0 ∈ ∂f(x) + Aᴴdual, computed from the problem alone.

    This is the test behind `Status.CONVERGED`. It uses nothing from any solver, so it can check an
    answer from anywhere. A change of units leaves both residuals as they are.

    Args:
        problem: The problem.
        x: Values shaped like `solution.x`.
        dual: Multipliers shaped like `solution.dual`; None if there is no constraint.

    Example:
        >>> problem = Problem([Block(F.SquaredL2Norm())], rhs=[2.0])
        >>> [float(value) for value in kkt_residuals(problem, [[2.0]], [-2.0])]
        [0.0, 0.0]
    """
    layout = problem._layout
    return _residuals(problem, layout.pack(x), layout.pack_dual(dual))


@jax.jit
def _residuals(problem: Problem, x: Arrays, dual: Arrays) -> Residuals:
    with jax.default_matmul_precision("highest"):
        program = problem._program()
        test = Test(program, measure_units(program), Point(program.with_slack(program.gather(x)), dual))
        return Residuals(test.primal, test.dual())

"""A large derivative's linear system, solved by the default ADMM on the program's second-order model."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jadmm._core import divide, epsilon, gradient, inner, norm, replace
from jadmm._derivatives._backward import Backward, BackwardResult
from jadmm._derivatives._tangent import tangent_program
from jadmm._optimality import default_tolerance
from jadmm._problem import Arrays, Chain, Group, PrimalDual, Program, Status, measure_scaling, origin
from jadmm.functions import Zero
from jadmm.functions._restriction import SmoothSum
from jadmm.solvers._auto import ADMM, AutoState, make_plan, reformulate
from jadmm.solvers._parts._update import prox_iterates

REACHABLE = 0.75  # a power of the precision


class TangentState(NamedTuple):
    """`residuals` are the primal and the dual one, next to the right-hand side."""

    state: AutoState
    residuals: Array
    error: Array


class TangentADMM:
    """The solver for one program, at an x whose functions have these `subgradients`."""

    def __init__(self, program: Program, x: Arrays, subgradients: Arrays) -> None:
        program, self.x, self.subgradients = jax.lax.stop_gradient((program, x, subgradients))
        self.program = program = replace(program, groups=tuple(map(_with_cheap_prox, program.groups)))
        self.form, scaling = reformulate(program), measure_scaling(program, self.x)
        self.own_x = self.form.restrict(replace(origin(program), x=self.x)).x
        self.plan = make_plan(self.form.reduced, scaling, self.form.sources(), self.own_x)
        length, slope = ([jnp.where(own > 0, own, 1) for own in sizes] for sizes in (scaling.length, scaling.slope))
        rows = zip(scaling.row_gains, scaling.rows, scaling.row_parts, strict=True)
        columns = zip(program.groups, scaling.gains, scaling.column_shapes, scaling.group_parts, strict=True)
        self.units = (
            tuple(length[part] * jnp.where(gain > 0, gain, 1 / row) for gain, row, part in rows),
            tuple(slope[part] * group.spread(gain) * shape for group, gain, shape, part in columns),
        )

    def solve(self, forces: Arrays, rhs: Arrays, options: Backward) -> tuple[tuple[Arrays, Arrays], BackwardResult]:
        """The changes of x and of the multipliers that balance these forces and meet these right-hand sides."""
        largest = jnp.max(jnp.stack([jnp.max(jnp.abs(part)) for part in self._balanced(rhs, forces, flat=True)]))
        tilts, rhs = jax.tree.map(lambda part: divide(part, largest), (optax.tree.scale(-1, forces), rhs))
        model, method = tangent_program(self.program, self.x, self.subgradients, tilts, rhs), self._method(tilts, rhs)
        size, tol = norm(self._balanced(rhs, tilts)), jnp.maximum(options.tol, epsilon(largest.dtype) ** REACHABLE)

        def is_going(state: AutoState) -> Array:
            return state.iteration < options.max_iter

        def advance(last: TangentState) -> TangentState:
            state = method.update(last.state, last.residuals)
            state = jax.lax.while_loop(lambda state: is_going(state) & ~method.is_due(state), method.step, state)
            found = _residuals(model, self.form.recover(method.point(state)))
            residuals = divide(jnp.stack([norm(part) + 0 * size for part in self._balanced(*found)]), size)
            # Iterates that run off make any step look small, but not the residuals.
            whole = jnp.sqrt(jnp.abs(inner(state.image, method.sweep.metric(state.parameters, state.image))))
            return TangentState(
                state, residuals, jnp.maximum(divide(state.accelerator.size, whole), jnp.max(residuals) ** 2)
            )

        first = TangentState(method.init(origin(self.form.reduced), None), jnp.full(2, jnp.nan, size.dtype), size)
        state, _, error = jax.lax.while_loop(lambda last: (last.error > tol) & is_going(last.state), advance, first)
        point = self.form.recover(method.point(state))
        factor = jnp.where(error <= jnp.maximum(tol, default_tolerance(size.dtype)), largest, jnp.nan)
        status = jnp.where(
            error <= tol, Status.CONVERGED, jnp.where(error > tol, Status.MAX_ITERATIONS, Status.NON_FINITE)
        )
        result = BackwardResult(status.astype(np.int32), state.iteration, error)
        return optax.tree.scale(factor, (point.x, point.dual)), result

    def _balanced(self, rows: Arrays, columns: Arrays, flat: bool = False) -> list:
        found = jax.tree.map(jnp.divide, (rows, columns), self.units)
        return jax.tree.leaves(found) if flat else list(found)

    def _method(self, tilts: Arrays, rhs: Arrays) -> ADMM:
        form, blank = self.form, origin(self.form.reduced)
        pull = jax.vjp(lambda x: form.recover(replace(blank, x=x)).x, blank.x)[1]
        own_tilts = jax.tree.map(jnp.conj, pull(jax.tree.map(jnp.conj, tilts))[0])
        # Only smooth functions are copied or joined, and those need no given subgradient.
        entries = zip(form.reduced.groups, self.own_x, form.sources(), strict=True)
        subgradients = tuple(
            _gradient(group, x) if group.function._is_smooth else self.subgradients[source]
            for group, x, source in entries
        )
        model = tangent_program(form.reduced, self.own_x, subgradients, own_tilts, rhs + blank.dual[len(rhs) :])
        return ADMM(Chain(model, ()), self.plan, "anderson", None)


def _with_cheap_prox(group: Group) -> Group:
    """A smooth loss as the group's function, as it was in the solve, so that its update is exact."""
    smooth = group.smooth
    if smooth is None or isinstance(smooth, SmoothSum) or prox_iterates(smooth) or not isinstance(group.function, Zero):
        return group
    return replace(group, function=smooth, smooth=None)


def _gradient(group: Group, x: Array) -> Array:
    return group.map(lambda member, x: gradient(member.function._value, x)[1], x)


def _residuals(model: Program, point: PrimalDual) -> tuple[Arrays, Arrays]:
    slopes = map(jnp.add, model.smooth_gradient(point.x)[1], model.adjoint(point.dual))
    entries = zip(model.groups, point.x, point.subgradient or (), slopes, strict=True)
    stationarity = tuple(
        slope + (_gradient(group, x) if own is None or group.function._is_smooth else own)
        for group, x, own, slope in entries
    )
    return model.residual(model.forward(point.x)), stationarity

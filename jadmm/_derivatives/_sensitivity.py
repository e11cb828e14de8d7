"""How a KKT point moves with the data.

The point solves x = prox(x − t·(∇g + Aᴴλ)) and Ax = b. Write w = (x, λ), M for the Jacobian of
(∇g + Aᴴλ, Ax − b), and J for that of the prox, extended by the identity on λ. If the data change
that pair by m and the prox by r, then

    (I − J)·dw / t + J·(M·dw + m) = r / t.

For a right-hand side b and o = t·(I − J)·b, the solution is o + S·(b + o / t − M·o). Here S takes a force on x and a
change of the constraints to the move that balances them. The Jacobian of a prox is symmetric, and so is

    S = J·K⁺·J,    K = J·((I − J) / t + M·J),

from which the entries that sit at a kink have dropped out. S is also the solution map of a quadratic program.

Blondel et al., "Efficient and modular implicit differentiation".
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jadmm._core import (
    Module,
    Numeric,
    PyTree,
    epsilon,
    finite_or,
    flatten_real,
    from_real,
    gradient,
    inner,
    own_settings,
    real_size,
    replace,
    run_if,
    static,
    to_real,
    unflatten_real,
)
from jadmm._derivatives._backward import Backward, BackwardResult
from jadmm._derivatives._elimination import Elimination, Reduced, cheapest_elimination
from jadmm._derivatives._iterative import TangentADMM
from jadmm._derivatives._saddle import LARGEST_DENSE, Saddle, dense_inverse
from jadmm._linalg import Map
from jadmm._problem import Arrays, Group, Program, Status

LARGEST_ERROR = 1e-3  # a cap on the residual of an unconverged solve, which would otherwise zero true eigenvalues


class Answer(NamedTuple):
    x: Arrays
    dual: Arrays
    objective: Array


class Anchor(Module):
    """A solver's answer for a program without domains, and what is needed to linearise there.

    Attributes:
        steps: For each member of each group, a prox step in the problem's own units.
        error: The relative KKT residual.
        exists: False if the solve found no solution to differentiate.
        from_prox: For each group, whether its x is an output of its own prox, with exact zeros and rank.
    """

    answer: Answer
    steps: Arrays
    error: Array
    exists: Array
    options: Backward
    from_prox: tuple[bool, ...] = static()


def _moves(tangent: Array | SymbolicZero) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def moving(tangent: PyTree) -> dict[int, Array]:
    """The leaves that are not known to be zero, by their position. A zero tangent could meet an infinite slope."""
    return {index: change for index, change in enumerate(jax.tree.leaves(tangent)) if _moves(change)}


def perturbed(fn: Callable[[PyTree], PyTree], tree: PyTree, changes: dict[int, Array]) -> PyTree:
    """The derivative of `fn` at `tree`, along the `changes` of its `moving` leaves."""
    leaves, structure = jax.tree.flatten(tree)

    def restricted(moved: dict[int, Array]) -> PyTree:
        return fn(jax.tree.unflatten(structure, [moved.get(index, leaf) for index, leaf in enumerate(leaves)]))

    return jax.jvp(restricted, ({index: leaves[index] for index in changes},), (changes,))[1]


@jax.custom_jvp
def optimum(program: Program, anchor: Anchor) -> Answer:
    """The anchor's answer, as a function of the program."""
    return anchor.answer


@functools.partial(optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(primals: tuple[Program, Anchor], tangents: tuple[Program, Anchor]) -> tuple[Answer, Answer]:
    (program, anchor), change = primals, tangents[0]
    answer = optimum(program, anchor)  # and not `anchor.answer`, so that this rule can be differentiated in turn
    with own_settings():
        conditions = _KKTSystem(program, anchor, answer)
        prox_change = conditions.prox_change(change)
        point_change = undefined_unless(anchor.exists, conditions.point_change(change, prox_change))
        objective_change = undefined_unless(anchor.exists, conditions.objective_change(change, prox_change))
    return answer, Answer(*conditions.split(point_change), objective_change)


def undefined_unless(condition: Array, tangent: Array) -> Array:
    """`tangent`, or NaN. A zero stays zero in both modes, so a loss can mask a failed instance of a batch."""

    def masked(_: object, value: Array) -> Array:
        return jnp.where(condition | jnp.all(value == 0), value, jnp.nan)

    return jax.lax.custom_linear_solve(lambda value: value, tangent, masked, symmetric=True)


def _conditions(program: Program, point: Arrays) -> Arrays:
    x, dual = point[: len(program.groups)], point[len(program.groups) :]
    return *map(jnp.add, program.smooth_gradient(x)[1], program.adjoint(dual)), *program.residual(program.forward(x))


def _prox(group: Group, v: Array, steps: Array) -> Array:
    return group.map(lambda member, v, step: member.function._prox(v, step), v, steps)


def _value(group: Group, x: Array) -> Array:
    return jnp.sum(group.map(lambda member, x: member.function._value(x), x))


@jax.jit
def _elimination(program: Program, anchor: Anchor) -> Elimination | None:
    # A band shows only in a graph that holds the linearisation too, so each product makes its own.
    return cheapest_elimination(program, lambda side: _KKTSystem(program, anchor, anchor.answer).reduced(side))


class _KKTSystem:
    """The KKT conditions near one answer, on flat real vectors that hold every x and then every multiplier."""

    def __init__(self, program: Program, anchor: Anchor, answer: Answer) -> None:
        self.program, self.anchor, self.answer = program, anchor, answer
        self.error = jnp.minimum(anchor.error, LARGEST_ERROR)
        self.point = flatten_real(answer.x + answer.dual)
        conditions, self._bend = jax.linearize(functools.partial(_conditions, program), answer.x + answer.dual)
        self.slopes = conditions[: len(answer.x)]
        self.centres = tuple(map(self._centre, range(len(program.groups))))
        # The prox's Jacobian is its own transpose, and `vjp` also accepts a prox with a custom VJP.
        proxes, self._pull = jax.vjp(functools.partial(self._proxes, program), flatten_real(self.centres + answer.dual))
        self.proxes = self.split(proxes)[0]
        self.stiffness = self._by_entry([1 / steps for steps in anchor.steps])
        self.scale = jnp.sqrt(self._by_entry(anchor.steps))

    def split(self, vector: Array) -> tuple[Arrays, Arrays]:
        arrays = unflatten_real(vector, self.answer.x + self.answer.dual)
        return arrays[: len(self.answer.x)], arrays[len(self.answer.x) :]

    def _by_entry(self, values: Sequence[Numeric]) -> Array:
        """One number per member of each group as a vector, with zeros for the multipliers."""

        def entries(group: Group, value: Numeric) -> Array:
            spread = jnp.broadcast_to(group.spread(group.per_member(value)), group.struct.shape).ravel()
            return jnp.tile(spread, real_size(group.struct) // spread.size)

        blank = jnp.zeros(sum(map(real_size, self.answer.dual)), self.point.dtype)
        return jnp.concatenate([*map(entries, self.program.groups, values), blank])

    def curvature(self, move: Array) -> Array:
        """M times a move."""
        return flatten_real(self._bend(unflatten_real(move, self.answer.x + self.answer.dual)))

    def _proxes(self, program: Program, point: Array) -> Array:
        centres, dual = self.split(point)
        return flatten_real([*map(_prox, program.groups, centres, self.anchor.steps), *dual])

    def _centre(self, index: int) -> Array:
        """Where to linearise a group's prox: a point that it maps to x."""
        group, x, slope = self.program.groups[index], self.answer.x[index], self.slopes[index]
        steps = self.anchor.steps[index]
        if not self.anchor.from_prox[index] or group.function._is_smooth:
            return x - group.spread(steps) * slope
        # A short step keeps the small entries of x, and a slope shrunk by its own error keeps the zeros.
        # The prox then gives an exact pair of point and subgradient, which holds for the full step too.
        fraction = epsilon(x.dtype) ** 0.2
        centre = x - group.spread(fraction * steps) * (1 - 4 * self.error) * slope
        # Its error is magnified below. Under differentiation thresholding takes an SVD, and no Gram matrix.
        nearest = jax.vjp(lambda centre: _prox(group, centre, fraction * steps), centre)[0]
        return nearest + (centre - nearest) / fraction

    def _jacobian(self, vector: Array) -> Array:
        return self._pull(vector)[0]

    def prox_change(self, change: Program) -> Array:
        centres = flatten_real(self.centres + self.answer.dual)
        return perturbed(lambda program: self._proxes(program, centres), self.program, moving(change))

    def _multiply(self, u: Array) -> Array:
        moved = self._jacobian(u)
        return self._jacobian(self.stiffness * (u - moved) + self.curvature(moved))

    def reduced(self, side: Elimination) -> Reduced:
        """It needs Jacobians that are diagonal."""
        vectors, point = (self._jacobian(jnp.ones_like(self.point)), self.stiffness, self.scale), self.answer[:2]
        slopes, stiffness, scale = (side.spread(vector, range(len(side.sizes))) for vector in vectors)

        def multiply(u: Arrays) -> Arrays:
            moves = [
                from_real(j * part, like) for j, part, like in zip(slopes, u, itertools.chain(*point), strict=True)
            ]
            terms = zip(slopes, stiffness, u, self._bend(tuple(moves)), strict=True)
            return tuple(j * (own * (1 - j) * part + to_real(bend)) for j, own, part, bend in terms)

        return Reduced(side, multiply, scale, tuple(j > 0 for j in slopes))

    def point_change(self, change: Program, prox_change: Array) -> Array:
        point = self.answer.x + self.answer.dual
        direct = flatten_real(perturbed(lambda program: _conditions(program, point), self.program, moving(change)))
        response, steps = self._response(), self.scale**2

        def multiply(move: Array) -> Array:
            return self.stiffness * move + self._jacobian(self.curvature(move) - self.stiffness * move)

        def solve(_: Map, rhs: Array) -> Array:
            offset = steps * (rhs - self._jacobian(rhs))
            return offset + response(rhs + self.stiffness * offset - self.curvature(offset))

        def solve_transposed(_: Map, rhs: Array) -> Array:
            move = response(rhs)
            left = rhs + self.stiffness * move - self.curvature(move)
            return move + steps * (left - self._jacobian(left))

        rhs = self.stiffness * prox_change - self._jacobian(direct)
        return jax.lax.custom_linear_solve(multiply, rhs, solve, solve_transposed)

    def _response(self) -> Map:
        """S: by one Cholesky factor if K is regular, and otherwise by its pseudo-inverse or by ADMM."""
        side = _elimination.eval_shape(self.program, self.anchor)

        def general() -> Callable[[Array], tuple[Array, BackwardResult]]:
            return (
                self._direct(dense_inverse(self._saddle())) if len(self.point) <= LARGEST_DENSE else self._iterative()
            )

        inverse, is_regular = self.reduced(side).solver() if side else (None, True)
        first = general() if inverse is None else self._direct(inverse)

        def response(forces: Array) -> Array:
            found, result = first(forces)
            if inverse is not None:
                found, result = run_if(~is_regular, lambda: general()(forces), (found, result))
            if self.anchor.options.callback is not None:
                status = jnp.where(self.anchor.exists, result.status, np.int32(Status.INVALID_INPUT))
                jax.debug.callback(self.anchor.options.callback, result._replace(status=status))
            return jnp.where(jnp.all(forces == 0), 0, found)

        return response

    def _direct(self, inverse: Map) -> Callable[[Array], tuple[Array, BackwardResult]]:
        def solve(forces: Array) -> tuple[Array, BackwardResult]:
            rhs = self._jacobian(forces)
            found = jnp.where(jnp.all(rhs == 0), 0, self._jacobian(inverse(rhs)))
            status = jnp.where(jnp.all(jnp.isfinite(found)), np.int32(Status.CONVERGED), np.int32(Status.STALLED))
            return found, BackwardResult(status, jnp.zeros((), np.int32), jnp.full((), jnp.nan, found.dtype))

        return solve

    def _iterative(self) -> Callable[[Array], tuple[Array, BackwardResult]]:
        entries = zip(self.program.groups, self.centres, self.proxes, self.anchor.steps, strict=True)
        subgradients = tuple((centre - x) / group.spread(steps) for group, centre, x, steps in entries)
        x = tuple(
            x if g.is_smooth else own for g, x, own in zip(self.program.groups, self.answer.x, self.proxes, strict=True)
        )
        method, options = TangentADMM(self.program, x, subgradients), self.anchor.options
        options = replace(options, max_iter=jnp.where(self.anchor.exists, options.max_iter, 0))

        def solve(forces: Array) -> tuple[Array, BackwardResult]:
            (x, dual), result = method.solve(*self.split(forces), options)
            return flatten_real(x + dual), result

        return solve

    def _saddle(self) -> Saddle:
        may_cancel = [not group.function._is_elementwise for group in self.program.groups]

        def uncancelled(u: Array) -> Array:
            return self._by_entry(may_cancel) * self.stiffness * u + self.curvature(u)

        error = self.error * (any(may_cancel) or any(map(jnp.iscomplexobj, self.answer.x)))
        rough = uncancelled if any(may_cancel) else None
        return Saddle(self._multiply, rough, self.scale, error, self.program.rounding, self._jacobian)

    def objective_change(self, change: Program, prox_change: Array) -> Array:
        """The envelope theorem: the change of the Lagrangian at a fixed point and fixed multipliers."""
        x, dual, _ = self.answer
        changed = [index for index, group in enumerate(change.groups) if moving(group.function)]
        valued = [index for index in changed if not self.program.groups[index].function._is_indicator]

        def lagrangian(program: Program) -> Array:
            value = program.smooth_value(x) + inner(dual, program.residual(program.forward(x)))
            return sum((_value(program.groups[index], self.proxes[index]) for index in valued), value)

        total = perturbed(lagrangian, self.program, moving(change))
        # A bound or a kink that moves takes x with it, which changes the objective by its multiplier times the move.
        shifts = self.split(prox_change)[0]
        for index in changed:
            force = self.slopes[index]
            if index in valued:
                force += gradient(functools.partial(_value, self.program.groups[index]), self.proxes[index])[1]
            total += inner(finite_or(force), shifts[index])
        return total

"""The errors in x and in the objective that a small residual hides along a direction of little curvature.

Both come from Newton's system for the augmented Lagrangian in the smallest blocks, as many as are cheap to factorise.
Data with a column on a baseline get the error in the objective at any size, by conjugate gradients.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    PyTree,
    divide,
    epsilon,
    finite_or,
    flatten_real,
    is_double,
    noise,
    norm,
    real_size,
    run_if,
    sums,
    unflatten_real,
    unfused,
)
from jadmm._linalg import FEW_UNKNOWNS, Map, cholesky_solver, conjugate_gradients, eigh, is_cheap_to_form, materialise
from jadmm._optimality._scales import ROUNDING, Scale
from jadmm._problem import Arrays, Group, PrimalDual, Program, Scaling, rms
from jadmm.operators import Diagonal

Indices = tuple[int, ...]  # of groups

INVERSE_ITERATIONS = 4
SHARES = 0.0, 0.01, 1.0  # of Newton's step, at which the functions are evaluated
LOST = 100  # times the errors
RUIZ_ROUNDS = 10  # each halves the decades between the columns' sizes
CG_TOLERANCE, MOST_CG_ITERATIONS = 0.6, 300  # the first is a power of the precision


class Hessian:
    """That of the groups at `indices`, with the others held fixed. Divided by `sizes` twice, it has a unit diagonal."""

    sizes: Array

    def __init__(self, program: Program, scaling: Scaling, point: PrimalDual, length: Arrays, indices: Indices) -> None:
        self.program, self.scaling, self.point, self.length, self.indices = program, scaling, point, length, indices
        self.size = sum(real_size(program.groups[index].struct) for index in indices)
        self.struct = ShapeDtypeStruct((self.size,), program.precision)
        self.bend = jax.linearize(lambda x: program.smooth_gradient(x)[1], point.x)[1]

    def solver(self, inverse: Array, ridge: float) -> Map:
        """That of the Hessian times `inverse` on both sides, plus the ridge."""
        raise NotImplementedError

    def newton_decrement(
        self, gradient: Arrays, errors: Sequence[Array], scales: Sequence[Scale], forces: Sequence[Array], loss: Array
    ) -> Array:
        """How far the objective falls along the direction of least curvature, unless that has none.

        Inverse iteration finds the direction. A product gives its curvature, which the matrix has lost in rounding.
        `errors` are the gradient plus a subgradient, `forces` the sizes of its terms, and `loss` the smooth value.
        """
        rounding = epsilon(self.program.precision)
        inverse = unfused(divide(1, self.sizes))
        slope, error = inverse * self._flat(gradient), jnp.max(jnp.abs(inverse * self._flat(errors)))
        # An entry can go far only if its subgradient is lost among the errors.
        inverse = unfused(jnp.where(jnp.abs(slope) <= LOST * error, inverse, 0))
        slope, solve = inverse * self._flat(gradient), self.solver(inverse, self.size * ROUNDING * rounding)

        def iterate(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            """As a correction by the last product, so that the factor's rounding does not bend the direction."""
            direction = last[0] - solve(last[1])
            return direction, inverse * self._multiply(inverse * direction)

        first = jnp.zeros_like(slope), divide(slope, error)
        direction, image = jax.lax.fori_loop(0, INVERSE_ITERATIONS, iterate, first)
        terms = inverse * self._flat([scale.terms for scale in scales])
        if self._is_product:  # the rounding of Ax reaches the slope only through A, which is small in this direction
            terms = jnp.minimum(terms, inverse * self._flat(forces) + jnp.sqrt(2 * jnp.abs(loss)))
        along, blur, curvature, square = sums(
            *(direction * v for v in (slope, jnp.sign(direction) * terms, image, direction))
        )
        excess = jnp.maximum(jnp.abs(along) - rounding * blur, 0)
        is_curved = curvature > max(4 * self.program.rounding**2, self.size * rounding**2) * square
        # Where no direction is flat, the residual shows all, and rounding alone has chosen this one.
        length = jnp.where(is_curved & (curvature < rounding**0.5 * square), excess / curvature, 0)
        move, shares = -jnp.sign(along) * length * inverse * direction, jnp.array(SHARES, length.dtype)
        values = jax.vmap(lambda share: self._kinked_value(share * move))(shares)
        # A bound or a kink on the way takes back some of the gain.
        return jnp.max(finite_or(excess * length * shares * (1 - shares / 2) - (values - values[0])), initial=0)

    def _kinked_value(self, move: Array) -> Array:
        """That of the functions and domains, after a move."""
        x, groups = self.point.x, self.program.groups
        moves = zip(self.indices, unflatten_real(move, [x[index] for index in self.indices]), strict=True)

        def value(member: Group, x: Array) -> Array:
            return jnp.stack([term._value(x) for term in (member.function, member.domain) if term]).sum()

        return jnp.stack([groups[index].map(value, x[index] + part).sum() for index, part in moves]).sum()

    def _flat(self, arrays: Sequence[Array]) -> Array:
        """A real array stands for both parts of a complex entry."""

        def like(array: Array, x: Array) -> Array:
            array = jnp.broadcast_to(array, x.shape)
            return array.astype(x.dtype) * (1 + 1j if jnp.iscomplexobj(x) and not jnp.iscomplexobj(array) else 1)

        return flatten_real([like(arrays[index], self.point.x[index]) for index in self.indices])

    def _multiply(self, vector: Array) -> Array:
        program, x = self.program, self.point.x
        parts = dict(zip(self.indices, unflatten_real(vector, [x[index] for index in self.indices]), strict=True))
        images = program.total(program.groups[index].forward(part) for index, part in parts.items())
        prices = [self._penalty(k) * image for k, image in enumerate(images)]
        moves = tuple(parts.get(index, zero) for index, zero in enumerate(program.zeros()))
        bends = self.bend(moves)
        return flatten_real([bends[index] + program.groups[index].adjoint(prices) for index in self.indices])

    def _penalty(self, k: int) -> Array:
        scaling = self.scaling
        part, gain = scaling.row_parts[k], scaling.row_gains[k]
        price = jnp.maximum(rms(self.point.dual[k] * gain), scaling.slope[part])
        length = jnp.where(self.length[part] > 0, self.length[part], scaling.length[part])
        return divide(divide(price, length, price), gain * gain)

    @property
    def _is_product(self) -> bool:
        """Whether the Hessian is AᴴA, in which the data's rounding is squared."""
        terms = [term for index in self.indices if (term := self.program.groups[index].smooth) is not None]
        return self.program.coupling is None and all(term._has_least_squares or term._is_elementwise for term in terms)


class DenseHessian(Hessian):
    def __init__(self, *arguments: PyTree) -> None:
        super().__init__(*arguments)
        matrix = finite_or(materialise(self._multiply, self.struct))
        self.sizes = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
        inverse = divide(1, self.sizes)
        self.matrix = inverse[:, None] * matrix * inverse

    def solver(self, inverse: Array, ridge: float) -> Map:
        is_free, eye = inverse > 0, jnp.eye(self.size, dtype=inverse.dtype)
        return cholesky_solver(jnp.where(is_free[:, None] & is_free[None], self.matrix, eye), ridge)

    def newton_distance(self, gradient: Arrays, scales: Sequence[Scale], least: Array) -> Array:
        """The relative length of a Newton step. One that is known to be below `least` is not computed."""
        program, rounding, sizes = self.program, epsilon(self.program.precision), self.sizes
        hessian, slope = unfused((self.matrix, divide(self._flat(gradient), sizes)))
        reach = norm(sizes * self._flat(self.point.x)) + norm(divide(self._flat([s.terms for s in scales]), sizes))

        def by_eigenvalues() -> Array:
            values, vectors = eigh(hessian)
            is_flat = values < program.rounding ** (2 if self._is_product else 1) * values[-1]
            blur = math.sqrt(self.size) * jnp.where(is_flat, program.rounding, rounding)
            excess = jnp.maximum(jnp.abs(slope @ vectors) - blur * reach, 0)
            return divide(norm(excess / jnp.maximum(values, ROUNDING * rounding)), reach)

        # A Cholesky factor shows that no eigenvalue is small enough to matter, in a tenth of the time.
        shift = norm(slope) / (reach * least) * jnp.eye(self.size, dtype=slope.dtype)
        factor = jax.lax.linalg.cholesky(hessian - shift, symmetrize_input=False)
        return run_if(~(factor[-1, -1] > 0), by_eigenvalues, jnp.zeros_like(reach))


class MatrixFreeHessian(Hessian):
    def __init__(self, *arguments: PyTree) -> None:
        super().__init__(*arguments)

        def balance(turn: Array, sizes: Array) -> Array:
            """A round of Ruiz's equilibration, from two random products."""
            probes = jnp.stack([noise(self.struct, 2 * turn + count) for count in range(2)])
            rows = divide(jnp.abs(jax.vmap(self._multiply)(divide(probes, sizes))), sizes)
            return sizes * jnp.sqrt(finite_or(jnp.mean(rows, axis=0)))

        self.sizes = jax.lax.fori_loop(0, RUIZ_ROUNDS, balance, jnp.ones(self.size, self.struct.dtype))

    def solver(self, inverse: Array, ridge: float) -> Map:
        def multiply(vector: Array) -> Array:
            return inverse * self._multiply(inverse * vector) + ridge * vector

        tolerance = epsilon(inverse.dtype) ** CG_TOLERANCE
        return lambda rhs: conjugate_gradients(multiply, 0 * rhs, -rhs, tolerance * norm(rhs), MOST_CG_ITERATIONS)[0]


def smooth_groups(program: Program) -> Indices:
    """Those for `newton_distance`."""
    return _smallest(program, lambda group: group.is_smooth)


def groups_with_matrices(program: Program) -> Indices:
    """Those for `newton_decrement`, whose columns may be nearly dependent."""
    indices = _smallest(program, lambda group: _has_matrix(program, group))
    # The distance shows more, where the curvature is constant and is not a product's, whose digits its matrix loses.
    terms = [term for index in indices if (term := program.groups[index].smooth) is not None]
    is_quadratic = all(term._is_quadratic and not term._has_least_squares for term in terms)
    is_covered = is_quadratic and program.coupling is None and set(indices) <= set(smooth_groups(program))
    return () if is_covered and is_double(program.precision) else indices


def groups_but_slacks(program: Program) -> Indices:
    """Those for `newton_decrement` at any size. A flat direction may move all the copies of a variable together."""
    groups = enumerate(program.groups)
    return tuple(i for i, group in groups if _has_matrix(program, group) or program.entrywise_constraint(i) is None)


def _has_matrix(program: Program, group: Group) -> bool:
    has_loss = program.coupling is not None or (group.smooth is not None and not group.smooth._is_elementwise)
    return has_loss or not all(isinstance(operator, Diagonal) for operator in group.operators.values())


def _smallest(program: Program, counts: Callable[[Group], bool]) -> Indices:
    indices: list[int] = []
    size = 0
    for index, group in sorted(enumerate(program.groups), key=lambda pair: pair[1].size):
        if counts(group) and not group.batch and size + real_size(group.struct) <= FEW_UNKNOWNS:
            indices, size = [*indices, index], size + real_size(group.struct)
    return tuple(indices) if is_cheap_to_form(size, program) else ()

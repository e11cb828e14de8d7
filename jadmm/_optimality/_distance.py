"""The errors in x and in the objective that a small residual hides along a direction of little curvature.

Both come from Newton's system for the augmented Lagrangian in the smallest blocks, as many as are cheap to factorise.
Data with a column on a baseline get the error in the objective at any size, by conjugate gradients.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import optax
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
from jadmm._linalg import FEW_UNKNOWNS, cholesky_solver, conjugate_gradients, eigh, is_cheap_to_form, materialise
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
    """That of the groups at `indices`, with the others held fixed. Divided by `sizes` twice, it has a unit diagonal.

    Its vectors are tuples of real arrays, which a subclass makes from those groups' variables.
    """

    sizes: Arrays

    def __init__(self, program: Program, scaling: Scaling, point: PrimalDual, length: Arrays, indices: Indices) -> None:
        self.program, self.scaling, self.point, self.length, self.indices = program, scaling, point, length, indices
        self.size = sum(real_size(program.groups[index].struct) for index in indices)
        self.x = [point.x[index] for index in indices]
        self.bend = jax.linearize(lambda x: program.smooth_gradient(x)[1], point.x)[1]

    def _packed(self, arrays: Sequence[Array]) -> Arrays:
        raise NotImplementedError

    def _unpacked(self, vector: Arrays) -> Arrays:
        raise NotImplementedError

    def _solver(self, inverse: Arrays, ridge: float) -> Callable[[Arrays], Arrays]:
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
        inverse, slope = unfused(_each(lambda size: divide(1, size), self.sizes)), self._vector(gradient)
        error = jnp.max(jnp.stack([jnp.max(jnp.abs(part)) for part in optax.tree.mul(inverse, self._vector(errors))]))
        # An entry can go far only if its subgradient is lost among the errors.
        inverse = unfused(_each(lambda by, part: jnp.where(jnp.abs(by * part) <= LOST * error, by, 0), inverse, slope))
        slope, solve = optax.tree.mul(inverse, slope), self._solver(inverse, self.size * ROUNDING * rounding)

        def iterate(_: Array, last: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            """As a correction by the last product, so that the factor's rounding does not bend the direction."""
            direction = optax.tree.sub(last[0], solve(last[1]))
            return direction, optax.tree.mul(inverse, self._multiply(optax.tree.mul(inverse, direction)))

        first = optax.tree.zeros_like(slope), _each(lambda part: divide(part, error), slope)
        direction, image = jax.lax.fori_loop(0, INVERSE_ITERATIONS, iterate, first)
        terms = optax.tree.mul(inverse, self._vector([scale.terms for scale in scales]))
        if self._is_product:  # the rounding of Ax reaches the slope only through A, which is small in this direction
            most, misfit = optax.tree.mul(inverse, self._vector(forces)), jnp.sqrt(2 * jnp.abs(loss))
            terms = _each(lambda own, force: jnp.minimum(own, force + misfit), terms, most)
        parts = zip(direction, slope, terms, image, strict=True)
        totals = [sums(d * own, jnp.abs(d) * size, d * bend, d * d) for d, own, size, bend in parts]
        along, blur, curvature, square = (sum(own[1:], own[0]) for own in zip(*totals, strict=True))
        excess = jnp.maximum(jnp.abs(along) - rounding * blur, 0)
        is_curved = curvature > max(4 * self.program.rounding**2, self.size * rounding**2) * square
        # Where no direction is flat, the residual shows all, and rounding alone has chosen this one.
        length = jnp.where(is_curved & (curvature < rounding**0.5 * square), excess / curvature, 0)
        move, shares = (
            optax.tree.scale(-jnp.sign(along) * length, optax.tree.mul(inverse, direction)),
            jnp.array(SHARES, length.dtype),
        )
        values = jax.vmap(lambda share: self._kinked_value(optax.tree.scale(share, move)))(shares)
        # A bound or a kink on the way takes back some of the gain.
        return jnp.max(finite_or(excess * length * shares * (1 - shares / 2) - (values - values[0])), initial=0)

    def _kinked_value(self, move: Arrays) -> Array:
        """That of the functions and domains, after a move."""
        x, groups = self.point.x, self.program.groups
        moves = zip(self.indices, self._unpacked(move), strict=True)

        def value(member: Group, x: Array) -> Array:
            return jnp.stack([term._value(x) for term in (member.function, member.domain) if term]).sum()

        return jnp.stack([groups[index].map(value, x[index] + part).sum() for index, part in moves]).sum()

    def _vector(self, arrays: Sequence[Array]) -> Arrays:
        """From an array for each group. A real array stands for both parts of a complex entry."""

        def like(array: Array, x: Array) -> Array:
            array = jnp.broadcast_to(array, x.shape)
            return array.astype(x.dtype) * (1 + 1j if jnp.iscomplexobj(x) and not jnp.iscomplexobj(array) else 1)

        return self._packed([like(arrays[index], self.point.x[index]) for index in self.indices])

    def _multiply(self, vector: Arrays) -> Arrays:
        program, parts = self.program, dict(zip(self.indices, self._unpacked(vector), strict=True))
        images = program.total(program.groups[index].forward(part) for index, part in parts.items())
        prices = [self._penalty(k) * image for k, image in enumerate(images)]
        moves = tuple(parts.get(index, zero) for index, zero in enumerate(program.zeros()))
        bends = self.bend(moves)
        return self._packed([bends[index] + program.groups[index].adjoint(prices) for index in self.indices])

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
        struct = ShapeDtypeStruct((self.size,), self.program.precision)
        matrix = finite_or(materialise(lambda vector: self._multiply((vector,))[0], struct))
        inverse = divide(1, sizes := jnp.sqrt(jnp.abs(jnp.diagonal(matrix))))
        self.matrix, self.sizes = inverse[:, None] * matrix * inverse, (sizes,)

    def _packed(self, arrays: Sequence[Array]) -> Arrays:
        return (flatten_real(arrays),)

    def _unpacked(self, vector: Arrays) -> Arrays:
        return unflatten_real(vector[0], self.x)

    def _solver(self, inverse: Arrays, ridge: float) -> Callable[[Arrays], Arrays]:
        is_free, eye = inverse[0] > 0, jnp.eye(self.size, dtype=self.matrix.dtype)
        solve = cholesky_solver(jnp.where(is_free[:, None] & is_free[None], self.matrix, eye), ridge)
        return lambda rhs: (solve(rhs[0]),)

    def newton_distance(self, gradient: Arrays, scales: Sequence[Scale], least: Array) -> Array:
        """The relative length of a Newton step. One that is known to be below `least` is not computed."""
        program, rounding, (sizes,) = self.program, epsilon(self.program.precision), self.sizes
        (slope,), (x,), (terms,) = map(self._vector, (gradient, self.point.x, [scale.terms for scale in scales]))
        hessian, slope = unfused((self.matrix, divide(slope, sizes)))
        reach = norm(sizes * x) + norm(divide(terms, sizes))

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
    """Each group keeps its shape, so that a sharded stack stays on its devices."""

    def __init__(self, *arguments: PyTree) -> None:
        super().__init__(*arguments)

        def balance(turn: Array, sizes: Arrays) -> Arrays:
            """A round of Ruiz's equilibration, from two random products."""

            def product(seed: Array) -> Arrays:
                return self._multiply(tuple(divide(noise(s, len(sizes) * seed + i), s) for i, s in enumerate(sizes)))

            rows = jax.vmap(product)(2 * turn + jnp.arange(2, dtype=turn.dtype))
            return _each(lambda size, row: jnp.sqrt(size * finite_or(jnp.abs(row).mean(0))), sizes, rows)

        self.sizes = jax.lax.fori_loop(0, RUIZ_ROUNDS, balance, optax.tree.ones_like(self._packed(self.x)))

    def _packed(self, arrays: Sequence[Array]) -> Arrays:
        return tuple(jnp.stack([part.real, part.imag]) if jnp.iscomplexobj(part) else part for part in arrays)

    def _unpacked(self, vector: Arrays) -> Arrays:
        return _each(lambda part, x: jax.lax.complex(*part) if jnp.iscomplexobj(x) else part, vector, self.x)

    def _solver(self, inverse: Arrays, ridge: float) -> Callable[[Arrays], Arrays]:
        def multiply(vector: Arrays) -> Arrays:
            return optax.tree.add_scale(
                optax.tree.mul(inverse, self._multiply(optax.tree.mul(inverse, vector))), ridge, vector
            )

        def solve(rhs: Arrays) -> Arrays:
            start, tolerance = optax.tree.zeros_like(rhs), epsilon(self.program.precision) ** CG_TOLERANCE * norm(rhs)
            return conjugate_gradients(multiply, start, _each(jnp.negative, rhs), tolerance, MOST_CG_ITERATIONS)[0]

        return solve


def _each(function: Callable[..., Array], *vectors: Sequence[Array]) -> Arrays:
    return tuple(map(function, *vectors))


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

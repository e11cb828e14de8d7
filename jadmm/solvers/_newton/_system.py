"""The Newton system (slope′ + BᴴJB)·d = −g, and the way to solve it that its structure allows."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jadmm._core import (
    epsilon,
    finite_or,
    flatten_real,
    forward_derivative,
    inner,
    is_complex,
    like,
    real_size,
    run_if,
    unflatten_real,
    unfused,
)
from jadmm._linalg import FEW_UNKNOWNS, WIDEST_BAND, cholesky_solver, forming_cost, is_cheap_to_form, materialise
from jadmm._problem import Arrays, Program
from jadmm.solvers._newton._formulations import (
    Centre,
    Formulation,
    PrimalFormulation,
    Rows,
    formulation_of,
)
from jadmm.solvers._parts._sides import Side, factorised_sides, iterative_inverse

RIDGE = 45  # machine precisions of the diagonal, which keep a factorisation positive through its rounding
ROWS_AT_ONCE = 128  # of a dense matrix, gathered for one product
FEW_ROWS = 2 * ROWS_AT_ONCE  # that a system at least twice as large is solved on, while no more are active
DUAL_HANDICAP = 2  # at the same cost for a step, the primal formulation has needed fewer steps
CG_TOLERANCE, MOST_CG_ITERATIONS = 1e-2, 500


def cheapest_side(program: Program) -> Side:
    return _cheapest_side.eval_shape(program)


def step_cost(program: Program) -> float | None:
    """That of a Newton step, or None if the method is likely to be of no use.

    Conjugate gradients pays only where the Jacobians are diagonal. A product with any other may cost as much as a prox.
    """
    if not _is_differentiable(program):
        return None
    if math.isinf((side := cheapest_side(program)).cost):
        return math.inf if has_diagonal_jacobians(program) else None
    return side.cost + (0 if side.band else forming_cost(side.size, program))


def has_cheap_steps(program: Program) -> bool:
    """Whether a Newton step costs only a few passes over the data, however large they are."""
    if any(group.batch for group in program.groups):  # a stack may be sharded, and a step would exchange a matrix
        return False
    if not has_diagonal_jacobians(program):
        return False
    size = min(formulation_of.sizes(program).values())
    return size <= FEW_UNKNOWNS and is_cheap_to_form(size, program) and _is_differentiable(program)


def has_diagonal_jacobians(program: Program) -> bool:
    terms = [term for group in program.groups for term in (group.function, group.domain) if term is not None]
    return all(term._is_elementwise or term._is_smooth for term in terms)


def _is_differentiable(program: Program) -> bool:
    try:
        jax.eval_shape(_prox_products, program)
    except ValueError:
        return False
    return True


def _prox_products(program: Program) -> None:
    """Raises ValueError if some prox has no derivative."""
    for group, x in zip(program.groups, program.zeros(), strict=True):
        for name in ("function", "domain"):
            if (term := getattr(group, name)) is not None and not term._is_smooth:
                _linearised(
                    functools.partial(group.map, lambda member, v, name=name: getattr(member, name)._prox(v, 1.0)), x
                )


@jax.jit
def _cheapest_side(program: Program) -> Side:
    sizes = formulation_of.sizes(program)
    # A spectral prox mixes all the entries of its matrix, and the search would take seconds to find that out.
    is_mixed = any(group.function._is_spectral and group.size > WIDEST_BAND for group in program.groups)
    sides = factorised_sides(sizes, functools.partial(_any_product, program), program.precision, not is_mixed)
    iterative = formulation_of.iterative(program)
    return min(sides, key=lambda side: side.cost * (DUAL_HANDICAP if side.is_dual else 1), default=iterative)


def _any_product(program: Program, is_dual: bool, vector: Array) -> Array:
    centre = _plain_centre(formulation := formulation_of(program, is_dual))
    return System(formulation, centre, formulation.unknown(centre.x, centre.dual)).multiply(vector)


def _plain_centre(formulation: Formulation) -> Centre:
    """The origin with steps and penalties of 1, at which the system has its structure like anywhere else."""
    program = formulation.program
    x, dual = program.zeros(), tuple(map(jnp.zeros_like, program.rhs))
    shapes = [program.groups[formulation.slacks[k]].batch if k in formulation.slacks else () for k in range(len(dual))]
    steps = tuple(group.per_member(1) for group in program.groups)
    return Centre(x, dual, steps, tuple(jnp.ones(shape, program.precision) for shape in shapes))


def constant_hessian(formulation: Formulation, side: Side) -> Array | None:
    """That of quadratic terms, which would otherwise be formed again for every dense factorisation."""
    if not (isinstance(formulation, PrimalFormulation) and side.dense and formulation.program.has_smooth):
        return None
    if not formulation.is_quadratic:
        return None
    x = formulation.program.zeros()
    unknown = formulation.unknown(x, ())

    def slopes(vector: Array) -> Array:
        return flatten_real(formulation.smooth_gradient(unflatten_real(vector, unknown), x)[1])

    origin = flatten_real(unknown)
    return materialise(jax.linearize(slopes, origin)[1], origin)


class System:
    """The system at one value of the unknown, on flat real vectors in whose units the proximal term is the identity.

    `hessian` is what `constant_hessian` gave.
    """

    def __init__(self, formulation: Formulation, centre: Centre, unknown: Arrays, hessian: Array | None = None) -> None:
        self.formulation, self.centre, self.unknown, self.images = (
            formulation,
            centre,
            unknown,
            formulation.image(unknown),
        )
        self.hessian = hessian
        self.scalings = tuple(map(jax.lax.rsqrt, formulation.damping(centre)))
        self.slope, self.curvature = jax.linearize(functools.partial(formulation.slope, centre), unknown)
        self.diagonals: dict[int, Array] = {}
        self.jacobians: list[Callable[[Array], Array]] = []
        proxes = []
        for piece, image in enumerate(self.images):
            prox, jacobian = _linearised(functools.partial(formulation.prox, centre, piece), image)
            group = formulation.proximable(piece)
            if (group is None or group.function._is_elementwise) and not is_complex(image.dtype):
                self.diagonals[piece] = jnp.maximum(finite_or(jacobian(jnp.ones_like(image))), 0)
                jacobian = functools.partial(jnp.multiply, self.diagonals[piece])
            proxes.append(prox)
            self.jacobians.append(jacobian)
        self.gradient = self._flat(tuple(map(jnp.add, self.slope, formulation.pull(tuple(proxes)))))
        self.size, self.ridge = len(self.gradient), RIDGE * epsilon(self.gradient.dtype)

    def _flat(self, arrays: Arrays) -> Array:
        return flatten_real(list(map(jnp.multiply, self.scalings, arrays)))

    def as_unknown(self, vector: Array) -> Arrays:
        return tuple(map(jnp.multiply, self.scalings, unflatten_real(vector, self.unknown)))

    def multiply(self, vector: Array, without: Collection[int] = ()) -> Array:
        """The product with the Hessian, `without` some of its pieces."""
        move = self.as_unknown(vector)
        return self._flat(tuple(map(jnp.add, self.curvature(move), self._through_pieces(move, without))))

    def _through_pieces(self, move: Arrays, without: Collection[int]) -> Arrays:
        return self.formulation.pull(tuple(map(operator.call, self.jacobians, self.formulation.image(move))), without)

    def slope_along(self, direction: Arrays) -> Callable[[Array], Array]:
        """The subproblem's slope after a step of a given length. Only a smooth part may need a product."""
        formulation, centre, change = self.formulation, self.centre, self.formulation.image(direction)
        first, bend = inner(self.slope, direction), inner(self.curvature(direction), direction)

        def slope(t: Array) -> Array:
            rest = inner(formulation.proxes(centre, optax.tree.add_scale(self.images, t, change)), change)
            if formulation.is_quadratic:
                return rest + (first + t * bend)
            return rest + inner(formulation.slope(centre, optax.tree.add_scale(self.unknown, t, direction)), direction)

        return slope

    def direction(self, side: Side) -> tuple[Array, Array | int]:
        """Newton's direction, and the iterations of conjugate gradients that it took."""
        if (piece := self._only_dense_piece(side)) is None:
            return self._whole_direction(side)
        active, count = _active(self.diagonals[piece], FEW_ROWS)
        found = jnp.zeros_like(self.gradient), jnp.zeros((), np.int32)
        found = run_if(count <= FEW_ROWS, lambda: (self._low_rank_direction(piece, active[:FEW_ROWS]), found[1]), found)
        return run_if(count > FEW_ROWS, lambda: self._whole_direction(side), found)

    def _only_dense_piece(self, side: Side) -> int | None:
        """The piece that keeps a large system from being diagonal, if there is one and it has dense rows."""
        program = self.formulation.program
        if side.band or not side.is_dual or self.size < 2 * FEW_ROWS or len(self.diagonals) < len(self.images):
            return None
        coupling = [piece for piece in self.diagonals if program.entrywise_constraint(piece) is None]
        return coupling[0] if len(coupling) == 1 and coupling[0] in self._dense_rows() else None

    def _low_rank_direction(self, piece: int, active: Array) -> Array:
        """By Woodbury's identity for D + UᵀU, where U holds the active rows."""
        scaling = jax.lax.rsqrt(self.multiply(jnp.ones_like(self.gradient), without=[piece]))
        rows = functools.partial(self._rows, self._dense_rows()[piece])
        block, slope = _weighted_rows(rows, self.diagonals[piece], active) * scaling, scaling * self.gradient
        gram = jnp.eye(len(block), dtype=block.dtype) + jnp.einsum("ik,jk->ij", block, block)
        return scaling * (cholesky_solver(gram, self.ridge)(block @ slope) @ block - slope)

    def _whole_direction(self, side: Side) -> tuple[Array, Array]:
        if math.isinf(side.cost):
            inverse = iterative_inverse(self.multiply, like(self.gradient), CG_TOLERANCE, MOST_CG_ITERATIONS, least=1)
            return inverse(-self.gradient)
        found = side.inverse(self.multiply, self._matrix, self.gradient.dtype, self.ridge)(-self.gradient)
        return found, jnp.zeros((), np.int32)

    def _matrix(self) -> Array:
        """A piece with a diagonal J and dense rows of B adds a Gram matrix, of those rows alone in which J is not 0."""
        dense = self._dense_rows()
        if self.hessian is None:
            matrix = materialise(functools.partial(self.multiply, without=dense), self.gradient)
        else:
            scaling = self._flat(unflatten_real(jnp.ones_like(self.gradient), self.unknown))
            rest = materialise(lambda v: v + self._flat(self._through_pieces(self.as_unknown(v), dense)), self.gradient)
            matrix = rest + scaling[:, None] * self.hessian * scaling[None]
        for piece, parts in dense.items():
            matrix = _with_gram(matrix, functools.partial(self._rows, parts), self.diagonals[piece])
        return matrix

    def _dense_rows(self) -> dict[int, list[Rows | None]]:
        is_plain = all(part.ndim <= 1 and not is_complex(part.dtype) for part in self.unknown)
        return {piece: rows for piece in self.diagonals if is_plain and (rows := self.formulation.dense_rows(piece))}

    def _rows(self, parts: list[Rows | None], at: Array | slice, count: int) -> Array:
        blocks = [
            jnp.zeros((count, real_size(part)), part.dtype) if rows is None else rows(at) * scaling[None]
            for rows, part, scaling in zip(parts, self.unknown, self.scalings, strict=True)
        ]
        return jnp.concatenate(blocks, axis=1)


def _with_gram(matrix: Array, rows: Callable[[Array | slice, int], Array], weights: Array) -> Array:
    """matrix + Σ_i weights_i·rows_iᵀ·rows_i, in time proportional to the number of weights that are not 0."""
    if len(weights) <= 2 * ROWS_AT_ONCE:
        block = rows(slice(None), len(weights))
        return matrix + unfused(block.T * weights) @ block
    active, count = _active(weights, ROWS_AT_ONCE)

    def add(turn: Array, matrix: Array) -> Array:
        block = _weighted_rows(rows, weights, jax.lax.dynamic_slice_in_dim(active, turn * ROWS_AT_ONCE, ROWS_AT_ONCE))
        return matrix + jnp.einsum("ki,kj->ij", block, block)

    return jax.lax.fori_loop(np.int32(0), (count + ROWS_AT_ONCE - 1) // ROWS_AT_ONCE, add, matrix)


def _active(weights: Array, spare: int) -> tuple[Array, Array]:
    """The places of the positive weights, followed by at least `spare` that are out of range, and their number."""
    size, counts = len(weights), jnp.cumsum(weights > 0, dtype=np.int32)
    places, targets = jnp.full(size + spare, size, np.int32), jnp.where(weights > 0, counts - 1, size + spare)
    return places.at[targets].set(jnp.arange(size, dtype=np.int32), mode="drop"), counts[-1]


def _weighted_rows(rows: Callable[[Array | slice, int], Array], weights: Array, at: Array) -> Array:
    """The rows `at` these places, times the roots of their weights."""
    roots = jnp.sqrt(weights.at[at].get(mode="fill", fill_value=0))
    return roots[:, None] * rows(jnp.minimum(at, len(weights) - 1), len(at))


def _linearised(fn: Callable[[Array], Array], x: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The value and the Jacobian of a gradient map. It is symmetric, so reverse mode serves if it is all there is."""
    try:
        if forward_derivative(fn, x, x) is not None:
            return jax.linearize(fn, x)
        value, pull = jax.vjp(fn, x)
    except (NotImplementedError, TypeError, ValueError) as error:
        raise ValueError(f"Newton needs the derivative of every prox, and JAX cannot take one: {error}") from error
    return value, lambda v: pull(v.conj())[0].conj()

"""A regular saddle-point system with diagonal Jacobians, reduced to one of the two sides that Newton's method takes.

Split K = [[H, Bᵀ], [B, 0]] by groups. A group whose block of H is a diagonal Λ is eliminated, which leaves
−C = −BΛ⁻¹Bᵀ in place of the zero block. If all groups are such, C is factorised: the dual side. If only slacks are
eliminated, C is diagonal, and H + BᵀC⁻¹B is factorised for the other groups: the primal side. Small proximal terms keep
Λ and C positive, and iterative refinement removes their effect.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, ShapeDtypeStruct

from jadmm._core import epsilon, is_complex, like, noise, real_size
from jadmm._linalg import Map, materialise
from jadmm._problem import Arrays, Program
from jadmm.solvers._parts._diagonals import probed_squares
from jadmm.solvers._parts._sides import Side, factorised_sides

REFINEMENTS = 4
ACCEPTABLE = 0.4  # a power of the precision: the error with which a random vector must be recovered
PRIMAL_HANDICAP = 2  # the primal side's proximal terms also bear on constraints that are active


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Elimination:
    """The unknowns come in pieces of these `sizes`: one for each of the `groups`, then one for each constraint."""

    sizes: tuple[int, ...]
    groups: int
    eliminated: tuple[int, ...]
    is_dual: bool
    factorised: Side | None = None  # once it has been chosen

    @property
    def kept(self) -> tuple[int, ...]:
        return tuple(index for index in range(self.groups) if index not in self.eliminated)

    @property
    def rows(self) -> tuple[int, ...]:
        return tuple(range(self.groups, len(self.sizes)))

    @property
    def size(self) -> int:
        """Of the matrix that is factorised."""
        return sum(self.sizes[piece] for piece in (self.rows if self.is_dual else self.kept))

    def spread(self, vector: Array, pieces: Sequence[int]) -> Arrays:
        """All the pieces, from a vector that holds some of them. The others are 0."""
        ends = np.cumsum([self.sizes[piece] for piece in pieces], dtype=int)
        parts = dict(zip(pieces, jnp.split(vector, ends), strict=False))
        return tuple(parts.get(piece, jnp.zeros(size, vector.dtype)) for piece, size in enumerate(self.sizes))


def _joined(arrays: Arrays, pieces: Iterable[int]) -> Array:
    return jnp.concatenate([arrays[0][:0], *(arrays[piece] for piece in pieces)])


def cheapest_elimination(program: Program, reduced: Callable[[Elimination], Reduced]) -> Elimination | None:
    """None if some Jacobian is not diagonal, or if neither side can be factorised."""
    groups = program.groups
    if not all(group.function._is_elementwise and not is_complex(group.source.dtype) for group in groups):
        return None
    diagonal = tuple(
        index
        for index, (group, run) in enumerate(zip(groups, program.blocks, strict=True))
        if (group.smooth is None or group.smooth._is_elementwise) and not (run and program.coupling is not None)
    )
    sizes = (*(group.struct.size for group in groups), *map(real_size, program.rhs))
    slacks = tuple(index for index in diagonal if program.entrywise_constraint(index) is not None)
    found = {False: Elimination(sizes, len(groups), slacks, False)}
    if program.rhs and len(diagonal) == len(groups):
        found[True] = Elimination(sizes, len(groups), diagonal, True)
    sides = factorised_sides(
        {is_dual: own.size for is_dual, own in found.items()},
        lambda is_dual, vector: reduced(found[is_dual]).multiply(vector),
        program.precision,
    )
    side = min(sides, key=lambda side: side.cost * (1 if side.is_dual else PRIMAL_HANDICAP), default=None)
    return None if side is None else dataclasses.replace(found[side.is_dual], factorised=side)


class Reduced:
    """One side of a system. The unknowns stay in pieces, since a batch of products would mostly copy a joined vector.

    Args:
        full: u ↦ K·u.
        scale: A rough size for each primal unknown, and 0 for each multiplier.
        moves: False for each unknown that sits at a kink, whose row of K is 0.
    """

    def __init__(self, side: Elimination, full: Callable[[Arrays], Arrays], scale: Arrays, moves: Arrays) -> None:
        self.side, self.moves, self.full = side, moves, lambda u: jax.lax.stop_gradient(full(u))
        small, rows = epsilon(scale[0].dtype) ** 0.5, side.rows
        row_squares = probed_squares(
            lambda u: _joined(self.full(optax.tree.mul(scale, u)), rows), tuple(map(like, scale))
        )
        self.scale = optax.tree.add(scale, side.spread(jax.lax.rsqrt(row_squares), rows))
        own = _joined(scale, side.eliminated)
        self.diagonal = self._block(side.eliminated, side.eliminated, jnp.ones_like(own)) + small / own / own
        if not side.is_dual:
            self.compliance = self._through_eliminated(jnp.ones_like(row_squares)) + small * row_squares

    def _block(self, rows: Sequence[int], columns: Sequence[int], vector: Array) -> Array:
        return _joined(self.full(self.side.spread(vector, columns)), rows)

    def _through_eliminated(self, y: Array) -> Array:
        """C·y."""
        rows, eliminated = self.side.rows, self.side.eliminated
        return self._block(rows, eliminated, self._block(eliminated, rows, y) / self.diagonal)

    def multiply(self, vector: Array) -> Array:
        """The product with the matrix that is factorised."""
        side = self.side
        if side.is_dual:
            return self._through_eliminated(vector)
        image = self.full(side.spread(vector, side.kept))
        pull = self._block(side.kept, side.rows, _joined(image, side.rows) / self.compliance)
        return jnp.where(_joined(self.moves, side.kept), _joined(image, side.kept) + pull, vector)

    def solver(self) -> tuple[Map, Array]:
        """K⁻¹, and whether K is regular enough for that to recover a random vector from its product."""
        side, dtype, pieces = self.side.factorised, self.diagonal.dtype, range(len(self.scale))
        assert side is not None
        matrix = functools.partial(materialise, self.multiply, ShapeDtypeStruct((side.size,), dtype))
        inverse = side.inverse(self.multiply, matrix, dtype, epsilon(dtype))

        @jax.jit  # so that its uses share one trace
        def solve(vector: Array) -> Array:
            def refine(_: Array, u: Arrays) -> Arrays:
                return optax.tree.add(u, self._approximate(inverse, optax.tree.sub(rhs, self.full(u))))

            rhs = self.side.spread(vector, pieces)
            return _joined(jax.lax.fori_loop(0, REFINEMENTS, refine, optax.tree.zeros_like(rhs)), pieces)

        scale = _joined(self.scale, pieces)
        probe = jnp.where(_joined(self.moves, pieces), noise(scale), 0)
        error = solve(self._block(pieces, pieces, scale * probe)) / scale - probe
        return solve, jnp.all(jnp.abs(error) <= epsilon(dtype) ** ACCEPTABLE)

    def _approximate(self, inverse: Map, rhs: Arrays) -> Arrays:
        side, rows, kept, eliminated = self.side, self.side.rows, self.side.kept, self.side.eliminated
        own = _joined(rhs, eliminated)
        left = _joined(rhs, rows) - self._block(rows, eliminated, own / self.diagonal)
        if side.is_dual:
            x, y = own[:0], -inverse(left)
        else:
            x = inverse(_joined(rhs, kept) + self._block(kept, rows, left / self.compliance))
            y = (self._block(rows, kept, x) - left) / self.compliance
        others = (own - self._block(eliminated, rows, y)) / self.diagonal
        return functools.reduce(optax.tree.add, map(side.spread, (x, others, y), (kept, eliminated, rows)))

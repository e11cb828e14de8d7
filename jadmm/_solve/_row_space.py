"""A matrix under the nuclear norm, solved for in the row space of the data that multiplies it.

If Z appears only as AZ, and the columns of V are an orthonormal basis that holds A's rows, then VVᴴZ has the same
image as Z and no larger a norm. So Z = VW, where the smaller W has the same norm and the operator AV. The objective and
the multipliers stay as they are. The same holds for ZA, transposed.

Liu, Lin, Yan, Sun, Yu and Ma, "Robust recovery of subspace structures by low-rank representation".
"""

from __future__ import annotations

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Module, Stage, divide, epsilon, finite_or, is_traced, noise, replace, static, with_item
from jadmm._linalg import along, hermitian, orthonormalise, svd
from jadmm._problem import Arrays, Group, Problem, Solution
from jadmm.operators import Matrix, Operator, RightMatrix
from jadmm.solvers._base import Start

SHORTEST_SIDE = 64  # of the variable. A smaller one is not worth a decomposition
TIERS = 16  # a rank is rounded up to this many parts of the side, so that similar data share a compiled program
LARGEST_SHARE = 0.75  # of the side, that is worth reducing to


@dataclasses.dataclass(frozen=True)
class RowSpace:
    """The written block at `position`, with `width` coordinates along the `axis` that its operators act on."""

    position: int
    axis: int
    side: int
    width: int

    @property
    def pays(self) -> bool:
        return self.width <= LARGEST_SHARE * self.side

    def narrowed(self, rank: int) -> RowSpace:
        tier = -(-self.side // TIERS)
        return dataclasses.replace(self, width=min(self.width, tier * max(-(-rank // tier), 1)))

    def directions(self, problem: Problem) -> tuple[Array, Array]:
        """Orthonormal rows, of which the first few span the operators' rows up to rounding; and how many those are."""
        rows = jnp.concatenate([self._matrix(A) for A in problem._groups[self.position].operators.values()])
        rows = finite_or(rows)  # the solve reports bad data
        _, values, right = svd(divide(rows, jnp.max(jnp.abs(rows), axis=1, keepdims=True)))
        return right, jnp.sum(~(values <= math.sqrt(max(rows.shape)) * epsilon(values.dtype) * values[0]))

    def basis(self, directions: Array) -> Array:
        """V. Its columns are mixed, since those of AV would otherwise differ in size as much as the singular values."""
        mixing = orthonormalise(noise(ShapeDtypeStruct((self.width, self.width), directions.dtype)))
        return hermitian(directions[: self.width]) @ mixing

    def reduced(self, group: Group, basis: Array) -> Group:
        def on_coordinates(operator: Operator) -> Operator:
            matrix = self._matrix(operator) @ basis
            return replace(operator, A=matrix.T if self.axis else matrix)

        source = ShapeDtypeStruct(with_item(group.source.shape, self.axis, self.width), group.source.dtype)
        return replace(group, operators={k: on_coordinates(A) for k, A in group.operators.items()}, source=source)

    def _matrix(self, operator: Operator) -> Array:
        assert isinstance(operator, Matrix | RightMatrix)
        return operator.A.T if self.axis else operator.A


def possible_row_spaces(problem: Problem) -> tuple[RowSpace, ...]:
    """Those that the problem's structure allows, each as wide as its operators' shapes could make it."""
    spaces = []
    for position, group in enumerate(problem._groups if problem._has_lone_blocks else ()):
        is_alone = group.function._is_nuclear and group.smooth is None and group.domain is None
        kinds, source = set(map(type, group.operators.values())), group.source
        if not is_alone or source.ndim != 2 or kinds not in ({Matrix}, {RightMatrix}):
            continue
        axis, matrices = int(kinds == {RightMatrix}), jax.tree.leaves(group.operators)
        side, rows = source.shape[axis], sum(matrix.shape[axis] for matrix in matrices)
        if side >= SHORTEST_SIDE and all(matrix.dtype == source.dtype for matrix in matrices):
            spaces.append(RowSpace(position, axis, side, min(side, rows)))
    return tuple(spaces)


class InRowSpaces(Module):
    """A problem in the coordinates that `bases` give to the blocks of its `spaces`."""

    reduced: Problem
    bases: Arrays
    spaces: tuple[RowSpace, ...] = static()

    def restrict(self, start: Start) -> Start:
        return replace(start, x=self._mapped(start.x, True))

    def original(self, x: Arrays) -> Arrays:
        return self._mapped(x, False)

    def recover(self, solution: Solution) -> Solution:
        layout = self.reduced._layout
        return replace(solution, _x=layout.by_block(self.original(tuple(layout.in_order(solution._x, "x")))))

    def _mapped(self, x: Arrays, to_coordinates: bool) -> Arrays:
        for space, basis in zip(self.spaces, self.bases, strict=True):
            x = with_item(x, space.position, along(basis, x[space.position], space.axis, adjoint=to_coordinates))
        return x


def in_row_spaces(problem: Problem) -> InRowSpaces | None:
    """The reduction to the spaces that pay, if there are any. A traced solve cannot know the data's ranks."""
    kept = {}
    for space in possible_row_spaces(problem):
        if space.pays or not is_traced(problem):
            directions, rank = _directions(space, problem)
            if (narrow := space if is_traced(rank) else space.narrowed(int(rank))).pays:
                kept[narrow] = directions
    return _reduction(tuple(kept), tuple(kept.values()), problem) if kept else None


_directions = Stage(RowSpace.directions, static_argnums=0)


@functools.partial(Stage, static_argnums=0)
def _reduction(spaces: tuple[RowSpace, ...], directions: Arrays, problem: Problem) -> InRowSpaces:
    bases = tuple(map(RowSpace.basis, spaces, directions))
    for space, basis in zip(spaces, bases, strict=True):
        problem = problem._with_block(space.position, space.reduced(problem._groups[space.position], basis))
    return InRowSpaces(problem, bases, spaces)

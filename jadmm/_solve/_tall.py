"""A least-squares fit to many samples, solved on the triangular factor of its matrix.

With A = QR, and the part of b outside the span of Q as one more row, ‖Ax − b‖ = ‖[R; 0]·x − [Qᵀb; ‖b − QQᵀb‖]‖. So the
objective stays as it is, and an iteration no longer depends on the number of samples.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Module, divide, epsilon, is_complex, like, noise, norm, replace, run_if, static, with_item
from jadmm._linalg import orthonormalise
from jadmm._problem import Arrays, Group, Problem, Solution, pieces_of, users
from jadmm.functions import Function, LeastSquares
from jadmm.operators import Matrix, Operator, Reshape
from jadmm.solvers._base import Start

TALL = 2  # rows for each column, from which a set-up keeps the factors
# A single solve repays them only if the matrix is large and very tall, and has few columns.
LARGE, VERY_TALL, MOST_COLUMNS = 2**18, 8, 64
FEW_COLUMNS = 32  # of an operator that is not a dense matrix
ROUNDING = 16  # machine precisions


class QR(NamedTuple):
    """A = `basis`ᵀ·`triangle`, and A·`probe` = `image`. A `rotation` mixes the rows to one size."""

    basis: Array
    triangle: Array
    rotation: Array
    probe: Array
    image: Array


@dataclasses.dataclass(frozen=True)
class TallFit:
    """The blocks at `positions` are fitted in the `term` of the only one, or in a `constraint` that has a `slack`."""

    positions: tuple[int, ...]
    shape: tuple[int, int]
    term: str = ""
    constraint: int = 0
    slack: int | None = None

    @staticmethod
    def of(problem: Problem) -> TallFit | None:
        groups = problem._groups if problem._has_lone_blocks else ()
        fits = [
            TallFit((position,), (0, 0), term)
            for position, group in enumerate(groups)
            for term in ("function", "smooth")
            if _least_squares(getattr(group, term)) is not None
        ]
        for position, group in enumerate(groups):
            k = group.entrywise_constraint(problem._rhs)
            if k is not None and _is_misfit(group, k) and not problem._layout.senses[k]:
                others = tuple(index for index in users(groups, k) if index != position)
                fits += [TallFit(others, (0, 0), "", k, position)] * problem._layout.packings[position].is_array
        for fit in fits:
            (operators, b), sources = fit.parts(problem), [groups[index].source for index in fit.positions]
            is_dense = all(A._has_columns or x.size <= FEW_COLUMNS for A, x in zip(operators, sources, strict=True))
            is_plain = b.ndim == 1 and not any(is_complex(part.dtype) or part.ndim > 1 for part in (like(b), *sources))
            if is_dense and is_plain and 0 < TALL * (columns := sum(x.size for x in sources)) < len(b):
                return dataclasses.replace(fit, shape=(len(b), columns))
        return None

    @property
    def pays_at_once(self) -> bool:
        rows, columns = self.shape
        return rows * columns >= LARGE and rows >= VERY_TALL * columns and columns <= MOST_COLUMNS

    def parts(self, problem: Problem) -> tuple[list[Operator], Array]:
        """The blocks' operators, and b."""
        groups = [problem._groups[position] for position in self.positions]
        if self.slack is not None:
            return [group.operators[self.constraint] for group in groups], problem._rhs[self.constraint]
        squares = _least_squares(getattr(groups[0], self.term))
        assert squares is not None
        return [squares.A], squares.b

    def product(self, problem: Problem, x: Array) -> Array:
        pieces = pieces_of([problem._groups[position].source for position in self.positions])[0]
        return jnp.asarray(
            sum(A._apply(piece._apply(x)) for A, piece in zip(self.parts(problem)[0], pieces, strict=True))
        )

    def factorised(self, problem: Problem) -> QR:
        columns, dtype = self.shape[1], problem._groups[0].source.dtype
        matrix = jax.vmap(lambda x: self.product(problem, x), out_axes=1)(jnp.eye(columns, dtype=dtype))
        basis, triangle = jnp.linalg.qr(matrix)  # which ends whatever it is given
        # Each column counts alike, so that a change in a small one shows.
        probe = divide(noise(triangle[0]), jnp.max(jnp.abs(triangle), axis=0), 1)
        rotation = orthonormalise(noise(ShapeDtypeStruct((columns + 1,) * 2, dtype)))
        return QR(basis.T, rotation[:, :-1] @ triangle, rotation, probe, self.product(problem, probe))

    def reduction(self, problem: Problem, kept: QR | None) -> OnTriangle:
        """It uses the `kept` factors if they are still those of the problem's matrix."""
        if kept is None:
            factors = self.factorised(problem)
        else:
            moved = norm(self.product(problem, kept.probe) - kept.image)
            is_fresh = moved <= ROUNDING * epsilon(moved.dtype) * norm(kept.image)
            factors = run_if(~is_fresh, lambda: self.factorised(problem), kept)
        rest, inside = self.parts(problem)[1], jnp.zeros_like(factors.probe)
        for _ in range(2):  # the second pass removes what cancellation has left
            part = factors.basis @ rest
            rest, inside = rest - part @ factors.basis, inside + part
        b = factors.rotation @ jnp.append(inside, norm(rest))
        return OnTriangle(self._reduced(problem, factors.triangle, b), factors, divide(rest, norm(rest)), self)

    def _reduced(self, problem: Problem, matrix: Array, b: Array) -> Problem:
        groups, start = problem._groups, 0
        for position in self.positions:
            group = groups[position]
            operator: Operator = Matrix(matrix[:, start : (start := start + group.size)])
            operator = operator if group.source.ndim else operator @ Reshape((1,))
            if self.slack is None:
                term = _with_least_squares(getattr(group, self.term), LeastSquares(operator, b))
                return replace(problem, _groups=with_item(groups, position, replace(group, **{self.term: term})))
            groups = with_item(
                groups, position, replace(group, operators=group.operators | {self.constraint: operator})
            )
        assert self.slack is not None
        layout = replace(problem._layout, targets=with_item(problem._layout.targets, self.constraint, like(b)))
        problem = replace(problem, _groups=groups, _rhs=with_item(problem._rhs, self.constraint, b), _layout=layout)
        return problem._with_block(self.slack, replace(groups[self.slack], source=like(b)))


class OnTriangle(Module):
    """The reduced problem. `outside` is the unit vector along the part of b that no x can fit."""

    reduced: Problem
    factors: QR
    outside: Array
    fit: TallFit = static()

    def restrict(self, start: Start) -> Start:
        def inward(y: Array) -> Array:
            return self.factors.rotation @ jnp.append(self.factors.basis @ y, y @ self.outside)

        if (slack := self.fit.slack) is None:
            return start
        dual = start.dual and with_item(start.dual, self.fit.constraint, inward(start.dual[self.fit.constraint]))
        return replace(start, x=with_item(start.x, slack, inward(start.x[slack])), dual=dual)

    def original(self, x: Arrays) -> Arrays:
        return x if (slack := self.fit.slack) is None else with_item(x, slack, self._outward(x[slack]))

    def recover(self, solution: Solution) -> Solution:
        layout, k = self.reduced._layout, self.fit.constraint
        if self.fit.slack is None:
            return solution
        dual = layout.pack_dual(solution._dual)
        x = layout.by_block(self.original(tuple(layout.in_order(solution._x, "x"))))
        return replace(solution, _x=x, _dual=layout.by_constraint(with_item(dual, k, self._outward(dual[k]))))

    def _outward(self, y: Array) -> Array:
        y = y @ self.factors.rotation
        return y[:-1] @ self.factors.basis + y[-1] * self.outside


def _is_misfit(group: Group, k: int) -> bool:
    """Whether a slack counts by its length alone."""
    function, is_alone = group.function, group.smooth is None and group.domain is None
    is_radial = function._is_radial or (function._is_isotropic and function._is_absolute)
    return is_alone and is_radial and not any(map(jnp.ndim, jax.tree.leaves((function, group.operators[k]))))


def _least_squares(function: Function | None) -> LeastSquares | None:
    while function is not None and function._least_squares_operator is not None:
        if isinstance(function, LeastSquares):
            return function
        function = function._operands[0] if len(function._operands) == 1 else None
    return None


def _with_least_squares(function: Function, squares: LeastSquares) -> Function:
    def is_squares(node: object) -> bool:
        return isinstance(node, LeastSquares)

    return jax.tree.map(lambda node: squares if is_squares(node) else node, function, is_leaf=is_squares)

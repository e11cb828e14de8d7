"""What a CVXPY problem is reduced to: functions and sets of the catalogue, each of one affine expression."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import cvxpy as cp

from jadmm._core import Numeric, Shape


@dataclasses.dataclass(frozen=True, eq=False)
class Limit:
    """The constraint that the pieces which name it add up to at most `bound`, a constant. They stand for `total`."""

    total: cp.Expression
    bound: cp.Expression


@dataclasses.dataclass(frozen=True, eq=False)
class ConvexPiece:
    """A term of the objective, a term of a `limit`, or a constraint.

    Attributes:
        make: Gives the term or the constraint, from the argument as one of jadmm's expressions and the data's values.
        data: Constants. Each is a scalar, or has an entry for each unit.
        rank: If the piece treats units of its argument apart, so that alike pieces can be joined, the number of last
            axes that a unit has: 0 for entries, 1 for rows and 2 for matrices.
        in_rows: The same piece in a form that has a rank, if this one has none.
        written: The argument before it was made affine.
    """

    make: Callable[..., Any]
    argument: cp.Expression
    data: tuple[cp.Expression, ...] = ()
    rank: int | None = None
    in_rows: ConvexPiece | None = None
    limit: Limit | None = None
    written: cp.Expression = None

    @property
    def unit(self) -> Shape:
        return self.argument.shape[self.argument.ndim - (self.rank or 0) :]

    def mapped(self, change: Callable[[cp.Expression], cp.Expression], limit: Limit | None = None) -> ConvexPiece:
        """The piece with another argument, as a term of `limit` if there is one."""
        in_rows = self.in_rows and self.in_rows.mapped(change, limit)
        return dataclasses.replace(
            self, argument=change(self.argument), in_rows=in_rows, limit=limit, written=self.argument
        )


@dataclasses.dataclass(frozen=True, eq=False)
class DualValue:
    """Where a CVXPY constraint's dual value comes from: `read` takes the multiplier of `source`."""

    source: ConvexPiece | Limit
    read: Callable[[Numeric], Numeric]

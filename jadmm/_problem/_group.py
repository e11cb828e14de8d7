"""A block, or a stack of alike blocks, with its shapes resolved."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm import _linalg
from jadmm._core import Module, Numeric, PyTree, cast, real_dtype, replace, safe_sqrt, squared, static, sums
from jadmm._parallel import Placement, placement_of
from jadmm.functions import Function, Zero
from jadmm.operators import Diagonal, Matrix, Operator
from jadmm.operators._base import adjoint

Multipliers = Sequence[Array] | Mapping[int, Array]  # one array per constraint, by its index

T = TypeVar("T")


class Group(Module):
    """If `count` is set, every leaf and the variable have a leading axis of that length.

    Attributes:
        operators: By constraint index. A constraint that the block is not in has no entry.
        source: The shape and dtype of one member's variable.
        separate: The constraints in which each member has its own row.
        columns: Stacked dense matrices, transposed so that one product serves all members.
    """

    function: Function
    smooth: Function | None
    domain: Function | None
    operators: dict[int, Operator]
    source: ShapeDtypeStruct = static()
    count: int | None = static(default=None)
    separate: frozenset[int] = static(default=frozenset())
    columns: dict[int, Array] | None = None

    @property
    def batch(self) -> tuple[int, ...]:
        return () if self.count is None else (self.count,)

    @property
    def struct(self) -> ShapeDtypeStruct:
        """The shape and dtype of the whole group's variable."""
        return ShapeDtypeStruct(self.batch + self.source.shape, self.source.dtype)

    @property
    def size(self) -> int:
        """The number of entries of one member's variable."""
        return math.prod(self.source.shape)

    @property
    def is_smooth(self) -> bool:
        """Whether no function or domain needs a prox."""
        return isinstance(self.function, Zero) and self.domain is None

    @property
    def is_free(self) -> bool:
        """Whether nothing but one constraint bears on the variable."""
        return self.is_smooth and self.smooth is None and len(self.operators) == 1

    def sharing(self, constraint: int) -> int:
        """How many members add into each row of a constraint."""
        if constraint not in self.operators:
            return 0
        return 1 if constraint in self.separate else self.count or 1

    def entrywise_constraint(self, rhs: Sequence[Array]) -> int | None:
        """The constraint of a group that has only one, if each of its entries has a row there to itself."""
        if len(self.operators) != 1:
            return None
        (k,) = self.operators
        fits = (self.struct.shape, self.struct.dtype) == (rhs[k].shape, rhs[k].dtype)
        return k if isinstance(self.operators[k], Diagonal) and fits and self.sharing(k) == 1 else None

    def map(self, fn: Callable[..., T], *arguments: PyTree) -> T:
        """`fn(member, *arguments)` for each member; the arguments' leaves carry the leading axis."""
        if self.count is None:
            return fn(self, *arguments)
        return jax.vmap(fn, axis_size=self.count)(self.members(), *arguments)

    def members(self) -> Group:
        """This group as something to map or scan over, each slice being a lone block."""
        return replace(self, count=None, separate=frozenset(), columns=None)

    def repeat(self, tree: T) -> T:
        """One copy of `tree` for each member."""
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, self.batch + jnp.shape(leaf)), tree)

    def per_member(self, value: Numeric) -> Array:
        """A scalar, or one number per member, as one real number per member."""
        return jnp.broadcast_to(cast(value, real_dtype(self.source.dtype)), self.batch)

    def spread(self, value: Array) -> Array:
        """One number per member, shaped to broadcast against the variable."""
        return value.reshape(value.shape + (1,) * (self.struct.ndim - value.ndim))

    def sums(self, x: Array) -> Array:
        return jnp.sum(x, axis=tuple(range(len(self.batch), x.ndim)))

    def norms(self, x: Array) -> Array:
        return safe_sqrt(self.sums(squared(x)))

    def several_sums(self, *arrays: Array) -> tuple[Array, ...]:
        """`sums` of arrays that are shaped like the variable, in one pass."""
        return sums(*arrays, axes=range(len(self.batch), self.struct.ndim))

    def fused(self) -> Group:
        """This group with its dense matrices laid out for single products."""
        columns = {
            index: jnp.swapaxes(operator.A, 1, 2)
            for index, operator in self.operators.items()
            if isinstance(operator, Matrix) and self.sharing(index) > 1 and self.source.ndim <= 2
        }
        return replace(self, columns=columns or None)

    def images(self, index: int, x: Array) -> Array:
        """A_i x_i for each member, in one constraint."""
        return self.map(lambda member, part: member.operators[index]._apply(part), x)

    def forward(self, x: Array) -> dict[int, Array]:
        """The group's term in each of its constraints."""

        def term(index: int) -> Array:
            if self.columns and index in self.columns:
                return jnp.moveaxis(jnp.tensordot(x, self.columns[index], ((0, 1), (0, 1))), -1, 0)
            images = self.images(index, x)
            return images if self.count is None or index in self.separate else jnp.sum(images, axis=0)

        return {index: term(index) for index in self.operators}

    def rows(self, index: int, y: Array) -> Array:
        """What each member sees of a constraint-shaped array."""
        return y if index in self.separate else self.repeat(y)

    def adjoint(self, multipliers: Multipliers) -> Array:
        """A_iᴴ y for each member, summed over its constraints."""

        def term(index: int) -> Array:
            y = multipliers[index]
            if self.columns and index in self.columns:
                return cast(jnp.tensordot(self.columns[index], y.conj(), 1).conj(), self.source.dtype)
            if index in self.separate:
                return self.map(lambda member, row: adjoint(member.operators[index], row, self.source), y)
            return self.map(lambda member: adjoint(member.operators[index], y, self.source))

        terms = [term(index) for index in self.operators]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros(self.struct.shape, self.struct.dtype)

    def normal(self, x: Array) -> Array:
        """AᴴA x, for a lone block."""
        return self.adjoint(self.forward(x))

    def gram(self) -> _linalg.Gram | None:
        """The structure of AᴴA, for a lone block."""
        return _linalg.total(operator._gram(self.source) for operator in self.operators.values())

    def inspect(self, fn: Callable[[Group], T]) -> T:
        """A fact about one member that depends on structure alone."""
        facts = []
        jax.eval_shape(lambda group: group.map(lambda member: facts.append(fn(member))), self)
        return facts[0]


def block_placements(groups: Sequence[Group]) -> list[Placement]:
    return [placement_of(group) if group.batch else None for group in groups]


def row_placements(groups: Sequence[Group], constraints: int) -> list[Placement]:
    """For each constraint, the placement of a sharded stack whose members have its rows to themselves."""
    stacks = [pair for pair in zip(groups, block_placements(groups), strict=True) if pair[1] is not None]
    return [next((place for group, place in stacks if k in group.separate), None) for k in range(constraints)]


def users(groups: Sequence[Group], constraint: int) -> list[int]:
    """The groups that have a term in a constraint."""
    return [index for index, group in enumerate(groups) if constraint in group.operators]


def within(group: Group, constraints: Sequence[int]) -> Group:
    """The group with its operators in these constraints alone."""
    return replace(group, operators={k: operator for k, operator in group.operators.items() if k in constraints})

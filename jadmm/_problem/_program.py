"""The problem as solvers see it: equalities over a few groups, each updated by one `vmap`."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm import _core
from jadmm._core import Module, PyTree, Traced, cast, epsilon, gradient, like, real_dtype, replace, static, zeros
from jadmm._problem._group import Group, Multipliers
from jadmm._problem._layout import Layout
from jadmm.functions import Function, NonNegative, Zero
from jadmm.functions._restriction import restrict
from jadmm.operators import Diagonal

Arrays = tuple[Array, ...]  # one per group, or one per constraint
FEWEST_TO_MERGE = 3  # two alike blocks stay apart, so that they can alternate


class Program(Module):
    """Groups, right-hand sides and the coupled smooth term.

    Attributes:
        blocks: For each group, the positions of the written blocks that it holds. Slack variables
            and copies hold none.
        constant: The objective's constant term.
    """

    groups: tuple[Group, ...]
    rhs: Arrays
    coupling: Traced | None
    layout: Layout = static()
    blocks: tuple[tuple[int, ...], ...] = static()
    constant: Array | None = None

    @staticmethod
    def of(
        groups: Sequence[Group],
        rhs: Arrays,
        coupling: Traced | None,
        layout: Layout,
        labels: Sequence[Hashable] | None = None,
        restricted: bool = True,
    ) -> Program:
        """Merge alike blocks that have equal `labels`, and add a slack variable to each inequality.

        If `restricted`, a domain joins its function wherever their sum has a closed-form prox.
        """
        alike: dict[Hashable, list[int]] = {}
        for position, group in enumerate(groups):
            leaves, structure = jax.tree.flatten(group)
            key = (structure, labels and labels[position], *map(like, leaves))
            alike.setdefault(key if group.count is None else position, []).append(position)
        runs = [run if len(run) >= FEWEST_TO_MERGE else None for run in alike.values()]
        merged = {position for run in runs for position in run or ()}
        blocks = sorted([tuple(run) for run in runs if run] + [(p,) for p in range(len(groups)) if p not in merged])
        parts = [_merge([groups[position] for position in run]) for run in blocks]
        parts = [(_with_domain(group) if restricted else group).fused() for group in parts]
        for index, sense in enumerate(layout.senses):
            if sense:
                target = layout.targets[index]
                parts.append(Group(NonNegative(), None, None, {index: Diagonal(cast(sense, target.dtype))}, target))
                blocks.append(())
        return Program(tuple(parts), rhs, coupling, layout, tuple(blocks))

    @property
    def precision(self) -> np.dtype:
        return real_dtype(self.groups[0].source.dtype)

    @property
    def rounding(self) -> float:
        """The relative error that the data may have from being rounded."""
        return epsilon(np.float32 if self.layout.is_widened else self.precision)

    @property
    def has_smooth(self) -> bool:
        return self.coupling is not None or any(group.smooth is not None for group in self.groups)

    def group_of(self, name: Hashable) -> Group:
        position = self.layout.names.index(name)
        return next(group for group, run in zip(self.groups, self.blocks, strict=True) if position in run)

    def name_of(self, index: int) -> str:
        """How to refer to a group in a message."""
        names = [repr(self.layout.names[position]) for position in self.blocks[index]]
        return f"block {', '.join(names[:3])}" if names else "an auxiliary block"

    def entrywise_constraint(self, index: int) -> int | None:
        return self.groups[index].entrywise_constraint(self.rhs)

    def gather(self, arrays: Sequence[Any]) -> Arrays:
        """One array per group from one per written block. Auxiliary variables get zeros."""
        return tuple(
            _stacked([arrays[position] for position in run]) if run else zeros(group.struct)
            for group, run in zip(self.groups, self.blocks, strict=True)
        )

    def scatter(self, x: Sequence[Array]) -> list[Array]:
        """One array per written block from one per group."""
        arrays: dict[int, Array] = {}
        for array, run in zip(x, self.blocks, strict=False):
            arrays.update(zip(run, jnp.unstack(array) if len(run) > 1 else [array], strict=False))
        return [arrays[position] for position in range(len(arrays))]

    def to_user(self, x: Sequence[Array]) -> PyTree:
        return self.layout.unpack(self.scatter(x))

    def per_member(self, values: PyTree, what: str, auxiliary: float = 1.0) -> Arrays:
        """A number for each member of each group, from one number or from a container shaped like x."""
        if not isinstance(values, Mapping | list | tuple):
            values = self.layout.by_block([values] * len(self.layout.names))
        numbers = [cast(value, self.precision) for value in self.layout.in_order(values, what)]
        return tuple(
            group.per_member(_stacked([numbers[position] for position in run]) if run else auxiliary)
            for group, run in zip(self.groups, self.blocks, strict=True)
        )

    def with_slack(self, x: Arrays) -> Arrays:
        """`x` with each slack variable set to what its inequality leaves over."""
        if not any(self.layout.senses):
            return x
        residual = self.residual(self.forward(x))
        rows = [(index, sense) for index, sense in enumerate(self.layout.senses) if sense]
        return x[: -len(rows)] + tuple(jnp.maximum(-sense * residual[index], 0) for index, sense in rows)

    def total(self, terms: Iterable[Mapping[int, Array]]) -> Arrays:
        """The sum, in each constraint, of terms that are keyed by constraint index."""
        terms = list(terms)

        def row(index: int, rhs: Array) -> Array:
            parts = [term[index] for term in terms if index in term]
            return cast(functools.reduce(jnp.add, parts), rhs.dtype) if parts else jnp.zeros_like(rhs)

        return tuple(row(index, rhs) for index, rhs in enumerate(self.rhs))

    def forward(self, x: Sequence[Array]) -> Arrays:
        return self.total(map(Group.forward, self.groups, x))

    def residual(self, image: Arrays) -> Arrays:
        return tuple(map(jnp.subtract, image, self.rhs))

    def adjoint(self, multipliers: Multipliers) -> Arrays:
        return tuple(group.adjoint(multipliers) for group in self.groups)

    def zeros(self) -> Arrays:
        return tuple(zeros(group.struct) for group in self.groups)

    def smooth_value(self, x: Sequence[Array]) -> Array:
        value = jnp.zeros((), self.precision)
        for group, part in zip(self.groups, x, strict=True):
            if group.smooth is not None:
                value += jnp.sum(group.map(lambda member, part: member.smooth._value(part), part))
        return value if self.coupling is None else value + self.coupling(self.scatter(x))

    def smooth_gradient(self, x: Arrays) -> tuple[Array, Arrays]:
        """The value and gradient of the smooth parts."""
        return gradient(self.smooth_value, x)

    def objective(self, x: Sequence[Array]) -> Array:
        """Sets count as 0: `x` is inside them, up to rounding or the primal residual."""
        value = self.smooth_value(x)
        for group, part in zip(self.groups, x, strict=True):
            if not group.function._is_indicator:
                value += jnp.sum(group.map(lambda member, part: member.function._value(part), part))
        return value if self.constant is None else value + self.constant

    def flags(self) -> tuple[Array, Array]:
        """Whether all the data are finite, and whether they meet their functions' conditions."""
        finite = [jnp.all(jnp.isfinite(rhs)) for rhs in self.rhs]
        pairs = [group.map(_core.flags) for group in self.groups]
        finite += [jnp.all(pair[0]) for pair in pairs]
        return jnp.all(jnp.stack(finite)), jnp.all(jnp.stack([jnp.all(pair[1]) for pair in pairs]))


def _stacked(arrays: Sequence[Array]) -> Array:
    return jnp.stack(arrays) if len(arrays) > 1 else arrays[0]


def _merge(groups: Sequence[Group]) -> Group:
    if len(groups) == 1:
        return groups[0]
    return replace(jax.tree.map(lambda *leaves: jnp.stack(leaves), *groups), count=len(groups))


def _with_domain(group: Group) -> Group:
    def join(member: Group) -> Function | None:
        return restrict(member.function, member.domain or Zero())

    function = None if group.domain is None else group.map(join)
    return group if function is None else replace(group, function=function, domain=None)

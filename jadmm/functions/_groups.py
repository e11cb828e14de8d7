"""Norms that make whole groups of entries vanish."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import (
    Numeric,
    as_parameter,
    assign,
    beyond_range,
    safe_sqrt,
    segment_sum,
    squared,
    static,
    take,
    to_jax,
)
from jadmm.functions._base import Function, Penalty, Weighted
from jadmm.functions._conic import Conic, conic_sum, sum_of_labelled_norms, sum_of_norms
from jadmm.functions._helpers import other_axes, spread
from jadmm.functions._norms import L1Norm, shrink
from jadmm.operators._axes import as_integer


class L21Norm(Weighted):
    """Σ_g weight_g · ‖x_g‖₂, with the 2-norms taken along `axis`. Array weights may keep that axis, with length 1.

    Example:
        >>> F.L21Norm(axis=1).prox([[0.0, 0.5], [0.0, 4.0]], 1.0).tolist()
        [[0.0, 0.0], [0.0, 3.0]]
    """

    axis: int | tuple[int, ...] = static(default=0)
    _is_homogeneous = _is_absolute = True

    def _sizes(self, x: Array) -> Array:
        if isinstance(self.axis, int) and -x.ndim <= self.axis < x.ndim and 0 < x.shape[self.axis] <= 4:
            # On a CPU, XLA adds a few slices many times faster than it reduces over a short axis.
            return safe_sqrt(sum(jnp.unstack(squared(x), axis=self.axis)))
        return safe_sqrt(jnp.sum(squared(x), axis=self.axis))

    def _measure(self, x: Array) -> tuple[Array, Array]:
        """Each group's size and weight, shaped to broadcast against x."""
        sizes = jnp.expand_dims(plain := self._sizes(x), self.axis)
        if jnp.ndim(self.weight) == x.ndim:
            return sizes, spread(self.weight, sizes)
        return sizes, spread(self.weight, plain).reshape(sizes.shape)

    def _value(self, x: Array) -> Array:
        return jnp.sum(jnp.multiply(*self._measure(x)))

    def _prox(self, v: Array, step: Numeric) -> Array:
        sizes, weights = self._measure(v)
        return shrink(v, sizes, weights * step)

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return other_axes(self.axis, ndim)

    def _conic(self, x: Array) -> Conic:
        return sum_of_norms(self._measure(x)[1] * x, self.axis)


def _labels(groups: Iterable[Collection[int]]) -> tuple[Array, int]:
    """The group of each index up to the largest, with the number of groups for an index in none."""
    members = [np.asarray(sorted(group) if isinstance(group, set | frozenset) else group) for group in groups]
    if not members or any(group.ndim != 1 or (group.size and group.dtype.kind not in "iu") for group in members):
        raise ValueError("groups must be lists of integer indices, such as [[0, 1], [2]]")
    for group in members:
        if (index := beyond_range(group, np.int32)) is not None:
            raise ValueError(f"groups hold the index {index}, which does not fit int32")
    indices = np.concatenate(members).astype(np.int64)
    if np.any(indices < 0):
        raise ValueError(f"groups hold the negative index {indices.min()}")
    uses = np.bincount(indices)
    if np.any(uses > 1):
        raise ValueError(
            f"groups must be disjoint, but index {uses.argmax()} occurs {uses.max()} times; "
            "for overlapping groups, copy the entries with ops.Select"
        )
    labels = np.full(len(uses), len(members), np.int32)
    labels[indices] = np.repeat(np.arange(len(members)), [len(group) for group in members])
    return to_jax(labels), len(members)


class GroupNorm(Penalty):
    """Σ_g weight_g · ‖x[groups[g]]‖₂, for disjoint lists of indices into the first axis.

    Groups may differ in size, and an index in no group is not penalised. A number for `groups` stands for runs of that
    many consecutive indices.
    Yuan and Lin, "Model selection and estimation in regression with grouped variables".

    Example:
        >>> F.GroupNorm([[0, 1], [2]]).prox([0.0, 4.0, 0.5], 1.0).tolist()
        [0.0, 3.0, 0.0]
    """

    labels: Array | None
    weight: Numeric
    count: int = static()  # of the groups, or if there are no labels of the indices in each
    _non_negative = ("weight",)
    _is_homogeneous = _is_absolute = True

    def __init__(self, groups: int | Iterable[Collection[int]], weight: Numeric = 1.0) -> None:
        labels, count = (
            _labels(groups) if isinstance(groups, Iterable) else (None, as_integer(groups, "groups", least=1))
        )
        assign(self, labels=labels, weight=as_parameter(weight), count=count)

    def _measure(self, x: Array) -> tuple[Array, Array, Array]:
        """Each row's group, and each group's size and weight. A last group of weight 0 takes the rest."""
        if self.labels is None:
            if not x.ndim or len(x) % self.count:
                raise ValueError(f"groups of {self.count} do not divide a variable of shape {x.shape}")
            labels, count = jnp.arange(len(x), dtype=np.int32) // self.count, len(x) // self.count
        elif not x.ndim or len(x) < len(self.labels):
            raise ValueError(f"the index {len(self.labels) - 1} does not fit a variable of shape {x.shape}")
        else:
            labels, count = jnp.pad(self.labels, (0, len(x) - len(self.labels)), constant_values=self.count), self.count
        if jnp.shape(self.weight) not in ((), (count,)):
            raise ValueError(f"weight has shape {jnp.shape(self.weight)}, but there are {count} groups")
        squares = jnp.sum(squared(x).reshape(len(x), -1), axis=1)
        sizes = safe_sqrt(segment_sum(squares, labels, count + 1))
        return labels, sizes, jnp.pad(spread(self.weight, sizes[:-1]), (0, 1))

    def _value(self, x: Array) -> Array:
        _, sizes, weights = self._measure(x)
        return jnp.sum(weights * sizes)

    def _prox(self, v: Array, step: Numeric) -> Array:
        labels, sizes, weights = self._measure(v)
        sizes, weights = (take(own, labels).reshape(-1, *(1,) * (v.ndim - 1)) for own in (sizes, weights))
        return shrink(v, sizes, step * weights)

    def _conic(self, x: Array) -> Conic:
        labels, _, weights = self._measure(x)
        labels = jnp.repeat(labels, x.size // len(x))
        return sum_of_labelled_norms(weights[labels] * x.ravel(), labels, len(weights))


class SparseGroupNorm(Penalty):
    """Σ_j l1_weight_j · |x_j| + Σ_g group_weight_g · ‖x[groups[g]]‖₂, with groups as in `GroupNorm`.

    Simon, Friedman, Hastie and Tibshirani, "A sparse-group lasso".

    Example:
        >>> F.SparseGroupNorm([[0, 1]], 1.0, 1.0).prox([0.5, 4.0], 1.0).tolist()
        [0.0, 2.0]
    """

    entries: Function
    groups: Function
    _is_homogeneous = _is_absolute = True

    def __init__(
        self, groups: int | Iterable[Collection[int]], l1_weight: Numeric = 1.0, group_weight: Numeric = 1.0
    ) -> None:
        assign(self, entries=L1Norm(l1_weight), groups=GroupNorm(groups, group_weight))

    def _value(self, x: Array) -> Array:
        return self.entries._value(x) + self.groups._value(x)

    def _prox(self, v: Array, step: Numeric) -> Array:
        return self.groups._prox(self.entries._prox(v, step), step)

    def _conic(self, x: Array) -> Conic:
        return conic_sum([self.entries._conic(x), self.groups._conic(x)])

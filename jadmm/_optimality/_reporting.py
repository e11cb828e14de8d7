"""The gap beside a named tuple of results, which programs unpack into a fixed number of values."""

from __future__ import annotations

import math
from typing import Any, Self

import jax
from jax import Array


class WithGap:
    """A base, beside a named tuple, that adds the attribute `gap`. It is a leaf of the pytree, but no item."""

    gap: Array = math.nan  # type: ignore[assignment]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda items: ((*items, items.gap), None),  # type: ignore[misc]
            lambda _, leaves: cls.of(*leaves),
        )

    @classmethod
    def of(cls, *items_and_gap: Any) -> Self:
        result = cls(*items_and_gap[:-1])
        result.gap = items_and_gap[-1]
        return result

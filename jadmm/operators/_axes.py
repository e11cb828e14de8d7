"""Reading the axes and sizes that operators take as arguments."""

from __future__ import annotations

import operator
from typing import SupportsIndex

import numpy as np

from jadmm.operators._types import Integers


def as_integer(value: SupportsIndex, name: str, least: int | None = None) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer that is known at trace time, not {value!r}") from None
    if least is not None and number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    return number


def as_integers(values: Integers, name: str) -> tuple[int, ...]:
    """A tuple from one integer or several."""
    return tuple(as_integer(value, name) for value in (values if np.iterable(values) else [values]))


def as_axes(axes: Integers | None) -> tuple[int, ...] | None:
    """A tuple of axes, or None for all."""
    return None if axes is None else as_integers(axes, "an axis")


def resolve_axes(axes: tuple[int, ...] | None, ndim: int) -> tuple[int, ...]:
    """`axes` of an array with `ndim` axes, counted from the front."""
    axes = tuple(range(ndim)) if axes is None else axes
    if not axes or not all(-ndim <= axis < ndim for axis in axes) or len({axis % ndim for axis in axes}) < len(axes):
        raise ValueError(f"{axes} is not a choice of distinct axes for a variable with {ndim} axes")
    return tuple(axis % ndim for axis in axes)

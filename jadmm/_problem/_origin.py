"""Where a cold solve starts: at 0, unless a smooth callable is not defined there."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import select
from jadmm._problem._group import Group
from jadmm._problem._program import Arrays, Program
from jadmm.functions._interior import interior_point, is_defined


def _has_callable(group: Group) -> bool:
    return group.smooth is not None and group.smooth._has_callable


def may_be_undefined(program: Program) -> bool:
    """Whether some smooth part is a user's callable. Those of the catalogue are finite everywhere."""
    return program.coupling is not None or any(map(_has_callable, program.groups))


def _project(member: Group, x: Array) -> Array:
    return (member.domain or member.function)._project(x)


def projected(program: Program, x: Arrays) -> Arrays:
    """The nearest point of each group's `domain`, or if it has none of its function's."""
    return tuple(group.map(_project, part) for group, part in zip(program.groups, x, strict=True))


def find_origin(program: Program, fallback: Arrays | None) -> Arrays:
    """A point at which the smooth parts are defined, or else `fallback`, which may be one that the user knows."""

    def search(member: Group, guess: Array) -> Array:
        assert member.smooth is not None
        return interior_point(member.smooth._value, guess, lambda x: _project(member, x))

    pairs = zip(program.groups, program.zeros(), strict=True)
    x = tuple(group.map(search, zero) if _has_callable(group) else zero for group, zero in pairs)
    if program.coupling is not None:
        x = interior_point(program.smooth_value, x, functools.partial(projected, program))
    if fallback is None or not may_be_undefined(program):
        return x
    return select(is_defined(program.smooth_value, x), x, fallback)


def defined_start(program: Program, x: Arrays, origin: Arrays) -> tuple[Arrays, Array]:
    """`x` if the smooth parts are defined there and otherwise `origin`, and whether they are at the one chosen."""
    both = jax.tree.map(lambda *parts: jnp.stack(parts), *jax.lax.stop_gradient((x, origin)))
    at_x, at_origin = jax.lax.map(functools.partial(is_defined, program.smooth_value), both)
    return select(at_x, x, origin), at_x | at_origin

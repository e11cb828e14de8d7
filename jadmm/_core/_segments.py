"""Sums by label, and their transposes, which give the same bits on every run.

A GPU adds scattered values in any order. Devices that repeat a computation could then disagree on a loop's condition,
and wait for each other for ever. So off the CPU the values are sorted by label and added in a fixed tree.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jadmm._core._settings import accelerator_algorithms


def segment_sum(values: Array, labels: Array, count: int) -> Array:
    """For each of `count` labels, the sum of the rows that have it. Other labels are dropped."""
    return _sum.bind(values, jnp.asarray(labels), count=count)


def take(values: Array, labels: Array) -> Array:
    """The rows with these numbers. One that is out of range gives the last row, and has no derivative."""
    return _take.bind(values, jnp.asarray(labels), count=values.shape[jnp.ndim(labels) - 1])


def running_sums(values: Array, starts: Array) -> Array:
    """Cumulative sums of rows, which begin again at each of the `starts`."""

    def add(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(right[1], right[0], left[0] + right[0]), left[1] | right[1]

    return jax.lax.associative_scan(add, (values, starts.reshape(-1, *(1,) * (values.ndim - 1))))[0]


def _scattered_sum(values: Array, labels: Array, count: int) -> Array:
    return jax.ops.segment_sum(values, labels, count)


def _sorted_sum(values: Array, labels: Array, count: int) -> Array:
    if not len(labels):
        return jnp.zeros((count, *values.shape[1:]), values.dtype)
    labels, order = jax.lax.sort_key_val(labels, jnp.arange(len(labels), dtype=jnp.int32))
    totals = running_sums(values[order], jnp.append(True, labels[1:] != labels[:-1]))
    wanted = jnp.arange(count, dtype=labels.dtype)
    last = jnp.maximum(jnp.searchsorted(labels, wanted, "right", method="scan_unrolled") - 1, 0)
    return jnp.where((labels[last] == wanted).reshape(-1, *(1,) * (values.ndim - 1)), totals[last], 0)


def _gathered(values: Array, labels: Array, count: int) -> Array:
    return values.at[labels].get(mode="clip")


def _primitive(name: str, on_cpu: Callable[..., Array], elsewhere: Callable[..., Array]) -> core.Primitive:
    """All axes of the labels but the last are a batch, with which the values begin too."""
    primitive = core.Primitive(name)

    def run(function: Callable[..., Array], values: Array, labels: Array, *, count: int) -> Array:
        own = functools.partial(elsewhere if accelerator_algorithms.value else function, count=count)
        return functools.reduce(lambda inner, _: jax.vmap(inner), labels.shape[1:], own)(values, labels)

    @functools.partial(jax.jit, static_argnames="count")
    def plain(values: Array, labels: Array, *, count: int) -> Array:
        return run(on_cpu, values, labels, count=count)

    def batch(arguments: Sequence[Array], axes: Sequence[int | None], *, count: int) -> tuple[Array, int]:
        values, labels = arguments
        if axes[1] is None:
            found = primitive.bind(jnp.moveaxis(values, axes[0] or 0, labels.ndim), labels, count=count)
            return found, labels.ndim
        labels = jnp.moveaxis(labels, axes[1], 0)
        values = (
            jnp.broadcast_to(values, (len(labels), *values.shape))
            if axes[0] is None
            else jnp.moveaxis(values, axes[0], 0)
        )
        return primitive.bind(values, labels, count=count), 0

    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda *types, count: plain.trace(*types, count=count).jaxpr.out_avals[0])
    ad.defjvp(primitive, lambda change, _, labels, count: primitive.bind(change, labels, count=count), None)
    batching.primitive_batchers[primitive] = batch
    for platform, function in ((None, elsewhere), ("cpu", on_cpu)):
        mlir.register_lowering(primitive, mlir.lower_fun(functools.partial(run, function), False), platform=platform)
    return primitive


def _transposed_sum(cotangent: Any, _: Any, labels: Array, *, count: int) -> list[Array | None]:
    rows = take(ad.instantiate_zeros(cotangent), labels)
    is_kept = ((labels >= 0) & (labels < count)).reshape(labels.shape + (1,) * (rows.ndim - labels.ndim))
    return [jnp.where(is_kept, rows, 0), None]


_sum = _primitive("jadmm_segment_sum", _scattered_sum, _sorted_sum)
_take = _primitive("jadmm_take", _gathered, _gathered)
ad.primitive_transposes[_sum] = _transposed_sum
ad.primitive_transposes[_take] = lambda y, _, labels, count: [segment_sum(ad.instantiate_zeros(y), labels, count), None]

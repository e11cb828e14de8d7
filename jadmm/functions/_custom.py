"""Functions that users define with JAX callables."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    Closure,
    Numeric,
    Packing,
    PyTree,
    Traced,
    as_closure,
    as_parameter,
    assign,
    cast,
    converted,
    divide,
    finite_or,
    inner,
    norm,
    real_dtype,
    replace,
    select,
    trace,
    zeros,
)
from jadmm.functions._base import Function
from jadmm.functions._iterative import smooth_prox
from jadmm.functions._packed import OnTrees


def guarded(fn: Callable[..., PyTree], x: PyTree, *rest: Array) -> PyTree:
    """`fn(x)`, except that a non-finite `x` gives NaN: the user's code may hand it to LAPACK."""
    finite = jnp.isfinite(inner(x, x))
    result = fn(jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), x), *rest)
    return select(finite, result, jax.tree.map(lambda _: jnp.nan, result))


def as_value(value: Numeric, x: PyTree) -> Array:
    """A user's value at `x`, checked and in the precision of `x`."""
    if jnp.shape(value) or jnp.iscomplexobj(value):
        raise ValueError(f"it must return a real scalar, not {jnp.result_type(value)} of shape {jnp.shape(value)}")
    return cast(value, real_dtype(Packing.of(x).packed.dtype))


def as_point(result: PyTree, v: PyTree, origin: str) -> PyTree:
    """What the user's `origin` returned at `v`, checked and in the dtype of `v`."""
    if jax.tree.map(jnp.shape, result) != jax.tree.map(jnp.shape, v):
        raise ValueError(f"{origin} turns shape {jax.tree.map(jnp.shape, v)} into {jax.tree.map(jnp.shape, result)}")
    return jax.tree.map(lambda new, old: cast(new, old.dtype), result, v)


class Custom(OnTrees):
    """A function given by `value(x)` and `prox(v, step)`. Test the pair with `jadmm.check_prox`.

    Example:
        >>> f = F.Custom(lambda x: jnp.sum(x**2) / 2, lambda v, step: v / (1 + step))
        >>> f.prox([4.0], 1.0).tolist()
        [2.0]
    """

    value_fn: Closure | Traced
    prox_fn: Closure | Traced
    _has_exact_projection = False

    def __init__(self, value: Callable[[PyTree], Numeric], prox: Callable[[PyTree, Array], PyTree]) -> None:
        assign(self, value_fn=as_closure(value), prox_fn=as_closure(prox))

    def _value(self, x: PyTree) -> Array:
        return as_value(guarded(self.value_fn, x), x)

    def _prox(self, v: PyTree, step: Numeric) -> PyTree:
        return as_point(guarded(self.prox_fn, v, finite_or(step, 1)), v, "prox")

    def _bind(self, source: PyTree) -> Function:
        step = ShapeDtypeStruct((), real_dtype(Packing.of(source).packed.dtype))
        jax.eval_shape(self._prox, source, step)
        return replace(self, value_fn=trace(self.value_fn, source), prox_fn=trace(self.prox_fn, source, step))

    def _project(self, v: PyTree) -> PyTree:
        return self._prox(v, jnp.finfo(norm(v).dtype).tiny ** 0.5)

    def _slope(self, x: PyTree) -> Array:
        # A difference along the ray, since `value` need not be differentiable.
        return finite_or(divide(jnp.abs(self._value(jax.tree.map(lambda a: 2 * a, x)) - self._value(x)), norm(x)))


class Smooth(OnTrees):
    """A differentiable convex function `fn(x)`, whose prox is found by Newton's method.

    `lipschitz` bounds the Lipschitz constant of the gradient. Solvers estimate it when it is not given.

    Example:
        >>> F.Smooth(lambda x: jnp.sum(x**2) / 2).prox([4.0], 1.0).round(3).tolist()
        [2.0]
    """

    fn: Closure | Traced = converted(as_closure)
    lipschitz: Numeric = converted(as_parameter, default=None)
    _is_smooth = _has_callable = True
    _has_exact_projection = False

    @property
    def _non_negative(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.lipschitz is None else ("lipschitz",)

    def _value(self, x: PyTree) -> Array:
        return as_value(self.fn(x), x)

    def _prox(self, v: PyTree, step: Numeric) -> PyTree:
        return self._warm_prox(v, step, self._memory(v))[0]

    def _memory(self, source: PyTree) -> PyTree:
        return zeros(Packing.of(source).packed)

    def _warm_prox(self, v: PyTree, step: Numeric, memory: PyTree) -> tuple[PyTree, PyTree]:
        packing = Packing.of(v)
        x = smooth_prox(lambda x: self._value(packing.unpack(x)), packing.pack(v), step, memory)
        return packing.unpack(x), x

    def _bind(self, source: PyTree) -> Function:
        return replace(self, fn=trace(self._value, source))

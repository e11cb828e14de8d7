"""Linear maps written as JAX functions, and the conversion of whatever a user passes as an operator."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    Closure,
    Packing,
    PyTree,
    Shape,
    Stage,
    Traced,
    as_array,
    as_closure,
    as_parameter,
    converted,
    eagerly,
    epsilon,
    is_array_like,
    is_traced,
    noise,
    norm,
    trace,
    varying_axes,
    zeros,
)
from jadmm.operators._base import Diagonal, Operator
from jadmm.operators._lineax import from_lineax, is_lineax
from jadmm.operators._matrix import Matrix
from jadmm.operators._sparse import Sparse, is_sparse
from jadmm.operators._types import Data, LineaxOperator

OperatorLike: TypeAlias = Operator | Data | LineaxOperator | Callable[[PyTree], Array]


class LinearCallable(Operator):
    """A linear JAX callable; autodiff supplies its adjoint."""

    fn: Closure | Traced = converted(as_closure)

    def _apply(self, x: Array) -> Array:
        image = self.fn(x)
        if not isinstance(image, jax.Array):
            raise TypeError(f"it must return one array, not {type(image).__name__}")
        return image

    def _source_shape(self, target: Shape) -> Shape | None:
        def gives_target(shape: Shape) -> bool:
            try:
                return bool(
                    jax.eval_shape(self._apply, ShapeDtypeStruct(shape, jnp.result_type(float))).shape == target
                )
            except (TypeError, ValueError, IndexError):
                return False

        # Only a map like `-x` or `cumsum(x)` qualifies: `x[:5]` would accept a longer input as well.
        longer = [(*target[:axis], size + 1, *target[axis + 1 :]) for axis, size in enumerate(target)]
        return target if gives_target(target) and not any(map(gives_target, longer or [(2,)])) else None

    def _on_packed(self, packing: Packing) -> LinearCallable:
        """The same map of a pytree, applied to its flat form."""
        return LinearCallable(lambda x: self.fn(packing.unpack(x)))  # type: ignore[arg-type]

    def _bind(self, source: ShapeDtypeStruct) -> Operator:
        bound = LinearCallable(trace(self._apply, source))
        _require_linear(bound.fn, source)  # type: ignore[arg-type]
        return bound


def _require_linear(fn: Traced, source: ShapeDtypeStruct) -> None:
    """Probe `fn` now, with stand-ins for the constants whose values are not known yet."""
    generator = np.random.default_rng(0)

    def known(constant: Array) -> Array | np.ndarray:
        if not is_traced(constant):
            return constant
        if jnp.issubdtype(constant.dtype, jnp.inexact):
            return np.asarray(generator.uniform(0.5, 1.5, constant.shape), constant.dtype)
        return np.zeros(constant.shape, constant.dtype)

    if not all(constant.dtype.kind in "biufc" for constant in fn.constants):
        return
    constants = jax.tree.map(known, fn.constants)
    stand_in = Traced(constants, fn.graph.as_local(varying_axes(fn.constants)))
    with eagerly():
        offset, defect = map(float, _probe(stand_in, source))
    if not np.isfinite(offset + defect):
        if not is_traced(fn):
            raise ValueError("it returns NaN or inf, so it is not linear or its data is not finite")
    elif defect > np.sqrt(epsilon(np.float32)) * 3:
        raise ValueError("it is not linear: f(a·x + y) differs from a·f(x) + f(y)")
    elif offset > 0:
        raise ValueError("it is affine, not linear: f(0) is not 0, so move that constant to `rhs`")


@functools.partial(Stage, static_argnums=1)
def _probe(fn: Traced, source: ShapeDtypeStruct) -> tuple[Array, Array]:
    """‖f(0)‖, and the worst relative departure of f − f(0) from linearity over two magnitudes."""
    x, y = noise(source, 1), 1e6 * noise(source, 2)
    zero, *images = jax.lax.map(fn, jnp.stack([zeros(source), x, y, -1e6 * x + y]))
    small, large, mixed = (image - zero for image in images)
    scale = norm(mixed) + norm(large) + 1e6 * norm(small)
    return norm(zero), norm(mixed + 1e6 * small - large) / jnp.maximum(scale, jnp.finfo(scale.dtype).tiny)


def as_operator(value: OperatorLike) -> Operator:
    """An operator from a scalar, a dense or sparse matrix, an operator, a Lineax object or a linear callable."""
    if isinstance(value, Operator):
        return value
    if is_lineax(value):
        return from_lineax(value)
    if is_sparse(value):
        return Sparse(value)  # type: ignore[arg-type]
    if is_array_like(value) or isinstance(value, list | tuple):
        is_scalar = not isinstance(value, list | tuple) and not np.ndim(value)  # type: ignore[arg-type]
        return Diagonal(as_parameter(value)) if is_scalar else Matrix(as_array(value))
    if callable(value):
        return LinearCallable(value)  # type: ignore[arg-type]
    raise TypeError(f"an operator is a scalar, a matrix, an `ops` object or a callable, not {type(value).__name__}")

"""A function as `check_prox` sees it: compiled once, and acting on real NumPy vectors."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import (
    Packing,
    PyTree,
    flatten_real,
    forward_derivative,
    from_real,
    own_settings,
    real_dtype,
    real_size,
    to_real,
)
from jadmm.functions._abstract import AbstractFunction
from jadmm.functions._arguments import prepare
from jadmm.functions._base import Function

Vector: TypeAlias = np.ndarray


class Finding(NamedTuple):
    """A measured error in one property, as a multiple of what rounding explains."""

    name: str
    excess: float
    detail: str


@functools.partial(jax.jit, static_argnums=1)
def _flatten(x: Array, packing: Packing) -> Array:
    return jnp.concatenate([to_real(leaf) for leaf in jax.tree.leaves(packing.unpack(x))])


@functools.partial(jax.jit, static_argnums=1)
def _unflatten(vector: Array, packing: Packing) -> Array:
    pieces = jnp.split(vector, np.cumsum([real_size(leaf) for leaf in packing.leaves])[:-1])
    return packing.pack(packing.treedef.unflatten(map(from_real, pieces, packing.leaves)))


def _with_derivative(fn: Callable[[Array], Array], x: Array, direction: Array) -> tuple[Array, Array]:
    """`fn(x)` and its derivative along `direction`, which is NaN if `fn` has no forward-mode rule."""
    result, derivative = fn(x), forward_derivative(fn, x, direction)
    return result, jnp.nan * result if derivative is None else derivative


@functools.partial(jax.jit, static_argnums=1)
def _prox(function: Function, packing: Packing, v: Array, step: Array, direction: Array) -> tuple[Array, Array]:
    with own_settings():
        return _with_derivative(
            lambda v: _flatten(function._prox(_unflatten(v, packing), step), packing).astype(v.dtype), v, direction
        )


@functools.partial(jax.jit, static_argnums=1)
def _values(function: Function, packing: Packing, points: Array, directions: Array) -> tuple[Array, Array]:
    def value(x: Array) -> Array:
        return function._value(_unflatten(x, packing))

    with own_settings():
        return jax.lax.map(lambda pair: _with_derivative(value, *pair), (points, directions))


@functools.partial(jax.jit, static_argnums=1)
def _project(function: Function, packing: Packing, v: Array) -> Array:
    with own_settings():
        return _flatten(function._project(_unflatten(v, packing)), packing)


@functools.partial(jax.jit, static_argnums=1)
def _hessian_product(function: Function, packing: Packing, direction: Array) -> Array | None:
    with own_settings():
        hessian = function._hessian(packing.packed)
        return None if hessian is None else _flatten(hessian.apply(_unflatten(direction, packing)), packing)


@functools.partial(jax.jit, static_argnums=1)
def _terms(function: AbstractFunction, packing: Packing, vector: Array) -> tuple[Array, Array, Array] | None:
    with own_settings():
        if not (terms := function._declared_terms(_unflatten(vector, packing))):
            return None
        inside = [term._project(argument) for term, argument in terms]
        value = jnp.stack([term._value(point) for (term, _), point in zip(terms, inside, strict=True)]).sum()
        return value, flatten_real([argument for _, argument in terms]), flatten_real(inside)


class Probe:
    """Values, prox and their derivatives, in the real coordinates of a variable like `x`."""

    CHUNK = 64  # points per call of the compiled value

    def __init__(self, function: Function, x: PyTree) -> None:
        function, packed, self.packing = prepare(function, x)
        self.function = function._bind(self.packing.packed)
        self.dtype = real_dtype(packed.dtype)
        self.epsilon = max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.packing.leaves)
        self.x = np.asarray(_flatten(packed, self.packing), float)

    def rounded(self, x: Vector) -> Vector:
        return x.astype(self.dtype).astype(float)

    def to_array(self, vector: Vector) -> Vector:
        """The packed variable with these coordinates."""
        return np.asarray(_unflatten(vector.astype(self.dtype), self.packing))

    def to_vector(self, array: Vector) -> Vector:
        return np.asarray(_flatten(array.astype(self.packing.packed.dtype), self.packing), float)

    def project(self, v: Vector) -> Vector:
        return np.asarray(_project(self.function, self.packing, v.astype(self.dtype)), float)

    def hessian_product(self, direction: Vector) -> Vector | None:
        """The declared Hessian times `direction`, if there is one."""
        product = _hessian_product(self.function, self.packing, direction.astype(self.dtype))
        return None if product is None else np.asarray(product, float)

    def terms(self, x: Vector) -> list[Vector] | None:
        """If a user has declared any: their sum, their arguments, and the points of their domains that it is for."""
        is_own = isinstance(self.function, AbstractFunction)
        found = _terms(self.function, self.packing, x.astype(self.dtype)) if is_own else None
        return found and [np.asarray(part, float) for part in found]

    def prox(self, v: Vector, step: float | Vector, direction: Vector | None = None) -> tuple[Vector, Vector]:
        """The prox, and its Jacobian times `direction`."""
        arguments = (np.asarray(part, self.dtype) for part in (v, step, 0 * v if direction is None else direction))
        point, change = _prox(self.function, self.packing, *arguments)
        return np.asarray(point, float), np.asarray(change, float)

    def values(self, points: Vector, directions: Vector) -> tuple[Vector, Vector]:
        """The value at each row of `points`, and its derivative along that row of `directions`."""
        padded = np.pad(np.stack([points, directions]), [(0, 0), (0, -len(points) % self.CHUNK), (0, 0)], "edge")
        chunks = np.split(padded.astype(self.dtype), padded.shape[1] // self.CHUNK, axis=1)
        results = [np.asarray(_values(self.function, self.packing, *chunk), float) for chunk in chunks]
        values, slopes = np.concatenate(results, axis=1)[:, : len(points)]
        return values, slopes

    def show(self, vector: Vector) -> str:
        """The variable with these coordinates, on one short line."""
        tree = self.packing.unpack(_unflatten(jnp.asarray(vector, self.dtype), self.packing))
        with np.printoptions(precision=5, threshold=12, edgeitems=2):
            text = str(jax.tree.map(lambda leaf: np.array2string(np.asarray(leaf), separator=", "), tree))
        return " ".join(text.replace("\\n", " ").replace("'[", "[").replace("]'", "]").split())

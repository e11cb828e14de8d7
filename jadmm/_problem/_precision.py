"""A single-precision problem in double precision, and its results back in single."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    Extension,
    Graph,
    Module,
    Packing,
    PyTree,
    Static,
    Traced,
    divide,
    double_dtype,
    epsilon,
    is_complex,
    own_settings,
    replace,
    run_if,
    submodules,
    zeros,
)
from jadmm._linalg import cholesky, eigh, hermitian
from jadmm._problem._group import Group
from jadmm._problem._layout import Layout
from jadmm._problem._problem import Problem
from jadmm.functions import Quadratic


def widened(tree: PyTree) -> Any:
    """`tree` with the same values in double precision, and with its callables and its variables' types to match."""

    def convert(node: Any) -> Any:
        if not isinstance(node, Module):
            return node.astype(double_dtype(node.dtype)) if hasattr(node, "dtype") else node
        is_static = {field.name: field.metadata.get("static") for field in dataclasses.fields(node)}  # type: ignore[arg-type]
        values = vars(node)
        if isinstance(node, Quadratic) and not isinstance(node.P, Module):
            return replace(node, P=_convex(widened(node.P)), q=widened(node.q))
        return replace(
            node, **{name: (_retyped if flag else widened)(values[name]) for name, flag in is_static.items()}
        )

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Module))


def _convex(matrix: Array) -> Array:
    """`matrix`, with the sign turned of each eigenvalue that rounding has left below 0. Long steps would follow it."""
    fixed = jax.lax.stop_gradient(matrix + hermitian(matrix)) / 2
    sizes = jnp.sqrt(jnp.abs(jnp.diagonal(fixed, axis1=-2, axis2=-1)))
    outer = sizes[..., :, None] * sizes[..., None, :]
    scaled, rounding = divide(fixed, outer), epsilon(np.float32)

    def correction() -> Array:
        values, vectors = eigh(scaled)
        turns = jnp.where((values < 0) & (values > -(rounding**0.5) * values[..., -1:]), -2 * values, 0)
        return outer * ((vectors * turns[..., None, :]) @ hermitian(vectors))

    is_indefinite = jnp.any(jnp.isnan(cholesky(scaled + rounding**2 * len(scaled.T) * jnp.eye(len(scaled.T)))))
    return matrix + run_if(is_indefinite, correction, jnp.zeros_like(matrix))


def _retyped(value: Any) -> Any:
    if isinstance(value, ShapeDtypeStruct):
        return ShapeDtypeStruct(value.shape, double_dtype(value.dtype))
    if isinstance(value, Packing):
        return replace(value, leaves=_retyped(value.leaves))
    if isinstance(value, Layout):
        return replace(value, packings=_retyped(value.packings), targets=_retyped(value.targets), is_widened=True)
    if isinstance(value, Graph):
        return value.in_double
    return tuple(map(_retyped, value)) if type(value) is tuple else value


def narrowed(tree: PyTree) -> Any:
    """The arrays of `tree`, rounded to single precision."""

    def convert(leaf: Array) -> Array:
        is_number = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return leaf.astype(np.complex64 if is_complex(leaf.dtype) else np.float32) if is_number else leaf

    return jax.tree.map(convert, tree)


def can_widen(problem: Problem) -> bool:
    """False if some code of the user's, such as a callback, is tied to single precision."""
    modules = list(submodules(problem))
    if not all(module.graph.can_widen for module in modules if isinstance(module, Traced)):
        return False
    if not any(isinstance(module, Extension) for module in modules):
        return True
    try:
        with jax.enable_x64(True), own_settings():
            return _methods_can_widen.eval_shape(problem._groups).value
    except (TypeError, ValueError):  # as when `jax.lax` meets an array that the class does not declare as a field
        return False


@jax.jit
def _methods_can_widen(groups: tuple[Group, ...]) -> Static[bool]:
    def use(member: Group, x: Array) -> PyTree:
        terms = [term for term in (member.function, member.smooth, member.domain) if term is not None]
        return [(term._value(x), term._prox(x, 1.0)) for term in terms], member.normal(x)

    own = [group for group in widened(groups) if any(isinstance(module, Extension) for module in submodules(group))]
    return Static(all(Graph.of(functools.partial(g.map, use), zeros(g.struct))[0].can_widen for g in own))

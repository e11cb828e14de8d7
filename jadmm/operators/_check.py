"""Checking an operator against its adjoint."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    Packing,
    PyTree,
    as_array,
    as_tree,
    cast,
    epsilon,
    is_array_like,
    is_traced,
    like,
    noise,
    own_settings,
    to_real,
)
from jadmm.operators import _base
from jadmm.operators._abstract import AbstractOperator
from jadmm.operators._callable import LinearCallable, OperatorLike, as_operator

PROBES = 3


def check_adjoint(operator: OperatorLike, x: PyTree, *, adjoint: Callable[[Array], PyTree] | None = None) -> None:
    """Test that `operator` is linear, and that Re⟨Ax, y⟩ = Re⟨x, Aᴴy⟩ for the adjoint that solvers use.

    It tries `x` and pseudo-random inputs, each against a random y and against y = Ax. It also tests what the
    operator declares: the structure of AᴴA, and the input shape that it infers from the output's.

    Args:
        operator: OperatorLikething that a `Block` accepts as an operator.
        x: An input: an array or a pytree of arrays, or the `jax.ShapeDtypeStruct`s of one.
        adjoint: A hand-written y ↦ Aᴴy to test instead.

    Raises:
        ValueError: Naming the property that fails, and by how much.

    Example:
        >>> check_adjoint(ops.Gradient(), jnp.ones((4, 5)))
        >>> check_adjoint(jnp.cumsum, jnp.ones(4), adjoint=jnp.cumsum)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        ValueError: the adjoint is wrong: ...
    """
    packing, first = _first_input(x)
    source, linear = packing.packed, as_operator(operator)
    if is_traced((first, linear)):
        raise TypeError("check_adjoint needs concrete values, so call it outside jit, vmap and grad")
    if isinstance(linear, LinearCallable) and not packing.is_array:
        linear = linear._on_packed(packing)
    bound = linear._bind(source)
    if isinstance(bound, AbstractOperator):
        LinearCallable(bound._apply)._bind(source)  # type: ignore[arg-type]  # binding a callable tests its linearity

    def pull(y: Array) -> Array:
        return _base.adjoint(bound, y, source) if adjoint is None else _packed_output(adjoint(y), packing)

    with own_settings():
        inputs = [first, *(noise(source, seed) for seed in range(PROBES))]
        for seed, point in enumerate(inputs, PROBES):
            image = bound._apply(point)
            for y in (noise(like(image), seed), image):
                _compare(point, image, y, pull(y))
        _check_gram(bound, source)
    _check_source_shape(bound, source)


def _first_input(x: PyTree) -> tuple[Packing, Array]:
    leaves = jax.tree.leaves(x, is_leaf=is_array_like)
    if all(isinstance(leaf, ShapeDtypeStruct) for leaf in leaves):
        x = jax.tree.map(lambda struct: np.ones(struct.shape, struct.dtype), x)
    packing = Packing.of(x := as_tree(x))
    return packing, packing.pack(x)


def _packed_output(output: PyTree, packing: Packing) -> Array:
    leaves = list(map(as_array, packing.treedef.flatten_up_to(output)))
    found, expected = [leaf.shape for leaf in leaves], [leaf.shape for leaf in packing.leaves]
    if found != expected:
        raise ValueError(f"the adjoint is wrong: it returns the shapes {found}, but x has {expected}")
    parts = (cast(leaf, struct.dtype) for leaf, struct in zip(leaves, packing.leaves, strict=True))
    return packing.pack(packing.treedef.unflatten(parts))


def _compare(x: Array, image: Array, y: Array, pulled: Array) -> None:
    tolerance = max(epsilon(x.dtype), epsilon(jnp.result_type(image))) ** (2 / 3)
    # Double precision on the host keeps the rounding of the sums out of the comparison.
    point, forward, probe, backward = (np.asarray(to_real(part), np.float64) for part in (x, image, y, pulled))
    left, right = forward @ probe, point @ backward
    if not np.isfinite(left + right):
        raise ValueError(f"{'the adjoint' if np.isfinite(left) else 'the operator'} returns NaN or inf")
    scale = max(np.linalg.norm(forward) * np.linalg.norm(probe), np.linalg.norm(point) * np.linalg.norm(backward))
    if abs(left - right) > tolerance * scale:
        raise ValueError(
            f"the adjoint is wrong: Re⟨Ax, y⟩ = {left:.8g} but Re⟨x, Aᴴy⟩ = {right:.8g}, "
            f"a relative gap of {abs(left - right) / scale:.1e} where rounding explains {tolerance:.0e}"
        )


def _check_gram(operator: _base.Operator, source: ShapeDtypeStruct) -> None:
    gram = operator._gram(source)
    if gram is None:
        return
    dtypes = [source.dtype, *map(jnp.result_type, jax.tree.leaves(operator))]
    tolerance = max(epsilon(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)) ** (2 / 3)
    for seed in range(PROBES):
        x = noise(source, seed)
        declared, true = np.asarray(gram.apply(x)), np.asarray(_base.adjoint(operator, operator._apply(x), source))
        gap, scale = np.linalg.norm(declared - true), max(np.linalg.norm(declared), np.linalg.norm(true))
        if not gap <= tolerance * scale:
            raise ValueError(
                f"the Gram structure is wrong: it differs from AᴴA by a relative {gap / scale:.1e} "
                f"on a random input, where rounding explains {tolerance:.0e}"
            )


def _check_source_shape(operator: _base.Operator, source: ShapeDtypeStruct) -> None:
    target = _base.target_of(operator, source).shape
    # Only a user's claim is tested: where several shapes fit, those of the catalogue give the usual one.
    shape = operator.source_shape(target) if isinstance(operator, AbstractOperator) else None
    if shape is not None and tuple(shape) != source.shape:
        raise ValueError(f"the source shape is wrong: for outputs of shape {target} it is {shape}, not {source.shape}")

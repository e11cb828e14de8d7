"""Factorisations that never hand LAPACK a non-finite value, and power iteration."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jadmm._core import PyTree, any_instance, divide, epsilon, noise, norm, own_settings, real_dtype, safe_sqrt

# Power iteration approaches from below and stops with about POWER_ERROR of the value missing.
POWER_ERROR = 0.015
POWER_MARGIN = 1.05
SMALLEST_SKETCHED, SKETCH_SHARE = 300, 10  # a side, and its ratio to the sketch, which costs a sixth of an SVD
SKETCH_ROUNDING = 30  # machine precisions


def _guarded(factorise: Callable[[Array], Any], matrix: Array) -> Any:
    """LAPACK can loop for ever on `inf`, so it gets an identity and the caller gets NaN."""
    finite = jnp.isfinite(jnp.sum(0 * matrix))  # a sum has fewer kernels than a conjunction
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-2], matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    factors = factorise(jnp.where(finite, matrix, identity))
    return jax.tree.map(lambda factor: jnp.where(finite, factor, jnp.nan), factors)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin decomposition U, s, Vᴴ."""

    def factorise(matrix: Array) -> tuple[Array, Array, Array]:
        def reversed_rows() -> tuple[Array, Array, Array]:
            left, values, right = jnp.linalg.svd(jnp.flip(matrix, -2), full_matrices=False)
            return jnp.flip(left, -2), values, right

        # LAPACK's divide and conquer fails on a rare matrix of low rank, and other rounding gets it through.
        factors = tuple(jnp.linalg.svd(matrix, full_matrices=False))
        return jax.lax.cond(any_instance(jnp.any(jnp.isnan(factors[1]))), reversed_rows, lambda: factors)

    return _guarded(factorise, matrix)


@jax.custom_jvp
def singular_values(matrix: Array) -> Array:
    """A large matrix is first projected on the span of a few of its random images, which holds one of low rank."""

    def of(matrix: Array) -> Array:
        return _guarded(lambda m: jnp.linalg.svd(m, full_matrices=False, compute_uv=False), matrix)

    side = min(matrix.shape[-2:])
    if matrix.ndim > 2 or side < SMALLEST_SKETCHED:
        return of(matrix)
    width = side // SKETCH_SHARE
    basis = orthonormalise(matrix @ noise(jax.ShapeDtypeStruct((matrix.shape[1], width), matrix.dtype)))
    part = adjoint_product(basis, matrix)
    # The largest entries, since squares could vanish.
    missed, size = jnp.max(jnp.abs(matrix - basis @ part)), jnp.max(jnp.abs(matrix))
    is_held = missed <= SKETCH_ROUNDING * epsilon(matrix.dtype) * size
    return jax.lax.cond(any_instance(~is_held), lambda: of(matrix), lambda: jnp.pad(of(part), (0, side - width)))


@singular_values.defjvp
@own_settings()
def _singular_values_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """JAX's own rule, but through `svd` and its second attempt."""
    left, values, right = svd(*primals)
    return values, jnp.sum(left.conj() * (tangents[0] @ hermitian(right)), axis=-2).real


def eigh(matrix: Array) -> tuple[Array, Array]:
    return _guarded(lambda m: tuple(jnp.linalg.eigh(m)), matrix)


def square_root(matrix: Array) -> Array:
    """F with FᴴF = `matrix`, which is positive semidefinite. Each row keeps its digits, however small it is."""
    sizes = jnp.sqrt(jnp.maximum(jnp.diagonal(matrix).real, 0))
    inverse = divide(1, sizes)
    values, vectors = eigh(inverse[:, None] * matrix * inverse)
    return safe_sqrt(jnp.maximum(values, 0))[:, None] * hermitian(vectors) * sizes


def cholesky(matrix: Array) -> Array:
    return _guarded(jnp.linalg.cholesky, matrix)


def orthonormalise(matrix: Array) -> Array:
    return _guarded(lambda m: jnp.linalg.qr(m)[0], matrix)


def hermitian(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, -1, -2).conj()


def adjoint_product(matrix: Array, y: Array) -> Array:
    """Aᴴy without forming Aᴴ, which XLA would copy on every iteration."""
    if y.ndim == 1:
        return (y.conj() @ matrix).conj()
    return jnp.einsum("mn,...mk->...nk", matrix, y.conj()).conj()


def largest_eigenvalue(apply: Callable[[PyTree], PyTree], struct: PyTree) -> Array:
    """An estimate from above of the norm of a positive semidefinite map, by power iteration.

    A top eigenvector that the start nearly misses can defeat the margin, so solvers also backtrack.
    """
    leaves, treedef = jax.tree.flatten(struct)
    start = jax.tree.unflatten(treedef, [noise(leaf, seed) for seed, leaf in enumerate(leaves)])
    dtype = real_dtype(leaves[0].dtype)

    def unsettled(carry: tuple[Array, PyTree, Array, Array]) -> Array:
        count, _, value, previous = carry
        # On a dense spectrum the error decays like 1/count, so it is about count × the last gain.
        return (count < 12) | ((count * (value - previous) > POWER_ERROR * value) & (count < 200))

    def multiply(carry: tuple[Array, PyTree, Array, Array]) -> tuple[Array, PyTree, Array, Array]:
        count, vector, value, _ = carry
        image = jax.lax.stop_gradient(apply(vector))
        size = norm(image)
        return count + 1, optax.tree.scale(divide(1, size), image), size, value

    zero = jnp.zeros((), dtype)
    first = optax.tree.scale(divide(1, norm(start)), start)
    return POWER_MARGIN * jax.lax.while_loop(unsettled, multiply, (zero, first, zero, zero))[2]

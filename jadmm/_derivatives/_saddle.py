"""Least-squares solutions of small symmetric saddle-point systems, which may be singular and badly scaled."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm import _linalg
from jadmm._core import divide, epsilon, norm, run_if
from jadmm._linalg import Map

LARGEST_DENSE = 1200  # unknowns up to which the matrix is formed and factorised
COLUMNS_AT_ONCE = 64
ACCURACY = 1e-3  # the estimated relative error of a solution, beyond which it is NaN
REFINEMENTS = 4
ROUNDINGS = 16
# The sweeps of `_equilibrate` at which each of its stages ends.
CURVED, SPREAD, FILLED, BALANCED = 6, 10, 11, 16


class Saddle(NamedTuple):
    """K = [[H, Aᵀ], [A, 0]], with H positive semidefinite.

    Attributes:
        multiply: u ↦ K·u.
        uncancelled: A map of the size that K would have if nothing in it cancelled, so that a row of
            rounding noise can be told from a small one. None if there can be no such row.
        scale: A rough size for each primal unknown, and 0 for each multiplier.
        error: That of the point at which K is formed, if its rank depends on the point, and otherwise 0.
        rounding: That of the data, and so of a right-hand side.
        jacobian: The map that is applied to the solution, so that errors in its null space do not count.
    """

    multiply: Map
    uncancelled: Map | None
    scale: Array
    error: Array
    rounding: float
    jacobian: Map = jnp.positive

    @property
    def null_level(self) -> Array:
        """An error e in the point can turn a zero eigenvalue into one of about e²."""
        return (3 * self.error) ** 2

    def excuses(self, unsolved: Array, rhs: Array, blur: Array) -> Array:
        """Whether a part of `rhs`, known to within `blur`, may be left as it asks dependent constraints to move apart.

        Any other is in a direction in which x is not unique, or is fixed too weakly for this precision.
        """
        is_primal, precision = self.scale > 0, epsilon(rhs.dtype)
        allowed = jnp.maximum(self.null_level, max(precision**0.7, 8 * self.rounding)) * norm(rhs)
        in_x, leak = (
            jnp.minimum(allowed, blur + self.null_level * norm(rhs)),
            jnp.maximum(10 * self.error, precision**0.5),
        )
        is_in_rows = norm(jnp.where(is_primal, unsolved, 0)) <= in_x + leak * norm(unsolved)
        asked = 2 * norm(jnp.where(is_primal, 0, rhs)) + 10 * self.error * norm(rhs)
        return is_in_rows & (norm(unsolved) <= allowed + asked)


def _maps(system: Saddle) -> Map:
    """u ↦ K·u, stacked on the uncancelled product if there is one."""
    maps = [fn for fn in (system.multiply, system.uncancelled) if fn is not None]
    return lambda u: jax.lax.stop_gradient(jnp.stack([fn(u) for fn in maps]))


def dense_inverse(system: Saddle) -> Map:
    """K⁺ in balanced units. It gives NaN where it finds no solution."""
    size, dtype, maps = len(system.scale), system.scale.dtype, _maps(system)
    # Whole batches, so that the product is compiled once; the columns past the end are zero.
    width = min(size, COLUMNS_AT_ONCE)
    starts = jnp.arange(0, size, width)

    def batch(start: Array) -> Array:
        products = jax.vmap(maps)(jax.nn.one_hot(start + jnp.arange(width), size, dtype=dtype))
        # XLA's CPU backend would hand the eigensolver's column-major layout back to an FFT, which fails on it.
        return jax.lax.optimization_barrier(products.ravel())

    columns = jax.lax.map(batch, starts).reshape(len(starts) * width, -1, size)[:size]

    def row_norms(scale: Array) -> Array:
        entries = jnp.abs(columns) * scale[:, None, None]
        largest = jnp.max(entries, axis=0)
        return largest * jnp.sqrt(jnp.sum(divide(entries, largest[None]) ** 2, axis=0))

    scale = _equilibrate(row_norms, system.scale)
    matrix = scale[:, None] * columns[:, 0] * scale[None, :]
    cutoff = jnp.maximum(system.null_level, 4 * math.sqrt(size) * epsilon(dtype))
    vectors, gains, duals = _pseudo_inverse(matrix, cutoff)
    # Only a prox with a wrong derivative makes the matrix unsymmetric.
    is_symmetric = norm(matrix - matrix.T) <= ACCURACY * norm(matrix)

    def solve(rhs: Array) -> Array:
        def refine(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """The product keeps digits that the matrix has lost, and the last changes show the errors that are left."""
            found, _, last, _ = carry
            parts = (scale * (rhs - system.multiply(scale * found))) @ duals
            change, left = vectors @ (gains * parts), jnp.where(gains == 0, parts, 0)
            return found + change, change, left, left - last

        found, change, left, jitter = jax.lax.fori_loop(0, REFINEMENTS, refine, (jnp.zeros_like(rhs),) * 4)
        # A weak direction has as small a share of the right-hand side, so only rounding may excuse a share.
        blur = ROUNDINGS * (system.rounding * norm(scale * rhs) + ROUNDINGS * norm(jitter))
        seen = divide(jax.vmap(system.jacobian)(scale * jnp.stack([change, found, duals @ left])), scale)
        is_right = norm(seen[0]) <= ACCURACY * norm(seen[1])
        is_right &= system.excuses(seen[2], scale * rhs, blur)
        return jnp.where(is_symmetric & is_right, scale * found, jnp.nan)

    return solve


def _pseudo_inverse(matrix: Array, cutoff: Array) -> tuple[Array, Array, Array]:
    """U, g and V of U·diag(g)·Vᵀ, where eigenvalues below the share `cutoff` of the largest count as 0.

    An LU factorisation does where its inverse shows that there is no such eigenvalue, apart from rows of zeros.
    """

    def spectral() -> tuple[Array, Array, Array]:
        values, vectors = _linalg.eigh(matrix)
        return vectors, divide(1, jnp.where(jnp.abs(values) > cutoff * jnp.max(jnp.abs(values)), values, 0)), vectors

    is_used, identity = jnp.any(matrix != 0, axis=0), jnp.eye(len(matrix), dtype=matrix.dtype)
    inverse = jnp.linalg.inv(jnp.where(is_used[None], matrix, identity))
    condition = math.prod(jnp.max(jnp.sum(jnp.abs(part), axis=0)) for part in (matrix, inverse))
    return run_if(~(condition * cutoff < 1), spectral, (inverse, is_used.astype(matrix.dtype), identity))


def _equilibrate(row_norms: Map, guess: Array) -> Array:
    """d such that the rows of diag(d)·K·diag(d) have norms near 1. `row_norms(d)` gives those of K·diag(d).

    Ruiz's iteration ("A scaling algorithm to equilibrate both rows and columns norms in matrices")
    stops at any split of units between variables and multipliers, even one that buries H. So H is
    balanced alone first, and its units spread along the constraints. What they miss takes `guess`.
    """
    is_primal = guess > 0

    def sweep(count: Array, scale: Array) -> Array:
        scale = jnp.where((count == SPREAD) & (scale == 0), guess, scale)
        # Units spread from variables to multipliers and back in turn. Within H they would follow its rounding noise.
        receives = (count >= CURVED) & (count < FILLED) & (is_primal == ((count - CURVED) % 2 == 1))
        norms, *uncancelled = row_norms(jnp.where(receives, 0, scale))
        if uncancelled:
            norms = jnp.where(norms <= 64 * epsilon(scale.dtype) * uncancelled[0], 0, norms)
            # Units follow the problem's own entries. A prox's Jacobian has tiny ones by chance or by the point's error.
            norms = jnp.where((count < FILLED) & (norms > 0), uncancelled[0], norms)
        balanced = divide(jnp.sqrt(scale), jnp.sqrt(norms))
        return jnp.select(
            [count < CURVED, count < FILLED],
            [jnp.where(is_primal, balanced, 0), jnp.where(receives & (scale == 0), divide(1, norms), scale)],
            jnp.where(norms == 0, scale, balanced),
        )

    return jax.lax.fori_loop(0, BALANCED, sweep, guess)

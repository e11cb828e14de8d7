"""Matrix completion that never forms the matrix: the iterate is low rank plus sparse."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm import _linalg
from jadmm._core import (
    Module,
    Numeric,
    as_array,
    as_indices,
    cast,
    divide,
    epsilon,
    geometric_mean,
    inner,
    is_traced,
    noise,
    norm,
    own_settings,
    real_dtype,
    run_if,
    static,
)
from jadmm._linalg import hermitian
from jadmm._optimality import Errors, entry_scale, pairing, relative
from jadmm._parallel import per_device
from jadmm._problem import Status, blaming
from jadmm._solve._solve import ConvergenceWarning
from jadmm._solve._task import checked_tolerance

CHUNK = 8192  # entries handled at once, which bounds the temporaries
LANCZOS_STEPS = 80  # power iteration would need thousands of steps to find the multipliers' norm as well
SPARE_COLUMNS = 4  # tracked beyond `max_rank`, to show that nothing above the threshold is left out


class Completion(NamedTuple):
    """X = left @ right, with the other fields of a `Solution`.

    Attributes:
        left: m × max_rank. Columns beyond `rank` are exactly zero.
        right: max_rank × n, with orthonormal rows.
        dual: One multiplier for each observed entry.
    """

    left: Array
    right: Array
    rank: Array
    dual: Array
    status: Array
    iterations: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value


class _Entries(Module):
    """The observed positions in chunks, padded with rows that are out of range and so count as zeros."""

    rows: Array
    columns: Array
    shape: tuple[int, int] = static()

    def sample(self, left: Array, right: Array) -> Array:
        """The observed entries of left · rightᴴ."""

        def chunk(at: tuple[Array, Array]) -> Array:
            return jnp.sum(left.at[at[0]].get(mode="fill", fill_value=0) * right[at[1]].conj(), axis=1)

        return jax.lax.map(chunk, (self.rows, self.columns))

    def multiply(self, values: Array, matrix: Array, adjoint: bool = False) -> Array:
        """The sparse matrix with these values, or its adjoint, times `matrix`."""
        data = (self.columns, self.rows, values.conj()) if adjoint else (self.rows, self.columns, values)

        def add(total: Array, chunk: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return total.at[chunk[0]].add(chunk[2][:, None] * matrix.at[chunk[1]].get(mode="clip"), mode="drop"), None

        return jax.lax.scan(add, jnp.zeros((self.shape[adjoint], matrix.shape[1]), matrix.dtype), data)[0]


class _FactoredIterate(NamedTuple):
    left: Array
    values: Array
    right: Array
    misfit: Array
    dual: Array
    penalty: Array
    weight: Array
    iteration: Array
    errors: Errors


def complete_factored(
    rows: Any,
    columns: Any,
    values: Any,
    shape: tuple[int, int],
    *,
    max_rank: int,
    noise_weight: Numeric = None,
    tol: Numeric = None,
    max_iter: int | Array = 1000,
) -> Completion:
    """Minimise ‖X‖* + ½·noise_weight·‖X[rows, columns] − values‖², keeping X as low-rank factors.

    This is `models.matrix_completion` for matrices too large to hold: memory grows with the number of
    entries and with (m + n)·max_rank. It runs the linearised method of Lin, Liu and Li, "Linearized
    alternating direction method with parallel splitting and adaptive penalty", with one step of
    subspace iteration for each thresholding. It works under `jit` and `vmap`, but has no derivatives.

    Args:
        rows: The row of each observed entry.
        columns: Its column.
        values: Its value.
        shape: The shape of X.
        max_rank: Room for the solution's rank. If that is higher, the solve does not converge.
        noise_weight: None fits the entries exactly.
        tol: As in `solve`. The multipliers' spectral norm in the test comes from the Lanczos method.
        max_iter: The most iterations to take.

    Example:
        >>> found = complete_factored([0, 0, 1], [0, 1, 0], [4.0, 2.0, 2.0], (2, 2), max_rank=2)
        >>> (found.left @ found.right).round(3).tolist()
        [[4.0, 2.0], [2.0, 1.0]]
    """
    with blaming("rows"):
        rows = as_indices(rows)
    with blaming("columns"):
        columns = as_indices(columns)
    with blaming("values"):
        values = as_array(values)
    if values.ndim != 1 or not values.size or rows.shape != values.shape or columns.shape != values.shape:
        shapes = rows.shape, columns.shape, values.shape
        raise ValueError(f"rows, columns and values must be vectors of one non-zero length, not {shapes}")
    if len(shape) != 2 or not 1 <= max_rank <= min(shape):
        raise ValueError(f"max_rank must be between 1 and the smaller side of a matrix, not {max_rank} for {shape}")
    for name, indices, size in (("rows", rows, shape[0]), ("columns", columns, shape[1])):
        if not is_traced(indices) and not 0 <= np.min(np.asarray(indices)) <= np.max(np.asarray(indices)) < size:
            raise ValueError(f"{name} must lie between 0 and {size - 1}")
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError("values contains NaN or inf")
    if noise_weight is not None and not is_traced(noise_weight) and not noise_weight > 0:
        raise ValueError(f"noise_weight must be positive or None, not {noise_weight}")
    precision = real_dtype(values.dtype)
    softness = cast(0 if noise_weight is None else 1 / noise_weight, precision)
    limits = checked_tolerance(tol, max_iter, precision), cast(max_iter, np.int32)
    found = _complete(rows, columns, values, softness, *limits, (int(shape[0]), int(shape[1])), int(max_rank))
    if not is_traced(found.status) and not found.converged:
        advice = "Raise `max_rank`" if found.rank == max_rank < min(shape) else "Raise `max_iter` or loosen `tol`"
        warnings.warn(f"jadmm did not converge: {Status(int(found.status)).name}. {advice}.", ConvergenceWarning, 2)
    return found


@functools.partial(jax.jit, static_argnums=(6, 7))
@per_device
def _complete(
    rows: Array, columns: Array, values: Array, softness: Array, tol: Array, max_iter: Array, shape: Any, max_rank: int
) -> Completion:
    count, width = len(values), min(max_rank + SPARE_COLUMNS, *shape)
    chunk = min(CHUNK, count)

    def chunked(array: Array, padding: int) -> Array:
        return jnp.pad(array, (0, -count % chunk), constant_values=padding).reshape(-1, chunk)

    valid = jnp.all((rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])) & (softness >= 0)
    entries = _Entries(chunked(rows.astype(np.int32), shape[0]), chunked(columns.astype(np.int32), 0), shape)
    data, zero = chunked(values, 0), jnp.zeros_like(tol)

    def unfinished(state: _FactoredIterate) -> Array:
        return (state.errors.worst > tol) & ~jnp.isnan(state.errors.primal) & (state.iteration < max_iter) & valid

    with own_settings():
        left = jnp.zeros((shape[0], width), data.dtype)
        right = _linalg.orthonormalise(noise(ShapeDtypeStruct((shape[1], width), data.dtype)))
        # Sampling shrinks a low-rank matrix by about the share observed, which backtracking then corrects.
        share = count / (shape[0] * shape[1])
        weight = zero + min(1.0, 1.5 * share)
        penalty = divide(2 * share**0.5, weight * norm(data), 1)
        blank = jnp.zeros(width, zero.dtype)
        first = _FactoredIterate(
            left, blank, right, -data, 0 * data, penalty, weight, jnp.int32(0), Errors(*[zero + jnp.inf] * 3)
        )
        advance = functools.partial(_advance, entries, data, geometric_mean(values), softness, tol, max_rank)
        last = jax.lax.while_loop(unfinished, advance, first)
    conditions = [~valid, jnp.isnan(last.errors.primal), last.errors.worst <= tol]
    status = jnp.select(conditions, [Status.INVALID_INPUT, Status.NON_FINITE, Status.CONVERGED], Status.MAX_ITERATIONS)
    return Completion(
        (last.left * last.values)[:, :max_rank],
        hermitian(last.right[:, :max_rank]),
        jnp.sum(last.values > 0),
        last.dual.ravel()[:count],
        status.astype(jnp.int32),
        last.iteration,
        *last.errors,
    )


def _advance(
    entries: _Entries, data: Array, typical: Array, softness: Array, tol: Array, max_rank: int, old: _FactoredIterate
) -> _FactoredIterate:
    pull = (old.dual + old.penalty * old.misfit) / (1 + old.penalty * softness)
    step, scaled = 1 / (old.penalty * old.weight), old.left * old.values
    basis = _linalg.orthonormalise(scaled - step * entries.multiply(pull, old.right))
    reduced = old.right @ (hermitian(scaled) @ basis) - step * entries.multiply(pull, basis, adjoint=True)
    right, values, rotation = _linalg.svd(reduced)
    left = basis @ hermitian(rotation)
    left_out = jnp.max(values[max_rank:] / step - 1, initial=0)
    values = jnp.maximum(values - step, 0).at[max_rank:].set(0)
    misfit = entries.sample(left * values, right) - data
    residual = misfit - softness * pull
    dual = old.dual + old.penalty * residual

    # ‖X⁺ − X‖ through a triangular factor, since expanding the square would cancel.
    both = jnp.concatenate([right, old.right], axis=1)
    moved = norm(jnp.concatenate([left * values, -scaled], axis=1) @ (hermitian(both) @ _linalg.orthonormalise(both)))
    is_visible = moved > 100 * jnp.finfo(data.dtype).eps * norm(values)
    needed = jnp.where(is_visible, divide(norm(misfit - old.misfit), moved) ** 2, 0)
    primal, gap = _fit_errors(data, typical, softness, misfit, dual, jnp.sum(values))
    # The penalty grows while the variable has settled but the fit has not.
    is_waiting = (
        (old.weight * moved**2 < 0.03 * norm(residual) ** 2) & (jnp.maximum(primal, gap) > tol) & (left_out == 0)
    )
    estimate = jnp.maximum(divide(moved / step, jnp.sqrt(jnp.sum(values > 0, dtype=moved.dtype))), left_out)
    kept = (values > 0).astype(left.dtype)
    stationarity = run_if(
        Errors(primal, estimate, gap).worst <= tol,
        lambda: _stationarity(entries, dual, left * kept, right * kept),
        estimate,
    )
    penalty = jnp.where(is_waiting, 1.5, 1) * old.penalty
    weight = jnp.where(needed > old.weight, 1.1 * needed, old.weight)
    errors = Errors(primal, stationarity, gap)
    return _FactoredIterate(left, values, right, misfit, dual, penalty, weight, old.iteration + 1, errors)


def _fit_errors(
    data: Array, typical: Array, softness: Array, misfit: Array, dual: Array, nuclear_norm: Array
) -> tuple[Array, Array]:
    """The primal residual and the gap of the dense model, whose noise E = −softness·dual is stationary."""
    residual, noise_cost = misfit - softness * dual, softness * inner(dual, dual) / 2
    primal = norm(relative(residual, entry_scale(norm(data), jnp.abs(data), typical, data.size**0.5)))
    # X is returned without E, so the objective pays for all of the misfit.
    excess = divide(jnp.maximum(norm(residual) - 4 * epsilon(data.dtype) * norm(data), 0) ** 2, 2 * softness)
    gap = pairing(dual, residual) + excess + jnp.abs(nuclear_norm + inner(dual, data + misfit))
    return primal, relative(gap, nuclear_norm + noise_cost)


def _stationarity(entries: _Entries, dual: Array, left: Array, right: Array) -> Array:
    """How far −dual is from UVᴴ + W with UᴴW = 0, WV = 0 and ‖W‖₂ ≤ 1, the nuclear norm's subgradients."""
    errors = entries.multiply(dual, right) + left, entries.multiply(dual, left, adjoint=True) + right

    def outside(x: Array) -> Array:
        y = entries.multiply(dual, x - right @ (hermitian(right) @ x))
        return entries.multiply(dual, y - left @ (hermitian(left) @ y), adjoint=True)

    square = _lanczos_eigenvalue(outside, ShapeDtypeStruct((entries.shape[1], 1), dual.dtype))
    return jnp.maximum(divide(norm(errors), norm(left)), jnp.sqrt(jnp.maximum(square, 0)) - 1)


def _lanczos_eigenvalue(apply: Callable[[Array], Array], struct: ShapeDtypeStruct) -> Array:
    """The largest eigenvalue of a positive semidefinite map. Losing orthogonality only repeats eigenvalues."""

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        previous, vector, above = carry
        image = apply(vector) - above * previous
        diagonal = inner(vector, image)
        image -= diagonal * vector
        # What is left of an exhausted space is rounding.
        below = jnp.where(norm(image) > 100 * epsilon(image.dtype) * (above + diagonal), norm(image), 0)
        return (vector, divide(image, below), below), (diagonal, below)

    start = noise(struct)
    first = (jnp.zeros_like(start), start / norm(start), 0 * norm(start))
    diagonal, below = jax.lax.scan(step, first, length=min(LANCZOS_STEPS, struct.size))[1]
    return _linalg.eigh(jnp.diag(diagonal) + jnp.diag(below[:-1], 1) + jnp.diag(below[:-1], -1))[0][-1]

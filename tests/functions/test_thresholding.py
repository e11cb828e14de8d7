"""The warm nuclear-norm prox against NumPy's SVD."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import functions as F

SHAPE = (130, 150)
warm_prox = jax.jit(F.NuclearNorm()._warm_prox)


def exact(matrix, threshold):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return (left * np.maximum(values - threshold, 0)) @ right


def low_rank(rng, rank):
    return rng.normal(size=(SHAPE[0], rank)) @ rng.normal(size=(rank, SHAPE[1])) + 0.1 * rng.normal(size=SHAPE)


def first_memory():
    return F.NuclearNorm()._memory(jax.ShapeDtypeStruct(SHAPE, float))


@pytest.mark.parametrize(("rank", "threshold"), [(3, 5.0), (25, 5.0), (90, 5.0), (3, 1e-9), (3, 1e5)])
def test_error_vanishes_as_the_inputs_settle(rank, threshold, rng):
    limit, change, memory = low_rank(rng, rank), 0.1 * rng.normal(size=SHAPE), first_memory()
    for step in range(12):
        matrix = limit + 0.3**step * change
        result, memory = warm_prox(matrix, threshold, memory)
        assert np.linalg.norm(result - exact(matrix, threshold)) <= 0.1 * 0.3**step * np.linalg.norm(change) + 1e-9


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
@pytest.mark.parametrize("floor", [0.0, 1e-9, 1e-5, 1e-4, 1e-3, 1e-1])
def test_a_subspace_is_accurate_however_small_the_values_below_the_threshold(floor, dtype, rng):
    """The floor decides between Gram matrices and an SVD, and lies on both sides of the change."""

    def normal(*shape):
        return (rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype == np.complex128 else 0)).astype(dtype)

    grades = np.array([1, 0.1, 0.03], dtype)
    left, right, rest, change = normal(130, 3) * grades, normal(3, 150), floor * normal(*SHAPE), normal(3, 150)
    memory = F.NuclearNorm()._memory(jax.ShapeDtypeStruct(SHAPE, dtype))
    threshold = np.finfo(dtype).dtype.type(max(40 * floor, 0.01))
    for step in range(30):
        matrix = left @ (right + 0.3**step * change) + rest
        result, memory = warm_prox(matrix, threshold, memory)
    error = np.linalg.norm(result - exact(matrix, threshold)) / np.linalg.norm(matrix)
    assert error < (2e-5 if dtype == np.float32 else 1e-11)
    basis = np.asarray(memory.basis[:, :16])
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(16), atol=1e-3)


@pytest.mark.parametrize("new_rank", [1, 60])
def test_directions_outside_the_subspace_are_found(new_rank, rng):
    matrix, memory = low_rank(rng, 3), first_memory()
    for _ in range(3):
        _, memory = warm_prox(matrix, 5.0, memory)
    matrix += low_rank(rng, new_rank)
    result, memory = warm_prox(matrix, 5.0, memory)
    assert memory.rank == 3 + new_rank
    assert np.linalg.norm(result - exact(matrix, 5.0)) <= 1e-2 * np.linalg.norm(matrix)


def test_infinite_input_gives_nan_at_once():
    assert np.isnan(warm_prox(np.full(SHAPE, np.inf), 1.0, first_memory())[0]).all()


def test_a_failure_of_lapack_is_retried(monkeypatch, rng):
    matrix, working = rng.normal(size=(5, 3)), jnp.linalg.svd
    left, values, right = np.linalg.svd(matrix, full_matrices=False)

    def failing(given, **options):
        return [jnp.where(given[0, 0] == matrix[0, 0], jnp.nan, part) for part in working(given, **options)]

    monkeypatch.setattr(jnp.linalg, "svd", failing)
    found = F.NuclearNorm().prox(matrix, 1.0)
    np.testing.assert_allclose(found, left * np.maximum(values - 1, 0) @ right, atol=1e-12)
    np.testing.assert_allclose(jax.grad(F.NuclearNorm())(matrix), left @ right, atol=1e-12)


@pytest.mark.parametrize(("dtype", "shape"), [(np.complex128, (64, 70)), (np.float32, (70, 64))])
def test_the_plain_prox_is_accurate_on_both_sides_of_the_gram_route(dtype, shape, rng):
    prox, info = jax.jit(F.NuclearNorm().prox), np.finfo(dtype)
    left, _, right = np.linalg.svd(rng.normal(size=(*shape, 2)) @ [1, 1j if dtype == np.complex128 else 0], False)
    for scale in (1, info.tiny**0.7, info.max**0.7):
        for threshold in (0.1, 0.01, 0.005, 1e-6):
            values = np.geomspace(1, threshold / 10, 64)
            matrix = (scale * (left * values) @ right).real if dtype == np.float32 else scale * (left * values) @ right
            found = prox(matrix.astype(dtype), info.dtype.type(scale * threshold)) / scale
            assert np.linalg.norm(found - exact(matrix / scale, threshold), 2) < 300 * info.eps


def test_the_value_of_a_large_matrix_is_exact_whether_or_not_a_sketch_holds_it(rng):
    value = jax.jit(F.NuclearNorm())
    for rank, floor in ((0, 0), (5, 0), (5, 1e-11), (30, 0), (31, 0)):
        matrix = rng.normal(size=(300, rank)) @ rng.normal(size=(rank, 310)) + floor * rng.normal(size=(300, 310))
        np.testing.assert_allclose(value(matrix), np.linalg.norm(matrix, "nuc"), rtol=1e-13)
    matrix[0, 0] = np.inf
    assert np.isnan(value(matrix))

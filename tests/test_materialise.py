"""Forming the matrix of a map, a batch of columns at a time."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jadmm import operators as ops
from jadmm._linalg import _costs, materialise

COLUMNS = 61  # a prime, so the last batch is padded
X = scipy.sparse.random(500, COLUMNS, 0.5, rng=0)
VECTOR = jax.ShapeDtypeStruct((COLUMNS,), float)


@pytest.mark.parametrize(("room", "at_once"), [(1, 8), (21, 21), (1000, COLUMNS)])
def test_a_sparse_product_is_batched_as_far_as_there_is_room(monkeypatch, room, at_once):
    monkeypatch.setattr(_costs, "ROOM", room * X.nnz)
    A = ops.Sparse(X)
    gram = jax.jit(lambda A: materialise(lambda x: A._hermitian()._apply(A._apply(x)), VECTOR)).lower(A).compile()
    np.testing.assert_allclose(gram(A), (X.T @ X).toarray(), rtol=1e-12)
    assert gram.memory_analysis().temp_size_in_bytes <= 2.5 * at_once * X.data.nbytes


def test_large_arrays_that_a_batch_shares_do_not_shrink_it(monkeypatch):
    monkeypatch.setattr(_costs, "ROOM", COLUMNS * X.shape[0])
    A = jax.numpy.asarray(X.toarray())
    assert _costs.batch_count(lambda x: (2 * A) @ x, VECTOR, COLUMNS) == 1
    assert _costs.batch_count(lambda x: (A * x).sum(1), VECTOR, COLUMNS) == 8

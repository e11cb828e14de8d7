"""Where theory promises that the convex program returns the truth."""

import numpy as np
import pytest

import jadmm
from jadmm import models

pytestmark = pytest.mark.slow


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def outliers(rng, shape, share):
    return (rng.random(shape) < share) * rng.choice([-5.0, 5.0], shape)


def test_basis_pursuit_recovers_a_sparse_vector_with_exact_zeros(rng):
    A, truth = rng.normal(size=(50, 150)), np.zeros(150)
    truth[rng.choice(150, 7, replace=False)] = rng.choice([-1, 1], 7) * rng.uniform(1, 2, 7)
    x = jadmm.solve(models.basis_pursuit(A, A @ truth)).x["x"]
    assert error(x, truth) < 1e-5
    assert np.mean(np.asarray(x)[truth == 0] == 0) > 0.9


def test_robust_pca_recovers_the_rank_and_the_outliers_despite_gaps(rng):
    L, S = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 50)), outliers(rng, (60, 50), 0.04)
    seen = rng.random(L.shape) < 0.9
    x = jadmm.solve(models.robust_pca(np.ma.array(L + S, mask=~seen))).x
    assert error(x["L"], L) < 1e-4
    assert error(x["S"], seen * S) < 1e-4
    assert np.linalg.matrix_rank(x["L"], 1e-3) == 3
    assert not np.asarray(x["S"])[~seen].any()


def test_matrix_completion_recovers_the_hidden_entries(rng):
    M = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 40))
    X = jadmm.solve(models.matrix_completion(np.where(rng.random(M.shape) < 0.6, M, np.nan))).x["X"]
    assert error(X, M) < 1e-4


def test_tensor_robust_pca_recovers_a_low_tubal_rank(rng):
    left, right = np.fft.fft(rng.normal(size=(30, 2, 5))), np.fft.fft(rng.normal(size=(2, 30, 5)))
    L = np.fft.ifft(np.einsum("irk,rjk->ijk", left, right)).real
    assert error(jadmm.solve(models.tensor_robust_pca(L + outliers(rng, L.shape, 0.04))).x["L"], L) < 1e-4


def test_tensor_completion_recovers_a_low_tucker_rank(rng):
    M = np.einsum("abc,ia,jb,kc->ijk", rng.normal(size=(2, 2, 2)), *rng.normal(size=(3, 14, 2)))
    X = jadmm.solve(models.tensor_completion(M, rng.random(M.shape) < 0.65, norm="snn")).x["X"]
    assert error(X, M) < 1e-4


def test_lrr_separates_independent_subspaces_and_finds_the_outliers(rng):
    clean = np.hstack([rng.normal(size=(60, 2)) @ rng.normal(size=(2, 15)) for _ in range(3)])
    X = np.hstack([clean, rng.normal(size=(60, 2))])
    x = jadmm.solve(models.lrr(X / np.linalg.norm(X, axis=0), 0.7)).x
    assert np.flatnonzero(np.linalg.norm(x["E"], axis=0) > 1e-4).tolist() == [45, 46]
    same = np.kron(np.eye(3), np.ones((15, 15))) == 1
    Z = np.abs(x["Z"][:45, :45])
    assert Z[~same].max() < 1e-4 * Z[same].max()


def test_graph_clustering_recovers_a_planted_partition(rng):
    clusters = np.kron(np.eye(3), np.ones((15, 15)))
    flips = np.triu(rng.random(clusters.shape) < 0.05, 1)
    L = jadmm.solve(models.graph_clustering((clusters == 1) ^ (flips | flips.T))).x["L"]
    assert np.asarray(L) == pytest.approx(clusters, abs=1e-4)

"""Everyday forms of data give the very problem that clean floats give, and bad data names its cause."""

import chex
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from jadmm import functions as F
from jadmm import models

M = np.array([[200.0, 0, 3], [0, 255, 1], [7, 0, 0], [0, 0, 0], [1, 2, 250]])
SEEN = np.array([[1, 1, 0], [1, 0, 1], [1, 1, 1], [0, 1, 1], [1, 1, 0]], bool)
SIGNS = np.array([1.0, -1, -1, 1, 1])
GROUPS = [[0, 1], [0, 1, 2]]
GAPPED = np.where(SEEN, M, np.nan)


def assert_same(problem, clean):
    chex.assert_trees_all_equal_structs(problem, clean)
    chex.assert_trees_all_equal(jax.tree.leaves(problem), jax.tree.leaves(clean), strict=True)


@pytest.mark.parametrize("form", [np.ndarray.tolist, np.uint8, np.int64, pd.DataFrame, np.ma.array])
@pytest.mark.parametrize(
    "model",
    [
        lambda M: models.lasso(M, SIGNS, 0.1),
        lambda M: models.trace_lasso(M, SIGNS),
        lambda M: models.total_variation(M, 0.1),
        lambda M: models.matrix_completion(M, SEEN),
        lambda M: models.latent_lrr(M, 0.1),
        lambda M: models.multi_task_lrr([M, M], 0.1, 0.1),
        lambda M: models.sparse_logistic(M, SIGNS, 0.1),
    ],
)
def test_forms_of_a_matrix(model, form):
    assert_same(model(form(M)), model(M))


@pytest.mark.parametrize("form", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, BCOO.fromdense])
def test_a_sparse_matrix_as_dense_data(form):
    assert_same(models.robust_pca(form(M)), models.robust_pca(M))


@pytest.mark.parametrize(
    "arguments",
    [
        (GAPPED,),
        (GAPPED, SEEN),
        (np.where(SEEN, M, np.inf), SEEN.astype(float)),
        (np.where(SEEN, M, 1e30), SEEN.astype(int).tolist()),
        (np.uint8(M), np.uint8(SEEN) * 255),
        (np.ma.array(np.uint8(M), mask=~SEEN),),
        (np.ma.array(M, mask=~SEEN), np.ones(M.shape)),
        (pd.DataFrame(GAPPED).astype("Int64"),),
        (pd.DataFrame(GAPPED), pd.DataFrame(GAPPED).notna()),
        (np.where(SEEN, M, None).tolist(),),
        (scipy.sparse.csr_array(M), scipy.sparse.csr_array(SEEN)),
    ],
)
def test_forms_of_missing_entries(arguments):
    assert_same(models.matrix_completion(*arguments), models.matrix_completion(M, SEEN))


@pytest.mark.parametrize(
    "y", [SIGNS > 0, np.uint8(SIGNS > 0), SIGNS.astype(int).tolist(), pd.Series(SIGNS > 0), SIGNS[:, None]]
)
def test_forms_of_labels_keep_single_precision(y):
    problem = models.sparse_logistic(np.float32(M), y, 0.1)
    assert_same(problem, models.sparse_logistic(np.float32(M), np.float32(SIGNS), 0.1))
    chex.assert_type(problem.zeros()["w"], np.float32)


@pytest.mark.parametrize(
    "groups",
    [
        (range(2), {2, 1, 0}),
        {"first": np.array([0.0, 1.0]), "second": pd.Index([0, 1, 2])},
        pd.Series(GROUPS),
        np.array([[True, True, False], [True, True, True]]),
        scipy.sparse.csr_array([[1, 1, 0], [1, 1, 1]]),
    ],
)
def test_forms_of_groups(groups):
    assert_same(*(models.overlapping_group_logistic(M, SIGNS, form, 0.1) for form in (groups, GROUPS)))


def test_views_with_fewer_rows_are_padded():
    padded = np.stack([M, M * (np.arange(5) < 2)[:, None]])
    assert_same(models.multi_task_lrr([M, M[:2]], 0.1, 0.1), models.multi_task_lrr(padded, 0.1, 0.1))


@pytest.mark.parametrize("agents", [1, 3, 5])
@pytest.mark.parametrize("form", ["dense", "scipy", "traced"])
def test_agents_hold_each_row_once(form, agents, rng):
    w = rng.normal(size=3) / 100

    def objective(X):
        return models.distributed_logistic(X, SIGNS, 0.0, agents).objective({"agents": [w] * agents, "w": w})

    if form == "traced":
        value = jax.jit(objective)(BCOO.fromdense(M, nse=10))
    else:
        value = jax.jit(lambda: objective(M if form == "dense" else scipy.sparse.csc_array(M)))()
    assert value == pytest.approx(np.logaddexp(0, -SIGNS * (M @ w)).sum())


@pytest.mark.parametrize(
    "model",
    [
        lambda X, y: models.lasso(X, y, 0.1),
        lambda X, y: models.sparse_logistic(BCSR.from_scipy_sparse(X), y, 0.1),
        lambda X, y: models.overlapping_group_logistic(X, y, GROUPS, 0.1),
        lambda X, y: models.distributed_logistic(X, y, 0.1, 7),
    ],
)
def test_sparse_designs_stay_sparse(model):
    problem = model(scipy.sparse.eye_array(1000, format="csr"), np.resize([1.0, -1.0], 1000))
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(problem)) < 50_000


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: models.lasso(M, [1, 2, np.nan, 4, 5], 0.1), r"b contains NaN.*\[2\]"),
        (lambda: models.lasso(GAPPED, SIGNS, 0.1), "A contains NaN"),
        (lambda: models.lasso(M, SIGNS[:4], 0.1), r"\(5,\).*\(4,\)"),
        (lambda: models.lasso(M, SIGNS, -0.1), "negative"),
        (lambda: models.sparse_regression(M, SIGNS, "l1"), "penalty must be"),
        (lambda: models.sparse_regression(M, SIGNS, F.L1Norm(), loss="l2"), "loss must be"),
        (lambda: models.sparse_regression(M, SIGNS, F.L1Norm(), loss="l21"), "1-D"),
        (lambda: models.norm_regression(M, SIGNS, 1.0, 0.1, p=3), "1, 2 or inf"),
        (lambda: models.total_variation([], 0.1), "y is empty"),
        (lambda: models.robust_pca(GAPPED), r"M contains NaN.*\[0, 2\].*mask="),
        (lambda: models.robust_pca(np.where(SEEN, M, np.inf)), "M contains inf"),
        (lambda: models.robust_pca(SIGNS), "M must be a 2-D"),
        (lambda: models.robust_pca(pd.DataFrame({"name": ["a"], "value": [1]})), "M: expected an array of numbers"),
        (lambda: models.matrix_completion(GAPPED, ~SEEN), "M contains NaN"),
        (lambda: models.matrix_completion(M, SEEN.T), r"mask has shape \(3, 5\)"),
        (lambda: models.matrix_completion(M, M), "boolean or 0/1"),
        (lambda: models.matrix_completion(np.ma.array(M, mask=~SEEN), ~SEEN), "no entry of M is observed"),
        (lambda: models.matrix_completion(scipy.sparse.csr_array(M)), "pass a mask"),
        (lambda: models.matrix_completion(M, SEEN, loss="l1"), "needs a noise_weight"),
        (lambda: models.tensor_completion(GAPPED), "3-D"),
        (lambda: models.tensor_completion(GAPPED, norm="tucker"), "'tnn' or 'snn'"),
        (lambda: models.tensor_completion(GAPPED, norm="snn", weights=[1, 1, 1]), "2 axes.*3 weights"),
        (lambda: models.lrr(M, 0.1, dictionary=M.T), "dictionary has shape"),
        (lambda: models.latent_lrr(M, 0.1, separable=False), "smooth loss"),
        (lambda: models.latent_lrr(M, -0.1, loss="squared", separable=False), "negative"),
        (lambda: models.multi_task_lrr([M, M.T], 0.1, 0.1), "same samples"),
        (lambda: models.graph_clustering(M), "square"),
        (lambda: models.latent_graphical_model(np.eye(2), 0.1, -1.0), "negative"),
        (lambda: models.sparse_logistic(M, [1, 2, 2, 1, 1], 0.1), r"labels.*\[1.0, 2.0\]"),
        (lambda: models.sparse_logistic(M, [-1, 0, 1, 1, 1], 0.1), "labels"),
        (lambda: models.sparse_logistic(M, np.ones(5), 0.1), "single class"),
        (lambda: models.sparse_logistic(M.T, SIGNS, 0.1), "3 samples in its rows"),
        (lambda: models.sparse_logistic(scipy.sparse.csr_array(GAPPED), SIGNS, 0.1), "X.*NaN"),
        (lambda: models.overlapping_group_logistic(M, SIGNS, [[1, 2, 3]], 0.1), "group 0 has the index 3"),
        (lambda: models.overlapping_group_logistic(M, SIGNS, [[1, 1, 0]], 0.1), "repeats an index"),
        (lambda: models.overlapping_group_logistic(M, SIGNS, [0, 0, 1], 0.1), "list of feature indices"),
        (lambda: models.distributed_logistic(M, SIGNS, 0.1, 6), "from 1 to the 5 samples"),
        (lambda: models.consensus(F.L1Norm(), M), "agent must make"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()

import jax
import numpy as np
import pytest

import jadmm
from jadmm import Status, complete_factored, models

SHAPE = (80, 60)


@pytest.fixture
def data(rng):
    truth = rng.normal(size=(80, 2)) @ rng.normal(size=(2, 60))
    rows, columns = np.nonzero(rng.random(SHAPE) < 0.5)
    return truth, rows, columns


def test_recovers_a_low_rank_matrix(data):
    truth, rows, columns = data
    found = complete_factored(rows, columns, truth[rows, columns], SHAPE, max_rank=5)
    assert found.rank == 2
    np.testing.assert_allclose(found.left @ found.right, truth, atol=1e-4)


def test_noisy_fit_passes_the_dense_problems_kkt_test(data, rng):
    truth, rows, columns = data
    M, dual = np.full(SHAPE, np.nan), np.zeros(SHAPE)
    M[rows, columns] = truth[rows, columns] + 0.1 * rng.normal(size=len(rows))
    found = complete_factored(rows, columns, M[rows, columns], SHAPE, max_rank=5, noise_weight=0.5)
    X, dual[rows, columns] = found.left @ found.right, found.dual
    x = {"X": X, "E": np.nan_to_num(M - X)}
    assert max(jadmm.kkt_residuals(models.matrix_completion(M, noise_weight=0.5), x, dual)) < 1e-5


def test_too_little_room_is_not_convergence(data, rng):
    _, rows, columns = data
    with pytest.warns(jadmm.ConvergenceWarning, match="max_rank"):
        found = complete_factored(rows, columns, rng.normal(size=len(rows)), SHAPE, max_rank=5, noise_weight=0.5)
    assert not found.converged


def test_bad_traced_values_get_a_status(data):
    truth, rows, columns = data
    status = jax.jit(lambda rows, values: complete_factored(rows, columns, values, SHAPE, max_rank=5).status)
    assert status(rows, truth[rows, columns] * np.nan) == Status.NON_FINITE
    assert status(rows + 1, truth[rows, columns]) == Status.INVALID_INPUT
    assert status(rows, np.zeros(len(rows))) == Status.CONVERGED


def test_the_matrix_is_never_formed():
    entries = jax.ShapeDtypeStruct((100_000,), np.int32)
    call = jax.jit(lambda *data: complete_factored(*data, (20_000, 20_000), max_rank=5))
    assert "20000x20000" not in call.lower(entries, entries, jax.ShapeDtypeStruct((100_000,), float)).as_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rows": [0, 2]}, "rows must lie between 0 and 1"),
        ({"values": [1.0]}, "one non-zero length"),
        ({"values": [1.0, np.nan]}, "NaN"),
        ({"max_rank": 3}, "max_rank"),
        ({"noise_weight": -1.0}, "noise_weight"),
    ],
)
def test_bad_input(change, message):
    arguments = {"rows": [0, 1], "columns": [0, 1], "values": [1.0, 2.0], "shape": (2, 2), "max_rank": 1}
    with pytest.raises(ValueError, match=message):
        complete_factored(**arguments | change)


@pytest.mark.parametrize("noise_weight", [0.5, 1e3, 1e6])
def test_the_gap_bounds_the_error_of_the_objective(data, noise_weight):
    truth, rows, columns = data
    values, dual = truth[rows, columns], np.zeros(SHAPE)
    found = complete_factored(rows, columns, values, SHAPE, max_rank=5, noise_weight=noise_weight)
    X, dual[rows, columns] = np.asarray(found.left @ found.right), found.dual
    objective = np.linalg.norm(X, "nuc") + noise_weight * np.sum((X[rows, columns] - values) ** 2) / 2
    feasible = found.dual / max(1, np.linalg.norm(dual, 2))
    lower = -feasible @ values - feasible @ feasible / (2 * noise_weight)
    assert found.gap <= 1e-6
    assert objective - lower <= 3e-6 * objective

"""Data keeps its values wherever it enters, or the error names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jadmm
from jadmm import AtMost, Block, Problem, models, stack
from jadmm import functions as F
from jadmm import operators as ops
from jadmm.solvers._base import Start


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield


def rhs_of(value):
    return Problem([Block()], rhs=value).rhs


def stacked(value):
    agents = stack(lambda a: Block(operator=a, shape=()), value, separate=True)
    return Problem([agents], rhs=np.zeros(2)).apply([np.ones(2)])


def started(value):
    return Start.of(Problem([Block()], rhs=np.zeros(2)), [value], None).x[0]


# Each gives back the two values that it takes.
ENTRANCES = {
    "rhs": rhs_of,
    "diagonal": lambda value: ops.Diagonal(value)(np.ones(2)),
    "mask": lambda value: ops.Mask(value)(np.ones(2)),
    "matrix": lambda value: ops.Matrix([value])(np.eye(2))[0],
    "point": lambda value: ops.Identity()(value),
    "bound": lambda value: F.Box(value, np.inf).prox(np.zeros(2)),
    "counts": lambda value: F.Poisson(value).counts,
    "stack": stacked,
    "init": started,
    "model": lambda value: models.matrix_completion([value]).rhs[0],
}
LARGE = {
    "int64": np.array([3_000_000_000, 5_000_000_000]),
    "uint64": np.array([2**32 + 1, 2**63 + 1], np.uint64),
    "big-endian": np.array([3_000_000_000, 5], ">i8"),
    "list": [3_000_000_000, 5],
    "beyond 64 bits": [10**20, 5],
    "series": pd.Series([3_000_000_000, 5]),
    "nullable": pd.Series([3_000_000_000, 5], dtype="Int64"),
}


@pytest.mark.parametrize("form", LARGE)
@pytest.mark.parametrize("entrance", ENTRANCES)
def test_large_integers_keep_their_values(entrance, form, single):
    expected = np.float32([float(number) for number in LARGE[form]])
    np.testing.assert_array_equal(ENTRANCES[entrance](LARGE[form]), expected, strict=True)


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">f2", ">i2", np.longdouble])
@pytest.mark.parametrize("entrance", ENTRANCES)
def test_types_that_jax_lacks(entrance, dtype):
    assert ENTRANCES[entrance](np.array([3, 260], dtype)).tolist() == [3, 260]


def test_a_lasso_on_large_integers(single):
    solution = jadmm.solve(models.lasso(np.eye(2), LARGE["int64"], 1.0))
    assert solution.converged
    np.testing.assert_allclose(solution.x["x"], [3e9, 5e9], rtol=1e-4)


def test_large_integers_beside_traced_values(single):
    assert jax.jit(lambda t: rhs_of([t, 2**32]))(1.0).tolist() == [1, 2**32]
    assert jax.jit(lambda t: rhs_of([t, np.array([2**32])]))(np.ones(1)).tolist() == [[1], [2**32]]


def test_a_label_does_not_wrap_into_a_valid_one(single):
    with pytest.raises(ValueError, match="labels must be"):
        F.Hinge(np.array([2**32 + 1, -1]))([0.0, 0.0])


def test_integers_that_fit_stay_integers_in_a_stack(single):
    (indices,) = stack(lambda at: Block(operator=ops.Select(at)), np.array([[0], [2**31 - 1]])).arguments
    assert indices.dtype == np.int32 and indices.tolist() == [[0], [2**31 - 1]]


@pytest.mark.parametrize(
    "make",
    [
        lambda: ops.Select(np.array([2**32])),
        lambda: ops.Select([0, -(2**32)]),
        lambda: ops.Select(([0], [10**20])),
        lambda: ops.Sparse(scipy.sparse.coo_array(([1.0], ([0], [2**32])), shape=(1, 2**32 + 1))),
        lambda: F.GroupNorm([[0], np.array([2**63], np.uint64)]),
    ],
)
def test_an_index_that_cannot_be_held_is_refused(make, single):
    with pytest.raises(ValueError, match="not fit int32"):
        make()


def test_narrow_indices_reach_the_end_of_a_long_axis():
    assert ops.Select(np.int8([-1, 5]))(np.arange(300.0)).tolist() == [299, 5]


@pytest.mark.parametrize(
    ("make", "culprit"),
    [
        (lambda: rhs_of(np.array([1.0, 1e300])), "rhs"),
        (lambda: Problem([Block(shape=2)], rhs=AtMost(1e300)), "rhs"),
        (lambda: started([1.0, 1e300]), "init: block 0"),
        (lambda: models.lasso(np.eye(2), [1, 10**300], 1.0), "b"),
        (lambda: models.lasso(scipy.sparse.eye_array(2) * 1e300, [1, 1], 1.0), "A"),
        (lambda: models.matrix_completion([[1e300, np.nan]]), "M"),
    ],
)
def test_a_value_that_overflows_is_refused(make, culprit, single):
    with pytest.raises(ValueError, match=rf"^{culprit}: the value 1e\+300 overflows float32.*jax_enable_x64"):
        make()


@pytest.mark.parametrize("huge", [1e300, np.full(2, 1e300)])
def test_a_parameter_that_overflows_is_infinite(huge, single):
    with pytest.warns(RuntimeWarning, match="overflows float32"):
        problem = Problem([Block(F.Box(0.0, huge), shape=2)])
    assert problem.prox([[-1.0, 2.0**100]], 1.0)[0].tolist() == [0, 2.0**100]
    with pytest.warns(RuntimeWarning, match="overflows float32"), pytest.raises(ValueError, match="weight contains"):
        Problem([Block(F.L1Norm(huge), shape=2)])


def test_an_integer_beyond_every_float_is_refused():
    for make in (lambda: rhs_of([10**400]), lambda: F.L1Norm(10**400)):
        with pytest.raises(ValueError, match="too large"):
            make()


@pytest.mark.filterwarnings("error")
def test_hidden_entries_may_overflow(single):
    assert models.matrix_completion([[2.0, 1e300]], [[True, False]]).rhs.tolist() == [[2, 0]]


def test_a_list_of_masked_arrays_keeps_its_masks():
    rows = [np.ma.array([1, 7], mask=[False, True]), [np.ma.masked, 3.0], np.ma.array([4.0, 5.0])]
    clean = models.robust_pca([[1.0, 0], [0, 3], [4, 5]], mask=[[1, 0], [0, 1], [1, 1]])
    for found, expected in zip(*map(jax.tree.leaves, (models.robust_pca(rows), clean)), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
    with pytest.raises(ValueError, match=r"views contains NaN or a masked entry, first at \[0, 0, 1\]"):
        models.multi_view_clustering([np.ma.array(np.eye(2), mask=[[0, 1], [0, 0]])], 0.1)
    with pytest.raises(ValueError, match="rhs: it contains NaN"):
        rhs_of(rows)


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "bcoo"])
@pytest.mark.parametrize(("dtype", "half"), [(np.int8, 100), (np.uint8, 128), (np.int64, 2**62)])
def test_duplicate_entries_add_up_without_wrapping(form, dtype, half):
    data, zeros = np.array([half, half], dtype), np.zeros(2, int)
    matrix = {
        "coo": lambda: scipy.sparse.coo_array((data, (zeros, zeros))),
        "csr": lambda: scipy.sparse.csr_matrix((data, zeros, [0, 2])),
        "csc": lambda: scipy.sparse.csc_array((data, zeros, [0, 2])),
        "bcoo": lambda: BCOO((data, np.zeros((2, 2), int)), shape=(1, 1)),
    }[form]()
    assert ops.Sparse(matrix)([1.0]).tolist() == [2 * half]
    assert models.robust_pca(matrix).rhs.tolist() == rhs_of(matrix).tolist() == [[2 * half]]
    np.testing.assert_array_equal(matrix.data, np.array([half, half], dtype), strict=True)


@pytest.mark.parametrize(
    "column",
    [
        ["Oslo", "Bern"],
        pd.Categorical(["Oslo", "Bern"]),
        pd.to_datetime(["2020-01-01", "2020-01-02"]),
        pd.to_datetime(["2020-01-01", "2020-01-02"], utc=True),
    ],
)
@pytest.mark.parametrize(
    ("make", "culprit"),
    [
        (lambda frame: models.lasso(frame, [1, 2], 0.1), "A"),
        (lambda frame: models.l1_analysis(np.eye(2), [1, 2], frame), "T"),
        (lambda frame: models.sparse_logistic(frame, [0, 1], 0.1), "X"),
        (models.matrix_completion, "M"),
        (lambda frame: models.consensus(F.LeastSquares, np.ones(2), frame), "the stack's data argument 2"),
        (rhs_of, "rhs"),
        (lambda frame: Problem({"x": Block(operator=frame)}, [1, 2]), "block 'x': its operator"),
    ],
)
def test_a_column_without_numbers_is_named(make, culprit, column):
    with pytest.raises(TypeError, match=f"^{culprit}: .*column 'origin'"):
        make(pd.DataFrame({"size": [1.0, 2.0], "origin": column}))


def test_a_frame_of_mixed_columns():
    frame = pd.DataFrame({"a": [True, False], "b": pd.array([2, 3], "Int8"), "c": [10**20, 1]})
    assert rhs_of(frame).tolist() == [[1, 2, 1e20], [0, 3, 1]]


def test_half_precision_is_widened():
    rhs = models.matrix_completion(np.array([[2, np.nan]], jnp.bfloat16)).rhs
    np.testing.assert_array_equal(rhs, np.float32([[2, 0]]), strict=True)


@pytest.mark.parametrize(
    "make",
    [
        lambda a: Problem([Block(F.L1Norm(), a)], rhs=1.0),
        lambda a: Problem([Block(F.L1Norm(), scipy.sparse.coo_array(a))], rhs=1.0),
        lambda a: F.LeastSquares(a, a),
        lambda a: models.lasso(a, a, 0.1),
    ],
)
def test_a_vector_as_the_operator_is_offered_three_meanings(make):
    with pytest.raises(ValueError, match=r"\(3,\).*the row `a.reshape\(1, -1\)`, the column .* the diagonal"):
        make(np.ones(3))

"""A JAX sparse matrix means what its own `@` and `todense` say, however it is stored."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR, CSR

import jadmm
from jadmm import models
from jadmm import operators as ops
from jadmm._core._module import replace

DENSE = np.array([[1.0, 0, 2], [0, 0, 0], [0, 3, 0], [4, 0, 0]])
X, Y = np.array([1.0, -2, 5]), np.array([1.0, -1, -1, 1])


def bcoo(*entries):
    entries = np.array(entries)
    return BCOO((entries[:, 2], entries[:, :2].astype(np.int32)), shape=DENSE.shape)


ENTRIES = [(0, 0, 1.0), (0, 2, 2), (2, 1, 3), (3, 0, 4)]
MATRICES = {
    "beyond": lambda: bcoo(*ENTRIES, (1, 3, 7), (4, 1, 8), (9, 9, np.nan)),
    "negative": lambda: bcoo((-4, 0, 1.0), (0, -1, 2), (-2, -2, 3), (3, 0, 4), (-5, 0, 7), (1, -4, 8)),
    "duplicates": lambda: bcoo(*ENTRIES[:3], (3, 0, 104), (-1, 0, -100), (4, 3, 0), (4, 3, 0)),
    "rows": lambda: BCSR(
        (np.array([1.0, 2, 7, 3, 4, 8]), np.array([0, -1, 3, 1, 0, 1]), np.array([0, 2, 3, 4, 5])), shape=(4, 3)
    ),
    "batched": lambda: BCOO(
        (np.array([[1.0, 2], [7, 8], [3, 9], [4, 6]]), np.array([[0, -1], [3, -4], [1, 3], [0, 5]])[..., None]),
        shape=(4, 3),
    ),
}


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_padding_and_negative_indices_in_every_use(name, traced):
    matrix, source = MATRICES[name](), jax.ShapeDtypeStruct((3,), float)
    np.testing.assert_array_equal(matrix.todense(), DENSE)

    def uses(matrix):
        operator = ops.Sparse(matrix)
        factor = operator._gram(source).factors[0].matrix
        agents = models.distributed_logistic(matrix, Y, 0.0, 3)
        return (
            operator(X),
            operator._adjoint(jax.numpy.asarray(Y), source),
            ops.RightMatrix(matrix)(Y),
            factor.T @ factor,
            agents.objective({"agents": [X] * 3, "w": X}),
            models.robust_pca(matrix).rhs,
        )

    found = jax.jit(uses)(matrix) if traced else jax.jit(lambda: uses(matrix))()
    expected = DENSE @ X, Y @ DENSE, Y @ DENSE, DENSE.T @ DENSE, np.logaddexp(0, -Y * (DENSE @ X)).sum(), DENSE
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


@pytest.mark.parametrize("name", MATRICES)
def test_the_squares_of_the_stored_values_give_the_scales(name):
    operator = ops.Sparse(MATRICES[name]())
    squares = replace(operator, values=operator.values**2)
    np.testing.assert_array_equal(squares(np.eye(3)), DENSE**2)


def test_padding_has_no_derivative():
    matrix = MATRICES["negative"]()
    slope = jax.grad(lambda data: ops.Sparse(BCOO((data, matrix.indices), shape=(4, 3)))(X).sum())(matrix.data)
    assert slope.tolist() == [1, 5, -2, 1, 0, 0]


def test_narrow_indices_on_long_axes():
    matrix = BCOO((np.ones((200, 1)), np.full((200, 1, 1), -1, np.int8)), shape=(200, 300))
    assert ops.Sparse(matrix)(np.arange(300.0)).tolist() == [299] * 200


def test_rows_that_share_a_pattern():
    matrix = BCOO((np.array([[1.0, 2], [3, 4]]), np.array([[[2], [0]]])), shape=(2, 3))
    assert ops.Sparse(matrix)(np.eye(3)).tolist() == matrix.todense().tolist() == [[2, 0, 1], [4, 0, 3]]


def test_another_sparse_format_is_named():
    with pytest.raises(TypeError, match="BCOO or BCSR matrix, not CSR"):
        ops.Matrix(CSR.fromdense(jax.numpy.asarray(DENSE)))


@pytest.mark.long
def test_agents_without_any_entry():
    solution = jadmm.solve(models.distributed_logistic(scipy.sparse.csr_array((4, 3)), Y, 0.1, 2))
    assert solution.converged and solution.x["w"].tolist() == [0, 0, 0]
    assert solution.objective == pytest.approx(4 * np.log(2))

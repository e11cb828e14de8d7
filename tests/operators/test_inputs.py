"""Foreign operators, `check_adjoint`, and bad arguments."""

import chex
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse

from jadmm import Block, Problem, check_adjoint
from jadmm import functions as F
from jadmm import operators as ops

A = np.random.default_rng(0).normal(size=(3, 4))
X = np.array([1.0, -2, 3, 5])
VECTOR = jax.ShapeDtypeStruct((4,), float)


def test_a_lineax_matrix_keeps_its_structure():
    assert isinstance(Block(F.Zero(), lineax.MatrixLinearOperator(jnp.asarray(A))).operator, ops.Matrix)


def test_a_lineax_operator_gives_its_block_a_pytree_variable():
    structure = {"u": VECTOR, "v": jax.ShapeDtypeStruct((), float)}
    operator = lineax.FunctionLinearOperator(lambda x: (A @ x["u"], 2 * x["v"]), structure)
    problem = Problem([Block(F.L1Norm(), operator)], rhs=X)
    np.testing.assert_allclose(problem.apply([{"u": X, "v": 3.0}]), [*A @ X, 6])
    (pulled,) = problem.adjoint(X)
    np.testing.assert_allclose(pulled["u"], A.T @ X[:3])
    assert pulled["v"] == 10
    check_adjoint(operator, structure)


def test_a_real_lineax_operator_takes_complex_data_and_passes_derivatives():
    def apply(scale, rhs):
        operator = lineax.FunctionLinearOperator(lambda x: scale * x[::-1], VECTOR)
        return Problem([Block(F.L1Norm(), operator)], rhs=rhs).apply([rhs])

    np.testing.assert_allclose(apply(2.0, (1 + 1j) * X), (2 + 2j) * X[::-1])
    np.testing.assert_allclose(jax.jacrev(apply)(2.0, X), X[::-1])


def test_a_large_sparse_matrix_is_never_made_dense():
    matrix = scipy.sparse.random(50_000, 300, 1e-4, rng=0)
    source = jax.ShapeDtypeStruct((300,), float)

    def structure(operator):
        return operator._gram(source), operator._cogram(source)

    program = jax.jit(structure).lower(ops.Matrix(matrix))
    gram, cogram = program.out_info
    chex.assert_shape(gram.factors[0].matrix, (300, 300))
    assert cogram is None
    assert "50000x300" not in program.as_text()


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_check_adjoint_accepts_right_adjoints(dtype):
    x = X.astype(dtype)
    check_adjoint(1e-9 * ops.FFT() @ ops.Difference(), x)
    check_adjoint(jnp.cumsum, x, adjoint=lambda y: jnp.cumsum(y[::-1])[::-1])
    check_adjoint(0.0, x)
    check_adjoint(lambda pair: pair[0] - pair[1], (x, x), adjoint=lambda y: (y, -y))


@pytest.mark.parametrize(
    ("operator", "adjoint", "message"),
    [
        (A, lambda y: 1.000001 * A.T @ y, "adjoint is wrong"),
        (1j * A, lambda y: 1j * A.T @ y, "adjoint is wrong"),
        (lambda x: jnp.roll(x, 1), lambda y: jnp.roll(y, 1), "adjoint is wrong"),
        (A, lambda y: y, r"shapes \[\(3,\)\]"),
        (A, lambda y: np.nan * X, "adjoint returns NaN"),
        (jnp.abs, None, "not linear"),
        (lambda x: x + 1, None, "affine"),
    ],
)
def test_check_adjoint_names_what_fails(operator, adjoint, message):
    with pytest.raises(ValueError, match=message):
        check_adjoint(operator, X, adjoint=adjoint)


def test_check_adjoint_finds_a_wrong_custom_vjp():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, y: (y,))
    with pytest.raises(ValueError, match="adjoint is wrong"):
        check_adjoint(double, X)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ops.Difference(order=0), "at least 1"),
        (lambda: ops.Difference(order=4), "need more entries"),
        (lambda: ops.Difference(axis=1), "distinct axes"),
        (lambda: ops.Gradient((0, -1)), "distinct axes"),
        (lambda: ops.Broadcast(2.5), "must be an integer"),
        (lambda: ops.Reshape((3, -1)), "cannot take the shape"),
        (lambda: ops.Transpose((1, 0)), "not an order"),
        (lambda: ops.Convolution(A), "more axes"),
        (lambda: ops.Convolution([]), "one entry"),
        (lambda: ops.Select([4]), "do not fit"),
        (lambda: ops.Stack([[[1.0, 2.0], [3.0]]]), "expected an array of numbers"),
        (lambda: ops.Stack([[np.ones(2), np.ones(3)]]), "expected an array of numbers"),
        (lambda: ops.Stack([]), "non-empty list"),
        (lambda: ops.RightMatrix(scipy.sparse.coo_array(A)), r"shape \(3, 4\) cannot multiply"),
        (lambda: ops.Identity() + ops.Difference(), "cannot be added"),
        (lambda: ops.Identity() + A, "adds two operators"),
        (lambda: X * ops.Identity(), "scaled by a scalar"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()(X)

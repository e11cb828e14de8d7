"""Every operator against a NumPy transcription: its values, adjoint, Gram matrices and inferred shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.sparse
from jax.experimental import sparse

from jadmm import operators as ops
from jadmm.operators import _sparse
from jadmm.operators._base import adjoint

generator = np.random.default_rng(0)


def real(*shape):
    return generator.normal(size=shape)


def imaginary(*shape):
    return real(*shape) + 1j * real(*shape)


SHAPE = (3, 4)
A, B, C, R, SQUARE = real(5, 3), real(5, 3), imaginary(2, 3), imaginary(4, 2), real(3, 3)
S = C * np.array([[1, 0, 1], [0, 1, 1]])
D, ROWS, MASK = imaginary(*SHAPE), real(3, 1), real(*SHAPE) > 0
SHORT, EVEN, LONG, LONG_COMPLEX, COLUMN = real(3), imaginary(2, 2), real(6, 5), imaginary(30), real(28, 1)


def convolve(kernel):
    return lambda x: scipy.ndimage.convolve(x, np.atleast_2d(kernel), mode="wrap")


def gradient(x, axes=(0, 1)):
    return np.stack([np.diff(x, axis=axis, append=np.take(x, [-1], axis)) for axis in axes])


def fft(x, axes=None):
    return np.fft.fftn(x, axes=axes, norm="ortho")


def haar(x):
    return np.hstack([x[:, ::2] + x[:, 1::2], x[:, ::2] - x[:, 1::2]]) / np.sqrt(2)


class Case(NamedTuple):
    """`gram` and `cogram` are the structures that a complex variable must be given."""

    operator: Any
    reference: Any
    gram: str | None
    cogram: str | None
    infers_shape: bool = True


CASES = {
    "identity": Case(ops.Identity(), lambda x: x, "scalar", "scalar"),
    "diagonal": Case(ops.Diagonal(D), lambda x: D * x, "diagonal", "diagonal"),
    "mask": Case(ops.Mask(MASK), lambda x: MASK * x, "diagonal", "diagonal"),
    "select": Case(ops.Select([2, 0]), lambda x: x[[2, 0]], "diagonal", "scalar", False),
    "select twice": Case(ops.Select(([2, -1], [1, 1])), lambda x: x[[2, 2], [1, 1]], "diagonal", None, False),
    "matrix": Case(ops.Matrix(C), lambda x: C @ x, "factor", "factor"),
    "right matrix": Case(ops.RightMatrix(R), lambda x: x @ R, "factor", "factor"),
    "sparse": Case(ops.Sparse(scipy.sparse.csc_array(S)), lambda x: S @ x, "factor", "factor"),
    "padded bcoo": Case(ops.Matrix(sparse.BCOO.fromdense(S, nse=6)), lambda x: S @ x, "factor", "factor"),
    "right sparse": Case(ops.RightMatrix(sparse.BCSR.fromdense(R)), lambda x: x @ R, "factor", "factor"),
    "difference": Case(ops.Difference(0), lambda x: np.diff(x, axis=0), "dct", "factor"),
    "second difference": Case(ops.Difference(order=2), lambda x: np.diff(x, 2), "factor", "factor"),
    "gradient": Case(ops.Gradient(), gradient, "dct", None),
    "partial gradient": Case(-2 * ops.Gradient(-1), lambda x: -2 * gradient(x, [1]), "dct", None),
    "periodic difference": Case(ops.Difference(0, periodic=True), lambda x: np.roll(x, -1, 0) - x, "fft", "fft"),
    "wavelet": Case(ops.Wavelet("haar", 1, axes=1), haar, "scalar", "scalar"),
    "short kernel": Case(ops.Convolution(SHORT), convolve(SHORT), "fft", "fft"),
    "even kernel": Case(ops.Convolution(EVEN), convolve(EVEN), "fft", "fft"),
    "long kernel": Case(ops.Convolution(LONG), convolve(LONG), "fft", "fft"),
    "long complex kernel": Case(ops.Convolution(LONG_COMPLEX), convolve(LONG_COMPLEX), "fft", "fft"),
    "column kernel": Case(ops.Convolution(COLUMN), convolve(COLUMN), "fft", "fft"),
    "fft": Case(ops.FFT(), fft, "scalar", "scalar"),
    "broadcast": Case(-ops.Broadcast(2), lambda x: -np.stack([x, x]), "scalar", "factor"),
    "reshape": Case(ops.Reshape((2, -1)), lambda x: x.reshape(2, 6), "scalar", "scalar", False),
    "transpose": Case(ops.Transpose(), np.transpose, "scalar", "scalar"),
    "masked fft": Case(ops.Mask(MASK) @ ops.FFT(0), lambda x: MASK * fft(x, [0]), "fft", "diagonal"),
    "sampled fft": Case(ops.Select(MASK) @ ops.FFT(), lambda x: fft(x)[MASK], "fft", "scalar", False),
    "two matrices": Case(ops.Matrix(C) @ ops.Matrix(SQUARE), lambda x: C @ SQUARE @ x, "factor", "factor"),
    "both sides": Case(ops.Matrix(A) @ ops.RightMatrix(R), lambda x: A @ x @ R, None, None),
    "scaled columns": Case(ops.Matrix(C) @ ops.Diagonal(ROWS), lambda x: C @ (ROWS * x), "factor", "factor"),
    "scaled rows": Case(ops.Diagonal(ROWS) @ ops.Matrix(SQUARE), lambda x: ROWS * (SQUARE @ x), "factor", "factor"),
    "transposed": Case(ops.Difference() @ ops.Transpose(), lambda x: np.diff(x.T), "dct", "factor"),
    "transposed matrix": Case(ops.RightMatrix(C.T) @ ops.Transpose(), lambda x: x.T @ C.T, "factor", "factor"),
    "two kernels": Case(
        ops.Convolution(EVEN) @ ops.Convolution(SHORT), lambda x: convolve(EVEN)(convolve(SHORT)(x)), "fft", "fft"
    ),
    "sum": Case(ops.Matrix(A) - ops.Matrix(B) / 2, lambda x: (A - B / 2) @ x, "factor", "factor"),
    "shifted matrix": Case(ops.Matrix(SQUARE) + 1j * ops.Identity(), lambda x: SQUARE @ x + 1j * x, "factor", "factor"),
    "shifted kernel": Case(ops.Identity() - ops.Convolution(EVEN), lambda x: x - convolve(EVEN)(x), "fft", "fft"),
    "mask and diagonal": Case(ops.Mask(MASK) + ops.Diagonal(D), lambda x: (MASK + D) * x, "diagonal", "diagonal"),
    "mixed sum": Case(ops.Convolution(SHORT) + ops.Diagonal(D), lambda x: convolve(SHORT)(x) + D * x, None, None),
    "stack": Case(ops.Stack([A, C, 2.0]), lambda x: np.vstack([A @ x, C @ x, 2 * x]), "factor", "factor"),
    "flat stack": Case(
        ops.Stack([ops.Gradient(), ops.Identity()]), lambda x: np.append(gradient(x), x), "dct", None, False
    ),
    "stack with a callable": Case(ops.Stack([1.0, jnp.flip]), lambda x: np.vstack([x, np.flip(x)]), None, None),
}  # fmt: skip


def kind(gram):
    if gram is None or gram.is_diagonal:
        return gram and ("scalar" if gram.is_scalar else "diagonal")
    assert gram.is_diagonalisable
    return gram.transform.kind if gram.transform else "factor"


def multiply(gram, x):
    """The product with a Gram matrix, from its definition alone."""
    result = gram.diagonal * x
    for factor in gram.factors:
        square = factor.matrix.conj().T @ factor.matrix
        result = result + np.moveaxis(np.tensordot(square, x, (1, factor.axis)), 0, factor.axis)
    if transform := gram.transform:
        forward, back = (np.fft.fftn, np.fft.ifftn) if transform.kind == "fft" else (scipy.fft.dctn, scipy.fft.idctn)
        result = result + back(transform.eigenvalues * forward(x, axes=transform.axes), axes=transform.axes)
    return result


def weightings(shape):
    """A number, a full array, and a vector along each axis."""
    along = [[size if axis == position else 1 for position, size in enumerate(shape)] for axis in range(len(shape))]
    return [1.5, *(generator.uniform(0.5, 2, sizes) for sizes in [shape, *along])]


def compare_with_dense(case, dtype, shape=SHAPE):
    source = jax.ShapeDtypeStruct(shape, dtype)
    size = source.size
    matrix = np.stack([case.reference(unit.reshape(shape)).ravel() for unit in np.eye(size)], axis=1)
    x = (imaginary if dtype is complex else real)(*shape)
    image = case.reference(x)
    y = (imaginary if np.iscomplexobj(image) else real)(*image.shape)
    row_weights, column_weights = weightings(y.shape), weightings(shape)

    def pull(y):
        pulled = (matrix.conj().T @ y.ravel()).reshape(shape)
        return pulled if dtype is complex else pulled.real

    @jax.jit
    def evaluate(operator, x, y, row_weights, column_weights):
        grams = [operator._gram(source, weights) for weights in row_weights]
        cograms = [operator._cogram(source, weights) for weights in column_weights]
        return operator._apply(x), adjoint(operator, y, source), grams, cograms

    results = evaluate(case.operator._bind(source), x, y, row_weights, column_weights)
    forward, backward, grams, cograms = jax.tree.map(np.asarray, results)
    np.testing.assert_allclose(forward, image, atol=1e-12, strict=True)
    np.testing.assert_allclose(backward, pull(y), atol=1e-12, strict=True)
    for gram, weights in zip(grams, row_weights, strict=True):
        if gram is not None:
            np.testing.assert_allclose(multiply(gram, x), pull(weights * image), atol=1e-10)
    for cogram, weights in zip(cograms, column_weights, strict=True):
        if cogram is not None:
            np.testing.assert_allclose(multiply(cogram, y), case.reference(weights * pull(y)), atol=1e-10)
    return kind(grams[0]), kind(cograms[0])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", CASES)
def test_matches_its_dense_matrix(name, dtype):
    case = CASES[name]
    gram, cogram = compare_with_dense(case, dtype)
    turns_complex = dtype is float and np.iscomplexobj(case.reference(np.ones(SHAPE)))
    assert (gram, cogram) == (case.gram, None if turns_complex else case.cogram)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("tall", [True, False])
def test_a_large_sparse_matrix_gives_the_gram_matrix_of_its_short_side(monkeypatch, dtype, tall):
    monkeypatch.setattr(_sparse, "LONGEST_DENSE_AXIS", 3)
    matrix = imaginary(7, 3) * [1, 0, 1]
    matrix = matrix if tall else matrix.real.T
    case = Case(ops.Sparse(scipy.sparse.coo_array(matrix)), lambda x: matrix @ x, None, None)
    assert compare_with_dense(case, dtype, (matrix.shape[1], 2)) == (("factor", None) if tall else (None, "factor"))


def test_a_cyclic_transpose_moves_structure_to_the_right_axis():
    operator = ops.Gradient((0, 2)) @ ops.Transpose((1, 2, 0))
    case = Case(operator, lambda x: gradient(x.transpose(1, 2, 0), (0, 2)), None, None)
    assert compare_with_dense(case, float, (2, 3, 4)) == ("dct", None)
    assert operator._source_shape((2, 3, 4, 2)) == (2, 3, 4)


@pytest.mark.parametrize("name", CASES)
def test_infers_the_shape_of_its_input_or_declines(name):
    case = CASES[name]
    target = case.reference(np.ones(SHAPE)).shape
    assert case.operator._source_shape(target) == (SHAPE if case.infers_shape else None)


@pytest.mark.parametrize("name", CASES)
def test_single_precision_stays_single(name):
    def narrow(leaf):
        return leaf.astype({"f": np.float32, "c": np.complex64}.get(leaf.dtype.kind, leaf.dtype))

    def everything(operator, x):
        return operator._adjoint(operator._apply(x), source), operator._gram(source), operator._cogram(source)

    source = jax.ShapeDtypeStruct(SHAPE, np.float32)
    operator = jax.tree.map(lambda leaf: narrow(leaf) if hasattr(leaf, "dtype") else leaf, CASES[name].operator)
    leaves = jax.tree.leaves(jax.eval_shape(everything, operator, source))
    assert all(leaf.weak_type or leaf.dtype in (np.float32, np.complex64) for leaf in leaves)


def test_every_public_operator_has_a_case():
    nodes = jax.tree.leaves([case.operator for case in CASES.values()], lambda node: isinstance(node, ops.Operator))
    used = {type(part).__name__ for node in nodes for part in (node, *vars(node).values())}
    assert set(ops.__all__) - used == {"Operator", "AbstractOperator", "Structure"}

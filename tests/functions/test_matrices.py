"""Spectral and quadratic functions: repeated values, complex data, batches and conditioning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jadmm import check_prox
from jadmm import functions as F
from jadmm._core._arrays import like


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_a_quadratic_has_the_derivatives_of_its_formula(imaginary, rng):
    root, skew, x = (rng.normal(size=shape) + imaginary * rng.normal(size=shape) for shape in ((3, 3), (3, 3), 3))
    P = root @ root.conj().T + 0.1 * (skew - skew.conj().T)

    def derivatives(value):
        def slope(P, x):
            return jnp.sum(jnp.abs(jax.grad(value, 1)(P, x)) ** 2)

        return jax.grad(value, (0, 1))(P, x), jax.grad(slope, (0, 1))(P, x), jax.jvp(value, (P, x), (skew, root[0]))

    found, expected = map(derivatives, (lambda P, x: F.Quadratic(P)(x), lambda P, x: jnp.vdot(x, P @ x).real / 2))
    jax.tree.map(assert_allclose, found, expected)


def test_gradient_at_repeated_singular_values():
    gradient = jax.jit(jax.grad(lambda v: jnp.sum(F.NuclearNorm().prox(v) ** 2) / 2))(np.diag([2.0, 2, 0, 0]))
    assert_allclose(gradient, np.diag([1, 1, 0, 0]), atol=1e-14)


@pytest.mark.parametrize(
    ("function", "spectra"),
    [
        (F.SpectralNorm(), [[2, 2, 0, 0], [0.2, 0.2, 0, 0]]),
        (F.NuclearBall(), [[2, 2, 0, 0], [0.2, 0.2, 0, 0]]),
        (F.PSDCone(), [[2, 2, -1, -1], [1, 1, 1, 1]]),
        (F.Fantope(2), [[5, 5, 0, 0], [1, 1, 1, -3]]),
        (F.NegativeLogDet(), [[2, 2, 0, 0], [0, 0, 0, 0]]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_derivatives_at_repeated_values_of_a_complex_batch(rng, function, spectra):
    rotation, direction = rng.standard_normal((2, 2, 4, 4)) + 1j * rng.standard_normal((2, 2, 4, 4))
    rotation = np.linalg.qr(rotation)[0]
    exact = np.array([np.diag(spectrum) for spectrum in spectra], complex)
    differentiate = jax.jit(lambda v: jax.jvp(function.prox, (v,), (direction,)))
    turned = rotation @ exact @ rotation.conj().mT
    assert_allclose(differentiate(turned)[0], rotation @ differentiate(exact)[0] @ rotation.conj().mT, atol=1e-12)
    for v in (exact, turned):
        ahead, behind = (differentiate(v + size * direction)[0] for size in (1e-6, -1e-6))
        assert_allclose(differentiate(v)[1], (ahead - behind) / 2e-6, atol=1e-6)


def test_the_tensor_nuclear_norm_of_complex_data(rng):
    check_prox(F.TensorNuclearNorm(), rng.standard_normal((2, 2, 2)) + 1j * rng.standard_normal((2, 2, 2)))


def test_an_unfolding_and_its_wrappers_keep_the_warm_start():
    source = like(np.zeros((8, 64, 8)))
    function = 2 * F.Shifted(F.UnfoldedNuclearNorm(1), 1.0)
    memory = jax.eval_shape(lambda: function._memory(source))
    assert len(memory.basis) == 64
    assert "cond" in str(jax.make_jaxpr(function._warm_prox)(source, 1.0, memory))


def test_inf_gives_nan_and_no_hang():
    functions = [F.SpectralNorm(), F.Fantope(1)]
    assert np.all(np.isnan(jax.jit(lambda v: [f.prox(v) for f in functions])(np.diag([np.inf] + [1.0] * 19))))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, lambda A: lambda x: A @ x])
def test_least_squares_is_accurate_at_any_step(rng, form):
    A, b, v = (rng.standard_normal(shape) + 1j * rng.standard_normal(shape) for shape in ((3, 5), 3, 5))
    prox = jax.jit(F.LeastSquares(form(A), b).prox)
    for step in (1e-12, 1.0, 1e12):
        expected = v - A.conj().T @ np.linalg.solve(np.eye(3) / step + A @ A.conj().T, A @ v - b)
        assert_allclose(prox(v, step), expected, atol=1e-12)


def test_least_squares_with_uneven_columns_in_float32(rng):
    A, b, v = rng.standard_normal((20, 3)) * [1e4, 1, 1], rng.standard_normal(20), np.zeros(3)
    p = jax.jit(lambda A, b, v: F.LeastSquares(A, b).prox(v))(*map(np.float32, (A, b, v)))
    assert_allclose(p, np.linalg.solve(np.eye(3) + A.T @ A, A.T @ b), rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.SpectralNorm().prox([1, 1]), "takes a matrix"),
        (lambda: F.PSDCone().prox(np.ones((2, 3))), "square matrix"),
        (lambda: F.TensorNuclearNorm()(np.eye(2)), "three axes"),
        (lambda: F.Quadratic([1, 1]), "square matrix"),
        (lambda: F.Quadratic(np.diag([1, -1]))([1, 1]), "not positive semidefinite"),
        (lambda: F.LeastSquares(np.eye(2), np.ones((2, 1)))([1, 1]), r"\(2,\) but b has shape \(2, 1\)"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()

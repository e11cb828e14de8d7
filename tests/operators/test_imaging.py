"""Wavelets against PyWavelets, and periodic differences against the FFT."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt

from jadmm import Variable, check_adjoint, minimize, models, solve
from jadmm import functions as F
from jadmm import operators as ops

pytestmark = pytest.mark.filterwarnings("ignore:Level value")


@pytest.mark.parametrize(
    ("name", "shape", "levels", "axes"),
    [("haar", (8,), 3, None), ("db4", (32, 16), 2, None), ("sym5", (4, 8, 4), 2, None), ("coif1", (3, 40), None, (1,))],
)
def test_a_wavelet_transform_is_that_of_pywavelets(rng, name, shape, levels, axes):
    x, wavelet = rng.normal(size=shape) + 1j * rng.normal(size=shape), ops.Wavelet(name, levels, axes)
    expected = pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels, axes), axes=axes)[0]
    np.testing.assert_allclose(wavelet(x), expected, atol=1e-12)
    check_adjoint(wavelet, x)


@pytest.mark.long
def test_denoising_by_wavelets_is_one_prox_and_has_its_derivative(rng):
    images, wavelet = rng.normal(size=(2, 8, 8)), ops.Wavelet("db2", 2)

    def build(weight, y):
        x = Variable("x", y.shape)
        return minimize(F.SquaredL2Norm()(x - y) + F.L1Norm(weight)(wavelet(x)))

    def size(weight, y):
        return jnp.sum(solve(build(weight, y)).x["x"] ** 2)

    assert list(build(1.0, images[0]).zeros()) == ["x"]
    found = jax.jit(jax.vmap(jax.value_and_grad(size), (None, 0)))(0.5, images)
    kept = np.maximum(np.abs([wavelet(y) for y in images]) - 0.5, 0)
    np.testing.assert_allclose(found, [(kept**2).sum((1, 2)), -2 * kept.sum((1, 2))], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "message"), [("bior2.2", "not orthogonal"), ("dmey", "not orthogonal"), ("db2", "8 divides")]
)
def test_unfit_wavelets_are_refused(name, message):
    with pytest.raises(ValueError, match=message):
        ops.Wavelet(name, 3)(np.ones(12))


@pytest.mark.parametrize("shape", [(6, 5), (5, 6)])
def test_periodic_differences_are_smoothed_by_one_fft(rng, shape):
    y, x = rng.normal(size=shape), Variable("x", shape)
    gradient, second = ops.Gradient(periodic=True), ops.Difference(0, 2, periodic=True)
    np.testing.assert_allclose(gradient(y), [np.roll(y, -1, axis) - y for axis in (0, 1)])
    for operator in (gradient, second):
        check_adjoint(operator, y)
    rows, columns = np.ix_(*(4 * np.sin(np.pi * np.fft.fftfreq(size)) ** 2 for size in shape))
    for operator, gains in ((gradient, rows + columns), (second, rows**2)):
        expected = np.fft.ifft2(np.fft.fft2(y) / (1 + gains)).real
        np.testing.assert_allclose(F.LeastSquares(operator, 0 * operator(y)).prox(y), expected, atol=1e-12)
    assert minimize(F.L1Norm()(ops.Difference(periodic=True)(x))).objective({"x": y}) == pytest.approx(
        abs(gradient(y)[1]).sum()
    )


@pytest.mark.long
def test_periodic_deblurring_needs_no_copy_and_has_a_derivative(rng):
    y, kernel = rng.random((24, 24)), np.outer([1, 4, 1], [1, 3, 0]) / 24
    assert len(models.deblurring(y, kernel, 0.05, periodic=True).zeros()) == 2

    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def loss(weight):
        return jnp.sum(jnp.sin(3 * solve(models.deblurring(y, kernel, weight, periodic=True), tol=1e-8).x["x"]))

    values, slopes = loss(0.02 + jnp.array([-1e-6, 0, 1e-6]))
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-2)

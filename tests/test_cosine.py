import jax
import numpy as np
import pytest
import scipy.fft

from jadmm._linalg._cosine import cosine_filter


@pytest.mark.parametrize(
    ("shape", "axes"), [((7,), (0,)), ((1, 2), (0, 1)), ((6, 5), (0, 1)), ((5, 4, 3), (0, 1)), ((3, 4, 6), (0, 1, 2))]
)
def test_matches_scipy(shape, axes, rng):
    x, gains = rng.normal(size=shape) + 1j * rng.normal(size=shape), rng.random(shape)
    expected = scipy.fft.idctn(gains * scipy.fft.dctn(x, axes=axes), axes=axes)
    np.testing.assert_allclose(jax.jit(cosine_filter, static_argnums=2)(gains, x, axes), expected, atol=1e-13)

"""The algorithms that an accelerator gets, run on the CPU, and the shape of the programs that it would be given."""

import collections
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from sklearn.isotonic import isotonic_regression

from jadmm import Variable, minimize, models, solve, solvers
from jadmm import functions as F
from jadmm import operators as ops
from jadmm._core import accelerator_algorithms
from jadmm._linalg import Band


@pytest.fixture
def as_accelerator():
    with accelerator_algorithms(True):
        yield


@pytest.mark.parametrize(("size", "width"), [(1, 1), (7, 3), (64, 1), (101, 2), (130, 9)])
def test_cyclic_reduction_solves_a_band(as_accelerator, rng, size, width):
    diagonals = rng.normal(size=(size, width + 1)) * (np.arange(size)[:, None] + np.arange(width + 1) < size)
    diagonals[:, 0], rhs, band = 3 * width + rng.random(size), rng.normal(size=size), Band(width, None)
    run = jax.jit(lambda diagonals, rhs: band.solve(band.factor(diagonals, 1e-16), rhs))
    assert "potrf" in run.lower(diagonals, rhs).as_text()
    expected = scipy.linalg.solveh_banded(diagonals.T[:size], rhs, lower=True)
    np.testing.assert_allclose(run(diagonals, rhs), expected, atol=1e-12)


def test_cyclic_reduction_survives_a_singular_band(as_accelerator):
    laplacian = np.array([[1.0, -1]] + [[2, -1]] * 298 + [[1, 0]], np.float32)
    rhs, band = np.float32([1] + [0] * 298 + [-1]), Band(1, None)
    found = jax.jit(lambda diagonals: band.solve(band.factor(diagonals, 1e-9), rhs))(laplacian)
    np.testing.assert_allclose(np.diff(found), -1, atol=0.02)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.long
def test_the_parallel_prox_of_total_variation(rng, dtype):
    v = (rng.normal(size=(40, 300)).cumsum(1) + 3 * rng.normal(size=(40, 300))).round(1).astype(dtype)
    weights = (rng.random((40, 299)) * (rng.random((40, 299)) > 0.02) * np.geomspace(1e-2, 1e4, 40)[:, None]).astype(
        dtype
    )
    run = jax.jit(lambda v: (F.TotalVariation1D(weights).prox(v), solve(models.isotonic_regression(v[0])).x["x"]))
    expected = run(v)[0]
    with accelerator_algorithms(True):
        found, increasing = run(v)
    np.testing.assert_allclose(found, expected, atol=1e3 * np.finfo(dtype).eps)
    np.testing.assert_allclose(increasing, isotonic_regression(v[0]), atol=1e-3)


def test_sorted_sums_give_sparse_products_and_their_derivatives(as_accelerator, rng):
    A, x, y = sp.random(30, 20, 0.1, rng=rng), rng.normal(size=(20, 3)), rng.normal(size=(30, 3))
    image, pull = jax.vjp(ops.Sparse(A), x)
    np.testing.assert_allclose(image, A @ x, atol=1e-14)
    np.testing.assert_allclose(pull(y)[0], A.T @ y, atol=1e-14)
    np.testing.assert_allclose(jax.vmap(ops.Sparse(A), 1, 1)(x), A @ x, atol=1e-14)


@pytest.mark.long
@pytest.mark.parametrize("solver", [solvers.Auto(), solvers.Auto(newton=False)], ids=["interior", "ADMM"])
def test_a_trend_and_its_derivative_are_those_of_the_cpu(rng, solver):
    y = np.abs(np.linspace(-3, 5, 700)) + 0.1 * rng.normal(size=700)
    both = jax.jit(
        lambda y: jax.jvp(lambda y: solve(models.trend_filtering(y, 2.0), solver, tol=1e-8).x["x"], (y,), (y**2,))
    )
    expected = both(y)
    with accelerator_algorithms(True):
        np.testing.assert_allclose(both(y), expected, atol=1e-4)


def exported(fn, *arguments, platform="cuda"):
    with jax.enable_x64(False):
        return jax.export.export(jax.jit(fn), platforms=[platform])(*arguments).mlir_module()


def loop_lengths(text):
    """Those of the loops whose condition compares a counter with a constant."""
    constants, lengths = {}, []
    for line, following in itertools.pairwise(text.splitlines()):
        constants |= re.findall(r"(%\w+) = stablehlo.constant dense<(\d+)> : tensor<i\d+>", line)
        bounds = re.findall(r"stablehlo.compare +LT, %iterArg\w*, (%\w+), +SIGNED", line)
        lengths += [int(constants[name]) for name in bounds if name in constants and "stablehlo.return" in following]
    return lengths


def scattered_sums(text):
    found = re.findall(r'"stablehlo.scatter".*\n.*f(?:32|64).*\n.*stablehlo.add', text)
    return [scatter for scatter in found if "unique_indices = true" not in scatter]


def chain(y):
    x = Variable("x", len(y))
    smoothing = sp.diags([1.0, 2.0, 1.0], [0, 1, 2], (len(y) - 2, len(y))).tocsr()
    return minimize(F.SquaredL2Norm()(x - y) + F.L1Norm()(x[1:] - x[:-1]), [smoothing @ x <= 1])


@pytest.mark.long
@pytest.mark.parametrize("build", [lambda y: models.trend_filtering(y, 1.0), chain], ids=["trend", "chain"])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_no_loop_grows_with_the_data_and_no_sum_is_scattered(build, platform):
    precision = "double" if platform == "cuda" else None
    text = exported(lambda y: solve(build(y), precision=precision).x, np.zeros(9001, np.float32), platform=platform)
    assert max(loop_lengths(text)) <= 64 and not scattered_sums(text)
    assert bool(re.search("[<x]f64>", text)) == (platform == "cuda") and not re.search(r"@\w*callback", text)


def test_those_checks_find_the_loops_and_sums_of_a_cpu():
    text = exported(lambda y: F.TotalVariation1D().prox(y), np.zeros(9001, np.float32), platform="cpu")
    assert 9001 in loop_lengths(text) and scattered_sums(text)


@pytest.mark.long
def test_a_vectorised_batch_keeps_the_branches_of_one_instance(rng):
    """A branch that `vmap` had turned into a selection would always be computed."""
    M = np.float32(rng.normal(size=(3, 130, 2)) @ rng.normal(size=(3, 2, 130)) + 5 * (rng.random((3, 130, 130)) < 0.03))

    def low_rank(M):
        return solve(models.robust_pca(M), solvers.Auto(newton=False)).x["L"]

    def branches(fn, argument):
        found = collections.Counter()

        def visit(jaxpr):
            for equation in jaxpr.eqns:
                found[equation.primitive.name] += 1
                other = equation.params.get("other")
                for inner in [other().jaxpr] if other else jax.extend.core.jaxprs_in_params(equation.params):
                    visit(inner)

        visit(jax.make_jaxpr(fn)(argument).jaxpr)
        return found["cond"]

    assert branches(jax.vmap(low_rank), M) == branches(low_rank, M[0]) > 0
    with accelerator_algorithms(True):
        found = jax.jit(jax.vmap(low_rank))(M)
    np.testing.assert_allclose(found, jnp.stack(list(map(low_rank, M))), atol=1e-2)

"""What must hold for every function. The checks of one case share two compilations."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.linalg import norm

from jadmm import check_prox
from jadmm import functions as F
from jadmm._core._arrays import like
from jadmm._core._trees import Packing
from jadmm._problem._binding import in_precision
from jadmm.functions._base import bind
from jadmm.functions._probe import Probe
from tests.functions.catalogue import CASES

every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)


def point(case, seed=0):
    return 1.5 * np.random.default_rng(seed).standard_normal(case.shape)


class Compiled:
    """The prox and the value in double precision, through what check_prox has compiled."""

    def __init__(self, function, shape):
        self.probe = Probe(function, np.zeros(shape))

    def prox(self, v, step):
        return self.probe.prox(v.ravel(), step)[0].reshape(v.shape)

    def value(self, x):
        return self.probe.values(x.reshape(1, -1), x.reshape(1, -1))[0][0]


def test_every_public_function_has_a_case():
    public = {getattr(F, name) for name in F.__all__} - {F.Function, F.AbstractFunction, F.AbstractSet}
    assert public <= {type(case.function) for case in CASES}


@every_case
def test_check_prox_passes(case):
    x = point(case)
    check_prox(case.function, x)
    # check_prox passes over derivatives that it cannot get, and none may be missing here.
    probe = Probe(case.function, x)
    p, change = probe.prox(x.ravel(), 0.7, point(case, 1).ravel())
    assert np.all(np.isfinite(probe.values(p[None], change[None])))


@every_case
def test_prox_and_value_match_cvxpy(case):
    compiled, v = Compiled(case.function, case.shape), point(case, 1)
    expected, value = case.solve(v, 0.7)
    p = compiled.prox(v, 0.7)
    np.testing.assert_allclose(p, expected, atol=2e-5)
    assert compiled.value(p) == pytest.approx(value, abs=1e-4)


# Multiples of a half land on kinks and ties, which other floats almost never do.
ENTRIES = st.floats(-20, 20).map(lambda entry: round(entry, 6)) | st.integers(-4, 4).map(lambda entry: entry / 2)


@every_case
def test_firm_nonexpansiveness_and_moreau_identity(case):
    compiled = Compiled(case.function, case.shape)

    @settings(max_examples=15, derandomize=True, deadline=None, database=None)
    @given(arrays(float, (2, *case.shape), elements=ENTRIES), st.sampled_from([0.01, 0.5, 1.0, 30.0]))
    def holds(pair, step):
        u, v = pair
        p, q = compiled.prox(u, step), compiled.prox(v, step)
        assert np.vdot(p - q, p - q) <= np.vdot(p - q, u - v) + 1e-9
        # u = p + step · prox_{f*/step}(u / step) just when p attains the supremum in f*((u − p) / step).
        dual = (u - p) / step
        best = np.vdot(dual, p) - compiled.value(p)
        assert np.isfinite(best)
        assert np.vdot(dual, q) - compiled.value(q) <= best + 1e-7 * (1 + abs(best))

    holds()


@every_case
def test_the_prox_is_accurate_at_extreme_steps(case):
    """A prox with a long step returns p from the point p + step · g, and with a short one from a point near p."""
    compiled, v = Compiled(case.function, case.shape), point(case, 2)
    p = compiled.prox(v, 1.0)
    for step in (1e-12, 1e-6):
        np.testing.assert_allclose(compiled.prox(p + step * (v - p), step), p, atol=1e-11)
    for step in (1e6, 1e12):
        far = compiled.prox(v, step)
        assert np.all(np.isfinite(far))
        # The resolvent identity ties the long step to one of ordinary length.
        np.testing.assert_allclose(compiled.prox(far + (v - far) / step, 1.0), far, atol=1e-10 * (1 + norm(far)))
        # Rounding the point itself moves its prox by up to eps · step.
        np.testing.assert_allclose(compiled.prox(p + step * (v - p), step), p, atol=1e-13 * step)


def _is_number(leaf):
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _with_numbers(function, numbers):
    numbers = iter(numbers)
    return jax.tree.map(lambda leaf: next(numbers) if _is_number(leaf) else leaf, function)


@every_case
@pytest.mark.slow
def test_float32_under_jit_vmap_and_grad(case):
    """Reverse-mode derivatives in the point, the step and all parameters, against central differences."""
    rng = np.random.default_rng(3)
    numbers = [np.asarray(leaf) for leaf in jax.tree.leaves(case.function) if _is_number(leaf)]
    weights = rng.standard_normal(case.shape)
    # After a generic point come one of all kinks and ties, and one far from any set.
    points = np.stack([point(case, 3), np.zeros(case.shape), np.ones(case.shape), 1e4 * point(case, 4)])

    def score(numbers, v, step):
        function = _with_numbers(case.function, numbers)
        p = function.prox(v, step)
        return jnp.vdot(weights.astype(np.float32), p) + function(p), p

    single = jax.tree.map(np.float32, (numbers, points, 0.7))
    (scores, proxes), gradients = jax.jit(
        jax.vmap(jax.value_and_grad(score, (0, 1, 2), has_aux=True), (None, 0, None))
    )(*single)
    chex.assert_type([scores, proxes], np.float32)
    chex.assert_tree_all_finite(gradients)
    assert np.all(np.isfinite(scores[: 3 if isinstance(case.function, F.NegativeLogDet) else 4]))
    compiled = Compiled(case.function, case.shape)
    for v, p in zip(points, proxes, strict=True):
        np.testing.assert_allclose(p, compiled.prox(v, 0.7), atol=5e-6 * (1 + norm(v)))

    def exact_score(numbers, v, step):
        compiled = Compiled(_with_numbers(case.function, map(_as_leaf, numbers)), case.shape)
        p = compiled.prox(v, step)
        return np.vdot(weights, p) + compiled.value(p)

    arguments = (numbers, points[0], 0.7)
    for position, gradient in enumerate(gradients):
        move = jax.tree.map(functools.partial(_relative_move, rng), arguments[position])
        ends = [list(arguments), list(arguments)]
        for end, size in zip(ends, (1e-6, -1e-6), strict=True):
            end[position] = jax.tree.map(lambda a, b, size=size: a + size * b, arguments[position], move)
        expected = (exact_score(*ends[0]) - exact_score(*ends[1])) / 2e-6
        found = sum(np.vdot(a[0], b) for a, b in zip(jax.tree.leaves(gradient), jax.tree.leaves(move), strict=True))
        assert found == pytest.approx(expected, rel=1e-3, abs=1e-3), ("parameters", "point", "step")[position]


def _as_leaf(number):
    return jnp.asarray(number) if np.ndim(number) else float(number)


def _relative_move(rng, value):
    """A move that keeps zeros, infinities and ties, and so every requirement on the parameters."""
    finite = np.where(np.isfinite(value), value, 0)
    return finite * (rng.uniform(0.5, 1) if np.ndim(value) == 2 else np.cos(7 * finite))


@every_case
def test_traits_are_true(case):
    """Solvers rely on the traits without checking them."""
    compiled, v = Compiled(case.function, case.shape), point(case, 5)
    function, p = compiled.probe.function, compiled.prox(v, 0.7)
    value = compiled.value(p)
    if function._is_indicator:
        assert value == 0
        np.testing.assert_allclose(compiled.prox(v, 50.0), p, atol=1e-12)
    if function._is_homogeneous:
        assert compiled.value(3 * p) == pytest.approx(3 * value, abs=1e-7)
    if function._is_absolute:
        assert compiled.value(np.abs(p)) == pytest.approx(value)
    if function._is_smooth:
        jacobian = [compiled.probe.prox(v.ravel(), 50.0, unit)[1] for unit in np.eye(v.size)]
        assert np.isfinite(compiled.value(v))
        assert np.linalg.eigvalsh(jacobian)[0] > 1e-5
    if function._is_quadratic:
        np.testing.assert_allclose(compiled.prox(-v, 0.7) + p, 2 * compiled.prox(0 * v, 0.7), atol=1e-12)
        if (hessian := function._hessian(like(v))) is not None:
            bent = hessian.diagonal * v + sum(factor.matrix.T @ factor.matrix @ v for factor in hessian.factors)
            np.testing.assert_allclose(compiled.prox(v + 0.7 * bent, 0.7) - compiled.prox(0 * v, 0.7), v, atol=1e-12)
    if axes := function._step_axes(v.ndim):
        is_long = np.indices([size if axis in axes else 1 for axis, size in enumerate(v.shape)]).sum(axis=0) % 2
        expected = np.where(is_long, compiled.prox(v, 3.0), p)
        np.testing.assert_allclose(jax.jit(function._prox)(v, np.where(is_long, 3.0, 0.7)), expected, atol=1e-12)


@every_case
def test_the_hooks_of_solvers_keep_shapes_and_precision(case):
    x = np.zeros(case.shape, np.float32)

    def hooks(x):
        function = in_precision(bind(case.function, Packing.of(x)), np.float32)
        warm, memory = function._warm_prox(x, jnp.float32(1), function._memory(like(x)))
        chex.assert_trees_all_equal_shapes_and_dtypes(*jax.tree.map(like, (memory, function._memory(like(x)))))
        return warm, function._project(x), function._slope(x), function._reach(like(x))

    results = jax.eval_shape(hooks, x)
    chex.assert_shape(results, [x.shape, x.shape, (), ()])
    chex.assert_type(results, np.float32)

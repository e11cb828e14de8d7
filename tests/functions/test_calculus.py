"""Functions made from others, and from users' callables."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

from jadmm import Block, Problem, solve
from jadmm import functions as F
from jadmm import operators as ops
from jadmm.functions._restriction import restrict
from tests.functions.catalogue import WEIGHTS, C, soft_threshold


@pytest.mark.parametrize(
    ("function", "conjugate"),
    [
        (F.L1Norm(0.7), F.LInfBall(0.7)),
        (F.L2Norm(0.7), F.L2Ball(0.7)),
        (F.LInfNorm(0.7), F.L1Ball(0.7)),
        (F.SpectralNorm(0.7), F.NuclearBall(0.7)),
        (F.Linear(0.7), F.Point(0.7)),
        (F.Huber(0.7), F.PlusQuadratic(F.LInfBall(0.7))),
        (F.Quantile(0.8), F.Box(-0.2, 0.8)),
        (F.LogBarrier(), F.Precomposed(F.LogBarrier(), -1.0)),
    ],
    ids=lambda function: type(function).__name__,
)
def test_moreau_identity_for_known_pairs(function, conjugate):
    def parts(v, step):
        return function.prox(v, step), conjugate.prox(v / step, 1 / step)

    v = C.reshape(2, 3)
    primal, dual = jax.jit(parts)(v, 0.6)
    assert_allclose(primal + 0.6 * dual, v, atol=1e-13)


def test_the_value_of_a_conjugate_in_any_units_and_outside_its_domain():
    value = jax.jit(lambda function, y: F.Conjugate(function)(y))
    y = np.array([0.5, -0.25])
    for unit in (1e-8, 1.0, 1e8):
        assert value(F.Huber(unit), unit * y) == pytest.approx(unit**2 * y @ y / 2, rel=1e-9, abs=0)
        assert value(F.Huber(unit), 2.01 * unit * y) == np.inf
    assert value(F.Huber(1.0), 0 * y) == 0
    assert value(F.LogBarrier(), -np.abs(y)) == pytest.approx(np.log(8) - 2)
    assert value(F.LogBarrier(), 0 * y) == value(F.LogBarrier(), y) == np.inf


def test_the_hessian_of_an_envelope_is_finite_at_a_kink():
    hessian = jax.jit(jax.hessian(F.MoreauEnvelope(F.L2Norm(), 0.5)))(np.zeros(2))
    assert_allclose(hessian, 2 * np.eye(2))


def test_wrappers_reach_a_custom_function_of_a_pytree():
    custom = F.Custom(lambda x: jnp.abs(x["a"]).sum(), lambda v, t: {"a": soft_threshold(v["a"], t), "b": v["b"]})
    function = F.Separable((2 * F.Shifted(custom, {"a": [1.0, 1.0], "b": 0.0}), F.Batched(F.L2Ball()), F.NonNegative()))
    v = ({"a": np.array([5.0, 0.0]), "b": 7.0}, {"u": np.array([3j, 0.1]), "w": np.array([4.0, 0.2])}, -1.0)
    p, value = jax.jit(lambda v: (function.prox(v), function(function.prox(v))))(v)
    assert_allclose(np.hstack(jax.tree.leaves(p)), [3, 1, 7, 0.6j, 0.1, 0.8, 0.2, 0])
    assert value == 4
    chex.assert_type(p[2], np.float64)


def test_precomposition_with_a_selection_or_a_unitary_map():
    v = C + 1j * WEIGHTS
    functions = F.Precomposed(F.L1Norm(), ops.Select([1, 4])), F.Precomposed(F.L1Norm(), jnp.fft.fft)
    selected, filtered = jax.jit(lambda v: [function.prox(v, 0.5) for function in functions])(v)
    assert_allclose(selected, np.where([0, 1, 0, 0, 1, 0], soft_threshold(v, 0.5), v))
    assert_allclose(filtered, np.fft.ifft(soft_threshold(np.fft.fft(v), 3.0)), atol=1e-14)


@pytest.mark.parametrize(
    ("function", "domain"),
    [
        (F.Poisson(WEIGHTS), F.Box(0.5, 1.0)),
        (F.ElasticNet(), F.LInfBall(WEIGHTS / 4)),
        (F.Shifted(F.SquaredL2Norm(), 1.0), F.SecondOrderCone()),
        (F.L1Norm(WEIGHTS), F.Simplex(2.0)),
        (F.L1Norm(WEIGHTS), F.L2Ball()),
        (F.PlusLinear(2 * F.GroupNorm([[0, 1, 2], [3, 4]], 0.2), C), 2 * F.NonNegative()),
        (F.L2Norm(), F.SecondOrderCone()),
        (F.FusedLasso(0.1, 0.3), F.Box(-0.5, 1.0)),
        (F.SpectralNorm(), F.PSDCone()),
    ],
    ids=lambda function: type(function).__name__,
)
def test_a_function_on_a_domain_matches_dykstra(rng, function, domain):
    proxes = jax.jit(lambda a, b: (function.prox(a, 0.7), domain.prox(b), restrict(function, domain).prox(b, 0.7)))
    for v in 2 * rng.standard_normal((3, 3, 3) if isinstance(domain, F.PSDCone) else (3, 6)):
        x, first, second = v, 0 * v, 0 * v
        for _ in range(5000):
            y = np.asarray(proxes(x + first, v)[0])
            first, x = x + first - y, np.asarray(proxes(v, y + second)[1])
            second = y + second - x
            if np.abs(x - y).max() < 1e-10:
                break
        assert_allclose(proxes(v, v)[2], x, atol=1e-7)


@pytest.mark.parametrize(
    ("function", "domain"),
    [
        (F.L2Norm(), F.Box(0, 1)),
        (F.TotalVariation1D(), F.Box(0, WEIGHTS)),
        (F.SquaredL2Norm(WEIGHTS), F.L2Ball()),
        (F.PlusQuadratic(F.L1Norm(), WEIGHTS), F.L2Ball()),
        (F.Shifted(F.L1Norm(), 1j), F.LInfBall()),
        (F.NuclearNorm(), F.NonNegative()),
    ],
)
def test_other_pairs_have_no_closed_form(function, domain):
    assert restrict(function, domain) is None


def test_intervals_that_do_not_meet_give_nan():
    assert np.isnan(jax.jit(restrict(F.LogBarrier(), F.Box(-2, -1)).prox)(1.0))


def test_the_numerical_prox_is_accurate_at_any_step_and_far_away():
    v = np.array([-30.0, -1.0, 0.0, 2.0, 1000.0])
    exponential = jax.jit(F.Smooth(lambda x: jnp.exp(x).sum()).prox)
    # Huber's function has no curvature far out, and no second derivative where that ends.
    huber = jax.jit(lambda v, step: (F.Smooth(F.Huber()).prox(v, step), F.Huber().prox(v, step)))
    for step in (1e-12, 1e-3, 1.0, 1e3, 1e12):
        assert_allclose(exponential(v, step), v - scipy.special.wrightomega(v + np.log(step)), atol=1e-10)
        assert_allclose(*huber(v + 1j, step), atol=1e-10)


def test_the_numerical_prox_stays_in_the_domain_of_its_callable():
    # With the shortest step, the entropy's prox underflows onto the edge of the domain in some entries.
    v = np.array([-30.0, -1.0, 0.0, 2.0, 1000.0])
    pairs = [(lambda x: -jnp.log(x).sum(), F.LogBarrier()), (lambda x: (x * jnp.log(x)).sum(), F.Entropy())]
    for fn, exact in pairs:
        both = jax.jit(lambda v, step, fn=fn, exact=exact: (F.Smooth(fn).prox(v, step), exact.prox(v, step)))
        for step in (1e-2, 1.0, 1e3):
            assert_allclose(*both(v, step), atol=1e-10)


def test_the_numerical_prox_is_nan_without_a_start_in_the_domain():
    assert np.isnan(F.Smooth(lambda x: -jnp.log(x - 5) - jnp.log(6 - x)).prox(0.0))


def test_a_solve_with_a_separable_sum_of_new_functions():
    function = F.Separable({"mean": F.Poisson([4.0, 1.0]), "free": F.Smooth(lambda x: jnp.sum(x**2) / 2)})
    shape = dict.fromkeys(["mean", "free"], jax.ShapeDtypeStruct((2,), float))
    block = Block(function, lambda x: x["mean"] + x["free"], shape=shape)
    solution = solve(Problem([block], rhs=[1.0, 1.0]))
    assert_allclose(solution.x[0]["mean"], [2, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.Shifted(jnp.abs, 1.0), "takes an instance"),
        (lambda: F.Separable([F.Zero]), "takes a pytree of instances"),
        (lambda: F.Separable({"a": F.Zero()})({"b": 1.0}), "structure"),
        (lambda: F.Batched(F.Zero())(1.0), "leading axis"),
        (lambda: F.Distance(F.L1Norm()), "takes a set"),
        (lambda: F.MoreauEnvelope(F.L1Norm(), 0)([1]), "step must be positive"),
        (lambda: F.PlusQuadratic(F.L2Norm(), [1, 2]).prox([1, 1]), "no closed-form prox"),
        (lambda: F.Precomposed(F.L1Norm(), [[1, 0], [1, 1]]).prox([1, 1]), "not a multiple of the identity"),
        (lambda: F.Smooth(lambda x: x)([1, 1]), "real scalar"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

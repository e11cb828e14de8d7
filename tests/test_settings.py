"""Every matrix product asks for the highest precision, which accelerators would otherwise lower to TF32 or bfloat16."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import Block, Problem, kkt_residuals
from jadmm import functions as F
from jadmm import operators as ops
from tests.functions.catalogue import CASES
from tests.jaxprs import equations

HIGHEST = (jax.lax.Precision.HIGHEST,) * 2
Q = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
x = np.array([1.0, -2.0, 0.5])


def products(fn, *arguments):
    """For each traced product, whether it asks for the highest precision."""
    found = equations(jax.make_jaxpr(fn)(*arguments).jaxpr)
    return [eqn.params["precision"] == HIGHEST for eqn in found if "precision" in eqn.params]


def assert_highest(fn, *arguments):
    assert set(products(fn, *arguments)) == {True}


def problem_of(Q):
    blocks = [Block(F.Precomposed(F.L1Norm(), Q), Q), Block(F.AffineSet(Q[:2], x[:2]), smooth=lambda v: v @ v)]
    return Problem(blocks, rhs=x, smooth=lambda v: jnp.sum((Q @ v[0]) ** 2))


CALLS = {
    "construction": problem_of,
    "objective": lambda Q: problem_of(Q).objective([x, x]),
    "apply": lambda Q: problem_of(Q).apply([x, x]),
    "adjoint": lambda Q: problem_of(Q).adjoint(x),
    "gradient": lambda Q: problem_of(Q).gradient([x, x]),
    "prox": lambda Q: problem_of(Q).prox([x, x], 1.0),
    "kkt_residuals": lambda Q: kkt_residuals(problem_of(Q), [x, x], x),
    "matrix": lambda Q: ops.Matrix(Q)(x),
    "composed operator": lambda Q: (2 * ops.Matrix(Q) @ ops.Matrix(Q))(x),
    "custom function": lambda Q: F.Custom(prox=lambda v, step: Q @ v, value=lambda v: v @ v).prox(x),
}


@pytest.mark.parametrize("name", CALLS)
def test_public_calls(name):
    assert_highest(CALLS[name], Q)


def test_a_users_derivative_rule():
    fn = jax.custom_jvp(lambda v: v @ v)
    fn.defjvps(lambda t, _, v: 2 * v @ t)
    problem = Problem([Block(smooth=fn, shape=3)])
    assert_highest(jax.grad(jax.jit(lambda v: problem.objective([v]))), x)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_catalogue_and_its_derivatives(case):
    @jax.jit  # so that JAX traces the derivative rules after the calls have returned
    def calls(v):
        return case.function(v), case.function.prox(v)

    assert all(products(lambda v: jax.jvp(calls, (v,), (v,)), np.ones(case.shape)))


def test_the_inspection_sees_a_reduced_product():
    assert products(jnp.matmul, Q, x) == [False]

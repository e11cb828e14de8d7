"""Callables share a compilation exactly when they are the same computation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import Block, Problem, solve
from jadmm import functions as F

A = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, 3.0], [4.0, 0.0, 1.0]])
x = np.array([1.0, -2.0, 0.5])


def problem_of(operator):
    return Problem([Block(operator=operator, shape=3)], rhs=x)


@jax.jit
def products(problem):
    return problem.apply([x]), problem.adjoint(x)[0]


def scanned(matrix, decay):
    return lambda v: jax.lax.scan(lambda total, row: (total := decay * total + row @ v, total), 0.0, matrix)[1]


def nested(matrix):
    inner = jax.jit(lambda v: matrix @ v)
    return jax.jit(lambda v: 2 * inner(v))


SAME_CODE = {
    "matrix": lambda c: lambda v: (c * A) @ v,
    "number": lambda c: lambda v: c * v,
    "indices": lambda c: lambda v: v[np.array([int(c), 0, 0])],
    "scan": lambda c: scanned(c * A, 0.5),
    "nested jit": lambda c: nested(jnp.asarray(c * A)),
}
OTHER_CODE = {
    "number inside a scan": lambda c: scanned(A, c),
    "static argument": lambda c: lambda v: jnp.roll(v, int(c)),
    "number inside a jit": lambda c: jax.jit(lambda v: c * v),
}


@pytest.mark.parametrize("name", SAME_CODE | OTHER_CODE)
def test_new_values_give_their_own_products(name):
    operators = list(map((SAME_CODE | OTHER_CODE)[name], (1.0, 2.0)))
    problems = list(map(problem_of, operators))
    for operator, problem in zip(operators, problems, strict=True):
        matrix = np.column_stack([operator(column) for column in jnp.eye(3)])
        np.testing.assert_allclose(products(problem), [matrix @ x, x @ matrix])
    if name in SAME_CODE:
        assert jax.tree.structure(problems[0]) == jax.tree.structure(problems[1])


def test_a_rebound_or_mutated_variable_is_seen_by_the_next_problem_only():
    matrix = A.copy()

    def operator(v):
        return matrix @ v

    first = problem_of(operator)
    matrix *= 2
    second = problem_of(operator)
    matrix = 3 * A
    for factor, problem in enumerate([first, second, problem_of(operator)], 1):
        np.testing.assert_allclose(products(problem)[0], factor * A @ x)


def test_a_callable_may_close_over_a_tracer():
    images = jax.vmap(lambda matrix: problem_of(lambda v: matrix @ v).apply([x]))(np.stack([A, A.T]))
    np.testing.assert_allclose(images, [A @ x, x @ A])


def half_square():
    return jax.custom_jvp(lambda v: v @ v / 2)


def by_defjvps(c):
    fn = half_square()
    fn.defjvps(lambda t, _, v: (v - c) @ t)
    return fn


def by_defjvp(c):
    fn = half_square()
    fn.defjvp(lambda primals, tangents: (fn(*primals), (primals[0] - c) @ tangents[0]))
    return fn


def by_symbolic_zeros(c):
    fn = jax.custom_jvp(lambda v, other: v @ v / 2)

    def rule(primals, tangents):
        is_zero = [isinstance(tangent, jax.custom_derivatives.SymbolicZero) for tangent in tangents]
        change = 0 * tangents[1] if is_zero[0] else (primals[0] - c * is_zero[1]) @ tangents[0]
        return fn(*primals), change.astype(primals[0].dtype)

    fn.defjvp(rule, symbolic_zeros=True)
    return lambda v: fn(v, 1.0)


def by_defvjp(c):
    fn = jax.custom_vjp(lambda v: v @ v / 2)
    fn.defvjp(lambda v: (fn(v), v), lambda v, t: (t * (v - c),))
    return fn


# Each has the value ‖v‖²/2, and claims the gradient v − c.
RULES = {
    "defjvps": by_defjvps,
    "defjvp": by_defjvp,
    "an array in the rule": lambda c: by_defjvp(np.full(3, c)),
    "a JAX array in the rule": lambda c: by_defjvp(jnp.full(3, c)),
    "inside a jit": lambda c: jax.jit(by_defjvp(c)),
    "inside a scan": lambda c: lambda v: jax.lax.map(by_defjvp(c), v[None])[0],
    "symbolic zeros": by_symbolic_zeros,
    "custom_vjp": by_defvjp,
}


def smooth_problem(fn):
    return Problem([Block(smooth=fn, shape=3)])


@jax.jit
def slope(problem):
    return problem.gradient([x])[0]


@pytest.mark.parametrize("name", RULES)
def test_a_changed_derivative_rule_is_used(name):
    for c in (1.0, 2.0):
        np.testing.assert_allclose(slope(smooth_problem(RULES[name](c))), x - c)


def test_a_changed_rule_of_a_rule_is_used():
    def with_curvature(c):
        identity, fn = jax.custom_jvp(lambda v: v), half_square()
        identity.defjvps(lambda t, *_: c * t)
        fn.defjvps(lambda t, _, v: identity(v) @ t)
        return fn

    hessian = jax.jit(lambda problem: jax.jacfwd(lambda v: problem.gradient([v])[0])(x))
    for c in (1.0, 2.0):
        np.testing.assert_allclose(hessian(smooth_problem(with_curvature(c))), c * np.eye(3))


def test_a_solve_after_one_with_a_wrong_rule_has_its_own_answer():
    def minimiser(c):
        fn = by_defjvps(c)
        return jax.jit(solve)(smooth_problem(lambda v: fn(v) - x @ v)).x[0]

    assert not np.allclose(minimiser(1.0), x, atol=1e-5)
    np.testing.assert_allclose(minimiser(0.0), x, atol=1e-5)


def test_a_rule_that_refuses_is_no_error_until_it_is_needed():
    fn = half_square()
    fn.defjvp(lambda *_: 1 / 0)
    problem = Problem([Block(F.Custom(prox=lambda v, step: v / (1 + step) + 0 * fn(v), value=lambda v: 0.0), shape=3)])
    np.testing.assert_allclose(problem.prox([x], 1.0)[0], x / 2)


SAME_RULES = {
    "softplus": lambda c: lambda v: jax.nn.softplus(c * v).sum(),
    "relu": lambda c: lambda v: (jax.nn.relu(c * v) ** 2).sum(),
    "logsumexp": lambda c: lambda v: jax.nn.logsumexp(c * v),
    "a function of the catalogue": lambda c: lambda v: F.NuclearNorm()(jnp.outer(v, c * x)),
    "own": lambda c: lambda v: by_defjvp(np.ones(3))(c * v),
}


@pytest.mark.parametrize("name", SAME_RULES)
def test_equal_rules_share_a_compilation(name):
    first, second = (jax.tree.structure(smooth_problem(SAME_RULES[name](c))) for c in (2.0, 3.0))
    assert first == second


def test_a_callable_may_close_over_a_random_key():
    def problem(key):
        def sketch(x):
            return jax.random.normal(key, (3, 3)) @ x

        smooth = Block(smooth=lambda x: jnp.sum((x - jax.random.normal(key, (3,))) ** 2), shape=3)
        return Problem([smooth]), Problem([Block(F.SquaredL2Norm(), sketch, shape=3)], np.ones(3))

    keys = jax.random.split(jax.random.key(0), 2)
    centres, solved = jax.vmap(lambda key: [solve(own).x[0] for own in problem(key)])(keys)
    for key, centre, x in zip(keys, centres, solved, strict=True):
        np.testing.assert_allclose(centre, jax.random.normal(key, (3,)), rtol=1e-5)
        np.testing.assert_allclose(jax.random.normal(key, (3, 3)) @ x, 1, rtol=1e-5)
    np.testing.assert_allclose(solve(problem(keys[0])[0]).x[0], centres[0], rtol=1e-5)

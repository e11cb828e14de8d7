"""Matrix inequalities and maximisation, against closed forms and Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jadmm
from jadmm import Variable, block, kkt_residuals, maximize, minimize, solve, solvers
from jadmm import functions as F

generator = np.random.default_rng(0)
A = 0.4 * generator.normal(size=(3, 3)) - np.eye(3)
C = generator.normal(size=(3, 3)) + 1j * generator.normal(size=(3, 3))


def lyapunov(A):
    P = Variable("P", (3, 3), symmetric=True)
    return minimize(P.trace(), [A.T @ P + P @ A << -np.eye(3), P >> 0])


@pytest.mark.parametrize("solver", [None, pytest.param(solvers.Auto(newton=False), marks=pytest.mark.long)])
def test_a_lyapunov_inequality(solver):
    solution = solve(lyapunov(A), solver)
    P, (dual, unused) = solution.x["P"], solution.dual
    np.testing.assert_allclose(P, scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(3)), atol=1e-5)
    np.testing.assert_allclose(dual, scipy.linalg.solve_continuous_lyapunov(A, -np.eye(3)), atol=1e-4)
    np.testing.assert_allclose(unused, 0, atol=1e-4)
    assert (P == P.T).all() and (dual == dual.T).all()
    assert max(kkt_residuals(lyapunov(A), solution.x, solution.dual)) < 1e-5


@pytest.mark.long
def test_a_batch_of_its_gradients():
    def exact(A):
        return jnp.linalg.solve(jnp.kron(A.T, np.eye(3)) + jnp.kron(np.eye(3), A.T), -np.eye(3).ravel()).reshape(3, 3)

    batch = np.stack([A, 2 * A.T])
    found = jax.jit(jax.vmap(jax.grad(lambda A: jnp.sum(jnp.sin(solve(lyapunov(A), tol=1e-8).x["P"])))))(batch)
    np.testing.assert_allclose(found, jax.vmap(jax.grad(lambda A: jnp.sum(jnp.sin(exact(A)))))(batch), atol=1e-5)


@pytest.mark.long
def test_the_largest_eigenvalue_of_a_hermitian_part():
    X = Variable("X", (3, 3), hermitian=True)
    solution = solve(maximize((C @ X).trace().real, {"unit": X.trace().real == 1, "cone": 0 << X}))
    values, vectors = np.linalg.eigh((C + C.conj().T) / 2)
    np.testing.assert_allclose([solution.objective, solution.dual["unit"]], values[-1], rtol=1e-5)
    np.testing.assert_allclose(solution.x["X"], np.outer(vectors[:, -1], vectors[:, -1].conj()), atol=1e-4)
    np.testing.assert_allclose(solution.dual["cone"], (C + C.conj().T) / 2 - values[-1] * np.eye(3), atol=1e-4)
    assert (solution.x["X"] == solution.x["X"].conj().T).all()


@pytest.mark.long
@pytest.mark.parametrize("solver", [None, solvers.Auto(newton=False)])
def test_a_schur_complement_with_a_sparse_symmetric_variable(solver):
    def parts(library, S, t, assemble):
        return t + 0.3 * library(S), [assemble([[t * np.eye(3), S - C.real], [(S - C.real).T, t * np.eye(3)]]) >> 0]

    solution = solve(minimize(*parts(F.L1Norm(), Variable("S", (3, 3), symmetric=True), Variable("t"), block)), solver)
    cost, rules = parts(lambda S: cp.sum(cp.abs(S)), S := cp.Variable((3, 3), symmetric=True), cp.Variable(), cp.bmat)
    np.testing.assert_allclose(solution.objective, cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL"), rtol=1e-5)
    np.testing.assert_allclose(solution.x["S"], S.value, atol=2e-3)


@pytest.mark.long
def test_symmetric_variables_from_a_loop():
    matrices, data = [Variable(f"X{i}", (2, 2), symmetric=True) for i in range(5)], generator.normal(size=(5, 2, 2))
    cost = sum(F.SquaredL2Norm()(X - own) for X, own in zip(matrices, data, strict=True))
    solution = solve(minimize(cost, [X << 0.5 * np.eye(2) for X in matrices]))
    values, vectors = np.linalg.eigh((data + data.mT) / 2)
    np.testing.assert_allclose(
        list(solution.x.values()), vectors * np.minimum(values, 0.5)[:, None] @ vectors.mT, atol=1e-4
    )
    np.testing.assert_allclose(solution.dual, vectors * np.maximum(values - 0.5, 0)[:, None] @ vectors.mT, atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda X, _: X[0].trace(),
        lambda X, _: np.diagonal(X, -1, 2, 1),
        lambda X, _: X.trace(1, 0, 2),
        lambda X, join: join([[X[0], np.ones((3, 1))], [X[1, 0], 2.0]]),
        lambda X, _: np.block([X[0, 0], 1, X[1, 1, 1]]),
    ],
)
def test_traces_diagonals_and_blocks_are_those_of_numpy(build):
    value, expression = generator.normal(size=(2, 3, 4)), build(Variable("X", (2, 3, 4)), block)
    expected = build(value, np.block)
    assert expression.shape == expected.shape
    assert minimize(F.SquaredL2Norm()(expression - expected)).objective({"X": value}) < 1e-25


@pytest.mark.long
def test_a_maximum_its_history_and_its_derivative(tmp_path):
    def build(bonus):
        x = Variable("x", 2)
        return maximize(x.sum() - 2 * F.SquaredL2Norm()(x) + bonus * x[0] + bonus, [1 - F.L1Norm()(x) >= 0.9])

    solution = solve(build(1.0), history=True)
    figures = solution.objective, solution.history.objective[solution.iterations - 1], build(1.0).objective(solution.x)
    np.testing.assert_allclose(figures, 1.19, rtol=1e-6)
    np.testing.assert_allclose(jax.grad(lambda bonus: solve(build(bonus)).objective)(1.0), 1.1, rtol=1e-5)
    for _ in range(2):
        np.testing.assert_allclose(
            jadmm.solve_with_checkpoints(build(1.0), path=tmp_path / "a").objective, 1.19, rtol=1e-6
        )
    np.testing.assert_allclose(jadmm.load(tmp_path / "a", build(1.0)).objective, 1.19, rtol=1e-6)


X, x = Variable("X", (3, 3)), Variable("x", 3)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: X >> 1, r"np\.eye"),
        (lambda: x >> 0, "square matrices"),
        (lambda: Variable("P", (2, 3), symmetric=True), "square"),
        (lambda: block([[X], X]), "equally deep"),
        (lambda: block([[X, np.eye(2)]]), "cannot be joined"),
        (lambda: maximize(F.L1Norm()(x)), "cannot be maximised"),
        (lambda: jadmm.stack([x, x]), "concatenate"),
        (lambda: F.Quadratic(np.eye(3))(X), r"F\.Batched"),
        (lambda: F.GroupNorm(2)(x), "groups of 2 do not divide"),
    ],
)
def test_errors_say_what_to_write(write, message):
    with pytest.raises((TypeError, ValueError), match=message):
        write()


def test_groups_of_one_size_and_weights_that_keep_their_axis():
    v, weights = generator.normal(size=(2, 4, 4)), generator.random((1, 4, 4))
    expected = v * np.maximum(1 - weights / np.linalg.norm(v, axis=0), 0)
    np.testing.assert_allclose(F.L21Norm(weights).prox(v), expected)
    np.testing.assert_allclose(F.GroupNorm(2, weights.T.ravel()).prox(v.T.ravel()), expected.T.ravel())

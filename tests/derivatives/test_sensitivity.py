"""The linearised KKT conditions, at solutions that are known in closed form, so no solver has to compile."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import AtMost, Backward, Block, Problem, Solution, Status, stack
from jadmm import functions as F
from jadmm import operators as ops
from jadmm._derivatives import Record, _sensitivity, attach_derivatives

pytestmark = pytest.mark.long

generator = np.random.default_rng(0)


def normal(*shape):
    return generator.normal(size=shape)


def implicitly(problem, x, dual, objective):
    """The given answer, with its derivatives from the problem alone."""
    zero = jnp.zeros((), objective.dtype)
    fields = dict.fromkeys(field.name for field in dataclasses.fields(Solution))
    fields |= {"_x": x, "_dual": dual, "objective": objective, "primal_residual": zero, "dual_residual": zero}
    fields |= {"status": jnp.int32(Status.CONVERGED), "_order": (problem._layout.names, problem._layout.constraints)}
    solution = attach_derivatives(
        problem, jax.lax.stop_gradient(Solution(**fields)), Record(jnp.array(True), Backward(zero))
    )
    return solution.x, solution.dual, solution.objective


def compare(case, *parameters, transform=jax.jacrev, keep=lambda answer: answer, tolerance=1e-8):
    """`case` gives a problem and its (x, dual, objective) by formulas that autodiff can follow."""

    def both(parameters):
        problem, *answer = case(*parameters)
        parts = keep(implicitly(problem, *answer)), keep(tuple(answer))
        return jax.tree.map(lambda a: jnp.stack([a.real, a.imag]) if jnp.iscomplexobj(a) else a, parts)

    found, expected = jax.jit(transform(both))(parameters)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        chex.assert_type(one, other.dtype)
        np.testing.assert_allclose(one, other, rtol=0, atol=tolerance * max(np.abs(other).max(), 1), equal_nan=False)


@pytest.fixture(params=["default", "dense", "iterative"])
def every_method(request, monkeypatch):
    if request.param != "default":
        monkeypatch.setattr(_sensitivity, "_elimination", jax.jit(lambda program, anchor: None))
    if request.param == "iterative":
        monkeypatch.setattr(_sensitivity, "LARGEST_DENSE", 0)


@pytest.fixture
def elimination_alone(monkeypatch):
    monkeypatch.setattr(_sensitivity, "LARGEST_DENSE", np.inf)
    monkeypatch.setattr(_sensitivity, "dense_inverse", lambda system: lambda rhs: jnp.nan * rhs)


SIGNS, DESIGN = np.array([1.0, 0, -1, 0, 1, -1]), normal(9, 6)
SUPPORT = np.flatnonzero(SIGNS)
MISFIT = np.linalg.pinv(DESIGN.T) @ np.where(SIGNS, SIGNS, 0.3)
TARGET = DESIGN @ (SIGNS * [1, 1, 2, 1, 1e-7, 3]) + MISFIT  # one coefficient barely enters


def lasso(A, b, lam, columns=1.0, rows=1.0):
    """With the answer in the original units, whatever those of the problem."""
    active, signs = A[:, SUPPORT], SIGNS[SUPPORT].astype(A.dtype)
    x = jnp.zeros(6, A.dtype).at[SUPPORT].set(jnp.linalg.solve(active.T @ active, active.T @ b - lam * signs))
    objective = jnp.sum((A @ x - b) ** 2) / 2 + lam * x[SUPPORT] @ signs
    blocks = [Block(F.LeastSquares(A * columns, b), rows), Block(F.L1Norm(lam * columns), -rows)]
    return Problem(blocks, rhs=0.0), [x / columns] * 2, A.T @ (b - A @ x) * columns / rows, objective


def test_lasso_with_features_in_very_different_units(every_method):
    columns = np.array([1e-4, 1e4, 1e2, 1e-3, 1, 1e-2])

    def in_original_units(answer):
        return answer[0][1] * columns, answer[1] / columns * 1e6, answer[2]

    compare(lambda *data: lasso(*data, columns, 1e6), DESIGN, TARGET, 1.0, keep=in_original_units)


def test_single_precision(every_method):
    target = DESIGN @ SIGNS + MISFIT
    compare(lasso, *map(np.float32, (DESIGN, target, 1.0)), transform=jax.jacfwd, tolerance=2e-4)


def test_second_derivatives():
    compare(lambda b, lam: lasso(jnp.asarray(DESIGN), b, lam), TARGET, 1.0, transform=jax.hessian, tolerance=1e-7)


@pytest.mark.parametrize("transform", [jax.jacrev, jax.jacfwd])
def test_basis_pursuit_whose_multiplier_is_not_unique(monkeypatch, transform):
    monkeypatch.setattr(_sensitivity, "LARGEST_DENSE", 0 if transform is jax.jacfwd else 100)
    matrix = np.hstack([np.eye(4)[:, :2], 0.2 * normal(4, 5)])

    def case(A, values):
        x = jnp.zeros(7).at[:2].set(values)
        return Problem([Block(F.L1Norm(), A)], rhs=A @ x), [x], jnp.array([-1, 1, 0.1, 0.2]), values[0] - values[1]

    compare(case, matrix, np.array([1.0, -2.0]), transform=transform, keep=lambda answer: answer[::2])


def test_a_constraint_that_a_set_already_implies(every_method):
    def case(v):
        x = v - jnp.mean(v) + 1 / 7
        block = Block(F.Simplex(), np.full((1, 7), 0.3), smooth=F.LeastSquares(1.0, v))
        return Problem([block], rhs=[0.3]), [x], jnp.array([0.5]), jnp.sum((x - v) ** 2) / 2

    compare(case, 0.02 * normal(7), keep=lambda answer: answer[::2])


def test_inequalities_stacks_and_bounds_that_move():
    def case(centres, bound, lower):
        # The first bound is active, the second has slack, and the third entries rest on `lower`.
        excess = jnp.array([1.0, 0, 0]) * (jnp.sum(centres, axis=0) - bound) / 2
        x = (centres - excess).at[:, 2].set(lower)
        agents = stack(lambda c: Block(F.LeastSquares(1.0, c), domain=F.Box(lower, jnp.inf)), centres)
        return Problem([agents], rhs=AtMost(bound)), [x], excess, jnp.sum((x - centres) ** 2) / 2

    compare(case, np.array([[2.0, 1, -3], [3, 2, -2]]), np.array([3.0, 5, 1]), -1.0)


def test_a_domain_that_needs_a_copy_variable():
    def case(v, lam, radius):
        shrunk = v - lam * jnp.array([1.0, -1, 0]) - v * jnp.array([0, 0, 1.0])
        x = radius * shrunk / jnp.linalg.norm(shrunk)
        ball = F.Custom(lambda x: jnp.zeros(()), lambda v, _: v * jnp.minimum(1, radius / jnp.linalg.norm(v)))
        block = Block(F.L1Norm(lam), smooth=F.LeastSquares(1.0, v), domain=ball)
        return Problem([block]), [x], {}, jnp.sum((x - v) ** 2) / 2 + lam * (x[0] - x[1])

    compare(case, np.array([4.0, -3, 0.2]), 1.0, 2.0, keep=lambda answer: answer[::2])


def test_complex_data_and_a_pytree_variable():
    def case(real, imaginary, lam):
        b = real + 1j * imaginary
        spectrum = b * jnp.array([1.0, 1, 0]) * (1 - lam / jnp.abs(b))
        rest = jnp.fft.ifft(b - spectrum, norm="ortho")
        tree = {"head": jax.ShapeDtypeStruct((1,), complex), "tail": jax.ShapeDtypeStruct((2,), complex)}
        problem = Problem([Block(F.L1Norm(lam)), Block(F.SquaredL2Norm(), ops.FFT(), shape=tree)], rhs=b)
        objective = lam * jnp.sum(jnp.abs(spectrum[:2])) + jnp.vdot(rest, rest).real / 2
        return problem, [spectrum, {"head": rest[:1], "tail": rest[1:]}], spectrum - b, objective

    compare(case, np.array([3.0, -1, 0.1]), np.array([4.0, 2, 0.2]), 1.0)


def test_repeated_singular_values():
    def case(M):
        X = F.NuclearNorm().prox(M)
        problem = Problem([Block(F.NuclearNorm()), Block(F.SquaredL2Norm())], rhs=M)
        return problem, [X, M - X], X - M, jnp.sum(M**2) / 2 - jnp.sum(X**2) / 2

    compare(case, np.diag([2.0, 2, 0, 0]))


def test_a_parameter_that_does_not_move_causes_no_nan():
    def case(v):
        offset = jnp.zeros(2)  # the slope of its square root is infinite
        block = Block(F.Zero(), shape=2, smooth=lambda x: jnp.sum((x - v - jnp.sqrt(offset)) ** 2 + v))
        return Problem([block]), [v], {}, jnp.sum(v)

    compare(case, normal(2), transform=jax.jacfwd, keep=lambda answer: answer[::2])


@pytest.mark.parametrize("size", [4, 9])  # the primal side is the smaller, and then the dual one
def test_a_regular_program_needs_one_small_factorisation(size, elimination_alone):
    rows, centre = normal(7, size), normal(size)
    bound = rows @ centre + np.r_[rows[:2] @ rows[:2].T @ [-1.0, -2.0], np.full(5, 50.0)]

    def projection(rows, centre):
        dual = jnp.linalg.solve(rows[:2] @ rows[:2].T, rows[:2] @ centre - bound[:2])
        x, distance = centre - dual @ rows[:2], F.LeastSquares(1.0, centre)
        return Problem([Block(distance, rows)], AtMost(bound)), [x], jnp.pad(dual, (0, 5)), distance(x)

    compare(projection, rows, centre)


def test_a_long_trend_has_exact_derivatives_from_a_banded_solve(elimination_alone):
    """With a heavy weight the trend is the least-squares line, a system whose condition is about 1e11."""
    line = np.linalg.qr(np.vander(np.linspace(-1, 1, 1500), 2))[0]
    ends = normal(1500, 2)

    def trend(y):
        x, misfit = line @ (y @ line), F.LeastSquares(1.0, y)
        problem = Problem([Block(misfit, ops.Difference(order=2)), Block(F.L1Norm(1e6), -1.0)], np.zeros(1498))
        return problem, [x, jnp.zeros(1498)], jnp.cumsum(jnp.cumsum(y - x))[:-2], misfit(x)

    compare(trend, normal(1500), keep=lambda answer: answer[0][0] @ ends, tolerance=1e-7)

"""The methods of Lu, Feng, Yan and Lin against their algorithms and theorems."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import eigvalsh, norm
from scipy.linalg import block_diag

from jadmm import Block, Problem, solvers, stack
from jadmm import functions as F
from tests.solvers.reference import STEPS, Pursuit, Quadratics, assert_same, run, shrink, squared_norm, stacked

PURSUIT, QUADRATICS = Pursuit(), Quadratics()
RULE = solvers.GeometricPenalty(0.2, 1.1, 2.0)
PENALTIES = np.minimum(0.2 * 1.1 ** np.arange(STEPS + 1), 2.0)
SCHEDULE = list(itertools.pairwise(PENALTIES))
A, C, D, B = QUADRATICS.A[0], QUADRATICS.C[0], QUADRATICS.d[0], QUADRATICS.b


def two_blocks():
    """min ½‖x‖² + ½‖Cx − d‖² + 0.3‖z‖₁ s.t. Ax − 2z = b."""
    return Problem([Block(F.SquaredL2Norm(), A, smooth=F.LeastSquares(C, D)), Block(F.L1Norm(0.3), -2.0)], B)


@pytest.mark.parametrize("linearise", [False, True], ids=["", "L"])
@pytest.mark.parametrize("linearise_smooth", [False, True], ids=["", "P"])
@pytest.mark.parametrize("dual_step", [1.0, 1.618])
def test_algorithm_1_for_each_row_of_table_1(linearise, linearise_smooth, dual_step):
    L = 1.1 * squared_norm(C)
    options = {"linearise": [0] * linearise, "linearise_smooth": linearise_smooth, "lipschitz": L}
    path, state = run(solvers.GaussSeidel(RULE, dual_step=dual_step, **options), two_blocks())
    eta = float(state._plan.surrogate.metrics[0].weight)
    assert squared_norm(A) < eta < 1.1 * squared_norm(A) if linearise else eta == 0
    G = eta * np.eye(3) - A.T @ A if linearise else np.zeros((3, 3))
    hessian = L * np.eye(3) if linearise_smooth else C.T @ C
    x, z, dual, rows = np.zeros(3), np.zeros(4), np.zeros(4), []
    for beta, following in SCHEDULE:
        right = hessian @ x - C.T @ (C @ x - D) + beta * A.T @ (B + 2 * z - dual / beta) + beta * G @ x
        x = np.linalg.solve(np.eye(3) + hessian + beta * (A.T @ A + G), right)
        z = shrink((A @ x - B + dual / beta) / 2, 0.3 / (4 * beta))
        dual = dual + dual_step * beta * (A @ x - 2 * z - B)
        rows.append(([x, z], dual, following))
    assert_same(path, stacked(rows))


@pytest.mark.parametrize("as_one_stack", [False, True])
def test_ladmap(as_one_stack):
    matrices, b = PURSUIT.A[:2], PURSUIT.b
    eta, arrange = 1.02 * PURSUIT.norms[:2], (lambda a: [a]) if as_one_stack else list
    solver = solvers.GaussSeidel(solvers.AdaptivePenalty(0.05, threshold=0.02), weights=arrange(eta))
    make = functools.partial(Block, F.L1Norm())
    path, _ = run(solver, Problem([stack(make, matrices)] if as_one_stack else list(map(make, matrices)), b))
    x, dual, beta, rows = np.zeros((2, 3)), np.zeros(6), 0.05, []
    for _ in range(STEPS):
        old, x = x, x.copy()
        for i in range(2):
            estimate = dual + beta * (matrices[0] @ x[0] + matrices[1] @ x[1] - b)
            x[i] = shrink(x[i] - matrices[i].T @ estimate / (beta * eta[i]), 1 / (beta * eta[i]))
        dual = dual + beta * (matrices[0] @ x[0] + matrices[1] @ x[1] - b)
        beta *= 1.9 if beta * np.max(eta**0.5 * norm(x - old, axis=1)) / norm(b) < 0.02 else 1
        rows.append((arrange(x), dual, beta))
    assert_same(path, stacked(rows))
    assert beta > 0.05


def linearised(sets, eta, growth=None, slope=None, fixed=0.0):
    """Linearised updates of the sets in turn: Algorithms 2, 3 and 5, or 4 with `growth`."""
    x, dual, eta, rows = np.zeros((5, 3)), np.zeros(6), np.array(eta), []
    for beta, following in SCHEDULE:
        smooth = 0 if slope is None else slope(x)
        for members in sets:
            while True:
                weight = (fixed + beta * eta)[:, None]
                pull = smooth + PURSUIT.adjoint(dual + beta * PURSUIT.residual(x))
                new = x.copy()
                new[members] = shrink(x - pull / weight, 1 / weight)[members]
                moved = norm(PURSUIT.residual(new) - PURSUIT.residual(x)) ** 2
                if growth is None or moved * (1.01 if members is sets[1] else 1) <= ((new - x) ** 2).sum(1) @ eta:
                    break
                eta[members] *= growth
            x = new
        dual = dual + beta * PURSUIT.residual(x)
        rows.append(([x], dual, following))
    return stacked(rows)


def weights_of(state):
    return np.concatenate([np.atleast_1d(metric.weight) for metric in state._plan.surrogate.metrics])


def assert_majorises(members, eta):
    matrix = np.hstack(PURSUIT.A[members])
    assert eigvalsh(np.diag(np.repeat(eta[members], 3)) - matrix.T @ matrix)[0] > 0
    loose = min(np.log(len(members) * PURSUIT.norms[members]).sum(), len(members) * np.log(squared_norm(matrix)))
    assert np.log(eta[members] / 1.07).sum() < loose


def test_algorithm_2_with_the_tighter_weights():
    path, state = run(solvers.ProxJacobi(RULE), PURSUIT.problem())
    assert_majorises(list(range(5)), weights_of(state))
    assert_same(path, linearised([list(range(5))], weights_of(state)))


def test_mixed_admm_with_an_empty_first_set_is_jacobi():
    jacobi, mixed = solvers.ProxJacobi(RULE), solvers.MixedADMM(RULE, partition=[])
    assert_same(run(mixed, PURSUIT.problem())[0], run(jacobi, PURSUIT.problem())[0])


def test_mixed_admm_on_two_blocks_is_gauss_seidel():
    options = {"linearise": [], "lipschitz": 1.1 * squared_norm(C)}
    mixed, gauss_seidel = solvers.MixedADMM(RULE, **options), solvers.GaussSeidel(RULE, **options)
    assert_same(run(mixed, two_blocks())[0], run(gauss_seidel, two_blocks())[0])


def test_only_blocks_that_share_a_constraint_are_counted():
    blocks = [Block(F.L1Norm(), {name: 3.0}) for name in "aabb"]
    state = solvers.ProxJacobi().init(Problem(blocks, {"a": np.ones(2), "b": np.ones(2)}))
    np.testing.assert_allclose(weights_of(state), 1.01 * 2 * 9)


@pytest.mark.parametrize("damping", [0.5, 1.0, 1.5])
def test_prox_jadmm_with_damping(damping):
    path, state = run(solvers.ProxJacobi(RULE, linearise=False, damping=damping), QUADRATICS.problem())
    multiple = np.asarray(state._plan.surrogate.metrics[0].coupling) - 1
    np.testing.assert_allclose(multiple, 1.01 * 4 / (2 - damping) - 1)
    x, dual, rows = np.zeros((4, 3)), np.zeros(4), []  # the multiplier has Liu and Lu's sign
    for beta, following in SCHEDULE:
        images, proximal = (
            QUADRATICS.images(x),
            [beta * m * A.T @ A for m, A in zip(multiple, QUADRATICS.A, strict=True)],
        )
        targets = B - images.sum(0) + images + dual / beta
        x = np.array([QUADRATICS.argmin(i, beta, targets[i], proximal[i], x[i]) for i in range(4)])
        dual = dual - damping * beta * (QUADRATICS.images(x).sum(0) - B)
        rows.append(([x], -dual, following))
    assert_same(path, stacked(rows))


def test_algorithm_3_with_the_automatic_partition():
    path, state = run(solvers.MixedADMM(RULE), PURSUIT.problem())
    first = np.asarray(state._plan.surrogate.sets[0].masks[0])
    sets = [list(np.flatnonzero(first)), list(np.flatnonzero(~first))]
    assert PURSUIT.norms[sets[0]].min() > PURSUIT.norms[sets[1]].max()
    for members in sets:
        assert_majorises(members, weights_of(state))
    assert_same(path, linearised(sets, weights_of(state)))


def listed(functions):
    return Problem(list(map(Block, functions, PURSUIT.A)), PURSUIT.b)


def as_stack(path):
    return path._replace(x=[np.stack(path.x, 1)])


@pytest.mark.parametrize("partition", [[0, 2, 3], [True, False, True, True, False]], ids=["names", "booleans"])
def test_algorithm_3_with_a_given_partition_of_listed_blocks(partition):
    eta, sum_of_two = 3.1 * PURSUIT.norms, F.L1Norm(np.ones(3))
    problem = listed([F.L1Norm(), sum_of_two, F.L1Norm(), F.L1Norm(), F.L1Norm()])
    path, _ = run(solvers.MixedADMM(RULE, partition=partition, weights=list(eta)), problem)
    assert_same(as_stack(path), linearised([[0, 2, 3], [1, 4]], eta))


def test_algorithm_4_backtracks():
    eta, first = 3 * PURSUIT.norms, np.array([True, True, False, False, False])
    solver = solvers.MixedADMM(RULE, partition=[first], weights=[eta], backtracking=True)
    path, state = run(solver, PURSUIT.problem())
    assert_same(path, linearised([[0, 1], [2, 3, 4]], 5e-3 * eta, growth=1.3))
    assert all(5e-3 < safety < 1 for safety in state._iterate.safety)


def test_theorem_3_bounds_the_ergodic_average():
    best, best_dual = PURSUIT.optimum()
    eta, first = 3.5 * PURSUIT.norms, np.array([True, True, False, False, False])
    path, _ = run(solvers.MixedADMM(RULE, partition=[first], weights=[eta], ergodic=True), PURSUIT.problem(), 500)
    A1, A2 = np.hstack(PURSUIT.A[:2]), np.hstack(PURSUIT.A[2:])
    H1, H2 = np.diag(np.repeat(eta[:2], 3)) - A1.T @ A1, np.diag(np.repeat(eta[2:], 3))
    alpha = min(0.5, eigvalsh(H2 - A2.T @ A2)[0] / (2 * squared_norm(A2)))
    constant = best.ravel() @ block_diag(H1, H2) @ best.ravel() + norm(best_dual) ** 2 / 0.2**2
    gap = PURSUIT.gap(path.x[0], 0.2 * alpha)
    assert np.all(gap >= 0) and np.all(gap <= constant / (2 * np.cumsum(1 / np.r_[0.2, path.penalty[:-1]])))


def test_algorithm_5_scans_a_stack_with_the_least_weight_of_theorem_5():
    path, state = run(solvers.ProxGaussSeidel(RULE), PURSUIT.problem())
    assert_same(path, linearised([[i] for i in range(5)], weights_of(state)))
    matrix, block = np.hstack(PURSUIT.A), np.repeat(np.arange(5), 3)
    upper = matrix.T @ matrix * (block[:, None] < block)
    total = np.repeat(weights_of(state) - PURSUIT.norms, 3)  # L/β + G, at β = 1
    L = total / 4
    assert eigvalsh(np.diag(total - 2 * L) - upper.T @ (upper / L[:, None]))[0] > 0
    assert np.exp(np.log(total).mean()) < 1.1 * 8**0.5 * norm(upper, 2)


def test_algorithm_5_keeps_the_written_order_of_alike_blocks():
    other = F.L1Norm(np.ones(3))
    solver = solvers.ProxGaussSeidel(RULE, weights=list(2 * PURSUIT.norms), proximal_weight=0.3)
    path, _ = run(solver, listed([F.L1Norm(), other, F.L1Norm(), F.L1Norm(), F.L1Norm()]))
    assert_same(as_stack(path), linearised([[i] for i in range(5)], 2 * PURSUIT.norms, fixed=0.3))


@pytest.mark.parametrize(
    ("kind", "sets", "options", "multiple"),
    [
        (solvers.LADMPSAP, [[0, 1, 2, 3, 4]], {}, 1),
        (solvers.ProxJacobi, [[0, 1, 2, 3, 4]], {}, 1),
        (solvers.MixedADMM, [[0, 1], [2, 3, 4]], {"partition": [np.arange(5) < 2]}, 1),
        (solvers.ProxGaussSeidel, [[0], [1], [2], [3], [4]], {}, 2),
    ],
)
def test_a_non_separable_term_is_majorised_at_the_old_point(kind, sets, options, multiple):
    blocks = [stack(lambda A: Block(F.L1Norm(), A), PURSUIT.A)]
    problem = Problem(blocks, PURSUIT.b, smooth=lambda x: jnp.sum((x[0].sum(0) - 1) ** 2) / 2)
    path, _ = run(kind(RULE, weights=[6 * PURSUIT.norms], lipschitz=5.5, **options), problem)
    assert_same(path, linearised(sets, 6 * PURSUIT.norms, slope=lambda x: x.sum(0) - 1, fixed=multiple * 5.5))


def test_gauss_seidel_with_a_non_separable_term():
    problem = Problem([Block(shape=2), Block(F.L1Norm(), -1.0)], 0.0, smooth=lambda x: jnp.sum((x[0] + x[1] - 3) ** 2))
    path, _ = run(solvers.GaussSeidel(), problem, 500)
    np.testing.assert_allclose(path.x[1][-1], 1.375, atol=1e-9)


def test_unrolled_steps_have_derivatives_in_reverse_mode():
    blocks = [Block(F.SquaredL2Norm(1.0)), Block(F.SquaredL2Norm(np.array([2.0]))), Block(F.Huber(10.0))]

    def first_block(b):
        problem, solver = Problem(blocks, b), solvers.MixedADMM(1.0)
        state, _ = jax.lax.scan(lambda state, _: (solver.step(problem, state), None), solver.init(problem), length=200)
        return state.x[0][0]

    np.testing.assert_allclose(jax.jit(jax.grad(first_block))(jnp.ones(1)), [0.4], atol=1e-8)

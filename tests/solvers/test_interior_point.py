"""The interior-point method against NumPy transcriptions, CVXPY and known optima, on each side of its linear system."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import linprog

from jadmm import AtMost, Block, Problem, Status, Variable, minimize, models, solve, solvers
from jadmm import functions as F
from jadmm import operators as ops
from tests.functions.catalogue import CASES
from tests.solvers.reference import run
from tests.solvers.test_newton import control, trend

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
METHOD = solvers.InteriorPoint()
UNCOVERED = {
    *("LInfNorm", "SortedL1Norm", "SquaredKSupportNorm", "NuclearNorm", "SpectralNorm", "UnfoldedNuclearNorm"),
    *("TensorNuclearNorm", "NegativeLogDet", "Poisson", "Entropy", "LogBarrier", "L1Ball", "NuclearBall", "Fantope"),
    *("ExponentialCone", "PowerCone", "Conjugate", "Distance", "Custom"),
}
COVERED = [case for case in CASES if type(case.function).__name__ not in UNCOVERED]


def first_iterate(problem):
    start = jax.tree.map(np.asarray, METHOD.init(problem)._iterate.point)
    return start.x, start.y, *start.pairs[0]


def quadratic_steps(P, q, G, h, x, s, z):
    """Mehrotra's method on min ½xᵀPx + qᵀx s.t. Gx + s = h, with the whole Newton system."""
    n, m = len(x), len(s)
    while True:
        mu, residuals = s @ z / m, np.r_[P @ x + q + G.T @ z, G @ x + s - h]
        matrix = np.block(
            [[P, np.zeros((n, m)), G.T], [G, np.eye(m), np.zeros((m, m))], [0 * G, np.diag(z), np.diag(s)]]
        )

        def step(centring, second, matrix=matrix, residuals=residuals, s=s, z=z, mu=mu):
            d = np.linalg.solve(matrix, np.r_[(centring - 1) * residuals, centring * mu - s * z - second])
            return *np.split(d, [n, n + m]), 1 / max(0.99, *(-d[n:] / np.r_[s, z]))

        _, ds, dz, predicted = step(0, 0)
        dx, ds, dz, longest = step((1 - min(predicted, 1)) ** 3, ds * dz)
        length = min(1, np.clip(predicted, 0.99, 0.9999) * longest)
        x, s, z = x + length * dx, s + length * ds, z + length * dz
        yield s @ z / m, x


def test_each_step_on_a_quadratic_program_is_that_of_a_transcription(rng):
    root, q, G, h = rng.normal(size=(6, 6)), 9 * rng.normal(size=6), rng.normal(size=(14, 6)), rng.random(14)
    problem = Problem([Block(F.Quadratic(root @ root.T, q), G)], AtMost(h))
    x, _, s, z = first_iterate(problem)
    steps = quadratic_steps(root @ root.T, q, G, h, x, s[0], z[0])
    mu, x = zip(*(next(steps) for _ in range(7)), strict=True)
    path = run(METHOD, problem, 7)[0]
    assert mu[-1] < 1e-4 * mu[0]
    np.testing.assert_allclose(path.penalty, mu, rtol=1e-5)
    np.testing.assert_allclose(path.x[0], x, atol=1e-7)


def semidefinite_steps(C, A, b, X, y, S, Z):
    """The same on min ⟨C, X⟩ s.t. ⟨A_i, X⟩ = b_i and X = S ⪰ 0, with two correctors in Nesterov and Todd's scaling."""
    while True:
        half = scipy.linalg.sqrtm(S)
        W = half @ np.linalg.inv(scipy.linalg.sqrtm(half @ Z @ half)) @ half
        root, mu = scipy.linalg.sqrtm(W), np.vdot(S, Z) / len(S)
        point, inverse = root @ Z @ root, np.linalg.inv(root)
        centring, second, found = 0, 0, []
        for _ in range(3):
            aim = (
                root
                @ scipy.linalg.solve_lyapunov(point, 2 * (centring * mu * np.eye(len(S)) - point @ point) - second)
                @ root
            )
            dual, slack, primal = (
                (1 - centring) * r for r in (C + np.tensordot(y, A, 1) - Z, X - S, np.tensordot(A, X) - b)
            )
            dy = np.linalg.solve(
                np.tensordot(A, W @ A @ W, ((1, 2), (1, 2))), primal + np.tensordot(A, aim - W @ dual @ W - slack)
            )
            dZ = dual + np.tensordot(dy, A, 1)
            dS = aim - W @ dZ @ W
            longest = 1 / max(0.95, *(-scipy.linalg.eigvalsh(d, M)[0] for d, M in ((dS, S), (dZ, Z))))
            found.append((longest, dS - slack, dy, dS, dZ))
            centring, second = (1 - min(found[0][0], 1)) ** 3, inverse @ dS @ dZ @ root + root @ dZ @ dS @ inverse
        longest, *moves = found[2] if found[2][0] >= found[1][0] else found[1]
        X, y, S, Z = (old + min(1, 0.95 * longest) * move for old, move in zip((X, y, S, Z), moves, strict=True))
        yield np.vdot(S, Z) / len(S), y


def test_each_step_on_a_semidefinite_program_is_that_of_a_transcription(rng):
    A = (A := rng.normal(size=(5, 5, 5))) + A.mT
    b, C = np.trace(A, axis1=1, axis2=2), (C := rng.normal(size=(5, 5))) @ C.T
    problem = Problem([Block(F.Linear(C), ops.Matrix(A.reshape(5, -1)) @ ops.Reshape(-1), domain=F.PSDCone())], b)
    X, y, S, Z = first_iterate(problem)
    steps = semidefinite_steps(C, A, b, X.reshape(5, 5), y, S, Z)
    mu, y = zip(*(next(steps) for _ in range(6)), strict=True)
    path = run(METHOD, problem, 6)[0]
    assert mu[-1] < 1e-3 * mu[0]
    np.testing.assert_allclose(path.penalty, mu, rtol=1e-4)
    np.testing.assert_allclose(path.dual, y, atol=1e-5)


@pytest.mark.parametrize("case", COVERED, ids=lambda case: case.name)
def test_the_steps_alone_reach_each_prox_of_the_catalogue(case, rng):
    """The answer ends with the function's own prox, so a wrong conic form would show in the iterate before that."""
    v = 2 * rng.normal(size=case.shape)
    problem = Problem([Block(case.function, smooth=F.LeastSquares(1.0, v), shape=case.shape)])
    found = run(METHOD, problem, 14)[1]._iterate.point.x[: v.size]
    np.testing.assert_allclose(found, case.function.prox(v).ravel(), atol=1e-5)


@pytest.mark.parametrize("case", [case for case in CASES if case not in COVERED], ids=lambda case: case.name)
def test_any_other_function_is_refused_by_name(case):
    name = type(case.function).__name__
    with pytest.raises(ValueError, match=rf"does not cover {name}, in block 'x'.*Auto"):
        solve(Problem({"x": Block(case.function, shape=case.shape)}), METHOD)


@pytest.mark.long
@pytest.mark.parametrize("rows", [2, 30], ids=["dual side", "primal side"])
def test_complex_cones_and_norms_agree_with_cvxpy(rows, rng):
    def draw(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    A, B, D, b, C = draw(rows, 9), draw(rows, 4), draw(rows, 4), 3 * draw(rows), draw(3, 3)
    blocks = {
        "X": Block(F.Linear(C @ C.conj().T), ops.Matrix(A) @ ops.Reshape(-1), domain=F.PSDCone()),
        "u": Block(F.L1Norm(2.0), B),
        "w": Block(F.GroupNorm([[0, 2], [1, 3]], 1.5), D),
        "r": Block(F.L2Norm(1.5) if rows > 2 else F.L2Ball(0.5)),
    }
    solution = solve(Problem(blocks, b), METHOD)
    X, u, w = cp.Variable((3, 3), hermitian=True), cp.Variable(4, complex=True), cp.Variable(4, complex=True)
    misfit = cp.norm(b - A @ cp.vec(X, "C") - B @ u - D @ w)
    cost = cp.real(cp.trace(C @ C.conj().T @ X)) + 2 * cp.norm1(u) + 1.5 * (cp.norm(w[::2]) + cp.norm(w[1::2]))
    peer = cp.Problem(cp.Minimize(cost + 1.5 * misfit * (rows > 2)), [X >> 0] + [misfit <= 0.5] * (rows == 2))
    assert solution.converged and solution.iterations < 25
    np.testing.assert_allclose(solution.objective, peer.solve(cp.CLARABEL), rtol=2e-6)
    np.testing.assert_array_equal(solution.x["u"] == 0, np.abs(u.value) < 1e-5)


def test_a_degenerate_program_with_free_fixed_and_redundant_parts_ends_on_its_vertex(rng):
    A = rng.normal(size=(12, 30)).cumsum(1) * rng.lognormal(0, 2, (12, 1))
    A, x = np.vstack([A, A[:2]]), np.r_[rng.random(8), np.zeros(22)]
    lower, upper = np.r_[-np.inf, x[1], np.zeros(28)], np.r_[np.inf, x[1], np.geomspace(1e12, 1e308, 28)]
    c = np.r_[np.zeros(8), rng.random(22)] - rng.normal(size=14) @ A
    problem = Problem([Block(F.Linear(c), A, domain=F.Box(lower, upper))], A @ x)
    solution = solve(problem, METHOD)
    assert solution.converged and solution.iterations < 25
    np.testing.assert_allclose(solution.x[0], x, rtol=1e-6)
    assert solve(problem, METHOD, init=solution).iterations <= 2


@pytest.mark.long
def test_a_chain_is_solved_in_its_band_on_either_side(rng):
    walk = rng.normal(size=3000).cumsum()
    fit = cp.Variable(3000)
    smoothing = cp.Problem(cp.Minimize(cp.sum_squares(fit - walk) / 2 + 50 * cp.norm1(cp.diff(fit, 2))))
    for problem, peer in ((trend(walk), smoothing), control(1400)):
        solution = solve(problem, METHOD)
        assert solution.converged and solution.iterations < 100 and solution.inner_iterations == 0
        np.testing.assert_allclose(solution.objective, peer.solve(cp.CLARABEL), rtol=1e-6)


@pytest.mark.slow
def test_a_sparse_program_of_thousands_of_rows_with_no_band(rng):
    """The optimum is built in: x and the reduced costs are complementary."""
    A = sp.random(2600, 5200, 4 / 2600, rng=0, data_rvs=lambda k: rng.normal(size=k) * 10 ** rng.uniform(-1, 1, k))
    A, x = (A + sp.eye(2600, 5200)).tocsr(), rng.random(5200) * (rng.random(5200) < 0.4)
    cost = A.T @ rng.normal(size=2600) + (x == 0) * rng.random(5200)
    solution = solve(Problem([Block(F.Linear(cost), A, domain=F.NonNegative())], A @ x))
    np.testing.assert_allclose(solution.objective, cost @ x, rtol=1e-6)


@pytest.mark.long
def test_a_start_far_out_along_a_ray_of_solutions_is_given_up(rng):
    """The first two variables are the parts of a free one, so both can grow together."""
    A, x = rng.normal(size=(30, 4, 7)), np.array([0, 1, 1, 1, 1, 0, 0.0])
    A[..., 0] = -A[..., 1]
    costs = np.einsum("bm,bmn->bn", rng.normal(size=(30, 4)), A) + (np.arange(7) > 4)
    starts = rng.random((30, 7)) + np.geomspace(1e6, 1e11, 30)[:, None] * (np.arange(7) < 2)

    def solved(A, cost, start):
        return solve(Problem([Block(F.Linear(cost), A, domain=F.NonNegative())], A @ x), METHOD, init=[start])

    solution = jax.vmap(solved)(A, costs, starts)
    assert solution.converged.all()
    np.testing.assert_allclose(solution.objective, costs @ x, atol=1e-5)


def test_a_warm_start_after_a_small_change_saves_steps(rng):
    A, b = rng.normal(size=(30, 60)), rng.normal(size=(2, 30))
    earlier, problem = solve(models.lasso(A, b[0], 2.0), METHOD), models.lasso(A, b[0] + 1e-3 * b[1], 2.0)
    cold, warm = solve(problem, METHOD), solve(problem, METHOD, init=earlier)
    assert warm.converged and warm.iterations <= 0.7 * cold.iterations
    np.testing.assert_allclose(warm.x["x"], cold.x["x"], atol=1e-6)


def test_redundant_constraints_stay_so_after_rounding(rng):
    """In float32 these rows have full rank, and the exact optimum of that system is far higher."""
    tails, heads = np.arange(36) % 12, (np.arange(36) + np.r_[np.ones(12, int), rng.integers(2, 12, 24)]) % 12
    incidence, rows, columns = (
        (np.eye(12)[tails] - np.eye(12)[heads]).T,
        rng.lognormal(size=(20, 12, 1)),
        rng.lognormal(size=(20, 1, 36)),
    )
    A, flows, costs = (
        rows * incidence * columns,
        rng.random((20, 36)) * (rng.random((20, 36)) < 0.2),
        rng.random((20, 36)),
    )
    b = np.einsum("nij,nj->ni", A, flows)
    data = jax.tree.map(np.float32, (costs, A, b))
    solution = jax.vmap(lambda c, A, b: solve(Problem([Block(F.Linear(c), A, domain=F.NonNegative())], b)))(*data)
    assert solution.converged.all()
    np.testing.assert_allclose(
        solution.objective, [linprog(costs[i], A_eq=A[i], b_eq=b[i]).fun for i in range(20)], rtol=1e-4
    )


def test_a_batch_of_quadratic_programs_meets_its_active_sets(rng):
    """About one in fifty of these drives a slack so low that its Hessian would drown the others."""
    root, q, G, h = (rng.normal(size=(150, *shape)) for shape in [(20, 20), (20,), (40, 20), (40,)])
    P, h = root @ root.mT / 20 + 0.1 * np.eye(20), np.abs(h)
    solution = jax.vmap(lambda P, q, G, h: solve(Problem([Block(F.Quadratic(P, q), G)], AtMost(h))))(P, q, G, h)
    assert solution.converged.all() and solution.iterations.max() < 20
    for i, (x, y) in enumerate(zip(np.asarray(solution.x[0]), np.asarray(solution.dual), strict=True)):
        rows = G[i][y != 0]
        exact = np.linalg.solve(np.block([[P[i], rows.T], [rows, 0 * rows @ rows.T]]), np.r_[-q[i], h[i][y != 0]])
        np.testing.assert_allclose(x, exact[:20], atol=2e-5)


def test_infeasible_and_unbounded_programs_are_told_in_tens_of_steps(rng):
    G, weights, h, c = (
        rng.normal(size=(30, 12, 8)),
        rng.random((30, 12)),
        rng.random((30, 12)),
        rng.normal(size=(30, 8)),
    )
    G[:15, -1] = -np.einsum("ni,nij->nj", weights[:15, :-1], G[:15, :-1]) / weights[:15, -1:]
    h[:15, -1] -= ((weights * h).sum(1)[:15] + 1) / weights[:15, -1]
    c[:15] = -G[:15].sum(1)  # bounded, were it feasible
    G[15:] *= np.sign(np.einsum("nij,nj->ni", G[15:], c[15:]))[..., None]  # −c is a ray
    solution = jax.vmap(lambda c, G, h: solve(Problem([Block(F.Linear(c), G)], AtMost(h))))(c, G, h)
    assert list(solution.status) == [Status.INFEASIBLE] * 15 + [Status.UNBOUNDED] * 15
    assert solution.iterations.max() < 80


@pytest.mark.long
def test_a_steep_loss_from_a_start_at_which_full_steps_overflow(rng):
    X, counts = rng.normal(size=(40, 5)), rng.poisson(3e3, 40)
    w, v = Variable("w", 5), cp.Variable(5)
    solution = solve(minimize(F.LogPoisson(counts)(X @ w) + 50 * F.L1Norm()(w), [w.sum() <= 0.2]), METHOD)
    peer = cp.Problem(
        cp.Minimize((cp.sum(cp.exp(X @ v)) - counts @ X @ v + 50 * cp.norm1(v)) / 1e4), [cp.sum(v) <= 0.2]
    )
    peer.solve(cp.CLARABEL)
    assert solution.converged and solution.iterations < 40
    np.testing.assert_allclose(solution.x["w"], v.value, atol=1e-3)


@pytest.mark.long
def test_a_system_too_large_to_factorise_is_solved_iteratively(rng):
    A = sp.hstack([sp.eye(5100), 0.2 * sp.random(5100, 5100, 5e-4, rng=0)]).tocsr()
    b, c = 1 + rng.random(5100), 1 + rng.random(10_200)
    solution = solve(Problem([Block(F.Linear(c), A, domain=F.NonNegative())], b), METHOD)
    assert solution.converged and solution.iterations < 30 < solution.inner_iterations
    np.testing.assert_allclose(solution.objective, linprog(c, A_eq=A, b_eq=b).fun, rtol=1e-6)


@pytest.mark.parametrize("loss", ["squares", pytest.param("absolute", marks=pytest.mark.long)])
def test_a_bounded_fit_does_not_follow_a_rank_that_rounding_has_raised(loss, rng):
    U, V, b = rng.normal(size=(50, 4)), rng.normal(size=(4, 6)), np.float32(rng.normal(size=50))
    x, function = Variable("x", 6), F.SquaredL2Norm() if loss == "squares" else F.L1Norm()
    solution = solve(minimize(function(np.float32(U @ V) @ x - b), [x[0] >= 0]))
    misfit = U @ cp.Variable(4) - b
    best = cp.Problem(cp.Minimize(cp.sum_squares(misfit) / 2 if loss == "squares" else cp.norm1(misfit))).solve()
    assert solution.converged and np.abs(solution.x["x"]).max() < 100
    np.testing.assert_allclose(solution.objective, best, rtol=1e-5)


@pytest.mark.long
def test_a_bounded_fit_is_not_called_converged_while_a_baseline_hides_a_column(rng):
    levels, x = np.geomspace(1e2, 1e13, 40), Variable("x", 4)
    centred = np.concatenate([np.ones((40, 100, 1)), rng.normal(size=(40, 100, 3))], axis=2)
    shifts, b = levels[:, None, None] * np.eye(4)[1], centred @ [1, 4, 1, 1] + rng.normal(size=(40, 100))
    best = np.array([np.linalg.lstsq(A, y)[1][0] / 2 for A, y in zip(centred + shifts - shifts, b, strict=True)])
    solution = jax.vmap(lambda A, b: solve(minimize(F.SquaredL2Norm()(A @ x - b), [x[2] >= 0])))(centred + shifts, b)
    assert solution.converged[levels < 1e4].all()
    assert np.all(~solution.converged | (solution.objective <= 1.001 * best))

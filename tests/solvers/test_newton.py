"""Newton's method against a NumPy transcription, CVXPY and known optima, on each side and with each linear solver."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jadmm import AtLeast, Block, Problem, Status, models, solve, solvers, stack
from jadmm import functions as F
from jadmm import operators as ops
from jadmm._linalg import _choice, band_of
from jadmm._problem import measure_scaling
from jadmm.solvers._newton import _system
from jadmm.solvers._newton._formulations import dual_formulation, primal_formulation
from jadmm.solvers._newton._system import System, cheapest_side, constant_hessian
from jadmm.solvers._parts._equilibration import equilibrated
from jadmm.solvers._parts._sides import Side
from tests.solvers.reference import run

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
EPS = np.finfo(float).eps


def search(slope, first):
    short, long, t = (0.0, first), None, 1.0
    for trial in range(40):
        value = slope(t)
        if abs(value) <= -0.1 * first or (trial == 0 and value < 0):
            return t
        short, long = ((t, value), long) if value < 0 else (short, (t, value))
        t = short[0] + (long[0] - short[0]) * short[1] / (short[1] - long[1])
        if trial % 3 == 2:
            t = np.sqrt(short[0] * long[0]) if short[0] else long[0] / 10
    return short[0]


def transcription(A, b, X, Y, count):
    """SSNAL on min ‖x‖₁ s.t. Ax = b, with the steps σX and the penalties ρY."""
    x0, y0, y = np.zeros(A.shape[1]), np.zeros(len(b)), np.zeros(len(b))
    sigma, rho, steps = 1.0, 100.0, 0

    def prox(y):
        v = x0 - sigma * X * (A.T @ y)
        return np.sign(v) * np.maximum(np.abs(v) - sigma * X, 0)

    def gradient(y):
        return b - A @ prox(y) + (y - y0) / (rho * Y)

    for _ in range(count):
        d = -np.linalg.solve((A * (sigma * X * (prox(y) != 0))) @ A.T + np.diag(1 / (rho * Y)), gradient(y))
        y = y + search(lambda t, y=y, d=d: gradient(y + t * d) @ d, gradient(y) @ d) * d
        x, steps = prox(y), steps + 1
        yield x, y
        dx, dy, size_x, size_y = (np.sqrt(np.sum(v**2 / w)) for v, w in ((x - x0, X), (y - y0, Y), (x, X), (y, Y)))
        if np.sum(gradient(y) ** 2 * rho * Y) < 0.25 * (dx**2 / sigma + dy**2 / rho):
            growth, ratio = 5 if steps <= 5 else 2 if steps <= 15 else 1, size_x / size_y
            balance = np.clip((dx / sigma / size_y / (dy / rho / size_x)) ** 0.25, 1 / 3, 3)
            sigma, rho = (
                min(sigma * growth * balance, EPS**-0.4 * ratio),
                min(rho * growth / balance, EPS**-0.4 / ratio),
            )
            x0, y0, steps = x, y, 0


def test_each_step_is_that_of_a_transcription(rng):
    A, b = rng.normal(size=(8, 30)) * rng.lognormal(size=30), rng.normal(size=8)
    problem = Problem([Block(F.L1Norm(), A)], b)
    program = problem._program()
    (X,), (Y,) = jax.jit(lambda p: equilibrated(dual_formulation(p).form, measure_scaling(p)))(program)
    x, y = map(np.array, zip(*transcription(A, b, np.asarray(X), np.asarray(Y), 20), strict=True))
    path = run(solvers.Newton(), problem, 20)[0]
    assert len(np.unique(path.penalty)) > 3
    np.testing.assert_allclose(path.x[0], x, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(path.dual, y, rtol=1e-6, atol=1e-8)


def trend(y, order=2, weight=50.0):
    blocks = {"x": Block(F.LeastSquares(1.0, y), ops.Difference(order=order)), "z": Block(F.L1Norm(weight), -1.0)}
    return Problem(blocks, np.zeros(len(y) - order))


def control(steps):
    """A double integrator with a bounded force, its dynamics written as callables."""
    dynamics, push = np.array([[1.0, 0.1], [0.0, 1.0]]), np.array([[0.005], [0.1]])
    start = np.zeros((steps, 2))
    start[0] = dynamics @ [20.0, 0.0]
    x = Block(F.SquaredL2Norm(), lambda x: x.at[1:].add(-x[:-1] @ dynamics.T), shape=(steps, 2))
    u = Block(F.SquaredL2Norm(0.1), lambda u: -u @ push.T, domain=F.Box(-0.2, 0.2), shape=(steps, 1))
    states, forces = cp.Variable((steps, 2)), cp.Variable((steps, 1))
    earlier = cp.vstack([np.array([[20.0, 0.0]]), states[:-1]])
    cost = cp.sum_squares(states) / 2 + 0.05 * cp.sum_squares(forces)
    reference = cp.Problem(cp.Minimize(cost), [states == earlier @ dynamics.T + forces @ push.T, cp.abs(forces) <= 0.2])
    return Problem({"x": x, "u": u}, start), reference


def shuffled_chain(rng, size):
    """A tridiagonal Laplacian whose rows and columns are in a random order."""
    order = rng.permutation(size)
    return sp.csr_array(sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size)))[order][:, order]


def test_the_method_follows_the_structure(rng):
    def method(problem):
        found = cheapest_side(problem._program())
        return found.is_dual, found.band and found.band.width, np.isfinite(found.cost)

    wide, chain = rng.normal(size=(20, 200)), shuffled_chain(rng, 3000)
    scattered = sp.random(3000, 6000, 1e-3, rng=0)
    assert method(models.lasso(wide, wide[:, 0], 1.0)) == (True, None, True)
    assert method(models.lasso(wide.T, wide[0], 1.0)) == (False, None, True)
    assert method(trend(np.ones(3000), 3)) == (False, 3, True)
    assert method(Problem([Block(F.Quadratic(chain), domain=F.Box(0.0, 1.0))])) == (False, 1, True)
    assert method(models.basis_pursuit(scattered, np.ones(3000))) == (True, None, False)


def test_no_band_is_sought_beside_a_large_spectral_term(rng, monkeypatch):
    sought = []
    monkeypatch.setattr(_choice, "band_of", lambda _, struct, __: sought.append(struct.size))
    for side in (11, 21):
        cheapest_side(models.robust_pca(rng.normal(size=(side, side)))._program())
    assert set(sought) == {11 * 11}


@pytest.mark.parametrize("imaginary", [0, 1j])
def test_a_stored_hessian_gives_the_direction_of_autodiff(imaginary, rng):
    def draw(*shape):
        return rng.normal(size=shape) + imaginary * rng.normal(size=shape)

    root = draw(4, 4)
    blocks = [Block(F.Quadratic(root @ root.conj().T, draw(4)), draw(5, 4)), Block(F.L1Norm(0.3), -1.0)]
    blocks += [Block(F.L2Norm(), draw(5, 3), smooth=F.LeastSquares(draw(6, 3), draw(6)))]
    side = primal_formulation(Problem(blocks, draw(5))._program())
    dense = Side(False, side.size, None, 1.0)

    @jax.jit
    def direction():
        centre = _system._plain_centre(side)
        centre = centre._replace(steps=tuple(step * (i + 2) for i, step in enumerate(centre.steps)))
        unknown, hessian = tuple(draw(*u.shape) for u in side.unknown(centre.x, ())), constant_hessian(side, dense)
        system = System(side, centre, unknown, hessian)
        return hessian, jax.vmap(system.multiply)(jnp.eye(system.size)), system.gradient, system.direction(dense)[0]

    hessian, matrix, gradient, found = direction()
    assert hessian is not None
    np.testing.assert_allclose(found, -np.linalg.solve(matrix, gradient), atol=1e-10)


def test_a_hessian_that_varies_is_not_stored(rng):
    program = Problem([Block(F.L1Norm(), smooth=lambda x: jnp.sum(jnp.cosh(x)), shape=(3,))])._program()
    assert constant_hessian(primal_formulation(program), Side(False, 3, None, 1.0)) is None


@pytest.mark.parametrize("side", [primal_formulation, dual_formulation])
def test_every_linear_solver_gives_the_same_direction(side, rng, monkeypatch):
    monkeypatch.setattr(_system, "CG_TOLERANCE", 1e-12)
    monkeypatch.setattr(_system, "ROWS_AT_ONCE", 4)
    A = rng.normal(size=(12, 13))
    blocks = [Block(F.L1Norm(0.3), {"a": A}), Block(F.L2Norm(), {"b": ops.Difference()}, shape=(6,))]
    blocks += [Block(F.Box(-1.0, 1.0), {"a": 2.0}), Block(F.Huber(), {"b": -1.0})]
    side = side(Problem(blocks, {"a": rng.normal(size=12), "b": rng.normal(size=5)})._program())

    @jax.jit
    def directions():
        centre = _system._plain_centre(side)
        system = System(side, centre, tuple(rng.normal(size=u.shape) for u in side.unknown(centre.x, centre.dual)))
        band = band_of(system.multiply, jax.ShapeDtypeStruct((system.size,), float), 100)
        matrix = jax.vmap(system.multiply)(jnp.eye(system.size))
        methods = [Side(False, system.size, *way) for way in ((band, 1.0), (None, 1.0), (None, np.inf))]
        return matrix, system.gradient, [system.direction(method)[0] for method in methods]

    matrix, gradient, found = directions()
    for direction in found:
        np.testing.assert_allclose(direction, -np.linalg.solve(matrix, gradient), atol=1e-8)


@pytest.mark.parametrize("active", [2, 9])
def test_few_active_columns_give_the_direction_of_the_whole_system(active, rng, monkeypatch):
    monkeypatch.setattr(_system, "FEW_ROWS", 4)
    side = dual_formulation(
        Problem([Block(F.L1Norm(), rng.normal(size=(10, 15))), Block(F.Huber(), 3.0)], np.ones(10))._program()
    )

    @jax.jit
    def directions():
        centre = _system._plain_centre(side)
        system = System(side, centre._replace(x=(5.0 * (jnp.arange(15) < active), centre.x[1])), centre.dual)
        method = Side(True, 10, None, 1.0)
        assert system._only_dense_piece(method) == 0
        return jax.vmap(system.multiply)(jnp.eye(10)), system.gradient, system.direction(method)[0]

    matrix, gradient, direction = directions()
    np.testing.assert_allclose(direction, -np.linalg.solve(matrix, gradient), atol=1e-10)


@pytest.mark.parametrize("order", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_trend_filtering_of_a_long_random_walk(order, rng):
    y, x = np.cumsum(rng.normal(size=2000)), cp.Variable(2000)
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 200 * cp.norm1(cp.diff(x, order)))).solve(cp.CLARABEL)
    solution = solve(trend(y, order, 200.0))
    assert solution.converged
    assert solution.iterations < 1500
    np.testing.assert_allclose(solution.objective, best, rtol=1e-5)


@pytest.mark.slow
def test_isotonic_regression(rng):
    from sklearn.isotonic import isotonic_regression

    y = np.cumsum(rng.normal(size=3000))
    solution = solve(Problem([Block(F.LeastSquares(1.0, y), ops.Difference())], AtLeast(np.zeros(2999))))
    assert solution.converged
    np.testing.assert_allclose(solution.x[0], isotonic_regression(y), atol=1e-3)


@pytest.mark.parametrize("solver", [solvers.Newton(), pytest.param(solvers.Auto(), marks=pytest.mark.slow)])
def test_control_over_a_thousand_steps(solver):
    problem, reference = control(1000)
    assert cheapest_side(problem._program()).band.width < 8
    solution = solve(problem, solver)
    assert solution.converged
    np.testing.assert_allclose(solution.objective, reference.solve(cp.CLARABEL), rtol=1e-5)


def test_a_large_sparse_quadratic_stays_sparse(rng):
    P, q = shuffled_chain(rng, 700), rng.normal(size=700)
    function = F.Quadratic(P, q)
    assert max(map(np.size, jax.tree.leaves(function))) == P.nnz
    np.testing.assert_allclose(function.prox(q, 2.0), np.linalg.solve(np.eye(700) + 2 * P.toarray(), -q), atol=1e-10)
    x = cp.Variable(700)
    best = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x), [cp.abs(x) <= 9]).solve(cp.CLARABEL)
    np.testing.assert_allclose(solve(Problem([Block(function, domain=F.Box(-9.0, 9.0))])).objective, best, rtol=1e-6)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        Problem([Block(F.Quadratic(P - 0.01 * sp.eye(700)))])


def test_a_stack_of_least_squares_with_a_spectral_penalty(rng):
    A, B = rng.normal(size=(3, 2, 4)), rng.normal(size=(3, 2, 3))
    agents = stack(lambda A, B: Block(2.0 * F.LeastSquares(A, B)), A, B, separate=True)
    problem = Problem({"agents": agents, "z": Block(F.NuclearNorm(), -ops.Broadcast(3))}, 0.0)
    z = cp.Variable((4, 3))
    best = cp.Problem(cp.Minimize(cp.sum_squares(np.vstack(A) @ z - np.vstack(B)) + cp.normNuc(z))).solve(cp.CLARABEL)
    solution = solve(problem, solvers.Newton())
    assert solution.converged
    np.testing.assert_allclose(solution.objective, best, rtol=1e-5)


def test_a_smooth_term_with_a_domain_and_a_prox_with_only_a_reverse_rule():
    @jax.custom_vjp
    def shrink(v, step):
        return jnp.sign(v) * jnp.maximum(jnp.abs(v) - step, 0)

    shrink.defvjp(lambda v, step: (shrink(v, step), jnp.abs(v) > step), lambda kept, bar: (kept * bar, None))
    norm, prices = F.Custom(lambda x: jnp.sum(jnp.abs(x)), shrink), np.array([1.0, 3.0, 200.0])
    block = Block(norm, smooth=lambda x: prices @ x - jnp.sum(jnp.log(x)), shape=(3,))
    np.testing.assert_allclose(solve(Problem([block]), solvers.Newton()).x[0], 1 / (1 + prices), rtol=1e-5)


def test_a_prox_without_a_derivative_is_refused_by_newton_and_left_to_admm_by_auto():
    def clip(v, step):
        return jax.pure_callback(lambda v: np.maximum(v, 0), v, v, vmap_method="expand_dims")

    problem = Problem([Block(F.Custom(lambda x: 0 * jnp.sum(x), clip), [[1.0, 2.0]])], [2.0])
    with pytest.raises(ValueError, match="derivative of every prox"):
        solve(problem, solvers.Newton())
    assert _system.step_cost(problem._program()) is None


def test_endings_without_a_solution():
    def status(cost, upper, rhs):
        block = Block(F.Linear(np.array(cost)), np.array([[1.0, -2.0]]), domain=F.Box(0.0, upper))
        return solve(Problem([block], [rhs]), solvers.Newton()).status

    assert status([1.0, 1.0], 1.0, 3.0) == Status.INFEASIBLE
    assert status([-1.0, -1.0], np.inf, 0.5) == Status.UNBOUNDED

"""Problems as users write them, against Clarabel in value, variables and dual values."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from cvxpy.transforms.partial_optimize import partial_optimize

from jadmm.cvxpy._translation import Translation
from tests.cvxpy.peer import assert_matches_clarabel

rng = np.random.default_rng(0)
A, b, c, M, N = (rng.normal(size=shape) for shape in [(8, 5), 8, 5, (4, 3), (4, 4)])
Z, H = M + 1j * rng.normal(size=M.shape), N + 1j * rng.normal(size=N.shape)
P, weights, SEEN = A.T @ A, rng.uniform(0.5, 2, 8), rng.random(M.shape) < 0.7
PROBLEMS = {}


def case(*shapes, sense=cp.Minimize, **options):
    """The function takes variables of these shapes or attributes, and gives the objective and then the constraints."""

    def register(formula):
        def make():
            objective, *constraints = formula(
                *(cp.Variable(**s) if isinstance(s, dict) else cp.Variable(s) for s in shapes)
            )
            return cp.Problem(sense(objective), constraints)

        PROBLEMS[formula.__name__] = make, options

    return register


def square(**attributes):
    return {"shape": (4, 4)} | attributes


@case(5)
def lasso(x):
    return (cp.sum_squares(A @ x - b) / 2 + 0.5 * cp.norm1(x) + 3,)


@case((4, 3), (4, 3))
def robust_pca(L, S):
    return cp.normNuc(L) + 0.6 * cp.sum(cp.abs(S)), L + S == M


@case((4, 3), duals=False)
def completion(X):
    return cp.norm(X, "nuc"), cp.multiply(SEEN, X) == SEEN * M


@case(5, sense=cp.Maximize)
def portfolio(w):
    return c @ w - 0.3 * cp.quad_form(w, P) - 1, cp.sum(w) == 1, w >= 0, w <= 0.4


@case(5, sense=cp.Maximize)
def risk_limit(w):
    return c @ w, cp.quad_form(w, P) <= 2, cp.norm1(w) <= 1, cp.NonNeg(w[0] + 0.1), cp.Zero(w[1] - w[2] - 0.01)


@case(5)
def sparse_quadratic(x):
    return cp.quad_form(x, scipy.sparse.csc_array(P)) + c @ x, scipy.sparse.csr_array(A) @ x <= weights / 50


@case(5, ())
def weighted_losses(x, t):
    r = A @ x + t - b
    losses = weights @ cp.huber(r, 0.3) + cp.sum(cp.multiply(weights, cp.logistic(r))) + cp.mean(cp.pos(1 - r))
    return (losses + cp.sum_squares(cp.pos(r)) + cp.square(cp.norm(x)) + cp.sum(cp.exp(x) / 4),)


@case(5)
def piecewise(x):
    return (
        cp.sum(cp.maximum(A @ x, b)) - cp.sum(cp.minimum(x, 1, c)) + cp.sum_largest(cp.abs(x), 2.5) + cp.sum_squares(x),
    )


@case(5)
def likelihood(x):
    counts, rates = np.arange(8.0), np.abs(A) @ x
    return (cp.sum(cp.kl_div(counts, rates)) + cp.sum(cp.rel_entr(2, x)) - cp.sum(cp.log1p(x)) + cp.sum(x),)


@case(5)
def divergences(x):
    return (weights[:5] @ cp.kl_div(x, weights[3:]) + cp.sum(cp.rel_entr(2 * x[:2], 3)) + c @ x,)


@case(5, 1)
def single_numbers_of_any_shape(x, t):
    return (
        cp.norm1(x) / np.array([4.0])
        + cp.multiply(cp.abs(t), np.array([[0.5]]))
        + cp.sum_squares(x + t - c)
        + cp.square(t - 1),
    )


@case((3, 3), {"shape": (), "nonneg": True})
def semidefinite_perspective(X, s):
    return (cp.perspective(cp.sigma_max(X - M[1:]), s) + cp.sum_squares(X - M[:3]) + cp.square(s - 3),)


@case(5)
def semidefinite_support(x):
    Y = cp.Variable(5)
    support = cp.suppfunc(Y, [cp.sigma_max(cp.diag(Y) + P / 9) <= 3, cp.norm(Y - 1) <= 2, cp.sum(cp.exp(Y)) <= 9])
    return (support(x) + cp.sum_squares(x - 3 * c),)


if hasattr(cp, "RSOC"):  # these came with CVXPY 1.10

    @case((4, 3), 4, 4, 3)
    def rotated_cones(X, t, u, x):
        distance = cp.sum_squares(X - 2 * M) + cp.sum_squares(t - b[:4]) + cp.sum_squares(u - 1) + cp.sum_squares(x - 2)
        return distance, cp.RSOC(t, u, X, axis=1), cp.RSOC(x, 1 - x / 3, X), cp.RSOC(t[0] + 1, u[1], x)

    @case(5, ())
    def concomitant_scale(x, t):
        return (cp.sum(cp.huber(A @ x - 3 * b, 1.2, t)) + 2 * t + cp.sum_squares(x),)


@case((4, 3), sense=cp.Maximize, duals=False)
def transport(X):
    return cp.sum(cp.entr(X)) - cp.vdot(M, X), cp.sum(X, axis=0) == 4, cp.sum(X, axis=1) == 3


@case((4, 3))
def axes(X):
    norms = weights[:4] @ cp.norm(X, axis=1) + cp.mixed_norm(X.T) + cp.sum(cp.norm(X, "inf", axis=0, keepdims=True))
    rows = weights[:3] @ cp.sum_squares(X - 4 * M, axis=0) + weights[:4] @ cp.norm1(X, axis=1) / 5
    return norms + rows + cp.norm(X, "fro"), cp.log_sum_exp(X, axis=0) <= 2, cp.cumsum(X, axis=1) >= -2


@case((4, 4), duals=False)
def denoising(X):
    return cp.tv(X) + cp.tv(X[0]) / 3 + cp.sum_squares(X - N), X <= 0.5


@case((3, 13), (2, 12))
def control(x, u):
    cost, constraints = 0, [x[:, 0] == c[:3]]
    for t in range(12):
        cost += cp.quad_form(x[:, t + 1], P[:3, :3]) + cp.sum_squares(u[:, t]) + 0.1 * cp.norm1(u[:, t])
        constraints += [x[:, t + 1] == M[:3] @ x[:, t] / 3 + A[:3, :2] @ u[:, t], cp.norm(u[:, t], "inf") <= 0.1]
    return cost, *constraints


@case(5)
def cones_of_many_lengths(x):
    cones = [cp.SOC(1 + A[k] @ x, A[: k + 1] @ x - 0.1) for k in range(8)]
    return c @ x + sum(cp.norm(x[:k] - 1) for k in range(2, 6)) / 10, *cones


@case((2, 3), (2, 3), (2, 3))
def cones_of_matrices(X, Y, W):
    distance = cp.sum_squares(X - M[:2]) + cp.sum_squares(Y - M[2:]) + cp.sum_squares(W - A[:2, :3])
    return distance, cp.ExpCone(X, Y, W), cp.PowCone3D(W, Y + 1, 3 * X, weights[:6].reshape(2, 3) / 3)


@case((2, 5), 2)
def power_cones(W, z):
    alpha = np.abs(A[:2]) / np.abs(A[:2]).sum(axis=1, keepdims=True)
    return cp.sum_squares(W - A[2:4]) + cp.sum_squares(z - [3, -2]), cp.PowConeND(W, z, alpha, axis=1)


@case(square())
def unsymmetric_cone(X):
    return cp.sum_squares(X - N), X >> np.triu(N) / 5


@case(square(symmetric=True))
def correlation(X):
    return cp.norm(X - N, "fro"), X >> 0, cp.diag(X) == 1


@case(square(PSD=True))
def graphical_lasso(X):
    return (cp.trace(P[:4, :4] @ X) - cp.log_det(X) + 0.5 * cp.sum(cp.abs(X)),)


@case(square(NSD=True), square(diag=True), square(sparsity=([0, 1, 3], [2, 1, 0])), square(nonpos=True))
def attributes(X, D, S, W):
    return (sum(cp.sum_squares(part - N) for part in (X, D, S, W)) + cp.sum_squares(X + D + S + W),)


@case(square(symmetric=True, nonneg=True))
def two_attributes(X):
    return (cp.sum_squares(X - N),)


@case({"shape": 5, "bounds": [np.array([0, -np.inf, 0.2, -1, -1]), 0.3]}, {"shape": (), "pos": True})
def bounds(x, t):
    return cp.sum_squares(A @ x - b) + t, x <= np.array([np.inf, 0.1, np.inf, 1, 1]), t >= x[0] - 1


@case((4, 3), ())
def spectral_limits(X, t):
    return cp.sum_squares(X - M) + t, cp.normNuc(X) <= 2, cp.sigma_max(X) <= t


@case((4, 3))
def nested_spectral(X):
    return (cp.sum_squares(X - M) + cp.square(cp.normNuc(X)) / 9,)


@case({"shape": (4, 3), "complex": True}, {"shape": (4, 3), "complex": True})
def complex_pca(L, S):
    return cp.normNuc(L) + 0.6 * cp.norm1(S), L + S == Z


@case({"shape": 3, "complex": True}, {"shape": 3, "imag": True}, 3)
def complex_parts(z, y, x):
    misfit = cp.sum_squares(Z @ (z + x) - H[0]) + cp.max(cp.abs(z - y)) + cp.pnorm(y - Z[0], 3) + cp.sum_squares(x)
    return misfit + cp.quad_form(z, Z.conj().T @ Z), cp.real(z) >= 0, cp.sum(cp.conj(z)) == 1 + 1j


@case(square(hermitian=True), sense=cp.Maximize)
def density_matrix(X):
    return cp.real(cp.trace(H @ X)) - cp.sum_squares(X), X >> 0, cp.real(cp.trace(X)) == 1


@case(square(hermitian=True))
def complex_eigenvalues(X):
    return (cp.lambda_max(X) + cp.sum_squares(X - H),)


@case(5, 5, points=False)
def transforms(x, y):
    inner = partial_optimize(cp.Problem(cp.Minimize(cp.norm1(x - y)), [y >= 1]), opt_vars=[y])
    return (inner + 3 * cp.norm(x - c) + cp.transforms.indicator([x <= 0.5]),)


@case(5, 0, duals=False)
def degenerate(x, empty):
    return cp.sum_squares(x[:2] - 1) + cp.sum(empty), x[2:] == 0, empty >= 0, x[:0] == 1, cp.Constant(1) <= 2


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "lasso" else pytest.mark.slow) for name in PROBLEMS]
)
def test_it_matches_clarabel(name):
    make, options = PROBLEMS[name]
    assert_matches_clarabel(make(), **options)


def translated(problem):
    translation = Translation(problem)
    return translation.problem(translation.data({}))


def split(name):
    return translated(PROBLEMS[name][0]())


@pytest.mark.parametrize(
    ("name", "functions"),
    [("robust_pca", ["L1Norm", "NuclearNorm"]), ("completion", ["NuclearNorm"]), ("lasso", ["L1Norm"])],
)
def test_an_atom_of_the_catalogue_needs_no_other_block(name, functions):
    assert sorted(type(group.function).__name__ for group in split(name)._groups) == functions


@pytest.mark.parametrize(
    ("term", "function"),
    [
        (lambda x, X: cp.norm1(x) / np.array([4.0]) + np.ones((1, 1)), "L1Norm(0.25)"),
        (lambda x, X: cp.quad_over_lin(x, 2), "SquaredL2Norm"),
        (lambda x, X: cp.quad_form(x, P), "Quadratic"),
        (lambda x, X: cp.norm(X, "fro"), " L2Norm"),
        (lambda x, X: cp.mixed_norm(X), "L21Norm"),
        (lambda x, X: cp.norm_inf(x), "LInfNorm"),
        (lambda x, X: cp.tv(x), "TotalVariation1D"),
        (lambda x, X: cp.tv(X), "Gradient"),
        (lambda x, X: cp.sum_largest(cp.abs(x), 2), "SortedL1Norm"),
        (lambda x, X: cp.sigma_max(X), "SpectralNorm"),
        (lambda x, X: -cp.log_det(X), "NegativeLogDet"),
        (lambda x, X: cp.sum(cp.neg(x)), "Quantile"),
        (lambda x, X: cp.sum(cp.scalene(x, 2, 3)), "Quantile"),
        (lambda x, X: cp.sum(cp.maximum(x, c)), "Maximum"),
        (lambda x, X: cp.sum_squares(cp.pos(x)), "SquaredPositivePart"),
        (lambda x, X: cp.sum_squares(cp.neg(x)), "SquaredPositivePart"),
        (lambda x, X: cp.sum(cp.huber(x)), "Huber"),
        (lambda x, X: cp.sum(cp.logistic(x)), "Logistic"),
        (lambda x, X: cp.sum(cp.exp(x)), "LogPoisson"),
        (lambda x, X: -cp.sum(cp.entr(x)), "Entropy"),
        (lambda x, X: -cp.sum(cp.log1p(x)), "LogBarrier"),
        (lambda x, X: cp.sum(cp.kl_div(2, x)), " Poisson"),
        (lambda x, X: cp.sum(cp.rel_entr(x, 2)), "Entropy"),
    ],
)
def test_the_atoms_that_the_manual_lists_reach_their_functions(term, function):
    problem = cp.Problem(cp.Minimize(term(cp.Variable(5), cp.Variable((4, 4)))))
    text = str(translated(problem))
    assert function in text and "Cone" not in text and "<=" not in text


def test_a_loop_makes_no_more_blocks_than_a_few_steps_do():
    assert len(split("control").zeros()) <= 4

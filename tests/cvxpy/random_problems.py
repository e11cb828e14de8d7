"""Random problems, each in plain units for Clarabel and in mixed units for jadmm."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse

import jadmm.cvxpy

N = 4


class Draw:
    """The parts of one problem. All have size 1, but are written in units that span 10^±`decades`."""

    def __init__(self, seed, decades, has_parameters):
        self.random, self.units = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
        self.decades, self.has_parameters = decades, has_parameters
        self.x, self.x_unit, self.X_unit = cp.Variable(N), self.unit(N), self.unit()
        self.X = cp.Variable((3, 3), symmetric=True)

    def unit(self, *shape):
        return 10.0 ** (self.decades * self.units.uniform(-1, 1, shape))

    def data(self, value, **attributes):
        return cp.Parameter(np.shape(value), value=value, **attributes) if self.has_parameters else value

    def normal(self, *shape):
        return self.random.normal(size=shape)

    def rows(self, count, unit=1.0, centre=0.0):
        """An affine vector times `unit`, which is within 0.5 of `centre` at x = 0."""
        A, b = self.normal(count, N) / self.x_unit, centre + self.random.uniform(-0.5, 0.5, count)
        return self.data(np.reshape(unit, (-1, 1)) * A) @ self.x + self.data(unit * b)

    def complex_rows(self, unit):
        return self.rows(3, unit) + 1j * self.rows(3, unit)

    def matrix(self, unit=1.0, centre=0.0):
        B = self.random.uniform(-0.15, 0.15, (3, 3))
        return (unit / self.X_unit) * self.X + self.data(unit * (B + B.T + centre * np.eye(3)), symmetric=True)

    def form(self, unit, rank=N, kind=np.asarray, is_shifted=True):
        R = unit * self.normal(rank, N) / self.x_unit
        x = self.x - self.x_unit * self.normal(N) / 9 if is_shifted else self.x
        P = kind(R.T @ R)
        return cp.quad_form(x, self.data(P) if kind is np.asarray else P, assume_PSD=True)


# Convex, finite near 0, and of the given degree in the unit s.
TERMS = {
    "norm1": (1, lambda d, s: cp.norm1(d.rows(5, s))),
    "norm2": (1, lambda d, s: cp.norm(d.rows(5, s))),
    "norm_inf": (1, lambda d, s: cp.norm_inf(d.rows(5, s))),
    "norm3": (1, lambda d, s: cp.pnorm(d.rows(3, s), 3, approx=False)),
    "groups": (1, lambda d, s: cp.mixed_norm(cp.reshape(d.rows(6, s), (3, 2), "F"))),
    "complex_norm1": (1, lambda d, s: cp.norm1(d.complex_rows(s))),
    "max": (1, lambda d, s: cp.max(d.rows(5, s))),
    "largest": (1, lambda d, s: cp.sum_largest(cp.abs(d.rows(5, s)), 2)),
    "tv": (1, lambda d, s: cp.tv(d.rows(5, s))),
    "pos": (1, lambda d, s: cp.sum(cp.pos(d.rows(5, s)))),
    "floor": (1, lambda d, s: cp.sum(cp.maximum(d.rows(3, s), d.data(s * np.array([0.2, -np.inf, -1e3]))))),
    "minimum": (1, lambda d, s: -cp.sum(cp.minimum(d.rows(3, s), d.rows(3, s)))),
    "squares": (2, lambda d, s: cp.sum_squares(d.rows(5, s))),
    "squared_hinge": (2, lambda d, s: cp.sum_squares(cp.pos(d.rows(5, s)))),
    "huber": (2, lambda d, s: cp.sum(cp.huber(d.rows(5, s), 0.3 * s))),
    "form": (2, lambda d, s: d.form(s)),
    "bare_form": (2, lambda d, s: d.form(s, is_shifted=False)),
    "singular_form": (2, lambda d, s: d.form(s, rank=2)),
    "sparse_form": (2, lambda d, s: d.form(s, rank=3, kind=scipy.sparse.csc_array)),
    "quad_over_lin": (1, lambda d, s: cp.quad_over_lin(d.rows(3, s), d.rows(1, s, 2)[0])),
    "geo_mean": (1, lambda d, s: -cp.geo_mean(d.rows(3, s, 2))),
    "kl_div": (1, lambda d, s: cp.sum(cp.kl_div(d.rows(3, s, 2), d.rows(3, s, 2)))),
    "poisson": (1, lambda d, s: cp.sum(cp.kl_div(s * np.arange(1.0, 4), d.rows(3, s, 2)))),
    "rel_entr": (1, lambda d, s: cp.sum(cp.rel_entr(d.rows(3, s, 2), s * np.arange(1.0, 4)))),
    "entr": (0, lambda d, s: -cp.sum(cp.entr(d.rows(3, 1, 1)))),
    "log": (0, lambda d, s: -cp.sum(cp.log(d.rows(3, s, 2))) + 3 * np.log(s)),
    "exp": (0, lambda d, s: cp.sum(cp.exp(d.rows(3)))),
    "logistic": (0, lambda d, s: cp.sum(cp.logistic(d.rows(5)))),
    "log_sum_exp": (0, lambda d, s: cp.log_sum_exp(d.rows(5))),
    "inv_pos": (0, lambda d, s: cp.sum(cp.inv_pos(d.rows(3, 1, 2)))),
    "nuclear": (1, lambda d, s: cp.normNuc(cp.reshape(d.rows(6, s), (3, 2), "F"))),
    "sigma_max": (1, lambda d, s: cp.sigma_max(d.matrix(s))),
    "lambda_max": (1, lambda d, s: cp.lambda_max(d.matrix(s) + cp.diag(d.rows(3, s)))),
    "log_det": (0, lambda d, s: -cp.log_det(d.matrix(s, 2)) + 3 * np.log(s)),
}
# Each holds at 0, or can be met near it.
CONES = {
    "equal": lambda d, s: d.rows(1, s) == 0,
    "rows": lambda d, s: d.rows(5, d.unit(5), 0.6) >= 0,
    "box": lambda d, s: cp.abs(d.x) <= d.data(d.x_unit * np.array([0.3, 0.5, np.inf, 1])),
    "second_order": lambda d, s: cp.SOC(d.rows(1, s, 1.5)[0], d.rows(3, s)),
    "complex_cone": lambda d, s: cp.SOC(d.rows(1, s, 2)[0], d.complex_rows(s)),
    "exponential": lambda d, s: cp.ExpCone(d.rows(2, s, -1), d.rows(2, s, 1), d.rows(2, s, 2)),
    "power": lambda d, s: cp.PowCone3D(d.rows(2, s, 1), d.rows(2, s, 1), d.rows(2, s), np.array([0.3, 0.6])),
    "semidefinite": lambda d, s: d.matrix(s, 1.5) + cp.diag(d.rows(3, s)) >> 0,
}


def random_kind(seed):
    """The names of the objective's terms and of the constraints, and whether the data are parameters."""
    random = np.random.default_rng(seed)
    terms, limits = random.choice(list(TERMS), 2), [random.choice(list(TERMS)), random.choice(list(CONES))]
    return [*map(str, terms)], [*map(str, limits)], bool(random.integers(2))


def make(kind, seed, decades):
    """The problem, the unit of its objective, and its variables in plain units. The solution is unique."""
    terms, limits, has_parameters = kind
    d = Draw(seed, decades, has_parameters)
    d.x.value, d.X.value = np.zeros(N), np.zeros((3, 3))

    def term(name, weight):
        degree, build = TERMS[name]
        return build(d, s := d.unit()) * (weight / s**degree)

    def limit(name):
        if name in CONES:
            return CONES[name](d, d.unit())
        value = term(name, unit := d.unit())
        return value <= float(value.value) + 0.3 * unit

    unit, constraints = d.unit(), list(map(limit, limits))
    objective = sum(term(name, unit) for name in terms)
    used = {v.id for part in (objective, *constraints) for v in part.variables()}
    plain = [cp.multiply(1 / own, v) for v, own in ((d.x, d.x_unit), (d.X, d.X_unit)) if v.id in used]
    objective += sum(unit * cp.sum_squares(v - 2 * d.normal(*v.shape)) for v in plain)
    return cp.Problem(cp.Minimize(objective), constraints), unit, plain


def is_solved(kind, seed, decades=3):
    """Whether jadmm converges. Raises if it then differs from Clarabel."""
    reference, _, best = make(kind, seed, 0)
    with warnings.catch_warnings(action="ignore"):
        reference.solve(cp.CLARABEL, ignore_dpp=True)
    problem, unit, found = make(kind, seed, decades)
    with warnings.catch_warnings(action="ignore", category=jadmm.ConvergenceWarning):
        problem.solve(method="jadmm", max_iter=3000)
    if problem.status == cp.USER_LIMIT:
        return False
    assert problem.status == reference.status.removesuffix("_inaccurate")
    np.testing.assert_allclose(problem.value / unit, reference.value, rtol=1e-4, atol=1e-4)
    for own, other in zip(found, best, strict=True) if problem.status == cp.OPTIMAL else ():
        np.testing.assert_allclose(own.value, other.value, atol=2e-3)
    return True

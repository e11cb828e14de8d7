"""Random functions, operators and smooth callables.

Each maker takes a `Draw`, a weight w and a unit u, and gives a term whose values are about w where x is about u.
"""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from jadmm import functions as F
from jadmm import operators as ops

N = 8  # entries of a vector
VECTOR, MATRIX, SQUARE, TENSOR = (N,), (2, 4), (3, 3), (2, 2, 2)
GROUPS = [[0, 3, 4], [2], [1, 5, 6]]


class Draw:
    """Named random arrays, cut from one pool of normal numbers so that no generator has to be compiled."""

    POOL = 4096

    def __init__(self, pool, dtype, prefix=""):
        self.pool, self.dtype, self.prefix = pool, dtype, prefix

    def __truediv__(self, name):
        return Draw(self.pool, self.dtype, f"{self.prefix}/{name}")

    def normal(self, name, shape=()):
        generator = np.random.default_rng(zlib.crc32(f"{self.prefix}/{name}".encode()))
        return self.pool[generator.choice(self.POOL, shape or None, replace=False)].astype(self.dtype)

    def uniform(self, name, shape=()):
        return jax.scipy.special.ndtr(self.normal(name, shape))

    def positive(self, name, shape=()):
        return 0.3 + 1.4 * self.uniform(name, shape)

    def sometimes(self, name, shape=(), chance=0.3):
        return self.normal(name, shape) < jax.scipy.special.ndtri(chance)

    def decades(self, name, most, shape=()):
        """Factors between 10^−most and 10^most."""
        return 10 ** (most * (2 * self.uniform(name, shape) - 1))

    def spread(self, name, most, shape):
        """Like `decades`, but the draws range from no spread at all to the most."""
        return self.decades(name, most * jnp.maximum(1.3 * self.uniform(f"{name} spread") - 0.3, 0), shape)

    def signs(self, name):
        return jnp.where(self.normal(name, VECTOR) > 0, 1, -1)


def _quadratic(d, w, u):
    root = d.normal("root", (N - 2, N)) / u
    return F.Quadratic(w * root.T @ root, w * d.normal("q", VECTOR) / u)


def _affine_set(d, w, u):
    matrix = d.normal("A", (3, N))
    return F.AffineSet(matrix, u * matrix @ d.normal("x", VECTOR))


def _box(d, w, u):
    lower = jnp.where(d.sometimes("no lower", VECTOR), -jnp.inf, -u * d.uniform("lower", VECTOR))
    return F.Box(lower, u * d.positive("upper", VECTOR) * jnp.where(d.sometimes("loose", VECTOR), 1e9, 1))


def _custom(d, w, u):
    return F.Custom(lambda x: w / u * jnp.abs(x).sum(), lambda v, t: v - jnp.clip(v, -t * w / u, t * w / u))


def _some_zero(d, values):
    return jnp.where(d.sometimes("zero", values.shape, 0.15), 0, values)


# Those that take a unit for each entry.
ENTRYWISE = {
    "L1Norm": lambda d, w, u: F.L1Norm(_some_zero(d, w / u * d.positive("weights", VECTOR))),
    "SquaredL2Norm": lambda d, w, u: F.SquaredL2Norm(w / u**2),
    "ElasticNet": lambda d, w, u: F.ElasticNet(w / u, w / u**2 * d.decades("ridge", 2)),
    "Quantile": lambda d, w, u: F.Quantile(d.uniform("level"), w / u),
    "Poisson": lambda d, w, u: F.Poisson(_some_zero(d, u * d.positive("counts", VECTOR)), w / u),
    "Entropy": lambda d, w, u: F.Entropy(w / u),
    "LogBarrier": lambda d, w, u: F.LogBarrier(w * d.positive("weights", VECTOR)),
    "Box": _box,
    "NonNegative": lambda d, w, u: F.NonNegative(),
    "LInfBall": lambda d, w, u: F.LInfBall(u),
    "PlusQuadratic": lambda d, w, u: F.PlusQuadratic(F.L1Norm(w / u), w / u**2, u * d.normal("centre", VECTOR)),
    "Shifted": lambda d, w, u: F.Shifted(F.L1Norm(w / u), u * d.normal("offset", VECTOR) * d.decades("far", 2)),
}
# Those whose variable has no units.
DIMENSIONLESS = {
    "Logistic": lambda d, w, u: F.Logistic(d.signs("labels"), w),
    "Hinge": lambda d, w, u: F.Hinge(d.signs("labels"), w),
    "SquaredHinge": lambda d, w, u: F.SquaredHinge(d.signs("labels"), w),
    "LogPoisson": lambda d, w, u: F.LogPoisson(_some_zero(d, d.decades("counts", 1, VECTOR)), w),
    "Fantope": lambda d, w, u: F.Fantope(1 + d.uniform("k")),
}
FUNCTIONS = {
    **ENTRYWISE,
    **DIMENSIONLESS,
    "Zero": lambda d, w, u: F.Zero(),
    "Linear": lambda d, w, u: F.Linear(w / u * d.normal("c", VECTOR)),
    "Point": lambda d, w, u: F.Point(u * d.normal("value", VECTOR)),
    "L2Norm": lambda d, w, u: F.L2Norm(w / u),
    "LInfNorm": lambda d, w, u: F.LInfNorm(w / u * d.positive("weights", VECTOR)),
    "L21Norm": lambda d, w, u: F.L21Norm(w / u),
    "GroupNorm": lambda d, w, u: F.GroupNorm(GROUPS, w / u),
    "SparseGroupNorm": lambda d, w, u: F.SparseGroupNorm(GROUPS, w / u / 3, w / u),
    "Huber": lambda d, w, u: w / u**2 * F.Huber(u * d.decades("delta", 1)),
    "TotalVariation1D": lambda d, w, u: F.TotalVariation1D(w / u),
    "FusedLasso": lambda d, w, u: F.FusedLasso(w / u / 3, w / u / 2),
    "SortedL1Norm": lambda d, w, u: F.SortedL1Norm(w / u * jnp.linspace(1, 0.1, N, dtype=d.dtype)),
    "SquaredKSupportNorm": lambda d, w, u: F.SquaredKSupportNorm(3, w / u**2),
    "NuclearNorm": lambda d, w, u: F.NuclearNorm(2 * w / u),
    "SpectralNorm": lambda d, w, u: F.SpectralNorm(w / u),
    "UnfoldedNuclearNorm": lambda d, w, u: F.UnfoldedNuclearNorm(1, w / u),
    "TensorNuclearNorm": lambda d, w, u: F.TensorNuclearNorm(w / u),
    "NegativeLogDet": lambda d, w, u: F.NegativeLogDet(w),
    "Quadratic": _quadratic,
    "LeastSquares": lambda d, w, u: w * F.LeastSquares(d.normal("A", (5, N)) / u, d.normal("b", (5,))),
    "L1Ball": lambda d, w, u: F.L1Ball(3 * u),
    "L2Ball": lambda d, w, u: F.L2Ball(2.5 * u),
    "NuclearBall": lambda d, w, u: F.NuclearBall(2 * u),
    "Simplex": lambda d, w, u: F.Simplex(3 * u),
    "CappedSimplex": lambda d, w, u: F.CappedSimplex(3 * u, u),
    "Hyperplane": lambda d, w, u: F.Hyperplane(d.normal("normal", VECTOR), u),
    "HalfSpace": lambda d, w, u: F.HalfSpace(d.normal("normal", VECTOR), -u),
    "AffineSet": _affine_set,
    "SecondOrderCone": lambda d, w, u: F.SecondOrderCone(),
    "ExponentialCone": lambda d, w, u: F.ExponentialCone(),
    "PowerCone": lambda d, w, u: F.PowerCone(0.05 + 0.9 * d.uniform("alpha", (3,))),
    "PSDCone": lambda d, w, u: F.PSDCone(),
    "PlusLinear": lambda d, w, u: F.PlusLinear(F.L2Norm(w / u), w / u * d.normal("c", VECTOR)),
    "Conjugate": lambda d, w, u: F.Conjugate(F.L1Norm(u)),
    "MoreauEnvelope": lambda d, w, u: F.MoreauEnvelope(F.L2Norm(w / u), u**2 / w),
    "Distance": lambda d, w, u: F.Distance(F.LInfBall(u), w / u),
    "Separable": lambda d, w, u: F.Separable([F.L1Norm(w / u), F.SquaredL2Norm(w / u**2)]),
    "Batched": lambda d, w, u: F.Batched(F.L2Norm(w / u)),
    "Precomposed": lambda d, w, u: F.Precomposed(F.L1Norm(w / u), ops.Select([5, 0, 2, 3])),
    "Custom": _custom,
    "Smooth": lambda d, w, u: F.Smooth(lambda x: w * jnp.sum(jnp.cosh(x / u))),
}
SHAPES = {
    **dict.fromkeys(["L21Norm", "NuclearNorm", "SpectralNorm", "NuclearBall", "Separable", "Batched"], MATRIX),
    **dict.fromkeys(["UnfoldedNuclearNorm", "TensorNuclearNorm"], TENSOR),
    **dict.fromkeys(["NegativeLogDet", "PSDCone", "Fantope", "ExponentialCone", "PowerCone"], SQUARE),
}


def _sparse(d):
    rows, columns = np.nonzero((np.arange(N)[:, None] * 3 + np.arange(N)) % 5 < 2)
    return ops.Sparse(BCOO((d.normal("values", rows.shape), np.column_stack([rows, columns])), shape=(N, N)))


def _callable(d):
    gains = d.spread("gains", 2, VECTOR)
    return lambda x: jnp.cumsum(gains * x)


# Each with the shape of its variable.
OPERATORS = {
    "Identity": (lambda d: ops.Identity(), VECTOR),
    "Diagonal": (lambda d: ops.Diagonal(d.spread("gains", 2, VECTOR)), VECTOR),
    "Matrix": (lambda d: ops.Matrix(d.spread("rows", 2, (N, 1)) * d.normal("A", (N, N))), VECTOR),
    "RightMatrix": (lambda d: ops.RightMatrix(d.normal("A", (4, 4))), MATRIX),
    "Sparse": (_sparse, VECTOR),
    "Difference": (lambda d: ops.Difference(order=2), (N + 2,)),
    "Gradient": (lambda d: ops.Gradient(), (3, 3)),
    "Convolution": (lambda d: ops.Convolution(d.normal("kernel", (3,))), VECTOR),
    "FFT": (lambda d: ops.FFT(), VECTOR),
    "Wavelet": (lambda d: ops.Wavelet("db2", 1), VECTOR),
    "Mask": (lambda d: ops.Mask(~d.sometimes("hidden", VECTOR)), VECTOR),
    "Select": (lambda d: ops.Select([0, 1, 1, 2, 4, 4, 5, 7]), VECTOR),
    "Broadcast": (lambda d: ops.Broadcast(2), (4,)),
    "Reshape": (lambda d: ops.Reshape(MATRIX), VECTOR),
    "Transpose": (lambda d: ops.Transpose(), (4, 2)),
    "Stack": (lambda d: ops.Stack([ops.Difference(), d.normal("A", (4, 5))]), (5,)),
    "callable": (_callable, VECTOR),
}


def _regression(loss):
    def make(d, size):
        X, y = d.normal("X", (3 * size, size)) / size**0.5, d.normal("y", (3 * size,))
        return lambda x: jnp.sum(loss(X @ x, y))

    return make


def _exact_fit(d, size):
    X, truth = d.normal("X", (2 * size, size)), d.normal("truth", (size,))
    return lambda x: jnp.sum((X @ (x - truth)) ** 2) / 2


# Strictly convex functions of a flat x with no units, each with a map from normal numbers into its domain.
SMOOTH = {
    "least squares": (_exact_fit, lambda v: v),
    "logistic": (_regression(lambda scores, y: jax.nn.softplus(-jnp.sign(y) * scores)), lambda v: 2 * v),
    "poisson": (_regression(lambda scores, y: jnp.exp(2 + scores) - jnp.exp(2 + y) * scores), lambda v: v),
    "pseudo-huber": (_regression(lambda scores, y: jnp.hypot(0.1, scores - y)), lambda v: v),
    "exponential": (lambda d, size: lambda x: jnp.sum(jnp.exp(x)), lambda v: 3 * v),
    "flattening": (lambda d, size: lambda x: jnp.sum(jax.nn.softplus(-x)), lambda v: 5 + 2 * v),
    "quartic": (lambda d, size: lambda x: jnp.sum(x**4), lambda v: v),
    "log-sum-exp": (lambda d, size: lambda x: jax.nn.logsumexp(jnp.append(x, 0)), lambda v: v),
    "logarithm": (lambda d, size: lambda x: -jnp.sum(jnp.log(x)), jnp.exp),
    "entropy": (lambda d, size: lambda x: jnp.sum(x * jnp.log(x)), jnp.exp),
    "two barriers": (lambda d, size: lambda x: -jnp.sum(jnp.log1p(-(x**2))), jnp.tanh),
}

"""Problems built around a KKT point, so that their optimum is known.

A structure takes a `Draw` and gives an `Instance`. It is called in double precision to find the point, and again
with that point's `fitted` data to state the problem in the precision under test.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from jadmm import AtMost, Block, Problem, stack
from jadmm import functions as F
from jadmm import operators as ops
from tests.hunt.terms import DIMENSIONLESS, ENTRYWISE, FUNCTIONS, OPERATORS, SHAPES, SMOOTH, VECTOR, N

ROWS = 10
STRONGLY_CONVEX = ("least squares", "logarithm", "entropy", "two barriers", "poisson")


class Instance(NamedTuple):
    """A problem with its optimal `x` and `dual`.

    Attributes:
        row_units: The scaling of the rows.
        constant: A part of the objective that no x changes.
        units: The natural size of each variable, where the optimum may be 0 and so have none.
        x_units: The same for the first variable, if it is unique and the data fix it well.
        start: Where the solve starts, if not at 0.
        matrices: P, the cost, A and b of a small program over x ≥ 0.
    """

    problem: Problem
    fitted: Any
    x: Any = None
    dual: Any = None
    row_units: Any = 1.0
    constant: Any = 0.0
    is_inequality: bool = False
    units: Any = None
    x_units: Any = None
    start: Any = None
    matrices: Any = None


def _weight(d):
    return d.decades("objective", 6)


def _term(d, name, weight):
    """A function, its variable's shape and units, and a function that finds a point with a subgradient there."""
    shape = SHAPES.get(name, VECTOR)
    units = jnp.ones((), d.dtype) if name in DIMENSIONLESS else d.decades("unit", 4)
    units = units * d.spread("units", 3, shape) if name in ENTRYWISE else units
    weight = weight * d.spread("weight", 3, ())
    function = FUNCTIONS[name](d, weight, units)

    def pair():
        # Moreau: (v − prox(v)) / step is a subgradient at prox(v). A short v often gives 0.
        v, step = units * d.normal("v", shape) * d.spread("reach", 2, ()), units**2 / weight
        x = function.prox(v, step)
        return x, (v - x) / step

    return function, shape, units, pair


def _as_operator(matrix, shape):
    return ops.Matrix(matrix) if len(shape) == 1 else ops.Matrix(matrix) @ ops.Reshape(-1)


def synthesis(names, d, fitted=None, is_inequality=False):
    """Σ f_i(x_i) subject to Σ A_i x_i = b, or ≤ b, with each A_i bent by rank one to fit a multiplier."""
    weight, rows = _weight(d), d.decades("row", 4) * d.spread("rows", 3, (ROWS,))
    terms = [_term(d / i, name, weight) for i, name in enumerate(names)]
    x = dual = None
    if fitted is None:
        price = weight * d.normal("dual", (ROWS,))
        is_loose = is_inequality & d.sometimes("loose", (ROWS,), 0.4).at[0].set(False)
        price = jnp.where(is_loose, 0, jnp.abs(price) if is_inequality else price)
        x, matrices = [], []
        for i, (_, shape, units, pair) in enumerate(terms):
            point, slope = pair()
            size = math.prod(shape)
            matrix = (d / i).normal("A", (ROWS, size)) * (d / i).spread("columns", 1.5, (size,)) / jnp.ravel(units)
            matrices.append(matrix - jnp.outer(price, slope.ravel() + price @ matrix) / (price @ price))
            x.append(point)
        b = sum(matrix @ point.ravel() for matrix, point in zip(matrices, x, strict=True))
        b += is_loose * d.positive("room", (ROWS,)) * d.spread("far", 4, (ROWS,))
        fitted, dual = ([rows[:, None] * matrix for matrix in matrices], rows * b), price / rows
    matrices, b = fitted
    blocks = [Block(f, _as_operator(A, shape), shape=shape) for (f, shape, *_), A in zip(terms, matrices, strict=True)]
    return Instance(Problem(blocks, AtMost(b) if is_inequality else b), fitted, x, dual, rows, 0.0, is_inequality)


def _smooth(d, kind, shape, weight, by_entry=True):
    """A callable that still lacks its linear term, a point of its domain, its units, and a constant to add."""
    make, into_domain = SMOOTH[kind]
    units = d.decades("unit", 3) * (d.spread("units", 2, shape) if by_entry else 1)
    plain = make(d, math.prod(shape))
    constant = weight * jnp.where(d.sometimes("constant"), 10 ** (8 * d.uniform("constant size")), 0)
    return lambda x: weight * plain((x / units).ravel()), units * into_domain(d.normal("x", shape)), units, constant


def _tilted(smooth, tilt, constant):
    return lambda x: smooth(x) + jnp.vdot(tilt, x) + constant


def analysis(kind, operator, name, d, fitted=None):
    """g(x) + f(y) subject to Kx − y = b, with a linear term in g to fit a multiplier."""
    weight, row = _weight(d), d.decades("row", 4)
    make, shape = OPERATORS[operator]
    smooth, point, units, constant = _smooth(d / "smooth", kind, shape, weight, by_entry=False)
    plain = make(d / "operator")
    target = jax.eval_shape(plain, point)
    unit, own = d.decades("unit", 3), weight * d.spread("weight", 3, ())
    function = F.L1Norm(own / unit) if name == "L1Norm" else FUNCTIONS[name](d / "function", own, unit)
    gain = row * unit / units
    K = (lambda x: gain * plain(x)) if operator == "callable" else gain * plain
    x = dual = None
    if fitted is None:
        v = unit * d.normal("v", target.shape) + (1j * unit * d.normal("w", target.shape) if operator == "FFT" else 0)
        y = function.prox(v, unit**2 / own)
        x, dual = [point, y], (v - y) * own / unit**2 / row
        fitted = -jax.grad(lambda x: smooth(x) + jnp.vdot(dual, K(x)).real)(point), K(point) - row * y
    tilt, b = fitted
    first = Block(F.Zero(), K, smooth=_tilted(smooth, tilt, constant), shape=jax.ShapeDtypeStruct(shape, d.dtype))
    problem = Problem([first, Block(function, -row, shape=target.shape)], b)
    return Instance(problem, fitted, x, dual, 1.0, constant, x_units=units if kind in STRONGLY_CONVEX else None)


def composite(kind, name, domain, d, fitted=None, is_coupled=False, shape=VECTOR):
    """g(x) + f(x) on a domain, with no constraint."""
    weight, by_entry = _weight(d), name in ("Zero", *ENTRYWISE) and domain in (None, *ENTRYWISE)
    smooth, v, units, constant = _smooth(d / "smooth", kind, shape, weight, by_entry)
    function = FUNCTIONS[name](d / "function", weight * d.spread("weight", 3, ()), units)
    inside = domain and FUNCTIONS[domain](d / "domain", weight, units)
    x = None
    if fitted is None:
        step = 0.3 * units**2 / weight
        if domain is None and SMOOTH[kind][1] is not jnp.exp:
            point = function.prox(v, step)
            slope = (v - point) / step
        else:
            point = inside.prox(v) if inside else v
            slope = (v - point) / step + jax.grad(function)(point)
        x, fitted = [point], -slope - jax.grad(smooth)(point)
    cost = _tilted(smooth, fitted, constant)
    block = Block(
        function, smooth=None if is_coupled else cost, domain=inside, shape=jax.ShapeDtypeStruct(shape, d.dtype)
    )
    problem = Problem([block], smooth=(lambda x: cost(x[0])) if is_coupled else None)
    return Instance(problem, fitted, x, {}, 1.0, constant, x_units=units if kind in STRONGLY_CONVEX else None)


def program(is_quadratic, d, fitted=None):
    """A linear or quadratic program that may be degenerate, or have costs that forbid, or the optimum 0."""
    weight, rows = _weight(d), d.decades("row", 4) * d.spread("rows", 3, (5,))
    units = d.decades("unit", 4) * d.spread("units", 3, VECTOR)
    A = rows[:, None] * d.normal("A", (5, N)) * ~d.sometimes("zero", (5, N)) / units
    root = d.normal("root", (4, N)) / units * jnp.sqrt(weight * d.spread("curvature", 6, ()))
    x = dual = None
    if fitted is None:
        is_basic = (np.arange(N) < 5) & ~d.sometimes("degenerate", VECTOR, 0.1) & ~d.sometimes("origin", chance=0.1)
        x = [is_basic * units * d.positive("x", VECTOR) * d.spread("sizes", 2, VECTOR)]
        dual = weight * d.normal("dual", (5,)) * d.spread("prices", 3, (5,)) * ~d.sometimes("free", chance=0.1) / rows
        forbids = d.sometimes("forbids") & (np.arange(N) >= 6)
        reduced = ~is_basic * weight / units * d.positive("reduced", VECTOR)
        cost = jnp.where(forbids, reduced * 10 ** (20 * d.uniform("fine")), reduced) - dual @ A
        fitted = cost - is_quadratic * root.T @ (root @ x[0]), A @ x[0]
    cost, b = fitted
    function = F.Quadratic(root.T @ root, cost) if is_quadratic else F.Linear(cost)
    problem, P = Problem([Block(function, A, domain=F.NonNegative())], b), is_quadratic * root.T @ root
    return Instance(problem, fitted, x, dual, rows, matrices=(P, cost, A, b))


def exact_fit(name, d, fitted=None):
    """A loss on the residual of a system that has a solution, or nearly: the optimum is 0 or tiny."""
    weight, row = _weight(d), d.decades("row", 4)
    units = d.decades("unit", 4) * d.spread("units", 3, (5,))
    function, _, scale, _ = _term(d / "loss", name, weight)
    x = dual = None
    if fitted is None:
        v = scale * d.normal("v", VECTOR) * 10 ** (-12 * d.uniform("noise")) * ~d.sometimes("exact")
        residual = function.prox(v, scale**2 / weight)
        price = (v - residual) * weight / scale
        matrix = d.normal("A", (N, 5))
        matrix = scale[:, None] * (matrix - jnp.outer(price, price @ matrix) / (price @ price + 1e-300)) / units
        x, dual = [units * d.normal("x", (5,)), residual], -price / scale / row
        fitted = row * matrix, row * (matrix @ x[0] + residual)
    problem = Problem([Block(F.Zero(), fitted[0]), Block(function, row)], fitted[1])
    return Instance(problem, fitted, x, dual, scale, units=[units, scale])


def consensus(d, fitted=None):
    """A stack of least-squares agents that agree on a sparse vector, which is often 0."""
    weight, unit = _weight(d), d.decades("unit", 4)
    matrices = d.normal("A", (3, N + 2, N)) * d.spread("agents", 2, (3, 1, 1)) * jnp.sqrt(weight) / unit
    penalty = F.L1Norm(weight / unit * d.decades("weight", 1.5))
    x = dual = None
    if fitted is None:
        v, step = unit * d.normal("v", VECTOR), unit**2 / weight
        z, shares = penalty.prox(v, step), d.normal("shares", (3, N)) * weight / unit
        x, dual = [jnp.tile(z, (3, 1)), z], shares - shares.mean(axis=0) + (v - penalty.prox(v, step)) / step / 3
        fitted = jax.vmap(lambda A, price: A @ (z + jnp.linalg.solve(A.T @ A, price)))(matrices, dual)
    agents = stack(lambda A, b: Block(F.LeastSquares(A, b)), matrices, fitted, separate=True)
    return Instance(Problem([agents, Block(penalty, -ops.Broadcast(3))], 0.0), fitted, x, dual, x_units=unit)


def _binary(values):
    """The nearest powers of two, by which any precision multiplies exactly."""
    return 2 ** jnp.round(jnp.log2(values))


def _eighths(values):
    return jnp.round(8 * values) / 8


def flat_program(is_split, d, fitted=None):
    """A linear program whose solutions fill a ray, with a start far along it. A split free variable makes one."""
    weight, rows = _weight(d), d.decades("row", 4) * d.spread("rows", 3, (5,))
    units = _binary(d.decades("unit", 4) * d.spread("units", 2, VECTOR))
    ray = np.array([0, 0, 0, 0, 1, 1, 0, 0] if is_split else [1, 2, 0, 1, 1, 1, 0, 0], d.dtype)
    x = dual = None
    if fitted is None:
        A = d.normal("A", (5, N))
        A = rows[:, None] * A.at[:, 5].set(-A[:, :5] @ ray[:5]) / units
        x, dual = [(np.arange(N) < 5) * units * d.positive("x", VECTOR)], weight * d.normal("dual", (5,)) / rows
        fitted = A, (np.arange(N) > 5) * weight / units * d.positive("reduced", VECTOR) - dual @ A, A @ x[0]
    A, cost, b = fitted
    start = [units * (d.positive("start", VECTOR) + ray * 10 ** (20 * d.uniform("far")))]
    return Instance(Problem([Block(F.Linear(cost), A, domain=F.NonNegative())], b), fitted, x, dual, rows, start=start)


def network(nodes, d, fitted=None):
    """Least-cost flow: sparse, of deficient rank, and degenerate in both the flows and the prices."""
    generator, edges = np.random.default_rng(0), 3 * nodes
    tails = np.arange(edges) % nodes
    heads = (tails + np.r_[np.ones(nodes, int), generator.integers(2, nodes, edges - nodes)]) % nodes
    rows, units = (
        d.decades("row", 4) * d.spread("rows", 2, (nodes,)),
        d.decades("unit", 4) * d.spread("units", 2, (edges,)),
    )
    x = dual = None
    if fitted is None:
        values = jnp.concatenate([rows[tails] / units, -rows[heads] / units])
        A = jnp.zeros((nodes, edges)).at[np.r_[tails, heads], np.tile(np.arange(edges), 2)].set(values)
        is_used, weight = d.sometimes("used", (edges,), 0.25), _weight(d)
        x, dual = [is_used * units * d.positive("x", (edges,))], weight * d.normal("dual", (nodes,)) / rows
        reduced = ~is_used * ~d.sometimes("tie", (edges,), 0.1) * weight / units * d.positive("reduced", (edges,))
        fitted = values, reduced - dual @ A, A @ x[0]
    values, cost, b = fitted
    A = ops.Sparse(BCOO((values, np.c_[np.r_[tails, heads], np.tile(np.arange(edges), 2)]), shape=(nodes, edges)))
    return Instance(Problem([Block(F.Linear(cost), A, domain=F.NonNegative())], b), fitted, x, dual, rows)


def baseline(decades, d, fitted=None):
    """Least squares with a column of ones and one on a large baseline."""
    level, unit = _binary(10 ** (decades * d.uniform("level"))), _binary(d.decades("unit", 3))
    x = dual = None
    if fitted is None:
        A, w = _eighths(d.normal("A", (20, 4))).at[:, 0].set(1), d.normal("w", (4,))
        residual = (noise := d.normal("noise", (20,))) - A @ jnp.linalg.lstsq(A, noise)[0]
        x, dual = [w.at[0].add(-level * w[1]) * unit, residual], -residual
        fitted = A.at[:, 1].add(level) / unit, A @ w + residual
    problem = Problem([Block(F.Zero(), fitted[0]), Block(F.SquaredL2Norm(), 1.0)], fitted[1])
    return Instance(problem, fitted, x, dual, x_units=unit * jnp.ones(4, d.dtype).at[0].set(level))


def tiny_rows(d, fitted=None):
    """The nearest point of a polyhedron, some of whose rows are tiny, from a start that may be far away."""
    rows, unit = (
        jnp.where(d.sometimes("tiny", (5,), 0.4), 10 ** (-14 * d.uniform("size", (5,))), 1),
        d.decades("unit", 3),
    )
    x = dual = None
    if fitted is None:
        A, is_active = d.normal("A", (5, N)), ~d.sometimes("loose", (5,))
        point, price = d.normal("x", VECTOR), is_active * d.positive("price", (5,))
        x, dual = [unit * point], unit * price / rows
        fitted = rows[:, None] * A, unit * rows * (A @ point + ~is_active), unit * (point + price @ A)
    A, b, centre = fitted
    start = [unit * d.normal("start", VECTOR) * 10 ** (10 * d.uniform("far")) * d.sometimes("warm")]
    problem = Problem([Block(F.LeastSquares(1.0, centre), A)], AtMost(b))
    return Instance(problem, fitted, x, dual, rows, is_inequality=True, x_units=unit, start=start)


def hidden_constant(is_curved, d, fitted=None):
    """Costs on a simplex with a large common part, which the multiplier cancels."""
    weight, level = _binary(_weight(d)), _binary(10 ** (5 * d.uniform("level")))
    costs = jnp.argsort(d.normal("order", VECTOR)).astype(d.dtype) / 4
    x = [jax.nn.softmax(-costs) if is_curved else (costs == 0).astype(d.dtype)]
    dual = -weight * (level + is_curved * (1 - jax.nn.logsumexp(-costs)))[None]
    function = F.PlusLinear(F.Entropy(weight) if is_curved else F.NonNegative(), weight * (level + costs))
    return Instance(Problem([Block(function, np.ones((1, N), d.dtype))], 1.0), (), x, dual, x_units=1 / N)


PAIRS = [
    ("L1Norm", "SquaredL2Norm", "Box"),
    ("ElasticNet", "Simplex"),
    ("Quantile", "L2Ball"),
    ("Poisson", "TotalVariation1D"),
    ("Entropy", "Linear"),
    ("LogBarrier", "GroupNorm"),
    ("NonNegative", "LeastSquares"),
    ("LInfBall", "NuclearNorm"),
    ("PlusQuadratic", "SecondOrderCone"),
    ("Shifted", "Zero"),
    ("Logistic", "SparseGroupNorm"),
    ("Hinge", "Quadratic"),
    ("SquaredHinge", "SortedL1Norm"),
    ("Fantope", "L21Norm"),
    ("Point", "L2Norm", "Huber"),
    ("LInfNorm", "CappedSimplex"),
    ("FusedLasso", "HalfSpace"),
    ("SquaredKSupportNorm", "AffineSet"),
    ("SpectralNorm", "Hyperplane"),
    ("UnfoldedNuclearNorm", "L1Ball"),
    ("TensorNuclearNorm", "Conjugate"),
    ("NegativeLogDet", "Custom"),
    ("NuclearBall", "MoreauEnvelope"),
    ("PSDCone", "PlusLinear"),
    ("Distance", "Separable"),
    ("Batched", "Precomposed", "Smooth"),
    ("LogPoisson", "L1Norm"),
    ("ExponentialCone", "Linear"),
    ("PowerCone", "SquaredL2Norm"),
]
ANALYSES = [
    ("logarithm", "Identity", "L2Norm"),
    ("exponential", "Diagonal", "L1Norm"),
    ("poisson", "Matrix", "Box"),
    ("logistic", "RightMatrix", "NuclearNorm"),
    ("pseudo-huber", "Sparse", "NonNegative"),
    ("least squares", "Difference", "L1Norm"),
    ("entropy", "Gradient", "L21Norm"),
    ("quartic", "Convolution", "L2Ball"),
    ("least squares", "FFT", "L1Norm"),
    ("least squares", "Wavelet", "L1Norm"),
    ("flattening", "Mask", "SquaredL2Norm"),
    ("logistic", "Select", "GroupNorm"),
    ("two barriers", "Broadcast", "Quantile"),
    ("log-sum-exp", "Reshape", "L21Norm"),
    ("poisson", "Transpose", "L2Norm"),
    ("exponential", "Stack", "Huber"),
    ("least squares", "callable", "L1Norm"),
]
COMPOSITES = [
    ("exponential", "Zero", None),
    ("poisson", "L1Norm", None),
    ("flattening", "L1Norm", None),
    ("least squares", "L1Norm", "Box"),
    ("logistic", "L1Norm", "L2Ball"),
    ("logarithm", "Zero", "LInfBall"),
    ("entropy", "L2Norm", None),
    ("quartic", "GroupNorm", "Simplex"),
]
STRUCTURES = {
    **{" + ".join(names): functools.partial(synthesis, names) for names in PAIRS},
    "inequalities": functools.partial(synthesis, ("ElasticNet", "Box"), is_inequality=True),
    **{f"{parts[0]} + {parts[2]} of {parts[1]}": functools.partial(analysis, *parts) for parts in ANALYSES},
    **{
        f"{parts[0]} + {parts[1]} on {parts[2] or 'everything'}": functools.partial(composite, *parts)
        for parts in COMPOSITES
    },
    "coupled log-sum-exp": functools.partial(composite, "log-sum-exp", "ElasticNet", None, is_coupled=True),
    # These have too many variables for a Hessian.
    "large exponential": functools.partial(composite, "exponential", "ElasticNet", None, shape=(602,)),
    "large flattening": functools.partial(composite, "flattening", "Zero", None, shape=(602,)),
    "large logarithm": functools.partial(composite, "logarithm", "Zero", "NonNegative", shape=(602,)),
    "linear program": functools.partial(program, False),
    "quadratic program": functools.partial(program, True),
    **{f"exact fit, {name}": functools.partial(exact_fit, name) for name in ("SquaredL2Norm", "L1Norm")},
    "consensus": consensus,
    "split free variable": functools.partial(flat_program, True),
    "ray of solutions": functools.partial(flat_program, False),
    "small network": functools.partial(network, 12),
    "large network": functools.partial(network, 110),  # ADMM goes first
    "large baseline": functools.partial(baseline, 5),
    "huge baseline": functools.partial(baseline, 12.5),
    "tiny rows": tiny_rows,
    "hidden constant, entropy": functools.partial(hidden_constant, True),
    "hidden constant, vertex": functools.partial(hidden_constant, False),
}
DOUBLE_ONLY = {"huge baseline"}  # single precision cannot hold their data

"""Linear and quadratic programs."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jadmm import functions as F
from jadmm._core import Numeric, epsilon, is_traced, namespace, to_array
from jadmm._expressions import Constraint, Variable, minimize
from jadmm._problem import Problem, blaming
from jadmm.models._data import as_matrix, as_real
from jadmm.models._fitting import within_bounds
from jadmm.operators._types import Data


def linear_program(
    c: Data,
    A: Data | None = None,
    lower: Numeric = None,
    upper: Numeric = None,
    *,
    x_lower: Numeric = None,
    x_upper: Numeric = None,
) -> Problem:
    """Minimise ⟨c, x⟩ subject to lower ≤ Ax ≤ upper and x_lower ≤ x ≤ x_upper. Gives `x["x"]`.

    Each bound is a number or a vector, may be infinite, and by default is: x is free unless `x_lower` says otherwise.
    A row with equal bounds is an equation. The multipliers `dual["rows"]` and `dual["bounds"]` are positive at an upper
    bound and negative at a lower one, so that c + Aᵀ·rows + bounds = 0. Each is there if one of its bounds was given.

    Args:
        c: The costs.
        A: A dense or sparse matrix.
        lower: The least value of each row of Ax.
        upper: The greatest.
        x_lower: The least value of each entry of x.
        x_upper: The greatest.

    Example:
        >>> solution = solve(models.linear_program([-1, -2], [[1, 1]], upper=4, x_lower=0, x_upper=[np.inf, 3]))
        >>> solution.x["x"].round(3).tolist(), solution.dual["rows"].round(3).tolist()
        ([1.0, 3.0], [1.0])
    """
    c = as_real("c", c, 1)
    x = Variable("x", c.shape)
    return minimize(F.Linear(c)(x), _polyhedron(x, A, lower, upper, x_lower, x_upper))


def quadratic_program(
    P: Data,
    q: Data,
    A: Data | None = None,
    lower: Numeric = None,
    upper: Numeric = None,
    *,
    x_lower: Numeric = None,
    x_upper: Numeric = None,
) -> Problem:
    """Minimise ½xᵀPx + ⟨q, x⟩ subject to lower ≤ Ax ≤ upper and x_lower ≤ x ≤ x_upper. Gives `x["x"]`.

    P is positive semidefinite, dense or sparse, and holds both of its triangles. The constraints and their multipliers
    are as in `linear_program`.

    Stellato, Banjac, Goulart, Bemporad and Boyd, "OSQP: an operator splitting solver for quadratic programs".

    Example:
        >>> problem = models.quadratic_program(np.eye(2), [-1, 0], [[1, 1]], 1, 1, x_lower=0)
        >>> problem.objective({"x": [1.0, 0.0]}).tolist()
        -0.5
    """
    q = as_real("q", q, 1)
    x = Variable("x", q.shape, float)
    if (shape := as_matrix("P", P)[1].shape) != 2 * q.shape:
        raise ValueError(f"P has shape {shape}, but q has {len(q)} entries")
    if _is_one_triangle(P):
        raise ValueError("P holds one triangle, which would count half; pass the symmetric P + P.T − diag(P)")
    return minimize(F.Quadratic(P, q)(x), _polyhedron(x, A, lower, upper, x_lower, x_upper))


def optimal_transport(a: Data, b: Data, cost: Data, *, entropy: Numeric = None) -> Problem:
    """Minimise ⟨cost, P⟩ + entropy·Σ P log P subject to P·1 = a, Pᵀ·1 = b and P ≥ 0. Gives the plan `x["P"]`.

    The potentials of the dual problem are −`dual["a"]` and −`dual["b"]`.

    Peyré and Cuturi, "Computational optimal transport".

    Args:
        a: The m masses to send.
        b: The n masses to receive. Their total is that of `a`; a difference as small as rounding is scaled away.
        cost: The m × n costs of moving a unit of mass.
        entropy: The weight of the entropy, which spreads the plan; by default there is none.

    Example:
        >>> problem = models.optimal_transport([0.5, 0.5], [0.25, 0.75], [[0, 1], [1, 0]])
        >>> problem.objective({"P": [[0.25, 0.25], [0.0, 0.5]]}).tolist()
        0.25
    """
    a, b, cost = as_real("a", a, 1), as_real("b", b, 1), as_real("cost", cost, 2)
    if cost.shape != (len(a), len(b)):
        raise ValueError(f"cost has shape {cost.shape}, but a and b have {len(a)} and {len(b)} entries")
    for name, masses in {"a": a, "b": b}.items():
        if not is_traced(masses) and (masses.min() < 0 or not masses.any()):
            raise ValueError(f"{name} must be non-negative and not all zero, but its least is {masses.min()}")
    # Histograms are often normalised in single precision, whatever they are stored in.
    a, b = (masses.astype(jnp.result_type(a, b, cost)) for masses in (a, b))
    ratio = a.sum() / b.sum()
    is_balanced = abs(ratio - 1) <= 100 * epsilon(np.float32)
    if not is_traced(is_balanced) and not is_balanced:
        raise ValueError(f"a and b must have one total, but have {a.sum():.8g} and {b.sum():.8g}; normalise them")
    b = namespace(ratio).where(is_balanced, ratio, 1) * b
    P = Variable("P", cost.shape)
    spread = 0.0 if entropy is None else F.Entropy(entropy)(P)
    return minimize(F.Linear(cost)(P) + spread, {"a": P.sum(axis=1) == a, "b": P.sum(axis=0) == b, "bounds": P >= 0})


def _polyhedron(
    x: Variable, A: Data | None, lower: Numeric, upper: Numeric, x_lower: Numeric, x_upper: Numeric
) -> dict[str, Constraint]:
    if (A is None) != (lower is None and upper is None):
        raise ValueError("A needs `lower` or `upper`, and they need A; the bounds on x are `x_lower` and `x_upper`")
    with blaming("x_lower and x_upper"):
        bounds = within_bounds(x, x_lower, x_upper)
    if A is None or np.shape(A) == (0, x.size):
        return bounds
    operator, matrix = as_matrix("A", A)
    if matrix.shape[1] != x.size:
        raise ValueError(f"A has shape {matrix.shape}, but x has {x.size} entries")
    with blaming("lower and upper"):
        return within_bounds(operator(x), lower, upper, "rows") | bounds


def _is_one_triangle(P: Data) -> bool:
    """Whether P is known to be in the form that some solvers take, with entries on one side of its diagonal only."""
    if is_traced(P) or hasattr(P, "nse"):
        return False
    rows, columns = (P if scipy.sparse.issparse(P) else np.asarray(to_array(P))).nonzero()  # type: ignore[union-attr]
    return bool((rows < columns).any() != (rows > columns).any())

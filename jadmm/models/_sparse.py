"""Sparse recovery and regression.

`A` is anything that a `Block` takes as its operator. Only a callable needs the `shape` of x.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from jax import Array

from jadmm import functions as F
from jadmm import operators as ops
from jadmm._core import Numeric, PyTree, safe_sqrt, to_array
from jadmm._problem import Block, Problem
from jadmm.models._centring import centred
from jadmm.models._data import as_data, as_map, as_sample_weights
from jadmm.models._fitting import Loss, error_term, fit, require_penalty, weighted_loss
from jadmm.operators._callable import OperatorLike
from jadmm.operators._types import Data, Integers


def sparse_regression(
    A: OperatorLike,
    b: Data,
    penalty: F.Function,
    *,
    loss: Loss = "squared",
    transform: OperatorLike | None = None,
    shape: PyTree = None,
    intercept: bool = False,
    sample_weight: Data | None = None,
) -> Problem:
    """Minimise loss(b − Ax) + penalty(Wx). Gives `x["x"]`.

    Lu, Feng, Yan and Lin, "A unified alternating direction method of multipliers by majorization
    minimization", Table 5.

    Args:
        A: A dense or sparse matrix, an operator or a linear callable.
        b: The measurements.
        penalty: A function with its weight, such as `F.L1Norm(lam)`, `F.GroupNorm(groups, lam)`,
            `F.ElasticNet(l1, l2)`, `F.FusedLasso(l1, tv)` or `F.SquaredKSupportNorm(k, lam)`.
        loss: "squared" for ½‖·‖², "l1", "l21", any function, or "exact" for Ax = b.
        transform: The operator W, by default the identity. With one, `x["y"]` is Wx.
        shape: The shape of x, where `A` does not show it.
        intercept: Whether to add an unpenalised constant to each row of Ax. It is `x["intercept"]`.
        sample_weight: A weight for each row of b, so that k counts as k copies of the row.

    Example:
        >>> problem = models.sparse_regression(np.ones((2, 3)), [1, 2], F.ElasticNet(0.1, 1.0), loss="l1")
        >>> jax.tree.map(np.shape, problem.zeros())
        {'e': (2,), 'x': (3,)}
    """
    require_penalty(penalty)

    def build(A: ops.Operator, b: Array) -> Problem:
        constant: ops.Operator | None = ops.Broadcast(len(b)) if intercept else None
        misfit = loss
        if sample_weight is not None:
            weights = as_sample_weights(sample_weight, len(b), b.dtype).reshape(-1, *[1] * (b.ndim - 1))
            misfit, factors = weighted_loss(loss, weights)
            if factors is not None:
                rows = ops.Diagonal(factors)
                A, b, constant = rows @ A, factors * b, constant and rows @ constant
        errors = error_term("e", misfit, 1.0, b.ndim)
        if transform is not None:
            return fit("x", F.Zero(), A, b, errors, {"y": (penalty, as_map("transform", transform))}, shape, constant)
        if misfit == "squared" and not intercept:
            return Problem({"x": Block(penalty, smooth=F.LeastSquares(A, b), shape=shape)})
        return fit("x", penalty, A, b, errors, shape=shape, intercept=constant)

    return centred(build, as_map("A", A), A, sample_weight, intercept, as_data("b", b), b)


def basis_pursuit(A: OperatorLike, b: Data, *, shape: PyTree = None) -> Problem:
    """Minimise ‖x‖₁ subject to Ax = b. Gives `x["x"]`.

    Chen, Donoho and Saunders, "Atomic decomposition by basis pursuit".

    Example:
        >>> solve(models.basis_pursuit([[1.0, 2.0]], [2.0])).x["x"].round(3).tolist()
        [0.0, 1.0]
    """
    return sparse_regression(A, b, F.L1Norm(), loss="exact", shape=shape)


def basis_pursuit_denoising(A: OperatorLike, b: Data, delta: Numeric, *, shape: PyTree = None) -> Problem:
    """Minimise ‖x‖₁ subject to ‖Ax − b‖₂ ≤ delta. Gives `x["x"]`.

    Candès, Romberg and Tao, "Stable signal recovery from incomplete and inaccurate measurements".

    Example:
        >>> problem = models.basis_pursuit_denoising(np.ones((2, 3)), [1, 2], delta=1.0)
        >>> jax.tree.map(np.shape, problem.zeros())
        {'e': (2,), 'x': (3,)}
    """
    return sparse_regression(A, b, F.L1Norm(), loss=F.L2Ball(delta), shape=shape)


def lasso(
    A: OperatorLike,
    b: Data,
    lam: Numeric,
    *,
    shape: PyTree = None,
    intercept: bool = False,
    sample_weight: Data | None = None,
) -> Problem:
    """Minimise ½‖Ax − b‖² + lam·‖x‖₁, where `lam` may hold a weight for each entry. Gives `x["x"]`.

    `intercept` and `sample_weight` are as in `sparse_regression`.

    Tibshirani, "Regression shrinkage and selection via the lasso".

    Example:
        >>> solve(models.lasso(np.eye(3), [3.0, 0.5, -2.0], 1.0)).x["x"].round(3).tolist()
        [2.0, 0.0, -1.0]
    """
    return sparse_regression(A, b, F.L1Norm(lam), shape=shape, intercept=intercept, sample_weight=sample_weight)


def trace_lasso(
    A: Data,
    b: Data,
    lam: Numeric = 1.0,
    *,
    loss: Loss = "squared",
    intercept: bool = False,
    sample_weight: Data | None = None,
) -> Problem:
    """Minimise loss(b − Ax) + lam·‖A Diag(x)‖*, for a matrix A. Gives `x["x"]`.

    `intercept` and `sample_weight` are as in `sparse_regression`.

    Grave, Obozinski and Bach, "Trace lasso: a trace norm regularization for correlated designs".

    Example:
        >>> problem = models.trace_lasso(np.ones((2, 3)), [1, 2], loss="l1")
        >>> jax.tree.map(np.shape, problem.zeros())
        {'e': (2,), 'x': (3,), 'y': (2, 3)}
    """
    table = as_data("A", A, 2)
    as_data("b", b, 1)
    if sample_weight is not None:  # a sample counts in the penalty too, which depends on A through AᴴA
        table = safe_sqrt(as_sample_weights(sample_weight, len(table), table.dtype))[:, None] * table
    scale_columns = ops.Diagonal(table) @ ops.Broadcast(len(table))
    return sparse_regression(
        to_array(A),
        b,
        F.NuclearNorm(lam),
        loss=loss,
        transform=scale_columns,
        intercept=intercept,
        sample_weight=sample_weight,
    )


def l1_analysis(A: OperatorLike, b: Data, T: OperatorLike, delta: Numeric = None, *, shape: PyTree = None) -> Problem:
    """Minimise ‖Tx‖₁ subject to ‖Ax − b‖₂ ≤ delta, or to Ax = b for None. Gives `x["x"]`, and Tx as `x["y"]`.

    Yang, Li, Xie and Yang, "Alternating direction method for separable variables under pair-wise
    constraints", (3.2).

    Example:
        >>> problem = models.l1_analysis(np.ones((2, 5)), [1, 2], ops.Difference(order=2), delta=1.0)
        >>> jax.tree.map(np.shape, problem.zeros())
        {'e': (2,), 'x': (5,), 'y': (3,)}
    """
    loss: Loss = "exact" if delta is None else F.L2Ball(delta)
    return sparse_regression(A, b, F.L1Norm(), loss=loss, transform=as_map("T", T), shape=shape)


def norm_regression(
    A: OperatorLike,
    b: Data,
    W: OperatorLike,
    mu: Numeric,
    *,
    p: float = 1,
    q: float = 2,
    shape: PyTree = None,
    intercept: bool = False,
    sample_weight: Data | None = None,
) -> Problem:
    """Minimise ‖Wx‖_p + mu·‖Ax − b‖_q, for p and q among 1, 2 and `inf`. Gives `x["x"]`, and Wx as `x["y"]`.

    `intercept` and `sample_weight` are as in `sparse_regression`.

    Yang, Li, Xie and Yang, "Alternating direction method for separable variables under pair-wise
    constraints", (3.16).

    Example:
        >>> problem = models.norm_regression(np.ones((2, 3)), [1, 2], np.eye(3), 10.0, p=np.inf, q=1)
        >>> jax.tree.map(np.shape, problem.zeros())
        {'e': (2,), 'x': (3,), 'y': (3,)}
    """
    norms: dict[float, Callable[..., F.Function]] = {1: F.L1Norm, 2: F.L2Norm, math.inf: F.LInfNorm}
    if p not in norms or q not in norms:
        raise ValueError(f"p and q must be 1, 2 or inf, not {p!r} and {q!r}; sparse_regression takes any functions")
    return sparse_regression(
        A,
        b,
        norms[p](),
        loss=norms[q](mu),
        transform=as_map("W", W),
        shape=shape,
        intercept=intercept,
        sample_weight=sample_weight,
    )


def source_localization(A: OperatorLike, B: Data, mu: Numeric) -> Problem:
    """Minimise mu·Σ_j ‖row j of X‖₂ + ‖AX − B‖₁ over real or complex X. Gives `x["X"]`.

    A has a row for each sensor and a column for each possible source; B has a column for each snapshot.

    Yang, Li, Xie and Yang, "Alternating direction method for separable variables under pair-wise
    constraints", (3.25).

    Example:
        >>> problem = models.source_localization(np.full((4, 9), 1j), np.ones((4, 2)), 0.8)
        >>> jax.tree.map(np.shape, problem.zeros())
        {'E': (4, 2), 'X': (9, 2)}
    """
    return fit("X", F.L21Norm(mu, axis=1), as_map("A", A), as_data("B", B, 2), {"E": F.L1Norm()})


def total_variation(y: Data, lam: Numeric, *, isotropic: bool = True, axes: Integers | None = None) -> Problem:
    """Minimise ½‖x − y‖² + lam·Σ_p ‖(∇x)_p‖, for a signal, an image or a volume. Gives `x["x"]`.

    Rudin, Osher and Fatemi, "Nonlinear total variation based noise removal algorithms".

    Args:
        y: The noisy array.
        lam: The weight, in the units of `y`.
        isotropic: Whether the norm of the forward differences at a point p is ℓ2 or ℓ1.
        axes: The axes to differentiate along, by default all. Use (0, 1) for a colour image.

    Example:
        >>> problem = models.total_variation(np.ones((8, 8, 3), np.uint8), 20.0, axes=(0, 1))
        >>> jax.tree.map(np.shape, problem.zeros())
        {'gradient': (2, 8, 8, 3), 'x': (8, 8, 3)}
    """
    y = as_data("y", y)
    blocks = {
        "x": Block(F.LeastSquares(1.0, y), ops.Gradient(axes)),
        "gradient": Block(F.L21Norm(lam, axis=0) if isotropic else F.L1Norm(lam), -1.0),
    }
    return Problem(blocks, rhs=0.0)

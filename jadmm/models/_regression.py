"""Linear models of counts and of quantiles.

Samples are the rows of X, which stays sparse if it comes sparse.
"""

from __future__ import annotations

from jax import ShapeDtypeStruct

from jadmm import functions as F
from jadmm._core import Numeric, is_traced
from jadmm._expressions import minimize
from jadmm._problem import Problem
from jadmm.models._centring import centred
from jadmm.models._data import as_loss_weights, as_matrix, as_targets, host
from jadmm.models._fitting import linear_model
from jadmm.operators import Operator
from jadmm.operators._types import Data


def poisson_regression(
    X: Data, y: Data, penalty: F.Function | None = None, *, intercept: bool = True, sample_weight: Data | None = None
) -> Problem:
    """Minimise Σ_i (μ_i − y_i + y_i log(y_i / μ_i)) + penalty(w), for the means μ = exp(Xw + intercept).

    The sum is half the deviance. Gives `x["w"]` and `x["intercept"]`.

    Nelder and Wedderburn, "Generalized linear models".

    Args:
        X: A dense or sparse matrix with the samples in its rows.
        y: Counts, or any non-negative numbers. For counts over unequal exposures, pass `counts / exposure` here and
            `exposure` as `sample_weight`.
        penalty: A function with its weight, such as `F.L1Norm(lam)` or `F.SquaredL2Norm(lam)`; by default none.
        intercept: Whether to fit one. It is not penalised.
        sample_weight: A weight for each sample, so that k counts as k copies of it.

    Example:
        >>> x = solve(models.poisson_regression([[0.0], [1.0]], [2, 6])).x
        >>> np.exp([x["intercept"], *x["w"]]).round(2).tolist()
        [2.0, 3.0]
    """
    operator, table = as_matrix("X", X)
    counts, weights = as_targets(y, table.shape[0]), as_loss_weights(sample_weight, table)
    if not is_traced(counts) and counts.min() < 0:
        raise ValueError(f"y must hold non-negative counts, but its least is {counts.min()}")
    if intercept and not is_traced((counts, weights)) and not (counts * host(weights)).any():
        raise ValueError("y holds only zeros, so the best intercept is infinite")

    def build(operator: Operator) -> Problem:
        scores, cost = linear_model(operator, ShapeDtypeStruct(table.shape[1:], table.dtype), penalty, intercept)
        return minimize(cost + F.LogPoisson(counts, weights)(scores))

    return centred(build, operator, X, sample_weight, intercept)


def quantile_regression(
    X: Data,
    y: Data,
    level: Numeric = 0.5,
    penalty: F.Function | None = None,
    *,
    intercept: bool = True,
    sample_weight: Data | None = None,
) -> Problem:
    """Minimise Σ_i max(level·r_i, (level − 1)·r_i) + penalty(w), for r = y − Xw − intercept.

    Gives `x["w"]` and `x["intercept"]`.

    Koenker and Bassett, "Regression quantiles".

    Args:
        X: A dense or sparse matrix with the samples in its rows.
        y: The observations.
        level: The share of them that the fit leaves below it: 0.5 for the median.
        penalty: A function with its weight, such as `F.L1Norm(lam)`; by default none.
        intercept: Whether to fit one. It is not penalised.
        sample_weight: A weight for each sample, so that k counts as k copies of it.

    Example:
        >>> problem = models.quantile_regression(np.eye(4, 3), [1, 2, 3, 4], 0.9, F.L1Norm(0.1))
        >>> problem.objective({"w": np.zeros(3), "intercept": 4.0}).round(3).tolist()
        0.6
    """
    operator, table = as_matrix("X", X)

    def build(operator: Operator, targets: Numeric) -> Problem:
        scores, cost = linear_model(operator, ShapeDtypeStruct(table.shape[1:], table.dtype), penalty, intercept)
        return minimize(cost + F.Quantile(level, as_loss_weights(sample_weight, table))(targets - scores))

    return centred(build, operator, X, sample_weight, intercept, as_targets(y, table.shape[0]), y)

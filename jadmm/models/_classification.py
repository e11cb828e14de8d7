"""Linear classifiers.

Samples are the rows of X, which stays sparse if it comes sparse. Labels are 0/1, −1/+1 or booleans.
"""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.experimental.sparse import BCOO

from jadmm import functions as F
from jadmm import operators as ops
from jadmm._core import Numeric, is_traced, namespace
from jadmm._expressions import minimize
from jadmm._problem import Block, Problem, stack
from jadmm.functions._roots import softplus
from jadmm.models._centring import centred
from jadmm.models._data import Groups, as_groups, as_loss_weights, as_matrix, as_signs, host
from jadmm.models._distributed import agreement
from jadmm.models._fitting import linear_model, require_penalty
from jadmm.operators._types import Data


def sparse_logistic(
    X: Data,
    y: Data,
    lam: Numeric = 1.0,
    *,
    penalty: F.Function | None = None,
    intercept: bool = True,
    sample_weight: Data | None = None,
) -> Problem:
    """Minimise Σ_i log(1 + exp(−y_i (⟨X_i, w⟩ + intercept))) + lam·‖w‖₁. Gives `x["w"]` and `x["intercept"]`.

    Koh, Kim and Boyd, "An interior-point method for large-scale ℓ1-regularized logistic regression".

    Args:
        X: A dense or sparse matrix with the samples in its rows.
        y: Labels 0/1, −1/+1 or booleans.
        lam: A number, or one weight for each feature.
        penalty: What replaces ‖w‖₁, such as `F.ElasticNet(l1, l2)`. It may also be passed in the place of `lam`.
        intercept: Whether to fit one. The loss then couples two blocks, which `ADA`, `VariableSplitting`
            and `PairwiseADMM` do not take.
        sample_weight: A weight for each sample, so that k counts as k copies of it.

    Example:
        >>> problem = models.sparse_logistic(np.eye(4, 3), [1, 0, 0, 1], 0.5)
        >>> jax.tree.map(np.shape, problem.zeros())
        {'intercept': (), 'w': (3,)}
    """
    operator, signs, weights, w = _samples(X, y, sample_weight, intercept)
    if penalty is None:
        penalty = lam if isinstance(lam, F.Function) else F.L1Norm(lam)
    else:
        require_penalty(penalty)
        penalty = lam * penalty

    def build(operator: ops.Operator) -> Problem:
        if not intercept:
            return Problem({"w": Block(penalty, smooth=lambda w: _loss(operator(w), signs, weights), shape=w)})
        blocks = {"w": Block(penalty, shape=w), "intercept": Block(shape=())}
        return Problem(blocks, smooth=lambda x: _loss(operator(x["w"]) + x["intercept"], signs, weights))

    return centred(build, operator, X, sample_weight, intercept)


def linear_svm(
    X: Data,
    y: Data,
    C: Numeric = 1.0,
    *,
    loss: Literal["hinge", "squared_hinge"] = "hinge",
    penalty: F.Function | None = None,
    intercept: bool = True,
    sample_weight: Data | None = None,
) -> Problem:
    """Minimise ½‖w‖² + C·Σ_i max(0, 1 − y_i (⟨X_i, w⟩ + intercept)). Gives `x["w"]` and `x["intercept"]`.

    Cortes and Vapnik, "Support-vector networks".

    Args:
        X: A dense or sparse matrix with the samples in its rows.
        y: Labels 0/1, −1/+1 or booleans.
        C: The weight of the loss.
        loss: "squared_hinge" squares each sample's term.
        penalty: What replaces ½‖w‖², such as `F.L1Norm()`.
        intercept: Whether to fit one. It is not penalised.
        sample_weight: A weight for each sample, so that k counts as k copies of it.

    Example:
        >>> problem = models.linear_svm(np.eye(4, 3), [1, 0, 0, 1])
        >>> problem.objective({"w": [1.0, -1.0, -1.0], "intercept": 0.0}).tolist()
        2.5
    """
    losses = {"hinge": F.Hinge, "squared_hinge": F.SquaredHinge}
    if loss not in losses:
        raise ValueError(f"loss must be 'hinge' or 'squared_hinge', not {loss!r}")
    operator, signs, weights, w = _samples(X, y, sample_weight, intercept)

    def build(operator: ops.Operator) -> Problem:
        scores, cost = linear_model(operator, w, F.SquaredL2Norm() if penalty is None else penalty, intercept)
        # Bad traced labels are NaN, which the loss refuses.
        return minimize(cost + C * losses[loss](signs, weights)(scores))

    return centred(build, operator, X, sample_weight, intercept)


def overlapping_group_logistic(
    X: Data, y: Data, groups: Groups, mu: Numeric, *, intercept: bool = True, sample_weight: Data | None = None
) -> Problem:
    """Minimise mean_i log(1 + exp(−y_i (⟨X_i, w⟩ + intercept))) + mu·Σ_g ‖w[g]‖₂.

    Gives `x["w"]` and `x["intercept"]`. The groups' entries w[g], with exact zeros, are in `x["z"]`:
    as its rows if the groups have one size, and otherwise one group after another.
    `x["scores"]` is Xw + intercept.

    Lin, Liu and Li, "Linearized alternating direction method with parallel splitting and adaptive
    penalty for separable convex programs in machine learning", (5).

    Args:
        X: A dense or sparse matrix with the samples in its rows.
        y: Labels 0/1, −1/+1 or booleans.
        groups: Lists of feature indices, of any sizes, or a boolean matrix with a row for each group.
            A feature in no group is not penalised.
        mu: A number, or one weight for each group.
        intercept: Whether to fit one.
        sample_weight: A weight for each sample, so that k counts as k copies of it.

    Example:
        >>> problem = models.overlapping_group_logistic(np.eye(4), [1, 0, 0, 1], [[0, 1], [1, 2, 3]], 0.1)
        >>> jax.tree.map(np.shape, problem.zeros())
        {'intercept': (), 'scores': (4,), 'w': (4,), 'z': (5,)}
    """
    operator, signs, weights, w = _samples(X, y, sample_weight, intercept)
    groups = as_groups(groups, w.size)
    penalty: F.Function
    if isinstance(groups, list):
        members, ends = np.concatenate(groups), np.cumsum([len(group) for group in groups])
        penalty = F.GroupNorm(np.split(np.arange(len(members)), ends[:-1]), mu)
    else:
        members, penalty = groups, F.L21Norm(mu, axis=1)
    shares = 1 / len(signs) if sample_weight is None else host(weights) / host(weights).sum()

    def build(operator: ops.Operator) -> Problem:
        # With the scores as a variable, w has an exact update, however ill-conditioned X is.
        blocks = {"w": Block(F.Zero(), {"z": ops.Select(members), "scores": operator}, shape=w)}
        blocks |= {"intercept": Block(F.Zero(), {"scores": ops.Broadcast(len(signs))}, shape=())} if intercept else {}
        blocks |= {"z": Block(penalty, {"z": -1.0}), "scores": Block(F.Logistic(signs, shares), {"scores": -1.0})}
        return Problem(blocks, {"z": 0.0, "scores": 0.0})

    return centred(build, operator, X, sample_weight, intercept)


def distributed_logistic(
    X: Data, y: Data, lam: Numeric, agents: int, *, intercept: bool = False, sample_weight: Data | None = None
) -> Problem:
    """Minimise Σ_i log(1 + exp(−y_i ⟨X_i, w⟩)) + lam·‖w‖₁, with the samples dealt out to agents.

    Gives `x["w"]`, and each agent's copy of it in `x["agents"]`.

    Liu and Lu, "Convergence of the augmented decomposition algorithm", (6.8).

    Args:
        X: A dense or sparse matrix with the samples in its rows.
        y: Labels 0/1, −1/+1 or booleans.
        lam: A number, or one weight for each feature.
        agents: How many there are. Each gets a run of consecutive rows; they need not divide evenly.
        intercept: Whether to add one to ⟨X_i, w⟩. It is `x["intercept"]`, and the last entry of each agent's copy.
        sample_weight: A weight for each sample, so that k counts as k copies of it.

    Example:
        >>> problem = models.distributed_logistic(np.eye(5, 3), [1, 0, 0, 1, 1], 0.5, agents=2)
        >>> jax.tree.map(np.shape, problem.zeros())
        {'agents': (2, 3), 'w': (3,)}
    """
    operator, signs, weights, w = _samples(X, y, sample_weight, intercept)
    if not isinstance(agents, numbers.Integral) or not 1 <= agents <= len(signs):
        raise ValueError(f"agents must be an integer from 1 to the {len(signs)} samples, not {agents!r}")
    rows, present = _padded_runs(np.arange(agents + 1) * len(signs) // agents)
    shares = present if sample_weight is None else present * host(weights)[rows]

    def agent(matrix: Callable[..., ops.Operator], signs: Array, shares: Array, *part: Array) -> Block:
        own, weights = matrix(*part), shares.astype(signs.dtype)
        if not intercept:
            return Block(smooth=lambda x: _loss(own(x), signs, weights), shape=w)
        copies = {"w": ops.Select(np.arange(w.size)), "intercept": ops.Select(w.size)}
        shape = ShapeDtypeStruct((w.size + 1,), w.dtype)
        return Block(F.Zero(), copies, smooth=lambda x: _loss(own(x[:-1]) + x[-1], signs, weights), shape=shape)

    def build(operator: ops.Matrix | ops.Sparse) -> Problem:
        matrix, parts = _split_rows(operator, rows, present)
        make, data = functools.partial(agent, matrix), (host(signs)[rows], shares, *parts)
        if not intercept:
            return agreement(make, data, "w", F.L1Norm(lam))
        shared = {"w": F.L1Norm(lam), "intercept": F.Zero()}
        blocks = {name: Block(penalty, {name: -ops.Broadcast(agents)}) for name, penalty in shared.items()}
        return Problem({"agents": stack(make, *data, separate=True), **blocks}, dict.fromkeys(shared, 0.0))

    return centred(build, operator, X, sample_weight, intercept)


def _samples(
    X: Data, y: Data, sample_weight: Data | None, intercept: bool
) -> tuple[ops.Matrix | ops.Sparse, Array, Numeric, ShapeDtypeStruct]:
    """X as an operator, the labels as signs and the samples' weights in its precision, and the shape and dtype of w."""
    operator, table = as_matrix("X", X)
    signs = as_signs(y, table.shape[0], table.dtype)
    weights = as_loss_weights(sample_weight, table)
    if intercept and not is_traced((signs, weights)) and not {-1, 1} <= set(host(signs) * np.sign(host(weights))):
        raise ValueError("y holds a single class, so the best intercept is infinite")
    return operator, signs, weights, ShapeDtypeStruct(table.shape[1:], table.dtype)


def _loss(scores: Array, signs: Array, weights: Numeric) -> Array:
    # The signs multiply the scores, so that the NaN which marks bad traced labels reaches the solver.
    return jnp.sum(weights * softplus(-signs * scores))


def _padded_runs(bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices between consecutive bounds as rows of one length, and which of them are not padding."""
    indices = bounds[:-1, None] + np.arange(max(np.diff(bounds).max(), 1))
    present = indices < bounds[1:, None]
    return np.where(present, indices, 0), present


def _split_rows(
    X: ops.Matrix | ops.Sparse, rows: np.ndarray, present: np.ndarray
) -> tuple[Callable[..., ops.Operator], tuple[Array | np.ndarray, ...]]:
    """Arrays that hold each agent's `rows` of X, and what makes an operator of one slice of them."""
    if not isinstance(X, ops.Sparse):
        return ops.Matrix, (host(X.A)[rows],)
    # One entry of padding, so that an agent without entries has one to point at, even if X has none.
    values, row, column = (
        namespace(part).pad(host(part), (0, 1), constant_values=padding)
        for part, padding in zip((X.values, X.rows, X.columns), (0, *X.shape), strict=True)
    )
    first, count = rows[:, :1], present.sum(axis=1, keepdims=True)
    if is_traced(row):  # the pattern is unknown, so any entry may be any agent's
        entries, stored = np.tile(np.arange(len(row)), (len(rows), 1)), np.ones((1, 1), bool)
    else:
        order = np.argsort(row, kind="stable")
        positions, stored = _padded_runs(np.searchsorted(row[order], [*first[:, 0], X.shape[0]]))
        entries = order[positions]
    local = row[entries] - first
    own = stored & (local >= 0) & (local < count)
    xp, shape = namespace(values, row, column), (rows.shape[1], X.shape[1])
    parts = xp.where(own, values[entries], 0), xp.stack([xp.where(own, local, 0), column[entries]], axis=-1)
    return lambda values, indices: ops.Sparse(BCOO((values, indices), shape=shape)), parts

"""Low-rank matrices and tensors from corrupted or incomplete entries."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Literal

from jadmm import functions as F
from jadmm import operators as ops
from jadmm._core import Numeric, Shape, namespace
from jadmm._problem import Problem
from jadmm.models._data import as_data, as_observed, host
from jadmm.models._fitting import Loss, error_term, fit
from jadmm.operators._types import Data


def robust_pca(
    M: Data, lam: Numeric = None, *, mask: Data | None = None, noise_weight: Numeric = None, loss: Loss = "l1"
) -> Problem:
    """Minimise ‖L‖* + lam·‖S‖₁ subject to L + S = M. Gives `x["L"]` and `x["S"]`.

    Candès, Li, Ma and Wright, "Robust principal component analysis?".

    Args:
        M: An m × n matrix. The masked entries of a masked array are missing.
        lam: By default 1/√(p·max(m, n)), where p is the share of the entries that is observed.
        mask: True where M is observed. Elsewhere M may hold anything, L is filled in and S is 0.
        noise_weight: Adds dense noise `x["N"]` to L + S, at the cost ½·noise_weight·‖N‖².
        loss: What replaces ‖S‖₁: "l21" finds corrupted columns. Choose `lam` to suit it.

    Example:
        >>> M = np.ones((6, 6)) + np.diag([5.0, 0, 0, 0, 0, 0])
        >>> solve(models.robust_pca(M)).x["S"][0, :3].round(3).tolist()
        [5.0, 0.0, 0.0]
    """
    M, seen = as_observed(M, mask, 2, completing=False)
    lam = _sparsity_weight(max(M.shape), seen) if lam is None else lam
    return _recover("L", [F.NuclearNorm()], M, seen, error_term("S", loss, lam, 2) | _noise("N", noise_weight, 2))


def matrix_completion(
    M: Data,
    mask: Data | None = None,
    *,
    noise_weight: Numeric = None,
    nonnegative: bool = False,
    loss: Loss = "squared",
) -> Problem:
    """Minimise ‖X‖* + ½·noise_weight·‖mask * (M − X)‖². Gives `x["X"]`.

    Candès and Recht, "Exact matrix completion via convex optimization".

    Args:
        M: The matrix. Its missing entries may hold anything.
        mask: True where M is observed. Without one, NaN or a masked array marks the missing entries.
        noise_weight: None fits the observed entries exactly. Otherwise `x["E"]` is the misfit.
        nonnegative: Whether X ≥ 0. X then meets that exactly, and `x["X_low_rank"]` has the exact rank.
        loss: What replaces ½‖·‖²: "l1", "l21" or any function.

    Example:
        >>> problem = models.matrix_completion([[4.0, 2.0], [2.0, np.nan]], noise_weight=10.0)
        >>> jax.tree.map(np.shape, problem.zeros())
        {'E': (2, 2), 'X': (2, 2)}
    """
    M, seen = as_observed(M, mask, 2, completing=True)
    errors = _noise("E", noise_weight, 2, loss)
    if nonnegative:
        return fit("X", F.NonNegative(), ops.Mask(seen), M, errors, {"X_low_rank": (F.NuclearNorm(), 1.0)})
    return _recover("X", [F.NuclearNorm()], M, seen, errors)


def tensor_robust_pca(
    M: Data,
    lam: Numeric = None,
    *,
    norm: Literal["tnn", "snn"] = "tnn",
    weights: Data | None = None,
    mask: Data | None = None,
    noise_weight: Numeric = None,
) -> Problem:
    """Minimise ‖L‖ + lam·‖S‖₁ subject to L + S = M. Gives `x["L"]` and `x["S"]`.

    Lu, Feng, Chen, Liu, Lin and Yan, "Tensor robust principal component analysis with a new tensor
    nuclear norm"; Goldfarb and Qin, "Robust low-rank tensor recovery: models and algorithms".

    Args:
        M: The tensor.
        lam: By default 1/√(max(n₁, n₂)·n₃) for "tnn", and for "snn" the sum of weights_i times the
            default of `robust_pca` for unfolding i. A mask divides either by √(share observed).
        norm: As in `tensor_completion`.
        weights: As in `tensor_completion`.
        mask: As in `robust_pca`.
        noise_weight: As in `robust_pca`.

    Example:
        >>> problem = models.tensor_robust_pca(np.ones((6, 6, 2)))
        >>> jax.tree.map(np.shape, problem.zeros())
        {'L': (6, 6, 2), 'S': (6, 6, 2)}
    """
    M, seen = as_observed(M, mask, None, completing=False)
    norms = _tensor_norms(norm, weights, M.shape)
    if lam is None and norm == "tnn":
        lam = _sparsity_weight(max(M.shape[:2]) * M.shape[2], seen)
    elif lam is None:
        sides = [max(size, M.size // size) for size in M.shape]
        lam = sum(term.weight * _sparsity_weight(side, seen) for term, side in zip(norms, sides, strict=True))
    return _recover("L", norms, M, seen, {"S": F.L1Norm(lam)} | _noise("N", noise_weight, M.ndim))


def tensor_completion(
    M: Data,
    mask: Data | None = None,
    *,
    norm: Literal["tnn", "snn"] = "tnn",
    weights: Data | None = None,
    noise_weight: Numeric = None,
    loss: Loss = "squared",
) -> Problem:
    """Minimise ‖X‖ + ½·noise_weight·‖mask * (M − X)‖². Gives `x["X"]`.

    Zhang and Aeron, "Exact tensor completion using t-SVD"; Liu, Musialski, Wonka and Ye, "Tensor
    completion for estimating missing values in visual data".

    Args:
        M: The tensor. Its missing entries may hold anything.
        mask: True where M is observed. Without one, NaN or a masked array marks the missing entries.
        norm: "tnn" is the tensor nuclear norm of a 3-D array: the mean nuclear norm of its slices
            after an FFT along the last axis. "snn" is Σ_i weights_i·‖X unfolded along axis i‖*.
        weights: For "snn", one for each axis. By default they are equal and sum to 1.
        noise_weight: None fits the observed entries exactly. Otherwise `x["E"]` is the misfit.
        loss: What replaces ½‖·‖²: "l1" or any function.

    Example:
        >>> problem = models.tensor_completion(np.ones((6, 6, 2)), np.arange(72).reshape(6, 6, 2) % 5 > 0)
        >>> jax.tree.map(np.shape, problem.zeros())
        {'X': (6, 6, 2)}
    """
    M, seen = as_observed(M, mask, None, completing=True)
    return _recover("X", _tensor_norms(norm, weights, M.shape), M, seen, _noise("E", noise_weight, M.ndim, loss))


def _recover(
    name: str, norms: Sequence[F.Function], M: Data, seen: Numeric, errors: Mapping[str, F.Function]
) -> Problem:
    """Minimise the sum of `norms` and of the errors' losses, where all add up to M on its `seen` entries."""
    observe = 1.0 if seen is None else ops.Mask(seen)
    if len(norms) == 1:
        return fit(name, norms[0], observe, M, errors)
    return fit(name, F.Zero(), observe, M, errors, {f"{name}_{axis}": (norm, 1.0) for axis, norm in enumerate(norms)})


def _noise(name: str, weight: Numeric, ndim: int, loss: Loss = "squared") -> dict[str, F.Function]:
    if weight is None and loss not in ("squared", "exact"):
        raise ValueError(f"the loss {loss!r} needs a noise_weight; without one the fit is exact")
    return {} if weight is None else error_term(name, loss, weight, ndim)


def _sparsity_weight(side: int, seen: Numeric) -> Numeric:
    if seen is None:
        return 1 / math.sqrt(side)
    return (side * namespace(seen).maximum(seen.sum(), 1) / seen.size) ** -0.5


def _tensor_norms(
    norm: str, weights: Data | None, shape: Shape
) -> Sequence[F.TensorNuclearNorm | F.UnfoldedNuclearNorm]:
    if norm == "tnn":
        if len(shape) != 3:
            raise ValueError(f"the norm 'tnn' needs a 3-D array, but M has shape {shape}; 'snn' takes any order")
        if weights is not None:
            raise ValueError("weights belong to the norm 'snn'")
        return [F.TensorNuclearNorm()]
    if norm != "snn":
        raise ValueError(f"norm must be 'tnn' or 'snn', not {norm!r}")
    weights = [1 / len(shape)] * len(shape) if weights is None else host(as_data("weights", weights, 1))
    if len(weights) != len(shape):
        raise ValueError(f"M has {len(shape)} axes, but there are {len(weights)} weights")
    return [F.UnfoldedNuclearNorm(axis, weight) for axis, weight in enumerate(weights)]

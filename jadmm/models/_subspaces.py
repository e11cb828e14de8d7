"""Low-rank representations, which cluster the columns of a data matrix by subspace."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm import functions as F
from jadmm import operators as ops
from jadmm._core import Numeric, namespace
from jadmm._problem import Block, BlockStack, Problem, stack
from jadmm.models._data import as_data, host
from jadmm.models._fitting import Loss, error_term, fit
from jadmm.operators._callable import OperatorLike
from jadmm.operators._types import Data


def lrr(
    X: Data, lam: Numeric, *, dictionary: Data | None = None, l1_weight: Numeric = None, loss: Loss = "l21"
) -> Problem:
    """Minimise ‖Z‖* + lam·loss(E) subject to DZ + E = X. Gives `x["Z"]` and `x["E"]`.

    Liu, Lin, Yan, Sun, Yu and Ma, "Robust recovery of subspace structures by low-rank representation".

    Args:
        X: The samples, in columns.
        lam: The weight of the loss.
        dictionary: The matrix D, by default X itself.
        l1_weight: Adds l1_weight·‖Z‖₁, for a low-rank and sparse representation. Z has the exact
            rank, and `x["Z_sparse"]` the exact zeros.
        loss: "l21" for the sum of the columns' norms, "l1", "squared", any function, or "exact" for E = 0.

    Example:
        >>> problem = models.lrr(np.ones((3, 5)), 0.1)
        >>> jax.tree.map(np.shape, problem.zeros())
        {'E': (3, 5), 'Z': (5, 5), 'Z_fit': (5, 5)}
    """
    X = as_data("X", X, 2)
    D = X if dictionary is None else as_data("dictionary", dictionary, 2)
    if len(D) != len(X):
        raise ValueError(f"dictionary has shape {D.shape} and X has {X.shape}, but both hold samples in columns")
    images: dict[str, tuple[F.Function, OperatorLike]] = {"Z": (F.NuclearNorm(), 1.0)}
    if l1_weight is not None:
        images["Z_sparse"] = (F.L1Norm(l1_weight), 1.0)
    return fit("Z_fit", F.Zero(), D, X, error_term("E", loss, lam, 2), images)


def latent_lrr(X: Data, mu: Numeric, *, loss: Loss = "l1", affine: bool = False, separable: bool = True) -> Problem:
    """Minimise ‖Z‖* + ‖L‖* + mu·loss(E) subject to XZ + LX + E = X. Gives `x["Z"]`, `x["L"]` and `x["E"]`.

    Liu and Yan, "Latent low-rank representation for subspace segmentation and feature extraction".
    With `loss="squared", affine=True` it is (53) in Lu, Feng, Yan and Lin, "A unified alternating
    direction method of multipliers by majorization minimization", and `separable=False` makes it (52).

    Args:
        X: The samples, in columns.
        mu: The weight of the loss.
        loss: "l1", "squared" for ½‖·‖², "l21", any function, or "exact" for E = 0.
        affine: Whether each column of Z sums to 1, for samples from affine subspaces.
        separable: False drops E, and keeps a smooth loss of X − XZ − LX in the objective.

    Example:
        >>> problem = models.latent_lrr(np.ones((3, 5)), 0.1)
        >>> jax.tree.map(np.shape, problem.zeros())
        {'E': (3, 5), 'L': (3, 3), 'Z': (5, 5)}
    """
    X = as_data("X", X, 2)
    rows, samples = X.shape
    errors = error_term("E", loss, mu, 2)
    on_Z: dict[str, Data] = {"affine": np.ones((1, samples), X.dtype)} if affine else {}
    rhs: dict[str, Data] = dict(on_Z)
    if not separable:
        if not (errors and errors["E"]._is_smooth):
            raise ValueError(f"separable=False needs a smooth loss such as 'squared', not {loss!r}")
        blocks = {
            "Z": Block(F.NuclearNorm(), on_Z, shape=ShapeDtypeStruct((samples, samples), X.dtype)),
            "L": Block(F.NuclearNorm(), {}, shape=ShapeDtypeStruct((rows, rows), X.dtype)),
        }
        return Problem(blocks, rhs or None, smooth=lambda x: errors["E"](X - X @ x["Z"] - x["L"] @ X))

    def in_fit(operator: OperatorLike) -> OperatorLike | dict[str, OperatorLike]:
        return {"fit": operator} if affine else operator

    blocks = {
        "Z": Block(F.NuclearNorm(), {"fit": X} | on_Z if affine else X),
        "L": Block(F.NuclearNorm(), in_fit(ops.RightMatrix(X))),
    }
    blocks |= {name: Block(function, in_fit(1.0)) for name, function in errors.items()}
    return Problem(blocks, {"fit": X} | rhs if affine else X)


def multi_task_lrr(views: Data | Sequence[Data], lam: Numeric, alpha: Numeric, *, loss: Loss = "l21") -> Problem:
    """Minimise Σ_k (‖Z_k‖* + lam·loss(E_k)) + alpha·Σ_ij ‖Z[:, i, j]‖₂ subject to X_k Z_k + E_k = X_k.

    Gives `x["Z"]` and `x["E"]`, with k as their leading axis.

    Cheng, Liu, Wang, Huang and Yan, "Multi-task low-rank affinity pursuit for image segmentation".

    Args:
        views: The matrices X_k, with the same samples in their columns, as a list or a 3-D array.
            Those with fewer rows than the others are padded with zeros, and so is their E_k.
        lam: The weight of the loss.
        alpha: The weight that makes the Z_k share their zeros, which are exact in `x["Z_sparse"]`.
        loss: As in `lrr`.

    Example:
        >>> problem = models.multi_task_lrr([np.ones((3, 5)), np.ones((2, 5))], 0.5, 0.1)
        >>> jax.tree.map(np.shape, problem.zeros())
        {'E': (2, 3, 5), 'Z': (2, 5, 5), 'Z_fit': (2, 5, 5), 'Z_sparse': (2, 5, 5)}
    """
    views = _padded(views)
    blocks: dict[str, Block | BlockStack] = {
        "Z_fit": stack(lambda X: Block(F.Zero(), {"fit": X, "Z": 1.0, "Z_sparse": 1.0}), views, separate=True),
        "Z": Block(F.NuclearNorm(), {"Z": -1.0}),
        "Z_sparse": Block(F.L21Norm(alpha, axis=0), {"Z_sparse": -1.0}),
    }
    for name, function in error_term("E", loss, lam, 2).items():
        blocks[name] = stack(lambda _, function=function: Block(function, {"fit": 1.0}), views, separate=True)
    return Problem(blocks, rhs={"fit": views, "Z": 0.0, "Z_sparse": 0.0})


def _padded(views: Data | Sequence[Data]) -> Array:
    if not isinstance(views, list | tuple) or not views:
        return as_data("views", views, 3)
    views = [host(as_data(f"view {number}", view, 2)) for number, view in enumerate(views)]
    if len({view.shape[1] for view in views}) > 1:
        raise ValueError(
            f"all views need the same samples in their columns, but have shapes {[*map(jnp.shape, views)]}"
        )
    xp, rows = namespace(views), max(map(len, views))
    return as_data("views", xp.stack([xp.pad(view, ((0, rows - len(view)), (0, 0))) for view in views]))

"""The form that most models share: penalties on one variable, and losses on its misfit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, TypeAlias

from jadmm import functions as F
from jadmm._core import Numeric, PyTree
from jadmm._problem import Block, Problem
from jadmm.operators._callable import OperatorLike
from jadmm.operators._types import Data

Loss: TypeAlias = Literal["exact", "l1", "squared", "l21"] | F.Function


def error_term(name: str, loss: Loss, weight: Numeric, ndim: int) -> dict[str, F.Function]:
    """`{name: weight · loss}` for an error with `ndim` axes, or nothing for an exact fit."""
    match loss:
        case F.Function():
            return {name: weight * loss}
        case "exact":
            return {}
        case "l1":
            return {name: F.L1Norm(weight)}
        case "squared":
            return {name: F.SquaredL2Norm(weight)}
        case "l21" if ndim == 2:
            return {name: F.L21Norm(weight, axis=-2)}
        case "l21":
            raise ValueError(f"the loss 'l21' sums the norms of a matrix's columns, but the data is {ndim}-D")
    raise ValueError(f"loss must be 'exact', 'l1', 'squared', 'l21' or one of jadmm.functions, not {loss!r}")


def fit(
    name: str,
    function: F.Function,
    operator: OperatorLike,
    data: Data,
    errors: Mapping[str, F.Function],
    images: Mapping[str, tuple[F.Function, OperatorLike]] | None = None,
    shape: PyTree = None,
) -> Problem:
    """Minimise f(x) + Σ g_j(W_j x) + Σ l_k(e_k) subject to operator(x) + Σ e_k = data.

    Each image W_j x is a variable with a constraint of the same name, so all the other blocks meet
    only through x: Case II of Lu et al., which two-block ADMM solves.

    Args:
        name: The name of x.
        errors: Each l_k, by the name of e_k.
        images: Each pair (g_j, W_j), by the name of W_j x.
    """
    if not images:
        blocks = {name: Block(function, operator, shape=shape)}
        return Problem(blocks | {error: Block(loss) for error, loss in errors.items()}, rhs=data)
    maps = {image: W for image, (_, W) in images.items()}
    blocks = {name: Block(function, {"fit": operator} | maps, shape=shape)}
    blocks |= {image: Block(penalty, {image: -1.0}) for image, (penalty, _) in images.items()}
    blocks |= {error: Block(loss, {"fit": 1.0}) for error, loss in errors.items()}
    return Problem(blocks, rhs={"fit": data} | dict.fromkeys(images, 0.0))

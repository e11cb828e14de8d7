"""Signals and images of a known kind, from noisy or blurred samples."""

from __future__ import annotations

import numpy as np
from jax import Array

from jadmm import functions as F
from jadmm import operators as ops
from jadmm._core import Numeric
from jadmm._expressions import Term, Variable, minimize
from jadmm._problem import Problem, blaming
from jadmm.functions._ordered import Increasing
from jadmm.models._data import as_data, as_loss_weights, as_real, host
from jadmm.models._fitting import within_bounds
from jadmm.operators._axes import as_axes, as_integer, resolve_axes
from jadmm.operators._types import Data, Integers


def trend_filtering(y: Data, lam: Numeric, *, degree: int = 1, sample_weight: Data | None = None) -> Problem:
    """Minimise ½‖x − y‖² + lam·‖Dx‖₁, where D takes differences of order `degree` + 1. Gives `x["x"]`.

    Kim, Koh, Boyd and Gorinevsky, "ℓ1 trend filtering".

    Args:
        y: Evenly spaced samples along the first axis. Each column of a matrix is a signal of its own.
        lam: The weight, in the units of `y`.
        degree: That of the polynomial pieces of x: 0 for steps, 1 for lines, 2 for parabolas.
        sample_weight: A weight for each sample's squared error. A weight of 0 marks a gap, which x bridges.

    Example:
        >>> problem = models.trend_filtering([0.0, 1.0, 4.0, 9.0], 10.0)
        >>> problem.objective({"x": [0.0, 1.0, 4.0, 9.0]}).tolist()
        40.0
    """
    y, order = as_data("y", y), as_integer(degree, "degree", least=0) + 1
    if len(y) <= order:
        raise ValueError(f"pieces of degree {degree} need more than {order} samples, but y has shape {y.shape}")
    x, misfit = _signal(y, sample_weight)
    return minimize(misfit + F.L1Norm(lam)(ops.Difference(0, order)(x)))


def isotonic_regression(y: Data, *, increasing: bool = True, sample_weight: Data | None = None) -> Problem:
    """Minimise ½‖x − y‖² subject to x_0 ≤ x_1 ≤ …. Gives `x["x"]`.

    Barlow and Brunk, "The isotonic regression problem and its dual".

    Args:
        y: The samples along the first axis, sorted by their predictor. Each column of a matrix is fitted on its own.
        increasing: False asks for x_0 ≥ x_1 ≥ … instead.
        sample_weight: A weight for each sample, so that k counts as k copies of it.

    Example:
        >>> solve(models.isotonic_regression([1.0, 4.0, 2.0, 5.0])).x["x"].round(3).tolist()
        [1.0, 3.0, 3.0, 5.0]
    """
    x, misfit = _signal(as_real("y", y), sample_weight)
    return minimize(misfit, (x if increasing else -x).within(Increasing()))


def deblurring(
    y: Data,
    kernel: Data,
    lam: Numeric,
    *,
    lower: Numeric = None,
    upper: Numeric = None,
    isotropic: bool = True,
    axes: Integers | None = None,
    periodic: bool = False,
) -> Problem:
    """Minimise ½‖kernel ∗ x − y‖² + lam·Σ_p ‖(∇x)_p‖ subject to lower ≤ x ≤ upper. Gives `x["x"]`.

    Wang, Yang, Yin and Zhang, "A new alternating minimization algorithm for total variation image reconstruction".

    Args:
        y: The blurred signal, image or volume.
        kernel: The point spread function, with an axis for each of `axes`. It is centred and wraps around the
            edges, as in `ops.Convolution`.
        lam: The weight, in the units of `y`.
        lower: A bound on x, as a number or an array; by default none.
        upper: Likewise.
        isotropic: As in `total_variation`.
        axes: The axes to blur and differentiate along, by default all. Use (0, 1) for a colour image.
        periodic: Whether the differences wrap around the edges too. One FFT then solves for x, which is quicker.

    Example:
        >>> problem = models.deblurring(np.ones((8, 8, 3)), np.ones((3, 3)) / 9, 0.01, lower=0, upper=1, axes=(0, 1))
        >>> problem.objective({"x": np.ones((8, 8, 3))}).round(6).tolist()
        0.0
    """
    y, kernel = as_data("y", y), host(as_data("kernel", kernel))
    with blaming("axes"):
        along = resolve_axes(as_axes(axes), y.ndim)
    if kernel.ndim != len(along):
        raise ValueError(
            f"kernel has shape {kernel.shape}, but must have an axis for each of the axes {along} of y; "
            "for a colour image pass axes=(0, 1)"
        )
    others = [axis for axis in range(y.ndim) if axis not in along]
    blur = ops.Convolution(kernel.reshape(*kernel.shape, *[1] * len(others)).transpose(np.argsort([*along, *others])))
    x, norm = Variable("x", y.shape), F.L21Norm(lam, axis=0) if isotropic else F.L1Norm(lam)
    variation = norm(ops.Gradient(along, periodic=periodic)(x))
    return minimize(F.SquaredL2Norm()(blur(x) - y) + variation, within_bounds(x, lower, upper))


def _signal(y: Array, sample_weight: Data | None) -> tuple[Variable, Term]:
    """A variable like y, and half its weighted squared distance from y."""
    x, weights = Variable("x", y.shape), as_loss_weights(sample_weight, y)
    weights = weights if sample_weight is None else host(weights).reshape(-1, *[1] * (y.ndim - 1))
    return x, F.SquaredL2Norm(weights)(x - y)

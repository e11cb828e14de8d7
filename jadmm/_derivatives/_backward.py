"""The user's options for a derivative's linear solve, and how that solve ended."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jadmm._core import Module, Numeric, static


class BackwardResult(NamedTuple):
    """A factorisation takes no iterations, and its residual is NaN."""

    status: Array
    iterations: Array
    residual: Array


class Backward(Module):
    """Options for the linear solve that gives a derivative of `x` or `dual`, in forward or in reverse mode.

    Args:
        tol: The relative residual at which an iterative solve stops. By default it is the `tol` or `gap` of the solve.
        max_iter: The most iterations to take. A solve that needs more gives NaN.
        callback: It is called after each linear solve, also under `jit`, with the named tuple
            `(status, iterations, residual)`. A new callable compiles again.

    Example:
        >>> ends = []
        >>> def first(b):
        ...     return solve(models.lasso(np.eye(2), b, 1.0), backward=Backward(callback=ends.append)).x["x"][0]
        >>> jax.grad(first)(jnp.array([3.0, 0.5]))[0].round(3).item(), Status(int(ends[0].status)).name
        (1.0, 'CONVERGED')
    """

    tol: Numeric = None
    max_iter: Numeric = 10_000
    callback: Callable[[BackwardResult], None] | None = static(default=None)

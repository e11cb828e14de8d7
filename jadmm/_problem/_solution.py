"""What a solve returns."""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import Module, PyTree, exportable, is_traced, replace, static


class Status(enum.IntEnum):
    """How a solve ended. `solution.status` is an integer array that compares with these."""

    CONVERGED = 0
    """Both relative KKT residuals of the returned `x` and `dual`, and their duality gap, are within `tol`.

    With `solve(gap=…)`, the primal residual and the gap between bounds on the optimum are within `gap`.
    """
    MAX_ITERATIONS = 1
    """`max_iter` ran out first."""
    NON_FINITE = 2
    """The data or the iterates hold NaN or inf."""
    INFEASIBLE = 3
    """The iterates certify that no point meets the constraints."""
    UNBOUNDED = 4
    """The iterates certify a feasible direction along which the objective falls without end."""
    STALLED = 5
    """Rounding stopped all progress before `tol` was met, or before `x` came to rest."""
    STOPPED = 6
    """The method's own stopping rule fired, but the KKT test does not hold."""
    INVALID_INPUT = 7
    """A traced value breaks a condition, such as a negative weight or lower > upper."""


ADVICE = {
    Status.MAX_ITERATIONS: "Raise `max_iter`, loosen `tol`, or continue with `init=solution`.",
    Status.NON_FINITE: "Check the data and your callables for NaN, inf and overflow, or start inside their domain.",
    Status.INFEASIBLE: "No point meets all the constraints and domains: check or relax them.",
    Status.UNBOUNDED: "The objective has no lower bound on the feasible set: add a constraint or a penalty.",
    Status.STALLED: "`tol` is out of reach in this precision: loosen it, or give the data in float64.",
    Status.STOPPED: "The method's own rule stopped it early: tighten that rule or leave it out.",
    Status.INVALID_INPUT: "Look for a negative weight, a lower bound above its upper one, or a concave term.",
}


@exportable
class History(NamedTuple):
    """One entry per iteration, in arrays of length `max_iter`. Entries after the last iteration are NaN.

    `metrics` has what a function that was passed as `history` returned, by name.
    """

    objective: Array
    primal_residual: Array
    dual_residual: Array
    penalty: Array
    gap: Array
    metrics: dict[str, Array]


@exportable
class Restart(Module):
    """The part of a built-in solver's state that a warm start needs beyond `x`, `dual` and `penalty`.

    Attributes:
        normals: For each block, the multiplier of its `domain` if that needed a copy variable.
        solver: The name of the solver, in whose units the penalty is.
    """

    normals: tuple[Array | None, ...] | None
    solver: str = static()


@exportable
class Solution(Module):
    """The result of `solve`, as a pytree. Under `vmap` every field gains the batch axis, which indexing picks from.

    Attributes:
        status: An integer array that compares with `Status`.
        iterations: Outer iterations taken.
        inner_iterations: Iterations of inner solvers, over all blocks.
        objective: The objective at `x`.
        primal_residual: The relative residual of the constraints.
        dual_residual: The relative residual of stationarity.
        gap: The estimated error of `objective`, relative to the objective's size.
        penalty: The last penalty, which a warm start with the same solver reuses.
        history: A `History` if one was asked for, else None.
        state: What a warm start needs; for a solver of your own, its last state.
    """

    _x: PyTree
    _dual: PyTree
    status: Array
    iterations: Array
    inner_iterations: Array
    objective: Array
    primal_residual: Array
    dual_residual: Array
    penalty: Array
    history: History | None
    state: PyTree
    _order: tuple[tuple[Hashable, ...], tuple[Hashable, ...]] = static()
    gap: Array = math.nan  # type: ignore[assignment]

    @property
    def x(self) -> PyTree:
        """The variables, in the container and order that the blocks were written in."""
        return _ordered(self._x, self._order[0])

    @property
    def dual(self) -> PyTree:
        """The multipliers, shaped like `rhs` or the `constraints`, for the Lagrangian f(x) + Re⟨dual, Ax − rhs⟩."""
        return _ordered(self._dual, self._order[1])

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    @property
    def status_name(self) -> str | np.ndarray:
        """The name of the status, such as "CONVERGED", or an array of names for a batch."""
        if is_traced(self.status):
            raise TypeError("a traced status has no name; compare `solution.status` with `jadmm.Status`")
        names = np.array([status.name for status in Status])[np.asarray(self.status)]
        return names if names.ndim else str(names)

    @property
    def split(self) -> Solution:
        """For a problem from `minimize`, the solution with all the blocks and rows that printing the problem shows."""
        return Solution(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Solution)})

    def shift(self, horizon: int, axis: int = 0) -> Self:
        """A plan one time step later, as the start of the next solve. Its last step is repeated.

        That moves every variable and multiplier that has `horizon` entries along `axis`, or one more or fewer.
        """
        batch = self.status.ndim

        def later(array: Array) -> Array:
            along = axis + batch if axis >= 0 else axis + array.ndim
            if not batch <= along < array.ndim or abs((length := array.shape[along]) - horizon) > 1:
                return array
            return jnp.take(array, np.minimum(np.arange(1, length + 1), length - 1), along, mode="clip")

        names = ["_x", "_dual", "_multipliers", "_rows", *["state"] * isinstance(self.state, Restart)]
        return replace(self, **{name: jax.tree.map(later, vars(self)[name]) for name in names if name in vars(self)})

    def __getitem__(self, index: Any) -> Self:
        """The instances of a batch that NumPy's indexing picks."""
        if not (batch := self.status.shape):
            raise TypeError("only a batch of solutions can be indexed; a variable's value is `solution.x[name]`")
        if isinstance(index, str):
            raise TypeError(f"a batch is indexed by position; a variable's values are `solution.x[{index!r}]`")
        # NumPy refuses an index that is out of range, where JAX would give the nearest instance.
        positions = (jnp if is_traced(index) else np).arange(math.prod(batch)).reshape(batch)[index]
        return jax.tree.map(lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :])[positions], self)

    def __repr__(self) -> str:
        if is_traced(self.status) or not isinstance(self.status, jax.Array | np.ndarray | np.generic):
            return "Solution(traced)"
        if self.status.dtype.kind != "i":
            return "Solution(derivative)"
        if self.status.ndim:
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            tally = ", ".join(f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
            return f"Solution(batch {self.status.shape}: {tally}; up to {np.max(self.iterations)} iterations)"
        return (
            f"Solution({Status(int(self.status)).name} after {self.iterations} iterations, "
            f"objective {self.objective:.6g}, primal residual {self.primal_residual:.1e}, "
            f"dual residual {self.dual_residual:.1e}, gap {self.gap:.1e})"
        )


@exportable
class WrittenSolution(Solution):
    """A solution that shows the variables and constraints of `minimize`, whose names `_written` holds.

    `_rows` has the variables that are no block of their own.
    """

    _multipliers: PyTree = None
    _rows: dict[str, Array] | None = None
    _written: tuple[tuple[str, ...], tuple[Hashable, ...]] = static(default=((), ()))
    __repr__ = Solution.__repr__

    @staticmethod
    def of(
        split: Solution, variables: tuple[str, ...], multipliers: PyTree, rows: dict[str, Array] | None = None
    ) -> WrittenSolution:
        keys = tuple(multipliers) if isinstance(multipliers, dict) else ()
        return WrittenSolution(**vars(split), _multipliers=multipliers, _rows=rows or None, _written=(variables, keys))

    @property
    def x(self) -> PyTree:
        return _ordered(self._x | (self._rows or {}), self._written[0])

    @property
    def dual(self) -> PyTree:
        return _ordered(self._multipliers, self._written[1])


def _ordered(values: Any, names: tuple[Hashable, ...]) -> PyTree:
    return {name: values[name] for name in names} if isinstance(values, dict) else values

"""Block updates that iterate, and how accurately they do so."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from jadmm import _linalg
from jadmm._core import (
    Checked,
    Closure,
    Numeric,
    PyTree,
    Requirements,
    as_closure,
    as_parameter,
    cast,
    converted,
    divide,
    epsilon,
    gradient,
    inner,
    norm,
    static,
    trace,
)
from jadmm._linalg import Gram, QuadraticForm, fixed_solver
from jadmm._problem import Group
from jadmm.solvers._parts._metric import Metric
from jadmm.solvers._parts._update import (
    Result,
    Subproblem,
    Update,
    constant_hessian,
    differentiable_terms,
    direct_update,
    terms_of,
)


def _as_schedule(schedule: optax.ScalarOrSchedule | None) -> Closure | Numeric:
    return as_closure(schedule) if callable(schedule) else as_parameter(schedule)


class Inexact(Checked):
    """An inner solver stops when dist(0, ∂φ(x)) ≤ ε_k · s, times min(1, ‖x − xᵏ‖ / l) for criterion "B".

    Criteria (A) and (B) of Liu and Lu, "Convergence of the augmented decomposition algorithm". The
    guarantees need Σ ε_k < ∞. By default l is the variable's size as the data suggest it and
    s = β‖A_i‖²·l, so ε_k has no units. It only affects subproblems that have no direct solution.

    Args:
        schedule: ε_k as a callable of k = 1, 2, …, such as an Optax schedule, or a constant. The
            default is 0.1 / (1 + k/100)^1.5.
        criterion: "A" or "B".
        max_iter: The most inner iterations for one subproblem.
        absolute: Whether to use the paper's scales: l = 1, and s = 1 / (cK(ρ‖E‖ + ‖E‖ + 1)) in `ADA`
            or s = 1 in the other solvers.

    Example:
        >>> solver = solvers.ADA(inexact=solvers.Inexact(lambda k: 1 / k**2, criterion="A"))
        >>> solution = solve(Problem([Block(F.L1Norm(), [[1.0, 2.0]])], rhs=[2.0]), solver)
        >>> solution.x[0].round(3).tolist(), int(solution.inner_iterations) > 0
        ([0.0, 1.0], True)
    """

    schedule: Closure | Numeric = converted(_as_schedule, default=None)
    criterion: str = static(default="B")
    max_iter: Numeric = converted(as_parameter, default=500)
    absolute: bool = static(default=False)

    def _requirements(self) -> Requirements:
        yield self.criterion in ("A", "B"), f"criterion must be 'A' or 'B', not {self.criterion!r}"
        yield self.max_iter >= 1, "max_iter must be at least 1"
        if self.schedule is not None and not callable(self.schedule):
            yield self.schedule >= 0, "the tolerance must not be negative"

    def _error(self, count: Array) -> Array:
        """ε_k for k = `count`, which is a float."""
        if self.schedule is None:
            return 0.1 / (1 + count / 100) ** 1.5
        return cast(self.schedule(count) if callable(self.schedule) else self.schedule, count.dtype)


def with_traced_schedules(tree: PyTree, precision: DTypeLike) -> Any:
    """`tree` with each schedule as it computes now. JAX would compare it by identity, and miss a changed variable."""

    def traced(node: Any) -> Any:
        return trace(node.fn, jax.ShapeDtypeStruct((), precision)) if isinstance(node, Closure) else node

    return jax.tree.map(traced, tree, is_leaf=lambda node: isinstance(node, Closure))


def as_inexact(inexact: Inexact | optax.ScalarOrSchedule | None) -> Inexact:
    """An `Inexact` from a solver's argument: None, a schedule or an `Inexact`."""
    return inexact if isinstance(inexact, Inexact) else Inexact(inexact)


def block_update(
    inexact: Inexact, linearised: bool, is_proportional: bool, member: Group, metric: Metric, size: Array, length: Array
) -> Update:
    """The update for the forms AᴴA and I: direct if one factorisation serves every penalty, and otherwise iterative.

    `is_proportional` promises that the two coefficients are always one multiple of `metric`.
    """
    is_coupled = bool(member.operators) and not linearised
    forms = [
        QuadraticForm(member.gram(), member.normal) if is_coupled else QuadraticForm(Gram()),
        QuadraticForm(Gram(1.0)),
    ]
    ratio = metric if is_coupled and is_proportional else None if is_coupled else (0.0, 1.0)
    if direct := direct_update(member, forms, lambda forms: fixed_solver(forms, member.source, ratio)):
        return direct
    kind: type[InnerUpdate] = QuasiNewtonUpdate if member.function._is_smooth else ProximalGradientUpdate
    kind = ConjugateGradientUpdate if all(term._is_quadratic for term in terms_of(member)) else kind
    return kind(size, length * (inexact.criterion == "B"), member.per_member(inexact.max_iter), is_coupled)


class InnerUpdate(Update):
    """A subproblem solved by iteration from its anchor, with the member's `smooth` part kept in it.

    Attributes:
        squared_norm: ‖A‖², which sets the first step.
        reach: l in criterion (B), or 0 for criterion (A).
        coupled: Whether the coefficient of AᴴA can be other than 0.
    """

    squared_norm: Array
    reach: Array
    max_iter: Array
    coupled: bool = static()

    def first(self, member: Group, x: Array) -> Result:
        return Result(x, None, None, jnp.zeros((), jnp.int32))

    def _curvature(self, problem: Subproblem) -> Array:
        coupling, weight = problem.coefficients
        curvature = coupling * self.squared_norm + weight
        return jnp.where(curvature > 0, curvature, 1)

    def _bend(self, member: Group, problem: Subproblem, step: Array) -> Array:
        coupling, weight = problem.coefficients
        return weight * step + coupling * member.normal(step) if self.coupled else weight * step

    def _tolerance(self, problem: Subproblem) -> Callable[[Array], Array]:
        scale = norm(problem.gradient) + self._curvature(problem) * norm(problem.anchor)
        rounding = 4 * epsilon(problem.anchor.dtype) * scale

        def tolerance(x: Array) -> Array:
            moved = norm(x - problem.anchor)
            # The anchor itself never passes, or a loose tolerance would freeze the block.
            fraction = jnp.minimum(1, divide(moved, self.reach, 1))
            return jnp.maximum(jnp.where(moved > 0, problem.tolerance * fraction, 0), rounding)

        return tolerance


class ConjugateGradientUpdate(InnerUpdate):
    """Everything is quadratic."""

    def solve(self, member: Group, problem: Subproblem, memory: PyTree) -> Result:
        hessian = constant_hessian(member)
        slope = problem.gradient + gradient(differentiable_terms(member), problem.anchor)[1]
        x, count = _linalg.conjugate_gradients(
            lambda step: hessian(step) + self._bend(member, problem, step),
            problem.anchor,
            slope,
            self._tolerance(problem),
            self.max_iter,
        )
        return Result(x, None, None, count)


class QuasiNewtonUpdate(InnerUpdate):
    """Everything is differentiable."""

    def solve(self, member: Group, problem: Subproblem, memory: PyTree) -> Result:
        terms, (coupling, weight) = differentiable_terms(member), problem.coefficients

        def model(x: Array) -> Array:
            step = x - problem.anchor
            image = member.forward(step) if self.coupled else {}
            square = sum(inner(part, part) for part in image.values())
            return terms(x) + inner(problem.gradient + weight * step / 2, step) + coupling * square / 2

        step = 1 / self._curvature(problem)
        x, count = _linalg.lbfgs(model, problem.anchor, self._tolerance(problem), self.max_iter, step)
        return Result(x, None, None, count)


class ProximalGradientUpdate(InnerUpdate):
    """The function has a prox. The memory is the Lipschitz constant as a multiple of `_curvature`."""

    def first(self, member: Group, x: Array) -> Result:
        return Result(x, jnp.zeros_like(x), member.per_member(1), jnp.zeros((), jnp.int32))

    def solve(self, member: Group, problem: Subproblem, memory: PyTree) -> Result:
        smooth, curvature = differentiable_terms(member, with_function=False), self._curvature(problem)

        def slope_at(x: Array) -> Array:
            return problem.gradient + self._bend(member, problem, x - problem.anchor) + gradient(smooth, x)[1]

        last = _linalg.proximal_gradient(
            slope_at, member.function._prox, problem.anchor, memory * curvature, self._tolerance(problem), self.max_iter
        )
        return Result(last.x, last.subgradient, jnp.maximum(1, 0.9 * last.lipschitz / curvature), last.iterations)

"""Judging a point, or the exact zero that it is on its way to."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jadmm._core import PyTree, Stage, cast, divide, own_settings, replace, run_if, select, unfused
from jadmm._expressions import as_split
from jadmm._optimality._baseline import with_baseline
from jadmm._optimality._bound import bounded_errors
from jadmm._optimality._residuals import Errors, Goal, KKTTest
from jadmm._parallel import per_device
from jadmm._problem import (
    Arrays,
    PrimalDual,
    Problem,
    Program,
    Scaling,
    balanced_length,
    largest_by_part,
    measure_scaling,
    rms,
)

ZERO_X, ZERO_DUAL, NO_CHOICE = 1, 2, 4  # the bits of a choice of what to set to 0
SMALL_PROBLEM = 2**12  # variables, up to which an estimate would cost more to compile than it saves
NEGLIGIBLE = 1e-4  # `kkt_residuals` tries 0 for an x or a dual that is this much smaller than the data suggest


class Assessment(NamedTuple):
    """The errors of the better of a point and its limit.

    Attributes:
        objective: NaN unless the exact test ran.
        estimate: The worst of the estimated errors, which is all that most points are judged by.
        zeroed: In a row for x and a row for the multipliers, the parts of the problem in which they were set to 0.
    """

    errors: Errors
    objective: Array
    estimate: Array
    zeroed: Array
    is_finite: Array

    @property
    def is_rough(self) -> Array:
        """Whether the errors are only estimates."""
        return self.objective != self.objective

    def answer(self, program: Program, scaling: Scaling, point: PrimalDual) -> PrimalDual:
        """The point that has these errors."""
        return _with_zeros(program, scaling, point, self.zeroed)


def assess(program: Program, scaling: Scaling, point: PrimalDual, goal: Goal, always_exact: Array | bool) -> Assessment:
    """The errors of a point: exact, or in a large problem only estimated unless they pass or it is `always_exact`.

    A sequence that tends to 0 keeps a relative error of 1. So where x or the multiplier is within `tol` of 0,
    in the units that the data suggest, 0 itself is tested too. The data only propose it, and excuse nothing.
    """
    tol, is_large = goal.tol, sum(group.struct.size for group in program.groups) > SMALL_PROBLEM
    is_filtered = point.subgradient is not None and (is_large or goal.is_gap)
    distances = unfused(_distances_from_zero(program, scaling, point))
    proposed = distances <= tol
    can_move = jnp.any(proposed & (distances != 0), axis=1)

    def zeroed_by(choice: Array) -> Array:
        return (choice & np.array([[ZERO_X], [ZERO_DUAL]], np.int32) != 0) & proposed

    def worst(figures: Array) -> Array:
        return goal.distance(Errors(figures[0], figures[1], figures[2]))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """The carry is the choice to try and the best one so far, then the best one's figures."""
        (choice, best_choice), best = carry
        zeroed = unfused(zeroed_by(choice))
        test = KKTTest(program, scaling, unfused(_with_zeros(program, scaling, point, zeroed)))
        rough = test.estimate() if is_filtered or goal.is_gap else Errors(unknown, unknown, unknown)

        def exact() -> Array:
            objective = program.objective(test.point.x)
            capped = test.capped(objective)
            errors = bounded_errors(capped, objective, goal, rough) if goal.is_gap else capped.exact(objective, goal)
            return jnp.stack([*errors, objective])

        if is_filtered:
            estimate = unfused(jnp.stack([*rough, unknown]))
            found = run_if(always_exact | (worst(estimate) <= tol), exact, estimate)
            found = jnp.where(np.arange(4) < 3, jnp.maximum(found, estimate), found)
        else:
            found = estimate = exact()
        moved = jnp.max(jnp.where(zeroed, jnp.maximum(distances, 0), 0), axis=1)
        found = jnp.concatenate([jnp.maximum(found[:2], moved), found[2:], Errors(*estimate[:3]).worst[None]])
        is_better = unfused((choice == 0) | (worst(found) < worst(best)))
        best = unfused(jnp.where(is_better, found, best))
        following = jnp.full_like(choice, NO_CHOICE)
        for later, is_possible in (
            (ZERO_X | ZERO_DUAL, can_move[0] & can_move[1]),
            (ZERO_DUAL, can_move[1]),
            (ZERO_X, can_move[0]),
        ):
            following = jnp.where(is_possible & (choice < later), later, following)
        following = jnp.where(always_exact | (worst(best) > tol), following, NO_CHOICE)
        return jnp.stack([following, jnp.where(is_better, choice, best_choice)]), best

    unknown = jnp.full((), jnp.nan, program.precision)
    first = jnp.zeros(2, np.int32), jnp.full(5, unknown)
    (_, choice), best = jax.lax.while_loop(lambda carry: carry[0][0] != NO_CHOICE, attempt, first)
    # Other errors may be infinite for a while, at a point that is outside a smooth part's domain.
    is_finite = jnp.isfinite(sum(map(jnp.sum, (*point.x, *point.dual)))) & ~jnp.isnan(best[0])
    return Assessment(Errors(*best[:3]), best[3], best[4], zeroed_by(choice), is_finite)


def estimated_errors(program: Program, scaling: Scaling, point: PrimalDual, goal: Goal) -> Errors:
    """The errors at the least cost, which is that of the exact test if the solver gives no subgradients."""
    if point.subgradient is None:
        return assess(program, scaling, point, goal, True).errors
    return KKTTest(program, scaling, point).estimate()


def _distances_from_zero(program: Program, scaling: Scaling, point: PrimalDual) -> Array:
    """For each part, the size of x and of the multiplier in the data's units; −1 for a multiplier with no objective."""
    entries = zip(
        program.groups, scaling.gains, scaling.group_parts, point.normal or (None,) * len(point.x), strict=True
    )
    prices = [
        (rms(dual) / row, part) for dual, row, part in zip(point.dual, scaling.rows, scaling.row_parts, strict=True)
    ]
    prices += [(rms(jnp.abs(n) / group.spread(gain)), part) for group, gain, part, n in entries if n is not None]
    largest = largest_by_part((p[0] for p in prices), (p[1] for p in prices), len(scaling.length), program.precision)
    price, length = jnp.stack(largest), jnp.stack(balanced_length(program, scaling, point.x))
    return jnp.stack([divide(length, jnp.stack(scaling.length), length), divide(price, jnp.stack(scaling.slope), -1)])


def _with_zeros(program: Program, scaling: Scaling, point: PrimalDual, zeroed: Array) -> PrimalDual:
    def cleared(arrays: PyTree, parts: tuple[int, ...], row: int) -> PyTree:
        pairs = zip(arrays or (), parts, strict=False)
        return arrays and tuple(select(zeroed[row, part], optax.tree.zeros_like(a), a) for a, part in pairs)

    x = list(cleared(point.x, scaling.group_parts, 0))
    for index, (group, run, part) in enumerate(zip(program.groups, program.blocks, scaling.group_parts, strict=True)):
        if not run:  # a slack takes up all of its bound
            (k,) = group.operators
            x[index] = jnp.where(zeroed[0, part], jnp.maximum(program.layout.senses[k] * program.rhs[k], 0), x[index])
    return replace(
        point,
        x=tuple(x),
        dual=cleared(point.dual, scaling.row_parts, 1),
        normal=cleared(point.normal, scaling.group_parts, 1),
        subgradient=cleared(point.subgradient, scaling.group_parts, 1),
        copy_gap=jnp.where(jnp.any(zeroed[0]), 0, point.copy_gap),
    )


def kkt_residuals(problem: Problem, x: PyTree, dual: PyTree = None) -> Errors:
    """The relative residuals of Ax = b and of 0 ∈ ∂f(x) + Aᴴdual, computed from the problem alone.

    The result is the named tuple `(primal, dual, gap)`, whose last item is the relative duality gap. `Status.CONVERGED`
    means that all three are within `tol`. Nothing comes from a solver, so this can check an answer from
    anywhere, and a change of units leaves it as it is.

    Args:
        problem: The problem.
        x: Values shaped like `solution.x`.
        dual: Multipliers shaped like `solution.dual`; None if there is no constraint.

    Example:
        >>> problem = Problem([Block(F.SquaredL2Norm())], rhs=[2.0])
        >>> [float(error) for error in kkt_residuals(problem, [[2.0]], [-2.0])]
        [0.0, 0.0, 0.0]
    """
    return errors_of(problem._solved, *problem._shifted(*as_split(problem, x, dual), 1.0))


def errors_of(problem: Problem, x: PyTree, dual: PyTree, goal: Goal | None = None) -> Errors:
    return _errors(problem, problem._layout.pack(x), problem._layout.pack_dual(dual), goal)


@Stage
@per_device
def _errors(problem: Problem, x: Arrays, dual: Arrays, goal: Goal | None) -> Errors:
    with own_settings():
        program = problem._program()
        point = PrimalDual(program.with_slack(program.gather(x)), dual)
        goal = with_baseline(goal or Goal(cast(NEGLIGIBLE, program.precision)), problem)
        return assess(program, measure_scaling(program, point.x), point, goal, True).errors

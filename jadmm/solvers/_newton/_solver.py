"""A proximal method of multipliers whose subproblems are solved by semismooth Newton steps."""

from __future__ import annotations

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jadmm._core import divide, epsilon, finite_or, inner, norm, replace, select, squared, sums, unfused
from jadmm._linalg import FEW_UNKNOWNS
from jadmm._problem import Arrays, PrimalDual, Problem, Program, Scaling
from jadmm.solvers._base import Method, Solver, Start
from jadmm.solvers._newton._formulations import Centre, Formulation, formulation_of
from jadmm.solvers._newton._system import System, cheapest_side, constant_hessian, has_diagonal_jacobians
from jadmm.solvers._parts._diagonals import pad
from jadmm.solvers._parts._equilibration import equilibrated, for_prox
from jadmm.solvers._parts._search import step_length
from jadmm.solvers._parts._sides import Side

FIRST_PENALTY = 100.0  # times the first step, in units where x and the multiplier have the same size
RELATIVE_ERROR = 0.5  # of a subproblem, next to its move. The outer iteration converges for any value below 1
QUICK, SLOW, MOST_STEPS = 5, 15, 100  # Newton steps on one subproblem
ENDING = 1e-5  # a residual at which the active set is usually known
GROWTH = {"ending": 100.0, "quick": 5.0, "slow": 2.0, "failed": 0.5}  # of σ and ρ after such a subproblem
MOST_BALANCE = 3.0  # σ gains on ρ by the fourth root of the residuals' ratio, up to this
PROMISING = 10  # the first centre to be tested is one that seems this near `tol`
SWITCHING_THRESHOLD = 2500
CLEARANCE = 3  # how far a move should be above its rounding error
SIZE_EXPONENTS = np.array([-0.8, -0.4])  # σ and ρ stay below these powers of the precision, in the point's units
RANGE_EXPONENT = -0.9  # and below this one in the data's units, so that a solve without a solution stays finite


class NewtonPlan(NamedTuple):
    """σ and ρ are two numbers that adapt, times these `steps` and `penalties`."""

    side: Side
    steps: Arrays
    penalties: Arrays
    hessian: Array | None
    size: Array  # of x and of the multiplier in these units, as the data suggest


class NewtonState(NamedTuple):
    point: PrimalDual
    centre: tuple[Arrays, Arrays]
    levels: Array  # σ and ρ
    steps: Array  # since the centre moved
    residual: Array  # the relative one that the last move suggests
    speed: Array  # the last move of x over its step, next to the size of the forces


class Newton(Solver):
    """A semismooth Newton method for any prox, with the Jacobians from autodiff.

    Each outer iteration moves a centre (x₀, y₀) to the saddle point of

        Σ f_i(x_i) + ⟨y, Ax − b⟩ + ‖x − x₀‖²/2σ − ‖y − y₀‖²/2ρ,

    which Newton steps find, in y or in x, whichever is cheaper. `iterations` counts those steps. It takes tens or
    hundreds of them where ADMM takes many thousands, and each solves a dense, banded or matrix-free linear system.
    Li, Sun and Toh, "An asymptotically superlinearly convergent semismooth Newton augmented Lagrangian method for
    linear programming"; Hermans, Themelis and Patrinos, "QPALM".

    Example:
        >>> solution = solve(models.basis_pursuit([[1.0, 2.0]], [2.0]), solvers.Newton())
        >>> solution.x["x"].round(3).tolist()
        [0.0, 1.0]
    """

    _keeps_plan: ClassVar[bool] = False
    _check_intervals: ClassVar[tuple[int, int]] = (12, 12)

    def _plan(self, program: Program, scaling: Scaling, point: PrimalDual) -> NewtonPlan:
        side = cheapest_side(program := jax.lax.stop_gradient(program))
        formulation = formulation_of(program, side.is_dual)
        size = jnp.sqrt(formulation.size * jnp.min(jnp.stack(scaling.length) * jnp.stack(scaling.slope)))
        steps, penalties = equilibrated(formulation.form, scaling)
        slacks = {k: formulation.program.groups[index] for k, index in formulation.slacks.items()}
        penalties = tuple(for_prox(slacks[k], own) if k in slacks else own for k, own in enumerate(penalties))
        return NewtonPlan(side, steps, penalties, constant_hessian(formulation, side), size)

    def _method(self, problem: Problem, plan: NewtonPlan) -> SemismoothNewton:
        return SemismoothNewton(formulation_of(problem._program(), plan.side.is_dual), plan)

    def _switching_threshold(self, problem: Problem) -> float:
        return SWITCHING_THRESHOLD


@dataclasses.dataclass
class SemismoothNewton(Method[NewtonState]):
    formulation: Formulation
    plan: NewtonPlan

    def init(self, point: PrimalDual, start: Start | None) -> NewtonState:
        program, point = self.formulation.program, self.formulation.form.restrict(point)
        count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), program.precision)
        point = PrimalDual(point.x, point.dual, subgradient=program.zeros(), drift=zero, inner_iterations=count)
        levels = jnp.array([1, FIRST_PENALTY], program.precision)
        return NewtonState(point, (point.x, point.dual), levels, count, zero + 1, zero)

    def step(self, old: NewtonState) -> NewtonState:
        """One Newton step, and a new centre if that has solved the subproblem well enough."""
        formulation, centre = self.formulation, self._centre(old)
        unknown = formulation.unknown(old.point.x, old.point.dual)
        system = System(formulation, centre, unknown, self.plan.hessian)
        flat, products = system.direction(self.plan.side)
        flat = finite_or(flat)
        direction = system.as_unknown(flat)
        length = step_length(system.slope_along(direction), inner(system.gradient, flat))
        reached = optax.tree.add_scale(unknown, length, direction)
        point = formulation.point(centre, reached)
        moves, sizes = self._lengths(point, old.centre)
        error = jnp.sqrt(
            sum(map(jnp.sum, map(_squares, formulation.gradient(centre, point), formulation.damping(centre))))
        )
        is_solved = error < RELATIVE_ERROR * norm(moves / jnp.sqrt(old.levels))
        is_solved |= (length > 0.5) & (norm(direction) <= 2 * epsilon(length.dtype) * norm(unknown))
        # The gradient has the unknown's rounding error, times the level of what the prox eliminates.
        own = int(self.plan.side.is_dual)
        is_solved |= error <= epsilon(length.dtype) * sizes[own] * old.levels[1 - own] * jnp.sqrt(old.levels[own])
        steps = old.steps + 1
        is_solved, is_over = unfused((is_solved, is_solved | (length == 0) | (steps >= MOST_STEPS)))
        speed = divide(moves[0] / old.levels[0], jnp.maximum(jnp.max(sizes), self.plan.size))
        # On a curved set x may creep for ever, and in a large system the further steps are dear.
        can_rest = formulation.size <= FEW_UNKNOWNS and has_diagonal_jacobians(formulation.program)
        speed = jnp.where(can_rest & (speed > max(formulation.program.rounding, 64 * epsilon(speed.dtype))), speed, 0)
        residual = jnp.max(divide(moves, old.levels * sizes[::-1]))
        growth = _growth(is_solved, steps, residual)
        levels = _next_levels(old.levels, growth, moves, sizes, self.plan.side.is_dual)
        drift = jnp.minimum(divide(moves[1], sizes[1]), 1)
        return NewtonState(
            replace(point, inner_iterations=old.point.inner_iterations + products, drift=drift),
            select(is_over, (point.x, point.dual), old.centre),
            jnp.where(is_over, levels, old.levels),
            jnp.where(is_over, 0, steps),
            residual,
            speed,
        )

    def estimate(self, state: NewtonState) -> Array:
        """A point between two centres seldom passes the test.

        Times the condition number, the speed bounds the error in x. The last entry is the `tol` for which x is thus
        within 100·tol of a solution, at any condition number up to 10⁴/tol.
        """
        residual = jnp.where(state.steps == 0, state.residual / PROMISING, jnp.inf)
        return jnp.stack([residual, residual, residual, jnp.sqrt(100 * state.speed)])

    def point(self, state: NewtonState) -> PrimalDual:
        return self.formulation.form.recover(replace(state.point, penalty=state.levels[1]))

    def _centre(self, state: NewtonState) -> Centre:
        return Centre(*state.centre, *map(optax.tree.scale, state.levels, (self.plan.steps, self.plan.penalties)))

    def _lengths(self, point: PrimalDual, centre: tuple[Arrays, Arrays]) -> Array:
        """In the plan's units: how far x and the multiplier are from the centre, and in a second row from 0."""

        def squares(arrays: Arrays, centres: Arrays, weights: Arrays) -> Array:
            terms = zip(arrays, centres, map(pad, weights, arrays), strict=True)
            found = [sums(_squares(part - last, weight), _squares(part, weight)) for part, last, weight in terms]
            return sum(map(jnp.stack, found), jnp.zeros(2, self.formulation.program.precision))

        both = squares(point.x, centre[0], self.plan.steps), squares(point.dual, centre[1], self.plan.penalties)
        return unfused(jnp.sqrt(jnp.stack(both, axis=1)))


def _squares(array: Array, weight: Array) -> Array:
    """|array|² / weight, in an order that does not overflow."""
    return squared(array * jax.lax.rsqrt(weight))


def _growth(is_solved: Array, steps: Array, residual: Array) -> Array:
    """Larger σ and ρ make for fewer subproblems, and for harder ones. Near the end only x is left to gain from them."""
    growth = jnp.where(steps <= QUICK, GROWTH["quick"], jnp.where(steps <= SLOW, GROWTH["slow"], 1))
    is_ending = (steps == 1) & (residual < ENDING)
    growth = jnp.where(is_ending & np.array([True, False]), GROWTH["ending"], growth)
    return jnp.where(is_solved, growth, GROWTH["failed"])


def _next_levels(levels: Array, growth: Array, moves: Array, sizes: Array, is_dual: bool) -> Array:
    """σ and ρ for the next subproblem. `moves` and `sizes` are those of x and of the multiplier."""
    ratios = jnp.where(jnp.all(sizes > 0), sizes / sizes[::-1], 1)  # the natural σ and ρ at this point
    # The move of x over σ is the dual residual, and that of the multiplier over ρ is the primal one.
    residuals = moves / levels * jnp.sqrt(ratios)
    balance = jnp.sqrt(jnp.sqrt(jnp.where(jnp.all(residuals > 0), residuals / residuals[::-1], 1)))
    wanted = levels * growth.astype(levels.dtype) * jnp.clip(balance, 1 / MOST_BALANCE, MOST_BALANCE)
    precision = epsilon(levels.dtype)
    # What the prox eliminates has the unknown's rounding error, times its own level. That must stay below its move.
    quiet = jnp.where(
        np.array([is_dual, not is_dual]), divide(moves, CLEARANCE * precision * sizes[::-1], np.inf), np.inf
    )
    most = jnp.maximum(
        jnp.minimum((precision**SIZE_EXPONENTS).astype(levels.dtype) * ratios, jnp.maximum(quiet, ratios)),
        levels / GROWTH["quick"],
    )
    return jnp.clip(jnp.minimum(wanted, most), precision**-RANGE_EXPONENT, precision**RANGE_EXPONENT)

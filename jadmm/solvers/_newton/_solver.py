"""A proximal method of multipliers whose subproblems are solved by semismooth Newton steps."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jadmm._core import divide, epsilon, finite_or, inner, norm, replace, select, squared
from jadmm._linalg import FEW_UNKNOWNS
from jadmm._problem import Arrays, PrimalDual, Program, Units
from jadmm.solvers._base import Solver
from jadmm.solvers._newton._search import step_length
from jadmm.solvers._newton._sides import Centre, Side
from jadmm.solvers._newton._system import Method, System, cheapest_method, constant_hessian, has_diagonal_jacobians
from jadmm.solvers._newton._weights import equilibrated
from jadmm.solvers._parts._diagonals import pad

FIRST_PENALTY = 100.0  # times the first step, in units where x and the multiplier have the same size
RELATIVE_ERROR = 0.5  # of a subproblem, next to its move. The outer iteration converges for any value below 1
QUICK, SLOW, MOST_STEPS = 5, 15, 100  # Newton steps on one subproblem
ENDING = 1e-5  # a residual at which the active set is usually known
GROWTH = {"ending": 100.0, "quick": 5.0, "slow": 2.0, "failed": 0.5}  # of σ and ρ after such a subproblem
BALANCE, MOST_BALANCE = 0.2, 3.0  # the power of the residuals' ratio by which σ gains on ρ, and a cap on that gain
PROMISING, LONGEST_UNTESTED = 10, 12  # a centre is tested if it seems this near `tol`, or after this many steps
CLEARANCE = 3  # how far a move should be above its rounding error
SIZE_EXPONENTS = np.array([-0.8, -0.4])  # σ and ρ stay below these powers of the precision, in the point's units
RANGE_EXPONENT = -0.9  # and below this one in the data's units, so that a solve without a solution stays finite


class NewtonPlan(NamedTuple):
    """σ and ρ are two numbers that adapt, times these `steps` and `penalties`."""

    method: Method
    steps: Arrays
    penalties: Arrays
    hessian: Array | None
    size: Array  # of x and of the multiplier in these units, as the data suggest


class NewtonSetup(NamedTuple):
    side: Side
    plan: NewtonPlan

    @property
    def _weights(self) -> tuple[Arrays, Arrays]:
        return self.plan.steps, self.plan.penalties

    def centre(self, state: NewtonState) -> Centre:
        steps, penalties = map(optax.tree.scale, state.levels, self._weights)
        return Centre(*state.centre, steps, penalties)

    def lengths(self, x: Arrays, dual: Arrays) -> Array:
        """‖x‖ and ‖dual‖ in the plan's units."""
        return jnp.stack(list(map(_length, (x, dual), self._weights))).astype(self.side.program.precision)


class NewtonState(NamedTuple):
    point: PrimalDual
    centre: tuple[Arrays, Arrays]
    levels: Array  # σ and ρ
    steps: Array  # since the centre moved
    residual: Array  # the relative one that the last move suggests


class Newton(Solver[NewtonPlan, NewtonSetup, NewtonState]):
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

    def _advance(self, setup: NewtonSetup, old: NewtonState) -> NewtonState:
        """One Newton step, and a new centre if that has solved the subproblem well enough."""
        side, centre = setup.side, setup.centre(old)
        unknown = side.unknown(old.point.x, old.point.dual)
        system = System(side, centre, unknown, setup.plan.hessian)
        flat, products = system.direction(setup.plan.method)
        flat = finite_or(flat)
        direction = system.as_unknown(flat)
        length = step_length(system.slope_along(direction), inner(system.gradient, flat))
        reached = optax.tree.add_scale(unknown, length, direction)
        point = side.point(centre, reached)
        moves = setup.lengths(*optax.tree.sub((point.x, point.dual), old.centre))
        error = _length(side.gradient(centre, point), side.damping(centre))
        is_solved = error < RELATIVE_ERROR * norm(moves / jnp.sqrt(old.levels))
        is_solved |= (length > 0.5) & (norm(direction) <= 2 * epsilon(length.dtype) * norm(unknown))
        # The gradient has the unknown's rounding error, times the level of what the prox eliminates.
        sizes, own = setup.lengths(point.x, point.dual), int(setup.plan.method.is_dual)
        is_solved |= error <= epsilon(length.dtype) * sizes[own] * old.levels[1 - own] * jnp.sqrt(old.levels[own])
        steps = old.steps + 1
        is_over = is_solved | (length == 0) | (steps >= MOST_STEPS)
        speed = divide(moves[0] / old.levels[0], jnp.maximum(jnp.max(sizes), setup.plan.size))
        # On a curved set x may creep for ever, and in a large system the further steps are dear.
        can_rest = side.size <= FEW_UNKNOWNS and has_diagonal_jacobians(side.program)
        speed = jnp.where(can_rest & (speed > side.program.rounding), speed, 0)
        residual = jnp.max(divide(moves, old.levels * sizes[::-1]))
        growth = _growth(is_solved, steps, residual)
        levels = _next_levels(old.levels, growth, moves, sizes, setup.plan.method.is_dual)
        drift = jnp.minimum(divide(moves[1], sizes[1]), 1)
        return NewtonState(
            replace(point, inner_iterations=old.point.inner_iterations + products, drift=drift, speed=speed),
            select(is_over, (point.x, point.dual), old.centre),
            jnp.where(is_over, levels, old.levels),
            jnp.where(is_over, 0, steps),
            residual,
        )

    def _awaits_test(self, iterate: NewtonState, tol: Array, untested: Array) -> Array:
        is_promising = (iterate.residual <= PROMISING * tol) & iterate.point.is_at_rest(tol)
        return (iterate.steps == 0) & (is_promising | (untested >= LONGEST_UNTESTED))

    def _shortest_stride(self, iterate: NewtonState) -> int:
        return 2 * LONGEST_UNTESTED  # a point between two centres seldom passes

    def _prepare(self, program: Program, units: Units, start: PrimalDual) -> NewtonPlan:
        method = cheapest_method(program := jax.lax.stop_gradient(program))
        side = method.side(program)
        size = jnp.sqrt(side.size * jnp.min(jnp.stack(units.length) * jnp.stack(units.slope)))
        return NewtonPlan(method, *equilibrated(side, units), constant_hessian(side, method), size)

    def _assemble(self, program: Program, plan: NewtonPlan) -> NewtonSetup:
        return NewtonSetup(plan.method.side(program), plan)

    def _start(self, setup: NewtonSetup, start: PrimalDual) -> NewtonState:
        program, zero = setup.side.program, jnp.zeros((), jnp.int32)
        start = setup.side.form.lift_point(start)
        point = PrimalDual(start.x, start.dual, subgradient=program.zeros(), inner_iterations=zero)
        point = replace(point, drift=jnp.zeros((), program.precision), speed=jnp.zeros((), program.precision))
        levels = jnp.array([1, FIRST_PENALTY], program.precision)
        return NewtonState(point, (start.x, start.dual), levels, zero, jnp.ones((), program.precision))

    def _point(self, setup: NewtonSetup, iterate: NewtonState) -> PrimalDual:
        return setup.side.form.lower_point(replace(iterate.point, penalty=iterate.levels[1]))


def _length(arrays: Arrays, weights: Arrays) -> Array:
    """√(Σ |entry|² / weight)."""
    scaled = (part * jax.lax.rsqrt(pad(weight, part)) for part, weight in zip(arrays, weights, strict=True))
    return jnp.sqrt(sum(jnp.sum(squared(part)) for part in scaled))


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
    balance = jnp.where(jnp.all(residuals > 0), residuals / residuals[::-1], 1) ** BALANCE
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

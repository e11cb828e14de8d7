"""Mehrotra's predictor and corrector, with proximal terms on x and on the equalities' multipliers."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jadmm._core import Module, Numeric, divide, epsilon, replace, run_if, select, static, unfused
from jadmm._problem import PrimalDual, Problem, Program, Scaling, Status
from jadmm.solvers._base import Method, Solver, Start
from jadmm.solvers._interior_point._choice import cheapest_side
from jadmm.solvers._interior_point._conditions import Conditions, InteriorIterate, Residuals
from jadmm.solvers._interior_point._cones import PairStep
from jadmm.solvers._interior_point._form import ConicForm, primal_form, uncovered
from jadmm.solvers._interior_point._system import Direction, NewtonSystem, Solve
from jadmm.solvers._interior_point._units import InteriorPlan, Units

START = 10.0  # the least slack and multiplier of a start, over its primal and its dual residual
GUESSES = 7  # active-set steps from a warm start, of which the last is given up
WILD = 1e3  # residuals or an x, next to the data's size, beyond which such a step is given up
RIDGE = 4  # machine precisions of the diagonal
# Rounding the data to single precision tilts their flat directions, those of x and of redundant constraints. So many
# times that rounding damps both, until the relative μ has been small enough for a test and the test has failed.
DAMPING, TESTED = 10, 1e-10
GROWTH = 100  # of the ridge after a factorisation has failed, and of the damping's inverse after such a test
PATIENCE, PROGRESS = 10, 0.9  # steps in which μ or a residual must fall to this share
LEAST_ERROR = 2.5  # a power of the precision, below which a smaller relative μ is no progress
FARTHEST = 1.1  # a power of the precision: iterates that have grown by its inverse are a certificate if anything is
LEAST_SHARE = 1e-4  # of the way to the boundary, that a step leaves
SWITCHING_THRESHOLD = 200


class Style(NamedTuple):
    """On a curved cone x is only as accurate as the iterate is central, and rounding sets in sooner.

    Attributes:
        solves: With one factorisation: the predictor's and the correctors'.
        share: Of the way to the boundary, that a step may always take.
        lag: The relative KKT errors over the relative μ, before a test has measured that.
        nearness: What takes the place of `START` while the active set is guessed.
    """

    solves: int
    share: float
    lag: float
    nearness: float


POLYHEDRAL, CURVED = Style(2, 0.99, 1e4, 1e-4), Style(3, 0.95, 1e2, 0.1)


class InteriorProgress(NamedTuple):
    mu: Numeric
    ridge: Numeric
    damping: Numeric
    length: Numeric = 0.0  # of the last step, or 0 if it was not finite
    error: Numeric = np.inf  # μ next to the sizes of the point
    best_error: Numeric = np.inf
    best_primal: Numeric = np.inf
    best_dual: Numeric = np.inf
    idle: Numeric = 0.0  # steps since one of those three fell
    limit: Numeric = 0.0  # on μ and on the sizes, beyond which the iterates have diverged
    guesses: Numeric = 0.0  # active-set steps that are left


class InteriorState(Module):
    """`numbers` holds the `InteriorProgress` as one vector, which one kernel updates."""

    point: InteriorIterate
    numbers: Array
    inner_iterations: Array
    is_warm: bool = static()

    @property
    def progress(self) -> InteriorProgress:
        return InteriorProgress(*self.numbers)


class InteriorPoint(Solver):
    """A primal-dual interior-point method, which takes tens of steps even on a degenerate problem.

    Each step is Newton's for the KKT conditions with s∘z = μ, where s holds the slacks of all bounds, kinks and cones
    and z their multipliers, and μ falls to 0. It factorises one dense or banded matrix. The answer is the last iterate
    after one prox, so its zeros and bounds are exact. `penalty` is μ. docs/solvers.md lists the functions it covers.
    Mehrotra, "On the implementation of a primal-dual interior point method"; Schwan, Jiang, Kuhn and Jones, "PIQP: a
    proximal interior-point quadratic programming solver".

    Example:
        >>> solution = solve(models.basis_pursuit([[1.0, 2.0]], [2.0]), solvers.InteriorPoint())
        >>> solution.x["x"].round(3).tolist()
        [0.0, 1.0]
    """

    _keeps_plan: ClassVar[bool] = False
    _check_intervals: ClassVar[tuple[int, int]] = (25, 25)
    _stop_status: ClassVar[Status] = Status.STALLED

    def _program(self, problem: Problem) -> Program:
        if (term := uncovered(program := problem._program())) is not None:
            raise ValueError(f"InteriorPoint does not cover {term}. Use Auto, which takes any function")
        return program

    def _plan(self, program: Program, scaling: Scaling, point: PrimalDual) -> InteriorPlan:
        return InteriorPlan.of(cheapest_side(program := jax.lax.stop_gradient(program)), program, scaling)

    def _method(self, problem: Problem, plan: InteriorPlan) -> Mehrotra:
        return Mehrotra(plan.form(problem._program()), plan)

    def _switching_threshold(self, problem: Problem) -> float:
        return SWITCHING_THRESHOLD

    def _stands_alone(self, problem: Problem) -> bool:
        return primal_form(problem._program()).is_polyhedral


class Mehrotra(Method[InteriorState]):
    """It follows the central path down to the point with a `last_mu`, which by default is the solution."""

    def __init__(self, form: ConicForm, plan: InteriorPlan, last_mu: Numeric = 0.0) -> None:
        self.last_mu = last_mu
        self.form, self.plan, self.style = form, plan, POLYHEDRAL if form.is_polyhedral else CURVED
        self.conditions = Conditions(form, plan.side.dense)
        self.units = Units(self.conditions, plan)

    def init(self, point: PrimalDual, start: Start | None) -> InteriorState:
        program, first = self.form.program, self.units.iterate(point)
        is_warm = start is not None and self.form.is_quadratic  # a full step may leave another term's domain
        guesses = jnp.where(start.is_blank, 0, GUESSES) if start and is_warm else 0
        share = jnp.where(guesses > 0, self.style.nearness, START) if is_warm else START
        first, mu = self.units.central(first, self.units.distances(first), share, self.last_mu)
        damping = DAMPING * program.rounding * (self.last_mu == 0) if program.layout.is_widened else 0
        progress = InteriorProgress(mu, RIDGE * epsilon(mu.dtype), damping, guesses=guesses)
        return InteriorState(first, jnp.array(progress, mu.dtype), jnp.zeros((), np.int32), is_warm)

    def step(self, state: InteriorState) -> InteriorState:
        point, old = state.point, state.progress
        residuals, sizes = unfused(self.conditions.residuals(point)), self.units.sizes(point)
        system = self.units.system(point, sizes, old.damping)
        solves = jnp.where(old.guesses > 0, 1, self.style.solves) if state.is_warm else self.style.solves
        solve = system.solver(self.plan.side, old.ridge)
        found, length = self._corrected(system, solve, solves, residuals, point, old.mu)
        length = system.safe_length(point.x, found.change.x, length)
        new = optax.tree.add_scale(point, length, found.change)
        mu = divide(*self.conditions.gap(new), old.mu * (1 - length + LEAST_SHARE))
        mu = unfused(mu + 0 * jnp.sum(found.change.x) + 0 * jnp.sum(found.change.y))  # so that it shows their NaNs
        is_sound = (mu > 0) & (mu < np.inf)
        mu, length = select(is_sound, (mu, length), (old.mu, 0))
        progress = self._progress(old, mu, length, self.units.errors(residuals), sizes)
        following = select(is_sound, new, point), jnp.stack(progress)
        if state.is_warm:
            following = run_if(old.guesses > 0, lambda: self._guessed(point, found.change, old, sizes), following)
        return InteriorState(*following, state.inner_iterations + found.inner_iterations, state.is_warm)

    def _guessed(
        self, point: InteriorIterate, change: InteriorIterate, old: InteriorProgress, sizes: Array
    ) -> tuple[InteriorIterate, Array]:
        """An active-set step: the whole predictor, and then the nearest pairs with a tiny μ.

        It lands on the solution if the active set was right. A degenerate guess may land anywhere. After one that is
        wildly off, or after the last, ordinary steps go on from the point before it. If that is far out, they start
        from the origin, since nothing would bring x back along a ray of solutions.
        Hintermüller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth Newton method".
        """
        new = optax.tree.add(point, change)
        if not self.form.is_polyhedral:  # the step leaves slacks that do not fit its x
            new = self.conditions.paired((new.x, new.y, self.conditions.multipliers(new)))
        distances = self.units.distances(new)
        is_going = (old.guesses > 1) & (jnp.max(distances) < WILD * self.plan.size)
        origin = self.conditions.paired(optax.tree.zeros_like((point.x, point.y, self.conditions.multipliers(point))))
        point = select(sizes[0] < WILD * self.plan.size, point, origin)
        new, distances = select(is_going, (new, distances), (point, self.units.distances(point)))
        new, mu = self.units.central(new, distances, jnp.where(is_going, self.style.nearness, START))
        error = jnp.where(is_going, jnp.max(distances / sizes) / self.style.lag, np.inf)
        return new, jnp.array(old._replace(mu=mu, error=error, guesses=is_going * (old.guesses - 1)), mu.dtype)

    def _progress(
        self, old: InteriorProgress, mu: Array, length: Array, errors: Array, sizes: Array
    ) -> InteriorProgress:
        precision, error = epsilon(mu.dtype), mu / (sizes[0] * sizes[1])
        now = jnp.maximum(error, precision**LEAST_ERROR), *errors
        best = old.best_error, old.best_primal, old.best_dual
        falls = [own < PROGRESS * least for own, least in zip(now, best, strict=True)]
        # Iterates that run off are on their way to a distant solution, or to a certificate that there is none.
        idle = jnp.where(falls[0] | falls[1] | falls[2], 0, old.idle + (mu <= 2 * old.mu))
        extent = jnp.maximum(old.mu, self.plan.size * jnp.maximum(sizes[0], sizes[1]))
        limit = jnp.where(old.limit > 0, old.limit, extent * precision**-FARTHEST)
        idle = jnp.where(extent > limit, PATIENCE, jnp.where(length > 0, idle, old.idle + 2))
        ridge = jnp.where(length > 0, 1, GROWTH) * old.ridge
        damping = old.damping / jnp.where(old.error < TESTED, GROWTH, 1)
        least_error, primal, dual = map(jnp.where, falls, now, best)
        return InteriorProgress(mu, ridge, damping, length, error, least_error, primal, dual, idle, limit)

    def _corrected(
        self,
        system: NewtonSystem,
        solve: Solve,
        solves: Numeric,
        residuals: Residuals,
        point: InteriorIterate,
        mu: Array,
    ) -> tuple[Direction, Array]:
        """The last corrector that did not shorten the step, and the length to take along it."""
        share, scalings = self.style.share, [term.scaling for term in system.terms]
        to_go = jnp.maximum(1 - self.last_mu / mu, 0)  # of the predictor's way to μ = 0

        def correct(turn: Array, last: tuple[Direction, Array]) -> tuple[Direction, Array]:
            """The carry has the longest steps along the last direction and along the predictor."""
            found, lengths = last
            centring = (1 - jnp.minimum(lengths[1], 1)) ** 3
            target = jnp.where(turn == 0, 0, jnp.maximum(centring * mu, self.last_mu))
            earlier = optax.tree.scale(to_go, [step.scaled for step in found.steps])
            aims = [own.aim(target, pair) for own, pair in zip(scalings, earlier, strict=True)]
            # The residuals fall only as fast as μ, which keeps the iterates bounded where the solutions are not.
            new = system.direction(solve, optax.tree.scale(1 - to_go * centring, residuals), aims)
            new = unfused(new._replace(inner_iterations=found.inner_iterations + new.inner_iterations))
            longest = system.longest(new, 1 / share)
            following = new, jnp.stack([longest, jnp.where(turn == 0, longest, lengths[1])])
            return (
                following if self.style.solves == 2 else select((turn < 2) | (longest >= lengths[0]), following, last)
            )

        blank = optax.tree.zeros_like(point)
        first = Direction(blank, [PairStep(pair, pair) for pair in blank.pairs], jnp.zeros((), np.int32))
        found, (longest, predicted) = jax.lax.fori_loop(0, solves, correct, (first, jnp.ones(2, mu.dtype)))
        # A predictor that nearly reaches the solution has found the active set, and convergence becomes superlinear.
        taken = jnp.clip(predicted, share, 1 - LEAST_SHARE) if self.form.is_polyhedral else share
        return found, jnp.minimum(1, taken * longest)

    def stopped(self, state: InteriorState) -> Array:
        return state.progress.idle >= PATIENCE

    def estimate(self, state: InteriorState) -> Array:
        error = self.style.lag * state.progress.error
        return jnp.stack([error, error, error, jnp.zeros_like(error)])

    def point(self, state: InteriorState) -> PrimalDual:
        point = self.conditions.primal_dual(state.point, self.plan.steps)
        return replace(point, penalty=state.progress.mu, inner_iterations=state.inner_iterations)

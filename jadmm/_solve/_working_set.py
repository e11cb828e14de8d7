"""A wide problem with a sparse penalty, solved on the few entries that can be other than 0.

Each round solves for a fixed number of entries and leaves the rest at 0. One product with all the columns then shows
whether 0 is optimal for each of the rest. If so, they add nothing to any KKT residual, and the answer stands.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import PyTree, flags, gradient, replace, zeros
from jadmm._optimality import Goal
from jadmm._problem import Group, Problem, Solution, Status
from jadmm._solve._driver import Driver
from jadmm._solve._reducing import may_be_reduced, with_block, with_item
from jadmm._solve._results import solution_of
from jadmm.operators import Identity, Operator
from jadmm.operators._base import adjoint, target_of
from jadmm.solvers._base import Solver, Start, path_origin

FEWEST_ENTRIES = 2048  # below this, a product with all the columns costs about as much as choosing some
SHARE = 16  # of the entries, one in this many is in the set, so that all the rounds cost less than a plain solve
PER_ROW = 4  # a solution needs no more entries than there are rows, and the others are candidates
CROWDED = 0.8  # with this share of the set in use, a round would bring in too few candidates
MOST_ROUNDS = 12
MOST_ITERATIONS = 1000  # in all. A solve that needs more also needs Auto's second method


class Round(NamedTuple):
    """`pull` is the gradient on each entry of the sparse block, without its penalty's part."""

    start: Start
    pull: Array
    solution: Solution
    number: Array
    is_over: Array


@dataclasses.dataclass(frozen=True)
class WorkingSet:
    """`size` entries of the written block at `position`."""

    position: int
    size: int

    @staticmethod
    def of(problem: Problem, solver: Solver, goal: Goal, is_watched: bool = False) -> WorkingSet | None:
        """The one that the problem's structure allows, if there is one. A history or a progress bar needs one loop."""
        if not may_be_reduced(problem, solver) or goal.is_gap or is_watched or any(problem._layout.senses):
            return None
        for position, group in enumerate(problem._groups):
            if _is_wide_and_sparse(group) and all(_has_smooth_slack(problem, k) for k in group.operators):
                rows = sum(target_of(operator, group.source).size for operator in _operators(group))
                return WorkingSet(position, min(group.size // SHARE, PER_ROW * rows))
        return None

    def solve(self, problem: Problem, solver: Solver, start: Start | None, goal: Goal, max_iter: Array) -> Solution:
        """A solution of the whole problem if its status is CONVERGED, and otherwise of no use."""
        group, budget = problem._groups[self.position], jnp.minimum(max_iter, MOST_ITERATIONS)

        @functools.partial(jax.jit, inline=True)  # so that asking for its shapes and running it share one trace
        def solved(warm: Start, chosen: Array, iterations: Array) -> Solution:
            part = replace(warm, x=with_item(warm.x, self.position, warm.x[self.position][chosen]))
            run, state = solver._run(self._restricted(problem, chosen), part)
            driver = Driver(run, goal, iterations, in_stages=True)
            return solution_of(run, *driver.answer(driver.iterate(driver.start(state, None), iterations)))

        def advance(last: Round) -> Round:
            chosen = self._chosen(group, last.start.x[self.position], last.pull)
            solution = solved(last.start, chosen, budget - last.solution.iterations)
            blocks, dual = list(problem._layout.in_order(solution._x, "x")), problem._layout.pack_dual(solution._dual)
            part = blocks[self.position]
            x = zeros(group.source).at[chosen].set(part)
            pull = _pull(group, dual, lambda operator: operator._columns(chosen)._apply(part))
            is_optimal = jnp.all(_keeps_zero(group, pull).at[chosen].set(True))
            blocks[self.position] = problem._layout.packings[self.position].unpack(x)
            whole = replace(
                solution,
                _x=problem._layout.by_block(blocks),
                status=jnp.where(solution.converged & is_optimal, solution.status, Status.MAX_ITERATIONS.value),
                iterations=last.solution.iterations + solution.iterations,
                inner_iterations=last.solution.inner_iterations + solution.inner_iterations,
                state=replace(solution.state, origin=None),
            )
            is_over = ~solution.converged | is_optimal | self._is_crowded(x) | (last.number + 1 >= MOST_ROUNDS)
            warm = Start(problem._layout.pack(whole._x), dual, solution.penalty)
            return Round(warm, pull, whole, last.number + 1, is_over)

        first, pull = _first_start(problem, self.position, start)
        is_over = self._is_crowded(first.x[self.position]) | ~jnp.logical_and(*flags(group.function))
        zero = jnp.zeros((), jnp.int32)
        unsolved = jax.tree.map(zeros, solved.eval_shape(first, jnp.arange(self.size, dtype=zero.dtype), budget))
        unsolved = replace(
            unsolved,
            _x=problem.zeros(),
            status=zero + Status.MAX_ITERATIONS.value,
            state=replace(unsolved.state, origin=None),
        )
        last = jax.lax.while_loop(lambda last: ~last.is_over, advance, Round(first, pull, unsolved, zero, is_over))
        origin = path_origin(start, last.start.x, last.start.dual or ())
        return replace(last.solution, state=replace(last.solution.state, origin=origin))

    def _is_crowded(self, x: Array) -> Array:
        return jnp.count_nonzero(x) > CROWDED * self.size

    def _chosen(self, group: Group, x: Array, pull: Array) -> Array:
        """The entries in use, and then those that are pulled hardest next to their thresholds."""
        urge = jnp.where(x != 0, jnp.inf, _allowed(group, pull) / group.function._threshold)
        return jnp.sort(jax.lax.top_k(jnp.nan_to_num(urge.astype(jnp.float32), nan=0), self.size)[1])

    def _restricted(self, problem: Problem, chosen: Array) -> Problem:
        group = problem._groups[self.position]
        source = ShapeDtypeStruct(chosen.shape, group.source.dtype)
        function = jax.tree.map(lambda leaf: leaf[chosen] if jnp.size(leaf) > 1 else leaf, group.function)
        smooth, operators = _map_operators(lambda operator: operator._columns(chosen), (group.smooth, group.operators))
        group = replace(group, function=function, smooth=smooth, operators=operators, source=source)
        return with_block(problem, self.position, group)


def _map_operators(change: Callable[[Operator], Operator], tree: PyTree) -> PyTree:
    def is_operator(node: PyTree) -> bool:
        return isinstance(node, Operator)

    return jax.tree.map(lambda node: change(node) if is_operator(node) else node, tree, is_leaf=is_operator)


def _operators(group: Group) -> list[Operator]:
    fit = None if group.smooth is None else group.smooth._least_squares_operator
    return [*group.operators.values(), *([] if fit is None else [fit])]


def _is_wide_and_sparse(group: Group) -> bool:
    if group.source.ndim != 1 or group.size < FEWEST_ENTRIES or not group.function._has_threshold:
        return False
    if group.domain is not None and not (group.domain._is_one_interval and group.domain._is_homogeneous):
        return False
    if group.smooth is not None and group.smooth._least_squares_operator is None:
        return False
    return bool(operators := _operators(group)) and all(operator._has_columns for operator in operators)


def _has_smooth_slack(problem: Problem, k: int) -> bool:
    """Whether a constraint can be met whichever entries are chosen, with a multiplier that is unique."""
    slacks = [group for group in problem._groups if group.entrywise_constraint(problem._rhs) == k]
    return any(group.function._is_smooth and group.domain is None for group in slacks)


def _first_start(problem: Problem, position: int, start: Start | None) -> tuple[Start, Array]:
    """The start with all its parts, and the pull there. With no multiplier, that of a squared slack stands in."""
    group, program = problem._groups[position], problem._program()
    point = (start or Start(tuple(zeros(block.source) for block in problem._groups))).point(program)
    x = tuple(program.scatter(point.x))
    dual = point.dual if start and start.dual is not None else tuple(map(jnp.negative, problem._rhs))

    def image(operator: Operator) -> Array:
        return operator._apply(x[position]) if start else zeros(target_of(operator, group.source))

    return Start(x, point.dual, point.penalty), _pull(group, dual, image)


def _pull(group: Group, dual: tuple[Array, ...], image: Callable[[Operator], Array]) -> Array:
    pull = group.adjoint(dual)
    if group.smooth is None or (operator := group.smooth._least_squares_operator) is None:
        return pull
    loss = _map_operators(lambda _: Identity(), group.smooth)
    return pull + adjoint(operator, gradient(loss._value, image(operator))[1], group.source)


def _allowed(group: Group, pull: Array) -> Array:
    """The size of the pull in the directions that the domain allows."""
    return jnp.abs(pull if group.domain is None else group.domain._project(-pull))


def _keeps_zero(group: Group, pull: Array) -> Array:
    """Never where the pull is not finite, as it is not for any column that is not."""
    return jnp.isfinite(pull) & (_allowed(group, pull) <= group.function._threshold)

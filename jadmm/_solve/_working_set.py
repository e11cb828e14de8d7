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
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import Module, PyTree, flags, gradient, replace, select, static, with_item, zeros
from jadmm._problem import Arrays, Group, History, Problem, Solution, Status
from jadmm._solve._loop import Watch, iterate
from jadmm._solve._task import Task
from jadmm.operators import Identity, Operator
from jadmm.operators._base import adjoint, target_of
from jadmm.solvers._base import Start

FEWEST_ENTRIES = 2048  # below this, a product with all the columns costs about as much as choosing some
SHARE = 16  # of the entries, one in this many is in the set, so that all the rounds cost less than a plain solve
PER_ROW = 4  # a solution needs no more entries than there are rows, and the others are candidates
CROWDED = 0.8  # with this share of the set in use, a round would bring in too few candidates
MOST_ROUNDS = 12
MOST_ITERATIONS = 1000  # in all. A solve that needs more also needs Auto's second method


class Round(NamedTuple):
    """`slope` is the gradient on each entry of the sparse block, without its penalty's part."""

    start: Start
    slope: Array
    solution: Solution
    number: Array
    is_over: Array


class Columns(Module):
    """The reduction of one round: the block at `position` has only its `chosen` entries."""

    whole: Problem
    position: int = static()
    chosen: Array

    @property
    def reduced(self) -> Problem:
        group, chosen = self.whole._groups[self.position], self.chosen
        source = ShapeDtypeStruct(chosen.shape, group.source.dtype)
        function = jax.tree.map(lambda leaf: leaf[chosen] if jnp.size(leaf) > 1 else leaf, group.function)
        smooth, operators = _map_operators(lambda operator: operator._columns(chosen), (group.smooth, group.operators))
        group = replace(group, function=function, smooth=smooth, operators=operators, source=source)
        return self.whole._with_block(self.position, group)

    def restrict(self, start: Start) -> Start:
        return replace(start, x=with_item(start.x, self.position, start.x[self.position][self.chosen]))

    def original(self, x: Arrays) -> Arrays:
        whole = (
            zeros(self.whole._groups[self.position].source).at[self.chosen].set(x[self.position], unique_indices=True)
        )
        return with_item(x, self.position, whole)

    def recover(self, solution: Solution) -> Solution:
        return replace(solution, _x=self.whole._layout.unpack(self.original(self.reduced._layout.pack(solution._x))))


@dataclasses.dataclass(frozen=True)
class WorkingSet:
    """`size` entries of the written block at `position`."""

    position: int
    size: int

    @staticmethod
    def of(problem: Problem) -> WorkingSet | None:
        """The one that the problem's structure allows, if there is one."""
        for position, group in enumerate(
            problem._groups if problem._has_lone_blocks and not any(problem._layout.senses) else ()
        ):
            if _is_wide_and_sparse(group) and all(_has_smooth_slack(problem, k) for k in group.operators):
                rows = sum(target_of(operator, group.source).size for operator in _operators(group))
                return WorkingSet(position, min(group.size // SHARE, PER_ROW * rows))
        return None

    def solve(self, progress: bool, task: Task, start: Start | None, history: History | None) -> Solution:
        """A solution of the whole problem if its status is CONVERGED, and otherwise of no use."""
        problem, layout = task.problem, task.problem._layout
        group, budget = problem._groups[self.position], jnp.minimum(task.max_iter, MOST_ITERATIONS)

        @functools.partial(jax.jit, inline=True)  # so that asking for its shapes and running it share one trace
        def solved(warm: Start, chosen: Array, history: History | None, iteration: Array) -> Solution:
            columns, watch = Columns(problem, self.position, chosen), Watch(history, progress, iteration)
            smaller = task.reduced(columns)._replace(max_iter=budget)
            return columns.recover(iterate(smaller, columns.restrict(warm), watch, is_trial=True))

        def advance(last: Round) -> Round:
            chosen = self._chosen(group, last.start.x[self.position], last.slope)
            solution = solved(last.start, chosen, last.solution.history, last.solution.iterations)
            x, dual = layout.pack(solution._x), layout.pack_dual(solution._dual)
            slope = _slope(group, dual, lambda operator: operator._columns(chosen)._apply(x[self.position][chosen]))
            is_optimal = jnp.all(_keeps_zero(group, slope).at[chosen].set(True))
            is_over = is_optimal | self._is_crowded(x[self.position]) | (last.number + 1 >= MOST_ROUNDS)
            whole = replace(
                solution,
                status=jnp.where(is_optimal, solution.status, Status.MAX_ITERATIONS.value),
                inner_iterations=last.solution.inner_iterations + solution.inner_iterations,
            )
            return Round(
                Start(x, dual, solution.penalty, is_blank=np.False_),
                slope,
                whole,
                last.number + 1,
                is_over | ~solution.converged,
            )

        first, slope = _first_start(problem, self.position, start)
        is_over = self._is_crowded(first.x[self.position]) | ~jnp.logical_and(*flags(group.function))
        zero = jnp.zeros((), jnp.int32)
        unsolved = jax.tree.map(zeros, solved.eval_shape(first, jnp.arange(self.size, dtype=zero.dtype), history, zero))
        unsolved = replace(unsolved, status=zero + Status.MAX_ITERATIONS.value, history=history)
        before = Round(first, slope, unsolved, zero, is_over)
        return jax.lax.while_loop(lambda last: ~last.is_over, advance, before).solution

    def _is_crowded(self, x: Array) -> Array:
        return jnp.count_nonzero(x) > CROWDED * self.size

    def _chosen(self, group: Group, x: Array, slope: Array) -> Array:
        """The entries in use, and then those that violate the KKT conditions most, next to their thresholds."""
        violation = jnp.where(x != 0, jnp.inf, _allowed(group, slope) / group.function._threshold)
        return jnp.sort(jax.lax.top_k(jnp.nan_to_num(violation.astype(jnp.float32), nan=0), self.size)[1])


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
    """The start with all its parts, and the slope there. With no multiplier, that of a squared slack stands in."""
    group, program = problem._groups[position], problem._program()
    point = (start or Start(tuple(zeros(block.source) for block in problem._groups))).point(program)
    x = tuple(program.scatter(point.x))
    is_blank = jnp.asarray(start.is_blank if start else True, bool)
    dual = select(
        is_blank if start and start.dual is not None else True, tuple(map(jnp.negative, problem._rhs)), point.dual
    )

    def image(operator: Operator) -> Array:
        return operator._apply(x[position]) if start else zeros(target_of(operator, group.source))

    return Start(x, point.dual, point.penalty, is_blank=is_blank), _slope(group, dual, image)


def _slope(group: Group, dual: tuple[Array, ...], image: Callable[[Operator], Array]) -> Array:
    slope = group.adjoint(dual)
    if group.smooth is None or (operator := group.smooth._least_squares_operator) is None:
        return slope
    loss = _map_operators(lambda _: Identity(), group.smooth)
    return slope + adjoint(operator, gradient(loss._value, image(operator))[1], group.source)


def _allowed(group: Group, slope: Array) -> Array:
    """The size of the slope in the directions that the domain allows."""
    return jnp.abs(slope if group.domain is None else group.domain._project(-slope))


def _keeps_zero(group: Group, slope: Array) -> Array:
    """Never where the slope is not finite, as it is not for any column that is not."""
    return jnp.isfinite(slope) & (_allowed(group, slope) <= group.function._threshold)

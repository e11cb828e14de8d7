"""Solvers work on the split and centred problem. These wrappers translate what goes in and what comes out."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jadmm import _checkpoint, _optimality, _solve
from jadmm._core import PyTree
from jadmm._expressions import as_result, as_split, as_start
from jadmm._problem import Problem, Solution

Entry = TypeVar("Entry", bound=Callable[..., Solution])


def _in_written_terms(entry: Entry) -> Entry:
    @functools.wraps(entry)
    def call(problem: Problem, *arguments: Any, init: PyTree = None, **options: Any) -> Solution:
        if not isinstance(problem, Problem):
            return entry(problem, *arguments, **options)  # which names the mistake
        return as_result(problem, entry(problem._solved, *arguments, init=as_start(problem, init), **options))

    return cast(Entry, call)


def _with_warning(entry: Entry) -> Entry:
    @functools.wraps(entry)
    def call(*arguments: Any, **options: Any) -> Solution:
        _solve.warn_unless_converged(solution := entry(*arguments, **options))
        return solution

    return cast(Entry, call)


solve = _with_warning(_in_written_terms(_solve.solve))
solve_with_checkpoints = _with_warning(_checkpoint.solve_with_checkpoints)  # it translates each solution that it stores


@functools.wraps(_optimality.kkt_residuals)
def kkt_residuals(problem: Problem, x: PyTree, dual: PyTree = None) -> tuple[Any, ...]:
    return _optimality.kkt_residuals(problem._solved, *problem._shifted(*as_split(problem, x, dual), 1.0))

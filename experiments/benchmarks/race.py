"""Timing contenders to one accuracy. Each stops by its own rule, at the loosest power of ten that reaches it."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import jadmm

Curve = list[tuple[float, float]]  # seconds and true error
TOLERANCES = [10.0**-power for power in range(1, 13)]
PATIENCE = 120.0  # seconds after which one run is given up
TIMING = 8.0  # seconds that a contender's repeated runs may take


@dataclasses.dataclass
class Result:
    name: str
    seconds: float  # inf if the accuracy was never reached
    error: float
    effort: float
    curve: Curve


@dataclasses.dataclass
class Contender:
    """`run(effort)` gives an answer. Efforts are `tolerances`, loosest first.

    A peer with no rule to stop by gets the fewest iterations that reach the accuracy, which favours it.
    One that `compiles` has an untimed run before each timed one.
    """

    name: str
    run: Callable[[Any], Any]
    tolerances: Sequence[float] = ()
    first: int = 8
    compiles: bool = False

    def race(self, error: Callable[[Any], float], target: float) -> Result:
        trials: dict[float, tuple[float, float]] = {}

        def reaches(effort: float) -> bool:
            if self.compiles:
                timed(lambda: self.run(effort))
            seconds, answer = timed(lambda: self.run(effort))
            trials[effort] = seconds, error(answer)
            return trials[effort][1] <= target

        short = 0
        for effort in self.tolerances or (self.first * 2**power for power in range(16)):
            if reaches(effort):
                break
            if trials[effort][0] > PATIENCE / 2:
                break
            short = effort
        if trials[effort][1] > target:
            return Result(self.name, math.inf, trials[effort][1], effort, sorted(trials.values()))
        while not self.tolerances and effort - short > max(1, effort // (16 if trials[effort][0] < 2 else 6)):
            middle = (short + effort) // 2
            short, effort = (short, middle) if reaches(middle) else (middle, effort)
        return Result(self.name, *trials[effort], effort, sorted(trials.values()))


@dataclasses.dataclass
class Stepper:
    """A slow method that yields its iterates, so that one run finds the iteration it needs."""

    name: str
    iterates: Callable[[], Iterator[Any]]

    def race(self, error: Callable[[Any], float], target: float) -> Result:
        iterates, elapsed, count, curve = self.iterates(), 0.0, 0, []
        while elapsed < PATIENCE and not (curve and curve[-1][1] <= target):
            for _ in range(1 + count // 32):  # scoring can cost more than an iteration
                seconds, answer = timed(lambda: next(iterates))
                elapsed, count = elapsed + seconds, count + 1
            curve.append((elapsed, error(answer)))
        return Result(self.name, elapsed if curve[-1][1] <= target else math.inf, curve[-1][1], count, curve)

    def run(self, count: int) -> Any:
        return next(itertools.islice(self.iterates(), count - 1, None))


@dataclasses.dataclass
class Workload:
    """`call(data, **options)` is the whole jadmm call, model included, and `answer` picks what `error` scores.

    `rule` is the option that jadmm stops by.
    """

    title: str
    accuracy: str
    target: float
    data: Any
    call: Callable[..., Any]
    answer: Callable[[Any], Any]
    error: Callable[[Any], float]
    peers: Callable[[], list[Contender | Stepper]]
    rule: str = "tol"
    runs_to_default: bool = True

    def solve(self, **options: Any) -> Any:
        return self.call(self.data, **options)

    def contender(self) -> Contender:
        def run(tolerance: float) -> Any:
            return jax.tree.map(np.asarray, self.answer(self.solve(**{self.rule: tolerance})))

        return Contender("jadmm", run, TOLERANCES)


def solving(model: Callable[..., jadmm.Problem]) -> Callable[..., jadmm.Solution]:
    return lambda data, **options: jadmm.solve(model(*data), **options)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # runs are cut short on purpose
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        return time.perf_counter() - start, result


def median_time(call: Callable[[], Any], known: float) -> float:
    """The median of several runs, counting one that took `known`."""
    return statistics.median([known, *(timed(call)[0] for _ in range(_repeats(known)))])


def race_all(entrants: Sequence[Contender | Stepper], error: Callable[[Any], float], target: float) -> list[Result]:
    """Find the effort that each needs, then time them in turn, so that a slow spell of the machine hits all."""
    results = [entrant.race(error, target) for entrant in entrants]
    # A quick run is timed afresh, since the search may have had to compile it.
    samples = [[] if _repeats(result.seconds) else [result.seconds] for result in results]
    for turn in range(_repeats(0)):
        for entrant, result, times in zip(entrants, results, samples, strict=True):
            if turn < _repeats(result.seconds):
                time.sleep(0.2)  # BLAS threads spin for a while after the last contender
                times.append(timed(functools.partial(entrant.run, result.effort))[0])
    return [
        dataclasses.replace(result, seconds=statistics.median(times))
        for result, times in zip(results, samples, strict=True)
    ]


def _repeats(seconds: float) -> int:
    return 0 if seconds > 2 * TIMING else max(3, int(TIMING / max(seconds, TIMING / 10)))

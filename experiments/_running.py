"""Runs a solver on a batch of trials, with the papers' own stopping rules and measures.

An argument that is a list has one entry for each trial, and any other is shared by all of them.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from tqdm import tqdm

import jadmm
from jadmm import Problem

Case = tuple[Problem, Any]  # a problem and the solver for it


class Run(NamedTuple):
    """One trial. `finished` says whether its stopping rule fired, and `seconds` leaves compilation out."""

    x: Any
    iterations: Any
    finished: Any
    inner_iterations: Any
    curves: Any = None
    seconds: Any = None


class SmallStep(NamedTuple):
    """‖Ax − b‖ / ‖b‖ ≤ feasibility and max_i ‖Δx_i‖ / ‖b‖ ≤ step: section 6.1 of Lin, Liu and Li."""

    feasibility: float
    step: float

    def __call__(self, problem: Problem, old: Any, new: Any) -> Array:
        size = optax.tree.norm(problem.rhs)
        moves = jnp.stack([optax.tree.norm(part) for part in jax.tree.leaves(optax.tree.sub(new, old))])
        return (infeasibility(problem, new) <= self.feasibility * size) & (moves.max() <= self.step * size)


def infeasibility(problem: Problem, x: Any) -> Array:
    """‖Ax − b‖."""
    return optax.tree.norm(optax.tree.sub(problem.apply(x), problem.rhs))


def objective_and_residual(problem: Problem, x: Any, _: Any = None) -> dict[str, Array]:
    return {"objective": problem.objective(x), "residual": infeasibility(problem, x)}


def iterate(
    problem: Any, solver: Any, max_iter: int, *, stop: Any = None, measure: Callable | None = None, truth: Any = None
) -> list[Run]:
    """Step until `stop(problem, old x, new x)` holds, the solver's own rule fires, or `max_iter` runs out.

    `measure(problem, x, truth)` returns a dict of numbers, which become the run's `curves`.
    """
    return _trials(_loop(measure, max_iter if measure else 0), problem, solver, max_iter, stop, truth)


def record(problem: Any, solver: Any, iterations: int, measure: Callable, truth: Any = None) -> list[Run]:
    """The `curves` of `measure` from a solve's own history. If rounding ends the solve early, they stay level."""
    return _trials(_recorder(measure, iterations), problem, solver, truth)


def solve(problem: Any, solver: Any = None, *, tol: float, max_iter: int) -> list[Run]:
    """`jadmm.solve`, which stops by the KKT test."""
    return _trials(_solve, problem, solver, tol, max_iter)


def by_method(trials: Sequence[Mapping[str, Case]]) -> dict[str, tuple[list[Problem], list[Any]]]:
    """Each method's problems and solvers over the trials."""
    return {name: ([trial[name][0] for trial in trials], [trial[name][1] for trial in trials]) for name in trials[0]}


def finish(method: str, problem: Any, solver: Any, max_iter: int, stop: Any, tol: float) -> list[Run]:
    """A paper's method up to the paper's stopping rule, or Auto up to its KKT test at `tol`."""
    if method == "Auto":
        return solve(problem, solver, tol=tol, max_iter=max_iter)
    return iterate(problem, solver, max_iter, stop=stop)


def progress(methods: Mapping[str, Any], case: str = "") -> Iterator[tuple[str, Any]]:
    """The items, with a progress bar that names the current one."""
    with tqdm(methods.items(), leave=False, unit="method") as bar:
        for method, value in bar:
            bar.set_description(f"{case} {method}".strip())
            yield method, value


def effort(runs: Sequence[Run]) -> dict[str, Any]:
    """The columns that most tables share, as means over the trials."""
    return {
        "seconds": np.mean([run.seconds for run in runs]),
        "unfinished": sum(not run.finished for run in runs),
        "iterations": np.mean([run.iterations for run in runs]),
    }


def typical(runs: Sequence[Run], name: str) -> np.ndarray:
    """The geometric mean of a curve over trials of equal length, which no single trial dominates."""
    return np.exp(np.mean([np.log(np.maximum(run.curves[name], 1e-30)) for run in runs], axis=0))


def settles(curve: np.ndarray, level: float) -> float:
    """The iteration from which a curve stays at or below `level`; inf if it ends above."""
    above = np.flatnonzero(~(curve <= level))
    return 1 if not above.size else np.inf if above[-1] == len(curve) - 1 else int(above[-1]) + 2


def relative_error(value: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(value - truth) / (np.linalg.norm(truth) or 1))


@functools.cache
def _loop(measure: Callable | None, length: int) -> Callable[..., Run]:
    def loop(problem: Problem, solver: Any, max_iter: Array, stop: Any, truth: Any) -> Run:
        def step(carry: tuple) -> tuple:
            old, count, _, curves = carry
            new = solver.step(problem, old)
            finished = jnp.asarray(getattr(new, "stopped", False)) | (stop is not None and stop(problem, old.x, new.x))
            if measure:
                curves = jax.tree.map(lambda a, value: a.at[count].set(value), curves, measure(problem, new.x, truth))
            return new, count + 1, finished, curves

        first = solver.init(problem)
        shapes = jax.eval_shape(measure, problem, first.x, truth) if measure else None
        carry = first, 0, jnp.array(False), jax.tree.map(lambda _: jnp.zeros(length), shapes)
        last, count, finished, curves = jax.lax.while_loop(lambda c: (c[1] < max_iter) & ~c[2], step, carry)
        return Run(last.x, count, finished, jnp.asarray(getattr(last, "inner_iterations", 0)), curves)

    return loop


@functools.cache
def _recorder(measure: Callable, length: int) -> Callable[..., Run]:
    def run(problem: Problem, solver: Any, truth: Any) -> Run:
        solution = jadmm.solve(problem, solver, tol=0, max_iter=length, history=lambda x: measure(problem, x, truth))
        curves = jax.tree.map(
            lambda a: a[jnp.minimum(jnp.arange(length), solution.iterations - 1)], solution.history.metrics
        )
        return Run(solution.x, length, solution.converged, solution.inner_iterations, curves)

    return run


def _solve(problem: Problem, solver: Any, tol: Array, max_iter: Array) -> Run:
    solution = jadmm.solve(problem, solver, tol=tol, max_iter=max_iter)
    return Run(solution.x, solution.iterations, solution.converged, solution.inner_iterations)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _batch(run: Callable[..., Run], axes: tuple[int | None, ...], count: int, *arguments: Any) -> Run:
    # On a CPU it is faster to take the trials in turn, so that none waits for the slowest.
    if jax.default_backend() == "cpu":
        run = jax.custom_batching.sequential_vmap(run)
    return jax.vmap(run, axes, axis_size=count)(*arguments)


def _trials(run: Callable[..., Run], *arguments: Any) -> list[Run]:
    if not any(isinstance(argument, list) for argument in arguments):
        arguments = ([arguments[0]], *arguments[1:])
    axes = tuple(0 if isinstance(argument, list) else None for argument in arguments)
    (count,) = {len(argument) for argument in arguments if isinstance(argument, list)}
    stacked = [jax.tree.map(lambda *parts: np.stack(parts), *a) if isinstance(a, list) else a for a in arguments]
    compiled = _batch.lower(run, axes, count, *stacked).compile()
    start = time.perf_counter()
    batch = jax.device_get(compiled(*stacked))
    seconds = (time.perf_counter() - start) / count

    def trial(index: int) -> Run:
        own = jax.tree.map(lambda a: a[index], batch)
        return own._replace(curves=jax.tree.map(lambda a: a[: own.iterations], own.curves), seconds=seconds)

    return list(map(trial, range(count)))

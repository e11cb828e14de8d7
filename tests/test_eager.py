"""An eager solve runs its loop in Python, and must give what the single program under `jit` gives."""

import functools
import gc
import re
from pathlib import Path

import jax
import numpy as np
import pytest

from jadmm import Block, Problem, Status, models, solve, solvers
from jadmm import functions as F
from jadmm._core import Stage, _compiling, unfused
from jadmm._core._arrays import COSTLY_TO_REPEAT

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
GENERATOR = np.random.default_rng(0)
A, b = GENERATOR.normal(size=(3, 5)), GENERATOR.normal(size=3)
jitted = jax.jit(solve, static_argnames=("max_iter", "history"))


def compilations(call, caplog):
    caplog.clear()
    with jax.log_compiles():
        call()
    return len(re.findall(r"Compiling jit\(", caplog.text))


def assert_same(eager, traced):
    assert jax.tree.structure(eager) == jax.tree.structure(traced)
    assert (eager.status, eager.iterations) == (traced.status, traced.iterations)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-12), eager, traced)


def in_a_box(cost, upper, rhs):
    return Problem([Block(F.Linear(np.array(cost)), np.array([[1.0, -2.0]]), domain=F.Box(0.0, upper))], [rhs])


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (([1.0, 1.0], 1.0, 0.5), Status.CONVERGED),
        (([1.0, 1.0], 1.0, 3.0), Status.INFEASIBLE),
        (([-1.0, -1.0], np.inf, 0.5), Status.UNBOUNDED),
    ],
)
def test_each_ending_is_that_under_jit(problem, status):
    eager = solve(problem := in_a_box(*problem))
    assert eager.status == status
    assert np.isfinite(eager.objective)
    assert_same(eager, jitted(problem))


def test_a_zero_solution_is_that_under_jit():
    problem, options = Problem([Block(F.SquaredL2Norm(), A)], np.zeros(3)), {"init": [np.ones(5)]}
    eager = solve(problem, solvers.LADMPSAP(), **options)
    assert eager.converged
    assert not eager.x[0].any()
    assert_same(eager, jitted(problem, solvers.LADMPSAP(), **options))


def test_a_slow_solve_goes_on_from_its_certificates():
    problem, solver = Problem([Block(F.L1Norm(), A)], b), solvers.LADMPSAP(1e-5)  # too low to make progress
    eager = solve(problem, solver, max_iter=211, history=True)
    assert (eager.status, eager.iterations) == (Status.MAX_ITERATIONS, 211)
    assert_same(eager, jitted(problem, solver, max_iter=211, history=True))


def test_only_what_a_solve_needs_is_compiled_and_only_once(caplog):
    def run(rhs):
        return lambda: solve(Problem([Block(F.L1Norm(), np.ones((1, 7)), domain=F.Box(0.0, 1.0))], [rhs]))

    assert compilations(run(1.0), caplog) > 0 == compilations(run(2.0), caplog)
    assert compilations(run(8.0), caplog) > 0 == compilations(run(9.0), caplog)  # those need a certificate


def test_what_was_compiled_in_a_thread_is_not_compiled_again(caplog):
    """The solve widens float32 data under settings that hold for its own thread alone."""
    with jax.enable_x64(False), caplog.at_level("DEBUG", "jax"):
        assert solve(models.lasso(np.eye(11), np.ones(11), 0.5), init={"x": np.ones(11)}, history=True).converged
    names = re.findall(r"Finished XLA compilation of jit\((prepare|advance|test)\)", caplog.text)
    assert sorted(names) == ["advance", "prepare", "test"]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it counts Linux's memory maps")
@pytest.mark.long
def test_a_sweep_over_shapes_keeps_only_the_last_programs(monkeypatch):
    monkeypatch.setattr(_compiling, "_jitted", functools.lru_cache(8)(_compiling._jitted.__wrapped__))

    def maps_after(sizes):
        for size in sizes:
            assert solve(models.lasso(np.eye(size), np.ones(size), 0.5)).converged
        gc.collect()
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    before, full, later = maps_after([]), maps_after([41, 42]), maps_after(range(43, 47))
    assert later - full < (full - before) / 2


@pytest.mark.parametrize("columns", [30, 2048])
def test_watching_a_solve_does_not_change_it(columns, rng):
    """With so many columns it runs on a working set."""
    problem = models.lasso(rng.normal(size=(10, columns)), rng.normal(size=10), 1.0)
    plain, watched = solve(problem), solve(problem, history=True, progress=True)
    assert plain.iterations == watched.iterations == np.isfinite(watched.history.objective).sum()
    np.testing.assert_allclose(watched.x["x"], plain.x["x"], atol=1e-12)
    assert watched.history.objective[watched.iterations - 1] == watched.objective


def test_a_closed_over_problem_is_solved_inside_jit():
    problem = Problem([Block(F.SquaredL2Norm(), A)], b)
    x = jax.jit(lambda: solve(problem, solvers.LADMPSAP(), tol=1e-9).x[0])()
    np.testing.assert_allclose(x, np.linalg.pinv(A) @ b, atol=1e-7)


def test_stages_follow_a_precision_that_is_set_for_the_thread():
    with jax.enable_x64(False):
        solution = solve(Problem([Block(F.SquaredL2Norm(), A)], b), solvers.LADMPSAP())
    assert solution.x[0].dtype == np.float32
    np.testing.assert_allclose(solution.x[0], np.linalg.pinv(A) @ b, atol=1e-3)


def test_the_compiler_takes_a_barrier_inside_a_small_loop():
    """XLA makes one kernel of such a loop, and has no code for a barrier that is left in it."""

    def halved(x):
        return jax.lax.while_loop(lambda x: x.sum() > 1, lambda x: unfused(x / 2) + unfused(0 * x), x)

    np.testing.assert_array_equal(Stage(halved)(np.full(2, 8.0)), [0.5, 0.5])


@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap, lambda f: lambda x: jax.jvp(f, (x,), (x,))[1]])
def test_the_compiler_computes_a_large_unfused_array_once(transform):
    def copies(barrier):
        def readers(x):
            y = barrier(x * x * x)
            return y[1:] - y[:-1], y + x

        text = jax.jit(transform(readers)).lower(np.ones((2, COSTLY_TO_REPEAT))).compile().as_text()
        return sum(" multiply(" in kernel for kernel in text.split("\n\n"))

    assert copies(unfused) == 1 < copies(lambda y: y)

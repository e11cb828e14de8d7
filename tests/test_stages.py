"""An eager solve runs in stages, and must give what the single program under `jit` gives."""

import re

import jax
import numpy as np
import pytest

from jadmm import Block, Problem, Status, models, solve, solvers
from jadmm import functions as F
from jadmm._core import QuickJit, unfused
from jadmm._core._arrays import COSTLY_TO_REPEAT
from jadmm._core._compiling import LARGE, LONG_INDEX
from tests.jaxprs import equations

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")
GENERATOR = np.random.default_rng(0)
A, b = GENERATOR.normal(size=(3, 5)), GENERATOR.normal(size=3)
jitted = jax.jit(solve, static_argnames=("max_iter", "history"))


def compiled_by(call, caplog):
    caplog.clear()
    with jax.log_compiles():
        result = call()
    return result, sorted(re.findall(r"Compiling jit\((\w+)\)", caplog.text))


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


def test_a_solve_goes_on_from_its_reviews_with_one_compiled_loop(caplog):
    problem, solver = Problem([Block(F.L1Norm(), A)], b), solvers.LADMPSAP(1e-5)  # too low to make progress
    eager, programs = compiled_by(lambda: solve(problem, solver, max_iter=211, history=True), caplog)
    assert programs == ["_iterate", "_prepare", "_review"]
    assert (eager.status, eager.iterations) == (Status.MAX_ITERATIONS, 211)
    assert_same(eager, jitted(problem, solver, max_iter=211, history=True))


def test_an_ordinary_solve_compiles_no_certificates(rng, caplog, monkeypatch):
    monkeypatch.delattr("jadmm._optimality._monitor.proves_infeasible")
    tall = rng.normal(size=(101, 8))
    solution, programs = compiled_by(lambda: solve(models.lasso(tall, tall[:, 0], 10.0)), caplog)
    assert solution.converged
    assert programs == ["_iterate", "_prepare"]


def test_a_closed_over_problem_is_solved_inside_jit():
    problem = Problem([Block(F.SquaredL2Norm(), A)], b)
    x = jax.jit(lambda: solve(problem, solvers.LADMPSAP(), tol=1e-9).x[0])()
    np.testing.assert_allclose(x, np.linalg.pinv(A) @ b, atol=1e-7)


def test_a_history_does_not_repeat_the_test():
    def products(**options):
        traced = jax.make_jaxpr(lambda problem: solve(problem, **options))(models.basis_pursuit(A, b))
        return sum(equation.primitive.name == "dot_general" for equation in equations(traced.jaxpr))

    assert products(history=True) < products() + 4  # the test has at least four


def test_stages_follow_a_precision_that_is_set_for_the_thread():
    with jax.enable_x64(False):
        solution = solve(Problem([Block(F.SquaredL2Norm(), A)], b), solvers.LADMPSAP())
    assert solution.x[0].dtype == np.float32
    np.testing.assert_allclose(solution.x[0], np.linalg.pinv(A) @ b, atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_quick_options_keep_the_digits_of_long_sums(dtype):
    x = np.full(2**22, 0.1, dtype)
    np.testing.assert_allclose(QuickJit(lambda x: (3 * x).sum())(x), 0.3 * len(x), rtol=1e-5)


@pytest.mark.parametrize("size", [LONG_INDEX, LARGE])
def test_the_compiler_takes_the_options_for_large_arrays(size, rng):
    values, index = rng.normal(size=size), rng.integers(7, size=size)
    sums = QuickJit(lambda values, index: jax.ops.segment_sum(values, index, 7))(values, index)
    np.testing.assert_allclose(sums, np.bincount(index, values), rtol=1e-9)


def test_the_compiler_takes_a_barrier_inside_a_small_loop():
    """XLA makes one kernel of such a loop, and has no code for a barrier that is left in it."""

    def halved(x):
        return jax.lax.while_loop(lambda x: x.sum() > 1, lambda x: unfused(x / 2) + unfused(0 * x), x)

    np.testing.assert_array_equal(QuickJit(halved)(np.full(2, 8.0)), [0.5, 0.5])


@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap, lambda f: lambda x: jax.jvp(f, (x,), (x,))[1]])
def test_the_compiler_computes_a_large_unfused_array_once(transform):
    def copies(barrier):
        def readers(x):
            y = barrier(x * x * x)
            return y[1:] - y[:-1], y + x

        text = jax.jit(transform(readers)).lower(np.ones((2, COSTLY_TO_REPEAT))).compile().as_text()
        return sum(" multiply(" in kernel for kernel in text.split("\n\n"))

    assert copies(unfused) == 1 < copies(lambda y: y)

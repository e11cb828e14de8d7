import warnings

import chex
import cvxpy as cp
import jax
import numpy as np
import pytest
from optax import tree

import jadmm
from jadmm import models
from tests.models.cases import CASES

pytestmark = pytest.mark.long


def variable(shape, is_complex):
    return cp.Variable(shape if np.size(shape) < 3 else int(np.prod(shape)), complex=is_complex)


def optimum_of(objective, constraints):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Clarabel's "inaccurate" is within 5e-5
        return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


def test_every_model_has_a_case():
    assert {name.split("-")[0] for name in CASES} >= set(models.__all__) - {"sparse_regression", "lambda_max"}


@jax.jit
def primal_dual(problem):
    """The method of Condat and Vũ, which compiles several times faster than the default solver."""
    zero, rng = problem.zeros(), np.random.default_rng(0)

    def largest(apply):
        def power(_, v):
            return apply(tree.scale(1 / (tree.norm(v) + 1e-100), v))

        start = jax.tree.map(lambda x: rng.normal(size=x.shape).astype(x.dtype), zero)
        return tree.norm(jax.lax.fori_loop(0, 30, power, start))

    size = 1.1 * largest(lambda v: problem.adjoint(problem.apply(v))) ** 0.5 + 1e-3
    step = 1 / (size + largest(lambda v: jax.jvp(problem.gradient, (zero,), (v,))[1]))

    def iterate(state):
        x, dual, _, count = state
        new = problem.prox(tree.add_scale(x, -step, tree.add(problem.gradient(x), problem.adjoint(dual))), step)
        residual = tree.sub(problem.apply(tree.add_scale(new, 1, tree.sub(new, x))), problem.rhs)
        return new, tree.add_scale(dual, 1 / size, residual), tree.norm((tree.sub(new, x), residual)), count + 1

    state = zero, tree.zeros_like(problem.rhs), 1.0, 0
    x = jax.lax.while_loop(lambda state: (state[2] > 1e-7) & (state[3] < 50_000), iterate, state)[0]
    return x, problem.objective(x)


def default_solver(problem):
    solution = jadmm.solve(problem)
    return solution.x, solution.objective


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("solve", [pytest.param(primal_dual, id="primal_dual"), default_solver])
def test_the_returned_variables_attain_the_optimum_of_the_documented_formula(solve, name):
    case = CASES[name]
    variables = {key: variable(shape, case.is_complex) for key, shape in case.shapes.items()}
    objective, *constraints = case.formula(**variables)
    optimum = optimum_of(objective, constraints)

    x, reported = solve(case.model(*case.data))
    for key, shape in case.shapes.items():
        chex.assert_shape(x[key], np.empty(shape).shape)
        variables[key].value = np.reshape(np.asarray(x[key]), variables[key].shape)
    returned = set(map(id, variables.values()))
    if private := [c for c in constraints if any(id(variable) not in returned for variable in c.variables())]:
        fixed = [variable == variable.value for variable in variables.values()]
        optimum_of(objective, private + fixed)
    assert objective.value == pytest.approx(optimum, rel=1e-4)
    assert reported == pytest.approx(optimum, rel=1e-4)
    assert all(np.max(constraint.violation()) < 1e-4 for constraint in constraints)


@pytest.mark.parametrize("name", CASES)
def test_traced_single_precision_data_gives_a_single_precision_problem(name):
    case = CASES[name]

    def single(value):
        narrow = {"f": np.float32, "c": np.complex64, "b": np.int64}[np.asarray(value).dtype.kind]
        return jax.ShapeDtypeStruct(np.shape(value), narrow)

    zeros = jax.eval_shape(lambda *data: case.model(*data).zeros(), *map(single, case.data))
    assert zeros
    chex.assert_type(list(zeros.values()), np.complex64 if case.is_complex else np.float32)

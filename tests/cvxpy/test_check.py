"""After a solve, the translation's values are compared with CVXPY's."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from jadmm.cvxpy import _arguments, _terms
from jadmm.cvxpy._check import require_agreement
from jadmm.cvxpy._translation import Translation
from tests.cvxpy.atoms import ATOMS, near, variable
from tests.cvxpy.test_problems import PROBLEMS


def check(problem, size=1.0):
    """At a random point, which needs no solve."""
    translation, random = Translation(problem), np.random.default_rng(0)
    columns = translation.coordinates.columns
    x = {own.name: size * random.uniform(0.5, 1.5, own.shape) for own in translation.coordinates.unknowns}
    x = {name: (1 + 2j) * own if len(columns[name]) > own.size else own for name, own in x.items()}
    require_agreement(translation, translation.data({}), x)


@pytest.fixture
def dropped_weight(monkeypatch):
    monkeypatch.setattr(_terms, "thin_factor", lambda P: np.sqrt(P) * [1, 0])


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
def test_a_wrong_objective_is_not_optimal(dropped_weight, unit):
    x = cp.Variable(2)
    objective = cp.quad_form(x - [0, 1e3], unit * np.diag([1e6, 1e-4])) + unit * 1e-4 * cp.sum_squares(x)
    problem = cp.Problem(cp.Minimize(objective))
    with pytest.raises(cp.SolverError, match=r"translation differs .* for `.*QuadForm"):
        problem.solve(method="jadmm")
    assert problem.status is None and x.value is None


@pytest.mark.parametrize("bound", [lambda x: 1, lambda x: x[0]], ids=["ball", "cone"])
def test_a_wrong_constraint_is_refused(dropped_weight, bound):
    x = cp.Variable(2)
    with pytest.raises(cp.SolverError, match="translation differs"):
        check(cp.Problem(cp.Minimize(0), [cp.quad_form(x, np.diag([1, 1e-2])) <= bound(x)]))


@pytest.mark.parametrize("size", [1e-9, 1e9])
@pytest.mark.parametrize("is_double", [True, False])
def test_a_wrong_row_is_refused_and_rounding_is_not(monkeypatch, size, is_double):
    x, A = cp.Variable(2), np.array([[1.0, 2], [3e-3, 4e-3]])
    cancelling = (x + 1e20) - 1e20 == A @ x - A @ x
    with jax.enable_x64(is_double):
        check(cp.Problem(cp.Minimize(cp.sum(cp.log1p(-x / 1e30)) * -1), [A @ x <= size, cancelling]), size)
        applied = _arguments.applied
        monkeypatch.setattr(_arguments, "applied", lambda *args: applied(*args) * np.array([1, 1.2]))
        with pytest.raises(cp.SolverError, match="translation differs"):
            check(cp.Problem(cp.Minimize(0), [cp.Zero(A @ x)]), size)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_no_problem_is_refused_in_single_precision(name):
    with jax.enable_x64(False):
        check(PROBLEMS[name][0]())


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(ATOMS) - {"quantum_cond_entr"}))
def test_no_atom_is_refused_in_single_precision(name):
    term = ATOMS[name](variable)
    term = cp.sum(term if term.is_convex() else -term)
    with jax.enable_x64(False):
        check(cp.Problem(cp.Minimize(term + near(term)), [term <= 2]))


def test_the_check_leaves_nothing_behind_for_the_next_solve():
    x, total = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [x[0] + 2 * x[1] == total])
    for total.value in [2.0] * 8 + [2e6, 2e-6]:
        assert problem.solve(method="jadmm") == pytest.approx(total.value / 2, rel=1e-5)
        assert problem.solver_stats.extra_stats.objective == pytest.approx(total.value / 2, rel=1e-5)

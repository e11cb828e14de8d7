"""A quick sample of the random problems that `make hunt` runs in full."""

import jax
import numpy as np
import pytest

from jadmm import Status
from jadmm import functions as F
from jadmm import operators as ops
from tests.hunt import derivatives, exact, scoring
from tests.hunt.structures import ANALYSES, PAIRS

pytestmark = pytest.mark.long

DRAWS = 60
QUICK = [
    ("quadratic program", np.float64),
    ("ray of solutions", np.float32),  # rounding tilts the ray, and long steps would follow it
    ("small network", np.float32),  # rounding makes its rows independent
    pytest.param("exact fit, SquaredL2Norm", np.float64, marks=pytest.mark.slow),
    pytest.param("inequalities", np.float32, marks=pytest.mark.slow),
    pytest.param("LInfBall + NuclearNorm", np.float64, marks=pytest.mark.slow),
    pytest.param("two barriers + Quantile of Broadcast", np.float64, marks=pytest.mark.slow),
    ("NonNegative + LeastSquares", np.float64),  # in draw 18 the multiplier drifts to 4,000 times its early size
    ("large logarithm", np.float64),
    pytest.param("flattening + L1Norm on everything", np.float32, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("name", "dtype"), QUICK)
def test_no_false_status(name, dtype):
    found = scoring.hunt(name, dtype, DRAWS, max_iter=1000)
    assert not found.is_false.any()
    assert np.mean(found.status == Status.CONVERGED) > 0.8


def test_no_false_status_in_single_precision():
    found = scoring.hunt("inequalities", np.float32, DRAWS, max_iter=1000, precision="single")
    assert not found.is_false.any()
    assert np.mean(found.status == Status.CONVERGED) > 0.8


@pytest.mark.parametrize(("name", "dtype"), [("slope of lasso", np.float32), ("slope with repeated rows", np.float64)])
def test_a_derivative_is_right_or_nan(name, dtype):
    found = derivatives.hunt(name, dtype, 30)
    assert not found.is_false.any()
    assert np.isfinite(found.errors[found.decades < 5]).all()


@pytest.mark.parametrize(
    ("solver", "name", "precision"),
    [
        pytest.param("Newton", "quadratic program", None, marks=pytest.mark.slow),
        ("InteriorPoint", "Quantile + L2Ball", None),
        ("InteriorPoint", "least squares + L1Norm of Difference", "single"),
        ("InteriorPoint", "exact fit, SquaredL2Norm", "single"),
    ],
)
def test_no_false_status_from_one_method_alone(solver, name, precision):
    dtype = np.float32 if precision else np.float64
    found = scoring.hunt(name, dtype, DRAWS, solver=solver, max_iter=300, precision=precision)
    assert not found.is_false.any()
    assert np.mean(found.status == Status.CONVERGED) > 0.8


def test_the_score_sees_a_wrong_answer():
    name, drawn = QUICK[0][0], scoring.pools(DRAWS)
    fitted, best, dual = scoring.fit(name, drawn)
    right, wrong = (
        scoring.true_errors(name, drawn, fitted, best, dual, jax.tree.map(lambda x, c=c: c * x, best), 1e-7)
        for c in (1.0, 1.1)
    )
    assert np.max(right) < 1e-12
    assert np.all(np.max(wrong, axis=1)[np.any(best[0], axis=1)] > 1e-3)


def test_the_exact_optimum_of_a_small_program():
    assert exact.least_value(np.zeros((3, 3)), [3, 1, 2], np.ones((1, 3)), [2]) == 2
    assert exact.least_value(np.eye(3), [0, 0, 5], np.ones((1, 3)), [2]) == 1


def test_every_function_and_operator_is_drawn():
    assert {name for names in PAIRS for name in names} == set(F.__all__) - {
        "Function",
        "AbstractFunction",
        "AbstractSet",
    }
    bases = {"Operator", "AbstractOperator", "Structure"}
    assert {operator for _, operator, _ in ANALYSES} == {*ops.__all__, "callable"} - bases

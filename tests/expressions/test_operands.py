"""Other libraries' arrays, on either side of an expression, give what NumPy's give."""

import operator

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from jadmm import Block, Constraint, Problem, Variable, minimize
from jadmm import functions as F

M = np.array([[1.0, 2.0], [0.0, 3.0]])
X, POINT = Variable("X", (2, 2)), np.array([[0.5, -1.0], [2.0, 4.0]])
FORMS = {
    "frame": pd.DataFrame(M),
    "series": pd.Series(M[0]),
    "dok": scipy.sparse.dok_array(M),
    "masked": np.ma.array(M),
}


@pytest.mark.parametrize("form", FORMS)
def test_everyday_operands(form):
    other, plain = FORMS[form], M[0] if form == "series" else M
    for operate in (operator.matmul, operator.add, operator.sub, operator.mul):
        for step in (1, -1):
            value = minimize(F.SquaredL2Norm()(operate(*(other, X)[::step]))).objective({"X": POINT})
            assert value == pytest.approx(np.sum(operate(*(plain, POINT)[::step]) ** 2) / 2)
    for compare in (operator.eq, operator.le, operator.ge):
        assert isinstance(found := compare(other, X), Constraint) and str(found) == str(compare(plain, X))


def test_pandas_products_stay_as_they_are_for_arrays():
    assert str(FORMS["frame"].dot(X)) == str(M @ X)
    np.testing.assert_array_equal(FORMS["frame"].dot(other=M), FORMS["frame"] @ M)


def test_a_dok_matrix_is_a_right_hand_side_and_no_dict():
    np.testing.assert_array_equal(Problem([Block(F.L1Norm())], FORMS["dok"]).rhs, M)

"""What is refused, with a message that names the term and the cure."""

import jax
import numpy as np
import pytest

from jadmm import Status, Variable, concatenate, minimize, solve, solvers
from jadmm import functions as F

x, y = Variable("x", 3), Variable("y", 3)
l1, A = F.L1Norm(), np.ones((2, 4))

MISTAKES = [
    (lambda: x * y, TypeError, "`x` and `y`.*one side must be constant"),
    (lambda: x @ y, TypeError, "`x` and `y`.*F.Quadratic"),
    (lambda: l1(x) * y[0], TypeError, r"`L1Norm\(1\)\(x\)` and `y\[0\]`"),
    (lambda: 1 / x, TypeError, "dividing by `x`"),
    (lambda: x / 0, ZeroDivisionError, "`x` is divided by zero"),
    (lambda: np.dot(np.ones(3), x), TypeError, "np.dot does not take `x`.*`@`"),
    (lambda: np.diff(x), TypeError, r"np.diff does not take `x`.*\.apply"),
    (lambda: np.ones((3, 3)).view(np.matrix) * x, TypeError, "could mean two things"),
    (lambda: x**2, TypeError, "SquaredL2Norm"),
    (lambda: abs(x), TypeError, "L1Norm"),
    (lambda: minimize(-2 * l1(x)), ValueError, r"negative multiple of `L1Norm\(2\)\(x\)`.*non-negative"),
    (lambda: minimize(l1(x) - l1(y)), ValueError, r"negative multiple of `L1Norm\(1\)\(y\)`"),
    (lambda: F.L1Norm(-1.0)(x), ValueError, r"`L1Norm\(-1\)\(x\)`.*negative"),
    (lambda: l1(x) >= 1, TypeError, r"`L1Norm\(1\)\(x\)` from below.*only above"),
    (lambda: y[0] <= l1(x), TypeError, "from below"),
    (lambda: l1(x) <= l1(y), TypeError, r"`L1Norm\(1\)\(y\)` from below"),
    (lambda: l1(x) == 1, TypeError, "bound it above"),
    (lambda: l1(l1(x)), TypeError, "bound the term by a new variable"),
    (lambda: 0 <= x <= 1, TypeError, "`x >= 0`.*list the two constraints"),
    (lambda: x < 1, TypeError, "use <= or >="),
    (lambda: x != 1, TypeError, "not a convex constraint"),
    (lambda: 1j * x <= 1, TypeError, "orders complex numbers"),
    (lambda: l1 + F.L2Norm(), TypeError, r"jadmm.Variable.*f\(x\) \+ g\(x\)"),
    (lambda: l1(x) + l1, TypeError, "not applied to anything"),
    (lambda: minimize(l1), TypeError, "not applied to anything"),
    (lambda: x + np.ones(4), ValueError, r"`x` has shape \(3,\).*\(4,\).*reshape"),
    (lambda: A.T @ A[:, :3] @ x - np.ones((4, 1)), ValueError, r"column of shape \(4, 1\).*vector of shape \(4,\)"),
    (lambda: x >= np.ones((3, 1)), ValueError, r"\(3, 1\) and `x` a vector of shape \(3,\).*\.ravel\(\)"),
    (lambda: A[:, :3] @ x == np.ones((2, 1)), ValueError, r"\(2, 1\).*\(2,\)"),
    (lambda: np.ones((3, 1)) * x, ValueError, r"\(3, 1\).*\(3,\)"),
    (lambda: x[:, None] - np.ones(3), ValueError, r"\(3, 1\).*\(3,\).*\[None, :\]"),
    (lambda: minimize(l1(x) + np.nan), ValueError, "constant term that is NaN or inf"),
    (lambda: minimize(l1(x) + (x - [0, np.inf, 0]).sum()), ValueError, "constant term that is NaN or inf"),
    (lambda: A @ x, ValueError, r"@ x`.*\(2, 4\) and \(3,\)"),
    (lambda: F.L1Norm(np.ones(5))(x), ValueError, r"L1Norm.*\(5,\) does not fit"),
    (lambda: x[3], IndexError, r"`x` has shape \(3,\)"),
    (lambda: x[2:1], ValueError, "empty"),
    (lambda: x.apply(lambda v: v**2), ValueError, "not linear"),
    (lambda: x.within(l1), TypeError, "takes a set"),
    (lambda: concatenate([x, A]), ValueError, "cannot be joined"),
    (lambda: minimize(x), ValueError, r"`x` has shape \(3,\).*\.sum\(\)"),
    (lambda: minimize(l1(x) + l1(Variable("x", 3))), ValueError, "two variables are named 'x'"),
    (lambda: minimize(l1(x), [True]), TypeError, "constraint 0 is True"),
    (lambda: minimize(l1(x), [x.sum() == np.nan]), ValueError, "'#0'.*NaN"),
    (lambda: minimize(l1(x), [x >= np.nan]), ValueError, "NaN"),
    (lambda: minimize(x.sum(), {"size": l1(x) <= -1}), ValueError, "size.*empty"),
    (lambda: minimize(1.0), ValueError, "no variable"),
    (lambda: Variable(3), TypeError, "name first"),
    (lambda: Variable("k", 3, int), TypeError, "no integer variables"),
]


@pytest.mark.parametrize(("mistake", "kind", "message"), MISTAKES)
def test_a_mistake_is_named(mistake, kind, message):
    with pytest.raises(kind, match=message):
        mistake()


def test_all_pairs_can_still_be_written():
    assert (x[:, None] + y[None, :]).shape == (3, 3) and (x[:2, None] + y).shape == (2, 3)


def test_a_traced_constant_that_is_nan_gives_a_status():
    run = jax.jit(lambda constant: solve(minimize(l1(x) + constant), solvers.GaussSeidel()).status)
    assert [run(np.nan), run(1.0)] == [Status.NON_FINITE, Status.CONVERGED]

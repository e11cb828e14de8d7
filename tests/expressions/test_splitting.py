"""How problems are split, as printing shows it. Nothing is solved here."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jadmm import AtMost, Block, Problem, Variable, concatenate, minimize, models, stack
from jadmm import functions as F
from jadmm import operators as ops

x, t, X = Variable("x", 6), Variable("t"), Variable("X", (6, 6))
A, b, M = np.arange(30.0).reshape(5, 6), np.arange(5.0), np.arange(36.0).reshape(6, 6)
l1, l2, squares = F.L1Norm(), F.L2Norm(), F.SquaredL2Norm()

SPLITS = {
    "shifted and scaled": (lambda: minimize(3 * l1(2 * x - 1), [x >= 0, x <= 1]), []),
    "bounds on slices": (lambda: minimize(squares(x - 1), [x[:2] >= 0, -x[-1] >= 3]), []),
    "lasso": (lambda: minimize(squares(A @ x - b) + l1(x)), []),
    "elastic net with a slope": (lambda: minimize(l1(x) + squares(x - 2) + x.sum(), [x >= 0]), []),
    "fused lasso": (lambda: minimize(squares(x - 1) + l1(x[1:] - x[:-1]) + l1(x)), []),
    "sparse groups": (lambda: minimize(squares(A @ X) + l1(X) + F.L21Norm()(X)), []),
    "a ball": (lambda: minimize(squares(A @ x - b), [l1(x - 1) <= 2]), []),
    "all but one entry": (lambda: minimize(squares(A @ x - b) + l1(x[1:])), []),
    "an image": (lambda: minimize(l1(A @ x - b) + l1(x)), ["aux1"]),
    "two norms": (lambda: minimize(F.NuclearNorm()(X) + l1(M - X)), ["X'"]),
    "terms from a loop": (lambda: minimize(sum(l2(X[k] - k) for k in range(6))), []),
}


@pytest.mark.parametrize("name", SPLITS)
def test_an_auxiliary_variable_appears_only_where_it_must(name):
    make, auxiliary = SPLITS[name]
    problem = make()
    assert type(problem) is Problem and list(problem.zeros())[1:] == auxiliary
    assert list(problem.rhs) == auxiliary


def test_no_name_hides_a_constraint():
    assert len(minimize(l1(x), {"": A @ x == b, "#": x.sum() == 1}).rhs) == 2


def test_numpy_functions_give_what_the_methods_do():
    theirs = np.concatenate([np.sum(X, axis=1), np.mean(np.transpose(X), 0), np.ravel(np.reshape(x, (2, 3)))])
    ours = concatenate([X.sum(axis=1), X.T.mean(0), x.reshape(2, 3).ravel()])
    assert str(theirs) == str(ours) and np.shape(theirs) == (18,)


def lines(problem):
    return [" ".join(line.split()) for line in str(problem).splitlines()]


def test_a_variable_keeps_its_domain_and_else_its_zeros():
    assert lines(minimize(F.NuclearNorm()(X), [X >= 0]))[:3] == [
        "minimise NuclearNorm(1)(X')",
        "subject to X': X - X' == 0",
        "X in Box(0, inf)",
    ]
    assert lines(minimize(F.Huber()(X - M) + F.NuclearNorm()(X)))[0].startswith("minimise NuclearNorm(1)(X) + Huber")


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: 2 * l1(x) <= 3, "x in L1Ball(1.5)"),
        (lambda: squares(x - 1) <= 2, "x - 1 in L2Ball(2)"),
        (lambda: F.NuclearNorm()(X) <= 1, "X in NuclearBall(1)"),
        (lambda: F.Huber()(x) <= 1, "x in {Huber(1)(·) <= 1}"),
        (lambda: l2(x) <= t, "aux1 in SecondOrderCone()"),
    ],
)
def test_a_level_set_is_a_ball_or_a_cone_where_there_is_one(make, expected):
    assert any(line.endswith(expected) for line in lines(minimize(0, [make()])))


def test_large_operators_keep_their_structure():
    n = 200_000
    long, S = Variable("long", n), scipy.sparse.eye(n, format="csr")
    objective = squares(ops.Convolution(np.ones(3))(long) - 1) + l2(long[1:] - long[:-1]) + l1(2 * (S @ long))
    problem = minimize(objective, [(np.arange(n) % 2 == 0) * long == 0])
    assert max(leaf.size for leaf in jax.tree.leaves(problem)) <= n
    assert all(name in str(problem) for name in ("Convolution", "Difference", f"sparse[{n}, {n}]", f"bool[{n}]"))


def test_printing_shows_terms_operators_domains_and_inequalities():
    problem = minimize(l1(A @ x - b) + 0.5 * squares(x) + 7, {"cap": x.sum() <= 3, "long": x.within(F.NonNegative())})
    assert lines(problem) == [
        "minimise SquaredL2Norm(0.5)(x) + L1Norm(1)(aux1) + 7",
        "subject to cap: sum(x, axis=0) <= 3",
        "aux1: float64[5, 6] @ x - aux1 == float64[5]",
        "x in NonNegative()",
        "over x: float64[6]",
        "auxiliary aux1: float64[5]",
    ]


def test_problems_of_blocks_print_too():
    assert lines(models.robust_pca(M, 0.5))[:2] == [
        "minimise NuclearNorm(1)(L) + L1Norm(0.5)(S)",
        "subject to L + S == float64[6, 6]",
    ]
    agents = Problem({"a": stack(lambda row: Block(F.Shifted(l1, row)), A)}, AtMost(1.0))
    assert lines(agents)[1:] == ["subject to Σ_k a[k] <= 1", "over a: float64[5, 6]"]
    many = Problem([Block(F.L1Norm(k), A) for k in range(40)], b)
    assert len(lines(many)) < 20 and max(map(len, lines(many))) < 300
    printed = []
    jax.eval_shape(lambda problem: printed.append(str(problem)), agents)
    assert "float64[6]" in printed[0] and "a[k]" in str(jax.tree.map(lambda _: 0, agents))


def test_precision_and_kind_follow_the_data():
    single = A.astype(np.float32)
    assert minimize(0.1 * l1(x) + squares(single @ x - 1), [x >= 0]).zeros()["x"].dtype == np.float32
    assert minimize(l1(x), [single @ x == b]).zeros()["x"].dtype == np.float64
    assert minimize(l1(x), [1j * A @ x == b]).zeros()["x"].dtype == np.complex128
    assert minimize(l1(x), [1j * A @ x == b, x >= 0]).zeros()["x"].dtype == np.float64
    assert minimize(l1(Variable("z", 2, np.complex64))).zeros()["z"].dtype == np.complex64

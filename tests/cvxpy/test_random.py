"""Seeded random problems in mixed units, against Clarabel on the same problems in plain units."""

import pytest

from tests.cvxpy.random_problems import is_solved, random_kind

pytestmark = pytest.mark.long

# Each kind compiles once, so CI draws many problems of few kinds.
QUICK = {
    "quadratic": (["form", "sparse_form", "floor"], ["singular_form"], True),
    "conic": (["lambda_max"], ["exponential", "complex_cone"], False),
}


@pytest.mark.parametrize("name", QUICK)
def test_a_small_sample(name):
    assert all(is_solved(QUICK[name], seed) for seed in range(5))


@pytest.mark.slow
@pytest.mark.parametrize("number", range(40))
def test_a_large_sample(number):
    """A draw may run out of iterations, which is no wrong answer."""
    assert sum(is_solved(random_kind(number), 4 * number + draw) for draw in range(4)) >= 2

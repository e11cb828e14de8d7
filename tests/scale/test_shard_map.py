"""Inside `shard_map` each device gets the answer, and the derivatives, that it would get without it."""

import pytest

from tests.scale.processes import report_of

pytestmark = pytest.mark.long
CASES = [
    "default solver",
    "every solver lowers",
    "eager",
    "grad outside",
    "grad and vmap inside",
    "own rules",
    "methods",
    "iterative prox",
    "summed over devices",
]


@pytest.fixture(scope="module")
def differences():
    return report_of("manual_axes.py", *CASES)


@pytest.mark.parametrize("case", CASES)
def test_it_matches_the_same_call_on_one_device(differences, case):
    assert not isinstance(differences[case], str), differences[case]
    assert differences[case] < 1e-8

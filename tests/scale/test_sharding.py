"""Stacks and batches sharded over 4 CPU devices. The number of devices is fixed at start-up, hence the subprocess."""

import itertools

import pytest

from tests.scale.processes import report_of

pytestmark = pytest.mark.long
K, M, N = 68, 13, 29  # no size is a multiple of another, so an array's size shows what it holds
B = K // 4
MEMORY = {"Auto": 10, "consensus": 24}  # of Anderson acceleration
# The arrays of constraint size that the iteration's body reduces.
VECTORS = {"Auto": 1, "LADMPSAP": 1, "ProxJacobi": 1, "MixedADMM": 2, "ADA": 2, "VariableSplitting": 1, "consensus": 1}

# Explicit axes are made automatic before a solver sees them, so the solvers take turns, which halves the compiling.
RUNS = [*zip(VECTORS, itertools.cycle(["Explicit", "Auto"])), ("consensus", "Auto")]
runs = pytest.mark.parametrize(("case", "axes"), RUNS)


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    return report_of("four_devices.py", folder, K, M, N, *map("/".join, RUNS), "batch/Explicit", "Newton/Explicit")


@runs
def test_four_devices_take_the_iterates_of_one_and_keep_x_sharded(seen, case, axes):
    found = seen[f"{case}/{axes}"]
    assert found["difference"] < 1e-8
    assert found["x"][0] == [B, N if case in ("Auto", "LADMPSAP", "ProxJacobi", "MixedADMM") else M]
    assert found["dual"] == [[B, M] if case == "consensus" else [M]]


@runs
def test_no_block_data_is_gathered(seen, case, axes):
    collectives = seen[f"{case}/{axes}"]["collectives"]
    assert collectives
    for kind, sizes, loops, _ in collectives:
        if case == "MixedADMM" and loops == 0:  # it sorts one norm per block, once, to choose its two sets
            assert max(sizes) <= K
        else:
            assert kind == "all-reduce"
            assert all(size % B and size % N and size <= M * M for size in sizes)


@runs
def test_traffic_follows_the_documented_formula(seen, case, axes):
    reduced = seen[f"{case}/{axes}"]["reduced"]
    assert reduced.count(M) == VECTORS[case]
    assert sum(reduced) <= VECTORS[case] * M + 2 * MEMORY.get(case, 0) + 16


@pytest.mark.parametrize(("case", "axes"), RUNS[:4])
def test_memory_follows_the_documented_formula(seen, case, axes):
    found = seen[f"{case}/{axes}"]
    assert 8 * B * M * N <= found["data"] <= 8 * (B * (M * N + 2) + M)
    accelerated = 2 * MEMORY[case] * B * N + 4 * M * M if case == "Auto" else 0
    assert found["working"] <= 8 * (B * (3 * M * N + 40 * N) + 40 * M + accelerated)


def test_newton_keeps_a_stack_sharded_and_reduces_only_its_matrix(seen):
    found = seen["Newton/Explicit"]
    assert found["difference"] < 1e-6
    assert found["x"][0] == [B, N]
    assert all(kind == "all-reduce" and max(sizes) <= M * M for kind, sizes, *_ in found["collectives"])


def test_a_sharded_batch_exchanges_only_flags(seen):
    found = seen["batch/Explicit"]
    assert found["difference"] < 1e-8
    assert found["x"] == [[B, N]]
    assert {(kind, max(sizes)) for kind, sizes, *_ in found["collectives"]} == {("all-reduce", 1)}


def test_checkpoints_move_between_one_device_and_four(seen):
    assert max(seen["checkpoints"]["differences"]) < 1e-8
    assert seen["checkpoints"]["x"] == [[B, M], [B, M], [K, M]]

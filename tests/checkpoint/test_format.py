"""Saving and loading: what comes back, what is refused, and what survives a crash."""

import collections
import concurrent.futures
import dataclasses
import datetime
import json
import os
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import Block, CheckpointError, Problem, Solution, Status, load, save
from jadmm import functions as F
from jadmm._checkpoint import _digests, _directory, _fingerprint
from jadmm._problem._solution import History, Restart, WrittenSolution

FIXTURE = Path(__file__).parent / "version_1"
MANIFEST = "jadmm-checkpoint.json"
Pair = collections.namedtuple("Pair", "left right")


def solution_with(x, dual, batch=(), state=None, history=None):
    integers = (jnp.asarray(np.full(batch, value, np.int32)) for value in (1, 17, 40))
    reals = (jnp.asarray(np.full(batch, value)) for value in (2.5, 1e-3, np.nan, 0.75))
    order = tuple(x) if isinstance(x, dict) else tuple(range(len(x))), tuple(dual) if type(dual) is dict else (None,)
    return Solution(x, dual, *integers, *reals, history, state, order)


def fixture_problem(total=3.0):
    """min ‖sparse‖₁ + ½‖dense‖² s.t. sparse + dense = [total, 0.5]."""
    blocks = {"sparse": Block(F.L1Norm(), {"sum": 1.0}), "dense": Block(F.SquaredL2Norm(), {"sum": 1.0})}
    return Problem(blocks, {"sum": np.array([total, 0.5])})


def assert_identical(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.fixture
def plain():
    return solution_with({"sparse": np.arange(2.0), "dense": np.ones(2)}, {"sum": np.array([-1.0, 0.5])})


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "stored")


v = np.arange(3.0)
SOLUTIONS = {
    "written order": lambda: solution_with({"z": v, "a/b": -v, "β.0": v[0]}, {"y": v, "": 2 * v}),
    "integer and tuple names": lambda: solution_with({10: v, 2: -v}, {(1, "b"): v, (0, "a"): -v}),
    "list, no constraint": lambda: solution_with([v, np.eye(2, dtype=np.float32)], {}),
    "tuple, complex": lambda: solution_with((v * 1j, (v + 2j).astype(np.complex64)), v - 1j),
    "pytree, empty array": lambda: solution_with({"p": {"w": [v, (v, None)], "b": v[0]}}, np.zeros(0)),
    "batch": lambda: solution_with([np.eye(3)], np.eye(3), batch=(3,)),
    "restart and history": lambda: solution_with(
        [v, v],
        v,
        state=Restart((None, -v), "ADA"),
        history=History(v, 2 * v, 3 * v, v * np.nan, 4 * v, {"error": 5 * v}),
    ),
}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_solution_comes_back_bit_for_bit(name, tmp_path):
    solution = SOLUTIONS[name]()
    save(tmp_path, solution)
    assert_identical(load(tmp_path), solution)


@pytest.mark.parametrize("dual", [{"sum": v[0], "lo": v}, {0.5: v, 0.25: -v}, [v, v[1]], (), v])
def test_a_solution_of_minimize_comes_back_as_it_was_written(dual, tmp_path):
    split = solution_with({"z": v, "a": -v, "aux1": v}, {"sum": v[0], "aux1": v})
    save(tmp_path, solution := WrittenSolution.of(split, ("z", "a"), dual))
    assert_identical(found := load(tmp_path), solution)
    assert list(found.x) == ["z", "a"] and list(found.split.dual) == ["sum", "aux1"]


def test_a_constraints_key_that_cannot_be_stored_becomes_its_text(plain, tmp_path):
    save(tmp_path, WrittenSolution.of(plain, ("sparse",), {datetime.date(2020, 1, 2): v}))
    assert list(load(tmp_path).dual) == ["2020-01-02"]


def test_a_checkpoint_of_version_1_opens_and_starts_a_solve():
    solution = load(FIXTURE)
    assert list(solution.x) == ["sparse", "dense"] and solution.status == Status.CONVERGED
    assert solution.state.solver == "GaussSeidel" and solution.penalty == 2 and solution.iterations == 63
    np.testing.assert_allclose([solution.x["sparse"], solution.x["dense"]], [[2, 0], [1, 0.5]], atol=1e-9)
    np.testing.assert_allclose(solution.dual["sum"], [-1, -0.5], atol=1e-9)
    again = jadmm.solve(fixture_problem(), jadmm.solvers.GaussSeidel(), init=solution)
    assert again.converged and again.iterations == 1


def test_variables_of_a_users_class_are_rebuilt_from_the_problem(tmp_path):
    shape = Pair(jax.ShapeDtypeStruct((3,), float), {"b": jax.ShapeDtypeStruct((), float)})
    problem = Problem({"p": Block(F.L1Norm(), shape=shape)})
    solution = solution_with({"p": Pair(v, {"b": v[1]})}, {})
    save(tmp_path, solution, problem)
    assert_identical(load(tmp_path).x["p"], (v, v[1]))
    assert_identical(load(tmp_path, problem), solution)


def test_the_state_of_a_users_solver_is_left_out(plain, tmp_path):
    save(tmp_path, dataclasses.replace(plain, state={"secret": v}))
    assert load(tmp_path).state is None and "secret" not in (tmp_path / MANIFEST).read_text()


def test_double_precision_opens_without_x64():
    with jax.enable_x64(False):
        assert load(FIXTURE).x["dense"].dtype == np.float32


def two_blocks(sparse, rhs=(3.0, 0.5), name="sum"):
    blocks = {"sparse": sparse, "dense": Block(F.SquaredL2Norm(), {name: 1.0})}
    return Problem(blocks, {name: rhs if isinstance(rhs, jadmm.AtMost) else np.array(rhs)})


OTHERS = {
    "data": (lambda: fixture_problem(np.nextafter(3, 4)), "data, functions or precision differ"),
    "weight": (lambda: two_blocks(Block(F.L1Norm(2.0))), "differ"),
    "function": (lambda: two_blocks(Block(F.L2Norm())), "differ"),
    "sense": (lambda: two_blocks(Block(F.L1Norm()), jadmm.AtMost([3.0, 0.5])), "differ"),
    "shape": (lambda: two_blocks(Block(F.L1Norm()), [1.0] * 3), r"block 'sparse' has shape \(2,\), not \(3,\)"),
    "constraint": (lambda: two_blocks(Block(F.L1Norm()), name="total"), "'sum'.*not.*'total'"),
    "blocks": (lambda: Problem({"x": Block(F.L1Norm())}, [3.0, 0.5]), r"keys \['x'\]"),
}


@pytest.mark.parametrize("name", OTHERS)
def test_another_problem_is_refused(name, plain, tmp_path):
    make, message = OTHERS[name]
    save(tmp_path, plain, fixture_problem())
    assert_identical(load(tmp_path, two_blocks(Block(F.L1Norm()))), plain)
    with pytest.raises(CheckpointError, match=f"belongs to another problem: .*{message}"):
        load(tmp_path, make())


def test_a_later_release_still_opens_a_checkpoint_with_a_fingerprint(plain, tmp_path, monkeypatch):
    save(tmp_path, plain, fixture_problem())
    monkeypatch.setattr(jadmm, "__version__", "99.0")
    monkeypatch.setattr(_fingerprint, "_outline", lambda problem, arrays: "held differently")
    assert_identical(load(tmp_path, fixture_problem()), plain)


def test_the_checksum_is_the_documented_one(rng, monkeypatch):
    monkeypatch.setattr(_digests, "BATCH", 5)
    array, total = rng.normal(size=(3, 4)) * 1j, 0
    for position, word in enumerate(np.frombuffer(array.tobytes(), "<u4").tolist(), 1):
        z = (position * 0x9E3779B97F4A7C15 + word) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        total += z ^ z >> 31
    assert _digests.checksums([array, np.asfortranarray(array)]) == [f"{total % 2**64:016x}"] * 2


DAMAGE = {
    "missing": lambda file: file.unlink(),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[: file.stat().st_size // 2]),
    "flipped": lambda file: file.write_bytes(bytes(b ^ (i % 61 == 40) for i, b in enumerate(file.read_bytes()))),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_to_any_file_is_reported_or_harmless(kind, tmp_path):
    expected, reported = load(FIXTURE), 0
    for number, file in enumerate(sorted(path for path in FIXTURE.rglob("*") if path.is_file())):
        copy = shutil.copytree(FIXTURE, tmp_path / str(number))
        DAMAGE[kind](copy / file.relative_to(FIXTURE))
        try:
            assert_identical(load(copy), expected)
        except CheckpointError as error:
            assert f"{copy} is damaged" in str(error)
            reported += 1
        except FileNotFoundError:
            assert (kind, file.name) == ("missing", MANIFEST)
    assert reported >= 3


def test_arrays_that_are_valid_but_from_another_save_are_damage(plain, tmp_path):
    save(tmp_path / "a", plain)
    save(tmp_path / "b", dataclasses.replace(plain, _dual={"sum": np.array([0.5, -1.0])}))
    shutil.copy(tmp_path / "b" / MANIFEST, tmp_path / "a" / MANIFEST)
    with pytest.raises(CheckpointError, match="'dual_0' does not match its checksum"):
        load(tmp_path / "a")


def test_the_manifest_may_be_reformatted_but_not_changed(stored):
    manifest = json.loads((stored / MANIFEST).read_text())
    (stored / MANIFEST).write_bytes(json.dumps(manifest, indent=4).replace("\n", "\r\n").encode("utf-8-sig"))
    assert load(stored).converged
    for change, message in [({"solver": "ADA"}, "does not match its checksum"), ({"version": 2}, "upgrade jadmm")]:
        (stored / MANIFEST).write_text(json.dumps(manifest | change))
        with pytest.raises(CheckpointError, match=message):
            load(stored)


@pytest.mark.parametrize("function", ["rename", "fsync", "replace"])
@pytest.mark.parametrize("is_first", [True, False])
def test_an_interrupted_write_keeps_what_was_there(function, is_first, plain, stored, tmp_path, monkeypatch):
    def interrupt(*arguments, **options):
        raise InterruptedError

    path = tmp_path / "new" if is_first else stored
    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(os, function, interrupt)
        save(path, plain)
    if is_first:
        with pytest.raises(FileNotFoundError):
            load(path)
    else:
        assert_identical(load(path), load(FIXTURE))
    save(path, plain)
    assert_identical(load(path), plain)
    assert len(list(path.iterdir())) == 2


def test_writers_to_one_path_take_turns(tmp_path):
    solutions = [solution_with([v + number], v - number) for number in range(6)]
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda solution: save(tmp_path / "run", solution), solutions))
    found = load(tmp_path / "run")
    assert_identical(found, solutions[int(found.x[0][0])])
    assert len(os.listdir(tmp_path / "run")) == 2


def test_other_files_are_never_touched(plain, stored, tmp_path):
    (notes := tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, notes):
        with pytest.raises(FileExistsError, match="not a jadmm checkpoint"):
            save(path, plain)
    assert notes.read_text() == "mine" and len(list(tmp_path.iterdir())) == 2
    shutil.copy(notes, stored)
    save(stored, plain)
    assert (stored / "notes.txt").read_text() == "mine"


def test_paths_may_be_relative_and_new(plain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("runs/with space/é", plain)
    assert_identical(load(tmp_path / "runs/with space/é"), plain)


@pytest.mark.skipif(os.name != "posix", reason="other systems forbid most of these names")
@pytest.mark.parametrize(
    "name", ["run[1]", "lr=[0.1]/run", "a\\b", "run*", "a**b", "run?", "{a,b}", "a.__lock", "~run"]
)
def test_a_path_is_taken_literally(name, plain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FIXTURE, name)
    assert_identical(load(name), load(FIXTURE))
    save(name, plain)
    assert_identical(load(name), plain)
    assert os.listdir() == [name.split("/")[0]] and len(os.listdir(name)) == 2
    assert_identical(load(shutil.move(name, "moved")), plain)


@pytest.mark.parametrize("fault", ["lost", "altered"])
def test_new_arrays_that_cannot_be_read_replace_nothing(fault, plain, stored, monkeypatch):
    checkpointer = type(_directory._checkpointer())
    write, before = checkpointer.save, sorted(stored.rglob("*"))

    def faulty(self, folder, args):
        if fault == "altered":
            args.item["x_0"] = args.item["x_0"] + 1
        write(self, folder, args=args)
        if fault == "lost":
            (folder / "manifest.ocdbt").unlink()

    monkeypatch.setattr(checkpointer, "save", faulty)
    with pytest.raises(CheckpointError, match="nothing was saved"):
        save(stored, plain)
    assert sorted(stored.rglob("*")) == before
    assert_identical(load(stored), load(FIXTURE))


def test_a_read_that_writes_overtake_gives_the_last_solution(plain, stored, monkeypatch):
    read_arrays, pending = _directory.read_arrays, [plain, SOLUTIONS["batch"]()]

    def overtaken(*arguments):
        if pending:
            save(stored, pending.pop())
        return read_arrays(*arguments)

    monkeypatch.setattr(_directory, "read_arrays", overtaken)
    assert_identical(load(stored), plain)
    monkeypatch.setattr(_directory, "MOST_READS", 2)
    pending += [plain, plain]
    with pytest.raises(CheckpointError, match="replaced during each of 2 reads"):
        load(stored)


def test_values_beyond_single_precision_still_open(plain, tmp_path):
    save(tmp_path, dataclasses.replace(plain, objective=np.float64(1e300)))
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="overflows float32"):
        assert load(tmp_path).objective == np.inf


def test_bad_arguments_name_their_cause(plain, tmp_path, monkeypatch):
    with pytest.raises(TypeError, match="a path and then a Solution"):
        save(plain, tmp_path)
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda solution: save(tmp_path, solution), plain)
    with pytest.raises(TypeError, match=r"strings, integers or tuples of those, not 0\.5"):
        save(tmp_path, solution_with({0.5: v}, v))
    with pytest.raises(ValueError, match="not the URL"):
        save("scheme://run", plain)
    with pytest.raises(FileNotFoundError, match="no jadmm checkpoint"):
        load(tmp_path)
    monkeypatch.setitem(sys.modules, "orbax.checkpoint", None)
    with pytest.raises(ImportError, match=r"jadmm\[checkpoint\]"):
        save(tmp_path, plain)

"""Solves in chunks: uninterrupted, interrupted and killed."""

import dataclasses
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jadmm
from jadmm import Block, Problem, Status, load, save, solve_with_checkpoints, solvers
from jadmm import functions as F
from jadmm._checkpoint import _chunks

SOLVER = solvers.GaussSeidel(0.05)  # a poor penalty, for many iterations
B = np.array([3.0, 0.5])
ANSWER = [[2, 0], [1, 0.5]]


def problem(b=B):
    return Problem([Block(F.L1Norm()), Block(F.SquaredL2Norm())], b)


def run(path, b=B, **options):
    return solve_with_checkpoints(problem(b), SOLVER, path=path, **{"every": 20} | options)


def before_saving(monkeypatch, action):
    store = _chunks.store
    monkeypatch.setattr(_chunks, "store", lambda *arguments: (action(arguments[1]), store(*arguments)))


def test_chunks_take_the_iterates_of_one_solve(tmp_path, monkeypatch, rng):
    A = rng.normal(size=(25, 60)).cumsum(1).cumsum(1)  # nearly parallel columns, for a solve of several chunks
    pursuit, saved = jadmm.models.basis_pursuit(A, rng.normal(size=25)), []
    before_saving(monkeypatch, lambda solution: saved.append(int(solution.iterations)))
    whole, chunked = (
        jadmm.solve(pursuit, solvers.Newton()),
        solve_with_checkpoints(pursuit, solvers.Newton(), path=tmp_path, every=3),
    )
    assert len(saved) > 3 and min(np.diff(saved[:-1])) >= 3 and saved[-1] == whole.iterations == chunked.iterations
    np.testing.assert_allclose(chunked.x["x"], whole.x["x"], atol=1e-10)
    np.testing.assert_array_equal(load(tmp_path, pursuit).x["x"], chunked.x["x"])


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.long
def test_a_killed_solve_resumes_without_starting_over(tmp_path, monkeypatch):
    root = Path(__file__).parents[2]
    killed = subprocess.run([sys.executable, __file__, tmp_path], env=os.environ | {"PYTHONPATH": root}, timeout=600)
    assert killed.returncode == -signal.SIGKILL
    left, saved = load(tmp_path), []
    assert left.status == Status.MAX_ITERATIONS and left.iterations >= 40
    before_saving(monkeypatch, lambda solution: saved.append(int(solution.iterations)))
    resumed = run(tmp_path)
    assert saved[0] >= left.iterations + 20
    whole = run(tmp_path / "uninterrupted", init=dataclasses.replace(left, _x=[0 * B] * 2, _dual=0 * B))
    # A new start would need as many iterations again, on top of those that were counted.
    assert resumed.converged and abs(resumed.iterations - whole.iterations) < left.iterations / 2
    np.testing.assert_allclose(resumed.x, ANSWER, atol=1e-4)


@pytest.fixture
def start(tmp_path):
    """A start at 0 as an earlier solution, so that fresh and resumed solves share their compilations."""
    zero, state = jax.numpy.zeros(()), jadmm._problem._solution.Restart(None, "GaussSeidel")
    return jadmm.Solution([0 * B] * 2, 0 * B, *[zero] * 6, zero + 0.05, None, state, ((0, 1), (None,)))


def test_ctrl_c_keeps_the_last_checkpoint(tmp_path, monkeypatch, start):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        before_saving(patch, lambda solution: solution.iterations < 40 or signal.default_int_handler(2, None))
        run(tmp_path, init=start)
    assert 20 <= load(tmp_path, problem()).iterations < 40
    np.testing.assert_allclose(run(tmp_path).x, ANSWER, atol=1e-4)


def test_limits_count_the_iterations_before_a_resumption(tmp_path, start):
    for max_iter, expected in [(30, 30), (30, 30), (10, 30), (45, 45)]:
        with pytest.warns(jadmm.ConvergenceWarning, match="MAX_ITERATIONS") as caught:
            assert run(tmp_path, init=start, max_iter=max_iter).iterations == expected
        assert [warning.filename for warning in caught] == [__file__]
    finished = run(tmp_path)
    assert run(tmp_path).iterations == finished.iterations < run(tmp_path, tol=1e-9).iterations


def test_a_stored_claim_to_have_converged_is_tested(tmp_path, start):
    save(tmp_path, dataclasses.replace(start, status=np.int32(Status.CONVERGED), iterations=np.int32(5)))
    np.testing.assert_allclose(run(tmp_path).x, ANSWER, atol=1e-4)


def test_a_solution_of_minimize_keeps_its_names_and_takes_the_new_objective(tmp_path):
    x = jadmm.Variable("x", 2)

    def plus(constant):
        cost = F.SquaredL2Norm()(x - B) + F.L1Norm()(x.sum() - 3) + constant
        return jadmm.minimize(cost, {"sum": x.sum() == 1, "lo": x >= 0})

    first = solve_with_checkpoints(plus(1.0), SOLVER, path=tmp_path)
    found = load(tmp_path)
    assert list(found.x) == ["x"] and list(found.dual) == ["sum", "lo"]
    np.testing.assert_allclose([found.dual["sum"], *found.dual["lo"]], [3, 0, -1.5], atol=1e-4)
    save(tmp_path, found)  # with no fingerprint
    again = solve_with_checkpoints(plus(6.0), SOLVER, path=tmp_path)
    assert again.converged and again.iterations == first.iterations
    np.testing.assert_allclose([first.objective, again.objective], [5.125, 10.125], atol=1e-4)


def test_a_checkpoint_from_before_packing_opens_and_resumes(tmp_path, start):
    """It has a block for each variable, where the problem now has one for all."""
    x = [jadmm.Variable(f"x{t}", 2) for t in range(4)]
    packed = jadmm.minimize(sum(F.SquaredL2Norm()(x[t] - t) for t in range(4)), [sum(x) == 2])
    stored = {f"x{t}": np.full(2, t - 1.1) for t in range(4)}
    order = tuple(stored), ("#0",)
    save(tmp_path, dataclasses.replace(start, _x=stored, _dual={"#0": np.ones(2)}, _order=order, status=np.int32(1)))
    np.testing.assert_array_equal(load(tmp_path, packed).x["x3"], stored["x3"])
    resumed = solve_with_checkpoints(packed, path=tmp_path)
    np.testing.assert_allclose([resumed.x["x3"], resumed.dual[0]], [[2, 2], [1, 1]], atol=1e-5)


def test_history_and_progress_go_on_where_they_stopped(tmp_path, start, capsys):
    records = jadmm._problem._solution.History(*np.arange(5.0)[:, None] + np.ones(9), {})
    save(tmp_path, dataclasses.replace(start, status=np.int32(1), iterations=np.int32(5), history=records))
    solution = run(tmp_path, every=500, max_iter=500, history=True, progress=True)
    residuals = solution.history.primal_residual
    assert len(residuals) == 500 and residuals[:5].tolist() == [2] * 5
    assert np.isfinite(residuals).sum() == solution.iterations
    assert residuals[solution.iterations - 1] == pytest.approx(solution.primal_residual)
    shown = capsys.readouterr().err
    assert " 5/500 " in shown and f" {solution.iterations}/{solution.iterations} " in shown


def test_a_solve_that_breaks_down_does_not_replace_the_checkpoint(tmp_path, start):
    save(tmp_path, dataclasses.replace(start, status=np.int32(1), iterations=np.int32(5)))
    broken = jax.tree.map(lambda leaf: leaf * np.nan if leaf.ndim else leaf, problem())
    with pytest.warns(jadmm.ConvergenceWarning, match="NON_FINITE"):
        solve_with_checkpoints(broken, SOLVER, path=tmp_path)
    assert load(tmp_path).status == Status.MAX_ITERATIONS


def test_mistakes_are_found_before_any_work(tmp_path, start):
    save(tmp_path / "run", start, problem())
    with pytest.raises(jadmm.CheckpointError, match="another problem"):
        run(tmp_path / "run", 2 * B)
    with pytest.raises(FileExistsError, match="not a jadmm checkpoint"):
        run(tmp_path)
    with pytest.raises(ValueError, match="every must be a positive integer"):
        run(tmp_path / "new", every=0)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.eval_shape(lambda b: run(tmp_path / "new", b), B)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    replace, commits = os.replace, []

    def die_in_the_third_commit(source, target):
        commits.extend([target] * str(target).endswith("jadmm-checkpoint.json"))
        if len(commits) == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        replace(source, target)

    os.replace = die_in_the_third_commit
    run(sys.argv[1])

import re
import sys

import jax
import numpy as np
import pytest
import tqdm.auto

import jadmm
from jadmm import Block, Problem, solvers
from jadmm import functions as F
from jadmm._solve import _progress

B = np.array([3.0, 0.5])


def solve(b, progress=True):
    return jadmm.solve(Problem([Block(F.L1Norm()), Block(F.SquaredL2Norm())], b), solvers.LADMPSAP(), progress=progress)


@pytest.fixture
def bars(monkeypatch):
    """Every bar that is opened, with the counts that it showed."""
    opened = []

    class Recording(tqdm.auto.tqdm):
        interrupt = False

        def __init__(self, **options):
            super().__init__(**options)
            self.counts = []
            opened.append(self)

        def update(self, n):
            super().update(n)
            self.counts.append(self.n)
            if self.interrupt and len(self.counts) == 2:
                raise KeyboardInterrupt

    monkeypatch.setattr(tqdm.auto, "tqdm", Recording)
    return opened


def test_the_bar_counts_iterations_and_shows_both_residuals(bars, capsys):
    solution = solve(B)
    (bar,) = bars
    assert bar.disable and bar.counts[0] <= 10 and np.all(np.diff(bar.counts) > 0) and len(bar.counts) > 2
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"{solution.iterations}/{solution.iterations}" in last
    assert f"primal={solution.primal_residual:.1e}, dual={solution.dual_residual:.1e}, CONVERGED" in last


def test_ctrl_c_stops_the_solve_and_closes_its_bar(bars):
    tqdm.auto.tqdm.interrupt = True
    with pytest.raises(KeyboardInterrupt):
        solve(B)
    tqdm.auto.tqdm.interrupt = False
    assert solve(B).converged
    assert (
        [bar.disable for bar in bars] == [True, True]
        and len(bars[0].counts) == 2
        and bars[1].counts[0] == bars[0].counts[0]
    )


def test_a_jitted_batch_shares_one_bar_and_replaces_a_stale_one(bars):
    _progress._display.advance(5, 7, 100, 1.0, 1.0, running=True)
    batch = jax.jit(jax.vmap(solve))
    for _ in range(2):
        solutions = jax.block_until_ready(batch(np.stack([B, -2 * B, B * np.nan])))
        jax.effects_barrier()
    assert [bar.disable for bar in bars] == [True] * 3
    assert bars[1].counts == bars[2].counts and max(bars[1].counts) == solutions.iterations.max()
    assert bars[1].postfix.endswith("NON_FINITE")


def test_a_vectorised_batch_reports_its_worst_instance_once(bars):
    report = jax.vmap(lambda iteration, primal: _progress.report(0, iteration, 10, primal, 2 * primal, iteration < 5))
    report(np.array([3, 4]), np.array([0.5, 0.25]))
    jax.effects_barrier()
    _progress._display.close()
    assert [(bar.counts, bar.postfix) for bar in bars] == [([4], "primal=5.0e-01, dual=1.0e+00")]


def test_the_program_calls_the_host_only_when_asked_to():
    assert re.search("callback", str(jax.make_jaxpr(solve)(B)))
    assert not re.search("callback", str(jax.make_jaxpr(lambda b: solve(b, False))(B)))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"jadmm\[progress\]"):
        solve(np.ones(7))

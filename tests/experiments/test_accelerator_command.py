"""CI runs the whole command. These show that it misses no model, and that it can fail."""

import pytest

from experiments.accelerator import __main__ as command
from experiments.accelerator import checks
from jadmm import models, solvers


def test_every_model_and_every_solver_of_a_paper_is_checked():
    papers = {name for name in solvers.__all__ if solvers.BlockSolver in getattr(solvers, name).__mro__[1:]}
    assert (set(models.__all__) - {"lambda_max"}) | papers <= set(checks.checks("float32"))


@pytest.mark.long
def test_a_wrong_answer_is_an_error(monkeypatch, capsys):
    """The reference comes from another process, which keeps the true model."""
    true = models.basis_pursuit
    monkeypatch.setattr(models, "basis_pursuit", lambda A, b: true(A, 1.01 * b))
    assert command.main(["basis_pursuit", "--quick"]) == 1
    assert "| basis_pursuit | 1e-02 | 1e-02 |" in capsys.readouterr().out

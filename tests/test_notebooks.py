"""The notebooks run, draw their plots, and show what their text says they show."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
SHOWS_A_PLOT = re.compile(r"^(plt\.)?show\(", re.MULTILINE)
ABSOLUTE_PATH = re.compile(r"(?<![\w)])/[\w.-]+/|\b[A-Z]:\\")


def first_problem(solution, linearised, signal, errors, certificate, dual, b, **_):
    for name, truth in {"x": signal, "e": errors}.items():
        np.testing.assert_allclose(solution.x[name], truth, atol=1e-3)
        np.testing.assert_array_equal(np.sign(solution.x[name]), np.sign(truth))
        assert np.abs(certificate[name]).max() < 1 + 1e-4
    np.testing.assert_allclose([-dual @ b, linearised.objective], solution.objective, rtol=1e-5)


def phase_transition(recovered, converged, m, k, measurements_needed, **_):
    assert converged.size == 4000 and converged.all()
    margin = m - measurements_needed(k.ravel()).reshape(k.shape)
    assert recovered[margin > 6].mean() > 0.95 and recovered[margin < -6].mean() < 0.05
    assert recovered[np.abs(margin + 2) < 1].mean() < 0.5 < recovered[np.abs(margin - 1) < 1].mean()


def video_background(estimates, filled, error, **_):
    assert error(estimates["robust PCA"]) < 0.001 and error(filled.x["L"]) < 0.02
    assert error(estimates["median"]) > 0.1 and error(estimates["rank-2 SVD"]) > 0.1


def own_prox(complaint, prox, v, step, by_search, paths, **_):
    assert "not a subgradient" in complaint
    np.testing.assert_allclose(prox(v[::20], step), by_search, atol=1e-3)
    assert all(solutions.converged.all() for solutions in paths.values())
    lasso, own = (np.asarray(solutions.x["x"][28]) for solutions in paths.values())
    assert not lasso[3:].any() and not own[3:].any()
    assert np.ptp(own[:3]) < np.ptp(lasso[:3]) / 5


def learning_a_weight(slope, difference, before, after, log_weights, busy, **_):
    np.testing.assert_allclose(slope, difference, rtol=1e-3)
    assert after < 0.8 * before
    assert log_weights[busy[1:]].mean() < log_weights[~busy[1:]].mean() - 1


CLAIMS = [first_problem, phase_transition, video_background, own_prox, learning_a_weight]


def code_cells(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_small_and_with_the_outputs_of_one_clean_run(path):
    assert path.stat().st_size < 150_000
    for count, cell in enumerate(code_cells(path), 1):
        assert cell.execution_count == count, "run `make notebooks`"
        has_plot = any("image/png" in output.get("data", {}) for output in cell.outputs)
        assert has_plot == bool(SHOWS_A_PLOT.search(cell.source)), cell.id
        for output in cell.outputs:
            assert output.output_type != "error" and output.get("name") != "stderr", cell.id
            assert not ABSOLUTE_PATH.search(output.get("text") or output.data["text/plain"]), cell.id


@pytest.mark.parametrize(
    ("path", "claims"),
    [
        pytest.param(
            path, claims, id=path.stem, marks=pytest.mark.long if claims is first_problem else pytest.mark.slow
        )
        for path, claims in zip(NOTEBOOKS, CLAIMS, strict=True)
    ],
)
def test_a_notebook_runs_and_its_claims_hold(path, claims, tmp_path, monkeypatch):
    def show():
        plt.savefig(tmp_path / "plot.png", dpi=30)
        plt.close()

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", show)
    monkeypatch.chdir(tmp_path)
    # In this process and not a kernel, so that the tests' settings for quick compilation apply.
    variables = {}
    for cell in code_cells(path):
        exec(compile(cell.source, f"{path.name}, {cell.id}", "exec"), variables)
    assert (tmp_path / "plot.png").exists()
    claims(**variables)

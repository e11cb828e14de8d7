import dataclasses
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

from jadmm import Solution, plot
from jadmm._problem._solution import History, Restart


def solution(iterations, solver="Auto", scale=1.0):
    values = np.where(np.arange(6) < iterations, scale * 0.5 ** np.arange(6), np.nan)
    history, zero = History(-values, values, 2 * values, 3 * values, 4 * values, {}), np.zeros(())
    numbers = np.int32(0), np.int32(iterations), np.int32(0), zero, zero, zero, zero
    return Solution([zero], zero, *numbers, history, Restart(None, solver), ((0,), (None,)))


def labels(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


@pytest.fixture(autouse=True)
def _without_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_each_panel_shows_its_quantity_up_to_the_last_iteration():
    figure = plot(solution(3))
    assert [panel.get_yscale() for panel in figure.axes] == ["log", "log", "linear"]
    for panel, factor in zip(figure.axes, [1, 2, -1], strict=True):
        assert panel.lines[0].get_xydata().tolist() == [[1, factor], [2, factor / 2], [3, factor / 4]]


def test_curves_are_named_by_solver_key_or_instance():
    a, b = solution(3), solution(5)
    assert labels(plot([a, solution(2, "ADA"), b])) == ["Auto 0", "ADA", "Auto 2"]
    assert labels(plot({"slow": b, 0.1: a})) == ["slow", "0.1"]
    figure = plot(jax.tree.map(lambda *leaves: np.stack(leaves), a, b), "penalty")
    assert labels(figure) == ["Auto [0]", "Auto [1]"]
    assert [len(line.get_xdata()) for line in figure.axes[0].lines] == [3, 5]


@pytest.mark.filterwarnings("error::UserWarning")
def test_it_draws_on_given_axes_even_if_the_residual_is_zero():
    figure, panel = plt.subplots()
    assert plot(solution(1, scale=0.0), "primal_residual", axes=panel) is figure
    figure.canvas.draw()
    assert panel.lines[0].get_marker() == "."


def test_bad_arguments_name_their_cause(monkeypatch):
    with pytest.raises(ValueError, match="history=True"):
        plot(dataclasses.replace(solution(2), history=None))
    with pytest.raises(ValueError, match="must be among"):
        plot(solution(2), "loss")
    with pytest.raises(ValueError, match="3 quantities need as many axes"):
        plot(solution(2), axes=plt.gca())
    with pytest.raises(TypeError, match="takes a Solution"):
        plot([])
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"jadmm\[plot\]"):
        plot(solution(2))

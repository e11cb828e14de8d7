"""Drawing the histories of solutions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jadmm._core import import_extra, is_traced
from jadmm._problem import History, Restart, Solution

MOST_LABELS = 12  # a longer legend would hide the curves


def plot(
    solutions: Solution | Sequence[Solution] | Mapping[Any, Solution],
    quantities: str | Sequence[str] | None = None,
    *,
    axes: Any = None,
) -> Any:
    """Draw histories against the iteration, in a panel for each quantity. Needs the `plot` extra.

    Args:
        solutions: A solution from `solve(..., history=True)`, a list of them, or a dict of them by
            label. A batch gives a curve for each instance.
        quantities: Any of "primal_residual", "dual_residual", "objective", "gap" and "penalty", or the names of your
            own metrics. By default the first three, and the metrics that all the solutions have.
        axes: Matplotlib axes to draw on, one for each quantity. By default a new figure has them.

    Returns:
        The Matplotlib figure.

    Example:
        >>> solution = solve(models.basis_pursuit([[1.0, 2.0]], [2.0]), history=True)
        >>> [panel.get_ylabel() for panel in plot(solution).axes]
        ['primal residual', 'dual residual', 'objective']
    """
    curves = [curve for label, solution in _labelled(solutions) for curve in _curves(label, solution)]
    shared = [name for name in curves[0][1] if all(name in own for _, own in curves)] if curves else []
    default = [
        "primal_residual",
        "dual_residual",
        "objective",
        *(name for name in shared if name not in History._fields),
    ]
    quantities = default if quantities is None else [quantities] if isinstance(quantities, str) else list(quantities)
    if not quantities or not set(quantities) <= set(shared):
        raise ValueError(f"quantities must be among {shared}, not {quantities}")
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot", "jadmm.plot")
        _, axes = pyplot.subplots(1, len(quantities), figsize=(4 * len(quantities), 3.2), layout="constrained")
    panels = np.ravel(axes)
    if len(panels) != len(quantities):
        raise ValueError(f"{len(quantities)} quantities need as many axes, not {len(panels)}")
    for panel, quantity in zip(panels, quantities, strict=True):
        series = [own[quantity].reshape(len(own[quantity]), -1) for _, own in curves]
        for (label, _), values in zip(curves, series, strict=True):
            lines = panel.plot(np.arange(1, len(values) + 1), values, marker="." if len(values) == 1 else None)
            lines[0].set_label(label)
        signs = np.concatenate([np.sign(values).ravel() for values in series])
        if quantity != "objective" and 1 in signs and -1 not in signs:
            panel.set_yscale("log")
        panel.set(xlabel="iteration", ylabel=quantity.replace("_", " "))
    if len(curves) <= MOST_LABELS:
        panels[0].legend()
    return panels[0].figure


def _labelled(solutions: Any) -> list[tuple[str, Solution]]:
    """Each solution with its label: the user's, or else its solver's name, numbered if that repeats."""
    entries = list(solutions.values()) if isinstance(solutions, Mapping) else solutions
    entries = entries if isinstance(entries, list | tuple) else [entries]
    if not entries or not all(isinstance(entry, Solution) for entry in entries):
        raise TypeError(f"plot takes a Solution, or a non-empty list or dict of them, not {solutions!r:.60}")
    if isinstance(solutions, Mapping):
        return list(zip(map(str, solutions), entries, strict=True))
    names = [entry.state.solver if isinstance(entry.state, Restart) else "solution" for entry in entries]
    return [(name if names.count(name) == 1 else f"{name} {i}", entries[i]) for i, name in enumerate(names)]


def _curves(label: str, solution: Solution) -> Iterator[tuple[str, dict[str, np.ndarray]]]:
    """The curves of each instance, up to its last iteration."""
    if solution.history is None:
        raise ValueError(f"{label!r} has no history to plot: solve with history=True")
    if is_traced(solution):
        raise TypeError("plot needs concrete values: call it outside jit, vmap and grad")
    iterations, history = jax.device_get((solution.iterations, solution.history))
    arrays = {name: curve for name, curve in history._asdict().items() if name != "metrics"} | history.metrics
    for index in np.ndindex(np.shape(iterations)):
        curves = {name: array[index][: iterations[index]] for name, array in arrays.items()}
        yield f"{label} {list(index)}" if index else label, curves

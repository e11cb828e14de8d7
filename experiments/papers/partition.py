"""Lu, Feng, Yan and Lin, Figure 2: how the partition into two sets changes M-ADMM's progress.

The first set holds the n1 blocks of largest norm.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.stats import spearmanr

import jadmm
from experiments._report import Report, draw, zoom
from experiments._running import objective_and_residual, progress, record
from experiments._settings import Common, option
from jadmm import Block, Problem, solvers
from jadmm import functions as F


@dataclasses.dataclass(frozen=True)
class Settings(Common):
    blocks: int = option(100, "blocks of 10 columns, and rows", quick=20, least=5)
    iterations: int = option(1000, "iterations", quick=300)


def _looseness(parts: np.ndarray, norms: np.ndarray, first: int) -> float:
    """L_B1 + L_B2 of section 5.3."""
    joint = np.linalg.norm(np.hstack(parts[:first]), 2) ** 2
    return (first - 1) * norms[:first].sum() - joint + (len(norms) - first - 1) * norms[first:].sum()


def _solver(norms: np.ndarray, first: int) -> solvers.MixedADMM:
    in_first = np.arange(len(norms)) < first
    weights = np.where(in_first, first, 1.01 * (len(norms) - first)) * norms
    return solvers.MixedADMM(solvers.GeometricPenalty(1e-6), weights={"x": weights}, partition={"x": in_first})


def run(settings: Settings) -> Report:
    report, rng, count = Report(), settings.rng(), settings.blocks
    parts = np.arange(1, count + 1)[:, None, None] * rng.standard_normal((count, count, 10))
    norms = np.linalg.norm(parts, 2, axis=(1, 2)) ** 2
    parts, norms = parts[np.argsort(-norms)], -np.sort(-norms)
    b = np.hstack(parts) @ rng.standard_normal(10 * count)
    problem = Problem({"x": jadmm.stack(lambda part: Block(F.L2Norm(), part), parts)}, b)
    sizes = np.arange(1, count + 1)
    looseness = np.array([_looseness(parts, norms, first) for first in sizes])
    chosen = int(np.argmin(looseness)) + 1
    methods = {"M-ADMM": [_solver(norms, first) for first in sizes], "Auto": [solvers.Auto(newton=False)]}
    mixed, (auto,) = (
        record(problem, solver, settings.iterations, objective_and_residual) for _, solver in progress(methods)
    )
    last = np.array([result.curves["objective"][-1] for result in mixed])
    best = int(np.argmin(last)) + 1
    rivals = {1, count // 2, 4 * count // 5, count - 1} - {chosen}
    listed = sorted({chosen, best} | rivals)
    shown = {f"n1 = {first}": mixed[first - 1] for first in listed} | {"Auto": auto}
    for (method, result), first in zip(shown.items(), [*listed, None], strict=True):
        row = {"method": method, "seconds": result.seconds} | {name: c[-1] for name, c in result.curves.items()}
        row |= {"chosen": "yes" if first == chosen else None, "best": "yes" if first == best else None}
        report.add(row | {"paper chosen": "yes" if (count, first) == (100, 34) else None})
    report.claim("the chosen n1 beats the paper's other four", all(last[chosen - 1] < last[n - 1] for n in rivals))
    place = (last[chosen - 1] - last.min()) / np.ptp(last)
    report.claim("the chosen n1 ends in the best tenth of the objectives' range", place < 0.1)
    report.claim(
        "the last objective follows the bound (rank correlation over 0.8)", spearmanr(looseness, last)[0] > 0.8
    )
    panels = report.panels(3, 2).ravel()
    plots = {"‖A_i‖², sorted": norms, "L_B1 + L_B2": looseness, "last objective": last}
    for axes, (label, values) in zip(panels, plots.items(), strict=False):
        axes.plot(sizes, values)
        axes.axvline(chosen, color="grey", linestyle=":")
        axes.set(xlabel="n1", ylabel=label)
    for axes, name in zip(panels[3:], ("objective", "residual"), strict=False):
        draw(axes, {method: result.curves[name] for method, result in shown.items()}, name)
    zoom(panels[3])
    optimum = auto.curves["objective"][-1]
    gaps = {method: np.abs(result.curves["objective"] / optimum - 1) for method, result in shown.items()}
    draw(panels[5], gaps, "gap from Auto's last objective")
    return report

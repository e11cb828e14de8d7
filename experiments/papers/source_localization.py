"""Yang, Li, Xie and Yang, Figures 3 and 4: a few sources located from complex array measurements."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from experiments._report import Report, draw
from experiments._running import progress, record, relative_error, settles
from experiments._settings import Common, option
from jadmm import Problem, models, solvers
from jadmm import functions as F

MU, SNAPSHOTS = 0.8, 5


@dataclasses.dataclass(frozen=True)
class Settings(Common):
    sensors: int = option(200, "sensors, for twice as many places and a twentieth as many sources", quick=40, least=20)
    noises: tuple[float, ...] = option((0.01, 0.3), "norms of the noise, relative to the signal's", least=0)
    iterations: int = option(500, "iterations", quick=300)


def _gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def _objective(_: Problem, x: Any, data: Any) -> dict[str, Any]:
    A, B = data
    return {"objective": MU * jnp.linalg.norm(x["y"], axis=1).sum() + jnp.abs(A @ x["y"] - B).sum()}


def run(settings: Settings) -> Report:
    report, rng, sensors = Report(), settings.rng(), settings.sensors
    A = np.exp(2j * np.pi * rng.random((sensors, 2 * sensors))) / np.sqrt(sensors)  # equal gains, random delays
    present = rng.permutation(2 * sensors) < sensors // 20
    truth, noise = _gaussian(rng, 2 * sensors, SNAPSHOTS) * present[:, None], _gaussian(rng, sensors, SNAPSHOTS)
    noise *= np.linalg.norm(A @ truth) / np.linalg.norm(noise)
    data = [(A, A @ truth + level * noise) for level in settings.noises]
    # A transform gives X the copy y of (3.18), which makes every subproblem direct.
    problems = [models.sparse_regression(A, B, F.L21Norm(MU, axis=1), loss="l1", transform=1.0) for A, B in data]
    methods = {"PairwiseADMM": solvers.PairwiseADMM(), "Auto": solvers.Auto(newton=False)}
    runs = {
        method: record(problems, solver, settings.iterations, _objective, data) for method, solver in progress(methods)
    }
    for index, ((top, bottom), level) in enumerate(zip(report.panels(len(data), 2).T, settings.noises, strict=True)):
        curves = {method: results[index].curves["objective"] for method, results in runs.items()}
        least = min(curve.min() for curve in curves.values())
        gaps = {method: curve / least - 1 for method, curve in curves.items()}
        for method, results in runs.items():
            X = results[index].x["y"]
            strongest = np.argsort(-np.linalg.norm(X, axis=1))[: present.sum()]
            row = {"method": method, "noise": level, "seconds": results[index].seconds}
            row |= {"iterations to 1e-04": settles(gaps[method], 1e-4), "objective": curves[method][-1]}
            report.add(row | {"error": relative_error(X, truth), "missed": int(np.sum(~present[strongest]))})
        top.plot(np.linalg.norm(truth, axis=1), "o", fillstyle="none", color="red", label="truth")
        top.plot(np.linalg.norm(runs["PairwiseADMM"][index].x["y"], axis=1), ".", label="PairwiseADMM")
        top.set(title=f"noise {level:g}", xlabel="place", ylabel="strength")
        top.legend(fontsize="x-small")
        draw(bottom, gaps, "gap from the least objective")
    light, heavy = np.argmin(settings.noises), np.argmax(settings.noises)
    report.claim("in light noise every source is found", report.column("missed", "PairwiseADMM")[light] == 0)
    counts = report.column("iterations to 1e-04", "PairwiseADMM")
    report.claim("heavy noise slows convergence", counts[heavy] > counts[light])
    return report

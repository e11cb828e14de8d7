"""Liu and Lu, Table 1: inexact ADA and ADMM on distributed sparse logistic regression.

The inner tolerance at iteration k is 1/k^gamma, and gamma = 0 stands for the paper's exact runs.
The optimum comes from LIBLINEAR.
"""

from __future__ import annotations

import dataclasses
import itertools
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import LogisticRegression

from experiments._report import Report, paper
from experiments._running import effort, iterate, progress
from experiments._settings import Common, InputError, option, path_option
from experiments.data.classes import read_classes
from jadmm import Problem, models, solvers

PENALTY = 10.0
GAMMAS = (1.0, 1.5, 2.0, 0.0)
# Iterations and L-BFGS steps for each of GAMMAS.
PAPER = {
    ("w8a", 20, "iADA"): ((274, 70361), (169, 41089), (164, 44616), (150, 49945)),
    ("w8a", 20, "iADMM"): ((380, 83703), (197, 58199), (195, 65647), (133, 54928)),
    ("w8a", 50, "iADA"): ((172, 88460), (140, 78594), (99, 67909), (106, 77627)),
    ("w8a", 50, "iADMM"): ((211, 127538), (120, 72673), (88, 60368), (70, 62893)),
    ("ijcnn1", 20, "iADA"): ((202, 49378), (114, 29741), (112, 31308), (190, 73111)),
    ("ijcnn1", 20, "iADMM"): ((276, 79120), (135, 42142), (134, 46742), (186, 73193)),
    ("ijcnn1", 50, "iADA"): ((106, 68001), (107, 58093), (99, 57777), (95, 68652)),
    ("ijcnn1", 50, "iADMM"): ((228, 115891), (112, 64195), (88, 50099), (83, 69291)),
}


@dataclasses.dataclass(frozen=True)
class Settings(Common):
    data: Path | None = path_option("an svmlight file with two classes, such as w8a or ijcnn1")  # noqa: RUF009
    agents: tuple[int, ...] = option((20, 50), "numbers of agents", quick=(4,))
    gammas: tuple[float, ...] = option(GAMMAS, "decay rates of the inner tolerance", quick=(2.0, 0.0), least=0)
    fraction: float = option(0.1, "lambda, as a fraction of the least that makes w zero", least=1e-6)
    rho: float = option(PENALTY, "the penalty of iADA", least=1e-6)
    max_iter: int = option(2000, "the most iterations")


class Accurate(NamedTuple):
    """The paper's rule: the agents agree to 1e-6, and the objective is within 1e-10 of `optimum`."""

    optimum: float

    def __call__(self, problem: Problem, _: Any, x: Any) -> Any:
        w, copies = x["w"], x["agents"]
        agree = jnp.linalg.norm(copies - w, axis=1).mean() <= 1e-6 * jnp.linalg.norm(w)
        objective = problem.objective({"agents": jnp.broadcast_to(w, copies.shape), "w": w})
        return agree & (jnp.abs(objective - self.optimum) <= 1e-10 * jnp.maximum(1, self.optimum))


def _generated(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    X = rng.standard_normal((400, 8))
    return X, np.sign(X[:, :3].sum(axis=1) + rng.logistic(size=len(X)))


def _optimum(X: Any, y: np.ndarray, lam: float) -> float:
    model = LogisticRegression(C=1 / lam, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-9, random_state=0)
    w = model.fit(X, y).coef_[0]
    return np.logaddexp(0, -y * (X @ w)).sum() + lam * np.abs(w).sum()


def _methods(gamma: float, rho: float) -> dict[str, Any]:
    scale, rate = np.asarray(1.0 if gamma else 1e-10), np.asarray(gamma)

    def inexact(criterion: str) -> solvers.Inexact:
        return solvers.Inexact(lambda k: scale / k**rate, criterion=criterion, max_iter=100, absolute=True)

    admm = solvers.GaussSeidel(PENALTY, dual_step=1.618, inexact=inexact("A"), linearise=False, linearise_smooth=False)
    return {"iADA": solvers.ADA(rho, proximal_weight=1 / PENALTY, inexact=inexact("B")), "iADMM": admm}


def run(settings: Settings) -> Report:
    report = Report()
    X, y = _generated(settings.rng()) if settings.quick and settings.data is None else read_classes(settings.data)
    if max(settings.agents) > len(y):
        raise InputError(f"--agents must be at most the {len(y)} samples, not {max(settings.agents)}")
    if settings.fraction >= 1:
        raise InputError(f"--fraction must be below 1, where the answer is zero, not {settings.fraction}")
    name = settings.data.name.split(".")[0] if settings.data else "generated"
    lam = settings.fraction * np.abs(X.T @ y).max() / 2
    stop = Accurate(_optimum(X, y, lam))
    for agents in settings.agents:
        problem = models.distributed_logistic(X, y, lam, agents)
        for gamma in (*settings.gammas, None):
            methods = {"Auto": solvers.Auto()} if gamma is None else _methods(gamma, settings.rho)
            for method, solver in progress(methods, f"{agents} agents, gamma {gamma}"):
                runs = iterate(problem, solver, settings.max_iter, stop=stop)
                published = dict(zip(GAMMAS, PAPER.get((name, agents, method), ()), strict=False)).get(gamma)
                row = {"data": name, "agents": agents, "gamma": gamma, "method": method} | effort(runs)
                report.add(row | {"L-BFGS": runs[0].inner_iterations} | paper(("iterations", "L-BFGS"), published))
    rows = [row for row in report.tables[""] if row["gamma"] is not None]
    summable = [row for row in rows if not 0 < row["gamma"] <= 1]
    if summable:
        report.claim(
            "both finish within --max-iter when the tolerances are summable",
            not any(row["unfinished"] for row in summable),
        )
    pairs = [
        (inexact, exact)
        for inexact, exact in itertools.product(summable, summable)
        if inexact["gamma"] and not exact["gamma"] and all(inexact[key] == exact[key] for key in ("agents", "method"))
    ]
    if pairs:
        cheaper = all(inexact["L-BFGS"] < exact["L-BFGS"] for inexact, exact in pairs)
        report.claim("summable tolerances take fewer L-BFGS steps than exact subproblems", cheaper)
    report.bars(["iterations", "L-BFGS"], by=["agents", "gamma"])
    return report

"""The options of methods that majorise the augmented Lagrangian block by block."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jadmm._core import Requirements, static
from jadmm._problem import Arrays, Problem, Program, Units
from jadmm.solvers._metric import Metric, is_alone, parallel_metrics
from jadmm.solvers._splitting import Splitting
from jadmm.solvers._stage import Guard, Rows, Stage
from jadmm.solvers._structure import factorised_update


def as_names(names: Any) -> tuple[Hashable, ...]:
    """Block names, or positions in a list of blocks, from one or from a collection."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (names,)
    return tuple(name.item() if hasattr(name, "item") else name for name in names)


def check_names(problem: Problem, names: Iterable[Hashable], what: str) -> None:
    if unknown := [name for name in names if name not in problem._layout.names]:
        raise ValueError(f"{what} names {unknown}, but the blocks are {list(problem._layout.names)}")


def is_named(program: Program, index: int, names: Sequence[Hashable]) -> bool:
    """Whether the group holds one of these blocks."""
    return any(program.layout.names[position] in names for position in program.blocks[index])


def _as_choice(choice: Any) -> Any:
    if choice is None or isinstance(choice, bool | np.bool_):
        return choice if choice is None else bool(choice)
    return as_names(choice)


class Weighted(Splitting):
    """A method whose proximal weights and Lipschitz constants the user may give."""

    _: KW_ONLY
    weights: Any = None
    lipschitz: Any = None

    def _requirements(self) -> Requirements:
        for name in ("weights", "lipschitz"):
            for value in jax.tree.leaves(getattr(self, name)):
                yield value >= 0, f"{name} must not be negative"

    def _copy_scales(self, program: Program, units: Units) -> Arrays | None:
        # Given weights are worked out for the papers' x − copy = 0.
        return super()._copy_scales(program, units) if self.weights is None else None

    def _guard(self) -> Guard | None:
        return Guard() if self.weights is None else None

    def _lipschitz(self, smooth: Program, units: Units, x: Arrays) -> Arrays:
        if self.lipschitz is None or not smooth.has_smooth:
            return super()._lipschitz(smooth, units, x)
        given = smooth.per_member(self.lipschitz, "lipschitz", auxiliary=0.0)
        return tuple(
            value * (smooth.coupling is not None or group.smooth is not None)
            for group, value in zip(smooth.groups, given, strict=True)
        )

    def _metrics(
        self, program: Program, stages: Sequence[Stage], norms: Sequence[Rows], linearised: Sequence[bool]
    ) -> list[Metric]:
        metrics = self._safe_metrics(program, stages, norms, linearised)
        if self.weights is None:
            return metrics
        given = program.per_member(self.weights, "weights")
        return [
            Metric(jnp.sign(metric.coupling), weight) if run else metric
            for metric, weight, run in zip(metrics, given, program.blocks, strict=True)
        ]

    def _safe_metrics(
        self, program: Program, stages: Sequence[Stage], norms: Sequence[Rows], linearised: Sequence[bool]
    ) -> list[Metric]:
        """The least metrics that the method's theorem allows."""
        metrics: dict[int, Metric] = {}
        for stage in stages:
            metrics |= parallel_metrics(program, stage, norms, linearised)
        return [metrics[index] for index in range(len(metrics))]


class Majorised(Weighted):
    """A method of Lu, Feng, Yan and Lin, with the choices of surrogate in their Tables 1 and 2."""

    _: KW_ONLY
    linearise: Any = dataclasses.field(default=None, metadata={"static": True, "converter": _as_choice})
    linearise_smooth: bool = static(default=True)

    def _linearises_smooth(self) -> bool:
        return self.linearise_smooth

    def _labels(self, problem: Problem) -> list[Hashable]:
        """Listed blocks are vmapped together only if their labels are equal."""
        names = self.linearise if isinstance(self.linearise, tuple) else ()
        check_names(problem, names, "linearise")
        return [name in names for name in problem._layout.names]

    def _program(self, problem: Problem) -> Program:
        return problem._program(labels=self._labels(problem))

    def _linearised(self, program: Program, smooth: Program, stages: Sequence[Stage]) -> tuple[bool, ...]:
        def choose(stage: Stage, index: int) -> bool:
            if isinstance(self.linearise, bool):
                return self.linearise
            if program.blocks[index] and self.linearise is not None:
                return is_named(program, index, self.linearise)
            if (program.blocks[index] and self.weights is not None) or not is_alone(program, stage, index):
                return True
            proportional = self._is_proportional(smooth, index)
            return program.groups[index].inspect(lambda m: factorised_update(m, 1.0, 0.0, proportional) is None)

        chosen = {index: choose(stage, index) for stage in stages for index in stage.groups}
        return tuple(chosen[index] for index in range(len(chosen)))

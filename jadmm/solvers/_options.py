"""The arguments that several of the papers' methods share."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp
import numpy as np

from jadmm._core import PyTree, Requirements, replace, static
from jadmm._problem import Arrays, Problem, Program, Scaling
from jadmm.solvers._block_solver import BlockSolver, cheapest_linearisation, require_separable
from jadmm.solvers._blocks import Blocks, Surrogate
from jadmm.solvers._parts._metric import Metric, sharing
from jadmm.solvers._parts._partition import BlockSet


def as_names(names: Hashable | Iterable[Hashable]) -> tuple[Hashable, ...]:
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


def _as_choice(choice: Hashable | Iterable[Hashable]) -> bool | tuple[Hashable, ...] | None:
    if choice is None or isinstance(choice, bool | np.bool_):
        return choice if choice is None else bool(choice)
    return as_names(choice)


class WeightOptions(BlockSolver):
    """A method whose proximal weights and Lipschitz constants the user may give."""

    _: KW_ONLY
    weights: PyTree = None
    lipschitz: PyTree = None

    def _requirements(self) -> Requirements:
        for name in ("weights", "lipschitz"):
            for value in jax.tree.leaves(getattr(self, name)):
                yield value >= 0, f"{name} must not be negative"

    def _scales_copies(self) -> bool:
        return self.weights is None  # given weights are worked out for the papers' x − copy = 0

    def _lipschitz(self, smooth: Program, scaling: Scaling, x: Arrays) -> Arrays:
        if self.lipschitz is None or not smooth.has_smooth:
            return super()._lipschitz(smooth, scaling, x)
        given = smooth.per_member(self.lipschitz, "lipschitz", auxiliary=0.0)
        return tuple(
            value * (smooth.coupling is not None or group.smooth is not None)
            for group, value in zip(smooth.groups, given, strict=True)
        )

    def _with_given_weights(self, program: Program, surrogate: Surrogate) -> Surrogate:
        """The method's own surrogate, with `weights` in place of its own. Only backtracking changes those."""
        if self.weights is None:
            return surrogate
        entries = zip(surrogate.metrics, program.per_member(self.weights, "weights"), program.blocks, strict=True)
        metrics = tuple(Metric(jnp.sign(metric.coupling), weight) if run else metric for metric, weight, run in entries)
        return replace(surrogate, metrics=metrics, room=surrogate.backtracking and surrogate.room)


class SurrogateOptions(WeightOptions):
    """A method of Lu, Feng, Yan and Lin, with the choices of surrogate in their Tables 1 and 2."""

    _: KW_ONLY
    linearise: bool | tuple[Hashable, ...] | None = dataclasses.field(
        default=None, metadata={"static": True, "converter": _as_choice}
    )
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

    def _linearised(
        self, program: Program, smooth: Program, sets: tuple[BlockSet, ...], is_proportional: bool = True
    ) -> tuple[bool, ...]:
        """For each group, whether its constraints are linearised. Slack variables and copies cannot be named."""
        if isinstance(self.linearise, bool):
            return (self.linearise,) * len(program.groups)

        def choose(index: int, is_cheapest: bool) -> bool:
            if program.blocks[index] and isinstance(self.linearise, tuple):
                return is_named(program, index, self.linearise)
            return is_cheapest or (bool(program.blocks[index]) and self.weights is not None)

        cheapest = cheapest_linearisation(program, smooth, sets, is_proportional)
        return tuple(choose(*entry) for entry in enumerate(cheapest))


class Decomposition(BlockSolver):
    """A method that gives each block its own share w_k of every constraint that it is in.

    Liu and Lu, "Convergence of the augmented decomposition algorithm". The shares add up to zero, and
    the right-hand side is spread evenly over a constraint's K blocks.
    """

    _: KW_ONLY
    linearise: bool = static(default=False)

    def _requirements(self) -> Requirements:
        yield isinstance(self.linearise, bool), "linearise must be True or False"

    def _program(self, problem: Problem) -> Program:
        if not self.linearise:
            require_separable(self, problem)
        return problem._program()

    def _linearises_smooth(self) -> bool:
        return self.linearise

    @staticmethod
    def _counts(blocks: Blocks) -> list[int]:
        """K, for each constraint."""
        program = blocks._program
        return [sharing(program, range(len(program.groups)), k) for k in range(len(program.rhs))]

    def _shares(self, blocks: Blocks, rows: Arrays) -> Arrays:
        return tuple(map(jnp.divide, rows, self._counts(blocks)))

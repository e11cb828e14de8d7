"""Presolve and postsolve: a problem restated as a simpler one, and the way between their points."""

from __future__ import annotations

from typing import NamedTuple, Protocol, TypeVar

from jadmm._problem._point import PrimalDual
from jadmm._problem._program import Program

Model = TypeVar("Model", covariant=True)
Point = TypeVar("Point")
Answer = TypeVar("Answer")


class Reduction(Protocol[Model, Point, Answer]):
    """A solve reduces a `Problem`, with its `Start` and `Solution`. A method reduces a `Program`, with its points."""

    @property
    def reduced(self) -> Model: ...

    def restrict(self, start: Point) -> Point:
        """A start for the original as one for `reduced`."""

    def recover(self, answer: Answer) -> Answer:
        """An answer to `reduced` as one to the original."""


class Reformulation(Reduction[Program, PrimalDual, PrimalDual], Protocol):
    def sources(self) -> list[int]:
        """For each group of `reduced`, the group of the original whose scaling it has."""


class Chain(NamedTuple):
    """Several reformulations in turn, which end at `reduced`."""

    reduced: Program
    links: tuple[Reformulation, ...]

    def sources(self) -> list[int]:
        sources = list(range(len(self.reduced.groups)))
        for link in reversed(self.links):
            sources = [link.sources()[index] for index in sources]
        return sources

    def restrict(self, start: PrimalDual) -> PrimalDual:
        for link in self.links:
            start = link.restrict(start)
        return start

    def recover(self, answer: PrimalDual) -> PrimalDual:
        for link in reversed(self.links):
            answer = link.recover(answer)
        return answer

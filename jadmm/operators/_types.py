"""The types of what users pass as matrices and axes. Protocols stand for the libraries that are optional."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol, TypeAlias

from numpy.typing import ArrayLike

from jadmm._core import PyTree, Shape


class SparseMatrix(Protocol):
    """A SciPy, BCOO or BCSR matrix."""

    @property
    def shape(self) -> Shape: ...

    def todense(self) -> ArrayLike: ...


class LineaxOperator(Protocol):
    def mv(self, vector: PyTree, /) -> PyTree: ...

    def in_structure(self) -> PyTree: ...


Data: TypeAlias = ArrayLike | SparseMatrix
Integers: TypeAlias = int | Sequence[int]

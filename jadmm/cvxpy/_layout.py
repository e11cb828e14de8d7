"""Which pieces keep operators of their own, and which are joined into sparse rows.

An operator of its own has structure that a solver can use, but each one adds to the time to compile. So it is kept
where the piece is large, or the problem has few pieces.
"""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Hashable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from jadmm._core import Shape, is_sparse
from jadmm.cvxpy._affine import STRUCTURED
from jadmm.cvxpy._matrices import PRODUCTS, is_entrywise
from jadmm.cvxpy._pieces import ConvexPiece
from jadmm.cvxpy._reduction import CROWD, Canonicalisation
from jadmm.cvxpy._terms import LINEAR

# In entries of a piece's sparse matrix:
LARGE = 1_000  # from which structure is worth a block
TOO_LARGE = 2_000_000  # from which that matrix is never formed
MOST_ATOMS = 24  # in an argument that is worth keeping as a chain of operators


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Pieces that become one term or constraint. Several always share a sparse matrix."""

    pieces: list[ConvexPiece]
    is_sparse: bool

    @property
    def forms(self) -> list[ConvexPiece]:
        """The pieces as they are used."""
        return [piece.in_rows or piece for piece in self.pieces] if len(self.pieces) > 1 else self.pieces

    @property
    def unit(self) -> Shape:
        """Shorter rows are padded with zeros, which change neither a norm nor a second-order cone."""
        return max(piece.unit for piece in self.forms)


def batches_of(reduction: Canonicalisation) -> list[Batch]:
    pieces = [piece for piece in reduction.pieces if piece.argument.size]
    sizes = _Sizes()
    is_small_problem = len(reduction.variables) + sum(piece.make is not LINEAR for piece in pieces) <= CROWD
    crowds = collections.Counter((_kind(piece), piece.argument.shape) for piece in pieces)
    apart, joined = [], collections.defaultdict(list)
    for piece in pieces:
        size = sizes[piece.argument]
        is_large = size.work >= LARGE and crowds[_kind(piece), piece.argument.shape] < CROWD
        is_whole = (piece.in_rows or piece).rank is None
        is_as_written = all(variable.id in reduction.written for variable in piece.argument.variables())
        is_worth_it = piece.make is not LINEAR and (is_large or is_whole or (is_small_problem and is_as_written))
        if size.work >= TOO_LARGE or (is_worth_it and 0 < size.atoms <= MOST_ATOMS):
            apart.append(Batch([piece], False))
        else:
            joined[_kind(piece)].append(piece)
    return apart + [Batch(alike, True) for alike in joined.values()]


def _kind(piece: ConvexPiece) -> Hashable:
    """What pieces must share to be joined. Rows may differ in length by a factor of 4."""
    form = piece.in_rows or piece
    if form.rank is None:
        return piece
    unit = (form.unit[0] - 1).bit_length() // 2 if form.rank == 1 else form.unit
    return form.make, unit, form.argument.is_complex(), piece.limit


class _Size(NamedTuple):
    terms: float  # of an entry, on average
    work: float  # the most entries that a matrix has on the way
    atoms: float  # between it and its variables; infinite if one of them has no structure


class _Sizes:
    """Estimates for the sparse matrices of affine expressions."""

    def __init__(self) -> None:
        self._known: dict[int, _Size] = {}

    def __getitem__(self, atom: cp.Expression) -> _Size:
        if id(atom) not in self._known:
            self._known[id(atom)] = self._measure(atom)
        return self._known[id(atom)]

    def _measure(self, atom: cp.Expression) -> _Size:
        if not atom.variables():
            return _Size(0, 0, 0)
        if isinstance(atom, cp.Variable):
            return _Size(1, atom.size, 1)
        parts = [self[arg] for arg in atom.args]
        terms = (sum if isinstance(atom, cp.AddExpression) else max)(part.terms for part in parts) * _fan_in(atom)
        # A few entries of a large variable are a small piece.
        is_picking = atom.size < atom.args[0].size and isinstance(atom.args[0], cp.Variable)
        work = max(terms * atom.size, *([0] if is_picking else (part.work for part in parts)))
        atoms = 1 + sum(part.atoms for part in parts) if isinstance(atom, STRUCTURED) else math.inf
        return _Size(min(terms, sum(variable.size for variable in atom.variables())), work, atoms)


def _fan_in(atom: cp.Expression) -> float:
    """How many entries of its operand an entry of the atom adds up."""
    if isinstance(atom, cp.Sum | cp.Trace):
        return atom.args[0].size / atom.size if isinstance(atom, cp.Sum) else atom.args[0].shape[-1]
    if not isinstance(atom, PRODUCTS) or is_entrywise(atom) or isinstance(atom, cp.kron):
        return 1
    factor = atom.args[side := int(bool(atom.args[0].variables()))]
    if not isinstance(atom, cp.MulExpression):
        return min(arg.size for arg in atom.args)
    is_thin = isinstance(factor, cp.Constant) and is_sparse(factor.value)
    return factor.shape[-min(1 + side, factor.ndim)] * (factor.value.nnz / np.prod(factor.shape) if is_thin else 1)

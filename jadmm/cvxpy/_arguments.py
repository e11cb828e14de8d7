"""Affine CVXPY expressions as jadmm's, in either of two forms."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap

from jadmm._core import Numeric, namespace
from jadmm._expressions import Expression, SparseRows
from jadmm.cvxpy._affine import ENTRYWISE, applied
from jadmm.cvxpy._cones import is_plain_zero
from jadmm.cvxpy._constants import Constants
from jadmm.cvxpy._coordinates import Coordinates
from jadmm.cvxpy._matrices import PRODUCTS, dense, is_entrywise, matrix_of, matrix_of_product


class Arguments:
    """Translates affine expressions, for one set of values of the parameters."""

    def __init__(self, coordinates: Coordinates, constants: Constants) -> None:
        self._coordinates, self._constants = coordinates, constants
        self._structured: dict[int, tuple[cp.Expression, Expression]] = {}
        self._sparse: dict[int, tuple[cp.Expression, SparseRows, Numeric]] = {}

    def structured(self, atom: cp.Expression) -> Expression:
        """An expression with an operator for each atom."""
        if isinstance(atom, cp.Variable):
            return self._coordinates.expression(atom)
        if id(atom) not in self._structured:
            is_sum = isinstance(atom, cp.AddExpression)
            broadcasts = is_sum or (isinstance(atom, PRODUCTS) and is_entrywise(atom))
            constant = self._constants.compact if broadcasts else self._constants
            args = [arg for arg in atom.args if not (is_sum and is_plain_zero(arg))]
            value = applied(atom, [self.structured(arg) if arg.variables() else constant(arg) for arg in args])
            self._structured[id(atom)] = atom, value.real if _turns_real(atom) else value
        return self._structured[id(atom)][1]

    def sparse(self, atoms: Sequence[cp.Expression]) -> Expression:
        """The entries of all the atoms as one vector, with a single matrix for each unknown."""
        matrices, offsets = zip(*map(self._rows, atoms), strict=True)
        matrix, coordinates = SparseRows.stacked(matrices), self._coordinates
        columns = [(unknown, coordinates.columns[unknown.name]) for unknown in coordinates.unknowns]
        parts = [(unknown, len(own), matrix.between(own.start, own.stop)) for unknown, own in columns]
        parts = [part for part in parts if len(part[2].columns)] or parts[-1:]
        images = [entries.as_operator(width)(coordinates.flat(unknown)) for unknown, width, entries in parts]
        if any(offset is not None for offset in offsets):
            filled = [np.zeros(x.size) if own is None else own.ravel() for x, own in zip(atoms, offsets, strict=True)]
            images.append(namespace(filled).concatenate(filled))
        return functools.reduce(operator.add, images)

    def _rows(self, atom: cp.Expression) -> tuple[SparseRows, Numeric]:
        """The matrix, and the value where all variables are 0, or None if that is 0."""
        if id(atom) not in self._sparse:
            matrix, offset = self._new_rows(atom)
            if _turns_real(atom):
                matrix = dataclasses.replace(matrix, values=matrix.values.real)
                offset = None if offset is None else offset.real
            self._sparse[id(atom)] = atom, matrix, offset
        return self._sparse[id(atom)][1:]

    def _new_rows(self, atom: cp.Expression) -> tuple[SparseRows, Numeric]:
        if isinstance(atom, cp.Variable):
            return self._coordinates.entries(atom), None
        if not atom.variables():
            return SparseRows.zero(atom.size), None if is_plain_zero(atom) else dense(self._constants(atom))
        if isinstance(atom, PRODUCTS):
            side = int(bool(atom.args[0].variables()))
            factor, (matrix, offset) = self._constants(atom.args[side]), self._rows(atom.args[1 - side])
            offset = None if offset is None else applied(atom, [offset, factor] if side else [factor, offset])
            return matrix_of_product(atom, side, factor) @ matrix, offset
        matrices, offsets = zip(*map(self._rows, atom.args), strict=True)
        matrix, offset = SparseRows.stacked(matrices), None
        if any(own is not None for own in offsets):
            pairs = zip(atom.args, offsets, strict=True)
            offset = applied(atom, [np.zeros(arg.shape) if own is None else own for arg, own in pairs])
        if type(atom) in ENTRYWISE:
            return dataclasses.replace(matrix, values=ENTRYWISE[type(atom)](matrix.values)), offset
        return matrix if isinstance(atom, Wrap) else matrix_of(atom) @ matrix, offset


def _turns_real(atom: cp.Expression) -> bool:
    """Whether CVXPY knows a result of complex arithmetic to be real, as the trace of a Hermitian matrix is."""
    is_part = isinstance(atom, cp.real | cp.imag)
    return not is_part and not atom.is_complex() and any(arg.is_complex() for arg in atom.args)

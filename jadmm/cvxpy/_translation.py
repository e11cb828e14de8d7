"""A CVXPY problem as a function from its parameters' values to a `Problem`, and the way back for a solution."""

from __future__ import annotations

import collections
import functools
import math
import operator
import warnings
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np

from jadmm import functions as F
from jadmm._core import Numeric, Shape, namespace
from jadmm._expressions import Constraint, Term, Variable, minimize
from jadmm._problem import Problem
from jadmm.cvxpy._arguments import Arguments
from jadmm.cvxpy._cones import SETS
from jadmm.cvxpy._constants import Constants
from jadmm.cvxpy._coordinates import Coordinates
from jadmm.cvxpy._layout import Batch, batches_of
from jadmm.cvxpy._pieces import ConvexPiece, Limit
from jadmm.cvxpy._reduction import Canonicalisation


class Data(NamedTuple):
    """What depends on the parameters' values: the constants, and the argument and the data of each batch."""

    constants: Constants
    operands: dict[Batch, list[Numeric]]


class Translation:
    """All that does not depend on the parameters' values is done once, here."""

    def __init__(self, problem: cp.Problem) -> None:
        self.reduction = Canonicalisation(problem)
        self._batches = batches_of(self.reduction)
        self.coordinates = Coordinates(list(self.reduction.variables.values()), self._batches)
        # For each piece or limit: the name of its constraint, and its first unit there.
        self._places: dict[ConvexPiece | Limit, tuple[str, Batch | None, int]] = {}
        for number, batch in enumerate(self._batches):
            start = 0
            for piece, form in zip(batch.pieces, batch.forms, strict=True):
                self._places[piece], start = (f"c{number}", batch, start), start + _count(form)
                if piece.limit:
                    self._places.setdefault(piece.limit, (f"limit{number}", None, 0))

    def data(self, given: Mapping[int, Numeric]) -> Data:
        """For the values `given` by the parameters' ids, and for those that the other parameters hold."""
        arguments = Arguments(self.coordinates, constants := Constants(given))
        return Data(constants, {batch: _operands(batch, arguments, constants) for batch in self._batches})

    def problem(self, data: Data, elastic: bool = False) -> Problem:
        """The problem with those data.

        If `elastic`, it minimises only the squared violations of the constraints. Where those cannot all be 0, its
        multipliers prove it.
        """
        if not jax.config.read("jax_enable_x64"):
            _announce_single_precision()
        terms: dict[Limit | None, list[Term]] = collections.defaultdict(list)
        constraints: dict[Hashable, Constraint] = {}
        violations: list[Variable] = []

        def violation(shape: Shape, is_complex: bool) -> Variable:
            violations.append(Variable(f"violation{len(violations)}", shape, complex if is_complex else float))
            return violations[-1]

        for batch, (x, *settings) in data.operands.items():
            first = batch.forms[0]
            if first.make in SETS:
                x = x + violation(x.shape, first.argument.is_complex()) if elastic else x
                constraints[self._places[batch.pieces[0]][0]] = first.make(x, *settings)
            else:
                terms[first.limit].append(first.make(x, *settings))
        # An unknown that is in no term and no constraint still gets a value.
        objective = _total([*terms.pop(None, []), *map(F.Zero(), self.coordinates.unknowns)])
        for limit, own in terms.items():
            assert limit is not None
            total = _total(own) + violation((), False) if elastic else _total(own)
            constraints[self._places[limit][0]] = total <= data.constants.compact(limit.bound)
        if not self.reduction.constant.is_zero():
            objective += data.constants.compact(self.reduction.constant)
        if elastic:  # a term without weight still has its domain
            objective = _total([0.0 * objective, *map(F.SquaredL2Norm(), violations)])
        return minimize(objective, constraints)

    def dual_value(self, constraint: cp.Constraint, multipliers: Mapping[str, Numeric]) -> Numeric:
        """The dual value with CVXPY's sign. That of a cone of several arguments has a row for each point."""
        if (dual := self.reduction.duals[constraint.id]) is None:
            return None
        source = dual.source
        if isinstance(source, ConvexPiece) and not source.argument.size:
            return dual.read(np.zeros(source.argument.shape))
        name, batch, start = self._places[source]
        multiplier = multipliers[name]
        if isinstance(source, ConvexPiece) and batch is not None and len(batch.pieces) > 1:
            multiplier = multiplier[start : start + _count(source), *map(slice, source.unit)]
            multiplier = multiplier.reshape(source.argument.shape)
        return dual.read(multiplier)


def _operands(batch: Batch, arguments: Arguments, constants: Constants) -> list[Numeric]:
    """The argument and the data of the one piece that stands for a batch."""
    forms = batch.forms
    first = forms[0]
    if len(forms) == 1:
        x = arguments.sparse([first.argument]) if batch.is_sparse else arguments.structured(first.argument)
        return [x.reshape(first.argument.shape), *map(constants.compact, first.data)]
    unit = batch.unit
    x = arguments.sparse([_padded(form, unit) for form in forms]).reshape(-1, *unit)
    data = []
    for alike in zip(*(form.data for form in forms), strict=True):
        values = list(map(constants.compact, alike))
        xp = namespace(values)
        filled = [xp.broadcast_to(xp.ravel(value), _count(form)) for value, form in zip(values, forms, strict=True)]
        data.append(xp.concatenate(filled))
    return [x, *data]


def _count(piece: ConvexPiece) -> int:
    """The number of its units."""
    return piece.argument.size // math.prod(piece.unit)


def _padded(piece: ConvexPiece, unit: Shape) -> cp.Expression:
    if piece.unit == unit:
        return piece.argument
    return cp.hstack([piece.argument, np.zeros((_count(piece), unit[0] - piece.unit[0]))])


def _total(terms: list[Term]) -> Term:
    return functools.reduce(operator.add, terms)


@functools.cache
def _announce_single_precision() -> None:
    warnings.warn(
        "jadmm rounds the data and the answer of this CVXPY problem to single precision. For double precision "
        "call jax.config.update('jax_enable_x64', True) first, or set JAX_ENABLE_X64=1.",
        stacklevel=2,
    )

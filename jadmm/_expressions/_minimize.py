"""The entry point, which joins an objective and constraints into a `Problem`."""

from __future__ import annotations

import collections
import functools
import itertools
import operator
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jadmm._core import cast, is_traced, own_settings
from jadmm._expressions._affine import Comparison, Constraint, Membership, Operand, Sublevel, Term, as_term
from jadmm._expressions._maps import AffineMap, flattened
from jadmm._expressions._multipliers import RowShare
from jadmm._expressions._splitter import FEWEST_TO_JOIN, Splitter
from jadmm._expressions._types import Types
from jadmm._linalg import LARGEST_FORMED
from jadmm._problem import Multiplier, Problem, Statement, blaming, in_precision, require_sortable


@own_settings()
def minimize(
    objective: Operand, constraints: Iterable[Constraint] | Mapping[Any, Constraint] | Constraint = ()
) -> Problem:
    """The problem of minimising a term over its variables, split into blocks that have a prox.

    `solution.x` is a dict of the variables by name, and `solution.dual` mirrors `constraints`. The Lagrangian adds
    Re⟨dual, left − right⟩ for each comparison, so a multiplier is non-negative for `<=` and non-positive for `>=`.
    A constant counts as the right side, wherever it is written. The multiplier of `expression.within(set)` is a normal
    to the set. Print the problem to see how it was split.

    Args:
        objective: A sum of functions of expressions, scalar expressions and numbers.
        constraints: A list, tuple or dict of constraints, or a single one.

    Example:
        >>> x = Variable("x", 2)
        >>> print(minimize(F.L1Norm()(x - 1), {"budget": x.sum() == 1, "long": x >= 0}))
        minimise    L1Norm(1)(x - 1)
        subject to  budget: sum(x, axis=0) == 1
                    x in Box(0, inf)
        over        x: float64[2]
    """
    with blaming("the objective"):
        term = as_term(objective)
    container, written = _listed(constraints)
    types = _types(term, written.values())
    if not types.unknowns:
        raise ValueError("the problem has no variable; make one with jadmm.Variable(name, shape)")
    names = _row_names(written)
    splitter = Splitter(types, names.values())
    multipliers = _add_constraints(splitter, {names[key]: constraint for key, constraint in written.items()})
    splitter.add_objective(term._atoms, term._map)
    blocks, rhs = splitter.blocks()
    constant = functools.reduce(operator.add, splitter.constants) if splitter.constants else None
    if constant is not None and not is_traced(constant) and not np.isfinite(constant):
        raise ValueError(f"the objective `{term}` has a constant term that is NaN or inf")
    statement = Statement(
        multipliers=in_precision(tuple(multipliers[name] for name in names.values()), types.precision),
        constant=None if constant is None else cast(constant, types.precision),
        variables=tuple(unknown.name for unknown in types.unknowns),
        definitions=tuple(splitter.definitions),
        container=container,
        keys=tuple(written),
    )
    return Problem(blocks, rhs or None)._stated(statement)


def _listed(constraints: object) -> tuple[type | None, dict[Hashable, Constraint]]:
    """The container that the multipliers come in, and the constraints by their keys in it."""
    if isinstance(constraints, Constraint):
        return None, {0: constraints}
    if not isinstance(constraints, Iterable | None) or hasattr(constraints, "shape"):
        raise TypeError(f"constraints must be a list or a dict of constraints, not {constraints!r:.60}")
    is_dict = isinstance(constraints, Mapping)
    written = dict(constraints) if isinstance(constraints, Mapping) else dict(enumerate(constraints or ()))
    require_sortable(written, "constraints")
    for key, constraint in written.items():
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"constraint {key!r} is {constraint!r:.60}, which is no constraint; make one from an expression that "
                "holds a variable, with ==, <=, >= or .within(set)"
            )
    return dict if is_dict else tuple if isinstance(constraints, tuple) else list, written


def _row_names(keys: Collection[Hashable]) -> dict[Hashable, str]:
    """The keys themselves if they are names. Otherwise each gets a mark, which keeps them distinct."""
    mark = "" if all(isinstance(key, str) and key for key in keys) else "#"
    return {key: f"{mark}{key}" for key in keys}


def _types(objective: Term, constraints: Iterable[Constraint]) -> Types:
    uses: list[tuple[AffineMap, bool]] = []  # each map, and whether it must be real
    for part in (Sublevel(objective), *constraints):
        match part:
            case Comparison(difference, sense):
                uses.append((difference, bool(sense)))
            case Membership(atom):
                uses.append((atom.argument, atom.function._is_real))
            case Sublevel(term):
                uses += [*((atom.argument, atom.function._is_real) for atom in term._atoms), (term._map, True)]
    return Types([affine for affine, _ in uses], [affine for affine, is_real in uses if is_real])


def _add_constraints(splitter: Splitter, constraints: Mapping[str, Constraint]) -> dict[str, Multiplier]:
    """A variable's domain is its first set, or else its bounds, or else its first level set."""
    multipliers: dict[str, Multiplier] = {}
    for name, constraint in constraints.items():
        if isinstance(constraint, Membership):
            multipliers[name] = splitter.confine(constraint.atom, name)
    alike: dict[tuple[int, Hashable], dict[str, AffineMap]] = collections.defaultdict(dict)
    for name, constraint in constraints.items():
        if isinstance(constraint, Comparison):
            difference, sense = constraint.difference, constraint.sense
            if not splitter.bound(difference, sense, name):
                kind = frozenset(difference.operators), splitter.types.of_value(difference).dtype
                alike[sense, kind][name] = difference
    for (sense, _), differences in alike.items():
        multipliers |= _add_rows(splitter, differences, sense)
    for name, constraint in constraints.items():
        if isinstance(constraint, Sublevel):
            with blaming(f"constraint {name}"):
                multipliers[name] = splitter.limit(constraint.term._atoms, constraint.term._map, name)
    return multipliers | splitter.bound_multipliers()


def _add_rows(splitter: Splitter, differences: Mapping[str, AffineMap], sense: int) -> dict[str, Multiplier]:
    if len(differences) < FEWEST_TO_JOIN or sum(part.size for part in differences.values()) > LARGEST_FORMED:
        return {name: splitter.compare(difference, sense, name) for name, difference in differences.items()}
    first, *_, last = differences
    splitter.compare(flattened(differences.values()), sense, row := f"{first}…{last}")
    starts = itertools.accumulate((part.size for part in differences.values()), initial=0)
    return {
        name: RowShare(row, start, part.shape) for (name, part), start in zip(differences.items(), starts, strict=False)
    }

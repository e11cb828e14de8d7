"""The entry point, which joins an objective and constraints into a `Problem`."""

from __future__ import annotations

import collections
import functools
import operator
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from jadmm._core import Shape, cast, is_traced, own_settings, replace
from jadmm._expressions._affine import Comparison, Constraint, Membership, Operand, Sublevel, Term, as_term
from jadmm._expressions._atoms import Atom
from jadmm._expressions._maps import AffineMap
from jadmm._expressions._multipliers import DomainMultiplier, OrderMultiplier
from jadmm._expressions._packing import CROWD, SMALL, Stacks, batched, crowds, form_of, kind_of, packed
from jadmm._expressions._splitter import Splitter
from jadmm._expressions._types import Types
from jadmm._problem import Multiplier, Problem, Statement, blaming, in_precision, require_sortable

T = TypeVar("T")
Run = tuple[str, ...]  # the names of alike constraints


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
    for atom in term._subtracted:
        raise ValueError(
            f"a negative multiple of `{atom}` is not convex, so weights must be non-negative. "
            "For an affine expression minus convex terms use jadmm.maximize"
        )
    container, written = _listed(constraints)
    types = _types([Sublevel(term), *written.values()])
    if not types.unknowns:
        raise ValueError("the problem has no variable; make one with jadmm.Variable(name, shape)")
    variables = tuple(unknown.name for unknown in types.unknowns)
    parts = [Sublevel(term), *written.values()]
    stacks = Stacks.of(types, [affine for affine, _ in _uses(parts)], [role for part in parts for role in _roles(part)])
    if stacks.places:
        parts = [_mapped(part, stacks.substituted) for part in parts]
        types = _types(parts)
    term, names = parts[0].term, _row_names(written)  # type: ignore[attr-defined]
    splitter = Splitter(types, [*names.values(), *variables])
    named = dict(zip(names.values(), parts[1:], strict=True))
    multipliers = _add_constraints(splitter, named)
    splitter.add_objective(term._atoms, term._map)
    blocks, rhs = splitter.blocks()
    constant = functools.reduce(operator.add, splitter.constants) if splitter.constants else None
    if constant is not None and not is_traced(constant) and not np.isfinite(constant):
        raise ValueError(f"the objective `{term}` has a constant term that is NaN or inf")
    positions = {name: position for position, name in enumerate(named)}
    statement = Statement(
        multipliers=in_precision(tuple(multipliers.values()), types.precision),
        shares=tuple(tuple((positions[name], _shape(named[name])) for name in run) for run in multipliers),
        stacks=stacks.members,
        constant=None if constant is None else cast(constant, types.precision),
        variables=variables,
        symmetries=tuple((x.name, x.symmetry == "hermitian") for x in types.unknowns if x.symmetry),
        definitions=tuple(splitter.definitions),
        container=container,
        keys=tuple(written),
    )
    return Problem(blocks, rhs or None)._with_statement(statement)


def maximize(
    objective: Operand, constraints: Iterable[Constraint] | Mapping[Any, Constraint] | Constraint = ()
) -> Problem:
    """The problem of maximising an affine expression minus convex terms. `solution.objective` is the maximum.

    The multipliers, and the split form that printing shows, are those of `minimize(-objective, constraints)`.

    Example:
        >>> x = Variable("x", 2)
        >>> solve(maximize(x.sum() - F.SquaredL2Norm()(x), x <= 0.5)).objective.round(4).tolist()
        0.75
    """
    with blaming("the objective"):
        term = -as_term(objective)
    for atom in term._subtracted:
        raise ValueError(f"`{atom}` is convex, so it cannot be maximised. Subtract it, as in `c @ x - weight * f(x)`")
    problem = minimize(term, constraints)
    return replace(problem, _statement=replace(problem._statement, is_maximised=True))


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


def _uses(parts: Iterable[Constraint]) -> Iterator[tuple[AffineMap, bool]]:
    """Each map, and whether it must be real."""
    for part in parts:
        match part:
            case Comparison(difference, sense):
                yield difference, bool(sense)
            case Membership(atom):
                yield atom.argument, atom.function._is_real
            case Sublevel(term):
                yield from ((atom.argument, atom.function._is_real) for atom in term._atoms)
                yield term._map, True


def _types(parts: Iterable[Constraint]) -> Types:
    uses = list(_uses(parts))
    return Types([affine for affine, _ in uses], [affine for affine, is_real in uses if is_real])


def _roles(part: Constraint) -> list[tuple[Hashable, AffineMap]]:
    """What kinds of function or inequality the part applies, and to what."""
    if isinstance(part, Comparison):
        return [(part.sense, part.difference)] if part.sense else []
    atoms = [part.atom] if isinstance(part, Membership) else part.term._atoms  # type: ignore[attr-defined]
    return [((type(part), type(atom.function)), atom.argument) for atom in atoms]


def _mapped(part: Constraint, change: Callable[[AffineMap], AffineMap]) -> Constraint:
    def of_atom(atom: Atom) -> Atom:
        return Atom(atom.function, change(atom.argument))

    match part:
        case Comparison(difference, sense):
            return Comparison(change(difference), sense)
        case Membership(atom, sense):
            return Membership(of_atom(atom), sense)
    assert isinstance(part, Sublevel)
    return Sublevel(Term(tuple(map(of_atom, part.term._atoms)), change(part.term._map)))


def _shape(constraint: Constraint) -> Shape:
    """That of its multiplier."""
    return () if isinstance(constraint, Sublevel) else next(_uses([constraint]))[0].shape


def _add_constraints(splitter: Splitter, constraints: Mapping[str, Constraint]) -> dict[Run, Multiplier]:
    """The multipliers of the runs of constraints that have become one.

    A variable's domain is its first set, or else its bounds, or else its first level set.
    """
    types, multipliers = splitter.types, dict[Run, Multiplier]()
    sets = {name: part for name, part in constraints.items() if isinstance(part, Membership)}
    for run in _runs(sets, lambda part: (kind_of(part.atom, types), part.sense)):
        normal, sense = (
            splitter.confine(batched([sets[name].atom for name in run], types), _name(run)),
            sets[run[0]].sense,
        )
        multipliers[run] = OrderMultiplier(normal, sense) if sense else normal
        if sense and isinstance(normal, DomainMultiplier):
            splitter.keeps_symmetry.add(normal.block)

    comparisons = {name: part for name, part in constraints.items() if isinstance(part, Comparison)}

    def joined(run: Run) -> tuple[AffineMap, int, str]:
        maps = [comparisons[name].difference for name in run]
        return packed(maps) if len(maps) > 1 else maps[0], comparisons[run[0]].sense, _name(run)

    def bound_kind(part: Comparison) -> Hashable:
        return (kind := splitter.bound_kind(part.difference) if part.sense else None) and (kind, part.sense)

    bounds: list[Run] = []
    for run in _runs(comparisons, bound_kind):
        is_one = len(run) > 1 and splitter.bound(*joined(run))  # unless two of them bound the same entry
        bounds += [run] if is_one else [(name,) for name in run if splitter.bound(*joined((name,)))]
    taken = {name for run in bounds for name in run}
    for run in _rows({name: part for name, part in comparisons.items() if name not in taken}, types):
        multipliers[run] = splitter.compare(*joined(run))

    limits = {}
    for name, part in constraints.items():
        if isinstance(part, Sublevel):
            with blaming(f"constraint {name}"):
                limits[name] = splitter.as_limit(part.term._atoms, part.term._map)
    for run in _runs(limits, lambda limit: (kind_of(limit.membership, types), form_of(limit.function))):
        with blaming(f"constraint {_name(run)}"):
            multipliers[run] = splitter.limit([limits[name] for name in run], _name(run))
    found = splitter.bound_multipliers()
    return multipliers | {run: found[_name(run)] for run in bounds}


def _rows(comparisons: Mapping[str, Comparison], types: Types) -> list[Run]:
    """The small comparisons that become one row: many on the same variables, and any others that touch those."""

    def kind(part: Comparison) -> Hashable:
        return (part.sense, types.of_value(part.difference).dtype) if part.difference.size <= SMALL else None

    counts = collections.Counter((kind(part), frozenset(part.difference.operators)) for part in comparisons.values())
    crowded = [key for key, count in counts.items() if count >= CROWD and key[0]]

    def crowd(part: Comparison) -> Hashable:
        touched = (key for key in crowded if key[0] == kind(part) and not key[1].isdisjoint(part.difference.operators))
        return max(touched, key=lambda key: key[1] == set(part.difference.operators), default=None)

    return _runs(comparisons, crowd)


def _runs(parts: Mapping[str, T], kind: Callable[[T], Hashable]) -> list[Run]:
    return list(map(tuple, crowds(parts, lambda name: kind(parts[name]))))


def _name(run: Run) -> str:
    return run[0] if len(run) == 1 else f"{run[0]}…{run[-1]}"

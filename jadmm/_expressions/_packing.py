"""Packing: what a Python loop has written many times becomes one variable, one function or one matrix.

A solver is compiled block by block and constraint by constraint. So the wait for a first answer follows the kinds of
piece in a problem, and not their number.
"""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jadmm._core import Numeric, Packing, PyTree, Shape, is_traced, namespace, on_host, replace
from jadmm._expressions._atoms import Atom
from jadmm._expressions._entries import entries_of, operator_of
from jadmm._expressions._maps import AffineMap, Unknown, compose, filled, flattened, merged, summed
from jadmm._expressions._sparse_rows import SparseRows
from jadmm._expressions._types import Types
from jadmm.functions import Batched, Function, Linear, SquaredL2Norm
from jadmm.functions._base import Scaled, bind
from jadmm.functions._separable import Stacked
from jadmm.functions._sums import SideBySide
from jadmm.operators._base import Product
from jadmm.operators._slicing import Slice, Squeeze

CROWD = 4  # so many alike pieces come from a loop
SMALL = 2**12  # entries of a piece's matrix. A larger one is worth the structure of its own operators

T = TypeVar("T")


def crowds(items: Iterable[T], kind: Callable[[T], Hashable | None]) -> list[list[T]]:
    """The items in order, with those of each numerous kind in one list. The others are alone, as is the kind None."""
    kinds = [(kind(item), item) for item in items]
    counts = collections.Counter(own for own, _ in kinds)
    runs: dict[Hashable, list[T]] = collections.defaultdict(list)
    for number, (own, item) in enumerate(kinds):
        runs[(own,) if own is not None and counts[own] >= CROWD else number].append(item)
    return list(runs.values())


def kind_of(atom: Atom, types: Types) -> Hashable:
    """What atoms must share to be one: their variables, and all of their functions but the numbers."""
    return form_of(atom.function), types.of_value(atom.argument), frozenset(atom.argument.operators)


def form_of(function: Function | None) -> Hashable:
    leaves, structure = jax.tree.flatten(function)
    return structure, *((np.shape(leaf), jnp.iscomplexobj(leaf)) for leaf in leaves)


def packed(parts: Sequence[AffineMap], shape: Shape | None = None) -> AffineMap:
    """All their entries, in a vector or in `shape`, with one matrix for each variable in which all parts are small."""
    whole = flattened(parts)
    shape = shape or whole.shape
    result = whole.reshaped(shape)
    operators = dict(result.operators)
    for x in operators:
        rows = [
            entries_of(p.operators[x], x.shape, SMALL) if x in p.operators else SparseRows.zero(p.size) for p in parts
        ]
        if len(found := [part for part in rows if part is not None]) == len(parts):
            operators[x] = operator_of(SparseRows.stacked(found), x.shape, shape)
    return dataclasses.replace(result, operators=operators)


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """Alike pytrees as one, whose leaves have a leading axis."""

    def stack(*leaves: Numeric) -> Numeric:
        return namespace(leaves).stack(list(map(on_host, leaves)))

    return jax.tree.map(stack, *trees)


def batched(atoms: Sequence[Atom], types: Types) -> Atom:
    """The sum of atoms of one kind, as one function of an array that has each argument as a row."""
    first, count = atoms[0], len(atoms)
    if count == 1:
        return first
    argument = packed([atom.argument for atom in atoms], (count, *first.argument.shape))
    functions, row = [atom.function for atom in atoms], types.of_value(first.argument)
    function, are_equal = first.function, all(map(_are_equal, *map(jax.tree.leaves, functions)))
    if are_equal and _fits_any_shape(function):
        return Atom(function, argument)
    if isinstance(function, SquaredL2Norm | Linear):  # which a variable's own block can take up
        spread = jax.tree.map(lambda leaf: filled(on_host(leaf), row.shape), functions)
        return Atom(stacked(spread), argument)
    if are_equal:
        return Atom(Batched(function), argument)
    return Atom(Stacked(stacked([bind(own, Packing.of(row)) for own in functions])), argument)


def _fits_any_shape(function: Function) -> bool:
    if isinstance(function, Scaled):
        return _fits_any_shape(function.function)
    is_simple = not function._operands and not function._has_callable and function._shape() is None
    return function._is_elementwise and is_simple and not any(map(np.ndim, jax.tree.leaves(function)))


def _are_equal(first: Numeric, *others: Numeric) -> bool:
    return all(other is first or (not is_traced((first, other)) and np.array_equal(first, other)) for other in others)


def side_by_side(atoms: Sequence[Atom], types: Types) -> Atom:
    """The sum of any atoms, as one function of all their arguments."""
    parts = [batched(run, types) for run in crowds(atoms, lambda atom: kind_of(atom, types))]
    if len(parts) == 1:
        return parts[0]
    function = SideBySide([part.function for part in parts], [types.of_value(part.argument) for part in parts])
    return Atom(function, (packed if len(parts) >= CROWD else flattened)([part.argument for part in parts]))


@dataclasses.dataclass(frozen=True)
class Stacks:
    """Small variables that play the same part, as the rows of new ones. `places` gives each one's stack and row."""

    places: Mapping[Unknown, tuple[Unknown, int]]

    @staticmethod
    def of(types: Types, maps: Iterable[AffineMap], roles: Iterable[tuple[Hashable, AffineMap]]) -> Stacks:
        """`roles` are the kinds of all terms and constraints with their arguments, and `maps` all that is affine."""
        own: dict[Unknown, set[Hashable]] = collections.defaultdict(set)
        for role, affine in roles:
            if len(affine.operators) == 1:
                own[next(iter(affine.operators))].add(role)

        def kind(x: Unknown) -> Hashable:
            return types.of_variable(x), x.symmetry, frozenset(own[x])

        candidates = {x for run in crowds(types.unknowns, kind) if len(run) > 1 for x in run}
        for affine in maps:
            pairs = affine.operators.items()
            candidates -= {x for x, linear in pairs if x in candidates and entries_of(linear, x.shape, SMALL) is None}
        places, names = dict[Unknown, tuple[Unknown, int]](), {x.name for x in types.unknowns}
        for run in crowds((x for x in types.unknowns if x in candidates), kind):
            if len(run) > 1 and (name := f"{run[0].name}…{run[-1].name}") not in names:
                is_complex = jnp.iscomplexobj(types.of_variable(run[0]))
                stack = Unknown(name, (len(run), *run[0].shape), is_complex, run[0].symmetry)
                places |= {x: (stack, row) for row, x in enumerate(run)}
        return Stacks(places)

    @property
    def members(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """The name of each stack, with those of its rows."""
        names = collections.defaultdict(list)
        for x, (stack, _) in self.places.items():
            names[stack.name].append(x.name)
        return tuple((name, tuple(rows)) for name, rows in names.items())

    def substituted(self, affine: AffineMap) -> AffineMap:
        terms = collections.defaultdict(list)
        for x, linear in affine.operators.items():
            if x in self.places:
                stack, row = self.places[x]
                cut = Slice((range(row, row + 1), *map(range, x.shape)))
                x, linear = stack, compose(linear, Product(Squeeze(x.shape), cut))
            terms[x].append(linear)
        operators = {x: merged(summed(own), x, affine.shape) for x, own in terms.items()}
        return replace(affine, operators=operators, meets_complex=affine.meets_complex.difference(self.places))

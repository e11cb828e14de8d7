"""From atoms and comparisons to blocks and linear constraints, with an auxiliary variable only where one is needed."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, Packing, Stage, cast, is_traced
from jadmm._expressions._atoms import Atom
from jadmm._expressions._entries import picks
from jadmm._expressions._maps import AffineMap, Unknown, as_multiple, entrywise, filled, flattened, rounded
from jadmm._expressions._multipliers import (
    BoundMultiplier,
    ConeMultiplier,
    DomainMultiplier,
    LevelMultiplier,
    RowMultiplier,
)
from jadmm._expressions._packing import batched, crowds, kind_of, side_by_side, stacked
from jadmm._expressions._share import Parts, Share, has_domain
from jadmm._expressions._types import Types
from jadmm._linalg import Gram, total
from jadmm._parallel import per_device
from jadmm._problem import AtLeast, AtMost, Block, Multiplier, in_precision
from jadmm.functions import (
    Box,
    Function,
    L1Norm,
    L2Norm,
    Linear,
    Precomposed,
    SecondOrderCone,
    Shifted,
    SquaredL2Norm,
    TotalVariation1D,
    Zero,
)
from jadmm.functions._base import Scaled, bind
from jadmm.functions._level_set import level_set
from jadmm.functions._rescaled import Rescaled
from jadmm.functions._semidefinite import Symmetric
from jadmm.functions._sums import Squares
from jadmm.operators import FFT, Diagonal, Difference, Identity, Operator, Reshape, Select, Transpose, Wavelet
from jadmm.operators._base import Product, adjoint, target_of
from jadmm.operators._slicing import Slice


class Bare(NamedTuple):
    """scale * unknown + offset, where None stands for a scale of 1 or no offset."""

    unknown: Unknown
    scale: Numeric
    offset: Numeric

    def inside(self, function: Function) -> Function:
        """`function` of this, as a function of the variable."""
        function = function if self.offset is None else Shifted(function, -self.offset)
        return function if self.scale is None else Rescaled(function, self.scale)

    @property
    def is_invertible(self) -> bool:
        return self.scale is None or (np.isscalar(self.scale) and self.scale != 0)


class LevelConstraint(NamedTuple):
    """function(argument) ≤ level, as the `membership` of a set. A second-order cone has neither function nor level."""

    membership: Atom
    function: Function | None
    level: Numeric


@dataclasses.dataclass
class Row:
    """Σ operators[x](x) compared with `rhs`. The sense is 0, +1 or −1 for ==, <= or >=."""

    operators: dict[Unknown, Operator]
    rhs: Numeric
    sense: int = 0


class Splitter:
    """Collects a problem's pieces. Each method for a constraint returns what reads its multiplier from a solution.

    Attributes:
        definitions: Each auxiliary block with the row that gives it its value, in the order in which they can be found.
        keeps_symmetry: The variables whose domain holds only Hermitian matrices.
    """

    def __init__(self, types: Types, reserved: Iterable[str]) -> None:
        self.types = types
        self.shares = {unknown: Share(types.of_variable(unknown)) for unknown in types.unknowns}
        self.rows: dict[str, Row] = {}
        self.definitions: list[tuple[str, str]] = []
        self.keeps_symmetry: set[str] = set()
        self.constants: list[Numeric] = []
        self._bounds: dict[str, tuple[Unknown, int, float, Operator]] = {}
        self._names = {*reserved, *(unknown.name for unknown in types.unknowns)}
        self._numbers = itertools.count(1)

    def add_objective(self, atoms: Iterable[Atom], affine: AffineMap) -> None:
        """Call it after the constraints, which come first in the choice of each block's terms."""
        self._add_linear(affine, 1.0)
        types = self.types
        alike = [batched(run, types) for run in crowds(atoms, lambda atom: kind_of(atom, types))]

        def similar(atom: Atom) -> tuple[object, ...]:
            return type(atom.function), types.of_value(atom.argument).dtype, frozenset(atom.argument.operators)

        for run in crowds([atom for atom in alike if not self._absorbs(atom)], similar):
            if not self._absorbs_frame(atom := side_by_side(run, types)):
                self._auxiliary(atom.argument, atom.function)

    def compare(self, difference: AffineMap, sense: int, name: str) -> Multiplier:
        """A constraint that is a row of its own. Linear rows need finite bounds, so any other is a box."""
        offset = self._offset(difference)
        if not sense or offset is None or (not is_traced(offset) and np.isfinite(offset).all()):
            self.rows[name] = self._row(difference, sense)
            return RowMultiplier(name)
        box = Box(-np.inf, -offset) if sense > 0 else Box(-offset, np.inf)
        self._auxiliary(difference.without_offset(), box, name)
        return RowMultiplier(name)

    def bound_kind(self, difference: AffineMap) -> tuple[Unknown, float] | None:
        """The variable and its factor, if an inequality on this map would bound some of its entries."""
        (unknown, linear), *others = difference.operators.items()
        share, (scale, picker) = self.shares[unknown], as_multiple(linear)
        if others or not isinstance(scale, float) or not scale or jnp.iscomplexobj(share.source) or share.domain:
            return None
        is_whole = isinstance(picker, Identity)
        is_part = (
            not is_whole and (at := picks(picker, unknown.shape)) is not None and np.bincount(at.ravel()).max() == 1
        )
        return (unknown, scale) if is_whole or is_part else None

    def bound(self, difference: AffineMap, sense: int, name: str) -> bool:
        """Make an inequality a bound on a variable or on some of its entries, if it is one."""
        if not sense or (kind := self.bound_kind(difference)) is None:
            return False
        (unknown, scale), offset = kind, self._offset(difference)
        share, picker = self.shares[unknown], as_multiple(difference.operators[unknown])[1]
        bound, side = 0.0 if offset is None else 0.0 - offset / scale, sense if scale > 0 else -sense
        if not isinstance(picker, Identity):
            bound = _embedded(
                filled(bound, difference.shape), picks(picker, unknown.shape), share.source, side * np.inf
            )
        if not share.add_bound(side, bound):
            return False
        self._bounds[name] = unknown, len(share.bounds) - 1, scale, picker
        return True

    def bound_multipliers(self) -> dict[str, Multiplier]:
        """Call it after the last bound, since any may override another."""
        tightest = {unknown: share.tightest() for unknown, share in self.shares.items()}
        return {
            name: BoundMultiplier(x.name, self.shares[x].bounds[number][0], scale, picker, tightest[x][number])
            for name, (x, number, scale, picker) in self._bounds.items()
        }

    def confine(self, atom: Atom, name: str) -> RowMultiplier | DomainMultiplier:
        """The constraint that the atom's argument lies in its set."""
        if (bare := self._as_domain(atom)) is not None:
            return DomainMultiplier(bare.unknown.name, 1.0 if bare.scale is None else bare.scale)
        self._auxiliary(atom.argument, atom.function, name)
        return RowMultiplier(name)

    def as_limit(self, atoms: Sequence[Atom], affine: AffineMap) -> LevelConstraint:
        """The constraint that the atoms and a scalar map add up to at most 0."""
        norm, *others = atoms
        is_real = not jnp.iscomplexobj(self.types.of_value(norm.argument))
        if isinstance(norm.function, L2Norm) and not others and affine.operators and is_real:
            weight = norm.function.weight
            # The cone is scaled too, so that a traced weight is still checked for its sign.
            cone = Scaled(weight, SecondOrderCone())
            return LevelConstraint(Atom(cone, flattened([-affine, norm.argument.then(Diagonal(weight))])), None, None)
        linear = [Atom(Linear(1.0), affine.without_offset())] if affine.operators else []
        atom, constant = side_by_side([*atoms, *linear], self.types), self._offset(affine)
        level = 0.0 if constant is None else 0.0 - constant
        if isinstance(level, float) and level < 0 and atom.function._is_never_negative:
            raise ValueError(f"the set is empty, as `{atom}` is never as low as {level:g}")
        function = _bound(atom.function, self.types.of_value(atom.argument))
        return LevelConstraint(Atom(level_set(atom.function, level), atom.argument), function, level)

    def limit(self, limits: Sequence[LevelConstraint], name: str) -> Multiplier:
        """Add constraints of one kind. Their multipliers are a vector."""
        atom = batched([limit.membership for limit in limits], self.types)
        if limits[0].function is None:
            self._auxiliary(atom.argument, atom.function, name)
            return ConeMultiplier(name)
        normal, (functions, levels) = self.confine(atom, name), stacked([limit[1:] for limit in limits])
        shape = (len(limits), *limits[0].membership.argument.shape)
        if isinstance(normal, RowMultiplier):
            return LevelMultiplier(normal, self.definitions[-1][0], shape, functions, levels, 1.0, 0.0)
        offset = 0.0 if (own := self._offset(atom.argument)) is None else own
        return LevelMultiplier(normal, normal.block, shape, functions, levels, normal.scale, offset)

    def blocks(self) -> tuple[dict[str, Block], dict[str, Numeric]]:
        """The arguments of the `Problem`. Copies are made now, when all of a variable's uses are known."""
        images, self.definitions = self.definitions, []
        parts = {unknown: self._with_symmetry(unknown, share.parts()) for unknown, share in self.shares.items()}
        for unknown, own in list(parts.items()):
            for rows in self._rows_to_set_apart(unknown, own):
                parts[copy := self._copy(unknown)] = Parts(Zero(), None, None, [])
                for row in rows:
                    row.operators[copy] = row.operators.pop(unknown)
            for function in own.copies:
                parts[self._copy(unknown)] = Parts(function, None, None, [])
        self.definitions += images
        uses: dict[Unknown, dict[str, Operator]] = collections.defaultdict(dict)
        for name, row in self.rows.items():
            for unknown, linear in row.operators.items():
                uses[unknown][name] = linear
        blocks = {}
        for unknown, own in parts.items():
            function, smooth, domain, operators = in_precision((*own[:3], uses[unknown]), self.types.precision)
            source = self.shares[unknown].source
            blocks[unknown.name] = Block(function, operators, shape=source, smooth=smooth, domain=domain)
        return blocks, {name: (lambda b: b, AtMost, AtLeast)[row.sense](row.rhs) for name, row in self.rows.items()}

    def _with_symmetry(self, unknown: Unknown, parts: Parts) -> Parts:
        if unknown.symmetry is None or unknown.name in self.keeps_symmetry:
            return parts
        symmetric = Symmetric(unknown.symmetry == "hermitian")
        is_free = isinstance(parts.function, Zero) and parts.domain is None
        return parts._replace(function=symmetric) if is_free else parts._replace(copies=[*parts.copies, symmetric])

    def _offset(self, affine: AffineMap) -> Numeric:
        return None if affine.offset is None else rounded(1.0 * affine.offset, self.types.precision)

    def _row(self, affine: AffineMap, sense: int = 0) -> Row:
        offset = self._offset(affine)
        rhs = 0.0 if offset is None else 0.0 - offset
        return Row(dict(affine.operators), filled(rhs, affine.shape) if np.ndim(rhs) else rhs, sense)

    def _bare(self, affine: AffineMap) -> Bare | None:
        """The map as a multiple of one variable plus an offset, if it is one and as real as the variable."""
        if len(affine.operators) != 1:
            return None
        ((unknown, linear),) = affine.operators.items()
        scale = entrywise(linear, self.types.precision)
        if scale is None or self.types.of_value(affine) != self.shares[unknown].source:
            return None
        return Bare(unknown, None if isinstance(linear, Identity) else scale, self._offset(affine))

    def _as_domain(self, atom: Atom) -> Bare | None:
        bare = self._bare(atom.argument)
        if bare is None or not bare.is_invertible or self.shares[bare.unknown].is_confined:
            return None
        self.shares[bare.unknown].domain = bare.inside(atom.function)
        return bare

    def _add_linear(self, affine: AffineMap, c: Numeric) -> None:
        """Re⟨c, affine⟩."""
        target, c = self.types.of_value(affine), rounded(c, self.types.precision)
        for unknown, linear in affine.operators.items():
            share = self.shares[unknown]
            linear = in_precision(linear._bind(share.source), self.types.precision)
            share.slopes.append(_pulled_back(linear, cast(filled(c, target.shape), target.dtype), share.source))
        if (offset := self._offset(affine)) is not None:
            self.constants.append(filled(c.conjugate() * offset, affine.shape).real.sum())

    def _absorbs(self, atom: Atom) -> bool:
        """Make the atom a term of its variable's own block, if it can be one."""
        function, argument = atom.function, atom.argument
        if isinstance(function, Linear):
            self._add_linear(argument, function.c)
        if isinstance(function, Linear | Zero):
            return True
        if len(argument.operators) > 1:
            return False
        if function._is_indicator:
            return self._as_domain(atom) is not None
        ((unknown, linear),), bare = argument.operators.items(), self._bare(argument)
        share, offset = self.shares[unknown], self._offset(argument)
        if isinstance(function, SquaredL2Norm):
            target = self.types.of_value(argument)
            data = None if offset is None else cast(filled(-offset, target.shape), target.dtype)
            linear = linear if bare is None or bare.scale is None else Diagonal(bare.scale)
            share.squares.append(Squares(function.weight, linear, data, target))
            return True
        # A scale of 0 would hide that the offset lies outside the function's domain.
        if bare is not None and (bare.is_invertible or not has_domain(function)):
            if np.ndim(bare.scale) and not function._is_elementwise:
                return False
            share.functions.append(bare.inside(function))
            return True
        scale, inner = as_multiple(linear)
        is_plain = offset is None and not jnp.iscomplexobj(self.types.of_value(argument))
        is_plain = is_plain and isinstance(inner, Difference) and inner.order == 1 and not inner.periodic
        if is_plain and isinstance(function, L1Norm) and isinstance(inner, Difference):
            share.functions.append(TotalVariation1D(abs(scale) * function.weight, inner.axis % len(unknown.shape)))
            return True
        return False

    def _absorbs_frame(self, atom: Atom) -> bool:
        """The same for an atom of rearranged or picked entries, which is worth it only if it needs no copy."""
        ((unknown, linear), *others), function = atom.argument.operators.items(), atom.function
        share, offset = self.shares[unknown], self._offset(atom.argument)
        is_alike = self.types.of_value(atom.argument).dtype == share.source.dtype
        if others or share.functions or share.is_confined or function._is_smooth or not is_alike:
            return False
        if not _has_orthonormal_rows(linear):
            return False
        share.functions.append(Precomposed(function if offset is None else Shifted(function, -offset), linear))
        return True

    def _unused(self, name: str) -> str:
        while name in self._names:
            name += "'"
        self._names.add(name)
        return name

    def _defined(self, name: str, source: ShapeDtypeStruct, row: Row, row_name: str | None = None) -> Unknown:
        """A new variable that equals the left side of `row` less its right."""
        unknown = Unknown(self._unused(name), source.shape)
        row.operators[unknown] = Diagonal(-1.0)
        self.rows[row_name := row_name or unknown.name] = row
        self.definitions.append((unknown.name, row_name))
        self.shares[unknown] = Share(source)
        return unknown

    def _auxiliary(self, affine: AffineMap, function: Function, row_name: str | None = None) -> None:
        unknown = self._defined(f"aux{next(self._numbers)}", self.types.of_value(affine), self._row(affine), row_name)
        self.shares[unknown].functions.append(function)

    def _copy(self, unknown: Unknown) -> Unknown:
        return self._defined(unknown.name, self.shares[unknown].source, Row({unknown: Identity()}, 0.0))

    def _rows_to_set_apart(self, unknown: Unknown, parts: Parts) -> list[list[Row]]:
        """The rows that a free copy should take over, in one group for each transform.

        The FFT or the DCT solves for the argument of a gradient, for instance, but cannot project on its graph. So such
        a row is exact only in a block whose other terms that transform makes diagonal too.
        """
        source = self.shares[unknown].source
        rows = [row for row in self.rows.values() if unknown in row.operators]
        linears = [row.operators[unknown]._bind(source) for row in rows]
        if all(isinstance(linear, Diagonal) for linear in linears):
            return []
        quadratic = parts.function if parts.function._is_quadratic and not (parts.smooth or parts.domain) else None
        whole, grams = _structures.eval_shape(linears, quadratic and _bound(quadratic, source), source)
        groups = collections.defaultdict(list)
        for row, (gram, cogram) in zip(rows, grams, strict=True):
            if gram is not None and gram.transform is not None and cogram is None:
                groups[gram.transform.kind].append(row)
        return [] if whole is not None and whole.is_diagonalisable else list(groups.values())


def _embedded(values: Numeric, positions: Numeric, source: ShapeDtypeStruct, elsewhere: float) -> Numeric:
    """An array like the variable, with `values` at some flat positions."""
    if is_traced(values):
        return jnp.full(source.size, elsewhere, source.dtype).at[positions].set(values).reshape(source.shape)
    whole = np.full(source.shape, elsewhere, source.dtype)
    whole.flat[positions] = values
    return whole


def _bound(function: Function, source: ShapeDtypeStruct) -> Function:
    return bind(function, Packing.of(source))


@functools.partial(Stage, static_argnums=2)
@per_device
def _pulled_back(linear: Operator, y: Array, source: ShapeDtypeStruct) -> Array:
    return adjoint(linear, cast(y, target_of(linear, source).dtype), source)


@jax.jit(static_argnums=2)
@per_device
def _structures(
    linears: list[Operator], quadratic: Function | None, source: ShapeDtypeStruct
) -> tuple[Gram | None, list[tuple[Gram | None, Gram | None]]]:
    """The structure of a quadratic block's whole linear system, and those of AᴴA and AAᴴ for each of its operators."""
    pairs = [(linear._gram(source), linear._cogram(source)) for linear in linears]
    return None if quadratic is None else total([quadratic._hessian(source), *(gram for gram, _ in pairs)]), pairs


def _has_orthonormal_rows(linear: Operator) -> bool:
    if isinstance(linear, Product):
        return _has_orthonormal_rows(linear.outer) and _has_orthonormal_rows(linear.inner)
    return isinstance(linear, Reshape | Transpose | Slice | FFT | Wavelet) or (
        isinstance(linear, Select) and linear.distinct
    )

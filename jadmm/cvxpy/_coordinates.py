"""The unknowns that stand for CVXPY's variables."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.unary_operators import NegExpression

from jadmm._core import Numeric, is_traced, namespace
from jadmm._expressions import Expression, SparseRows, Variable, concatenate
from jadmm.cvxpy._cones import is_declared_hermitian, semidefinite
from jadmm.cvxpy._constants import held_value
from jadmm.cvxpy._layout import Batch
from jadmm.cvxpy._matrices import dense, positions
from jadmm.cvxpy._terms import LOG_DET


@dataclasses.dataclass(frozen=True, eq=False)
class Placement:
    """A variable's entries are `basis` times the real coordinates of `unknown` from `start` on.

    The unknown of a whole variable has its shape and kind, so that functions and sets apply to it directly. Its
    coordinates are its real parts, and then any imaginary ones.
    """

    unknown: Variable
    start: int
    basis: scipy.sparse.csr_array
    is_whole: bool

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.basis.shape[1])


class Coordinates:
    """A variable in a piece with operators of its own has an unknown to itself. All the others share one vector.

    Attributes:
        columns: Where the coordinates of each unknown lie among the columns of the sparse rows.
    """

    def __init__(self, variables: Sequence[cp.Variable], batches: Sequence[Batch]) -> None:
        pieces = [batch.pieces[0] for batch in batches if not batch.is_sparse]
        apart = {variable.id for piece in pieces for variable in piece.argument.variables()}
        # These functions are finite only at Hermitian matrices, so their variables need no basis to be that.
        cones = (piece.argument for piece in pieces if piece.make in (semidefinite, LOG_DET) and not piece.limit)
        bare = (x.args[0] if isinstance(x, NegExpression) else x for x in cones)
        kept_hermitian = {x.id for x in bare if isinstance(x, cp.Variable) and not x.attributes["imag"]}
        self._placements: dict[int, Placement] = {}
        shared, names = [], (f"x{number}" for number in itertools.count())
        for variable in variables:
            is_free = variable.id in kept_hermitian or not _has_pattern(variable)
            basis = _basis(variable, is_free)
            if variable.id not in apart or not basis.shape[1]:
                shared.append((variable, basis))
                continue
            shape, kind = (variable.shape, complex if variable.is_complex() else float)
            unknown = Variable(next(names), shape, kind) if is_free else Variable(next(names), basis.shape[1], float)
            self._placements[variable.id] = Placement(unknown, 0, basis, is_free)
        widths = {own.unknown: own.basis.shape[1] for own in self._placements.values()}
        if shared or not widths:
            *starts, width = itertools.accumulate((basis.shape[1] for _, basis in shared), initial=0)
            widths[pool := Variable("shared", max(width, 1), float)] = max(width, 1)
            for (variable, basis), start in zip(shared, starts, strict=True):
                self._placements[variable.id] = Placement(pool, start, basis, False)
        ends = itertools.pairwise(itertools.accumulate(widths.values(), initial=0))
        self.unknowns = list(widths)
        self.columns = {unknown.name: range(*own) for unknown, own in zip(widths, ends, strict=True)}

    def expression(self, variable: cp.Variable) -> Expression:
        own = self._placements[variable.id]
        if own.is_whole:
            return own.unknown
        basis = own.basis
        if basis.nnz == variable.size and (np.diff(basis.indptr) == 1).all() and (basis.data == 1).all():
            return own.unknown[own.start + basis.indices.reshape(variable.shape)]
        entries = SparseRows(basis.indptr, own.start + basis.indices, basis.data)
        return entries.as_operator(own.unknown.size)(own.unknown).reshape(variable.shape)

    def entries(self, variable: cp.Variable) -> SparseRows:
        """The variable as sparse rows."""
        own = self._placements[variable.id]
        start = self.columns[own.unknown.name].start + own.start
        return SparseRows(own.basis.indptr, start + own.basis.indices.astype(int), own.basis.data)

    def flat(self, unknown: Variable) -> Expression:
        """The real coordinates of an unknown."""
        flat = unknown.ravel()
        return flat if len(self.columns[unknown.name]) == unknown.size else concatenate([flat.real, flat.imag])

    def value(self, variable: cp.Variable, x: Mapping[str, Numeric], exactly: bool = True) -> Numeric:
        """The value of a variable, by default with `exactly` the sign and the symmetry that it was declared with."""
        own = self._placements[variable.id]
        value = x[own.unknown.name]
        if not own.is_whole and is_traced(value):
            rows, terms = own.basis.tocoo().row, own.basis.data * value[own.start + own.basis.indices]
            value = jnp.zeros(variable.size, terms.dtype).at[rows].add(terms).reshape(variable.shape)
        elif not own.is_whole:
            value = (own.basis @ value[own.span]).reshape(variable.shape)
        elif exactly and is_declared_hermitian(variable):
            value = (value + value.swapaxes(-1, -2).conj()) / 2
        signs = variable.attributes
        for sign, is_signed in (1, signs["nonneg"] or signs["pos"]), (-1, signs["nonpos"] or signs["neg"]):
            if exactly and is_signed:
                error = namespace(value).where(sign * value < 0, value, 0)
                value = value - (jax.lax.stop_gradient(error) if is_traced(error) else error)
        return value

    def start(self, variables: Sequence[cp.Variable]) -> dict[str, np.ndarray] | None:
        """The unknowns at the values that the variables hold, if any of them holds one."""
        held = {variable: held_value(variable) for variable in variables}
        if all(value is None for value in held.values()):
            return None
        x = {unknown.name: np.zeros(unknown.shape) for unknown in self.unknowns}
        for variable, value in held.items():
            own = self._placements[variable.id]
            value = np.zeros(variable.shape) if value is None else np.asarray(dense(value))
            if own.is_whole:
                x[own.unknown.name] = value
            else:  # the basis has orthogonal columns
                x[own.unknown.name][own.span] = (own.basis.conj().T @ value.ravel()).real / abs(own.basis).sum(axis=0)
        return x


def _has_pattern(variable: cp.Variable) -> bool:
    attributes = variable.attributes
    is_thin = attributes["diag"] or variable.sparse_idx is not None
    return bool(is_thin or attributes["imag"] or attributes["symmetric"] or is_declared_hermitian(variable))


def _basis(variable: cp.Variable, is_free: bool) -> scipy.sparse.csr_array:
    """The arrays that span the values of a variable, or all of its shape and kind if it `is_free`, as columns."""
    at, attributes = positions(variable.shape), variable.attributes
    owners, signs = at, np.ones(at.shape)  # the entry that each one copies, or −1; the sign of its imaginary part
    if is_free:
        pass
    elif attributes["diag"]:
        owners = np.where(np.eye(at.shape[-1], dtype=bool), at, -1)
    elif variable.sparse_idx is not None:
        owners = np.full(at.shape, -1)
        owners[variable.sparse_idx] = at[variable.sparse_idx]
    elif attributes["symmetric"] or is_declared_hermitian(variable):
        owners = np.minimum(at, mirrored := at.swapaxes(-1, -2))
        signs = np.sign(mirrored - at) if is_declared_hermitian(variable) else signs

    def columns(factors: np.ndarray) -> scipy.sparse.csr_array:
        (rows,) = np.nonzero(((owners >= 0) & (factors != 0)).ravel())
        used, indices = np.unique(owners.ravel()[rows], return_inverse=True)
        return scipy.sparse.csr_array((factors.ravel()[rows], (rows, indices)), (at.size, len(used)))

    parts = [] if attributes["imag"] else [columns(np.ones(at.shape))]
    parts += [columns(1j * signs)] if variable.is_complex() else []
    return scipy.sparse.csr_array(scipy.sparse.hstack(parts))

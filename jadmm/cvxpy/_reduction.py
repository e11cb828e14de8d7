"""From a CVXPY problem to pieces: the catalogue where it has the atom, and CVXPY's own cones for the rest."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.reductions.complex2real.canonicalizers import CANON_METHODS as REAL_FORMS
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS as CONIC_FORMS
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.utilities.solver_context import SolverInfo

from jadmm._core import is_sparse
from jadmm.cvxpy._cones import as_piece, excess
from jadmm.cvxpy._constants import held_value, is_infinite
from jadmm.cvxpy._pieces import ConvexPiece, DualValue, Limit
from jadmm.cvxpy._releases import HuberAtom, PerspectiveAtom
from jadmm.cvxpy._terms import (
    BALLS,
    LINEAR,
    SPECTRAL_ATOMS,
    Weight,
    as_quadratic,
    as_squares,
    catalogued,
    stacked_forms,
    summands,
)

CROWD = 8  # so many alike things come from a loop. Each block compiles on its own, so they are joined into one.
# The cones in which CVXPY may state the set of a support function.
CONES = frozenset({cp.Zero, cp.NonNeg, cp.SOC, cp.PSD, cp.ExpCone, cp.PowCone3D, cp.PowConeND})
# The cones of these atoms hold a constant 1, so they suit arguments of that size. Each formula gives the atom from its
# value at the arguments over their units.
FROM_UNITS: dict[type, Callable[..., cp.Expression]] = {
    HuberAtom: lambda _, value, unit: value * unit**2,
    cp.log: lambda _, value, unit: value + cp.log(unit),
    cp.Power: lambda atom, value, unit: value * unit ** float(atom.p_used),
    cp.quad_over_lin: lambda _, value, above, below: value * (above**2 / below),
    cp.tr_inv: lambda _, value, unit: value / unit,
}
FROM_UNITS[cp.PowerApprox] = FROM_UNITS[cp.Power]


class Canonicalisation:
    """A problem as pieces whose arguments are affine. Parameters stay symbolic, so it serves for their other values.

    Attributes:
        sign: −1 if the problem maximises, in which case the pieces are those of the negative objective.
        objective: What they minimise.
        constant: The part of that objective which has no variable.
        variables: By id, the problem's own and those that the reduction made.
        written: The ids of the problem's own.
        frozen: The parameters whose present values one of CVXPY's reductions has taken for constants.
        units: The parameters for `FROM_UNITS`, each with the argument that it divides. Any value is exact.
        forms: The quadratic forms that are not in a sum of pieces, each with the squares that replace it.
    """

    def __init__(self, problem: cp.Problem) -> None:
        _require_convex(problem)
        self.sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self.pieces: list[ConvexPiece] = []
        self.variables: dict[int, cp.Variable] = {}
        self.written = {variable.id for variable in problem.variables()}
        self.frozen: list[cp.Parameter] = []
        self._infinite = _infinite_parameters(problem)
        self.forms: list[tuple[cp.QuadForm, cp.Expression]] = []
        self.units: list[tuple[cp.Parameter, cp.Expression]] = []
        self.duals: dict[int, DualValue | None] = {}
        self._reduced: dict[int, tuple[cp.Expression, cp.Expression]] = {}
        self._counts = collections.Counter(map(type, _atoms([problem.objective, *problem.constraints])))
        terms = list(summands(problem.objective.expr, cp.Constant(self.sign)))
        self.objective, self.constant = self.sign * problem.objective.expr, _constant_part(terms)
        with _without_values(problem.variables()):
            for variable in problem.variables():
                self._declare(variable)
            self._add_objective(terms)
            for constraint in problem.constraints:
                if constraint.id not in self.duals:
                    self.duals[constraint.id] = self._add_constraint(constraint)

    def still_serves(self, problem: cp.Problem) -> bool:
        """Whether it holds for the values that the parameters have now."""
        return not self.frozen and _infinite_parameters(problem) <= self._infinite

    def _declare(self, variable: cp.Variable) -> None:
        if variable.id in self.variables:
            return
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise cp.SolverError(
                f"jadmm solves convex problems, but the variable {variable.name()} is integer or boolean; "
                "relax it, or use a mixed-integer solver"
            )
        self.variables[variable.id] = variable
        for constraint in _domain(variable):
            self._add_constraint(constraint)

    def _add_objective(self, terms: list[tuple[cp.Expression, Weight]]) -> None:
        stacked: set[int] = set()
        for piece, run in stacked_forms(terms):
            self.pieces.append(piece.mapped(self.affine))
            self._counts[cp.QuadForm] -= len(run) - 1
            stacked.update(run)
        self._add_terms([term for at, term in enumerate(terms) if at not in stacked], None)

    def _add_terms(self, terms: list[tuple[cp.Expression, Weight]], limit: Limit | None) -> None:
        for atom, weight in terms:
            if not atom.variables() or not atom.size:
                continue
            piece, rest = self._catalogued(atom, weight, limit) or (None, atom)
            if piece is not None:
                self.pieces.append(piece.mapped(self.affine, limit))
            if rest is not None:
                self.pieces.append(ConvexPiece(LINEAR, rest, (weight,), 0).mapped(self.affine, limit))

    def _catalogued(
        self, atom: cp.Expression, weight: Weight, limit: Limit | None
    ) -> tuple[ConvexPiece, cp.Expression | None] | None:
        """A crowd of functions that cannot be joined is better off as cones, unless those are semidefinite."""
        is_rare = self._counts[type(atom)] < CROWD
        if is_rare and limit is None and isinstance(atom, cp.QuadForm) and (piece := as_quadratic(atom, weight)):
            return piece, None
        found = catalogued(atom, weight)
        if found is not None and _has_infinite(found[0].argument):  # only an inequality can hold one
            return None
        if found is None or is_rare or isinstance(atom, SPECTRAL_ATOMS):
            return found
        return found if (found[0].in_rows or found[0]).rank is not None else None

    def _add_constraint(self, constraint: cp.Constraint) -> DualValue | None:
        if isinstance(constraint, cp.RelEntrConeQuad | cp.OpRelEntrConeQuad):
            if any(arg.is_complex() for arg in constraint.args):
                (constraint,), _ = REAL_FORMS[type(constraint)](constraint, *_real_and_imaginary(constraint), None)
            first, others = ApproxCone2Cone.CANON_METHODS[type(constraint)](constraint, constraint.args)
            for part in (first, *others):
                self._add_constraint(part)
            return None  # CVXPY defines no dual value for these
        difference = excess(constraint)
        if difference is not None and difference.size == 1 and (limit := self._add_limit(difference)):
            return DualValue(limit, lambda multiplier: multiplier.reshape(constraint.shape))
        dual = as_piece(constraint)
        assert isinstance(dual.source, ConvexPiece)
        self.pieces.append(piece := dual.source.mapped(self.affine))
        return DualValue(piece, dual.read)

    def _add_limit(self, difference: cp.Expression) -> Limit | None:
        """`difference <= 0` as a level set of its terms, if that is a ball or spares a semidefinite cone."""
        terms = list(summands(difference, cp.Constant(1.0)))
        bound, varying = -_constant_part(terms), [term for term in terms if term[0].variables()]
        total = difference + bound
        if any(self._is_spectral(atom) for atom, _ in varying):
            if not bound.is_nonneg():  # the set may be empty, which a solve can certify only of a constraint
                slack = cp.Variable()
                self._add_constraint(slack <= bound if _has_infinite(bound) else slack == bound)
                varying, total, bound = [*varying, (slack, cp.Constant(-1.0))], total - slack, cp.Constant(0.0)
        elif len(varying) != 1 or not bound.is_nonneg() or bound.is_zero() or not self._has_ball(*varying[0]):
            return None
        self._add_terms(varying, limit := Limit(total, bound))
        return limit

    def _is_spectral(self, atom: cp.Expression) -> bool:
        return isinstance(atom, SPECTRAL_ATOMS) and self._counts[type(atom)] < CROWD

    def _has_ball(self, atom: cp.Expression, weight: Weight) -> bool:
        found = catalogued(atom, weight) if self._counts[type(atom)] < CROWD else None
        return found is not None and found[0].make in BALLS and not found[0].data[0].shape

    def affine(self, expression: cp.Expression) -> cp.Expression:
        """An affine stand-in: new constraints keep it above a convex expression, or below a concave one."""
        if id(expression) not in self._reduced:
            self._reduced[id(expression)] = expression, self._reduce(expression)
        return self._reduced[id(expression)][1]

    def _reduce(self, atom: cp.Expression) -> cp.Expression:
        if isinstance(atom, cp.Variable):
            self._declare(atom)
            return atom
        if isinstance(atom, indicator):
            return self._subject_to(cp.Constant(0.0), atom.args)
        if not atom.variables():
            return atom
        if not atom.size:
            return cp.Constant(np.zeros(atom.shape))
        if isinstance(atom, PartialProblem):
            return self._subject_to(atom.args[0].objective.expr, atom.args[0].constraints)
        if self._is_spectral(atom):
            bound = cp.Variable(atom.shape)
            return self._subject_to(bound, [atom <= bound if atom.is_convex() else bound <= atom])
        if isinstance(atom, cp.QuadForm):
            self.forms.append((atom, squares := as_squares(atom)))
            return self.affine(squares)
        if isinstance(atom, AffAtom) and not isinstance(atom, cp.cumsum):
            args = [self.affine(arg) for arg in atom.args]
            return atom if all(new is old for new, old in zip(args, atom.args, strict=True)) else atom.copy(args)
        if type(atom) not in CONIC_FORMS:
            raise cp.SolverError(f"jadmm does not support the atom {type(atom).__name__}")
        if any(arg.is_complex() for arg in atom.args):
            return self.affine(_real_form(atom))
        if isinstance(atom, PerspectiveAtom):
            self.frozen += atom.f.parameters()
            atom = cp.perspective(_without_forms(atom.f), atom.args[0], atom.f_recession)
        if isinstance(atom, SuppFuncAtom):
            atom = cp.suppfunc(atom._parent.x, list(map(_without_forms, atom._parent.constraints)))(atom.args[0])
        # These two hold a problem of their own, whose cones CVXPY lays out for the solver that it is told of.
        context = SolverInfo(cp.CLARABEL, CONES) if isinstance(atom, PerspectiveAtom | SuppFuncAtom) else None
        args = [self.affine(arg) for arg in atom.args]
        if restore := FROM_UNITS.get(type(atom)):
            units = [cp.Parameter(pos=True, value=1.0) for _ in args]
            self.units += zip(units, args, strict=True)
            args = [arg / unit for arg, unit in zip(args, units, strict=True)]
            atom = cp.huber(args[0], atom.M / units[0]) if isinstance(atom, HuberAtom) else atom
        stand_in, constraints = CONIC_FORMS[type(atom)](atom, args, context)
        # Some of them give one number the shape (1,), or a row where the atom is a vector.
        stand_in = stand_in if stand_in.shape == atom.shape else cp.reshape(stand_in, atom.shape, "F")
        return self._subject_to(restore(atom, stand_in, *units) if restore else stand_in, constraints)

    def _subject_to(self, expression: cp.Expression, constraints: list[cp.Constraint]) -> cp.Expression:
        for constraint in constraints:
            self._add_constraint(constraint)
        return self.affine(expression)


def _infinite_parameters(problem: cp.Problem) -> set[int]:
    return {parameter.id for parameter in problem.parameters() if is_infinite(parameter)}


def _has_infinite(expression: cp.Expression) -> bool:
    return any(map(is_infinite, _atoms([expression])))


def _require_convex(problem: cp.Problem) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"expected a cvxpy.Problem, not {type(problem).__name__}")
    for part in (problem.objective, *problem.constraints):
        if isinstance(part, cp.FiniteSet):
            raise cp.SolverError(f"jadmm solves convex problems, but `{part}` is discrete; use a mixed-integer solver")
        if not part.is_dcp():
            raise cp.DCPError(f"jadmm solves problems that follow the DCP rules, and `{part!s:.200}` does not")


@contextlib.contextmanager
def _without_values(variables: list[cp.Variable]) -> Iterator[None]:
    """CVXPY's reductions start their own variables from any values that they find, and some fail in doing so."""
    held = [(variable, held_value(variable)) for variable in variables]
    try:
        for variable in variables:
            variable.save_value(None)
        yield
    finally:
        for variable, value in held:
            variable.save_value(value, sparse_path=True)


def _atoms(roots: list[cp.Expression]) -> Iterator[cp.Expression]:
    """Each node of the trees, once."""
    seen = set()
    while roots:
        if id(node := roots.pop()) not in seen:
            seen.add(id(node))
            roots += node if isinstance(node, list) else node.args
            yield node


def _constant_part(terms: list[tuple[cp.Expression, Weight]]) -> cp.Expression:
    parts = [cp.sum(cp.multiply(weight, atom)) for atom, weight in terms if atom.size and not atom.variables()]
    return cp.sum(parts) if parts else cp.Constant(0.0)


def _domain(variable: cp.Variable) -> list[cp.Constraint]:
    """The constraints that a variable's attributes stand for. Unlike CVXPY's, they keep dense bounds whole."""
    if variable.bounds is None or any(map(is_sparse, variable.bounds)):
        return variable.domain
    lower, upper = variable.bounds
    unbounded = cp.Variable(variable.shape, var_id=variable.id, **variable.attributes | {"bounds": None})
    pairs = (lower, variable >= lower), (upper, variable <= upper)
    return unbounded.domain + [side for at, side in pairs if isinstance(at, cp.Expression) or np.isfinite(at).any()]


def _without_forms(node: cp.Expression) -> cp.Expression:
    """An expression or a constraint for CVXPY to reduce by itself, with nothing left for it to factorise."""
    args = list(map(_without_forms, node.args)) if isinstance(node, cp.atoms.atom.Atom | cp.Constraint) else node.args
    node = node if all(new is old for new, old in zip(args, node.args, strict=True)) else node.copy(args)
    return as_squares(node, is_frozen=True) if isinstance(node, cp.QuadForm) else node


def _real_and_imaginary(atom: cp.Expression) -> tuple[list[cp.Expression], list[cp.Expression | None]]:
    reals = [cp.real(arg) if arg.is_complex() else arg for arg in atom.args]
    return reals, [cp.imag(arg) if arg.is_complex() else None for arg in atom.args]


def _real_form(atom: cp.Expression) -> cp.Expression:
    """An atom of complex arguments, in terms of atoms of real ones."""
    if isinstance(atom, cp.cumsum):
        return atom.copy([cp.real(atom.args[0])]) + 1j * atom.copy([cp.imag(atom.args[0])])
    if isinstance(atom, cp.quad_over_lin):
        return atom.copy([cp.abs(atom.args[0]), atom.args[1]])
    if type(atom) not in REAL_FORMS:
        raise cp.SolverError(f"jadmm does not support the atom {type(atom).__name__} of a complex expression")
    return REAL_FORMS[type(atom)](atom, *_real_and_imaginary(atom), None)[0]

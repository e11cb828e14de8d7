"""The terms of a convex expression, and those of them that have a prox in the catalogue."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap

from jadmm import functions as F
from jadmm import operators as ops
from jadmm._core import Numeric, Shape, is_sparse
from jadmm._expressions import Expression, Term
from jadmm.cvxpy._cones import hermitian_part, is_plain_zero
from jadmm.cvxpy._constants import Constants, MatrixFunction, unspread
from jadmm.cvxpy._factors import factor, semidefinite_part, thin_factor
from jadmm.cvxpy._losses import Maximum, SquaredPositivePart
from jadmm.cvxpy._matrices import dense, is_entrywise, kept_shape, positions, reduced_axes
from jadmm.cvxpy._pieces import ConvexPiece
from jadmm.cvxpy._releases import HuberAtom
from jadmm.functions._entry_weights import with_entry_weights

Weight: TypeAlias = cp.Expression  # a constant: a scalar, or shaped like the expression whose entries it weighs
Maker = Callable[..., Term]


def _maker(function: Callable[..., F.Function], *fixed: float, **settings: object) -> Maker:
    return lambda x, *data: function(*fixed, *data, **settings)(x)


def _huber(weight: Numeric, delta: Numeric) -> F.Function:
    return with_entry_weights(F.Huber(delta), weight) if np.ndim(weight) else F.Huber(delta) * weight


def _quadratic(x: Expression, P: Numeric) -> Term:
    return (F.Batched(F.Quadratic(P)) if len(x.shape) > 1 else F.Quadratic(P))(x)


def _variation(image: Expression, weight: Numeric) -> Term:
    inside = np.pad(np.ones(np.subtract(image.shape, 1)), (0, 1))  # CVXPY leaves out the last row and column
    return F.L21Norm(weight * inside)(ops.Gradient()(image))


LINEAR, L1, L2, L_INF, SQUARES = map(_maker, (F.Linear, F.L1Norm, F.L2Norm, F.LInfNorm, F.SquaredL2Norm))
NUCLEAR, SPECTRAL, LOG_DET = map(_maker, (F.NuclearNorm, F.SpectralNorm, F.NegativeLogDet))
ENTROPY, BARRIER, POISSON, HUBER = _maker(F.Entropy), _maker(F.LogBarrier), _maker(F.Poisson), _maker(_huber)
SORTED = _maker(F.SortedL1Norm)
ROW_NORMS = _maker(F.L21Norm, axis=-1)
EXPONENTIAL = _maker(F.LogPoisson, 0.0)
SOFTPLUS = _maker(F.Logistic, -1.0)
POSITIVE_PART = _maker(F.Quantile, 1.0)
MAXIMUM, SQUARED_POSITIVE_PART = _maker(Maximum), _maker(SquaredPositivePart)

BALLS = L1, L2, L_INF, SQUARES
SPECTRAL_ATOMS = cp.normNuc, cp.sigma_max, cp.log_det


def summands(expression: cp.Expression, weight: Weight) -> Iterator[tuple[cp.Expression, Weight]]:
    """The weighted sum of an expression's entries, as such sums of expressions that split no further."""
    weight = _scalar(weight) if weight.size == 1 else weight
    parts = None if _is_affine(expression) else _split(expression, weight)
    if parts is None:
        yield expression, weight
    for part in parts or ():
        yield from summands(*part)


def _split(atom: cp.Expression, weight: Weight) -> list[tuple[cp.Expression, Weight]] | None:
    first = atom.args[0] if atom.args else None
    if isinstance(atom, cp.AddExpression) and all(_fills(arg, atom) for arg in atom.args):
        return [(arg, weight) for arg in atom.args]
    if isinstance(atom, NegExpression):
        return [(atom.args[0], -weight)]
    if isinstance(atom, cp.Sum) or (isinstance(atom, cp.norm1) and _is_curved_and_nonneg(first)):
        return [(atom.args[0], _before(atom, weight))]
    if isinstance(atom, cp.reshape | cp.transpose | Hstack | Vstack) and not weight.shape:
        return [(arg, weight) for arg in atom.args]
    if isinstance(atom, cp.MulExpression | DivExpression):
        constant, other = atom.args[:: -1 if atom.args[0].variables() else 1]
        if constant.variables() or constant.is_complex():
            return None
        if is_entrywise(atom) and _fills(other, atom):
            constant = _filling(unspread(constant), atom.shape)
            return [(other, weight / constant if isinstance(atom, DivExpression) else cp.multiply(weight, constant))]
        if atom.size == 1 and constant.size == other.size:
            return [(other, cp.multiply(_scalar(weight), cp.reshape(constant, other.shape, "C")))]
    if isinstance(atom, cp.minimum):
        return [(cp.maximum(*(-arg for arg in atom.args)), -weight)]
    return None


def _fills(operand: cp.Expression, atom: cp.Expression) -> bool:
    """Whether an entrywise atom repeats no entry of its operand. CVXPY mixes single numbers of any shape."""
    return bool(operand.shape == atom.shape or atom.size == 1)


def catalogued(atom: cp.Expression, weight: Weight) -> tuple[ConvexPiece, cp.Expression | None] | None:
    """The weighted sum of an atom's entries as a function of the catalogue plus an affine rest, if it is one.

    The piece's argument is as convex or concave as the function allows, and may still need its own reduction.
    """
    if isinstance(atom, cp.maximum) and len(atom.args) == 2:
        rest, other = sorted(atom.args, key=lambda arg: (not _is_affine(arg), not arg.is_constant()))
        if not _is_affine(rest):
            return None
        if rest.is_zero():
            return ConvexPiece(POSITIVE_PART, _spread(other, atom.shape), (weight,), 0), None
        if not rest.variables():
            return ConvexPiece(MAXIMUM, _spread(other, atom.shape), (_filling(rest, atom.shape), weight), 0), None
        return ConvexPiece(POSITIVE_PART, other - rest, (weight,), 0), _spread(rest, atom.shape)
    if isinstance(atom, cp.kl_div | cp.rel_entr):
        return _divergence(atom, weight)
    piece = _piece(atom, weight)
    return None if piece is None else (piece, None)


def _divergence(atom: cp.Expression, weight: Weight) -> tuple[ConvexPiece, cp.Expression | None] | None:
    """x log(x / y), to which `kl_div` adds y − x, if one of x and y is a constant."""
    (x, y), is_plain = (_spread(arg, atom.shape) for arg in atom.args), isinstance(atom, cp.rel_entr)
    if not x.variables():
        return ConvexPiece(POISSON, y, (x, weight), 0), x - y if is_plain else None
    if y.variables() or y.parameters() or not (dense(y.value) > 0).all():  # where y is 0, x must be 0 too
        return None
    rest = -cp.multiply(np.log(dense(y.value)), x)
    return ConvexPiece(ENTROPY, x, (weight,), 0), rest if is_plain else rest + y - x


def _piece(atom: cp.Expression, weight: Weight) -> ConvexPiece | None:
    x = atom.args[0] if atom.args else None
    match atom:
        case cp.abs():
            return _by_entry(L1, x, weight)
        case cp.norm1():
            return _by_entry(L1, x, _before(atom, weight))
        case cp.Power(p_used=2):
            return _squares(x, weight)
        case cp.quad_over_lin() if atom.args[1].is_constant():
            return _squares(x, _before(atom, weight) / _scalar(atom.args[1]))
        case cp.Pnorm(p=2):
            return _norms(atom, weight)
        case cp.norm_inf() if atom.size == 1:
            return ConvexPiece(L_INF, _unordered(x), (_scalar(weight),))
        case HuberAtom():
            return ConvexPiece(HUBER, x, (2 * weight, _scalar(atom.M)), 0)
        case cp.exp():
            return _by_entry(EXPONENTIAL, x, weight)
        case cp.logistic():
            return _by_entry(SOFTPLUS, x, weight)
        case cp.entr():
            return _by_entry(ENTROPY, x, -weight)
        case cp.log():
            return _by_entry(BARRIER, atom.args[0] + 1 if isinstance(atom, cp.log1p) else x, -weight)
        case cp.normNuc() | cp.sigma_max():
            return ConvexPiece(NUCLEAR if isinstance(atom, cp.normNuc) else SPECTRAL, x, (_scalar(weight),))
        case cp.log_det():
            return ConvexPiece(LOG_DET, hermitian_part(x), (-_scalar(weight),))
        case cp.QuadForm():
            squares = catalogued(*next(summands(as_squares(atom, weight), _scalar(weight))))
            return None if squares is None else squares[0]
        case cp.sum_largest(args=[cp.abs(args=[inner])]) if atom.size == 1:
            shares = np.clip(atom.k - np.arange(inner.size), 0, 1)
            return ConvexPiece(SORTED, _unordered(inner), (_scalar(weight) * shares,))
    return None


def as_squares(form: cp.QuadForm, weight: Weight = None, is_frozen: bool = False) -> cp.Expression:
    """xᴴPx as ±‖Rx‖². CVXPY's own reduction would drop small weights, and take the parameters in P for constants."""
    (x, P), sign = form.args, curvature(form, weight)
    is_varying = P.parameters() and not is_frozen
    R = MatrixFunction(factor, sign * P) if is_varying else thin_factor(sign * Constants({})(P))
    return sign * cp.sum_squares(R @ cp.vec(x, "C")) if R.shape[0] else 0 * cp.sum(cp.real(x) if x.is_complex() else x)


def curvature(form: cp.QuadForm, weight: Weight = None) -> int:
    """1 if the form is convex and −1 if it is concave. In small enough units CVXPY takes it for both."""
    if not form.is_affine() or form.args[1].parameters():
        return 1 if form.is_convex() else -1
    return 1 if (form.args[1].value.diagonal().real.sum() >= 0 if weight is None else weight.is_nonneg()) else -1


def _is_affine(expression: cp.Expression) -> bool:
    return bool(expression.is_affine() and (not expression.variables() or cp.QuadForm not in expression.atoms()))


def as_quadratic(form: cp.QuadForm, weight: Weight) -> ConvexPiece | None:
    """xᴴPx without a factor, if x is a variable and P is dense, or if P has parameters, for its derivative."""
    x, P = form.args
    is_plain = P.parameters() or (isinstance(x, cp.Variable) and x.ndim == 1 and not is_sparse(P.value))
    if not is_plain or (P.is_complex() and not x.is_complex()):
        return None
    sign = curvature(form, weight)
    P = MatrixFunction(semidefinite_part, sign * P) if P.parameters() else semidefinite_part(sign * Constants({})(P))
    return ConvexPiece(_quadratic, x if x.ndim == 1 else cp.vec(x, "C"), (2 * sign * cp.multiply(_scalar(weight), P),))


def stacked_forms(terms: list[tuple[cp.Expression, Weight]]) -> Iterator[tuple[ConvexPiece, list[int]]]:
    """One piece for the quadratic forms that share a matrix with parameters, as in a loop, and their positions."""
    alike = collections.defaultdict(list)
    for at, (atom, weight) in enumerate(terms):
        if isinstance(atom, cp.QuadForm) and atom.variables() and atom.args[1].parameters() and not weight.parameters():
            x, P = atom.args
            alike[id(P.args[0] if isinstance(P, Wrap) else P), x.is_complex(), atom.is_convex()].append(at)
    for (*_, is_convex), run in alike.items():
        if len(run) > 1 and (piece := as_quadratic(terms[run[0]][0], cp.Constant(1.0 if is_convex else -1.0))):
            rows = [abs(float(terms[at][1].value)) ** 0.5 * cp.vec(terms[at][0].args[0], "C") for at in run]
            yield dataclasses.replace(piece, argument=cp.vstack(rows)), run


def _is_curved_and_nonneg(expression: cp.Expression) -> bool:
    return bool(not expression.is_affine() and expression.is_nonneg())


def _by_entry(make: Maker, x: cp.Expression, weight: Weight) -> ConvexPiece:
    return ConvexPiece(make, x if weight.shape else _unordered(x), (weight,), 0)


def _squares(x: cp.Expression, weight: Weight) -> ConvexPiece:
    match x:
        case cp.abs(args=[inner]):
            return _squares(inner, weight)
        case cp.Pnorm(p=2, args=[inner]):
            return _squares(inner, _before(x, weight))
        case cp.maximum(args=[inner, floor]) if is_plain_zero(floor):
            return ConvexPiece(SQUARED_POSITIVE_PART, _spread(inner, x.shape), (weight,), 0)
        case NegExpression(args=[cp.minimum(args=[inner, ceiling])]):
            return _squares(cp.maximum(-inner, -ceiling), weight)
    return _by_entry(SQUARES, x, 2 * weight)


def _norms(atom: cp.Pnorm, weight: Weight) -> ConvexPiece:
    x, axes = atom.args[0], reduced_axes(atom)
    if atom.size == 1:
        x, weight = _unordered(x), _scalar(weight)
        return ConvexPiece(
            L2, x, (weight,), in_rows=ConvexPiece(ROW_NORMS, cp.reshape(x, (1, x.size), "C"), (weight,), 1)
        )
    if not weight.shape and axes == (0,) and (image := _differenced_image(x)) is not None:
        return ConvexPiece(_variation, image, (weight,))
    others = [axis for axis in range(x.ndim) if axis not in axes]
    rows = cp.reshape(cp.transpose(x, [*others, *axes]), (atom.size, x.size // atom.size), "C")
    weight = cp.reshape(weight, [x.shape[axis] for axis in others], "C") if weight.shape else weight
    make = _maker(F.L21Norm, axis=axes[0] if len(axes) == 1 else axes)
    return ConvexPiece(make, x, (weight,), in_rows=ConvexPiece(ROW_NORMS, rows, (weight,), 1))


def _differenced_image(stack: cp.Expression) -> cp.Expression | None:
    """The matrix X, if the expression holds the differences that `cp.tv(X)` makes of it."""
    if not isinstance(stack, Vstack) or len(stack.args) != 2:
        return None
    cuts = []
    for row in stack.args:
        match row:
            case cp.reshape(
                shape=(1, _), order="F", args=[cp.AddExpression(args=[index() as end, NegExpression() as start])]
            ):
                cuts += [end, start.args[0]]
    if len(cuts) != 4 or not all(isinstance(cut, index) and cut.args[0] is cuts[0].args[0] for cut in cuts):
        return None
    at = positions((image := cuts[0].args[0]).shape)
    if image.ndim != 2:
        return None
    expected = at[:-1, 1:], at[:-1, :-1], at[1:, :-1], at[:-1, :-1]
    return (
        image if all(np.array_equal(cut.numeric([at]), own) for cut, own in zip(cuts, expected, strict=True)) else None
    )


def _unordered(x: cp.Expression) -> cp.Expression:
    """An expression with the same entries in any order, which is more often a bare variable."""
    return _unordered(x.args[0]) if isinstance(x, cp.reshape | cp.transpose) else x


def _scalar(constant: cp.Expression) -> cp.Expression:
    return cp.reshape(constant, (), "C") if constant.shape else constant


def _spread(x: cp.Expression, shape: Shape) -> cp.Expression:
    return x if x.shape == shape else cp.broadcast_to(x, shape) if math.prod(shape) != x.size else x.reshape(shape, "C")


def _filling(weight: Weight, shape: Shape) -> Weight:
    return _scalar(weight) if weight.size == 1 else _spread(weight, shape)


def _before(atom: cp.Expression, weight: Weight) -> Weight:
    """The weights of an argument's entries, given those of its sums along the atom's axes."""
    return _filling(weight if weight.size == 1 else cp.reshape(weight, kept_shape(atom), "C"), atom.args[0].shape)

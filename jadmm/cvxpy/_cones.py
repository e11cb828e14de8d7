"""CVXPY's constraints on affine expressions as pieces, with its conventions for their dual values."""

from __future__ import annotations

import operator

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import Equality, Inequality
from cvxpy.constraints.psd import SvecPSD

from jadmm import functions as F
from jadmm._core import Numeric, namespace
from jadmm._expressions import Constraint, Expression
from jadmm.cvxpy._pieces import ConvexPiece, DualValue
from jadmm.cvxpy._releases import RSOC


def zero(x: Expression) -> Constraint:
    return x == 0


def non_positive(x: Expression) -> Constraint:
    return x <= 0


def semidefinite(x: Expression) -> Constraint:
    return x.within(F.PSDCone())


def second_order(x: Expression) -> Constraint:
    return x.within(F.SecondOrderCone(axis=-1))


def exponential(x: Expression) -> Constraint:
    return x.within(F.ExponentialCone())


def power(x: Expression, alpha: Numeric) -> Constraint:
    return x.within(F.PowerCone(alpha))


SETS = zero, non_positive, semidefinite, second_order, exponential, power


def excess(constraint: cp.Constraint) -> cp.Expression | None:
    """What an inequality keeps at or below 0, or None for any other constraint."""
    if isinstance(constraint, cp.NonNeg):
        return -constraint.args[0]
    return constraint.expr if isinstance(constraint, Inequality | cp.NonPos) else None


def as_piece(constraint: cp.Constraint) -> DualValue:
    """A cone's piece has a row for each of its points, and its dual value is the inward normal there."""
    args = constraint.args
    if (difference := excess(constraint)) is not None:
        return DualValue(ConvexPiece(non_positive, difference, rank=0), operator.pos)
    if isinstance(constraint, Equality | cp.Zero):
        return DualValue(ConvexPiece(zero, constraint.expr, rank=0), operator.pos)
    if isinstance(constraint, cp.PSD):
        piece = ConvexPiece(semidefinite, hermitian_part(args[0]), rank=2)
        return DualValue(piece, lambda normal: -(normal + normal.swapaxes(-1, -2).conj()) / 2)
    if isinstance(constraint, SvecPSD):
        return as_piece(cp.PSD(_unpacked(args[0], constraint.cone_sizes()[0])))
    if isinstance(constraint, cp.SOC):
        return _second_order(constraint, np.eye(1))
    if isinstance(constraint, RSOC):  # ‖x‖² ≤ 2tu with t, u ≥ 0 is that cone in (t + u) / √2, (t − u) / √2 and x
        return _second_order(constraint, np.array([[1, 1], [1, -1]]) / 2**0.5)
    if isinstance(constraint, cp.ExpCone):
        return DualValue(ConvexPiece(exponential, _columns(*args), rank=1), operator.neg)
    if isinstance(constraint, cp.PowCone3D):
        return DualValue(ConvexPiece(power, _columns(*args), (cp.vec(constraint.alpha, "F"),), 1), operator.neg)
    if isinstance(constraint, cp.PowConeND):
        return _power_tree(constraint)
    raise cp.SolverError(f"jadmm does not support constraints of the type {type(constraint).__name__}")


def hermitian_part(x: cp.Expression) -> cp.Expression:
    """(X + Xᴴ) / 2, which is all that CVXPY's semidefinite cone sees. A symmetric variable stays bare."""
    if isinstance(x, cp.Variable) and is_declared_hermitian(x):
        return x
    if isinstance(x, NegExpression):
        return -hermitian_part(x.args[0])
    if isinstance(x, cp.AddExpression) and all(arg.shape == x.shape for arg in x.args):
        first, *others = [hermitian_part(arg) for arg in x.args if not is_plain_zero(arg)] or [x]
        return sum(others, first)
    mirrored = cp.swapaxes(x, -1, -2)
    return (x + (cp.conj(mirrored) if x.is_complex() else mirrored)) / 2


def is_declared_hermitian(variable: cp.Variable) -> bool:
    """Whether it equals its conjugate transpose. A complex variable that is `symmetric` does not."""
    attributes = variable.attributes
    return bool(attributes["hermitian"] or attributes["PSD"] or attributes["NSD"]) or (
        attributes["symmetric"] and variable.is_real()
    )


def is_plain_zero(x: cp.Expression) -> bool:
    return bool(not x.variables() and not x.parameters() and x.is_real() and x.is_zero())


def _unpacked(triangles: cp.Expression, side: int) -> cp.Expression:
    """Symmetric matrices from Clarabel's layout: upper triangles by columns, times √2 off the diagonal."""
    at, (columns, rows) = np.zeros((side, side), int), np.tril_indices(side)
    at[rows, columns] = at[columns, rows] = np.arange(len(rows))
    at = at + np.arange(0, triangles.size, len(rows))[:, None, None]
    return cp.multiply(np.where(np.eye(side), 1, 0.5**0.5), cp.vec(triangles, "C")[at])


def _column(x: cp.Expression) -> cp.Expression:
    return cp.reshape(x, (x.size, 1), "F")


def _columns(*args: cp.Expression) -> cp.Expression:
    return cp.hstack([_column(arg) for arg in args])


def _second_order(cone: cp.SOC | RSOC, turn: np.ndarray) -> DualValue:
    """A row has the cone's bounds times `turn`, which is its own inverse, and the real and imaginary parts of x."""
    *bounds, X = cone.args
    count, heads = bounds[0].size, len(bounds)
    X = cp.reshape(X.T if cone.axis == 0 else X, (count, X.size // max(count, 1)), "C")
    parts = [cp.real(X), cp.imag(X)] if X.is_complex() else [X]
    points = cp.hstack([_columns(*bounds) @ turn if heads > 1 else _column(*bounds), *parts])

    def read(normal: Numeric) -> Numeric:
        tail = normal[:, heads : heads + X.shape[1]]
        tail = tail + 1j * normal[:, heads + X.shape[1] :] if X.is_complex() else tail
        return -namespace(normal).concatenate([normal[:, :heads] @ turn, tail], axis=1)

    return DualValue(ConvexPiece(second_order, points, rank=1), read)


def _power_tree(cone: cp.PowConeND) -> DualValue:
    """|z| ≤ Π W_i^alpha_i, as a binary tree of cones of three entries, with z at the root and W at the leaves."""
    count = cone.args[1].size
    W, alpha = (cp.reshape(x.T if cone.axis else x, (-1, count), "C") for x in (cone.args[0], cone.alpha))
    leaves = W.shape[0]
    if leaves == 1:
        raise cp.SolverError("jadmm needs at least two factors in a PowConeND; write |z| <= W instead")
    # The nodes are in the order of a heap, where the children of i are 2i + 1 and 2i + 2.
    inner = [cp.Variable((leaves - 2, count))] if leaves > 2 else []
    nodes = cp.vstack([cp.reshape(cone.args[1], (1, count), "C"), *inner, W])
    pairs = [(((leaves + i) >> up) - 1, i) for i in range(leaves) for up in range((leaves + i).bit_length())]
    shares = scipy.sparse.csr_array((np.ones(len(pairs)), tuple(np.transpose(pairs)))) @ alpha
    exponents = cp.vec(shares[1::2] / shares[: leaves - 1], "F")

    def read(normal: Numeric) -> Numeric:
        triples = -normal.reshape(count, leaves - 1, 3)
        children = triples[..., :2].reshape(count, -1)
        return namespace(normal).concatenate([children[:, -leaves:], triples[:, 0, 2:]], axis=1)

    return DualValue(ConvexPiece(power, _columns(nodes[1::2], nodes[2::2], nodes[: leaves - 1]), (exponents,), 1), read)

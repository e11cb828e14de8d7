"""Factors of the matrices in quadratic forms, which keep small weights beside large ones."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jadmm import _linalg
from jadmm._core import Numeric, is_sparse, is_traced, namespace
from jadmm.cvxpy._matrices import dense
from jadmm.functions._helpers import rounding

ROUNDING = 4  # in machine precisions, of a matrix with a unit diagonal


class _Eigenbasis(NamedTuple):
    """P / (scale scaleᵀ) = vectors diag(values) vectorsᴴ, once the values that are not above rounding are set to 0."""

    values: Numeric
    vectors: Numeric
    scale: Numeric

    @staticmethod
    def of(P: Numeric, scale: Numeric) -> _Eigenbasis:
        values, vectors = _linalg.eigh(P) if is_traced(P := _scaled(P, scale)) else np.linalg.eigh(P)
        is_kept = values > ROUNDING * np.finfo(P.dtype).eps * namespace(values).abs(values).max()
        return _Eigenbasis(values * is_kept, vectors, scale)

    @property
    def factor(self) -> Numeric:
        return self.values[:, None] ** 0.5 * self.vectors.conj().T * self.scale

    @property
    def matrix(self) -> Numeric:
        return self.factor.conj().T @ self.factor


def _scaled(P: Numeric, scale: Numeric) -> Numeric:
    scale = namespace(scale).where(scale > 0, scale, 1)
    return P / scale / scale[:, None]


def _hermitian(P: Numeric) -> Numeric:
    return (P + P.conj().T) / 2


def _decomposed(P: Numeric) -> tuple[_Eigenbasis, Numeric]:
    """The eigenbasis of a Hermitian matrix, and whether that is semidefinite but for rounding."""
    xp, P = namespace(P), jax.lax.stop_gradient(P) if is_traced(P) else P
    scale = abs(P.diagonal()) ** 0.5
    noise = ROUNDING * len(P) * np.finfo(P.dtype).eps * abs(P).max()
    # With a unit diagonal the units of x play no part. But that magnifies a row of mere rounding errors, and then the
    # projection of P as it stands is far nearer.
    basis = _Eigenbasis.of(P, scale)
    error = abs(basis.matrix - P)
    if is_traced(P) or error.max() > noise:
        plain = _Eigenbasis.of(P, xp.ones_like(scale))
        is_near = error.max() <= len(P) * abs(plain.matrix - P).max() + noise
        basis = _Eigenbasis(*(xp.where(is_near, *pair) for pair in zip(basis, plain, strict=True)))
        error = abs(basis.matrix - P)
    # CVXPY allows the first, and P may have been formed in single precision.
    return basis, (
        error <= cp.settings.PSD_NSD_PROJECTION_TOL + rounding(np.float32) * xp.outer(scale, scale) + noise
    ).all()


def is_semidefinite(P: Numeric) -> Numeric:
    return _decomposed(_hermitian(P))[1]


def _eigenbasis(P: Numeric) -> _Eigenbasis:
    """A matrix that is not semidefinite is an error, or gives NaN if it is traced."""
    if not is_traced(P) and not np.isfinite(P).all():
        raise ValueError("the matrix of a quad_form contains NaN or inf")
    basis, is_valid = _decomposed(P)
    if not is_traced(P) and not is_valid:
        raise ValueError("the matrix of a quad_form is declared semidefinite, but it is not")
    return basis._replace(scale=namespace(P).where(is_valid, basis.scale, np.nan))


def semidefinite_part(P: Numeric) -> Numeric:
    """The Hermitian part of P, without any negative curvature that rounding has left in it."""
    basis = _eigenbasis(P := _hermitian(dense(P)))
    change = P - jax.lax.stop_gradient(P) if is_traced(P) else 0
    return namespace(P).where((basis.values > 0).all() & (basis.scale >= 0).all(), P, basis.matrix + change)


def factor(P: Numeric) -> Numeric:
    """A square R whose RᴴR is `semidefinite_part(P)`. Where P is singular R has no derivative, and gives NaN for it."""
    values, vectors, scale = basis = _eigenbasis(P := _hermitian(dense(P)))
    if not is_traced(P):
        return basis.factor
    # Eigenvectors have no derivative where eigenvalues repeat, but a Cholesky factor in a fixed basis does.
    change = vectors.conj().T @ _scaled(P - jax.lax.stop_gradient(P), scale) @ vectors
    lower = jnp.linalg.cholesky(jnp.diag(jnp.where(values > 0, values, 1)) + change)
    return (vectors @ (lower * jnp.sqrt(jnp.where(values > 0, 1, change.diagonal().real)))).conj().T * scale


def thin_factor(P: Numeric) -> Numeric:
    """The same for a constant, without rows of zeros, and sparse if P is."""
    if is_sparse(P) and (R := _sparse_factor(scipy.sparse.csc_array(_hermitian(P)))) is not None:
        return R
    return (R := factor(P))[R.any(axis=1)]


def _sparse_factor(P: scipy.sparse.csc_array) -> scipy.sparse.csr_array | None:
    """By LDLᴴ, or None if that meets negative curvature."""
    scale = abs(P.diagonal()) ** 0.5
    if not np.isfinite(P.data).all() or (abs(P).sum(axis=0)[scale == 0] > 0).any():
        return None
    inverse = scipy.sparse.diags_array(1 / np.where(scale > 0, scale, 1))
    # A change of the unit diagonal in its last bits lets a singular matrix through. The pivots that grow with that
    # change are the ones that are 0 without it.
    nudge, options = ROUNDING * np.finfo(float).eps * scipy.sparse.eye_array(len(scale)), {"SymmetricMode": True}
    try:
        lu, other = (
            scipy.sparse.linalg.splu((inverse @ P @ inverse + k * nudge).tocsc(), "MMD_AT_PLUS_A", 0, options=options)
            for k in (1, 3)
        )
    except RuntimeError:  # a pivot is exactly 0
        return None
    pivots = lu.U.diagonal().real
    if (pivots <= 0).any() or (lu.perm_r != lu.perm_c).any():
        return None
    (kept,) = np.nonzero(other.U.diagonal().real < 2 * pivots)
    rows = scipy.sparse.csr_array(lu.U)[kept][:, lu.perm_c]
    return scipy.sparse.csr_array(rows.multiply(pivots[kept, None] ** -0.5).multiply(scale))

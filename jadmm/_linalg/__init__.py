"""Factorisations, the structure of Gram matrices, and iterative methods on plain arrays."""

from jadmm._linalg._banded import WIDEST_BAND, Band, band_of, narrowest_band
from jadmm._linalg._choice import (
    FEW_UNKNOWNS,
    LARGEST_FACTORED,
    LARGEST_FORMED,
    cheapest_solver,
    dense_solver,
    factorisations,
    fixed_solver,
)
from jadmm._linalg._cosine import mirrored
from jadmm._linalg._costs import entries, forming_cost, is_cheap_to_form, is_mostly_sparse
from jadmm._linalg._dense import (
    adjoint_product,
    cholesky,
    eigh,
    hermitian,
    largest_eigenvalue,
    orthonormalise,
    singular_values,
    square_root,
    svd,
)
from jadmm._linalg._gram import Factor, Gram, Transform, along, diagonalise, materialise, total
from jadmm._linalg._line_search import Trial, line_search
from jadmm._linalg._maps import LinearMap
from jadmm._linalg._minimise import conjugate_gradients, lbfgs, proximal_gradient
from jadmm._linalg._solvers import (
    BandedSolver,
    DenseSolver,
    LinearSolver,
    Map,
    QuadraticForm,
    cholesky_solver,
    combination,
    regularised_inverse,
)

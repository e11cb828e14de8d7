"""Factorisations, the structure of Gram matrices, and iterative methods on plain arrays."""

from jadmm._linalg._cosine import mirrored
from jadmm._linalg._dense import (
    adjoint_product,
    any_instance,
    cholesky,
    eigh,
    hermitian,
    largest_eigenvalue,
    orthonormalise,
    run_if,
    singular_values,
    svd,
)
from jadmm._linalg._gram import (
    Factor,
    Gram,
    Spectrum,
    Transform,
    along,
    diagonalise,
    diagonalise_each,
    diagonalise_map,
    materialise,
    total,
)
from jadmm._linalg._line_search import Trial, line_search
from jadmm._linalg._minimise import conjugate_gradients, lbfgs, proximal_gradient

__all__ = [
    "Factor",
    "Gram",
    "Spectrum",
    "Transform",
    "Trial",
    "adjoint_product",
    "along",
    "any_instance",
    "cholesky",
    "conjugate_gradients",
    "diagonalise",
    "diagonalise_each",
    "diagonalise_map",
    "eigh",
    "hermitian",
    "largest_eigenvalue",
    "lbfgs",
    "line_search",
    "materialise",
    "mirrored",
    "orthonormalise",
    "proximal_gradient",
    "run_if",
    "singular_values",
    "svd",
    "total",
]

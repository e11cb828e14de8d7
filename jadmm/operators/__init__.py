"""Linear maps that know their structure, so that solvers can use closed forms for them."""

from jadmm.operators._abstract import AbstractOperator
from jadmm.operators._base import Diagonal, Identity, Operator
from jadmm.operators._differences import Difference, Gradient
from jadmm.operators._fourier import FFT, Convolution
from jadmm.operators._indexing import Mask, Select
from jadmm.operators._matrix import Matrix, RightMatrix
from jadmm.operators._shapes import Broadcast, Reshape, Transpose
from jadmm.operators._sparse import Sparse
from jadmm.operators._stack import Stack
from jadmm.operators._structure import Structure
from jadmm.operators._wavelet import Wavelet

__all__ = [
    "FFT",
    "AbstractOperator",
    "Broadcast",
    "Convolution",
    "Diagonal",
    "Difference",
    "Gradient",
    "Identity",
    "Mask",
    "Matrix",
    "Operator",
    "Reshape",
    "RightMatrix",
    "Select",
    "Sparse",
    "Stack",
    "Structure",
    "Transpose",
    "Wavelet",
]

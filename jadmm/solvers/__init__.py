"""Solvers, the penalty and stopping rules that they share, and the bases for your own."""

from jadmm.solvers._ada import ADA
from jadmm.solvers._auto import Auto
from jadmm.solvers._block_solver import BlockSolver
from jadmm.solvers._gauss_seidel import GaussSeidel
from jadmm.solvers._interior_point import InteriorPoint
from jadmm.solvers._ladmpsap import LADMPSAP
from jadmm.solvers._mixed import MixedADMM
from jadmm.solvers._newton import Newton
from jadmm.solvers._pairwise import PairwiseADMM
from jadmm.solvers._parts._guard import Backtracking
from jadmm.solvers._parts._inexact import Inexact
from jadmm.solvers._parts._penalty import (
    AdaptivePenalty,
    BalancedPenalty,
    ConstantPenalty,
    GeometricPenalty,
    PenaltyRule,
)
from jadmm.solvers._parts._stopping import StepTest
from jadmm.solvers._prox_gauss_seidel import ProxGaussSeidel
from jadmm.solvers._prox_jacobi import ProxJacobi
from jadmm.solvers._variable_splitting import VariableSplitting

__all__ = [
    "ADA",
    "LADMPSAP",
    "AdaptivePenalty",
    "Auto",
    "Backtracking",
    "BalancedPenalty",
    "BlockSolver",
    "ConstantPenalty",
    "GaussSeidel",
    "GeometricPenalty",
    "Inexact",
    "InteriorPoint",
    "MixedADMM",
    "Newton",
    "PairwiseADMM",
    "PenaltyRule",
    "ProxGaussSeidel",
    "ProxJacobi",
    "StepTest",
    "VariableSplitting",
]

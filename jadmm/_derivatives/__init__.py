"""Derivatives of a solution with respect to its problem, by implicit differentiation. See docs/derivatives.md."""

from jadmm._derivatives._attach import Record, attach_derivatives, remainder
from jadmm._derivatives._backward import Backward

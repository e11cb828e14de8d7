"""Derivatives of a solution with respect to its problem, by implicit differentiation. See docs/derivatives.md."""

from jadmm._derivatives._attach import attach_derivatives, remainder

__all__ = ["attach_derivatives", "remainder"]

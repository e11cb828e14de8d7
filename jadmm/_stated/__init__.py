"""The entry points as users call them, which for a problem from `minimize` speak of what was written."""

from jadmm._stated._entries import kkt_residuals, solve, solve_with_checkpoints

__all__ = ["kkt_residuals", "solve", "solve_with_checkpoints"]

"""Variables, expressions, terms and constraints, and `minimize`, which splits them into a `Problem`."""

from jadmm._expressions._affine import Constraint, Expression, Term, Variable, concatenate
from jadmm._expressions._minimize import minimize
from jadmm._expressions._translation import as_result, as_split, as_start, as_written

__all__ = [
    "Constraint",
    "Expression",
    "Term",
    "Variable",
    "as_result",
    "as_split",
    "as_start",
    "as_written",
    "concatenate",
    "minimize",
]

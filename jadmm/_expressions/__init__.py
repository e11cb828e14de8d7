"""Variables, expressions, terms and constraints, and `minimize`, which splits them into a `Problem`."""

from jadmm._expressions._affine import Constraint, Expression, Term, Variable, block, concatenate
from jadmm._expressions._maps import AffineMap
from jadmm._expressions._minimize import maximize, minimize
from jadmm._expressions._sparse_rows import SparseRows
from jadmm._expressions._translation import (
    as_result,
    as_split,
    as_start,
    as_written,
    is_split_like,
    split_start,
    written_x,
)

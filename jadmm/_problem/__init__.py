"""What the user states, its lowered form for solvers, its units, and what a solve returns."""

from jadmm._problem._binding import data_dtypes, in_precision
from jadmm._problem._block import AtLeast, AtMost, Block, BlockStack, stack
from jadmm._problem._copies import Copy, Lifted, Piece, lift, pieces_of, scaled_identity
from jadmm._problem._group import Group, block_placements, row_placements, users, within
from jadmm._problem._layout import Layout, blaming, describe
from jadmm._problem._origin import defined_start, may_be_undefined, projected
from jadmm._problem._point import Optionals, PrimalDual, origin
from jadmm._problem._precision import can_widen, narrowed, widened
from jadmm._problem._problem import Problem, require_sortable
from jadmm._problem._program import Arrays, Program
from jadmm._problem._reduction import Chain, Reduction
from jadmm._problem._scaling import (
    Scaling,
    balanced_length,
    by_part,
    credible_sizes,
    is_lost,
    largest_by_part,
    measure_scaling,
    member_rms,
    rms,
    with_smooth_functions_moved,
)
from jadmm._problem._solution import ADVICE, History, Restart, Solution, Status, WrittenSolution
from jadmm._problem._statement import Multiplier, Reading, Statement
from jadmm._problem._text import function_text, membership_text, operator_text, sum_text, value_text

"""Rewriting a program so that each block has one kind of term."""

from __future__ import annotations

import math

from jadmm._core import is_complex, real_size, replace
from jadmm._linalg import LARGEST_FACTORED, LARGEST_FORMED, BandedPencil, cheapest_pencil, is_cheap_to_form
from jadmm._problem import Chain, Copy, Group, Program, lift
from jadmm.functions import Function, Zero
from jadmm.solvers._auto._forms import has_newton_step
from jadmm.solvers._auto._joining import join_quadratic_blocks
from jadmm.solvers._parts._update import hessian_form, prox_iterates


def reformulate(program: Program) -> Chain:
    """Copy out domains, and smooth parts that can then be solved exactly; and join what one linear solve can do."""
    domains = {
        index: Copy.FUNCTION if group.domain._is_elementwise or not group.function._is_elementwise else Copy.DOMAIN
        for index, group in enumerate(program.groups)
        if group.domain is not None
    }
    first = lift(program, domains)
    program = _with_cheap_functions(first.reduced)
    smooth = {index: Copy.SMOOTH for index, group in enumerate(program.groups) if _has_exact_copy(group)}
    written = [group.struct for group, run in zip(program.groups, program.blocks, strict=True) if run]
    size = sum(struct.size for struct in written)
    is_small = size <= LARGEST_FORMED and is_cheap_to_form(size, program.coupling)
    is_real = not any(is_complex(struct.dtype) for struct in written)
    second = lift(program, smooth, coupling=program.coupling is not None and is_small and is_real)
    program, joins = join_quadratic_blocks(_with_cheap_functions(second.reduced))
    return Chain(program, (first, second, *joins))


def _has_exact_copy(group: Group) -> bool:
    """Whether a smooth part that its block would linearise can be solved exactly on its own."""
    if group.smooth is None or has_newton_step(group):
        return False
    copy = _with_cheap_function(Group(Zero(), group.smooth, None, {}, group.source, group.count))
    return copy.smooth is None or has_newton_step(copy)


def _with_cheap_functions(program: Program) -> Program:
    return replace(program, groups=tuple(map(_with_cheap_function, program.groups)))


def _with_cheap_function(group: Group) -> Group:
    """A function whose prox would need an inner solver becomes a smooth part, and a cheap quadratic the reverse."""

    def side(term: str) -> float:
        return group.inspect(lambda member: _factor_side(getattr(member, term), member))

    function, smooth = group.function, group.smooth
    if smooth is not None:
        # The user did not ask for its prox, so the lower limit holds.
        is_cheap = isinstance(function, Zero) and smooth._is_quadratic and side("smooth") <= LARGEST_FORMED
        return replace(group, function=smooth, smooth=None) if is_cheap else group
    is_costly = prox_iterates(function) and (not function._is_quadratic or side("function") > LARGEST_FACTORED)
    return replace(group, function=Zero(), smooth=function) if is_costly else group


def _factor_side(function: Function, member: Group) -> float:
    """The side of the matrix that solving with a quadratic function's Hessian would factorise; 0 if it is slight."""
    hessian = function._hessian(member.source)
    if hessian is None or not hessian.is_diagonalisable:
        form = hessian_form(replace(member, function=function, smooth=None))
        is_cheap = real_size(member.source) <= LARGEST_FORMED or isinstance(
            cheapest_pencil([form], member.source), BandedPencil
        )
        return 0 if is_cheap else math.inf
    return max((min(factor.matrix.shape) for factor in hessian.factors), default=0)

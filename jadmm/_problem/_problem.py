"""The problem as the user states it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    Module,
    Packing,
    PyTree,
    Stage,
    Traced,
    as_array,
    as_parameter,
    assign,
    cast,
    is_sparse,
    is_traced,
    on_host,
    own_settings,
    replace,
    static,
    trace,
    with_item,
    zeros,
)
from jadmm._parallel import per_device, placed
from jadmm._problem._binding import Draft, data_dtypes, precision_of, resolve
from jadmm._problem._block import AtLeast, AtMost, Block, BlockStack
from jadmm._problem._group import Group, row_placements
from jadmm._problem._layout import Layout, blaming, describe
from jadmm._problem._printing import problem_text
from jadmm._problem._program import Program
from jadmm._problem._statement import Statement
from jadmm.functions import Smooth

# A pytree that takes x, the multipliers and a sign to the same point in other coordinates.
Shift: TypeAlias = Callable[[PyTree, PyTree, float], tuple[PyTree, PyTree]]


class Problem(Module):
    """Minimise Σ_i f_i(x_i) + smooth(x) subject to Σ_i A_i x_i = rhs.

    The Lagrangian is f(x) + Re⟨dual, Ax − rhs⟩. A problem is a pytree, so it can cross `jit` and
    `vmap`. Its methods take and return values shaped like `solution.x` and `solution.dual`, which is
    all that a solver of your own needs. For a problem from `minimize` they are those of `solution.split`.

    Args:
        blocks: A dict, list or tuple of `Block`s and stacks; `solution.x` mirrors it. The order as
            written is the Gauss-Seidel order.
        rhs: An array, or a dict of arrays by constraint name; `solution.dual` mirrors it. A single
            number fills its constraint. Wrap one in `AtMost` or `AtLeast` for an inequality. None
            means no constraint.
        smooth: A differentiable convex callable on all of x.

    Example:
        >>> problem = Problem({"a": Block(F.L1Norm()), "b": Block(F.SquaredL2Norm())}, rhs=[3.0])
        >>> solve(problem).x["a"].round(3).tolist()
        [2.0]
    """

    _groups: tuple[Group, ...]
    _rhs: tuple[Array, ...]
    _smooth: Traced | None
    _statement: Statement | None
    _centred: tuple[Problem, Shift] | None  # a model with an intercept, stated again on centred columns
    _layout: Layout = static()

    @own_settings()
    def __init__(
        self,
        blocks: Mapping[Any, Block | BlockStack] | Sequence[Block | BlockStack],
        rhs: PyTree = None,
        *,
        smooth: Callable[[PyTree], Array] | None = None,
    ) -> None:
        if not isinstance(blocks, Mapping | list | tuple) or not blocks:
            raise TypeError(f"blocks must be a non-empty dict, list or tuple of Blocks, not {blocks!r:.60}")
        container = dict if isinstance(blocks, Mapping) else list if isinstance(blocks, list) else tuple
        entries = dict(blocks) if isinstance(blocks, Mapping) else dict(enumerate(blocks))
        written = {} if rhs is None else dict(rhs) if _is_dict(rhs) else {None: rhs}
        constraints = tuple(written)
        require_sortable(entries, "blocks")
        require_sortable(written, "constraints")
        senses = tuple(isinstance(value, AtMost) - isinstance(value, AtLeast) for value in written.values())
        values = [_as_rhs(name, value) for name, value in written.items()]
        drafts = [Draft(name, entry, constraints) for name, entry in entries.items()]
        for index, name in enumerate(constraints):
            if not any(index in draft.indices for draft in drafts):
                raise ValueError(f"no block appears in {describe(name)}")

        dtypes: set[np.dtype] = set()
        for _ in range(2):  # the second pass is for data that only `smooth` closes over
            groups, targets, precision = resolve(drafts, values, dtypes)
            packings = tuple(draft.packing(precision) for draft in drafts)
            batches = tuple(draft.batch for draft in drafts)
            layout = Layout(container, tuple(entries), packings, batches, constraints, tuple(targets), senses)
            coupling = None if smooth is None else _trace_smooth(smooth, layout, groups)
            dtypes = data_dtypes(coupling)
            if precision_of(drafts, values, dtypes) == precision:
                break
        for name, sense, target in zip(constraints, senses, targets, strict=True):
            if sense and jnp.iscomplexobj(target):
                raise TypeError(f"{describe(name)} is an inequality, so it cannot be complex")
        filled = tuple(map(placed, map(_filled, values, targets), row_placements(groups, len(values))))
        assign(self, _groups=tuple(groups), _rhs=filled, _smooth=coupling, _layout=layout)
        assign(self, _statement=None, _centred=None)

    def __repr__(self) -> str:
        statement = self._statement
        constant, definitions = (statement.constant, statement.definitions) if statement else (None, ())
        return problem_text(self._groups, self._rhs, self._layout, bool(self._smooth), constant, dict(definitions))

    @property
    def rhs(self) -> PyTree:
        """The right-hand side, shaped like `solution.dual`."""
        return self._layout.by_constraint(self._rhs)

    def zeros(self) -> PyTree:
        """x = 0, shaped like `solution.x`."""
        return self._layout.unpack([zeros(group.struct) for group in self._groups])

    @own_settings()
    @per_device
    def objective(self, x: PyTree) -> Array:
        """f(x), with sets counted as 0."""
        program = self._program()
        value = program.objective(program.gather(self._layout.pack(self._completed(x, "x"))))
        return -value if self._is_maximised else value

    @own_settings()
    @per_device
    def apply(self, x: PyTree) -> PyTree:
        """Σ_i A_i x_i, shaped like `rhs`."""
        program = self._program()
        return self._layout.by_constraint(program.forward(program.gather(self._layout.pack(x))))

    @own_settings()
    @per_device
    def adjoint(self, dual: PyTree) -> PyTree:
        """A_iᴴ dual for every block."""
        program = self._program()
        return program.to_user(program.adjoint(self._layout.pack_dual(dual)))

    @own_settings()
    @per_device
    def gradient(self, x: PyTree) -> PyTree:
        """The gradient of all the `smooth` parts."""
        program = self._program()
        return program.to_user(program.smooth_gradient(program.gather(self._layout.pack(x)))[1])

    @own_settings()
    @per_device
    def prox(self, v: PyTree, step: PyTree) -> PyTree:
        """Each block's prox, within its `domain`. `step` is a number, or one per block in x's container."""
        program, layout = self._program(), self._layout
        for name, group in zip(layout.names, self._groups, strict=True):
            if group.domain is not None and program.group_of(name).domain is not None:
                raise ValueError(f"block {name!r}: its function has no closed-form prox within its domain")
        steps = program.per_member(step, "step")
        points = zip(program.groups, program.gather(layout.pack(v, "v")), steps, strict=True)
        return program.to_user([group.map(lambda m, x, t: m.function._prox(x, t), x, t) for group, x, t in points])

    def _program(self, **options: Any) -> Program:
        program = Program.of(self._groups, self._rhs, self._smooth, self._layout, **options)
        return replace(program, constant=self._statement and self._statement.constant)

    @property
    def _has_lone_blocks(self) -> bool:
        """Whether there is no stack and no smooth term on all blocks, so that one block can be replaced."""
        return self._smooth is None and not any(group.batch for group in self._groups)

    def _with_block(self, position: int, group: Group) -> Problem:
        layout = replace(self._layout, packings=with_item(self._layout.packings, position, Packing.of(group.source)))
        return replace(self, _groups=with_item(self._groups, position, group), _layout=layout)

    def _with_statement(self, statement: Statement) -> Problem:
        """This problem as the split form of what `minimize` was given."""
        advice = ". This takes the split form of a problem from `minimize`, which `solution.split` has"
        return replace(self, _statement=statement, _layout=replace(self._layout, advice=advice))

    @own_settings()
    def _completed(self, x: PyTree, what: str) -> PyTree:
        """`x` with its auxiliary blocks, if it has only the variables that `minimize` was given."""
        return self._statement.completed(x, what, self._groups, self._rhs, self._layout) if self._statement else x

    @property
    def _solved(self) -> Problem:
        """The problem that solvers and the convergence test are given."""
        if self._is_maximised:
            return replace(self, _statement=replace(self._statement, is_maximised=False))
        return self._centred[0] if self._centred else self

    @property
    def _is_maximised(self) -> bool:
        return self._statement is not None and self._statement.is_maximised

    def _shifted(self, x: PyTree, dual: PyTree, sign: float, what: str = "x") -> tuple[PyTree, PyTree]:
        """A point in the coordinates of `_solved` for the sign +1, and back from them for −1. `dual` may be None."""
        if not self._centred:
            return x, dual
        layout = self._layout
        dual = None if dual is None else layout.by_constraint(layout.pack_dual(dual))
        x, dual = _moved(self._centred[1], layout.by_block(layout.pack(x, what)), dual, sign)
        return layout.unpack(layout.in_order(x, what)), dual


@functools.partial(Stage, static_argnums=3)
@per_device
def _moved(shift: Shift, x: PyTree, dual: PyTree, sign: float) -> tuple[PyTree, PyTree]:
    with own_settings():
        return shift(x, dual, sign)


def require_sortable(names: Mapping[Any, Any], what: str) -> None:
    """JAX sorts the keys of a dict whenever one crosses a transformation."""
    try:
        sorted(names)
    except TypeError:
        raise TypeError(f"the names of the {what} must be of one kind, such as strings, not {list(names)}") from None


def _is_dict(value: Any) -> bool:
    """SciPy's DOK matrices are dicts too."""
    return isinstance(value, Mapping) and not is_sparse(value)


def _as_rhs(name: Hashable, value: Any) -> PyTree:
    with blaming(describe(name)):
        value = value.bound if isinstance(value, AtMost | AtLeast) else value
        if value is None or _is_dict(value):
            raise TypeError(f"expected an array, got {type(value).__name__}")
        value = as_parameter(value) if np.isscalar(value) else as_array(value)
        if not is_traced(value) and isinstance(host := on_host(value), np.ndarray) and not np.isfinite(host).all():
            raise ValueError("it contains NaN or inf")
        return value


def _filled(value: Any, target: ShapeDtypeStruct) -> Array:
    if is_traced(value):
        return cast(jnp.broadcast_to(value, target.shape), target.dtype)
    return cast(value if np.ndim(value) else np.full(target.shape, np.asarray(value)), target.dtype)


def _trace_smooth(smooth: Callable[[PyTree], Array], layout: Layout, groups: Sequence[Group]) -> Traced:
    with blaming("the problem's `smooth`"):
        function = Smooth(smooth)  # type: ignore[arg-type]
        arrays = [group.struct for group in groups]
        return trace(lambda arrays: function._value(layout.unpack(arrays)), arrays)

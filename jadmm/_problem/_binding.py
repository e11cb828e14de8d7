"""From blocks as written to groups: infer shapes and dtypes, trace callables and check everything."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct
from jax.typing import DTypeLike

from jadmm._core import (
    Packing,
    PyTree,
    Shape,
    Traced,
    cast,
    complex_dtype,
    copy_as,
    is_array_like,
    is_complex,
    is_traced,
    real_dtype,
    replace,
    require,
)
from jadmm._parallel import placed, placement_of
from jadmm._problem._block import Block, BlockStack
from jadmm._problem._group import Group
from jadmm._problem._layout import blaming, describe
from jadmm.functions import Custom, Function
from jadmm.functions._base import bind
from jadmm.operators import Diagonal, Matrix, Operator, Sparse
from jadmm.operators._base import target_of
from jadmm.operators._callable import LinearCallable, as_operator


def data_dtypes(tree: PyTree) -> set[np.dtype[Any]]:
    """The dtypes that decide a problem's precision: those of float arrays, but not of single numbers."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if getattr(leaf, "ndim", 0))
    return {real_dtype(leaf.dtype) for leaf in arrays if jnp.issubdtype(leaf.dtype, jnp.inexact)}


def in_precision(tree: PyTree, precision: DTypeLike) -> Any:
    """`tree` with its floats in `precision`. Traced callables keep the dtypes they were traced with."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, Traced) or not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return leaf
        dtype = complex_dtype(precision) if jnp.iscomplexobj(leaf) else precision
        return cast(copy_as(leaf, dtype, may_overflow=True) if np.isscalar(leaf) else leaf, dtype)

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Traced))


@dataclasses.dataclass
class Draft:
    """One block of a problem under construction, and what is known about it so far."""

    name: Hashable
    entry: Block | BlockStack
    constraints: tuple[Hashable, ...]
    shape: Any = None  # a shape, or the user's pytree of structs
    is_complex: bool = False
    is_real: bool = False
    dtypes: set[np.dtype[Any]] = dataclasses.field(default_factory=set)
    targets: dict[int, ShapeDtypeStruct] = dataclasses.field(default_factory=dict)
    indices: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.entry, Block | BlockStack):
            raise TypeError(f"block {self.name!r} must be a Block or a stack, not {type(self.entry).__name__}")
        self._visit(self._survey)

    @property
    def batch(self) -> Shape:
        return (self.entry.count,) if isinstance(self.entry, BlockStack) else ()

    @property
    def separate(self) -> frozenset[int]:
        names = self.entry.separate if isinstance(self.entry, BlockStack) else False
        if isinstance(names, bool):
            return frozenset(self.indices if names else ())
        if unknown := names - {self.constraints[index] for index in self.indices}:
            raise ValueError(f"`separate` names {sorted(unknown)}, which are not among its constraints")
        return frozenset(map(self.constraints.index, names))

    def _visit(self, fn: Callable[[Block], Any], abstractly: bool = True) -> Any:
        """`fn` of the block, or of each block of the stack."""
        entry = self.entry
        with blaming(f"block {self.name!r}"):
            if isinstance(entry, Block):
                return fn(entry)

            def member(*arguments: Any) -> Any:
                block = entry.make(*arguments)
                if not isinstance(block, Block):
                    raise TypeError(f"the function given to stack must return a Block, not {type(block).__name__}")
                return fn(block)

            if abstractly:
                return jax.eval_shape(jax.vmap(member), *entry.arguments)
            return placed(jax.vmap(member)(*entry.arguments), placement_of(entry.arguments))

    def _operators(self, block: Block) -> dict[int, Operator]:
        written = block.operator
        if not isinstance(written, dict):
            if len(self.constraints) > 1:
                raise ValueError(f"give its operators in a dict, by the constraints {list(self.constraints)} it is in")
            is_default = isinstance(written, Diagonal) and isinstance(written.values, float) and written.values == 1
            if not self.constraints and not is_default:
                raise ValueError("it has an operator, but the problem has no constraint")
            written = dict.fromkeys(self.constraints, written)
        if unknown := [name for name in written if name not in self.constraints]:
            known = "is a single array" if self.constraints == (None,) else f"has {list(self.constraints)}"
            raise ValueError(f"it names the constraints {unknown}, but rhs {known}")
        return {i: _as_operator(name, written[name]) for i, name in enumerate(self.constraints) if name in written}

    def _survey(self, block: Block) -> None:
        if not isinstance(block.function, Function):
            raise TypeError(
                f"its function must be an instance from jadmm.functions, such as F.L1Norm(), not {block.function!r}; "
                "pass a differentiable callable as `smooth=`, and a matrix as `operator=`"
            )
        if block.smooth is not None and not (isinstance(block.smooth, Function) and block.smooth._is_smooth):
            raise TypeError(f"`smooth` must be a callable or a smooth function, not {type(block.smooth).__name__}")
        domain = block.domain
        if domain is not None and not (isinstance(domain, Custom) or getattr(domain, "_is_indicator", False)):
            raise TypeError(f"`domain` must be a set from jadmm.functions, not {type(domain).__name__}")
        operators = self._operators(block)
        self.indices = tuple(operators)
        self.is_real = any(part._is_real for part in _functions(block))
        self.shape = _as_shape(block.shape)
        self._note_data((_functions(block), operators))
        if isinstance(self.entry, BlockStack):
            self.dtypes |= data_dtypes(self.entry.arguments)
        if self.shape is not None and not _is_shape(self.shape):
            self.dtypes |= {real_dtype(leaf.dtype) for leaf in jax.tree.leaves(self.shape)}

    def _note_data(self, tree: PyTree) -> None:
        self.dtypes |= data_dtypes(tree)
        self.is_complex |= any(map(jnp.iscomplexobj, jax.tree.leaves(tree)))

    def infer_shape(self, shapes: Mapping[int, Shape]) -> None:
        """Find the variable's shape from the constraints whose shapes are known, or from its functions."""

        def infer(block: Block) -> None:
            for index, operator in self._operators(block).items():
                if self.shape is None and index in shapes:
                    self.shape = operator._source_shape(shapes[index][index in self.separate :])
            for function in _functions(block):
                self.shape = function._shape() if self.shape is None else self.shape

        if self.shape is None:
            self._visit(infer)

    def assume_vector(self) -> None:
        """Where nothing else gives a shape, a matrix multiplies a vector."""

        def assume(block: Block) -> None:
            for operator in self._operators(block).values():
                if isinstance(operator, Matrix | Sparse):
                    self.shape = operator._source_shape((1,))

        if self.shape is None:
            self._visit(assume)

    def packing(self, precision: DTypeLike) -> Packing:
        def struct(shape: Shape, complex_valued: bool) -> ShapeDtypeStruct:
            return ShapeDtypeStruct(shape, complex_dtype(precision) if complex_valued else precision)

        if _is_shape(self.shape):
            return Packing.of(struct(self.shape, self.is_complex and not self.is_real))
        return Packing.of(jax.tree.map(lambda leaf: struct(leaf.shape, is_complex(leaf.dtype)), self.shape))

    def bind(self, precision: DTypeLike) -> Group:
        """The group for the current guess of the dtypes, which this may revise."""
        packing = self.packing(precision)

        def bind_operator(index: int, operator: Operator) -> Operator:
            with blaming(f"its operator in {describe(self.constraints[index])} on shape {packing.packed.shape}"):
                if not packing.is_array and isinstance(operator, LinearCallable):
                    operator = operator._on_packed(packing)
                elif len({leaf.dtype for leaf in packing.leaves}) > 1:
                    raise TypeError("only a callable can act on a pytree that has both real and complex leaves")
                operator = operator._bind(packing.packed)
                target = target_of(operator, packing.packed)
            batch = self.batch if index in self.separate else ()
            self.targets[index] = ShapeDtypeStruct(batch + target.shape, target.dtype)
            return operator

        def bind_function(role: str, function: Function | None) -> Any:
            with blaming(f"its {role}"):
                if function is not None and function._is_real and is_complex(packing.packed.dtype):
                    raise TypeError(f"{type(function).__name__} needs a real variable")
                return function and bind(function, packing)

        def bind_block(block: Block) -> Group:
            operators = {index: bind_operator(index, value) for index, value in self._operators(block).items()}
            functions = [bind_function(role, getattr(block, role)) for role in ("function", "smooth", "domain")]
            group = Group(functions[0], functions[1], functions[2], operators, packing.packed)
            self._note_data(group)
            return in_precision(group, precision)

        group = self._visit(bind_block, abstractly=False)
        with blaming(f"block {self.name!r}"):
            if packing.packed.size == 0:
                raise ValueError(f"its variable has the empty shape {packing.packed.shape}")
            require(group, stacked=bool(self.batch))
        return replace(group, count=self.batch[0], separate=self.separate) if self.batch else group


def _as_operator(constraint: Hashable, value: Any) -> Operator:
    if not is_array_like(value):
        return as_operator(value)
    # An error about an array does not say by itself what the array was for.
    with blaming("its operator" if constraint is None else f"its operator in {describe(constraint)}"):
        return as_operator(value)


def _functions(block: Block) -> list[Function]:
    return [part for part in (block.function, block.smooth, block.domain) if part is not None]


def _is_shape(shape: Any) -> bool:
    return isinstance(shape, tuple | list) and all(isinstance(size, numbers.Integral) for size in shape)


def _as_shape(shape: Any) -> Any:
    shape = (shape,) if isinstance(shape, numbers.Integral) else shape
    if _is_shape(shape):
        if min(shape, default=0) < 0:
            raise ValueError(f"`shape` cannot have a negative size, as {tuple(shape)} has")
        return tuple(map(int, shape))
    if not all(hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(shape)):
        raise TypeError(f"`shape` must be a tuple of integers or a pytree of float jax.ShapeDtypeStruct, not {shape!r}")
    return shape


def precision_of(drafts: list[Draft], rhs: list[Any], dtypes: set[np.dtype], default: DTypeLike = float) -> Any:
    """The widest precision among the data seen so far."""
    known = dtypes.union(data_dtypes(rhs), *(draft.dtypes for draft in drafts)) or {np.dtype(default)}
    return jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *known))


def resolve(
    drafts: list[Draft], rhs: list[Any], dtypes: set[np.dtype]
) -> tuple[list[Group], list[ShapeDtypeStruct], Any]:
    """The groups, the constraints' shapes and dtypes, and the precision. One number in `rhs` has any shape."""
    shapes = {index: value.shape for index, value in enumerate(rhs) if np.ndim(value)}
    complex_rows = {index for index, value in enumerate(rhs) if jnp.iscomplexobj(value)}
    groups: dict[int, Group] = {}
    bound_as: dict[int, Packing] = {}

    def assume_vectors() -> None:
        for draft in drafts:
            draft.assume_vector()

    def assume_scalars() -> None:
        # Only an array says that it has no axes. For a plain number that would be a silent guess.
        shapes.update({i: () for i, value in enumerate(rhs) if i not in shapes and hasattr(value, "shape")})

    last_resorts = [assume_vectors, assume_scalars]
    # Tracing a callable can reveal wider or complex data, so bind until nothing changes. Start narrow.
    precision = precision_of(drafts, rhs, dtypes, np.float32)
    while True:
        progressed = False
        for position, draft in enumerate(drafts):
            draft.infer_shape(shapes)
            draft.is_complex |= not complex_rows.isdisjoint(draft.indices)
            if draft.shape is not None and bound_as.get(position) != draft.packing(precision):
                bound_as[position] = draft.packing(precision)
                groups[position], progressed = draft.bind(precision), True
                _check_targets(draft, shapes)
                complex_rows |= {index for index, target in draft.targets.items() if is_complex(target.dtype)}
        previous = precision
        precision = precision_of(drafts, rhs, dtypes)
        if progressed or precision != previous:
            continue
        if len(groups) == len(drafts) or not last_resorts:
            break
        last_resorts.pop(0)()
    for draft in drafts:
        if draft.shape is None:
            raise ValueError(f"block {draft.name!r}: its shape cannot be inferred, so pass `shape=`")
    targets = [
        ShapeDtypeStruct(shapes[index], complex_dtype(precision) if index in complex_rows else precision)
        for index in range(len(rhs))
    ]
    for name, value, target in zip(drafts[0].constraints, rhs, targets, strict=True):
        _require_in_range(name, value, target.dtype)
    return [groups[position] for position in range(len(drafts))], targets, precision


def _require_in_range(constraint: Hashable, value: Any, dtype: DTypeLike) -> None:
    """A single number has no say in the precision, so it may be too large for it."""
    if not np.ndim(value) and not is_traced(value):
        with blaming(describe(constraint)):
            copy_as(value, dtype)


def _check_targets(draft: Draft, shapes: dict[int, Shape]) -> None:
    for index, target in draft.targets.items():
        if shapes.setdefault(index, target.shape) != target.shape:
            raise ValueError(
                f"block {draft.name!r}: its operator gives shape {target.shape} "
                f"but {describe(draft.constraints[index])} has {shapes[index]}"
            )

"""What users write: variables, affine expressions, convex terms and constraints."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jadmm._core import Numeric, Shape, Symbolic, is_complex, is_traced, own_settings, real_dtype
from jadmm._expressions._atoms import Atom
from jadmm._expressions._deferring import defer_to_expressions
from jadmm._expressions._freezing import frozen
from jadmm._expressions._indexing import indexed, multiplied
from jadmm._expressions._maps import AffineMap, Unknown, common_shape, joined, merged
from jadmm._problem import blaming, membership_text, operator_text, sum_text
from jadmm.functions import Custom, Function, PSDCone
from jadmm.operators import Diagonal, Identity, Operator, Transpose
from jadmm.operators._axes import as_axes, as_integer, as_integers, resolve_axes
from jadmm.operators._callable import OperatorLike, as_operator
from jadmm.operators._shapes import HermitianPart
from jadmm.operators._slicing import Total
from jadmm.operators._types import Integers

Operand: TypeAlias = Numeric  # an expression, a term or a constant


class _Formula(Symbolic):
    """What expressions and terms refuse alike."""

    __hash__ = Symbolic.__hash__

    @property
    def shape(self) -> Shape:
        raise NotImplementedError

    def __ne__(self, other: object) -> NoReturn:
        raise TypeError(f"`{self} != …` is not a convex constraint; use ==, <= or >=")

    def __lt__(self, other: object) -> NoReturn:
        raise TypeError(f"a strict inequality on `{self}` may have no minimiser; use <= or >=")

    __gt__ = __lt__

    def __pow__(self, power: object) -> NoReturn:
        raise TypeError(f"a power of `{self}` is not affine; for half a sum of squares use F.SquaredL2Norm()(…)")

    def __abs__(self) -> NoReturn:
        raise TypeError(f"the magnitude of `{self}` is not affine; use F.L1Norm()(…), or .within(F.LInfBall(radius))")

    def __rtruediv__(self, other: object) -> NoReturn:
        raise TypeError(f"dividing by `{self}` is not affine; divide by constants only")

    def __bool__(self) -> NoReturn:
        raise TypeError(f"`{self}` has no value until it is solved for, so it is neither true nor false")

    def __array_function__(self, function: Callable[..., Any], types: object, arguments: Any, options: Any) -> Any:
        """Without this NumPy would take a formula for a scalar, and `np.dot(c, x)` for an entrywise product."""
        name = function.__name__
        if name in ("shape", "ndim", "size") and len(arguments) == 1 and not options:
            return {"shape": self.shape, "ndim": len(self.shape), "size": math.prod(self.shape)}[name]
        if isinstance(self, Expression) and name in (
            "sum",
            "mean",
            "ravel",
            "reshape",
            "transpose",
            "trace",
            "diagonal",
        ):
            return getattr(self, name)(*arguments[1:], **options)
        if function is np.concatenate or function is np.block:
            return (block if function is np.block else concatenate)(*arguments, **options)
        raise TypeError(
            f"np.{name} does not take `{self}`. Use `@` for a product, jadmm.concatenate to join, "
            "`.apply(fn)` for any other linear JAX function, and jadmm.functions for a norm or a loss"
        )


class Expression(_Formula):
    """An affine function of variables, with the arithmetic, broadcasting and indexing of an array.

    `f(expression)` is a term of the objective for a function `f`, and `op(expression)` an expression for an operator.
    `==`, `<=`, `>=` and `within` make constraints. So do `>>` and `<<`, which order the Hermitian parts of matrices.

    Example:
        >>> X = Variable("X", (3, 4))
        >>> (np.ones((2, 3)) @ X[:, 1:] - 1).sum(axis=0).shape
        (3,)
    """

    __hash__ = Symbolic.__hash__

    def __init__(self, affine: AffineMap) -> None:
        self._map = affine
        defer_to_expressions()  # now, as pandas may have been imported after jadmm

    def __repr__(self) -> str:
        return str(self._map)

    @property
    def shape(self) -> Shape:
        """The shape of its value."""
        return self._map.shape

    @property
    def ndim(self) -> int:
        """The number of its axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of its entries."""
        return self._map.size

    def __pos__(self) -> Expression:
        return self

    def __neg__(self) -> Expression:
        return _Derived(-self._map)

    def __add__(self, other: Operand) -> Expression:
        return NotImplemented if isinstance(other, Term) else _Derived(self._map + as_affine(other))

    def __radd__(self, other: Operand) -> Expression:
        return _Derived(as_affine(other) + self._map)

    def __sub__(self, other: Operand) -> Expression:
        return NotImplemented if isinstance(other, Term) else _Derived(self._map + -as_affine(other))

    def __rsub__(self, other: Operand) -> Expression:
        return _Derived(as_affine(other) + -self._map)

    def __mul__(self, factor: Numeric) -> Expression:
        _refuse_product(self, factor)
        if hasattr(factor, "getH"):  # the old matrix classes of NumPy and SciPy, whose `*` is `@`
            raise TypeError(
                f"`*` between `{self}` and a {type(factor).__name__} could mean two things; "
                "use `@` for the matrix product, or np.asarray(…) or csr_array(…) to multiply entrywise"
            )
        return _Derived(self._map.times(as_affine(factor)))

    __rmul__ = __mul__

    @own_settings()
    def __truediv__(self, divisor: Numeric) -> Expression:
        _refuse_product(self, divisor)
        constant = as_affine(divisor)
        return _Derived(self._map.times(dataclasses.replace(constant, offset=_reciprocal(constant.offset, self))))

    def __matmul__(self, matrix: Numeric) -> Expression:
        _refuse_product(self, matrix)
        with blaming(lambda: f"`{self} @ …`"):
            return _Derived(multiplied(self._map, matrix, on_the_left=False))

    def __rmatmul__(self, matrix: Numeric) -> Expression:
        with blaming(lambda: f"`… @ {self}`"):
            return _Derived(multiplied(self._map, matrix, on_the_left=True))

    def __getitem__(self, index: object) -> Expression:
        try:
            return _Derived(indexed(self._map, index))
        except IndexError as error:
            raise IndexError(f"`{self}` has shape {self.shape}: {error}") from None

    def __iter__(self) -> Iterator[Expression]:
        if not self.shape:
            raise TypeError(f"`{self}` has no axis to iterate over")
        return (self[index] for index in range(self.shape[0]))

    @property
    def T(self) -> Expression:
        """The expression with its axes reversed."""
        return self.transpose()

    def transpose(self, *axes: Integers | None) -> Expression:
        """The expression with its axes in the given order, by default reversed."""
        order = as_axes(axes[0] if len(axes) == 1 else axes or None)  # type: ignore[arg-type]
        return self if self.ndim < 2 and not order else self.apply(Transpose(order))

    def reshape(self, *shape: Integers) -> Expression:
        """The same entries, in row-major order, in another shape. One size may be −1."""
        sizes = as_integers(shape[0] if len(shape) == 1 else shape, "a size")  # type: ignore[arg-type]
        with blaming(lambda: f"`{self}`"):
            return _Derived(self._map.reshaped(np.broadcast_to(0, self.shape).reshape(sizes).shape))

    def ravel(self) -> Expression:
        """The entries as a vector."""
        return self.reshape(-1)

    def sum(self, axis: Integers | None = None, keepdims: bool = False) -> Expression:
        """The sum over `axis`, by default over all entries."""
        if not (axes := self._axes(axis)):
            return self
        total = self._map.then(Total(axes))
        kept = tuple(size for position, size in enumerate(self.shape) if position not in axes)
        return _Derived(total if keepdims else total.reshaped(kept))

    def mean(self, axis: Integers | None = None, keepdims: bool = False) -> Expression:
        """The mean over `axis`, by default over all entries."""
        return self.sum(axis, keepdims) / math.prod(self.shape[position] for position in self._axes(axis))

    def diagonal(self, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
        """The entries [i, i + offset] along two axes, as a last axis."""
        with blaming(lambda: f"`{self}`"):
            axes = resolve_axes((axis1, axis2), self.ndim)
        order = [*(axis for axis in range(self.ndim) if axis not in axes), *axes]
        moved = self if order == sorted(order) else self.transpose(order)
        rows = np.arange(max(-offset, 0), min(moved.shape[-2], moved.shape[-1] - offset))
        return moved[..., rows, rows + offset]

    def trace(self, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
        """The sum of `diagonal`. That of a Hermitian matrix is still a complex number, so take its `.real`."""
        return self.diagonal(offset, axis1, axis2).sum(-1)

    def _axes(self, axis: Integers | None) -> tuple[int, ...]:
        axes = as_axes(axis)
        with blaming(lambda: f"`{self}`"):
            return tuple(sorted(resolve_axes(axes, self.ndim))) if axes else tuple(range(self.ndim * (axes is None)))

    @property
    def real(self) -> Expression:
        """The real part."""
        return self.apply(jnp.real)

    @property
    def imag(self) -> Expression:
        """The imaginary part."""
        return self.apply(jnp.imag)

    def conj(self) -> Expression:
        """The complex conjugate."""
        return self.apply(jnp.conj)

    def apply(self, fn: Callable[[Array], Array] | OperatorLike) -> Expression:
        """`fn(expression)` for a linear JAX callable, whose adjoint comes from autodiff, or for any other operator."""
        operator = frozen(as_operator(fn))
        with blaming(lambda: f"`{operator_text(operator, str(self))}`"):
            return _Derived(self._map.then(operator))

    def within(self, set: Function) -> Constraint:
        """The constraint that the expression lies in a set from `jadmm.functions`."""
        if not (isinstance(set, Custom) or (isinstance(set, Function) and set._is_indicator)):
            raise TypeError(
                f"`{self}.within` takes a set from jadmm.functions, such as F.NonNegative(), not {set!r:.60}; "
                "to bound a function write `f(expression) <= number`"
            )
        return Membership(Atom.of(set, self._map))

    def __eq__(self, other: Operand) -> Constraint:  # type: ignore[override]
        return self._compared(other, 0)

    def __le__(self, other: Operand) -> Constraint:
        return self._compared(other, 1)

    def __ge__(self, other: Operand) -> Constraint:
        return self._compared(other, -1)

    def __rshift__(self, other: Operand) -> Constraint:
        return self._ordered(other, -1)

    def __lshift__(self, other: Operand) -> Constraint:
        return self._ordered(other, 1)

    __rlshift__, __rrshift__ = __rshift__, __lshift__

    def _ordered(self, other: Operand, sense: int) -> Constraint:
        right, sign = as_affine(other), "<<" if sense > 0 else ">>"
        is_zero = not (right.operators or right.shape or is_traced(right.offset)) and right.offset == 0
        if self.ndim < 2 or self.shape[-1] != self.shape[-2] or not (is_zero or right.shape[-2:] == self.shape[-2:]):
            raise ValueError(
                f"`{self} {sign} {right}` orders square matrices, not the shapes {self.shape} and {right.shape}. "
                "For a multiple of the identity write `c * np.eye(n)`, and for single entries use <= or >="
            )
        difference = self._map if is_zero else self._map + -right
        return Membership(Atom.of(PSDCone(), _hermitian_part(-difference if sense > 0 else difference)), sense)

    def _compared(self, other: Operand, sense: int) -> Constraint:
        if isinstance(other, Term) or other is None or isinstance(other, str):
            return NotImplemented
        common_shape(self._map, right := as_affine(other))
        constraint = Comparison(self._map + -right, sense)
        if sense and constraint.difference.is_complex:
            raise TypeError(f"`{constraint}` orders complex numbers; compare `.real` or `.imag`, or bound a norm")
        return constraint

    def _under_function(self, function: Function) -> Term:
        return Term((Atom.of(function, self._map),), AffineMap((), {}))

    def _under_operator(self, operator: Operator) -> Expression:
        return self.apply(operator)


class _Derived(Expression):
    """Any expression but a variable.

    If a variable's class were a subclass of this one, Python would turn `A @ x == y` into `y == A @ x`, and so change
    the sign of the multiplier.
    """


class Variable(Expression):
    """An unknown array, which `solution.x[name]` gives.

    Args:
        name: Its key in the solution.
        shape: An integer or a tuple; `()` for a scalar.
        dtype: `float` or `complex`. By default it is complex if it meets complex data, unless something needs it real.
            A NumPy dtype such as `np.float32` also counts towards the problem's precision, like an array.
        symmetric: Whether it equals its transpose over the last two axes, exactly. It is then real by default.
        hermitian: The same for the conjugate transpose. It is then complex by default.

    Example:
        >>> x = Variable("x", 3)
        >>> 2 * x - 1
        2 * x - 1
    """

    def __init__(
        self,
        name: str,
        shape: Integers = (),
        dtype: DTypeLike | None = None,
        *,
        symmetric: bool = False,
        hermitian: bool = False,
    ) -> None:
        if not isinstance(name, str):
            raise TypeError(f"a variable takes its name first, as in Variable('x', 3), not {name!r:.60}")
        with blaming(f"variable {name!r}"):
            sizes = tuple(as_integer(size, "a size", least=1) for size in as_integers(shape, "a size"))
            if dtype is not None and not jnp.issubdtype(dtype, jnp.inexact):
                raise TypeError(f"it must be real or complex, not {np.dtype(dtype)}: there are no integer variables")
            if (symmetric or hermitian) and (len(sizes) < 2 or sizes[-1] != sizes[-2]):
                raise ValueError(f"only a square matrix can be symmetric or Hermitian, not the shape {sizes}")
            if symmetric and hermitian:
                raise ValueError("it is either symmetric or Hermitian; a real symmetric matrix is both")
        dtype = (complex if hermitian else float if symmetric else None) if dtype is None else dtype
        symmetry: Any = "hermitian" if hermitian else "symmetric" if symmetric else None
        unknown = Unknown(
            name,
            sizes,
            None if dtype is None else is_complex(dtype),
            symmetry if sizes[-1:] != (1,) or hermitian else None,
        )
        has_precision = not (dtype is None or dtype is float or dtype is complex)
        precisions = frozenset([real_dtype(dtype)] if has_precision else [])
        super().__init__(AffineMap(sizes, {unknown: Identity()}, None, precisions, bool(unknown.is_complex)))
        self.name = name


def concatenate(expressions: Sequence[Operand], axis: int = 0) -> Expression:
    """Expressions and constants joined along an axis, as by `np.concatenate`. A scalar counts as a vector of one.

    Example:
        >>> t, x = Variable("t", ()), Variable("x", 3)
        >>> concatenate([t, 2 * x]).shape
        (4,)
    """
    return _expression(_concatenated([part.reshaped(part.shape or (1,)) for part in map(as_affine, expressions)], axis))


def block(blocks: Sequence[Any]) -> Expression:
    """Expressions and constants assembled from nested lists, as by `np.block`.

    Example:
        >>> t, x = Variable("t"), Variable("x", (3, 1))
        >>> block([[np.eye(3), x], [x.T, t]]).shape
        (4, 4)
    """

    def depths(node: Any) -> set[int]:
        return {1 + depth for item in node for depth in depths(item)} if isinstance(node, list) else {0}

    if len(found := depths(blocks)) != 1 or found == {0}:
        raise ValueError("block takes lists that are nested equally deep, as in [[A, B], [C, D]]")
    parts, depth = jax.tree.map(as_affine, blocks, is_leaf=lambda node: not isinstance(node, list)), found.pop()
    ndim = max(depth, *(len(part.shape) for part in jax.tree.leaves(parts)))

    def assembled(node: Any, axis: int) -> AffineMap:
        if isinstance(node, list):
            return _concatenated([assembled(item, axis + 1) for item in node], axis)
        return node.reshaped((1,) * (ndim - len(node.shape)) + node.shape)

    return _expression(assembled(parts, -depth))


def _concatenated(parts: Sequence[AffineMap], axis: int) -> AffineMap:
    (axis,) = resolve_axes((as_integer(axis, "axis"),), len(parts[0].shape)) if parts else (0,)
    if len({(len(part.shape), *part.shape[:axis], *part.shape[axis + 1 :]) for part in parts}) != 1:
        raise ValueError(f"the shapes {[part.shape for part in parts]} cannot be joined along axis {axis}")
    return joined(parts, axis)


def _expression(whole: AffineMap) -> Expression:
    if not whole.operators:
        raise TypeError("joining needs at least one expression; join constants with NumPy or JAX")
    operators = {x: merged(linear, x, whole.shape) for x, linear in whole.operators.items()}
    return _Derived(dataclasses.replace(whole, operators=operators))


def _hermitian_part(affine: AffineMap) -> AffineMap:
    """That of a multiple of a Hermitian variable leaves the variable bare, so that a cone can be its domain."""
    (x, linear), *others = affine.operators.items()
    is_hermitian = x.symmetry == "hermitian" or (x.symmetry == "symmetric" and not x.is_complex)
    is_multiple = isinstance(linear, Diagonal) and not (np.ndim(linear.values) or jnp.iscomplexobj(linear.values))
    whole = affine.then(HermitianPart())
    return (
        dataclasses.replace(whole, operators=affine.operators) if is_hermitian and is_multiple and not others else whole
    )


class Term(_Formula):
    """A convex function of variables: a sum of functions of expressions, a scalar expression and a constant.

    Terms add and scale. `term <= number` is a constraint, as is `term <= scalar expression`. The negative of a term is
    concave, and can be maximised or bounded from below.

    Example:
        >>> x = Variable("x", 3)
        >>> 2 * F.L1Norm()(x - 1) + x[0]
        L1Norm(2)(x - 1) + x[0]
    """

    __hash__ = Symbolic.__hash__

    def __init__(self, atoms: tuple[Atom, ...], affine: AffineMap, subtracted: tuple[Atom, ...] = ()) -> None:
        self._atoms, self._map, self._subtracted = atoms, affine, subtracted

    @property
    def shape(self) -> Shape:
        """A term is a scalar."""
        return ()

    def __repr__(self) -> str:
        has_rest = bool(self._map.operators) or self._map.offset is not None
        return sum_text([*map(str, self._atoms), *([str(self._map)] * has_rest), *(f"-{a}" for a in self._subtracted)])

    def __pos__(self) -> Term:
        return self

    def __add__(self, other: Operand) -> Term:
        other = as_term(other)
        return Term(self._atoms + other._atoms, self._map + other._map, self._subtracted + other._subtracted)

    def __radd__(self, other: Operand) -> Term:
        return as_term(other) + self

    def __sub__(self, other: Operand) -> Term:
        return self + -as_term(other)

    def __rsub__(self, other: Operand) -> Term:
        return -self + other

    def __neg__(self) -> Term:
        return self * -1.0

    @own_settings()
    def __mul__(self, weight: Numeric) -> Term:
        _refuse_product(self, weight)
        factor = as_affine(weight)
        if factor.shape or factor.is_complex:
            raise TypeError(f"`{self}` is scaled by one real number; pass an array as the function's own weight")
        affine = self._map.then(Diagonal(weight := 1.0 * factor.offset))
        if is_traced(weight) or not weight < 0:
            return Term(_scaled(self._atoms, weight), affine, _scaled(self._subtracted, weight))
        linear, others = ([atom for atom in self._atoms if atom.is_linear == kind] for kind in (True, False))
        return Term(_scaled(linear, weight) + _scaled(self._subtracted, -weight), affine, _scaled(others, -weight))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Numeric) -> Term:
        _refuse_product(self, divisor)
        return self * _reciprocal(as_affine(divisor).offset, self)

    def __le__(self, bound: Operand) -> Constraint:
        return Sublevel(self - bound)

    def __ge__(self, bound: Operand) -> Constraint:
        return Sublevel(bound - self)

    def __eq__(self, other: Operand) -> NoReturn:
        raise TypeError(f"fixing the value of `{self}` is not convex; bound it above with <=, or equate expressions")

    def _under_function(self, function: Function) -> NoReturn:
        raise TypeError(
            f"{type(function).__name__} takes an affine expression, not the term `{self}`; "
            "bound the term by a new variable, as in `term <= t`, and use that"
        )

    def _under_operator(self, operator: Operator) -> NoReturn:
        raise TypeError(f"{type(operator).__name__} takes an affine expression, not the term `{self}`")


class Constraint:
    """What `==`, `<=`, `>=` and `within` make of expressions and terms. Pass it to `minimize`."""

    def __bool__(self) -> NoReturn:
        raise TypeError(
            f"the constraint `{self}` is neither true nor false. Python reads a chain such as `0 <= x <= 1` with "
            "`and`, which would drop one side: list the two constraints, as in [0 <= x, x <= 1]"
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Constraint):
    """The left side less the right one is 0, at most 0 or at least 0, for the senses 0, +1 and −1."""

    difference: AffineMap
    sense: int

    def __repr__(self) -> str:
        return f"{self.difference} {('==', '<=', '>=')[self.sense]} 0"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Membership(Constraint):
    """The atom's argument lies in its function, which is a set. The `sense` is +1 for << and −1 for >>."""

    atom: Atom
    sense: int = 0

    def __repr__(self) -> str:
        return membership_text(self.atom.function, str(self.atom.argument))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sublevel(Constraint):
    """The term is at most 0."""

    term: Term

    def __post_init__(self) -> None:
        for atom in self.term._subtracted:
            raise TypeError(
                f"bounding `{atom}` from below is not convex; a convex term can be bounded only above, by <="
            )

    def __repr__(self) -> str:
        return f"{self.term} <= 0"


def _scaled(atoms: Sequence[Atom], weight: Numeric) -> tuple[Atom, ...]:
    return tuple(atom.scaled(weight) for atom in atoms)


def as_affine(value: Operand) -> AffineMap:
    if isinstance(value, Expression):
        return value._map
    if isinstance(value, Function | Operator):
        raise TypeError(f"{type(value).__name__} is not applied to anything; call it on an expression, as in f(x)")
    if isinstance(value, Term | Constraint):
        raise TypeError(f"expected an affine expression or a constant, not `{value}`")
    if isinstance(value, list | tuple) and any(isinstance(leaf, Symbolic) for leaf in jax.tree.leaves(value)):
        raise TypeError("a list of expressions is not an expression; join them with jadmm.concatenate")
    return AffineMap.constant(value)


def as_term(value: Operand) -> Term:
    """A term from a term, a scalar expression or a number."""
    if isinstance(value, Term):
        return value
    affine = as_affine(value)
    if affine.size != 1:
        raise ValueError(
            f"a term is a scalar, but `{affine}` has shape {affine.shape}; "
            "use .sum(), or apply a function such as F.L1Norm() to it"
        )
    if affine.is_complex:
        raise TypeError(f"a term is real, but `{affine}` is complex; use its .real")
    return Term((), affine.reshaped(()))


def _refuse_product(formula: _Formula, other: object) -> None:
    if isinstance(other, Symbolic):
        raise TypeError(
            f"a product or quotient of `{formula}` and `{other}` is not convex by these rules, as both hold variables; "
            "one side must be constant. For ½xᵀPx use F.Quadratic(P)(x), and for ½‖x‖² use F.SquaredL2Norm()(x)"
        )


def _reciprocal(divisor: Numeric, formula: _Formula) -> Numeric:
    if not is_traced(divisor) and not np.all(divisor):
        raise ZeroDivisionError(f"`{formula}` is divided by zero")
    return 1.0 / divisor

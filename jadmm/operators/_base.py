"""The operator interface, with the diagonal maps, sums and products that its arithmetic needs."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    Checked,
    Numeric,
    PyTree,
    Shape,
    Symbolic,
    as_array,
    as_parameter,
    assign,
    cast,
    converted,
    like,
    own_settings,
    zeros,
)
from jadmm._linalg import Gram
from jadmm._parallel import per_device
from jadmm.operators import _forms


class Operator(Checked):
    """A linear map. `op(x)` applies it to an array or an expression.

    `c * op`, `a + b`, `a - b` and `a @ b` are operators again.

    Example:
        >>> op = 2 * ops.Difference() @ ops.Select([0, 2]) - ops.Matrix([[1.0, 0.0, 0.0]])
        >>> op([1.0, 5.0, 4.0]).tolist()
        [5.0]
    """

    __array_ufunc__ = None  # so that `numpy_scalar * op` reaches `__rmul__`

    @own_settings()
    def __call__(self, x: PyTree) -> Numeric:
        return x._under_operator(self) if isinstance(x, Symbolic) else self._apply(as_array(x))

    @own_settings()
    def __mul__(self, weight: Numeric) -> Operator:
        weight = as_parameter(weight)
        if jnp.ndim(weight):
            raise TypeError("an operator is scaled by a scalar; for an array use ops.Diagonal(weights) @ op")
        return self._scaled(weight)

    __rmul__ = __mul__

    def __truediv__(self, weight: Numeric) -> Operator:
        return self * (1 / as_parameter(weight))

    @own_settings()
    def __neg__(self) -> Operator:
        return self._scaled(-1.0)

    @own_settings()
    def __add__(self, other: Operator) -> Operator:
        if not isinstance(other, Operator):
            raise TypeError("`op + other` adds two operators; use ops.Matrix(A) or c * ops.Identity() for the other")
        if isinstance(self, Diagonal) and isinstance(other, Diagonal):
            return Diagonal(self.values + other.values)
        return Sum(tuple(term for part in (self, other) for term in (part.terms if isinstance(part, Sum) else [part])))

    def __sub__(self, other: Operator) -> Operator:
        return self + -other

    @own_settings()
    def __matmul__(self, other: Operator) -> Operator:
        if not isinstance(other, Operator):
            raise TypeError("`op @ other` composes two operators; apply one with `op(x)`")
        if isinstance(other, Diagonal) and not jnp.ndim(other.values) and not jnp.iscomplexobj(other.values):
            return self._scaled(other.values)
        return other._scaled(self.values) if isinstance(self, Diagonal) else Product(self, other)

    def _apply(self, x: Array) -> Array:
        raise NotImplementedError

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        """Aᴴy for the inner product Re⟨·,·⟩, for inputs like `source`. Callers cast the result."""
        # Unlike `linear_transpose`, `vjp` accepts every linear function, those with `scan` included.
        image, pull = jax.vjp(self._apply, zeros(source))
        return pull(cast(y.conj(), image.dtype))[0].conj()

    def _source_shape(self, target: Shape) -> Shape | None:
        """The input shape that gives outputs of shape `target`, if there is only one."""
        return None

    def _bind(self, source: ShapeDtypeStruct) -> Operator:
        """This operator for inputs like `source`, with its callables traced."""
        return self

    def _scaled(self, weights: Numeric) -> Operator:
        """diag(weights) · A."""
        return Product(Diagonal(weights), self)

    @property
    def _has_columns(self) -> bool:
        """Whether it starts with a dense matrix, so that `_columns` costs as little as the columns that it keeps."""
        return False

    def _columns(self, indices: Array) -> Operator:
        """This operator on the given entries of a vector."""
        raise NotImplementedError

    def _form(self, source: ShapeDtypeStruct) -> _forms.Form | None:
        """This map as an entrywise, fibrewise or circulant one, if it is one."""
        return None

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        """The structure of Aᴴ diag(weights) A, if it has any. `weights` ≥ 0 broadcast against the output."""
        form = self._form(source)
        return None if form is None else form.gram(source, weights)

    def _cogram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        """The structure of A diag(weights) Aᴴ, if it has any. `weights` ≥ 0 broadcast against the input."""
        form = None if turns_complex(self, source) else self._form(source)
        return None if form is None else form.adjoint().gram(target_of(self, source), weights)

    def _congruent(self, gram: Gram, source: ShapeDtypeStruct) -> Gram | None:
        """The structure of Aᴴ · gram · A for a `gram` that is not diagonal, where no form gives it."""
        return None


@jax.jit
@per_device
def _apply(operator: Operator, x: Array) -> Array:
    return operator._apply(x)


def target_of(operator: Operator, source: ShapeDtypeStruct) -> ShapeDtypeStruct:
    """The shape and dtype of the operator's output."""
    return like(_apply.eval_shape(operator, source))


def adjoint(operator: Operator, y: Array, source: ShapeDtypeStruct) -> Array:
    """Aᴴy with the dtype of `source`; for a real variable that is the real part."""
    return cast(operator._adjoint(y, source), source.dtype)


class Diagonal(Operator):
    """`values * x`, elementwise. A scalar gives a multiple of the identity.

    Example:
        >>> ops.Diagonal([1.0, 2.0])([3.0, 4.0]).tolist()
        [3.0, 8.0]
    """

    values: Numeric = converted(as_parameter)

    def _apply(self, x: Array) -> Array:
        if jnp.broadcast_shapes(jnp.shape(self.values), x.shape) != x.shape:
            raise ValueError(f"entries of shape {jnp.shape(self.values)} do not fit a variable of shape {x.shape}")
        return jnp.broadcast_to(self.values, x.shape) * x

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        return jnp.broadcast_to(jnp.conj(self.values), y.shape) * y

    def _source_shape(self, target: Shape) -> Shape:
        return target

    def _scaled(self, weights: Numeric) -> Operator:
        return Diagonal(weights * self.values)

    def _form(self, source: ShapeDtypeStruct) -> _forms.Form:
        return _forms.Entrywise(self.values)


class Identity(Diagonal):
    """`x` itself.

    Example:
        >>> (ops.Identity() - ops.Diagonal([1.0, 2.0]))([3.0, 4.0]).tolist()
        [0.0, -4.0]
    """

    def __init__(self) -> None:
        assign(self, values=1.0)


def turns_complex(operator: Operator, source: ShapeDtypeStruct) -> bool:
    """Whether a real input gives a complex output, in which case AᴴA is not the complex formula's."""
    return jnp.iscomplexobj(target_of(operator, source)) and not jnp.iscomplexobj(source)


class Product(Operator):
    """`outer(inner(x))`."""

    outer: Operator
    inner: Operator

    def _apply(self, x: Array) -> Array:
        return self.outer._apply(self.inner._apply(x))

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        return self.inner._adjoint(adjoint(self.outer, y, target_of(self.inner, source)), source)

    def _source_shape(self, target: Shape) -> Shape | None:
        middle = self.outer._source_shape(target)
        return None if middle is None else self.inner._source_shape(getattr(middle, "shape", middle))

    def _bind(self, source: ShapeDtypeStruct) -> Operator:
        inner = self.inner._bind(source)
        return Product(self.outer._bind(target_of(inner, source)), inner)

    def _scaled(self, weights: Numeric) -> Operator:
        return Product(self.outer._scaled(weights), self.inner)

    @property
    def _has_columns(self) -> bool:
        return self.inner._has_columns

    def _columns(self, indices: Array) -> Operator:
        return Product(self.outer, self.inner._columns(indices))

    def _form(self, source: ShapeDtypeStruct) -> _forms.Form | None:
        outer = self.outer._form(target_of(self.inner, source))
        return _forms.compose(outer, self.inner._form(source), source.ndim)

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        outer = self.outer._gram(target_of(self.inner, source), weights)
        if outer is None:
            return super()._gram(source, weights)
        gram = self.inner._gram(source, outer.diagonal) if outer.is_diagonal else self.inner._congruent(outer, source)
        return gram or super()._gram(source, weights)

    def _cogram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        inner, middle = self.inner._cogram(source, weights), target_of(self.inner, source)
        if inner is not None and inner.is_diagonal:
            return self.outer._cogram(middle, inner.diagonal) or super()._cogram(source, weights)
        outer = self.outer._cogram(middle) if isinstance(self.outer, Diagonal) else None
        if inner is not None and outer is not None and outer.is_scalar:
            return inner.scaled(outer.diagonal)
        return super()._cogram(source, weights)


class Sum(Operator):
    """The sum of the `terms`, each applied to x."""

    terms: tuple[Operator, ...]

    def _apply(self, x: Array) -> Array:
        first, *others = (term._apply(x) for term in self.terms)
        for other in others:
            if first.shape != other.shape:
                raise ValueError(f"operators with the output shapes {first.shape} and {other.shape} cannot be added")
        return sum(others, first)

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        return functools.reduce(jnp.add, (adjoint(term, y, source) for term in self.terms))

    def _source_shape(self, target: Shape) -> Shape | None:
        return next((shape for term in self.terms if (shape := term._source_shape(target)) is not None), None)

    def _bind(self, source: ShapeDtypeStruct) -> Operator:
        return Sum(tuple(term._bind(source) for term in self.terms))

    def _form(self, source: ShapeDtypeStruct) -> _forms.Form | None:
        return functools.reduce(lambda a, b: _forms.add(a, b, source), (term._form(source) for term in self.terms))

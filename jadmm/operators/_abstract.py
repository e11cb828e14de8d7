"""The base class of users' operators, which turns their public methods into the hooks that solvers call."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Extension, Numeric, Shape, cast, complex_dtype, real_dtype
from jadmm._linalg import Gram
from jadmm.operators._base import Operator, adjoint, target_of
from jadmm.operators._forms import LONGEST_DENSE_AXIS, Fibrewise, Form
from jadmm.operators._structure import Structure, as_gram


class AbstractOperator(Operator, Extension):
    """The base class for a linear map x ↦ Ax of your own. Define `apply`; the other methods are optional.

    Annotated attributes are the constructor's arguments. They are data, unless declared with `jadmm.static()`.
    Solvers trust `adjoint` and `gram`, so test them with `jadmm.check_adjoint`.

    Example:
        >>> class Roll(ops.AbstractOperator):
        ...     shift: int = jadmm.static()
        ...
        ...     def apply(self, x):
        ...         return jnp.roll(x, self.shift)
        ...
        ...     def gram(self, source):
        ...         return ops.Structure.diagonal(1.0)
        >>> Roll(1)([1.0, 2.0, 3.0]).tolist()
        [3.0, 1.0, 2.0]
    """

    def apply(self, x: Array) -> Array:
        """Ax, as one array."""
        raise NotImplementedError

    def adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        """Aᴴy, for inputs with the shape and dtype of `source`. By default autodiff gives it."""
        return super()._adjoint(y, source)

    def source_shape(self, target: Shape) -> Shape | None:
        """The input shape that gives outputs of the shape `target`. With None, a block may need `shape=`."""
        return None

    def gram(self, source: ShapeDtypeStruct) -> Structure | None:
        """The structure of AᴴA for inputs like `source`, or None if it has none."""
        return None

    def __post_init__(self) -> None:
        if not self._defines("apply", AbstractOperator):
            raise TypeError(f"{type(self).__name__} must define apply(self, x)")
        super().__post_init__()

    def _apply(self, x: Array) -> Array:
        image = self.apply(x)
        if not isinstance(image, jax.Array):
            raise TypeError(f"{type(self).__name__}.apply must return one JAX array, not {type(image).__name__}")
        return cast(image, complex_dtype(x.dtype) if jnp.iscomplexobj(image) else real_dtype(x.dtype))

    def _adjoint(self, y: Array, source: ShapeDtypeStruct) -> Array:
        x = self.adjoint(y, source)
        if jnp.shape(x) != source.shape:
            raise ValueError(f"{type(self).__name__}.adjoint returns shape {jnp.shape(x)}, not {source.shape}")
        return x

    def _source_shape(self, target: Shape) -> Shape | None:
        return self.source_shape(target)

    def _bind(self, source: ShapeDtypeStruct) -> Operator:
        # Mistakes in shapes then show when the problem is built, where the error names the block.
        target = target_of(self, source)
        jax.eval_shape(lambda y: (self._adjoint(y, source), self._declared_gram(source)), target)
        return self

    def _declared_gram(self, source: ShapeDtypeStruct) -> Gram | None:
        return as_gram(self.gram(source), source, f"{type(self).__name__}.gram")

    def _gram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        if jnp.ndim(weights):
            return super()._gram(source, weights)
        gram = self._declared_gram(source)
        return gram and gram.scaled(weights)

    def _cogram(self, source: ShapeDtypeStruct, weights: Numeric = 1.0) -> Gram | None:
        gram, target = self._declared_gram(source), target_of(self, source)
        is_square = (target.size, target.dtype) == (source.size, source.dtype)
        if gram and gram.is_scalar and is_square and not jnp.ndim(weights):  # a multiple of a unitary map
            return gram.scaled(weights)
        return super()._cogram(source, weights)

    def _form(self, source: ShapeDtypeStruct) -> Form | None:
        """The matrix of a map between real vectors with a dense factor. Weighted rows need it, and AᴴA lacks it."""
        gram, target = self._declared_gram(source), target_of(self, source)
        if (
            gram is None
            or not gram.factors
            or any(side.ndim != 1 or jnp.iscomplexobj(side) for side in (source, target))
        ):
            return None
        if source.size * target.size > max(gram.factors[0].matrix.size, LONGEST_DENSE_AXIS**2):
            return None
        scaling = jnp.eye(min(source.size, target.size), dtype=source.dtype)
        if target.size < source.size:
            return Fibrewise(jax.vmap(lambda y: adjoint(self, y, source))(scaling), 0)
        return Fibrewise(jax.vmap(self._apply, out_axes=1)(scaling), 0)

"""Constant, linear and least-squares functions."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm import _linalg
from jadmm._core import (
    Numeric,
    PyTree,
    Requirements,
    Shape,
    as_array,
    as_parameter,
    assign,
    cast,
    converted,
    epsilon,
    inner,
    is_sparse,
    like,
    own_settings,
    real_dtype,
    replace,
    static,
)
from jadmm._linalg import LARGEST_FORMED, Factor, Gram, along, diagonalise
from jadmm.functions._base import Function
from jadmm.functions._curvature import is_indefinite, symmetric_product
from jadmm.functions._helpers import fit, zero_for
from jadmm.functions._iterative import definite_solve, self_adjoint_solve
from jadmm.operators._base import Diagonal, Operator, adjoint
from jadmm.operators._callable import as_operator
from jadmm.operators._indexing import Mask
from jadmm.operators._sparse import Sparse
from jadmm.operators._types import Data


class Zero(Function):
    """0 everywhere: a free variable.

    Example:
        >>> F.Zero().prox([1.0, 2.0]).tolist()
        [1.0, 2.0]
    """

    _is_elementwise = _is_smooth = _is_quadratic = _is_indicator = _is_homogeneous = _is_absolute = True

    def _value(self, x: Array) -> Array:
        return zero_for(x)

    def _prox(self, v: Array, step: Numeric) -> Array:
        return v

    def _hessian(self, source: ShapeDtypeStruct) -> Gram:
        return Gram()


class Linear(Function):
    """Re⟨c, x⟩.

    Example:
        >>> F.Linear([1.0, -1.0]).prox([0.0, 0.0], 2.0).tolist()
        [-2.0, 2.0]
    """

    c: Numeric = converted(as_parameter)
    _is_elementwise = _is_smooth = _is_quadratic = _is_homogeneous = _is_isotropic = True

    def _coefficients(self, x: Array) -> Array:
        return fit(self.c if jnp.iscomplexobj(x) else self.c.real, x)

    def _value(self, x: Array) -> Array:
        return inner(self._coefficients(x), x)

    def _prox(self, v: Array, step: Numeric) -> Array:
        return v - step * self._coefficients(v)

    def _shape(self) -> Shape | None:
        return jnp.shape(self.c) or None

    def _hessian(self, source: ShapeDtypeStruct) -> Gram:
        return Gram()


def _as_square(value: Data) -> Array | Sparse:
    is_large = is_sparse(value) and len(value.shape) == 2 and len(set(value.shape)) == 1  # type: ignore[union-attr]
    if is_large and value.shape[0] > LARGEST_FORMED:  # type: ignore[union-attr]
        return Sparse(value)  # type: ignore[arg-type]
    matrix = value if isinstance(value, Sparse) else as_array(value)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"it must be a square matrix, not of shape {matrix.shape}")
    return matrix


@jax.custom_jvp
def _half_form(matrix: Array, x: Array) -> Array:
    """½ xᴴMx for a Hermitian M. Autodiff does not know that, and would multiply by both M and Mᴴ."""
    return inner(x, matrix @ x) / 2


@_half_form.defjvp
@own_settings()
def _half_form_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (matrix, x), (change, move) = primals, tangents
    image = matrix @ x
    return inner(x, image) / 2, inner(move, image) + inner(x, change @ x) / 2


class Quadratic(Function):
    """½ xᴴPx + Re⟨q, x⟩, for a vector x and a positive semidefinite matrix P. A large sparse P stays sparse.

    Example:
        >>> F.Quadratic([[1.0, 0.0], [0.0, 3.0]], [2.0, 0.0]).prox([4.0, 4.0], 1.0).round(4).tolist()
        [1.0, 1.0]
    """

    P: Any = converted(_as_square)  # an array or a `Sparse` once converted; this type is also the argument's
    q: Numeric = converted(as_parameter, default=0.0)
    _precision: float = static(default=0.0, init=False, repr=False)  # of P as it came, before any cast
    _is_smooth = _is_quadratic = True

    def __post_init__(self) -> None:
        given = getattr(self.P, "dtype", None)
        super().__post_init__()
        dtype = self.P.values.dtype if isinstance(self.P, Sparse) else self.P.dtype
        assign(self, _precision=epsilon(np.float64 if given in (np.float64, np.complex128) else dtype))

    def _requirements(self) -> Requirements:
        yield ~is_indefinite(self.P, self._precision), "P is not positive semidefinite"

    def _require_fit(self, x: Array | ShapeDtypeStruct) -> None:
        if x.shape != self.P.shape[:1]:
            advice = "; for a sum over its rows use F.Batched(F.Quadratic(P))" * (x.shape[-1:] == self.P.shape[:1])
            raise ValueError(f"P of shape {self.P.shape} does not fit a variable of shape {x.shape}{advice}")

    def _matrix(self, x: Array | ShapeDtypeStruct) -> Array:
        self._require_fit(x)
        return cast((self.P + _linalg.hermitian(self.P)) / 2, x.dtype)

    def _value(self, x: Array) -> Array:
        self._require_fit(x)
        if isinstance(self.P, Sparse):
            return inner(x, cast(self.P._apply(x), x.dtype)) / 2 + Linear(self.q)._value(x)
        return _half_form(self._matrix(x), x) + Linear(self.q)._value(x)

    def _prox(self, v: Array, step: Numeric) -> Array:
        if isinstance(self.P, Sparse):
            self._require_fit(v)

            def multiply(x: Array) -> Array:
                return x + step * symmetric_product(self.P, x)

            iterate = functools.partial(definite_solve, multiply, tolerance=10 * epsilon(v.dtype))
            return self_adjoint_solve(multiply, Linear(self.q)._prox(v, step), iterate)
        matrix = self._matrix(v)
        values, vectors = _linalg.eigh(jax.lax.stop_gradient(matrix))
        gains = 1 / (1 + jax.lax.stop_gradient(step) * jnp.maximum(values, 0))

        def solve(x: Array) -> Array:
            return vectors @ (gains * _linalg.adjoint_product(vectors, x))

        return self_adjoint_solve(lambda x: x + step * (matrix @ x), Linear(self.q)._prox(v, step), solve)

    def _shape(self) -> Shape:
        return self.P.shape[:1]

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        if isinstance(self.P, Sparse):
            return None
        return Gram(factors=(Factor(_linalg.square_root(jax.lax.stop_gradient(self._matrix(source))), 0),))


class LeastSquares(Function):
    """½‖Ax − b‖², for a scalar, a dense or sparse matrix, an operator or a linear callable A.

    Example:
        >>> F.LeastSquares([[1.0, 0.0], [0.0, 0.0]], [4.0, 0.0]).prox([0.0, 3.0], 1.0).round(4).tolist()
        [2.0, 3.0]
    """

    A: Any = converted(as_operator)  # an `Operator` once converted; this type is also the argument's
    b: Array = converted(as_array)
    _is_smooth = _is_quadratic = _is_never_negative = _is_radial_by_entry = True

    def _misfit(self, x: Array) -> Array:
        image = self.A._apply(x)
        if image.shape != self.b.shape:
            raise ValueError(f"A·x has shape {image.shape} but b has shape {self.b.shape}")
        return image - self.b

    def _value(self, x: Array) -> Array:
        misfit = self._misfit(x)
        return inner(misfit, misfit) / 2

    def _prox(self, v: Array, step: Numeric) -> Array:
        gram = self.A._gram(like(v))
        is_dense = gram is not None and gram.is_diagonalisable and len(gram.factors) == 1
        return (_prox_by_svd if is_dense else _prox_by_normal_equations)(self, v, step)

    def _residual(self, x: Array, v: Array, step: Numeric) -> Array:
        """What vanishes when `x` is the prox at `v`."""
        return (x - v) + step * adjoint(self.A, self._misfit(x), like(v))

    def _shape(self) -> Shape | None:
        return self.A._source_shape(self.b.shape)

    def _bind(self, source: PyTree) -> Function:
        return replace(self, A=self.A._bind(source))

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        return self.A._gram(source)

    @property
    def _is_elementwise(self) -> bool:
        return isinstance(self.A, Diagonal | Mask)

    @property
    def _is_isotropic(self) -> bool:
        return isinstance(self.A, Diagonal) and not jnp.ndim(self.A.values)

    @property
    def _least_squares_operator(self) -> Operator:
        return self.A


def _prox_by_normal_equations(function: LeastSquares, v: Array, step: Numeric) -> Array:
    """Solve (I + step · AᴴA) x = v + step · Aᴴb, by the structure of AᴴA or else by conjugate gradients."""
    operator, source = function.A, like(v)
    gram = operator._gram(source)

    def multiply(x: Array) -> Array:
        return x + step * adjoint(operator, operator._apply(x), source)

    if gram is not None and gram.is_diagonal:
        return v - function._residual(v, v, step) / cast(1 + step * gram.diagonal, real_dtype(v.dtype))
    if gram is not None and gram.is_diagonalisable:
        solve = functools.partial(diagonalise(jax.lax.stop_gradient(gram), source).solve, step, 1)
    else:
        solve = functools.partial(definite_solve, multiply, tolerance=epsilon(v.dtype) ** 0.55)

    def refine(_: Array, x: Array) -> Array:
        return x - self_adjoint_solve(multiply, function._residual(x, v, step), lambda y: cast(solve(y), v.dtype))

    # A long step magnifies rounding in the null space of A, which the second pass removes.
    return jax.lax.fori_loop(0, 2, refine, v)


@jax.custom_jvp
def _prox_by_svd(function: LeastSquares, v: Array, step: Numeric) -> Array:
    """The prox for a dense factor of AᴴA, without squaring its condition number."""
    gram = function.A._gram(like(v))
    (factor,) = gram.factors
    _, values, basis = _linalg.svd(factor.matrix)
    # The move from v has no part in the null space of A, so whatever shows there is rounding.
    rest = jnp.where(gram.diagonal > 0, 1 / (1 + step * gram.diagonal), 0)
    is_null = values <= 4 * epsilon(values.dtype) * values[0]
    weighted = jnp.where(is_null, 0, 1 / (1 + step * (values**2 + gram.diagonal)) - rest)[:, None] * basis

    def refine(_: Array, x: Array) -> Array:
        residual = function._residual(x, v, step)
        within = along(weighted, along(basis, residual, factor.axis), factor.axis, adjoint=True)
        return x - cast(rest * residual + within, v.dtype)

    return jax.lax.fori_loop(0, 2, refine, v)


@_prox_by_svd.defjvp
@own_settings()
def _prox_by_svd_jvp(
    primals: tuple[LeastSquares, Array, Numeric], tangents: tuple[LeastSquares, Array, Numeric]
) -> tuple[Array, Array]:
    return _prox_by_svd(*primals), jax.jvp(_prox_by_normal_equations, primals, tangents)[1]

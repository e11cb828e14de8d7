"""Sums of an objective's terms that have a closed-form prox. Yu, "On decomposing the proximal map"."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, Packing, PyTree, assign, cast, gradient, like, replace, safe_sqrt
from jadmm._linalg import Gram, total
from jadmm.functions._base import Function, Prox, Scaled, Weighted
from jadmm.functions._calculus import PlusSmooth
from jadmm.functions._conic import Conic, conic_sum
from jadmm.functions._groups import GroupNorm, L21Norm
from jadmm.functions._norms import L1Norm, L2Norm, SquaredL2Norm
from jadmm.functions._ordered import TotalVariation1D
from jadmm.functions._quadratic import LeastSquares
from jadmm.functions._separable import Separable
from jadmm.operators import Diagonal, Identity, Operator, Reshape, Stack
from jadmm.operators._base import Product


class Squares(NamedTuple):
    """½ Σ_j weight_j · |operator(x) − data|_j², for outputs like `target`. None stands for data that are 0."""

    weight: Numeric
    operator: Operator
    data: Array | None
    target: ShapeDtypeStruct

    @property
    def is_entrywise(self) -> bool:
        return isinstance(self.operator, Diagonal)


def sum_of_squares(terms: Sequence[Squares]) -> Function:
    """The simplest function that is their sum."""

    def fit(term: Squares) -> LeastSquares:
        data = cast(np.zeros(term.target.shape), term.target.dtype) if term.data is None else term.data
        return LeastSquares(term.operator, data)

    first, *others = terms
    if not others and isinstance(first.operator, Identity) and first.data is None:
        return SquaredL2Norm(first.weight)
    if not others and not jnp.ndim(first.weight):
        return Scaled(first.weight, fit(first))
    return WeightedSquares(tuple(SquaredL2Norm(term.weight) for term in terms), tuple(map(fit, terms)))


class WeightedSquares(Function):
    """Σ_k norms_k(A_k x − b_k), with the A_k and b_k of `fits`.

    Only the prox moves the weights' roots into the operators, as a root has no derivative at a weight of 0.
    """

    norms: tuple[SquaredL2Norm, ...]
    fits: tuple[LeastSquares, ...]
    _is_smooth = _is_quadratic = _is_never_negative = _is_radial_by_entry = True

    @property
    def _is_elementwise(self) -> bool:
        return all(fit._is_elementwise for fit in self.fits)

    @property
    def _is_isotropic(self) -> bool:
        return all(part._is_isotropic for part in (*self.norms, *self.fits))

    @property
    def _least_squares_operator(self) -> Operator:
        pairs = zip(self.norms, self.fits, strict=True)
        weighted = (Product(Diagonal(safe_sqrt(norm.weight)), fit.A) for norm, fit in pairs)
        return Stack(tuple(Product(Reshape(-1), part) for part in weighted))

    def _value(self, x: Array) -> Array:
        values = [norm._value(fit._misfit(x)) for norm, fit in zip(self.norms, self.fits, strict=True)]
        return sum(values[1:], values[0])

    def _prox(self, v: Array, step: Numeric) -> Array:
        if self._is_elementwise and (hessian := self._hessian(like(v))) is not None:
            return v - cast(step * gradient(self._value, v)[1] / (1 + step * hessian.diagonal), v.dtype)
        data = [(safe_sqrt(norm.weight) * fit.b).ravel() for norm, fit in zip(self.norms, self.fits, strict=True)]
        return LeastSquares(self._least_squares_operator, jnp.concatenate(data))._prox(v, step)

    def _bind(self, source: PyTree) -> Function:
        return replace(self, fits=tuple(fit._bind(source) for fit in self.fits))

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        return total(fit.A._gram(source, norm.weight) for norm, fit in zip(self.norms, self.fits, strict=True))


class PlusSquares(PlusSmooth):
    """f plus an elementwise quadratic, which is isotropic unless f is elementwise too."""

    function: Function
    squares: Function

    @property
    def _term(self) -> Function:
        return self.squares

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        hessian = self.squares._hessian(like(v))
        assert hessian is not None
        return prox(self.squares._prox(v, step), step / (1 + step * hessian.diagonal))

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return jnp.maximum(self.function._reach(source), self.squares._reach(source))


class InTurn(Function):
    """A sum of two norms whose prox is that of the second after that of the first."""

    first: Function
    second: Function
    _is_homogeneous = _is_never_negative = True

    @property
    def _is_real(self) -> bool:
        return self.first._is_real or self.second._is_real

    @property
    def _is_absolute(self) -> bool:
        return self.first._is_absolute and self.second._is_absolute

    @property
    def _allows_clipping(self) -> bool:
        return self.first._allows_clipping and isinstance(self.second, L1Norm)

    def _prepared(self, packing: Packing) -> Function:
        return InTurn(self.first._prepared(packing), self.second._prepared(packing))

    def _value(self, x: Array) -> Array:
        return self.first._value(x) + self.second._value(x)

    def _prox(self, v: Array, step: Numeric) -> Array:
        return self.second._prox(self.first._prox(v, step), step)

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return () if self.first._allows_clipping else self.second._step_axes(ndim)

    def _slope(self, x: Array) -> Array:
        return jnp.hypot(self.first._slope(x), self.second._slope(x))

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return self.first._reach(source)

    def _conic(self, x: Array) -> Conic:
        return conic_sum([self.first._conic(x), self.second._conic(x)])


def fused(one: Function, other: Function) -> Function | None:
    """Their sum as one function, or None if that has no closed-form prox."""
    if isinstance(one, L1Norm) and isinstance(other, L1Norm):
        return replace(one, weight=one.weight + other.weight)
    for first, second in ((one, other), (other, one)):
        if _keeps_subgradients(first, second):
            return InTurn(first, second)
    return None


def _keeps_subgradients(first: Function, second: Function) -> bool:
    """Whether every subgradient of `first` at a point is still one after the prox of `second` has moved the point."""
    if isinstance(second, L2Norm):  # it shrinks the whole point
        return isinstance(first, Weighted | InTurn) and first._is_homogeneous
    if isinstance(first, TotalVariation1D):  # an even threshold keeps the order of neighbours
        return isinstance(second, L1Norm) and not jnp.ndim(second.weight)
    return isinstance(first, L1Norm) and isinstance(second, L21Norm | GroupNorm)


class SideBySide(Separable):
    """Σ_k f_k(x_k), for the flat vector that joins arrays like its `parts`."""

    def __init__(self, functions: Sequence[Function], parts: Sequence[ShapeDtypeStruct]) -> None:
        super().__init__(list(functions))
        assign(self, parts=tuple(map(Packing.of, parts)))

    def _prepared(self, packing: Packing) -> Function:
        functions = tuple(function._prepared(part) for function, part in zip(self.functions, self.parts, strict=True))
        return replace(self, functions=functions)

"""The function interface. A subclass gives `_value` and `_prox`; the other hooks make solvers faster."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    Checked,
    Numeric,
    Packing,
    PyTree,
    Shape,
    Symbolic,
    as_parameter,
    cast,
    converted,
    divide,
    finite_or,
    flags,
    gradient,
    is_traced,
    like,
    noise,
    norm,
    own_settings,
    real_dtype,
    replace,
    typical_norm,
    zeros,
)
from jadmm._linalg import Gram
from jadmm._parallel import is_manual, per_device
from jadmm.functions._arguments import as_step, prepare
from jadmm.functions._conic import Conic
from jadmm.functions._helpers import rounding, scalar, zero_for
from jadmm.operators import Operator


class Function(Checked):
    """A closed convex function. `f(x)` is its value, `f.prox(v, step)` its prox, and `c * f` scales it."""

    __array_ufunc__ = None  # so that `numpy_scalar * f` reaches `__rmul__`

    @own_settings()
    def __call__(self, x: PyTree) -> Numeric:
        """The value at an array or a pytree of arrays, `inf` outside the domain. Of an expression it is a term."""
        if isinstance(x, Symbolic):
            return x._under_function(self)
        function, x, _ = prepare(self, x)
        value = cast(_evaluated(type(function)._value, function, x), real_dtype(x.dtype))
        # Inside a user's callable no solver sees this function's data, so bad traced values must show here.
        return value * jnp.where(jnp.logical_and(*flags(self)), 1, jnp.nan) if is_traced(self) else value

    @own_settings()
    def prox(self, v: PyTree, step: Numeric = 1.0) -> PyTree:
        """argmin over x of f(x) + ‖x − v‖² / (2·step), shaped like `v`.

        `step` is positive. It may be an array that varies between parts that the function treats apart.
        """
        function, v, packing = prepare(self, v)
        return packing.unpack(_evaluated(type(function)._prox, function, v, as_step(step, function, v)))

    @own_settings()
    def __mul__(self, weight: Numeric) -> Function:
        if isinstance(weight, Symbolic):
            raise TypeError(f"a function is applied to an expression by calling it, as in f({weight})")
        weight = as_parameter(weight)
        if jnp.ndim(weight) or jnp.iscomplexobj(weight):
            raise TypeError("a function is scaled by a real scalar; pass an array as the function's own weight")
        return self._scaled(weight)

    __rmul__ = __mul__

    def __add__(self, other: object) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__} is not applied to anything, so it cannot be added. Apply functions to "
            "expressions and add those: with x = jadmm.Variable('x', shape), write jadmm.minimize(f(x) + g(x))"
        )

    __radd__ = __add__

    def _value(self, x: Array) -> Array:
        raise NotImplementedError

    def _prox(self, v: Array, step: Numeric) -> Array:
        """`step` is a positive scalar, or, if `_is_elementwise`, may be an array shaped like `v`."""
        raise NotImplementedError

    @property
    def _is_indicator(self) -> bool:
        """Whether the function is 0 on a set and `inf` off it."""
        return False

    @property
    def _is_elementwise(self) -> bool:
        """Whether it is a sum of functions of one entry each."""
        return False

    @property
    def _is_smooth(self) -> bool:
        """Whether it is finite everywhere and `jax.grad` of `_value` is its continuous gradient."""
        return False

    @property
    def _is_real(self) -> bool:
        """Whether it is defined for real variables only."""
        return False

    @property
    def _is_homogeneous(self) -> bool:
        """Whether f(c·x) = c·f(x) for c > 0, as for norms and cones."""
        return False

    @property
    def _is_absolute(self) -> bool:
        """Whether it depends on the magnitudes of the entries alone."""
        return False

    @property
    def _is_radial(self) -> bool:
        """Whether it depends on ‖x‖₂ alone."""
        return False

    @property
    def _is_radial_by_entry(self) -> bool:
        """Whether, if it is elementwise, each term depends only on its entry's distance from some centre."""
        return self._is_absolute

    @property
    def _is_spectral(self) -> bool:
        """Whether it depends on the singular values of a matrix alone."""
        return False

    @property
    def _is_nuclear(self) -> bool:
        """Whether it is a multiple of the nuclear norm, whatever the matrix's shape."""
        return False

    @property
    def _is_isotropic(self) -> bool:
        """Whether it is a quadratic whose Hessian is a multiple of the identity."""
        return False

    @property
    def _is_never_negative(self) -> bool:
        """Whether f(x) ≥ 0 for all x."""
        return self._is_indicator

    @property
    def _is_one_interval(self) -> bool:
        """Whether it is a set that confines every entry to the same interval."""
        return False

    @property
    def _allows_clipping(self) -> bool:
        """Whether clipping all entries of its prox to one interval gives its prox on that interval."""
        return False

    @property
    def _has_exact_projection(self) -> bool:
        """Whether `_project` is exact, and so leaves every point of the domain as it is."""
        return all(part._has_exact_projection for part in self._operands)

    @property
    def _least_squares_operator(self) -> Operator | None:
        """A, if the function is a multiple of ½‖Ax − b‖²."""
        return None

    @property
    def _has_threshold(self) -> bool:
        """Whether it is an elementwise penalty that gives `_threshold`, and whose numbers broadcast to x."""
        return False

    @property
    def _threshold(self) -> Numeric:
        """For each entry, the largest gradient that it holds at 0."""
        raise NotImplementedError

    @property
    def _has_least_squares(self) -> bool:
        """Whether it holds a term ½‖Ax − b‖², whose Hessian has the squared condition number of A."""
        return self._least_squares_operator is not None or any(part._has_least_squares for part in self._operands)

    @property
    def _has_callable(self) -> bool:
        """Whether it holds a user's smooth callable, whose prox is iterative and whose domain is unknown."""
        return any(part._has_callable for part in self._operands)

    @property
    def _is_steep(self) -> bool:
        """Whether it grows exponentially, so that its slope at a distant point says nothing about its units."""
        return any(part._is_steep for part in self._operands)

    @property
    def _operands(self) -> list[Function]:
        """The functions that it is built from."""
        nodes = jax.tree.leaves(list(vars(self).values()), is_leaf=lambda node: isinstance(node, Function))
        return [node for node in nodes if isinstance(node, Function)]

    def _prepared(self, packing: Packing) -> Function:
        """This function for the one array that `packing` makes of a variable. The hooks below need it."""
        return self

    def _shape(self) -> Shape | None:
        """The variable's shape, if the function's data fix it."""
        return None

    def _bind(self, source: PyTree) -> Function:
        """This function for variables like `source`, with its callables traced."""
        return self

    def _scaled(self, weight: Numeric) -> Function:
        return Scaled(weight, self)

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        """The axes along which `_prox` accepts a step that varies (with length 1 on the others)."""
        return tuple(range(ndim)) if self._is_elementwise else ()

    @property
    def _is_quadratic(self) -> bool:
        """Whether it is a polynomial of degree two at most."""
        return False

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        """The structure of a quadratic function's Hessian, if it has any."""
        return None

    def _conic(self, x: Array) -> Conic:
        """The function as an interior-point method sees it. Raises NotImplementedError, with a name, if it cannot."""
        if not self._is_smooth:
            raise NotImplementedError(type(self).__name__)
        degree = 1 if self._is_homogeneous else 2 if self._is_quadratic else math.inf
        return Conic(self._value(x), (), degree, self._is_elementwise)

    def _project(self, v: Array) -> Array:
        """The nearest point of the closure of the set where the function is finite."""
        return v

    def _slope(self, x: Array) -> Array:
        """The rough size of a subgradient near `x`, or 0 if unknown. It only sets scales."""
        return typical_norm(gradient(self._value, x)[1])

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        """Roughly how far from 0 the function pulls its variable, or 0 if unknown. It only sets scales."""
        origin = zeros(source)
        nudge = jnp.finfo(source.dtype).tiny ** 0.25 * noise(source)
        return finite_or(divide(jnp.abs(self._value(origin)), self._slope(nudge)))

    def _memory(self, source: ShapeDtypeStruct) -> PyTree:
        """What `_warm_prox` carries from one call to the next."""
        return None

    def _warm_prox(self, v: Array, step: Numeric, memory: PyTree) -> tuple[Array, PyTree]:
        """The prox, with an error that vanishes as successive `v` converge, and the next memory."""
        return self._prox(v, step), memory


def _evaluated(hook: Callable[..., Array], function: Function, x: Array, *rest: Array) -> Array:
    if is_manual():  # `per_device` sees what a callable closes over only once it is traced
        function = function._bind(like(x))
    return per_device(hook)(function, x, *rest)


class Penalty(Function):
    """A finite function whose least value is f(0) = 0."""

    _is_never_negative = True

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return zero_for(source)


class Weighted(Penalty):
    """A penalty whose first argument is a non-negative weight."""

    weight: Numeric = converted(as_parameter, default=1.0)
    _non_negative = ("weight",)

    def _scaled(self, weight: Numeric) -> Function:
        return replace(self, weight=weight * self.weight)


def membership(function: Function, x: Array) -> Array:
    """0 if `x` is in the closed domain of `function`, and `inf` otherwise."""
    function, x = jax.lax.stop_gradient((function, x))
    inside = norm(function._project(x) - x) <= rounding(x.dtype) * norm(x)
    return jnp.where(inside, zero_for(x), jnp.inf)


class Indicator(Function):
    """The indicator of a closed convex set. A subclass gives `_project`."""

    _is_indicator = True

    def _value(self, x: Array) -> Array:
        return membership(self, x)

    def _prox(self, v: Array, step: Numeric) -> Array:
        return self._project(v)

    def _project(self, v: Array) -> Array:
        raise NotImplementedError

    def _slope(self, x: Array) -> Array:
        return zero_for(x)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return norm(self._project(zeros(source)))


def inherited(trait: str) -> Any:
    """A trait of a wrapper that is the named trait of its inner function."""
    return property(lambda self: getattr(self._inner, trait))


class Wrapper(Function):
    """A function built on another, `self.function`, whose traits it inherits unless it overrides them."""

    _is_indicator = inherited("_is_indicator")
    _is_elementwise = inherited("_is_elementwise")
    _is_smooth = inherited("_is_smooth")
    _is_quadratic = inherited("_is_quadratic")
    _is_real = inherited("_is_real")
    _is_never_negative = inherited("_is_never_negative")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self._inner, Function):
            raise TypeError(f"{type(self).__name__} takes an instance from jadmm.functions, not {self._inner!r}")

    @property
    def _inner(self) -> Function:
        return self.function  # type: ignore[attr-defined]

    def _shape(self) -> Shape | None:
        return self._inner._shape()

    def _prepared(self, packing: Packing) -> Function:
        return replace(self, function=self._inner._prepared(packing))

    def _bind(self, source: PyTree) -> Function:
        return replace(self, function=self._inner._bind(source))


Prox = Callable[[Array, Numeric], Array]


class ProxRule(Wrapper):
    """A wrapper whose prox is one call of the inner prox. A subclass gives `_rule`, and gets warm starts."""

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        """The prox of this function, given that of the inner one."""
        raise NotImplementedError

    def _prox(self, v: Array, step: Numeric) -> Array:
        return self._rule(self._inner._prox, v, step)

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return self._inner._step_axes(ndim)

    def _memory(self, source: ShapeDtypeStruct) -> PyTree:
        return self._inner._memory(source)

    def _warm_prox(self, v: Array, step: Numeric, memory: PyTree) -> tuple[Array, PyTree]:
        def prox(v: Array, step: Numeric) -> Array:
            nonlocal memory
            result, memory = self._inner._warm_prox(v, step, memory)
            return result

        return self._rule(prox, v, step), memory


class Scaled(ProxRule):
    """weight · f(x). A zero weight keeps the domain of f."""

    weight: Numeric
    function: Function
    _non_negative = ("weight",)
    _is_homogeneous = inherited("_is_homogeneous")
    _is_absolute = inherited("_is_absolute")
    _is_nuclear = inherited("_is_nuclear")
    _is_isotropic = inherited("_is_isotropic")
    _least_squares_operator = inherited("_least_squares_operator")
    _has_threshold = inherited("_has_threshold")

    @property
    def _threshold(self) -> Numeric:
        return self.weight * self.function._threshold

    def _value(self, x: Array) -> Array:
        value, weight = self.function._value(x), scalar(self.weight, x)
        # A barrier is infinite on the edge of its domain, where a zero weight lets the prox land.
        outside = jnp.where(weight == 0, membership(self.function, x), value)
        return jnp.where(jnp.isinf(value), outside, weight * jnp.where(jnp.isinf(value), 0, value))

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        # A prox may divide by its step, and tends to the projection on the domain as the step vanishes.
        step = scalar(self.weight, v) * step
        return prox(v, step + jnp.where(step == 0, jnp.finfo(step.dtype).tiny ** 0.5, 0))

    def _scaled(self, weight: Numeric) -> Function:
        return Scaled(weight * self.weight, self.function)

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        hessian = self.function._hessian(source)
        return hessian and hessian.scaled(self.weight)

    def _project(self, v: Array) -> Array:
        return self.function._project(v)

    def _slope(self, x: Array) -> Array:
        return scalar(self.weight, x) * self.function._slope(x)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return self.function._reach(source)

    def _conic(self, x: Array) -> Conic:
        return self.function._conic(x).scaled(scalar(self.weight, x))


def bind(function: Function, packing: Packing) -> Function:
    """`function` on packed arrays, with its callables traced and its shapes checked."""
    bound = function._prepared(packing)._bind(packing.packed)
    if _value.eval_shape(bound, packing.packed).shape:
        raise ValueError("its value must be a scalar")
    return bound


@jax.jit
@per_device
def _value(function: Function, x: Array) -> Array:
    return function._value(x)

"""The base classes of users' functions and sets, which turn their public methods into the hooks that solvers call."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct
from numpy.lib.array_utils import normalize_axis_tuple

from jadmm._core import Extension, Numeric, Packing, Shape, finite_or, replace, static
from jadmm._linalg import Gram
from jadmm.functions._base import Function, Indicator, bind
from jadmm.functions._conic import Conic, conic_sum
from jadmm.functions._custom import as_point, as_value, guarded
from jadmm.operators._structure import Structure, as_gram


def _declared(*traits: str) -> bool:
    """A private trait that holds if the user has declared any of these public ones."""
    return property(lambda self: any(getattr(self, trait) for trait in traits))  # type: ignore[return-value]


class AbstractFunction(Function, Extension):
    """The base class for a closed convex function of your own. Define `value` and `proximal`.

    Annotated attributes are the constructor's arguments. They are data, unless declared with `jadmm.static()`.
    Set the traits that hold to True. Solvers trust them, so test them with `jadmm.check_prox`.

    Example:
        >>> class PositivePart(F.AbstractFunction):
        ...     weight: float = 1.0
        ...     is_elementwise = is_homogeneous = is_real = True
        ...
        ...     def value(self, x):
        ...         return jnp.sum(self.weight * jnp.maximum(x, 0))
        ...
        ...     def proximal(self, v, step):
        ...         return v - jnp.clip(v, 0, self.weight * step)
        >>> PositivePart(0.5).prox([2.0, -1.0]).tolist()
        [1.5, -1.0]
    """

    is_elementwise: ClassVar[bool] = False
    """It is a sum of functions of one entry each."""
    is_smooth: ClassVar[bool] = False
    """It is finite everywhere, and `jax.grad` of `value` is its continuous gradient."""
    is_quadratic: ClassVar[bool] = False
    """It is a polynomial of degree two at most, and so smooth."""
    is_homogeneous: ClassVar[bool] = False
    """f(c·x) = c·f(x) for c > 0, as for norms and cones."""
    is_real: ClassVar[bool] = False
    """It is defined for real variables only."""
    is_never_negative: ClassVar[bool] = False
    """f(x) ≥ 0 for all x."""
    is_absolute: ClassVar[bool] = False
    """It depends on the magnitudes of the entries alone."""
    is_radial: ClassVar[bool] = False
    """It depends on ‖x‖₂ alone."""
    is_spectral: ClassVar[bool] = False
    """It depends on the singular values of a matrix alone."""

    _source: ShapeDtypeStruct | None = static(default_factory=lambda: None, init=False, repr=False)
    _required: ClassVar[tuple[str, ...]] = ("value", "proximal")

    def value(self, x: Array) -> Array:
        """f(x) as a real scalar, which is `inf` outside the domain."""
        raise NotImplementedError

    def proximal(self, v: Array, step: Array) -> Array:
        """argmin over x of f(x) + ‖x − v‖² / (2·step). `step` is a scalar, or varies along the `step_axes`."""
        raise NotImplementedError

    def project(self, v: Array) -> Array:
        """The nearest point of the closure of the domain. Define it if the function is `inf` anywhere."""
        return v

    def hessian(self, source: ShapeDtypeStruct) -> Structure | None:
        """The structure of a quadratic function's Hessian for variables like `source`, or None if it has none."""
        return None

    def conic_terms(self, x: Array) -> Iterable[tuple[Function, Array]]:
        """Pairs of a built-in function and an affine map of `x`, whose values add up to f(x) and a constant.

        `InteriorPoint` and `smoothing` need them, unless the function is smooth.
        """
        return ()

    def step_axes(self, ndim: int) -> Sequence[int]:
        """The axes whose slices the function treats apart. By default all if it is elementwise, and otherwise none."""
        return super()._step_axes(ndim)

    def source_shape(self) -> Shape | None:
        """The variable's shape, if the data fix it."""
        return None

    _is_elementwise = _declared("is_elementwise")
    _is_smooth = _declared("is_smooth", "is_quadratic")
    _is_quadratic = _declared("is_quadratic")
    _is_homogeneous = _declared("is_homogeneous")
    _is_real = _declared("is_real")
    _is_never_negative = _declared("is_never_negative", "_is_indicator")
    _is_absolute = _declared("is_absolute", "is_radial")
    _is_radial = _declared("is_radial")
    _is_spectral = _declared("is_spectral")

    def __post_init__(self) -> None:
        name = type(self).__name__
        if self._defines("prox", Function) or self._defines("__call__", Function):
            raise TypeError(f"{name} must leave `prox` and `__call__` as they are, and define `proximal` and `value`")
        if missing := [method for method in self._required if not self._defines(method, AbstractFunction)]:
            raise TypeError(f"{name} must define {' and '.join(missing)}")
        if self._defines("hessian", AbstractFunction) and type(self).is_quadratic is False:
            raise TypeError(f"{name} defines a Hessian, so it must set is_quadratic = True")
        super().__post_init__()

    def _prepared(self, packing: Packing) -> Function:
        return replace(self, _source=packing.packed)

    def _bind(self, source: ShapeDtypeStruct) -> Function:
        # Mistakes in shapes then show when the problem is built, where the error names the block.
        jax.eval_shape(lambda x: (self._prox(x, 1.0), self._project(x), self._hessian(source)), source)
        return self

    def _call(self, method: Callable[..., Array], x: Array, *rest: Array) -> Array:
        # An elementwise function factorises nothing, and one entry's size must not affect the others.
        return method(x, *rest) if self._is_elementwise else guarded(method, x, *rest)

    def _value(self, x: Array) -> Array:
        return as_value(self._call(self.value, x), x)

    def _prox(self, v: Array, step: Numeric) -> Array:
        step = jnp.asarray(step, v.real.dtype)
        return as_point(self._call(self.proximal, v, finite_or(step, 1)), v, f"{type(self).__name__}.proximal")

    def _project(self, v: Array) -> Array:
        if not self._defines("project", AbstractFunction):
            return v  # the very same array, by which solvers know that the domain is everything
        return as_point(self._call(self.project, v), v, f"{type(self).__name__}.project")

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        return as_gram(self.hessian(source), source, f"{type(self).__name__}.hessian") if self._is_quadratic else None

    def _declared_terms(self, x: Array) -> list[tuple[Function, Array]]:
        found = []
        for pair in self.conic_terms(x):
            if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], Function)):
                raise TypeError(f"{type(self).__name__}.conic_terms must give pairs of a function and an array")
            found.append((bind(pair[0], Packing.of(argument := jnp.asarray(pair[1]))), argument))
        return found

    def _conic(self, x: Array) -> Conic:
        if not (terms := self._declared_terms(x)):
            return super()._conic(x)
        return conic_sum(function._conic(argument) for function, argument in terms).mixed()

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return tuple(sorted(normalize_axis_tuple(tuple(self.step_axes(ndim)), ndim, "step_axes")))

    def _shape(self) -> Shape | None:
        return self.source_shape()

    def _abstract_hessian(self) -> Gram | None:
        """The Hessian's structure without its values, once the variable is known."""
        source = self._source
        return None if source is None else jax.eval_shape(lambda: self._hessian(source))

    @property
    def _is_isotropic(self) -> bool:
        hessian = self._abstract_hessian()
        return hessian is not None and hessian.is_scalar

    @property
    def _is_radial_by_entry(self) -> bool:
        return self._is_absolute or ((hessian := self._abstract_hessian()) is not None and hessian.is_diagonal)


class AbstractSet(Indicator, AbstractFunction):
    """The base class for a closed convex set of your own: 0 on the set, and `inf` off it. Define `project`.

    Fields and traits are those of `AbstractFunction`. A product of intervals is elementwise, and a cone is homogeneous.

    Example:
        >>> class AtMostOne(F.AbstractSet):
        ...     is_elementwise = is_real = True
        ...
        ...     def project(self, v):
        ...         return jnp.minimum(v, 1)
        >>> AtMostOne().prox([2.0, -1.0]).tolist()
        [1.0, -1.0]
    """

    _required = ("project",)
    _project = AbstractFunction._project

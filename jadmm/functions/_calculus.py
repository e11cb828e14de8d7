"""Functions made from another by a change of variable or an added term."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import (
    Numeric,
    Packing,
    PyTree,
    Requirements,
    Shape,
    Stage,
    as_parameter,
    cast,
    converted,
    divide,
    epsilon,
    inner,
    like,
    noise,
    norm,
    real_dtype,
    replace,
    zeros,
)
from jadmm._linalg import Gram, total
from jadmm._parallel import per_device
from jadmm.functions._arguments import require_real, takes_step
from jadmm.functions._base import Function, Prox, ProxRule, inherited
from jadmm.functions._conic import Conic, conic_sum
from jadmm.functions._helpers import derived, fit, rounding, scalar, settled, spread
from jadmm.functions._norms import SquaredL2Norm
from jadmm.functions._quadratic import Linear
from jadmm.operators._base import Operator, adjoint, target_of
from jadmm.operators._callable import LinearCallable, as_operator


def value_near(function: Function, x: Array, slack: Array) -> Array:
    """The value at `x`, which a change of variable may have rounded up to `slack` out of the domain."""
    frozen = jax.lax.stop_gradient(x)
    nearest = jax.lax.stop_gradient(function)._project(frozen)
    return function._value(jnp.where(norm(nearest - frozen) <= slack, nearest + (x - frozen), x))


class Shifted(ProxRule):
    """f(x − offset).

    Example:
        >>> F.Shifted(F.L1Norm(), [1.0, 1.0]).prox([1.5, 4.0], 1.0).tolist()
        [1.0, 3.0]
    """

    function: Function
    offset: Numeric = converted(as_parameter)
    _is_isotropic = inherited("_is_isotropic")

    def _value(self, x: Array) -> Array:
        moved = x - fit(self.offset, x)
        if self._is_smooth:
            return self.function._value(moved)
        return value_near(self.function, moved, 4 * epsilon(x.dtype) * norm(x))

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        offset = fit(self.offset, v)
        return offset + prox(v - offset, step)

    def _project(self, v: Array) -> Array:
        moved = v - fit(self.offset, v)
        nearest = self.function._project(moved)
        shifted = nearest + fit(self.offset, v)
        # A point of the domain must come back as it is, without the rounding of two shifts.
        return shifted + jax.lax.stop_gradient(jnp.where(nearest == moved, v - shifted, 0))

    def _shape(self) -> Shape | None:
        return self.function._shape() or jnp.shape(self.offset) or None

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        return self.function._hessian(source)

    def _slope(self, x: Array) -> Array:
        return self.function._slope(x)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        if self._is_indicator:
            return norm(self._project(zeros(source)))
        return self.function._reach(source) + norm(spread(self.offset, zeros(source)))

    def _conic(self, x: Array) -> Conic:
        return self.function._conic(x - fit(self.offset, x))


class PlusSmooth(ProxRule):
    """f plus a term whose Hessian is diagonal. A subclass gives that as `_term`."""

    _is_indicator = False

    @property
    def _term(self) -> Function:
        raise NotImplementedError

    @property
    def _keeps_step_scalar(self) -> bool:
        """Whether the term's curvature is the same everywhere, so that a scalar step reaches f as a scalar."""
        return self._term._is_isotropic

    def _value(self, x: Array) -> Array:
        return self._inner._value(x) + self._term._value(x)

    def _project(self, v: Array) -> Array:
        return self._inner._project(v)

    def _shape(self) -> Shape | None:
        return self._inner._shape() or self._term._shape()

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        return total([self._inner._hessian(source), self._term._hessian(source)])

    def _slope(self, x: Array) -> Array:
        return jnp.hypot(self._inner._slope(x), self._term._slope(x))

    def _conic(self, x: Array) -> Conic:
        return conic_sum([self._inner._conic(x), self._term._conic(x)])


class PlusLinear(PlusSmooth):
    """f(x) + Re⟨c, x⟩.

    Example:
        >>> F.PlusLinear(F.NonNegative(), [1.0, -1.0]).prox([0.5, 0.5], 1.0).tolist()
        [0.0, 1.5]
    """

    function: Function
    c: Numeric = converted(as_parameter)
    _is_never_negative = False
    _is_homogeneous = inherited("_is_homogeneous")

    @property
    def _term(self) -> Function:
        return Linear(self.c)

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        return prox(self._term._prox(v, step), step)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return self.function._reach(source)


class PlusQuadratic(PlusSmooth):
    """f(x) + ½ Σ_j weight_j · |x_j − centre_j|². The weight may vary only where the step of f may.

    Example:
        >>> F.PlusQuadratic(F.L1Norm(), 1.0, centre=2.0).prox([3.0], 1.0).tolist()
        [2.0]
    """

    function: Function
    weight: Numeric = converted(as_parameter, default=1.0)
    centre: Numeric = converted(as_parameter, default=0.0)
    _non_negative = ("weight",)

    @property
    def _term(self) -> Function:
        return Shifted(SquaredL2Norm(self.weight), self.centre)

    def _prepared(self, packing: Packing) -> Function:
        function = self.function._prepared(packing)
        if not takes_step(function, jnp.shape(self.weight), packing.packed.shape):
            raise ValueError(
                f"{type(self.function).__name__} plus a quadratic has no closed-form prox at shape "
                f"{packing.packed.shape} for a weight of shape {jnp.shape(self.weight)}; pass the term as `smooth=`"
            )
        return replace(self, function=function)

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        weight = cast(self.weight, real_dtype(v.dtype))
        damping = 1 + step * (weight if weight.size > 1 else weight.reshape(()))
        return prox((v + step * weight * fit(self.centre, v)) / damping, step / damping)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return jnp.maximum(self.function._reach(source), self._term._reach(source))


class Precomposed(ProxRule):
    """f(Ax), for a linear map with AAᴴ = ν·I: an orthogonal map, or the synthesis of a tight frame.

    `operator` is anything that a `Block` takes. Any other A belongs in a constraint Ax − y = 0.
    Combettes and Pesquet, "Proximal splitting methods in signal processing".

    Example:
        >>> F.Precomposed(F.NonNegative(), [[1.0, 1.0]]).prox([-3.0, 1.0]).round(4).tolist()
        [-2.0, 2.0]
    """

    function: Function
    operator: Any = converted(as_operator)  # an `Operator` once converted; this type is also the argument's
    gain: Array = derived()  # ν, or 0 if there is none
    _is_elementwise = False
    _is_homogeneous = inherited("_is_homogeneous")

    def _prepared(self, packing: Packing) -> Function:
        operator, source = self.operator, packing.packed
        if not packing.is_array and isinstance(operator, LinearCallable):
            operator = operator._on_packed(packing)
        operator = operator._bind(source)
        target = Packing.of(target_of(operator, source))
        require_real(self.function, target)
        function = self.function._prepared(target)
        return replace(self, function=function, operator=operator, gain=_frame_gain(operator, source))

    def _bind(self, source: PyTree) -> Function:
        return super()._bind(target_of(self.operator, source))

    def _requirements(self) -> Requirements:
        if self.gain is not None:
            yield self.gain != 0, "AAᴴ is not a multiple of the identity, so write Ax − y = 0 as a constraint"

    def _value(self, x: Array) -> Array:
        image = self.operator._apply(x)
        if self._is_smooth:
            return self.function._value(image)
        return value_near(self.function, image, rounding(x.dtype) * jnp.sqrt(self.gain) * norm(x))

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        gain, image = scalar(self.gain, v), self.operator._apply(v)
        # Two adjoints, so that what a selection or a permutation returns is exact. A gain of 0 gives NaN.
        old, new = (adjoint(self.operator, y, like(v)) / gain for y in (image, prox(image, gain * step)))
        return (v - old) + new

    def _prox(self, v: Array, step: Numeric) -> Array:
        return self._project(v) if self._is_indicator else super()._prox(v, step)

    def _project(self, v: Array) -> Array:
        return settled(lambda v: self._rule(lambda y, _: self.function._project(y), v, 1.0), v)

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return ()

    def _shape(self) -> Shape | None:
        target = self.function._shape()
        return None if target is None else self.operator._source_shape(target)

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        hessian = self.function._hessian(target_of(self.operator, source))
        return self.operator._gram(source, hessian.diagonal) if hessian and hessian.is_diagonal else None

    def _slope(self, x: Array) -> Array:
        # Probes are positive so as to lie in the domain of logarithms.
        image = self.operator._apply(x)
        return jnp.sqrt(self.gain) * self.function._slope(jnp.abs(image).astype(image.dtype))

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return divide(self.function._reach(target_of(self.operator, source)), jnp.sqrt(self.gain))

    def _memory(self, source: ShapeDtypeStruct) -> PyTree:
        return super()._memory(target_of(self.operator, source))

    def _conic(self, x: Array) -> Conic:
        return self.function._conic(self.operator._apply(x)).mixed()


@functools.partial(Stage, static_argnums=1)
@per_device
def _frame_gain(operator: Operator, source: ShapeDtypeStruct) -> Array:
    """The ν with AAᴴ = ν·I, or 0 if a probe shows that there is none."""
    probe = noise(target_of(operator, source))
    echo = operator._apply(adjoint(operator, probe, source))
    gain = inner(probe, echo) / inner(probe, probe)
    coarsest = max(epsilon(leaf.dtype) for leaf in [source, *jax.tree.leaves(operator)] if leaf.dtype.kind in "fc")
    return jnp.where(norm(echo - gain * probe) <= coarsest**0.5 * gain * norm(probe), gain, 0)

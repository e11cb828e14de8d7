"""A function of a multiple of its variable."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, as_parameter, converted, divide, epsilon, geometric_mean, norm, squared, zeros
from jadmm._linalg import Gram
from jadmm.functions._base import Function, Prox, ProxRule, inherited
from jadmm.functions._calculus import value_near
from jadmm.functions._conic import Conic
from jadmm.functions._helpers import fit


class Rescaled(ProxRule):
    """f(scale * x). The scale is an array only for an elementwise f, and is 0 somewhere only for a finite one."""

    function: Function
    scale: Numeric = converted(as_parameter)
    _is_homogeneous = inherited("_is_homogeneous")
    _is_absolute = inherited("_is_absolute")
    _is_spectral = inherited("_is_spectral")

    def _value(self, x: Array) -> Array:
        image = fit(self.scale, x) * x
        if self._is_smooth:
            return self.function._value(image)
        return value_near(self.function, image, 4 * epsilon(x.dtype) * norm(image))

    def _rule(self, prox: Prox, v: Array, step: Numeric) -> Array:
        scale = fit(self.scale, v)
        image = prox(scale * v, step * jnp.where(scale == 0, 1, squared(scale)))
        return jnp.where(scale == 0, v, divide(image, scale))

    def _project(self, v: Array) -> Array:
        scale = fit(self.scale, v)
        nearest = self.function._project(image := scale * v)
        if nearest is image:
            return v
        # A point of the domain must come back as it is, without the rounding of two products.
        back = jnp.where(scale == 0, v, divide(nearest, scale))
        return back + jax.lax.stop_gradient(jnp.where(nearest == image, v - back, 0))

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        hessian, gains = self.function._hessian(source), squared(self.scale)
        if hessian is None or not jnp.ndim(gains):
            return hessian and hessian.scaled(gains)
        return Gram(jnp.broadcast_to(gains * hessian.diagonal, source.shape)) if hessian.is_diagonal else None

    def _slope(self, x: Array) -> Array:
        # Probes are positive so as to lie in the domain of logarithms.
        size = geometric_mean(fit(self.scale, x))
        return size * self.function._slope(size * x)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return divide(self.function._reach(source), geometric_mean(fit(self.scale, zeros(source))))

    def _conic(self, x: Array) -> Conic:
        return self.function._conic(fit(self.scale, x) * x)

"""Sums that the library forms itself: of two smooth terms, and of a function and its `domain`."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, PyTree, replace
from jadmm.functions._base import Function, Scaled
from jadmm.functions._calculus import PlusSmooth
from jadmm.functions._conic import Conic, conic_sum
from jadmm.functions._envelopes import finite_value
from jadmm.functions._norms import L1Norm
from jadmm.functions._quadratic import Linear, Zero
from jadmm.functions._semidefinite import NegativeLogDet, PSDCone
from jadmm.functions._sets import CappedSimplex, L2Ball, NonNegative, Simplex


class SmoothSum(Function):
    """Two smooth functions as one smooth part, which is used through its gradient alone."""

    first: Function
    second: Function
    _is_smooth = True

    @property
    def _is_never_negative(self) -> bool:
        return self.first._is_never_negative and self.second._is_never_negative

    def _value(self, x: Array) -> Array:
        return self.first._value(x) + self.second._value(x)

    def _conic(self, x: Array) -> Conic:
        return conic_sum([self.first._conic(x), self.second._conic(x)])


class Restricted(Function):
    """f + the indicator of a set, for pairs whose prox is the two prox operators in some order."""

    function: Function
    domain: Function

    def _value(self, x: Array) -> Array:
        """Sets count as 0, as in the objective: x may be outside one by rounding."""
        return finite_value(self.function, x)

    def _slope(self, x: Array) -> Array:
        return self.function._slope(x)

    def _reach(self, source: ShapeDtypeStruct) -> Array:
        return jnp.maximum(self.function._reach(source), self.domain._reach(source))

    def _memory(self, source: ShapeDtypeStruct) -> PyTree:
        return self.function._memory(source)

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return tuple(axis for axis in self.function._step_axes(ndim) if axis in self.domain._step_axes(ndim))

    @property
    def _is_elementwise(self) -> bool:
        return self.function._is_elementwise and self.domain._is_elementwise

    @property
    def _is_indicator(self) -> bool:
        return self.function._is_indicator

    @property
    def _is_never_negative(self) -> bool:
        return self.function._is_never_negative

    def _conic(self, x: Array) -> Conic:
        return conic_sum([self.function._conic(x), self.domain._conic(x)])


class ProxThenProject(Restricted):
    def _confine(self, x: Array, step: Numeric) -> Array:
        x = self.domain._prox(x, step)
        # Intervals that do not meet have no prox, and their nearest points must not pass for one.
        return x + jnp.where(self.function._project(x) == x, 0, jnp.nan) if self._is_elementwise else x

    def _prox(self, v: Array, step: Numeric) -> Array:
        return self._confine(self.function._prox(v, step), step)

    def _warm_prox(self, v: Array, step: Numeric, memory: PyTree) -> tuple[Array, PyTree]:
        x, memory = self.function._warm_prox(v, step, memory)
        return self._confine(x, step), memory

    def _project(self, v: Array) -> Array:
        return self.domain._project(self.function._project(v))


class ProjectThenProx(Restricted):
    def _prox(self, v: Array, step: Numeric) -> Array:
        return self.function._prox(self.domain._project(v), step)

    def _memory(self, source: ShapeDtypeStruct) -> PyTree:
        # An inexact prox could leave the domain.
        return None

    def _project(self, v: Array) -> Array:
        return self.function._project(self.domain._project(v))


def _projects_last(function: Function, domain: Function) -> bool:
    if function._is_isotropic:
        return True
    if isinstance(domain, L2Ball):
        # Shrinking x keeps the subgradients of a positively homogeneous function.
        return function._is_homogeneous
    if function._allows_clipping:
        return domain._is_one_interval
    # On an interval, a convex function of one real variable is least at the point nearest its minimiser.
    # So is a radial function of one complex variable on a disc.
    is_clipped = domain._is_real or (domain._is_absolute and (function._is_real or function._is_radial_by_entry))
    # Two sets may not meet, which only the infeasibility test can report.
    is_eligible = not function._is_indicator and function._has_exact_projection
    return function._is_elementwise and domain._is_elementwise and is_clipped and is_eligible


def _projects_first(function: Function, domain: Function) -> bool:
    if isinstance(domain, PSDCone) and function._is_spectral:
        return True
    if isinstance(domain, NonNegative) and function._is_absolute:
        return True
    is_cone = domain._is_indicator and domain._is_homogeneous
    return is_cone and function._is_radial


def restrict(function: Function, domain: Function) -> Function | None:
    """`function` on the set `domain` as one function, or None if that has no closed-form prox.

    Yu, "On decomposing the proximal map".
    """
    while isinstance(domain, Scaled):
        domain = domain.function
    if isinstance(function, Zero):
        return domain
    if isinstance(function, NegativeLogDet) and isinstance(domain, PSDCone):
        return function
    if isinstance(function, L1Norm) and isinstance(domain, Simplex | CappedSimplex):
        function = Linear(function.weight)
    if _projects_last(function, domain):
        return ProxThenProject(function, domain)
    if _projects_first(function, domain):
        return ProjectThenProx(function, domain)
    if isinstance(function, Scaled | PlusSmooth) and (inner := restrict(function._inner, domain)) is not None:
        # An array weight in a quadratic term becomes an array step, which the set need not take.
        is_uneven = isinstance(function, PlusSmooth) and not function._keeps_step_scalar
        return None if is_uneven else replace(function, function=inner)
    return None

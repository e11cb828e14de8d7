"""A program's second-order model at a solution: the quadratic program that its derivatives solve.

It keeps the operators and each function's traits, so ADMM takes it with the scales and factorisations of the original.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import Module, Numeric, PyTree, cast, forward_derivative, inner, real_dtype, replace, run_if, zeros
from jadmm._linalg import Gram
from jadmm._problem import Arrays, Group, Program
from jadmm.functions import Function, Linear, Zero
from jadmm.functions._base import Wrapper
from jadmm.solvers._parts._weights import hessian_product


def tangent_program(program: Program, x: Arrays, subgradients: Arrays, tilts: Arrays, rhs: Arrays) -> Program:
    """The model in the change of x, with the linear terms `tilts` and the right-hand sides `rhs`."""

    def model(group: Group, x: Array, subgradient: Array, tilt: Array) -> Group:
        is_free = isinstance(group.function, Zero)
        function = Linear(tilt) if is_free else Tangent(group.function, x, subgradient, tilt)
        return replace(group, function=function, smooth=group.smooth and Tangent(group.smooth, x, x, zeros(x)))

    coupling = program.coupling and HalfForm(program.coupling, program.scatter(x))
    groups = tuple(map(model, program.groups, x, subgradients, tilts))
    return replace(program, groups=groups, rhs=rhs, coupling=coupling, constant=None)


class HalfForm(Module):
    """d ↦ ½⟨d, ∇²f(x)·d⟩."""

    function: Any
    x: PyTree

    def __call__(self, change: PyTree) -> Array:
        return _half_form(self, change)

    def product(self, change: PyTree) -> PyTree:
        return hessian_product(getattr(self.function, "_value", self.function), self.x)(change)


@jax.custom_jvp
def _half_form(form: HalfForm, change: PyTree) -> Array:
    return inner(change, form.product(change)) / 2


@_half_form.defjvp
def _half_form_jvp(primals: tuple[HalfForm, PyTree], tangents: tuple[HalfForm, PyTree]) -> tuple[Array, Array]:
    """Autodiff does not know that the Hessian is symmetric, and would multiply by it twice."""
    image = primals[0].product(primals[1])
    return inner(primals[1], image) / 2, inner(tangents[1], image)


class Tangent(Wrapper):
    """A function's curvature at x for one of its subgradients there, plus Re⟨tilt, ·⟩.

    Its prox is the Jacobian of the function's prox. Only the model of a smooth function has a value.
    """

    function: Function
    x: Array
    subgradient: Array
    tilt: Array

    def _value(self, x: Array) -> Array:
        return HalfForm(self.function, self.x)(x) + inner(self.tilt, x)

    def _hessian(self, source: ShapeDtypeStruct) -> Gram | None:
        return self.function._hessian(source)

    def _step_axes(self, ndim: int) -> tuple[int, ...]:
        return self.function._step_axes(ndim)

    def _prox(self, v: Array, step: Numeric) -> Array:
        """Forward mode is the quicker, as it has no sums where the prox broadcasts."""
        prox, centre = (lambda v: self.function._prox(v, step)), self.x + step * self.subgradient
        found = forward_derivative(prox, centre, v - step * self.tilt)
        return self._pulled(_pullback(self, step), v, step) if found is None else found

    def _pulled(self, pullback: Callable[[Array], Arrays], v: Array, step: Numeric) -> Array:
        """The Jacobian is its own transpose, and `vjp` also accepts a prox with a custom VJP."""
        return pullback((v - step * self.tilt).conj())[0].conj()

    def _memory(self, source: ShapeDtypeStruct) -> PyTree:
        """The last step and what the Jacobian for it needs, unless that is cheaper to compute than to read."""
        if self._step_axes(source.ndim):
            return None
        step = jnp.full((), jnp.nan, real_dtype(source.dtype))
        return step, list(map(zeros, jax.tree.leaves(_pullback.eval_shape(self, step))))

    def _warm_prox(self, v: Array, step: Numeric, memory: PyTree) -> tuple[Array, PyTree]:
        if memory is None:
            return self._prox(v, step), None
        step = cast(step, memory[0].dtype).reshape(())
        leaves = run_if(step != memory[0], lambda: jax.tree.leaves(_pullback(self, step)), memory[1])
        pullback = jax.tree.unflatten(jax.tree.structure(_pullback.eval_shape(self, step)), leaves)
        return self._pulled(pullback, v, step), (step, leaves)


@functools.partial(jax.jit, inline=True)
def _pullback(tangent: Tangent, step: Numeric) -> Callable[[Array], Arrays]:
    return jax.vjp(lambda v: tangent.function._prox(v, step), tangent.x + step * tangent.subgradient)[1]

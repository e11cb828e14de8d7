"""The block update that every solver shares.

Each method of the four papers minimises, one block at a time,

    h(x) + Re⟨gradient, x − anchor⟩ + ½·coupling·‖A(x − anchor)‖² + ½·weight·‖x − anchor‖².

Linearising the constraint is `coupling` = 0, and a linearised smooth part is in `gradient` and `weight`.
Lu, Feng, Yan and Lin, "A unified alternating direction method of multipliers by majorization minimization".
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Module, Numeric, PyTree, gradient, real_size
from jadmm._linalg import Gram, Spectrum, diagonalise, diagonalise_map
from jadmm._problem import Group
from jadmm.functions._arguments import takes_step

LARGEST_DENSE = 600  # real entries of a variable whose unstructured Gram matrix is still worth forming


class Subproblem(NamedTuple):
    """One member's data in the formula above. `tolerance` is for inner solvers alone."""

    anchor: Array
    gradient: Array
    coupling: Numeric
    weight: Numeric
    tolerance: Numeric = 0.0


class Result(NamedTuple):
    """`subgradient` is in ∂h(x); it may be None if h is smooth."""

    x: Array
    subgradient: Array | None
    memory: PyTree
    inner_iterations: Array | None = None


class Update(Module):
    """A way to solve one member's subproblem, with whatever it factorised beforehand."""

    def memory(self, member: Group) -> PyTree:
        return None

    def solve(self, member: Group, problem: Subproblem, memory: PyTree) -> Result:
        raise NotImplementedError


def _diagonal_weight(diagonal: Numeric, problem: Subproblem) -> Array:
    """coupling·diagonal + weight. An entry that nothing weighs gets a proximal term, which moves no solution."""
    weight = jnp.asarray(problem.coupling * diagonal + problem.weight)
    largest = jnp.max(weight)
    return jnp.where(weight > 0, weight, jnp.where(largest > 0, largest, 1))


class ProxUpdate(Update):
    """AᴴA = diag(diagonal), or the coupling is linearised, so the subproblem is one prox."""

    diagonal: Numeric = 0.0

    def memory(self, member: Group) -> PyTree:
        return member.function._memory(member.source)

    def solve(self, member: Group, problem: Subproblem, memory: PyTree) -> Result:
        weight = _diagonal_weight(self.diagonal, problem)
        centre = problem.anchor - problem.gradient / weight
        x, memory = member.function._warm_prox(centre, 1 / weight, memory)
        return Result(x, None if member.function._is_smooth else weight * (centre - x), memory)


class HessianUpdate(Update):
    """h is quadratic, and the rest of the subproblem is a multiple of the metric diag(scaling)⁻²."""

    spectrum: Spectrum  # of the Hessian, scaled on both sides
    scaling: Numeric
    diagonal: Numeric

    def solve(self, member: Group, problem: Subproblem, memory: PyTree) -> Result:
        offset = jnp.mean(jnp.asarray(problem.coupling * self.diagonal + problem.weight) * self.scaling**2)
        slope = problem.gradient + gradient(member.function._value, problem.anchor)[1]
        return Result(problem.anchor - self.scaling * self.spectrum.solve(1, offset, self.scaling * slope), None, None)


class GramUpdate(Update):
    """The Hessian of h is `curvature` times the identity, so one spectrum of AᴴA serves every penalty."""

    spectrum: Spectrum
    curvature: Numeric

    def solve(self, member: Group, problem: Subproblem, memory: PyTree) -> Result:
        slope = problem.gradient + gradient(member.function._value, problem.anchor)[1]
        step = self.spectrum.solve(problem.coupling, problem.weight + self.curvature, slope)
        return Result(problem.anchor - step, None, None)


def diagonal_update(member: Group, diagonal: Numeric = 0.0, metric: Numeric = 1.0) -> Update | None:
    """The update for AᴴA = diag(diagonal), if there is a direct one.

    The caller promises that coupling·diagonal + weight is always a multiple of `metric`.
    """
    function, source = member.function, member.source
    hessian = function._hessian(source) if function._is_quadratic else None
    scaling = jax.lax.rsqrt(jnp.where(jnp.asarray(metric) > 0, metric, 1))
    scaled = None if hessian is None or hessian.is_diagonal else _congruent(hessian, scaling)
    if scaled is not None and scaled.is_diagonalisable:
        return HessianUpdate(diagonalise(scaled, source), scaling, diagonal)
    if function._is_quadratic and not function._is_elementwise and real_size(source) <= LARGEST_DENSE:
        _, bend = jax.linearize(lambda x: gradient(function._value, x)[1], jnp.zeros(source.shape, source.dtype))
        return HessianUpdate(diagonalise_map(lambda x: scaling * bend(scaling * x), source), scaling, diagonal)
    return ProxUpdate(diagonal) if takes_step(function, jnp.shape(metric), source.shape) else None


def _congruent(gram: Gram, scaling: Array) -> Gram | None:
    """diag(scaling) · gram · diag(scaling), where that keeps its structure."""
    if not scaling.ndim:
        return gram.scaled(scaling**2)
    if (
        scaling.ndim > 1
        or gram.transform
        or len(gram.factors) != 1
        or not isinstance(gram.diagonal, float)
        or gram.diagonal
    ):
        return None
    return Gram(factors=(type(gram.factors[0])(gram.factors[0].matrix * scaling, 0),))


def direct_update(member: Group) -> Update | None:
    """A closed form or a factorisation for the exact subproblem with any scalar weights, if there is one."""
    function, source, gram = member.function, member.source, member.gram()
    if gram is not None and gram.is_scalar:
        return diagonal_update(member, gram.diagonal)
    if gram is not None and gram.is_diagonal and takes_step(function, jnp.shape(gram.diagonal), source.shape):
        return ProxUpdate(gram.diagonal)
    hessian = function._hessian(source) if function._is_quadratic else None
    if hessian is None or not hessian.is_scalar:
        return None
    if gram is not None and gram.is_diagonalisable:
        return GramUpdate(diagonalise(gram, source), hessian.diagonal)
    if real_size(source) <= LARGEST_DENSE:
        return GramUpdate(diagonalise_map(member.normal, source), hessian.diagonal)
    return None


def update_group(group: Group, update: Update, problem: Subproblem, memory: PyTree) -> Result:
    """Solve every member's subproblem. Scalars in `problem` are shared by the members."""
    problem = Subproblem(*problem[:2], *(part if jnp.ndim(part) else group.per_member(part) for part in problem[2:]))
    return group.map(lambda member, how, *data: how.solve(member, *data), update, problem, memory)


def first_result(group: Group, update: Update, x: Array) -> Result:
    """A `Result` at `x` with the structure that `update_group` returns, to start a loop with."""
    memory = group.map(lambda member, how: how.memory(member), update)
    shapes = jax.eval_shape(update_group, group, update, Subproblem(x, x, 1.0, 1.0), memory)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return blank._replace(x=x, memory=memory)

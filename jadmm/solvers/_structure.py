"""Which update a block's structure allows: a closed form, a factorisation or an inner solver."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jadmm import _linalg
from jadmm._core import Numeric, PyTree, divide, epsilon, from_real, gradient, real_size, replace, submodules, to_real
from jadmm._linalg import materialise
from jadmm._problem import Group
from jadmm.functions import Function, Smooth
from jadmm.solvers._inexact import (
    ConjugateGradientUpdate,
    InnerUpdate,
    ProximalGradientUpdate,
    QuasiNewtonUpdate,
    differentiable_terms,
    hessian_of,
)
from jadmm.solvers._update import LARGEST_DENSE, ProxUpdate, Result, Subproblem, Update, direct_update

LARGEST_PENCIL = 2000  # entries of a vector for which dense matrices, which are stored already, are factorised


class PencilUpdate(Update):
    """A basis that makes both the Hessian H and M = coupling·AᴴA + weight·I diagonal.

    It inverts H + t·M for every t, so it survives any change of penalty that scales all of M.
    """

    basis: Array
    hessian: Array
    metric: Array
    total: Array  # coupling + weight, to read t from

    @staticmethod
    def of(member: Group, coupling: Numeric, weight: Numeric) -> PencilUpdate:
        hessian = materialise(hessian_of(member), member.source)
        metric = materialise(lambda x: coupling * member.normal(x) + weight * x, member.source)
        sizes = [jnp.where(jnp.trace(matrix) > 0, jnp.trace(matrix), 1) for matrix in (hessian, metric)]
        values, vectors = _linalg.eigh(hessian / sizes[0] + metric / sizes[1])
        # Directions that neither matrix sees join M: a proximal term there changes no solution.
        unseen = values <= 10 * epsilon(values.dtype) * values[-1]
        whitening = vectors / jnp.sqrt(jnp.where(unseen, jnp.where(values[-1] > 0, values[-1], 1), values))
        shares, rotation = _linalg.eigh(whitening.T @ (hessian / sizes[0]) @ whitening)
        shares = jnp.clip(shares, 0, 1)
        total = member.per_member(coupling + weight)
        return PencilUpdate((whitening @ rotation).T, sizes[0] * shares, sizes[1] * (1 - shares), total)

    def solve(self, member: Group, problem: Subproblem, memory: PyTree) -> Result:
        slope = problem.gradient + gradient(differentiable_terms(member), problem.anchor)[1]
        values = self.hessian + divide(problem.coupling + problem.weight, self.total, 1) * self.metric
        step = divide(self.basis @ to_real(slope), values) @ self.basis
        return Result(problem.anchor - from_real(step, member.source), None, None)


def _terms(member: Group) -> list[Function]:
    return [term for term in (member.function, member.smooth) if term is not None]


def _prox_iterates(member: Group) -> bool:
    """Whether the function's own prox would hide an inner solve, cold and uncounted."""
    function = member.function
    if function._is_quadratic and not function._is_elementwise:
        hessian = function._hessian(member.source)
        return hessian is None or not hessian.is_diagonal
    return function._is_smooth and any(isinstance(part, Smooth) for part in submodules(function))


def factorised_update(member: Group, coupling: Numeric, weight: Numeric, proportional: bool) -> Update | None:
    """An update without inner iterations, if there is one.

    `proportional` promises that every subproblem's coupling and weight are one multiple of these.
    """
    update = direct_update(member) if member.smooth is None else None
    if update is not None and not (isinstance(update, ProxUpdate) and _prox_iterates(member)):
        return update
    if not all(term._is_quadratic for term in _terms(member)) or (member.operators and not proportional):
        return None
    stored = member.gram() is not None and all(term._hessian(member.source) is not None for term in _terms(member))
    if real_size(member.source) > (LARGEST_PENCIL if stored and member.source.ndim == 1 else LARGEST_DENSE):
        return None
    return PencilUpdate.of(member, coupling, weight) if member.operators else PencilUpdate.of(member, 0.0, 1.0)


def inner_update(member: Group) -> type[InnerUpdate]:
    """The kind of inner solver that suits the member."""
    if all(term._is_quadratic for term in _terms(member)):
        return ConjugateGradientUpdate
    return QuasiNewtonUpdate if member.function._is_smooth else ProximalGradientUpdate


def uncoupled(member: Group) -> Group:
    """The member as a linearised subproblem sees it."""
    return replace(member, operators={})

"""Which side of the Newton system to factorise, and what a step then costs."""

from __future__ import annotations

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import (
    like,
    zeros,
)
from jadmm._linalg import (
    FEW_UNKNOWNS,
    factorisations,
    forming_cost,
)
from jadmm._problem import Program
from jadmm.functions._conic import SemidefiniteCones
from jadmm.solvers._interior_point._conditions import Conditions
from jadmm.solvers._interior_point._form import ConicForm, dual_form, primal_form
from jadmm.solvers._interior_point._system import NewtonSystem, Proximal, Side

PASSES = 3  # over the variables, in one product


def cheapest_side(program: Program) -> Side:
    return _cheapest_side.eval_shape(program)


def least_size(program: Program) -> int:
    """That of the smaller side."""
    return min(vector.size for vector in _vectors.eval_shape(program).values())


@jax.jit
def _vectors(program: Program) -> dict[bool, Array]:
    """The unknown of each possible side, by whether that is the dual one."""
    dual = dual_form(program)
    return {False: zeros(primal_form(program).unknown)} | ({True: zeros(dual.multiplier)} if dual else {})


@jax.jit
def _cheapest_side(program: Program) -> Side:
    vectors = _vectors.eval_shape(program)
    sides = [Side(is_dual, vector.size, None, math.inf) for is_dual, vector in vectors.items()]
    terms = [term for conic in primal_form(program).conics for term in conic.terms]
    # Each product with a semidefinite cone's Hessian is four products of matrices, and mixes all the entries.
    cubes = sum(t.argument.size * t.argument.shape[-1] for t in terms if isinstance(t.set, SemidefiniteCones))
    seeks_band = min(side.size for side in sides) > FEW_UNKNOWNS and not cubes
    variables = sum(group.struct.size for group in program.groups)
    for side in list(sides):
        product = functools.partial(_any_product, side.form(program), side.is_dual)
        for band, cost in factorisations(product, like(vectors[side.is_dual]), seeks_band):
            products = min(2 * band.width + 1, side.size) if band else side.size
            cost += forming_cost(products, program) + products * (PASSES * variables + cubes / 2)
            sides.append(dataclasses.replace(side, band=band, cost=cost))
    # Conjugate gradients cannot cope with the equalities' 1/δ on the primal side.
    return min(sides, key=lambda side: (side.cost, side.is_dual != math.isinf(side.cost)))


def _any_product(form: ConicForm, is_dual: bool, vector: Array) -> Array:
    """The product at some iterate, where the matrix has the structure that it has at any other."""
    conditions = Conditions(form)
    point, ones = conditions.any_point(), [jnp.ones(term.argument.shape, vector.dtype) for term in conditions.terms]
    return NewtonSystem(conditions, is_dual, point, Proximal(point.x + 1, point.y + 1, ones, ones)).multiply(vector)

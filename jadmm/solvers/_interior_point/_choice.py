"""Which side of the Newton system to factorise, and what a step then costs."""

from __future__ import annotations

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._linalg import LARGEST_FACTORED, forming_cost
from jadmm._problem import Program
from jadmm.functions._conic import SemidefiniteCones
from jadmm.solvers._interior_point._conditions import Conditions
from jadmm.solvers._interior_point._form import form_of, primal_form
from jadmm.solvers._interior_point._system import NewtonSystem, Proximal
from jadmm.solvers._parts._sides import Side, factorised_sides

LARGEST_DENSE = 5000  # rows. A step then takes seconds, but conjugate gradients would not get there at all
PASSES = 3  # over the variables, in one product


def cheapest_side(program: Program) -> Side:
    return _cheapest_side.eval_shape(program)


@jax.jit
def _cheapest_side(program: Program) -> Side:
    sizes = form_of.sizes(program)
    terms = [term for conic in primal_form(program).conics for term in conic.terms]
    # Each product with a semidefinite cone's Hessian is four products of matrices, and mixes all the entries.
    cubes = sum(t.argument.size * t.argument.shape[-1] for t in terms if isinstance(t.set, SemidefiniteCones))
    variables = sum(group.struct.size for group in program.groups)

    def with_forming(side: Side) -> Side:
        products = min(2 * side.band.width + 1, side.size) if side.band else side.size
        cost = forming_cost(products, program) + products * (PASSES * variables + cubes / 2)
        return dataclasses.replace(side, cost=side.cost + cost)

    largest = LARGEST_FACTORED if cubes else LARGEST_DENSE
    sides = factorised_sides(sizes, functools.partial(_any_product, program), program.precision, not cubes, largest)
    return min(map(with_forming, sides), key=lambda side: side.cost, default=form_of.iterative(program))


def _any_product(program: Program, is_dual: bool, vector: Array) -> Array:
    """The product at some iterate, where the matrix has the structure that it has at any other."""
    conditions = Conditions(form_of(program, is_dual))
    point, ones = conditions.any_point(), [jnp.ones(term.argument.shape, vector.dtype) for term in conditions.terms]
    return NewtonSystem(conditions, is_dual, point, Proximal(point.x + 1, point.y + 1, ones, ones)).multiply(vector)

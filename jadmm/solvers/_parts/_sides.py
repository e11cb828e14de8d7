"""A Newton system in x or in the multipliers, and the linear solver that its structure allows.

The interior-point method, the semismooth Newton method and the derivatives all choose between these two sides.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Generic, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import Numeric, Static, norm
from jadmm._linalg import (
    FEW_UNKNOWNS,
    LARGEST_FACTORED,
    Band,
    Map,
    cholesky_solver,
    conjugate_gradients,
    factorisations,
)
from jadmm._problem import Chain, Program, users
from jadmm.solvers._parts._diagonals import probed_squares


@dataclasses.dataclass
class SlackForm:
    """A reformulated program. `slacks` gives, by constraint, the group that is eliminated with it."""

    form: Chain
    slacks: dict[int, int]

    @property
    def size(self) -> int:
        """The number of real unknowns in its Newton system."""
        raise NotImplementedError

    @property
    def program(self) -> Program:
        return self.form.reduced

    @property
    def kept(self) -> list[int]:
        return [index for index in range(len(self.program.groups)) if index not in self.slacks.values()]


FormT = TypeVar("FormT", bound=SlackForm)


@dataclasses.dataclass(frozen=True)
class Formulations(Generic[FormT]):
    """A method's two ways to reformulate a program. The dual one gives None where it does not apply."""

    primal: Callable[[Program], FormT]
    dual: Callable[[Program], FormT | None]

    def __call__(self, program: Program, is_dual: bool) -> FormT:
        form = (self.dual if is_dual else self.primal)(program)
        assert form is not None
        return form

    def sizes(self, program: Program) -> dict[bool, int]:
        """That of each possible side, by whether it is the dual one."""
        return dict(_sizes.eval_shape(self, program).value)

    def iterative(self, program: Program) -> Side:
        """The side for conjugate gradients, which cannot cope with the equalities' large weights on the primal one."""
        sizes = self.sizes(program)
        return Side(True in sizes, sizes[True in sizes])


@functools.partial(jax.jit, static_argnums=0)
def _sizes(formulations: Formulations, program: Program) -> Static[tuple[tuple[bool, int], ...]]:
    forms = {False: formulations.primal(program), True: formulations.dual(program)}
    return Static(tuple((is_dual, form.size) for is_dual, form in forms.items() if form))


def slacks_of(program: Program, can_eliminate: Callable[[int, bool], bool]) -> dict[int, int]:
    """For each constraint that has one, a group with a row there for each entry. One with a kink is preferred.

    `can_eliminate` takes such a group's index, and whether its entries all have the same coefficient.
    """
    slacks = {}
    for index, group in sorted(enumerate(program.groups), key=lambda pair: not pair[1].function._is_smooth):
        k = program.entrywise_constraint(index)
        if k is None or len(users(program.groups, k)) == 1:
            continue
        if can_eliminate(index, jnp.ndim(group.operators[k].values) == len(group.batch)):  # type: ignore[attr-defined]
            slacks[k] = index
    return slacks


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Side:
    """A definite matrix of `size` rows. It is factorised in a `band`, densely, or if `cost` is infinite not at all.

    Attributes:
        cost: Of one step, in units of an arithmetic operation outside a matrix product.
    """

    is_dual: bool
    size: int
    band: Band | None = None
    cost: float = math.inf

    @property
    def dense(self) -> Literal["primal", "dual", None]:
        return None if self.band or math.isinf(self.cost) else "dual" if self.is_dual else "primal"

    def inverse(self, multiply: Map, matrix: Callable[[], Array], dtype: np.dtype, ridge: Numeric) -> Map:
        """By the factorisation. The diagonal grows by the share `ridge`, which keeps it positive through rounding."""
        if self.band is None:
            return cholesky_solver(matrix(), ridge) if self.size else jnp.zeros_like
        factor = self.band.factor(self.band.diagonals(multiply, ShapeDtypeStruct((self.size,), dtype)), ridge)
        return functools.partial(self.band.solve, factor)


def factorised_sides(
    sizes: Mapping[bool, int],
    product: Callable[[bool, Array], Array],
    dtype: np.dtype,
    may_be_banded: bool = True,
    largest: int = LARGEST_FACTORED,
) -> list[Side]:
    """The affordable ones. `sizes` and `product` take whether a side is the dual one."""
    seeks_band = may_be_banded and min(sizes.values()) > FEW_UNKNOWNS
    return [
        Side(is_dual, size, *found)
        for is_dual, size in sizes.items()
        for vector in [ShapeDtypeStruct((size,), dtype)]
        for found in factorisations(functools.partial(product, is_dual), vector, seeks_band, largest)
    ]


def iterative_inverse(
    multiply: Map, struct: ShapeDtypeStruct, tolerance: float, most: int, least: float = 0.0
) -> Callable[[Array], tuple[Array, Array]]:
    """Conjugate gradients, which gives its iterations too. `least` is a lower bound on the diagonal.

    One round of Ruiz's equilibration is the preconditioner.
    """
    scaling = jnp.maximum(probed_squares(multiply, struct), least**2) ** -0.25

    def solve(rhs: Array) -> tuple[Array, Array]:
        rhs = scaling * rhs
        found, count = conjugate_gradients(
            lambda v: scaling * multiply(scaling * v), jnp.zeros_like(rhs), -rhs, tolerance * norm(rhs), most
        )
        return scaling * found, count.astype(np.int32)

    return solve

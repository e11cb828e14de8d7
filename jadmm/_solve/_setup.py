"""What a sequence of solves keeps, and the check that it still fits the problem."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm._core import Module, PyTree, cast, from_real, is_double, noise, norm, run_if, static, to_real
from jadmm._problem import PrimalDual, Program, Scaling, with_smooth_functions_moved
from jadmm._solve._tall import QR
from jadmm.solvers._base import Solver
from jadmm.solvers._parts._weights import first_penalty, hessian_product

ALIKE = 1e-5  # the relative change of a matrix that a factorisation may ignore, as it only serves for corrections
FARTHEST = 30  # the factor by which the first penalty of a cold start may be off


class KeptPlan(NamedTuple):
    """A solver's plan, with the products of its matrices with a random vector, and with the penalty of its scales."""

    plan: PyTree
    images: list[Array]
    penalty: Array

    @staticmethod
    def of(solver: Solver, program: Program, scaling: Scaling, point: PrimalDual) -> KeptPlan:
        return KeptPlan(solver._plan(program, scaling, point), _images(solver, program), first_penalty(scaling))

    def refreshed(self, solver: Solver, program: Program, scaling: Scaling, point: PrimalDual) -> PyTree:
        """The plan, or a new one if it does not fit."""
        fits = (point.penalty > 0) | (jnp.abs(jnp.log(first_penalty(scaling) / self.penalty)) <= math.log(FARTHEST))
        for now, then in zip(_images(solver, program), self.images, strict=True):
            fits &= jnp.all(now == then) | (norm(now - then) <= ALIKE * norm(then))
        return run_if(~fits, lambda: solver._plan(program, scaling, point), self.plan)


def _images(solver: Solver, program: Program) -> list[Array]:
    probes = tuple(noise(group.struct, seed) for seed, group in enumerate(program.groups))
    images = [
        image for group, probe in zip(program.groups, probes, strict=True) for image in group.forward(probe).values()
    ]
    images += [jnp.nan_to_num(cast(number, program.precision)) for number in jax.tree.leaves(solver)]
    return [*images, *hessian_product(with_smooth_functions_moved(program).smooth_value, program.zeros())(probes)]


class Kept(NamedTuple):
    factors: QR | None = None
    plan: KeptPlan | None = None


class Setup(Module):
    """The scales and factorisations that `prepare` has made, for `solve(..., setup=)`. It is a pytree.

    Attributes:
        _arrays: With `jax_enable_x64` off, no 64-bit array can leave a solve. So those are held as pairs of words.
        _owner: The structure of the problems and of the solver that it serves.
    """

    _arrays: tuple[Array, ...]
    _types: tuple[jax.ShapeDtypeStruct, ...] = static()
    _structure: Any = static()
    _owner: Any = static(default=None)

    def __repr__(self) -> str:
        return f"Setup({sum(math.prod(array.shape) * array.dtype.itemsize for array in self._types)} bytes)"

    @staticmethod
    def _of(kept: Kept, as_words: bool) -> Setup:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, kept))
        types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        arrays = (
            jax.lax.bitcast_convert_type(to_real(x), np.uint32) if as_words and _is_wide(x) else x for x in leaves
        )
        return Setup(tuple(arrays), types, structure)

    def _kept(self) -> Kept:
        def restored(array: Array, struct: jax.ShapeDtypeStruct) -> Array:
            if array.dtype == struct.dtype:
                return array
            dtype = np.float64 if jnp.issubdtype(struct.dtype, jnp.inexact) else struct.dtype
            return from_real(jax.lax.bitcast_convert_type(array, dtype), struct)

        return jax.tree.unflatten(self._structure, map(restored, self._arrays, self._types))


def _is_wide(array: Array) -> bool:
    return is_double(array.dtype) if jnp.issubdtype(array.dtype, jnp.inexact) else array.dtype.itemsize == 8

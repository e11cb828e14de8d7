"""The error in x itself, which a small residual hides along a direction of little curvature."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jadmm._core import divide, epsilon, finite_or, flatten_real, norm, real_size, run_if, unflatten_real, unfused
from jadmm._linalg import FEW_UNKNOWNS, eigh, is_cheap_to_form, materialise
from jadmm._optimality._scales import ROUNDING, Scale
from jadmm._problem import Arrays, PrimalDual, Program, Scaling, rms


def newton_distance(
    program: Program,
    scaling: Scaling,
    point: PrimalDual,
    length: Arrays,
    gradient: Arrays,
    scales: Sequence[Scale],
    least: Array,
) -> Array:
    """The relative length of a Newton step on the augmented Lagrangian, in the variables with no kink or bound.

    It takes the smallest such blocks, as many as are cheap to factorise, and is 0 if there is none. A length
    that is known to be below `least` is not computed.
    """
    free: list[int] = []
    size = 0
    for index, group in sorted(enumerate(program.groups), key=lambda pair: pair[1].size):
        if group.is_smooth and not group.batch and size + real_size(group.struct) <= FEW_UNKNOWNS:
            free, size = [*free, index], size + real_size(group.struct)
    structs = [point.x[index] for index in free]
    if not size or not is_cheap_to_form(size, program):
        return jnp.zeros((), program.precision)

    def penalty(k: int) -> Array:
        part, gain = scaling.row_parts[k], scaling.row_gains[k]
        price = jnp.maximum(rms(point.dual[k] * gain), scaling.slope[part])
        return divide(
            divide(price, jnp.where(length[part] > 0, length[part], scaling.length[part]), price), gain * gain
        )

    def multiply(vector: Array) -> Array:
        parts = dict(zip(free, unflatten_real(vector, structs), strict=True))
        images = program.total(program.groups[index].forward(part) for index, part in parts.items())
        prices = [penalty(k) * image for k, image in enumerate(images)]
        bends = bend(tuple(parts.get(index, zero) for index, zero in enumerate(program.zeros())))
        return flatten_real([bends[index] + program.groups[index].adjoint(prices) for index in free])

    bend = jax.linearize(lambda x: program.smooth_gradient(x)[1], point.x)[1]
    hessian = finite_or(materialise(multiply, ShapeDtypeStruct((size,), program.precision)))
    sizes = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    inverse, rounding = divide(1, sizes), epsilon(program.precision)
    hessian, slope = unfused(
        (inverse[:, None] * hessian * inverse, inverse * flatten_real([gradient[i] for i in free]))
    )
    terms = [jnp.broadcast_to(scales[index].terms, point.x[index].shape).astype(point.x[index].dtype) for index in free]
    reach = norm(sizes * flatten_real(structs)) + norm(inverse * flatten_real(terms))

    def by_eigenvalues() -> Array:
        values, vectors = eigh(hessian)
        is_flat = values < _flattest(program, free) * values[-1]
        noise = math.sqrt(size) * jnp.where(is_flat, program.rounding, rounding)
        excess = jnp.maximum(jnp.abs(slope @ vectors) - noise * reach, 0)
        return divide(norm(excess / jnp.maximum(values, ROUNDING * rounding)), reach)

    # A Cholesky factor shows that no eigenvalue is small enough to matter, in a tenth of the time.
    shift = norm(slope) / (reach * least) * jnp.eye(size, dtype=slope.dtype)
    factor = jax.lax.linalg.cholesky(hessian - shift, symmetrize_input=False)
    return run_if(~(factor[-1, -1] > 0), by_eigenvalues, jnp.zeros_like(reach))


def _flattest(program: Program, free: Sequence[int]) -> float:
    """The least eigenvalue that is not the data's rounding. In a product AᴴA that rounding is squared."""
    terms = [term for index in free if (term := program.groups[index].smooth) is not None]
    is_product = program.coupling is None and all(term._has_least_squares or term._is_elementwise for term in terms)
    return program.rounding ** (2 if is_product else 1)

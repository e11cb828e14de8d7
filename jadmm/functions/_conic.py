"""How a function takes part in an interior-point method: as a smooth part, and sets or their support functions.

Aravkin, Burke and Pillonetto, "Sparse/robust estimation and Kalman smoothing with nonsmooth log-concave densities".
"""

from __future__ import annotations

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array
from numpy.lib.array_utils import normalize_axis_tuple

from jadmm._core import Module, Numeric, cast, real_dtype, replace, static


class SimpleSet(Module):
    """A product of sets that each have a barrier. Axes count from the end, so that `vmap` can add one."""


class Intervals(SimpleSet):
    """lower ≤ u ≤ upper for each entry, where bounds may be infinite or equal."""

    lower: Array
    upper: Array


class Balls(SimpleSet):
    """‖u‖₂ ≤ radius over the `axes`, or over the entries of the last axis that share one of the `labels`."""

    radius: Array
    axes: tuple[int, ...] = static()
    labels: Array | None = None
    count: int = static(default=0)  # of the labels that there may be


class SecondOrderCones(SimpleSet):
    """Over the `axes`, the entry that `is_head` is at least the norm of the others."""

    is_head: Array
    axes: tuple[int, ...] = static()


class SemidefiniteCones(SimpleSet):
    """Hermitian matrices with no negative eigenvalue, over the last two axes."""


class ConicTerm(Module):
    """The indicator of `argument` ∈ `set`, or with a `softness` κ, max over v in the set of ⟨v, argument⟩ − ½κv²."""

    argument: Array
    set: SimpleSet
    softness: Array | None = None


class Conic(Module):
    """A function at a point x, as the sum of a differentiable value and of terms whose arguments are affine in x.

    Attributes:
        degree: That of the differentiable part as a polynomial: 1, 2 or infinity.
        is_plain: Whether every argument is x itself, up to a shift and a scale of each entry, and the differentiable
            part is a sum over the entries.
    """

    smooth: Array
    terms: tuple[ConicTerm, ...] = ()
    degree: float = static(default=1)
    is_plain: bool = static(default=True)

    def scaled(self, weight: Array) -> Conic:
        def scale(term: ConicTerm) -> ConicTerm:
            if term.softness is None:
                return term
            return replace(
                term, argument=weight.astype(term.argument.dtype) * term.argument, softness=weight * term.softness
            )

        return replace(self, smooth=weight * self.smooth, terms=tuple(map(scale, self.terms)))

    def summed(self) -> Conic:
        """The sum of a batch that `vmap` has returned."""
        return replace(self, smooth=jnp.sum(self.smooth))

    def mixed(self) -> Conic:
        """This function, where it has been applied to some other linear map of x."""
        return replace(self, is_plain=False)


def conic_sum(parts: Iterable[Conic]) -> Conic:
    first, *others = parts = list(parts)
    return Conic(
        sum((part.smooth for part in others), first.smooth),
        tuple(term for part in parts for term in part.terms),
        max(part.degree for part in parts),
        all(part.is_plain for part in parts),
    )


def _filled(value: Numeric, x: Array) -> Array:
    return jnp.broadcast_to(cast(value, real_dtype(x.dtype)), x.shape)


def _alone(argument: Array, set: SimpleSet, softness: Numeric = None) -> Conic:
    term = ConicTerm(argument, set, None if softness is None else _filled(softness, argument))
    return Conic(jnp.zeros((), real_dtype(argument.dtype)), (term,))


def _from_end(axis: int | tuple[int, ...] | None, ndim: int) -> tuple[int, ...]:
    return tuple(each - ndim for each in (range(ndim) if axis is None else normalize_axis_tuple(axis, ndim)))


def in_intervals(x: Array, lower: Numeric, upper: Numeric) -> Conic:
    return _alone(x, Intervals(_filled(lower, x), _filled(upper, x)))


def equal_to_zero(x: Array) -> Conic:
    return in_balls(x, 0.0, ()) if jnp.iscomplexobj(x) else in_intervals(x, 0.0, 0.0)


def in_balls(x: Array, radius: Numeric, axis: int | tuple[int, ...] | None) -> Conic:
    if axis == () and not jnp.iscomplexobj(x):
        return in_intervals(x, -radius, radius)
    return _alone(x, Balls(_filled(radius, x), _from_end(axis, x.ndim)))


def in_second_order_cones(x: Array, axis: int | None) -> Conic:
    places = jnp.indices(x.shape, jnp.int32)[list(_from_end(axis, x.ndim)),]
    return _alone(x, SecondOrderCones(jnp.all(places == 0, axis=0), _from_end(axis, x.ndim)))


def in_semidefinite_cones(x: Array) -> Conic:
    return _alone(x, SemidefiniteCones())


def slopes_between(x: Array, lower: Numeric, upper: Numeric, softness: Numeric = 0.0) -> Conic:
    """Σ_j max over lower_j ≤ v ≤ upper_j of v·x_j − ½ softness_j·v²."""
    return _alone(x, Intervals(_filled(lower, x), _filled(upper, x)), softness)


def sum_of_norms(x: Array, axis: int | tuple[int, ...] | None, softness: Numeric = 0.0) -> Conic:
    """The sum of the 2-norms over `axis`, which are magnitudes if that is (). A `softness` gives Huber's loss."""
    if axis == () and not jnp.iscomplexobj(x):
        return slopes_between(x, -1.0, 1.0, softness)
    return _alone(x, Balls(_filled(1.0, x), _from_end(axis, x.ndim)), softness)


def sum_of_labelled_norms(x: Array, labels: Array, count: int) -> Conic:
    """The sum of the 2-norms of a vector's entries that share each of `count` labels."""
    return _alone(x, Balls(_filled(1.0, x), (-1,), labels, count), 0.0)

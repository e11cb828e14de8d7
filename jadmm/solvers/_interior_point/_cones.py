"""Each simple set as u ↦ slack(u) ∈ K for a symmetric cone K, with Nesterov and Todd's scaling of that cone.

A slack s and its multiplier z lie inside K. The scaling W has λ = Wz = W⁻ᵀs, and in the cone's Jordan algebra a step
toward s∘z = μ solves W⁻ᵀds + W·dz = λ \\ (μ − λ∘λ).
Vandenberghe, "The CVXOPT linear and quadratic cone program solvers".
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jadmm import _linalg
from jadmm._core import Numeric, PyTree, divide, segment_sum, squared, take
from jadmm._linalg import Map, hermitian
from jadmm.functions._conic import Balls, Intervals, SecondOrderCones, SimpleSet
from jadmm.functions._roots import positive_root


class Pair(NamedTuple):
    s: PyTree
    z: PyTree


class PairStep(NamedTuple):
    """A change of a pair, and the same as W⁻ᵀds and W·dz."""

    plain: Pair
    scaled: Pair


class Cone:
    is_rounded = False  # whether its equalities hold only to the rounding of other entries

    def slack(self, u: Array) -> PyTree:
        raise NotImplementedError

    def lift(self, u: Array) -> PyTree:
        """The linear part of `slack`."""
        raise NotImplementedError

    def normal(self, z: PyTree) -> Array:
        """The set's outward normal that a multiplier stands for: minus the adjoint of `lift`."""
        raise NotImplementedError

    def paired(self, u: Array, normal: Array) -> Pair:
        """The slack of a point and the multiplier of a normal, which may lie outside the cone."""
        return Pair(self.slack(u), self.lift(-normal))

    def centred(self, pair: Pair, stiffness: Array, mu: Numeric) -> Pair:
        """The pair with s∘z = μ that has the same s − z / stiffness."""
        raise NotImplementedError

    def gap(self, pair: Pair) -> tuple[Array, Array]:
        """Two arrays, whose sums are ⟨s, z⟩ and the degree of the cone."""
        raise NotImplementedError

    def evened(self, weights: Array) -> Array:
        """The mean over each factor of the product of cones."""
        raise NotImplementedError

    def equalities(self, normal: Array) -> Array:
        """The part of a normal that is the multiplier of an equality."""
        return jnp.zeros_like(normal)

    def scaling(self, pair: Pair, compliance: Array, margin: Array) -> NesterovTodd:
        """The Hessian is finite because an equality gives way by `compliance`, and a slack counts as `margin` more."""
        raise NotImplementedError


class NesterovTodd:
    def aim(self, mu: Array, last: Pair) -> PyTree:
        """λ \\ (μ − λ∘λ − the second-order term of the `last` scaled step), in the form that `step` takes."""
        raise NotImplementedError

    def step(self, move: PyTree, aim: PyTree) -> PairStep:
        """The step in which the slack follows `move`."""
        raise NotImplementedError

    def blocking(self, step: PairStep) -> Pair:
        """For s and for z, an array whose largest entry is the inverse of the longest step that stays in the cone."""
        raise NotImplementedError

    def hessian(self, fn: Callable[[Array], Array]) -> Map:
        """The map from a change of u to that of its normal, with `fn` applied to its eigenvalues."""
        raise NotImplementedError


def cone_of(set: SimpleSet) -> Cone:
    if isinstance(set, Intervals):
        return Orthant(set.lower, set.upper)
    return Lorentz(set) if isinstance(set, Balls | SecondOrderCones) else Semidefinite()


class Orthant(Cone):
    """A row for the lower bounds and a row for the upper ones. An equality has no slack, and a free z in the first."""

    def __init__(self, lower: Array, upper: Array) -> None:
        bounds = jnp.stack([lower, -upper])
        self.has_slack = jnp.isfinite(bounds) & (lower < upper)[None]
        self.is_used = self.has_slack | jnp.stack([lower >= upper, jnp.zeros(lower.shape, bool)])
        self.bounds = jnp.where(self.is_used, bounds, 0)

    def slack(self, u: Array) -> Array:
        # The largest float often stands for no bound, and its square over μ would overflow.
        return jnp.minimum(self.lift(u) - self.bounds, float(jnp.finfo(u.dtype).max) ** 0.35)

    def lift(self, u: Array) -> Array:
        return jnp.where(self.is_used, jnp.stack([u, -u]), 0)

    def normal(self, z: Array) -> Array:
        return z[1] - z[0]

    def paired(self, u: Array, normal: Array) -> Pair:
        z = self.lift(-normal)
        return Pair(self.slack(u), jnp.where(self.has_slack, jnp.maximum(z, 0), z))

    def centred(self, pair: Pair, stiffness: Array, mu: Numeric) -> Pair:
        t = pair.s - pair.z / stiffness[None]
        s, dual = (positive_root(side, mu / stiffness[None]) for side in (t, -t))
        return Pair(jnp.where(self.has_slack, s, 0), jnp.where(self.has_slack, stiffness[None] * dual, pair.z))

    def gap(self, pair: Pair) -> tuple[Array, Array]:
        return pair.s * pair.z, self.has_slack.astype(pair.s.dtype)

    def evened(self, weights: Array) -> Array:
        return weights

    def equalities(self, normal: Array) -> Array:
        return jnp.where(self.is_used[0] & ~self.has_slack[0], normal, 0)

    def scaling(self, pair: Pair, compliance: Array, margin: Array) -> NesterovTodd:
        inverse = jnp.where(self.has_slack, 1 / jnp.where(self.has_slack, pair.z, 1), 0)
        weights = jnp.where(
            self.is_used, 1 / jnp.where(self.has_slack, (pair.s + margin[None]) * inverse, compliance[None]), 0
        )
        return _OrthantScaling(pair, inverse, weights)


@dataclasses.dataclass
class _OrthantScaling(NesterovTodd):
    """W is diagonal and cancels from every product, so steps are not scaled."""

    pair: Pair
    inverse: Array  # of z, or 0 where there is no slack
    weights: Array

    def aim(self, mu: Array, last: Pair) -> Array:
        return (mu - last.s * last.z) * self.inverse - self.pair.s

    def step(self, move: Array, aim: Array) -> PairStep:
        dz = self.weights * (aim - move)
        return PairStep(*[Pair(aim - self.pair.s * self.inverse * dz, dz)] * 2)

    def blocking(self, step: PairStep) -> Pair:
        return Pair(-divide(step.plain.s, self.pair.s), -step.plain.z * self.inverse)

    def hessian(self, fn: Callable[[Array], Array]) -> Map:
        diagonal = fn(self.weights[0] + self.weights[1])
        return lambda u: diagonal * u


class Split(NamedTuple):
    """Vectors of second-order cones. The tail is shaped like u, and the head broadcasts against it."""

    head: Array
    tail: Array


@dataclasses.dataclass
class Lorentz(Cone):
    """Second-order cones. A ball is one whose head is the radius."""

    set: Balls | SecondOrderCones

    def total(self, values: Array) -> Array:
        """The sum over each cone, shaped like a head."""
        if isinstance(self.set, SecondOrderCones) or self.set.labels is None:
            return jnp.sum(values, self.set.axes, keepdims=True)

        def by_label(values: Array, labels: Array) -> Array:
            return take(segment_sum(values, labels, self.set.count), labels)  # type: ignore[union-attr]

        return jnp.vectorize(by_label, signature="(n),(n)->(n)")(values, self.set.labels)

    def dot(self, a: Array, b: Array) -> Array:
        return self.total((a.conj() * b).real)

    def polar(self, tail: Array) -> tuple[Array, Array]:
        size = jnp.sqrt(self.dot(tail, tail))
        return size, divide(tail, size)

    def slack(self, u: Array) -> Split:
        return Split(self.evened(self.set.radius), u) if isinstance(self.set, Balls) else self.lift(u)

    def lift(self, u: Array) -> Split:
        if isinstance(self.set, Balls):
            return Split(jnp.zeros_like(self.total(u.real)), u)
        return Split(self.total(jnp.where(self.set.is_head, u, 0)), jnp.where(self.set.is_head, 0, u))

    def normal(self, z: Split) -> Array:
        return -z.tail if isinstance(self.set, Balls) else -jnp.where(self.set.is_head, z.head, z.tail)

    def paired(self, u: Array, normal: Array) -> Pair:
        z = self.lift(-normal)
        return Pair(self.slack(u), Split(jnp.maximum(z.head, self.polar(z.tail)[0]), z.tail))

    def centred(self, pair: Pair, stiffness: Array, mu: Numeric) -> Pair:
        (s, z), stiffness = pair, self.evened(stiffness)
        head = s.head - z.head / stiffness
        size, unit = self.polar(s.tail - z.tail / stiffness)

        def mapped(sign: int, scale: Numeric) -> Split:
            high, low = (scale * positive_root(sign * (head + side), mu / stiffness) for side in (size, -size))
            return Split((high + low) / 2, (high - low) / 2 * unit)

        return Pair(mapped(1, 1.0), mapped(-1, stiffness))

    def gap(self, pair: Pair) -> tuple[Array, Array]:
        products = pair.s.head * pair.z.head + self.dot(pair.s.tail, pair.z.tail)
        has_labels = isinstance(self.set, Balls) and self.set.labels is not None
        share = 1 / self.total(jnp.ones_like(products)) if has_labels else jnp.ones_like(products)
        return share * products, share

    def evened(self, weights: Array) -> Array:
        return self.total(weights) / self.total(jnp.ones_like(weights))

    def scaling(self, pair: Pair, compliance: Array, margin: Array) -> NesterovTodd:
        return _LorentzScaling(self, pair)


class _LorentzScaling(NesterovTodd):
    """W is `gain` times the hyperbolic rotation that takes (1, 0) to `w`."""

    def __init__(self, cone: Lorentz, pair: Pair) -> None:
        self.cone = cone
        (s, s_size), (z, z_size) = map(self._normalised, pair)
        length = jnp.sqrt(2 + 2 * (s.head * z.head + cone.dot(s.tail, z.tail)))
        self.w, self.gain = Split((s.head + z.head) / length, (s.tail - z.tail) / length), jnp.sqrt(s_size / z_size)
        # λ is `size` times `unit`. This form of Wz has no cancellation in its head.
        tail = ((length / 2 + z.head) * s.tail + (length / 2 + s.head) * z.tail) / (s.head + z.head + length)
        self.unit, self.size = Split(length / 2, tail), jnp.sqrt(s_size) * jnp.sqrt(z_size)

    def _normalised(self, v: Split) -> tuple[Split, Array]:
        tail = self.cone.polar(v.tail)[0]
        size = jnp.sqrt(v.head - tail) * jnp.sqrt(v.head + tail)
        return Split(v.head / size, v.tail / size), size

    def _rotated_back(self, w: Split, v: Split, divisor: Array) -> Split:
        along = self.cone.dot(w.tail, v.tail)
        return Split((w.head * v.head - along) / divisor, (v.tail + (along / (1 + w.head) - v.head) * w.tail) / divisor)

    def aim(self, mu: Array, last: Pair) -> Split:
        (s, z), unit, dot = last, self.unit, self.cone.dot
        rest = Split(mu - s.head * z.head - dot(s.tail, z.tail), -s.head * z.tail - z.head * s.tail)
        head = unit.head * rest.head - dot(unit.tail, rest.tail)
        tail = (rest.tail - head * unit.tail) / unit.head
        return Split(head / self.size - self.size * unit.head, tail / self.size - self.size * unit.tail)

    def step(self, move: Split, aim: Split) -> PairStep:
        ds = self._rotated_back(self.w, move, self.gain)
        dz = optax.tree.sub(aim, ds)
        return PairStep(Pair(move, self._rotated_back(self.w, dz, self.gain)), Pair(ds, dz))

    def blocking(self, step: PairStep) -> Pair:
        relative = (self._rotated_back(self.unit, part, self.size) for part in step.scaled)
        return Pair(*(self.cone.polar(v.tail)[0] - v.head for v in relative))

    def hessian(self, fn: Callable[[Array], Array]) -> Map:
        cone, (size, unit), level = self.cone, self.cone.polar(self.w.tail), 1 / squared(self.gain)
        stretch = squared(self.w.head + size)
        if isinstance(cone.set, Balls):
            special = [(unit, 1 + 2 * squared(size))]
        else:
            special = [(cone.normal(Split(1, side * unit)) / 2**0.5, stretch**-side) for side in (1, -1)]  # type: ignore[arg-type]
        plain, special = fn(level), [(vector, fn(level * value)) for vector, value in special]

        def apply(u: Array) -> Array:
            parts = [(cone.dot(vector, u) * vector, value) for vector, value in special]
            return plain * (u - sum(part for part, _ in parts)) + sum(value * part for part, value in parts)

        return apply


def _hermitian_part(matrix: Array) -> Array:
    return (matrix + hermitian(matrix)) / 2


def _from_spectrum(vectors: Array, values: Array) -> Array:
    return _hermitian_part((vectors * values[..., None, :]) @ hermitian(vectors))


class Semidefinite(Cone):
    """The slack is Hermitian. That u is so too is an equality, whose multiplier is the skew part of z."""

    is_rounded = True

    def slack(self, u: Array) -> Array:
        return u

    def lift(self, u: Array) -> Array:
        return u

    def normal(self, z: Array) -> Array:
        return -z

    def centred(self, pair: Pair, stiffness: Array, mu: Numeric) -> Pair:
        stiffness = self.evened(stiffness)
        values, vectors = _linalg.eigh(_hermitian_part(pair.s - pair.z / stiffness))
        s, z = (_from_spectrum(vectors, positive_root(side, mu / stiffness[..., 0])) for side in (values, -values))
        return Pair(s, stiffness * z + (pair.z - _hermitian_part(pair.z)))

    def gap(self, pair: Pair) -> tuple[Array, Array]:
        products = (pair.s.conj() * pair.z).real
        return products, jnp.full_like(products, 1 / products.shape[-1])

    def evened(self, weights: Array) -> Array:
        return jnp.mean(weights, (-2, -1), keepdims=True)

    def scaling(self, pair: Pair, compliance: Array, margin: Array) -> NesterovTodd:
        return _SemidefiniteScaling(pair, 1 / self.evened(compliance))


class _SemidefiniteScaling(NesterovTodd):
    """W⁻ᵀ is X ↦ R·X·Rᴴ, and λ is diagonal."""

    def __init__(self, pair: Pair, skew: Array) -> None:
        lower = jax.lax.linalg.cholesky(pair.z)  # of the Hermitian part
        values, vectors = _linalg.eigh(hermitian(lower) @ pair.s @ lower)
        self.values, self.skew = jnp.sqrt(values), skew
        self.root = jax.lax.rsqrt(self.values)[..., None] * hermitian(lower @ vectors)

    def aim(self, mu: Array, last: Pair) -> Array:
        rows, columns, identity = (
            self.values[..., None],
            self.values[..., None, :],
            jnp.eye(last.s.shape[-1], dtype=bool),
        )
        rest = jnp.where(identity, mu - rows * columns, 0) - _hermitian_part(last.s @ last.z)
        return 2 * rest / (rows + columns)

    def step(self, move: Array, aim: Array) -> PairStep:
        root, even = self.root, _hermitian_part(move)
        ds = root @ even @ hermitian(root)
        dz = _hermitian_part(hermitian(root) @ (aim - ds) @ root) + self.skew * (even - move)
        return PairStep(Pair(even, dz), Pair(ds, aim - ds))

    def blocking(self, step: PairStep) -> Pair:
        inverse = jax.lax.rsqrt(self.values)
        return Pair(*-_linalg.eigh(inverse[..., None] * jnp.stack(step.scaled) * inverse[..., None, :])[0])

    def hessian(self, fn: Callable[[Array], Array]) -> Map:
        _, values, basis = _linalg.svd(self.root)
        gains, skew = fn(squared(values[..., None] * values[..., None, :])), fn(self.skew)

        def apply(u: Array) -> Array:
            even = _hermitian_part(u)
            image = hermitian(basis) @ (gains * (basis @ even @ hermitian(basis))) @ basis
            return _hermitian_part(image) + skew * (u - even)

        return apply

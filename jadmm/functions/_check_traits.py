"""Checking the traits that a function declares. Each implies an identity for the prox, or a fact about the value."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator

import numpy as np
from numpy.linalg import norm

from jadmm.functions._probe import Finding, Probe, Vector


class TraitTrial:
    """The checks at one point `v` and step, where p = prox(v, step)."""

    def __init__(self, probe: Probe, v: Vector, step: float, tol: float) -> None:
        self.probe, self.function, self.v, self.step, self.tol = probe, probe.function, v, step, tol
        self.rng = np.random.default_rng(zlib.crc32(v.tobytes()))  # reproducible, and new for each point
        self.p = self._prox(v)
        self.size = float(norm(v) + norm(self.p))
        self.move = self.size * self.rng.standard_normal(v.size) / np.sqrt(v.size)
        self.shape = probe.packing.packed.shape

    def findings(self) -> Iterator[Finding]:
        function = self.function
        checks = [
            (function._is_elementwise, self._elementwise),
            (bool(function._step_axes(len(self.shape))), self._step_axes),
            (function._is_smooth, self._smooth),
            (function._is_quadratic, self._quadratic),
            (function._is_homogeneous, self._homogeneous),
            (function._is_never_negative, self._never_negative),
            (function._is_absolute, self._absolute),
            (function._is_radial, self._radial),
            (function._is_spectral, self._spectral),
            (function._has_exact_projection, self._projection),
            (self.probe.terms(self.v) is not None, self._terms),
        ]
        for is_declared, check in checks:
            if is_declared:
                yield from check()

    def _prox(self, v: Vector, step: float | Vector | None = None) -> Vector:
        return self.probe.prox(v, self.step if step is None else step)[0]

    def _values(self, *points: Vector) -> Vector:
        return self.probe.values(np.array(points), 0 * np.array(points))[0]

    def _compare(self, name: str, found: Vector, expected: Vector, claim: str, size: float = 0.0) -> Finding:
        error = float(norm(found - expected)) / max(self.size, size)
        return Finding(name, np.nan_to_num(error / self.tol, nan=2), f"{claim}; the relative error is {error:.3g}")

    def _commutes(self, name: str, change: Callable[[Vector], Vector], claim: str) -> Finding:
        """A function that an isometry of the packed variable leaves as it is has a prox that commutes with it."""
        v, p = (self.probe.to_vector(change(self.probe.to_array(point))) for point in (self.v, self.p))
        return self._compare(name, self._prox(v), p, claim)

    def _where(self, mask: Vector, first: Vector, second: Vector) -> Vector:
        return self.probe.to_vector(np.where(mask, self.probe.to_array(first), self.probe.to_array(second)))

    def _separates(self, name: str, mask: Vector, claim: str) -> Finding:
        """The prox inside `mask` ignores the point outside it, and the reverse."""
        other = self.v + self.move
        found, expected = self._prox(self._where(mask, self.v, other)), self._where(mask, self.p, self._prox(other))
        return self._compare(name, found, expected, claim)

    def _elementwise(self) -> Iterator[Finding]:
        mask = self.rng.random(self.shape) < 0.5
        yield self._separates("is_elementwise", mask, "an entry of the prox must depend on no other entry")

    def _step_axes(self) -> Iterator[Finding]:
        axes = self.function._step_axes(len(self.shape))
        is_long = self.rng.random([size if axis in axes else 1 for axis, size in enumerate(self.shape)]) < 0.5
        yield self._separates("step_axes", is_long, f"the prox must treat the slices along the axes {axes} apart")
        claim = f"each slice along the axes {axes} must take its own step"
        try:
            found = self._prox(self.v, np.where(is_long, 4 * self.step, self.step))
        except (TypeError, ValueError) as error:
            yield Finding("step_axes", 2, f"{claim}, but a step of shape {is_long.shape} fails: {error}")
            return
        yield self._compare("step_axes", found, self._where(is_long, self._prox(self.v, 4 * self.step), self.p), claim)

    def _smooth(self) -> Iterator[Finding]:
        if not self.function._has_callable and not np.all(np.isfinite(self._values(self.v, -self.v))):
            yield Finding("is_smooth", 2, "the function must be finite everywhere, but is not at v or at −v")
        # The prox lands on kinks. Across one, the slope's jump does not shrink with the distance.
        offsets = self.tol / 100 * np.array([1, -1, 100, -100])[:, None] * self.move
        slopes = self.probe.values(self.p + offsets, np.broadcast_to(self.move / self.size, offsets.shape))[1]
        near, far = slopes[0] - slopes[1], slopes[2] - slopes[3]
        allowed = abs(far) / 2 + self.tol * (np.max(np.abs(slopes)) + self.size / self.step)
        yield Finding("is_smooth", near / allowed, f"the slope must be continuous, but jumps by {near:.3g} at p")

    def _quadratic(self) -> Iterator[Finding]:
        middle = (self._prox(self.v + 2 * self.move) + self._prox(self.v - 2 * self.move)) / 2
        yield self._compare("is_quadratic", middle, self.p, "the prox must be an affine map of v")
        if (bend := self.probe.hessian_product(self.move)) is not None:
            shift = self.move + self.step * bend
            claim = "the declared Hessian H must give prox(v + d + step·Hd) = p + d"
            yield self._compare("hessian", self._prox(self.v + shift), self.p + self.move, claim, float(norm(shift)))

    def _homogeneous(self) -> Iterator[Finding]:
        found = self._prox(4 * self.v, 4 * self.step) / 4
        yield self._compare("is_homogeneous", found, self.p, "prox(c·v, c·step) must be c·p")
        # The prox does not see an added constant.
        if (origin := self._values(0 * self.v)[0]) != 0 and np.isfinite(origin):
            excess = abs(origin) * self.step / (self.tol * self.size**2)
            yield Finding("is_homogeneous", excess, f"f(0) must be 0, but is {origin:.6g}")

    def _never_negative(self) -> Iterator[Finding]:
        values = self._values(self.v, self.p, self._prox(self.v, 1e3 * self.step))
        least = np.min(values[np.isfinite(values)], initial=0)
        excess = -least * self.step / (self.tol * self.size**2)
        yield Finding("is_never_negative", excess, f"the function takes the value {least:.6g}")

    def _absolute(self) -> Iterator[Finding]:
        phases = self.rng.choice([-1.0, 1.0], self.shape)
        if all(leaf.dtype.kind == "c" for leaf in self.probe.packing.leaves):
            phases = np.exp(2j * np.pi * self.rng.random(self.shape))
        yield self._commutes("is_absolute", lambda x: phases * x, "the prox must commute with changes of sign or phase")

    def _radial(self) -> Iterator[Finding]:
        v, p = (_reflected(point, self.move) for point in (self.v, self.p))
        yield self._compare("is_radial", self._prox(v), p, "the prox must commute with reflections")

    def _spectral(self) -> Iterator[Finding]:
        if len(self.shape) < 2:
            yield Finding("is_spectral", 2, f"the variable must be a matrix, but has shape {self.shape}")
            return
        left, right = (self.rng.standard_normal(size) for size in self.shape[-2:])
        yield self._commutes(
            "is_spectral",
            lambda x: _reflected(_reflected(x, right).mT, left).mT,
            "the prox must commute with orthogonal maps of the rows and of the columns",
        )

    def _projection(self) -> Iterator[Finding]:
        limit = self._prox(self.v, self.probe.epsilon**2 * self.step)
        if np.all(np.isfinite(limit)):
            claim = "the projection on the domain must be the limit of the prox as the step vanishes"
            yield self._compare("project", self.probe.project(self.v), limit, claim)

    def _terms(self) -> Iterator[Finding]:
        points = self.v + self.move, self.v - self.move, self.v, self.p, self._prox(self.v + self.move)
        sums, arguments, inside = map(np.array, zip(*map(self.probe.terms, points), strict=True))
        values, size = self._values(*points), np.max(norm(arguments, axis=1))
        bend, distances = norm(arguments[0] + arguments[1] - 2 * arguments[2]), norm(arguments - inside, axis=1)
        yield Finding("conic_terms", bend / (self.tol * size), "each argument must be an affine map of x")
        is_finite = np.isfinite(values)
        excess = np.max(np.where(is_finite, distances / (self.tol * size), 2 * (distances == 0)))
        yield Finding("conic_terms", excess, "they must be finite exactly where the function is")
        if is_finite.any():
            spread = np.ptp(values[is_finite] - sums[is_finite])
            allowed = self.tol * (np.max(np.abs(sums)) + np.max(np.abs(values[is_finite])) + self.size**2 / self.step)
            claim = f"their sum must be f(x) plus a constant, but the difference varies by {spread:.3g}"
            yield Finding("conic_terms", spread / allowed, claim)


def _reflected(x: Vector, normal: Vector) -> Vector:
    """`x` reflected along its last axis."""
    return x - 2 * (x @ normal)[..., None] * normal / (normal @ normal)

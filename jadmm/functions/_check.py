"""Checking a prox against its function by autodiff."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.linalg import norm

from jadmm._core import PyTree, is_traced
from jadmm.functions._base import Function
from jadmm.functions._check_traits import TraitTrial
from jadmm.functions._probe import Finding, Probe, Vector

SCALES = (1.0, -1.0, 0.1, 10.0)  # of the points, next to x
STEPS = (0.03, 0.2, 0.9, 4.0, 20.0)  # next to the step at which the prox starts to matter
DISTANCES = (3e-1, 3e-2, 1e-2, 3e-3, 1e-4)  # from prox(v) to the points that it is compared with
MEMBERSHIP_SLACK = 1e-3  # a set's value may accept points this far out, relative to their size
LARGEST_BASIS = 16  # a Jacobian up to this size is formed in full


def check_prox(function: Function, x: PyTree, *, tol: float | None = None) -> None:
    """Raise ValueError unless `function.prox` is the prox of `function`, as far as autodiff can tell near `x`.

    For several points v around `x` and several steps, with p = prox(v, step), it checks that

    - p is finite and the function is finite at p;
    - (v − p) / step is a subgradient at p: the slope of the function on the way from p to any other
      point is at least what this vector predicts, which holds at kinks and for sets too;
    - the gradient of the Moreau envelope f(p) + ‖v − p‖² / (2·step) is (v − p) / step;
    - the Jacobian of the prox is symmetric, with its spectrum in [0, 1];
    - the traits, step axes, Hessian and projection that the function declares are true.

    The error names each property that fails, the worst point and step, and the size of the failure.

    Args:
        function: Any function from `jadmm.functions`, usually a `Custom` one or a subclass of your own.
        x: An array or pytree with the shape, dtype and size of a typical variable. It need not be in the domain.
        tol: The relative error to allow: by default 1e-5 in double precision and 2e-3 in single.
            Raise it for a prox that is computed only roughly.

    Example:
        >>> def soft(v, threshold):
        ...     return jnp.sign(v) * jnp.maximum(jnp.abs(v) - threshold, 0)
        >>> check_prox(F.Custom(lambda x: jnp.abs(x).sum(), soft), [1.0, -2.0, 0.0])
        >>> wrong = F.Custom(lambda x: jnp.abs(x).sum(), lambda v, step: soft(v, 1.02 * step))
        >>> check_prox(wrong, [1.0, -2.0, 0.0])  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        ValueError: the prox of Custom fails these checks, where p = prox(v, step):
        - subgradient: ...
    """
    if not isinstance(function, Function):
        raise TypeError(f"check_prox takes a function such as F.Custom(value, prox), not {function!r}")
    if is_traced((function, x)):
        raise TypeError("check_prox needs concrete values, so call it outside jit, vmap and grad")
    if tol is not None and not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol}")
    probe = Probe(function, x)
    if not probe.x.size or not np.all(np.isfinite(probe.x)):
        raise ValueError("check_prox needs a finite, non-empty x")
    tol = tol or (1e-5 if probe.epsilon < 1e-10 else 2e-3)

    worst: dict[str, tuple[Finding, ProxTrial]] = {}
    with np.errstate(all="ignore"):
        for trial in _trials(probe, tol):
            for finding in trial.findings():
                if finding.excess > (worst[finding.name][0].excess if finding.name in worst else 1):
                    worst[finding.name] = finding, trial
    if worst:
        lines = [f"- {finding.name}: {finding.detail}\n  at {trial}" for finding, trial in worst.values()]
        heading = f"the prox of {type(function).__name__} fails these checks, where p = prox(v, step):"
        raise ValueError("\n".join([heading, *lines]))


def _trials(probe: Probe, tol: float) -> Iterator[ProxTrial]:
    rng, x = np.random.default_rng(0), probe.x
    width = np.abs(x) + (np.median(np.abs(x[x != 0])) if x.any() else 1.0)

    def near(scale: float) -> Vector:
        return probe.rounded(scale * (x + 0.4 * width * rng.standard_normal(x.size)))

    natural = _natural_step(probe, near(1.0))
    for scale, step in itertools.product(SCALES, STEPS):
        yield ProxTrial(probe, near(scale), step * natural, tol, rng)
    # The user's point may sit on a kink of the prox, where autodiff has no Jacobian to give.
    for step in STEPS if x.any() else ():
        yield ProxTrial(probe, x, step * natural, tol, rng, is_generic=False)


def _natural_step(probe: Probe, v: Vector) -> float:
    """The step at which the prox moves `v` by a fair part of its size, or of as far as it ever does."""
    steps = 10.0 ** np.arange(-14, 14.5, 0.5)
    points = np.array([probe.prox(v, step)[0] for step in steps])
    usable = np.all(np.isfinite(points), axis=1)
    if usable.any():
        # A true prox moves v further as the step grows, so what comes before the least move is rounding.
        usable[: np.argmin(np.where(usable, norm(points - v, axis=1), np.inf))] = False
        start = points[usable][0]
        moves = np.where(usable, norm(points - start, axis=1), 0)
        if moves.max() > 1e-3 * norm(v):
            return float(steps[np.argmax(moves >= 0.3 * min(moves.max(), norm(v) + norm(start)))])
    # The prox ignores its step, rightly so for a set. Otherwise the values show which step should matter.
    single, double = probe.values(np.array([v, 2 * v]), np.array([v, v]))[0]
    step = v @ v / abs(double - single)
    return float(step) if 0 < step < math.inf else 1.0


class ProxTrial:
    """The checks at one point and step."""

    def __init__(
        self, probe: Probe, v: Vector, step: float, tol: float, rng: np.random.Generator, is_generic: bool = True
    ) -> None:
        self.probe, self.v, self.tol, self.rng, self.is_generic = probe, v, tol, rng, is_generic
        self.step = float(probe.rounded(np.array(float(f"{step:.3g}"))))
        self.p = probe.prox(v, self.step)[0]
        self.subgradient = (v - self.p) / self.step
        self.size = float(norm(v) + norm(self.p))
        self.blur = tol / 100 * self.size  # how far p may be from the true prox
        self.slope_error = tol * norm(self.subgradient) + self.blur / self.step

    def __str__(self) -> str:
        return f"step = {self.step:.3g}, v = {self.probe.show(self.v)}, p = {self.probe.show(self.p)}"

    def findings(self) -> Iterator[Finding]:
        if not np.all(np.isfinite(self.p)):
            yield Finding("finiteness", 2, "p contains NaN or inf")
            return
        neighbours = self._neighbours()
        value, jitter = self._value_at_p(neighbours)
        if not np.isfinite(value):
            yield Finding("domain", 2, f"the function is {value} at p and at the points within rounding of it")
            return
        finding, steepness = self._subgradient(neighbours, value, jitter)
        yield finding
        if self.is_generic and (products := self._jacobian_products()) is not None:
            yield self._envelope(*products, steepness)
            yield from self._jacobian(*products)
        if self.is_generic:
            yield from TraitTrial(self.probe, self.v, self.step, self.tol).findings()

    def _noise(self, count: int) -> Vector:
        return self.rng.standard_normal((count, self.v.size)) / math.sqrt(self.v.size)

    def _neighbours(self) -> Vector:
        """Points of the domain near p, reached through the prox itself."""
        moves = self._noise(3) * self.size * np.array([[0.5], [0.05], [0.005]])
        found = [self.probe.prox(self.v + move, self.step)[0] for move in (*moves, *-moves)]
        found += [self.probe.prox(self.v, factor * self.step)[0] for factor in (0.9, 1.1)]
        return np.array([point if np.all(np.isfinite(point)) else self.p for point in found])

    def _value_at_p(self, neighbours: Vector) -> tuple[float, float]:
        """The value at p, or just beside it if a strict test of membership rejects p; and its rounding error."""
        inwards = [_unit(towards) for towards in (*(neighbours - self.p), -self.subgradient, -self.p)]
        shaken = self.p * self._noise(40) * (2 * self.probe.epsilon * math.sqrt(self.p.size))
        points = self.p + np.array([0 * self.p, *shaken, *(self.blur * np.array(inwards))])
        values = self.probe.values(points, 0 * points)[0]
        finite = values[np.isfinite(values)]
        if not finite.size:
            return values[0], 0.0
        return finite[0], 4 * np.ptp(finite) + 100 * self.probe.epsilon * abs(finite[0])

    def _directions(self) -> Vector:
        """Where a wrong prox is likeliest to be beaten, with moves that keep a sum or most bounds as they are."""
        g, count = self.subgradient, self.p.size
        axes = np.eye(1, count, int(g.argmax()))[0], -np.eye(1, count, int(g.argmin()))[0]
        picked = np.sign(g) * np.eye(1, count, int(self.rng.integers(count)))[0]
        two_way = [g, self.p, *self._noise(1)]
        one_way = [
            np.maximum(g, 0),
            np.minimum(g, 0),
            g - g.mean(),
            *axes,
            axes[0] + axes[1],
            picked,
            self.probe.x - self.p,
        ]
        return np.array([_unit(direction) for direction in (*two_way, *np.negative(two_way), *one_way)])

    def _subgradient(self, neighbours: Vector, value: float, jitter: float) -> tuple[Finding, float]:
        """Monotonicity between p and other points, and the steepest slope that was met."""
        free = np.concatenate([self.size * distance * self._directions() for distance in DISTANCES])
        points = self.probe.rounded(self.p + np.concatenate([free, (neighbours - self.p) / 2]))
        lengths = norm(points - self.p, axis=1)
        directions = (points - self.p) / np.where(lengths > 0, lengths, 1)[:, None]
        values, slopes = self.probe.values(points, directions)
        inside = np.isfinite(values) & (lengths > 0)

        # Autodiff gives NaN at some kinks, such as a norm at 0. A secant then serves, with more rounding.
        secant = ~np.isfinite(slopes)
        slopes = np.where(secant, (values - value) / lengths, slopes)
        steepness = math.sqrt(self.p.size) * np.max(np.abs(slopes[inside]), initial=0)
        pull = norm(self.subgradient)
        drift = np.full(len(points), pull * self.blur + 30 * self.probe.epsilon * steepness * self.size)
        drift += secant * (jitter + 100 * self.probe.epsilon * np.abs(values))
        if not np.all(np.isfinite(values)):
            drift[: len(free)] += pull * MEMBERSHIP_SLACK * (norm(self.p) + 0.01 * self.size)
        predicted = directions @ self.subgradient
        excess = np.where(inside, (predicted - slopes) / (self.slope_error + drift / lengths), 0)
        at = int(np.argmax(excess))
        detail = (
            f"(v − p)/step is not a subgradient at p. It needs a slope of at least {predicted[at]:.6g} "
            f"on a line from p, where the function has {slopes[at]:.6g}"
            f"{_share(predicted[at] - slopes[at], max(abs(predicted[at]), abs(slopes[at])))}"
        )
        return Finding("subgradient", excess[at], detail), steepness

    def _jacobian_products(self) -> tuple[Vector, Vector] | None:
        """Orthonormal rows and the Jacobian times each. A Krylov basis finds the extreme eigenvalues."""
        basis, images = np.empty((0, self.v.size)), np.empty((0, self.v.size))
        candidate = self._noise(1)[0]
        for _ in range(min(self.v.size, LARGEST_BASIS)):
            for _ in range(2):
                candidate = _unit(candidate - basis.T @ (basis @ candidate))
            image = self.probe.prox(self.v, self.step, candidate)[1]
            if not np.all(np.isfinite(image)):
                return None
            basis, images = np.vstack([basis, candidate]), np.vstack([images, image])
            candidate = image + 1e-3 * self._noise(1)[0]
        return basis, images

    def _envelope(self, basis: Vector, images: Vector, steepness: float) -> Finding:
        """By the chain rule, the envelope's gradient less (v − p)/step is the Jacobian times ∇f(p) − (v − p)/step."""
        values, slopes = self.probe.values(np.broadcast_to(self.p, images.shape), images)
        error = norm(slopes - images @ self.subgradient) * math.sqrt(self.v.size / len(basis))
        excess = error / (self.slope_error + 100 * self.probe.epsilon * steepness)
        detail = (
            f"the gradient of the envelope differs from (v − p)/step by {error:.3g}"
            f"{_share(error, float(norm(self.subgradient)))}"
        )
        return Finding("Moreau envelope", excess if np.isfinite(values[0] + error) else 0, detail)

    def _jacobian(self, basis: Vector, images: Vector) -> Iterator[Finding]:
        matrix = basis @ images.T
        asymmetry = float(norm(matrix - matrix.T, 2))
        detail = f"the Jacobian J of the prox is not symmetric: ‖J − Jᵀ‖ is at least {asymmetry:.3g}"
        yield Finding("Jacobian symmetry", asymmetry / self.tol, detail)
        values = np.linalg.eigvalsh((matrix + matrix.T) / 2)
        extreme = values[0] if -values[0] > values[-1] - 1 else values[-1]
        detail = f"the spectrum of the Jacobian of the prox reaches {extreme:.6g}, outside [0, 1]"
        yield Finding("Jacobian spectrum", max(-extreme, extreme - 1) / self.tol, detail)


def _unit(vector: Vector) -> Vector:
    return vector / (norm(vector) or 1)


def _share(error: float, size: float) -> str:
    return f" ({100 * error / size:.3g}% off)" if size else ""

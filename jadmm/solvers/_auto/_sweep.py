"""One pass over both stages: the fixed-point map that Auto iterates.

With penalties ω, images a₀ and a₁ of the two stages, and z = λ/ω + a₁ − b, the mixed ADMM is

    stage 0: minimise f₀ + ½‖a₀ + z‖²_ω,
    stage 1: minimise f₁ + ½‖a₁ + z + 2a₀ − b‖²_ω,
    z ← z + a₀ + a₁ − b,

which is Douglas-Rachford splitting when every block is exact. Linearised blocks add proximal terms.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._core import Numeric, cast, gradient, to_real
from jadmm._problem import Arrays, Group, Program
from jadmm.solvers._auto._newton import newton_update
from jadmm.solvers._auto._pencil import DensePencil
from jadmm.solvers._auto._plan import Node, Plan
from jadmm.solvers._auto._reformulation import has_newton_step, linearised_part
from jadmm.solvers._auto._splitting import within
from jadmm.solvers._auto._terms import flatten, objective_terms, pad, unflatten
from jadmm.solvers._update import ProxUpdate, Result, Subproblem

ByLink = dict[int, Array]


class Position(NamedTuple):
    """What the map depends on, and so what acceleration extrapolates. Exact blocks need no entry."""

    z: ByLink
    x: dict[int, Array]
    loose: dict[tuple[int, int], Array]


class Tuning(NamedTuple):
    """The parameters that adapt, and the factorisations that depend on them."""

    penalties: ByLink
    is_plain: Array  # whether acceleration is off
    lipschitz: Array
    curvatures: dict[int, Array]  # by group, the diagonal metrics of the smooth parts that have been measured again
    safety: Array
    node_factors: tuple[Array | None, ...]
    projection_factors: tuple[Array | None, ...]


class Projected(NamedTuple):
    multiplier: Array
    pulls: ByLink  # Aᴴ·multiplier for each group


class Outputs(NamedTuple):
    """`images` holds a stage's term in a link, by (link, stage), unless it is cheap to compute again."""

    results: tuple[Result, ...]
    projected: tuple[Projected, ...]
    images: dict[tuple[int, int], Array]


class Sweep:
    """The map for one program and plan."""

    def __init__(self, program: Program, plan: Plan) -> None:
        self.program, self.plan, self.splitting = program, plan, plan.splitting
        self.groups = plan.splitting.linked(program)
        self.targets = {k: program.rhs[k] for k in plan.weights if k < len(program.rhs)}
        self.structs = dict(self.targets)
        self.members = []
        for projection in self.splitting.projections:
            self.members.append(
                {link: within(program.groups[i], projection.constraints) for i, link in projection.links}
            )
            self.structs |= {link: group.struct for link, group in self.members[-1].items()}  # type: ignore[misc]
        self.linearised = linearised_part(program)
        self.inexact = [
            index
            for index, (group, node) in enumerate(zip(self.groups, plan.nodes, strict=True))
            if node.bounds or node.curvature is not None or not group.operators
        ]

    def penalty(self, tuning: Tuning, link: int) -> Array:
        return tuning.penalties[link] * pad(self.plan.weights[link], self.structs[link])

    def node(self, tuning: Tuning, index: int) -> Node:
        node = self.plan.nodes[index]
        return node._replace(curvature=tuning.curvatures.get(index, node.curvature))

    def excess(self, image: Numeric, link: int) -> Array:
        """image − b."""
        return image - self.targets[link] if link in self.targets else image

    def images(self, outputs: Outputs, stage: int) -> dict[int, Numeric]:
        """The stage's term in every link."""
        images: dict[int, Numeric] = dict.fromkeys(self.structs, 0.0)
        for group, own, result in zip(self.groups, self.splitting.stages, outputs.results, strict=True):
            missing = [k for k in group.operators if own == stage and (k, stage) not in outputs.images]
            images |= within(group, missing).forward(result.x)
        return images | {k: image for (k, own), image in outputs.images.items() if own == stage}

    def stored_images(self, x: dict[int, Array]) -> dict[tuple[int, int], Array]:
        """The entries of `Outputs.images` that come from the given groups."""
        images: dict[tuple[int, int], Array] = {}
        for index, part in x.items():
            group, node, stage = self.groups[index], self.plan.nodes[index], self.splitting.stages[index]
            for k, image in (
                within(group, [k for k in group.operators if k not in node.diagonals]).forward(part).items()
            ):
                image = cast(image, self.structs[k].dtype)
                images[k, stage] = images[k, stage] + image if (k, stage) in images else image
        return images

    def multipliers(self, tuning: Tuning, position: Position, outputs: Outputs, stage: int) -> ByLink:
        """The multipliers that the stage's last update was stationary for, from the position it led to."""
        other = self.images(outputs, 1 - stage)
        shifts = {k: other[k] if stage else -self.excess(other[k], k) for k in position.z}
        return {k: self.penalty(tuning, k) * (z + shifts[k]) for k, z in position.z.items()}

    def __call__(
        self, tuning: Tuning, position: Position, last: Outputs, slopes: Arrays | None
    ) -> tuple[Position, Outputs]:
        """T(position). `slopes` is the gradient of the smooth parts there."""
        first = self._stage(0, tuning, position, last, slopes, {k: -z for k, z in position.z.items()})
        early = self.images(first, 0)
        targets = {k: -self.excess(z + 2 * early[k], k) for k, z in position.z.items()}
        outputs = self._stage(1, tuning, position, first, slopes, targets)
        late = self.images(outputs, 1)
        z = {k: z + self.excess(early[k] + late[k], k) for k, z in position.z.items()}
        x = {index: outputs.results[index].x for index in position.x}
        return Position(z, x, {side: outputs.images[side] for side in position.loose}), outputs

    def _stage(
        self, stage: int, tuning: Tuning, position: Position, last: Outputs, slopes: Arrays | None, targets: ByLink
    ) -> Outputs:
        """Bring each of the stage's terms near its target."""
        results, projected, images = list(last.results), list(last.projected), dict(last.images)
        indices = [index for index, own in enumerate(self.splitting.stages) if own == stage]
        for index in indices:
            results[index] = self._update(index, tuning, position, last, slopes[index] if slopes else None, targets)
        images |= self.stored_images({index: results[index].x for index in indices})
        for index, projection in enumerate(self.splitting.projections):
            if projection.stage == stage:
                projected[index], copies = self._project(index, tuning, last.projected[index], targets)
                images |= {(link, stage): -copy for link, copy in copies.items()}
        return Outputs(tuple(results), tuple(projected), images)

    def _update(
        self, index: int, tuning: Tuning, position: Position, last: Outputs, slope: Array | None, targets: ByLink
    ) -> Result:
        group, node, stage = self.groups[index], self.node(tuning, index), self.splitting.stages[index]
        anchor = position.x.get(index, last.results[index].x)
        if (
            index not in position.x
            and node.pencil is None
            and any(d.ndim == len(group.batch) for d in node.diagonals.values())
        ):
            anchor = jnp.zeros_like(anchor)  # every entry is weighed, so the anchor plays no part
        known = {k: position.loose[k, stage] for k in node.bounds}
        if index not in position.x and node.pencil is not None:
            known = {k: last.images[k, stage] for k in group.operators}
        images = within(group, [k for k in group.operators if k not in known]).forward(anchor) | known
        pull = group.adjoint({k: self.penalty(tuning, k) * (image - targets[k]) for k, image in images.items()})
        pull = pull if slope is None else pull + slope

        def prox(member: Group, node: Node, anchor: Array, pull: Array, memory: object) -> Result:
            weight = sum(tuning.penalties[k] * d for k, d in node.diagonals.items()) + self._proximal(
                tuning, member, node
            )
            result = ProxUpdate().solve(member, Subproblem(anchor, pull, 0.0, weight), memory)
            return result if index in position.x else result._replace(subgradient=None)

        def solve(member: Group, node: Node, anchor: Array, pull: Array, factor: Array | None) -> Result:
            assert node.pencil is not None
            total = pull + gradient(member.function._value, anchor)[1]
            return Result(
                anchor - node.pencil.solve(factor, self.coefficients(tuning, member, node), total), None, None
            )

        def newton(member: Group, node: Node, anchor: Array, pull: Array, old: Result) -> Result:
            assert isinstance(node.pencil, DensePencil) and member.smooth is not None
            # An extrapolated anchor may be outside the smooth part's domain, and the last answer is not.
            matrix = node.pencil.matrix(self.coefficients(tuning, member, node))
            slope = to_real(pull + gradient(member.function._value, anchor)[1]) + matrix @ to_real(old.x - anchor)
            x, memory = newton_update(member.smooth._value, old.x, slope, matrix, old.memory)
            return Result(x, None, memory)

        if node.pencil is None:
            return group.map(prox, node, anchor, pull, last.results[index].memory)
        if has_newton_step(group):
            return group.map(newton, node, anchor, pull, last.results[index])
        return group.map(solve, node, anchor, pull, tuning.node_factors[index])

    def _proximal(self, tuning: Tuning, member: Group, node: Node) -> Numeric:
        """The diagonal weight of a lone block's linearised terms."""
        weight = sum(tuning.safety * tuning.penalties[k] * bound for k, bound in node.bounds.items())
        if node.curvature is not None:
            return weight + tuning.lipschitz * node.curvature
        # With nothing to weigh it, a block takes proximal-point steps that are long in its own units.
        return weight if member.operators or node.pencil is not None else 1e-3 * self.plan.level

    def coefficients(self, tuning: Tuning, member: Group, node: Node) -> list[Array]:
        links = [tuning.penalties[k] * (tuning.safety if k in node.bounds else 1) for k in sorted(member.operators)]
        smooth = [] if node.curvature is None else [tuning.lipschitz]
        return links + smooth + [jnp.ones_like(tuning.safety)] * len(objective_terms(member))

    def _project(self, index: int, tuning: Tuning, last: Projected, targets: ByLink) -> tuple[Projected, ByLink]:
        """The point of the constraints nearest the negated targets, as a correction to the last multiplier."""
        program, members = self.program, self.members[index]
        constraints = self.splitting.projections[index].constraints
        guess = {link: -targets[link] - last.pulls[link] / self.penalty(tuning, link) for link in members}
        residual = program.residual(program.total(group.forward(guess[link]) for link, group in members.items()))
        scales = [1 / tuning.penalties[link] for link in members]
        change = self.plan.pencils[index].solve(
            tuning.projection_factors[index], scales, flatten([residual[k] for k in constraints])
        )
        projected = self.pulled(index, last.multiplier + change)
        return projected, {
            link: -targets[link] - projected.pulls[link] / self.penalty(tuning, link) for link in members
        }

    def pulled(self, index: int, multiplier: Array) -> Projected:
        parts = unflatten(multiplier, self.program, self.splitting.projections[index].constraints)
        return Projected(multiplier, {link: group.adjoint(parts) for link, group in self.members[index].items()})

    def factorised(self, tuning: Tuning) -> Tuning:
        """`tuning` with its factorisations brought up to date."""

        def factor(member: Group, node: Node) -> Array | None:
            is_factorised = node.pencil is not None and not has_newton_step(member)
            return node.pencil.factor(self.coefficients(tuning, member, node)) if is_factorised else None  # type: ignore[union-attr]

        nodes = tuple(group.map(factor, node) for group, node in zip(self.groups, self.plan.nodes, strict=True))
        pairs = zip(self.plan.pencils, self.members, strict=True)
        projections = tuple(
            solver.factor([1 / tuning.penalties[link] for link in members]) for solver, members in pairs
        )
        return tuning._replace(node_factors=nodes, projection_factors=projections)

    def smooth_metric(self, tuning: Tuning, x: dict[int, Array]) -> dict[int, Array]:
        """The metric that is meant to majorise the smooth parts' Hessian, applied to `x`."""

        def apply(_: Group, curvature: Array | None, part: Array) -> Array:
            return 0 * part if curvature is None else tuning.lipschitz * curvature * part

        return {i: self.groups[i].map(apply, self.node(tuning, i).curvature, part) for i, part in x.items()}

    def loose_metric(self, tuning: Tuning, position: Position) -> Position:
        """The proximal terms of the loose links, bound − AᴴωA, which must be positive semidefinite."""

        def apply(member: Group, node: Node, part: Array) -> Array:
            return self._proximal(tuning, member, node._replace(curvature=None)) * part

        x = {index: self.groups[index].map(apply, self.plan.nodes[index], part) for index, part in position.x.items()}
        return Position({}, x, {side: -self.penalty(tuning, side[0]) * image for side, image in position.loose.items()})

    def metric(self, tuning: Tuning, position: Position) -> Position:
        """The metric in which the map is averaged."""
        loose, smooth = self.loose_metric(tuning, position), self.smooth_metric(tuning, position.x)
        z = {k: self.penalty(tuning, k) * z for k, z in position.z.items()}
        return Position(z, {index: part + smooth[index] for index, part in loose.x.items()}, loose.loose)

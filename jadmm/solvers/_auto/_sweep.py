"""One pass over both stages: the fixed-point map that Auto iterates.

With penalties ω, images a₀ and a₁ of the two stages, and z = λ/ω + a₁ − b, the mixed ADMM is

    stage 0: minimise f₀ + ½‖a₀ + z‖²_ω,
    stage 1: minimise f₁ + ½‖a₁ + z + 2a₀ − b‖²_ω,
    z ← z + a₀ + a₁ − b,

which is Douglas-Rachford splitting when every block is exact. Linearised blocks add proximal terms.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Numeric, PyTree, cast, like, replace, run_if, unfused
from jadmm._problem import Arrays, Group, PrimalDual, Program, within
from jadmm.solvers._auto._forms import flatten, linearised_part, unflatten
from jadmm.solvers._auto._heuristics import HEURISTICS
from jadmm.solvers._auto._plan import AutoPlan, BlockPlan
from jadmm.solvers._parts._diagonals import pad
from jadmm.solvers._parts._update import ProxUpdate, Result, Subproblem

ByConstraint = dict[int, Array]  # the kept constraints, and the projections' ties
ByGroup = dict[int, Array]
Factors = tuple[tuple[Array | None, ...], tuple[Array | None, ...]]  # of the blocks, and of the projections


class Position(NamedTuple):
    """What the map depends on, and so what acceleration extrapolates. Exact blocks need no entry.

    Attributes:
        images: By constraint and stage, the term of a stage that is linearised there.
    """

    z: ByConstraint
    x: ByGroup
    images: dict[tuple[int, int], Array]


class Parameters(NamedTuple):
    """What adapts during a solve, and the factorisations that depend on it."""

    penalties: Array  # one for each constraint, in order
    is_plain: Array  # whether acceleration is off
    lipschitz: Array  # a factor on the smooth parts' metric
    corrections: ByGroup  # further factors on it, by entry, where it has been measured again
    safety: Array  # a factor on the bounds of the linearised constraints
    factors: Factors


class Projected(NamedTuple):
    multiplier: Array
    pulls: ByConstraint  # Aᴴ·multiplier for each group, by its tie


class Outputs(NamedTuple):
    """`images` holds a stage's term, by constraint and stage, unless it is cheap to compute again."""

    results: tuple[Result, ...]
    projected: tuple[Projected, ...]
    images: dict[tuple[int, int], Array]


class Sweep:
    """The map for one program and plan."""

    def __init__(self, program: Program, plan: AutoPlan) -> None:
        self.program, self.plan, self.splitting = program, plan, plan.splitting
        self.groups, self.smooth = plan.splitting.tied_groups(program), linearised_part(program)
        self.members = [
            {tie: within(program.groups[index], projection.constraints) for index, tie in projection.ties}
            for projection in self.splitting.projections
        ]
        self.targets = {k: program.rhs[k] for k in sorted(plan.weights) if k < len(program.rhs)}
        self.structs = {k: like(rhs) for k, rhs in self.targets.items()}
        self.structs |= {tie: group.struct for members in self.members for tie, group in members.items()}
        pairs = enumerate(zip(self.groups, plan.blocks, strict=True))
        self.inexact = [
            i for i, (group, block) in pairs if block.bounds or block.curvature is not None or not group.operators
        ]

    def __call__(
        self, parameters: Parameters, position: Position, last: Outputs, slopes: ByGroup
    ) -> tuple[Position, Outputs]:
        """T(position). `slopes` is the gradient of the linearised smooth parts there."""
        first = self._stage(0, parameters, position, last, slopes, {k: -z for k, z in position.z.items()})
        early = self.images(first, 0)
        targets = {k: -self.excess(z + 2 * early[k], k) for k, z in position.z.items()}
        outputs = self._stage(1, parameters, position, first, slopes, targets)
        late = self.images(outputs, 1)
        z = {k: z + self.excess(early[k] + late[k], k) for k, z in position.z.items()}
        x = {index: outputs.results[index].x for index in position.x}
        return Position(z, x, {side: outputs.images[side] for side in position.images}), outputs

    def _stage(
        self,
        stage: int,
        parameters: Parameters,
        position: Position,
        last: Outputs,
        slopes: ByGroup,
        targets: ByConstraint,
    ) -> Outputs:
        """Bring each of the stage's terms near its target."""
        results, projected, images = list(last.results), list(last.projected), dict(last.images)
        indices = [index for index, own in enumerate(self.splitting.stages) if own == stage]
        for index in indices:
            results[index] = self._update(index, parameters, position, last, slopes.get(index, 0), targets)
        images |= self._stored_images({index: results[index].x for index in indices})
        for index, projection in enumerate(self.splitting.projections):
            if projection.stage == stage:
                projected[index], copies = self._project(index, parameters, last.projected[index], targets)
                images |= {(tie, stage): -copy for tie, copy in copies.items()}
        return Outputs(tuple(results), tuple(projected), images)

    def _update(
        self,
        index: int,
        parameters: Parameters,
        position: Position,
        last: Outputs,
        slope: Numeric,
        targets: ByConstraint,
    ) -> Result:
        group, block, stage = self.groups[index], self.plan.blocks[index], self.splitting.stages[index]
        anchor = position.x.get(index, last.results[index].x)
        known = {k: position.images[k, stage] for k in block.bounds}
        if index not in position.x:
            if not isinstance(block.update, ProxUpdate):
                known = {k: last.images[k, stage] for k in group.operators}
            elif any(d.ndim == len(group.batch) for d in block.update.diagonals):
                anchor = jnp.zeros_like(anchor)  # every entry is weighed, so the anchor plays no part
        images = within(group, [k for k in group.operators if k not in known]).forward(anchor) | known
        pull = slope + group.adjoint(
            {k: self.penalty(parameters, k) * (image - targets[k]) for k, image in images.items()}
        )

        def solve(
            member: Group, block: BlockPlan, correction: Array | None, problem: Subproblem, memory: PyTree
        ) -> Result:
            coefficients = self._coefficients(parameters, member, block, correction)
            return block.update.solve(member, problem._replace(coefficients=coefficients), memory)

        problem = Subproblem(anchor, pull, (), parameters.factors[0][index], None)
        result = self._unsmoothed(index).map(
            solve, block, parameters.corrections.get(index), problem, last.results[index].memory
        )
        # Several kernels read x, and each would repeat the prox.
        return self._kept(index, result._replace(x=unfused(result.x)))

    def _unsmoothed(self, index: int) -> Group:
        """The group without a smooth part that is linearised, as its subproblem sees it."""
        group = self.groups[index]
        return group if self.smooth.groups[index].smooth is None else replace(group, smooth=None)

    def _kept(self, index: int, result: Result) -> Result:
        """An exact block's subgradient follows from the multipliers, so it is not carried."""
        return result if index in self.inexact else result._replace(subgradient=None)

    def _coefficients(
        self, parameters: Parameters, member: Group, block: BlockPlan, correction: Array | None = None
    ) -> tuple[Numeric, ...]:
        """Those of a lone block's forms, in the order of `BlockPlan`."""
        penalties = self.by_constraint(parameters.penalties)
        found = tuple(penalties[k] * (parameters.safety if k in block.bounds else 1) for k in sorted(member.operators))
        if block.curvature is not None:
            return (*found, parameters.lipschitz * (1 if correction is None else correction))
        is_weightless = not found and isinstance(block.update, ProxUpdate)
        return (HEURISTICS.proximal_weight * self.plan.level,) if is_weightless else found

    def _project(
        self, index: int, parameters: Parameters, last: Projected, targets: ByConstraint
    ) -> tuple[Projected, ByConstraint]:
        """The point of the constraints nearest the negated targets, as a correction to the last multiplier."""
        program, members, constraints = self.program, self.members[index], self.splitting.projections[index].constraints

        def copies(projected: Projected) -> ByConstraint:
            return {tie: -targets[tie] - projected.pulls[tie] / self.penalty(parameters, tie) for tie in members}

        residual = program.residual(program.total(members[tie].forward(copy) for tie, copy in copies(last).items()))
        linear_solver, factor = self.plan.linear_solvers[index], parameters.factors[1][index]
        change = linear_solver.solve(
            factor, self._inverse_penalties(index, parameters), flatten([residual[k] for k in constraints])
        )
        projected = self._pulled(index, last.multiplier + change)
        return projected, copies(projected)

    def _inverse_penalties(self, index: int, parameters: Parameters) -> list[Array]:
        return [1 / self.by_constraint(parameters.penalties)[tie] for tie in self.members[index]]

    def _pulled(self, index: int, multiplier: Array) -> Projected:
        parts = unflatten(multiplier, self.program, self.splitting.projections[index].constraints)
        return Projected(multiplier, {tie: group.adjoint(parts) for tie, group in self.members[index].items()})

    def factors(self, parameters: Parameters) -> Factors:
        def factor(member: Group, block: BlockPlan) -> Array | None:
            return block.update.factor(self._coefficients(parameters, member, block))

        blocks = tuple(group.map(factor, block) for group, block in zip(self.groups, self.plan.blocks, strict=True))
        return blocks, tuple(
            linear_solver.factor(self._inverse_penalties(i, parameters))
            for i, linear_solver in enumerate(self.plan.linear_solvers)
        )

    def refactorised(self, parameters: Parameters, condition: Array) -> Factors:
        """The factors, made anew if `condition` holds."""
        if not any(factor is not None for factors in parameters.factors for factor in factors):
            return parameters.factors
        factors = run_if(condition, lambda: jax.lax.stop_gradient(self.factors(parameters)), parameters.factors)
        return jax.lax.stop_gradient(factors)

    def by_constraint(self, values: Array) -> ByConstraint:
        return dict(zip(self.structs, values, strict=True))

    def penalty(self, parameters: Parameters, k: int) -> Array:
        return self.by_constraint(parameters.penalties)[k] * pad(self.plan.weights[k], self.structs[k])

    def excess(self, image: Numeric, k: int) -> Array:
        """image − b."""
        return image - self.targets[k] if k in self.targets else image

    def variables_at(self, position: Position, outputs: Outputs) -> Arrays:
        return tuple(position.x.get(index, result.x) for index, result in enumerate(outputs.results))

    def images(self, outputs: Outputs, stage: int) -> dict[int, Numeric]:
        """The stage's term in every constraint."""
        images: dict[int, Numeric] = dict.fromkeys(self.structs, 0.0)
        for group, own, result in zip(self.groups, self.splitting.stages, outputs.results, strict=True):
            missing = [k for k in group.operators if own == stage and (k, stage) not in outputs.images]
            images |= within(group, missing).forward(result.x)
        return images | {k: image for (k, own), image in outputs.images.items() if own == stage}

    def _stored_images(self, x: ByGroup) -> dict[tuple[int, int], Array]:
        """The entries of `Outputs.images` that come from the given groups. A prox's exact ones are only diagonal."""
        images: dict[tuple[int, int], Array] = {}
        for index, part in x.items():
            group, block, stage = self.groups[index], self.plan.blocks[index], self.splitting.stages[index]
            stored = within(group, list(block.bounds)) if isinstance(block.update, ProxUpdate) else group
            for k, image in stored.forward(part).items():
                image = cast(image, self.structs[k].dtype)
                images[k, stage] = images[k, stage] + image if (k, stage) in images else image
        return images

    def multipliers(self, parameters: Parameters, position: Position, outputs: Outputs, stage: int) -> ByConstraint:
        """The multipliers that the stage's last update was stationary for, from the position it led to."""
        other = self.images(outputs, 1 - stage)
        shifts = {k: other[k] if stage else -self.excess(other[k], k) for k in position.z}
        return {k: self.penalty(parameters, k) * (z + shifts[k]) for k, z in position.z.items()}

    def position_at(self, parameters: Parameters, start: PrimalDual) -> tuple[Position, Outputs]:
        """The position and outputs that a sweep would have left if it had ended at `start`."""
        multipliers, images, projected = dict(enumerate(start.dual)), self._stored_images(dict(enumerate(start.x))), []
        for index, projection in enumerate(self.splitting.projections):
            projected.append(self._pulled(index, flatten([start.dual[k] for k in projection.constraints])))
            multipliers |= projected[-1].pulls
            images |= {(tie, projection.stage): -start.x[group] for group, tie in projection.ties}
        results = tuple(
            self._kept(index, group.map(lambda member, block, x: block.update.first(member, x), block, x))
            for index, (group, block, x) in enumerate(zip(self.groups, self.plan.blocks, start.x, strict=True))
        )
        outputs = Outputs(results, tuple(projected), images)
        late = self.images(outputs, 1)
        z = {k: multipliers[k] / self.penalty(parameters, k) + self.excess(late[k], k) for k in self.structs}
        x = {index: start.x[index] for index in self.inexact}
        return Position(z, x, {side: images[side] for side in self.splitting.linearised}), outputs

    def smooth_metric(self, parameters: Parameters, x: ByGroup) -> ByGroup:
        """The metric that is meant to majorise the smooth parts' Hessian, applied to `x`."""

        def apply(index: int, part: Array) -> Array:
            if (curvature := self.plan.blocks[index].curvature) is None:
                return jnp.zeros_like(part)
            return parameters.lipschitz * pad(curvature * parameters.corrections.get(index, 1), part) * part

        return {index: apply(index, part) for index, part in x.items()}

    def bound_metric(self, parameters: Parameters, position: Position) -> Position:
        """The proximal terms of the linearised constraints, bound − AᴴωA, which must be positive semidefinite."""
        penalties = self.by_constraint(parameters.penalties)

        def apply(index: int, part: Array) -> Array:
            block = self.plan.blocks[index]
            if isinstance(block.update, ProxUpdate) and block.curvature is None and not self.groups[index].operators:
                return HEURISTICS.proximal_weight * self.plan.level * part
            return sum(parameters.safety * penalties[k] * pad(bound, part) for k, bound in block.bounds.items()) * part

        images = {side: -self.penalty(parameters, side[0]) * image for side, image in position.images.items()}
        return Position({}, {index: apply(index, part) for index, part in position.x.items()}, images)

    def metric(self, parameters: Parameters, position: Position) -> Position:
        """The metric in which the map is averaged."""
        bound, smooth = self.bound_metric(parameters, position), self.smooth_metric(parameters, position.x)
        z = {k: self.penalty(parameters, k) * z for k, z in position.z.items()}
        return Position(z, {index: part + smooth[index] for index, part in bound.x.items()}, bound.images)

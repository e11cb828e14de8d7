"""From a user's problem and solution to a KKT point of a program without domains, and back."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import PyTree, finite_or, own_settings, replace
from jadmm._derivatives._sensitivity import Anchor, Answer, optimum, perturbed
from jadmm._optimality import KKTTest
from jadmm._problem import Problem, Restart, Solution, Status, lift, measure_units, with_smooth_functions_moved
from jadmm.solvers._base import Start

WITHOUT_SOLUTION = (Status.NON_FINITE, Status.INFEASIBLE, Status.UNBOUNDED, Status.INVALID_INPUT)


def attach_derivatives(problem: Problem, solution: Solution) -> Solution:
    """`solution`, which was computed without derivatives, with `x`, `dual` and `objective` depending on `problem`."""
    x, dual, objective = _outputs(problem, solution)
    return replace(solution, _x=x, _dual=dual, objective=objective)


@jax.custom_jvp
def _outputs(problem: Problem, solution: Solution) -> tuple[PyTree, PyTree, Array]:
    return solution._x, solution._dual, solution.objective


@functools.partial(_outputs.defjvp, symbolic_zeros=True)
def _outputs_jvp(primals: tuple[Problem, Solution], tangents: tuple[Problem, Solution]) -> tuple[PyTree, PyTree]:
    problem, solution = primals

    def outputs(problem: Problem) -> tuple[PyTree, PyTree, Array]:
        program = lift(with_smooth_functions_moved(problem._program())).program
        x, dual, objective = optimum(program, anchor)
        layout = problem._layout
        return program.to_user(x), layout.by_constraint(dual[: len(layout.constraints)]), objective

    # The rule is traced later than `solve`, outside its setting.
    with own_settings():
        anchor = _anchor(*jax.lax.stop_gradient((problem, solution)))
        return perturbed(outputs, problem, tangents[0])


def _anchor(problem: Problem, solution: Solution) -> Anchor:
    layout, written = problem._layout, problem._program()
    normals = solution.state.normals if isinstance(solution.state, Restart) else None
    x, dual = layout.pack(solution.x), layout.pack_dual(solution.dual)
    point = Start(x, dual, normals=normals).point(written)
    # `Start` clears non-finite values, which a failed solve has to keep.
    parts = zip(written.gather(x), point.x, written.blocks, strict=True)
    point = replace(point, x=tuple(own if run else slack for own, slack, run in parts), dual=dual)
    test = KKTTest(written, measure_units(written, point.x), point, settled=0.0)
    program, steps, found = test.program, test.steps(), test.normals
    lifted = lift(program)
    point = lifted.lift_point(replace(point, normal=found))
    from_prox = tuple(bool(run) and part is None for run, part in zip(program.blocks, found, strict=True))
    return Anchor(
        answer=Answer(point.x, point.dual, solution.objective),
        steps=(*steps, *(steps[index] for index, _ in lifted.copies)),
        error=finite_or(jnp.maximum(solution.primal_residual, solution.dual_residual), 1.0),
        exists=jnp.all(solution.status != jnp.array([status.value for status in WITHOUT_SOLUTION], jnp.int32)),
        from_prox=from_prox + (False,) * len(lifted.copies),
    )

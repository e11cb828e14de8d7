"""From a user's problem and solution to a KKT point of a program without domains, and back."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import PyTree, finite_or, own_settings, replace, with_double
from jadmm._derivatives._backward import Backward
from jadmm._derivatives._central_path import central_answer, central_point
from jadmm._derivatives._sensitivity import Anchor, Answer, moving, optimum, perturbed
from jadmm._optimality import KKTTest
from jadmm._problem import (
    Optionals,
    Problem,
    Program,
    Restart,
    Solution,
    lift,
    measure_scaling,
    narrowed,
    widened,
    with_smooth_functions_moved,
)
from jadmm.solvers._base import Start


class Record(NamedTuple):
    """What a derivative needs of a solve, beside its solution.

    Attributes:
        exists: Whether the point may stand for a solution.
        options: With a `tol`.
        rest: If it was computed in double precision and then rounded, its `remainder`. The derivative is then double.
        smoothing: If the derivative is that of the central path, the relative duality gap there.
    """

    exists: Array
    options: Backward
    rest: PyTree = None
    smoothing: Array | None = None


def attach_derivatives(problem: Problem, solution: Solution, record: Record) -> Solution:
    """`solution`, which was computed without derivatives, with `x`, `dual` and `objective` depending on `problem`."""
    x, dual, objective = _outputs(problem, solution, record)
    return replace(solution, _x=x, _dual=dual, objective=objective)


def remainder(solution: Solution) -> PyTree:
    """What rounding to single precision takes from the parts of a solution that its derivative reads."""
    point = solution._x, solution._dual, _normals(solution)
    return narrowed(jax.tree.map(lambda part: part - _rounded(part), point))


def _rounded(x: Array) -> Array:
    """A conversion to single precision and back, which XLA may not skip."""
    if jnp.iscomplexobj(x):
        return jax.lax.complex(_rounded(x.real), _rounded(x.imag))
    bits = jnp.finfo(jnp.float32)
    return jax.lax.reduce_precision(x, bits.nexp, bits.nmant)


def _normals(solution: Solution) -> Optionals | None:
    return solution.state.normals if isinstance(solution.state, Restart) else None


@jax.custom_jvp
def _outputs(problem: Problem, solution: Solution, record: Record) -> tuple[PyTree, PyTree, Array]:
    return solution._x, solution._dual, solution.objective


@functools.partial(_outputs.defjvp, symbolic_zeros=True)
def _outputs_jvp(primals: tuple[Problem, Solution, Record], tangents: PyTree) -> tuple[PyTree, PyTree]:
    arguments = primals[0], moving(tangents[0]), *jax.lax.stop_gradient(primals[1:])
    # The rule is traced later than `solve`, outside its setting.
    with own_settings():
        change = _change(False, *arguments) if primals[2].rest is None else with_double(_change, *arguments)
    return _outputs(*primals), change


def _change(is_double: bool, problem: Problem, changes: dict[int, Array], solution: Solution, record: Record) -> PyTree:
    widen, narrow = (widened, narrowed) if is_double else (lambda tree: tree,) * 2
    point = widen((solution._x, solution._dual, _normals(solution)))
    point = jax.tree.map(jnp.add, point, record.rest) if is_double else point
    solution, test = widen(solution), _test(widen(jax.lax.stop_gradient(problem)), *point)
    if record.smoothing is None:
        anchor = _anchor(test, solution, record.exists, widen(record.options))

        def answer(program: Program) -> Answer:
            return optimum(lift(with_smooth_functions_moved(program)).reduced, anchor)
    else:
        size = test.objective_size(solution.objective)
        central = central_point(test.written, test.scaling, test.point.x, size, widen(record.smoothing))
        answer = functools.partial(central_answer, central=central._replace(exists=central.exists & record.exists))

    def outputs(problem: Problem) -> tuple[PyTree, PyTree, Array]:
        program, layout = (problem := widen(problem))._program(), problem._layout
        x, dual, objective = answer(program)
        return narrow((program.to_user(x), layout.by_constraint(dual[: len(layout.constraints)]), objective))

    return perturbed(outputs, problem, changes)


def _test(problem: Problem, x: PyTree, dual: PyTree, normals: Optionals | None) -> KKTTest:
    layout, written = problem._layout, problem._program()
    x, dual = layout.pack(x), layout.pack_dual(dual)
    point = Start(x, dual, normals=normals).point(written)
    # `Start` clears non-finite values, which a failed solve has to keep.
    parts = zip(written.gather(x), point.x, written.blocks, strict=True)
    point = replace(point, x=tuple(own if run else slack for own, slack, run in parts), dual=dual)
    return KKTTest(written, measure_scaling(written, point.x), point, settled=0.0)


def _anchor(test: KKTTest, solution: Solution, exists: Array, options: Backward) -> Anchor:
    program, steps, found = test.program, test.steps(), test.normals
    lifted = lift(program)
    point = lifted.restrict(replace(test.point, normal=found))
    from_prox = tuple(bool(run) and part is None for run, part in zip(program.blocks, found, strict=True))
    return Anchor(
        answer=Answer(point.x, point.dual, solution.objective),
        steps=(*steps, *(steps[index] for index, _ in lifted.copies)),
        error=finite_or(jnp.maximum(solution.primal_residual, solution.dual_residual), 1.0),
        exists=exists,
        options=options,
        from_prox=from_prox + (False,) * len(lifted.copies),
    )

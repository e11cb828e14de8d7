"""Users' own solvers, adapted to the loop of a solve."""

from __future__ import annotations

import copy
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import Module, PyTree, Traced, select, static, trace
from jadmm._problem import PrimalDual, Problem, Program
from jadmm.solvers._base import Method, Solver, Start


class _Fields(Module):
    """A state that is a plain dataclass, as a pytree with the same attributes."""

    _values: dict[str, Any]
    _kind: type = static()

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_values"][name]
        except KeyError:
            raise AttributeError(name) from None


def _to_tree(state: PyTree) -> PyTree:
    def convert(leaf: Any) -> Any:
        return _Fields(_to_tree(_as_dict(leaf)), type(leaf)) if dataclasses.is_dataclass(leaf) else leaf

    return jax.tree.map(convert, state)


def _from_tree(state: PyTree) -> PyTree:
    def convert(node: Any) -> Any:
        return _filled(object.__new__(node._kind), _from_tree(node._values)) if isinstance(node, _Fields) else node

    return jax.tree.map(convert, state, is_leaf=lambda node: isinstance(node, _Fields))


def _as_dict(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _filled(instance: Any, values: Mapping[str, Any]) -> Any:
    for name, value in values.items():
        object.__setattr__(instance, name, value)
    return instance


def _with_fields(state: PyTree, values: dict[str, Any]) -> Any:
    if isinstance(state, Mapping):
        return {**state, **values}
    return state._replace(**values) if isinstance(state, tuple) else _filled(copy.copy(state), values)  # type: ignore[attr-defined]


class Foreign(Solver):
    """Any object with `init(problem)` and `step(problem, state)`, as those two compute now.

    JAX would compare the object by identity, and so miss a change in place. Its traced code is compared instead, and
    the numbers that it reads are data.
    """

    first: Traced
    following: Traced

    @staticmethod
    def of(solver: Any, problem: Problem, start: Start | None) -> Foreign:
        def init(problem: Problem, start: Start | None) -> PyTree:
            state = solver.init(problem)
            if _field(state, "x") is None or (_field(state, "dual") is None and problem._layout.constraints):
                raise TypeError("a solver's state needs `x` and `dual`, shaped like those of a Solution")
            if start is None:
                return _to_tree(state)
            warm = _to_tree(_warm(solver, problem, start, state))
            return warm if start.state is None else select(start.is_blank, _to_tree(state), warm)

        def step(problem: Problem, state: PyTree) -> PyTree:
            return _to_tree(solver.step(problem, _from_tree(state)))

        first = trace(init, problem, start)
        return Foreign(first, trace(step, problem, jax.eval_shape(first, problem, start)))

    def _method(self, problem: Problem, plan: None) -> OwnMethod:
        return OwnMethod(self, problem)

    def _restart(self, program: Program, start: Start | None, state: PyTree, point: PrimalDual) -> PyTree:
        return state


@dataclasses.dataclass
class OwnMethod(Method[PyTree]):
    solver: Foreign
    problem: Problem

    def init(self, point: PrimalDual, start: Start | None) -> PyTree:
        return self.solver.first(self.problem, start)

    def step(self, iterate: PyTree) -> PyTree:
        return self.solver.following(self.problem, iterate)

    def point(self, iterate: PyTree) -> PrimalDual:
        program, layout = self.problem._program(), self.problem._layout
        x, dual = _field(iterate, "x"), _field(iterate, "dual")
        blocks = [
            part if group.domain is None else group.map(lambda member, part: member.domain._project(part), part)
            for group, part in zip(self.problem._groups, layout.pack(x, "state.x"), strict=True)
        ]
        penalty = _field(iterate, "penalty")
        dual = layout.pack_dual(dual, "state.dual")
        return PrimalDual(program.with_slack(program.gather(blocks)), dual, jnp.nan if penalty is None else penalty)

    def stopped(self, iterate: PyTree) -> Array:
        stopped = _field(iterate, "stopped")
        return jnp.asarray(False if stopped is None else stopped)


def _warm(solver: Any, problem: Problem, start: Start, cold: PyTree) -> PyTree:
    """The solver's own earlier state if it fits, or else a fresh one at the given point."""
    if len(set(map(jax.tree.structure, (start.state, _to_tree(cold))))) == 1:
        state = _from_tree(start.state)
        return state if _field(state, "stopped") is None else _with_fields(state, {"stopped": jnp.array(False)})
    values = {"x": problem._layout.unpack(start.x)}
    if len(inspect.signature(solver.init).parameters) > 1:
        return solver.init(problem, values["x"])
    if start.dual:
        values["dual"] = problem._layout.by_constraint(start.dual)
    return _with_fields(cold, values)


def _field(state: PyTree, name: str) -> Any:
    return state.get(name) if isinstance(state, Mapping) else getattr(state, name, None)


def is_foreign(solver: Any) -> bool:
    """Whether it has its own `init` and `step`. Raises if it is no solver at all."""
    if isinstance(solver, type):
        raise TypeError(f"solver must be an instance: write {solver.__name__}()")
    if not all(callable(getattr(solver, name, None)) for name in ("init", "step")):
        raise TypeError(f"a solver needs `init(problem)` and `step(problem, state)`, which {solver!r} lacks")
    return not isinstance(solver, Solver) or (type(solver).init, type(solver).step) != (Solver.init, Solver.step)

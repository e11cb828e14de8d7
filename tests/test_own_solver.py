"""Solvers written against the public protocol alone."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import Block, Problem, Status, solve, solvers
from jadmm import functions as F

pytestmark = pytest.mark.filterwarnings("ignore::jadmm.ConvergenceWarning")


def problem_of(rhs=(3.0, 0.5)):
    return Problem({"a": Block(F.L1Norm()), "b": Block(F.SquaredL2Norm())}, rhs=list(rhs))


class TupleState(NamedTuple):
    x: Any
    dual: Any


@dataclasses.dataclass(frozen=True)
class PlainState:
    x: Any
    dual: Any


class PrimalDual:
    """Chambolle and Pock's method."""

    def __init__(self, state=TupleState, size=0.5):
        self.state, self.settings = state, {"size": size}

    def init(self, problem):
        return self.state(x=problem.zeros(), dual=jnp.zeros_like(problem.rhs))

    def step(self, problem, state):
        old, dual = (state["x"], state["dual"]) if self.state is dict else (state.x, state.dual)
        size = self.settings["size"]
        x = problem.prox(jax.tree.map(lambda x, g: x - size * g, old, problem.adjoint(dual)), size)
        ahead = jax.tree.map(lambda new, old: 2 * new - old, x, old)
        return self.state(x=x, dual=dual + size * (problem.apply(ahead) - problem.rhs))


@pytest.mark.parametrize("state", [TupleState, dict, PlainState])
def test_any_kind_of_state_is_driven_to_the_optimum(state):
    solution = solve(problem_of(), PrimalDual(state))
    assert solution.converged
    np.testing.assert_allclose([solution.x["a"], solution.dual], [[2, 0], [-1, -0.5]], atol=1e-4)


def test_warm_starts_from_its_own_state_and_from_another_solvers():
    cold = solve(problem_of(), PrimalDual(PlainState))
    np.testing.assert_array_equal(cold.state.dual, cold.dual)
    for init in (cold, solve(problem_of(), PrimalDual(dict))):
        assert solve(problem_of(), PrimalDual(PlainState), init=init).iterations < cold.iterations / 4


def first_dual(solver):
    """After one step this is −size · rhs."""
    return solve(problem_of(), solver, max_iter=1).dual


def test_a_new_number_is_used_and_compiles_nothing(caplog):
    first = first_dual(solver := PrimalDual())
    solver.settings["size"] = 0.25
    with jax.log_compiles():
        changed = first_dual(solver)
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(changed, first / 2)


class Ascent:
    __slots__ = ()

    def init(self, problem):
        return TupleState(problem.zeros(), jnp.zeros_like(problem.rhs))

    def step(self, problem, state):
        return state._replace(dual=state.dual - self.size * problem.rhs)


@dataclasses.dataclass(slots=True)
class Slotted(Ascent):
    size: Any = 0.5


def class_attribute(register=lambda kind: kind):
    kind = register(dataclasses.make_dataclass("Own", [], bases=(Ascent,), namespace={"size": 0.5}))
    return kind(), lambda: setattr(kind, "size", 0.25)


def inherited_attribute():
    parent, change = class_attribute()
    return type("Child", (type(parent),), {})(), change


def slot():
    solver = Slotted()
    return solver, lambda: setattr(solver, "size", 0.25)


def property_of(read):
    return type("Own", (Ascent,), {"size": property(read)})()


def nested_slot():
    solver, (inner, change) = property_of(lambda self: self.inner.size), slot()
    solver.inner = inner
    return solver, change


def closure_variable():
    options = {"size": 0.5}
    return property_of(lambda self: options["size"]), lambda: options.update(size=0.25)


def global_variable():
    globals().update(SIZE=0.5)
    return property_of(lambda self: SIZE), lambda: globals().update(SIZE=0.25)


def replaced_code():
    solver = property_of(lambda self: 0.5)
    return solver, lambda: setattr(type(solver), "size", property(lambda self: 0.25))


SIZE = 0.5
SETTINGS = [class_attribute, inherited_attribute, slot, nested_slot, closure_variable, global_variable, replaced_code]


def pytree_class_attribute():
    return class_attribute(jax.tree_util.register_dataclass)


@pytest.mark.parametrize("make", [*SETTINGS, pytree_class_attribute])
def test_a_changed_setting_is_used(make):
    solver, change = make()
    np.testing.assert_array_equal(first_dual(solver), [-1.5, -0.25])
    change()
    np.testing.assert_array_equal(first_dual(solver), [-0.75, -0.125])


def test_an_array_in_a_slot_is_traced():
    duals = jax.vmap(lambda size: first_dual(Slotted(size)))(jnp.array([0.5, 0.25]))
    np.testing.assert_array_equal(duals, [[-1.5, -0.25], [-0.75, -0.125]])


def test_a_schedule_is_read_afresh(rng):
    def inner_iterations():
        return solve(problem, solver, max_iter=20).inner_iterations

    start, A = 1.0, rng.normal(size=(3, 4))
    problem = Problem([Block(F.L1Norm(), A), Block(F.SquaredL2Norm())], np.full(3, 50.0))
    solver = solvers.ADA(inexact=lambda k: start / k**2)
    loose = inner_iterations()
    start = 1e-8
    assert inner_iterations() > loose


def test_a_solver_that_goes_nowhere_is_not_believed():
    solution = solve(problem_of(), PrimalDual(size=1e-300))
    assert not solution.converged
    assert solution.primal_residual > 0.5


class Wrapper:
    def __init__(self, inner):
        self.inner = inner

    def init(self, problem):
        return self.inner.init(problem)

    def step(self, problem, state):
        return self.inner.step(problem, self.inner.step(problem, state))


def test_a_wrapper_maps_over_the_parameters_of_a_built_in_solver():
    penalties = np.array([0.5, 1.0])
    batch = jax.vmap(lambda penalty: solve(problem_of(), Wrapper(solvers.LADMPSAP(penalty))))(penalties)
    assert (batch.status == Status.CONVERGED).all()
    np.testing.assert_array_equal(batch.penalty, penalties)
    np.testing.assert_allclose(batch.x["a"], [[2, 0]] * 2, atol=1e-4)


def test_a_state_without_a_dual_is_refused():
    with pytest.raises(TypeError, match="needs `x` and `dual`"):
        solve(problem_of(), PrimalDual(lambda x, dual: {"x": x}))

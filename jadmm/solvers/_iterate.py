"""What the papers' solvers work out beforehand and carry along, and how they measure a step."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jadmm._core import Module, PyTree, divide, static
from jadmm._problem import Arrays, Group, Program
from jadmm.solvers._copies import Lifted
from jadmm.solvers._metric import Metric, apart
from jadmm.solvers._stage import Stage, Sweep
from jadmm.solvers._update import Result, Update
from jadmm.solvers._weights import Linearisation


class Plan(Module):
    """What is worked out once per problem. The tuples after `stages` are by group, and their arrays by member.

    Attributes:
        copy_scales: The scale of each copy's constraint.
        norms: ‖A_i‖², or 1 for a block in no constraint.
        lengths: The norm of x_i that the data suggest.
        extra: Whatever else a method needs.
    """

    penalty: Array
    copy_scales: Arrays
    stages: tuple[Stage, ...]
    linearised: tuple[bool, ...] = static()
    updates: tuple[Update, ...]
    metrics: tuple[Metric, ...]
    lipschitz: Arrays
    norms: Arrays
    lengths: Arrays
    extra: Any


class Setup(NamedTuple):
    """`program` has the smooth parts that stay in the subproblems, and `smooth` those that are linearised."""

    lifted: Lifted
    program: Program
    smooth: Program
    plan: Plan


class Iterate(NamedTuple):
    results: tuple[Result, ...]
    dual: Arrays
    carried: Any
    penalty: Array
    rule: PyTree
    smooth: Linearisation | None
    average: tuple[Arrays, Arrays, Array] | None
    iteration: Array
    inner_iterations: Array
    stopped: Array

    @property
    def x(self) -> Arrays:
        return tuple(result.x for result in self.results)


def in_metric(group: Group, metric: Metric, linearised: bool, x: Array) -> PyTree:
    """Arrays whose squares add up to ‖x‖² in the metric."""
    weighted = group.spread(jnp.sqrt(metric.weight)) * x
    return weighted if linearised else (weighted, apart(group).forward(group.spread(jnp.sqrt(metric.coupling)) * x))


def stationarity_of(setup: Setup, sweep: Sweep, old: Iterate, new: Iterate) -> Array:
    """The numerator of (22) in Lin, Liu and Li, or of their (40) when smooth parts are linearised."""

    def term(index: int) -> Array:
        group, (coupling, weight) = setup.program.groups[index], setup.plan.metrics[index]
        size, step = setup.plan.norms[index], new.x[index] - old.x[index]
        weight = weight + coupling * size
        if old.smooth is None or new.smooth is None:
            return old.penalty * jnp.sqrt(weight) * group.norms(step)
        change = new.smooth.gradient[index] - old.smooth.gradient[index]
        weight = old.penalty * weight + sweep.forms[index].weight
        return divide(group.norms(change - group.spread(weight) * step), jnp.sqrt(size))

    return functools.reduce(jnp.maximum, (jnp.max(term(index)) for index in range(len(old.results))))

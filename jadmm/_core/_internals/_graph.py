"""A traced callable as a graph of operations, with its constants taken out."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.sharding import AbstractMesh

from jadmm._core._internals._fingerprint import fingerprint
from jadmm._core._internals._jaxprs import nested_equations
from jadmm._core._internals._retyping import InDouble, OnMesh, WithoutVarying, varying_in
from jadmm._core._internals._tracers import Axes, eagerly

PLAIN_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
# Parts of the names of the operations that read bits, or run code that a graph does not hold.
OPAQUE = (
    "bitcast",
    "pure_callback",
    "io_callback",
    "ffi",
    "pallas",
    "custom_vjp",
    "linear_call",
    "_hi_",
    "with_double",
    "on_cpu",
)


class Operation(NamedTuple):
    """One step of a graph. Its inputs and outputs are variables, and `run` computes it on concrete arrays."""

    name: str
    parameters: dict[str, Any]
    inputs: list[Intermediate]
    outputs: list[Intermediate]
    run: Callable[..., list[np.ndarray]]


@dataclasses.dataclass(eq=False)
class Intermediate:
    """A value in a graph, with the operation that makes it or, for a literal, its number."""

    shape: tuple[int, ...]
    dtype: Any
    origin: Operation | np.ndarray | None = None


class Graph:
    """The operations of a traced function, which takes its constants as arguments. Equal computations are equal."""

    def __init__(self, jaxpr: core.Jaxpr, output: Any) -> None:
        self._jaxpr, self._output = jaxpr, output
        self._key = (fingerprint(jaxpr), output)
        self._hash = hash(self._key)

    @classmethod
    def of(cls, fn: Callable[..., Any], *structs: Any) -> tuple[Graph, list[Any]]:
        """`fn` at the given shapes, and the arrays and numbers that it closes over."""
        # The fresh lambda defeats JAX's trace cache, which would miss a rebound closure variable.
        closed, output = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*structs)
        constants: dict[core.Var, Any] = {}
        equations: list[core.JaxprEqn] = []
        traced = closed.jaxpr
        outputs = _hoist(closed, traced.invars, constants, equations)
        names = traced.debug_info.with_unknown_names()
        jaxpr = core.Jaxpr([], [*constants, *traced.invars], outputs, equations, traced.effects, names)
        return cls(jaxpr, jax.tree.structure(output)), list(constants.values())

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        inputs = zip(jax.tree.leaves(arguments), self._jaxpr.invars[len(constants) :], strict=True)
        values = [jnp.asarray(value, variable.aval.dtype) for value, variable in inputs]  # type: ignore[attr-defined]
        return self._output.unflatten(jax.core.eval_jaxpr(self._jaxpr, (), *constants, *values))

    def unrolled(self) -> tuple[list[Intermediate], list[Operation], list[Intermediate]]:
        """Its constants and arguments, its operations with every plain call opened up, and its results."""
        inputs = [Intermediate(var.aval.shape, var.aval.dtype) for var in self._jaxpr.invars]  # type: ignore[attr-defined]
        steps: list[Operation] = []
        return inputs, steps, _unroll(self._jaxpr, inputs, steps)

    @property
    def varying_axes(self) -> Axes:
        """The axes of a `shard_map` along which its results may differ, though its arguments do not."""
        return varying_in(self._jaxpr.outvars)

    def as_local(self, axes: Axes) -> Graph:
        """The same operations, for constants and arguments that have been through `as_local`."""
        return Graph(WithoutVarying(axes)(self._jaxpr), self._output) if axes else self

    def on_mesh(self, mesh: AbstractMesh, explicit: AbstractMesh) -> Graph:
        """The same operations, with every mention of the explicit mesh turned to `mesh`."""
        return Graph(OnMesh(mesh, explicit)(self._jaxpr), self._output)

    @functools.cached_property
    def can_widen(self) -> bool:
        """Whether `in_double` computes the same function to more digits."""
        return not any(part in eqn.primitive.name for eqn in nested_equations(self._jaxpr) for part in OPAQUE)

    @functools.cached_property
    def in_double(self) -> Graph:
        """The same operations in double precision. It needs 64-bit types to be on."""
        return Graph(InDouble()(self._jaxpr), self._output)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"<{len(self._jaxpr.eqns)} operations>"


def operations(value: Any) -> list[tuple[str, dict[str, Any]]] | None:
    """The name and the parameters of each operation in a graph, or in a parameter that is code. Otherwise None."""
    jaxpr = value._jaxpr if isinstance(value, Graph) else getattr(value, "jaxpr", value)
    return [(eqn.primitive.name, eqn.params) for eqn in jaxpr.eqns] if isinstance(jaxpr, core.Jaxpr) else None


def _unroll(code: Any, inputs: Sequence[Intermediate], steps: list[Operation]) -> list[Intermediate]:
    def fresh(atom: Any, origin: Any = None) -> Intermediate:
        return Intermediate(getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None), origin)

    def read(atom: Any) -> Intermediate:
        return fresh(atom, np.asarray(atom.val, fresh(atom).dtype)) if isinstance(atom, core.Literal) else names[atom]

    jaxpr = getattr(code, "jaxpr", code)
    names = dict(zip(jaxpr.invars, inputs, strict=True)) | {var: fresh(var) for var in jaxpr.constvars}
    for equation in jaxpr.eqns:
        arguments, name, params = list(map(read, equation.invars)), equation.primitive.name, equation.params
        if name in PLAIN_CALLS:
            results = _unroll(params.get("jaxpr") or params["call_jaxpr"], arguments, steps)
        else:
            steps.append(step := Operation(name, params, arguments, [], functools.partial(_run, equation)))
            step.outputs.extend(results := [fresh(var, step) for var in equation.outvars])
        names |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))


def _run(equation: Any, *arrays: np.ndarray) -> list[np.ndarray]:
    with eagerly(), jax.debug_nans(False), jax.transfer_guard("allow"):
        results = equation.primitive.bind(*arrays, **equation.params)
        return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def _hoist(closed: Any, inputs: Sequence[Any], constants: dict[Any, Any], equations: list[Any]) -> list[Any]:
    """Copy `closed` into `equations`, moving its arrays and numbers into `constants`."""

    def constant(aval: Any, value: Any) -> core.Var:
        constants[variable := core.Var(aval)] = value
        return variable

    def read(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return renamed[atom]
        is_datum = jnp.issubdtype(atom.aval.dtype, jnp.inexact) and np.all(np.isfinite(atom.val))  # type: ignore[attr-defined]
        return constant(atom.aval, np.asarray(atom.val, atom.aval.dtype)) if is_datum else atom  # type: ignore[attr-defined]

    jaxpr = closed.jaxpr
    renamed = dict(zip(jaxpr.invars, inputs, strict=True))
    renamed |= {var: constant(var.aval, value) for var, value in zip(jaxpr.constvars, closed.consts, strict=True)}
    for equation in jaxpr.eqns:
        arguments = list(map(read, equation.invars))
        if equation.primitive is core.primitives.jit_p and _holds_constants(equation.params["jaxpr"]):
            results = _hoist(equation.params["jaxpr"], arguments, constants, equations)
        else:
            results = [core.Var(var.aval) for var in equation.outvars]
            equations.append(equation.replace(invars=arguments, outvars=results))
        renamed |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))


def _holds_constants(closed: Any) -> bool:
    nested = (eqn.params["jaxpr"] for eqn in closed.jaxpr.eqns if eqn.primitive is core.primitives.jit_p)
    return bool(closed.consts) or any(map(_holds_constants, nested))

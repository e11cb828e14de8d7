"""All that the library takes from JAX's internals, which change between releases: tracers and jaxprs.

Up to JAX 0.10 a `ClosedJaxpr` wraps a `Jaxpr` and holds its constants. From 0.11 they are one class, whose `jaxpr` is
itself. The code here reads both through `jaxpr` and `consts`.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import types
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, linear_util
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

# A derivative rule calls its own function, so rules nest without end. A solve's Hessian goes three deep.
RULE_ORDERS = 3
MOST_SYMBOLIC_TANGENTS = 3  # a rule with n of them has 2ⁿ − 1 forms


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def eagerly() -> contextlib.AbstractContextManager[None]:
    """A context in which work on concrete values runs at once, even under `jit`."""
    return jax.core.eval_context()


class Graph:
    """The operations of a traced function, which takes its constants as arguments. Equal computations are equal."""

    def __init__(self, jaxpr: core.Jaxpr, output: Any) -> None:
        self._jaxpr, self._output = jaxpr, output
        self._key = (_fingerprint(jaxpr), output)
        self._hash = hash(self._key)

    @classmethod
    def of(cls, fn: Callable[..., Any], *arguments: Any) -> tuple[Graph, list[Any]]:
        """`fn` at the shapes of `arguments`, and the arrays and numbers that it closes over."""
        # The fresh lambda defeats JAX's trace cache, which would miss a rebound closure variable.
        closed, output = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*arguments)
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

    def on_mesh(self, mesh: AbstractMesh, explicit: AbstractMesh) -> Graph:
        """The same operations, with every mention of the explicit mesh turned to `mesh`."""
        return Graph(_retyped(self._jaxpr, mesh, explicit), self._output)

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


def forward_derivative(fn: Callable[[Any], Any], x: Any, direction: Any) -> Any:
    """The derivative of `fn` at `x` along `direction`, or None if it has no forward-mode rule."""
    try:
        closed = jax.make_jaxpr(lambda x, direction: jax.jvp(fn, (x,), (direction,))[1])(x, direction)
    except (NotImplementedError, TypeError, ValueError):
        return None
    # A `custom_vjp` traces in forward mode, to a primitive that cannot be run.
    if any(equation.primitive.name == "custom_lin" for equation in _nested_equations(closed.jaxpr)):
        return None
    return core.jaxpr_as_fun(closed)(x, direction)[0]


def _nested_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _nested_equations(inner)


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


def _fingerprint(value: Any, orders: int = RULE_ORDERS) -> Hashable:
    """Equal only for equal computations with equal derivatives. What is opaque counts by identity, and recompiles."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr, constants = getattr(value, "jaxpr", value), getattr(value, "consts", ())
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
        body = tuple(
            (eqn.primitive, _options(eqn, orders), *map(name, (*eqn.invars, *eqn.outvars))) for eqn in jaxpr.eqns
        )
        return inputs, body, tuple(map(name, jaxpr.outvars)), _fingerprint(list(constants))
    if isinstance(value, tuple | list):
        return type(value), *(_fingerprint(item, orders) for item in value)
    if _is_readable(value):
        array = np.asarray(value)
        return array.shape, str(array.dtype), hashlib.sha256(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _is_readable(value: Any) -> bool:
    """Whether it is an array whose numbers this process holds."""
    has_numbers = getattr(getattr(value, "dtype", None), "kind", "O") in "biufc" and hasattr(value, "__array__")
    return has_numbers and not is_tracer(value) and getattr(value, "is_fully_addressable", True)


def _options(equation: Any, orders: int) -> Hashable:
    options = {key: _fingerprint(value, orders) for key, value in equation.params.items()}
    # A `custom_vjp` stays opaque: JAX calls its backward rule afresh each time, so no trace of it is final.
    if equation.primitive is core.primitives.custom_jvp_call_p:
        options["jvp_jaxpr_fun"] = _rule_fingerprint(equation, orders - 1) if orders else None
    if equation.primitive.name == "custom_vmap_call":  # its rule comes in a new wrapper on every trace
        rule = getattr(equation.params["rule"], "rule", None)
        if isinstance(rule, types.FunctionType) and not rule.__closure__:
            options["rule"] = rule
    return tuple(sorted(options.items()))


def _rule_fingerprint(equation: Any, orders: int) -> Hashable:
    """A `custom_jvp` rule is a new object on every trace, so it is compared by what it computes.

    JAX keeps the traces made here, which fixes the values that the rule closes over.
    """
    rule, count = equation.params["jvp_jaxpr_fun"], len(equation.invars) - equation.params["num_consts"]
    zero_patterns = [(False,) * count]
    if equation.params["symbolic_zeros"]:  # the rule may branch on which tangents are zero
        if count > MOST_SYMBOLIC_TANGENTS:
            return id(rule)
        zero_patterns = [zeros for zeros in itertools.product((False, True), repeat=count) if not all(zeros)]
    try:
        with equation.ctx.manager:
            traces = [rule.call_wrapped(*zeros) for zeros in zero_patterns]
    except Exception:  # a rule may refuse derivatives that the solve never takes
        return id(rule)
    return _fingerprint(traces, orders)


def _retyped(value: Any, mesh: AbstractMesh, explicit: AbstractMesh) -> Any:
    """A jaxpr, or a parameter of an equation, with every mention of the explicit mesh turned to `mesh`."""

    def retyped(value: Any) -> Any:
        return _retyped(value, mesh, explicit)

    if isinstance(value, NamedSharding):
        return NamedSharding(mesh, PartitionSpec(*[None] * len(value.spec)))
    if isinstance(value, Mesh) and not value.empty:
        return Mesh(value.devices, value.axis_names, mesh.axis_types)
    if type(value) in (tuple, list):
        return type(value)(map(retyped, value))
    if isinstance(value, core.ClosedJaxpr) and value.jaxpr is not value:
        return core.ClosedJaxpr(retyped(value.jaxpr), value.consts)
    if isinstance(value, linear_util.WrappedFun):  # a derivative rule, which is traced when it is first needed

        def rule(*arguments: Any) -> Any:
            with jax.sharding.use_abstract_mesh(explicit):
                return retyped(value.call_wrapped(*arguments))

        return linear_util.wrap_init(rule, debug_info=value.debug_info)
    if not isinstance(value, core.Jaxpr):
        return value
    variables: dict[core.Var, core.Var] = {}

    def atom(old: Any) -> Any:
        aval = old.aval.update(sharding=retyped(old.aval.sharding)) if hasattr(old.aval, "sharding") else old.aval
        return (
            core.Literal(old.val, aval) if isinstance(old, core.Literal) else variables.setdefault(old, type(old)(aval))
        )

    def equation(old: Any) -> Any:
        with old.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
            context = type(old.ctx)()
        params = {name: retyped(parameter) for name, parameter in old.params.items()}
        return old.replace(
            invars=[*map(atom, old.invars)], outvars=[*map(atom, old.outvars)], params=params, ctx=context
        )

    names = {field: [*map(atom, getattr(value, field))] for field in ("constvars", "invars", "outvars")}
    constants = {"consts": value.consts} if hasattr(value, "consts") else {}
    return value.replace(eqns=[*map(equation, value.eqns)], **names, **constants)

"""A key that is equal only for equal computations, so that they share one compilation."""

from __future__ import annotations

import hashlib
import itertools
import types
from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend import core

from jadmm._core._internals._jaxprs import is_code
from jadmm._core._internals._tracers import is_tracer

# A derivative rule calls its own function, so rules nest without end. A solve's Hessian goes three deep.
RULE_ORDERS = 3
MOST_SYMBOLIC_TANGENTS = 3  # a rule with n of them has 2ⁿ − 1 forms


def fingerprint(value: Any, orders: int = RULE_ORDERS) -> Hashable:
    """Equal only for equal computations with equal derivatives. What is opaque counts by identity, and recompiles."""
    if is_code(value):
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
        return inputs, body, tuple(map(name, jaxpr.outvars)), fingerprint(list(constants))
    if isinstance(value, tuple | list):
        return type(value), *(fingerprint(item, orders) for item in value)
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
    options = {key: fingerprint(value, orders) for key, value in equation.params.items()}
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
    return fingerprint(traces, orders)

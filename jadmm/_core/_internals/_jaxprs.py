"""Questions about traced code. It may be a `Jaxpr` or a `ClosedJaxpr`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core


def forward_derivative(fn: Callable[[Any], Any], x: Any, direction: Any) -> Any:
    """The derivative of `fn` at `x` along `direction`, or None if it has no forward-mode rule."""
    try:
        closed = jax.make_jaxpr(lambda x, direction: jax.jvp(fn, (x,), (direction,))[1])(x, direction)
    except (NotImplementedError, TypeError, ValueError):
        return None
    # A `custom_vjp` traces in forward mode, to a primitive that cannot be run.
    if any(equation.primitive.name == "custom_lin" for equation in nested_equations(closed.jaxpr)):
        return None
    return core.jaxpr_as_fun(closed)(x, direction)[0]


def nested_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from nested_equations(inner)


def runs_side_by_side(program: jax.stages.Traced) -> bool:
    """Whether two runs of a program may overlap on a CPU.

    An FFT or a batched factorisation waits for XLA's threads while it holds one, so two of them can wait for ever.
    Nothing is known of what a callback does.
    """
    return _never_waits(program.jaxpr)


@functools.lru_cache(maxsize=16)
def _never_waits(closed: Any) -> bool:
    def may_wait(equation: core.JaxprEqn) -> bool:
        name = equation.primitive.name
        if hasattr(jax.lax.linalg, f"{name}_p"):
            return bool(equation.invars[0].aval.ndim > 2)  # type: ignore[attr-defined]
        return name in ("fft", "ffi_call") or "callback" in name

    return not closed.effects and not any(map(may_wait, nested_equations(closed.jaxpr)))


def is_code(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)

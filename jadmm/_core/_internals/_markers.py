"""Operations that return their argument: a note of known indices, and a barrier to fusion."""

from __future__ import annotations

import hashlib
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import ad, batching, mlir


class Known:
    """An array of integers that is part of a program's structure. Equal arrays are equal."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self._digest = values, hashlib.sha256(values.tobytes()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<{self.values.size} indices {self._digest[:12]}>"


def marked(indices: Any, known: Known | None) -> Any:
    """`indices`, with a note of their values for whoever reads the graph. The program still takes them as data."""
    return indices if known is None else _mark.bind(indices, known=known)


_mark = core.Primitive("jadmm_known")
_mark.def_impl(lambda indices, known: indices)
_mark.def_abstract_eval(lambda aval, known: aval)
batching.defvectorized(_mark)
mlir.register_lowering(_mark, lambda _, indices, known: [indices])


def behind_call(x: Any) -> Any:
    """A barrier that holds on a CPU in JAX 0.10, which drops plain ones but never fuses across a call."""
    return _barrier.bind(x)


def _uninlined(x: Any) -> Any:
    with set_xla_metadata(inlineable="false"):
        return jax.jit(jax.lax.optimization_barrier)(x)


_barrier = core.Primitive("jadmm_barrier")
_barrier.def_impl(lambda x: x)
_barrier.def_abstract_eval(lambda aval: aval)
ad.deflinear2(_barrier, lambda cotangent, _: [behind_call(cotangent)])
batching.defvectorized(_barrier)
mlir.register_lowering(_barrier, mlir.lower_fun(jax.lax.optimization_barrier, multiple_results=False))
mlir.register_lowering(_barrier, mlir.lower_fun(_uninlined, multiple_results=False), platform="cpu")

"""Letting other libraries' arrays stand to the left of an expression.

Python asks the left operand first. NumPy, SciPy and JAX's dense arrays decline an operand that they do not know. BCOO,
BCSR, a masked array in a comparison and pandas in a product raise an error, and offer no protocol to prevent it.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

from jadmm._core import Symbolic

Method = Callable[..., object]
COMPARISONS = ("__eq__", "__ne__", "__le__", "__ge__", "__lt__", "__gt__")
ARITHMETIC = ("__matmul__", "__add__", "__sub__", "__mul__", "__truediv__")
METHODS = {
    ("jax.experimental.sparse", "BCOO"): (*ARITHMETIC, *COMPARISONS),
    ("jax.experimental.sparse", "BCSR"): (*ARITHMETIC, *COMPARISONS),
    ("numpy.ma", "MaskedArray"): COMPARISONS,
    ("pandas", "DataFrame"): ("__matmul__", "dot"),
    ("pandas", "Series"): ("__matmul__", "dot"),
}


def _declining(method: Method, name: str) -> Method:
    @functools.wraps(method)
    def call(array: Any, other: object) -> object:
        if not isinstance(other, Symbolic):
            return method(array, other)
        return array @ other if name == "dot" else NotImplemented

    return call


@functools.cache
def _defer(kind: type, names: tuple[str, ...]) -> None:
    for name in names:
        if callable(method := getattr(kind, name, None)) and method is not getattr(object, name, None):
            setattr(kind, name, _declining(method, name))


def defer_to_expressions() -> None:
    """Make the operators of those that are imported decline expressions. For other operands they stay as they are."""
    for (module, kind), names in METHODS.items():
        if module in sys.modules:
            _defer(getattr(sys.modules[module], kind), names)

"""Arrays, operators and functions as short formulas, for printing problems and naming terms in errors."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np

from jadmm._core import Closure, Module, Numeric, Traced, is_traced
from jadmm.functions import Function, LeastSquares, Linear, Precomposed, Shifted
from jadmm.functions._base import Scaled
from jadmm.functions._calculus import PlusSmooth
from jadmm.functions._level_set import LevelSet
from jadmm.functions._rescaled import Rescaled
from jadmm.functions._separable import Stacked
from jadmm.functions._sums import InTurn, SideBySide, WeightedSquares
from jadmm.operators import Diagonal, Mask, Matrix, Operator, RightMatrix, Select, Sparse, Transpose
from jadmm.operators._base import Product, Sum
from jadmm.operators._callable import LinearCallable
from jadmm.operators._slicing import Concatenation, Slice, Squeeze, Total

MOST_SHOWN = 4  # longer arrays are shown by their shapes, and longer lists by their ends


def shortened(parts: Iterable[str], most: int = MOST_SHOWN) -> list[str]:
    parts = list(parts)
    return parts if len(parts) <= most else [*parts[: most - 2], f"… {len(parts) - most + 1} more", parts[-1]]


def sum_text(parts: Iterable[str]) -> str:
    return " + ".join(shortened(parts, 2 * MOST_SHOWN)).replace("+ -", "- ") or "0"


def _is_known(value: Numeric) -> bool:
    if isinstance(value, jax.Array):
        return not is_traced(value) and value.is_fully_addressable
    return isinstance(value, np.ndarray | np.generic)


def value_text(value: object) -> str:
    """Numbers and short vectors as they are, other arrays as their dtype and shape, and modules as calls."""
    match value:
        case Closure() | Traced():
            return "callable"
        case LevelSet():
            return f"{{{function_text(value.function, '·')} <= {value_text(value.level)}}}"
        case SideBySide():
            return f"SideBySide({', '.join(shortened(map(value_text, value.functions)))})"
        case Stacked():
            return f"Batched({value_text(value.function)})"
        case Module():
            return f"{type(value).__name__}({', '.join(_arguments(value))})"
        case float() | complex():
            return f"{value + 0:.4g}"
        case tuple() | list():
            return f"[{', '.join(shortened(map(value_text, value)))}]"
        case jax.Array() | np.ndarray() | np.generic() | jax.ShapeDtypeStruct():
            if _is_known(value) and value.ndim <= 1 and value.size <= MOST_SHOWN:
                return value_text(np.asarray(value).tolist())
            return f"{value.dtype}[{', '.join(map(str, value.shape))}]"
    return str(value)


def filling_text(value: Numeric) -> str:
    """An array that holds one number throughout as that number."""
    if _is_known(value) and (values := np.asarray(value)).size and (values == values.flat[0]).all():
        return value_text(values.flat[0])
    return value_text(value)


def _arguments(module: Module) -> Iterable[str]:
    """The fields that a reader would pass: data by position, and static fields by name unless they are the default."""
    for field in dataclasses.fields(module):  # type: ignore[arg-type]
        value = getattr(module, field.name, None)
        if field.repr and value is not None and not field.metadata.get("static"):
            yield value_text(value)
        elif field.repr and isinstance(value, int | str | tuple) and value != field.default:
            yield f"{field.name}={value}"


def _grouped(text: str) -> str:
    """`text`, in parentheses if it has a space outside of any."""
    depth = 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == " " and not depth:
            return f"({text})"
    return text


def _multiple_text(factor: Numeric, operand: str) -> str:
    text = filling_text(factor)
    if text == "1":
        return operand
    return f"-{_grouped(operand)}" if text == "-1" else f"{text} * {_grouped(operand)}"


def _less(operand: str, offset: Numeric) -> str:
    return f"{operand} - {filling_text(offset)}".replace("- -", "+ ").removesuffix(" - 0")


def _range_text(run: range) -> str:
    if len(run) == 1:
        return str(run.start)
    return f"{run.start}:{run.stop if run.stop >= 0 else ''}" + f":{run.step}" * (run.step != 1)


def operator_text(operator: Operator, operand: str) -> str:
    match operator:
        case Diagonal():
            return _multiple_text(operator.values, operand)
        case Mask():
            return _multiple_text(operator.mask, operand)
        case Matrix():
            return f"{value_text(operator.A)} @ {_grouped(operand)}"
        case RightMatrix():
            return f"{_grouped(operand)} @ {value_text(operator.A)}"
        case Sparse(along_last=True):
            return f"{_grouped(operand)} @ sparse{list(operator.shape[::-1])}"
        case Sparse():
            return f"sparse{list(operator.shape)} @ {_grouped(operand)}"
        case Product():
            return operator_text(operator.outer, operator_text(operator.inner, operand))
        case Sum():
            return sum_text(operator_text(part, operand) for part in operator.terms)
        case Squeeze():
            return operand
        case Transpose(axes=None):
            return f"{_grouped(operand)}.T"
        case Slice():
            return f"{_grouped(operand)}[{', '.join(map(_range_text, operator.ranges))}]"
        case Select():
            return f"{_grouped(operand)}[{', '.join(map(value_text, operator.indices))}]"
        case Total():
            return f"sum({operand}, axis={operator.axes[0] if len(operator.axes) == 1 else operator.axes})"
        case Concatenation():
            parts = ("0" if part is None else operator_text(part, operand) for part in operator.operators)
            return f"[{'; '.join(shortened(parts, 3))}]"
        case LinearCallable():
            return f"callable({operand})"
    return f"{value_text(operator)}({operand})"


def function_text(function: Function, operand: str) -> str:
    match function:
        case Scaled():
            return _multiple_text(function.weight, function_text(function.function, operand))
        case Shifted():
            return function_text(function.function, _less(operand, function.offset))
        case Rescaled():
            return function_text(function.function, _multiple_text(function.scale, operand))
        case Precomposed():
            return function_text(function.function, operator_text(function.operator, operand))
        case LeastSquares():
            return f"SquaredL2Norm(1)({_less(operator_text(function.A, operand), function.b)})"
        case WeightedSquares():
            pairs = zip(function.norms, function.fits, strict=True)
            return sum_text(function_text(norm, _less(operator_text(fit.A, operand), fit.b)) for norm, fit in pairs)
        case Linear():
            return f"⟨{value_text(function.c)}, {operand}⟩"
        case PlusSmooth():
            return sum_text(function_text(part, operand) for part in (function._inner, function._term))
        case InTurn():
            return sum_text(function_text(part, operand) for part in (function.first, function.second))
    if function._is_indicator:
        return f"[{operand} in {value_text(function)}]"
    return f"{value_text(function)}({operand})"


def membership_text(function: Function, operand: str) -> str:
    """That the operand lies in a set."""
    while isinstance(function, Scaled):
        function = function.function
    return function_text(function, operand).removeprefix("[").removesuffix("]")

"""The record of a solve's iterations, with the user's own curves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jadmm._core import Module, PyTree, Traced, as_array, cast, trace
from jadmm._expressions import written_x
from jadmm._problem import Arrays, History, Problem, blaming


class Metrics(Module):
    """The user's function of the blocks, for the problem that some `reductions` have left."""

    function: Traced
    reductions: tuple[Any, ...] = ()

    @staticmethod
    def of(problem: Problem, function: Callable[[PyTree], Mapping[str, Any]]) -> Metrics:
        def of_blocks(blocks: Arrays) -> dict[str, Array]:
            found = function(written_x(problem, blocks))
            if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
                raise TypeError(f'it must return a dict of arrays by name, such as {{"error": …}}, not {found!r:.60}')
            return {name: as_array(value) for name, value in found.items()}

        with blaming("the function passed as `history`"):
            return Metrics(trace(of_blocks, [group.struct for group in problem._groups]))

    def __call__(self, blocks: Arrays) -> dict[str, Array]:
        for reduction in reversed(self.reductions):
            blocks = reduction.original(blocks)
        return self.function(blocks)


def blank_history(length: int, precision: DTypeLike, metrics: Metrics | None, problem: Problem) -> History:
    structs = jax.eval_shape(metrics, tuple(group.struct for group in problem._groups)) if metrics else {}
    own = {name: np.full((length, *struct.shape), np.nan, struct.dtype) for name, struct in structs.items()}
    return History(*np.full((5, length), np.nan, precision), own)  # type: ignore[call-arg]


def recorded(history: History, index: Array, values: History) -> History:
    def with_entry(curve: Array, value: Array) -> Array:
        return jnp.asarray(curve).at[index].set(cast(value, curve.dtype), mode="drop", wrap_negative_indices=False)

    return jax.tree.map(with_entry, history, values)

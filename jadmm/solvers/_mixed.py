"""Mixed Gauss-Seidel and Jacobi ADMM: two sets of blocks in turn, each in parallel."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from optax.tree import add_scale

from jadmm._core import Module, Numeric, PyTree, converted, static, to_jax
from jadmm._problem import Arrays, Problem, Program, measure_scaling
from jadmm.solvers._block_solver import copy_scales
from jadmm.solvers._blocks import Blocks, Iterate, Surrogate
from jadmm.solvers._options import SurrogateOptions, as_names, check_names, is_named
from jadmm.solvers._parts._guard import Backtracking
from jadmm.solvers._parts._metric import Rows, is_alone, parallel_metrics
from jadmm.solvers._parts._partition import first_set, sets_of
from jadmm.solvers._parts._weights import squared_norms


class _Partition(Module):
    """The blocks of the first set: whole, or with a mask for each of `names`."""

    names: tuple[Hashable, ...] = static()
    masks: Arrays | None = None


def _as_partition(partition: Any) -> _Partition | None:
    if partition is None or isinstance(partition, _Partition):
        return partition
    if isinstance(partition, list | tuple) and any(to_jax(p).dtype == bool for p in partition if type(p) is not str):
        partition = dict(enumerate(partition))
    if not isinstance(partition, Mapping):
        return _Partition(as_names(partition))
    return _Partition(tuple(partition), tuple(to_jax(mask).astype(bool) for mask in partition.values()))


def _as_backtracking(backtracking: Backtracking | bool | None) -> Backtracking | None:
    if backtracking is None or isinstance(backtracking, Backtracking):
        return backtracking
    if not isinstance(backtracking, bool):
        raise TypeError(f"backtracking must be True, False or a Backtracking, not {backtracking!r:.60}")
    return Backtracking() if backtracking else None


class MixedADMM(SurrogateOptions):
    """The blocks of B₁ at once, then those of B₂ at once, then λ ← λ + β(Ax − b).

    Algorithms 3 and 4 of Lu, Feng, Yan and Lin, "A unified alternating direction method of multipliers
    by majorization minimization". It converges for any number of blocks, with the weights of
    `ProxJacobi` for each set on its own, which are about half as large.

    Args:
        penalty: β: a number to keep it fixed, or a penalty rule. The default is `BalancedPenalty()`.
        linearise: As in `GaussSeidel`, except that by default blocks that may share a constraint
            within their set are linearised.
        partition: B₁: the names of its blocks, or booleans in a container like x, where a stack may have
            one for each member. By default it is chosen as in the paper's section 5.3.
        backtracking: True or a `Backtracking`, to start from small weights and raise them as needed.

    The other arguments are those of `GaussSeidel`.

    Example:
        >>> agents = stack(lambda b: Block(F.LeastSquares(1.0, b)), jnp.array([[1.0], [2.0], [6.0]]))
        >>> solve(Problem([agents], rhs=[0.0]), solvers.MixedADMM()).x[0].round(3).tolist()
        [[-2.0], [-1.0], [3.0]]
    """

    _: KW_ONLY
    partition: _Partition | None = converted(_as_partition, default=None)
    backtracking: Backtracking | None = converted(_as_backtracking, default=None)

    def iterate(self, blocks: Blocks, state: Iterate) -> Iterate:
        """One pass of Algorithm 3. Its step 1, the surrogate of the smooth parts, is in `blocks`.

        In Algorithm 4, `blocks.update` repeats each set with larger weights until (43) or (45) holds.
        """
        for block_set in blocks.sets:  # step 2: B₁ by (40); step 3: B₂ by (41)
            estimate = add_scale(state.dual, state.penalty, blocks.residual(state))
            state = blocks.update(state, estimate, block_set)
        dual = add_scale(state.dual, state.penalty, blocks.residual(state))  # step 4
        return blocks.adapt_penalty(state._replace(dual=dual))  # step 5

    def _surrogate(self, program: Program, smooth: Program, norms: list[Rows]) -> Surrogate:
        """(38) and (39): the blocks of a set majorise their own share of AᴴA."""
        sets = sets_of(self._in_first(program, norms))
        linearised = self._linearised(program, smooth, sets)
        shared = [i for each in sets for i in each.groups if not linearised[i] and not is_alone(program, each, i)]
        if self.backtracking and shared:
            raise ValueError(
                f"backtracking adjusts linearised blocks, so {program.name_of(shared[0])}, which can share a "
                "constraint within its set, must be linearised"
            )
        metrics = parallel_metrics(program, sets, norms, linearised)
        return self._with_given_weights(program, Surrogate(sets, linearised, metrics, 1.0, self.backtracking))

    def first_set(self, problem: Problem) -> PyTree:
        """Whether each block is in B₁, in a container like x. It can be passed as `partition`.

        Example:
            >>> problem = Problem({name: Block(F.L1Norm(), a) for name, a in zip("xyz", [1, 3, 2])}, rhs=[1.0])
            >>> {name: bool(first) for name, first in solvers.MixedADMM().first_set(problem).items()}
            {'x': False, 'y': True, 'z': False}
        """
        return problem._layout.by_block(_first_set(self, problem))

    def _labels(self, problem: Problem) -> list[Hashable]:
        names = self.partition.names if self.partition else ()
        check_names(problem, names, "partition")
        whole = names if self.partition and self.partition.masks is None else ()
        return [
            (label, name in whole) for label, name in zip(super()._labels(problem), problem._layout.names, strict=True)
        ]

    def _in_first(self, program: Program, norms: Sequence[Rows]) -> Sequence[bool] | Sequence[Array]:
        """For each group a bool if the structure decides, and otherwise a mask."""
        if self.partition is None:
            return first_set(program, norms)
        if self.partition.masks is None:
            return [is_named(program, index, self.partition.names) for index in range(len(program.groups))]
        given = dict(zip(self.partition.names, self.partition.masks, strict=True))
        layout = program.layout
        for name, batch in zip(layout.names, layout.batches, strict=True):
            if jnp.shape(given.get(name, False)) not in ((), batch):
                raise ValueError(f"partition: block {name!r} needs booleans of shape {batch}, not {given[name].shape}")
        masks = layout.by_block([given.get(name, False) for name in layout.names])
        return [mask > 0 for mask in program.per_member(masks, "partition", auxiliary=0.0)]


@jax.jit
def _first_set(solver: MixedADMM, problem: Problem) -> list[Array]:
    program = solver._program(problem)
    scales = copy_scales(program, measure_scaling(program)) if solver._scales_copies() else None
    program = solver._views(program, scales)[1]
    in_first: Sequence[Numeric] = solver._in_first(program, list(map(squared_norms, program.groups)))
    return program.scatter([jnp.broadcast_to(a, g.batch) for a, g in zip(in_first, program.groups, strict=True)])

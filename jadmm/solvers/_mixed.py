"""Mixed Gauss-Seidel and Jacobi ADMM: two sets of blocks in turn, each in parallel."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp

from jadmm._core import Module, converted, static, to_jax
from jadmm._problem import Arrays, Problem, Program, measure_units
from jadmm.solvers._majorised import Majorised, as_names, check_names, is_named
from jadmm.solvers._metric import is_alone, total_norm
from jadmm.solvers._partition import balanced_partition, orthogonal_partition, two_stages
from jadmm.solvers._stage import Backtracking, Guard, Rows, Stage
from jadmm.solvers._weights import squared_norms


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
    return _Partition(tuple(partition), tuple(to_jax(mask) != 0 for mask in partition.values()))


def _as_backtracking(backtracking: Any) -> Backtracking | None:
    if backtracking is None or isinstance(backtracking, Backtracking):
        return backtracking
    if not isinstance(backtracking, bool):
        raise TypeError(f"backtracking must be True, False or a Backtracking, not {backtracking!r:.60}")
    return Backtracking() if backtracking else None


class MixedADMM(Majorised):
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
    partition: Any = converted(_as_partition, default=None)
    backtracking: Any = converted(_as_backtracking, default=None)

    def first_set(self, problem: Problem) -> Any:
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

    def _in_first(self, program: Program, norms: Sequence[Rows]) -> Sequence[Any]:
        """For each group a bool if the structure decides, and otherwise a mask."""
        if self.partition is None:
            return orthogonal_partition(program) or balanced_partition(
                program, list(map(total_norm, program.groups, norms))
            )
        if self.partition.masks is None:
            return [is_named(program, index, self.partition.names) for index in range(len(program.groups))]
        given = dict(zip(self.partition.names, self.partition.masks, strict=True))
        layout = program.layout
        for name, batch in zip(layout.names, layout.batches, strict=True):
            if jnp.shape(given.get(name, False)) not in ((), batch):
                raise ValueError(f"partition: block {name!r} needs booleans of shape {batch}, not {given[name].shape}")
        masks = layout.by_block([given.get(name, False) for name in layout.names])
        return [mask > 0 for mask in program.per_member(masks, "partition", auxiliary=0.0)]

    def _stages(self, program: Program, norms: Sequence[Rows]) -> tuple[Stage, ...]:
        in_first = self._in_first(program, norms)
        if isinstance(in_first[0], bool):
            return two_stages(in_first)
        return (Stage(tuple(range(len(in_first))), first=tuple(in_first)),)

    def _linearised(self, program: Program, smooth: Program, stages: Sequence[Stage]) -> tuple[bool, ...]:
        linearised = super()._linearised(program, smooth, stages)
        shared = [i for stage in stages for i in stage.groups if not linearised[i] and not is_alone(program, stage, i)]
        if self.backtracking and shared:
            raise ValueError(
                f"backtracking adjusts linearised blocks, so {program.name_of(shared[0])}, which can share a "
                "constraint within its set, must be linearised"
            )
        return linearised

    def _guard(self) -> Guard | None:
        return Guard(backtracking=self.backtracking) if self.backtracking else super()._guard()


@jax.jit
def _first_set(solver: MixedADMM, problem: Problem) -> list[jax.Array]:
    program = solver._program(problem)
    program = solver._views(program, solver._copy_scales(program, measure_units(program)))[1]
    in_first = solver._in_first(program, list(map(squared_norms, program.groups)))
    return program.scatter([jnp.broadcast_to(a, g.batch) for a, g in zip(in_first, program.groups, strict=True)])

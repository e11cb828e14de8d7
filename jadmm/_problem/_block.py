"""What users write: blocks, stacks of blocks and inequalities."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import jax

from jadmm._core import Module, Numeric, assign, is_array_like, is_sparse, static, to_jax
from jadmm._parallel import placed, placement_of
from jadmm._problem._layout import blaming
from jadmm.functions import Function, Smooth, Zero
from jadmm.operators._callable import as_operator


class Block(Module):
    """One variable x with the cost `function(x) + smooth(x)`, kept in `domain`, and its linear maps.

    Args:
        function: The part that has a prox, from `jadmm.functions`.
        operator: A scalar, a dense or sparse matrix (applied as `A @ x`), an object from
            `jadmm.operators` or a linear JAX callable; or a dict of those by constraint name.
        shape: The variable's shape, where neither the operator nor the function shows it. A
            `jax.ShapeDtypeStruct` also says whether it is complex, and a pytree of those makes a
            pytree-valued variable.
        smooth: A differentiable convex callable or function, used through its gradient.
        domain: A set from `jadmm.functions`. The solution always lies inside it.

    Example:
        >>> block = Block(F.L1Norm(), jnp.array([[1.0, 2.0]]))
        >>> solve(Problem({"x": block}, rhs=[2.0])).x["x"].round(3).tolist()
        [0.0, 1.0]
    """

    function: Any
    operator: Any
    smooth: Any
    domain: Any
    shape: Any = static()

    def __init__(
        self,
        function: Function = Zero(),  # noqa: B008
        operator: Any = 1.0,
        *,
        shape: Any = None,
        smooth: Any = None,
        domain: Function | None = None,
    ) -> None:
        if callable(smooth) and not isinstance(smooth, Function | type):
            smooth = Smooth(smooth)
        if isinstance(operator, dict) and not is_sparse(operator):
            operator = {name: _converted(value) for name, value in operator.items()}
        else:
            operator = _converted(operator)
        assign(self, function=function, operator=operator, smooth=smooth, domain=domain, shape=shape)


def _converted(operator: Any) -> Any:
    """An operator, or the input as it came: `Problem` raises the error, where the block has a name."""
    try:
        return as_operator(operator)
    except (TypeError, ValueError):
        return operator


class BlockStack(Module):
    """Alike blocks, one for each index of the arguments' leading axis."""

    arguments: tuple[Any, ...]
    make: Callable[..., Block] = static()
    count: int = static()
    separate: bool | frozenset[str] = static()


def stack(make: Callable[..., Block], *arguments: Any, separate: bool | str | Collection[str] = False) -> BlockStack:
    """K alike blocks `make(*(a[k] for a in arguments))`, traced once and updated by `vmap`.

    The solution has the same leading axis. Whatever `make` closes over is stored once per block.

    Args:
        make: Builds one block from one slice of each argument.
        arguments: Arrays, or pytrees of arrays, with a common leading axis.
        separate: The constraints (or True, for all) in which block k has row k to itself, as in the
            consensus x_k − z = 0, where `rhs` has the leading axis too. In the others the blocks add up.

    Example:
        >>> agents = stack(lambda b: Block(F.LeastSquares(1.0, b)), jnp.array([[1.0], [3.0]]))
        >>> solve(Problem({"agents": agents}, rhs=[0.0])).x["agents"].round(3).tolist()
        [[-1.0], [1.0]]
    """
    if not callable(make):
        raise TypeError(
            "stack takes a function that makes a Block, and then its arrays. To join expressions use "
            "jadmm.concatenate, as in concatenate([x[None], y[None]]), or jadmm.block"
        )

    def is_array(value: Any) -> bool:
        return is_array_like(value) or (isinstance(value, list) and all(map(is_array_like, value)))

    def converted(number: int, argument: Any) -> Any:
        with blaming(f"the stack's data argument {number}"):
            return jax.tree.map(to_jax, argument, is_leaf=is_array)

    arrays = tuple(converted(number, argument) for number, argument in enumerate(arguments, 1))
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
    if len(counts) != 1 or counts & {(), (0,)}:
        shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
        raise ValueError(f"stack needs arrays with one common, non-empty leading axis, but got shapes {shapes}")
    names = separate if isinstance(separate, bool) else frozenset([separate] if isinstance(separate, str) else separate)
    return BlockStack(placed(arrays, placement_of(arrays)), make, counts.pop()[0], names)


class AtMost(Module):
    """A right-hand side for Σ A_i x_i ≤ bound, entrywise. Its multiplier is non-negative.

    Example:
        >>> problem = Problem([Block(F.LeastSquares(1.0, [3.0, 0.0]))], rhs=AtMost([1.0, 1.0]))
        >>> (solve(problem).x[0].round(3) + 0).tolist()
        [1.0, 0.0]
    """

    bound: Numeric


class AtLeast(Module):
    """A right-hand side for Σ A_i x_i ≥ bound, entrywise. Its multiplier is non-positive.

    Example:
        >>> solve(Problem([Block(F.SquaredL2Norm())], rhs=AtLeast([2.0]))).x[0].round(3).tolist()
        [2.0]
    """

    bound: Numeric

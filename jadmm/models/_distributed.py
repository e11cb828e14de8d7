"""Problems over stacked agents, each of which keeps its own data."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from jadmm import functions as F
from jadmm import operators as ops
from jadmm._core import PyTree
from jadmm._problem import Block, BlockStack, Problem, stack
from jadmm.operators._types import Data

Agent: TypeAlias = Callable[..., F.Function | Block]


def consensus(agent: Agent, *data: PyTree, penalty: F.Function | None = None) -> Problem:
    """Minimise Σ_k f_k(x_k) + penalty(z) subject to x_k = z. Gives `x["z"]` and `x["agents"]`.

    Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning via the
    alternating direction method of multipliers", section 7.1.

    Args:
        agent: Makes f_k from slice k of each of `data`. It returns a function, or a `Block` for a
            `shape`, a `smooth` part, a `domain`, or an operator A_k that puts A_k x_k in the constraint.
        data: Arrays with a leading axis over the agents, which `x["agents"]` has too.
        penalty: A function or a set for the shared variable.

    Example:
        >>> problem = models.consensus(lambda b: F.LeastSquares(1.0, b), [[1.0], [3.0]])
        >>> solve(problem).x["z"].round(3).tolist()
        [2.0]
    """
    return agreement(agent, data, "z", F.Zero() if penalty is None else penalty)


def sharing(agent: Agent, *data: PyTree, shared: F.Function) -> Problem:
    """Minimise Σ_k f_k(x_k) + shared(Σ_k x_k). Gives `x["agents"]`, and their sum as `x["total"]`.

    `agent` and `data` are as in `consensus`; Boyd et al., section 7.3.

    Example:
        >>> problem = models.sharing(F.LeastSquares, np.ones((3, 5, 2)), np.ones((3, 5)), shared=F.Box(0, 1))
        >>> jax.tree.map(np.shape, problem.zeros())
        {'agents': (3, 2), 'total': (2,)}
    """
    return Problem({"agents": _agents(agent, data), "total": Block(shared, -1.0)}, rhs=0.0)


def exchange(agent: Agent, *data: PyTree, total: Data = 0.0) -> Problem:
    """Minimise Σ_k f_k(x_k) subject to Σ_k x_k = total. Gives `x["agents"]`; the dual is the price.

    `agent` and `data` are as in `consensus`; Boyd et al., section 7.3.2.

    Example:
        >>> problem = models.exchange(F.LeastSquares, np.ones((3, 5, 2)), np.ones((3, 5)))
        >>> jax.tree.map(np.shape, problem.zeros())
        {'agents': (3, 2)}
    """
    return Problem({"agents": _agents(agent, data)}, rhs=total)


def agreement(agent: Agent, data: tuple[PyTree, ...], name: str, penalty: F.Function) -> Problem:
    """The consensus problem, with `name` for its shared variable."""
    agents = _agents(agent, data, separate=True)
    return Problem({"agents": agents, name: Block(penalty, -ops.Broadcast(agents.count))}, rhs=0.0)


def _agents(agent: Agent, data: tuple[PyTree, ...], separate: bool = False) -> BlockStack:
    if not callable(agent) or isinstance(agent, F.Function):
        raise TypeError("agent must make one agent's function from its data, as `lambda A, b: F.LeastSquares(A, b)`")

    def block(*slices: PyTree) -> Block:
        cost = agent(*slices)
        return cost if isinstance(cost, Block) else Block(cost)

    return stack(block, *data, separate=separate)

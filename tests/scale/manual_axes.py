"""Run by test_shard_map.py in a process of its own: calls inside `shard_map` on 2 CPU devices, and without it."""

import json
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

import jadmm
from jadmm import Block, Problem, solvers
from jadmm import functions as F
from jadmm.solvers._base import Solver

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

MESH = jax.make_mesh((2,), ("devices",))
SPLIT, SHARED = PartitionSpec("devices"), PartitionSpec()
A = np.array([[1.0, 2.0], [0.0, 1.0], [1.0, -1.0]])
B = np.array([[3.0, 0.5, -2.0], [-1.0, 4.0, 2.0]])  # a row for each device
WEIGHT = np.array(0.5)  # shared by them


def on_devices(fn, out_specs=SPLIT):
    return jax.shard_map(fn, mesh=MESH, in_specs=(SPLIT, SHARED), out_specs=out_specs)


def by_row(fn):
    return lambda B, weight: jax.tree.map(lambda leaf: leaf[None], fn(B[0], weight))


def lasso(b, weight):
    return Problem([Block(F.L1Norm(weight), A), Block(F.SquaredL2Norm())], rhs=b)


def callables(b, weight):
    """The smooth term and the operator close over each device's data, and the custom function over what they share."""
    ridge = F.Custom(lambda x: weight * x @ x, lambda v, step: v / (1 + 2 * step * weight))
    blocks = [Block(ridge, lambda x: b * (A @ x), shape=2), Block(smooth=lambda x: weight * jnp.sum((x - b) ** 2))]
    return Problem(blocks, rhs=np.ones(3))


def solved(build, solver):
    return lambda b, weight: jadmm.solve(build(b, weight), solver, tol=1e-10).x[0]


def with_gradient(fn):
    return jax.value_and_grad(lambda B, weight: jnp.sum(fn(B, weight) ** 2), (0, 1))


def compare(fn, around=lambda fn: fn, inside=jax.jit):
    with jax.set_mesh(MESH):
        found = inside(around(on_devices(by_row(fn))))(jax.device_put(B, SPLIT), WEIGHT)
    return found, jax.jit(around(jax.vmap(fn, (0, None))))(B, WEIGHT)


def methods(b, weight):
    problem, x = callables(b, weight), [b[:2], b]
    return problem.objective(x), problem.gradient(x), problem.prox(x, 1.0), problem.adjoint(b), problem.apply(x)


def iterative_prox(b, weight):
    return F.Smooth(lambda x: weight * jnp.sum(jax.nn.softplus(b * x))).prox(np.ones(3))


def own_rules(b, weight):
    square = jax.custom_vjp(lambda r: r @ r)
    square.defvjp(lambda r: (r @ r, r), lambda r, change: (2 * change * r,))

    def loss(x):
        return square(x - b) + weight * jnp.sum(jax.nn.softplus(jnp.linalg.solve(jnp.diag(b), x)))

    return Problem([Block(smooth=loss, shape=3)])


def summed_over_devices():
    """One problem, whose loss adds up the devices' data."""

    def fit(loss):
        return jadmm.solve(Problem([Block(smooth=loss, shape=3)]), solvers.LADMPSAP(), tol=1e-10).x[0]

    together = on_devices(lambda B, _: fit(lambda x: jax.lax.psum(jnp.sum((x - B) ** 2), "devices")), SHARED)
    with jax.set_mesh(MESH):
        return jax.jit(together)(jax.device_put(B, SPLIT), WEIGHT), B.mean(axis=0)


def every_solver_lowers():
    """The shape of each one's result, since compiling them all twice would take a minute."""
    kinds = [kind for kind in map(vars(solvers).get, solvers.__all__) if issubclass(kind, Solver)]
    kinds.remove(solvers.BlockSolver)
    with jax.set_mesh(MESH):
        calls = [jax.jit(on_devices(by_row(solved(lasso, kind())))) for kind in kinds]
        shapes = [call.lower(jax.device_put(B, SPLIT), WEIGHT).out_info.shape for call in calls]
    return shapes, [(len(B), A.shape[1])] * len(kinds)


simple = solved(lasso, solvers.LADMPSAP())
CASES = {
    "default solver": lambda: compare(solved(lasso, None)),
    "eager": lambda: compare(simple, inside=lambda fn: fn),
    "grad outside": lambda: compare(solved(callables, solvers.LADMPSAP()), with_gradient),
    "grad and vmap inside": lambda: compare(
        lambda b, weight: jax.vmap(jax.grad(lambda b: simple(b, weight).sum()))(jnp.stack([b, 2 * b]))
    ),
    "own rules": lambda: compare(solved(own_rules, solvers.LADMPSAP())),
    "methods": lambda: compare(methods),
    "iterative prox": lambda: compare(iterative_prox, with_gradient),
    "summed over devices": summed_over_devices,
    "every solver lowers": every_solver_lowers,
}


def difference(name):
    try:
        pairs = zip(*map(jax.tree.leaves, CASES[name]()), strict=True)
    except Exception:
        return traceback.format_exc()
    return float(np.max([np.max(np.abs(np.asarray(a) - np.asarray(b)) / (1 + np.abs(b))) for a, b in pairs]))


print(json.dumps({name: difference(name) for name in sys.argv[1:]}))

"""A fingerprint differs for another problem, and not for the same one built again."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import Block, Problem, Variable, minimize
from jadmm import functions as F
from jadmm import operators as ops
from jadmm._checkpoint._fingerprint import fingerprint


def row(make):
    x = Variable("x", 4)
    return minimize(F.SquaredL2Norm()(x - np.arange(4.0)), [make(x) == 0])


def mapped(fn):
    return row(lambda x: x.apply(fn))


def smooth(fn):
    return Problem([Block(smooth=lambda x: jnp.sum(fn(x) ** 2), shape=4)])


def looped(body):
    return smooth(lambda x: jax.lax.fori_loop(0, 2, lambda _, y: body(y), x))


def holding(array):
    return looped(jax.jit(lambda y: y * np.array(array, np.float32)))


class Applying(ops.AbstractOperator):
    fn: object = jadmm.static()

    def apply(self, x):
        return self.fn(x)


def own_function(power):
    class Power(F.AbstractFunction):
        is_smooth = True

        def value(self, x):
            return jnp.sum(x**power)

        def proximal(self, v, step):
            return v

    return Problem([Block(smooth=Power(), shape=4)])


def own_set(bound):
    class Below(F.AbstractSet):
        def project(self, v):
            return jnp.minimum(v, bound)

    return Problem({"all": jadmm.stack(lambda b: Block(F.LeastSquares(1.0, b), domain=Below()), np.eye(2))})


# How to make a problem, and arguments that each give another.
FAMILIES = {
    "index": (row, [lambda x: x[1], lambda x: x[2]]),
    "slice": (row, [lambda x: x[0:2], lambda x: x[2:4], lambda x: x[::2], lambda x: x[np.array([0, 3])]]),
    "order of operands": (mapped, [lambda v: 2 * v - v[::-1], lambda v: v[::-1] - 2 * v]),
    "integers": (mapped, [lambda v: jnp.roll(v, 1), lambda v: jnp.roll(v, 2), lambda v: v * jnp.arange(1, 5)]),
    "jit": (mapped, [jax.jit(lambda v: 2.0 * v), jax.jit(lambda v: 3.0 * v)]),
    "nested jit": (lambda c: mapped(jax.jit(lambda v: jax.jit(lambda u: c * u)(v) + v)), [2.0, 2.0 + 1e-15]),
    "transform": (mapped, [lambda v: jnp.fft.fft(v).imag, lambda v: jnp.fft.ifft(v).imag]),
    "closure": (smooth, [lambda x: x - np.arange(4.0), lambda x: x + np.arange(4.0), lambda x: x - np.ones(4)]),
    "bound": (smooth, [lambda x: jnp.clip(x, 0, np.inf), lambda x: jnp.clip(x, -np.inf, 0)]),
    "loop": (looped, [lambda y: 2.0 * y, lambda y: 3.0 * y, lambda y: y - y[::-1], lambda y: y[::-1] - y]),
    "array in a loop": (holding, [[1.0, 2.0, 3.0, 4.0], [1.0, 2.0, 4.0, 3.0]]),
    "derivative rule": (smooth, [jax.nn.relu, jax.nn.softplus]),
    "static callable": (lambda fn: row(Applying(fn)), [jnp.flip, jnp.cumsum, lambda v: 2 * v, lambda v: 3 * v]),
    "method": (own_function, [2, 4]),
    "method in a stack": (own_set, [1.0, 2.0]),
}


def digest(problem):
    return fingerprint(problem)["digest"]


@pytest.mark.parametrize("name", FAMILIES)
def test_each_problem_has_its_own(name):
    make, arguments = FAMILIES[name]
    digests = [digest(make(argument)) for argument in arguments]
    assert len(set(digests)) == len(arguments)
    assert digest(jax.tree.map(lambda leaf: leaf, make(arguments[0]))) == digests[0]


def test_another_problems_checkpoint_is_refused_and_kept(tmp_path):
    first, second = row(lambda x: x[1]), row(lambda x: x[2])
    solution = jadmm.Solution(first.zeros(), first.rhs, *np.zeros(7, np.int32), None, None, (("x",), ("#0",)))
    jadmm.save(tmp_path, dataclasses.replace(solution, iterations=np.int32(7)), first)
    with pytest.raises(jadmm.CheckpointError, match="another problem"):
        jadmm.solve_with_checkpoints(second, path=tmp_path)
    assert jadmm.load(tmp_path, first).iterations == 7


def all_digests():
    return [digest(make(arguments[0])) for make, arguments in FAMILIES.values()]


@pytest.mark.long
def test_another_process_finds_the_same():
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "JAX_NUM_CPU_DEVICES": "2"}
    assert subprocess.check_output([sys.executable, __file__], env=environment, text=True).split() == all_digests()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    print(*all_digests())

"""What can be checked for accelerators without one: the programs that JAX would hand to them."""

import re

import jax
import numpy as np
import pytest

import jadmm
from jadmm import Block, Problem, models, solvers
from jadmm import functions as F
from jadmm.solvers._base import Solver

pytestmark = pytest.mark.long

SOLVERS = [kind for kind in map(vars(solvers).get, solvers.__all__) if issubclass(kind, Solver)]
SOLVERS.remove(solvers.BlockSolver)
A = np.arange(12, dtype=np.float32).reshape(3, 4) ** 0.5


def with_factorisations(A, solver):
    if solver is solvers.InteriorPoint:
        return Problem([Block(F.PSDCone()), Block(F.L21Norm(), A[:, :3]), Block(F.L1Norm())], A[:, 1:])
    return Problem([Block(F.NuclearNorm()), Block(F.SquaredL2Norm(), A[:, :3])], A)


def assert_fit_for_accelerators(fn, argument, platforms):
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(fn), platforms=platforms)(argument).mlir_module()
    products = [line for line in text.splitlines() if re.search(r"stablehlo\.(dot_general|convolution)\b", line)]
    assert products and [line for line in products if line.count("HIGHEST") != 2] == []
    assert bool(re.findall(r"[<x]f64>", text)) == ("cuda" in platforms)
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)|stablehlo\.(?:send|recv|infeed|outfeed)", text)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_lowers_for_cuda_and_tpu(solver):
    for platforms in (["tpu"], ["cuda"]):
        assert_fit_for_accelerators(lambda A: jadmm.solve(with_factorisations(A, solver), solver()), A, platforms)


def test_batches_and_gradients_lower_too():
    def loss(A):
        problem = models.sparse_logistic(A, [0, 1, 1], 0.1, intercept=False)
        return jadmm.solve(problem, solvers.LADMPSAP()).x["w"].sum()

    for platforms in (["tpu"], ["cuda", "tpu"]):
        assert_fit_for_accelerators(jax.vmap(jax.grad(loss)), np.stack([A, -A]), platforms)


def test_a_smoothed_derivative_of_the_default_solver_lowers():
    def loss(A):
        problem = Problem([Block(F.Linear(A[0]), A[1:], domain=F.NonNegative())], A[1:].sum(1))
        return jadmm.solve(problem, smoothing=0.1).x[0][0]

    for platforms in (["tpu"], ["cuda"]):
        assert_fit_for_accelerators(jax.grad(loss), A, platforms)


def test_a_solution_serialises():
    def solved(A):
        blocks = {"x": Block(F.L1Norm(), A, domain=F.L2Ball(9.0)), "a": Block(F.SquaredL2Norm())}
        return jadmm.solve(Problem(blocks, np.ones(3)), solvers.LADMPSAP(), max_iter=5, history=True)

    exported = jax.export.export(jax.jit(solved))(A)
    restored = jax.export.deserialize(exported.serialize())
    assert restored.out_tree == exported.out_tree
    solution = restored.call(A)
    assert list(solution.x) == ["x", "a"] and solution.iterations == 5
    jax.tree.map(np.testing.assert_array_equal, solution, jax.jit(solved)(A))


@pytest.mark.parametrize(("platform", "is_vectorised"), [("cpu", False), ("cuda", True), ("tpu", True)])
def test_a_batch_is_vectorised_for_the_platform_of_the_export(platform, is_vectorised):
    batch = jax.vmap(lambda A: jadmm.solve(models.basis_pursuit(A, np.ones(3)), solvers.LADMPSAP()).x)
    text = jax.export.export(jax.jit(batch), platforms=[platform])(np.stack([A] * 7)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and any("tensor<7x3x4x" in line for line in products) == is_vectorised


def test_a_batch_takes_turns_if_a_callable_cannot_be_vectorised():
    def prox(v, step):
        return jax.pure_callback(lambda v, step: v / (1 + step), jax.ShapeDtypeStruct(v.shape, v.dtype), v, step)

    def solved(b):
        problem = Problem([Block(F.Custom(lambda x: x @ x / 2, prox))], b)
        return jadmm.solve(problem, solvers.LADMPSAP()).x[0]

    np.testing.assert_allclose(jax.vmap(solved)(A[1:].astype(float)), A[1:], rtol=1e-5)

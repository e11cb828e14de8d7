"""Stating a problem: shapes, dtypes, methods and errors. Nothing here compiles a solve."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import ShapeDtypeStruct

from jadmm import AtLeast, AtMost, Block, Problem, kkt_residuals, solve, solvers, stack
from jadmm import functions as F
from jadmm import operators as ops

A = np.arange(6.0).reshape(2, 3) + 1
b = np.array([1.0, 2.0])
A32, b32 = A.astype(np.float32), b.astype(np.float32)
TREE = {"u": ShapeDtypeStruct((2,), np.float64), "v": ShapeDtypeStruct((), np.float64)}
MIXED = (ShapeDtypeStruct((1,), np.float64), ShapeDtypeStruct((1,), np.complex128))


def lone(*arguments, rhs=b, **options):
    return Problem({"x": Block(*arguments, **options)}, rhs)


def variable(problem):
    return problem.zeros()["x"]


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: lone(F.L1Norm()), (2,)),
        (lambda: lone(F.L1Norm(), A), (3,)),
        (lambda: lone(F.L1Norm(), A, rhs=np.ones((2, 4))), (3, 4)),
        (lambda: lone(F.L1Norm(), A, rhs=0.0), (3,)),
        (lambda: lone(F.L1Norm(), scipy.sparse.csr_array(A), rhs=AtMost(1)), (3,)),
        (lambda: lone(F.L1Norm(), ops.RightMatrix(A), rhs=np.ones((4, 3))), (4, 2)),
        (lambda: lone(F.L1Norm(), lambda x: -jnp.cumsum(x)), (2,)),
        (lambda: lone(F.L1Norm(), lambda x: x[:2], shape=5), (5,)),
        (lambda: lone(F.L1Norm(), rhs=np.array(1.0)), ()),
        (lambda: lone(F.LeastSquares(A, b), rhs=None), (3,)),
        (lambda: lone(F.LeastSquares(A, b), lambda x: x.sum(), rhs=1.0), (3,)),
        (lambda: Problem({"x": Block(F.L1Norm()), "y": Block(F.Zero(), A)}, rhs=0.0), (2,)),
        (lambda: Problem({"x": stack(lambda a: Block(F.L1Norm(), a), [A] * 4)}, b), (4, 3)),
        (lambda: Problem({"x": stack(lambda w: Block(F.L1Norm(w)), b, separate=True)}, A), (2, 3)),
    ],
)
def test_shapes_are_inferred(build, shape):
    chex.assert_shape(variable(build()), shape)


@pytest.mark.parametrize(
    ("build", "dtype"),
    [
        (lambda: lone(F.L1Norm(0.5), A32, rhs=b32), np.float32),
        (lambda: lone(F.L1Norm(np.float64(0.5)), A32, rhs=1), np.float32),
        (lambda: lone(F.L1Norm(), A32), np.float64),
        (lambda: lone(F.L1Norm(), [[1, 2]], rhs=[1]), np.float64),
        (lambda: lone(F.L1Norm(), rhs=b.astype(np.float16)), np.float32),
        (lambda: lone(F.L1Norm(), rhs=np.ma.array([1, 2], np.uint8)), np.float64),
        (lambda: lone(F.L1Norm(), lambda x: A @ x, shape=3, rhs=b32), np.float64),
        (lambda: lone(F.L1Norm(), lambda x: 2.0 * (A32 @ x), shape=3, rhs=0.0), np.float32),
        (lambda: Problem({"x": Block(shape=3)}, smooth=lambda x: jnp.sum((A32 @ x["x"]) ** 2)), np.float32),
        (lambda: Problem({"x": Block(operator=A32)}, b32, smooth=lambda x: jnp.sum((A @ x["x"]) ** 2)), np.float64),
        (lambda: lone(F.L1Norm(), A32, rhs=1j * b32), np.complex64),
        (lambda: lone(F.L1Norm(), jnp.fft.fft, shape=2), np.complex128),
        (lambda: lone(F.NonNegative(), 1j * A), np.float64),
        (lambda: lone(F.L1Norm(), 1j * A, shape=ShapeDtypeStruct((3,), np.float64)), np.float64),
    ],
)
def test_the_variable_has_the_datas_dtype(build, dtype):
    chex.assert_type(variable(build()), np.dtype(dtype))


def test_a_number_fills_its_constraint_under_a_trace_too():
    def filled(value):
        return lone(F.L1Norm(), A32, rhs=value).rhs

    for rhs in (filled(2), filled(np.array(2.0)), jax.jit(filled)(2.0), jax.vmap(filled)(np.array([2.0]))[0]):
        np.testing.assert_array_equal(rhs, np.float32([2, 2]), strict=True)


def test_the_written_order_and_container_survive_jit():
    blocks = {"z": Block(F.L1Norm()), "a": Block(F.Zero(), A)}
    assert list(jax.jit(lambda problem: problem)(Problem(blocks, b)).zeros()) == ["z", "a"]
    assert [type(Problem(kind(blocks.values()), b).zeros()) for kind in (list, tuple)] == [list, tuple]


def test_a_problem_does_not_share_memory_with_its_input():
    rhs = b.copy()
    problem = lone(F.L1Norm(), rhs=rhs)
    rhs[0] = 7
    np.testing.assert_array_equal(problem.rhs, b)


def test_methods_agree_with_numpy(rng):
    weights, x, y, z = np.array([1.0, 2.0]), rng.normal(size=3), rng.normal(size=(2, 2)), rng.normal(size=3)
    blocks = {
        "x": Block(F.L1Norm(), {"p": A, "q": 2.0}),
        "y": stack(lambda w: Block(F.SquaredL2Norm(w), {"p": w}), weights),
        "z": Block(operator={"q": lambda t: jnp.append(t["u"], t["v"])}, shape=TREE, smooth=lambda t: t["v"] ** 4),
    }
    problem = Problem(blocks, {"q": np.zeros(3), "p": AtLeast(b)}, smooth=lambda v: jnp.sum(v["x"] ** 2))
    point, dual = {"x": x, "y": y, "z": {"u": z[:2], "v": z[2]}}, {"p": b, "q": x}
    methods = jax.jit(
        lambda p: (p.objective(point), p.apply(point), p.adjoint(dual), p.gradient(point), p.prox(point, 0.5))
    )
    expected = (
        np.abs(x).sum() + weights @ (y**2).sum(1) / 2 + z[2] ** 4 + x @ x,
        {"p": A @ x + weights @ y, "q": 2 * x + z},
        {"x": b @ A + 2 * x, "y": np.outer(weights, b), "z": {"u": x[:2], "v": x[2]}},
        {"x": 2 * x, "y": 0 * y, "z": {"u": np.zeros(2), "v": 4 * z[2] ** 3}},
        point | {"x": x - x.clip(-0.5, 0.5), "y": y / (1 + weights[:, None] / 2)},
    )
    chex.assert_trees_all_close(methods(problem), expected, rtol=1e-7, atol=1e-12)


def two(operator):
    return Problem({"x": Block(F.L1Norm(), operator)}, {"fit": b, "other": b})


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Problem(Block(), b), TypeError, "dict, list or tuple"),
        (lambda: Problem([], b), TypeError, "non-empty"),
        (lambda: Problem({"x": F.L1Norm()}, b), TypeError, "block 'x' must be a Block"),
        (lambda: Problem({"x": Block(), 1: Block()}, b), TypeError, "names of the blocks"),
        (lambda: lone(F.L1Norm), TypeError, "block 'x': its function must be an instance"),
        (lambda: lone(jnp.sum), TypeError, "block 'x'.*smooth="),
        (lambda: lone(smooth=F.L1Norm()), TypeError, "block 'x': `smooth` must be"),
        (lambda: lone(smooth=lambda x: x), ValueError, "block 'x'.*real scalar"),
        (lambda: lone(domain=F.L1Norm()), TypeError, "block 'x': `domain` must be a set"),
        (lambda: lone(F.Zero(), "A"), TypeError, "block 'x': an operator is"),
        (lambda: lone(F.Zero(), b), ValueError, "block 'x'.*ops.Diagonal"),
        (lambda: lone(F.Zero(), jnp.abs), ValueError, "block 'x'.*not linear"),
        (lambda: lone(F.Zero(), lambda x: x + 1), ValueError, "block 'x'.*affine"),
        (lambda: lone(F.Zero(), lambda x: A @ x), ValueError, "block 'x'.*pass `shape=`"),
        (lambda: lone(F.L1Norm(), rhs=0.0), ValueError, "block 'x'.*pass `shape=`"),
        (lambda: lone(shape=(2.5,)), (TypeError, ValueError), "block 'x'.*tuple of integers"),
        (lambda: lone(shape=-1), ValueError, "block 'x'.*negative size"),
        (lambda: lone(rhs=np.zeros(0)), ValueError, "block 'x'.*empty"),
        (lambda: lone(shape=MIXED), (TypeError, ValueError), "block 'x'.*real and complex leaves"),
        (lambda: lone(F.Zero(), A, shape=4), ValueError, r"block 'x'.*\(4,\)"),
        (lambda: lone(F.Zero(), A, shape=3, rhs=b[:, None]), ValueError, r"shape \(2,\) but rhs has \(2, 1\)"),
        (lambda: two({"fit": A.T, "other": 1.0}), ValueError, r"block 'x'.*\(3,\) but constraint 'fit' has \(2,\)"),
        (lambda: lone(F.L1Norm(np.ones(3))), ValueError, r"block 'x'.*\(3,\).*\(2,\)"),
        (lambda: two(1.0), ValueError, "block 'x'.*in a dict"),
        (lambda: two({"fit": 1.0, "typo": 1.0}), ValueError, "block 'x'.*'typo'"),
        (lambda: two({"fit": 1.0}), ValueError, "no block appears in constraint 'other'"),
        (lambda: lone(F.Zero(), {"fit": 1.0}), ValueError, "block 'x'.*single array"),
        (lambda: lone(F.Zero(), A, rhs=None), ValueError, "block 'x'.*no constraint"),
        (lambda: lone(rhs=[1.0, np.nan]), ValueError, "rhs.*NaN"),
        (lambda: lone(rhs=np.ma.array([1, 2], mask=[0, 1])), ValueError, "rhs.*NaN"),
        (lambda: lone(rhs=["a"]), TypeError, "rhs.*numbers"),
        (lambda: lone(rhs=AtMost(1j * b)), TypeError, "inequality"),
        (lambda: lone(F.Zero(), A * np.inf), ValueError, "block 'x'.*inf"),
        (lambda: lone(F.L1Norm(-1.0)), ValueError, "block 'x'.*negative"),
        (lambda: lone(domain=F.Box(1.0, 0.0)), ValueError, "block 'x'.*lower exceeds upper"),
        (lambda: Problem([Block()], b, smooth=lambda x: x[0]), ValueError, "problem's `smooth`.*scalar"),
        (lambda: stack(Block, b, np.ones(3)), ValueError, "common, non-empty leading axis"),
        (lambda: Problem({"x": stack(F.L1Norm, b)}, b), TypeError, "block 'x'.*must return a Block"),
        (lambda: Problem({"x": stack(lambda w: Block(F.L1Norm(w)), -b)}, b), ValueError, "block 'x'.*negative"),
        (lambda: Problem({"x": stack(lambda w: Block(), b, separate="c")}, b), ValueError, "block 'x'.*`separate`"),
        (lambda: solve(Block()), TypeError, "takes a Problem"),
        (lambda: solve(lone(), solvers.Auto), TypeError, r"write Auto\(\)"),
        (lambda: solve(lone(), "admm"), TypeError, "init.*step"),
        (lambda: solve(lone(), tol=-1.0), ValueError, "tol"),
        (lambda: solve(lone(), max_iter=0), ValueError, "max_iter"),
        (lambda: solve(lone(), init={"y": b}), ValueError, r"init.*\['x'\]"),
        (lambda: solve(lone(), init={"x": A}), ValueError, r"init: block 'x' has shape \(2,\), not \(2, 3\)"),
        (lambda: solve(lone(shape=TREE, rhs=None), init={"x": b}), ValueError, "init: block 'x'"),
        (lambda: kkt_residuals(lone(), {"x": b}), ValueError, r"dual must be an array of shape \(2,\)"),
    ],
)
def test_bad_input_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_function_names_the_argument_that_it_cannot_read():
    with pytest.raises(TypeError, match="LeastSquares, argument b"):
        F.LeastSquares(A, ["1", "two"])

"""Users' own functions, sets and operators, written with public names alone."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jadmm
from jadmm import Block, Problem, Status, solvers
from jadmm import functions as F
from jadmm import operators as ops
from jadmm.functions._restriction import restrict

pytestmark = pytest.mark.long

X = np.array([1.0, -2.0, 0.2, 3.0])
M = np.random.default_rng(0).standard_normal((3, 4))


class Absolute(F.AbstractFunction):
    weight: float = 1.0
    is_elementwise = is_homogeneous = is_absolute = is_real = is_never_negative = True

    def conditions(self):
        yield self.weight >= 0, "weight is negative"

    def value(self, x):
        return jnp.sum(self.weight * jnp.abs(x))

    def proximal(self, v, step):
        return v - jnp.clip(v, -self.weight * step, self.weight * step)


class Length(F.AbstractFunction):
    is_radial = is_homogeneous = True

    def value(self, x):
        return jnp.linalg.norm(x)

    def proximal(self, v, step):
        return v * jnp.maximum(1 - step / jnp.linalg.norm(v), 0)


class Near(F.AbstractFunction):
    centre: jax.Array
    is_elementwise = is_quadratic = True

    def value(self, x):
        return jnp.sum(jnp.abs(x - self.centre) ** 2) / 2

    def proximal(self, v, step):
        return (v + step * self.centre) / (1 + step)

    def hessian(self, source):
        return ops.Structure.diagonal(1.0)

    def source_shape(self):
        return self.centre.shape


class Barrier(F.AbstractFunction):
    def value(self, x):
        return jnp.where(jnp.all(x > 0), -jnp.sum(jnp.log(jnp.abs(x))), jnp.inf)

    def proximal(self, v, step):
        root = jnp.sqrt(v**2 + 4 * step)
        return jnp.where(v > 0, (v + root) / 2, 2 * step / (root - v))

    def project(self, v):
        return jnp.maximum(v, 0)


class Below(F.AbstractSet):
    ceiling: float
    may_be_infinite = ("ceiling",)
    is_elementwise = is_real = True

    def project(self, v):
        return jnp.minimum(v, self.ceiling)


class Differences(ops.AbstractOperator):
    axis: int = jadmm.static(default=-1)

    def apply(self, x):
        return jnp.diff(x, axis=self.axis)

    def source_shape(self, target):
        return (*target[:-1], target[-1] + 1)

    def gram(self, source):
        size = source.shape[-1]
        return ops.Structure.dct(4 * np.sin(np.pi * np.arange(size) / (2 * size)) ** 2, self.axis)


class Dense(ops.AbstractOperator):
    matrix: jax.Array

    def apply(self, x):
        return self.matrix @ x

    def adjoint(self, y, source):
        return self.matrix.conj().T @ y

    def gram(self, source):
        return ops.Structure.factor(self.matrix)


class Filter(ops.AbstractOperator):
    gains: jax.Array

    def apply(self, x):
        return jnp.fft.ifft(self.gains * jnp.fft.fft(x))

    def gram(self, source):
        return ops.Structure.fft(jnp.abs(self.gains) ** 2, -1)


def variant(base, **changes):
    return type("Variant", (base,), changes)


def denoising(centre, weight, near=Near, absolute=Absolute, differences=Differences):
    return Problem([Block(near(centre), differences()), Block(absolute(weight), -1.0)], np.zeros(3))


@pytest.mark.parametrize("solver", [solvers.Auto(newton=False), solvers.GaussSeidel()], ids=["ADMM", "GaussSeidel"])
def test_the_iterates_are_those_of_the_catalogue(solver):
    def third_iterate(problem):
        return jadmm.solve(problem, solver, max_iter=3).x

    catalogue = denoising(X, 0.5, lambda c: F.Shifted(F.SquaredL2Norm(), c), F.L1Norm, ops.Difference)
    chex.assert_trees_all_close(*map(jax.jit(third_iterate), (denoising(X, 0.5), catalogue)), rtol=0, atol=1e-9)


@pytest.mark.slow
def test_a_stack_under_jit_vmap_and_grad_matches_cvxpy_and_compiles_once():
    centres, ceiling = np.stack([X, -X[::-1]]), np.array([np.inf, 0.5, np.inf])

    def solution(penalty):
        agents = jadmm.stack(lambda centre: Block(Near(centre), Differences()), centres)
        found = jadmm.solve(Problem([agents, Block(penalty, -1.0, domain=Below(ceiling))], np.zeros(3)), tol=1e-9)
        return found.x[0][0, 0], (found.x[0], found.status)

    def reference(weight):
        x = cp.Variable((2, 4))
        jumps = cp.diff(x[0] + x[1])
        cost = cp.sum_squares(x - centres) / 2 + weight * cp.norm1(jumps)
        cp.Problem(cp.Minimize(cost), [jumps[1] <= 0.5]).solve(cp.CLARABEL)
        return x.value

    chex.clear_trace_counter()
    run = jax.jit(jax.vmap(jax.grad(chex.assert_max_traces(solution, n=1), has_aux=True)))
    slopes, (x, status) = run(Absolute([0.1, 0.3]))
    assert np.all(status == Status.CONVERGED)
    assert_allclose(x, [reference(0.1), reference(0.3)], atol=1e-6)
    assert_allclose(slopes.weight[0], (reference(0.11) - reference(0.09))[0, 0] / 0.02, atol=1e-4)
    assert run(Absolute([0.2, -1.0]))[1][1].tolist() == [Status.CONVERGED, Status.INVALID_INPUT]


def test_data_are_converted_and_results_have_the_precision_of_the_point():
    chex.assert_trees_all_equal_structs(Absolute(2), Absolute([1.0, 2.0]))
    function, point = Absolute(np.array([1.0, 2.0])), np.float32([3, 3])
    chex.assert_type([function(point), function.prox(point), Dense(M)(X.astype(np.float32))], np.float32)
    assert function.prox({"a": 3.0, "b": 3.0}) == {"a": 2, "b": 1}


@pytest.mark.parametrize(
    ("function", "domain", "twin"),
    [
        (Absolute(), Below(0.5), (F.L1Norm(), F.Box(-np.inf, 0.5))),
        (Absolute(), F.L2Ball(), (F.L1Norm(), F.L2Ball())),
        (Length(), F.SecondOrderCone(), (F.L2Norm(), F.SecondOrderCone())),
        (Near(X), F.Simplex(), (F.Shifted(F.SquaredL2Norm(), X), F.Simplex())),
    ],
)
def test_a_function_joins_its_domain(function, domain, twin):
    (group,) = Problem([Block(function, domain=domain, shape=4)])._program().groups
    assert group.domain is None
    assert_allclose(group.function.prox(X, 0.7), restrict(*twin).prox(X, 0.7), atol=1e-14)


@pytest.mark.parametrize(
    ("function", "x"), [(Absolute(X**2), X), (Length(), X), (Near(1j * X), 1j + X), (Barrier(), X), (Below(0.5), X)]
)
@pytest.mark.parametrize("single", [False, True])
def test_true_traits_pass(function, x, single):
    narrow = np.complex64 if np.iscomplexobj(x) else np.float32
    jadmm.check_prox(function, x.astype(narrow) if single else x)


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (variant(Length, is_elementwise=True, is_spectral=True)(), ["is_elementwise", "step_axes", "is_spectral"]),
        (variant(Absolute, is_quadratic=True, is_radial=True)(), ["is_smooth", "is_quadratic", "is_radial"]),
        (variant(Absolute, value=lambda self, x: jnp.abs(x).sum() - 1)(), ["is_homogeneous", "is_never_negative"]),
        (
            variant(Near, is_absolute=True, is_homogeneous=True, hessian=lambda *_: ops.Structure.diagonal(1.01))(X),
            ["is_absolute", "is_homogeneous", "hessian"],
        ),
        (variant(Barrier, project=F.AbstractFunction.project, is_smooth=True)(), ["project", "is_smooth"]),
    ],
)
def test_false_traits_are_named(function, names):
    with pytest.raises(ValueError, match="fails these checks") as caught:
        jadmm.check_prox(function, X)
    assert {line[2:].split(":")[0] for line in str(caught.value).splitlines() if line[0] == "-"} == set(names)


class DeadZone(F.AbstractFunction):
    radius: float

    def value(self, x):
        return jnp.sum(jnp.maximum(jnp.abs(x) - self.radius, 0))

    def proximal(self, v, step):
        return v - jnp.sign(v) * jnp.clip(jnp.abs(v) - self.radius, 0, step)

    def conic_terms(self, x):
        return [(F.L1Norm(0.5), x - self.radius), (F.L1Norm(0.5), x + self.radius)]


class Disc(F.AbstractSet):
    def project(self, v):
        return v / jnp.maximum(jnp.linalg.norm(v), 1)

    def conic_terms(self, x):
        yield F.L2Ball(2.0), 2 * x


def test_declared_terms_let_the_interior_point_method_solve_and_smooth():
    def solved(radius, **options):
        problem = Problem([Block(Disc(), M), Block(DeadZone(radius), 1.0)], 3 * X[:3])
        return jadmm.solve(problem, solvers.InteriorPoint(), **options)

    def best(radius):
        x = cp.Variable(4)
        return cp.Problem(cp.Minimize(cp.sum(cp.pos(cp.abs(3 * X[:3] - M @ x) - radius))), [cp.norm(x) <= 1]).solve()

    radii = np.array([0.25, 1.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda r: solved(r, smoothing=1e-5).objective)))(radii)
    assert_allclose(values, list(map(best, radii)), rtol=1e-5)
    assert_allclose(slopes, [(best(r + 0.01) - best(r - 0.01)) / 0.02 for r in radii], rtol=1e-2)


@pytest.mark.parametrize(
    ("true", "terms", "message"),
    [
        (DeadZone(0.5), lambda _, x: [(F.L1Norm(), x)], "their sum must be"),
        (DeadZone(0.5), lambda _, x: [(F.L1Norm(), jnp.maximum(jnp.abs(x) - 0.5, 0))], "affine"),
        (Disc(), lambda _, x: [(F.L2Ball(0.5), x)], "finite exactly where"),
        (Disc(), lambda _, x: [(F.L2Ball(1e6), x)], "finite exactly where"),
    ],
)
def test_false_terms_are_named(true, terms, message):
    jadmm.check_prox(true, X)
    false = type("False", (type(true),), {"conic_terms": terms})(*jax.tree.leaves(true))
    with pytest.raises(ValueError, match=message):
        jadmm.check_prox(false, X)


def test_a_spectral_function_is_told_from_an_elementwise_one():
    jadmm.check_prox(variant(Length, is_spectral=True)(), X.reshape(2, 2))
    with pytest.raises(ValueError, match="is_spectral"):
        jadmm.check_prox(variant(Absolute, is_spectral=True)(), X.reshape(2, 2))


@pytest.mark.parametrize(
    ("operator", "x"),
    [(Differences(), M), (Dense(M + 1j), X), (Filter(X + 1j), M), (Filter(X), 1j * X), (2 * Dense(M), np.float32(X))],
)
def test_true_structures_pass(operator, x):
    jadmm.check_adjoint(operator, x)


@pytest.mark.parametrize("matrix", [M, M.T])
def test_a_dense_factor_survives_weighted_rows(matrix):
    weights, b = np.arange(1.0, len(matrix) + 1), np.ones(len(matrix))
    function, v = F.LeastSquares(ops.Diagonal(weights) @ Dense(matrix), b), np.ones(matrix.shape[1])
    (factor,) = function._hessian(jax.ShapeDtypeStruct(v.shape, v.dtype)).factors
    assert_allclose(factor.matrix, weights[:, None] * matrix)


def test_transforms_add_only_if_one_basis_suits_both():
    class Varying(Differences):
        def apply(self, x):
            return X[:3, None] * super().apply(x)

        def gram(self, source):
            return ops.Structure.dct(X[:3, None] ** 2 * 4 * np.sin(np.pi * np.arange(4) / 8) ** 2, 1)

    jadmm.check_adjoint(Varying(), M)
    jadmm.check_adjoint(ops.Stack([Varying(), ops.Difference(0)]), M)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"apply": lambda self, x: M @ x**2}, "not linear"),
        ({"adjoint": lambda self, y, source: 2 * M.T @ y}, "adjoint is wrong"),
        ({"adjoint": lambda self, y, source: y}, r"adjoint returns shape \(3,\)"),
        ({"source_shape": lambda self, target: target}, "source shape is wrong"),
        ({"gram": lambda *_: ops.Structure.factor(M) + ops.Structure.diagonal(1e-6)}, "Gram structure is wrong"),
        ({"gram": lambda *_: ops.Structure.factor(M.T)}, "Variant.gram: a factor of shape"),
        ({"gram": lambda *_: ops.Structure.fft(1j * X)}, "must be real"),
        ({"gram": lambda *_: ops.Structure.diagonal(M)}, "do not fit"),
        ({"gram": lambda *_: M.T @ M}, "must return an ops.Structure"),
    ],
)
def test_a_false_operator_is_caught(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jadmm.check_adjoint(variant(Dense, **changes)(M), X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (F.AbstractFunction, "must define value and proximal"),
        (F.AbstractSet, "must define project"),
        (ops.AbstractOperator, "must define apply"),
        (lambda: variant(Absolute, prox=lambda self, v, step: v)(), "define `proximal`"),
        (lambda: variant(Near, is_quadratic=False)(X), "must set is_quadratic"),
        (lambda: Absolute("heavy"), "argument weight: .*jadmm.static"),
        (lambda: Differences([0]), "argument axis: .*hashable"),
        (lambda: Absolute(-1)(X), "Absolute: weight is negative"),
        (lambda: Absolute([np.inf])(X), "weight contains NaN or inf"),
        (lambda: Absolute()(1j * X), "needs a real variable"),
        (lambda: Problem([Block(Absolute(M**2), shape=4)]), r"block 0.*Absolute.proximal turns shape \(4,\)"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_field_cannot_hide_a_trait():
    with pytest.raises(TypeError, match="'is_smooth' hides"):

        class Annotated(Absolute):
            is_smooth: bool = True

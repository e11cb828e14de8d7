"""What every solver promises, whatever its method."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jadmm import AtMost, Block, Problem, Status, solve, solvers, stack
from jadmm import functions as F
from tests.solvers.reference import Pursuit, run

MULTI_BLOCK = ["LADMPSAP", "ProxJacobi", "MixedADMM", "ProxGaussSeidel", "ADA", "VariableSplitting"]
PAPERS = [*MULTI_BLOCK, "GaussSeidel", "PairwiseADMM"]
ROTATION = np.array([[0.6, 0.8], [-0.8, 0.6]])


def denoising(b, matrix):
    """min ‖x‖₁ + ½‖r‖² s.t. Qx + r = b, for a unitary Q."""
    return Problem({"x": Block(F.L1Norm(), matrix), "r": Block(F.SquaredL2Norm())}, b)


def denoising_in_a_ball(c):
    """min ‖x‖₁ + ½‖r‖² s.t. c(Qx + r − b) = 0, ‖x − [0, 0.2]‖ ≤ 1, which x = [0.6, 1] solves for any c."""
    x = Block(F.L1Norm(), c * ROTATION, domain=F.Shifted(F.L2Ball(1.0), np.array([0.0, 0.2])))
    return Problem({"x": x, "r": Block(F.SquaredL2Norm(), c)}, c * ROTATION @ [4.0, 5.2])


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [PAPERS[0], *(pytest.param(n, marks=pytest.mark.slow) for n in PAPERS[1:]), "Auto", "Newton", "InteriorPoint"],
)
def test_jit_vmap_single_precision_complex_data_warm_start_zero_and_nan(name):
    matrix = (ROTATION * [1, 1j]).astype(np.complex64)
    b = np.array([[3 + 4j, 0.5j], [0, 0], [np.nan, 1], [0.2, -40]], np.complex64) @ matrix.T

    @jax.jit
    @jax.vmap
    def solve_all(b, init=None):
        return solve(denoising(b, matrix), getattr(solvers, name)(), init=init)

    # A blank solution is a cold start, and shares its compilation with the warm one.
    cold = solve_all(b, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), solve_all.eval_shape(b)))
    assert list(cold.status) == [Status.CONVERGED, Status.CONVERGED, Status.NON_FINITE, Status.CONVERGED]
    assert (cold.x["x"].dtype, cold.dual.dtype, cold.objective.dtype) == ("complex64", "complex64", "float32")
    np.testing.assert_allclose(np.asarray(cold.x["x"])[[0, 1, 3]], [[2.4 + 3.2j, 0], [0, 0], [0, -39]], rtol=1e-3)
    warm = solve_all(b, cold)
    np.testing.assert_array_equal(warm.status, cold.status)
    assert warm.iterations[0] <= cold.iterations[0] // 2


@pytest.mark.parametrize("name", [*PAPERS, "Newton", "InteriorPoint"])
def test_one_block_with_a_smooth_part_and_no_constraint(name):
    block = Block(F.L1Norm(), smooth=F.LeastSquares(ROTATION, ROTATION @ [3.0, 0.5]))
    np.testing.assert_allclose(run(getattr(solvers, name)(), Problem([block]))[0].x[0][-1], [2, 0], atol=1e-8)


@pytest.mark.parametrize("name", MULTI_BLOCK)
def test_three_blocks_on_which_the_direct_extension_diverges(name):
    matrix = np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 2]])
    problem = Problem([Block(F.Zero(), matrix[:, [i]]) for i in range(3)], matrix @ np.ones(3))
    np.testing.assert_allclose(np.ravel(solve(problem, getattr(solvers, name)(), max_iter=50_000).x), 1, atol=1e-3)


@pytest.mark.parametrize("name", ["GaussSeidel", "PairwiseADMM", "Newton", "InteriorPoint"])
def test_a_slack_and_a_copy_join_a_side(name):
    """min ½‖x − [3, 4]‖² + ‖z‖₁ s.t. x = z, x ≤ [0.28, 9], ‖z − [0, 0.2]‖ ≤ 1."""
    blocks = {
        "x": Block(F.LeastSquares(1.0, [3.0, 4.0]), {"copy": 1.0, "limit": 1.0}),
        "z": Block(F.L1Norm(), {"copy": -1.0}, domain=F.Shifted(F.L2Ball(1.0), np.array([0.0, 0.2]))),
    }
    problem = Problem(blocks, {"copy": 0.0, "limit": AtMost([0.28, 9.0])})
    np.testing.assert_allclose(run(getattr(solvers, name)(), problem, 500)[0].x["z"][-1], [0.28, 1.16], atol=1e-8)


@pytest.mark.parametrize("name", PAPERS)
@pytest.mark.slow
def test_a_copy_follows_the_units_of_its_block(name):
    solver = getattr(solvers, name)()
    plain, *others = (run(solver, denoising_in_a_ball(c), 500)[0].x["x"] for c in (1.0, 1e-3, 1e3))
    np.testing.assert_allclose(plain[-1], [0.6, 1.0], atol=1e-6)
    for path in others:
        np.testing.assert_allclose(path[:30], plain[:30], atol=1e-8)


def test_the_copy_of_a_block_in_no_constraint_ignores_the_units_of_the_others():
    ball = F.Shifted(F.L2Ball(1.0), np.array([0.0, 0.2]))
    alone = Block(F.L1Norm(), {}, smooth=F.LeastSquares(1.0, [4.0, 5.2]), domain=ball)
    problems = [Problem([alone, Block(F.L1Norm(), {"a": [[c, 2 * c]]})], {"a": [2 * c]}) for c in (1.0, 1e4)]
    plain, scaled = (run(solvers.MixedADMM(), problem, 500)[0].x[0] for problem in problems)
    np.testing.assert_allclose(plain[-1], [0.6, 1.0], atol=1e-6)
    np.testing.assert_allclose(scaled[:30], plain[:30], atol=1e-8)


@pytest.mark.parametrize("name", ["GaussSeidel", "LADMPSAP", "ADA"])
def test_the_penalty_rests_once_only_rounding_moves(name, rng):
    for b in 3 * rng.normal(size=(5, 2)):
        penalties = run(getattr(solvers, name)(), denoising(b, ROTATION), 5000)[0].penalty
        assert np.all(penalties[1500:] == penalties[1500])


def test_a_warm_start_restores_the_multiplier_of_a_scaled_copy():
    problem, solver = denoising_in_a_ball(1e3), solvers.GaussSeidel()
    following = solver.step(problem, solver.init(problem, solve(problem, solver, tol=1e-10)))
    np.testing.assert_allclose(following.x["x"], [0.6, 1.0], atol=1e-8)


@pytest.mark.parametrize("name", MULTI_BLOCK)
def test_the_program_does_not_grow_with_a_stack_nor_move_its_members_about(name):
    def step(count):
        solver = getattr(solvers, name)()
        problem = Problem([stack(lambda A: Block(F.L1Norm(), A), np.ones((count, 2, 3)))], np.ones(2))
        return str(jax.make_jaxpr(solver.step)(problem, jax.eval_shape(solver.init, problem)))

    small, large = step(10), step(1000)
    assert small.count(" = ") == large.count(" = ")
    assert not any(word in large for word in ("gather", "sort", "cumsum"))
    assert ("length=1000" in large) == (name == "ProxGaussSeidel")


def test_steps_under_vmap_over_the_penalty_equal_their_own_runs():
    problem, penalties = Pursuit().problem(), jnp.array([0.1, 2.0])

    def last(penalty):
        solver = solvers.MixedADMM(penalty, backtracking=True)
        return jax.lax.fori_loop(0, 20, lambda _, state: solver.step(problem, state), solver.init(problem)).x[0]

    np.testing.assert_allclose(jax.jit(jax.vmap(last))(penalties), jax.lax.map(last, penalties), atol=1e-10)


@pytest.mark.parametrize(
    "solver",
    [
        solvers.GaussSeidel(np.array(1.0), dual_step=np.array(1.2), weights=np.array(9.0), ergodic=True),
        solvers.ProxJacobi(damping=np.array(1.2), linearise=False),
        solvers.ProxGaussSeidel(proximal_weight=np.array(0.1), proximal_scale=np.array(0.5), linearise=False),
        solvers.VariableSplitting(inexact=np.array(1e-3)),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_options_in_double_precision_leave_a_step_in_single(solver):
    problem = denoising(np.ones(2, np.float32), ROTATION.astype(np.float32))
    before = jax.eval_shape(solver.init, problem)
    after = jax.eval_shape(solver.step, problem, before)
    chex.assert_trees_all_equal_shapes_and_dtypes(after, before)
    chex.assert_type(after.dual, np.float32)


def blocks(count):
    return {name: Block(F.L1Norm()) for name in "xyz"[:count]}


@pytest.mark.parametrize(
    ("solver", "problem", "message"),
    [
        (solvers.GaussSeidel(), lambda: Problem(blocks(3), [1.0]), r"two blocks.*'z'.*MixedADMM"),
        (solvers.GaussSeidel(), lambda: Pursuit().problem(), r"stack of 5.*MixedADMM"),
        (solvers.GaussSeidel(), lambda: Problem(blocks(2), AtMost([1.0])), r"slack.*MixedADMM"),
        (solvers.PairwiseADMM(), lambda: Problem(blocks(3), [1.0]), r"has 3: block 'x', 'y', 'z'.*MixedADMM"),
        (solvers.PairwiseADMM(), lambda: Problem(blocks(2), AtMost([1.0])), r"has 3.*slack.*MixedADMM"),
        (solvers.ADA(), lambda: Problem(blocks(2), [1.0], smooth=lambda x: x["x"] @ x["x"]), r"separable.*MixedADMM"),
        (solvers.GaussSeidel(dual_step=1.62), lambda: Problem(blocks(2), [1.0]), "dual_step"),
        (solvers.ProxJacobi(damping=2), lambda: Problem(blocks(2), [1.0]), "damping"),
        (solvers.ProxJacobi(linearise="w"), lambda: Problem(blocks(2), [1.0]), r"linearise names \['w'\]"),
        (solvers.MixedADMM(partition={"w"}), lambda: Problem(blocks(2), [1.0]), r"partition names \['w'\]"),
        (solvers.MixedADMM(partition=[np.ones(4, bool)]), lambda: Pursuit().problem(), r"shape \(5,\)"),
        (solvers.MixedADMM(backtracking=True, linearise=False), lambda: Pursuit().problem(), "must be linearised"),
        (solvers.ADA(inexact=solvers.Inexact(criterion="C")), lambda: Problem(blocks(2), [1.0]), "criterion"),
        (solvers.ADA(proximal_weight=0), lambda: Problem(blocks(2), [1.0]), "proximal_weight"),
        (solvers.LADMPSAP(-1.0), lambda: Problem(blocks(2), [1.0]), "penalty must be positive"),
        (solvers.LADMPSAP(weights=-1.0), lambda: Problem(blocks(2), [1.0]), "weights"),
    ],
)
def test_a_solver_says_what_does_not_fit(solver, problem, message):
    with pytest.raises(ValueError, match=message):
        solve(problem(), solver)


@pytest.mark.parametrize(
    "options", [{"penalty": "adaptive"}, {"penalty": [1.0, 2.0]}, {"stop": 1e-3}, {"backtracking": 2}]
)
def test_an_argument_of_the_wrong_kind_is_named(options):
    with pytest.raises(TypeError, match=next(iter(options))):
        solvers.MixedADMM(**options)

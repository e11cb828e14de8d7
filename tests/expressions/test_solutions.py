"""Solutions of written problems, under JAX's transformations and through the other entry points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jadmm
from jadmm import Status, Variable, minimize, solve, solvers
from jadmm import functions as F

x = Variable("x", 4)
A = np.array([[1.0, 2.0, 0.0, -1.0], [0.5, -1.0, 1.0, 0.0], [0.0, 1.0, 3.0, 1.0]])
Y = np.array([3.0, -2.0, 0.7, 1.4])


def nearest(y, upper=2.0):
    """Its answer is y, shrunk by 1 and clipped to [0, upper]."""
    return minimize(F.SquaredL2Norm()(x - y) + F.L1Norm()(x) + 3, {"top": x <= upper, "bottom": x >= 0})


def split(y=Y):
    return minimize(F.SquaredL2Norm()(x - y) + F.L2Norm()(A @ x), [x.sum() == 1, x >= 0])


def test_a_batch_is_indexed_and_names_its_statuses():
    batch = jax.jit(jax.vmap(lambda upper: solve(nearest(Y, upper))))(jnp.array([0.2, 1.0, -1.0]))
    assert batch.status_name.tolist() == ["CONVERGED", "CONVERGED", "INVALID_INPUT"]
    assert [one.status_name for one in batch[:2]] == ["CONVERGED"] * 2 and batch[-1].status == Status.INVALID_INPUT
    np.testing.assert_allclose(batch[0].x["x"], [0.2, 0, 0, 0.2], atol=1e-5)
    np.testing.assert_allclose(batch[0].dual["top"], [1.8, 0, 0, 0.2], atol=1e-5)
    assert batch[1].objective == pytest.approx(3 + 1.4 + (4 + 4 + 0.49 + 1) / 2, rel=1e-6)
    assert list(batch[1].dual) == ["top", "bottom"] and batch[batch.converged].x["x"].shape == (2, 4)
    with pytest.raises(IndexError):
        batch[3]
    with pytest.raises(TypeError, match="only a batch"):
        batch[0][0]


@pytest.mark.long
def test_new_values_do_not_recompile_and_starts_carry_over(caplog):
    first = solve(split())
    again = solve(split(), init=first)
    assert list(first.x) == ["x"] and list(first.split.x) == ["x", "aux1"] and again.iterations < first.iterations / 4
    with jax.log_compiles():
        solve(minimize(0.3 * F.SquaredL2Norm()(x - 2 * Y) + F.L2Norm(2)((A + 1) @ x), [x.sum() == 2, x >= 0.1]))
    assert not [record for record in caplog.records if "Compiling" in record.message]

    residuals = jadmm.kkt_residuals(split(), first.split.x, first.split.dual)
    assert max(residuals) <= 1e-6
    with pytest.raises(ValueError, match=r"solution\.split"):
        jadmm.kkt_residuals(split(), first.x, first.dual)
    with pytest.raises(ValueError, match=r"solution\.split"):
        solvers.Auto().init(split(), first)
    with pytest.warns(jadmm.ConvergenceWarning) as caught:
        solve(split(), max_iter=1)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.slow
def test_a_start_from_values_or_from_another_splitting():
    answer = solve(split())
    for init in (answer.x, solve(nearest(Y))):
        np.testing.assert_allclose(solve(split(), init=init).x["x"], answer.x["x"], atol=1e-5)


@pytest.mark.slow
def test_the_kkt_test_takes_written_values_where_no_row_is_hidden():
    problem = minimize(F.SquaredL2Norm()(x - Y), [x >= 0, x.sum() == 1])
    assert max(jadmm.kkt_residuals(problem, {"x": [1.0, 0, 0, 0]}, [np.zeros(4), 2.0])) < 1e-12
    assert max(jadmm.kkt_residuals(problem, {"x": [1.0, 0, 0, 0]}, [np.zeros(4), 1.0])) > 1e-2


@pytest.mark.slow
def test_checkpoints(tmp_path):
    answer = jadmm.solve_with_checkpoints(split(), path=tmp_path / "long", every=10)
    jadmm.save(tmp_path / "saved", answer, split())
    for name in ("long", "saved"):
        loaded = jadmm.load(tmp_path / name, split())
        jax.tree.map(np.testing.assert_array_equal, (loaded.x, loaded.dual), (answer.x, answer.dual))
    assert solve(split(), init=jadmm.load(tmp_path / "saved")).iterations < answer.iterations / 4


@pytest.mark.slow
@pytest.mark.parametrize("solver", [solvers.LADMPSAP(), solvers.MixedADMM(), solvers.ProxJacobi()], ids=type)
def test_other_solvers_give_the_same_answer(solver):
    ours, default = solve(split(), solver, max_iter=100_000), solve(split())
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), (ours.x, ours.dual), (default.x, default.dual)
    )


def bounded(p):
    objective = p[0] * F.SquaredL2Norm()(x - p[1] * Y) + p[2] * F.L1Norm()(x) + p[3] ** 2 + F.L2Norm()(p[4] * A @ x)
    return minimize(objective, [x <= p[5], x[1] >= -0.2 * p[3]])


def in_a_ball(p):
    objective = F.SquaredL2Norm()(x - p[0] * Y) + p[1] * F.L1Norm(0.3)(x) + (p[2] * A[0]) @ x / 5
    return minimize(objective, [p[3] * F.L2Norm()(x) <= p[4], A[1] @ x <= p[5]])


def under_a_level(p, *others):
    level = F.Huber(p[2] / 2)(A @ x - p[1]) + p[3] * F.L1Norm(0.1)(x) <= p[4]
    return minimize(F.SquaredL2Norm()(x - p[0] * Y), [level, *(others or [x[0] <= p[5]])])


def in_a_cone(p):
    return under_a_level(p, F.L2Norm(p[5])(x[:2]) <= x[3] + 1)


@pytest.mark.slow
@pytest.mark.parametrize("make", [bounded, in_a_ball, under_a_level, in_a_cone])
def test_derivatives_match_central_differences(make):
    def outputs(p):
        solution = solve(make(p), tol=1e-11)
        return jnp.concatenate([jnp.ravel(part) for part in (solution.x["x"], *solution.dual, solution.objective)])

    # One program gives the values too.
    both = jax.jit(lambda p: (outputs(p), jax.jacrev(outputs)(p)))
    p = np.array([1.3, 1.1, 0.8, 0.9, 0.7, 1.2])
    differences = np.stack([(both(p + step)[0] - both(p - step)[0]) / 2e-4 for step in 1e-4 * np.eye(6)], axis=1)
    np.testing.assert_allclose(both(p)[1], differences, atol=1e-5)
    assert np.abs(differences[4:-1]).max() > 0.1


@pytest.mark.slow
def test_bad_traced_values_and_clashing_bounds_give_a_status():
    def status(weight):
        return solve(minimize(weight * F.L1Norm()(x) + F.SquaredL2Norm()(x - Y))).status

    assert jax.vmap(status)(jnp.array([1.0, -1.0])).tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    with pytest.warns(jadmm.ConvergenceWarning):
        assert solve(nearest(Y, -1.0)).status_name == "INFEASIBLE"

"""A CVXPY problem as a pure JAX function of its parameters."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jadmm import _solve
from jadmm._core import Numeric, PyTree, as_array, exportable, own_settings, replace, static
from jadmm._problem import Solution, Status, blaming
from jadmm.cvxpy._constants import value_of
from jadmm.cvxpy._factors import is_semidefinite
from jadmm.cvxpy._method import own_options
from jadmm.cvxpy._translation import Translation


@exportable
class TranslatedSolution(Solution):
    """A solution that shows the variables and the constraints of a CVXPY problem."""

    _values: tuple[Array, ...] = ()
    _dual_values: tuple[Array | None, ...] = ()
    _names: tuple[str, ...] = static(default=())
    __repr__ = Solution.__repr__

    @property
    def x(self) -> PyTree:
        return dict(zip(self._names, self._values, strict=True))

    @property
    def dual(self) -> PyTree:
        return list(self._dual_values)


def function(
    problem: cp.Problem, parameters: Sequence[cp.Parameter], variables: Sequence[cp.Variable], **options: Any
) -> Callable[..., tuple[tuple[Array, ...], Solution]]:
    """The solution of a CVXPY problem as a function of its parameters, for `jit`, `vmap` and `grad`.

    The function takes a value for each of `parameters`, and returns a tuple with the value of each of `variables` and
    a `Solution`. In that, `objective` is CVXPY's `problem.value`, `x` has all the variables by name, and `dual` lists
    the constraints' dual values. Pass an earlier one as `init=` for a warm start. The problem itself is never changed.

    Agrawal, Amos, Barratt, Boyd, Diamond and Kolter, "Differentiable convex optimization layers".

    Args:
        problem: A problem that follows the DCP rules, without integer variables. It need not be DPP.
        parameters: The function's arguments. Any other parameter keeps the value that it has now.
        variables: The function's results.
        options: Those of `jadmm.solve`, such as `solver`, `tol` and `max_iter`.

    Example:
        >>> import cvxpy as cp, jadmm.cvxpy
        >>> x, y = cp.Variable(2), cp.Parameter(2)
        >>> relu = jadmm.cvxpy.function(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0]), [y], [x])
        >>> (value,), solution = relu(jnp.array([2.0, -1.0]))
        >>> value.round(3).tolist()
        [2.0, 0.0]
    """
    translation = Translation(problem)
    parameters = _listed(parameters, cp.Parameter, [*problem.parameters(), *translation.reduction.frozen])
    variables = _listed(variables, cp.Variable, problem.variables())
    options = own_options(problem, options.pop("solver", None), options)
    inspect.signature(_solve.solve).bind(problem, **options)
    ids = [parameter.id for parameter in parameters]
    if len(set(ids)) < len(ids):
        raise ValueError("`parameters` lists a parameter twice")
    for parameter in translation.reduction.frozen:
        if parameter.id in ids:
            raise cp.SolverError(f"CVXPY takes {parameter.name()} for a constant, as it is inside a perspective")
    fixed = {other.id: value_of(other).copy() for other in problem.parameters() if other.id not in ids}

    @jax.jit
    def solved(values: list[Array], init: Solution | None) -> tuple[tuple[Array, ...], Solution]:
        with own_settings():
            data = translation.data(fixed | dict(zip(ids, map(_patterned, parameters, values), strict=True)))
            translated = translation.problem(data)
        found = _solve.solve(translated, **options, init=init)
        with own_settings():
            solution = _restated(problem, translation, found, list(map(_has_its_sign, parameters, values)))
        by_id = dict(zip((variable.id for variable in problem.variables()), solution._values, strict=True))
        return tuple(by_id[variable.id] for variable in variables), solution

    def layer(*values: Numeric, init: Solution | None = None) -> tuple[tuple[Array, ...], Solution]:
        if len(values) != len(parameters):
            names = ", ".join(parameter.name() for parameter in parameters)
            raise TypeError(f"it takes a value for each of the parameters ({names}), but got {len(values)}")
        if init is not None and not isinstance(init, TranslatedSolution):
            raise TypeError(f"init must be a solution that this function returned, not {type(init).__name__}")
        results, solution = solved(list(map(_checked, parameters, values)), init and init.split)
        _solve.warn_unless_converged(solution)
        return results, solution

    return layer


def _listed(leaves: Any, kind: type, known: Sequence[cp.Expression]) -> list[cp.Expression]:
    what = f"{kind.__name__.lower()}s"
    leaves = [leaves] if isinstance(leaves, cp.Expression) else list(leaves)
    for leaf in leaves:
        if not isinstance(leaf, kind):
            raise TypeError(f"`{what}` must hold only cvxpy.{kind.__name__} objects, not {leaf!r:.80}")
        if all(leaf.id != other.id for other in known):  # type: ignore[attr-defined]
            raise ValueError(f"{leaf} is not among the problem's {what}")
    return leaves


def _checked(parameter: cp.Parameter, value: Numeric) -> Array:
    """In the precision of CVXPY's constants, so that no form of a value compiles anew."""
    with blaming(f"the parameter {parameter.name()}"):
        array = as_array(value)
        if array.shape != parameter.shape:
            is_batch = array.shape[array.ndim - parameter.ndim :] == parameter.shape
            raise ValueError(f"it has shape {parameter.shape}, not {array.shape}" + is_batch * "; batch with jax.vmap")
        if jnp.iscomplexobj(array) and not parameter.is_complex():
            raise TypeError("its value is complex, but it was not declared with complex=True")
        return jnp.asarray(array, jnp.result_type(complex if parameter.is_complex() else float))


def _patterned(parameter: cp.Parameter, value: Array) -> Array:
    """Only the entries that the parameter has."""
    if parameter.sparse_idx is None:
        return value * np.eye(value.shape[-1]) if parameter.attributes["diag"] else value
    return jnp.zeros_like(value).at[parameter.sparse_idx].set(value[parameter.sparse_idx])


def _has_its_sign(parameter: cp.Parameter, value: Array) -> Array:
    """The problem was found convex for the declared sign, and may not be for the other."""
    if parameter.ndim == 2 and (parameter.attributes["PSD"] or parameter.attributes["NSD"]):
        return is_semidefinite(value if parameter.attributes["PSD"] else -value)
    sign = 1 if parameter.is_nonneg() else -1 if parameter.is_nonpos() else 0
    return ~jnp.any(sign * value.real < 0)


def _restated(problem: cp.Problem, translation: Translation, found: Solution, valid: list[Array]) -> TranslatedSolution:
    split = replace(
        found.split,
        objective=translation.reduction.sign * found.objective,
        status=jnp.where(jnp.all(jnp.array(valid, bool)), found.status, Status.INVALID_INPUT.value),
    )
    return TranslatedSolution(
        **{field.name: getattr(split, field.name) for field in dataclasses.fields(Solution)},
        _values=tuple(translation.coordinates.value(variable, found.x) for variable in problem.variables()),
        _dual_values=tuple(translation.dual_value(constraint, found.dual) for constraint in problem.constraints),
        _names=tuple(variable.name() for variable in problem.variables()),
    )

"""The values of expressions without variables, as JAX functions of the parameters where those are traced."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Mapping

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from jax import Array
from jax.scipy import special

from jadmm._core import Numeric, is_sparse, is_traced
from jadmm.cvxpy._affine import applied
from jadmm.cvxpy._matrices import dense
from jadmm.cvxpy._releases import HuberAtom, HuberPerspectiveAtom


class MatrixFunction(cp.Parameter):
    """The value of `function`, which keeps the shape, at a matrix that depends on parameters."""

    def __init__(self, function: Callable[[Numeric], Numeric], matrix: cp.Expression) -> None:
        super().__init__(matrix.shape, complex=matrix.is_complex())
        self.function, self.matrix = function, matrix


class Constants:
    """Evaluates constant expressions. `given` has values by a parameter's id, and any other parameter has its own."""

    def __init__(self, given: Mapping[int, Numeric]) -> None:
        self._given = given
        self._known: dict[int, tuple[cp.Expression, Numeric]] = {}

    def __call__(self, expression: cp.Expression) -> Numeric:
        """A NumPy array, a SciPy sparse array or a tracer, of the expression's shape."""
        if id(expression) not in self._known:
            value = self._value(expression)
            value = value.real if jnp.iscomplexobj(value) and not expression.is_complex() else value
            self._known[id(expression)] = expression, value  # which keeps the id in use
        return self._known[id(expression)][1]

    def compact(self, expression: cp.Expression) -> Numeric:
        """The same, but dense, and a single number if the expression only repeats one."""
        value = dense(self(expression := unspread(expression)))
        return value if is_traced(value) or expression.shape else value.item()

    def _value(self, expression: cp.Expression) -> Numeric:
        if isinstance(expression, MatrixFunction):
            return expression.function(self(expression.matrix))
        if isinstance(expression, cp.Parameter):
            return self._given[expression.id] if expression.id in self._given else value_of(expression)
        if not expression.size:
            return np.zeros(expression.shape)
        if not expression.parameters():
            return _shaped(expression.value, expression)
        operands = [self(arg) for arg in expression.args]
        if isinstance(expression, AffAtom) and not isinstance(expression, cp.cumsum):
            return applied(expression, operands)
        operands = [*map(dense, operands), *map(self, _settings(expression))]
        if not is_traced(operands) and not _settings(expression):
            return _shaped(expression.numeric(operands), expression)
        if formula := FORMULAS.get(type(expression)):
            value = formula(expression, *operands).reshape(expression.shape)
            return value if is_traced(value) else np.asarray(value)
        raise cp.SolverError(
            f"jadmm cannot trace the atom {type(expression).__name__} of parameters alone, in {expression}; "
            "compute its value in JAX, and pass that as a parameter"
        )


def unspread(expression: cp.Expression) -> cp.Expression:
    """The scalar that a constant expression repeats, if its form shows one, or else the expression."""
    if isinstance(expression, cp.atoms.affine.promote.Promote):
        return cp.reshape(expression.args[0], (), "C")
    if isinstance(expression, cp.atoms.affine.unary_operators.NegExpression) and expression.shape:
        inner = unspread(expression.args[0])
        return expression if inner.shape else -inner
    return expression


def held_value(leaf: cp.Expression) -> Numeric:
    return leaf.value if leaf.sparse_idx is None else leaf.value_sparse


def value_of(parameter: cp.Parameter) -> Numeric:
    """The value that a parameter holds now, without the rounding by which CVXPY lets it miss its sign."""
    if (value := held_value(parameter)) is None:
        raise cp.error.ParameterError(f"the parameter {parameter.name()} has no value")
    value = _shaped(value, parameter)
    sign = 1 if parameter.is_nonneg() else -1 if parameter.is_nonpos() else 0
    return np.where(sign * value < 0, 0.0, value) if sign and not is_sparse(value) else value


def is_infinite(leaf: cp.Expression) -> bool:
    """Whether it is a constant or a parameter that holds an infinite entry now."""
    value = held_value(leaf) if isinstance(leaf, cp.Constant | cp.Parameter) else None
    return value is not None and bool(np.isinf(value.tocoo().data if is_sparse(value) else value).any())


def _shaped(value: Numeric, expression: cp.Expression) -> Numeric:
    if is_sparse(value) and value.shape == expression.shape:
        return value.astype(np.result_type(value.dtype, float), copy=False)
    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):  # of `np.matrix`
        value = np.asarray(dense(value))
    # A read-only view, since the array may be the one that CVXPY keeps for the next solve.
    return np.broadcast_to(
        value.astype(np.result_type(value, float), copy=False).reshape(expression.shape), expression.shape
    )


def _settings(atom: cp.Expression) -> list[cp.Expression]:
    """The expressions that an atom holds beside its arguments, if they have parameters."""
    is_huber = isinstance(atom, HuberAtom | HuberPerspectiveAtom)
    held = [atom.M] if is_huber else [atom.p] if isinstance(atom, cp.Power) else []
    return [setting for setting in held if setting.parameters()]


def _along(reduce: Callable[..., Array]) -> Callable[..., Array]:
    return lambda atom, x: reduce(x, axis=atom.axis)


def _huber(atom: HuberAtom | HuberPerspectiveAtom, x: Array, M: Numeric = None) -> Array:
    M = atom.M.value if M is None else M
    return jnp.where(jnp.abs(x) <= M, x**2, M * (2 * jnp.abs(x) - M))


def _huber_perspective(atom: HuberPerspectiveAtom, x: Array, t: Array, M: Numeric = None) -> Array:
    return jnp.where(t > 0, t * _huber(atom, x / t, M), jnp.inf)


def _power(atom: cp.Power, x: Array, p: Numeric = None) -> Array:
    p = float(atom.p.value) if p is None else p
    return jnp.power(x, int(p) if isinstance(p, float) and p.is_integer() else p)


# By exact type, since CVXPY derives some atoms from others that have another value.
FORMULAS: dict[type, Callable[..., Array]] = {
    cp.abs: lambda _, x: jnp.abs(x),
    cp.cumsum: _along(jnp.cumsum),
    cp.entr: lambda _, x: special.entr(x),
    cp.exp: lambda _, x: jnp.exp(x),
    HuberAtom: _huber,
    HuberPerspectiveAtom: _huber_perspective,
    cp.kl_div: lambda _, x, y: special.kl_div(x, y),
    cp.lambda_max: lambda _, x: jnp.linalg.eigvalsh(x)[..., -1],
    cp.log1p: lambda _, x: jnp.log1p(x),
    cp.log: lambda _, x: jnp.log(x),
    cp.log_det: lambda _, x: jnp.linalg.slogdet((x + x.conj().T) / 2)[1],
    cp.log_sum_exp: _along(special.logsumexp),
    cp.logistic: lambda _, x: jax.nn.softplus(x),
    cp.max: _along(jnp.max),
    cp.maximum: lambda _, *xs: functools.reduce(jnp.maximum, xs),
    cp.min: _along(jnp.min),
    cp.minimum: lambda _, *xs: functools.reduce(jnp.minimum, xs),
    cp.norm1: lambda atom, x: jnp.abs(x).sum(atom.axis),
    cp.norm_inf: lambda atom, x: jnp.abs(x).max(atom.axis),
    cp.normNuc: lambda _, x: jnp.linalg.norm(x, "nuc"),
    cp.Pnorm: lambda atom, x: jnp.sum(jnp.abs(x) ** float(atom.p), atom.axis) ** float(1 / atom.p),
    cp.Power: _power,
    cp.Prod: _along(jnp.prod),
    cp.QuadForm: lambda _, x, P: jnp.vdot(x, P @ x).real,
    cp.quad_over_lin: lambda atom, x, y: jnp.sum((x * x.conj()).real, atom.axis) / y.reshape(()),
    cp.rel_entr: lambda _, x, y: special.rel_entr(x, y),
    cp.sigma_max: lambda _, x: jnp.linalg.norm(x, 2),
    cp.xexp: lambda _, x: x * jnp.exp(x),
}
FORMULAS |= {cp.PnormApprox: FORMULAS[cp.Pnorm], cp.PowerApprox: _power}

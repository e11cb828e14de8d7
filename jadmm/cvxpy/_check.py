"""A check of the translation: at the answer, its values must be those that CVXPY finds for the problem as written.

Both sides are evaluated at one point, so the solver's tolerance plays no part and only rounding may separate them. How
far it may is measured, in each value's own units, by evaluating again with a small relative error in every operation.
Vignes, "A stochastic arithmetic for reliable scientific computation".
"""

from __future__ import annotations

import collections
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from jax import Array

from jadmm._core import Numeric, Packing, Stage, is_sparse, like, own_settings
from jadmm._expressions import AffineMap, Variable
from jadmm.cvxpy._cones import SETS, excess
from jadmm.cvxpy._constants import Constants
from jadmm.cvxpy._layout import Batch
from jadmm.cvxpy._matrices import dense
from jadmm.cvxpy._pieces import Limit
from jadmm.cvxpy._releases import PerspectiveAtom
from jadmm.cvxpy._terms import as_squares, curvature
from jadmm.cvxpy._translation import Data, Translation
from jadmm.functions._base import bind

DRAWS = 4  # of the errors, since one may cancel by chance
FAR = 30  # a unit within this factor of its argument serves
# For the value of one of these, CVXPY would solve a problem or set variables.
OPAQUE = indicator, PartialProblem, PerspectiveAtom, SuppFuncAtom

Comparison = tuple[Any, Numeric, Numeric]  # what is compared, CVXPY's value and ours


class _Values:
    """CVXPY's value of any expression at a point, with a random relative `error` in each operation."""

    def __init__(
        self, translation: Translation, x: Mapping[str, Numeric], constants: Constants, error: float, seed: int
    ) -> None:
        self._translation, self._x, self._constants, self.error = translation, x, constants, error
        self._random = np.random.default_rng(seed)
        self._known: dict[int, tuple[cp.Expression, Numeric]] = {}

    def __call__(self, atom: cp.Expression) -> Numeric:
        if id(atom) not in self._known:
            self._known[id(atom)] = atom, self.rounded(self._value(atom))
        return self._known[id(atom)][1]

    def rounded(self, value: Numeric) -> Numeric:
        if not self.error:
            return value
        if is_sparse(value):
            value = value.tocoo(copy=True)
            value.data = self.rounded(value.data)
            return value
        return value * (1 + self.error * self._random.standard_normal(np.shape(value)))

    def _value(self, atom: cp.Expression) -> Numeric:
        if isinstance(atom, cp.Variable):
            return np.asarray(self._translation.coordinates.value(atom, self._x, exactly=False))
        if not atom.variables() or not atom.size:
            return self._constants(atom)
        if isinstance(atom, OPAQUE):
            return self(self._translation.reduction.affine(atom))
        takes_sparse = type(atom) in (cp.MulExpression, cp.QuadForm)
        operands = [x if takes_sparse and is_sparse(x) else np.asarray(dense(x)) for x in map(self, atom.args)]
        try:
            value = np.reshape(dense(atom.numeric(operands)), atom.shape)
        except np.linalg.LinAlgError:  # just outside the atom's domain
            value = np.full(atom.shape, np.nan)
        if self.error and isinstance(atom, cp.QuadForm):  # the wrong curvature that CVXPY accepts is rounding too
            value = (np.maximum if curvature(atom) > 0 else np.minimum)(value, self(as_squares(atom)))
        return value if atom.is_complex() else value.real


def require_agreement(translation: Translation, data: Data, x: Mapping[str, Numeric]) -> None:
    """Raise unless the `data` give CVXPY's objective and constraints, at the unknowns `x`."""
    reduction, operands = translation.reduction, data.operands
    images = _images([_as_tree(argument._map) for argument, *_ in operands.values()], x)
    terms = {batch: _as_function(batch, *own) for batch, own in operands.items() if batch.forms[0].make not in SETS}

    def arguments(values: _Values) -> Iterator[Comparison]:
        for batch, image in zip(operands, images, strict=True):
            yield batch.pieces[0].written, _joined(batch, [values(form.argument) for form in batch.forms]), image

    def sums(values: _Values) -> Iterator[Comparison]:
        points = [{"y": _joined(batch, [values(form.written) for form in batch.forms])} for batch in terms]
        totals: dict[Limit | None, Numeric] = collections.defaultdict(float, {None: values(reduction.constant)})
        for batch, parts in zip(terms, _term_values(list(terms.values()), points), strict=True):
            limit = batch.pieces[0].limit
            totals[limit] = totals[limit] + values.rounded(np.array(parts, float)).sum()
        for limit, total in totals.items():
            yield (written := limit.total if limit else reduction.objective), values(written), total
        for form, squares in reduction.forms:
            yield form, values(form), values(squares)

    draws = _draws(translation, data, x)
    if difference := _difference(arguments, draws) or _difference(sums, draws):
        what, theirs, ours = difference
        raise cp.SolverError(
            f"jadmm's translation differs from the problem as written, so its answer is not optimal: there CVXPY finds "
            f"{theirs:.9g} for `{what!s:.200}`, and jadmm {ours:.9g}. Please report this, and use another solver."
        )


def better_units(
    problem: cp.Problem, translation: Translation, data: Data, x: Mapping[str, Numeric], objective: float | None
) -> dict[cp.Parameter, float]:
    """New values for the units that are far from their arguments' sizes at `x`.

    There are none if the solve converged to an `objective` that CVXPY confirms, within the inequalities as written.
    """

    def outcome(values: _Values) -> Iterator[Comparison]:
        yield None, values(translation.reduction.objective), objective
        for difference in map(excess, problem.constraints):
            if difference is not None:
                is_broken = draws[0](difference) > 0
                yield None, np.where(is_broken, values(difference), 0), 0.0

    draws = _draws(translation, data, x)
    sizes = {unit: float(np.abs(dense(draws[0](argument))).max()) for unit, argument in translation.reduction.units}
    is_far = any(size and not 1 / FAR < size / unit.value < FAR for unit, size in sizes.items())
    if not is_far or (objective is not None and not _difference(outcome, draws)):
        return {}
    return {unit: size for unit, size in sizes.items() if size}


def _draws(translation: Translation, data: Data, x: Mapping[str, Numeric]) -> list[_Values]:
    """The first has no errors. Those of the others are far above rounding, and far below a fault."""
    error = float(jnp.finfo(jnp.result_type(float)).eps) ** (1 / 3)
    return [_Values(translation, x, data.constants, error * bool(seed), seed) for seed in range(1 + DRAWS)]


def _difference(compare: Callable[[_Values], Iterator[Comparison]], draws: Sequence[_Values]) -> Comparison | None:
    """The first entry in which the two sides differ by more than the draws move them."""
    error, tiny = draws[-1].error, float(jnp.finfo(jnp.result_type(float)).tiny)
    # The answer may lie just outside a domain. A value that is not finite has no finite margin, and passes.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), jax.debug_nans(False):
        exact = [(what, *np.broadcast_arrays(theirs, ours)) for what, theirs, ours in compare(draws[0])]
        margins = [error * (abs(theirs) + abs(ours)) + tiny for _, theirs, ours in exact]
        for values in draws:
            found = []
            for k, (_, *moved) in enumerate(compare(values) if values.error else exact):
                what, theirs, ours = exact[k]
                margins[k] = margin = margins[k] + abs(moved[0] - theirs) + abs(moved[1] - ours)
                shared = error * np.max(margin, initial=0, where=np.isfinite(margin))  # an FFT spreads its rounding
                if (at := abs(theirs - ours) > margin + shared).any():
                    found.append((what, theirs[at][0], ours[at][0]))
            if not found:
                return None
    return found[0]


def _joined(batch: Batch, values: Sequence[Numeric]) -> np.ndarray:
    """The arguments of a batch's pieces as the one array that its function takes."""
    if len(values) == 1:
        return np.asarray(dense(values[0]))
    parts = [np.reshape(dense(value), (-1, *form.unit)) for value, form in zip(values, batch.forms, strict=True)]
    unit = batch.unit
    return np.concatenate([x if x.shape[1:] == unit else np.pad(x, [(0, 0), (0, unit[0] - x.shape[1])]) for x in parts])


def _as_tree(affine: AffineMap) -> tuple[dict[str, Any], Numeric]:
    return {unknown.name: linear for unknown, linear in affine.operators.items()}, affine.offset


def _as_function(batch: Batch, argument: Any, *data: Numeric) -> tuple[list[Any], Any]:
    """A batch's term, of a variable y in place of its argument."""
    first = batch.forms[0]
    term = first.make(Variable("y", argument.shape, complex if first.argument.is_complex() else float), *data)
    return [(atom.function, _as_tree(atom.argument)) for atom in term._atoms], _as_tree(term._map)


def _image(tree: tuple[dict[str, Any], Numeric], x: Mapping[str, Array]) -> Numeric:
    linears, offset = tree
    return sum(
        (linear._bind(like(x[name]))._apply(x[name]) for name, linear in linears.items()),
        0.0 if offset is None else offset,
    )


@Stage
@own_settings()
def _images(trees: list[Any], x: Mapping[str, Array]) -> list[Array]:
    return [_image(tree, x) for tree in trees]


@Stage
@own_settings()
def _term_values(terms: list[Any], points: list[Mapping[str, Array]]) -> list[list[Array]]:
    def value(function: Any, y: Array) -> Array:
        return bind(function, Packing.of(like(y)))._value(y)

    return [
        [_image(rest, y), *(value(function, _image(tree, y)) for function, tree in atoms)]
        for (atoms, rest), y in zip(terms, points, strict=True)
    ]

"""A program as the interior-point method sees it: one real vector x, and

    minimise φ(x) + Σ_k g_k(G_k x + h_k) subject to Ax = b,

where φ is differentiable and each g_k is a `ConicTerm`. All intervals are joined into one term of each kind.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jadmm._core import divide, flatten_real, gradient, inner, is_complex, like, real_size, replace, unflatten_real
from jadmm._problem import Arrays, Chain, Group, Program, lift
from jadmm.functions._conic import Conic, ConicTerm, Intervals, conic_sum
from jadmm.solvers._parts._misfits import with_misfits
from jadmm.solvers._parts._sides import Formulations, SlackForm, slacks_of


def conic_of(group: Group, x: Array, part: str | None = None) -> Conic:
    """That of a group's function and smooth term, or of one `part`."""

    def own(member: Group, x: Array) -> Conic:
        parts = [getattr(member, name) for name in ([part] if part else ["function", "smooth"])]
        return conic_sum(function._conic(x) for function in parts if function is not None)

    return group.map(own, x).summed()


@dataclasses.dataclass
class ConicForm(SlackForm):
    """Each slack is replaced by what its constraint leaves for it."""

    is_dual: bool = False

    @property
    def size(self) -> int:
        return (self.multiplier if self.is_dual else self.unknown).size

    @property
    def equalities(self) -> list[int]:
        return [k for k in range(len(self.program.rhs)) if k not in self.slacks]

    @functools.cached_property
    def conics(self) -> list[Conic]:
        """Each group's, with shapes in place of arrays."""
        return [_conic_of.eval_shape(group, group.struct) for group in self.program.groups]

    @property
    def degree(self) -> float:
        """That of φ as a polynomial."""
        return max(conic.degree for conic in self.conics) if self.program.coupling is None else math.inf

    @property
    def is_quadratic(self) -> bool:
        return self.degree <= 2

    @property
    def is_polyhedral(self) -> bool:
        return all(isinstance(term.set, Intervals) for conic in self.conics for term in conic.terms)

    @property
    def has_penalties(self) -> bool:
        """Whether some term is a support function, as a norm is."""
        return any(term.softness is not None for conic in self.conics for term in conic.terms)

    @property
    def unknown(self) -> ShapeDtypeStruct:
        size = sum(real_size(self.program.groups[index].struct) for index in self.kept)
        return ShapeDtypeStruct((size,), self.program.precision)

    @property
    def multiplier(self) -> ShapeDtypeStruct:
        return ShapeDtypeStruct((sum(real_size(self.program.rhs[k]) for k in self.equalities),), self.program.precision)

    def flat(self, arrays: Sequence[Array]) -> Array:
        """The unknown, from an array for each group."""
        return flatten_real([arrays[index] for index in self.kept])

    def flat_rows(self, arrays: Sequence[Array]) -> Array:
        """The equalities' entries, from an array for each constraint."""
        return flatten_real([np.zeros(0, self.program.precision), *(arrays[k] for k in self.equalities)])  # type: ignore[list-item]

    def rows(self, y: Array) -> dict[int, Array]:
        structs = [self.program.rhs[k] for k in self.equalities]
        return dict(zip(self.equalities, unflatten_real(y, structs), strict=True)) if structs else {}

    def expanded(self, x: Array) -> tuple[Arrays, Array]:
        """Every group's variable, and Ax − b."""
        program, groups = self.program, self.program.groups
        own = dict(zip(self.kept, unflatten_real(x, [groups[index].struct for index in self.kept]), strict=True))
        residual = program.residual(program.total(groups[index].forward(part) for index, part in own.items()))
        own |= {index: -divide(residual[k], self.coefficient(k)) for k, index in self.slacks.items()}
        return tuple(own[index] for index in range(len(groups))), self.flat_rows(residual)

    def coefficient(self, k: int) -> Array:
        """The multiple of a constraint's slack."""
        group = self.program.groups[self.slacks[k]]
        return group.spread(jnp.asarray(group.operators[k].values))  # type: ignore[attr-defined]

    def terms(self, x: Arrays) -> list[ConicTerm]:
        """The joined terms at every group's variable."""
        terms = [term for conic in map(conic_of, self.program.groups, x) for term in conic.terms]
        return self.joined(terms)

    def smooth_value(self, x: Array) -> Array:
        arrays, program = self.expanded(x)[0], self.program
        value = conic_sum(map(conic_of, program.groups, arrays)).smooth
        return value if program.coupling is None else value + program.coupling(program.scatter(arrays))

    @functools.cached_property
    def _runs(self) -> list[list[int]]:
        """For each joined term, the places of its parts among all the groups' terms."""
        runs: dict[object, list[int]] = {}
        for place, term in enumerate(term for conic in self.conics for term in conic.terms):
            runs.setdefault((term.softness is None,) if isinstance(term.set, Intervals) else place, []).append(place)
        return list(runs.values())

    def joined(self, parts: Sequence) -> list:
        """One pytree for each joined term, from one for each of the groups' terms."""

        def join(*leaves: Array) -> Array:
            return jnp.concatenate([leaf.ravel() for leaf in leaves]) if len(leaves) > 1 else leaves[0]

        return [jax.tree.map(join, *(parts[place] for place in run)) for run in self._runs]

    def by_group(self, arrays: Sequence[Array]) -> list[list[Array]]:
        """The inverse of `joined`, for arrays like the arguments."""
        structs, parts = [like(term.argument) for conic in self.conics for term in conic.terms], dict[int, Array]()
        for run, array in zip(self._runs, arrays, strict=True):
            own = [structs[place] for place in run]
            parts |= zip(run, unflatten_real(array, own) if len(run) > 1 else [array], strict=True)
        ordered = (parts[place] for place in range(len(structs)))
        return [[next(ordered) for _ in conic.terms] for conic in self.conics]


_conic_of = jax.jit(conic_of)


def uncovered(program: Program) -> str | None:
    """The name and the place of a function that has no conic form, if there is one."""
    for index, group in enumerate(program.groups):
        try:
            for function in filter(None, (group.function, group.domain)):
                _conic_of.eval_shape(replace(group, function=function, domain=None), group.struct)
        except NotImplementedError as error:
            return f"{error}, in {program.name_of(index)}"
    return None


def subgradient(group: Group, x: Array, multipliers: Sequence[Array], part: str | None = None) -> Array:
    """The subgradient of `conic_of` that its terms' multipliers stand for."""

    def lagrangian(x: Array) -> Array:
        conic = conic_of(group, x, part)
        pairs = zip(multipliers, conic.terms, strict=False)
        return sum((inner(v, term.argument) for v, term in pairs), conic.smooth)

    return gradient(lagrangian, x)[1]


def primal_form(program: Program) -> ConicForm:
    program = (domains := lift(program)).reduced

    def can_eliminate(index: int, is_even: bool) -> bool:
        """A callable may be undefined at the value that its constraint would give it."""
        group, is_coupled = program.groups[index], program.coupling is not None and program.blocks[index]
        return is_even and not is_coupled and not any(f._has_callable for f in (group.function, group.smooth) if f)

    return ConicForm(Chain(program, (domains,)), slacks_of(program, can_eliminate))


def dual_form(program: Program) -> ConicForm | None:
    """The form in which each group's Hessian has a cheap inverse, if there is one and it has a constraint."""
    domains = lift(program)
    misfits = with_misfits(domains.reduced)
    form = ConicForm(Chain(misfits.reduced, (domains, misfits)), {}, is_dual=True)
    is_invertible = all(map(_is_invertible, form.program.groups, form.conics))
    return form if form.program.rhs and program.coupling is None and is_invertible else None


form_of = Formulations(primal_form, dual_form)


def is_diagonal(group: Group, conic: Conic) -> bool:
    """Whether that holds for the Hessian of a plain group."""
    is_real = not is_complex(group.source.dtype)
    return all(isinstance(term.set, Intervals) for term in conic.terms) and (is_real or conic.degree <= 2)


def _is_invertible(group: Group, conic: Conic) -> bool:
    if not conic.is_plain or is_diagonal(group, conic):
        return conic.is_plain
    is_alone = [term.argument.size for term in conic.terms] == [group.struct.size]
    return is_alone and conic.degree <= 2 and (group.smooth is None or group.smooth._is_isotropic)

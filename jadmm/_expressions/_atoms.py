"""One function of one affine map."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct

from jadmm._core import Numeric, Packing, complex_dtype, own_settings, replace, require
from jadmm._expressions._freezing import frozen
from jadmm._expressions._maps import AffineMap, hosted
from jadmm._problem import blaming, data_dtypes, function_text
from jadmm.functions import Function, LeastSquares, Linear, Shifted, SquaredL2Norm
from jadmm.functions._arguments import require_real
from jadmm.functions._base import Scaled, bind


@dataclasses.dataclass(frozen=True, eq=False)
class Atom:
    """function(argument). Shifts and the operators of least squares are part of the argument, so each has one form."""

    function: Function
    argument: AffineMap

    def __str__(self) -> str:
        return function_text(self.function, str(self.argument))

    @staticmethod
    @own_settings()
    def of(function: Function, argument: AffineMap) -> Atom:
        """The atom in its plain form. Raises if the function does not fit the argument."""
        with blaming(lambda: f"`{Atom(function, argument)}`, whose argument has shape {argument.shape}"):
            return _checked(_unwrapped(frozen(function), argument))

    @property
    def is_linear(self) -> bool:
        return isinstance(self.function, Linear)

    def scaled(self, weight: Numeric) -> Atom:
        if isinstance(self.function, Linear):
            return Atom(Linear(weight * hosted(self.function.c)), self.argument)
        return Atom(self.function._scaled(weight), self.argument)


def _unwrapped(function: Function, argument: AffineMap) -> Atom:
    if isinstance(function, Scaled):
        return _unwrapped(function.function, argument).scaled(function.weight)
    if isinstance(function, LeastSquares):
        return _unwrapped(Shifted(SquaredL2Norm(), function.b), argument.then(function.A))
    if isinstance(function, Shifted):
        moved = argument + -AffineMap.constant(function.offset)
        if moved.shape != argument.shape:
            raise ValueError(f"data of shape {jnp.shape(function.offset)} do not fit shape {argument.shape}")
        return _unwrapped(function.function, moved)
    return Atom(function, argument)


def _checked(atom: Atom) -> Atom:
    """The atom, with its function's data counted among its argument's."""
    function, argument = atom.function, atom.argument
    source, has_complex = argument.struct, any(map(jnp.iscomplexobj, jax.tree.leaves(function)))
    packing = Packing.of(ShapeDtypeStruct(source.shape, complex_dtype(source.dtype)) if has_complex else source)
    require_real(function, packing)
    bound = bind(function, packing)  # only tracing shows what callables close over
    require(bound)
    precisions = argument.precisions | data_dtypes(bound)
    meets_complex = argument.meets_complex.union(argument.operators if has_complex else ())
    return Atom(function, replace(argument, precisions=precisions, meets_complex=meets_complex))

"""Double precision inside a program that runs with `jax_enable_x64` off.

JAX batches, differentiates and lowers a function after it has traced it, and by then the setting is the caller's again.
So the function becomes one primitive, whose arguments and results are single and whose every rule turns the setting on.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from jadmm._core._arrays import PyTree
from jadmm._core._settings import own_settings

PLATFORMS_WITH_DOUBLE = ("cpu", "cuda", "rocm")


def has_double() -> bool:
    """Whether the platform of eager calls computes in double precision."""
    return jax.default_backend() in (*PLATFORMS_WITH_DOUBLE, "gpu")


@contextlib.contextmanager
def _settings(is_double: bool) -> Iterator[None]:
    with jax.enable_x64(True) if is_double else contextlib.nullcontext(), own_settings():
        yield


def with_double(fn: Callable[..., PyTree], *arguments: PyTree) -> Any:
    """`fn(True, *arguments)` with 64-bit types on, or `fn(False, *arguments)` on a platform that lacks them.

    Both must give results of the same types, and close over no traced value. The second is traced only if it is needed.
    """
    leaves, structure = jax.tree.flatten(arguments)
    types = list(map(jax.typeof, leaves))

    def flat(is_double: bool, *leaves: Array) -> PyTree:
        return fn(is_double, *jax.tree.unflatten(structure, leaves))

    @functools.cache
    def traced(is_double: bool) -> tuple[Any, PyTree]:
        with _settings(is_double):
            return jax.make_jaxpr(functools.partial(flat, is_double), return_shape=True)(*types)

    jaxpr, results = traced(True)
    found = _call.bind(*leaves, jaxpr=jaxpr, single=lambda: traced(False)[0])
    return jax.tree.unflatten(jax.tree.structure(results), found)


def _function(is_double: bool, jaxpr: Any, single: Callable[[], Any]) -> Callable[..., list[Array]]:
    return core.jaxpr_as_fun(jaxpr if is_double else single())


def _merged(flags: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    sources = iter(others), iter(chosen)
    return [next(sources[flag]) for flag in flags]


def _split(flags: Sequence[bool], values: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    return list(itertools.compress(values, flags)), [v for v, flag in zip(values, flags, strict=True) if not flag]


def _evaluate(*arguments: Array, **code: Any) -> list[Array]:
    with _settings(has_double()):
        return _function(has_double(), **code)(*arguments)


def _lower(is_double: bool, context: Any, *arguments: Any, **code: Any) -> Any:
    with _settings(is_double):
        # An export for several platforms passes their index to every function, in the default type of integers.
        index = mlir.ir.RankedTensorType.get((), mlir.dtype_to_ir_type(jax.dtypes.canonicalize_dtype(int)))
        context = context.replace(dim_var_values=[stablehlo.convert(index, value) for value in context.dim_var_values])
        return mlir.lower_fun(_function(is_double, **code))(context, *arguments)


def _batch(arguments: Sequence[Array], axes: Sequence[int | None], **code: Any) -> tuple[list[Array], list[int]]:
    def mapped(is_double: bool, arguments: Sequence[Array]) -> list[Array]:
        return jax.vmap(_function(is_double, **code), tuple(axes))(*arguments)

    results = with_double(mapped, arguments)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **code: Any) -> tuple[list[Array], list[Array]]:
    """The tangent has a call of its own, which is linear in the tangents that it takes."""
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]

    def change(is_double: bool, primals: Sequence[Array], tangents: list[Array]) -> list[Array]:
        moving, fixed = _split(moves, primals)
        return jax.jvp(lambda x: _function(is_double, **code)(*_merged(moves, x, fixed)), (moving,), (tangents,))[1]

    return _call.bind(*primals, **code), with_double(change, primals, _split(moves, tangents)[0])


def _transpose(cotangents: Sequence[Any], *arguments: Any, **code: Any) -> list[Array | None]:
    is_linear = list(map(ad.is_undefined_primal, arguments))
    is_used = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    unknown, known = _split(is_linear, arguments)
    types = [argument.aval for argument in unknown]

    def transposed(is_double: bool, known: list[Array], cotangents: list[Array]) -> list[Array]:
        def linear(tangents: list[Array]) -> list[Array]:
            return _split(is_used, _function(is_double, **code)(*_merged(is_linear, tangents, known)))[0]

        return jax.linear_transpose(linear, types)(cotangents)[0]

    return _merged(is_linear, with_double(transposed, known, _split(is_used, cotangents)[0]), [None] * len(known))


_call = core.Primitive("jadmm_with_double")
_call.multiple_results = True
_call.is_high = lambda *_, **__: False  # type: ignore[method-assign]  # `_lower` expands what is inside
_call.def_impl(_evaluate)
_call.def_effectful_abstract_eval(lambda *_, jaxpr, single: (jaxpr.out_avals, jaxpr.effects))
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
mlir.register_lowering(_call, functools.partial(_lower, False))
for _platform in PLATFORMS_WITH_DOUBLE:
    mlir.register_lowering(_call, functools.partial(_lower, True), platform=_platform)

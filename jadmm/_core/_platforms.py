"""Code that depends on the platform that a program is lowered for: double precision, and sequential algorithms.

`lax.platform_dependent` traces every platform's code, and JAX batches, differentiates and lowers it under the caller's
`jax_enable_x64`. Here the code is one primitive, which traces the other form only if it is lowered for a platform that
needs it, and whose every rule turns 64-bit types on again.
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
from jadmm._core._settings import accelerator_algorithms, eager_platform, own_settings


class PlatformChoice:
    """Calls `fn(True, *arguments)` on some platforms, with 64-bit types on if `x64`, and `fn(False, …)` on the others.

    Both must give results of the same types, and close over no traced value.
    """

    def __init__(self, name: str, platforms: Sequence[str], x64: bool) -> None:
        self.platforms, self.x64 = platforms, x64
        self.primitive = call = core.Primitive(name)
        call.multiple_results = True
        call.is_high = lambda *_, **__: False  # type: ignore[method-assign]  # `_lower` expands what is inside
        call.def_impl(self._evaluate)
        call.def_effectful_abstract_eval(lambda *_, jaxpr, other: (jaxpr.out_avals, jaxpr.effects))
        batching.primitive_batchers[call] = self._batch
        ad.primitive_jvps[call], ad.primitive_transposes[call] = self._jvp, self._transpose
        mlir.register_lowering(call, functools.partial(self._lower, False))
        for platform in platforms:
            mlir.register_lowering(call, functools.partial(self._lower, True), platform=platform)

    def holds_for(self, arguments: PyTree) -> bool:
        """Whether an eager call with these arguments runs on one of the platforms."""
        platform = eager_platform(arguments)
        return ("cuda" if platform == "gpu" else platform) in self.platforms and self._is_allowed()

    def _is_allowed(self) -> bool:
        return "cuda" in self.platforms or not accelerator_algorithms.value

    def __call__(self, fn: Callable[..., PyTree], *arguments: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        types = list(map(jax.typeof, leaves))

        def flat(is_chosen: bool, *leaves: Array) -> PyTree:
            return fn(is_chosen, *jax.tree.unflatten(structure, leaves))

        @functools.cache
        def traced(is_chosen: bool) -> tuple[Any, PyTree]:
            with self._settings(is_chosen):
                return jax.make_jaxpr(functools.partial(flat, is_chosen), return_shape=True)(*types)

        jaxpr, results = traced(True)
        found = self.primitive.bind(*leaves, jaxpr=jaxpr, other=lambda: traced(False)[0])
        return jax.tree.unflatten(jax.tree.structure(results), found)

    @contextlib.contextmanager
    def _settings(self, is_chosen: bool) -> Iterator[None]:
        with jax.enable_x64(True) if is_chosen and self.x64 else contextlib.nullcontext(), own_settings():
            yield

    def _evaluate(self, *arguments: Array, **code: Any) -> list[Array]:
        with self._settings(is_chosen := self.holds_for(arguments)):
            return _function(is_chosen, **code)(*arguments)

    def _lower(self, is_chosen: bool, context: Any, *arguments: Any, **code: Any) -> Any:
        with self._settings(is_chosen := is_chosen and self._is_allowed()):
            # An export for several platforms passes their index to every function, in the default type of integers.
            index = mlir.ir.RankedTensorType.get((), mlir.dtype_to_ir_type(jax.dtypes.canonicalize_dtype(int)))
            context = context.replace(
                dim_var_values=[stablehlo.convert(index, value) for value in context.dim_var_values]
            )
            return mlir.lower_fun(_function(is_chosen, **code))(context, *arguments)

    def _batch(
        self, arguments: Sequence[Array], axes: Sequence[int | None], **code: Any
    ) -> tuple[list[Array], list[int]]:
        def mapped(is_chosen: bool, arguments: Sequence[Array]) -> list[Array]:
            return jax.vmap(_function(is_chosen, **code), tuple(axes))(*arguments)

        results = self(mapped, arguments)
        return results, [0] * len(results)

    def _jvp(self, primals: Sequence[Array], tangents: Sequence[Any], **code: Any) -> tuple[list[Array], list[Array]]:
        """The tangent has a call of its own, which is linear in the tangents that it takes."""
        moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]

        def change(is_chosen: bool, primals: Sequence[Array], tangents: list[Array]) -> list[Array]:
            moving, fixed = _split(moves, primals)
            return jax.jvp(lambda x: _function(is_chosen, **code)(*_merged(moves, x, fixed)), (moving,), (tangents,))[1]

        return self.primitive.bind(*primals, **code), self(change, primals, _split(moves, tangents)[0])

    def _transpose(self, cotangents: Sequence[Any], *arguments: Any, **code: Any) -> list[Array | None]:
        is_linear = list(map(ad.is_undefined_primal, arguments))
        is_used = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
        unknown, known = _split(is_linear, arguments)
        types = [argument.aval for argument in unknown]

        def transposed(is_chosen: bool, known: list[Array], cotangents: list[Array]) -> list[Array]:
            def linear(tangents: list[Array]) -> list[Array]:
                return _split(is_used, _function(is_chosen, **code)(*_merged(is_linear, tangents, known)))[0]

            return jax.linear_transpose(linear, types)(cotangents)[0]

        return _merged(is_linear, self(transposed, known, _split(is_used, cotangents)[0]), [None] * len(known))


def _function(is_chosen: bool, jaxpr: Any, other: Callable[[], Any]) -> Callable[..., list[Array]]:
    return core.jaxpr_as_fun(jaxpr if is_chosen else other())


def _merged(flags: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    sources = iter(others), iter(chosen)
    return [next(sources[flag]) for flag in flags]


def _split(flags: Sequence[bool], values: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    return list(itertools.compress(values, flags)), [v for v, flag in zip(values, flags, strict=True) if not flag]


with_double = PlatformChoice("jadmm_with_double", ("cpu", "cuda", "rocm"), x64=True)
on_cpu = PlatformChoice("jadmm_on_cpu", ("cpu",), x64=False)

"""Copies of a user's traced callable for another mesh, for one device of a `shard_map`, or in double precision."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jadmm._core._conversion import double_dtype
from jadmm._core._internals._jaxprs import is_code
from jadmm._core._internals._tracers import Axes, as_local, as_varying, declare_p, is_tracer, typed_varying


class _Retyping:
    """A copy of a jaxpr with other types, down into its loops, calls and derivative rules."""

    def new_type(self, aval: Any) -> Any:
        raise NotImplementedError

    def adapted(self, equation: Any, original: Any) -> Any:
        """`equation`, whose variables and parameters are new already, with whatever else has to follow."""
        raise NotImplementedError

    def traced_rule(self, rule: Any, *arguments: Any) -> Any:
        return rule.call_wrapped(*arguments)

    def constant(self, value: Any) -> Any:
        return value

    def __call__(self, value: Any) -> Any:
        """A jaxpr, or a parameter of an equation."""
        if type(value) in (tuple, list):
            return type(value)(map(self, value))
        if isinstance(value, tuple) and hasattr(value, "_make"):
            return value._make(map(self, value)) if any(map(is_code, value)) else value
        if isinstance(value, linear_util.WrappedFun):  # a derivative rule, which is traced when it is first needed
            return _wrapped_like(value, lambda *arguments: self(self.traced_rule(value, *arguments)))
        if isinstance(value, core.Jaxpr):
            return self._jaxpr(value)
        if isinstance(value, core.ClosedJaxpr):
            return core.ClosedJaxpr(self(value.jaxpr), [*map(self.constant, value.consts)])
        return value

    def _jaxpr(self, jaxpr: Any) -> Any:
        variables: dict[core.Var, core.Var] = {}

        def atom(old: Any) -> Any:
            aval = self.new_type(old.aval) if hasattr(old.aval, "sharding") else old.aval
            if isinstance(old, core.Literal):
                return core.Literal(self.constant(old.val), aval)
            return variables.setdefault(old, type(old)(aval))

        def equation(old: Any) -> Any:
            params = {name: self(parameter) for name, parameter in old.params.items()}
            new = old.replace(invars=[*map(atom, old.invars)], outvars=[*map(atom, old.outvars)], params=params)
            return self.adapted(new, old)

        names = {field: [*map(atom, getattr(jaxpr, field))] for field in ("constvars", "invars", "outvars")}
        constants = {"consts": [*map(self.constant, jaxpr.consts)]} if hasattr(jaxpr, "consts") else {}
        return jaxpr.replace(eqns=[*map(equation, jaxpr.eqns)], **names, **constants)


@dataclasses.dataclass
class OnMesh(_Retyping):
    """JAX's `auto_axes` does this for arrays, but a jaxpr brings back the mesh that it was traced on."""

    mesh: AbstractMesh
    explicit: AbstractMesh

    def __call__(self, value: Any) -> Any:
        if isinstance(value, NamedSharding):
            return NamedSharding(self.mesh, PartitionSpec(*[None] * len(value.spec)))
        if isinstance(value, Mesh) and not value.empty:
            return Mesh(value.devices, value.axis_names, self.mesh.axis_types)
        return super().__call__(value)

    def new_type(self, aval: Any) -> Any:
        return aval.update(sharding=self(aval.sharding))

    def adapted(self, equation: Any, original: Any) -> Any:
        with equation.ctx.manager, jax.sharding.use_abstract_mesh(self.mesh):
            return equation.replace(ctx=type(equation.ctx)())

    def traced_rule(self, rule: Any, *arguments: Any) -> Any:
        with jax.sharding.use_abstract_mesh(self.explicit):
            return rule.call_wrapped(*arguments)


@dataclasses.dataclass
class WithoutVarying(_Retyping):
    axes: Axes

    def new_type(self, aval: Any) -> Any:
        return typed_varying(aval, aval.manual_axis_type.varying - self.axes)

    def adapted(self, equation: Any, original: Any) -> Any:
        params = dict(equation.params)
        if equation.primitive is declare_p or equation.primitive.name == "pvary":
            # The transpose of `pvary` would add up the gradients of different devices' problems.
            params["axes"] = type(params["axes"])(axis for axis in params["axes"] if axis not in self.axes)
            if not params["axes"]:
                return equation.replace(primitive=declare_p, params={"axes": varying_in(equation.outvars)})
        elif "bwd" in params and (axes := self.axes & varying_in(original.outvars)):
            # A `custom_vjp` runs the user's code again, and checks its results against the original types.
            backward = original.params["bwd"].call_wrapped
            params["bwd"] = _wrapped_like(params["bwd"], lambda *cts: as_local(backward(*as_varying(cts, axes)), axes))
        return equation.replace(params=params)


class InDouble(_Retyping):
    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.dtype | type):
            return double_dtype(value)
        if isinstance(value, jax.core.ShapedArray):
            return self.new_type(value)
        return (
            self.constant(value) if isinstance(value, jax.Array | np.ndarray | np.generic) else super().__call__(value)
        )

    def new_type(self, aval: Any) -> Any:
        return aval.update(dtype=double_dtype(aval.dtype))

    def constant(self, value: Any) -> Any:
        dtype = getattr(value, "dtype", None)
        if double_dtype(dtype) is dtype:
            return value
        return (value if is_tracer(value) else np.asarray(value)).astype(double_dtype(dtype))

    def adapted(self, equation: Any, original: Any) -> Any:
        return equation


def varying_in(atoms: Sequence[Any]) -> Axes:
    return frozenset().union(*(atom.aval.manual_axis_type.varying for atom in atoms))


def _wrapped_like(rule: Any, fn: Callable[..., Any]) -> Any:
    return linear_util.wrap_init(fn, debug_info=rule.debug_info)

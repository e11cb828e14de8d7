"""All that the library takes from JAX's internals, which change between releases: tracers, their types and jaxprs.

Up to JAX 0.10 a `ClosedJaxpr` wraps a `Jaxpr` and holds its constants. From 0.11 they are one class, whose `jaxpr` is
itself. The code here reads both through `jaxpr` and `consts`.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import types
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core, linear_util
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jadmm._core._conversion import double_dtype

Axes: TypeAlias = frozenset[Hashable]

# A derivative rule calls its own function, so rules nest without end. A solve's Hessian goes three deep.
RULE_ORDERS = 3
PLAIN_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
# Parts of the names of the operations that read bits, or run code that a graph does not hold.
OPAQUE = (
    "bitcast",
    "pure_callback",
    "io_callback",
    "ffi",
    "pallas",
    "custom_vjp",
    "linear_call",
    "_hi_",
    "with_double",
    "on_cpu",
)
MOST_SYMBOLIC_TANGENTS = 3  # a rule with n of them has 2ⁿ − 1 forms


def is_tracer(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def eagerly() -> contextlib.AbstractContextManager[None]:
    """A context in which work on concrete values runs at once, even under `jit`."""
    return jax.core.eval_context()


def is_eager(*, under_vmap: bool = False) -> bool:
    """Whether this runs outside every transformation, or if `under_vmap` outside all but `vmap`."""
    with core.take_current_trace() as trace:
        while under_vmap and type(trace).__name__ == "BatchTrace":
            trace = trace.parent_trace
        return type(trace).__name__ == "EvalTrace"


def varying_axes(tree: Any) -> Axes:
    """The axes of a `shard_map` along which some array in `tree` may differ between devices."""
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in _tracers(tree)))


def as_local(tree: Any, axes: Axes) -> Any:
    """Each device's own copy of `tree`, typed as if all devices along `axes` had the same one.

    The derivative in a value that they do share is still the sum of theirs.
    """

    def localised(leaf: Any) -> Any:
        if not is_tracer(leaf):
            return leaf
        own = jax.lax.pcast(leaf, tuple(sorted(axes - varying_axes(leaf), key=str)), to="varying")
        return _declared(own, varying_axes(own) - axes)

    return jax.tree.map(localised, tree)


def as_varying(tree: Any, axes: Axes) -> Any:
    """What was computed from `as_local`'s copies, typed again as differing along `axes`."""
    return jax.tree.map(lambda leaf: _declared(leaf, varying_axes(leaf) | axes), tree)


def _tracers(tree: Any) -> Iterator[Any]:
    return filter(is_tracer, jax.tree.leaves(tree))


def _declared(array: Any, axes: Axes) -> Any:
    """`array`, typed as varying along `axes`. Unlike `pcast` this goes both ways, and its transpose sums nothing."""
    return array if varying_axes(array) == axes else _declare.bind(array, axes=axes)


def _declared_type(aval: Any, *, axes: Axes) -> Any:
    return _typed_varying(aval.update(sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())), axes)


def _typed_varying(aval: Any, axes: Axes) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


_declare = core.Primitive("jadmm_declare_varying")
_declare.def_impl(lambda array, axes: array)
_declare.def_abstract_eval(_declared_type)
ad.deflinear2(_declare, lambda cotangent, array, axes: [_declared(cotangent, array.aval.manual_axis_type.varying)])
batching.defvectorized(_declare)
mlir.register_lowering(_declare, lambda _, array, axes: [array])


class Known:
    """An array of integers that is part of a program's structure. Equal arrays are equal."""

    def __init__(self, values: np.ndarray) -> None:
        self.values, self._digest = values, hashlib.sha256(values.tobytes()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Known) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<{self.values.size} indices {self._digest[:12]}>"


def marked(indices: Any, known: Known | None) -> Any:
    """`indices`, with a note of their values for whoever reads the graph. The program still takes them as data."""
    return indices if known is None else _mark.bind(indices, known=known)


_mark = core.Primitive("jadmm_known")
_mark.def_impl(lambda indices, known: indices)
_mark.def_abstract_eval(lambda aval, known: aval)
batching.defvectorized(_mark)
mlir.register_lowering(_mark, lambda _, indices, known: [indices])


def behind_call(x: Any) -> Any:
    """A barrier that holds on a CPU in JAX 0.10, which drops plain ones but never fuses across a call."""
    return _barrier.bind(x)


def _uninlined(x: Any) -> Any:
    with set_xla_metadata(inlineable="false"):
        return jax.jit(jax.lax.optimization_barrier)(x)


_barrier = core.Primitive("jadmm_barrier")
_barrier.def_impl(lambda x: x)
_barrier.def_abstract_eval(lambda aval: aval)
ad.deflinear2(_barrier, lambda cotangent, _: [behind_call(cotangent)])
batching.defvectorized(_barrier)
mlir.register_lowering(_barrier, mlir.lower_fun(jax.lax.optimization_barrier, multiple_results=False))
mlir.register_lowering(_barrier, mlir.lower_fun(_uninlined, multiple_results=False), platform="cpu")


class Operation(NamedTuple):
    """One step of a graph. Its inputs and outputs are variables, and `run` computes it on concrete arrays."""

    name: str
    parameters: dict[str, Any]
    inputs: list[Intermediate]
    outputs: list[Intermediate]
    run: Callable[..., list[np.ndarray]]


@dataclasses.dataclass(eq=False)
class Intermediate:
    """A value in a graph, with the operation that makes it or, for a literal, its number."""

    shape: tuple[int, ...]
    dtype: Any
    origin: Operation | np.ndarray | None = None


class Graph:
    """The operations of a traced function, which takes its constants as arguments. Equal computations are equal."""

    def __init__(self, jaxpr: core.Jaxpr, output: Any) -> None:
        self._jaxpr, self._output = jaxpr, output
        self._key = (_fingerprint(jaxpr), output)
        self._hash = hash(self._key)

    @classmethod
    def of(cls, fn: Callable[..., Any], *structs: Any) -> tuple[Graph, list[Any]]:
        """`fn` at the given shapes, and the arrays and numbers that it closes over."""
        # The fresh lambda defeats JAX's trace cache, which would miss a rebound closure variable.
        closed, output = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*structs)
        constants: dict[core.Var, Any] = {}
        equations: list[core.JaxprEqn] = []
        traced = closed.jaxpr
        outputs = _hoist(closed, traced.invars, constants, equations)
        names = traced.debug_info.with_unknown_names()
        jaxpr = core.Jaxpr([], [*constants, *traced.invars], outputs, equations, traced.effects, names)
        return cls(jaxpr, jax.tree.structure(output)), list(constants.values())

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        inputs = zip(jax.tree.leaves(arguments), self._jaxpr.invars[len(constants) :], strict=True)
        values = [jnp.asarray(value, variable.aval.dtype) for value, variable in inputs]  # type: ignore[attr-defined]
        return self._output.unflatten(jax.core.eval_jaxpr(self._jaxpr, (), *constants, *values))

    def unrolled(self) -> tuple[list[Intermediate], list[Operation], list[Intermediate]]:
        """Its constants and arguments, its operations with every plain call opened up, and its results."""
        inputs = [Intermediate(var.aval.shape, var.aval.dtype) for var in self._jaxpr.invars]  # type: ignore[attr-defined]
        steps: list[Operation] = []
        return inputs, steps, _unroll(self._jaxpr, inputs, steps)

    @property
    def varying_axes(self) -> Axes:
        """The axes of a `shard_map` along which its results may differ, though its arguments do not."""
        return _varying(self._jaxpr.outvars)

    def as_local(self, axes: Axes) -> Graph:
        """The same operations, for constants and arguments that have been through `as_local`."""
        return Graph(_WithoutVarying(axes)(self._jaxpr), self._output) if axes else self

    def on_mesh(self, mesh: AbstractMesh, explicit: AbstractMesh) -> Graph:
        """The same operations, with every mention of the explicit mesh turned to `mesh`."""
        return Graph(_OnMesh(mesh, explicit)(self._jaxpr), self._output)

    @functools.cached_property
    def can_widen(self) -> bool:
        """Whether `in_double` computes the same function to more digits."""
        return not any(part in eqn.primitive.name for eqn in _nested_equations(self._jaxpr) for part in OPAQUE)

    @functools.cached_property
    def in_double(self) -> Graph:
        """The same operations in double precision. It needs 64-bit types to be on."""
        return Graph(_InDouble()(self._jaxpr), self._output)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"<{len(self._jaxpr.eqns)} operations>"


def operations(value: Any) -> list[tuple[str, dict[str, Any]]] | None:
    """The name and the parameters of each operation in a graph, or in a parameter that is code. Otherwise None."""
    jaxpr = value._jaxpr if isinstance(value, Graph) else getattr(value, "jaxpr", value)
    return [(eqn.primitive.name, eqn.params) for eqn in jaxpr.eqns] if isinstance(jaxpr, core.Jaxpr) else None


def _unroll(code: Any, inputs: Sequence[Intermediate], steps: list[Operation]) -> list[Intermediate]:
    def fresh(atom: Any, origin: Any = None) -> Intermediate:
        return Intermediate(getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None), origin)

    def read(atom: Any) -> Intermediate:
        return fresh(atom, np.asarray(atom.val, fresh(atom).dtype)) if isinstance(atom, core.Literal) else names[atom]

    jaxpr = getattr(code, "jaxpr", code)
    names = dict(zip(jaxpr.invars, inputs, strict=True)) | {var: fresh(var) for var in jaxpr.constvars}
    for equation in jaxpr.eqns:
        arguments, name, params = list(map(read, equation.invars)), equation.primitive.name, equation.params
        if name in PLAIN_CALLS:
            results = _unroll(params.get("jaxpr") or params["call_jaxpr"], arguments, steps)
        else:
            steps.append(step := Operation(name, params, arguments, [], functools.partial(_run, equation)))
            step.outputs.extend(results := [fresh(var, step) for var in equation.outvars])
        names |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))


def _run(equation: Any, *arrays: np.ndarray) -> list[np.ndarray]:
    with eagerly(), jax.debug_nans(False), jax.transfer_guard("allow"):
        results = equation.primitive.bind(*arrays, **equation.params)
        return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def forward_derivative(fn: Callable[[Any], Any], x: Any, direction: Any) -> Any:
    """The derivative of `fn` at `x` along `direction`, or None if it has no forward-mode rule."""
    try:
        closed = jax.make_jaxpr(lambda x, direction: jax.jvp(fn, (x,), (direction,))[1])(x, direction)
    except (NotImplementedError, TypeError, ValueError):
        return None
    # A `custom_vjp` traces in forward mode, to a primitive that cannot be run.
    if any(equation.primitive.name == "custom_lin" for equation in _nested_equations(closed.jaxpr)):
        return None
    return core.jaxpr_as_fun(closed)(x, direction)[0]


def _nested_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _nested_equations(inner)


def runs_side_by_side(program: jax.stages.Traced) -> bool:
    """Whether two runs of a program may overlap on a CPU.

    An FFT or a batched factorisation waits for XLA's threads while it holds one, so two of them can wait for ever.
    Nothing is known of what a callback does.
    """
    return _never_waits(program.jaxpr)


@functools.lru_cache(maxsize=16)
def _never_waits(closed: Any) -> bool:
    def may_wait(equation: core.JaxprEqn) -> bool:
        name = equation.primitive.name
        if hasattr(jax.lax.linalg, f"{name}_p"):
            return bool(equation.invars[0].aval.ndim > 2)  # type: ignore[attr-defined]
        return name in ("fft", "ffi_call") or "callback" in name

    return not closed.effects and not any(map(may_wait, _nested_equations(closed.jaxpr)))


def _hoist(closed: Any, inputs: Sequence[Any], constants: dict[Any, Any], equations: list[Any]) -> list[Any]:
    """Copy `closed` into `equations`, moving its arrays and numbers into `constants`."""

    def constant(aval: Any, value: Any) -> core.Var:
        constants[variable := core.Var(aval)] = value
        return variable

    def read(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return renamed[atom]
        is_datum = jnp.issubdtype(atom.aval.dtype, jnp.inexact) and np.all(np.isfinite(atom.val))  # type: ignore[attr-defined]
        return constant(atom.aval, np.asarray(atom.val, atom.aval.dtype)) if is_datum else atom  # type: ignore[attr-defined]

    jaxpr = closed.jaxpr
    renamed = dict(zip(jaxpr.invars, inputs, strict=True))
    renamed |= {var: constant(var.aval, value) for var, value in zip(jaxpr.constvars, closed.consts, strict=True)}
    for equation in jaxpr.eqns:
        arguments = list(map(read, equation.invars))
        if equation.primitive is core.primitives.jit_p and _holds_constants(equation.params["jaxpr"]):
            results = _hoist(equation.params["jaxpr"], arguments, constants, equations)
        else:
            results = [core.Var(var.aval) for var in equation.outvars]
            equations.append(equation.replace(invars=arguments, outvars=results))
        renamed |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))


def _holds_constants(closed: Any) -> bool:
    nested = (eqn.params["jaxpr"] for eqn in closed.jaxpr.eqns if eqn.primitive is core.primitives.jit_p)
    return bool(closed.consts) or any(map(_holds_constants, nested))


def _fingerprint(value: Any, orders: int = RULE_ORDERS) -> Hashable:
    """Equal only for equal computations with equal derivatives. What is opaque counts by identity, and recompiles."""
    if _is_code(value):
        jaxpr, constants = getattr(value, "jaxpr", value), getattr(value, "consts", ())
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        inputs = tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
        body = tuple(
            (eqn.primitive, _options(eqn, orders), *map(name, (*eqn.invars, *eqn.outvars))) for eqn in jaxpr.eqns
        )
        return inputs, body, tuple(map(name, jaxpr.outvars)), _fingerprint(list(constants))
    if isinstance(value, tuple | list):
        return type(value), *(_fingerprint(item, orders) for item in value)
    if _is_readable(value):
        array = np.asarray(value)
        return array.shape, str(array.dtype), hashlib.sha256(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _is_readable(value: Any) -> bool:
    """Whether it is an array whose numbers this process holds."""
    has_numbers = getattr(getattr(value, "dtype", None), "kind", "O") in "biufc" and hasattr(value, "__array__")
    return has_numbers and not is_tracer(value) and getattr(value, "is_fully_addressable", True)


def _options(equation: Any, orders: int) -> Hashable:
    options = {key: _fingerprint(value, orders) for key, value in equation.params.items()}
    # A `custom_vjp` stays opaque: JAX calls its backward rule afresh each time, so no trace of it is final.
    if equation.primitive is core.primitives.custom_jvp_call_p:
        options["jvp_jaxpr_fun"] = _rule_fingerprint(equation, orders - 1) if orders else None
    if equation.primitive.name == "custom_vmap_call":  # its rule comes in a new wrapper on every trace
        rule = getattr(equation.params["rule"], "rule", None)
        if isinstance(rule, types.FunctionType) and not rule.__closure__:
            options["rule"] = rule
    return tuple(sorted(options.items()))


def _rule_fingerprint(equation: Any, orders: int) -> Hashable:
    """A `custom_jvp` rule is a new object on every trace, so it is compared by what it computes.

    JAX keeps the traces made here, which fixes the values that the rule closes over.
    """
    rule, count = equation.params["jvp_jaxpr_fun"], len(equation.invars) - equation.params["num_consts"]
    zero_patterns = [(False,) * count]
    if equation.params["symbolic_zeros"]:  # the rule may branch on which tangents are zero
        if count > MOST_SYMBOLIC_TANGENTS:
            return id(rule)
        zero_patterns = [zeros for zeros in itertools.product((False, True), repeat=count) if not all(zeros)]
    try:
        with equation.ctx.manager:
            traces = [rule.call_wrapped(*zeros) for zeros in zero_patterns]
    except Exception:  # a rule may refuse derivatives that the solve never takes
        return id(rule)
    return _fingerprint(traces, orders)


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
            return value._make(map(self, value)) if any(map(_is_code, value)) else value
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
class _OnMesh(_Retyping):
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
class _WithoutVarying(_Retyping):
    axes: Axes

    def new_type(self, aval: Any) -> Any:
        return _typed_varying(aval, aval.manual_axis_type.varying - self.axes)

    def adapted(self, equation: Any, original: Any) -> Any:
        params = dict(equation.params)
        if equation.primitive is _declare or equation.primitive.name == "pvary":
            # The transpose of `pvary` would add up the gradients of different devices' problems.
            params["axes"] = type(params["axes"])(axis for axis in params["axes"] if axis not in self.axes)
            if not params["axes"]:
                return equation.replace(primitive=_declare, params={"axes": _varying(equation.outvars)})
        elif "bwd" in params and (axes := self.axes & _varying(original.outvars)):
            # A `custom_vjp` runs the user's code again, and checks its results against the original types.
            backward = original.params["bwd"].call_wrapped
            params["bwd"] = _wrapped_like(params["bwd"], lambda *cts: as_local(backward(*as_varying(cts, axes)), axes))
        return equation.replace(params=params)


class _InDouble(_Retyping):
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


def _varying(atoms: Sequence[Any]) -> Axes:
    return frozenset().union(*(atom.aval.manual_axis_type.varying for atom in atoms))


def _wrapped_like(rule: Any, fn: Callable[..., Any]) -> Any:
    return linear_util.wrap_init(fn, debug_info=rule.debug_info)


def _is_code(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)

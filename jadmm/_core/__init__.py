"""Pytree classes, arrays, conditions on values and traced callables. The only user of JAX's internals."""

from jadmm._core._arrays import (
    Numeric,
    PyTree,
    Shape,
    as_array,
    as_indices,
    as_parameter,
    cast,
    complex_dtype,
    divide,
    epsilon,
    finite_or,
    flatten_real,
    from_real,
    gradient,
    inner,
    is_array_like,
    is_complex,
    is_double,
    is_traced,
    like,
    noise,
    norm,
    permuted,
    real_dtype,
    real_size,
    safe_sqrt,
    squared,
    to_array,
    to_jax,
    to_real,
    unflatten_real,
    unfused,
    zeros,
)
from jadmm._core._closure import Closure, Traced, as_closure, trace
from jadmm._core._compiling import Stage, compiling_ahead
from jadmm._core._control import any_instance, known, namespace, repeat, run_if, select
from jadmm._core._conversion import beyond_range, copy_as, double_dtype, is_sparse, summable, with_masks
from jadmm._core._export import exportable
from jadmm._core._extension import Extension
from jadmm._core._extras import import_extra
from jadmm._core._internals import (
    Axes,
    Graph,
    Intermediate,
    Known,
    Operation,
    as_local,
    as_varying,
    eagerly,
    forward_derivative,
    is_eager,
    marked,
    operations,
    runs_side_by_side,
    varying_axes,
)
from jadmm._core._module import Module, Static, assign, converted, replace, static, submodules
from jadmm._core._platforms import on_cpu, with_double
from jadmm._core._reductions import geometric_mean, largest_entries, reductions, sums, typical_norm
from jadmm._core._requirements import Checked, Requirements, flags, on_host, require
from jadmm._core._segments import running_sums, segment_sum, take
from jadmm._core._settings import accelerator_algorithms, own_settings
from jadmm._core._symbolic import Symbolic
from jadmm._core._trees import Packing, as_tree, with_item

"""All that the library takes from JAX's internals, which change between releases: tracers, their types and jaxprs.

Up to JAX 0.10 a `ClosedJaxpr` wraps a `Jaxpr` and holds its constants. From 0.11 they are one class, whose `jaxpr` is
itself. The code here reads both through `jaxpr` and `consts`.
"""

from jadmm._core._internals._graph import Graph, Intermediate, Operation, operations
from jadmm._core._internals._jaxprs import forward_derivative, runs_side_by_side
from jadmm._core._internals._markers import Known, behind_call, marked
from jadmm._core._internals._tracers import Axes, as_local, as_varying, eagerly, is_eager, is_tracer, varying_axes

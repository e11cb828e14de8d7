"""Users' data, checked under the names of the models' arguments."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence, Set
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from numpy.typing import DTypeLike

from jadmm._core import (
    Numeric,
    as_array,
    cast,
    is_sparse,
    is_traced,
    namespace,
    on_host,
    real_dtype,
    require,
    to_array,
    to_jax,
    with_masks,
)
from jadmm._problem import blaming
from jadmm.operators import Matrix, Operator, Sparse
from jadmm.operators._callable import OperatorLike, as_operator
from jadmm.operators._types import Data

Groups: TypeAlias = Iterable[Collection[int]] | Mapping[Hashable, Collection[int]] | Data


def host(value: Any) -> Any:
    """A NumPy array, or the tracer as it is."""
    return value if is_traced(value) else np.asarray(value)


def _shaped(name: str, value: Data | Sequence[Data], ndim: int | None) -> Array | np.ndarray:
    with blaming(name):
        array = to_array(value)
    if array.size == 0:
        raise ValueError(f"{name} is empty: it has shape {array.shape}")
    if array.ndim == 0 or ndim not in (None, array.ndim):
        raise ValueError(f"{name} must be {f'a {ndim}-D' if ndim else 'an'} array, but has shape {array.shape}")
    return array


def _finite(name: str, value: Data | Sequence[Data], advice: str = "") -> Array:
    with blaming(name):
        array = as_array(value)
    if isinstance(values := on_host(array), np.ndarray) and not (finite := np.isfinite(values)).all():
        index = tuple(np.argwhere(~finite)[0].tolist())
        if np.isnan(values[index]):
            raise ValueError(f"{name} contains NaN or a masked entry, first at {list(index)}{advice}")
        raise ValueError(f"{name} contains inf, first at {list(index)}")
    return array


def as_data(name: str, value: Data | Sequence[Data], ndim: int | None = None) -> Array:
    """A finite dense array."""
    return _finite(name, _shaped(name, value, ndim))


def as_map(name: str, value: OperatorLike) -> Operator:
    """Anything that a `Block` takes as its operator."""
    with blaming(name):
        return as_operator(value)


def as_matrix(name: str, X: Data) -> tuple[Matrix | Sparse, ShapeDtypeStruct]:
    """A real matrix as an operator, which is sparse if it came so, and the matrix's shape and dtype."""
    operator: Matrix | Sparse
    if is_sparse(X):
        with blaming(name):
            require(operator := Sparse(X))  # type: ignore[arg-type]
        table = ShapeDtypeStruct(operator.shape, operator.values.dtype)
    else:
        entries = as_data(name, X, 2)
        operator, table = Matrix(entries), ShapeDtypeStruct(entries.shape, entries.dtype)
    if table.dtype.kind == "c":
        raise TypeError(f"{name} must be real")
    return operator, table


def as_real(name: str, value: Data, ndim: int | None = None) -> Any:
    """A finite real array, on the host unless it is traced."""
    if (array := as_data(name, value, ndim)).dtype.kind == "c":
        raise TypeError(f"{name} must be real")
    return host(array)


def as_targets(y: Data, count: int) -> Any:
    """A real number for each sample, from a vector or a column."""
    if (targets := as_real("y", y)).shape not in ((count,), (count, 1)):
        raise ValueError(f"y has shape {targets.shape}, but X has {count} samples in its rows")
    return targets.reshape(count)


def as_square(name: str, value: Data | Sequence[Data], ndim: int = 2) -> Array:
    """A finite matrix, or stack of matrices, with as many rows as columns."""
    array = as_data(name, value, ndim)
    if array.shape[-1] != array.shape[-2]:
        raise ValueError(f"{name} must be square in its last two axes, but has shape {array.shape}")
    return array


def as_observed(M: Any, mask: Data | None, ndim: int | None, *, completing: bool) -> tuple[Array, Numeric]:
    """`M` with zeros in its missing entries, and the boolean mask of the others (None for all).

    Only a model whose purpose is `completing` reads NaN as missing without being told to.
    """
    with blaming("M"):
        M = M if is_traced(M) else with_masks(M)
    data = _shaped("M", M.data if np.ma.isMaskedArray(M) else M, ndim)
    seen = None if mask is None else _as_mask(mask, data.shape)
    if np.ma.isMaskedArray(M) and np.ma.is_masked(M):
        seen = ~M.mask if seen is None else seen & ~M.mask
    if seen is None and completing:
        if is_sparse(M):
            raise ValueError("M is sparse, so its zeros could be data or gaps: pass a mask, such as `M != 0`")
        seen = ~namespace(data).isnan(host(data))
    if seen is not None:
        if not is_traced(seen) and not seen.any():
            raise ValueError("no entry of M is observed; `mask` is True where an entry is known")
        # Hidden entries go before the rounding to JAX's precision, which they might overflow.
        data = jnp.where(seen, to_jax(data), 0) if is_traced((data, seen)) else np.where(seen, data, 0)
    return _finite("M", data, "; if it is missing, hide it with `mask`, as in `mask=~np.isnan(M)`"), seen


def _as_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    with blaming("mask"):
        mask = host(to_array(mask))
    if mask.shape != shape:
        raise ValueError(f"mask has shape {mask.shape} but M has shape {shape}")
    # One non-zero value covers the 0/255 masks of images; several would be weights.
    if not is_traced(mask) and not ((mask == 0) | (mask == mask.max()) & (mask > 0)).all():
        raise ValueError(f"mask must be boolean or 0/1, but holds {np.unique(mask)[:5].tolist()}")
    return mask.astype(bool)


def as_signs(y: Data, count: int, dtype: DTypeLike) -> Array:
    """Labels −1/+1 from 0/1, −1/+1 or booleans. Other traced labels become NaN, and so a status."""
    labels = as_targets(y, count)
    valid = ((labels == 1) | (labels == 0)).all() | ((labels == 1) | (labels == -1)).all()
    if not is_traced(valid) and not valid:
        raise ValueError(f"y must hold labels 0/1, -1/+1 or booleans, but holds {np.unique(labels)[:5].tolist()}")
    xp = namespace(labels)
    return cast(xp.where(valid, xp.where(labels == 1, 1, -1), np.nan), real_dtype(dtype))


def as_sample_weights(sample_weight: Numeric, count: int, dtype: DTypeLike) -> Array:
    """A weight for each sample, from one number or `count` of them. Negative traced ones become NaN, so a status."""
    weights = host(_finite("sample_weight", sample_weight))
    if weights.shape not in ((), (count,), (count, 1)) or weights.dtype.kind == "c":
        raise ValueError(f"sample_weight must be {count} real numbers, not {weights.dtype} of shape {weights.shape}")
    if not is_traced(weights) and (weights.min() < 0 or not weights.any()):
        raise ValueError(f"sample_weight must be non-negative and not all zero, but its least is {weights.min()}")
    xp = namespace(weights)
    return cast(xp.broadcast_to(xp.where(weights < 0, np.nan, weights).ravel(), (count,)), real_dtype(dtype))


def as_loss_weights(sample_weight: Numeric, data: Array | ShapeDtypeStruct) -> Numeric:
    """The weights of the rows of `data` in its precision, or 1 for None."""
    return 1.0 if sample_weight is None else as_sample_weights(sample_weight, data.shape[0], data.dtype)


def as_groups(groups: Any, size: int) -> Any:
    """A 2-D index array if the groups have one size, and otherwise a list of index vectors."""
    if is_traced(groups):
        return jnp.asarray(groups)
    if is_sparse(groups):
        groups = to_array(groups) != 0
    elif isinstance(groups, Mapping):
        groups = groups.values()
    elif hasattr(groups, "__array__"):
        groups = np.asarray(groups)
    members = [_as_members(number, group, size) for number, group in enumerate(groups)]
    if not any(map(len, members)):
        raise ValueError("groups must name at least one feature")
    return np.stack(members) if len(set(map(len, members))) == 1 else members


def _as_members(number: int, group: Collection[int], size: int) -> np.ndarray:
    members = np.asarray(sorted(group) if isinstance(group, Set) else group)
    if members.dtype == bool and members.shape == (size,):
        return np.flatnonzero(members)
    if members.ndim != 1 or members.dtype.kind not in "iuf" or (members % 1 != 0).any():
        raise ValueError(f"group {number} must be a list of feature indices or {size} booleans, not {group!r:.60}")
    if (outside := members[(members < 0) | (members >= size)]).size:
        raise ValueError(f"group {number} has the index {outside[0]}, but the features are 0 to {size - 1}")
    if len(np.unique(members)) < len(members):
        raise ValueError(f"group {number} repeats an index; give a membership matrix as booleans")
    return members.astype(int)

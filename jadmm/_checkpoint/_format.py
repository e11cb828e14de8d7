"""What a checkpoint holds of a solution, and whether it belongs to a problem."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jadmm._checkpoint import _directory
from jadmm._checkpoint._directory import CheckpointError
from jadmm._checkpoint._fingerprint import fingerprint
from jadmm._checkpoint._structure import decode, encode
from jadmm._core import PyTree, is_traced, to_jax
from jadmm._expressions import as_written, is_split_like
from jadmm._problem import (
    History,
    Layout,
    Problem,
    Restart,
    Solution,
    WrittenSolution,
    block_placements,
    describe,
    row_placements,
)

# Written out, because the stored names must not follow a change to the classes.
NUMBERS = ("status", "iterations", "inner_iterations", "objective", "primal_residual", "dual_residual", "penalty")
RECORDS = ("objective", "primal_residual", "dual_residual", "penalty", "gap")


def save(path: str | os.PathLike[str], solution: Solution, problem: Problem | None = None) -> None:
    """Write a solution to a directory, atomically. Needs the `checkpoint` extra.

    An earlier checkpoint there is replaced, and stays whole until the new one is. Any other directory
    that is not empty is refused. With several processes, all of them call this with the same path.

    Args:
        path: The directory.
        solution: A solution, or a batch of them. The state of a solver of your own is not stored.
        problem: Its problem, to store a fingerprint by which `load` can tell it from others.

    Example:
        >>> path = getfixture("tmp_path") / "run"
        >>> save(path, solve(models.basis_pursuit([[1.0, 2.0]], [2.0])))
        >>> load(path).x["x"].round(3).tolist()
        [0.0, 1.0]
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"save takes a path and then a Solution, not {type(solution).__name__}")
    _require_concrete(solution, problem)
    store(_directory.as_path(path), solution, None if problem is None else fingerprint(problem))


def load(path: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """Read a solution that `save` wrote. It can be passed to `solve` as `init`.

    Args:
        path: The directory.
        problem: If given, the checkpoint must belong to it. The arrays are then sharded like its
            blocks, and variables that are instances of your own classes are rebuilt; without it they
            come back as tuples of their arrays.

    Raises:
        FileNotFoundError: If there is no checkpoint.
        CheckpointError: If it is damaged, comes from a later release or belongs to another problem.
    """
    _require_concrete(None, problem)
    solution = fetch(_directory.as_path(path), problem, None if problem is None else fingerprint(problem))
    return as_written(problem, solution.split) if problem and is_split_like(problem, solution) else solution


def _require_concrete(solution: Solution | None, problem: Problem | None) -> None:
    if problem is not None and not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    if is_traced((solution, problem)):
        raise TypeError("checkpoints need concrete values: save and load outside jit, vmap and grad")


def store(path: Path, solution: Solution, identity: dict[str, str] | None) -> None:
    arrays = {name: getattr(solution, name) for name in (*NUMBERS, "gap")}
    if solution.history is not None:
        arrays |= {f"history_{name}": getattr(solution.history, name) for name in RECORDS}

    def stored(prefix: str, tree: PyTree, any_key: bool = False) -> Any:
        names = (f"{prefix}_{number}" for number in itertools.count())

        def keep(array: Any) -> str:
            arrays[name := next(names)] = array
            return name

        return encode(tree, keep, any_key)

    restart = solution.state if isinstance(solution.state, Restart) else None
    contents = {
        "solver": restart and restart.solver,
        "problem": identity,
        "x": stored("x", solution.split.x),
        "dual": stored("dual", solution.split.dual),
        "domain_dual": stored("domain_dual", restart and restart.normals),
    }
    if solution.history and solution.history.metrics:
        contents["metrics"] = stored("history_metric", solution.history.metrics)
    if isinstance(solution, WrittenSolution):
        contents["written"] = {"variables": list(solution.x), "dual": stored("written_dual", solution.dual, True)}
        contents["written"] |= {"x": stored("written_x", solution._rows)} if solution._rows else {}
    _directory.write(path, contents, {k: a if isinstance(a, jax.Array) else np.asarray(a) for k, a in arrays.items()})


def fetch(path: Path, problem: Problem | None, identity: dict[str, str] | None) -> Solution:
    return _directory.read(path, lambda manifest: _solution(path, manifest, problem, identity))


def _solution(
    path: Path, manifest: Mapping[str, Any], problem: Problem | None, identity: dict[str, str] | None
) -> Solution:
    x, dual, normals = (decode(manifest[field], str) for field in ("x", "dual", "domain_dual"))
    shardings = {}
    if problem is not None and not _is_split_otherwise(manifest, problem, identity):
        try:
            x = _fitted(manifest["arrays"], x, dual, problem._layout)
            _require_same(manifest["problem"], identity)
        except ValueError as error:
            raise CheckpointError(f"the checkpoint at {path} belongs to another problem: {error}") from None
        shardings = _shardings(manifest["arrays"], x, dual, normals, problem)
    arrays = {name: to_jax(array) for name, array in _directory.read_arrays(path, manifest, shardings).items()}
    blocks = tuple(x) if isinstance(x, dict) else tuple(range(len(x)))
    order = blocks, tuple(dual) if isinstance(dual, dict) else (None,)
    x, dual, normals = jax.tree.map(arrays.get, (x, dual, normals))
    status, history = arrays["status"], None
    if (first := arrays.get("history_objective")) is not None:
        unknown = to_jax(np.full(first.shape, np.nan, first.dtype))  # releases before 0.3 recorded no gap
        metrics = decode(manifest.get("metrics"), arrays.__getitem__) or {}
        history = History(**{name: arrays.get(f"history_{name}", unknown) for name in RECORDS}, metrics=metrics)
    solution = Solution(
        _x=x,
        _dual=dual,
        **{name: arrays[name] for name in NUMBERS},
        history=history,
        state=manifest["solver"] and Restart(normals, manifest["solver"]),
        _order=order,
        # Releases before 0.2 stored no gap.
        gap=arrays["gap"] if "gap" in arrays else to_jax(np.full(status.shape, np.nan, arrays["objective"].dtype)),
    )
    if not (written := manifest.get("written")):
        return solution
    multipliers, rows = (decode(written.get(field), arrays.__getitem__) for field in ("dual", "x"))
    return WrittenSolution.of(solution, tuple(written["variables"]), multipliers, rows)


def _is_split_otherwise(manifest: Mapping[str, Any], problem: Problem, identity: dict[str, str] | None) -> bool:
    """Whether it has the variables of a problem from `minimize`, in blocks and rows that another release chose."""
    statement, stored = problem._statement, manifest["problem"]
    x, dual, rows = (
        decode(part, str) for part in (manifest["x"], manifest["dual"], manifest.get("written", {}).get("x"))
    )
    is_ours = stored["made_by"] == identity["made_by"] if stored and identity else "written" in manifest
    if statement is None or not isinstance(x, dict) or is_ours:
        return False
    with contextlib.suppress(ValueError):
        _fitted(manifest["arrays"], x, dual, problem._layout)
        return False
    shapes = {name: group.source.shape for name, group in zip(problem._layout.names, problem._groups, strict=True)}
    shapes |= {row: shapes[stack][1:] for stack, members in statement.stacks for row in members}
    found = {name: _shape(manifest["arrays"], key) for name, key in (x | (rows or {})).items() if isinstance(key, str)}
    return all(found.get(name) == shapes[name] for name in statement.variables)


def _shape(index: Mapping[str, Any], name: str) -> tuple[int, ...]:
    """That of one instance's array."""
    return tuple(index[name]["shape"][len(index["status"]["shape"]) :])


def _fitted(index: Mapping[str, Any], x: PyTree, dual: PyTree, layout: Layout) -> Any:
    """The names of x's arrays in the problem's own containers. Raises ValueError if a name or shape differs."""

    def require_shapes(what: str, names: list[str], shapes: list[tuple[int, ...]]) -> None:
        found = [_shape(index, name) for name in names]
        if found != shapes:
            raise ValueError(f"{what} has shape {', '.join(map(str, found))}, not {', '.join(map(str, shapes))}")

    blocks = []
    entries = zip(layout.names, layout.packings, layout.batches, layout.in_order(x, "its x"), strict=True)
    for name, packing, batch, tree in entries:
        require_shapes(f"block {name!r}", jax.tree.leaves(tree), [batch + leaf.shape for leaf in packing.leaves])
        blocks.append(packing.treedef.unflatten(jax.tree.leaves(tree)))
    duals = dual if isinstance(dual, dict) else {None: dual}
    if set(duals) != set(layout.constraints):
        raise ValueError(f"it has {list(map(describe, duals))}, not {list(map(describe, layout.constraints))}")
    for name, target in zip(layout.constraints, layout.targets, strict=True):
        require_shapes(describe(name), [duals[name]], [target.shape])
    return layout.by_block(blocks)


def _require_same(stored: dict[str, str] | None, given: dict[str, str] | None) -> None:
    """Another release may hold the same problem differently, so its fingerprint says nothing."""
    if stored and given and stored["made_by"] == given["made_by"] and stored["digest"] != given["digest"]:
        raise ValueError(
            "the shapes agree, but the data, functions or precision differ. "
            "To start from it anyway, pass `init=jadmm.load(path)` and write to another directory"
        )


def _shardings(index: Mapping[str, Any], x: PyTree, dual: PyTree, normals: Any, problem: Problem) -> dict[str, Any]:
    """Where each array of a sharded stack goes. A batch, or an array that JAX must round, is read whole."""
    layout, blocks = problem._layout, block_placements(problem._groups)
    constraints = row_placements(problem._groups, len(layout.constraints))
    duals = [dual[name] for name in layout.constraints] if isinstance(dual, dict) else [dual]
    pairs = [*zip(layout.in_order(x, "x"), blocks, strict=True), *zip(duals, constraints, strict=True)]
    if normals and (not isinstance(x, dict) or list(x) == list(layout.names)):
        pairs += zip(normals, blocks, strict=True)
    return {
        name: sharding
        for tree, sharding in pairs
        for name in jax.tree.leaves(tree)
        if sharding is not None and not index["status"]["shape"]
        if jax.dtypes.canonicalize_dtype(index[name]["dtype"]) == index[name]["dtype"]
    }

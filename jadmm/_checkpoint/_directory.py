"""A checkpoint's directory: a manifest, and the Orbax checkpoint of the arrays that it names.

New arrays are written beside the old and read back, and replacing the manifest commits them. So a reader finds
the old checkpoint or the new one, whenever the writer dies.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jadmm._checkpoint._digests import checksums, json_digest
from jadmm._core import import_extra

VERSION = 1
MANIFEST = "jadmm-checkpoint.json"
DRAFT = f"{MANIFEST}.tmp"
ARRAYS = re.compile(r"jadmm-arrays-(\d+)(\.orbax-checkpoint-tmp.*)?")
PLAIN_NAME = re.compile(r"[\w .,+=@~-]+(?<!\.__lock)")  # TensorStore keeps that ending for itself
MOST_READS = 100

T = TypeVar("T")


class CheckpointError(ValueError):
    """A checkpoint is damaged, comes from a later release, or belongs to another problem."""


class _Unreadable(Exception):
    """A folder does not give back the arrays that its manifest lists."""


def as_path(path: str | os.PathLike[str]) -> Path:
    if "://" in os.fspath(path):
        raise ValueError(f"a checkpoint needs a directory on a mounted file system, not the URL {path}")
    return Path(os.path.expanduser(path)).resolve()


def exists(path: Path) -> bool:
    return (path / MANIFEST).exists()


def require_writable(path: Path) -> None:
    """Raise unless Orbax is there, and `path` is new, empty, a checkpoint or what a first write left behind."""
    _orbax()
    if not path.exists() or exists(path):
        return
    if not path.is_dir() or not all(_is_ours(entry.name) or entry.name[0] == "." for entry in path.iterdir()):
        raise FileExistsError(f"{path} exists and is not a jadmm checkpoint: choose a new or an empty directory")


def write(path: Path, contents: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    """Replace the checkpoint. All processes call this together, and each writes its own shards."""
    require_writable(path)
    path.mkdir(parents=True, exist_ok=True)
    with _locked(path):
        _replace(path, contents, arrays)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Writers take turns, or one would delete the other's arrays. The system releases the lock of one that dies."""
    with contextlib.ExitStack() as cleanup:
        if os.name == "posix" and jax.process_index() == 0:
            import fcntl

            cleanup.callback(os.close, descriptor := os.open(path, os.O_RDONLY))
            with contextlib.suppress(OSError):  # some clusters' file systems have no locks
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        _wait_for_all("locked")
        yield


def _replace(path: Path, contents: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    ocp = _orbax()
    stale = [entry for entry in path.iterdir() if ARRAYS.fullmatch(entry.name)]
    numbers = [int(number) for entry in stale for number, _ in ARRAYS.findall(entry.name)]
    folder = f"jadmm-arrays-{max(numbers, default=0) + 1}"
    _wait_for_all("listed")
    index = {
        name: {"shape": list(array.shape), "dtype": array.dtype.name, "checksum": checksum}
        for (name, array), checksum in zip(arrays.items(), checksums(list(arrays.values())), strict=True)
    }
    stored = {name: _storable(array) for name, array in arrays.items() if array.size}
    with _plainly_named(path) as alias, _checkpointer() as checkpointer:
        checkpointer.save(alias / folder, args=ocp.args.PyTreeSave(stored))
    manifest = {"version": VERSION, **contents, "folder": folder, "arrays": index}
    _require_readable(path, manifest, stored)
    if jax.process_index() == 0:
        text = json.dumps(manifest | {"sha256": json_digest(manifest)}, indent=1)
        (path / DRAFT).write_text(text + "\n", encoding="utf-8")
        _flush(*(path / folder).rglob("*"), path / folder, path / DRAFT, path)
        os.replace(path / DRAFT, path / MANIFEST)
        _flush(path)
        for entry in stale:
            shutil.rmtree(entry, ignore_errors=True)
    _wait_for_all("committed")


def _require_readable(path: Path, manifest: Mapping[str, Any], stored: Mapping[str, Any]) -> None:
    """Orbax can report success for arrays that it cannot restore, so they are read before they replace any."""
    try:
        _restore(path, manifest, {name: a.sharding for name, a in stored.items() if isinstance(a, jax.Array)})
    except _Unreadable as error:
        shutil.rmtree(path / manifest["folder"], ignore_errors=True)
        raise CheckpointError(
            f"nothing was saved at {path}, and any earlier checkpoint is kept. The new one was faulty: {error}"
        ) from error
    _wait_for_all("verified")


def read(path: Path, build: Callable[[dict[str, Any]], T]) -> T:
    """What `build` makes of the manifest. It starts again if a writer replaces the arrays that it is reading."""
    manifest = _read_manifest(path)
    for _ in range(MOST_READS):
        try:
            return build(manifest)
        except CheckpointError:
            previous, manifest = manifest, _read_manifest(path)
            if manifest == previous:
                raise
    raise CheckpointError(f"the checkpoint at {path} was replaced during each of {MOST_READS} reads: save less often")


def _read_manifest(path: Path) -> dict[str, Any]:
    if not exists(path):
        raise FileNotFoundError(f"there is no jadmm checkpoint at {path}: it has no {MANIFEST}")
    try:
        manifest = json.loads((path / MANIFEST).read_bytes())
        is_later, digest = manifest["version"] > VERSION, manifest.pop("sha256", None)
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(path, f"{MANIFEST} cannot be read") from error
    if is_later:
        raise CheckpointError(
            f"the checkpoint at {path} has format version {manifest['version']}, "
            f"and this release reads up to {VERSION}: upgrade jadmm"
        )
    if digest != json_digest(manifest):
        raise _damaged(path, f"{MANIFEST} does not match its checksum")
    return dict(manifest)


def read_arrays(path: Path, manifest: Mapping[str, Any], shardings: Mapping[str, Any]) -> dict[str, Any]:
    """The arrays, checked. Each device reads its own part of those in `shardings`; the others are NumPy arrays."""
    try:
        return _restore(path, manifest, shardings)
    except _Unreadable as error:
        raise _damaged(path, str(error)) from error


def _restore(path: Path, manifest: Mapping[str, Any], shardings: Mapping[str, Any]) -> dict[str, Any]:
    ocp, index = _orbax(), manifest["arrays"]
    arrays = {name: np.zeros(entry["shape"], entry["dtype"]) for name, entry in index.items() if 0 in entry["shape"]}
    wanted = {
        name: ocp.ArrayRestoreArgs(sharding=shardings[name])
        if name in shardings
        else ocp.RestoreArgs(restore_type=np.ndarray)
        for name in index
        if name not in arrays
    }
    try:
        with _plainly_named(path) as alias, _checkpointer() as checkpointer:
            arrays |= checkpointer.restore(alias / manifest["folder"], args=ocp.args.PyTreeRestore(restore_args=wanted))
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # Orbax and TensorStore raise many kinds, and some as a plain Exception
        raise _Unreadable(f"its arrays cannot be read ({error!s:.200})") from error
    if missing := sorted(set(index) - set(arrays)):
        raise _Unreadable(f"it lacks the arrays {missing}")
    for (name, entry), checksum in zip(index.items(), checksums([arrays[name] for name in index]), strict=True):
        if entry != {"shape": list(arrays[name].shape), "dtype": arrays[name].dtype.name, "checksum": checksum}:
            raise _Unreadable(f"the array {name!r} does not match its checksum")
    return arrays


def _damaged(path: Path, reason: str) -> CheckpointError:
    return CheckpointError(f"the checkpoint at {path} is damaged: {reason}")


def _is_ours(name: str) -> bool:
    return name in (MANIFEST, DRAFT) or bool(ARRAYS.fullmatch(name))


def _orbax() -> Any:
    return import_extra("orbax.checkpoint", "checkpoint", "a checkpoint")


def _checkpointer() -> Any:
    ocp = _orbax()
    return ocp.Checkpointer(ocp.PyTreeCheckpointHandler(use_ocdbt=True, use_zarr3=True))


@contextlib.contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """`path`, or a temporary link to it: Orbax reads brackets and `*` as patterns, and TensorStore `\\` as `/`."""
    with contextlib.ExitStack() as cleanup:
        if not all(map(PLAIN_NAME.fullmatch, path.parts[1:])):
            # Where links cannot be made the path itself may still work, and a write checks that it did.
            with contextlib.suppress(OSError):
                link = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="jadmm-"))) / "checkpoint"
                link.symlink_to(path, target_is_directory=True)
                path = link
        yield path


def _storable(array: Any) -> Any:
    """Orbax refuses JAX arrays that belong to one process of several, so whole arrays go as NumPy's."""
    is_spread = isinstance(array, jax.Array) and not array.is_fully_replicated
    return array if is_spread and (jax.process_count() == 1 or not array.is_fully_addressable) else np.asarray(array)


def _flush(*paths: Path) -> None:
    """Put files and directory entries on the disk, so that a power cut cannot reorder the commit."""
    for path in paths if os.name == "posix" else ():
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _wait_for_all(stage: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(f"jadmm checkpoint {stage}")

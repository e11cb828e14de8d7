"""What the readers of users' files share: opening them, and one kind of error, which says what is needed."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from experiments._settings import InputError


@contextlib.contextmanager
def reading(path: Path | None, needed: str) -> Iterator[Path]:
    """Turns any failure to read `path` into an `InputError` that ends with `needed`."""
    if path is None:
        raise InputError(f"this experiment needs --data. {needed}")
    if not path.exists():
        raise InputError(f"{path} does not exist. {needed}")
    try:
        yield path
    except InputError:
        raise
    except Exception as error:  # the parsers of binary formats raise many types on a damaged file
        cause = str(error).removeprefix(str(path)).strip(" ,.") or type(error).__name__
        raise InputError(f"cannot use {path}: {cause}. {needed}") from error


@contextlib.contextmanager
def rewindable(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """The file, opened once. A pipe gives each byte only once, so it is copied to a temporary file."""
    with open(path, "rb") as file:
        if file.seekable():
            yield file
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            copy.seek(0)
            yield copy


def as_signs(labels: Any) -> np.ndarray:
    """Two classes as −1 and +1, where the larger label is +1."""
    classes, index = np.unique(np.ravel(labels), return_inverse=True)
    if len(classes) != 2 or (classes != classes).any():
        raise ValueError(f"the labels must be two classes, but are {classes[:6].tolist()}")
    return 2.0 * index - 1


def finite(name: str, values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or inf")
    return values


def require_arrays(content: Any, *names: str) -> None:
    if missing := [name for name in names if name not in content]:
        raise ValueError(f"it has no array {' or '.join(missing)}")

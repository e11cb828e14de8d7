"""The svmlight (LIBSVM) text format: on each line a label, then `index:value` pairs."""

from __future__ import annotations

import array
import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import math
import os
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np
import scipy.sparse

from experiments.data._files import rewindable

OPENERS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_svmlight(
    path: str | os.PathLike[str], *, part: int = 0, parts: int = 1
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The samples as the rows of a sparse matrix, and their labels as written.

    The file may be compressed by gzip, bzip2 or xz. Indices count from 1, unless one of them is 0.

    Args:
        path: The file, or a pipe.
        part: Keep only the samples `part`, `part + parts`, and so on. Every part has the same columns.
        parts: How many parts the samples are dealt into.
    """
    if not 0 <= part < parts:
        raise ValueError(f"part must be from 0 to {parts - 1}, not {part}")
    labels, values, columns, ends = array.array("d"), array.array("d"), array.array("q"), array.array("q", [0])
    count, first, last = 0, 1, 0
    for label, entries in _samples(path):
        first, last = min([first, *entries]), max([last, *entries])
        if count % parts == part:
            labels.append(label)
            columns.extend(entries)
            values.extend(entries.values())
            ends.append(len(values))
        count += 1
    if not count:
        raise ValueError(f"{path} holds no samples")
    shape = len(labels), last - first + 1
    matrix = scipy.sparse.csr_array((np.array(values), np.array(columns) - first, np.array(ends)), shape=shape)
    return matrix.sorted_indices(), np.array(labels)


def _samples(path: str | os.PathLike[str]) -> Iterator[tuple[float, dict[int, float]]]:
    for number, line in enumerate(_lines(path), 1):
        # Joined files bring their byte-order marks along, DOS ends a file with Ctrl-Z, and editors set a true minus.
        line = line.partition("#")[0].replace("\ufeff", "").replace("\x1a", "").replace("\u2212", "-")
        if fields := line.split():
            try:
                yield _number(fields[0], "a numeric label"), _entries(fields[1:])
            except ValueError as error:
                raise ValueError(f"{path}, line {number}: {error}") from None


def _entries(fields: list[str]) -> dict[int, float]:
    entries: dict[int, float] = {}
    for field in fields:
        index, colon, value = field.partition(":")
        if index == "qid":
            continue
        if not (colon and index.isdecimal() and int(index) < 2**31):
            raise ValueError(f"expected index:value with an index from 0 to 2³¹ − 1, but found {field!r:.40}")
        if int(index) in entries:
            raise ValueError(f"the index {index} occurs twice")
        entries[int(index)] = _number(value, f"a finite number after '{index}:'")
    return entries


def _number(text: str, expected: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        hint = " (decimals take a point, and fields are separated by spaces)" if "," in text or ";" in text else ""
        raise ValueError(f"expected {expected}, but found {text!r:.40}{hint}")
    return value


def _lines(path: str | os.PathLike[str]) -> Iterator[str]:
    """The lines, decompressed and decoded as the first bytes say. Only comments hold text, so any code page does."""
    with rewindable(path) as file:
        start = _start(file)
        opener = next((opener for magic, opener in OPENERS.items() if start.startswith(magic)), contextlib.nullcontext)
        try:
            with opener(file) as content:
                start = _start(content)
                unmarked = "utf-16-be" if start[:1] == b"\0" else "utf-16-le" if start[1:2] == b"\0" else "utf-8"
                encoding = next((name for mark, name in ENCODINGS.items() if start.startswith(mark)), unmarked)
                with io.TextIOWrapper(content, encoding, errors="replace") as text:
                    yield from text
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise ValueError(f"{path} is cut short or damaged: {error}") from None


def _start(file: IO[bytes]) -> bytes:
    start = file.read(8)
    file.seek(0)
    return start

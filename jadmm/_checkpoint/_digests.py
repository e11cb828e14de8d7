"""Digests of JSON, and checksums of arrays that do not depend on how the arrays are sharded."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

BATCH = 2**20  # entries hashed at once, which bounds the temporary memory


def checksums(arrays: Sequence[Any]) -> list[str]:
    """For each array, the sum modulo 2⁶⁴ of a hash of each 32-bit word and its position.

    A sum lets each process hash its own shards. Stored checkpoints depend on this exact function.
    """
    sums = np.array([sum(_sum(*part, np.shape(a)) for part in _own_parts(a)) % 2**64 for a in arrays], np.uint64)
    spread = np.array([isinstance(array, jax.Array) and not array.is_fully_addressable for array in arrays])
    if spread.any():
        everyone = np.array(multihost_utils.process_allgather(sums.view(np.uint32))).view(np.uint64)
        sums = np.where(spread, everyone.sum(axis=0), sums)
    return [f"{value:016x}" for value in sums.tolist()]


def _own_parts(array: Any) -> Iterator[tuple[np.ndarray, list[int]]]:
    """This process's pieces of an array, without replicas, each with the index of its first entry."""
    if not isinstance(array, jax.Array):
        yield np.asarray(array), [0] * np.ndim(array)
        return
    for shard in array.addressable_shards:
        if shard.replica_id == 0:
            yield np.asarray(shard.data), [index.start or 0 for index in shard.index]


def _sum(part: np.ndarray, corner: list[int], shape: tuple[int, ...]) -> int:
    flat, total = part.astype(part.dtype.newbyteorder("<"), copy=False).ravel(), 0
    width = min(flat.itemsize, 4)
    for start in range(0, flat.size, BATCH):
        entries = flat[start : start + BATCH]
        positions = np.arange(start, start + entries.size)
        if part.shape != shape:
            local = np.unravel_index(positions, part.shape)
            positions = np.ravel_multi_index(tuple(map(np.add, local, corner)), shape)
        words = entries.view(f"<u{width}").reshape(entries.size, -1)
        counters = (positions[:, None] * words.shape[1] + np.arange(1, words.shape[1] + 1)).astype(np.uint64)
        total += int(_mix(counters * np.uint64(0x9E3779B97F4A7C15) + words).sum())
    return total


def _mix(z: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser: a bijection, so that changing any one word changes the sum."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def json_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, separators=(",", ":")).encode()).hexdigest()

"""Gene expression with overlapping groups of genes."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.data._files import as_signs, finite, reading, require_arrays, rewindable

NEEDED = (
    "It takes an .npz file with X (samples x genes), two classes in y, and pathway g as the 0-based genes "
    "group_indices[group_indptr[g]:group_indptr[g + 1]]. Lin, Liu and Li use the cohort of van de Vijver et al. (2002) "
    "with MSigDB's pathways, after Jacob et al. (2009); docs/experiments.md has the sources"
)


class Pathways(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    groups: list[np.ndarray]


def read_pathways(path: Path | None) -> Pathways:
    with reading(path, NEEDED) as path, rewindable(path) as file:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is not an .npz file")
        file.seek(0)
        with np.load(file) as content:
            require_arrays(content, "X", "y", "group_indices", "group_indptr")
            X, y = finite("X", content["X"]), as_signs(content["y"])
            members, ends = (_indices(name, content[name]) for name in ("group_indices", "group_indptr"))
        if X.ndim != 2 or len(X) != len(y):
            raise ValueError(f"X has shape {X.shape} and y has {len(y)} labels")
        if min((y > 0).sum(), (y < 0).sum()) < 3:
            raise ValueError("three folds need three samples of each class")
        if not members.size or members.min() < 0 or members.max() >= X.shape[1]:
            raise ValueError(f"group_indices must hold genes from 0 to {X.shape[1] - 1}")
        if len(ends) < 2 or ends[0] or ends[-1] != len(members) or (np.diff(ends) < 0).any():
            raise ValueError(f"group_indptr must rise from 0 to {len(members)}")
        return Pathways(X, y, [np.unique(group) for group in np.split(members, ends[1:-1]) if group.size])


def _indices(name: str, values: np.ndarray) -> np.ndarray:
    if (finite(name, values) % 1).any():
        raise ValueError(f"{name} must hold whole numbers")
    return values.ravel().astype(int)

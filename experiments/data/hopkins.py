"""The Hopkins 155 motion sequences of Tron and Vidal."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy.io import loadmat

from experiments.data._files import finite, reading, require_arrays, rewindable

NEEDED = (
    "It takes the folder of Hopkins 155 (Tron and Vidal, 2007), whose *_truth.mat files hold x (3 x points x frames) "
    "and the labels s. It is published at http://www.vision.jhu.edu/data/hopkins155/"
)


def read_hopkins(path: Path | None, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Trajectories in columns, and their labels, for at most `count` files spread evenly under `path`."""
    with reading(path, NEEDED) as path:
        # Archives made on macOS hold a hidden twin of every file.
        files = sorted(path.rglob("[!.]*_truth.mat")) if path.is_dir() else [path]
        if not files:
            raise ValueError("it holds no *_truth.mat file")
    return [_sequence(files[index]) for index in np.linspace(0, len(files) - 1, min(count, len(files)), dtype=int)]


def _sequence(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with reading(path, NEEDED), rewindable(path) as file:
        content = loadmat(file, variable_names=["x", "s"])
        require_arrays(content, "x", "s")
        x, labels = finite("x", content["x"]), finite("s", content["s"]).ravel()
        if x.ndim != 3 or len(x) not in (2, 3) or x.shape[1] != len(labels):
            raise ValueError(f"x has shape {x.shape} and s has {len(labels)} labels")
        if not 1 < len(np.unique(labels)) < len(labels) or not x[:2].any():
            raise ValueError("it needs at least two motions, and more points than motions")
        return x[:2].transpose(2, 0, 1).reshape(-1, len(labels)), labels

"""A pipe, which gives each byte once and cannot seek, reads like the file."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import threading
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from experiments.data import read_svmlight
from experiments.data.classes import read_classes
from experiments.data.hopkins import read_hopkins
from experiments.data.images import read_image
from experiments.data.pathways import read_pathways

pytestmark = pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="pipes have no paths here")


@contextlib.contextmanager
def piped(content):
    """The path that a shell passes for `<(command)`."""
    reader, writer = os.pipe()

    def feed():
        with contextlib.suppress(BrokenPipeError), open(writer, "wb") as file:
            file.write(content)

    threading.Thread(target=feed, daemon=True).start()
    try:
        yield Path(f"/dev/fd/{reader}")
    finally:
        os.close(reader)


def written(save):
    save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_svmlight_loses_no_row(compress):
    with piped(compress("".join(f"{row % 2} 1:{row}\n" for row in range(4000)).encode())) as path:
        X, y = read_svmlight(path)
    assert (X.toarray().ravel().tolist(), y.tolist()) == (list(range(4000)), [0, 1] * 2000)


def test_classes():
    with piped(b"2 1:0.5\n1 2:3\n") as path:
        assert read_classes(path)[0].tolist() == [[0.5, 0], [0, 3]]


def test_hopkins():
    x = np.arange(12.0).reshape(3, 4, 1)
    with piped(written(lambda file: savemat(file, {"x": x, "s": [1, 1, 2, 2]}))) as path:
        ((X, labels),) = read_hopkins(path, 5)
    assert (X.tolist(), labels.tolist()) == (x[:2, :, 0].tolist(), [1, 1, 2, 2])


def test_pathways():
    arrays = {"X": np.eye(6), "y": [0, 1] * 3, "group_indices": [1, 5], "group_indptr": [0, 2]}
    with piped(written(lambda file: np.savez(file, **arrays))) as path:
        data = read_pathways(path)
    assert (data.X.tolist(), data.groups[0].tolist()) == (np.eye(6).tolist(), [1, 5])


@pytest.mark.parametrize("kind", ["png", "tiff"])
def test_images(kind):
    grey = np.arange(240, dtype=np.uint8).reshape(12, 20)
    with piped(written(lambda file: Image.fromarray(grey).save(file, kind))) as path:
        np.testing.assert_allclose(read_image(path, 64), grey / 255, atol=1e-9)

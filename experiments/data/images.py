"""Grey images with values from 0 to 1."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import skimage
from PIL import Image, ImageOps

from experiments.data._files import finite, reading, rewindable

PHOTOGRAPHS = ("camera", "astronaut", "brick", "grass", "gravel", "coffee", "chelsea", "text")
NEEDED = "It takes an image such as a PNG, JPEG or TIFF file. Without --data it uses scikit-image's photographs"
SHORTEST = 8


def photograph(name: str, size: int) -> np.ndarray:
    """The central square of one of scikit-image's photographs."""
    image = Image.fromarray(getattr(skimage.data, name)())
    return _resized(_grey(ImageOps.fit(image, (min(image.size),) * 2)), size)


def read_image(path: Path, size: int) -> np.ndarray:
    """An image on a white ground, upright, and shrunk until its longer side is at most `size`."""
    with reading(path, NEEDED), rewindable(path) as file, Image.open(file) as image:
        grey = _grey(ImageOps.exif_transpose(image))
        grey = _resized(grey, min(size, max(grey.shape)))
        if min(grey.shape) < SHORTEST:
            raise ValueError(f"at {grey.shape[1]} x {grey.shape[0]} pixels a side is shorter than {SHORTEST}")
        if not np.ptp(grey) > 1e-9:
            raise ValueError("it is all one shade")
        return grey


def _grey(image: Image.Image) -> np.ndarray:
    if image.mode.startswith("I;16"):
        return np.asarray(image) / 65535
    if image.mode in ("I", "F"):  # these modes have no fixed white
        values = finite("the image", image)
        values = values - min(values.min(), 0)
        return values / max(values.max(), 1)
    return skimage.color.rgb2gray(skimage.color.rgba2rgb(np.asarray(image.convert("RGBA"))))


def _resized(image: np.ndarray, size: int) -> np.ndarray:
    return skimage.transform.resize(image, [max(1, round(side * size / max(image.shape))) for side in image.shape])

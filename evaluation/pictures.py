"""The pictures of a folder as every codec gets them: 8 bits, without alpha or metadata."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image

from ..batch.folders import find_pictures
from ..formats.picture import to_8_bits
from ..formats.picture_files import read_picture
from .curves import load_each, spread


def pictures_in(
    folder: Path, limit: int | None, max_pixels: int, quiet: bool, grey: bool = False
) -> Iterable[tuple[str, np.ndarray]]:
    def load(path: Path) -> np.ndarray:
        pixels = to_8_bits(read_picture(path, max_pixels).pixels)
        return np.asarray(Image.fromarray(pixels).convert("L")) if grey else np.ascontiguousarray(pixels)

    return load_each(spread([folder] if folder.is_file() else find_pictures(folder), limit), load, folder, quiet)

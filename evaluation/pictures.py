"""Loading a folder's pictures in the form that every measured codec gets: 8 bits, without alpha or metadata."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image

from ..batch.folders import find_pictures
from ..formats.picture import to_8_bits
from ..formats.picture_files import read_picture
from .curves import evenly_spaced, load_files


def load_pictures(
    folder: Path, limit: int | None, max_pixels: int, quiet: bool, grey: bool = False
) -> Iterable[tuple[str, np.ndarray]]:
    """Yield the name and the 8-bit pixels of each picture under `folder`, which may also be a single file.

    At most `limit` are used, and any over `max_pixels` is skipped. `quiet` hides the bar, and `grey` converts to grey.
    """

    def load(path: Path) -> np.ndarray:
        """Read the picture at `path` as 8-bit pixels, in grey if that was asked for."""
        pixels = to_8_bits(read_picture(path, max_pixels).pixels)
        return np.asarray(Image.fromarray(pixels).convert("L")) if grey else np.ascontiguousarray(pixels)

    paths = [folder] if folder.is_file() else find_pictures(folder)
    return load_files(evenly_spaced(paths, limit), load, folder, quiet)

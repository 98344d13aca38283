"""A folder of training pictures, held in memory, with a part held back for validation."""

import math
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from ..base.errors import TriptychError, warn
from ..batch.folders import find_pictures
from ..formats.picture_files import read_picture

_HELD_BACK_ONE_IN = 20
_MAX_VALIDATION_FILES = 32
#: About 3 GB. Pictures from a larger folder are cut down to windows that fit.
_PIXEL_BUDGET = 1_000_000_000
_MIN_WINDOW = 512
#: Downscaled copies hide a source's JPEG grid and have the sharp detail that large originals lack.
_REDUCTIONS = (0.62, 0.38)
_MIN_REDUCED_SIDE = 300


def hold_back(files: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """Split into training and validation files, by name alone, so that every run and model holds back the same."""
    if len(files) < 2:
        return list(files), list(files)
    ranked = sorted(files, key=lambda path: zlib.crc32(path.name.encode(errors="replace")))
    count = min(math.ceil(len(files) / _HELD_BACK_ONE_IN), _MAX_VALIDATION_FILES)
    return sorted(ranked[count:]), sorted(ranked[:count])


def centre_crop(pixels: np.ndarray, side: int, multiple: int) -> np.ndarray:
    height, width = (min(side, size // multiple * multiple) for size in pixels.shape[:2])
    top, left = (pixels.shape[0] - height) // 2, (pixels.shape[1] - width) // 2
    return pixels[top : top + height, left : left + width].copy()


def random_crop(pixels: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
    top, left = (rng.integers(max(size - side, 0) + 1) for size in pixels.shape[:2])
    return pixels[top : top + side, left : left + side]


def _reduce(pixels: np.ndarray, factor: float) -> np.ndarray:
    size = round(pixels.shape[1] * factor), round(pixels.shape[0] * factor)
    return np.array(Image.fromarray(pixels).resize(size, Image.Resampling.LANCZOS))


def _read(path: Path, min_side: int) -> np.ndarray | None:
    try:
        pixels = read_picture(path).rgb8()
    except TriptychError as error:
        warn(f"skipped {error}")
        return None
    missing = [(0, max(min_side - size, 0)) for size in pixels.shape[:2]]
    return np.pad(pixels, [*missing, (0, 0)], mode="symmetric")


class PictureSet:
    """`uint8` RGB pictures, each at least `side` pixels each way; smaller ones are mirrored out to that."""

    def __init__(
        self, folder: Path, side: int, seed: int, select: Callable[[list[Path]], list[Path]] | None = None
    ) -> None:
        self.side = side
        rng = np.random.default_rng(seed)
        files, held_back = hold_back(find_pictures(folder))
        files = select(files) if select else files
        budget = _PIXEL_BUDGET // (1 + len(_REDUCTIONS))
        if len(files) > (most := budget // _MIN_WINDOW**2):
            warn(f"{folder}: only {most} of {len(files)} pictures fit in memory; another --seed draws others")
            files = [files[index] for index in rng.permutation(len(files))[:most]]
        self.pictures: list[np.ndarray] = []
        for path in files:
            if (pixels := _read(path, side)) is not None:
                factors = [
                    factor for factor in _REDUCTIONS if factor * min(pixels.shape[:2]) >= max(side, _MIN_REDUCED_SIDE)
                ]
                window = max(side, math.isqrt(budget // len(files)))
                copies = [pixels, *(_reduce(pixels, factor) for factor in factors)]
                self.pictures += [random_crop(copy, window, rng).copy() for copy in copies]
        self.validation = [
            self._for_validation(pixels) for path in held_back if (pixels := _read(path, side)) is not None
        ]
        if not self.pictures or not self.validation:
            raise TriptychError("it holds no pictures that can be read", "name a folder of photographs", folder)
        # By the square root of the area: large pictures hold more, but are no more varied.
        weights = np.sqrt([pixels.size for pixels in self.pictures])
        self._weights = weights / weights.sum()

    def _for_validation(self, pixels: np.ndarray) -> np.ndarray:
        factor = max(_MIN_WINDOW * 1.25, self.side) / min(pixels.shape[:2])
        return centre_crop(_reduce(pixels, factor) if factor < 1 else pixels, max(_MIN_WINDOW, self.side), 16)

    def crop(self, rng: np.random.Generator) -> np.ndarray:
        """A square, mirrored at random and now and then transposed."""
        pixels = random_crop(self.pictures[rng.choice(len(self.pictures), p=self._weights)], self.side, rng)
        pixels = pixels[:, :: rng.choice([-1, 1])]
        return np.ascontiguousarray(pixels.transpose(1, 0, 2) if rng.random() < 0.3 else pixels)

    def busy_crop(self, rng: np.random.Generator) -> np.ndarray:
        """A crop that leans towards detail, since an empty one teaches little."""
        if rng.random() < 0.25:
            return self.crop(rng)
        crops = self.crop(rng), self.crop(rng)
        return max(crops, key=lambda crop: np.abs(np.diff(crop[::4, :, 1].astype(np.int16))).mean())

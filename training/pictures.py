"""A folder of training pictures, held in memory, with a part held back for validation."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from ..base.errors import TriptychError, warn
from ..batch.folders import find_pictures
from ..formats.picture_files import read_picture

#: One file in this many is held back for validation, up to a maximum.
_VALIDATION_ONE_IN = 20
_MAX_VALIDATION_FILES = 32
#: A validation picture is shrunk until its shorter side is this long, and then cropped to a square.
_VALIDATION_SHORT_SIDE = 640
_VALIDATION_CROP_SIDE = 512
_VALIDATION_SIDE_MULTIPLE = 16
#: About 3 GB. Pictures from a larger folder are cut down to windows that fit, with sides of at least `_MIN_WINDOW`.
_PIXEL_BUDGET = 1_000_000_000
_MIN_WINDOW = 512
#: Downscaled copies hide a source's JPEG grid and have the sharp detail that large originals lack.
_DOWNSCALE_FACTORS = (0.62, 0.38)
_MIN_DOWNSCALED_SIDE = 300
_TRANSPOSED_SHARE = 0.3
#: The share of the crops from `detailed_crop` that are taken as they come.
_UNSELECTED_SHARE = 0.25


def split_for_validation(files: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """Split `files` into those for training and those for validation. A single file serves as both.

    The split depends on the names alone, so that every run and every model holds back the same files.
    """
    if len(files) < 2:
        return list(files), list(files)
    ranked = sorted(files, key=lambda path: zlib.crc32(path.name.encode(errors="replace")))
    validation_count = min(math.ceil(len(files) / _VALIDATION_ONE_IN), _MAX_VALIDATION_FILES)
    return sorted(ranked[validation_count:]), sorted(ranked[:validation_count])


def centre_crop(pixels: np.ndarray, side: int, multiple: int) -> np.ndarray:
    """Copy the central square of `side` pixels. Where the picture is smaller, its side is cut to a `multiple`."""
    height, width = (min(side, size // multiple * multiple) for size in pixels.shape[:2])
    top, left = (pixels.shape[0] - height) // 2, (pixels.shape[1] - width) // 2
    return pixels[top : top + height, left : left + width].copy()


def random_crop(pixels: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
    """Return a view of a square of `side` pixels at a random place, or of less where the picture is smaller."""
    top, left = (rng.integers(max(size - side, 0) + 1) for size in pixels.shape[:2])
    return pixels[top : top + side, left : left + side]


def _downscale(pixels: np.ndarray, factor: float) -> np.ndarray:
    """Resize a `uint8` picture to `factor` times its height and width, with a Lanczos filter."""
    size = round(pixels.shape[1] * factor), round(pixels.shape[0] * factor)
    return np.array(Image.fromarray(pixels).resize(size, Image.Resampling.LANCZOS))


def _read_pictures(files: Sequence[Path], min_side: int) -> Iterator[np.ndarray]:
    """Yield each of `files` as `uint8` RGB, extended by mirroring to at least `min_side` pixels each way.

    A file that cannot be read is skipped with a warning.
    """
    for path in files:
        try:
            pixels = read_picture(path).rgb8()
        except TriptychError as error:
            warn(f"skipped {error}")
            continue
        padding = [(0, max(min_side - size, 0)) for size in pixels.shape[:2]]
        yield np.pad(pixels, [*padding, (0, 0)], mode="symmetric")


def _with_downscaled_copies(pixels: np.ndarray, min_side: int) -> list[np.ndarray]:
    """List a picture and its downscaled copies, leaving out copies with a side under `min_side` pixels."""
    short_side = min(pixels.shape[:2])
    return [pixels, *(_downscale(pixels, factor) for factor in _DOWNSCALE_FACTORS if factor * short_side >= min_side)]


def _validation_crop(pixels: np.ndarray, min_side: int) -> np.ndarray:
    """Shrink a large picture, but not under `min_side` pixels, and return its central square for validation."""
    factor = max(_VALIDATION_SHORT_SIDE, min_side) / min(pixels.shape[:2])
    if factor < 1:
        pixels = _downscale(pixels, factor)
    return centre_crop(pixels, max(_VALIDATION_CROP_SIDE, min_side), _VALIDATION_SIDE_MULTIPLE)


def _detail(pixels: np.ndarray) -> float:
    """Measure the detail in an RGB picture: the mean absolute step between neighbouring greens, in every fourth row."""
    return np.abs(np.diff(pixels[::4, :, 1].astype(np.int16))).mean()


class PictureSet:
    """The pictures of a folder, in memory as `uint8` RGB, from which random training crops are drawn."""

    def __init__(
        self, folder: Path, side: int, seed: int, select: Callable[[list[Path]], list[Path]] | None = None
    ) -> None:
        """Load the pictures in `folder`, for square crops of `side` pixels. Smaller ones are extended by mirroring.

        `seed` chooses the files and windows to keep if not everything fits in memory. `select` filters the list of
        training files, and leaves those for validation alone.
        """
        self.side = side
        rng = np.random.default_rng(seed)
        files, validation_files = split_for_validation(find_pictures(folder))
        if select:
            files = select(files)
        budget_per_scale = _PIXEL_BUDGET // (1 + len(_DOWNSCALE_FACTORS))
        max_files = budget_per_scale // _MIN_WINDOW**2
        if len(files) > max_files:
            warn(f"{folder}: only {max_files} of {len(files)} pictures fit in memory; another --seed draws others")
            files = [files[index] for index in rng.permutation(len(files))[:max_files]]

        self.pictures: list[np.ndarray] = []
        for pixels in _read_pictures(files, side):
            window = max(side, math.isqrt(budget_per_scale // len(files)))
            copies = _with_downscaled_copies(pixels, max(side, _MIN_DOWNSCALED_SIDE))
            self.pictures += [random_crop(copy, window, rng).copy() for copy in copies]
        self.validation = [_validation_crop(pixels, side) for pixels in _read_pictures(validation_files, side)]
        if not self.pictures or not self.validation:
            raise TriptychError("it holds no pictures that can be read", "name a folder of photographs", folder)
        # By the square root of the area: large pictures hold more, but are no more varied.
        weights = np.sqrt([pixels.size for pixels in self.pictures])
        self._probabilities = weights / weights.sum()

    def crop(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a square crop (side, side, 3) from a random picture, and mirror and transpose it at random."""
        picture = self.pictures[rng.choice(len(self.pictures), p=self._probabilities)]
        pixels = random_crop(picture, self.side, rng)
        pixels = pixels[:, :: rng.choice([-1, 1])]
        if rng.random() < _TRANSPOSED_SHARE:
            pixels = pixels.transpose(1, 0, 2)
        return np.ascontiguousarray(pixels)

    def detailed_crop(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a random crop that is usually the more detailed of two, since an empty crop teaches little."""
        if rng.random() < _UNSELECTED_SHARE:
            return self.crop(rng)
        return max(self.crop(rng), self.crop(rng), key=_detail)

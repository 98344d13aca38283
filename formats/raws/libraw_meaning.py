"""What a camera's raw means to LibRaw, which develops it by rules of its own and knows nothing of our DNG."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import libraw, meaning
from .meaning import WINDOW, Meaning, Tolerance, patch_positions, small_rendering
from .sensor import clipping_level, smallest_cell
from .tags import COLOUR_CODES

#: A multiple of every mosaic's period, so that the pattern is asked for at another place than the reader's.
_FAR = 48
#: At half size LibRaw takes only some of an X-Trans sensor's samples, which shows at edges and points of light.
_TOLERANCES = {
    meaning.WHITE: Tolerance(0.005),
    meaning.BALANCE: Tolerance(0.002),
    meaning.MATRIX: Tolerance(absolute=0.001),
    meaning.RENDERING: Tolerance(0.03, 0.004, outliers=0.2),
}


@dataclass(frozen=True)
class Developed:
    """LibRaw's rendering, and what the handle no longer says once it has made one."""

    sizes: Any
    colours: int
    #: LibRaw's colour numbers over a window; zeros if there is no mosaic.
    sites: np.ndarray
    samples: np.ndarray
    pixels: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, handle: Any) -> "Developed":
        mosaic = libraw.is_mosaic(handle)
        sites = libraw.site_colours(handle, _FAR, _FAR, _FAR) if mosaic else np.zeros((_FAR, _FAR), int)
        return cls(handle.sizes, handle.num_colors, sites, handle.raw_image_visible, *libraw.develop(handle))

    @property
    def is_bayer(self) -> bool:
        return self.colours == 3 and bool(self.sites.any()) and np.array_equal(self.sites[2:, 2:], self.sites[:-2, :-2])

    @property
    def mends_zeros(self) -> bool:
        """Whether LibRaw took zeros for dead pixels: it then shows light at red sites that have none."""
        if not self.is_bayer or self.sizes.pixel_aspect != 1:
            return False
        row, column = np.argwhere(self.sites[:2, :2] == 0)[0]
        red = self.samples[row::2, column::2][: self.pixels.shape[0], : self.pixels.shape[1]]
        return red.min() == 0 and bool(self.pixels[: red.shape[0], : red.shape[1], 0][red == 0].any())


def _rendering(developed: Developed, span: float) -> np.ndarray:
    """`span` is the range from black to white, as a share of the one that LibRaw rendered with."""
    size, pixels, gains = developed.samples.shape[:2], developed.pixels, developed.gains
    # A mosaic is rendered at half size, and pixels that are not square are stretched.
    rows, columns = (patch_positions(size[axis]) * pixels.shape[axis] // size[axis] for axis in (0, 1))
    light = pixels[np.ix_(rows, columns)][..., : len(gains)] / (65535 * span * gains)
    return small_rendering(light.clip(0, 1) * gains / gains[min(1, len(gains) - 1)], np.ones(light.shape, bool))


def _white(handle: Any, developed: Developed, planes: np.ndarray, nominal: int) -> int:
    """The lowest that anything speaks for. It is worked out apart from the reader's on purpose."""
    black = max(handle.black_level_per_channel)
    levels = set(handle.camera_white_level_per_channel or ()) - {int(nominal / libraw.NIKON_GUESS)}
    if min(levels, default=nominal) - black <= libraw.LOWEST_WHITE * (nominal - black):
        levels = set()
    return min([*levels, clipping_level(developed.samples, smallest_cell(planes), black, nominal)])


def meaning_by_libraw(handle: Any, developed: Developed) -> Meaning:
    sizes, colours, samples = developed.sizes, developed.colours, developed.samples
    sites, blacks = developed.sites[:WINDOW, :WINDOW], np.array(handle.black_level_per_channel)
    planes, nominal = np.where(developed.sites == colours, 1, developed.sites), min(handle.white_level, 65535)
    white = _white(handle, developed, planes, nominal) if samples.ndim == 2 else nominal
    channels = colours if samples.ndim == 3 else 1
    facts: dict[str, Any] = {
        meaning.SIZE: (sizes.height, sizes.width, channels),
        meaning.ORIENTATION: libraw.orientation(sizes),
        meaning.PATTERN: None,
        meaning.WHITE: np.full(channels, white),
    }
    if sites.any():
        codes = np.array([COLOUR_CODES[letter] for letter in handle.color_desc.decode()[:colours]])
        facts[meaning.PATTERN] = codes[planes[:WINDOW, :WINDOW]]
    if (sites[:, 2:] != sites[:, :-2]).any():  # X-Trans, of whose levels only the rendering tells.
        facts[meaning.LOWEST_BLACK] = np.array(blacks.min())
    else:
        facts[meaning.BLACK] = (
            blacks[sites][..., None] if channels == 1 else np.tile(blacks[:channels], (WINDOW, WINDOW, 1))
        )
    if libraw.has_white_balance(handle):
        facts[meaning.BALANCE] = developed.gains[1] / developed.gains
    if colours > 1 and handle.rgb_xyz_matrix.any():
        facts[meaning.MATRIX] = handle.rgb_xyz_matrix[:colours].ravel()
    if developed.mends_zeros:
        facts[meaning.DEAD_ZEROS] = True
    facts[meaning.RENDERING] = _rendering(developed, (white - blacks.min()) / (nominal - blacks.min()))
    return Meaning(facts, _TOLERANCES)

"""What a camera's raw means to LibRaw, which renders it by rules of its own and knows nothing of our DNG."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from . import libraw, meaning
from .meaning import WINDOW, Meaning, Tolerance, patch_positions, small_rendering
from .sensor import MAX_SAMPLE, clipping_level, smallest_cell
from .tags import COLOUR_CODES

#: The row, column and side of the square in which the pattern is read. This is a multiple of every mosaic's period,
#: so it must show the same pattern as the top left corner, where `from_camera` reads it.
_PATTERN_SQUARE = 48
_TOLERANCES = {
    meaning.WHITE: Tolerance(relative=0.005),
    meaning.BALANCE: Tolerance(relative=0.002),
    meaning.MATRIX: Tolerance(absolute=0.001),
    # At half size LibRaw takes only some of an X-Trans sensor's samples, which shows at edges and points of light.
    meaning.RENDERING: Tolerance(relative=0.03, absolute=0.004, outlier_share=0.2),
}
_RED = 0


@dataclass(frozen=True)
class LibRawRendering:
    """LibRaw's linear rendering of a raw, with the facts that rawpy's handle no longer gives once it has rendered."""

    #: rawpy's `ImageSizes`.
    sizes: Any
    colour_count: int
    #: LibRaw's colour numbers over a square of the mosaic; zeros if there is no mosaic.
    sites: np.ndarray
    #: The visible raw samples.
    samples: np.ndarray
    #: The rendering in the camera's colours, at half size for a mosaic.
    pixels: np.ndarray
    #: The white balance gain that LibRaw applied to each colour.
    gains: np.ndarray

    @classmethod
    def render(cls, handle: Any) -> "LibRawRendering":
        """Note the sizes, pattern and samples of the raw in rawpy's `handle`, and then render it."""
        if libraw.is_mosaic(handle):
            sites = libraw.site_colours(handle, top=_PATTERN_SQUARE, left=_PATTERN_SQUARE, side=_PATTERN_SQUARE)
        else:
            sites = np.zeros((_PATTERN_SQUARE, _PATTERN_SQUARE), int)
        sizes = handle.sizes
        colour_count = handle.num_colors
        samples = handle.raw_image_visible
        pixels, gains = libraw.render_camera_colours(handle)
        return cls(sizes, colour_count, sites, samples, pixels, gains)

    @property
    def is_bayer(self) -> bool:
        """Whether the sensor is a mosaic of three colours, with a cell of 2 x 2."""
        is_mosaic = bool(self.sites.any())
        return self.colour_count == 3 and is_mosaic and np.array_equal(self.sites[2:, 2:], self.sites[:-2, :-2])

    @property
    def interpolates_zeros(self) -> bool:
        """Whether LibRaw took samples of zero for dead pixels. It then shows light at red sites that have none."""
        if not self.is_bayer or self.sizes.pixel_aspect != 1:
            return False
        row, column = np.argwhere(self.sites[:2, :2] == _RED)[0]
        red_samples = self.samples[row::2, column::2][: self.pixels.shape[0], : self.pixels.shape[1]]
        red_pixels = self.pixels[: red_samples.shape[0], : red_samples.shape[1], _RED]
        return red_samples.min() == 0 and bool(red_pixels[red_samples == 0].any())


def _reduce_rendering(rendering: LibRawRendering, range_share: float) -> np.ndarray:
    """Reduce LibRaw's `rendering` to the few white-balanced pixels by which meanings are compared.

    `range_share` is the true range from black to white, over the nominal range that LibRaw rendered with.
    """
    size = rendering.samples.shape[:2]
    pixels = rendering.pixels
    gains = rendering.gains
    # A mosaic is rendered at half size, and pixels that are not square are stretched.
    rows, columns = (patch_positions(size[axis]) * pixels.shape[axis] // size[axis] for axis in (0, 1))
    light = pixels[np.ix_(rows, columns)][..., : len(gains)] / (MAX_SAMPLE * range_share * gains)
    green_gain = gains[1] if len(gains) > 1 else gains[0]
    return small_rendering(light.clip(0, 1) * gains / green_gain, np.ones(light.shape, bool))


def _white_level(handle: Any, samples: np.ndarray, site_colours: np.ndarray, nominal_white: int) -> int:
    """Return the lowest white level for which there is evidence: the camera's word, or clipping in the mosaic.

    `handle` is rawpy's, `site_colours` has the colours of a square of the mosaic `samples`, and `nominal_white` is
    LibRaw's level. This is worked out apart from the level in `from_camera`, since it serves to check that.
    """
    black = max(handle.black_level_per_channel)
    libraws_guess = int(nominal_white / libraw.NIKON_WHITE_DIVISOR)
    stated = set(handle.camera_white_level_per_channel or ()) - {libraws_guess}
    is_too_low = min(stated, default=nominal_white) - black <= libraw.MIN_WHITE_SHARE * (nominal_white - black)
    if is_too_low:
        stated = set()
    return min([*stated, clipping_level(samples, smallest_cell(site_colours), black, nominal_white)])


def _black_facts(blacks: np.ndarray, sites: np.ndarray, channels: int) -> dict[str, Any]:
    """Return the black levels of a raw with `channels` samples in each pixel, as facts for a `Meaning`.

    `blacks` has a level for each of LibRaw's colour numbers, and `sites` has those numbers over the compared window.
    """
    if not libraw.has_period_of_two(sites):  # rawpy gives only the lowest level of X-Trans. The rest show in rendering.
        return {meaning.LOWEST_BLACK: np.array(blacks.min())}
    if channels == 1:
        return {meaning.BLACK: blacks[sites][..., None]}
    return {meaning.BLACK: np.tile(blacks[:channels], (WINDOW, WINDOW, 1))}


def meaning_by_libraw(handle: Any, rendering: LibRawRendering) -> Meaning:
    """Gather the facts about a camera's raw that its DNG must repeat, from rawpy's `handle` and its `rendering`."""
    colour_count = rendering.colour_count
    samples = rendering.samples
    sites = rendering.sites[:WINDOW, :WINDOW]
    site_colours = libraw.merge_greens(rendering.sites, colour_count)
    blacks = np.array(handle.black_level_per_channel)
    nominal_white = min(handle.white_level, MAX_SAMPLE)
    white = _white_level(handle, samples, site_colours, nominal_white) if samples.ndim == 2 else nominal_white
    channels = colour_count if samples.ndim == 3 else 1
    facts: dict[str, Any] = {
        meaning.SIZE: (rendering.sizes.height, rendering.sizes.width, channels),
        meaning.ORIENTATION: libraw.exif_orientation(rendering.sizes),
        meaning.PATTERN: None,
        meaning.WHITE: np.full(channels, white),
    }
    if sites.any():
        codes = np.array([COLOUR_CODES[letter] for letter in handle.color_desc.decode()[:colour_count]])
        facts[meaning.PATTERN] = codes[site_colours[:WINDOW, :WINDOW]]
    facts |= _black_facts(blacks, sites, channels)
    if libraw.has_white_balance(handle):
        facts[meaning.BALANCE] = rendering.gains[1] / rendering.gains
    if colour_count > 1 and handle.rgb_xyz_matrix.any():
        facts[meaning.MATRIX] = handle.rgb_xyz_matrix[:colour_count].ravel()
    if rendering.interpolates_zeros:
        facts[meaning.DEAD_ZEROS] = True
    range_share = (white - blacks.min()) / (nominal_white - blacks.min())
    facts[meaning.RENDERING] = _reduce_rendering(rendering, range_share)
    return Meaning(facts, _TOLERANCES)

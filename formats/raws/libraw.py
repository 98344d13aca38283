"""LibRaw, through rawpy. Only reading a raw imports this; decoding a sidecar does not."""

import io
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import rawpy

from ...base.errors import TriptychError
from .sensor import X_TRANS

#: The power and the toe's slope of sRGB's transfer curve, in the form that rawpy takes.
SRGB_GAMMA = (2.4, 12.92)
#: Nikons state no white level. LibRaw reports its nominal level divided by this, which would clip real highlights.
NIKON_WHITE_DIVISOR = 1.07
#: A stated white level below this share of the range is meant for samples of more or fewer bits.
MIN_WHITE_SHARE = 0.4

#: LibRaw's X-Trans demosaicing fails on a picture whose side is less than this, the side of its tiles.
_X_TRANS_TILE_SIDE = 512
#: The EXIF orientation for each value of LibRaw's `flip`.
_ORIENTATION_BY_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)
_GREEN = 1
#: rawpy's options for a 16-bit rendering in linear light, at half size and not rotated.
_LINEAR_OPTIONS = {"half_size": True, "user_flip": 0, "gamma": (1, 1), "no_auto_bright": True, "output_bps": 16}


@contextmanager
def open_raw(data: bytes, frame: int = 0) -> Iterator[Any]:
    """Open the raw file `data` in LibRaw, and yield rawpy's handle. LibRaw's errors become `TriptychError`.

    `frame` chooses among the exposures of a file that has several. Arrays from the handle are freed when it closes.
    """
    try:
        with rawpy.RawPy() as handle:
            handle.set_unpack_params(shot_select=frame)
            handle.open_buffer(io.BytesIO(data))
            yield handle
    except rawpy.LibRawError as error:
        reason = error.args[0].decode() if isinstance(error.args[0], bytes) else error.args[0]
        remedy = "pass a whole camera raw; one that is too new for LibRaw can be converted to DNG first"
        raise TriptychError(f"LibRaw cannot read it ({reason})", remedy) from error


def has_frame(data: bytes, frame: int) -> bool:
    """Tell whether LibRaw finds exposure number `frame` in the raw file `data`.

    For frame 0 it is enough that LibRaw recognises the file. Any later frame must also unpack.
    """
    try:
        with open_raw(data, frame) as handle:
            if frame:
                handle.unpack()
    except TriptychError:
        return False
    return True


def is_mosaic(handle: Any) -> bool:
    """Tell whether the raw in rawpy's `handle` has a colour filter array, and is not monochrome or full colour."""
    return handle.raw_type == rawpy.RawType.Flat and handle.num_colors > 1


def site_colours(handle: Any, top: int, left: int, side: int) -> np.ndarray:
    """Return LibRaw's colour numbers, which tell the two greens apart, for a square of `side` by `side` sites.

    The square starts at row `top` and column `left` of the visible mosaic in rawpy's `handle`. rawpy's own arrays of
    colours start in the margin, where LibRaw reads outside its table for X-Trans.
    """
    top += handle.sizes.top_margin
    left += handle.sizes.left_margin
    sites = itertools.product(range(top, top + side), range(left, left + side))
    return np.array([handle.raw_color(row, column) for row, column in sites]).reshape(side, side)


def merge_greens(sites: np.ndarray, colour_count: int) -> np.ndarray:
    """Give both greens the number 1 in `sites`, an array of LibRaw's colour numbers.

    LibRaw numbers a Bayer sensor's second green after its `colour_count` real colours.
    """
    return np.where(sites == colour_count, _GREEN, sites)


def has_period_of_two(sites: np.ndarray) -> bool:
    """Tell whether the colour numbers `sites` repeat every two columns, as Bayer's do and those of X-Trans do not."""
    return bool((sites[:, 2:] == sites[:, :-2]).all())


def exif_orientation(sizes: Any) -> int:
    """Return the EXIF orientation, from 1 to 8, that rawpy's `ImageSizes` states."""
    return _ORIENTATION_BY_FLIP[sizes.flip & 7]


def has_white_balance(handle: Any) -> bool:
    """Tell whether the raw in rawpy's `handle` is in colour, and LibRaw has read the camera's gain for each colour."""
    return min(handle.camera_whitebalance[: handle.num_colors]) > 0 and handle.num_colors > 1


def render_camera_colours(handle: Any) -> tuple[np.ndarray, np.ndarray]:
    """Render the raw in rawpy's `handle` in linear light, white-balanced but with no colour matrix.

    Return the 16-bit pixels, at half size for a mosaic, and the gain that LibRaw applied to each colour. White is at
    65535 in the colour with the largest gain. The gains are the camera's, unless LibRaw knows that the samples hold
    those already. Rendering changes `handle.sizes`.
    """
    balance = {"use_camera_wb": True} if has_white_balance(handle) else {"user_wb": [1.0] * 4}
    colours = handle.num_colors
    pixels = handle.postprocess(
        output_color=rawpy.ColorSpace.raw,
        highlight_mode=rawpy.HighlightMode.Ignore,
        adjust_maximum_thr=0,
        **balance | _LINEAR_OPTIONS,
    )
    return pixels, np.array(handle.auto_whitebalance[:colours])


def camera_and_srgb_pixels(handle: Any) -> tuple[np.ndarray, np.ndarray]:
    """Render the raw in rawpy's `handle` without and with LibRaw's colour matrix, linear and balanced for daylight.

    Return the same subset of the pixels from each rendering, as (count, 3), from 0 to 65535.
    """
    camera, srgb = (
        handle.postprocess(output_color=space, **_LINEAR_OPTIONS)[::3, ::3].reshape(-1, 3).astype(np.float64)
        for space in (rawpy.ColorSpace.raw, rawpy.ColorSpace.sRGB)
    )
    return camera, srgb


def render(data: bytes, **options: Any) -> np.ndarray:
    """Render the raw file `data` as sRGB (height, width, 3), with the camera's white balance and not rotated.

    `options` are passed to rawpy's `postprocess`, and replace those defaults.
    """
    with open_raw(data) as handle:
        is_small = min(handle.sizes.height, handle.sizes.width) < _X_TRANS_TILE_SIDE
        if is_small and is_mosaic(handle) and not has_period_of_two(site_colours(handle, 0, 0, len(X_TRANS))):
            options["demosaic_algorithm"] = rawpy.DemosaicAlgorithm.VNG
        defaults = {"use_camera_wb": True, "user_flip": 0, "gamma": SRGB_GAMMA}
        pixels = handle.postprocess(**defaults | options)
    return pixels.repeat(3, 2) if pixels.shape[2] == 1 else pixels

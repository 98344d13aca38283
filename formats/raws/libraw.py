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

SRGB_GAMMA = (2.4, 12.92)
#: LibRaw's own X-Trans demosaicing fails on less than one tile.
_X_TRANS_TILE = 512
_ORIENTATION_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)
#: Nikons state no white level. LibRaw gives its own divided by this, which would clip highlights that are there.
NIKON_GUESS = 1.07
#: A stated white level below this share of the range is meant for samples of more or fewer bits.
LOWEST_WHITE = 0.4
_PLAIN = {"half_size": True, "user_flip": 0, "gamma": (1, 1), "no_auto_bright": True, "output_bps": 16}


@contextmanager
def opened(data: bytes, frame: int = 0) -> Iterator[Any]:
    """rawpy's handle. Its arrays die with it."""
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
    """Whether LibRaw knows the file, and can unpack any frame but the first that is asked for."""
    try:
        with opened(data, frame) as handle:
            if frame:
                handle.unpack()
    except TriptychError:
        return False
    return True


def is_mosaic(handle: Any) -> bool:
    return handle.raw_type == rawpy.RawType.Flat and handle.num_colors > 1


def site_colours(handle: Any, top: int, left: int, side: int) -> np.ndarray:
    """A square of the visible mosaic, in LibRaw's numbering, which tells the two greens apart.

    rawpy's own arrays of colours start in the margin, where LibRaw reads outside its table for X-Trans.
    """
    top, left = top + handle.sizes.top_margin, left + handle.sizes.left_margin
    sites = itertools.product(range(top, top + side), range(left, left + side))
    return np.array([handle.raw_color(*site) for site in sites]).reshape(side, side)


def orientation(sizes: Any) -> int:
    return _ORIENTATION_OF_FLIP[sizes.flip & 7]


def has_white_balance(handle: Any) -> bool:
    return min(handle.camera_whitebalance[: handle.num_colors]) > 0 and handle.num_colors > 1


def develop(handle: Any) -> tuple[np.ndarray, np.ndarray]:
    """The camera's own colours at half size, with white at 65535 in the strongest, and the gains that LibRaw applied.

    These are the camera's gains, unless LibRaw knows that the samples hold them already. This changes `handle.sizes`.
    """
    balance = {"use_camera_wb": True} if has_white_balance(handle) else {"user_wb": [1.0] * 4}
    colours = handle.num_colors
    pixels = handle.postprocess(
        output_color=rawpy.ColorSpace.raw,
        highlight_mode=rawpy.HighlightMode.Ignore,
        adjust_maximum_thr=0,
        **balance | _PLAIN,
    )
    return pixels, np.array(handle.auto_whitebalance[:colours])


def camera_and_srgb(handle: Any) -> tuple[np.ndarray, np.ndarray]:
    """Some pixels (count, 3) in daylight balance, before and after LibRaw's colour matrix."""
    camera, srgb = (
        handle.postprocess(output_color=space, **_PLAIN)[::3, ::3].reshape(-1, 3).astype(np.float64)
        for space in (rawpy.ColorSpace.raw, rawpy.ColorSpace.sRGB)
    )
    return camera, srgb


def render(data: bytes, **options: Any) -> np.ndarray:
    with opened(data) as handle:
        small = min(handle.sizes.height, handle.sizes.width) < _X_TRANS_TILE
        if small and is_mosaic(handle):
            sites = site_colours(handle, 0, 0, len(X_TRANS))
            if (sites[:, 2:] != sites[:, :-2]).any():
                options["demosaic_algorithm"] = rawpy.DemosaicAlgorithm.VNG
        pixels = handle.postprocess(**{"use_camera_wb": True, "user_flip": 0, "gamma": SRGB_GAMMA} | options)
    return pixels.repeat(3, 2) if pixels.shape[2] == 1 else pixels

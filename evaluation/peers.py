"""The peers: the standard picture codecs that slic and smoe are measured against."""

import io
from functools import partial
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image

from .curves import CodecUnderTest


def _pillow_round_trip(pixels: np.ndarray, file_format: str, **options: Any) -> tuple[int, np.ndarray]:
    """Save 8-bit `pixels` in Pillow's `file_format` with its `options`. Return the size and the decoded pixels."""
    image = Image.fromarray(pixels)
    stream = io.BytesIO()
    image.save(stream, file_format, **options)
    return len(stream.getvalue()), np.asarray(Image.open(stream).convert(image.mode))


def _round_trip_at_quality(
    pixels: np.ndarray, quality: float, file_format: str, **options: Any
) -> tuple[int, np.ndarray]:
    """Code 8-bit `pixels` in Pillow's `file_format` at `quality`, 0 to 100. Return the size and the decoded pixels."""
    return _pillow_round_trip(pixels, file_format, quality=round(quality), **options)


def _avif_round_trip(pixels: np.ndarray, quality: float, tune: str = "psnr") -> tuple[int, np.ndarray]:
    """Code 8-bit `pixels` as AVIF without chroma subsampling, and return the size in bytes and the decoded pixels.

    `quality` is from 0 to 100, and `tune` names the metric that libaom optimises.
    """
    subsampling = "4:4:4" if pixels.ndim == 3 else "4:0:0"
    return _round_trip_at_quality(pixels, quality, "AVIF", speed=6, subsampling=subsampling, advanced={"tune": tune})


def _jpeg_xl_round_trip(pixels: np.ndarray, distance: float) -> tuple[int, np.ndarray]:
    """Code `pixels` as JPEG XL at a Butteraugli `distance`, and return the size in bytes and the decoded pixels."""
    data = imagecodecs.jpegxl_encode(pixels, distance=distance, effort=7, lossless=False, usecontainer=False)
    return len(data), imagecodecs.jpegxl_decode(data)


def _jpeg_2000_round_trip(pixels: np.ndarray, bpp: float) -> tuple[int, np.ndarray]:
    """Code 8-bit `pixels` as JPEG 2000 at about `bpp`, and return the size in bytes and the decoded pixels."""
    compression_ratio = 8 * np.atleast_3d(pixels).shape[2] / bpp
    options = {"irreversible": True, "no_jp2": True, "mct": int(pixels.ndim == 3)}
    return _pillow_round_trip(pixels, "JPEG2000", quality_mode="rates", quality_layers=[compression_ratio], **options)


#: The peers, by the names that `--peer` takes.
PEERS = {
    "avif": CodecUnderTest(_avif_round_trip, (15, 28, 42, 56, 70, 85)),
    "avif-iq": CodecUnderTest(partial(_avif_round_trip, tune="iq"), (30, 48, 66, 85)),
    "avif-default": CodecUnderTest(partial(_round_trip_at_quality, file_format="AVIF"), (15, 28, 42, 56, 70, 85)),
    "jpeg": CodecUnderTest(
        partial(_round_trip_at_quality, file_format="JPEG", optimize=True), (5, 12, 25, 50, 75, 90, 96)
    ),
    "jpeg2000": CodecUnderTest(_jpeg_2000_round_trip, (0.05, 0.08, 0.14, 0.25, 0.5, 1, 2), settings_are_rates=True),
    "jpegxl": CodecUnderTest(_jpeg_xl_round_trip, (16, 9, 5, 2.8, 1.5, 0.8, 0.4)),
    "webp": CodecUnderTest(partial(_round_trip_at_quality, file_format="WEBP", method=4), (0, 8, 25, 50, 75, 88, 96)),
}

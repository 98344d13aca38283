"""The codecs that ours are measured against, each as a round trip over `uint8` pixels."""

import io
from functools import partial
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image

from .curves import Contender


def through_pillow(pixels: np.ndarray, kind: str, **options: Any) -> tuple[int, np.ndarray]:
    image, stream = Image.fromarray(pixels), io.BytesIO()
    image.save(stream, kind, **options)
    return len(stream.getvalue()), np.asarray(Image.open(stream).convert(image.mode))


def _by_quality(pixels: np.ndarray, quality: float, kind: str, **options: Any) -> tuple[int, np.ndarray]:
    return through_pillow(pixels, kind, quality=round(quality), **options)


def _avif(pixels: np.ndarray, quality: float, tune: str = "psnr") -> tuple[int, np.ndarray]:
    subsampling = "4:4:4" if pixels.ndim == 3 else "4:0:0"
    return _by_quality(pixels, quality, "AVIF", speed=6, subsampling=subsampling, advanced={"tune": tune})


def _jpeg_xl(pixels: np.ndarray, distance: float) -> tuple[int, np.ndarray]:
    data = imagecodecs.jpegxl_encode(pixels, distance=distance, effort=7, lossless=False, usecontainer=False)
    return len(data), imagecodecs.jpegxl_decode(data)


def _jpeg_2000(pixels: np.ndarray, bpp: float) -> tuple[int, np.ndarray]:
    ratio = 8 * np.atleast_3d(pixels).shape[2] / bpp
    options = {"irreversible": True, "no_jp2": True, "mct": int(pixels.ndim == 3)}
    return through_pillow(pixels, "JPEG2000", quality_mode="rates", quality_layers=[ratio], **options)


PEERS = {
    "avif": Contender(_avif, (15, 28, 42, 56, 70, 85)),
    "avif-iq": Contender(partial(_avif, tune="iq"), (30, 48, 66, 85)),
    "avif-default": Contender(partial(_by_quality, kind="AVIF"), (15, 28, 42, 56, 70, 85)),
    "jpeg": Contender(partial(_by_quality, kind="JPEG", optimize=True), (5, 12, 25, 50, 75, 90, 96)),
    "jpeg2000": Contender(_jpeg_2000, (0.05, 0.08, 0.14, 0.25, 0.5, 1, 2), by_rate=True),
    "jpegxl": Contender(_jpeg_xl, (16, 9, 5, 2.8, 1.5, 0.8, 0.4)),
    "webp": Contender(partial(_by_quality, kind="WEBP", method=4), (0, 8, 25, 50, 75, 88, 96)),
}

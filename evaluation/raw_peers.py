"""What rawmeta is measured against: JPEG XL on the CFA planes, and a plain guided codec."""

import io
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import imagecodecs
import numpy as np
from PIL import Image

from ..codec.rawmeta.bitstream.guide import Guide
from ..codec.rawmeta.bitstream.mosaic import Sensor
from ..codec.rawmeta.encoder.registration import register
from ..formats.raws.image import RawImage

_SITES = [np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1)]
_CUBIC_TERMS = [list(term) for term in combinations_with_replacement(range(4), 3)]
_FITTED_SAMPLES = 100_000
_FULL, _MIDDLE = 65535, 32768
_EFFORT = 7


def square_root(raw: RawImage, samples: np.ndarray) -> np.ndarray:
    """From 0 at black to 1 at white."""
    return np.sqrt(((samples.astype(np.float32) - raw.black_level) / (raw.white_level - raw.black_level)).clip(0, 1))


@dataclass(frozen=True)
class Shot:
    raw: RawImage
    guide: Guide

    @cached_property
    def sensor(self) -> Sensor:
        return Sensor.of(self.raw)

    @cached_property
    def mosaic(self) -> np.ndarray:
        return self.sensor.to_mosaic(self.raw.samples)

    def samples_of(self, mosaic: np.ndarray) -> np.ndarray:
        return self.sensor.from_mosaic(np.rint(mosaic).clip(0, self.sensor.highest).astype(np.uint16))

    @cached_property
    def cubic_map(self) -> tuple[int, np.ndarray]:
        """The bytes of a cubic in the guide's colour for each site of the pattern, and what it predicts."""
        warped = register(self.mosaic, self.sensor, self.guide.pixels).warp.apply(self.guide.pixels, self.sensor.shape)
        predicted, (rows, columns) = np.empty(self.mosaic.shape, np.float32), self.sensor.pattern.shape
        for row, column in np.ndindex(rows, columns):
            site = np.s_[row::rows, column::columns]
            factors = np.pad(warped[site].reshape(-1, 3) / np.float32(255), ((0, 0), (0, 1)), constant_values=1)
            terms, every = (
                np.stack([factors[:, term].prod(1) for term in _CUBIC_TERMS], 1),
                len(factors) // _FITTED_SAMPLES + 1,
            )
            fitted = np.linalg.lstsq(terms[::every].astype(float), self.mosaic[site].ravel()[::every], rcond=1e-6)[0]
            predicted[site] = (terms @ fitted.astype(np.float32)).reshape(predicted[site].shape)
        return 4 * len(_CUBIC_TERMS) * rows * columns, predicted.clip(0, self.sensor.highest)


def jpegxl_lossless(mosaic: np.ndarray, bits: int, threads: int = 1) -> list[bytes]:
    options = {"lossless": True, "effort": _EFFORT, "bitspersample": max(bits, 9), "numthreads": threads}
    return [imagecodecs.jpegxl_encode(np.ascontiguousarray(mosaic[site]), **options) for site in _SITES]


def _from_planes(files: list[bytes], shape: tuple[int, ...]) -> tuple[int, np.ndarray]:
    mosaic = np.empty(shape, np.float32)
    for site, data in zip(_SITES, files, strict=True):
        mosaic[site] = imagecodecs.jpegxl_decode(data)
    return sum(map(len, files)), mosaic


def jpegxl(shot: Shot, distance: float) -> tuple[int, np.ndarray]:
    """Each plane as a grey picture: as it is if `distance` is 0, otherwise square-rooted."""
    raw, shape = shot.raw, shot.mosaic.shape
    if not distance:
        size, mosaic = _from_planes(jpegxl_lossless(shot.mosaic, shot.sensor.highest.bit_length()), shape)
        return size, shot.samples_of(mosaic)
    roots = np.rint(square_root(raw, shot.mosaic) * _FULL).astype(np.uint16)
    options = {"lossless": False, "distance": distance, "effort": _EFFORT}
    size, mosaic = _from_planes([imagecodecs.jpegxl_encode(roots[site].copy(), **options) for site in _SITES], shape)
    return size, shot.samples_of((mosaic / _FULL) ** 2 * (raw.white_level - raw.black_level) + raw.black_level)


def plain(shot: Shot, bpp: float) -> tuple[int, np.ndarray]:
    """A fitted cubic colour map, then JPEG 2000 of what it misses, with the four planes side by side."""
    (spent, predicted), unit = shot.cubic_map, (_MIDDLE - 1) / max(shot.sensor.highest, 1)
    planes = np.hstack([(shot.mosaic[site] - predicted[site]) * unit + _MIDDLE for site in _SITES])
    ratio, stream = 2 * planes.size / max(bpp * shot.raw.samples.size / 8 - spent, 1), io.BytesIO()
    options = {"irreversible": True, "no_jp2": True, "quality_mode": "rates", "quality_layers": [ratio]}
    Image.fromarray(np.rint(planes).astype(np.uint16)).save(stream, "JPEG2000", **options)
    mosaic = predicted.copy()
    for site, plane in zip(_SITES, np.hsplit(np.asarray(Image.open(stream), np.float32), len(_SITES)), strict=True):
        mosaic[site] += (plane - _MIDDLE) / unit
    return spent + len(stream.getvalue()), shot.samples_of(mosaic)

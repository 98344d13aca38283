"""The codecs that rawmeta is measured against: JPEG XL on a mosaic's four planes, and a simple guided codec."""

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

#: The index of each of a mosaic's four planes.
_PLANES = [np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1)]
#: The terms of a cubic polynomial in a colour, each as three indices into (red, green, blue, 1).
_CUBIC_TERMS = [list(term) for term in combinations_with_replacement(range(4), 3)]
_BYTES_PER_COEFFICIENT = 4
#: A polynomial is fitted to at most this many samples.
_MAX_FITTED_SAMPLES = 100_000
_UINT16_MAX = 65535
_UINT16_MIDDLE = 32768
_JPEG_XL_EFFORT = 7


def square_root(raw: RawImage, samples: np.ndarray) -> np.ndarray:
    """Scale `samples` to run from 0 at the black level of `raw` to 1 at its white level, and take the square root."""
    return np.sqrt(((samples.astype(np.float32) - raw.black_level) / (raw.white_level - raw.black_level)).clip(0, 1))


@dataclass(frozen=True)
class Shot:
    """A raw and its guide, with the derived data that several codecs and settings share."""

    raw: RawImage
    guide: Guide

    @cached_property
    def sensor(self) -> Sensor:
        """The raw's size, colour filter pattern and levels."""
        return Sensor.from_raw(self.raw)

    @cached_property
    def mosaic(self) -> np.ndarray:
        """The raw's samples as one two-dimensional mosaic."""
        return self.sensor.to_mosaic(self.raw.samples)

    def to_samples(self, mosaic: np.ndarray) -> np.ndarray:
        """Round and clip a decoded float `mosaic` to integers, in the shape of the raw's samples."""
        return self.sensor.from_mosaic(np.rint(mosaic).clip(0, self.sensor.highest).astype(np.uint16))

    @cached_property
    def cubic_prediction(self) -> tuple[int, np.ndarray]:
        """Predict the mosaic from the aligned guide, and return the bytes that the model costs and the prediction.

        The model is a cubic polynomial in the guide's colour for each site of the pattern, fitted by least squares.
        """
        warp = register(self.mosaic, self.sensor, self.guide.pixels).warp
        aligned_guide = warp.apply(self.guide.pixels, self.sensor.shape)
        predicted = np.empty(self.mosaic.shape, np.float32)
        rows, columns = self.sensor.pattern.shape
        for row, column in np.ndindex(rows, columns):
            site = np.s_[row::rows, column::columns]
            colours = aligned_guide[site].reshape(-1, 3) / np.float32(255)
            factors = np.pad(colours, ((0, 0), (0, 1)), constant_values=1)
            terms = np.stack([factors[:, term].prod(1) for term in _CUBIC_TERMS], 1)
            stride = len(factors) // _MAX_FITTED_SAMPLES + 1
            targets = self.mosaic[site].ravel()[::stride]
            coefficients = np.linalg.lstsq(terms[::stride].astype(float), targets, rcond=1e-6)[0]
            predicted[site] = (terms @ coefficients.astype(np.float32)).reshape(predicted[site].shape)
        model_bytes = _BYTES_PER_COEFFICIENT * len(_CUBIC_TERMS) * rows * columns
        return model_bytes, predicted.clip(0, self.sensor.highest)


def jpegxl_lossless(mosaic: np.ndarray, bits: int, threads: int = 1) -> list[bytes]:
    """Encode each of the four planes of `mosaic`, whose samples have `bits` bits, as a lossless JPEG XL file."""
    options = {"lossless": True, "effort": _JPEG_XL_EFFORT, "bitspersample": max(bits, 9), "numthreads": threads}
    return [imagecodecs.jpegxl_encode(np.ascontiguousarray(mosaic[plane]), **options) for plane in _PLANES]


def _decode_jpegxl_planes(files: list[bytes], shape: tuple[int, ...]) -> np.ndarray:
    """Decode four JPEG XL `files`, one for each plane, and interleave them into a float mosaic of `shape`."""
    mosaic = np.empty(shape, np.float32)
    for plane, data in zip(_PLANES, files, strict=True):
        mosaic[plane] = imagecodecs.jpegxl_decode(data)
    return mosaic


def jpegxl(shot: Shot, distance: float) -> tuple[int, np.ndarray]:
    """Code each plane of a shot's raw as a grey JPEG XL picture, and return the total bytes and the decoded samples.

    A `distance` of 0 is lossless. At any other, the samples' square roots are coded, as the codec expects gamma.
    A shot is a raw together with its guide.
    """
    raw = shot.raw
    if distance == 0:
        files = jpegxl_lossless(shot.mosaic, shot.sensor.highest.bit_length())
        mosaic = _decode_jpegxl_planes(files, shot.mosaic.shape)
    else:
        roots = np.rint(square_root(raw, shot.mosaic) * _UINT16_MAX).astype(np.uint16)
        options = {"lossless": False, "distance": distance, "effort": _JPEG_XL_EFFORT}
        files = [imagecodecs.jpegxl_encode(roots[plane].copy(), **options) for plane in _PLANES]
        decoded_roots = _decode_jpegxl_planes(files, shot.mosaic.shape) / _UINT16_MAX
        mosaic = decoded_roots**2 * (raw.white_level - raw.black_level) + raw.black_level
    return sum(map(len, files)), shot.to_samples(mosaic)


def cubic_and_jpeg2000(shot: Shot, bpp: float) -> tuple[int, np.ndarray]:
    """Code a shot's raw at about `bpp` with a simple guided codec, and return the bytes and the decoded samples.

    The codec predicts the mosaic by a cubic in the guide's colour, and codes the residual's planes as one JPEG 2000.
    A shot is a raw together with its guide.
    """
    model_bytes, predicted = shot.cubic_prediction
    gain = (_UINT16_MIDDLE - 1) / max(shot.sensor.highest, 1)
    residual = np.hstack([(shot.mosaic[plane] - predicted[plane]) * gain + _UINT16_MIDDLE for plane in _PLANES])
    budget_bytes = max(bpp * shot.raw.samples.size / 8 - model_bytes, 1)
    compression_ratio = 2 * residual.size / budget_bytes
    options = {"irreversible": True, "no_jp2": True, "quality_mode": "rates", "quality_layers": [compression_ratio]}
    stream = io.BytesIO()
    Image.fromarray(np.rint(residual).astype(np.uint16)).save(stream, "JPEG2000", **options)

    decoded_planes = np.hsplit(np.asarray(Image.open(stream), np.float32), len(_PLANES))
    mosaic = predicted.copy()
    for plane, decoded in zip(_PLANES, decoded_planes, strict=True):
        mosaic[plane] += (decoded - _UINT16_MIDDLE) / gain
    return model_bytes + len(stream.getvalue()), shot.to_samples(mosaic)

"""Random degradations that real archives have and simulated raws lack: low light, companding, and poor guides."""

import dataclasses
import io

import numpy as np
from PIL import Image

from ..formats.raws.image import RawImage
from ..formats.raws.sensor import MAX_SAMPLE
from .simulator import log_uniform

#: The shares of the raws that are made dark and noisy, companded, or reduced to fewer linear levels.
_DARK_SHARE = 0.3
_COMPANDED_SHARE = 0.2
_LOW_DEPTH_SHARE = 0.1
#: The shares of the guides that are dropped, shrunk or heavily compressed. The rest are left as they are.
_MISSING_SHARE = 0.2
_SMALL_SHARE = 0.33
_COMPRESSED_SHARE = 0.07
_MIN_GUIDE_SIDE = 16
_FLIP_SHARE = 0.5
_TRANSPOSED_SHARE = 0.25


def flip_at_random(raw: RawImage, guide: np.ndarray, rng: np.random.Generator) -> tuple[RawImage, np.ndarray]:
    """Mirror and transpose a raw and its guide together, at random, after cutting both to whole cells of the mosaic.

    `guide` is (height, width, 3), with one pixel exactly on each of the raw's samples.
    """
    rows, columns = (side // cell * cell for side, cell in zip(raw.samples.shape, raw.pattern.shape, strict=False))
    arrays = [raw.samples[:rows, :columns], raw.pattern, guide[:rows, :columns]]
    for axis in (0, 1):
        if rng.random() < _FLIP_SHARE:
            arrays = [np.flip(array, axis) for array in arrays]
    if rng.random() < _TRANSPOSED_SHARE:
        arrays = [array.swapaxes(0, 1) for array in arrays]
    samples, pattern, guide = map(np.ascontiguousarray, arrays)
    return dataclasses.replace(raw, samples=samples, pattern=pattern), guide


def _simulate_low_light(raw: RawImage, rng: np.random.Generator) -> RawImage:
    """Darken `raw` by a random amount, and add the shot noise, read noise, banding and hot pixels of a high ISO."""
    shape = raw.samples.shape
    full_range = raw.white_level - raw.black_level
    exposure = log_uniform(rng, 0.03, 1)
    light = (raw.samples.astype(np.float32) - raw.black_level) * (exposure / full_range)

    shot_variance = log_uniform(rng, 3e-5, 4e-3)  # At white.
    read_noise = shot_variance * log_uniform(rng, 0.7, 5)
    noise = rng.standard_normal(shape, np.float32) * np.sqrt(shot_variance * light.clip(0))
    degrees_of_freedom = log_uniform(rng, 4, 60)
    noise += read_noise * np.asarray(rng.standard_t(degrees_of_freedom, shape), np.float32)
    for axis in (0, 1):  # Banding shifts whole rows, and then whole columns.
        with_axis_last = np.swapaxes(noise, 0, axis).T
        with_axis_last += np.asarray(rng.normal(0, read_noise * rng.uniform(0, 0.25), shape[axis]), np.float32)
    is_hot = rng.random(shape) < log_uniform(rng, 1e-6, 3e-4)
    noise += is_hot * np.float32(read_noise * rng.uniform(10, 60))

    samples = np.rint((light + noise) * full_range + raw.black_level).clip(0, raw.white_level)
    return dataclasses.replace(raw, samples=samples.astype(np.uint16))


def _requantise(raw: RawImage, knee: float, power: float, levels: float) -> RawImage:
    """Pass the samples of `raw` through a companding curve, and round them to about `levels` values.

    The curve is linear up to `knee`, a share of the range from black to white, and rises with the exponent `power`
    above it. With both at 1, only the number of levels changes.
    """
    light = (np.arange(MAX_SAMPLE + 1) - raw.black_level) / (raw.white_level - raw.black_level)
    curve = np.where(light < knee, light / knee, 1 + ((light.clip(knee) / knee) ** power - 1) / power)
    curve = (curve - curve[0]) / (curve[raw.white_level] - curve[0]) * min(levels, raw.white_level)
    codes = np.rint(curve).clip(0, MAX_SAMPLE).astype(np.uint16)
    black, white = int(codes[raw.black_level]), int(codes[raw.white_level])
    return dataclasses.replace(raw, samples=codes[raw.samples], black_level=black, white_level=white)


def degrade_raw(raw: RawImage, rng: np.random.Generator) -> RawImage:
    """At random, make `raw` dark and noisy, and compand it or reduce its bit depth. It may also stay as it is."""
    if rng.random() < _DARK_SHARE:
        raw = _simulate_low_light(raw, rng)
    choice = rng.random()
    if choice < _COMPANDED_SHARE:
        knee = log_uniform(rng, 0.004, 0.15)
        power = rng.uniform(0.05, 0.6)
        return _requantise(raw, knee, power, levels=log_uniform(rng, 250, 4000))
    if choice > 1 - _LOW_DEPTH_SHARE:
        return _requantise(raw, knee=1, power=1, levels=log_uniform(rng, 250, 2000))
    return raw


def degrade_guide(guide: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """At random, make a `uint8` RGB `guide` look like an enlarged small preview or a poor JPEG, of the same size.

    It may also stay as it is, or be dropped, in which case the result is None.
    """
    choice = rng.random() - _MISSING_SHARE
    if choice < 0:
        return None
    if choice > _SMALL_SHARE + _COMPRESSED_SHARE:
        return guide
    if choice < _SMALL_SHARE:
        reduction = log_uniform(rng, 2, 16)
        quality = rng.integers(50, 96)
    else:
        reduction = 1
        quality = rng.integers(5, 50)
    image = Image.fromarray(guide)
    small_size = [max(round(side / reduction), _MIN_GUIDE_SIDE) for side in image.size]
    jpeg = io.BytesIO()
    image.resize(small_size, Image.Resampling.BICUBIC).save(jpeg, "JPEG", quality=int(quality))
    return np.asarray(Image.open(jpeg).resize(image.size, Image.Resampling.BILINEAR))

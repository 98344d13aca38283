"""What archives hold and the simulator's raws lack: dark and noisy scenes, companded sensors, and poor guides."""

import dataclasses
import io

import numpy as np
from PIL import Image

from ..formats.raws.image import RawImage
from .simulator import log_uniform

_DARK_SHARE, _COMPANDED_SHARE, _SHALLOW_SHARE = 0.3, 0.2, 0.1
#: The rest of the guides are left as they are.
_MISSING_SHARE, _SMALL_SHARE, _COARSE_SHARE = 0.2, 0.33, 0.07
_MIN_GUIDE_SIDE = 16


def turned(raw: RawImage, guide: np.ndarray, rng: np.random.Generator) -> tuple[RawImage, np.ndarray]:
    """Mirrored and transposed at random. The guide must lie exactly on the sensor."""
    rows, columns = (side // cell * cell for side, cell in zip(raw.samples.shape, raw.pattern.shape, strict=False))
    arrays = [raw.samples[:rows, :columns], raw.pattern, guide[:rows, :columns]]
    for axis in (0, 1):
        arrays = [np.flip(each, axis) for each in arrays] if rng.random() < 0.5 else arrays
    arrays = [each.swapaxes(0, 1) for each in arrays] if rng.random() < 0.25 else arrays
    samples, pattern, guide = map(np.ascontiguousarray, arrays)
    return dataclasses.replace(raw, samples=samples, pattern=pattern), guide


def _darker(raw: RawImage, rng: np.random.Generator) -> RawImage:
    """Less light and more gain, with the hot pixels and the banding that come with it."""
    shape, span = raw.samples.shape, raw.white_level - raw.black_level
    light = (raw.samples.astype(np.float32) - raw.black_level) * (log_uniform(rng, 0.03, 1) / span)
    shot = log_uniform(rng, 3e-5, 4e-3)
    read = shot * log_uniform(rng, 0.7, 5)
    noise = rng.standard_normal(shape, np.float32) * np.sqrt(shot * light.clip(0))
    noise += read * np.asarray(rng.standard_t(log_uniform(rng, 4, 60), shape), np.float32)
    for axis in (0, 1):
        lines = np.swapaxes(noise, 0, axis).T
        lines += np.asarray(rng.normal(0, read * rng.uniform(0, 0.25), shape[axis]), np.float32)
    noise += (rng.random(shape) < log_uniform(rng, 1e-6, 3e-4)) * np.float32(read * rng.uniform(10, 60))
    samples = np.rint((light + noise) * span + raw.black_level).clip(0, raw.white_level)
    return dataclasses.replace(raw, samples=samples.astype(np.uint16))


def _requantised(raw: RawImage, knee: float, power: float, levels: float) -> RawImage:
    """Through a curve that is straight below the `knee` and rises with `power` above it, onto so many `levels`."""
    light = (np.arange(1 << 16) - raw.black_level) / (raw.white_level - raw.black_level)
    curve = np.where(light < knee, light / knee, 1 + ((light.clip(knee) / knee) ** power - 1) / power)
    curve = (curve - curve[0]) / (curve[raw.white_level] - curve[0]) * min(levels, raw.white_level)
    codes = np.rint(curve).clip(0, (1 << 16) - 1).astype(np.uint16)
    black, white = int(codes[raw.black_level]), int(codes[raw.white_level])
    return dataclasses.replace(raw, samples=codes[raw.samples], black_level=black, white_level=white)


def harder_raw(raw: RawImage, rng: np.random.Generator) -> RawImage:
    raw, kind = _darker(raw, rng) if rng.random() < _DARK_SHARE else raw, rng.random()
    if kind < _COMPANDED_SHARE:
        return _requantised(raw, log_uniform(rng, 0.004, 0.15), rng.uniform(0.05, 0.6), log_uniform(rng, 250, 4000))
    return _requantised(raw, 1, 1, log_uniform(rng, 250, 2000)) if kind > 1 - _SHALLOW_SHARE else raw


def poorer_guide(guide: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Of the same size. It may have been a small preview, or heavily compressed; or there is none."""
    if (kind := rng.random() - _MISSING_SHARE) < 0:
        return None
    if kind > _SMALL_SHARE + _COARSE_SHARE:
        return guide
    image, jpeg = Image.fromarray(guide), io.BytesIO()
    factor, quality = (
        (log_uniform(rng, 2, 16), rng.integers(50, 96)) if kind < _SMALL_SHARE else (1, rng.integers(5, 50))
    )
    small = image.resize([max(round(side / factor), _MIN_GUIDE_SIDE) for side in image.size], Image.Resampling.BICUBIC)
    small.save(jpeg, "JPEG", quality=int(quality))
    return np.asarray(Image.open(jpeg).resize(image.size, Image.Resampling.BILINEAR))

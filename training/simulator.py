"""Made-up raws and the JPEGs that a camera might make of them, since real raws to train on are few."""

import io

import numpy as np
import rawpy
from PIL import Image, ImageFilter

from ..formats.raws import dng
from ..formats.raws.image import RawImage
from ..formats.raws.preview import XYZ_TO_SRGB
from ..formats.raws.reading import render_raw
from ..formats.raws.sensor import X_TRANS
from ..formats.tiff import Directory, Field, Tag

BAYER = np.array([[0, 1], [1, 2]], np.uint8)
MONOCHROME = np.zeros((1, 1), np.uint8)
_CROSSTALK = np.array([[0, 1, 0.25], [0.5, 0, 0.6], [0.15, 1, 0]])
_DEMOSAICS = (rawpy.DemosaicAlgorithm.AHD,) * 3 + (rawpy.DemosaicAlgorithm.PPG, rawpy.DemosaicAlgorithm.DHT)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _blur(values: np.ndarray, sigma: float) -> np.ndarray:
    """A Gaussian of three taps each way, over the first two axes; for a `sigma` under one pixel."""
    side = np.float32(np.exp(-0.5 / sigma**2))
    for _ in range(2):
        padded = np.concatenate([values[:1], values, values[-1:]])
        values = ((side * (padded[:-2] + padded[2:]) + values) / (1 + 2 * side)).swapaxes(0, 1)
    return values


def _smooth(plane: np.ndarray, cells: int, size: tuple[int, ...]) -> np.ndarray:
    """`plane` seen through a grid of `cells` by `cells`, at `size` (height, width)."""
    small = Image.fromarray(plane.astype(np.float32)).resize((cells, cells), Image.Resampling.BILINEAR)
    return np.asarray(small.resize((size[1], size[0]), Image.Resampling.BICUBIC))


def _scene(picture: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Linear light, with the highlights stretched far beyond what the picture could show."""
    light = ((np.arange(256, dtype=np.float32) + 1) / 256) ** np.float32(rng.uniform(1.9, 2.4))
    scene = light[picture]
    scene /= 1 - np.float32(rng.uniform(0, 0.93)) * scene.max(2, keepdims=True) ** 2
    return _blur(scene, rng.uniform(0.35, 0.9))


def _random_pattern(rng: np.random.Generator) -> np.ndarray:
    kind = rng.random()
    if kind < 0.06:
        return X_TRANS
    return MONOCHROME if kind < 0.09 else np.roll(BAYER, rng.integers(2, size=2), (0, 1))


def simulate_raw(picture: np.ndarray, rng: np.random.Generator, pattern: np.ndarray | None = None) -> RawImage:
    """What a random sensor would record of the scene in a `uint8` RGB picture."""
    pattern = _random_pattern(rng) if pattern is None else pattern
    mixing = np.eye(3) + rng.uniform(0.1, 0.55, (3, 3)) * _CROSSTALK
    neutral = np.array([rng.uniform(0.4, 0.9), 1, rng.uniform(0.4, 0.9)])
    to_camera = neutral[:, None] * mixing / mixing.sum(1, keepdims=True)
    camera = _scene(picture, rng) @ to_camera.T.astype(np.float32)
    camera *= log_uniform(rng, 0.3, 1.5) / np.quantile(camera[::4, ::4], 0.998)

    rows, columns = np.ogrid[: picture.shape[0], : picture.shape[1]]
    colour = pattern[rows % pattern.shape[0], columns % pattern.shape[1]]
    light = camera[rows, columns, colour]
    if rng.random() < 0.3:  # The two greens of an old sensor differ a little.
        light *= 1 + np.float32(rng.normal(0, 0.008)) * (rows % 2)
    shot = log_uniform(rng, 1e-5, 1e-3)
    noise = rng.standard_normal(light.shape, np.float32) * np.sqrt(shot * light + (shot * rng.uniform(1, 8)) ** 2)
    if rng.random() < 0.25:  # Its read-out smears noise along a row, and shifts whole rows.
        noise += rng.uniform(0, 0.4) * np.roll(noise, rng.integers(1, 3), 1) + rng.normal(0, shot, (len(noise), 1))

    white = (1 << int(rng.choice([10, 12, 12, 14, 14, 16]))) - 1
    black = int(rng.choice([0, (white + 1) // 32, (white + 1) // 8]))
    samples = np.rint((light + noise) * (white - black) + black).clip(0, white).astype(np.uint16)
    fields = {Tag.MAKE.value: Field.of_text(dng.SIMULATED_MAKE), Tag.MODEL.value: Field.of_text("Simulated sensor")}
    fields |= dng.level_fields(np.full((1, 1, 1), black), white, 1)
    if pattern.size > 1:
        fields |= dng.mosaic_fields(pattern, "RGB") | dng.neutral_fields(neutral)
        fields |= dng.matrix_fields(to_camera @ XYZ_TO_SRGB)
    return RawImage(samples, pattern, black, white, Directory(fields))


def _style(pixels: np.ndarray, rng: np.random.Generator) -> Image.Image:
    """A camera's look: shading correction, local contrast, a tone curve, saturation, denoising and sharpening."""
    tones = pixels.astype(np.float32) / 65535
    if rng.random() < 0.5:
        tones *= _smooth(rng.normal(1, 0.05, (3, 3)), 3, tones.shape)[..., None]
    if rng.random() < 0.5:
        surround = _smooth(tones[..., 1], int(rng.integers(4, 40)), tones.shape).clip(0)
        tones *= ((surround[..., None] + 0.1) / 0.6) ** -np.float32(rng.uniform(0, 0.3))
    tones = tones.clip(0, 1)
    tones += np.float32(rng.uniform(0, 0.7)) * (tones * tones * (3 - 2 * tones) - tones)
    grey = tones.mean(2, keepdims=True)
    colour = (tones - grey) * np.float32(0 if rng.random() < 0.05 else rng.uniform(0.9, 1.4))
    if rng.random() < 0.7:
        colour, detail = _blur(_blur(colour, 0.9), 0.9), grey - _blur(grey, 0.9)
        grey -= detail / (1 + (detail / np.float32(log_uniform(rng, 0.003, 0.03))) ** 2)
    image = Image.fromarray(np.rint((grey + colour).clip(0, 1) * 255).astype(np.uint8))
    if rng.random() < 0.5:  # Lens correction resamples the picture, and a smaller setting shrinks it.
        smaller = [round(side * rng.choice([0.97, 0.97, 0.7, 0.5])) for side in image.size]
        image = image.resize(smaller, Image.Resampling.BICUBIC).resize(image.size, Image.Resampling.BILINEAR)
    return image.filter(ImageFilter.UnsharpMask(rng.uniform(0.6, 1.6), int(rng.integers(120)), 0))


def simulate_guide(raw: RawImage, rng: np.random.Generator) -> np.ndarray:
    """A decoded JPEG that lies exactly on the sensor: half the time a plain rendering, otherwise a camera's."""
    pixels = render_raw(
        dng.dng_bytes(raw, preview=False),
        output_bps=16,
        auto_bright_thr=log_uniform(rng, 0.003, 0.06),
        gamma=(2.4, 12.92) if rng.random() < 0.6 else (2.222, 4.5),
        demosaic_algorithm=_DEMOSAICS[rng.integers(len(_DEMOSAICS))],
    )
    image = _style(pixels, rng) if rng.random() < 0.5 else Image.fromarray((pixels >> 8).astype(np.uint8))
    quality = rng.integers(85, 99) if rng.random() < 0.85 else rng.integers(10, 85)
    jpeg = io.BytesIO()
    image.save(jpeg, "JPEG", quality=int(quality), subsampling=int(rng.choice([0, 1, 1, 2, 2])))
    return np.asarray(Image.open(jpeg))

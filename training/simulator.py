"""Simulated raws, and the JPEGs that a camera might make of them, since real raws to train on are few.

Tests and golden files are made from this, so the order in which random numbers are drawn must not change.
"""

import io

import numpy as np
import rawpy
from PIL import Image, ImageFilter

from ..formats.raws import dng
from ..formats.raws.image import RawImage
from ..formats.raws.preview import XYZ_TO_SRGB
from ..formats.raws.reading import render_raw
from ..formats.raws.sensor import MAX_SAMPLE, X_TRANS
from ..formats.tiff import Directory, Field, Tag

#: Cells of colour filter patterns, with 0 for red, 1 for green and 2 for blue.
BAYER = np.array([[0, 1], [1, 2]], np.uint8)
MONOCHROME = np.zeros((1, 1), np.uint8)
#: How much, in relative terms, each of a sensor's colours (rows) responds to the other sRGB primaries (columns).
_CROSSTALK = np.array([[0, 1, 0.25], [0.5, 0, 0.6], [0.15, 1, 0]])
#: A random number under the first limit gives an X-Trans sensor, under the second a monochrome one, and else Bayer.
_X_TRANS_LIMIT = 0.06
_MONOCHROME_LIMIT = 0.09
#: One entry of each of these is drawn, so that repeated entries are more likely.
_BIT_DEPTHS = (10, 12, 12, 14, 14, 16)
_DEMOSAICS = (rawpy.DemosaicAlgorithm.AHD,) * 3 + (rawpy.DemosaicAlgorithm.PPG, rawpy.DemosaicAlgorithm.DHT)
_RESAMPLING_FACTORS = (0.97, 0.97, 0.7, 0.5)
#: Pillow's codes for 4:4:4, 4:2:2 and 4:2:0.
_CHROMA_SUBSAMPLINGS = (0, 1, 1, 2, 2)
#: Transfer curves as rawpy takes them: a power, and the slope of the toe.
_SRGB_GAMMA = (2.4, 12.92)
_BT709_GAMMA = (2.222, 4.5)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number from `low` to `high` whose logarithm is uniformly distributed."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _gaussian_blur(values: np.ndarray, sigma: float) -> np.ndarray:
    """Blur the first two axes of `values` with a Gaussian of three taps. `sigma` is in pixels, and under one."""
    outer_tap = np.float32(np.exp(-0.5 / sigma**2))
    for _ in range(2):  # Each round filters the first axis, and then swaps the two.
        padded = np.concatenate([values[:1], values, values[-1:]])
        values = ((outer_tap * (padded[:-2] + padded[2:]) + values) / (1 + 2 * outer_tap)).swapaxes(0, 1)
    return values


def _smooth_field(plane: np.ndarray, grid_side: int, shape: tuple[int, ...]) -> np.ndarray:
    """Resample `plane` to a square of `grid_side` points, and enlarge that smoothly to `shape` (height, width)."""
    grid = Image.fromarray(plane.astype(np.float32)).resize((grid_side, grid_side), Image.Resampling.BILINEAR)
    return np.asarray(grid.resize((shape[1], shape[0]), Image.Resampling.BICUBIC))


def _scene_light(picture: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Invent the linear light (height, width, 3) behind a `uint8` RGB `picture`, as a slightly soft lens passes it.

    A random gamma is undone, and the highlights are stretched far beyond what the picture could show.
    """
    gamma = np.float32(rng.uniform(1.9, 2.4))
    light_by_code = ((np.arange(256, dtype=np.float32) + 1) / 256) ** gamma
    light = light_by_code[picture]
    highlight_stretch = np.float32(rng.uniform(0, 0.93))
    light /= 1 - highlight_stretch * light.max(2, keepdims=True) ** 2
    return _gaussian_blur(light, sigma=rng.uniform(0.35, 0.9))


def _random_pattern(rng: np.random.Generator) -> np.ndarray:
    """Draw the cell of a colour filter pattern: usually Bayer in any of its phases, else X-Trans or monochrome."""
    choice = rng.random()
    if choice < _X_TRANS_LIMIT:
        return X_TRANS
    if choice < _MONOCHROME_LIMIT:
        return MONOCHROME
    return np.roll(BAYER, rng.integers(2, size=2), (0, 1))


def _sensor_noise(light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw shot and read noise of a random strength for the mosaic `light` (height, width), in which white is 1."""
    shot_variance = log_uniform(rng, 1e-5, 1e-3)  # At white.
    unit_noise = rng.standard_normal(light.shape, np.float32)
    read_noise = shot_variance * rng.uniform(1, 8)
    noise = unit_noise * np.sqrt(shot_variance * light + read_noise**2)
    if rng.random() < 0.25:  # Some read-outs smear noise along a row, and shift whole rows.
        smear = rng.uniform(0, 0.4) * np.roll(noise, rng.integers(1, 3), 1)
        row_offsets = rng.normal(0, shot_variance, (len(noise), 1))
        noise += smear + row_offsets
    return noise


def simulate_raw(picture: np.ndarray, rng: np.random.Generator, pattern: np.ndarray | None = None) -> RawImage:
    """Simulate what a sensor with random colours, noise and bit depth would record of a `uint8` RGB `picture`.

    `pattern` is the cell of its colour filter, such as `BAYER`. By default that is random too.
    """
    if pattern is None:
        pattern = _random_pattern(rng)
    mixing = np.eye(3) + rng.uniform(0.1, 0.55, (3, 3)) * _CROSSTALK
    neutral = np.array([rng.uniform(0.4, 0.9), 1, rng.uniform(0.4, 0.9)])
    srgb_to_camera = neutral[:, None] * mixing / mixing.sum(1, keepdims=True)
    camera_rgb = _scene_light(picture, rng) @ srgb_to_camera.T.astype(np.float32)
    highlight_level = log_uniform(rng, 0.3, 1.5)  # Above 1, the highlights clip.
    camera_rgb *= highlight_level / np.quantile(camera_rgb[::4, ::4], 0.998)

    rows, columns = np.ogrid[: picture.shape[0], : picture.shape[1]]
    site_colours = pattern[rows % pattern.shape[0], columns % pattern.shape[1]]
    light = camera_rgb[rows, columns, site_colours]
    if rng.random() < 0.3:  # The two greens of an old sensor differ a little.
        light *= 1 + np.float32(rng.normal(0, 0.008)) * (rows % 2)
    noise = _sensor_noise(light, rng)

    level_count = 1 << int(rng.choice(_BIT_DEPTHS))
    white = level_count - 1
    black = int(rng.choice([0, level_count // 32, level_count // 8]))
    samples = np.rint((light + noise) * (white - black) + black).clip(0, white).astype(np.uint16)
    fields = {Tag.MAKE.value: Field.of_text(dng.SIMULATED_MAKE), Tag.MODEL.value: Field.of_text("Simulated sensor")}
    fields |= dng.level_fields(np.full((1, 1, 1), black), white, channels=1)
    if pattern.size > 1:
        fields |= dng.mosaic_fields(pattern, "RGB") | dng.neutral_fields(neutral)
        fields |= dng.matrix_fields(srgb_to_camera @ XYZ_TO_SRGB)
    return RawImage(samples, pattern, black, white, Directory(fields))


def _adjust_tones(tones: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give RGB `tones` from 0 to 1 random shading, local tone mapping and S-curve. They are overwritten."""
    if rng.random() < 0.5:
        shading = _smooth_field(rng.normal(1, 0.05, (3, 3)), 3, tones.shape)
        tones *= shading[..., None]
    if rng.random() < 0.5:
        surround = _smooth_field(tones[..., 1], int(rng.integers(4, 40)), tones.shape).clip(0)
        tones *= ((surround[..., None] + 0.1) / 0.6) ** -np.float32(rng.uniform(0, 0.3))
    tones = tones.clip(0, 1)
    smoothstep = tones * tones * (3 - 2 * tones)
    tones += np.float32(rng.uniform(0, 0.7)) * (smoothstep - tones)
    return tones


def _apply_camera_look(pixels: np.ndarray, rng: np.random.Generator) -> Image.Image:
    """Process a plain 16-bit RGB rendering as a random camera might: tones, saturation, denoising and sharpening."""
    tones = _adjust_tones(pixels.astype(np.float32) / MAX_SAMPLE, rng)
    grey = tones.mean(2, keepdims=True)
    saturation = 0 if rng.random() < 0.05 else rng.uniform(0.9, 1.4)
    chroma = (tones - grey) * np.float32(saturation)
    if rng.random() < 0.7:  # Denoising blurs the chroma, and removes the faint part of the grey's detail.
        chroma = _gaussian_blur(_gaussian_blur(chroma, 0.9), 0.9)
        detail = grey - _gaussian_blur(grey, 0.9)
        threshold = np.float32(log_uniform(rng, 0.003, 0.03))
        grey -= detail / (1 + (detail / threshold) ** 2)
    image = Image.fromarray(np.rint((grey + chroma).clip(0, 1) * 255).astype(np.uint8))
    if rng.random() < 0.5:  # Lens correction resamples the picture, and a smaller setting shrinks it.
        smaller = [round(side * rng.choice(_RESAMPLING_FACTORS)) for side in image.size]
        image = image.resize(smaller, Image.Resampling.BICUBIC).resize(image.size, Image.Resampling.BILINEAR)
    sharpening = ImageFilter.UnsharpMask(radius=rng.uniform(0.6, 1.6), percent=int(rng.integers(120)), threshold=0)
    return image.filter(sharpening)


def simulate_guide(raw: RawImage, rng: np.random.Generator) -> np.ndarray:
    """Simulate a JPEG of `raw` with random settings, and return it decoded: `uint8` RGB, exactly on the sensor.

    Half the time it is LibRaw's plain rendering, and otherwise it is processed further, as a camera's would be.
    """
    pixels = render_raw(
        dng.dng_bytes(raw, preview=False),
        output_bps=16,
        auto_bright_thr=log_uniform(rng, 0.003, 0.06),
        gamma=_SRGB_GAMMA if rng.random() < 0.6 else _BT709_GAMMA,
        demosaic_algorithm=_DEMOSAICS[rng.integers(len(_DEMOSAICS))],
    )
    image = _apply_camera_look(pixels, rng) if rng.random() < 0.5 else Image.fromarray((pixels >> 8).astype(np.uint8))
    quality = rng.integers(85, 99) if rng.random() < 0.85 else rng.integers(10, 85)
    jpeg = io.BytesIO()
    image.save(jpeg, "JPEG", quality=int(quality), subsampling=int(rng.choice(_CHROMA_SUBSAMPLINGS)))
    return np.asarray(Image.open(jpeg))

"""Generated pictures of the kinds that a folder of photographs lacks. All are `uint8` RGB and square."""

import string
from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_LETTERS = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + ".,:;/()-=_" + " " * 16)


def _colour(rng: np.random.Generator) -> tuple[int, ...]:
    kind = rng.random()
    if kind < 0.35:
        return tuple(int(value) for value in 255 * rng.integers(2, size=3))
    if kind < 0.6:
        return (int(rng.choice([0, 30, 128, 230, 245, 255])),) * 3
    return tuple(int(value) for value in rng.integers(256, size=3))


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)


def screenshot(size: int, rng: np.random.Generator) -> np.ndarray:
    """Panels, rules and lines of coloured text."""
    image = Image.new("RGB", (size, size), (255, 255, 255) if rng.random() < 0.5 else _colour(rng))
    draw = ImageDraw.Draw(image)
    for _ in range(rng.integers(6)):
        left, right, top, bottom = np.sort(rng.integers(-size // 4, size + size // 4, (2, 2))).ravel().tolist()
        shape = draw.ellipse if rng.random() < 0.2 else draw.rectangle
        shape((left, top, right, bottom), _colour(rng) if rng.random() < 0.6 else None, _colour(rng))
    draw.fontmode = "1" if rng.random() < 0.15 else "L"
    top, ink = int(rng.integers(-8, size // 3)), _colour(rng)
    while top < size:
        height = int(9 + rng.exponential(6))
        ink = _colour(rng) if rng.random() < 0.4 else ink
        text = "".join(rng.choice(_LETTERS, rng.integers(4, 40)))
        draw.text((int(rng.integers(-20, size // 2)), top), text, ink, _font(height))
        top += int(height * rng.uniform(1.1, 3))
    return np.array(image)


def icons(size: int, rng: np.random.Generator) -> np.ndarray:
    """Small drawings whose colours change from pixel to pixel, on a flat ground."""
    pixels = np.full((size, size, 3), _colour(rng), np.uint8)
    for _ in range(rng.integers(4, 30)):
        side, dot = int(rng.integers(3, 20)), int(rng.choice([1, 1, 1, 2, 3]))
        palette = np.array([_colour(rng) for _ in range(rng.integers(2, 7))], np.uint8)
        rows, columns = np.abs(np.mgrid[:side, :side] - rng.integers(side, size=(2, 1, 1)))
        drawings = (np.maximum(rows, columns), rows + columns, np.hypot(rows, columns), rng.random(rows.shape) * 99)
        icon = palette[drawings[rng.integers(4)].astype(int) % len(palette)].repeat(dot, 0).repeat(dot, 1)
        top, left = rng.integers(size, size=2)
        place = pixels[top : top + len(icon), left : left + len(icon)]
        place[:] = icon[: place.shape[0], : place.shape[1]]
    return pixels


def gradient(size: int, rng: np.random.Generator) -> np.ndarray:
    """A ramp between two colours; with noise of any strength, or none."""
    rows, columns = np.mgrid[:size, :size] / size
    ramp = np.clip(rng.normal(0, 0.5) * rows + rng.normal(0, 0.5) * columns + rng.random(), 0, 1)[..., None]
    pixels = ramp * np.array(_colour(rng)) + (1 - ramp) * np.array(_colour(rng))
    if rng.random() < 0.5:
        pixels += rng.normal(0, np.exp(rng.uniform(0, 4)), (size, size, rng.choice([1, 3])))
    return pixels.round().clip(0, 255).astype(np.uint8)


def distort(photo: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A photograph made very dark, noisy, grey or garish."""
    pixels: np.ndarray = photo.astype(np.float32)
    grey = pixels.mean(2, keepdims=True)
    match int(rng.integers(4)):
        case 0:
            pixels = pixels * rng.uniform(0.03, 0.3) + rng.normal(0, rng.uniform(0, 2), photo.shape)
        case 1:
            pixels = pixels + rng.normal(0, rng.uniform(2, 12), (*photo.shape[:2], rng.choice([1, 3])))
        case 2:
            pixels = grey.repeat(3, 2)
        case _:
            pixels = (grey + (pixels - grey) * rng.uniform(1.5, 4))[..., rng.permutation(3)]
    return pixels.round().clip(0, 255).astype(np.uint8)


def unusual(photo: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One of the above, of the size of `photo`."""
    kind = rng.random()
    if kind < 0.55:
        return (screenshot if kind < 0.35 else icons)(len(photo), rng)
    return gradient(len(photo), rng) if kind < 0.63 else distort(photo, rng)

"""Generated pictures of the kinds that a folder of photographs lacks. All are `uint8` RGB and square."""

import string
from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

#: The characters of random text. Repeated ones are drawn more often.
_CHARACTERS = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + ".,:;/()-=_" + " " * 16)
_WHITE = (255, 255, 255)
_INTERFACE_GREYS = (0, 30, 128, 230, 245, 255)


def _random_colour(rng: np.random.Generator) -> tuple[int, ...]:
    """Draw an 8-bit RGB colour as a user interface might have it: a corner of the RGB cube, a grey, or any colour."""
    choice = rng.random()
    if choice < 0.35:
        return tuple(int(value) for value in 255 * rng.integers(2, size=3))
    if choice < 0.6:
        return (int(rng.choice(_INTERFACE_GREYS)),) * 3
    return tuple(int(value) for value in rng.integers(256, size=3))


@cache
def _default_font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Load Pillow's built-in font at `size` pixels, once for each size."""
    return ImageFont.load_default(size)


def screenshot(side: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a random imitation of a screenshot, `side` pixels square: boxes, ellipses and lines of coloured text."""
    background = _WHITE if rng.random() < 0.5 else _random_colour(rng)
    image = Image.new("RGB", (side, side), background)
    canvas = ImageDraw.Draw(image)
    for _ in range(rng.integers(6)):
        left, right, top, bottom = np.sort(rng.integers(-side // 4, side + side // 4, (2, 2))).ravel().tolist()
        draw_shape = canvas.ellipse if rng.random() < 0.2 else canvas.rectangle
        fill = _random_colour(rng) if rng.random() < 0.6 else None
        draw_shape((left, top, right, bottom), fill=fill, outline=_random_colour(rng))

    canvas.fontmode = "1" if rng.random() < 0.15 else "L"  # Mode "1" turns anti-aliasing off.
    top = int(rng.integers(-8, side // 3))
    text_colour = _random_colour(rng)
    while top < side:
        font_size = int(9 + rng.exponential(6))
        if rng.random() < 0.4:
            text_colour = _random_colour(rng)
        text = "".join(rng.choice(_CHARACTERS, rng.integers(4, 40)))
        left = int(rng.integers(-20, side // 2))
        canvas.text((left, top), text, text_colour, _default_font(font_size))
        top += int(font_size * rng.uniform(1.1, 3))
    return np.array(image)


def _random_icon(rng: np.random.Generator) -> np.ndarray:
    """Draw a small square RGB icon in a few colours: concentric squares, diamonds or circles, or random pixels."""
    side = int(rng.integers(3, 20))
    zoom = int(rng.choice([1, 1, 1, 2, 3]))
    palette = np.array([_random_colour(rng) for _ in range(rng.integers(2, 7))], np.uint8)
    centre = rng.integers(side, size=(2, 1, 1))
    dy, dx = np.abs(np.mgrid[:side, :side] - centre)
    designs = (np.maximum(dy, dx), dy + dx, np.hypot(dy, dx), rng.random(dy.shape) * 99)
    indices = designs[rng.integers(len(designs))].astype(int) % len(palette)
    return palette[indices].repeat(zoom, 0).repeat(zoom, 1)


def icons(side: int, rng: np.random.Generator) -> np.ndarray:
    """Scatter random pixel-art icons over a flat background of `side` pixels square."""
    pixels = np.full((side, side, 3), _random_colour(rng), np.uint8)
    for _ in range(rng.integers(4, 30)):
        icon = _random_icon(rng)
        top, left = rng.integers(side, size=2)
        target = pixels[top : top + len(icon), left : left + len(icon)]
        target[:] = icon[: target.shape[0], : target.shape[1]]
    return pixels


def gradient(side: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a linear ramp between two random colours, `side` pixels square. Half the time it gets noise too."""
    rows, columns = np.mgrid[:side, :side] / side
    ramp = np.clip(rng.normal(0, 0.5) * rows + rng.normal(0, 0.5) * columns + rng.random(), 0, 1)[..., None]
    pixels = ramp * np.array(_random_colour(rng)) + (1 - ramp) * np.array(_random_colour(rng))
    if rng.random() < 0.5:
        noise_level = np.exp(rng.uniform(0, 4))
        noise_channels = rng.choice([1, 3])
        pixels += rng.normal(0, noise_level, (side, side, noise_channels))
    return pixels.round().clip(0, 255).astype(np.uint8)


def distort(photo: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a copy of a `uint8` RGB `photo` that is, at random, very dark, noisy, grey or in garish false colours."""
    pixels: np.ndarray = photo.astype(np.float32)
    grey = pixels.mean(2, keepdims=True)
    match int(rng.integers(4)):
        case 0:  # Dark.
            pixels = pixels * rng.uniform(0.03, 0.3) + rng.normal(0, rng.uniform(0, 2), photo.shape)
        case 1:  # Noisy.
            pixels = pixels + rng.normal(0, rng.uniform(2, 12), (*photo.shape[:2], rng.choice([1, 3])))
        case 2:
            pixels = grey.repeat(3, 2)
        case _:  # Oversaturated, with the channels shuffled.
            pixels = (grey + (pixels - grey) * rng.uniform(1.5, 4))[..., rng.permutation(3)]
    return pixels.round().clip(0, 255).astype(np.uint8)


def unusual_picture(photo: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a random stand-in of the same size for the square `photo`: a screenshot, icons, a ramp or a distortion."""
    side = len(photo)
    choice = rng.random()
    if choice < 0.35:
        return screenshot(side, rng)
    if choice < 0.55:
        return icons(side, rng)
    if choice < 0.63:
        return gradient(side, rng)
    return distort(photo, rng)

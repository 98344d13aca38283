"""CutSharp, and the alternatives that its paper compares it with.

Each takes a `uint8` picture (height, width, channels) and returns a new one. In training, the
result is both the input and the target.
"""

from collections.abc import Callable

import numpy as np
from PIL import Image, ImageEnhance

#: A function from a picture and a random generator to the augmented picture.
Augmentation = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def adjust_sharpness(pixels: np.ndarray, factor: float) -> np.ndarray:
    """Sharpen or blur `uint8` `pixels`. A `factor` of 0 blurs, 1 changes nothing and 2 sharpens, as in Pillow."""
    planes = [Image.fromarray(plane) for plane in np.moveaxis(np.atleast_3d(pixels), 2, 0)]
    enhanced = [np.asarray(ImageEnhance.Sharpness(plane).enhance(factor)) for plane in planes]
    return np.stack(enhanced, 2).reshape(pixels.shape)


def cut_sharp(pixels: np.ndarray, rng: np.random.Generator, magnitude: float = 0.5, max_size: int = 64) -> np.ndarray:
    """Return a copy of the `uint8` picture `pixels`, with one random box sharpened by a factor of `1 + magnitude`.

    The box is drawn from `rng` as in CutMix, and then limited to `max_size` pixels a side.
    """
    side_share = np.sqrt(1 - rng.random())
    box = []
    for side in pixels.shape[:2]:
        size = min(max(int(side * side_share), 1), max_size)
        start = int(rng.integers(side)) - size // 2
        box.append(slice(max(start, 0), start + size))
    result = pixels.copy()
    result[tuple(box)] = adjust_sharpness(pixels, 1 + magnitude)[tuple(box)]
    return result


def sharpen(pixels: np.ndarray, rng: np.random.Generator, magnitude: float = 0.25) -> np.ndarray:
    """Sharpen the whole picture by a factor of `1 + magnitude`. `rng` is unused; every augmentation takes one."""
    return adjust_sharpness(pixels, 1 + magnitude)


def blur(pixels: np.ndarray, rng: np.random.Generator, magnitude: float = 0.25) -> np.ndarray:
    """Blur the whole picture, to a sharpness of `1 - magnitude`. `rng` is unused; every augmentation takes one."""
    return adjust_sharpness(pixels, 1 - magnitude)


def colour_jitter(pixels: np.ndarray, rng: np.random.Generator, magnitude: float = -0.2) -> np.ndarray:
    """Scale brightness, contrast and saturation, each by a factor between 1 and `1 + magnitude`.

    `pixels` is a `uint8` RGB picture (height, width, 3), and so is the result.
    """
    image = Image.fromarray(pixels)
    for enhancer in (ImageEnhance.Brightness, ImageEnhance.Contrast, ImageEnhance.Color):
        image = enhancer(image).enhance(1 + magnitude * rng.random())
    return np.array(image)


#: By the name that `--augmentation` takes.
AUGMENTATIONS: dict[str, Augmentation] = {
    "cutsharp": cut_sharp,
    "jitter": colour_jitter,
    "blur": blur,
    "sharpen": sharpen,
    "none": lambda pixels, rng: pixels,
}

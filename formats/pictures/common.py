"""What the readers of several formats share."""

import io

import numpy as np

from ...base.errors import TriptychError, warn


def animation_error() -> TriptychError:
    return TriptychError("it is an animation", "save the frame that you want as a picture")


def float_error() -> TriptychError:
    return TriptychError("its pixels are floating-point", "convert it to 16 bits")


def check_held(kind: str, **lost: bool) -> None:
    """For a writer: each keyword is something that affects display, and says whether the file would lack it."""
    if unmet := [name.replace("_", " ") for name, is_lost in lost.items() if is_lost]:
        raise TriptychError(f"a {kind} file cannot hold the picture's {' or '.join(unmet)}", "write a .png")


def unpremultiplied(colour: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    full = np.iinfo(colour.dtype).max
    return np.rint(colour * np.float32(full) / np.maximum(alpha, 1)).clip(0, full).astype(colour.dtype)


def cmyk_to_srgb(cmyk: np.ndarray, icc: bytes) -> np.ndarray:
    """(height, width, 4) `uint8` ink -> RGB, through the profile if there is a usable one."""
    from PIL import Image, ImageCms  # Writing a PNG should not wait for Pillow.

    image = Image.frombytes("CMYK", cmyk.shape[1::-1], cmyk.tobytes())
    try:
        converted = ImageCms.profileToProfile(image, io.BytesIO(icc), ImageCms.createProfile("sRGB"), outputMode="RGB")
        warn("CMYK was converted to sRGB through its profile")
    except ImageCms.PyCMSError:
        converted = image.convert("RGB")
        warn("CMYK was converted to sRGB by a plain formula, since it has no usable profile")
    return np.asarray(converted)

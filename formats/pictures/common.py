"""What the readers and writers of several formats share."""

import io

import numpy as np

from ...base.errors import TriptychError, warn

#: The quality at which lossy formats are written, each on its own scale, and the one at which some are lossless.
DEFAULT_OUTPUT_QUALITY, LOSSLESS_OUTPUT_QUALITY = 95, 100


def animation_error() -> TriptychError:
    """Return the error for a file that holds an animation in place of one picture."""
    return TriptychError("it is an animation", "save the frame that you want as a picture")


def float_error() -> TriptychError:
    """Return the error for a picture with floating-point samples."""
    return TriptychError("its pixels are floating-point", "convert it to 16 bits")


def trailer_name(length: int) -> str:
    """Return what a warning calls `length` unknown bytes that follow a picture in its file."""
    return f"{length:,} bytes after the picture"


def refuse_if_lost(output_format: str, **is_lost: bool) -> None:
    """Raise `TriptychError` if a file of `output_format` would lack something that affects how a picture is shown.

    Each keyword names such a thing, as `alpha` does, and its value says whether it would be lost.
    """
    if lost := [name.replace("_", " ") for name in is_lost if is_lost[name]]:
        raise TriptychError(f"a {output_format} file cannot hold the picture's {' or '.join(lost)}", "write a .png")


def unpremultiply(colour: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Divide premultiplied `colour` (height, width, channels) by `alpha` (height, width, 1), of one integer type."""
    full = np.iinfo(colour.dtype).max
    return np.rint(colour * np.float32(full) / np.maximum(alpha, 1)).clip(0, full).astype(colour.dtype)


def cmyk_to_srgb(cmyk: np.ndarray, icc: bytes) -> np.ndarray:
    """Convert `uint8` inks (height, width, 4) to sRGB, through the profile `icc` if it is usable, with a warning."""
    from PIL import Image, ImageCms  # Writing a PNG should not wait for Pillow.

    image = Image.frombytes("CMYK", cmyk.shape[1::-1], cmyk.tobytes())
    try:
        converted = ImageCms.profileToProfile(image, io.BytesIO(icc), ImageCms.createProfile("sRGB"), outputMode="RGB")
        warn("CMYK was converted to sRGB through its profile")
    except ImageCms.PyCMSError:
        converted = image.convert("RGB")
        warn("CMYK was converted to sRGB by a plain formula, since it has no usable profile")
    return np.asarray(converted)

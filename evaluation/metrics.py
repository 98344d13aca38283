"""Quality measures between two `uint8` or `uint16` pictures, grey or RGB."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import torch

from ..base.errors import TriptychError
from ..codec.common.tiling import spans
from ..formats.picture import psnr as _psnr
from ..models import ciede2000 as colour
from ..models import ssim as structure
from ..models import ssimulacra2 as perceptual

_STRIP_ROWS = 256
#: From libjxl's developer tools.
BUTTERAUGLI_PROGRAM = "butteraugli_main"


def _tensor(pixels: np.ndarray, peak: float | None = None) -> torch.Tensor:
    planes = np.atleast_3d(pixels).transpose(2, 0, 1).astype(np.float32, order="C")
    return torch.from_numpy(planes)[None] / (peak or np.iinfo(pixels.dtype).max)


def psnr(original: np.ndarray, decoded: np.ndarray) -> float:
    """In dB, from the squared error over all channels."""
    return _psnr(original, decoded, np.iinfo(original.dtype).max)


def ssim(original: np.ndarray, decoded: np.ndarray, peak: float | None = None) -> float:
    """With an 11x11 Gaussian window, averaged over the channels. Not a number for a picture smaller than that."""
    if min(original.shape[:2]) < structure.WINDOW:
        return float("nan")
    return structure.ssim(_tensor(original, peak), _tensor(decoded, peak)).item()


def ms_ssim(original: np.ndarray, decoded: np.ndarray) -> float:
    """Over five scales, averaged over the channels. Not a number for a picture under 176 pixels a side."""
    if min(original.shape[:2]) < structure.ms_ssim_min_side():
        return float("nan")
    return structure.ms_ssim(_tensor(original), _tensor(decoded)).item()


def ciede2000(original: np.ndarray, decoded: np.ndarray) -> float:
    """The mean colour difference, taking the pixels as sRGB."""
    total = 0.0
    for rows in spans(len(original), _STRIP_ROWS):
        first, second = (colour.srgb_to_lab(_tensor(each[rows]).expand(1, 3, -1, -1)) for each in (original, decoded))
        total += colour.ciede2000(first, second).sum().item()
    return total / (original.shape[0] * original.shape[1])


def ssimulacra2(original: np.ndarray, decoded: np.ndarray) -> float:
    """Up to 100, taking the pixels as sRGB. Not a number for a picture under 8 pixels a side."""
    if min(original.shape[:2]) < perceptual.MIN_SIDE:
        return float("nan")
    first, second = (_tensor(each).expand(1, 3, -1, -1) for each in (original, decoded))
    return perceptual.ssimulacra2(first, second).item()


def has_butteraugli() -> bool:
    return shutil.which(BUTTERAUGLI_PROGRAM) is not None


def _write_ppm(path: Path, pixels: np.ndarray) -> None:
    height, width = pixels.shape[:2]
    rgb = np.broadcast_to(np.atleast_3d(pixels), (height, width, 3)).astype(pixels.dtype.newbyteorder(">"))
    path.write_bytes(f"P6 {width} {height} {np.iinfo(pixels.dtype).max}\n".encode() + rgb.tobytes())


def butteraugli(original: np.ndarray, decoded: np.ndarray) -> float:
    """The 3-norm, from an outside program, taking the pixels as sRGB. Not a number without that program."""
    if not has_butteraugli():
        return float("nan")
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "original.ppm"), Path(folder, "decoded.ppm")
        for path, pixels in zip(paths, (original, decoded), strict=True):
            _write_ppm(path, pixels)
        done = subprocess.run([BUTTERAUGLI_PROGRAM, *paths, "--pnorm", "3"], capture_output=True, text=True)
    if done.returncode or not (found := re.search(r"^3-norm: ([\d.]+)", done.stdout, re.MULTILINE)):
        raise TriptychError(f"{BUTTERAUGLI_PROGRAM} gave no 3-norm", "upgrade it, or take it off the PATH")
    return float(found[1])


METRICS: dict[str, Callable[[np.ndarray, np.ndarray], float]] = {
    "psnr": psnr,
    "ssim": ssim,
    "ms_ssim": ms_ssim,
    "ciede2000": ciede2000,
    "ssimulacra2": ssimulacra2,
    "butteraugli": butteraugli,
}
_CLASSIC = ("psnr", "ssim", "ms_ssim", "ciede2000")


def score(original: np.ndarray, size: int, decoded: np.ndarray, names: Iterable[str] = _CLASSIC) -> dict[str, float]:
    """The rate of a file of `size` bytes, and the metrics of what it decodes to."""
    rate = 8 * size / (original.shape[0] * original.shape[1])
    return {"bpp": rate} | {name: METRICS[name](original, decoded) for name in names}

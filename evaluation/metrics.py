"""Quality metrics between an original picture and its decoding.

Pictures are `uint8` or `uint16` arrays, shaped (height, width) for grey or (height, width, 3) for RGB.
"""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import torch

from ..base.errors import TriptychError
from ..codec.common.tiling import split_evenly
from ..formats.picture import psnr as psnr_with_peak
from ..models import ciede2000 as torch_ciede2000
from ..models import ssim as torch_ssim
from ..models import ssimulacra2 as torch_ssimulacra2

#: CIEDE2000 is computed in strips of this many rows, to limit memory.
_STRIP_ROWS = 256
#: This program comes with libjxl's developer tools.
BUTTERAUGLI_PROGRAM = "butteraugli_main"


def _to_tensor(pixels: np.ndarray, peak: float | None = None) -> torch.Tensor:
    """Convert grey or RGB `pixels` to floats shaped (1, channels, height, width), divided by `peak`.

    `peak` defaults to the largest value of the pixels' integer type.
    """
    planes = np.atleast_3d(pixels).transpose(2, 0, 1).astype(np.float32, order="C")
    return torch.from_numpy(planes)[None] / (peak or np.iinfo(pixels.dtype).max)


def _to_rgb_tensor(pixels: np.ndarray) -> torch.Tensor:
    """Convert grey or RGB integer `pixels` to floats from 0 to 1, shaped (1, 3, height, width)."""
    return _to_tensor(pixels).expand(1, 3, -1, -1)


def psnr(original: np.ndarray, decoded: np.ndarray) -> float:
    """Return the PSNR between two pictures in dB, over all channels. The peak is their integer type's largest value."""
    return psnr_with_peak(original, decoded, np.iinfo(original.dtype).max)


def ssim(original: np.ndarray, decoded: np.ndarray, peak: float | None = None) -> float:
    """Return the SSIM between two pictures, with an 11 x 11 Gaussian window, averaged over the channels.

    `peak` is the value of white, by default their integer type's largest. A picture under the window's size gives NaN.
    """
    if min(original.shape[:2]) < torch_ssim.WINDOW:
        return float("nan")
    return torch_ssim.ssim(_to_tensor(original, peak), _to_tensor(decoded, peak)).item()


def ms_ssim(original: np.ndarray, decoded: np.ndarray) -> float:
    """Return the five-scale MS-SSIM between two pictures, averaged over the channels, or NaN if a side is under 176."""
    if min(original.shape[:2]) < torch_ssim.ms_ssim_min_side():
        return float("nan")
    return torch_ssim.ms_ssim(_to_tensor(original), _to_tensor(decoded)).item()


def ciede2000(original: np.ndarray, decoded: np.ndarray) -> float:
    """Return the mean CIEDE2000 colour difference between two pictures, taken as sRGB. Lower is better."""
    total = 0.0
    for rows in split_evenly(len(original), _STRIP_ROWS):
        original_lab = torch_ciede2000.srgb_to_lab(_to_rgb_tensor(original[rows]))
        decoded_lab = torch_ciede2000.srgb_to_lab(_to_rgb_tensor(decoded[rows]))
        total += torch_ciede2000.ciede2000(original_lab, decoded_lab).sum().item()
    return total / (original.shape[0] * original.shape[1])


def ssimulacra2(original: np.ndarray, decoded: np.ndarray) -> float:
    """Return the SSIMULACRA 2 score of two pictures, taken as sRGB: 100 if they are equal, NaN if a side is under 8."""
    if min(original.shape[:2]) < torch_ssimulacra2.MIN_SIDE:
        return float("nan")
    return torch_ssimulacra2.ssimulacra2(_to_rgb_tensor(original), _to_rgb_tensor(decoded)).item()


def has_butteraugli() -> bool:
    """Return whether libjxl's Butteraugli program is on the PATH."""
    return shutil.which(BUTTERAUGLI_PROGRAM) is not None


def _write_ppm(path: Path, pixels: np.ndarray) -> None:
    """Write grey or RGB `pixels` of 8 or 16 bits to `path`, as a binary RGB PPM file."""
    height, width = pixels.shape[:2]
    rgb = np.broadcast_to(np.atleast_3d(pixels), (height, width, 3)).astype(pixels.dtype.newbyteorder(">"))
    path.write_bytes(f"P6 {width} {height} {np.iinfo(pixels.dtype).max}\n".encode() + rgb.tobytes())


def butteraugli(original: np.ndarray, decoded: np.ndarray) -> float:
    """Return the 3-norm of the Butteraugli distance between two pictures, taken as sRGB. Lower is better.

    This runs libjxl's program, and gives NaN if that is not installed.
    """
    if not has_butteraugli():
        return float("nan")
    with tempfile.TemporaryDirectory() as folder:
        original_path = Path(folder, "original.ppm")
        decoded_path = Path(folder, "decoded.ppm")
        _write_ppm(original_path, original)
        _write_ppm(decoded_path, decoded)
        process = subprocess.run(
            [BUTTERAUGLI_PROGRAM, original_path, decoded_path, "--pnorm", "3"], capture_output=True, text=True
        )
    match = re.search(r"^3-norm: ([\d.]+)", process.stdout, re.MULTILINE)
    if process.returncode or match is None:
        raise TriptychError(f"{BUTTERAUGLI_PROGRAM} gave no 3-norm", "upgrade it, or take it off the PATH")
    return float(match[1])


METRICS: dict[str, Callable[[np.ndarray, np.ndarray], float]] = {
    "psnr": psnr,
    "ssim": ssim,
    "ms_ssim": ms_ssim,
    "ciede2000": ciede2000,
    "ssimulacra2": ssimulacra2,
    "butteraugli": butteraugli,
}


def score(original: np.ndarray, coded_bytes: int, decoded: np.ndarray, names: Iterable[str]) -> dict[str, float]:
    """Return the bpp of a picture that was coded in `coded_bytes`, and the metrics in `names` for its decoding.

    `original` and `decoded` are its pixels before and after coding, and `names` are keys of `METRICS`.
    """
    rate = 8 * coded_bytes / (original.shape[0] * original.shape[1])
    return {"bpp": rate} | {name: METRICS[name](original, decoded) for name in names}

"""Quality measures between two `uint8` or `uint16` pictures, grey or RGB."""

from collections.abc import Callable, Iterable

import numpy as np
import torch

from ..codec.common.tiling import spans
from ..formats.picture import psnr as _psnr
from ..models import ciede2000 as colour
from ..models import ssim as structure

_STRIP_ROWS = 256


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


METRICS: dict[str, Callable[[np.ndarray, np.ndarray], float]] = {
    "psnr": psnr,
    "ssim": ssim,
    "ms_ssim": ms_ssim,
    "ciede2000": ciede2000,
}


def score(original: np.ndarray, size: int, decoded: np.ndarray, names: Iterable[str] = METRICS) -> dict[str, float]:
    """The rate of a file of `size` bytes, and the metrics of what it decodes to."""
    rate = 8 * size / (original.shape[0] * original.shape[1])
    return {"bpp": rate} | {name: METRICS[name](original, decoded) for name in names}

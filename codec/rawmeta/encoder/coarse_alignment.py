"""Registration's first stage: a search on thumbnails for the guide's orientation, scale and shift."""

from dataclasses import dataclass

import numpy as np

from ...common.blas_threads import in_threads
from ..bitstream.warp import ORIENTATION_COUNT, reorient
from .luma import downscale, local_contrast

#: The longest side of the mosaic's thumbnail, in pixels.
THUMBNAIL_SIDE = 96
#: If one of the likely scales scores this much, no others are tried.
_CONFIDENT_SCORE = 0.55
#: Shares of the sensor's side that the guide may span. They are tried when the likely scales fail.
_COVERAGES = np.geomspace(1.15, 0.3, 40)


@dataclass(frozen=True)
class Alignment:
    """Guide position = `scale` * mosaic position + `offset`, on each axis, with pixel edges at whole numbers."""

    #: About the correlation of the two thumbnails.
    score: float
    #: Which of the eight rotations and reflections is applied to the guide first.
    orientation: int
    scale: np.ndarray
    offset: np.ndarray


def align_coarsely(mosaic_grey: np.ndarray, mosaic_factor: int, guide_grey: np.ndarray, guide_factor: int) -> Alignment:
    """Find the orientation, scale and shift at which the guide best matches the mosaic, by FFT cross-correlation.

    `mosaic_grey` and `guide_grey` are grey versions of the two, `mosaic_factor` and `guide_factor` times smaller.
    The result is in pixels of the full-size pictures.
    """
    thumbnail_factor = max(max(mosaic_grey.shape) / THUMBNAIL_SIDE, 1)
    thumbnail = local_contrast(downscale(mosaic_grey, thumbnail_factor))
    fft_size = [int(1.5 * side) + 8 for side in thumbnail.shape]
    spectrum = np.fft.rfft2(thumbnail, fft_size)
    energy = np.mean(thumbnail**2)
    thumbnail_pitch = thumbnail_factor * mosaic_factor
    small_guide_factor = max(max(guide_grey.shape) / (3 * THUMBNAIL_SIDE), 1)
    small_guide = downscale(guide_grey, small_guide_factor)
    mosaic_size = np.array(mosaic_grey.shape) * mosaic_factor

    def find_shift(orientation: int, scale: np.ndarray) -> Alignment:
        """Find and score the shift at which the guide best matches the mosaic.

        `orientation` is the guide's rotation or flip, from 0 to 7, as `reorient` takes it. `scale` (2,) is the number
        of guide pixels for each sample of the mosaic, down and across.
        """
        reduction = thumbnail_pitch * scale / (guide_factor * small_guide_factor)
        oriented = reorient(small_guide, orientation)
        if (np.array(oriented.shape) / reduction > fft_size).any():
            return Alignment(-1.0, orientation, scale, np.zeros(2))
        patch = local_contrast(downscale(oriented, reduction))
        correlations = np.fft.irfft2(spectrum * np.fft.rfft2(patch, fft_size).conj(), fft_size)
        peak = np.array(np.unravel_index(correlations.argmax(), fft_size))
        is_negative = peak > np.array(thumbnail.shape) - np.array(patch.shape) / 2
        peak = np.where(is_negative, peak - fft_size, peak)
        score = correlations.max() / np.sqrt(np.sum(patch**2) * energy * patch.size + 1e-12)
        # A small patch matches by chance more easily, so its score is marked down.
        score = score * min(patch.size / thumbnail.size, 1) ** 0.25
        return Alignment(score, orientation, scale, -peak * thumbnail_pitch * scale)

    def side_ratios(orientation: int) -> np.ndarray:
        """Return the guide's height and width over the mosaic's, after `reorient` with `orientation` (0 to 7)."""
        return np.array(reorient(guide_grey, orientation).shape) * guide_factor / mosaic_size

    def try_likely_scales(orientation: int) -> list[Alignment]:
        """Try a guide of the sensor's resolution, one that spans one of its sides, and one stretched to both.

        Return the best alignment of each. `orientation` is the guide's rotation or flip, as `reorient` takes it.
        """
        ratios = side_ratios(orientation)
        return [find_shift(orientation, scale) for scale in (np.ones(2), np.full(2, ratios.max()), ratios)]

    def try_cropped_scales(orientation: int) -> list[Alignment]:
        """Try guides that span more or less than the whole sensor.

        Return the best alignment of each. `orientation` is the guide's rotation or flip, as `reorient` takes it.
        """
        ratio = side_ratios(orientation).max()
        return [find_shift(orientation, np.full(2, ratio / coverage)) for coverage in _COVERAGES]

    alignments = [alignment for group in in_threads(try_likely_scales, range(ORIENTATION_COUNT)) for alignment in group]
    if max(alignment.score for alignment in alignments) < _CONFIDENT_SCORE:
        alignments += [
            alignment for group in in_threads(try_cropped_scales, range(ORIENTATION_COUNT)) for alignment in group
        ]
    return max(alignments, key=lambda alignment: alignment.score)

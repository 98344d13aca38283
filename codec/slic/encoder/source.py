"""A picture as the networks are given it, and how its decodings are measured against what the user gave."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ....formats.container import Chunk
from ....formats.picture import Picture, psnr
from ...common.picture_chunks import ALPHA, deflate_alpha
from ...common.sample_range import SampleRange, sample_range_chunks, shrink, stretch
from ..bitstream.exact import alpha_chunk
from ..bitstream.versions import FormatVersion
from .invisible import with_smooth_invisible
from .ssimulacra2 import ssimulacra2


@dataclass(frozen=True)
class LossySource:
    """A picture that is ready for lossy coding."""

    #: What a decoder's result should be like.
    picture: Picture
    #: The range from which its samples are stretched for the networks, if any.
    sample_range: SampleRange | None = None
    #: Which pixels (height, width) count in a measure, or None if all do.
    visible: np.ndarray | None = None

    @classmethod
    def of(cls, picture: Picture, version: FormatVersion, drop_invisible: bool) -> "LossySource":
        """Prepare `picture` for a file of this `version`. `drop_invisible` gives up the colour under clear pixels."""
        visible = None
        if drop_invisible and picture.alpha is not None:
            picture = with_smooth_invisible(picture)
            visible = np.asarray(picture.alpha) > 0
        return cls(picture, SampleRange.of(picture.pixels) if version.is_extended else None, visible)

    def stretched(self) -> Picture:
        """Return the picture that the networks are to code."""
        return dataclasses.replace(self.picture, pixels=stretch(self.picture.pixels, self.sample_range))

    def chunks(self, version: FormatVersion) -> list[Chunk]:
        """Return the chunks for the picture's alpha and sample range, in a file of this `version`."""
        chunks = sample_range_chunks(self.sample_range)
        alpha = self.picture.alpha
        if alpha is not None:
            chunks.append(alpha_chunk(alpha) if version.is_extended else Chunk(ALPHA, deflate_alpha(alpha)))
        return chunks

    def psnr(self, decoded: np.ndarray) -> float:
        """Return the PSNR in dB of the networks' `decoded` pixels, over those that count."""
        pixels = shrink(decoded, self.sample_range)
        if self.visible is None:
            return self.picture.psnr(pixels)
        if not self.visible.any():
            return np.inf
        return psnr(self.picture.pixels[self.visible], pixels[self.visible], self.picture.peak)

    def ssimulacra2(self, decoded: np.ndarray) -> float:
        """Return the SSIMULACRA 2 score of the networks' `decoded` pixels. Those that do not count have no error."""
        pixels = shrink(decoded, self.sample_range)
        if self.visible is not None:
            pixels = np.where(np.atleast_3d(self.visible), np.atleast_3d(pixels), np.atleast_3d(self.picture.pixels))
        return ssimulacra2(self.picture.pixels, pixels)

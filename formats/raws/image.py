"""A raw photograph in memory."""

from dataclasses import dataclass

import numpy as np

from ..picture import psnr
from ..tiff import Directory
from .records import Records


@dataclass(frozen=True)
class RawImage:
    #: The visible samples, `uint16`: (height, width) for a mosaic or a monochrome sensor, else with a colour axis.
    #: They are linear, but for a DNG with a first opcode list: that needs them as stored, borders and all.
    samples: np.ndarray
    #: The colour (0 to 3) of each site in the repeating cell of a mosaic; `[[0]]` if there is no mosaic.
    pattern: np.ndarray
    #: The mean black level, and the highest white level. `tags` has the levels of each site and channel.
    black_level: int
    white_level: int
    #: Everything that a DNG needs beside the samples, as its main directory.
    tags: Directory
    #: Names of what the source file held and this does not.
    left_out: tuple[str, ...] = ()
    #: What a camera's own file holds beside samples and previews. A DNG source has none: `tags` is all of it.
    records: Records | None = None

    @property
    def channels(self) -> int:
        return 1 if self.samples.ndim == 2 else self.samples.shape[2]

    def psnr(self, samples: np.ndarray) -> float:
        """Of another version of the samples, in linear light, with black as 0 and white as 1."""
        return psnr(self.samples, samples, self.white_level - self.black_level)

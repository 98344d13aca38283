"""A raw photograph in memory."""

from dataclasses import dataclass

import numpy as np

from ..picture import psnr
from ..tiff import Directory
from .records import Records


@dataclass(frozen=True)
class RawImage:
    """A raw's samples, with all that is needed to write them as a DNG."""

    #: The visible samples, `uint16`: (height, width) for a mosaic or a monochrome sensor, else with a colour axis.
    #: They are linear and without borders, except from a DNG with an `OpcodeList1`, which needs them as stored.
    samples: np.ndarray
    #: The colour (0 to 3) of each site in the repeating cell of a mosaic; `[[0]]` if there is no mosaic.
    pattern: np.ndarray
    #: The mean black level, and the highest white level. `tags` has the levels of each site and channel.
    black_level: int
    white_level: int
    #: Everything that a DNG needs beside the samples, as its main directory.
    tags: Directory
    #: A description of each thing in the source file that is not stored here, such as "masked borders".
    left_out: tuple[str, ...] = ()
    #: What a camera's own file holds beside samples and previews. A DNG source has none: `tags` is all of it.
    records: Records | None = None

    @property
    def channels(self) -> int:
        """The number of samples in each pixel: 1 for a mosaic or a monochrome sensor, otherwise 3 or 4."""
        return 1 if self.samples.ndim == 2 else self.samples.shape[2]

    def psnr(self, samples: np.ndarray) -> float:
        """Return the PSNR of `samples` against this raw's, in dB. The peak is the range from black to white level."""
        return psnr(self.samples, samples, self.white_level - self.black_level)

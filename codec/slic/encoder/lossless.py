"""Storing a picture exactly, and telling cheaply whether that could beat its lossy file."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....formats.container import Chunk
from ....formats.picture import Picture
from ....formats.pictures import jpegxl_samples
from ..bitstream.exact import lossless_file
from .invisible import with_black_invisible

#: In a picture that repeats nothing, libjxl's quickest effort gives at most about this many times its default's size.
_QUICKEST_EFFORT_EXCESS = 1.6
#: Each part of a picture is taken to be new with the chance that a run is, to this power. The sampled rows miss most
#: repeats, and libjxl's default effort finds them all.
_NOVELTY_POWER = 3
#: The quickest effort also spends up to this many more bytes on its tables, which counts in a tiny file.
_QUICKEST_TABLE_BYTES = 200
#: A first try takes one in so many bands of this many rows.
_BAND_STEP = 3
_BAND_ROWS = 16
#: Repetition is looked for among runs of this many pixels, in evenly spaced rows that hold about this many runs.
_RUN_PIXELS = 8
_SAMPLED_RUNS = 1 << 14
_SAMPLE_BITS = np.uint64(16)
#: Odd, and with well-mixed bits, so that its powers hash a run.
_HASH_BASE = np.uint64(0x9E3779B97F4A7C15)


def _repeated_share(samples: np.ndarray) -> float:
    """Return the share of repeats among the short runs that start at an edge, in `samples` (height, width, channels).

    It is near 0 for a photograph, even one on a plain background, and high for text, diagrams and gradients.
    """
    height, width = samples.shape[:2]
    if width <= _RUN_PIXELS:
        return 0.0
    row_step = max(height * width // _SAMPLED_RUNS, 1)
    rows = samples[::row_step]
    # Differences make runs equal that differ only in brightness, as a predictor would.
    differences = np.diff(rows, axis=1).astype(np.uint64)
    values = differences[..., 0]
    for channel in range(1, rows.shape[2]):
        values = values << _SAMPLE_BITS | differences[..., channel]
    run_count = width - _RUN_PIXELS
    hashes = np.zeros((len(rows), run_count), np.uint64)
    for offset in range(_RUN_PIXELS):
        hashes = hashes * _HASH_BASE + values[:, offset : offset + run_count]
    hashes = np.sort(hashes[values[:, :run_count] != 0])
    return np.count_nonzero(hashes[1:] == hashes[:-1]) / max(len(hashes), 1)


def _quickest_size(samples: np.ndarray) -> int:
    """Return the bytes that libjxl's quickest effort needs for `samples` (height, width, channels)."""
    return len(jpegxl_samples.encode_unchecked(samples, jpegxl_samples.QUICKEST_EFFORT))


@dataclass(frozen=True)
class LosslessEncoder:
    """Stores one picture's colour and alpha exactly. It does no work until it is asked for a file."""

    picture: Picture
    #: These, such as the metadata, go into the file as they are.
    side_chunks: list[Chunk]
    #: slic's effort. libjxl works at its own default effort, or at this one if it is higher.
    effort: int
    #: Whether to store black under fully clear pixels, in place of their colour.
    drop_invisible: bool

    @cached_property
    def _samples(self) -> np.ndarray:
        """The samples to store, (height, width, channels), with any alpha last."""
        picture = with_black_invisible(self.picture) if self.drop_invisible else self.picture
        return np.atleast_3d(picture.interleaved())

    def encode(self) -> bytes:
        """Return the lossless slic file."""
        codestream = jpegxl_samples.encode(self._samples, max(self.effort, jpegxl_samples.DEFAULT_EFFORT))
        return lossless_file(self.picture, codestream, self.side_chunks)

    def encode_within(self, size: int) -> bytes | None:
        """Return the lossless slic file if it has at most `size` bytes, and otherwise None.

        It is made only if a guess, which errs towards yes, says that it may fit. The guess takes the size at libjxl's
        quickest effort, less the share of the picture that repeats, and costs a few hundredths of a lossy encoding.
        """
        room = size - sum(len(chunk.payload) for chunk in self.side_chunks)
        new_share = (1 - _repeated_share(self._samples)) ** _NOVELTY_POWER
        limit = _QUICKEST_EFFORT_EXCESS * room + _QUICKEST_TABLE_BYTES
        # A photograph's sample alone is over the limit, as a rule.
        is_sampled = np.arange(len(self._samples)) // _BAND_ROWS % _BAND_STEP == 0
        if any(_quickest_size(part) * new_share > limit for part in (self._samples[is_sampled], self._samples)):
            return None
        data = self.encode()
        return data if len(data) <= size else None

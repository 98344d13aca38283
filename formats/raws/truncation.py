"""Noticing that a camera's raw is cut short. LibRaw reads many such files without an error, and makes up the rest."""

from contextlib import suppress

import numpy as np

from ...base.errors import TriptychError, cut_short
from . import libraw
from .camera_records import CameraRecords

#: This many bytes of noise are put after a file's end, to see whether LibRaw reads them.
_PROBE_BYTES = 1 << 16
#: If this many first samples change too, LibRaw goes by the file's size, and took the longer file for another kind.
_FIRST_SAMPLES = 16


def _reads_past_the_end(data: bytes, samples: np.ndarray) -> bool:
    """Return whether bytes after the end of the raw file `data` change the `samples` that LibRaw reads from it."""
    with suppress(TriptychError), libraw.open_raw(data + np.random.default_rng(0).bytes(_PROBE_BYTES)) as handle:
        other = handle.raw_image
        starts_alike = np.array_equal(other.flat[:_FIRST_SAMPLES], samples.flat[:_FIRST_SAMPLES])
        return other.shape == samples.shape and starts_alike and not np.array_equal(other, samples)
    return False


def check_not_cut_short(data: bytes, records: CameraRecords, samples: np.ndarray) -> None:
    """Raise `TriptychError` if the `samples` that LibRaw read from the raw file `data` needed bytes past its end.

    The file's `records` alone do not decide, since some cameras overstate a length, and a lost preview costs no
    samples. They spare the test where they state that every picture is all there.
    """
    if records.pictures and records.states_lengths and not records.overruns(len(data)):
        return
    start, _ = max(records.pictures, key=lambda span: span[1] - span[0], default=(0, 0))
    has_no_samples = start >= len(data)
    if has_no_samples or _reads_past_the_end(data, samples):
        raise cut_short()

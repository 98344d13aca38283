"""Reading a stream's samples, and writing them again to see which bytes need a patch."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ....base.errors import TriptychError
from ....base.threads import in_threads
from ...cameras.arw2 import Arw2, Extremes
from ...cameras.arw2_heads import code_heads
from ...cameras.locate_streams import Stream
from ...entropy import Encoder
from ..bitstream.layout import Layout, Patch, Segment

#: With a larger share of its bytes patched, a stream was not written as we think.
_MAX_PATCHED = 0.1


@dataclass(frozen=True)
class Reading:
    #: (height, width) for a mosaic, else with a colour axis.
    samples: np.ndarray
    layout: Layout

    def stored(self, file: bytes) -> bytes:
        return b"".join(file[each.offset : each.end] for each in self.layout.segments)


def _samples(file: bytes, stream: Stream) -> np.ndarray:
    """(rows, columns). Where tiles reach past the picture, it grows with them unless they hold only zeros there."""
    rows, columns = (max(each.window[axis].stop for each in stream.segments) for axis in (0, 1))
    samples = np.zeros((max(rows, stream.height), max(columns, stream.width * stream.channels)), np.uint16)

    def read(segment: Segment) -> None:
        samples[segment.window] = segment.read(file)

    in_threads(read, stream.segments)
    samples = samples if samples[stream.height :].any() else samples[: stream.height]
    beside = samples[:, stream.width * stream.channels :]
    return samples if beside.any() else np.ascontiguousarray(samples[:, : stream.width * stream.channels])


def _as_decoded(segment: Segment, samples: np.ndarray) -> Segment:
    """The heads of damaged ARW2 blocks do not come back as they were."""
    if not isinstance(segment.coding, Arw2) or (heads := segment.coding.heads) is None:
        return segment
    return dataclasses.replace(segment, coding=Arw2(code_heads(Encoder(), Extremes.of(samples), heads.shift, heads)))


def read_stream(file: bytes, stream: Stream) -> Reading:
    samples, original = _samples(file, stream), np.frombuffer(file, np.uint8)

    def rewrite(segment: Segment) -> tuple[Segment, np.ndarray]:
        segment = _as_decoded(segment, samples)
        written = np.frombuffer(segment.write(samples), np.uint8)[: segment.length]
        segment = dataclasses.replace(segment, length=len(written))
        differs = written != original[segment.offset : segment.end]
        if np.count_nonzero(differs) > _MAX_PATCHED * len(written) or not segment.is_sound:
            raise TriptychError("its samples are damaged, or not written as its kind of file has them")
        return segment, segment.offset + np.flatnonzero(differs)

    segments, differing = zip(*in_threads(rewrite, stream.segments), strict=True)
    places = np.concatenate(differing)
    shaped = samples if stream.channels == 1 else samples.reshape(len(samples), -1, stream.channels)
    return Reading(shaped, Layout(segments, Patch(places, original[places])))

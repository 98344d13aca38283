"""Reading a sensor stream's samples and choices, and writing them again to see which bytes need a patch."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ....base.errors import TriptychError
from ....base.threads import in_threads
from ...cameras.coding import Choices, UnknownCodingError
from ...cameras.segments import Segment, SensorStream
from ..bitstream.layout import Layout, Patch

#: If a larger share of a segment's bytes needs a patch, it was not written as its coding says.
_MAX_PATCHED_SHARE = 0.1


@dataclass(frozen=True)
class ParsedStream:
    """A sensor stream, taken apart into all that is needed to write it again exactly."""

    #: (height, width) for a mosaic, and otherwise (height, width, channels).
    samples: np.ndarray
    #: One item for each segment of the layout.
    choices: list[Choices]
    layout: Layout


def _read_segments(file: bytes, stream: SensorStream) -> tuple[np.ndarray, list[Choices]]:
    """Decode all segments of `stream` in the camera's `file`. Return the samples (rows, columns) and their choices.

    Where tiles reach past the picture's bottom or right edge, the picture grows with them, unless they are zero there.
    """
    picture_columns = stream.width * stream.channels
    rows = max(stream.height, *(segment.top + segment.rows for segment in stream.segments))
    columns = max(picture_columns, *(segment.left + segment.columns for segment in stream.segments))
    samples = np.zeros((rows, columns), np.uint16)

    def read_segment(segment: Segment) -> Choices:
        """Decode `segment` into its rectangle of `samples`, and return its choices."""
        content = segment.read(file)
        if [plane.shape for plane in content.planes] != [segment.shape]:
            raise UnknownCodingError(segment.coding.name)
        samples[segment.window] = segment.to_rectangle(content.planes)
        return content.choices

    choices = in_threads(read_segment, stream.segments)
    if not samples[stream.height :].any():
        samples = samples[: stream.height]
    if not samples[:, picture_columns:].any():
        samples = np.ascontiguousarray(samples[:, :picture_columns])
    return samples, choices


def compare_rewritten(file: bytes, segment: Segment, written: np.ndarray) -> tuple[Segment, np.ndarray]:
    """Compare the bytes `written` for `segment` by its coding, as `uint8`, with those in the camera's `file`.

    Return the segment cut to the length that was written, and the offsets in the file of the bytes that differ.
    Raise `TriptychError` if too many do.
    """
    segment = dataclasses.replace(segment, length=len(written))
    differs = written != np.frombuffer(file, np.uint8)[segment.offset : segment.end]
    if np.count_nonzero(differs) > _MAX_PATCHED_SHARE * len(written) or not segment.is_valid:
        raise TriptychError("its samples are damaged, or not written as its kind of file has them")
    return segment, segment.offset + np.flatnonzero(differs)


def layout_of(file: bytes, compared: list[tuple[Segment, np.ndarray]]) -> Layout:
    """Return the layout of a stream in the camera's `file`, given what `compare_rewritten` said of each segment.

    For each segment, `compared` has the segment and the offsets in the file at which its rewritten bytes differ.
    """
    offsets = np.concatenate([differing for _, differing in compared])
    return Layout(tuple(segment for segment, _ in compared), Patch(offsets, np.frombuffer(file, np.uint8)[offsets]))


def parse_stream(file: bytes, stream: SensorStream) -> ParsedStream:
    """Decode the located `stream` of a camera's `file`, and work out the patch with which it is written back exactly.

    Raise `TriptychError` if it is damaged, or not in the coding that it was taken for.
    """
    samples, choices = _read_segments(file, stream)
    compared = in_threads(
        lambda pair: compare_rewritten(file, pair[0], pair[0].write(samples, pair[1])),
        zip(stream.segments, choices, strict=True),
    )
    shaped = samples if stream.channels == 1 else samples.reshape(len(samples), -1, stream.channels)
    return ParsedStream(shaped, choices, layout_of(file, compared))

"""Finding the pictures in a camera's file, by asking each registered coding in turn.

Nothing here needs to be right. A wrong guess costs bytes, never exactness.
"""

import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

from ...base.errors import TriptychError, cut_short, damaged
from ...formats.raws.camera_records import is_crw, read_records, segment_spans
from ...formats.tiff import PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW, Directory, Tag, byte_order, read_directories
from . import registry
from .coding import UnknownCodingError
from .locate_plain import MAYBE_PLAIN_COMPRESSIONS, raf_or_rw2
from .lossless_jpeg import is_lossy_jpeg
from .segments import MAX_SEGMENTS, SensorStream, segments_match_size
from .tiff_image import TiffImage, TileGrid

#: What to call the values of TIFF's Compression tag that no coding has claimed.
_COMPRESSION_NAMES = {
    8: "Deflate",
    9: "GoPro's VC-5",
    32767: "another of Sony's",
    34892: "lossy JPEG",
    52546: "JPEG XL",
}
#: A value of TIFF's SampleFormat tag.
_FLOATING_POINT = 3
_MAX_MAKE_CHARACTERS = 32
#: A picture with a shorter side saves less than its description costs.
_MIN_SIDE = 16
#: Pictures with these numbers of channels are coded as colour pictures, and all others as mosaics.
_COLOUR_CHANNELS = (3, 4)


@dataclass(frozen=True)
class Survey:
    """The pictures in a camera's file that a registered coding can read."""

    #: The sensor's comes first, unless there is a `fault`.
    streams: list[SensorStream]
    #: Why the sensor's is not among them, or None if it is.
    fault: TriptychError | None = None


def _survey_of(attempts: Iterable[Callable[[], SensorStream]]) -> Survey:
    """Call each of `attempts`, of which the first locates the sensor's stream, and leave out those that fail.

    The survey that is returned has the streams that were found, and the error if the sensor's is not among them.
    """
    streams = []
    fault = None
    for index, attempt in enumerate(attempts):
        try:
            streams.append(attempt())
        except TriptychError as error:
            fault = error if index == 0 else fault
    return Survey(streams, fault)


@contextmanager
def _short_records_as_damage() -> Iterator[None]:
    """Turn a `struct.error` in the block into a `TriptychError`, so that codings need not check each record's size."""
    try:
        yield
    except struct.error:
        raise damaged("a record is cut short") from None


def _check_stream(stream: SensorStream, file_size: int) -> SensorStream:
    """Check a located `stream` against its file's size in bytes, and return it with its segments in the file's order.

    Unless it has three or four channels, they become columns of a mosaic. Raise `TriptychError` if it is not usable.
    """
    segments = tuple(sorted(stream.segments, key=lambda segment: segment.offset))
    if max(segment.end for segment in segments) > file_size:
        raise cut_short()
    are_valid = len(segments) <= MAX_SEGMENTS and all(segment.is_valid for segment in segments)
    are_apart = all(first.end <= second.offset for first, second in pairwise(segments))
    if stream.transcodes:
        match_size = all(segment.coding.transcodes for segment in segments)
    else:
        match_size = segments_match_size(segments, stream.height * stream.width * stream.channels)
    is_large_enough = min(stream.height, stream.width) >= _MIN_SIDE
    if not (are_valid and are_apart and match_size and is_large_enough):
        raise damaged("its strips or tiles do not hold a picture")
    if stream.channels in _COLOUR_CHANNELS:
        return SensorStream(stream.height, stream.width, stream.channels, segments)
    return SensorStream(stream.height, stream.width * stream.channels, 1, segments)


def _describe_compression(image: TiffImage) -> str:
    """Return a name, for the user, of the compression of a TIFF `image` that no coding can read."""
    if image.compression in _COMPRESSION_NAMES:
        return _COMPRESSION_NAMES[image.compression]
    if image.compression in MAYBE_PLAIN_COMPRESSIONS:
        make = image.main.text(Tag.MAKE)[:_MAX_MAKE_CHARACTERS] or "its maker"
        return f"{make}'s own"
    return f"number {image.compression}"


def _locate_in_directory(file: bytes, main: Directory, tags: Directory) -> SensorStream:
    """Return the stream of the TIFF directory `tags` in `file`, whose first directory is `main`.

    Raise `TriptychError` if no coding can read it.
    """
    with _short_records_as_damage():
        if tags.integer(Tag.SAMPLE_FORMAT) == _FLOATING_POINT:
            raise UnknownCodingError("floating point")
        image = TiffImage(file, main, tags, TileGrid.from_tags(tags))
        for coding in registry.CODINGS:
            stream = coding.locate_in_tiff(image)
            if stream is not None:
                return _check_stream(stream, len(file))
        raise UnknownCodingError(_describe_compression(image))


def _is_preview(file: bytes, tags: Directory) -> bool:
    """Return whether the TIFF directory `tags` in `file` holds a lossy JPEG that is not marked as raw data."""
    if tags.integer(Tag.PHOTOMETRIC) in (PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW):
        return False
    start, end = segment_spans(tags)[0]
    return is_lossy_jpeg(file[start:end])


def _sensor_likelihood(tags: Directory) -> tuple[bool, int]:
    """Rank the TIFF directory `tags` as the sensor's: by whether it is a full-sized mosaic, and then by its bytes.

    A phone's DNG may hold a processed picture that is larger than its mosaic.
    """
    is_mosaic = tags.integer(Tag.PHOTOMETRIC) == PHOTOMETRIC_CFA and tags.integer(Tag.SUBFILE_TYPE) == 0
    return is_mosaic, sum(end - start for start, end in segment_spans(tags))


def _survey_tiff(file: bytes, max_streams: int) -> Survey:
    """Locate the streams of up to `max_streams` images of the TIFF `file` that are no previews, the sensor's first.

    The survey that is returned has the streams that were found, and the error if the sensor's is not among them.
    """
    chain = read_directories(file)
    if byte_order(file) and not chain:
        raise cut_short()  # Its first directory lies past its end.
    directories = [tags for first in chain for tags in first.descendants() if segment_spans(tags)]
    directories = [tags for tags in directories if not _is_preview(file, tags)]
    directories.sort(key=_sensor_likelihood, reverse=True)
    return _survey_of(partial(_locate_in_directory, file, chain[0], tags) for tags in directories[:max_streams])


def _reject_unsupported_format(file: bytes) -> None:
    """Raise `UnknownCodingError` if `file`, which no coding has claimed, is of a camera format that has a name."""
    format_name = raf_or_rw2(file)
    if format_name:
        raise UnknownCodingError(f"compressed {format_name}")
    if file[4:12] == b"ftypcrx ":
        raise UnknownCodingError("Canon's CR3")


def _survey_by_codings(file: bytes, max_streams: int) -> Survey:
    """Ask each coding for up to `max_streams` pictures in a camera's `file`, and then try it as a TIFF.

    The survey that is returned has the streams that were found, and the error if the sensor's is not among them.
    """
    try:
        with _short_records_as_damage():
            for coding in registry.CODINGS:
                streams = coding.locate(file)
                if streams:
                    return _survey_of(partial(_check_stream, stream, len(file)) for stream in streams[:max_streams])
        _reject_unsupported_format(file)
        survey = _survey_tiff(file, max_streams)
    except TriptychError as error:
        return Survey([], error)
    return survey if survey.streams or survey.fault else Survey([], TriptychError("Triptych finds no samples in it"))


def _is_cut_short(file: bytes) -> bool:
    """Return whether a camera's `file`, whose samples could not be located, shows that it has lost its end."""
    try:
        records = read_records(file)
    except TriptychError:
        return False
    # A CRW ends with the table that leads to everything else.
    return records.overruns(len(file)) or (is_crw(file) and not records.pictures)


def survey_streams(file: bytes, max_streams: int) -> Survey:
    """Find up to `max_streams` pictures in a camera's `file` that a registered coding can read. It never fails.

    The survey that is returned has the streams that were found, and the error if the sensor's is not among them.
    """
    survey = _survey_by_codings(file, max_streams)
    fault = survey.fault
    if fault is None or fault.cause == cut_short().cause or not _is_cut_short(file):
        return survey
    return Survey(survey.streams, TriptychError(f"it is cut short, and so {fault.cause}", cut_short().remedy))


def locate_streams(file: bytes, max_streams: int) -> list[SensorStream]:
    """Return up to `max_streams` pictures in a camera's `file` that a registered coding can read, the sensor's first.

    If the sensor's is not among them, raise `TriptychError`, whose cause tells the user why.
    """
    survey = survey_streams(file, max_streams)
    if survey.fault:
        raise survey.fault
    return survey.streams

"""Writing an exact pack: the sensor streams that repay coding, JPEGs transcoded, and LZMA for the rest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from ....base.errors import TriptychError, as_triptych_error, warn
from ....base.limits import check_pixels
from ....formats.checkpoint import Checkpoint
from ....formats.container import PACK, Chunk, Header
from ....formats.fields import varint
from ....formats.jpeg_markers import SIGNATURE
from ....formats.raws.records import Span, spans_outside
from ...cameras.locate_streams import survey_streams
from ...cameras.segments import SensorStream
from ...common.blas_threads import run_both
from ...common.weights import CheckpointPath
from ..bitstream.files import JPEG, RAW
from ..bitstream.layout import Layout
from ..bitstream.opening import open_pack
from ..bitstream.parity import MARKER
from ..bitstream.parts import JPEG_XL, SAMPLES, TRANSCODED
from ..bitstream.picture import GUIDE_HASHES, GUIDE_PICTURE, load_picture_network, thumbnail_to_guide
from ..bitstream.table import VERSION, MemberRange
from .assemble import STORED_HEADER, CodedPart, Description, Draft, exact_checkpoint, gather, packed_size
from .choose_guide import GuideCandidate
from .compress_lzma import may_compress_to
from .edges import edge_copies
from .general import code_file, code_spans, compress_spans, store_file
from .parse_stream import ParsedStream, parse_stream
from .picture_coding import encode_picture
from .previews import Preview, find_previews, try_read_guide
from .sensor_coding import part_spans, sensor_part, transcode_stream

#: A burst in one of Canon's files has up to 70 frames, each in two sizes.
_MAX_STREAMS = 160
#: The words by which any error says that a file or one of its records ends too early.
_CUT_SHORT = "cut short"
#: If a colour picture is a smaller share of the file, it is a thumbnail, and the sensor's samples lie elsewhere.
_MIN_SENSOR_SHARE = 0.1
#: The header of a transcoded stream, whose planes are no samples, gives this many bits.
_NOMINAL_BITS = 16


class OverLimitError(TriptychError):
    """A raw has too many pixels. It is not stored instead, or it would count as done once the limit is raised."""


@dataclass(frozen=True)
class _ReadStream:
    """A sensor stream that has been read, and can be written again."""

    layout: Layout
    #: The picture's width, height and channels.
    size: tuple[int, int, int]
    #: Its samples and choices; or None if its coding has transcoded it, to `chunks`.
    parsed: ParsedStream | None
    chunks: list[Chunk]

    @cached_property
    def spans(self) -> list[Span]:
        """The ranges of the camera's file that its part holds."""
        return part_spans(self.layout)


@dataclass
class _CodedStreams:
    """The outcome of coding a raw's streams."""

    parts: list[CodedPart]
    #: The preview that some picture has as its guide, if any.
    guide: Preview | None = None
    #: Whether the last stream, which is the sensor's if that was read, repaid its coding.
    last_is_coded: bool = False


def _overlap(first: Sequence[Span], second: Sequence[Span]) -> bool:
    """Return whether any of the ranges `first` overlaps any of `second`. Neither list overlaps itself."""
    spans = sorted([*first, *second])
    return any(following[0] < previous[1] for previous, following in pairwise(spans))


@dataclass(frozen=True)
class ExactPacker:
    """Makes an exact pack of one file."""

    description: Description
    #: The camera's file, or any other.
    raw: bytes
    #: The camera's separate JPEG, or empty if there is none.
    jpeg: bytes
    #: The path of other weights than the shipped ones, or None.
    checkpoint_path: CheckpointPath
    #: In percent, or None for the default.
    parity: float | None
    max_pixels: int

    @cached_property
    def _checkpoint(self) -> Checkpoint:
        """The weights with which samples are coded."""
        return exact_checkpoint(self.checkpoint_path, self.description.effort, len(self.raw))

    def pack(self) -> bytes:
        """Return the pack, after unpacking it once as a check.

        If coding the samples fails or does not pay, they go through general compression. Raise `OverLimitError` if the
        sensor has more than `max_pixels` pixels.
        """
        if MARKER in self.raw or MARKER in self.jpeg:
            return self._checked(self._store_verbatim().finish(self.parity))
        if self.checkpoint_path is not None:
            # A checkpoint that cannot be used is the user's error, not the file's.
            load_picture_network(self._checkpoint)
        try:
            return self._checked(self._code_or_store().finish(self.parity))
        except (OverLimitError, MemoryError):
            raise
        except Exception as error:  # No fault of ours may keep a file out of an archive.
            return self._checked(
                self._store(f"coding its samples failed: {as_triptych_error(error)}").finish(self.parity)
            )

    def _code_or_store(self) -> Draft:
        """Return a pack that codes the raw's streams, unless that makes it larger than its files.

        The streams are the raw's sensor streams. If coding them does not pay, they go through general compression
        instead.
        """
        draft = self._code()
        if draft.size > draft.table.source_bytes and any(part.is_sensor for part in draft.table.parts):
            return self._store("it is too small to repay the coding of its samples")
        return draft

    def _checked(self, packed: bytes) -> bytes:
        """Return the new pack `packed`, or raise an error if it does not unpack to its files."""
        opened = open_pack(packed, max_pixels=self.max_pixels)
        opened.files(self.checkpoint_path)
        if opened.was_repaired:
            raise TriptychError("the new pack is damaged already", "check this machine's memory")
        return packed

    def _store_verbatim(self) -> Draft:
        """Return a pack that compresses nothing, for files that hold another pack's parity records.

        Those then lie after their proper places, by which a repair knows that they are not this pack's own. A parity
        record holds one parity block, with the geometry and the checksums of its group's data blocks.
        """
        members = (RAW, self.raw), (JPEG, self.jpeg)
        parts = [part for member, data in members for part in store_file(member, data)]
        return self.description.draft(STORED_HEADER, parts, None, "it is a pack, or holds one")

    def _store(self, reason: str) -> Draft:
        """Return a pack that codes no samples, and so needs no checkpoint, with a note that gives the `reason`.

        The note is the table's sentence on why the sensor's samples are not coded.
        """
        return self._code_with([], reason)

    def _code(self) -> Draft:
        """Return a pack that codes every stream of the raw that can be read and repays it."""
        survey = survey_streams(self.raw, _MAX_STREAMS)
        fault = survey.fault
        streams: list[_ReadStream] = []
        for index, stream in enumerate(survey.streams):
            is_sensor = index == 0 and survey.fault is None
            try:
                read = self._read(stream, is_sensor)
            except OverLimitError:
                raise
            except TriptychError as error:
                fault = error if is_sensor else fault
                continue
            if not any(_overlap(read.spans, other.spans) for other in streams):
                streams.append(read)
        if fault and _CUT_SHORT in fault.cause:
            warn("the raw is cut short or damaged, and is packed as it is; copy it again if you can")
        # The sensor's comes last, so that a thumbnail can be its guide.
        return self._code_with(streams[::-1], fault.cause if fault else "")

    def _read(self, stream: SensorStream, is_sensor: bool) -> _ReadStream:
        """Decode one `stream` of the raw. Raise `TriptychError` if it is damaged, or its tiles exceed `max_pixels`.

        If it `is_sensor` and is itself over that limit, the error is an `OverLimitError`. `is_sensor` says that the
        stream holds the raw's main picture, and not a thumbnail or a further frame.
        """
        try:
            check_pixels(stream.width, stream.height, self.max_pixels)
        except TriptychError as error:
            raise (OverLimitError(error.cause, error.remedy) if is_sensor else error) from None
        if stream.transcodes:
            layout, chunks = transcode_stream(self.raw, stream)
            return _ReadStream(layout, (stream.width, stream.height, stream.channels), None, chunks)
        parsed = parse_stream(self.raw, stream)
        height, width = parsed.samples.shape[:2]
        check_pixels(width, height, self.max_pixels)
        return _ReadStream(parsed.layout, (width, height, stream.channels), parsed, [])

    def _code_with(self, streams: list[_ReadStream], fault: str) -> Draft:
        """Return a pack of `streams` and all other bytes. The last is the sensor's, unless `fault` says why not.

        `streams` are the raw's sensor streams that have been read. `fault` is the reason why the main picture's could
        not be, or is empty.
        """
        other_spans = list(spans_outside((span for stream in streams for span in stream.spans), len(self.raw)))
        previews = self._find_previews(other_spans)
        coded, other_parts = run_both(
            lambda: self._code_streams(streams, previews), lambda: self._code_other_bytes(other_spans)
        )
        parts = other_parts + coded.parts
        parts[len(other_parts) : len(other_parts)] = edge_copies(self.raw, parts, wants_parity=self.parity != 0)
        note = self._note(streams, coded, other_parts, fault)
        preview = coded.guide or next(iter(previews), None)
        place = MemberRange(preview.member, preview.start, len(preview.data)) if preview else None
        return self.description.draft(
            self._header(None if note or not streams else streams[-1], parts), parts, place, note
        )

    def _note(self, streams: list[_ReadStream], coded: _CodedStreams, other_parts: list[CodedPart], fault: str) -> str:
        """Return why the sensor's samples are not `coded`, or nothing if they are, or the file is a transcoded JPEG.

        `streams` are the sensor streams that were read, and `coded` holds their parts and says whether the last one got
        smaller. `fault` is the reason why the main picture's stream could not be read, or is empty. `other_parts` hold
        the bytes outside the streams.
        """
        if not streams and self.raw.startswith(SIGNATURE):
            jpegs = (part.entry for part in other_parts if part.entry.method == JPEG_XL and part.entry.member == RAW)
            is_transcoded = sum(part.size for part in jpegs) >= _MIN_SENSOR_SHARE * len(self.raw)
            return "" if is_transcoded else "it is a JPEG that JPEG XL cannot make smaller and give back exactly"
        if fault:
            return fault
        if not coded.last_is_coded:
            return "its samples do not get smaller by Triptych's coding"
        _, _, channels = streams[-1].size
        is_thumbnail = channels > 1 and coded.parts[-1].entry.size < _MIN_SENSOR_SHARE * len(self.raw)
        return "Triptych finds only a small picture in it" if is_thumbnail else ""

    def _header(self, sensor: _ReadStream | None, parts: list[CodedPart]) -> Header:
        """Return the header for a pack of `parts`. `sensor` is the sensor's stream, or None if that is not coded."""
        needs_checkpoint = any(part.entry.method == SAMPLES for part in parts)
        weights_hash = self._checkpoint.hash if needs_checkpoint else STORED_HEADER.weights_hash
        if sensor is None:
            return Header(PACK, 1, 1, 1, 1, weights_hash, VERSION)
        bits = max(int(sensor.parsed.samples.max()).bit_length(), 1) if sensor.parsed else _NOMINAL_BITS
        return Header(PACK, *sensor.size, bits, weights_hash, VERSION)

    def _find_previews(self, spans: list[Span]) -> list[Preview]:
        """Return the separate JPEG, and then the JPEGs within the raw's `spans` from the largest down.

        The separate JPEG is the camera's own file that is packed with the raw. Each result has its bytes, member and
        offset.
        """
        separate = [Preview(0, self.jpeg, JPEG)] if self.jpeg.startswith(SIGNATURE) else []
        return separate + find_previews(self.raw, spans)

    def _code_other_bytes(self, spans: list[Span]) -> list[CodedPart]:
        """Return parts for the raw's `spans`, which lie outside its streams, and for the separate JPEG.

        The streams are the raw's sensor streams. JPEGs are transcoded by JPEG XL, and the rest is in LZMA where that
        pays.
        """
        return code_spans(RAW, self.raw, spans, self.max_pixels) + code_file(JPEG, self.jpeg, self.max_pixels)

    def _code_streams(self, streams: list[_ReadStream], previews: list[Preview]) -> _CodedStreams:
        """Code `streams` in order, with a guide from `previews` or an earlier one. LZMA takes any where it wins.

        `streams` are the raw's sensor streams that have been read. Return their parts, the preview that became a guide,
        and whether the last stream repaid its coding.
        """
        coded = _CodedStreams([])
        pictures: list[ParsedStream] = []
        for stream in streams:
            method, chunks, guide = TRANSCODED, stream.chunks, None
            if stream.parsed:
                may_have_guide = stream is streams[-1] or stream.parsed.samples.ndim == 2
                offered = [coded.guide] if coded.guide else previews
                candidates = self._guide_candidates(offered, pictures) if may_have_guide else iter(())
                network = load_picture_network(self._checkpoint)
                method = SAMPLES
                chunks, guide = encode_picture(stream.parsed, candidates, network, self.description.effort)
            part = sensor_part(method, self.raw, stream.layout, stream.size, chunks)
            smaller = self._compress_if_smaller(stream.spans, len(part.payload))
            coded.parts += smaller or [part]
            coded.last_is_coded = not smaller
            if stream.parsed and not smaller:
                pictures.append(stream.parsed)
                coded.guide = guide.preview if guide and guide.preview else coded.guide
        return coded

    def _compress_if_smaller(self, spans: list[Span], size: int) -> list[CodedPart]:
        """Return the raw's `spans` under general compression if that takes at most `size` bytes, or else no parts."""
        if not may_compress_to(gather(self.raw, spans), size):
            return []
        parts = compress_spans(RAW, self.raw, spans)
        return parts if packed_size(parts) <= size else []

    def _guide_candidates(self, previews: list[Preview], pictures: list[ParsedStream]) -> Iterator[GuideCandidate]:
        """Yield possible guides for a mosaic: each of `previews` that is undamaged, then each RGB one of `pictures`.

        `pictures` are those that the pack has coded so far, in order. A JPEG is decoded only when its turn comes.
        """
        for preview in previews:
            guide = try_read_guide(preview.data, self.max_pixels)
            if guide:
                yield GuideCandidate(guide.pixels, [Chunk(GUIDE_HASHES, guide.hashes)], preview)
        for index, picture in enumerate(pictures):
            if picture.samples.shape[2:] == (3,):
                yield GuideCandidate(thumbnail_to_guide(picture.samples), [Chunk(GUIDE_PICTURE, varint(index))])

"""An opened pack of version 1. Its one checksum covers the whole file, so all of that is read for any of its bytes."""

from collections import Counter
from functools import cached_property

from ....base.errors import TriptychError
from ....formats.container import ORIGIN, read_container
from ....formats.raws.records import spans_outside
from ....formats.raws.shot import Shot, read_shot, shot_of_tags
from ...common.weights import CheckpointPath
from ...rawmeta.bitstream.sidecar import read_tags
from . import parts
from .files import JPEG, RAW, StoredFile
from .layout import scatter
from .opened import Pack, Parity
from .parts import MemberMap, Part
from .source import PackSource
from .table import JPEG_FILE, NOTE, PREVIEW, RAW_FILE
from .v1_container import NON_SENSOR, SIDECAR, V1Container
from .v1_unpack import parse_pictures, rebuild_raw

#: The chunks that opening a pack reads.
TABLE_CHUNKS = RAW_FILE + JPEG_FILE + NOTE + ORIGIN
#: The indices of the three parts that a pack of version 1 is shown as.
_NON_SENSOR_PART, _SENSOR_PART, _JPEG_PART = range(3)


class V1Pack(Pack):
    """A pack of version 1, as three parts: the raw's non-sensor bytes, all its pictures, and the separate JPEG."""

    def __init__(self, source: PackSource, outline: V1Container, packed_bytes: int, max_pixels: int) -> None:
        """Open the pack of `packed_bytes` bytes at `source`. Of `outline`, only `TABLE_CHUNKS` need their payloads.

        The pack is of version 1. `outline` is its parsed container, and `TABLE_CHUNKS` are the chunks that describe its
        files. A picture of more than `max_pixels` pixels is refused.
        """
        self._source = source
        self._max_pixels = max_pixels
        self.header = outline.container.header
        self.raw = outline.raw
        self.jpeg = outline.jpeg
        self.packed_bytes = packed_bytes
        self.origin = outline.container.optional(ORIGIN) or b""
        self.note = outline.note
        self.is_lossy = outline.sidecar is not None
        self.has_samples = outline.has_samples
        self.has_preview = bool(outline.container.all(PREVIEW))
        self.checkpoint = self.header.weights_hash if outline.has_samples else None
        self.parity = Parity(note="packs of version 1 have none; `rawmeta repack` adds it")

    def contents(self) -> V1Container:
        """Read the whole pack, and check its checksum."""
        contents = V1Container.read(self._source.read(), self._max_pixels)
        if (contents.raw, contents.jpeg) != (self.raw, self.jpeg):
            raise TriptychError("it has changed since it was opened", "try again")
        return contents

    @cached_property
    def _raw_map(self) -> MemberMap:
        """Where the raw's bytes lie."""
        _, spans = parse_pictures(self.contents(), self._max_pixels)
        non_sensor = tuple((start, end) for start, end in spans if start < end)
        sensor = tuple(spans_outside(non_sensor, self.raw.size))
        both = (
            Part(parts.LZMA, RAW, non_sensor, index=_NON_SENSOR_PART),
            Part(parts.SAMPLES, RAW, sensor, index=_SENSOR_PART),
        )
        return MemberMap(both, self.raw.size)

    def _map(self, member: int) -> MemberMap:
        """Return the map of which parts hold each byte of `member`, which is `RAW` or `JPEG`."""
        if member == RAW:
            return self._raw_map
        size = self.size - self.raw.size
        return MemberMap([Part(parts.LZMA, JPEG, ((0, size),), index=_JPEG_PART)], size)

    @cached_property
    def shot(self) -> Shot:
        """The camera, date and orientation of the photograph. The whole pack is read for them."""
        contents = self.contents()
        if contents.sidecar is not None:
            return shot_of_tags(read_tags(read_container(contents.sidecar, "rawmeta", self._max_pixels)))
        _, spans = parse_pictures(contents, self._max_pixels)
        return read_shot(scatter(contents.non_sensor_bytes, spans, self.raw.size).tobytes())

    @property
    def method_bytes(self) -> dict[str, int]:
        """How many bytes of the pack each method takes."""
        methods = {NON_SENSOR: parts.LZMA, SIDECAR: parts.SIDECAR}
        sizes = Counter[str]()
        for chunk in self.contents().container.chunks:
            if chunk.kind not in TABLE_CHUNKS + PREVIEW:
                sizes[methods.get(chunk.kind, parts.SAMPLES)] += len(chunk.payload)
        return dict(sizes)

    @property
    def preview(self) -> bytes | None:
        """The JPEG that the pack names as its preview, or None if it names none."""
        return self.contents().preview if self.has_preview else None

    @property
    def sidecar(self) -> bytes | None:
        """The sidecar of a lossy pack, or None for an exact pack."""
        return self.contents().sidecar if self.is_lossy else None

    def stored_jpeg(self) -> StoredFile | None:
        """Return the JPEG that was packed with the raw, checked against its SHA-256, or None if there is none."""
        return None if self.jpeg is None else self.contents().stored_jpeg()

    def files(self, checkpoint: CheckpointPath = None) -> tuple[StoredFile, StoredFile | None]:
        """Return the raw of an exact pack and any JPEG that was packed with it, each checked against its SHA-256.

        `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones.
        """
        contents = self.contents()
        return self.raw.verify(rebuild_raw(contents, checkpoint, self._max_pixels)), contents.stored_jpeg()

    def decode_part(self, part: Part, checkpoint: CheckpointPath = None) -> bytes:
        """Return the bytes of `part`: the raw's bytes outside its pictures, those pictures, or the separate JPEG.

        `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones.
        """
        if part.index == _NON_SENSOR_PART:
            return self.contents().non_sensor_bytes[: part.size]
        file = self.stored_jpeg() if part.index == _JPEG_PART else self.files(checkpoint)[0]
        data = memoryview(file.data if file else b"")
        return b"".join(data[start:end] for start, end in part.spans)

"""An opened pack of version 2. A part whose checksum is wrong is mended from the parity as it is read."""

import threading
import zlib
from collections import Counter

from ....base.errors import TriptychError
from ....formats.raws.shot import Shot
from ...common.weights import CheckpointPath
from .damage import MendedPack, beyond_repair, is_sound
from .decoder import PartDecoder
from .files import JPEG, RAW, StoredFile
from .opened import Pack, Parity
from .parts import Decoded, MemberMap, Part
from .source import PackSource
from .table import Table

_NO_ROOM = "there was no room for it: the pack would be larger than its source"
_NO_ROOM_IN_LOSSY = "there was no room for it: the pack would be larger than its target, or than an exact pack"


class V2Pack(Pack):
    """A pack of version 2."""

    def __init__(self, source: PackSource, table: Table, table_bytes: int, packed_bytes: int, max_pixels: int) -> None:
        """Open the pack of `packed_bytes` bytes at `source`, which starts with `table`, of `table_bytes` bytes.

        `source` reads the pack's bytes, from a path, memory or an open file. A picture of more than `max_pixels` pixels
        is refused.
        """
        self.table = table
        self._source = source
        self._table_bytes = table_bytes
        self._max_pixels = max_pixels
        #: The whole pack, once a part has been found damaged, and the lock under which it is made.
        self._mended: MendedPack | None = None
        self._mending = threading.Lock()

        self.header = table.header
        self.raw = table.raw
        self.jpeg = table.jpeg
        self.packed_bytes = packed_bytes
        self.origin = table.origin
        self.note = table.note
        self.is_lossy = table.sidecar_part is not None
        self.has_samples = not table.note and any(part.is_sensor for part in table.parts)
        self.has_preview = table.preview is not None
        self.checkpoint = table.header.weights_hash if any(table.header.weights_hash) else None
        settings = table.settings
        parity_bytes = max(packed_bytes - table_bytes - table.payload_bytes, 0) if settings.parity_percent else 0
        no_room = _NO_ROOM_IN_LOSSY if self.is_lossy else _NO_ROOM
        self.parity = Parity(settings.parity_percent, parity_bytes, no_room if settings.had_no_room else "")

    def payload(self, part: Part) -> bytes:
        """Return the checked payload of `part`, from the parity if need be. Raise `TriptychError` if it is lost."""
        payload = self._source.read(self._table_bytes + part.offset, part.payload_bytes)
        if is_sound(part, payload):
            return payload
        with self._mending:
            if self._mended is None:
                self._mended = MendedPack.from_bytes(self._source.read(), self._max_pixels)
        if self._mended.table.parts != self.table.parts:
            raise TriptychError("it has changed since it was opened", "try again")
        payload = self._mended.payload(part)
        if not is_sound(part, payload):
            raise beyond_repair(self.table, is_cut_short=len(payload) < part.payload_bytes)
        self.was_repaired = True
        return payload

    def _decoder(self, checkpoint: CheckpointPath = None) -> PartDecoder:
        """Return a new decoder of the pack's parts, which uses the weights at the path `checkpoint` or shipped ones."""
        return PartDecoder(self.table, self.payload, checkpoint, self._max_pixels)

    def _map(self, member: int) -> MemberMap:
        """Return the map of which parts hold each byte of `member`, such as `RAW` or `JPEG`."""
        return self.table.maps[member]

    @property
    def shot(self) -> Shot:
        """The camera, date and orientation of the photograph, from the pack's table."""
        return self.table.shot

    @property
    def method_bytes(self) -> dict[str, int]:
        """How many bytes of the pack each method takes."""
        sizes = Counter[str]()
        for part in self.table.parts:
            sizes[part.method] += part.payload_bytes
        return dict(sizes)

    @property
    def preview(self) -> bytes | None:
        """The JPEG that the pack names as its preview, with its parts' checksums checked, or None if it names none."""
        if self.table.preview is None:
            return None
        decoder = self._decoder()
        member, offset, length = self.table.preview
        for extent in self._map(member).locate(offset, length):
            _check_decoded(extent.part, decoder.decode(extent.part))
        return decoder.preview()

    @property
    def sidecar(self) -> bytes | None:
        """The sidecar of a lossy pack, or None for an exact pack."""
        part = self.table.sidecar_part
        return None if part is None else self.payload(part)

    def stored_jpeg(self) -> StoredFile | None:
        """Return the JPEG that was packed with the raw, checked against its SHA-256, or None if there is none."""
        return None if self.jpeg is None else self.jpeg.verify(self._decoder().members(JPEG)[0])

    def files(self, checkpoint: CheckpointPath = None) -> tuple[StoredFile, StoredFile | None]:
        """Return the raw of an exact pack and any JPEG that was packed with it, each checked against its SHA-256.

        `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones.
        """
        raw, jpeg = self._decoder(checkpoint).members(RAW, JPEG)
        return self.raw.verify(raw), None if self.jpeg is None else self.jpeg.verify(jpeg)

    def decode_part(self, part: Part, checkpoint: CheckpointPath = None) -> bytes:
        """Return the decoded bytes of `part`, checked against their checksum in the table.

        `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones.
        """
        data = self._decoder(checkpoint).decode(part)
        _check_decoded(part, data)
        return bytes(data)


def _check_decoded(part: Part, data: Decoded) -> None:
    """Raise `TriptychError` unless the decoded `data` has the checksum that the table gives for `part`."""
    if zlib.crc32(data) != part.crc:
        cause = "a part does not unpack to the bytes whose checksum it holds"
        raise TriptychError(cause, "restore it from a backup; if that is the same, report this")

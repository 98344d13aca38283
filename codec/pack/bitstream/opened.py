"""An opened pack of either version: its facts, and any range of its members' bytes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from .... import checkpoints
from ....base.errors import TriptychError
from ....formats.container import Header
from ....formats.raws.shot import Shot
from ...common.weights import CheckpointPath
from .files import JPEG, RAW, FileEntry, StoredFile
from .parts import Extent, MemberMap, Part


@dataclass(frozen=True)
class Parity:
    """How well a pack is protected from damage."""

    #: What was aimed at, or 0 if there is none. A small pack has more, since there is a floor.
    percent: float = 0
    #: What it takes in bytes, with the second table.
    size: int = 0
    #: Why there is none, unless none was asked for.
    note: str = ""


class Pack(ABC):
    """A pack whose table has been read. The rest is read when it is needed. Any thread may call any method."""

    #: Its width, height, channels and bits are those of the sensor, or all 1 unless the pack `has_samples`.
    header: Header
    raw: FileEntry
    #: The camera's separate JPEG, if it was packed with the raw.
    jpeg: FileEntry | None
    #: The size of the pack itself.
    packed_bytes: int
    #: The hash by which a batch knows its own output, or no bytes.
    origin: bytes
    #: Why the sensor's samples are not coded. It is empty if they are, and for a JPEG that is transcoded.
    note: str
    is_lossy: bool
    #: Whether the pack codes a sensor's samples.
    has_samples: bool
    has_preview: bool
    parity: Parity
    #: The hash of the checkpoint that unpacking needs, or None if it needs none.
    checkpoint: bytes | None
    #: Whether anything that has been read so far was damaged, and came from the parity or the second table.
    was_repaired: bool = False

    @property
    def version(self) -> int:
        """The version of the pack's format: 1 or 2."""
        return self.header.version

    @property
    def size(self) -> int:
        """The total size in bytes of the files that the pack was made from."""
        return self.raw.size + (self.jpeg.size if self.jpeg else 0)

    @property
    def checkpoint_is_shipped(self) -> bool:
        """Whether this release unpacks the pack without being given a checkpoint."""
        return self.checkpoint is None or checkpoints.by_hash("rawmeta", self.checkpoint) is not None

    @property
    @abstractmethod
    def shot(self) -> Shot:
        """The camera, date and orientation. A pack of version 1 is read in full for them."""

    @property
    @abstractmethod
    def method_bytes(self) -> dict[str, int]:
        """How many bytes of the pack each method takes."""

    @property
    @abstractmethod
    def preview(self) -> bytes | None:
        """The JPEG that the pack names as its preview, or None if it names none. No sample is decoded."""

    @property
    @abstractmethod
    def sidecar(self) -> bytes | None:
        """The sidecar of a lossy pack, whose guide is the preview. None for an exact pack."""

    @abstractmethod
    def stored_jpeg(self) -> StoredFile | None:
        """Return the separate JPEG, checked against its SHA-256, or None if the pack has none."""

    @abstractmethod
    def files(self, checkpoint: CheckpointPath = None) -> tuple[StoredFile, StoredFile | None]:
        """Return the raw of an exact pack and any separate JPEG, each checked against its SHA-256.

        `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones.
        """

    @abstractmethod
    def decode_part(self, part: Part, checkpoint: CheckpointPath = None) -> bytes:
        """Return the checked bytes of `part`, one of those from `parts_for`. `checkpoint` is as for `files`.

        `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones.
        """

    @abstractmethod
    def _map(self, member: int) -> MemberMap:
        """Return where the bytes of `member` lie."""

    def _locate(self, member: int, offset: int, length: int) -> list[Extent]:
        """Return the extents that make up `length` bytes of `member` from `offset`, or as many as there are.

        `member` is `RAW` or `JPEG`. Raise `TriptychError` if the pack does not hold that file exactly.
        """
        if member == RAW and self.is_lossy:
            raise TriptychError("the pack is lossy, and does not hold the camera's file", "unpack it to get a DNG")
        if member != RAW and (member != JPEG or self.jpeg is None):
            raise TriptychError("the pack holds no such file")
        return self._map(member).locate(offset, length)

    def parts_for(self, member: int, offset: int, length: int) -> list[Part]:
        """Return the parts that must be decoded to read `length` bytes from `offset` of `member`, `RAW` or `JPEG`."""
        return list({extent.part.index: extent.part for extent in self._locate(member, offset, length)}.values())

    def quick_length(self, member: int, offset: int, length: int) -> int:
        """Return how many of the `length` bytes from `offset` of `member` come before any that need a sensor's part.

        `member` is `RAW` or `JPEG`. A sensor's part is one that holds a picture's samples, and so is slow to decode.
        """
        end = offset
        for extent in self._locate(member, offset, length):
            if extent.part.is_sensor:
                break
            end = extent.end
        return end - offset

    def read(self, member: int, offset: int, length: int, decode: Callable[[Part], bytes] | None = None) -> bytes:
        """Return `length` bytes from `offset` of `member`, `RAW` or `JPEG`, or fewer if it ends first.

        Only the parts that hold them are decoded, and none is kept. To cache parts, pass a function as `decode`, which
        is then called in place of `decode_part`.
        """
        decoded: dict[int, bytes] = {}
        pieces = []
        for extent in self._locate(member, offset, length):
            if extent.part.index not in decoded:
                decoded[extent.part.index] = (decode or self.decode_part)(extent.part)
            pieces.append(extent.take(decoded[extent.part.index]))
        return b"".join(pieces)

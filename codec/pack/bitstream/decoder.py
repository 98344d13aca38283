"""Decoding the parts of a pack of version 2, each by its method."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ....base.errors import damaged
from ....formats.jpeg_markers import SIGNATURE
from ...common.blas_threads import in_threads
from ...common.weights import CheckpointPath, checkpoint_to_decode
from .jpeg_part import rebuild_jpeg
from .lzma_runs import decompress_runs
from .parts import JPEG_XL, LZMA, METHODS, SAMPLES, STORED, Decoded, Part, written_by_newer_release
from .table import Table

# The cameras' codings are imported when needed, so that reading records and previews does not wait for them.
if TYPE_CHECKING:
    from .picture import GuideSources, PictureNetwork


def check_method_is_known(part: Part) -> None:
    """Raise a `TriptychError` that asks for an upgrade if this release lacks the method of `part`."""
    if part.method not in METHODS:
        raise written_by_newer_release(f"the method {part.method}")


@dataclass
class _Slot:
    """A part's result, which the first thread to need it works out."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    data: Decoded | None = None
    #: Only of a colour picture, which may be a later one's guide.
    samples: np.ndarray | None = None


class PartDecoder:
    """Decodes parts of one pack, on any thread. It keeps its results, so a guide's part is decoded only once."""

    def __init__(
        self, table: Table, read_payload: Callable[[Part], bytes], checkpoint: CheckpointPath, max_pixels: int
    ) -> None:
        """Decode the parts in `table`, whose checked payloads `read_payload` gives.

        `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones. A picture of more
        than `max_pixels` pixels is refused.
        """
        self.table = table
        self.max_pixels = max_pixels
        self._read_payload = read_payload
        self._checkpoint = checkpoint
        self._slots: dict[int, _Slot] = {}

    def decode(self, part: Part) -> Decoded:
        """Return the bytes of `part`. Their length is checked, and their checksum is left to the caller."""
        slot = self._slots.setdefault(part.index, _Slot())
        with slot.lock:
            if slot.data is None:
                data, samples = self.decode_by_method(part)
                if len(data) != part.size:
                    raise damaged("a part does not unpack to its stated size")
                slot.data = data
                slot.samples = samples if samples is not None and samples.ndim == 3 else None
            return slot.data

    def decode_by_method(self, part: Part) -> tuple[Decoded, np.ndarray | None]:
        """Return what the method of `part` makes of its payload, and its samples if it is a picture."""
        check_method_is_known(part)
        payload = self._read_payload(part)
        if part.method == STORED:
            return payload, None
        if part.method == LZMA:
            return decompress_runs(payload, part.size), None
        if part.method == JPEG_XL:
            return rebuild_jpeg(payload, part.size, self.max_pixels), None

        from .sensor_part import SensorPayload, check_all_written, decode_transcoded

        parsed = SensorPayload.parse(payload, self.table.header)
        del payload  # Its chunks are copies.
        if part.method != SAMPLES:
            return decode_transcoded(parsed, part.size, self.max_pixels), None
        picture = parsed.picture(part.size, self.max_pixels)
        samples, choices = picture.decode(self.network(), self.guide_sources(part))
        file = parsed.with_gaps_filled(picture.layout, part.size)
        check_all_written(picture.layout.write(samples.reshape(len(samples), -1), choices, file))
        return file.data, samples

    def network(self) -> "PictureNetwork":
        """Load the network for its pictures from the checkpoint that the pack names.

        The pictures are the pack's parts of the method `samples`. The network is the residual or the light layer's.
        """
        from .picture import load_picture_network

        return load_picture_network(checkpoint_to_decode("rawmeta", self.table.header.weights_hash, self._checkpoint))

    def guide_sources(self, part: Part) -> "GuideSources":
        """Return what the picture in `part` may take its guide from: the preview, and the pictures before it.

        The result has functions that read them on demand. A picture is a part of the method `samples`.
        """
        from .picture import GuideSources

        earlier = [other for other in self.table.parts[: part.index] if other.method == SAMPLES]

        def read_picture(index: int) -> np.ndarray:
            """Decode the pack's earlier picture with this `index`, and return its samples, which must be in colour."""
            self.decode(earlier[index])
            samples = self._slots[earlier[index].index].samples
            if samples is None:
                raise damaged("its guide is no colour picture")
            return samples

        return GuideSources(self.preview, read_picture, len(earlier), self.max_pixels)

    def preview(self) -> bytes | None:
        """Return the JPEG that the pack names as its preview, or None if it names none."""
        if self.table.preview is None:
            return None
        member, offset, length = self.table.preview
        extents = self.table.maps[member].locate(offset, length)
        jpeg = b"".join(extent.take(self.decode(extent.part)) for extent in extents)
        if not jpeg.startswith(SIGNATURE):
            raise damaged("its preview is no JPEG")
        return jpeg

    def members(self, *members: int) -> list[bytes]:
        """Return all the bytes of each of `members`, decoding their parts on several threads.

        Each is a member's number, such as `RAW` or `JPEG`.
        """
        parts = [part for part in self.table.parts if part.member in members and part.spans and not part.is_copy]
        for part in parts:
            check_method_is_known(part)
        # Pictures go one at a time, since each takes much memory and has threads of its own.
        batches = [[part for part in parts if part.is_sensor], *([part] for part in parts if not part.is_sensor)]
        in_threads(lambda batch: [self.decode(part) for part in batch], batches)
        extents = [self.table.maps[member].extents for member in members]
        return [b"".join(extent.take(self.decode(extent.part)) for extent in own) for own in extents]

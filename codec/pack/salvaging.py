"""Saving what is left of a pack whose damage is beyond its parity's reach."""

import io
import string
from dataclasses import dataclass

import numpy as np

from ...base.errors import TriptychError
from ...formats.container import PACK, UPGRADE, Container, peek
from ...formats.jpeg_markers import START_OF_IMAGE
from ...formats.raws.dng import dng_bytes
from ..common.chunks import RAW_RESIDUAL_TILE
from ..common.weights import CheckpointPath, checkpoint_to_decode
from ..rawmeta.api import decode
from ..rawmeta.bitstream.residual import load_residual
from .bitstream.damage import MendedPack, beyond_repair
from .bitstream.decoder import PartDecoder, check_method_is_known
from .bitstream.files import JPEG, RAW, FileEntry, StoredFile
from .bitstream.layout import scatter
from .bitstream.lzma_runs import salvage_runs
from .bitstream.opening import is_v1
from .bitstream.parts import JPEG_XL, LZMA, SAMPLES, STORED, Decoded, Part
from .bitstream.picture import CHOICES, GuideSources
from .bitstream.sensor_part import TRANSCODED_SEGMENT, SensorPayload, restore_segment
from .bitstream.v1_container import V1Container
from .bitstream.v1_unpack import parse_pictures
from .salvage_picture import salvage_picture

_MEMBER_NAMES = ("the file", "the separate JPEG", "the guide")


@dataclass(frozen=True)
class Salvaged:
    """What could be saved from a pack."""

    #: The camera's file with whatever is left in it; or a lossy pack's DNG, or None if that cannot be decoded.
    raw: StoredFile | None
    #: The separate JPEG, if the pack has one.
    jpeg: StoredFile | None
    #: What is lost, in words for the user. It is empty only if all is as `unpack` would give it.
    losses: tuple[str, ...]
    #: Whether each has the SHA-256 that the pack records. A DNG never has.
    raw_is_exact: bool
    jpeg_is_exact: bool
    is_lossy: bool


def _outcome(
    entries: tuple[FileEntry, FileEntry | None], raw: bytes | None, jpeg: bytes, losses: list[str], is_lossy: bool
) -> Salvaged:
    """Compare the salvaged `raw` and `jpeg` with their `entries`, and report them with the `losses` that are known.

    `entries` hold the size and SHA-256 that the pack records for each file. `losses` says in words what is lost.
    `is_lossy` says that the pack is lossy, so that `raw` is a DNG, or None if that could not be decoded.
    """
    raw_entry, jpeg_entry = entries
    raw_is_exact = raw is not None and not is_lossy and raw_entry.matches(raw)
    jpeg_is_exact = jpeg_entry is not None and jpeg_entry.matches(jpeg)
    raw_is_whole = raw is not None if is_lossy else raw_is_exact
    if raw_is_whole and (jpeg_is_exact or jpeg_entry is None):
        losses = []
    elif not losses:
        losses = ["some bytes, and the pack does not show which"]
    raw_file = None if raw is None else raw_entry.with_data(raw)
    jpeg_file = jpeg_entry.with_data(jpeg) if jpeg_entry else None
    return Salvaged(raw_file, jpeg_file, tuple(dict.fromkeys(losses)), raw_is_exact, jpeg_is_exact, is_lossy)


def _reraise_unless_damage(error: TriptychError) -> None:
    """Raise `error` again if its cause is no damage, but something that the user can put right.

    That is a pack from a newer release, a picture over `--max-pixels`, or a missing checkpoint.
    """
    if error.remedy == UPGRADE or "--max-pixels" in error.remedy or "--checkpoint" in error.remedy:
        raise error


def _lossy_dng(
    guide: bytes | None, sidecar: bytes, checkpoint: CheckpointPath, device: str, max_pixels: int
) -> tuple[bytes | None, list[str]]:
    """Return the DNG from a lossy pack's `guide` and `sidecar` and no losses, or else None and the loss.

    A loss says in words what could not be saved. `checkpoint` is the path of the weights that the pack was made with,
    or None for shipped ones. `device` is where a lossy pack's networks run, such as `auto` or `cpu`. A picture of more
    than `max_pixels` pixels is refused.
    """
    try:
        return dng_bytes(decode(guide or b"", sidecar, checkpoint=checkpoint, device=device, max_pixels=max_pixels)), []
    except TriptychError as error:
        if "--checkpoint" in error.remedy:
            raise
        return None, ["the whole raw, since a lossy pack's sidecar and guide are needed in full"]


class _SalvagingDecoder(PartDecoder):
    """Gives bytes for every part, however damaged, and notes what is lost."""

    def __init__(self, mended: MendedPack, checkpoint: CheckpointPath, max_pixels: int) -> None:
        """Prepare to salvage the parts of the pack `mended`, to which its parity has been applied already.

        `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones. A picture of more
        than `max_pixels` pixels is refused.
        """
        super().__init__(mended.table, mended.payload, checkpoint, max_pixels)
        self._mended = mended
        self._damaged = {part.index for part in mended.damaged_parts}
        #: By the part's index.
        self.losses: dict[int, str] = {}

    def decode_by_method(self, part: Part) -> tuple[Decoded, np.ndarray | None]:
        """Return what is left of `part`, with zeros for the rest, and its samples if it is a picture that has any."""
        check_method_is_known(part)
        try:
            if part.index not in self._damaged:
                return super().decode_by_method(part)
            if part.is_sensor:
                return self._salvage_sensor(part)
        except TriptychError as error:
            _reraise_unless_damage(error)
        payload = self._mended.payload(part)
        start, end = part.spans[0][0], part.spans[-1][1]
        place = f"between bytes {start:,} and {end:,} of {_MEMBER_NAMES[part.member]}"
        left = b""
        if part.method in (STORED, LZMA):
            left = payload if part.method == STORED else salvage_runs(payload, part.size)
            self.losses[part.index] = f"some records or other data {place}"
        else:
            self.losses[part.index] = f"{'a JPEG' if part.method == JPEG_XL else 'all samples'} {place}"
        return left[: part.size].ljust(part.size, b"\0"), None

    def _salvage_sensor(self, part: Part) -> tuple[bytes, np.ndarray | None]:
        """Return what is left of the sensor's damaged `part`, and any samples. Raise `TriptychError` if nothing is.

        A sensor's part is one that holds a picture's samples, and so is slow to decode.
        """
        payload = SensorPayload.parse(self._mended.payload(part), self.table.header)
        if part.method != SAMPLES:
            return self._salvage_transcoded(part, payload), None
        picture = payload.picture(part.size, self.max_pixels)
        file = payload.with_gaps_filled(picture.layout, part.size)
        sound_tiles = payload.soundness(RAW_RESIDUAL_TILE)
        if len(sound_tiles) != len(payload.chunks.all(RAW_RESIDUAL_TILE)):
            raise beyond_repair(self.table, is_cut_short=False)
        samples, loss = salvage_picture(picture, self.network(), self.guide_sources(part), sound_tiles, file)
        if picture.layout.has_lattice and not all(payload.soundness(CHOICES)):
            loss += "; its other tiles may be wrong too"
        self.losses[part.index] = loss
        return file.tobytes(), samples

    def _salvage_transcoded(self, part: Part, payload: SensorPayload) -> bytes:
        """Return the transcoded `part` with the segments that are sound in its `payload`, and zeros for the others."""
        layout, streams = payload.transcoded_segments(part.size, self.max_pixels)
        file = payload.with_gaps_filled(layout, part.size)
        soundness = payload.soundness(TRANSCODED_SEGMENT)
        for segment, stream, is_sound in zip(layout.segments, streams, soundness, strict=False):
            if is_sound:
                restore_segment(segment, stream, file)
        file[layout.patch.offsets] = layout.patch.values
        self.losses[part.index] = (
            f"{soundness.count(False)} of the {len(streams)} strips or tiles of its samples, left empty"
        )
        return file.tobytes()

    def preview(self) -> bytes | None:
        """Return the preview; or only its tables and scans if its metadata is damaged, since a guide needs no more."""
        if self.table.preview:
            member, offset, length = self.table.preview
            *metadata, last = self.table.maps[member].locate(offset, length)
            if last.part.method == JPEG_XL and any(extent.part.index in self._damaged for extent in metadata):
                return START_OF_IMAGE + last.take(self.decode(last.part))
        return super().preview()


def _salvage_v2(mended: MendedPack, checkpoint: CheckpointPath, device: str, max_pixels: int) -> Salvaged:
    """Salvage the pack of version 2 that its parity has `mended`. The options are those of `unpack`.

    `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones. `device` is where a
    lossy pack's networks run, such as `auto` or `cpu`. A picture of more than `max_pixels` pixels is refused.
    """
    table = mended.table
    decoder = _SalvagingDecoder(mended, checkpoint, max_pixels)
    raw: bytes | None
    raw, jpeg = decoder.members(RAW, JPEG)
    losses = [loss for _, loss in sorted(decoder.losses.items())]
    if table.sidecar_part:
        try:
            guide = decoder.preview()
        except TriptychError:
            guide = None
        raw, raw_losses = _lossy_dng(guide, mended.payload(table.sidecar_part), checkpoint, device, max_pixels)
        losses += raw_losses
    return _outcome((table.raw, table.jpeg), raw, jpeg, losses, table.sidecar_part is not None)


def _salvage_v1(data: bytes, checkpoint: CheckpointPath, device: str, max_pixels: int) -> Salvaged:
    """Salvage the pack of version 1 in `data`, whose chunks and non-sensor bytes must still be readable.

    It has one checksum for everything, so a tile counts as lost only if its stream does not end as it should.
    `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones. `device` is where a
    lossy pack's networks run, such as `auto` or `cpu`. A picture of more than `max_pixels` pixels is refused.
    """
    container: Container = peek(io.BytesIO(data), PACK, string.ascii_letters, max_pixels)
    pack = V1Container.from_container(container, max_pixels)
    entries = pack.raw, pack.jpeg
    jpeg = pack.non_sensor_bytes[len(pack.non_sensor_bytes) - pack.jpeg_size :]
    if pack.sidecar is not None:
        dng, dng_losses = _lossy_dng(pack.preview, pack.sidecar, checkpoint, device, max_pixels)
        return _outcome(entries, dng, jpeg, dng_losses, is_lossy=True)
    pictures, spans = parse_pictures(pack, max_pixels)
    file = scatter(pack.non_sensor_bytes, spans, pack.raw.size)
    decoded: list[np.ndarray] = []
    losses = []
    for picture in pictures:
        network = load_residual(checkpoint_to_decode("rawmeta", container.header.weights_hash, checkpoint))
        sources = GuideSources(lambda: pack.preview, decoded.__getitem__, len(decoded), max_pixels)
        try:
            samples, choices = picture.decode(network, sources)
            picture.layout.write(samples.reshape(len(samples), -1), choices, file)
        except TriptychError:
            all_tiles = [True] * len(picture.container.all(RAW_RESIDUAL_TILE))
            samples, loss = salvage_picture(picture, network, sources, all_tiles, file)
            losses.append(loss)
        decoded.append(samples)
    return _outcome(entries, file.tobytes(), jpeg, losses, is_lossy=False)


def salvage_pack(data: bytes, checkpoint: CheckpointPath, device: str, max_pixels: int) -> Salvaged:
    """Salvage the pack of either version in `data`. The options are those of `unpack`.

    `checkpoint` is the path of the weights that the pack was made with, or None for shipped ones. `device` is where a
    lossy pack's networks run, such as `auto` or `cpu`. A picture of more than `max_pixels` pixels is refused.
    """
    try:
        mended = MendedPack.from_bytes(data, max_pixels)
    except TriptychError:
        if not is_v1(data):
            raise
        return _salvage_v1(data, checkpoint, device, max_pixels)
    return _salvage_v2(mended, checkpoint, device, max_pixels)

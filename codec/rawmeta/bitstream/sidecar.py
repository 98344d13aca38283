"""A sidecar's header, and the chunks that describe the raw: its sensor, tags and records, and how well it was coded.

`docs/formats/sidecar.md` specifies them.
"""

import dataclasses
import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....base.errors import damaged
from ....base.limits import MAX_METADATA_BYTES, check_metadata
from ....formats import exif
from ....formats.checkpoint import Checkpoint
from ....formats.container import Chunk, Container, Header
from ....formats.fields import FieldReader, inflate, length_prefixed, varint
from ....formats.raws.dng import max_note_offset
from ....formats.raws.image import RawImage
from ....formats.raws.records import Records
from ....formats.raws.sensor import MAX_PATTERN
from ....formats.raws.tags import DngTag
from ....formats.tiff import Directory, Field, Tag, Type, read_directory
from ....models.rawmeta.settings import RawmetaSettings
from ...common.chunks import RAW_ACCOUNT, RAW_DEAD_PIXELS, RAW_FORM, RAW_RECORDS, RAW_REPORT, RAW_SENSOR, RAW_TAGS
from .mosaic import MAX_COLOURS, Sensor
from .versions import residual_version

_MAX_SAMPLE = 65535
_MAX_TAG = 65535
#: Limits on the names of what a sidecar leaves out.
_MAX_NAMES = 1 << 16
_MAX_NAME_BYTES = 256
#: A DNG's byte order, by the number that stands for it: little-endian, then big-endian.
_BYTE_ORDERS = "<>"
#: Limits on a TIFF directory: its fields, its sub-directories, and how deeply those nest.
_MAX_FIELDS = 4096
_MAX_CHILDREN = 4
_MAX_DEPTH = 2
#: EXIF tags that describe the JPEG and not the shot: its components, compression, maker note, colour space and size.
_JPEG_ONLY_TAGS = frozenset({37121, 37122, Tag.MAKER_NOTE, 40961, 40962, 40963})
#: The PSNR is stored in two bytes, in hundredths of a decibel. Zero stands for lossless.
_PSNR_BYTES = 2
_PSNR_LOSSLESS = 0
_MAX_PSNR_HUNDREDTHS = 65535


def sidecar_version(checkpoint: Checkpoint) -> int:
    """Return the format version of the sidecars that a rawmeta `checkpoint` encodes and decodes."""
    return residual_version(checkpoint.parse_settings(RawmetaSettings).residual).number


def sidecar_header(sensor: Sensor, checkpoint: Checkpoint) -> Header:
    """Make the container's header for a sidecar of the samples of `sensor`, coded with `checkpoint`."""
    version = sidecar_version(checkpoint)
    return Header("rawmeta", sensor.width, sensor.height, sensor.channels, sensor.sample_bits, checkpoint.hash, version)


def sensor_chunk(sensor: Sensor) -> Chunk:
    """Make the chunk that stores the sensor's colour pattern, its white and black levels and its samples' range."""
    pattern = sensor.sensor_pattern
    levels = (sensor.white_level, sensor.black_level, sensor.highest, sensor.lowest)
    return Chunk(RAW_SENSOR, varint(*pattern.shape, *pattern.ravel(), *levels))


def read_sensor(sidecar: Container) -> Sensor:
    """Parse the description of the sensor from a sidecar's header and its sensor chunk."""
    header = sidecar.header
    reader = FieldReader(sidecar.one(RAW_SENSOR))
    if header.channels not in (1, 3, 4):
        raise damaged("its channels make no sense")
    rows = reader.varint(MAX_PATTERN, 1)
    columns = reader.varint(MAX_PATTERN, 1)
    pattern = np.array([reader.varint(MAX_COLOURS - 1) for _ in range(rows * columns)], np.uint8).reshape(rows, columns)
    white = reader.varint(_MAX_SAMPLE, 1)
    black = reader.varint(white - 1)
    highest = reader.varint(_MAX_SAMPLE)
    lowest = reader.varint(highest)
    return Sensor(header.height, header.width, header.channels, pattern, black, white, lowest, highest)


def _pack_directory(directory: Directory) -> bytes:
    """Serialise a TIFF directory's fields, and then the first sub-directory under each tag.

    The form has none of TIFF's offsets and padding, which would double the size of the smallest sidecars' tags.
    """
    parts = [varint(len(directory.fields))]
    previous_tag = 0
    for tag, field in sorted(directory.fields.items()):
        parts.append(varint(tag - previous_tag, field.type) + length_prefixed(field.data))
        previous_tag = tag
    first_children = [(tag, children[0]) for tag, children in sorted(directory.children.items()) if children]
    parts.append(varint(len(first_children)))
    parts += [varint(tag) + _pack_directory(child) for tag, child in first_children]
    return b"".join(parts)


def _read_packed_directory(reader: FieldReader, byte_order: str, depth: int = 0) -> Directory:
    """Parse a TIFF directory and its sub-directories, as `_pack_directory` wrote them.

    `byte_order` is that of the DNG that they are for, "<" or ">". `depth` counts the directories above this one.
    """
    directory = Directory(order=byte_order)
    tag = 0
    for _ in range(reader.varint(_MAX_FIELDS)):
        tag += reader.varint(_MAX_TAG - tag)
        field_type = reader.varint(max(Type))
        if field_type not in list(Type):
            raise damaged(f"tag {tag} has an unknown type")
        field = Field(Type(field_type), reader.length_prefixed())
        if not field.has_whole_values:
            raise damaged(f"tag {tag} is cut short")
        directory.fields[tag] = field
    for _ in range(reader.varint(_MAX_CHILDREN if depth < _MAX_DEPTH else 0)):
        tag = reader.varint(_MAX_TAG)
        directory.children[tag] = [_read_packed_directory(reader, byte_order, depth + 1)]
    return directory


def with_guide_exif(tags: Directory, guide_exif: bytes) -> Directory:
    """Return a raw's `tags` with the EXIF fields that they lack filled in from its guide's EXIF block.

    Some raws, such as CRW, have little EXIF of their own. Nothing is taken unless both name the same camera model.
    """
    guide_tags = exif.in_byte_order(read_directory(guide_exif), tags.order)
    model = tags.text(Tag.MODEL)
    if not model or guide_tags.text(Tag.MODEL) != model:
        return tags
    raw_exif = tags.child(Tag.EXIF)
    fields = {tag: field for tag, field in guide_tags.child(Tag.EXIF).fields.items() if tag not in _JPEG_ONLY_TAGS}
    fields |= raw_exif.fields
    filled = {Tag.EXIF.value: [Directory(fields, raw_exif.children, tags.order)]} if fields else {}
    return Directory(tags.fields, tags.children | filled, tags.order)


def tags_chunk(tags: Directory) -> Chunk:
    """Make the chunk that stores the DNG's `tags`, compressed. Tags too large for a decoder to accept are refused."""
    packed = _pack_directory(tags)
    check_metadata(len(packed))
    return Chunk(RAW_TAGS, zlib.compress(packed, 9))


def _has_utf8_field(tags: Directory) -> bool:
    """Say whether a TIFF directory, or any directory below it, has a field of EXIF's UTF-8 type."""
    if any(field.type == Type.UTF8 for field in tags.fields.values()):
        return True
    return any(_has_utf8_field(child) for children in tags.children.values() for child in children)


def dng_layout_chunks(tags: Directory) -> list[Chunk]:
    """Make the chunk that stores the DNG's byte order and its maker note's offset, or none if `tags` do not need it.

    Release 1.0.0 refuses a sidecar with this chunk, so it is written just for tags which that release would get wrong.
    """
    note = tags.child(Tag.EXIF).fields.get(Tag.MAKER_NOTE)
    note_offset = note.offset if note and note.pinned else 0
    byte_order = _BYTE_ORDERS.index(tags.order)
    has_default_layout = not byte_order and not note_offset
    has_newer_tags = _has_utf8_field(tags) or DngTag.ACTIVE_AREA in tags.fields
    if has_default_layout and not has_newer_tags:
        return []
    return [Chunk(RAW_FORM, varint(byte_order, note_offset))]


def read_tags(sidecar: Container) -> Directory:
    """Parse the DNG's tags from a sidecar, with their byte order and any offset at which the maker note must lie."""
    header = sidecar.header
    layout = FieldReader(sidecar.optional(RAW_FORM) or varint(0, 0))
    byte_order = _BYTE_ORDERS[layout.varint(1)]
    note_offset = layout.varint(max_note_offset(header.width * header.height * header.channels))
    packed = inflate(sidecar.one(RAW_TAGS), MAX_METADATA_BYTES, "the tags")
    tags = _read_packed_directory(FieldReader(packed), byte_order)
    fields = tags.child(Tag.EXIF).fields
    if note_offset and Tag.MAKER_NOTE in fields:
        fields[Tag.MAKER_NOTE] = dataclasses.replace(fields[Tag.MAKER_NOTE], offset=note_offset, pinned=True)
    return tags


def record_chunks(raw: RawImage) -> list[Chunk]:
    """Make the chunk that stores the camera's records, compressed, or no chunk if `raw` has none."""
    return [Chunk(RAW_RECORDS, zlib.compress(raw.records.to_bytes(), 9))] if raw.records else []


def read_records(sidecar: Container) -> Records | None:
    """Parse the camera's records from a sidecar. Returns None if it stores none."""
    payload = sidecar.optional(RAW_RECORDS)
    if payload is None:
        return None
    return Records.read(FieldReader(inflate(payload, MAX_METADATA_BYTES, "the camera's records")))


def dead_pixel_chunk(value: int, places: np.ndarray) -> Chunk:
    """Make the chunk that lists dead pixels, which lossy coding would blur.

    `value` is the sample that marks a dead pixel. `places` are their indices in the flattened samples, in rising order.
    """
    return Chunk(RAW_DEAD_PIXELS, varint(value, len(places), *np.diff(places, prepend=0)))


def with_dead_pixels(samples: np.ndarray, sidecar: Container) -> np.ndarray:
    """Return a copy of decoded `samples` with the dead pixels that `sidecar` lists marked, or `samples` if none are."""
    payload = sidecar.optional(RAW_DEAD_PIXELS)
    if payload is None:
        return samples
    reader = FieldReader(payload)
    value = reader.varint(_MAX_SAMPLE)
    count = reader.varint(samples.size)
    places = np.cumsum([reader.varint(samples.size) for _ in range(count)], dtype=np.int64)
    if places.max(initial=0) >= samples.size:
        raise damaged("a dead pixel lies outside the picture")
    marked = samples.copy()
    marked.flat[places] = value
    return marked


@dataclass(frozen=True)
class EncoderNotes:
    """What the encoder recorded about how faithful a sidecar is to its source file."""

    #: Whether it compared the DNG's meaning with the source file's. Given only a `RawImage`, it cannot.
    checked: bool = False
    #: The names of the things in the source file that the DNG will lack.
    left_out: tuple[str, ...] = ()

    def chunk(self) -> Chunk:
        """Make the chunk that stores these notes. A name is cut off after 256 bytes."""
        names = [length_prefixed(name.encode()[:_MAX_NAME_BYTES]) for name in self.left_out]
        return Chunk(RAW_ACCOUNT, b"".join([varint(self.checked, len(names)), *names]))


def read_encoder_notes(sidecar: Container) -> EncoderNotes:
    """Parse what a sidecar's encoder checked and left out. Without that chunk, nothing counts as either."""
    payload = sidecar.optional(RAW_ACCOUNT)
    if not payload:
        return EncoderNotes()
    reader = FieldReader(payload)
    checked = bool(reader.varint(1))
    count = reader.varint(_MAX_NAMES)
    return EncoderNotes(
        checked, tuple(reader.length_prefixed(_MAX_NAME_BYTES).decode(errors="replace") for _ in range(count))
    )


def is_first_release(sidecar: Container) -> bool:
    """Say whether release 1.0.0 wrote `sidecar`. That release checked only the samples, and stored no encoder notes."""
    return not sidecar.all(RAW_ACCOUNT)


def psnr_chunk(psnr: float) -> Chunk:
    """Make the chunk that stores the measured `psnr` in decibels, which is infinite for lossless coding.

    The payload always has two bytes, so that a sidecar's size is known before its PSNR is.
    """
    hundredths = _PSNR_LOSSLESS if math.isinf(psnr) else min(max(round(100 * psnr), 1), _MAX_PSNR_HUNDREDTHS)
    return Chunk(RAW_REPORT, hundredths.to_bytes(_PSNR_BYTES, "little"))


def reported_psnr(sidecar: Container) -> float:
    """Return the PSNR in decibels that the encoder measured: infinity if lossless, NaN if `sidecar` does not say."""
    payload = sidecar.optional(RAW_REPORT) or b""
    if len(payload) != _PSNR_BYTES:
        return math.nan
    hundredths = int.from_bytes(payload, "little")
    return math.inf if hundredths == _PSNR_LOSSLESS else hundredths / 100


def mode_facts(psnr: float) -> dict[str, Any]:
    """Return the `mode` and `psnr` entries of a JSON report, from a sidecar's PSNR, which is infinite if lossless.

    JSON has no infinity and no NaN, so those become None.
    """
    return {"mode": "lossless" if math.isinf(psnr) else "lossy", "psnr": psnr if math.isfinite(psnr) else None}

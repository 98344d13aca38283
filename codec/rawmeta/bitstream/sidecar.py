"""The chunks that describe the raw itself: its sensor, its tags and records, and how well it was coded."""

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
from ....formats.fields import FieldReader, inflate, number, sized
from ....formats.raws.dng import max_note_offset
from ....formats.raws.image import RawImage
from ....formats.raws.records import Records
from ....formats.raws.sensor import MAX_PATTERN
from ....formats.raws.tags import DngTag
from ....formats.tiff import Directory, Field, Tag, Type, read_directory
from ....models.rawmeta.settings import RawmetaSettings
from ...common.chunks import RAW_ACCOUNT, RAW_DEAD_PIXELS, RAW_FORM, RAW_RECORDS, RAW_REPORT, RAW_SENSOR, RAW_TAGS
from .mosaic import MAX_COLOURS, Sensor

_MAX_SAMPLE = 65535
_MAX_TAG = 65535
_MAX_NAMES, _MAX_NAME_BYTES = 1 << 16, 256
_ORDERS = "<>"
_MAX_FIELDS, _MAX_CHILDREN, _MAX_DEPTH = 4096, 4, 2
#: EXIF tags that describe the JPEG and not the shot: its components, compression, maker note, colour space and size.
_JPEG_ONLY = frozenset({37121, 37122, Tag.MAKER_NOTE, 40961, 40962, 40963})


def version_of(checkpoint: Checkpoint) -> int:
    """Of the sidecars that it codes."""
    return 1 + checkpoint.parse_settings(RawmetaSettings).residual.wide


def sidecar_header(sensor: Sensor, checkpoint: Checkpoint) -> Header:
    bits = 17 - sensor.fine_bits
    return Header(
        "rawmeta", sensor.width, sensor.height, sensor.channels, bits, checkpoint.hash, version_of(checkpoint)
    )


def sensor_chunk(sensor: Sensor) -> Chunk:
    pattern, levels = sensor.sensor_pattern, (sensor.white_level, sensor.black_level, sensor.highest, sensor.lowest)
    return Chunk(RAW_SENSOR, number(*pattern.shape, *pattern.ravel(), *levels))


def read_sensor(sidecar: Container) -> Sensor:
    header, reader = sidecar.header, FieldReader(sidecar.one(RAW_SENSOR))
    if header.channels not in (1, 3, 4):
        raise damaged("its channels make no sense")
    rows, columns = reader.number(MAX_PATTERN, 1), reader.number(MAX_PATTERN, 1)
    pattern = np.array([reader.number(MAX_COLOURS - 1) for _ in range(rows * columns)], np.uint8).reshape(rows, columns)
    white = reader.number(_MAX_SAMPLE, 1)
    black, highest = reader.number(white - 1), reader.number(_MAX_SAMPLE)
    return Sensor(header.height, header.width, header.channels, pattern, black, white, reader.number(highest), highest)


def _pack(directory: Directory) -> bytes:
    """Without TIFF's offsets and padding, which would double the size of the smallest sidecars' tags."""
    parts, previous = [number(len(directory.fields))], 0
    for tag, field in sorted(directory.fields.items()):
        parts.append(number(tag - previous, field.type) + sized(field.data))
        previous = tag
    children = [(tag, own[0]) for tag, own in sorted(directory.children.items()) if own]
    return b"".join([*parts, number(len(children)), *(number(tag) + _pack(child) for tag, child in children)])


def _unpack(reader: FieldReader, order: str, depth: int = 0) -> Directory:
    directory, tag = Directory(order=order), 0
    for _ in range(reader.number(_MAX_FIELDS)):
        tag += reader.number(_MAX_TAG - tag)
        if (kind := reader.number(max(Type))) not in list(Type):
            raise damaged(f"tag {tag} has an unknown type")
        directory.fields[tag] = field = Field(Type(kind), reader.sized())
        if not field.whole:
            raise damaged(f"tag {tag} is cut short")
    for _ in range(reader.number(_MAX_CHILDREN if depth < _MAX_DEPTH else 0)):
        tag = reader.number(_MAX_TAG)
        directory.children[tag] = [_unpack(reader, order, depth + 1)]
    return directory


def with_guide_exif(tags: Directory, block: bytes) -> Directory:
    """Some raws (CRW, for one) have little EXIF of their own; the same camera's JPEG fills it up."""
    other = exif.in_order(read_directory(block), tags.order)
    if not tags.text(Tag.MODEL) or other.text(Tag.MODEL) != tags.text(Tag.MODEL):
        return tags
    own = tags.child(Tag.EXIF)
    fields = {tag: field for tag, field in other.child(Tag.EXIF).fields.items() if tag not in _JPEG_ONLY} | own.fields
    filled = {Tag.EXIF.value: [Directory(fields, own.children, tags.order)]} if fields else {}
    return Directory(tags.fields, tags.children | filled, tags.order)


def tags_chunk(tags: Directory) -> Chunk:
    packed = _pack(tags)
    check_metadata(len(packed))
    return Chunk(RAW_TAGS, zlib.compress(packed, 9))


def _has_utf8(tags: Directory) -> bool:
    children = (child for own in tags.children.values() for child in own)
    return any(field.type == Type.UTF8 for field in tags.fields.values()) or any(map(_has_utf8, children))


def form_chunks(tags: Directory) -> list[Chunk]:
    """The DNG's byte order and its maker note's place. Only tags that release 1.0.0 would get wrong need it."""
    note = tags.child(Tag.EXIF).fields.get(Tag.MAKER_NOTE)
    form = (_ORDERS.index(tags.order), note.offset if note and note.pinned else 0)
    return [Chunk(RAW_FORM, number(*form))] if any(form) or _has_utf8(tags) or DngTag.ACTIVE_AREA in tags.fields else []


def read_tags(sidecar: Container) -> Directory:
    header, form = sidecar.header, FieldReader(sidecar.optional(RAW_FORM) or number(0, 0))
    order, offset = (
        _ORDERS[form.number(1)],
        form.number(max_note_offset(header.width * header.height * header.channels)),
    )
    tags = _unpack(FieldReader(inflate(sidecar.one(RAW_TAGS), MAX_METADATA_BYTES, "the tags")), order)
    if offset and Tag.MAKER_NOTE in (fields := tags.child(Tag.EXIF).fields):
        fields[Tag.MAKER_NOTE] = dataclasses.replace(fields[Tag.MAKER_NOTE], offset=offset, pinned=True)
    return tags


def record_chunks(raw: RawImage) -> list[Chunk]:
    return [Chunk(RAW_RECORDS, zlib.compress(raw.records.to_bytes(), 9))] if raw.records else []


def read_records(sidecar: Container) -> Records | None:
    if (payload := sidecar.optional(RAW_RECORDS)) is None:
        return None
    return Records.read(FieldReader(inflate(payload, MAX_METADATA_BYTES, "the camera's records")))


def dead_pixel_chunk(value: int, places: np.ndarray) -> Chunk:
    """`places` count through the samples row by row, and rise."""
    return Chunk(RAW_DEAD_PIXELS, number(value, len(places), *np.diff(places, prepend=0)))


def with_dead_pixels(samples: np.ndarray, sidecar: Container) -> np.ndarray:
    if (payload := sidecar.optional(RAW_DEAD_PIXELS)) is None:
        return samples
    reader, marked = FieldReader(payload), samples.copy()
    value, count = reader.number(_MAX_SAMPLE), reader.number(samples.size)
    places = np.cumsum([reader.number(samples.size) for _ in range(count)], dtype=np.int64)
    if places.max(initial=0) >= samples.size:
        raise damaged("a dead pixel lies outside the picture")
    marked.flat[places] = value
    return marked


@dataclass(frozen=True)
class Account:
    """What the encoder has to say for a sidecar."""

    #: Whether it compared the DNG's meaning with the source file's. Given only a `RawImage`, it cannot.
    checked: bool = False
    left_out: tuple[str, ...] = ()

    def chunk(self) -> Chunk:
        names = [sized(name.encode()[:_MAX_NAME_BYTES]) for name in self.left_out]
        return Chunk(RAW_ACCOUNT, b"".join([number(self.checked, len(names)), *names]))


def read_account(sidecar: Container) -> Account:
    reader = FieldReader(sidecar.optional(RAW_ACCOUNT) or Account().chunk().payload)
    checked, count = reader.number(1), reader.number(_MAX_NAMES)
    return Account(bool(checked), tuple(reader.sized(_MAX_NAME_BYTES).decode(errors="replace") for _ in range(count)))


def is_first_release(sidecar: Container) -> bool:
    """Release 1.0.0 checked only the samples, and gave no account of the rest."""
    return not sidecar.all(RAW_ACCOUNT)


def report_chunk(psnr: float) -> Chunk:
    """Always two bytes, so that a size is known before the PSNR is."""
    hundredths = 0 if math.isinf(psnr) else min(max(round(100 * psnr), 1), 65535)
    return Chunk(RAW_REPORT, hundredths.to_bytes(2, "little"))


def reported_psnr(sidecar: Container) -> float:
    """What the encoder measured: infinite if lossless, not a number if the sidecar does not say."""
    payload = sidecar.optional(RAW_REPORT) or b""
    return (int.from_bytes(payload, "little") / 100 or math.inf) if len(payload) == 2 else math.nan


def mode_facts(psnr: float) -> dict[str, Any]:
    """As JSON takes them."""
    return {"mode": "lossless" if math.isinf(psnr) else "lossy", "psnr": psnr if math.isfinite(psnr) else None}

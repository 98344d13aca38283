"""The chunks that describe the raw itself: its sensor, its tags, and how well it was coded."""

import math
import zlib
from typing import Any

import numpy as np

from ....formats.container import Chunk, Container, Header
from ....formats.errors import damaged
from ....formats.fields import FieldReader, inflate, number, sized
from ....formats.limits import MAX_METADATA_BYTES, check_metadata
from ....formats.tiff import Directory, Field, Tag, Type, read_directory
from ...common.chunks import RAW_REPORT, RAW_SENSOR, RAW_TAGS
from .mosaic import MAX_COLOURS, Sensor

_MAX_SAMPLE = 65535
_MAX_PATTERN = 8
_MAX_TAG = 65535
_MAX_FIELDS, _MAX_CHILDREN, _MAX_DEPTH = 4096, 4, 2
#: EXIF tags that describe the JPEG and not the shot: its components, compression, maker note, colour space and size.
_JPEG_ONLY = frozenset({37121, 37122, Tag.MAKER_NOTE, 40961, 40962, 40963})


def sidecar_header(sensor: Sensor, weights_hash: bytes) -> Header:
    return Header("rawmeta", sensor.width, sensor.height, sensor.channels, 17 - sensor.fine_bits, weights_hash)


def sensor_chunk(sensor: Sensor) -> Chunk:
    pattern, levels = sensor.sensor_pattern, (sensor.white_level, sensor.black_level, sensor.highest, sensor.lowest)
    return Chunk(RAW_SENSOR, number(*pattern.shape, *pattern.ravel(), *levels))


def read_sensor(sidecar: Container) -> Sensor:
    header, reader = sidecar.header, FieldReader(sidecar.one(RAW_SENSOR))
    if header.channels not in (1, 3, 4):
        raise damaged("its channels make no sense")
    rows, columns = reader.number(_MAX_PATTERN, 1), reader.number(_MAX_PATTERN, 1)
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


def _unpack(reader: FieldReader, depth: int = 0) -> Directory:
    directory, tag = Directory(), 0
    for _ in range(reader.number(_MAX_FIELDS)):
        tag += reader.number(_MAX_TAG - tag)
        directory.fields[tag] = field = Field(Type(reader.number(max(Type), min(Type))), reader.sized())
        if not field.whole:
            raise damaged(f"tag {tag} is cut short")
    for _ in range(reader.number(_MAX_CHILDREN if depth < _MAX_DEPTH else 0)):
        tag = reader.number(_MAX_TAG)
        directory.children[tag] = [_unpack(reader, depth + 1)]
    return directory


def with_guide_exif(tags: Directory, exif: bytes) -> Directory:
    """Some raws (CRW, for one) have little EXIF of their own; the same camera's JPEG fills it up."""
    other = read_directory(exif)
    if not tags.text(Tag.MODEL) or other.text(Tag.MODEL) != tags.text(Tag.MODEL):
        return tags
    own = tags.child(Tag.EXIF)
    fields = {tag: field for tag, field in other.child(Tag.EXIF).fields.items() if tag not in _JPEG_ONLY} | own.fields
    return Directory(tags.fields, tags.children | ({Tag.EXIF: [Directory(fields, own.children)]} if fields else {}))


def tags_chunk(tags: Directory) -> Chunk:
    packed = _pack(tags)
    check_metadata(len(packed))
    return Chunk(RAW_TAGS, zlib.compress(packed, 9))


def read_tags(sidecar: Container) -> Directory:
    return _unpack(FieldReader(inflate(sidecar.one(RAW_TAGS), MAX_METADATA_BYTES, "the tags")))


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

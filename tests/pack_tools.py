"""Looking into packs of version 2, and forging them with their checksums right."""

import dataclasses
import io
import zlib

from triptych.codec import rawmeta
from triptych.codec.pack.api import update_pack
from triptych.codec.pack.bitstream.parts import SAMPLES, TRANSCODED
from triptych.codec.pack.bitstream.sensor_part import SensorPayload
from triptych.codec.pack.encoder.assemble import Draft
from triptych.formats.container import PACK, Chunk, Container, read_start
from triptych.formats.fields import FieldReader


def parts_of(packed, *methods):
    """Return the parts of the pack `packed` that have one of `methods`, without the copies."""
    return [part for part in rawmeta.open_pack(packed).table.parts if part.method in methods and not part.is_copy]


def sensor_chunks(packed, part):
    """Return the chunks in the payload of a sensor's `part` of the pack `packed`."""
    pack = rawmeta.open_pack(packed)
    return SensorPayload.parse(pack.payload(part), pack.header).chunks


def kinds_in(packed):
    """Return the types of the chunks in all the sensor's parts of the pack `packed`."""
    parts = parts_of(packed, SAMPLES, TRANSCODED)
    return {chunk.kind for part in parts for chunk in sensor_chunks(packed, part).chunks}


def payload_span(packed, part):
    """Return the start and the end of the payload of `part` in the pack `packed`."""
    start = len(rawmeta.open_pack(packed).table.to_bytes()) + part.offset
    return start, start + part.payload_bytes


def with_part(packed, part, payload=None, **fields):
    """Return the pack `packed` without parity, and with another `payload` or other `fields` for `part`."""
    pack = rawmeta.open_pack(packed)
    parts = list(pack.table.parts)
    payloads = [pack.payload(other) for other in parts]
    if payload is not None:
        payloads[part.index] = payload
        fields |= {"payload_bytes": len(payload), "payload_crc": zlib.crc32(payload)}
    parts[part.index] = dataclasses.replace(part, **fields)
    return Draft(dataclasses.replace(pack.table, parts=tuple(parts)), payloads).without_parity()


def with_table_chunk(packed, kind, change):
    """Return the pack `packed` without parity, and with `change` applied to its table's chunk of type `kind`."""
    bare = update_pack(packed, parity=0)
    stream = io.BytesIO(bare)
    table = read_start(FieldReader(stream), PACK)
    chunks = [Chunk(kind, change(chunk.payload)) if chunk.kind == kind else chunk for chunk in table.chunks]
    return Container(table.header, chunks).to_bytes() + stream.read()


def flipped(data, at, bits=0x10):
    """Return `data` with `bits` of the byte at offset `at` inverted."""
    return data[:at] + bytes([data[at] ^ bits]) + data[at + 1 :]


def zeroed(data, start, length=4096):
    """Return `data` with up to `length` bytes from `start` set to zero."""
    return data[:start] + bytes(len(data[start : start + length])) + data[start + length :]

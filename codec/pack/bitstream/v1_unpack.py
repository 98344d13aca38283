"""From an exact pack of version 1 to the camera's file: its non-sensor bytes, with the pictures between them."""

import dataclasses

import numpy as np

from ....base.errors import damaged
from ....base.limits import MAX_METADATA_BYTES, check_pixels
from ....formats.container import Chunk, Container
from ....formats.fields import FieldReader
from ...common.chunks import RAW_RESIDUAL_TILE
from ...common.tiling import check_tile_count
from ...common.weights import CheckpointPath, checkpoint_to_decode
from ...rawmeta.bitstream.mosaic import MAX_COLOURS
from ...rawmeta.bitstream.residual import load_residual, residual_tiles
from ...rawmeta.bitstream.sidecar import read_sensor
from .layout import non_sensor_spans
from .lzma_runs import decompress_runs
from .picture import CodedPicture, GuideSources
from .v1_container import Pack
from .v1_layout import MAX_SIDE, parse_layout


def _parse_picture(pack: Pack, chunks: list[Chunk], max_pixels: int) -> CodedPicture:
    """Read the size, sensor and layout of one picture of `pack` from its `chunks`, of which the first is `PICTURE`.

    Refuse a picture of more than `max_pixels` pixels.
    """
    reader = FieldReader(chunks[0].payload)
    width = reader.varint(MAX_SIDE)
    height = reader.varint(MAX_SIDE)
    channels = reader.varint(MAX_COLOURS, 1)
    check_pixels(width, height, max_pixels)
    layout_bytes = decompress_runs(reader.rest(), MAX_METADATA_BYTES + pack.size)
    header = dataclasses.replace(pack.container.header, width=width, height=height, channels=channels)
    container = Container(header, chunks)
    sensor = read_sensor(container)
    check_tile_count(container.all(RAW_RESIDUAL_TILE), len(residual_tiles(sensor.shape)))
    return CodedPicture(container, sensor, parse_layout(layout_bytes, pack.raw.size, (height, width * channels)))


def _place_non_sensor_bytes(pack: Pack, spans: list[tuple[int, int]]) -> np.ndarray:
    """Return the raw file of `pack` as `uint8`, with its non-sensor bytes in the (start, end) `spans`, else zeros."""
    file = np.zeros(pack.raw.size, np.uint8)
    source = np.frombuffer(pack.non_sensor_bytes, np.uint8)
    copied = 0
    for start, end in spans:
        file[start:end] = source[copied : copied + end - start]
        copied += end - start
    return file


def rebuild_raw(pack: Pack, checkpoint: CheckpointPath, max_pixels: int) -> bytes:
    """Return the camera's file that the exact `pack` stands for. The caller must check its SHA-256.

    `checkpoint` is the path of the weights that it was packed with, or None for shipped ones. A picture or guide of
    more than `max_pixels` pixels is refused.
    """
    pictures = [_parse_picture(pack, chunks, max_pixels) for chunks in pack.pictures]
    spans = non_sensor_spans((picture.layout for picture in pictures), pack.raw.size)
    sizes = [end - start for start, end in spans]
    segments_overlap = min(sizes) < 0
    if segments_overlap or sum(sizes) + pack.jpeg_size != len(pack.non_sensor_bytes):
        raise damaged("its parts do not add up to its size")
    if not pictures:
        return pack.non_sensor_bytes[: pack.raw.size]

    network = load_residual(checkpoint_to_decode("rawmeta", pack.container.header.weights_hash, checkpoint))
    file = _place_non_sensor_bytes(pack, spans)
    decoded: list[np.ndarray] = []
    for picture in pictures:
        samples, choices = picture.decode(network, GuideSources(lambda: pack.preview, decoded, max_pixels))
        picture.layout.write(samples.reshape(len(samples), -1), choices, file)
        decoded.append(samples)
    return file.tobytes()

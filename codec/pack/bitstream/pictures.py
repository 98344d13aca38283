"""From an exact pack's pictures and kept bytes to the camera's file."""

import dataclasses
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ....base.errors import damaged
from ....base.limits import MAX_METADATA_BYTES, check_pixels
from ....formats.container import Chunk, Container
from ....formats.fields import FieldReader
from ....formats.pictures.jpeg_segments import SIGNATURE
from ...cameras import arw2_heads
from ...cameras.arw2 import Arw2, Extremes
from ...common.chunks import RAW_BASE, RAW_RESIDUAL, RAW_RESIDUAL_TILE
from ...common.tiling import check_tile_count
from ...common.weights import CheckpointPath, checkpoint_to_decode
from ...entropy import Decoder
from ...rawmeta.bitstream.base import BaseLayer
from ...rawmeta.bitstream.guide import read_guide_of
from ...rawmeta.bitstream.mosaic import MAX_COLOURS, Sensor
from ...rawmeta.bitstream.residual import ResidualLayer, load_residual, residual_tiles
from ...rawmeta.bitstream.residual_network import IntegerResidualNetwork
from ...rawmeta.bitstream.sidecar import read_sensor
from . import lzma_runs
from .contents import BLOCK_HEADS, BY_JPEG, BY_LEVELS, BY_PICTURE, OWN_JPEG, Pack
from .layout import Layout, Segment

_MAX_SIDE = (1 << 32) - 1


def flat_base(levels: np.ndarray, sensor: Sensor) -> tuple[np.ndarray, np.ndarray]:
    """The warped guide and the base if there is no guide: black, and a level for each site of the pattern."""
    (rows, columns), cell = sensor.shape, sensor.fine(levels)
    base = np.tile(cell, (-(-rows // len(cell)), -(-columns // cell.shape[1])))[:rows, :columns]
    return np.zeros((rows, columns, 3), np.uint8), np.ascontiguousarray(base)


def as_guide(samples: np.ndarray) -> np.ndarray:
    """An uncompressed thumbnail, (height, width, 3), in 8 bits."""
    return (samples >> max(int(samples.max()).bit_length() - 8, 0)).astype(np.uint8)


def gaps(segments: list[Segment], size: int) -> list[tuple[int, int]]:
    """The start and end of what lies before, between and after the segments. They overlap if one is negative."""
    edges = [0, *(edge for each in sorted(segments, key=lambda each: each.offset) for edge in (each.offset, each.end))]
    return list(pairwise([*edges, size]))[::2]


@dataclass(frozen=True)
class _Picture:
    #: Its own chunks, under a header with its own size.
    container: Container
    sensor: Sensor
    layout: Layout

    @classmethod
    def parse(cls, pack: Pack, chunks: list[Chunk], max_pixels: int) -> "_Picture":
        reader = FieldReader(chunks[0].payload)
        width, height, channels = reader.number(_MAX_SIDE), reader.number(_MAX_SIDE), reader.number(MAX_COLOURS, 1)
        check_pixels(width, height, max_pixels)
        header = dataclasses.replace(pack.container.header, width=width, height=height, channels=channels)
        container, described = (
            Container(header, chunks),
            lzma_runs.expand(reader.rest(), MAX_METADATA_BYTES + pack.size),
        )
        sensor = read_sensor(container)
        check_tile_count(container.all(RAW_RESIDUAL_TILE), len(residual_tiles(sensor.shape)))
        return cls(container, sensor, Layout.parse(described, pack.raw.size, (height, width * channels)))

    def _guide(self, pack: Pack, earlier: list[np.ndarray], max_pixels: int) -> np.ndarray:
        if (payload := self.container.optional(BY_PICTURE)) is not None:
            samples = earlier[FieldReader(payload).number(len(earlier) - 1)]
            if samples.shape[2:] != (3,):
                raise damaged("its guide is no colour picture")
            return as_guide(samples)
        stored = self.container.optional(OWN_JPEG) or pack.preview or b""
        if not self.container.all(BY_JPEG) or not stored.startswith(SIGNATURE):
            raise damaged("its guide is missing")
        return read_guide_of(self.container, stored, max_pixels).pixels

    def _warped_and_base(self, pack: Pack, earlier: list[np.ndarray], max_pixels: int) -> tuple[np.ndarray, np.ndarray]:
        sensor = self.sensor
        if (payload := self.container.optional(BY_LEVELS)) is not None:
            reader = FieldReader(payload)
            levels = [reader.number(sensor.highest, sensor.lowest) for _ in range(sensor.pattern.size)]
            return flat_base(np.reshape(levels, sensor.pattern.shape), sensor)
        layer = BaseLayer.read(FieldReader(self.container.one(RAW_BASE)), sensor)
        return layer.apply(self._guide(pack, earlier, max_pixels), sensor)

    def decode(
        self, pack: Pack, network: IntegerResidualNetwork, earlier: list[np.ndarray], max_pixels: int
    ) -> tuple[np.ndarray, Layout]:
        """The samples, and the layout with all that writing them needs."""
        sensor, streams, first = self.sensor, self.container.all(RAW_RESIDUAL_TILE), self.layout.segments[0]
        layer = ResidualLayer.read(FieldReader(self.container.one(RAW_RESIDUAL)), sensor, network)
        if not layer.companding.lossless:
            raise damaged("its samples are not lossless")
        warped, base = self._warped_and_base(pack, earlier, max_pixels)
        if not isinstance(first.coding, Arw2):
            return sensor.from_mosaic(layer.decode(base, warped, streams)), self.layout

        if sensor.channels > 1:
            raise damaged("its blocks are not of a mosaic")
        decoder, lattice = Decoder(self.container.one(BLOCK_HEADS)), None
        shift = arw2_heads.code_shifts(decoder, first.shape, None)
        if not layer.has_value_map:
            lattice = sensor.to_mosaic(arw2_heads.code_lattice(decoder, first.shape, shift, None))
        samples = sensor.from_mosaic(layer.decode(base, warped, streams, lattice))
        heads = arw2_heads.code_heads(decoder, Extremes.of(samples), shift, None)
        decoder.finish()
        return samples, Layout((dataclasses.replace(first, coding=Arw2(heads)),), self.layout.patch)


def rebuild(pack: Pack, checkpoint: CheckpointPath, max_pixels: int) -> bytes:
    """The raw file. Its hash is for the caller to check."""
    pictures = [_Picture.parse(pack, chunks, max_pixels) for chunks in pack.pictures]
    between = gaps([segment for picture in pictures for segment in picture.layout.segments], pack.raw.size)
    sizes = [end - start for start, end in between]
    if min(sizes) < 0 or sum(sizes) + pack.jpeg_size != len(pack.kept):
        raise damaged("its parts do not add up to its size")
    if not pictures:
        return pack.kept[: pack.raw.size]

    network = load_residual(checkpoint_to_decode("rawmeta", pack.container.header.weights_hash, checkpoint))
    file, kept, taken = np.zeros(pack.raw.size, np.uint8), np.frombuffer(pack.kept, np.uint8), 0
    for start, end in between:
        file[start:end], taken = kept[taken : taken + end - start], taken + end - start
    decoded: list[np.ndarray] = []
    for picture in pictures:
        samples, layout = picture.decode(pack, network, decoded, max_pixels)
        layout.write(samples.reshape(len(samples), -1), file)
        decoded.append(samples)
    return file.tobytes()

"""Decoding one picture of an exact pack: its base, its samples by the residual layer, and the camera's choices."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....base.errors import damaged
from ....base.limits import MAX_METADATA_BYTES, check_pixels
from ....formats.checkpoint import Checkpoint
from ....formats.container import Container
from ....formats.fields import FieldReader
from ....formats.jpeg_markers import SIGNATURE
from ...cameras.coding import Choices
from ...common.chunks import RAW_BASE, RAW_RESIDUAL, RAW_RESIDUAL_TILE
from ...common.tiling import check_tile_count, window_shape
from ...entropy import Decoder
from ...rawmeta.bitstream.light import LightLayer, is_light, light_tiles, load_light
from ...rawmeta.bitstream.mosaic import MAX_COLOURS, Sensor
from ...rawmeta.bitstream.residual import ResidualLayer, load_residual, residual_tiles
from ...rawmeta.bitstream.residual_network import IntegerResidualNetwork, Predictor
from ...rawmeta.bitstream.sidecar import read_sensor
from .choices import ChoiceCoder
from .layout import Layout
from .layout_fields import MAX_SIDE, parse_layout
from .lzma_runs import decompress_runs

# The types of a picture's chunks, beside those that it shares with a lossless sidecar.
#: The picture's size and layout.
PICTURE = "P"
#: The hashes of a JPEG that is the guide.
GUIDE_HASHES = "G"
#: A JPEG that was rendered to be the guide. Without this chunk, the hashes are those of the pack's preview.
RENDERED_GUIDE = "M"
#: The index of an earlier picture that is the guide.
GUIDE_PICTURE = "H"
#: The levels of a flat base, where there is no guide.
FLAT_LEVELS = "C"
#: The camera's choices, as an ANS stream.
CHOICES = "A"
#: The light layer's filters. A picture with this chunk has no guide, no base and no residual layer.
LIGHT_LAYER = "W"

#: From version 2 on, a part has at least a byte for this many samples, so that a small file cannot claim much memory.
MAX_SAMPLES_PER_BYTE = 256

#: What a checkpoint gives for coding a picture: the residual layer's network, or else the light layer's.
PictureNetwork = IntegerResidualNetwork | Predictor


def load_picture_network(checkpoint: Checkpoint) -> PictureNetwork:
    """Return the integer network with which a rawmeta `checkpoint` codes the pictures of an exact pack."""
    return load_light(checkpoint) if is_light(checkpoint) else load_residual(checkpoint)


def flat_base(
    levels: np.ndarray, sensor: Sensor, shape: tuple[int, int] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the warped guide and the base for a mosaic of `sensor` that has no guide.

    The guide is black, (rows, columns, 3). The base repeats `levels`, one sample value for each site of the pattern.
    `shape` is their rows and columns, if those are not the whole mosaic's. `sensor` gives the picture's size, colour
    pattern and range of sample values.
    """
    rows, columns = shape or sensor.shape
    cell = sensor.to_fine(levels)
    repeats = -(-rows // cell.shape[0]), -(-columns // cell.shape[1])
    base = np.tile(cell, repeats)[:rows, :columns]
    return np.zeros((rows, columns, 3), np.uint8), np.ascontiguousarray(base)


def thumbnail_to_guide(samples: np.ndarray) -> np.ndarray:
    """Shift the `samples` of an uncompressed thumbnail, (height, width, 3), down to the 8 bits that a guide has."""
    return (samples >> max(int(samples.max()).bit_length() - 8, 0)).astype(np.uint8)


def parse_size_and_layout(chunks: Container, file_size: int, max_pixels: int) -> tuple[Container, Layout]:
    """Parse the `PICTURE` chunk among `chunks`. Return those under a header with the picture's size, and its layout.

    Its segments lie within `file_size` bytes. A picture of more than `max_pixels` pixels is refused.
    """
    reader = FieldReader(chunks.one(PICTURE))
    width = reader.varint(MAX_SIDE)
    height = reader.varint(MAX_SIDE)
    channels = reader.varint(MAX_COLOURS, 1)
    check_pixels(width, height, max_pixels)
    layout_bytes = decompress_runs(reader.rest(), MAX_METADATA_BYTES + file_size)
    layout = parse_layout(layout_bytes, file_size, (height, width * channels), chunks.header.version)
    header = dataclasses.replace(chunks.header, width=width, height=height, channels=channels)
    return Container(header, chunks.chunks), layout


@dataclass(frozen=True)
class GuideSources:
    """What a picture may take its guide from, outside its own chunks."""

    #: Returns the pack's preview JPEG, or None if it has none. It is called only if the preview is needed.
    read_preview: Callable[[], bytes | None]
    #: Returns the samples of the pack's picture with this index, which is below `earlier_pictures`.
    read_picture: Callable[[int], np.ndarray]
    #: How many pictures come before this one in the pack.
    earlier_pictures: int
    #: The largest JPEG that may be decoded.
    max_pixels: int


@dataclass(frozen=True)
class CodedPicture:
    """One picture of an exact pack, before its samples are decoded."""

    #: The picture's chunks, under a header with its size.
    container: Container
    sensor: Sensor
    layout: Layout

    @classmethod
    def parse(cls, chunks: Container, file_size: int, max_pixels: int) -> "CodedPicture":
        """Read the size, sensor and layout of a picture from its `chunks`, which have the pack's header.

        Its segments lie within `file_size` bytes. A picture of more than `max_pixels` pixels is refused. A picture is
        one sensor stream of an exact pack. Its sensor is its size, colour pattern and range of sample values.
        """
        container, layout = parse_size_and_layout(chunks, file_size, max_pixels)
        if layout.transcodes:
            raise damaged("its coding does not give a picture")
        sensor = read_sensor(container)
        windows = light_tiles(sensor) if container.all(LIGHT_LAYER) else residual_tiles(sensor.shape)
        check_tile_count(container.all(RAW_RESIDUAL_TILE), len(windows))
        return cls(container, sensor, layout)

    def _read_guide(self, sources: GuideSources) -> np.ndarray:
        """Return the 8-bit RGB pixels of the picture's guide: a JPEG in its chunks, or one of the `sources`.

        `sources` reads the pack's preview and its earlier pictures, any of which may be the guide.
        """
        from ...rawmeta.bitstream.guide import read_guide_of  # A light picture does not wait for Pillow.

        picture_index = self.container.optional(GUIDE_PICTURE)
        if picture_index is not None:
            samples = sources.read_picture(FieldReader(picture_index).varint(sources.earlier_pictures - 1))
            if samples.shape[2:] != (3,):
                raise damaged("its guide is no colour picture")
            return thumbnail_to_guide(samples)
        jpeg = self.container.optional(RENDERED_GUIDE) or sources.read_preview() or b""
        if not self.container.all(GUIDE_HASHES) or not jpeg.startswith(SIGNATURE):
            raise damaged("its guide is missing")
        return read_guide_of(self.container, jpeg, sources.max_pixels).pixels

    def _flat_levels(self) -> np.ndarray | None:
        """Return the levels of the picture's flat base, in the shape of its pattern, or None if it has a guide.

        A flat base repeats one sample value, its level, for each site of the colour pattern.
        """
        payload = self.container.optional(FLAT_LEVELS)
        if payload is None:
            return None
        sensor = self.sensor
        reader = FieldReader(payload)
        levels = [reader.varint(sensor.highest, sensor.lowest) for _ in range(sensor.pattern.size)]
        return np.reshape(levels, sensor.pattern.shape)

    def _try_nearly_empty_tiles(self, layer: ResidualLayer, streams: list[bytes]) -> None:
        """If a flat picture's `streams` are very short, decode each by `layer` on its own, to fail in little memory.

        Version 1 lets a few bytes stand for a whole tile, and they may be true: the frame may be black. A flat picture
        is one without a guide. `streams` has the coded bytes of each tile, and `layer` is the picture's residual layer.
        """
        levels = self._flat_levels()
        rows, columns = self.sensor.shape
        is_nearly_empty = rows * columns > MAX_SAMPLES_PER_BYTE * sum(map(len, streams))
        if levels is None or not is_nearly_empty or (self.layout.has_lattice and not layer.has_value_map):
            return
        tile_layer = dataclasses.replace(layer, outliers=None)
        for window, stream in zip(residual_tiles(self.sensor.shape), streams, strict=True):
            tile_levels = np.roll(levels, (-window[0].start, -window[1].start), (0, 1))
            guide, base = flat_base(tile_levels, self.sensor, window_shape(window))
            tile_layer.decode(base, guide, [stream])

    def warped_guide_and_base(self, sources: GuideSources) -> tuple[np.ndarray, np.ndarray]:
        """Return the guide warped onto the mosaic, and the base. The guide may come from `sources`, or be absent.

        `sources` reads the pack's preview and its earlier pictures, any of which may be the guide.
        """
        from ...rawmeta.bitstream.base import BaseLayer

        sensor = self.sensor
        levels = self._flat_levels()
        if levels is not None:
            return flat_base(levels, sensor)
        layer = BaseLayer.read(FieldReader(self.container.one(RAW_BASE)), sensor)
        return layer.apply(self._read_guide(sources), sensor)

    def light_layer(self) -> LightLayer:
        """Parse the picture's light layer, which it has if the pack's checkpoint is a light one.

        A light checkpoint holds the small network that `pack -e 1` uses.
        """
        return LightLayer.read(FieldReader(self.container.one(LIGHT_LAYER)), self.sensor)

    def decode(self, network: PictureNetwork, sources: GuideSources) -> tuple[np.ndarray, list[Choices]]:
        """Decode the picture with the checkpoint's `network`, and a guide that may come from `sources`.

        Return its samples, (height, width) or (height, width, channels), and the camera's choices for each segment.
        `sources` reads the pack's preview and its earlier pictures, any of which may be the guide.
        """
        sensor = self.sensor
        tiles = self.container.all(RAW_RESIDUAL_TILE)
        if isinstance(network, Predictor):
            light = self.light_layer()
            return self._decode_with_choices(partial(light.decode, network, tiles), light.has_value_map)
        layer = ResidualLayer.read(FieldReader(self.container.one(RAW_RESIDUAL)), sensor, network)
        if not layer.companding.lossless:
            raise damaged("its samples are not lossless")
        self._try_nearly_empty_tiles(layer, tiles)

        def decode_samples(lattice: np.ndarray | None) -> np.ndarray:
            """Decode the picture's samples by the residual layer, given their `lattice`, or None if they have none."""
            mosaic_lattice = None if lattice is None else sensor.to_mosaic(lattice)
            warped_guide, base = self.warped_guide_and_base(sources)
            mosaic = layer.decode(base, warped_guide, tiles, mosaic_lattice)
            del warped_guide, base  # They are most of the memory, and the samples may need a copy.
            return sensor.from_mosaic(mosaic)

        return self._decode_with_choices(decode_samples, layer.has_value_map)

    def _decode_with_choices(
        self, decode_samples: Callable[[np.ndarray | None], np.ndarray], has_value_map: bool
    ) -> tuple[np.ndarray, list[Choices]]:
        """Return the samples that `decode_samples` gives for the lattice or None, and the camera's choices.

        The samples have no lattice if their layer `has_value_map`.
        """
        sensor = self.sensor
        if not self.layout.has_choices:
            return decode_samples(None), [None] * len(self.layout.segments)

        if self.layout.has_lattice and sensor.channels > 1:
            raise damaged("its blocks are not of a mosaic")
        decoder = Decoder(self.container.one(CHOICES))
        choice_coder = ChoiceCoder(decoder, self.layout, None)
        choice_coder.code_before()
        samples = decode_samples(None if has_value_map else choice_coder.code_lattice(sensor, None))
        choices = choice_coder.code_after(samples)
        decoder.finish()
        return samples, choices

"""Saving what is left of a damaged picture: the tiles that decode, with the others filled in from the guide."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress
from typing import NamedTuple

import numpy as np

from ...base.errors import TriptychError
from ...formats.fields import FieldReader
from ..cameras.segments import Segment
from ..common.blas_threads import in_threads
from ..common.chunks import RAW_RESIDUAL, RAW_RESIDUAL_TILE
from ..common.tiling import Window, check_tile_count
from ..entropy import Decoder
from ..rawmeta.bitstream.light import light_tiles
from ..rawmeta.bitstream.residual import ResidualLayer, residual_tiles
from ..rawmeta.bitstream.residual_network import IntegerResidualNetwork, Predictor
from .bitstream.choices import ChoiceCoder
from .bitstream.layout import Layout
from .bitstream.picture import CHOICES, FLAT_LEVELS, CodedPicture, GuideSources, PictureNetwork

#: A filling that takes more bytes than the camera's stream had is tried again in blocks of so many repeats a side.
_BLOCK_SIDES = (1, 4, 32, 1024)


class _Filled(NamedTuple):
    """A picture whose lost tiles have been filled in."""

    samples: np.ndarray
    #: Booleans in the shape of `samples`.
    is_lost: np.ndarray
    lost_tiles: int

    def coarsened(self, side: int, repeat: int) -> np.ndarray:
        """Return the samples with the filling made of flat blocks, `side` patterns of `repeat` samples wide.

        The filling is the made-up samples in a damaged picture's lost tiles. `repeat` is the side of the colour
        pattern. Flat blocks take fewer bytes in the camera's coding.
        """
        rows, columns = (np.arange(length) for length in self.samples.shape[:2])
        sources = (places - places % (side * repeat) + places % repeat for places in (rows, columns))
        return np.where(self.is_lost, self.samples[np.ix_(*sources)], self.samples)


def _decode_lattice(picture: CodedPicture) -> np.ndarray | None:
    """Return the lattice of `picture` from its choices. Raise `TriptychError` if they cannot be read.

    `picture` is one sensor stream of an exact pack, parsed but not decoded. The result is None if its coding has no
    lattice.
    """
    choice_coder = ChoiceCoder(Decoder(picture.container.one(CHOICES)), picture.layout, None)
    choice_coder.code_before()
    return choice_coder.code_lattice(picture.sensor, None)


def _decode_sound_tiles(
    picture: CodedPicture,
    windows: Sequence[Window],
    sound_tiles: Sequence[bool],
    decode_tile: Callable[[Window, bytes], None],
) -> list[Window]:
    """Call `decode_tile` with the window and the stream of each tile of `picture` that `sound_tiles` allows.

    Return those of the tiles' `windows` that were not sound, or whose streams did not end as they should. A window is a
    tile's rectangle, and `sound_tiles` says of each tile whether it is thought to be undamaged.
    """
    streams = picture.container.all(RAW_RESIDUAL_TILE)
    check_tile_count(streams, len(windows))

    def is_lost(index: int) -> bool:
        """Decode the tile with this `index` if it is thought to be undamaged, and return whether it is lost."""
        if sound_tiles[index]:
            with suppress(TriptychError):
                decode_tile(windows[index], streams[index])
                return False
        return True

    return list(compress(windows, in_threads(is_lost, range(len(windows)), "decoding")))


def _decode_or_fill_light(picture: CodedPicture, network: Predictor, sound_tiles: Sequence[bool]) -> _Filled:
    """Do what `_decode_or_fill` does for a `picture` of the light layer, which has no base.

    Each site of a lost tile gets that site's mean in the other tiles, or the black level if all are lost. The tiles
    that `sound_tiles` marks as undamaged are decoded with `network`. Return the samples, a mask of those that were
    filled in, and the number of lost tiles.
    """
    sensor = picture.sensor
    layer = picture.light_layer()
    lattice = _decode_lattice(picture) if picture.layout.has_lattice and not layer.has_value_map else None
    samples = np.zeros(sensor.samples_shape, np.uint16)
    decode_tile = layer.tile_decoder(network)
    lost = _decode_sound_tiles(
        picture,
        light_tiles(sensor),
        sound_tiles,
        lambda window, stream: decode_tile(stream, samples[window], None if lattice is None else lattice[window]),
    )
    if layer.outliers:
        layer.outliers.restore(samples)
    is_lost = np.zeros(samples.shape, bool)
    for window in lost:
        is_lost[window] = True
    for plane, holes in zip(layer.order.plane_views(samples), layer.order.plane_views(is_lost), strict=True):
        plane[holes] = sensor.black_level if holes.all() else round(plane.mean(where=~holes))
    return _Filled(samples, is_lost, len(lost))


def _decode_or_fill(
    picture: CodedPicture, network: IntegerResidualNetwork, sources: GuideSources, sound_tiles: Sequence[bool]
) -> _Filled:
    """Return the samples of `picture`, with the base in place of each tile that is lost.

    A tile is lost if `sound_tiles` says so, or its stream does not end as it should. `network` is the residual layer's.
    `sources` reads the pack's preview and its earlier pictures, any of which may be the guide. The result also says
    which samples and how many tiles were lost.
    """
    sensor = picture.sensor
    layer = ResidualLayer.read(FieldReader(picture.container.one(RAW_RESIDUAL)), sensor, network)
    warped_guide, base = picture.warped_guide_and_base(sources)
    lattice = _decode_lattice(picture) if picture.layout.has_lattice and not layer.has_value_map else None
    lattice = None if lattice is None else sensor.to_mosaic(lattice)
    tile_layer = dataclasses.replace(layer, outliers=None)
    mosaic = np.zeros(sensor.shape, np.uint16)

    def decode_tile(window: Window, stream: bytes) -> None:
        """Decode one tile's coded `stream` into its rectangle, `window`, of the mosaic."""
        tile_base, tile_guide = np.ascontiguousarray(base[window]), np.ascontiguousarray(warped_guide[window])
        tile_lattice = None if lattice is None else np.ascontiguousarray(lattice[window])
        mosaic[window] = tile_layer.decode(tile_base, tile_guide, [stream], tile_lattice)

    lost = _decode_sound_tiles(picture, residual_tiles(sensor.shape), sound_tiles, decode_tile)
    if layer.outliers:
        layer.outliers.restore(mosaic)
    is_lost = np.zeros(sensor.shape, bool)
    for window in lost:
        is_lost[window] = True
        mosaic[window] = ((base[window] >> sensor.fine_bits) + sensor.black_level).clip(sensor.lowest, sensor.highest)
    return _Filled(sensor.from_mosaic(mosaic), sensor.from_mosaic(is_lost), len(lost))


def _write_plainly(layout: Layout, picture: np.ndarray, file: np.ndarray) -> bool:
    """Write `picture` (rows, columns) into the segments of `layout` in `file`, and return whether it all had room.

    The camera's choices and the patch are left out. They are for the true samples, and would spoil a stream of others.
    """

    def write_segment(segment: Segment) -> bool:
        """Write `segment` from the picture, with its camera's usual choices, and return whether it had room."""
        planes = segment.to_planes(picture)
        try:
            data = segment.coding.write(planes, segment.coding.expected_choices(planes))
        except TriptychError:
            return False
        file[segment.offset : segment.end] = np.frombuffer(data.ljust(segment.length, b"\0"), np.uint8, segment.length)
        return len(data) <= segment.length

    return all(in_threads(write_segment, layout.segments))


def salvage_picture(
    picture: CodedPicture,
    network: PictureNetwork,
    sources: GuideSources,
    sound_tiles: Sequence[bool],
    file: np.ndarray,
) -> tuple[np.ndarray, str]:
    """Write what is left of the damaged `picture` into its segments of `file`. Return its samples, and what was lost.

    `sound_tiles` says of each tile whether it may be decoded. `network` is the residual or the light layer's. `sources`
    reads the pack's preview and its earlier pictures, any of which may be the guide. `file` is the `uint8` array of the
    bytes in which the segments lie. Raise `TriptychError` if nothing of the picture can be had.
    """
    if isinstance(network, Predictor):
        filled = _decode_or_fill_light(picture, network, sound_tiles)
    else:
        filled = _decode_or_fill(picture, network, sources, sound_tiles)
    for side in _BLOCK_SIDES:
        samples = filled.coarsened(side, len(picture.sensor.sensor_pattern))
        if _write_plainly(picture.layout, samples.reshape(len(samples), -1), file):
            break
    else:
        return (
            samples,
            f"{filled.lost_tiles} of the {len(sound_tiles)} tiles of its samples, and perhaps all after them",
        )
    if not filled.lost_tiles:
        return samples, "the camera's choices in coding its samples, which are written as it usually does"
    has_no_guide = isinstance(network, Predictor) or picture.container.all(FLAT_LEVELS)
    filling = "a flat colour" if has_no_guide else "the preview"
    return samples, f"{filled.lost_tiles} of the {len(sound_tiles)} tiles of its samples, filled in with {filling}"

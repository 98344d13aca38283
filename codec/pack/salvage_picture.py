"""Saving what is left of a damaged picture: the tiles that decode, with the others filled in from the guide."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress

import numpy as np

from ...base.errors import TriptychError
from ...formats.fields import FieldReader
from ..common.blas_threads import in_threads
from ..common.chunks import RAW_RESIDUAL, RAW_RESIDUAL_TILE
from ..common.tiling import Window, check_tile_count
from ..entropy import Decoder
from ..rawmeta.bitstream.light import light_tiles
from ..rawmeta.bitstream.residual import ResidualLayer, residual_tiles
from ..rawmeta.bitstream.residual_network import IntegerResidualNetwork, Predictor
from .bitstream.choices import ChoiceCoder
from .bitstream.layout import Patch
from .bitstream.picture import CHOICES, FLAT_LEVELS, CodedPicture, GuideSources, PictureNetwork


def _decode_lattice(picture: CodedPicture) -> np.ndarray | None:
    """Return the lattice of `picture` from its choices. Raise `TriptychError` if they cannot be read."""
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

    Return those of the tiles' `windows` that were not sound, or whose streams did not end as they should.
    """
    streams = picture.container.all(RAW_RESIDUAL_TILE)
    check_tile_count(streams, len(windows))

    def is_lost(index: int) -> bool:
        if sound_tiles[index]:
            with suppress(TriptychError):
                decode_tile(windows[index], streams[index])
                return False
        return True

    return list(compress(windows, in_threads(is_lost, range(len(windows)), "decoding")))


def _decode_or_fill_light(
    picture: CodedPicture, network: Predictor, sound_tiles: Sequence[bool]
) -> tuple[np.ndarray, int]:
    """Do what `_decode_or_fill` does for a `picture` of the light layer, which has no base.

    Each site of a lost tile gets that site's mean in the other tiles, or the black level if all are lost.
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
    return samples, len(lost)


def _decode_or_fill(
    picture: CodedPicture, network: IntegerResidualNetwork, sources: GuideSources, sound_tiles: Sequence[bool]
) -> tuple[np.ndarray, int]:
    """Return the samples of `picture`, and how many of its tiles were lost and have the base in their place.

    A tile is lost if `sound_tiles` says so, or its stream does not end as it should. `network` and `sources` are as for
    `CodedPicture.decode`.
    """
    sensor = picture.sensor
    layer = ResidualLayer.read(FieldReader(picture.container.one(RAW_RESIDUAL)), sensor, network)
    warped_guide, base = picture.warped_guide_and_base(sources)
    lattice = _decode_lattice(picture) if picture.layout.has_lattice and not layer.has_value_map else None
    lattice = None if lattice is None else sensor.to_mosaic(lattice)
    tile_layer = dataclasses.replace(layer, outliers=None)
    mosaic = np.zeros(sensor.shape, np.uint16)

    def decode_tile(window: Window, stream: bytes) -> None:
        tile_base, tile_guide = np.ascontiguousarray(base[window]), np.ascontiguousarray(warped_guide[window])
        tile_lattice = None if lattice is None else np.ascontiguousarray(lattice[window])
        mosaic[window] = tile_layer.decode(tile_base, tile_guide, [stream], tile_lattice)

    lost = _decode_sound_tiles(picture, residual_tiles(sensor.shape), sound_tiles, decode_tile)
    if layer.outliers:
        layer.outliers.restore(mosaic)
    for window in lost:
        mosaic[window] = ((base[window] >> sensor.fine_bits) + sensor.black_level).clip(sensor.lowest, sensor.highest)
    return sensor.from_mosaic(mosaic), len(lost)


def salvage_picture(
    picture: CodedPicture,
    network: PictureNetwork,
    sources: GuideSources,
    sound_tiles: Sequence[bool],
    file: np.ndarray,
) -> tuple[np.ndarray, str]:
    """Write what is left of the damaged `picture` into its segments of `file`. Return its samples, and what was lost.

    `sound_tiles` says of each tile whether it may be decoded. `network` and `sources` are as for `CodedPicture.decode`.
    Raise `TriptychError` if nothing of the picture can be had.
    """
    if isinstance(network, Predictor):
        samples, lost_count = _decode_or_fill_light(picture, network, sound_tiles)
    else:
        samples, lost_count = _decode_or_fill(picture, network, sources, sound_tiles)
    rows = samples.reshape(len(samples), -1)
    # The camera's choices and the patch are for the true samples, and would spoil a stream of others.
    choices = [segment.coding.expected_choices(segment.to_planes(rows)) for segment in picture.layout.segments]
    layout = dataclasses.replace(picture.layout, patch=Patch(np.zeros(0, np.intp), np.zeros(0, np.uint8)))
    layout.write(rows, choices, file)
    if not lost_count:
        return samples, "the camera's choices in coding its samples, which are written as it usually does"
    has_no_guide = isinstance(network, Predictor) or picture.container.all(FLAT_LEVELS)
    filling = "a flat colour" if has_no_guide else "the preview"
    return samples, f"{lost_count} of the {len(sound_tiles)} tiles of its samples, filled in with {filling}"

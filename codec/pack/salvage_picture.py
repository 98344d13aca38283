"""Saving what is left of a damaged picture: the tiles that decode, with the others filled in from the guide."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...base.errors import TriptychError
from ...formats.fields import FieldReader
from ..common.blas_threads import in_threads
from ..common.chunks import RAW_RESIDUAL, RAW_RESIDUAL_TILE
from ..common.tiling import Window
from ..entropy import Decoder
from ..rawmeta.bitstream.residual import ResidualLayer, residual_tiles
from ..rawmeta.bitstream.residual_network import IntegerResidualNetwork
from .bitstream.choices import ChoiceCoder
from .bitstream.layout import Patch
from .bitstream.picture import CHOICES, FLAT_LEVELS, CodedPicture, GuideSources


def _decode_lattice(picture: CodedPicture) -> np.ndarray | None:
    """Return the lattice of `picture` from its choices. Raise `TriptychError` if they cannot be read."""
    choice_coder = ChoiceCoder(Decoder(picture.container.one(CHOICES)), picture.layout, None)
    choice_coder.code_before()
    return choice_coder.code_lattice(picture.sensor, None)


def _decode_or_fill(
    picture: CodedPicture, network: IntegerResidualNetwork, sources: GuideSources, sound_tiles: Sequence[bool]
) -> tuple[np.ndarray, int]:
    """Return the mosaic of `picture`, and how many of its tiles were lost and have the base in their place.

    A tile is lost if `sound_tiles` says so, or its stream does not end as it should. `network` and `sources` are as for
    `CodedPicture.decode`.
    """
    sensor = picture.sensor
    layer = ResidualLayer.read(FieldReader(picture.container.one(RAW_RESIDUAL)), sensor, network)
    warped_guide, base = picture.warped_guide_and_base(sources)
    lattice = _decode_lattice(picture) if picture.layout.has_lattice and not layer.has_value_map else None
    tile_layer = dataclasses.replace(layer, outliers=None)
    mosaic = np.zeros(sensor.shape, np.uint16)

    def decode_tile(tile: tuple[Window, bytes, bool]) -> bool:
        """Decode one tile into the mosaic, given its window, its stream and whether that is sound. Say if it worked."""
        window, stream, is_sound = tile
        if not is_sound:
            return False
        tile_base, tile_guide = np.ascontiguousarray(base[window]), np.ascontiguousarray(warped_guide[window])
        tile_lattice = None if lattice is None else np.ascontiguousarray(lattice[window])
        try:
            mosaic[window] = tile_layer.decode(tile_base, tile_guide, [stream], tile_lattice)
        except TriptychError:
            return False
        return True

    windows = residual_tiles(sensor.shape)
    tiles = zip(windows, picture.container.all(RAW_RESIDUAL_TILE), sound_tiles, strict=True)
    lost = [
        window for window, worked in zip(windows, in_threads(decode_tile, tiles, "decoding"), strict=True) if not worked
    ]
    if layer.outliers:
        layer.outliers.restore(mosaic)
    for window in lost:
        mosaic[window] = ((base[window] >> sensor.fine_bits) + sensor.black_level).clip(sensor.lowest, sensor.highest)
    return mosaic, len(lost)


def salvage_picture(
    picture: CodedPicture,
    network: IntegerResidualNetwork,
    sources: GuideSources,
    sound_tiles: Sequence[bool],
    file: np.ndarray,
) -> tuple[np.ndarray, str]:
    """Write what is left of the damaged `picture` into its segments of `file`. Return its samples, and what was lost.

    `sound_tiles` says of each tile whether it may be decoded. `network` and `sources` are as for `CodedPicture.decode`.
    Raise `TriptychError` if nothing of the picture can be had.
    """
    mosaic, lost_count = _decode_or_fill(picture, network, sources, sound_tiles)
    samples = picture.sensor.from_mosaic(mosaic)
    rows = samples.reshape(len(samples), -1)
    # The camera's choices and the patch are for the true samples, and would spoil a stream of others.
    choices = [segment.coding.expected_choices(segment.to_planes(rows)) for segment in picture.layout.segments]
    layout = dataclasses.replace(picture.layout, patch=Patch(np.zeros(0, np.intp), np.zeros(0, np.uint8)))
    layout.write(rows, choices, file)
    if not lost_count:
        return samples, "the camera's choices in coding its samples, which are written as it usually does"
    filling = "a flat colour" if picture.container.all(FLAT_LEVELS) else "the preview"
    return samples, f"{lost_count} of the {len(sound_tiles)} tiles of its samples, filled in with {filling}"

"""Coding one picture of an exact pack with the residual layer."""

from collections.abc import Iterable

import numpy as np

from ....formats.container import Chunk
from ....formats.fields import number
from ...cameras import arw2_heads
from ...cameras.arw2 import Arw2, Extremes, Heads
from ...common.chunks import RAW_RESIDUAL, RAW_RESIDUAL_TILE
from ...entropy import Encoder
from ...rawmeta.bitstream.companding import LOSSLESS
from ...rawmeta.bitstream.residual import ResidualLayer
from ...rawmeta.bitstream.residual_network import IntegerResidualNetwork
from ...rawmeta.bitstream.sidecar import sensor_chunk
from ...rawmeta.encoder.noise import estimate_noise
from ...rawmeta.encoder.residual_coding import encode_residual
from ...rawmeta.encoder.residual_layer import adapted, plain_layer, without_outliers
from ...rawmeta.encoder.value_map import ValueMaps, find_value_maps
from ..bitstream.contents import BLOCK_HEADS, PICTURE
from .choose_guide import Offer, guided_scene
from .compress_lzma import squeeze
from .infer_sensor import sensor_of
from .parse_stream import Reading


def payload_bytes(chunks: Iterable[Chunk]) -> int:
    return sum(len(chunk.payload) for chunk in chunks)


def _block_heads(samples: np.ndarray, heads: Heads, layer: ResidualLayer) -> tuple[Chunk, np.ndarray | None]:
    """The chunk, and the lattice. A value map would bend that, so it has none."""
    encoder, extremes, lattice, sensor = Encoder(), Extremes.of(samples), None, layer.companding.sensor
    arw2_heads.code_shifts(encoder, samples.shape, heads.shift)
    if not layer.has_value_map:
        lowest = extremes.lowest - sensor.lowest
        lattice = sensor.to_mosaic(arw2_heads.code_lattice(encoder, samples.shape, heads.shift, lowest))
    arw2_heads.code_heads(encoder, extremes, heads.shift, heads)
    return Chunk(BLOCK_HEADS, encoder.finish()), lattice


def code_picture(
    reading: Reading, offers: Iterable[Offer], network: IntegerResidualNetwork, effort: int
) -> tuple[list[Chunk], Offer | None]:
    """Its chunks, and the offer that it has taken."""
    samples, coding, sensor = reading.samples, reading.layout.segments[0].coding, sensor_of(reading.samples)
    heads = coding.heads if isinstance(coding, Arw2) else None
    scene, guided, taken = guided_scene(mosaic := sensor.to_mosaic(samples), sensor, offers)
    noise, found = estimate_noise(mosaic, sensor), find_value_maps(mosaic, sensor, network.settings.wide)

    def attempt(maps: ValueMaps) -> list[Chunk]:
        common = without_outliers(scene, maps.outliers)
        layer = adapted(plain_layer(network, sensor, LOSSLESS, noise, maps), common, effort)
        own, lattice = _block_heads(samples, heads, layer) if heads else (None, None)
        tiles = [Chunk(RAW_RESIDUAL_TILE, each) for each in encode_residual(layer, common, lattice=lattice)[0]]
        return [*([own] if own else []), Chunk(RAW_RESIDUAL, layer.to_bytes()), *tiles]

    coded = min(map(attempt, [found, ValueMaps()] if heads and not found.empty else [found]), key=payload_bytes)
    described = number(sensor.width, sensor.height, sensor.channels) + squeeze(reading.layout.to_bytes())
    return [Chunk(PICTURE, described), sensor_chunk(sensor), *guided, *coded], taken

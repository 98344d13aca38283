"""Coding one picture of an exact pack: its base, its samples by the residual layer, and the camera's choices."""

from collections.abc import Iterable

import numpy as np

from ....formats.container import Chunk
from ...common.chunks import RAW_RESIDUAL, RAW_RESIDUAL_TILE
from ...entropy import Encoder
from ...rawmeta.bitstream.companding import LOSSLESS
from ...rawmeta.bitstream.mosaic import Sensor
from ...rawmeta.bitstream.residual import ResidualLayer
from ...rawmeta.bitstream.residual_network import IntegerResidualNetwork
from ...rawmeta.bitstream.sidecar import sensor_chunk
from ...rawmeta.encoder.noise import estimate_noise
from ...rawmeta.encoder.residual_coding import encode_residual
from ...rawmeta.encoder.residual_layer import adapt_layer, build_residual_layer, remove_outliers
from ...rawmeta.encoder.value_map import ValueMaps, find_value_maps
from ..bitstream.choices import ChoiceCoder
from ..bitstream.picture import CHOICES
from .choose_guide import GuideCandidate, choose_guide
from .infer_sensor import infer_sensor
from .parse_stream import ParsedStream


def payload_bytes(chunks: Iterable[Chunk]) -> int:
    """Return the total size in bytes of the payloads of `chunks`."""
    return sum(len(chunk.payload) for chunk in chunks)


def _encode_choices(
    parsed: ParsedStream, sensor: Sensor, layer: ResidualLayer
) -> tuple[list[Chunk], np.ndarray | None]:
    """Entropy-code the camera's choices in the stream `parsed`, for its `sensor` and its residual `layer`.

    Return their chunk, or none if the coding has no choices; and the lattice for the residual layer, or None. A value
    map spaces the samples unevenly, so a layer that has one gets no lattice.
    """
    if not parsed.layout.has_choices:
        return [], None
    encoder = Encoder()
    choice_coder = ChoiceCoder(encoder, parsed.layout, parsed.choices)
    choice_coder.code_before()
    lattice = None if layer.has_value_map else choice_coder.code_lattice(sensor, parsed.samples)
    choice_coder.code_after(parsed.samples)
    return [Chunk(CHOICES, encoder.finish())], lattice


def encode_picture(
    parsed: ParsedStream, candidates: Iterable[GuideCandidate], network: IntegerResidualNetwork, effort: int
) -> tuple[list[Chunk], GuideCandidate | None]:
    """Code the samples and choices of the stream `parsed` losslessly, with the residual layer's `network`.

    The guide is the first of `candidates` that shows the same scene, and `effort` is from 1 to 9. Return the picture's
    chunks, without its size and layout, and the candidate that became the guide, or None.
    """
    sensor = infer_sensor(parsed.samples)
    mosaic = sensor.to_mosaic(parsed.samples)
    guide_choice = choose_guide(mosaic, sensor, candidates)
    noise = estimate_noise(mosaic, sensor)
    value_maps = find_value_maps(mosaic, sensor, thorough=network.settings.version > 1)

    def encode_with(maps: ValueMaps) -> list[Chunk]:
        """Return the chunks of the camera's choices and of the residual layer, coded with the value `maps`."""
        scene = remove_outliers(guide_choice.scene, maps.outliers)
        layer = adapt_layer(build_residual_layer(network, sensor, LOSSLESS, noise, maps), scene, effort)
        choice_chunks, lattice = _encode_choices(parsed, sensor, layer)
        tiles = encode_residual(layer, scene, lattice=lattice)[0]
        return [
            *choice_chunks,
            Chunk(RAW_RESIDUAL, layer.to_bytes()),
            *(Chunk(RAW_RESIDUAL_TILE, tile) for tile in tiles),
        ]

    alternatives = [value_maps]
    if parsed.layout.has_lattice and not value_maps.empty:
        # A value map rules out the lattice, and only trying both shows which saves more.
        alternatives.append(ValueMaps())
    smallest = min(map(encode_with, alternatives), key=payload_bytes)
    return [sensor_chunk(sensor), *guide_choice.chunks, *smallest], guide_choice.candidate

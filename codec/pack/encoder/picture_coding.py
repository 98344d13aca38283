"""Coding one picture of an exact pack: its base, its samples by the residual layer, and the camera's choices."""

from collections.abc import Callable, Iterable

import numpy as np

from ....formats.container import Chunk
from ...common.blas_threads import run_both
from ...common.chunks import RAW_RESIDUAL, RAW_RESIDUAL_TILE
from ...entropy import Encoder
from ...rawmeta.bitstream.companding import LOSSLESS
from ...rawmeta.bitstream.mosaic import Sensor
from ...rawmeta.bitstream.residual_network import Predictor
from ...rawmeta.bitstream.sidecar import sensor_chunk
from ...rawmeta.encoder.light_coding import encode_light, find_light_value_maps
from ...rawmeta.encoder.light_fit import fit_light_layer
from ...rawmeta.encoder.noise import estimate_noise
from ...rawmeta.encoder.residual_coding import encode_residual
from ...rawmeta.encoder.residual_layer import adapt_layer, build_residual_layer, remove_outliers
from ...rawmeta.encoder.value_map import ValueMaps, find_value_maps, replace_outliers
from ..bitstream.choices import ChoiceCoder
from ..bitstream.picture import CHOICES, LIGHT_LAYER, PictureNetwork
from .choose_guide import GuideCandidate, choose_guide
from .infer_sensor import infer_sensor
from .parse_stream import ParsedStream


def payload_bytes(chunks: Iterable[Chunk]) -> int:
    """Return the total size in bytes of the payloads of `chunks`."""
    return sum(len(chunk.payload) for chunk in chunks)


def _encode_choices(parsed: ParsedStream, sensor: Sensor, has_value_map: bool) -> tuple[list[Chunk], np.ndarray | None]:
    """Entropy-code the camera's choices in the stream `parsed`, for its `sensor`.

    Return their chunk, or none if the coding has no choices; and the samples' lattice, or None. A value map spaces the
    samples unevenly, so there is no lattice if their layer `has_value_map`. `parsed` holds a sensor stream's samples,
    choices and layout. `sensor` gives the picture's size, colour pattern and range of sample values.
    """
    if not parsed.layout.has_choices:
        return [], None
    encoder = Encoder()
    choice_coder = ChoiceCoder(encoder, parsed.layout, parsed.choices)
    choice_coder.code_before()
    lattice = None if has_value_map else choice_coder.code_lattice(sensor, parsed.samples)
    choice_coder.code_after(parsed.samples)
    return [Chunk(CHOICES, encoder.finish())], lattice


def _with_maps_or_lattice(
    parsed: ParsedStream, maps: ValueMaps, encode_with: Callable[[ValueMaps], list[Chunk]]
) -> list[Chunk]:
    """Return the chunks that `encode_with` makes of the stream `parsed` with its value `maps`, or without any.

    A value map rules out a lattice, so where there could be either, only trying both shows which saves more.
    """
    has_both = parsed.layout.has_lattice and not maps.empty
    return min(map(encode_with, [maps, ValueMaps()] if has_both else [maps]), key=payload_bytes)


def _encode_light_picture(parsed: ParsedStream, sensor: Sensor, network: Predictor) -> list[Chunk]:
    """Return the chunks of the stream `parsed`, whose `sensor` is given, coded with the light layer's `network`.

    `parsed` holds a sensor stream's samples, choices and layout. `sensor` gives the picture's size, colour pattern and
    range of sample values.
    """

    def encode_with(maps: ValueMaps) -> list[Chunk]:
        """Return the chunks of the camera's choices and of the light layer, coded with the value `maps`."""
        samples = replace_outliers(parsed.samples, maps.outliers)
        layer, choices = run_both(
            lambda: fit_light_layer(samples, sensor, maps), lambda: _encode_choices(parsed, sensor, not maps.empty)
        )
        choice_chunks, lattice = choices
        tiles = [Chunk(RAW_RESIDUAL_TILE, tile) for tile in encode_light(layer, network, samples, lattice)]
        return [sensor_chunk(sensor), *choice_chunks, Chunk(LIGHT_LAYER, layer.to_bytes()), *tiles]

    return _with_maps_or_lattice(parsed, find_light_value_maps(parsed.samples, sensor), encode_with)


def encode_picture(
    parsed: ParsedStream, candidates: Iterable[GuideCandidate], network: PictureNetwork, effort: int
) -> tuple[list[Chunk], GuideCandidate | None]:
    """Code the samples and choices of the stream `parsed` losslessly, with a checkpoint's `network`.

    The guide is the first of `candidates` that shows the same scene, and `effort` is from 1 to 9. Return the picture's
    chunks, without its size and layout, and the candidate that became the guide, or None. The light layer's network
    takes no guide. `parsed` holds a sensor stream's samples, choices and layout.
    """
    sensor = infer_sensor(parsed.samples)
    if isinstance(network, Predictor):
        return _encode_light_picture(parsed, sensor, network), None
    mosaic = sensor.to_mosaic(parsed.samples)
    guide_choice, noise = run_both(
        lambda: choose_guide(mosaic, sensor, candidates), lambda: estimate_noise(mosaic, sensor)
    )
    value_maps = find_value_maps(mosaic, sensor, thorough=network.settings.version > 1)

    def encode_with(maps: ValueMaps) -> list[Chunk]:
        """Return the chunks of the camera's choices and of the residual layer, coded with the value `maps`."""
        scene = remove_outliers(guide_choice.scene, maps.outliers)
        plain = build_residual_layer(network, sensor, LOSSLESS, noise, maps)
        layer, choices = run_both(
            lambda: adapt_layer(plain, scene, effort), lambda: _encode_choices(parsed, sensor, plain.has_value_map)
        )
        choice_chunks, lattice = choices
        tiles = encode_residual(layer, scene, lattice=None if lattice is None else sensor.to_mosaic(lattice))[0]
        return [
            *choice_chunks,
            Chunk(RAW_RESIDUAL, layer.to_bytes()),
            *(Chunk(RAW_RESIDUAL_TILE, tile) for tile in tiles),
        ]

    smallest = _with_maps_or_lattice(parsed, value_maps, encode_with)
    return [sensor_chunk(sensor), *guide_choice.chunks, *smallest], guide_choice.candidate

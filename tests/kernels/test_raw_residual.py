"""The residual layer's walk, and its trellis."""

import dataclasses

import numpy as np
import pytest
from references import on_reference

from triptych.base.errors import TriptychError
from triptych.codec.rawmeta.bitstream import trellis
from triptych.codec.rawmeta.bitstream.companding import LOSSLESS, Companding, NoiseProfile, SquareRootLaw
from triptych.codec.rawmeta.bitstream.hidden_fits import HiddenFit
from triptych.codec.rawmeta.bitstream.mosaic import Sensor
from triptych.codec.rawmeta.bitstream.passes import PLANE_WINDOWS
from triptych.codec.rawmeta.bitstream.residual import ResidualLayer
from triptych.codec.rawmeta.bitstream.residual_network import HEAD_FIT_LIMIT, HEADS, IntegerResidualNetwork
from triptych.codec.rawmeta.encoder import viterbi
from triptych.codec.rawmeta.encoder.guided_mosaic import GuidedMosaic
from triptych.codec.rawmeta.encoder.residual_coding import ROUND_TO_NEAREST, encode_residual, trace_residual
from triptych.formats.distribution import ONE
from triptych.formats.integer_weights import PREFIX, quantise_linear
from triptych.models.rawmeta.settings import ResidualSettings

SHAPES = [(2, 2), (2, 6), (4, 2), (6, 10), (2, 134), (66, 4), (34, 130), (72, 74)]


both_versions = pytest.mark.parametrize("is_v2", [False, True], ids=["v1", "v2"])


def random_network(rng, widths, size, is_v2):
    """Make a residual network with hidden layers of these `widths`, and random weights of about `size`."""
    settings = ResidualSettings(widths, is_v2)
    tensors = {}
    for plane, (features, differences) in enumerate(
        zip(settings.feature_counts, settings.difference_counts, strict=True)
    ):
        shapes = {f"hidden.{index}": pair for index, pair in enumerate(zip(widths, (features, *widths), strict=False))}
        for name, shape in (shapes | {"output": (2, widths[-1]), "direct": (2, differences)}).items():
            layer = quantise_linear(rng.normal(0, size / shape[1] ** 0.5, shape), rng.normal(0, size, shape[0]))
            tensors |= {f"{PREFIX}residual.planes.{plane}.{name}.{part}": tensor for part, tensor in layer.items()}
    return IntegerResidualNetwork(settings, tensors)


def random_case(seed, shape, is_v2):
    """Make a layer and a scene for it. Seeds run from a quiet picture with small weights to noise with huge ones."""
    rng = np.random.default_rng([seed, *shape])
    white, roughness, size = [(4095, 6, 0.3), (65535, 40000, 300), (255, 30, 1), (16383, 200, 1e-4)][seed % 4]
    samples = rng.normal(np.linspace(0.1, 1, shape[1]) * white, roughness, shape).clip(0, white).astype(np.uint16)
    channels = 3 if seed % 3 == 2 else 1
    pattern = np.zeros((1, 1), np.uint8)
    sensor = Sensor(*shape, channels, pattern, white // 16, white, int(samples.min()), int(samples.max()))
    base = sensor.to_fine(rng.normal(samples, roughness).clip(sensor.lowest, sensor.highest))
    used = np.isin(np.arange(sensor.lowest, sensor.highest + 1), samples) if seed % 5 == 4 else None
    step = LOSSLESS if seed < 4 else SquareRootLaw.from_floats(rng.uniform(0, 0.1), roughness * rng.uniform(0.1, 1))
    network = random_network(rng, [(48, 24), (7,), (13, 1, 20)][seed % 3], size, is_v2)
    limit = min(int(20 * size), HEAD_FIT_LIMIT)
    head_fits = [
        rng.integers(-limit, limit + 1, network.head_fit_shape(head)) if head % 3 else None for head in range(HEADS)
    ]
    profile = (
        NoiseProfile.from_floats(np.sort(rng.integers(white, size=5)), rng.uniform(0, roughness, 5)) if is_v2 else None
    )
    layer = ResidualLayer(
        network, Companding(sensor, step, SquareRootLaw.from_floats(0.5, 9), used, profile), head_fits
    )
    if is_v2 and seed % 2:
        changes = [
            [rng.integers(-limit, limit + 1, size) for size in network.hidden_shapes(plane)] for plane in range(4)
        ]
        layer = dataclasses.replace(
            layer, hidden_fits=[HiddenFit(2 + 2 * plane, change) for plane, change in enumerate(changes)]
        )
    if is_v2 and seed in (2, 6, 7):
        values = np.arange(sensor.lowest, sensor.highest + 1)
        ends = [sensor.lowest, sensor.highest]
        maps = [np.isin(values, [*ends, *samples[plane].ravel()]) for plane in PLANE_WINDOWS]
        layer = dataclasses.replace(layer, plane_maps=maps)
    return layer, GuidedMosaic(samples, base, rng.integers(200, 256, (*shape, 3), dtype=np.uint8))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("seed", range(10))
@both_versions
def test_streams_and_samples_equal_the_reference(build, seed, shape, is_v2):
    layer, scene = random_case(seed, shape, is_v2)
    rounding = ROUND_TO_NEAREST - 170 * (seed % 2)
    streams, decoded = encode_residual(layer, scene, rounding)
    expected_streams, expected = on_reference(encode_residual, layer, scene, rounding)
    assert streams == expected_streams and np.array_equal(decoded, expected)
    assert np.array_equal(layer.decode(scene.base, scene.guide, streams), expected)


@pytest.mark.parametrize("seed", [0, 1, 5, 8])
@both_versions
def test_the_trace_equals_the_reference(build, seed, is_v2):
    layer, scene = random_case(seed, (70, 90), is_v2)
    for (batch, values), (expected, wanted) in zip(
        trace_residual(layer, scene), on_reference(trace_residual, layer, scene), strict=True
    ):
        assert batch.coding_pass == expected.coding_pass and np.array_equal(values, wanted)
        for name in ("features", "reference", "spread", "log_spread"):
            assert np.array_equal(getattr(batch, name), getattr(expected, name))


@pytest.mark.parametrize("seed", range(8))
@both_versions
def test_random_bytes_are_refused(path, seed, is_v2):
    layer, scene = random_case(seed, (66, 70), is_v2)
    with pytest.raises(TriptychError, match="checksum"):
        layer.decode(scene.base, scene.guide, [np.random.default_rng(seed).bytes(9000) + b"\xff" * 40])


@pytest.mark.parametrize("count", [0, 1, 31, 33, 256, 257, 545, 5000])
@pytest.mark.parametrize("grain", [1, ONE // 4])  # The coarse one makes ties.
def test_the_trellis_equals_the_reference(build, count, grain):
    wanted = (np.random.default_rng(count).normal(0, 3 * ONE, count) // grain * grain).astype(np.int32)
    symbols, distances = np.zeros((2, count + build.TRELLIS_SPARE), np.int32)
    build.trellis_quantise(np.pad(wanted, (0, build.TRELLIS_SPARE), constant_values=7), count, symbols)
    assert np.array_equal(symbols[:count], viterbi.quantise(wanted))
    build.trellis_reconstruct(symbols, count, distances)
    assert np.array_equal(distances[:count], trellis.reconstruct(symbols[:count]))


@pytest.mark.parametrize("shape", [(2, 2), (6, 10), (72, 74)], ids=str)
@pytest.mark.parametrize("seed", [0, 1, 3])
@both_versions
def test_values_on_a_lattice(build, seed, shape, is_v2):
    layer, scene = random_case(seed, shape, is_v2)
    step = 1 << np.random.default_rng(seed).integers(8, size=shape)
    lattice = (step + (scene.mosaic - layer.companding.sensor.lowest) % step).astype(np.uint8)
    streams, decoded = encode_residual(layer, scene, lattice=lattice)
    assert streams == on_reference(encode_residual, layer, scene, lattice=lattice)[0]
    assert np.array_equal(decoded, scene.mosaic)
    for decode in (layer.decode, lambda *given: on_reference(layer.decode, *given)):
        assert np.array_equal(decode(scene.base, scene.guide, streams, lattice), scene.mosaic)

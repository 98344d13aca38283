"""The kernels of the latent's context model, and of what its float transforms do between their convolutions."""

import numpy as np
import pytest
from make_golden import GOLDEN, OWN_SETTINGS
from references import assert_close, on_reference

from triptych.codec.common.weights import find_checkpoint
from triptych.codec.entropy import Decoder, Encoder
from triptych.codec.rawmeta.bitstream.guide_network import GuideInputs, guide_features, improve_planes
from triptych.codec.rawmeta.bitstream.latent_context import IntegerLatentEntropy, LatentToCode, SymbolCoder
from triptych.codec.rawmeta.bitstream.output_filter import output_filter_inputs
from triptych.codec.rawmeta.bitstream.planes import plane_detail, signed_log
from triptych.codec.rawmeta.bitstream.synthesis import SynthesisStrip, blend_planes
from triptych.codec.rawmeta.encoder.latent_coding import quantise
from triptych.formats.distribution import ONE
from triptych.formats.rawmeta_constants import CHANNELS, HYPER_BLOCK, MASK_STEPS, SUMMARY_FEATURES
from triptych.models.rawmeta.settings import RawmetaSettings

CHECKPOINTS = [None, *(GOLDEN / f"{name}.safetensors" for name in OWN_SETTINGS if "rawmeta" in name)]
SHAPES = [(1, 1), (1, 9), (7, 2), (13, 19)]
#: The floats' bound, as a share of the largest value.
SHARE = 1e-5

checkpoints = pytest.mark.parametrize("file", CHECKPOINTS, ids=lambda file: file.stem if file else "shipped")
shapes = pytest.mark.parametrize("shape", SHAPES, ids=str)


def entropy_of(file):
    checkpoint = find_checkpoint("rawmeta", file)
    settings = checkpoint.parse_settings(RawmetaSettings).latent
    return IntegerLatentEntropy(settings, checkpoint.tensors), settings.hyper_channels


def normal(rng, shape, *channels):
    return [rng.normal(0, 1, (*shape, count)).astype(np.float32) for count in channels]


@checkpoints
@shapes
@pytest.mark.parametrize(("size", "steps"), [(0.5, MASK_STEPS), (3, 2), (3000, MASK_STEPS)])
def test_the_context_model_equals_the_reference(build, file, shape, size, steps):
    rng = np.random.default_rng(shape)
    entropy, hyper_channels = entropy_of(file)
    summary = rng.integers(-2 * ONE, 2 * ONE, (*shape, SUMMARY_FEATURES))
    (hyper,) = normal(rng, -(np.negative(shape) // HYPER_BLOCK), hyper_channels)
    (latent,) = normal(rng, shape, CHANNELS)

    def encode():
        encoder = Encoder()
        hyper_symbols = SymbolCoder(encoder, source=LatentToCode(size * hyper, 0, quantise))
        symbols = SymbolCoder(encoder, steps, LatentToCode(size * latent, 0.6, quantise))
        return entropy.code_tile(summary, hyper_symbols, symbols), encoder.finish()

    values, stream = encode()
    expected, expected_stream = on_reference(encode)
    assert stream == expected_stream and np.array_equal(values, expected)
    decoder = Decoder(stream)
    assert np.array_equal(entropy.code_tile(summary, SymbolCoder(decoder), SymbolCoder(decoder, steps)), expected)
    decoder.finish()


@checkpoints
def test_random_bytes_decode_as_on_the_reference(build, file):
    rng = np.random.default_rng(0)
    entropy, _ = entropy_of(file)
    summary = rng.integers(-9 * ONE, 9 * ONE, (6, 7, SUMMARY_FEATURES))
    stream = rng.bytes(3000) + b"\xff" * 99

    def decode():
        return entropy.code_tile(summary, *[SymbolCoder(Decoder(stream))] * 2)

    assert np.array_equal(decode(), on_reference(decode))


@pytest.mark.parametrize("size", [1e-3, 1, 1e6])
def test_signed_logs(build, size):
    values = size * normal(np.random.default_rng(0), (3, 7), 5)[0]
    assert_close(signed_log(values, 2), on_reference(signed_log, values, 2), SHARE, floor=1)


@shapes
def test_the_work_between_convolutions(build, shape):
    rng = np.random.default_rng(shape)
    planes, detail, linear, clipped, head, blend = normal(rng, shape, 4, 4, 4, 1, 12, 20)
    rgb = rng.integers(220, 256, (2 * shape[0], 2 * shape[1], 3), dtype=np.uint8)
    view = GuideInputs(rgb[..., 0], rgb, 1, 0.01, 0.003)
    for work in (
        lambda: plane_detail(planes),
        lambda: np.dstack(guide_features(planes, detail, rgb, view)),
        lambda: improve_planes(planes, detail, clipped, head, 0.3),
        lambda: blend_planes(planes, detail, clipped, linear, blend, 0.7),
    ):
        assert_close(work(), on_reference(work), SHARE, floor=1)


@shapes
@pytest.mark.parametrize("width", [2, 24, 35])
def test_the_output_filters_inputs(build, shape, width):
    strip = SynthesisStrip(*normal(np.random.default_rng(shape), shape, 4, 4, width, 1))

    def inputs():
        window = np.s_[shape[0] // 3 : shape[0], shape[1] // 4 : shape[1]]
        return np.concatenate([part for _, part in output_filter_inputs(strip, 0.1, window)])

    assert_close(inputs(), on_reference(inputs), SHARE)

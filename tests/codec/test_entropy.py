import hashlib

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from triptych.base.errors import TriptychError
from triptych.codec.common.integer import IntegerLinear
from triptych.codec.entropy import SYMBOL_LIMIT, Decoder, Encoder, adaptive, table_sets, tables
from triptych.formats.distribution import MIN_LOG_SCALE, ONE, SCALE_COUNT, SCALES_PER_OCTAVE
from triptych.formats.integer_weights import ACTIVATION_LIMIT
from triptych.models.rate import logistic_bits, scale_from_log

SEEDS = st.integers(0, 1 << 32)


def reference_decode(stream, frequencies, count):
    """ANS as `docs/formats/container.md` describes it, with nothing of constriction."""
    words = np.frombuffer(stream[4:] + bytes(-len(stream) % 4), "<u4").tolist()
    starts = np.cumsum([0, *frequencies]).tolist()
    state = 0
    entries = []
    for _ in range(count):
        while state < 1 << 32 and words:
            state = state << 32 | words.pop()
        share = state & (1 << 24) - 1
        entry = int(np.searchsorted(starts, share, "right")) - 1
        entries.append(entry)
        state = (state >> 24) * int(frequencies[entry]) + share - starts[entry]
    assert (state, words) == (0, [])
    return entries


@pytest.mark.parametrize(
    ("name", "table", "digest"),
    [
        (table_sets.LOGISTIC, tables.logistic_table, "a3de838f16065515"),
        (table_sets.NEAR_GAUSSIAN, tables.near_gaussian_table, "5676fe102e5eede8"),
    ],
)
def test_the_table_sets_are_complete_and_never_change(name, table, digest):
    defined = [*map(table, range(len(tables.RADII))), *tables.FLAG_TABLES]
    assert all(table.sum() == 1 << 24 and table.min() >= 1 for table in defined)
    assert all(np.array_equal(table, table_sets.frequencies(name, index)) for index, table in enumerate(defined))
    assert hashlib.sha256(np.concatenate(defined).astype("<u4").tobytes()).hexdigest()[:16] == digest


@pytest.mark.parametrize("scale", [0, 20, 37, SCALE_COUNT - 1])
def test_constriction_codes_with_exactly_our_tables(scale):
    mean = np.zeros(400, np.int32)
    scales = np.full(400, scale)
    table = int(tables.choose_tables(mean, scales)[0][0])
    radius = tables.RADII[table]
    encoder = Encoder()
    symbols = np.random.default_rng(scale).integers(-radius, radius + 1, 400)
    encoder.logistic(mean, scales, symbols)
    assert reference_decode(encoder.finish(), tables.logistic_table(table), 400) == (symbols + radius).tolist()


@given(SEEDS, st.integers(0, 300), st.sampled_from([1, 50, SYMBOL_LIMIT]))
def test_every_kind_of_symbol_comes_back(seed, count, reach):
    rng = np.random.default_rng(seed)
    mean = rng.integers(-reach * ONE, reach * ONE, count)
    scale = rng.integers(SCALE_COUNT, size=count)
    sizes = rng.integers(1, 1 << 23, count)
    context = rng.integers(4, size=count)
    integers = rng.integers(-reach, reach + 1, count)
    flags = rng.random(count) < 0.2
    places = rng.integers(sizes)

    def code(coder, integers, flags, places):
        return [
            coder.logistic(mean, scale, integers),
            adaptive.code_flags(coder, context, flags),
            coder.uniform(sizes, places),
            adaptive.code_signed(coder, context, integers),
        ]

    encoder = Encoder()
    code(encoder, integers, flags, places)
    decoder = Decoder(encoder.finish())
    assert all(map(np.array_equal, code(decoder, None, None, None), [integers, flags, places, integers]))
    decoder.finish()


def test_the_size_is_the_entropy():
    rng = np.random.default_rng(0)
    mean = rng.normal(0, 5, 50_000)
    index = rng.integers(8, 50, 50_000)
    encoder = Encoder()
    scale = scale_from_log(torch.tensor(index / SCALES_PER_OCTAVE + MIN_LOG_SCALE))
    symbols = np.rint(rng.logistic(mean, scale.numpy()))
    encoder.logistic(np.rint(mean * ONE), index, symbols)
    ideal = logistic_bits(torch.tensor(symbols - mean), scale).sum().item()
    assert 8 * len(encoder.finish()) == pytest.approx(ideal, rel=0.004)


def test_running_flags_learn_each_context():
    rng = np.random.default_rng(0)
    encoder = Encoder()
    chances = np.array([0, 0.1, 0.5, 1])
    contexts = rng.integers(4, size=(200, 50))
    flags = rng.random(contexts.shape) < chances[contexts]
    running = adaptive.RunningFlags(encoder, 4)
    for batch in zip(contexts, flags, strict=True):
        running.code(*batch)
    stream = encoder.finish()
    decoder = Decoder(stream)
    running = adaptive.RunningFlags(decoder, 4)
    assert np.array_equal([running.code(context, None) for context in contexts], flags)
    decoder.finish()
    entropy = -np.log2(np.where(flags, chances[contexts], 1 - chances[contexts])).sum()
    assert 8 * len(stream) == pytest.approx(entropy, rel=0.04)


def test_another_probability_is_an_error_and_not_a_wrong_result():
    mean = np.zeros(100)
    scale = np.full(100, 30)
    encoder = Encoder()
    encoder.logistic(mean, scale, np.arange(100) % 5)
    decoder = Decoder(encoder.finish())
    decoder.logistic(mean, scale + (np.arange(100) == 50), None)
    with pytest.raises(TriptychError, match="checksum"):
        decoder.finish()


@given(SEEDS, st.integers(0, 24))
def test_integer_layers_equal_python_integers_at_their_limits(seed, shift):
    rng = np.random.default_rng(seed)
    weight = rng.integers(-32767, 32768, (3, 4096))
    inputs = rng.integers(-1, 2, (2, 4096)) * 16 * ACTIVATION_LIMIT - 1
    inputs >>= 24 - shift
    exact = (2 * (inputs.astype(object) @ weight.T.astype(object)) + (1 << shift)) >> shift + 1
    found = IntegerLinear(weight, np.zeros(3), shift)(inputs.astype(np.float64))
    assert found.tolist() == exact.clip(-ACTIVATION_LIMIT, ACTIVATION_LIMIT).tolist()

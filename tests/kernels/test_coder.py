"""The kernels' coder writes constriction's very bytes, and reads any bytes as constriction does."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from references import on_reference

from triptych.codec.entropy import SYMBOL_LIMIT, Decoder, Encoder
from triptych.formats.distribution import ONE, SCALE_COUNT

SEEDS = st.integers(0, 1 << 32)
COUNTS = st.sampled_from([0, 1, 2, 3, 17, 191, 192, 3000, 40_000])


def batches(rng, count, reach):
    """Each kind of batch twice: with tables of every sort, and with long runs of a few."""
    for scales, fractions, flag_tables in ((SCALE_COUNT, 1, 256), (2, ONE, 2)):
        mean = rng.integers(-reach * ONE, reach * ONE, count) // fractions * fractions
        scale = (rng.integers(scales, size=count) + rng.integers(SCALE_COUNT)) % SCALE_COUNT
        near = (mean // ONE + rng.logistic(0, 2 ** (scale / 4 - 7) + 0.1)).clip(-SYMBOL_LIMIT, SYMBOL_LIMIT)
        symbols = np.where(rng.random(count) < 0.1, rng.integers(-reach, reach + 1, count), near.astype(int))
        yield "logistic", (mean, scale), symbols
        yield "flags", (rng.integers(flag_tables, size=count),), rng.random(count) < 0.3
        sizes = rng.integers(1, (1 << rng.integers(24, size=count)) + 1)
        yield "uniform", (sizes,), np.choose(rng.integers(3, size=count), [0, sizes - 1, rng.integers(sizes)])


def write(planned):
    encoder = Encoder()
    for kind, distribution, values in planned:
        assert np.array_equal(getattr(encoder, kind)(*distribution, values), values)
    return encoder.finish()


def read(stream, planned):
    decoder = Decoder(stream)
    return decoder, [getattr(decoder, kind)(*distribution, None).tolist() for kind, distribution, _ in planned]


@given(SEEDS, COUNTS, st.sampled_from([1, 50, SYMBOL_LIMIT]))
def test_streams_are_the_references(build, seed, count, reach):
    planned = list(batches(np.random.default_rng(seed), count, reach))
    stream = write(planned)
    assert stream == on_reference(write, planned)
    decoder, found = read(stream, planned)
    decoder.finish()
    assert found == [values.tolist() for *_, values in planned]


@given(SEEDS, COUNTS, st.sampled_from([0, 1, 4, 5, 8, 9, 4000]))
def test_noise_reads_as_constriction_reads_it(build, seed, count, length):
    rng = np.random.default_rng(seed)
    planned = list(batches(rng, count, 50))
    stream = bytes(4) + (rng.bytes(length) + b"\1") * bool(length)
    assert read(stream, planned)[1] == on_reference(read, stream, planned)[1]

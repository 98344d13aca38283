"""The cameras' codings: each build against the reference, on sound data and on any."""

import numpy as np
import pytest
from references import on_reference

from triptych import kernels
from triptych.base.errors import TriptychError
from triptych.codec.cameras import huffman, prediction
from triptych.codec.cameras.arw2 import Arw2, BlockChoices, BlockHeaders, find_extremes
from triptych.codec.cameras.crw import CANON_TABLES, Crw
from triptych.codec.cameras.huffman import HuffmanTable, TableSchedule
from triptych.codec.cameras.nikon_pentax import NIKON_TABLES
from triptych.codec.cameras.plain import WORD_BYTES, Plain

EVERY_SIZE = HuffmanTable.from_hex(
    "", "05", "0406030702", *(f"{size:02x}" for size in (8, 1, 9, 0, 10, 11, 12, 13, 14)), "", "", "", "0f10"
)


def agreed(function, *arguments):
    """Call `function` on the build and on the reference, which must agree. Return its result; None if it refuses."""

    def attempt():
        try:
            return function(*arguments)
        except TriptychError:
            return None

    found, expected = attempt(), on_reference(attempt)
    assert type(found) is type(expected)
    assert np.array_equal(found, expected) if isinstance(found, np.ndarray) else found == expected
    return found


def read_samples(coding, data, shape):
    (samples,) = coding.read(data, shape).planes
    return samples


def write_samples(coding, samples, choices=None):
    return coding.write((samples,), choices)


def any_table(rng):
    """Return a random Huffman table, complete or with its last code missing, whose symbols may be any bytes."""
    lengths = [1, 1]
    for _ in range(rng.integers(40)):
        if lengths[at := rng.integers(len(lengths))] < 16:
            lengths[at : at + 1] = [lengths[at] + 1] * 2
    lengths = sorted(lengths)[: len(lengths) - rng.integers(2)]
    return HuffmanTable(
        bytes(map(lengths.count, range(1, 17))), bytes(rng.integers(rng.choice([17, 256]), size=len(lengths)).tolist())
    )


@pytest.mark.parametrize("bits", range(1, 17))
def test_plain_samples(build, bits):
    rng = np.random.default_rng(bits)
    for first in (False, True):
        for word_bytes in WORD_BYTES:
            rows, columns = rng.integers(1, [6, 40]).tolist()
            coding = Plain(bits, first, word_bytes, columns, -(-columns * bits // 8) + int(rng.integers(3)))
            samples = agreed(read_samples, coding, rng.bytes(coding.length((rows, columns))), (rows, columns))
            assert np.array_equal(read_samples(coding, agreed(write_samples, coding, samples), samples.shape), samples)
            agreed(write_samples, coding, rng.integers(65536, size=samples.shape, dtype=np.uint16))


@pytest.mark.parametrize("predictor", prediction.PREDICTORS)
def test_predictions(build, predictor):
    rng = np.random.default_rng(predictor)
    for rows, columns, step, period in ((1, 1, 1, 1), (1, 9, 3, 1), (7, 4, 4, 1), (9, 7, 2, 2), (5, 30, 1, 1)):
        samples, start = (rng.integers(65536, size=size, dtype=np.uint16) for size in ((rows, columns), (period, step)))
        differences = agreed(prediction.to_differences, samples, start, predictor)
        back = agreed(lambda values, first: prediction.to_samples(values.copy(), first, predictor), differences, start)
        assert np.array_equal(back, samples)


def test_differences_of_every_size_come_back(build, monkeypatch):
    monkeypatch.setattr(huffman, "BATCH_VALUES", 1001)
    differences = np.random.default_rng(0).permutation(np.arange(-32768, 32768, dtype=np.int16))
    data = agreed(huffman.write_differences, differences, tables := TableSchedule((EVERY_SIZE,)))
    assert np.array_equal(agreed(huffman.read_differences, data, tables, len(differences)), differences)
    assert agreed(huffman.read_differences, data[:-1], tables, len(differences)) is None


def test_any_bits_in_nikons_tables_are_written_as_they_were(build):
    data, tables = np.random.default_rng(0).bytes(4000), TableSchedule(NIKON_TABLES[14][:2], NIKON_TABLES[14][2], 333)
    written = agreed(huffman.write_differences, agreed(huffman.read_differences, data, tables, 1000), tables)
    assert data.startswith(written[:-1])


def test_any_tables_and_any_bits(build):
    results = []
    for rng in map(np.random.default_rng, range(60)):
        tables = TableSchedule(
            tuple(any_table(rng) for _ in range(rng.integers(1, 4))), any_table(rng), int(rng.integers(80))
        )
        results.append(agreed(huffman.read_differences, rng.bytes(rng.integers(200)), tables, int(rng.integers(1, 70))))
        agreed(
            huffman.write_differences,
            rng.integers(-32768, 32768, 50, np.int16) >> rng.integers(16, size=50, dtype=np.int16),
            tables,
        )
        coding = Crw(any_table(rng), any_table(rng), bool(rng.integers(2)))
        results.append(agreed(read_samples, coding, rng.bytes(rng.integers(550, 900)), (4, 32)))
        agreed(
            write_samples,
            coding,
            rng.integers(65536, size=(4, 32), dtype=np.uint16) * (rng.random((4, 32)) < rng.random()),
        )
    assert 20 < sum(each is None for each in results) < 100


@pytest.mark.parametrize("tables", CANON_TABLES)
def test_crw_blocks_with_runs_of_every_length(build, tables):
    rng = np.random.default_rng(0)
    steps = rng.integers(-9, 10, (60, 40, 2)) * (rng.random((60, 40, 2)) < np.geomspace(0.002, 1, 60)[:, None, None])
    samples = (2048 + 4 * steps.cumsum(1)).reshape(60, 80).astype(np.uint16) + np.uint16(3)
    coding = Crw(*tables, True)
    assert np.array_equal(agreed(read_samples, coding, agreed(write_samples, coding, samples), samples.shape), samples)


def test_any_arw2_blocks(build):
    rng = np.random.default_rng(0)
    shape = (40, 96)
    data = rng.bytes(shape[0] * shape[1])
    samples = agreed(read_samples, Arw2(), data, shape)
    choices = BlockChoices.from_headers(BlockHeaders.from_blocks(np.frombuffer(data, np.uint8).reshape(-1, 16)))
    for mosaic in (samples, samples >> 9, rng.integers(65536, size=shape, dtype=np.uint16)):
        agreed(lambda values: np.stack(list(vars(find_extremes(values)).values())), mosaic)
        agreed(write_samples, Arw2(), mosaic, choices)


def assert_keeps_to_its_buffer(write):
    """Call `write(buffer, capacity)`, which returns a size, with every capacity up to the one that it needs.

    It must report each that is too small, and leave the bytes after it alone.
    """
    untouched = 0xA5
    expected = np.full(1000, untouched, np.uint8)
    size = write(expected, len(expected))
    assert size > 8
    for capacity in range(size + 1):
        buffer = np.full_like(expected, untouched)
        assert write(buffer, capacity) == (size if capacity == size else -1)
        assert (buffer[capacity:] == untouched).all()
    assert np.array_equal(buffer, expected)


@pytest.mark.parametrize("count", range(20, 28))
def test_the_bit_writer_never_writes_past_its_buffer(build, count):
    values = np.random.default_rng(count).integers(-500, 500, 64, np.int16)
    by_size = EVERY_SIZE.codes_by_size()[None]
    assert_keeps_to_its_buffer(lambda *buffer: build.write_differences(values, count, by_size, 1, count, 0, *buffer))
    by_symbol = np.stack([table.codes_by_symbol() for table in CANON_TABLES[0]])
    assert_keeps_to_its_buffer(lambda *buffer: build.write_crw_blocks(values, 1, by_symbol, *buffer))


@pytest.mark.parametrize("highest_first", [False, True])
@pytest.mark.parametrize("count", range(20, 24))
def test_a_plain_run_never_writes_past_its_bytes(build, count, highest_first):
    samples = np.random.default_rng(count).integers(4096, size=count, dtype=np.uint16)
    needed = -(-12 * count // 8)

    def write(buffer, capacity):
        run_bytes = min(capacity, needed)
        runs = build.struct(
            "PlainRuns", runs=1, run_samples=count, run_bytes=run_bytes, bits=12, highest_first=highest_first
        )
        return build.write_plain(runs, samples, buffer)

    assert_keeps_to_its_buffer(write)


def test_an_overflow_of_the_bit_writer_is_an_error_in_python(build, monkeypatch):
    monkeypatch.setattr(huffman, "MAX_VALUE_BYTES", 1)
    samples = np.random.default_rng(0).integers(1024, size=(4, 32), dtype=np.uint16)
    with pytest.raises(kernels.KernelArgumentError, match="has room"):
        huffman.write_differences(samples.view(np.int16), TableSchedule((EVERY_SIZE,)))
    with pytest.raises(kernels.KernelArgumentError, match="has room"):
        write_samples(Crw(*CANON_TABLES[0], False), samples)

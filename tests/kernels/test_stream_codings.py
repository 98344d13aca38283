"""The cameras' codings: each build against the reference, on sound data and on any."""

import numpy as np
import pytest
from references import on_reference

from triptych.base.errors import TriptychError
from triptych.codec.cameras import huffman, prediction
from triptych.codec.cameras.arw2 import Arw2, Extremes, Heads
from triptych.codec.cameras.crw import Crw
from triptych.codec.cameras.huffman import Table, Tables
from triptych.codec.cameras.maker_tables import CANON, NIKON
from triptych.codec.cameras.plain import WORD_BYTES, Plain

EVERY_SIZE = Table.of(
    "", "05", "0406030702", *(f"{size:02x}" for size in (8, 1, 9, 0, 10, 11, 12, 13, 14)), "", "", "", "0f10"
)


def agreed(function, *arguments):
    """The result, or None for a refusal, once a build and the reference have both given it."""

    def attempt():
        try:
            return function(*arguments)
        except TriptychError:
            return None

    found, expected = attempt(), on_reference(attempt)
    assert type(found) is type(expected)
    assert np.array_equal(found, expected) if isinstance(found, np.ndarray) else found == expected
    return found


def any_table(rng):
    """Complete, or with a few codes missing; its symbols are any bytes."""
    lengths = [1, 1]
    for _ in range(rng.integers(40)):
        if lengths[at := rng.integers(len(lengths))] < 16:
            lengths[at : at + 1] = [lengths[at] + 1] * 2
    lengths = sorted(lengths)[: len(lengths) - rng.integers(2)]
    return Table(
        bytes(map(lengths.count, range(1, 17))), bytes(rng.integers(rng.choice([17, 256]), size=len(lengths)).tolist())
    )


@pytest.mark.parametrize("bits", range(1, 17))
def test_plain_samples(build, bits):
    rng = np.random.default_rng(bits)
    for first in (False, True):
        for word_bytes in WORD_BYTES:
            rows, columns = rng.integers(1, [6, 40]).tolist()
            coding = Plain(bits, first, word_bytes, columns, -(-columns * bits // 8) + int(rng.integers(3)))
            samples = agreed(coding.read, rng.bytes(coding.length((rows, columns))), (rows, columns))
            assert np.array_equal(coding.read(agreed(coding.write, samples), samples.shape), samples)
            agreed(coding.write, rng.integers(65536, size=samples.shape, dtype=np.uint16))


@pytest.mark.parametrize("predictor", prediction.PREDICTORS)
def test_predictions(build, predictor):
    rng = np.random.default_rng(predictor)
    for rows, columns, step, period in ((1, 1, 1, 1), (1, 9, 3, 1), (7, 4, 4, 1), (9, 7, 2, 2), (5, 30, 1, 1)):
        samples, start = (rng.integers(65536, size=size, dtype=np.uint16) for size in ((rows, columns), (period, step)))
        differences = agreed(prediction.differences_of, samples, start, predictor)
        back = agreed(lambda own, first: prediction.samples_of(own.copy(), first, predictor), differences, start)
        assert np.array_equal(back, samples)


def test_differences_of_every_size_come_back(build, monkeypatch):
    monkeypatch.setattr(huffman, "CHUNK", 1001)
    differences = np.random.default_rng(0).permutation(np.arange(-32768, 32768, dtype=np.int16))
    data = agreed(huffman.write_differences, differences, tables := Tables((EVERY_SIZE,)))
    assert np.array_equal(agreed(huffman.read_differences, data, tables, len(differences)), differences)
    assert agreed(huffman.read_differences, data[:-1], tables, len(differences)) is None


def test_any_bits_in_nikons_tables_are_written_as_they_were(build):
    data, tables = np.random.default_rng(0).bytes(4000), Tables(NIKON[14][:2], NIKON[14][2], 333)
    written = agreed(huffman.write_differences, agreed(huffman.read_differences, data, tables, 1000), tables)
    assert data.startswith(written[:-1])


def test_any_tables_and_any_bits(build):
    results = []
    for rng in map(np.random.default_rng, range(60)):
        tables = Tables(tuple(any_table(rng) for _ in range(rng.integers(1, 4))), any_table(rng), int(rng.integers(80)))
        results.append(agreed(huffman.read_differences, rng.bytes(rng.integers(200)), tables, int(rng.integers(1, 70))))
        agreed(
            huffman.write_differences,
            rng.integers(-32768, 32768, 50, np.int16) >> rng.integers(16, size=50, dtype=np.int16),
            tables,
        )
        coding = Crw(any_table(rng), any_table(rng), bool(rng.integers(2)))
        results.append(agreed(coding.read, rng.bytes(rng.integers(550, 900)), (4, 32)))
        agreed(coding.write, rng.integers(65536, size=(4, 32), dtype=np.uint16) * (rng.random((4, 32)) < rng.random()))
    assert 20 < sum(each is None for each in results) < 100


@pytest.mark.parametrize("tables", CANON)
def test_crw_blocks_with_runs_of_every_length(build, tables):
    rng = np.random.default_rng(0)
    steps = rng.integers(-9, 10, (60, 40, 2)) * (rng.random((60, 40, 2)) < np.geomspace(0.002, 1, 60)[:, None, None])
    samples = (2048 + 4 * steps.cumsum(1)).reshape(60, 80).astype(np.uint16) + np.uint16(3)
    coding = Crw(*tables, True)
    assert np.array_equal(agreed(coding.read, agreed(coding.write, samples), samples.shape), samples)


def test_any_arw2_blocks(build):
    rng, shape = np.random.default_rng(0), (40, 96)
    samples = agreed(Arw2().read, data := rng.bytes(shape[0] * shape[1]), shape)
    for own in (samples, samples >> 9, rng.integers(65536, size=shape, dtype=np.uint16)):
        agreed(lambda each: np.stack(list(vars(Extremes.of(each)).values())), own)
        agreed(Arw2(Heads.of(data, len(data))).write, own)

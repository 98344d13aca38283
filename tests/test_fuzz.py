import pytest
from fuzz import TARGETS, fuzz, ignoring_stream_checksums
from samples import photo, with_chunk

from triptych.base.errors import TriptychError
from triptych.codec import slic


@pytest.mark.parametrize("target", TARGETS)
def test_mutated_files_give_a_result_or_a_clear_error(target):
    assert not fuzz(target, 100)[0]


def test_the_fuzzer_gets_wrong_symbols_past_a_streams_checksum():
    coded = slic.compress(photo())
    damaged = with_chunk(coded, "slic", "Y", lambda stream: stream[:40] + bytes([stream[40] ^ 16]) + stream[41:])
    with pytest.raises(TriptychError, match="checksum"):
        slic.decompress(damaged)
    with ignoring_stream_checksums():
        assert (slic.decompress(damaged).pixels != slic.decompress(coded).pixels).any()


@pytest.mark.slow
def test_two_thousand_mutated_raws_come_back():
    assert not fuzz("packing", 2000)[0]

import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from triptych.base import output
from triptych.base.errors import TriptychError
from triptych.formats.container import Chunk, Container, Header, read_container

HEADERS = st.builds(
    Header,
    st.just("slic"),
    st.integers(1, 9000),
    st.integers(1, 9000),
    st.integers(1, 4),
    st.integers(1, 16),
    st.just(b"abcd"),
)
CHUNKS = st.lists(st.builds(Chunk, st.sampled_from("AYez"), st.binary(max_size=300)), max_size=5)
SMALL = Container(Header("smoe", 300, 200, 1, 8), [Chunk("F", b"settings"), Chunk("x", b"")]).to_bytes()


@given(HEADERS, CHUNKS)
def test_round_trip(header, chunks):
    assert read_container(Container(header, chunks).to_bytes(), "slic") == Container(header, chunks)


def test_every_cut_and_every_flipped_bit_is_refused():
    flipped = [
        SMALL[:at] + bytes([SMALL[at] ^ 1 << bit]) + SMALL[at + 1 :] for at in range(len(SMALL)) for bit in range(8)
    ]
    for data in [*(SMALL[:length] for length in range(len(SMALL))), *flipped, SMALL + b"\0"]:
        with pytest.raises(TriptychError):
            read_container(data, "smoe")


def test_only_an_unknown_capital_chunk_is_refused():
    container = read_container(SMALL, "smoe")
    container.check_understood("F")
    with pytest.raises(TriptychError, match="needs chunk F"):
        container.check_understood("T")


def test_a_later_version_asks_for_an_upgrade():
    with pytest.raises(TriptychError, match="upgrade"):
        read_container(Container(Header("smoe", 1, 1, 1, 8, version=3), []).to_bytes(), "smoe")


@pytest.mark.parametrize("unnamed", [True, False])
def test_output_is_whole_or_absent(tmp_path, monkeypatch, unnamed):
    if not unnamed:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    path = tmp_path / "out"
    output.write_output(path, b"old")
    with pytest.raises(TriptychError, match="exists already"):
        output.write_output(path, b"new")
    with pytest.raises(KeyboardInterrupt), output.open_output(path, replace=True) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(TriptychError, match="No space left"):
        patch.setattr(os, "fsync", full_disk)
        output.write_output(path, b"new", replace=True)
    assert [(file, file.read_bytes()) for file in tmp_path.iterdir()] == [(path, b"old")]
    output.write_output(path, b"new", replace=True)
    assert path.read_bytes() == b"new"


def test_leftovers_of_a_killed_writer_are_removed(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    with output.open_output(tmp_path / "a"):
        (temporary,) = tmp_path.iterdir()
    temporary.write_bytes(b"half")
    output.remove_leftovers([tmp_path / "b"])
    assert temporary.exists()
    output.remove_leftovers([tmp_path / "a"])
    assert not temporary.exists()

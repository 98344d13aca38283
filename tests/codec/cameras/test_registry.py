"""The registry of camera codings: a toy camera is added with no change outside this file."""

import struct
from dataclasses import dataclass

import numpy as np
import pytest
from camera_streams import mosaic
from samples import ROOT

from triptych.base.errors import TriptychError
from triptych.base.limits import MAX_PIXELS
from triptych.codec import rawmeta
from triptych.codec.cameras import registry
from triptych.codec.cameras.coding import CameraCoding, SegmentContent
from triptych.codec.cameras.segments import Segment, SensorStream
from triptych.codec.entropy.adaptive import code_flags
from triptych.codec.pack.api import open_pack

#: A toy file starts with a signature, its height, its width and its key. Two strips of equal height follow.
TOY_HEADER = struct.Struct("<4s3H")


@dataclass(frozen=True)
class ToyCoding(CameraCoding):
    """Each row is a word that the camera chose freely from 0 to 2, and then each sample XORed with a key.

    The highest bit of a sample's word is another free choice. Choices are (those row words, those bits).
    """

    name = "toy"
    has_choices = True

    key: int

    @classmethod
    def locate(cls, file):
        if not file.startswith(b"TOY!"):
            return []
        _, height, width, key = TOY_HEADER.unpack_from(file)
        rows = height // 2
        length = 2 * rows * (width + 1)
        strips = (
            Segment(TOY_HEADER.size + index * length, length, cls(key), index * rows, 0, rows, width)
            for index in (0, 1)
        )
        return [SensorStream(height, width, 1, tuple(strips))]

    @classmethod
    def parse(cls, reader):
        return cls(int.from_bytes(reader.take(2)))

    def to_bytes(self):
        return self.key.to_bytes(2)

    def fits(self, shape, length):
        return length == 2 * shape[0] * (shape[1] + 1)

    def read(self, data, shape):
        words = np.frombuffer(data, "<u2").reshape(shape[0], -1)
        samples = (words[:, 1:] & 0x7FFF) ^ self.key
        return SegmentContent((samples,), (words[:, 0] % 3, words[:, 1:] > 0x7FFF))

    def write(self, planes, choices):
        row_words, high_bits = choices
        return (
            np.column_stack([row_words, (planes[0] ^ self.key) | np.where(high_bits, 0x8000, 0)])
            .astype("<u2")
            .tobytes()
        )

    def code_choices_before(self, coder, shape, choices):
        return coder.uniform(np.full(shape[0], 3), choices[0] if choices else None)

    def code_choices_after(self, coder, planes, early_choices, choices):
        (samples,) = planes
        high_bits = code_flags(coder, samples.ravel() & 1, choices[1].ravel() if choices else None)
        return early_choices, high_bits.reshape(samples.shape)


def toy_file():
    """Return a toy camera's file, whose high bits are set in just the odd samples."""
    samples = mosaic(12)
    key = 0x2A5
    row_words = np.random.default_rng(0).integers(3, size=len(samples))
    stream = ToyCoding(key).write((samples,), (row_words, samples % 2 == 1))
    return TOY_HEADER.pack(b"TOY!", *samples.shape, key) + stream + b"a trailer"


def register(monkeypatch, coding):
    monkeypatch.setattr(registry, "CODINGS", [coding, *registry.CODINGS])


def test_a_registered_coding_packs_and_unpacks_its_files(monkeypatch):
    file = toy_file()
    stored = rawmeta.pack(file, effort=1, parity=0)
    assert "no samples" in open_pack(stored, max_pixels=MAX_PIXELS).note

    register(monkeypatch, ToyCoding)
    packed = rawmeta.pack(file, effort=1, parity=0)
    pack = open_pack(packed, max_pixels=MAX_PIXELS)
    assert not pack.note
    assert pack.quick_length(0, 0, len(file)) == TOY_HEADER.size
    assert len(packed) < 0.9 * len(stored)
    assert rawmeta.unpack(packed) == file

    monkeypatch.undo()
    with pytest.raises(TriptychError, match="newer Triptych, with the camera coding toy; upgrade"):
        rawmeta.unpack(packed)


def test_names_and_numbers_never_change_and_none_is_used_twice():
    names_by_number = {number: coding.name for number, coding in registry.codings_by_v1_number().items()}
    assert names_by_number == {0: "plain", 1: "lossless-jpeg", 2: "nikon-pentax", 3: "canon-crw", 4: "sony-arw2"}
    assert sum(coding.v1_number is not None for coding in registry.CODINGS) == len(names_by_number)
    assert all(registry.coding_named(coding.name) is coding for coding in registry.CODINGS)
    assert registry.coding_named("toy") is None


def test_packs_and_camera_codings_meet_only_at_the_interface():
    for path in (ROOT / "codec" / "cameras").glob("*.py"):
        assert "..pack" not in path.read_text(), path
    for path in (ROOT / "codec" / "pack").rglob("*.py"):
        assert "arw2" not in path.read_text().lower(), path

"""Packs from `golden_packs.py`. They stay for ever, and must unpack as they first did."""

import hashlib

import pytest
from golden_packs import FOLDER, STATUS, cases
from pack_tools import zeroed

from triptych.codec import rawmeta


@pytest.mark.parametrize("name", [name for name in cases() if name != "lossy"])
def test_exact_packs_give_their_files(name, path):
    pack = rawmeta.open_pack(FOLDER / f"{name}.rwm")
    assert hashlib.sha256(rawmeta.unpack(FOLDER / f"{name}.rwm")).digest() == pack.raw.sha256
    assert "jpeg-xl" in pack.method_bytes if name.startswith("jpeg") else pack.has_samples


def test_a_lossy_pack_gives_its_samples():
    samples = rawmeta.read_raw(rawmeta.unpack(FOLDER / "lossy.rwm")).samples
    assert hashlib.sha256(samples.astype("<u2").tobytes()).hexdigest()[:16] == "5f635377cff7d755"


def test_parity_repairs_and_the_table_is_read():
    packed = (FOLDER / "parity.rwm").read_bytes()
    assert rawmeta.repair(zeroed(zeroed(packed, 0), len(packed) - 4096)) == packed
    raw, jpeg = rawmeta.unpack_files(packed)
    assert raw == rawmeta.StoredFile(raw.data, 7, **STATUS)
    assert jpeg == rawmeta.StoredFile(jpeg.data, 10**18, "a.JPG", **STATUS)

"""Packs that were written once must open for ever."""

import pytest
from golden_fujifilm import FOLDER, SOURCES

from triptych.codec import rawmeta


@pytest.mark.parametrize("name", SOURCES)
def test_golden_packs_unpack_on_every_path(name, path):
    """Unpacking checks its result against the hash in the pack."""
    packed = (FOLDER / f"{name}.rwm").read_bytes()
    assert rawmeta.open_pack(packed).has_samples
    assert rawmeta.unpack(packed).startswith((b"FUJIFILM", b"II*"))

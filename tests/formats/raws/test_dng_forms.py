"""The DNGs that rawmeta writes: compressed or not, and with a preview."""

import io

import numpy as np
import pytest
import raw_files
import rawpy
from PIL import Image
from raw_files import RGGB, X_TRANS, exposed, scene

from triptych.codec import rawmeta

LEVELS = {50714: (raw_files.SHORT, 256), 50717: (raw_files.LONG, 4095)}


@pytest.mark.parametrize("pattern", [RGGB, X_TRANS, None], ids=["bayer", "x-trans", "linear"])
@pytest.mark.parametrize("shape", [(66, 97), (300, 256), (40, 530), (300, 301)])
def test_libraw_reads_compressed_samples(pattern, shape):
    samples = exposed(256, 4095, pattern, scene(*shape))
    samples[9, 10:14], samples[10, 10:14] = 65535, samples[10, 8:12] ^ 32768
    raw = rawmeta.read_raw(raw_files.dng(samples, pattern=pattern, order=">"))
    data = rawmeta.dng_bytes(raw, compress=True)
    with rawpy.imread(io.BytesIO(data)) as handle:
        assert np.array_equal(np.atleast_3d(handle.raw_image)[..., : raw.channels], np.atleast_3d(samples))
    assert len(data) < len(rawmeta.dng_bytes(raw))
    assert rawmeta.unpack(rawmeta.pack(data, effort=1)) == data


@pytest.mark.parametrize("pattern", [RGGB, X_TRANS, None], ids=["bayer", "x-trans", "linear"])
def test_the_preview_shows_the_scene_from_a_sub_directory(pattern):
    light = scene(240, 360).mean(2, keepdims=True).repeat(3, 2)
    data = rawmeta.dng_bytes(
        rawmeta.read_raw(raw_files.dng(exposed(256, 4095, pattern, light), LEVELS, pattern=pattern))
    )
    assert raw_files.Dng(data).samples.shape[:2] == (240, 360)
    with rawpy.imread(io.BytesIO(data)) as handle:
        preview = Image.open(io.BytesIO(handle.extract_thumb().data))
    expected = Image.fromarray(np.rint(255 * light ** (1 / 2.2)).astype(np.uint8)).resize(
        preview.size, Image.Resampling.BOX
    )
    assert np.abs(np.asarray(preview, int) - np.asarray(expected)).mean() < 10

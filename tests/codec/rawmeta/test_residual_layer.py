"""What version 2 of the residual layer adapts to: skipped values, repaired pixels, and a new kind of sensor."""

import dataclasses
from unittest import mock

import numpy as np
import pytest
from samples import first_checkpoint, shot, with_chunk

from triptych.base.errors import TriptychError
from triptych.base.limits import MAX_PIXELS
from triptych.codec import rawmeta
from triptych.codec.rawmeta.api import open_sidecar
from triptych.codec.rawmeta.bitstream.residual_network import HEADS
from triptych.codec.rawmeta.bitstream.value_map import Outliers
from triptych.codec.rawmeta.encoder import hidden_fit, residual_layer
from triptych.formats.container import Container, read_container
from triptych.formats.fields import FieldReader
from triptych.training.degradations import degrade_guide, degrade_raw, flip_at_random

RAW, JPEG = shot(256, 256)
COARSE = RAW.samples // (RAW.white_level // 500)


def encode_lossless(samples, **options):
    """Return the sidecar's size and its residual layer. `encode` has checked that it decodes to these samples."""
    raw = dataclasses.replace(RAW, samples=samples.astype(np.uint16), black_level=0, white_level=int(samples.max()))
    sidecar = rawmeta.encode(raw, JPEG, lossless=True, **options)
    return len(sidecar), open_sidecar(JPEG, sidecar, None, MAX_PIXELS).residual_layer()


def test_a_gain_on_two_planes_costs_next_to_nothing():
    gained = COARSE.copy()
    gained[::2, ::2], gained[1::2, 1::2] = COARSE[::2, ::2] * 1.7, COARSE[1::2, 1::2] * 1.4
    size, layer = encode_lossless(gained)
    assert [used is not None for used in layer.plane_maps] == [False, False, True, True]
    assert (
        size < 1.04 * encode_lossless(COARSE)[0]
        and size < 0.95 * encode_lossless(gained, checkpoint=first_checkpoint("rawmeta"))[0]
    )


def test_repaired_pixels_do_not_spoil_a_value_map():
    repaired = 3 * COARSE
    repaired[5::19, 7::13] += 1
    size, layer = encode_lossless(repaired)
    assert len(layer.outliers.places) == pytest.approx(repaired[5::19, 7::13].size, rel=0.1)
    assert size < encode_lossless(3 * COARSE)[0] + 3 * repaired[5::19, 7::13].size


def test_outliers_must_lie_in_the_picture():
    stored = Outliers(np.array([3, 99]), np.array([-1, 1], np.int16)).to_bytes()
    assert Outliers.read(FieldReader(stored), 100).changes.tolist() == [-1, 1]
    with pytest.raises(TriptychError, match="outside"):
        Outliers.read(FieldReader(stored), 99)


def test_higher_efforts_train_the_hidden_layers_where_that_pays():
    """Here every second row is a V-shaped function of the one above, which no last layer can follow."""
    samples = np.random.default_rng(0).normal(0, 1, (512, 512))
    samples[1::2] = np.abs(samples[::2]) + 0.1 * samples[1::2]
    samples = np.rint(1000 + 30 * samples)
    with mock.patch.object(hidden_fit, "_MIN_SAMPLES", 0):
        size, layer = encode_lossless(samples, effort=5)
        plain, _ = encode_lossless(samples)
    assert any(layer.hidden_fits) and size < 0.99 * plain


def test_a_head_fit_that_does_harm_is_dropped_at_wide_steps():
    def harmful(layer, scene, effort):
        return [np.full(layer.network.head_fit_shape(head), 20) for head in range(HEADS)]

    with mock.patch.object(residual_layer, "fit_heads", side_effect=harmful) as fit:
        sidecar = rawmeta.encode(RAW, JPEG, quality=68)
    assert fit.called
    assert sidecar == rawmeta.encode(RAW, JPEG, quality=68, effort=1)


def test_each_version_goes_with_its_checkpoint():
    for version, checkpoint in ((1, first_checkpoint("rawmeta")), (2, None)):
        sidecar = read_container(rawmeta.encode(*shot(), checkpoint=checkpoint), "rawmeta")
        assert sidecar.header.version == version
        other = Container(dataclasses.replace(sidecar.header, version=3 - version), sidecar.chunks).to_bytes()
        with pytest.raises(TriptychError, match="version"):
            rawmeta.decode(shot()[1], other)
        with pytest.raises(TriptychError, match="cut short"):
            rawmeta.decode(shot()[1], with_chunk(sidecar.to_bytes(), "rawmeta", "R", lambda payload: payload[:-1]))


def test_degradations_keep_a_raw_whole_and_bring_every_kind():
    rng, kinds = np.random.default_rng(0), set()
    for _ in range(40):
        raw, guide = flip_at_random(RAW, np.dstack([RAW.samples >> 8] * 3).astype(np.uint8), rng)
        assert np.array_equal(raw.samples >> 8, guide[..., 0])
        harder, poorer = degrade_raw(raw, rng), degrade_guide(guide, rng)
        assert harder.black_level < harder.white_level >= harder.samples.max()
        kinds |= {"missing" if poorer is None else "same" if poorer is guide else "poor"}
        kinds |= {"companded"} if harder.white_level < raw.white_level else set()
    assert kinds == {"missing", "same", "poor", "companded"}

"""The light layer of `pack -e 1`: every kind of sensor, its kernel, its golden packs, damage, and its training."""

import contextlib
import dataclasses
import hashlib

import numpy as np
import pytest
from golden_light import FOLDER, KINDS, LIGHT, made_up_raw
from samples import photo, saved, shot

from triptych import checkpoints, kernels
from triptych.base.errors import TriptychError
from triptych.codec import rawmeta
from triptych.codec.cameras.locate_streams import locate_streams
from triptych.codec.common.weights import find_checkpoint
from triptych.codec.entropy import Encoder
from triptych.codec.pack.encoder.parse_stream import parse_stream
from triptych.codec.rawmeta.bitstream.light import TABLE_SET, LightLayer, light_tiles, load_light
from triptych.codec.rawmeta.bitstream.light_passes import MAX_EXPECTED_ERROR, MAX_TAPS, PassFilter
from triptych.codec.rawmeta.bitstream.mosaic import Sensor
from triptych.codec.rawmeta.encoder.light_coding import encode_light, find_light_value_maps, trace_light
from triptych.codec.rawmeta.encoder.light_fit import fit_light_layer, to_values
from triptych.codec.rawmeta.encoder.value_map import ValueMaps, replace_outliers
from triptych.formats.fields import FieldReader

NETWORK = load_light(find_checkpoint("rawmeta", role="light"))


def fitted(raw, find_maps=True):
    """Return the raw's light layer as a decoder reads it, and the samples that are coded."""
    sensor = Sensor.from_raw(raw)
    maps = find_light_value_maps(raw.samples, sensor) if find_maps else ValueMaps()
    samples = replace_outliers(raw.samples, maps.outliers)
    return LightLayer.read(FieldReader(fit_light_layer(samples, sensor, maps).to_bytes()), sensor), samples


def assert_paths_agree(layer, samples, expected, lattice=None):
    """The path in use writes the reference's streams, and decodes them to `expected`. Return their size."""
    with kernels.using(kernels.REFERENCE):
        streams = encode_light(layer, NETWORK, samples, lattice)
    assert encode_light(layer, NETWORK, samples, lattice) == streams
    assert np.array_equal(layer.decode(NETWORK, streams, lattice), expected)
    return sum(map(len, streams))


@pytest.mark.parametrize("kind", KINDS)
def test_every_sensor_comes_back_and_shrinks(kind, path):
    raw = made_up_raw(kind)
    assert assert_paths_agree(*fitted(raw), raw.samples) < 0.55 * raw.samples.nbytes


@pytest.mark.parametrize("kind", ["bayer", "x-trans", "linear"])
@pytest.mark.parametrize("size", [(1, 1), (2, 7), (13, 3), (5, 800)])
def test_any_size_of_any_samples(kind, size, build):
    raw = made_up_raw(kind)
    samples = np.random.default_rng(0).choice([3, 4, 30000, 65535], size + raw.samples.shape[2:]).astype(np.uint16)
    assert_paths_agree(*fitted(dataclasses.replace(raw, samples=samples), find_maps=False), samples)


def test_the_most_extreme_filters_give_the_same_on_every_path(build):
    rng = np.random.default_rng(0)
    samples = (rng.choice([0, 1, 65535], (40, 150)) >> rng.integers(3, size=(40, 1))).astype(np.uint16)
    layer, _ = fitted(dataclasses.replace(made_up_raw("bayer"), samples=samples), find_maps=False)
    filters = [
        PassFilter(
            rng.integers(len(neighbours), size=MAX_TAPS),
            rng.choice([-512, 512], MAX_TAPS, p=[index / 15, 1 - index / 15]),
            rng.choice([0, 80, MAX_EXPECTED_ERROR], 25).astype(np.uint8),
        )
        for index, neighbours in enumerate(layer.order.neighbours)
    ]
    assert_paths_agree(dataclasses.replace(layer, filters=filters), samples, samples)


def test_a_lattice_saves_its_bits(path):
    raw = made_up_raw("bayer")
    samples = raw.samples * 4 + np.arange(len(raw.samples), dtype=np.uint16)[:, None] % 4
    layer, _ = fitted(dataclasses.replace(raw, samples=samples), find_maps=False)
    lattice = (4 + (samples - samples.min()) % 4).astype(np.uint8)
    saved_bytes = assert_paths_agree(layer, samples, samples) - assert_paths_agree(layer, samples, samples, lattice)
    assert 8 * saved_bytes / samples.size == pytest.approx(2, abs=0.25)


def test_gains_and_repaired_pixels_get_value_maps_and_outliers():
    raw = made_up_raw("value-maps", 300, 400)
    layer, samples = fitted(raw)
    assert [used is not None for used in layer.value_maps] == [True, True, False, False] and layer.outliers
    plain = encode_light(fitted(raw, find_maps=False)[0], NETWORK, raw.samples)
    assert 8 * (len(plain[0]) - assert_paths_agree(layer, samples, raw.samples)) > 0.3 * samples.size


def test_a_clipped_area_costs_next_to_nothing():
    raw = made_up_raw("bayer", 200, 200)
    sizes = []
    for rows in (200, 600):
        samples = np.pad(raw.samples, ((0, rows - 200), (0, 0)), constant_values=raw.white_level)
        layer, _ = fitted(dataclasses.replace(raw, samples=samples))
        sizes.append(len(encode_light(layer, NETWORK, samples)[0]))
    assert 8 * (sizes[1] - sizes[0]) < 0.4 * 400 * 200


def test_training_sees_the_features_that_coding_does():
    layer, samples = fitted(made_up_raw("x-trans"))
    seen = []

    class Spy:
        head = NETWORK.head

        def last_hidden(self, features):
            seen.append(features)
            return NETWORK.last_hidden(features)

    layer.walk(Spy(), Encoder(TABLE_SET), to_values(layer, layer.order.to_planes(samples)), None)
    assert np.array_equal(np.hstack(seen), np.hstack([inputs.features for inputs, _, _ in trace_light(layer, samples)]))


def test_a_damaged_chunk_or_stream_is_an_error_or_does_no_harm():
    rng = np.random.default_rng(0)
    layer, samples = fitted(made_up_raw("bayer", 30, 40))
    chunk, (stream,) = layer.to_bytes(), encode_light(layer, NETWORK, samples)
    unharmed = 0
    for _ in range(300):
        data = bytearray(chunk + stream)
        data[rng.integers(len(chunk) if rng.random() < 0.8 else len(data))] ^= 1 << rng.integers(8)
        with contextlib.suppress(TriptychError):
            changed = LightLayer.read(FieldReader(bytes(data[: len(chunk)])), layer.sensor)
            assert np.array_equal(changed.decode(NETWORK, [bytes(data[len(chunk) :])]), samples)
            unharmed += 1
    assert unharmed < 150


@pytest.mark.parametrize("name", [*KINDS, "lattice"])
def test_golden_packs(name, path):
    pack = rawmeta.open_pack(FOLDER / f"{name}.rwm")
    assert pack.checkpoint.hex() == "c9462b20" and pack.has_samples
    assert hashlib.sha256(rawmeta.unpack(FOLDER / f"{name}.rwm")).digest() == pack.raw.sha256


def test_only_the_lowest_effort_is_light_and_it_is_nearly_as_small():
    data = rawmeta.dng_bytes(shot(512, 512)[0])
    light, second = (rawmeta.pack(data, effort=effort, parity=0) for effort in (1, 2))
    assert rawmeta.open_pack(light).checkpoint.hex() == LIGHT.hash != rawmeta.open_pack(second).checkpoint.hex()
    assert len(light) - len(second) < 0.04 * len(data)
    chosen = rawmeta.pack(data, effort=1, checkpoint=checkpoints.shipped("rawmeta").path)
    assert rawmeta.open_pack(chosen).checkpoint == rawmeta.open_pack(second).checkpoint


def test_a_lost_tile_is_salvaged_as_a_flat_colour():
    raw = made_up_raw("bayer", 200, 1500)
    packed = bytearray(rawmeta.pack(rawmeta.dng_bytes(raw), effort=1, parity=0))
    packed[-len(packed) // 4] ^= 1
    salvaged = rawmeta.salvage(bytes(packed))
    assert any("1 of the 2 tiles" in loss and "flat colour" in loss for loss in salvaged.losses)
    samples = parse_stream(salvaged.raw.data, locate_streams(salvaged.raw.data, 1)[0]).samples
    kept, lost = light_tiles(Sensor.from_raw(raw))
    assert np.array_equal(samples[kept], raw.samples[kept])
    assert np.abs(samples[lost][::2, ::2] - raw.samples[kept][::2, ::2].mean()).max() < 50


@pytest.mark.slow
def test_a_light_checkpoint_is_trained_and_serves_exact_packs_only(run, fails, here):
    (here / "pictures").mkdir()
    for index in range(2):
        (here / f"pictures/{index}.png").write_bytes(saved(np.rot90(photo(64, 64), index)))
    run("rawmeta train pictures --preset light --steps 2 --batch-size 64 -o first.safetensors")
    run("rawmeta train pictures --resume first.safetensors --steps 2 --batch-size 64 -o own.safetensors")
    run("rawmeta pack photo.dng --checkpoint own.safetensors")
    fails("rawmeta unpack photo.dng.rwm back.dng", "needs the checkpoint")
    run("rawmeta unpack photo.dng.rwm back.dng --checkpoint own.safetensors")
    assert (here / "back.dng").read_bytes() == (here / "photo.dng").read_bytes()
    fails("rawmeta pack photo.dng lossy.rwm -q 50 --checkpoint own.safetensors", "only exact packs")

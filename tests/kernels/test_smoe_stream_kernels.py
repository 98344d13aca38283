"""The kernels of version 2 streams against their reference, and both against the encoder and the golden streams."""

import numpy as np
import pytest
from golden_streams import CASES, FOLDER, digest, turning, with_slices
from samples import photo

from triptych import kernels
from triptych.codec import smoe
from triptych.codec.smoe.bitstream.stream import bases, decoding, mixtures
from triptych.codec.smoe.bitstream.stream.blocks import Mixture, Square
from triptych.codec.smoe.bitstream.stream.frame import CONTEXT_COUNT, FrameSettings, FrameState, Layout

SIDES = (4, 8, 16, 32, 64)
needs_kernels = pytest.mark.skipif(not kernels.active(), reason="version 2 is written only by the kernels")


@pytest.mark.parametrize("name", CASES)
def test_golden_streams_decode_exactly(name, path):
    data = (FOLDER / f"{name}.smoe").read_bytes()
    assert smoe.StreamDecoder(data).version == 2
    assert digest(data) == (FOLDER / f"{name}.sha256").read_text().strip()


def wild_frame(seed):
    """A frame decoded from random words, with random contexts, after a frame of noise."""
    rng = np.random.default_rng(seed)
    layout = Layout(*[(72, 64, 3, 1), (64, 72, 3, 0), (136, 40, 1, 0), (8, 8, 3, 1), (64, 136, 3, 1)][seed % 5])
    state, previous = FrameState(layout), FrameState(layout)
    for plane in previous.planes:
        plane[...] = rng.integers(120, 128, plane.shape) if seed % 2 else rng.integers(0, 256, plane.shape)
    previous.cells["vector"] = rng.integers(-40, 40, (*layout.cell_shape, 2)) * (200 if seed % 7 == 0 else 1)
    previous.cells["mode"] = rng.integers(4, size=layout.cell_shape)
    ends = tuple(range(1, layout.superblock_rows + 1)) if seed % 3 == 0 else (layout.superblock_rows,)
    state.contexts = np.full((len(ends), CONTEXT_COUNT, 3), 30, np.uint16)
    state.contexts[..., :2] = rng.integers(0, 1 << (11 if seed % 11 == 10 else 15), (len(ends), CONTEXT_COUNT, 1))
    job = decoding.FrameJob(FrameSettings(0, seed % 4 == 0, int(2 ** rng.uniform(4, 15)), ends), state, previous)
    for index in range(len(ends)):
        assert not decoding.decode_slice(job, index, rng.integers(1, 1 << 32, 50_000, np.uint32))
    decoding.finish_frame(job)
    return [*state.planes, state.cells, state.contexts]


@pytest.mark.parametrize("seed", [*range(22), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(22, 200))])
def test_wild_symbols_decode_as_on_the_reference(seed):
    with kernels.using("reference"):
        expected = wild_frame(seed)
    for name in kernels.available()[1:]:
        with kernels.using(name):
            assert all(map(np.array_equal, wild_frame(seed), expected)), name


def check_every_path_follows_the_encoder(video, count, paths, **options):
    encoder = smoe.StreamEncoder(video, key_interval=2000, **options)
    parts, expected = [encoder.header], []
    for frame in turning(video, count, photo):
        parts.append(encoder.encode(frame))
        expected.append(encoder.reconstruction().to_bytes())
    assert not any(part.startswith(b"\x89SMO") for part in parts[2:]), "there is no later key frame"
    for name in paths:
        with kernels.using(name):
            assert [frame.to_bytes() for frame in smoe.StreamDecoder(b"".join(parts) + encoder.finish())] == expected


@needs_kernels
def test_after_1000_frames_every_path_has_the_encoders_own_picture():
    check_every_path_follows_the_encoder(smoe.VideoFormat.of(24, 16), 1001, kernels.available(), quality=45)
    with with_slices(5000):
        check_every_path_follows_the_encoder(smoe.VideoFormat.of(76, 70), 1001, kernels.available()[1:])


@needs_kernels
@pytest.mark.slow
def test_after_1000_larger_frames_the_reference_has_it_too():
    with with_slices(5000):
        check_every_path_follows_the_encoder(smoe.VideoFormat.of(76, 70), 1001, ["reference"])


@pytest.mark.parametrize("profile", ["realtime", "adaptive", "paper"])
def test_every_builds_encoder_is_followed_by_every_other(build, profile):
    video = smoe.VideoFormat.of(140, 75, "444" if profile == "adaptive" else "420jpeg")
    check_every_path_follows_the_encoder(video, 4, kernels.available()[1:], profile=profile, quality=65)


@pytest.mark.parametrize("side", SIDES)
def test_the_grid_basis_is_orthonormal_is_a_mixture_and_rounds_one_way(side):
    basis, gates = bases.grid_basis(side), bases.grid_gates(side)
    assert np.allclose(basis @ basis.T, np.eye(len(basis)))
    experts = np.linalg.lstsq(gates, basis.T, rcond=None)[0]
    assert np.allclose(gates @ experts, basis.T)
    assert np.abs((basis * 2**bases.BASIS_BITS) % 1 - 0.5).min() > 1e-4


@pytest.mark.parametrize("side", SIDES)
def test_no_grid_mixture_overflows_32_bits(side):
    gain = int(np.abs(bases.integer_bases()[SIDES.index(side)]).sum(0).max())
    first_pass = 4096 * side * gain
    assert max(first_pass + 2**12, ((first_pass >> 13) + 1) * gain + (256 << 15)) < 2**31


def test_a_free_mixture_is_the_papers_formula():
    places, experts = np.array([9, 22, 41, 60]), np.array([-60, 35, 80, -10])
    rendered = mixtures.render_mixture(Mixture(Square(0, 0, 0, 4), experts, tuple(places)), step=128)
    points = (np.moveaxis(np.indices((16, 16)), 0, 2) + 0.5) / 16
    weights = np.exp(-32 * ((points[:, :, None] - (np.stack(np.divmod(places, 8), 1) + 0.5) / 8) ** 2).sum(3))
    assert np.abs(rendered - weights @ experts / weights.sum(2)).max() < 4

"""What the encoder of version 2 streams chooses: motion, cuts, families, quality and rates."""

import tracemalloc
from itertools import cycle, islice

import numpy as np
import pytest
from golden_streams import turning, with_slices
from make_golden import scene
from samples import pan, photo, stream_bytes, y4m_bytes

from triptych import checkpoints, kernels
from triptych.base.errors import TriptychError, TriptychWarning
from triptych.codec import smoe
from triptych.codec.smoe.encoder.stream import network
from triptych.evaluation.clips import buffer_peak
from triptych.evaluation.metrics import psnr

pytestmark = pytest.mark.skipif(not kernels.active(), reason="version 2 is written only by the kernels")
VIDEO = smoe.VideoFormat.of(160, 96)


def parts_of(frames, video=VIDEO, **options):
    encoder = smoe.StreamEncoder(video, **options)
    return [encoder.header, *map(encoder.encode, frames), encoder.finish()]


def key_frames(parts):
    return [number for number, part in enumerate(parts[1:-1]) if part.startswith(b"\x89SMO\x02")]


def luma_psnr(frames, data):
    return psnr(*(np.stack([frame.planes[0] for frame in each]) for each in (frames, smoe.StreamDecoder(data))))


def all_cells(data):
    decoder = smoe.StreamDecoder(data)
    return np.stack([decoder.state.cells.copy() for _ in decoder])


def with_cuts(count):
    """Scenes that change at frames 30 and 70."""
    upside_down = turning(VIDEO, count - 70, lambda *shape: 255 - photo(*shape)[::-1])
    return [*turning(VIDEO, 30, photo), *turning(VIDEO, 40, scene), *upside_down]


def test_a_pan_is_followed_by_its_vectors():
    parts = parts_of(pan(VIDEO, 5, speed=4))
    assert max(map(len, parts[2:-1])) < 0.15 * len(parts[1])
    assert np.mean((all_cells(b"".join(parts))["vector"][1:] == (0, 16)).all(-1)) > 0.85


def test_turning_uses_every_mode_fractions_and_overlap():
    cells = all_cells(stream_bytes(VIDEO, turning(VIDEO, 6, photo), quality=60))[1:]
    assert set(cells["mode"].ravel()) == {0, 1, 2, 3}
    assert set((cells["vector"] % 4).ravel()) == {0, 1, 2, 3}
    assert cells["overlaps"].any()


def test_a_cut_starts_a_key_frame_and_noise_does_not():
    assert key_frames(parts_of(with_cuts(80))) == [0, 30, 50, 70]
    rng = np.random.default_rng(0)
    noise = [smoe.Frame(tuple(rng.integers(0, 256, shape, np.uint8) for shape in VIDEO.shapes)) for _ in range(6)]
    assert key_frames(parts_of(noise, quality=0))[2:] == []


def test_quality_rises_to_over_45_db():
    frames = list(turning(VIDEO, 4, photo))
    streams = [stream_bytes(VIDEO, frames, quality=quality) for quality in (0, 25, 50, 75, 100)]
    scores = [luma_psnr(frames, data) for data in streams]
    assert scores == sorted(scores) and streams == sorted(streams, key=len)
    assert scores[-1] > 45


def test_more_effort_is_better_at_equal_size():
    frames = list(turning(VIDEO, 10, photo))
    options = {"effort": 1}, {}, {"profile": "adaptive"}
    scores = [luma_psnr(frames, stream_bytes(VIDEO, frames, bpp=0.4, **each)) for each in options]
    assert scores == sorted(scores)


@pytest.mark.parametrize("effort", range(1, 10))
@pytest.mark.parametrize("size", [(1, 1), (9, 130), (67, 7)])
def test_any_size_at_any_effort(size, effort):
    video = smoe.VideoFormat.of(*size)
    frames = list(pan(video, 3))
    assert luma_psnr(frames, stream_bytes(video, frames, effort=effort, quality=80)) > 35


def test_the_paper_profile_paints_only_with_the_networks_kernels():
    cells = all_cells(stream_bytes(VIDEO, turning(VIDEO, 3, photo), profile="paper"))
    is_painted = cells["painted"][..., 0] > 0
    assert (cells["log_size"] == 4).all() and is_painted[0].mean() > 0.5
    assert np.array_equal(cells["is_free"], is_painted)


def test_the_network_matters_and_a_users_own_is_called_back(monkeypatch):
    frames = list(turning(VIDEO, 2, photo))

    def score(**options):
        return luma_psnr(frames, stream_bytes(VIDEO, frames, profile="paper", quality=80, **options))

    own = checkpoints.shipped("smoe").path
    in_c = score(checkpoint=own)
    monkeypatch.setattr(network, "_runs_in_c", lambda settings: False)
    assert score(checkpoint=own) == pytest.approx(in_c, abs=0.1)
    quadrants = np.array([[[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.75, 0.75]]])
    trained = score()
    monkeypatch.setattr(network, "load_centre_finder", lambda *_: lambda *_: quadrants)
    assert score() < trained - 0.3


def test_the_bytes_do_not_depend_on_the_threads(monkeypatch):
    streams = []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        with with_slices(10_000):
            streams.append(stream_bytes(VIDEO, turning(VIDEO, 5)))
    assert streams[0] == streams[1]


@pytest.mark.parametrize(("bitrate", "key_interval"), [(25, 50), (120, 50), (150, 1), (60, 7), (60, 1000)])
def test_a_bitrate_is_held_within_its_buffer_through_cuts(bitrate, key_interval):
    parts = parts_of(with_cuts(100), bitrate=bitrate, key_interval=key_interval)
    sizes = [len(parts[0] + parts[1]), *map(len, parts[2:-2]), len(parts[-2] + parts[-1])]
    assert buffer_peak(sizes, bitrate, 25) <= 1
    assert 8 * sum(sizes) / 4000 == pytest.approx(bitrate, rel=0.05)


def test_a_bitrate_that_the_best_quality_does_not_need_is_not_spent():
    frames = [next(pan(VIDEO, 1))] * 30
    data = stream_bytes(VIDEO, frames, bitrate=5000)
    assert len(data) < 30_000 and luma_psnr(frames, data) > 50


def test_a_rate_that_cannot_be_held_gives_one_warning():
    for options in {"bitrate": 1}, {"bpp": 0.001}:
        with pytest.warns(TriptychWarning, match="even at its smallest") as warnings:
            parts_of(pan(VIDEO, 30), **options)
        assert len(warnings) == 1


def test_the_ceiling_holds_wherever_the_stream_ends():
    encoder, spent = smoe.StreamEncoder(VIDEO, bpp=0.3), 0
    for frame in with_cuts(72):
        spent += len(encoder.encode(frame))
        assert 8 * (len(encoder.header) + spent + len(encoder.finish())) <= 0.3 * encoder.frames * 160 * 96


def test_a_bitrate_is_refused_where_it_makes_no_sense(run, fails, here):
    (here / "clip.y4m").write_bytes(y4m_bytes(VIDEO, pan(VIDEO, 2)))
    assert "exclude" in run("smoe encode clip.y4m --bitrate 90 -q 40", code=2).stderr
    fails("smoe encode photo.png --bitrate 90", "for video")
    run("smoe encode clip.y4m --bitrate 90")
    with pytest.raises(TriptychError, match="frame rate"):
        smoe.StreamEncoder(smoe.VideoFormat.parse(b" W16 H16 F0:0"), bitrate=90)
    with pytest.raises(TriptychError, match="exclude"):
        smoe.StreamEncoder(VIDEO, bitrate=90, bpp=0.1)


def test_memory_does_not_grow_with_the_length():
    def peak(count):
        data = stream_bytes(VIDEO, islice(cycle(frames), count), effort=1)
        tracemalloc.start()
        encoder = smoe.StreamEncoder(VIDEO, effort=1)
        for frame in smoe.StreamDecoder(data, recover=True):
            encoder.encode(frame)
        result = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result

    frames = list(turning(VIDEO, 30))
    short = peak(100)
    assert peak(400) < short + 100_000


def test_without_kernels_version_1_is_written_with_a_warning():
    frames = list(pan(VIDEO, 2))
    with kernels.using("reference"), pytest.warns(TriptychWarning, match="version 1"):
        data = stream_bytes(VIDEO, frames, bitrate=200)
    assert smoe.StreamDecoder(data).version == 1
    assert luma_psnr(frames, data) > 22

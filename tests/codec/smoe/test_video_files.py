"""Video files through ffmpeg, and `eval` and `inspect` on video."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from golden_streams import turning
from PIL import Image
from samples import photo, stream_bytes, y4m_bytes

from triptych import kernels
from triptych.codec import smoe
from triptych.evaluation.clips import load_clip
from triptych.evaluation.metrics import psnr

VIDEO = smoe.VideoFormat.of(96, 64)
needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
pytestmark = pytest.mark.skipif(not kernels.active(), reason="version 2 is written only by the kernels")


@pytest.fixture
def frames(here):
    frames = list(turning(VIDEO, 6, photo))
    (here / "source.y4m").write_bytes(y4m_bytes(VIDEO, frames))
    return frames


def convert(arguments):
    subprocess.run(["ffmpeg", "-v", "error", "-i", "source.y4m", *arguments.split()], check=True)


@needs_ffmpeg
def test_an_mp4_goes_in_and_comes_out_and_its_sound_is_named(run, here, frames):
    convert("-f lavfi -i sine=d=0.24 -crf 5 clip.mp4")
    (here / "clip.mp4").rename(here / "-a:b %d.mp4")
    assert "sound is left out" in run(["smoe", "encode", "./-a:b %d.mp4", "clip.smoe", "-q", "80"]).stderr
    assert "no sound" in run("smoe decode clip.smoe out.mp4").stderr
    back = load_clip(here / "out.mp4", 100, 10**6).frames
    assert len(back) == 6
    assert psnr(*(np.stack([frame.planes[0] for frame in each]) for each in (frames, back))) > 35


@needs_ffmpeg
def test_deep_and_interlaced_video_is_converted_with_a_warning(run, frames):
    convert("-vf setfield=tff -field_order tt -pix_fmt yuv422p10le -c:v ffv1 clip.mkv")
    messages = run("smoe encode clip.mkv").stderr
    assert "cut to 8 bits" in messages and "deinterlaced" in messages and "sound" not in messages


@needs_ffmpeg
def test_odd_sides_can_be_written(run, here):
    video = smoe.VideoFormat.of(33, 17)
    (here / "clip.smoe").write_bytes(stream_bytes(video, turning(video, 2)))
    run("smoe decode clip.smoe out.mkv")
    assert load_clip(here / "out.mkv", 100, 10**6).video.shapes[0] == (17, 33)


@needs_ffmpeg
def test_what_is_no_video_fails_and_writes_nothing(fails, here, frames):
    (here / "text.mp4").write_text("no video")
    fails("smoe encode text.mp4", "ffmpeg failed")
    (here / "list.mp4").write_text("ffconcat version 1.0\nfile source.y4m\n")
    fails("smoe encode list.mp4", "ffmpeg failed")
    convert("clip.mp4")
    (here / "clip.smoe").write_bytes(stream_bytes(VIDEO, frames))
    fails("smoe encode clip.mp4", "exists")
    fails("smoe encode clip.mp4 other.smoe --max-pixels 100", "pixels")


def test_without_ffmpeg_the_error_says_so(fails, here, frames, monkeypatch):
    (here / "clip.mp4").write_bytes(b"anything")
    (here / "other.smoe").write_bytes(stream_bytes(VIDEO, frames))
    monkeypatch.setenv("PATH", str(here))
    fails("smoe encode clip.mp4", "needs ffmpeg")
    fails("smoe decode other.smoe out.mp4", "needs ffmpeg")


@needs_ffmpeg
def test_eval_compares_clips_with_x264(run, here, frames):
    report = json.loads(run("smoe eval source.y4m --frames 4 --json").stdout)
    assert list(report["curves"]) == ["realtime", "x264 ultrafast", "x264 veryfast"]
    assert all(curve["psnr"] == sorted(curve["psnr"]) for curve in report["curves"].values())
    table = next(table for title, table in report["tables"].items() if title.startswith("BD-rate of realtime"))
    assert table["source.y4m"]["x264 ultrafast"] < 0


def test_eval_holds_clips_to_bitrates(run, frames):
    report = json.loads(run("smoe eval source.y4m --peer none --bitrate 80 --json").stdout)
    (row,) = next(table for title, table in report["tables"].items() if "bitrate" in title).values()
    assert 0 < row["fullest buffer"] <= 1


def test_inspect_draws_a_frame_of_a_stream_or_of_a_clip(run, fails, here, frames):
    (here / "clip.smoe").write_bytes(stream_bytes(VIDEO, frames))
    run("smoe inspect clip.smoe --frame 3")
    run("smoe inspect source.y4m --frame 3")
    run("smoe inspect clip.smoe key.png --frame 0")
    drawn, encoded, key = (
        np.asarray(Image.open(name)) for name in ("clip.inspect.png", "source.inspect.png", "key.png")
    )
    assert np.array_equal(drawn, encoded) and not np.array_equal(drawn, key)
    fails("smoe inspect clip.smoe late.png --frame 6", "no frame 6")
    fails("smoe inspect photo.png --frame 2", "for video")


def test_an_output_quality_is_for_pictures(run, fails, here, frames):
    (here / "clip.smoe").write_bytes(stream_bytes(VIDEO, frames))
    fails("smoe decode clip.smoe --output-quality 50", "for pictures")
    run("smoe encode photo.png")
    run("smoe decode photo.smoe low.jpg --output-quality 20")
    run("smoe decode photo.smoe high.jpg --output-quality 95")
    assert (here / "low.jpg").stat().st_size < (here / "high.jpg").stat().st_size

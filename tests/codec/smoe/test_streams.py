import io
import shutil
import subprocess

import numpy as np
import pytest
from samples import command, pan, stream_bytes, y4m_bytes

from triptych.codec import smoe
from triptych.evaluation.metrics import psnr
from triptych.formats import y4m

VIDEO = smoe.VideoFormat.of(96, 64)


def frames_of(data):
    stream = io.BytesIO(data)
    return list(y4m.read_frames(stream, y4m.read_format(stream)))


@pytest.mark.parametrize("profile", ["realtime", "paper", "adaptive"])
@pytest.mark.parametrize("colour", ["420mpeg2", "444", "mono"])
def test_frames_and_their_header_come_back_through_pipes(run, colour, profile):
    video = smoe.VideoFormat.parse(f" W75 H49 F30000:1001 Ip A10:11 C{colour} XCOLORRANGE=FULL".encode())
    frames = [smoe.Frame(frame.planes, b" Xnote" * index) for index, frame in enumerate(pan(video, 3))]
    encoded = run(f"smoe encode - - --profile {profile}", stdin=y4m_bytes(video, frames))
    decoded = run("smoe decode - -", stdin=encoded.stdout_bytes).stdout_bytes
    assert "3 frames at" in encoded.stderr
    assert decoded.startswith(video.to_bytes())
    for frame, back in zip(frames, frames_of(decoded), strict=True):
        assert back.tags == frame.tags
        assert min(map(psnr, frame.planes, back.planes)) > 22


def test_unchanged_blocks_cost_almost_nothing_until_the_next_key_frame():
    video = smoe.VideoFormat.of(512, 384)
    encoder, frame = smoe.StreamEncoder(video, key_interval=4), next(pan(video, 1))
    sizes = [len(encoder.encode(frame)) for _ in range(5)]
    assert max(sizes[1:4]) < 0.04 * sizes[0]
    assert sizes[4] == sizes[0]


def test_skipped_blocks_do_not_drift():
    frames = list(pan(VIDEO, 20, speed=1))
    skipping, fresh = (smoe.StreamDecoder(stream_bytes(VIDEO, frames, key_interval=interval)) for interval in (50, 1))
    for frame, one, other in zip(frames, skipping, fresh, strict=True):
        assert psnr(frame.planes[0], one.planes[0]) > psnr(frame.planes[0], other.planes[0]) - 1


def test_the_ceiling_holds_over_each_interval():
    video = smoe.VideoFormat.of(256, 192)
    assert (
        0.97 * 0.12 <= 8 * len(stream_bytes(video, pan(video, 6), bpp=0.12, key_interval=3)) / (6 * 256 * 192) <= 0.12
    )


def test_a_cut_stream_gives_its_whole_frames_and_fails(run, here):
    data = stream_bytes(VIDEO, pan(VIDEO, 4))
    (here / "clip.smoe").write_bytes(data[:-25])
    assert "first 3 frames were written" in run("smoe decode clip.smoe", code=1).stderr
    assert (here / "clip.y4m").read_bytes() == y4m_bytes(VIDEO, list(smoe.StreamDecoder(data))[:3])
    run("smoe verify --quick clip.smoe", code=1)


def test_a_cut_source_gives_a_stream_that_says_it_is_cut(run, here):
    run("smoe encode - clip.smoe", stdin=y4m_bytes(VIDEO, pan(VIDEO, 3))[:-5], code=1)
    assert len(frames_of(run("smoe decode clip.smoe -", code=1).stdout_bytes)) == 2


@pytest.mark.parametrize(
    ("tag", "words"), [("C422", "C422"), ("C420p10", "C420p10"), ("C444alpha", "C444alpha"), ("It", "interlaced")]
)
def test_other_kinds_are_refused_by_name(fails, here, tag, words):
    (here / "clip.y4m").write_text(f"YUV4MPEG2 W16 H16 F25:1 {tag}\nFRAME\n")
    fails("smoe encode clip.y4m", words)


def test_a_stream_is_scaled_and_described(run, here):
    (here / "clip.smoe").write_bytes(stream_bytes(VIDEO, pan(VIDEO, 2)))
    frames = frames_of(run("smoe decode clip.smoe - --scale 1.5").stdout_bytes)
    assert [plane.shape for plane in frames[1].planes] == [(96, 144), (48, 72), (48, 72)]
    assert "frames: 2" in run("smoe info clip.smoe").stdout
    assert "decodes" in run("smoe verify clip.smoe").stdout


def test_each_frame_comes_out_before_the_next_goes_in():
    with (
        subprocess.Popen(command("smoe", "encode", "-", "-"), stdin=subprocess.PIPE, stdout=subprocess.PIPE) as encoder,
        subprocess.Popen(command("smoe", "decode", "-", "-"), stdin=encoder.stdout, stdout=subprocess.PIPE) as decoder,
    ):
        for index, frame in enumerate(pan(VIDEO, 3)):
            encoder.stdin.write(data := VIDEO.to_bytes() * (index == 0) + frame.to_bytes())
            encoder.stdin.flush()
            assert len(decoder.stdout.read(len(data))) == len(data)
        encoder.stdin.close()
    assert (encoder.returncode, decoder.returncode) == (0, 0)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
@pytest.mark.parametrize("kind", ["yuv420p", "yuv444p", "gray"])
def test_ffmpeg_feeds_and_reads_the_pipe(run, kind):
    def ffmpeg(arguments, data=None):
        return subprocess.run(["ffmpeg", *arguments.split(), "-"], input=data, capture_output=True, check=True).stdout

    source = ffmpeg(f"-loop 1 -i photo.png -vf scale=161:91 -frames:v 3 -pix_fmt {kind} -f yuv4mpegpipe")
    decoded = run("smoe decode - -", stdin=run("smoe encode - -", stdin=source).stdout_bytes).stdout_bytes
    assert decoded.split(b"\n")[0] == source.split(b"\n")[0]
    assert psnr(*(np.frombuffer(ffmpeg("-i - -f rawvideo", data), np.uint8) for data in (source, decoded))) > 22

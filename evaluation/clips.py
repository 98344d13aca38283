"""The measurements of `smoe eval` on video clips, with x264 as the peer."""

import io
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..base.errors import TriptychError, errors_naming
from ..batch.video import encoder_options
from ..codec import smoe
from ..codec.common.rate_control import DEFAULT_KEY_INTERVAL
from ..formats import ffmpeg, y4m
from ..formats.container import open_source
from .bd_rate import bd_rate
from .curves import BPP, CodecUnderTest, Report, evenly_spaced, load_files, measure
from .tables import Table

QUALITIES = (20, 32, 44, 56, 68)
X264_PRESETS = ("ultrafast", "veryfast")
X264_CRFS = (42, 37, 32, 27)
_PEAK = 255
#: The squared error that stands for none, so that a lossless clip has a finite PSNR.
_LEAST_ERROR = 1e-6


@dataclass(frozen=True)
class Clip:
    """The first frames of a video, in memory."""

    video: y4m.VideoFormat
    frames: list[y4m.Frame]

    def to_bytes(self) -> bytes:
        """Serialise the clip as Y4M."""
        return b"".join([self.video.to_bytes(), *(frame.to_bytes() for frame in self.frames)])

    def errors(self, decoded: Iterable[y4m.Frame]) -> np.ndarray:
        """Return the mean squared error (frames, planes) of the `decoded` frames."""
        pairs = (zip(frame.planes, back.planes, strict=True) for frame, back in zip(self.frames, decoded, strict=True))
        return np.array([[np.square(one - other.astype(np.float32)).mean() for one, other in pair] for pair in pairs])


def is_video_name(path: Path) -> bool:
    """Return whether `path` has the suffix of a video file."""
    return path.suffix.lower() in (".y4m", *ffmpeg.READ_SUFFIXES)


def find_clips(folder: Path) -> list[Path]:
    """List the video files that lie directly in `folder`, which may also be a single file."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else [folder]
    return [path for path in paths if is_video_name(path) and path.is_file() and not path.name.startswith(".")]


@contextmanager
def open_clip(path: Path, max_frames: int, max_pixels: int) -> Iterator[tuple[y4m.VideoFormat, Iterator[y4m.Frame]]]:
    """Yield the format of the video file at `path`, and its first `max_frames`, which must all be read.

    Frames of more than `max_pixels` are refused.
    """
    opened: Any = open_source(path) if path.suffix.lower() == ".y4m" else ffmpeg.read_as_y4m(path, max_frames)
    stream: BinaryIO
    with errors_naming(path), opened as stream:
        video = y4m.read_format(stream, max_pixels)
        yield video, islice(y4m.read_frames(stream, video), max_frames)


def load_clip(path: Path, max_frames: int, max_pixels: int) -> Clip:
    """Read the first `max_frames` of the video file at `path`, refusing frames of more than `max_pixels`."""
    with open_clip(path, max_frames, max_pixels) as (video, frames):
        clip = Clip(video, list(frames))
    if not clip.frames:
        raise TriptychError("it has no frames", "name a video that does", path)
    return clip


def _in_420(clip: Clip) -> Clip:
    """Return `clip` in 4:2:0, which is what live video uses. Other chroma is averaged over 2 by 2 samples."""
    if clip.video.subsampling != 1:
        return clip
    from PIL import Image

    frames = [
        y4m.Frame((frame.planes[0], *(np.asarray(Image.fromarray(plane).reduce(2)) for plane in frame.planes[1:])))
        for frame in clip.frames
    ]
    return Clip(
        y4m.VideoFormat.parse(clip.video.tags.replace(b"C444", b"C420jpeg").replace(b"CSS=444", b"CSS=420JPEG")), frames
    )


def x264_arguments(preset: str, crf: float, threads: int = 1) -> list[str]:
    """Return ffmpeg's arguments for x264 as a peer: with no delay, tuned for PSNR, and with smoe's key interval.

    `preset` names x264's speed, such as "ultrafast". `crf` is its constant rate factor, for which lower means better
    quality, and `threads` is how many threads it may use.
    """
    options = f"-preset {preset} -tune zerolatency,psnr -crf {crf} -g {DEFAULT_KEY_INTERVAL} -threads {threads}"
    return ["-c:v", "libx264", *options.split()]


def _x264_round_trip(preset: str, clip: Clip, crf: float) -> tuple[int, np.ndarray]:
    """Code `clip` with x264's `preset` at `crf`, and return the size and the errors (frames, planes).

    The size is of the bare H.264 stream, without the message in which x264 lists its settings.
    `preset` names a speed, and `crf` is the constant rate factor, for which lower means better quality.
    """
    output = ["-bsf:v", "filter_units=remove_types=6", "-f", "h264", "-"]
    coded = ffmpeg.run_ffmpeg(["-f", "yuv4mpegpipe", "-i", "-", *x264_arguments(preset, crf), *output], clip.to_bytes())
    stream = io.BytesIO(ffmpeg.run_ffmpeg(["-f", "h264", "-i", "-", "-f", "yuv4mpegpipe", "-"], coded))
    frames = y4m.read_frames(stream, y4m.read_format(stream))
    return len(coded), clip.errors(y4m.Frame(frame.planes[: len(clip.video.shapes)]) for frame in frames)


def _encode(clip: Clip, **options: Any) -> list[bytes]:
    """Encode `clip` with `options`, and return each frame's bytes. The outer two have the header and end."""
    encoder = smoe.StreamEncoder(clip.video, **encoder_options(options))
    parts = [encoder.encode(frame) for frame in clip.frames]
    parts[0] = encoder.header + parts[0]
    parts[-1] += encoder.finish()
    return parts


def _decibels(errors: np.ndarray) -> float:
    """Return the PSNR of the mean of squared `errors`, or NaN if there are none."""
    return 10 * math.log10(_PEAK**2 / max(errors.mean(), _LEAST_ERROR)) if errors.size else math.nan


def _score(clip: Clip, size: int, errors: np.ndarray) -> dict[str, float]:
    """Return the rate, and the PSNR of luma and of chroma, for `clip` coded in `size` bytes with these `errors`.

    `errors` (frames, planes) are mean squared errors.
    """
    pixels = len(clip.frames) * clip.video.width * clip.video.height
    return {BPP: 8 * size / pixels, "psnr": _decibels(errors[:, 0]), "chroma_psnr": _decibels(errors[:, 1:])}


def buffer_peak(sizes: Sequence[int], bitrate: float, frame_rate: float) -> float:
    """Return how full a buffer of one second gets, where 1 is full, as frames of these `sizes` in bytes enter it.

    It drains at `bitrate` kilobits a second.
    """
    fullness = peak = 0.0
    for size in sizes:
        fullness = max(fullness - 1 / frame_rate, 0) + 8 * size / (1000 * bitrate)
        peak = max(peak, fullness)
    return peak


def _bitrate_row(clip: Clip, bitrate: float, **options: Any) -> list[float]:
    """Encode `clip` at `bitrate`, and return its error in per cent, the buffer's peak, and the luma's PSNR.

    `bitrate` is in kilobits a second, and the error is the real mean rate's from it. The peak is how full a buffer of
    one second gets, where 1 is full. `options` are the stream encoder's.
    """
    parts = _encode(clip, bitrate=bitrate, **options)
    frame_rate = clip.video.frame_rate or math.nan
    sizes = [len(part) for part in parts]
    mean = 8 * sum(sizes) / 1000 * frame_rate / len(sizes)
    errors = clip.errors(smoe.StreamDecoder(b"".join(parts), max_pixels=options["max_pixels"]))
    return [100 * (mean / bitrate - 1), buffer_peak(sizes, bitrate, frame_rate), _decibels(errors[:, 0])]


def _bd_rate_table(report: Report, name: str, anchors: list[str]) -> Table:
    """Return each clip's BD-rate for the curve `name` against the curves `anchors`, by luma and then by chroma.

    `report` holds each codec's curve, its rates and PSNRs for every clip, under the codec's name.
    """
    curve = report.curves[name].values
    columns = {}
    for metric, label in (("psnr", ""), ("chroma_psnr", ", chroma")):
        for anchor_name in anchors:
            anchor = report.curves[anchor_name].values
            clips = zip(anchor[BPP], anchor[metric], curve[BPP], curve[metric], strict=True)
            columns[anchor_name + label] = [bd_rate(*points) for points in clips]
    values = np.array(list(columns.values())).T
    rows = dict(zip(report.files, values.tolist(), strict=True)) | {"mean": values.mean(0).tolist()}
    return Table(f"BD-rate of {name}, in per cent; negative is smaller", list(columns), rows)


def evaluate_clips(
    folder: Path,
    rates: Sequence[float],
    bitrates: Sequence[float],
    profiles: Sequence[str],
    peers: Sequence[str],
    frames: int,
    timed: bool,
    limit: int | None,
    quiet: bool,
    **options: Any,
) -> Report:
    """Measure smoe's `profiles`, and x264 if in `peers`, on the first `frames` of at most `limit` clips in `folder`.

    smoe is run at `rates` in bpp, or without any at a range of qualities. Its first profile is also held to each of
    `bitrates`, in kilobits a second. `timed` adds a table of speeds for each clip. `quiet` hides the bar, and
    `options` are passed to `smoe.StreamEncoder`.
    """
    from .stream_speed import time_beside_x264

    def round_trip(profile: str, clip: Clip, setting: float) -> tuple[int, np.ndarray]:
        """Code `clip` with smoe's `profile` at a bpp or a quality, and return the size and the errors.

        `setting` is the bpp if the caller gave `rates`, and otherwise the quality. The size is in bytes.
        """
        data = b"".join(_encode(clip, profile=profile, **{"bpp" if rates else "quality": setting}, **options))
        return len(data), clip.errors(smoe.StreamDecoder(data, max_pixels=options["max_pixels"]))

    codecs = {
        name: CodecUnderTest(partial(round_trip, name), tuple(rates or QUALITIES), bool(rates)) for name in profiles
    }
    presets = X264_PRESETS if peers else ()
    x264 = {f"x264 {preset}": CodecUnderTest(partial(_x264_round_trip, preset), X264_CRFS) for preset in presets}
    if peers:
        ffmpeg.find_ffmpeg()
    speed_tables: list[Table] = []
    bitrate_rows: dict[str, list[float]] = {}

    def load(path: Path) -> Clip:
        """Read the clip at `path`, and measure it at the bitrates and for speed."""
        clip = _in_420(load_clip(path, frames, options["max_pixels"]))
        for bitrate in bitrates:
            bitrate_rows[f"{path.name} {bitrate:g}"] = _bitrate_row(clip, bitrate, profile=profiles[0], **options)
        if timed:
            speeds = time_beside_x264(clip)
            speed_tables.append(replace(speeds, title=f"{path.name}: {speeds.title}"))
        return clip

    report = measure(load_files(evenly_spaced(find_clips(folder), limit), load, folder, quiet), codecs | x264, _score)
    if peers:
        report.tables += [_bd_rate_table(report, name, list(x264)) for name in profiles]
    if bitrate_rows:
        columns = ["mean rate's error, per cent", "fullest buffer", "psnr"]
        report.tables.append(Table(f"{profiles[0]} at each bitrate, in kilobits a second", columns, bitrate_rows))
    report.tables += speed_tables
    return report

"""Reading and writing video files, such as MP4, through the `ffmpeg` program. Y4M passes between the two."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, BinaryIO, cast

from ..base.errors import TriptychError, printable, warn
from .y4m import VideoFormat

#: The suffixes of the files that are read through ffmpeg, and of those that are written through it.
WRITTEN_SUFFIXES = (".mp4", ".m4v", ".mov", ".mkv", ".webm")
READ_SUFFIXES = (
    *WRITTEN_SUFFIXES,
    ".3gp",
    ".avi",
    ".flv",
    ".m2ts",
    ".mpeg",
    ".mpg",
    ".mts",
    ".mxf",
    ".ogv",
    ".ts",
    ".wmv",
)
#: ffmpeg is held to these containers, so that a playlist with a video's name cannot make it open anything else.
_CONTAINERS = "mov,matroska,avi,flv,mpegts,mpeg,mxf,ogg,asf"
#: It takes whichever of these is nearest to the source's.
_PIXEL_FORMATS = "yuv420p|yuvj420p|yuv444p|yuvj444p|gray"
#: The quality at which a decoded stream is compressed again. It is high enough to add little loss.
_OUTPUT_CRF = 16
_TRACK = re.compile(r"^\s*Stream #\d+:\d+\S*: (Video|Audio|Subtitle): (.*)$", re.MULTILINE)
_DEEP_SAMPLES = re.compile(r"\b(?:yuva?\d{3}p|gbra?p|gray|p0)(?:9|1\d)[lb]e")
_INTERLACED = re.compile(r"(?:top|bottom) (?:coded )?first")
_MAX_MESSAGE = 200


def find_ffmpeg() -> str:
    """Return the path of the ffmpeg program, or raise `TriptychError` if it is not installed."""
    program = shutil.which("ffmpeg")
    if program is None:
        raise TriptychError("this kind of video needs ffmpeg, which is not installed", "install it, or use Y4M")
    return program


def _first_line(messages: bytes) -> str:
    """Return the first of ffmpeg's `messages`, which is usually the cause of the rest, made safe to print."""
    lines = messages.decode(errors="replace").strip().splitlines() or [""]
    return printable(re.sub(r"^\[.*? @ \w+\] ", "", lines[0])[:_MAX_MESSAGE])


def run_ffmpeg(arguments: Sequence[str], data: bytes = b"") -> bytes:
    """Run ffmpeg with `arguments` and `data` as its input, and return its output. A failure raises `TriptychError`."""
    result = subprocess.run([find_ffmpeg(), "-v", "error", *arguments], input=data, capture_output=True)
    if result.returncode:
        raise TriptychError(f"ffmpeg failed ({_first_line(result.stderr)})", "check that it has this codec")
    return result.stdout


def _input_arguments(path: Path) -> list[str]:
    """Return the arguments with which ffmpeg opens the video file at `path`, whatever its name looks like."""
    return [
        "-nostdin",
        "-protocol_whitelist",
        "file",
        "-format_whitelist",
        _CONTAINERS,
        "-i",
        f"file:{path.absolute()}",
    ]


def _survey(path: Path) -> bool:
    """Warn of all that Y4M cannot carry from the video file at `path`, and return whether it is interlaced."""
    listing = subprocess.run([find_ffmpeg(), "-hide_banner", *_input_arguments(path)], capture_output=True).stderr
    tracks = _TRACK.findall(listing.decode(errors="replace"))
    kinds = [kind for kind, _ in tracks]
    videos = [details for kind, details in tracks if kind == "Video" and "attached pic" not in details]
    if tracks and not videos:
        raise TriptychError("it holds no video", "name a file that does")
    first_video = videos[0] if videos else ""
    is_interlaced = bool(_INTERLACED.search(first_video))
    losses = {
        "its sound is left out": "Audio" in kinds,
        "its subtitles are left out": "Subtitle" in kinds,
        "only its first video track is coded": len(videos) > 1,
        "its samples are cut to 8 bits": bool(_DEEP_SAMPLES.search(first_video)),
        "it is deinterlaced": is_interlaced,
    }
    if any(losses.values()):
        warn("; ".join(loss for loss, applies in losses.items() if applies))
    return is_interlaced


@contextmanager
def _running(arguments: Sequence[str], reads: bool) -> Iterator[IO[bytes]]:
    """Run ffmpeg with `arguments`, and yield the pipe from its output if this `reads`, or else that to its input.

    If ffmpeg has failed, its message replaces whatever error the broken pipe caused in the `with` block.
    """
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            [find_ffmpeg(), "-v", "error", *arguments],
            stdin=subprocess.DEVNULL if reads else subprocess.PIPE,
            stdout=subprocess.PIPE if reads else subprocess.DEVNULL,
            stderr=log,
        )
        pipe = cast(IO[bytes], process.stdout if reads else process.stdin)
        failure: Exception | None = None
        try:
            try:
                yield pipe
                pipe.close()
            except (TriptychError, BrokenPipeError) as error:
                failure = error
            with suppress(subprocess.TimeoutExpired):  # It is still at work, so the failure is not its own.
                process.wait(0.5 if failure else None)
            status = process.returncode
        finally:
            process.kill()
            process.wait()
            with suppress(BrokenPipeError):
                pipe.close()
        log.seek(0)
        message = _first_line(log.read(4 * _MAX_MESSAGE))
    if status:
        remedy = "check that the file is a whole video" if reads else "write Y4M, and convert that"
        raise TriptychError(f"ffmpeg failed ({message})", remedy) from failure
    if failure:
        raise failure
    if message:
        warn(f"ffmpeg reported: {message}")


@contextmanager
def read_as_y4m(path: Path, max_frames: int | None = None) -> Iterator[BinaryIO]:
    """Yield a pipe with the first video track of the file at `path`, or its first `max_frames`, as 8-bit Y4M.

    A warning names what is left out. Read the pipe to its end.
    """
    filters = f"{'yadif' if _survey(path) else 'null'},setfield=prog,format={_PIXEL_FORMATS}"
    limit = [] if max_frames is None else ["-frames:v", str(max_frames)]
    output = ["-map", "0:V:0", "-vf", filters, *limit, "-f", "yuv4mpegpipe", "pipe:1"]
    with _running([*_input_arguments(path), *output], reads=True) as pipe:
        yield cast(BinaryIO, pipe)


@contextmanager
def write_from_y4m(destination: BinaryIO, suffix: str, video: VideoFormat) -> Iterator[BinaryIO]:
    """Yield a pipe for Y4M of the format `video`. Once it is complete, write it to `destination` as a video file.

    `suffix`, one of `WRITTEN_SUFFIXES`, chooses the container, and ffmpeg's usual codec for that.
    """
    has_odd_side = video.width % 2 or video.height % 2
    sampling = ["-pix_fmt", "yuv444p"] if has_odd_side and video.subsampling == 2 else []  # H.264 has no odd 4:2:0.
    with tempfile.TemporaryDirectory() as folder:  # ffmpeg must seek in what it writes, and know it by a name.
        file = Path(folder) / f"video{suffix}"
        arguments = ["-f", "yuv4mpegpipe", "-i", "pipe:0", *sampling, "-crf", str(_OUTPUT_CRF), f"file:{file}"]
        with _running(arguments, reads=False) as pipe:
            yield cast(BinaryIO, pipe)
        with file.open("rb") as written:
            shutil.copyfileobj(written, destination)

"""What the encoding and decoding commands of slic and smoe share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..batch.calls import CodecCall
from ..batch.jobs import Job
from ..batch.outputs import is_folder
from ..batch.pictures import plan_folder
from ..formats.picture_files import MAX_OUTPUT_QUALITY, MIN_OUTPUT_QUALITY
from . import options
from .running import Runner

path_arguments = options.combined(
    click.argument("source", metavar="SRC", type=options.PATH),
    click.argument("destination", metavar="[DEST]", type=options.PATH, required=False),
)
output_quality_option = click.option(
    "--output-quality",
    type=options.Number(MIN_OUTPUT_QUALITY, MAX_OUTPUT_QUALITY, whole=True),
    help="The quality of a JPEG, WebP, AVIF or JPEG XL output, from 1 to 100 on that format's own scale. At 100, WebP "
    "and JPEG XL are lossless.  [default: 95]",
)
#: Options that earlier releases lacked, with their values when not given. They are passed on only where given, so that
#: the origin hashes of those releases' outputs stay valid.
_LATER_OPTIONS = {
    "ssimulacra2": None,
    "lossless": None,
    "drop_invisible": False,
    "scale": None,
    "texture": True,
    "output_quality": None,
}
#: Makes the job for one file from the codec's options, the source, the destination if one was given, and `-f`.
MakeJob = Callable[[CodecCall, Path, Path | None, bool], Job]


def run_on_file_or_folder(codec: str, flags: dict[str, Any], make_job: MakeJob, decoding: bool) -> None:
    """Run the encoding command of `codec`, or with `decoding` its decoding command, on a file or a folder.

    `flags` holds all the command's arguments and options, as click parsed them. `make_job` builds the job if the source
    is a single file.
    """
    runner = Runner.from_flags(flags)
    source = flags.pop("source")
    destination = flags.pop("destination")
    force = flags.pop("force")
    options.check_exclusive(flags, "quality", "bpp", "psnr", "ssimulacra2", "lossless")
    options.check_exclusive(flags, "lossless", "tune")
    not_given = [name for name, value in _LATER_OPTIONS.items() if flags.get(name) is value]
    call = CodecCall(codec, {name: value for name, value in flags.items() if name not in not_given})
    if is_folder(source):
        plan = plan_folder(call, runner.job_path(source), runner.job_path(destination or source), force, decoding)
        runner.run_batch(plan, call)
    else:
        runner.run_single(make_job(call, source, destination, force))

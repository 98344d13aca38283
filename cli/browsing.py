"""The commands that look into an archive without unpacking it: `rawmeta mount`, `list` and `preview`."""

import json
import os
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..base.errors import TriptychError, printable
from ..base.threads import THREADS_VARIABLE
from ..batch.calls import CodecCall
from ..batch.execution import check_call
from ..batch.jobs import Job
from ..batch.outputs import PIPE, is_folder, single_output
from . import options
from .options import PATH, Number
from .program import EXIT_FAILURE, Command, print_message
from .running import Runner

if TYPE_CHECKING:
    from ..batch.archive.listing import ListedFile, Listing, Total

_SIZE = re.compile(r"(?i)(\d+\.?\d*|\.\d+) ?(?:([kmgt])(i?))?b?")
_SIZE_PREFIXES = "kmgt"
_MAX_JPEG_SIDE = 65500
_UNKNOWN = "-"


class ByteSize(click.ParamType):
    """A click type for a number of bytes, such as `500M`, `2GB` or `1.5GiB`."""

    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        """Parse `value`, as typed for the flag `param`, into bytes, or fail with a usage error."""
        match = _SIZE.fullmatch(str(value).strip())
        if match is None:
            self.fail(f"{value!r} is not a size; write it as 500M or 1.5G", param, ctx)
        number, prefix, is_binary = match.groups()
        power = _SIZE_PREFIXES.index(prefix.lower()) + 1 if prefix else 0
        return round(float(number) * (1024 if is_binary else 1000) ** power)


@click.command(cls=Command)
@click.argument("archive", type=PATH)
@click.argument("view", type=PATH)
@click.option(
    "--cache",
    "cache_bytes",
    type=ByteSize(),
    default="1G",
    show_default=True,
    help="How much memory may hold decoded files, such as 500M or 4G.",
)
@click.option(
    "--allow-delete",
    is_flag=True,
    help="Let programs delete packed files, and so their packs. Some programs then replace one by deleting it first.",
)
@click.option("--allow-other", is_flag=True, help="Let other users see the view, as far as each file's mode allows.")
@click.option(
    "-j",
    "--jobs",
    type=Number(1, 1024, whole=True),
    help="The number of threads that decode a file.  [default: up to 8]",
)
@options.combined(options.checkpoint, options.max_pixels, options.quiet)
def mount(archive: Path, view: Path, jobs: int | None, quiet: bool, **flags: Any) -> None:
    """Show an archive's packs as the camera's files again.

    VIEW is an empty or new folder outside ARCHIVE. In it, each exact pack appears as its original, and every other file
    as it is. Editors can write XMP files and exports there. A packed file can be read and renamed, but never changed or
    replaced. The command runs until you press Ctrl-C. It needs FUSE, and the `mount` extra.
    """
    from ..batch.archive import mount as mounting
    from ..batch.archive.mount_files import ViewOptions
    from ..batch.archive.mount_view import DELETED

    def log(line: TriptychError) -> None:
        """Print `line`, a message from the mounted view: as a note if it tells of a deletion, and else as an error."""
        print_message(line, "note" if line.cause == DELETED else "error")

    def announce() -> None:
        """Tell the user that the archive is mounted, unless `--quiet` was given."""
        if not quiet:
            print_message(f"{archive} is mounted at {view}; press Ctrl-C to unmount")

    if jobs:
        os.environ[THREADS_VARIABLE] = str(jobs)
    check_call(CodecCall("rawmeta", {"checkpoint": flags["checkpoint"]}))
    if flags["checkpoint"]:  # libfuse changes the working folder.
        flags["checkpoint"] = flags["checkpoint"].absolute()
    mounting.mount(archive, view.absolute(), ViewOptions(**flags), log, announce)
    if not quiet:
        print_message(f"{view} is unmounted")


def _aligned(rows: Sequence[Sequence[str]], text_columns: int) -> Iterator[str]:
    """Yield `rows` of cells as aligned lines. The first `text_columns` go to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = enumerate(zip(row, widths, strict=True))
        yield "  ".join(cell.ljust(width) if at < text_columns else cell.rjust(width) for at, (cell, width) in cells)


def _size_cells(item: "ListedFile | Total") -> list[str]:
    """Format the size, the packed size and the saving of a file or a total.

    `item` is one original in an archive's listing, or the sum of several. Sizes are in bytes, and the saving in
    percent.
    """
    return [f"{item.size:,}", f"{item.packed_bytes:,}", f"{100 * item.saving:.1f} %"]


def _table_lines(listing: "Listing") -> Iterator[str]:
    """Yield the lines of a table of the files in `listing`, and of one of its totals by camera.

    `listing` holds the originals in an archive's packs. One is marked as superseded if another file has its name.
    """
    rows = [["name", "camera", "date", "bytes", "packed", "saved"]]
    for file in listing.files:
        marks = {" (lossy)": not file.is_exact, " (hard link)": file.is_hard_link, " (superseded)": file.is_superseded}
        name = printable(file.name) + "".join(mark for mark, applies in marks.items() if applies)
        rows.append([name, printable(file.camera) or _UNKNOWN, file.taken.replace("T", " ") or _UNKNOWN])
        rows[-1] += _size_cells(file)
    yield from _aligned(rows, text_columns=3)
    yield ""
    totals = [(printable(camera) or "unknown", total) for camera, total in listing.totals_by_camera.items()]
    rows = [["camera", "files", "bytes", "packed", "saved"]]
    rows += [[name, f"{total.count:,}", *_size_cells(total)] for name, total in [*totals, ("total", listing.total)]]
    yield from _aligned(rows, text_columns=1)


def _print_checksums(listing: "Listing") -> None:
    """Print the lines of `sha256sum` for the files in `listing`, and warn of those that cannot have one.

    `listing` holds the originals in an archive's packs. Those of lossy packs get no line. Nor does a superseded one,
    whose name another file has.
    """
    lossy_packs = {file.pack for file in listing.files if not file.is_exact}
    files = [file for file in listing.files if file.pack not in lossy_packs and not file.is_superseded]
    sys.stdout.buffer.writelines(dict.fromkeys(file.checksum_line() for file in files))
    sys.stdout.buffer.flush()
    for pack in sorted(lossy_packs):
        print_message(f"{pack}: it is left out, since it is lossy", "warning")
    for file in listing.files:
        if file.is_superseded:
            print_message(f"{file.pack}: its {file.name} is left out, since another file has that name", "warning")


@click.command("list", cls=Command)
@click.argument("archive", type=PATH)
@click.option(
    "--sha256",
    is_flag=True,
    help="Print each original's hash and path, for `sha256sum -c` and for `rawmeta verify --list`.",
)
@click.option(
    "--exclude",
    metavar="PATTERN",
    multiple=True,
    help="Skip the packs and subfolders that match, such as '*.JPG.rwm' or 'old/'. Repeat for several.",
)
@options.combined(options.max_pixels, options.quiet, options.as_json)
def list_originals(archive: Path, sha256: bool, as_json: bool, quiet: bool, **flags: Any) -> None:
    """List the originals in an archive.

    ARCHIVE is a folder or one pack. Each original's name, camera, date, size and saving are printed, and then totals by
    camera. Nothing is decoded, so this does not check the packs; `verify` does.
    """
    from ..batch.archive.listing import list_archive

    options.check_exclusive({"sha256": sha256, "json": as_json}, "sha256", "json")
    if archive == PIPE:
        raise click.UsageError("name a folder or a pack, not stdin")
    listing = list_archive(archive, **flags)
    if sha256:
        _print_checksums(listing)
    elif listing.files:
        click.echo(
            "\n".join([json.dumps(file.to_json()) for file in listing.files] if as_json else _table_lines(listing))
        )
    left_out = Counter(listing.skipped.values()) + Counter({"files that are not packs": listing.other_count})
    if not (listing.files or listing.errors):
        print_message(f"{archive}: it holds no pack", "warning")
    if left_out and not quiet:
        print_message(f"not listed: {'; '.join(f'{count} {kind}' for kind, count in sorted(left_out.items()))}")
    for error in listing.errors:
        print_message(error, "error")
    if listing.errors:
        raise click.exceptions.Exit(EXIT_FAILURE)


@click.command(cls=Command)
@click.argument("source", metavar="PACK", type=PATH)
@click.argument("destination", metavar="[DEST]", type=PATH, required=False)
@click.option(
    "--size",
    metavar="PIXELS",
    type=Number(1, _MAX_JPEG_SIDE, whole=True),
    help="Shrink the picture until its longer side has at most this many pixels.  [default: the camera's own JPEG]",
)
@options.combined(options.force, options.max_pixels, options.runner_options)
def preview(source: Path, destination: Path | None, size: int | None, force: bool, **flags: Any) -> None:
    """Extract the camera's JPEG from a pack, upright and dated.

    PACK is a pack or a folder of them, and DEST is the file or folder to write. By default, photo.NEF.rwm gives
    photo.NEF.preview.jpg. This is quick, since the raw is not decoded. A raw without a JPEG gives its thumbnail.
    """
    from ..batch.archive.previews import PREVIEW_SUFFIX, plan_previews, write_preview

    runner = Runner.from_flags(flags)
    if is_folder(source):
        places = runner.job_path(source), runner.job_path(destination or source)
        runner.run_batch(plan_previews(*places, size, force, flags["max_pixels"]), CodecCall("rawmeta", flags))
        return
    output = single_output(source, destination, PREVIEW_SUFFIX, force)
    runner.run_single(Job(source, output.path, partial(write_preview, source, output, size, flags["max_pixels"])))

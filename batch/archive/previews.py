"""Writing the previews of one pack, or of all the packs in a folder."""

import dataclasses
from functools import partial
from pathlib import Path

from ...base.errors import TriptychError, warn
from ...base.properties import inherit_from
from ...codec.pack.api import open_pack
from ...formats.container import codec_of, read_source
from ...formats.raws.camera_records import read_records
from ...formats.tiff import Tag
from ..jobs import SKIPPED, Job, Plan, Result
from ..jpeg_search import JPEG_SUFFIXES
from ..outputs import PIPE, Output, batch_output, read_input
from ..trees import output_names, sources_under
from .contents import is_archived_pack
from .preview_picture import NoPreviewError, preview_jpeg

PREVIEW_SUFFIX = ".preview.jpg"
#: The status of a pack in a folder that holds some other file than a photograph.
_NO_PICTURE = "without a picture"


def write_preview(source: Path, output: Output, size: int | None, max_pixels: int) -> Result:
    """Write a JPEG of the pack at `source` to `output`, with no side longer than `size`, and with the original's time.

    A pack of more than `max_pixels` pixels is refused. A different file at `output` is never replaced if it names a
    camera, or is one of Triptych's coded files. Only this pack's own preview, under a preview's name, is exempt.
    `output` is the path to write, with what decides whether a file there may be replaced. `size` is in pixels, or None
    for the preview's own size.
    """
    output.require_suffix(JPEG_SUFFIXES, "the preview is a JPEG")
    pack = open_pack(source if source != PIPE and source.is_file() else read_input(source), max_pixels=max_pixels)
    try:
        preview = preview_jpeg(pack, size, max_pixels)
    except NoPreviewError as error:
        if not output.in_batch:
            raise
        warn(error.cause)
        return Result(_NO_PICTURE)
    if pack.was_repaired:
        warn("the pack is damaged, and its parity has made up for that; mend it with `rawmeta repair`")
    existing = read_source(output.path) if output.is_existing_file else b""
    if existing == preview and output.in_batch:
        return Result(SKIPPED, {"output": str(output.path)})
    may_be_original = existing != preview and (codec_of(existing) or read_records(existing).main.text(Tag.MAKE))
    has_preview_name = output.path.name.endswith(PREVIEW_SUFFIX)
    if may_be_original and not (has_preview_name and existing == preview_jpeg(pack, None, max_pixels)):
        raise output.refusal("it exists and may be a camera's file or a sidecar's JPEG")
    output.check_for_decoder(source)
    properties = inherit_from(*([] if source == PIPE else [source]))
    if pack.raw.modified is not None:
        properties = dataclasses.replace(properties, modified=pack.raw.modified)
    output.write(preview, properties)
    return Result(facts={"source_bytes": pack.packed_bytes, "output_bytes": len(preview), "bpp": None})


def plan_previews(folder: Path, destination: Path, size: int | None, force: bool, max_pixels: int) -> Plan:
    """Plan a job for each pack under `folder`, to write its preview at the same place under `destination`.

    `size` is the most pixels that a preview's side may have, or None for its own size. `force` is the `-f` flag, which
    allows a file to be replaced. A pack of more than `max_pixels` pixels is refused.
    """
    if destination.suffix.lower() in JPEG_SUFFIXES and not destination.is_dir():
        raise TriptychError("a folder's previews cannot be written into one file", "name a folder", destination)
    tree = sources_under(folder, destination)
    packs = list(filter(is_archived_pack, tree.files))
    jobs = [
        Job(pack, path, partial(write_preview, pack, batch_output(path, tree, force), size, max_pixels))
        for pack, path in output_names(packs, folder, destination, PREVIEW_SUFFIX).items()
    ]
    return Plan(jobs, ignored_count=len(tree.files) - len(packs))

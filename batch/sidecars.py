"""rawmeta's jobs on sidecars: encoding one raw, and decoding one sidecar or a folder of them."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..base.errors import TriptychError, warn
from ..base.output import check_output_path, write_output
from ..base.properties import inherit_from
from ..codec import rawmeta
from ..codec.common.blas_threads import run_both
from ..codec.rawmeta.bitstream.guide import Guide, read_guide, render_guide
from ..codec.rawmeta.bitstream.sidecar import is_first_release, mode_facts, read_encoder_notes, reported_psnr
from ..formats.container import PACK, Container, codec_at, read_container, read_source
from ..formats.provenance import sealed_dng
from ..formats.raws.dng import dng_bytes
from ..formats.raws.reading import SourceRaw, read_source_raw
from ..formats.tiff import read_directory
from .calls import CodecCall
from .dry_run import stop_if_dry_run
from .folders import JPEG_SUFFIXES
from .jobs import SKIPPED, Job, Plan, Result, size_facts
from .outputs import PIPE, Output, batch_output, read_input
from .packed_guides import guide_source, locate_guide
from .pairs import Pair, find_sidecars
from .rebuilt import is_rebuilt_dng, is_rebuilt_not_source, is_written_by_rawmeta
from .trees import sources_under

#: The options that ask for lossy coding.
_LOSSY_TARGETS = ("quality", "bpp", "psnr")
#: The range of targets that the encoder takes, in dB.
_MIN_PSNR, _MAX_PSNR = 1, 200
#: Hashed into the origin of a DNG from a sidecar of release 1.0.0, to tell it from the DNG that 1.0.0 itself made.
_MIGRATED_MARK = b"mended"
#: Hashed into the origin of a DNG that was written with `--compress`.
_COMPRESSED_MARK = b"compressed"


class RawFile:
    """A raw file's bytes. Its samples are decoded when they are first needed, and only once."""

    def __init__(self, path: Path, max_pixels: int) -> None:
        """Read the file at `path`, or stdin for `-`. Decoding will refuse a raw of more than `max_pixels` pixels."""
        self.path = path
        self.data = read_input(path)
        self.max_pixels = max_pixels
        self._original: SourceRaw | None = None

    def decoded(self) -> SourceRaw:
        """Return the raw's samples and tags, decoding the file on the first call."""
        if self._original is None:
            self._original = read_source_raw(self.data, self.max_pixels)
        return self._original

    def encoder_input(self) -> SourceRaw | bytes:
        """Return the decoded raw if there is one, or else the bytes, which `encode` decodes as it checks the guide."""
        return self._original or self.data


@dataclass(frozen=True)
class GuideFile:
    """A sidecar's guide, and the file that holds it or is about to."""

    #: Where decoding will look for it.
    path: Path
    guide: Guide
    #: If it has yet to be written to `path`, the file that it is copied or rendered from, whose date it takes.
    pending_from: Path | None = None
    #: Whether it was rendered from the raw, for lack of a camera's JPEG.
    rendered: bool = False

    @classmethod
    def render(cls, raw: RawFile, path: Path) -> "GuideFile":
        """Render a JPEG from `raw` in memory, to be written to `path` later. A dry run ends here if `path` is new."""
        if not os.path.lexists(path):
            stop_if_dry_run(jpeg=str(path), jpeg_rendered=True)
        guide = read_guide(render_guide(raw.decoded()), raw.max_pixels)
        return cls(path, guide, pending_from=raw.path, rendered=True)

    @property
    def facts(self) -> dict[str, Any]:
        """What a job reports of the guide. Only a rendered JPEG's bytes count towards the size of the output."""
        return {
            "jpeg": str(self.path),
            "jpeg_rendered": self.rendered,
            "jpeg_bytes": len(self.guide.data) if self.rendered else 0,
        }

    def write_if_pending(self) -> bool:
        """Write the guide to its path unless it is there already, and return whether this call made the file.

        A guide is pending if it was rendered from a raw, or is to be copied from another folder.
        """
        if self.pending_from is None:
            return False
        stop_if_dry_run(output=str(self.path))
        try:
            write_output(self.path, self.guide.data, like=self.pending_from)
        except TriptychError:
            # The job for another raw of the same shot may have written the same JPEG first.
            if not self.path.is_file() or read_source(self.path) != self.guide.data:
                raise
            return False
        return True


def existing_sidecar(output: Output, max_pixels: int) -> Container | None:
    """Read the sidecar that is now at `output`, or return None if no file is there.

    Raise an error if the file is not an intact sidecar of at most `max_pixels` pixels. It may be all that is left of
    another raw, so it must not be replaced.
    """
    if not output.is_existing_file:
        return None
    if codec_at(output.path) == PACK:
        raise output.refusal("it exists and is a pack", "name another sidecar")
    try:
        return read_container(output.path, "rawmeta", max_pixels)
    except TriptychError:
        raise output.refusal("it exists and is not an intact sidecar", "name another sidecar, or remove it") from None


def has_lossy_target(options: Mapping[str, Any]) -> bool:
    """Return whether an encoder's keyword `options` give a quality, a bpp or a PSNR."""
    return any(options.get(name) is not None for name in _LOSSY_TARGETS)


def without_lossy_target(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return an encoder's keyword `options` with no quality, bpp or PSNR."""
    return {**options, **dict.fromkeys(_LOSSY_TARGETS)}


def options_keeping_mode(
    existing: Container, options: Mapping[str, Any], same_settings: bool = False
) -> Mapping[str, Any]:
    """Adjust the encoder's `options`, so that a sidecar which replaces `existing` is not worse by accident.

    A lossless sidecar stays lossless, whatever was asked. A lossy one keeps its PSNR, unless `options` give a target
    or `same_settings` says that it was made with these very options.
    """
    psnr = reported_psnr(existing)
    without_target = without_lossy_target(options)
    if math.isinf(psnr):
        if has_lossy_target(options):
            warn("its sidecar was lossless, and stays so; remove that first to get a lossy one")
        return without_target | {"lossless": True}
    user_chose_mode = has_lossy_target(options) or options.get("lossless") or same_settings
    if user_chose_mode or not _MIN_PSNR <= psnr <= _MAX_PSNR:
        return options
    return without_target | {"psnr": psnr}


def check_same_guide(output: Output, existing: Container | None, guide: Guide) -> None:
    """Raise an error if `existing`, the sidecar now at `output`, was encoded with another picture than `guide`.

    `existing` is None if there is no sidecar yet.
    """
    if existing is not None and not guide.is_guide_of(existing):
        raise output.refusal("it belongs to another JPEG", "name a sidecar for this one, as the third argument")


def write_sidecar(raw: RawFile, jpeg: GuideFile, output: Output, options: Mapping[str, Any], origin: bytes) -> Result:
    """Encode `raw` with the guide `jpeg`, and write the sidecar to `output`. A rendered or copied guide is written too.

    `options` are the encoder's keywords. `origin` is the hash by which a batch will recognise the sidecar, or empty.
    `raw` is the raw file's path and bytes. `jpeg` is the decoded guide, with the path where it is or is to be written.
    """
    output.check_for_encoder("rawmeta", raw.path)
    coded = rawmeta.encode(raw.encoder_input(), jpeg.guide, origin=origin, **options)
    wrote_jpeg = jpeg.write_if_pending()
    try:
        output.write(coded, raw.path)
    except TriptychError:
        if wrote_jpeg and jpeg.rendered:
            jpeg.path.unlink()
        raise
    if len(coded) >= len(raw.data):
        warn(f"the sidecar has {len(coded):,} bytes, and the raw only {len(raw.data):,}; keep the raw")
    if is_rebuilt_dng(read_directory(raw.data)):
        warn("rawmeta rebuilt this DNG, so the sidecar holds no more of the camera's file than the DNG does")
    sidecar = read_container(coded, "rawmeta", raw.max_pixels)
    samples = sidecar.header.width * sidecar.header.height * sidecar.header.channels
    facts = size_facts(len(raw.data), len(coded), len(coded), samples) | mode_facts(reported_psnr(sidecar))
    return Result(facts=facts | jpeg.facts | {"left_out": list(read_encoder_notes(sidecar).left_out)})


def _read_or_render_guide(raw: RawFile, jpeg: Path) -> GuideFile:
    """Read the guide at the path `jpeg`. If there is no such file, render one from `raw`, to be written there later.

    `raw` is the raw file's path and bytes. The result is the decoded guide with its path.
    """
    if os.path.lexists(jpeg):
        # Both are decoded at once. The raw comes first: with the arguments swapped, the error should be about that.
        _, guide = run_both(raw.decoded, partial(read_guide, jpeg, raw.max_pixels))
        return GuideFile(jpeg, guide)
    if jpeg.suffix.lower() not in JPEG_SUFFIXES:
        raise TriptychError("there is no such file", "check the path, or name a .jpg to have it rendered", jpeg)
    check_output_path(jpeg, replace=False)
    return GuideFile.render(raw, jpeg)


def encode_file(call: CodecCall, source: Path, jpeg: Path, output: Output) -> Result:
    """Encode the raw at `source` to the sidecar `output`, with the options in `call`.

    `jpeg` is the guide's path. If no file is there, a JPEG is rendered from the raw and written to it. `output` is the
    path to write, with the rules on replacing a file there.
    """
    raw = RawFile(source, call.max_pixels)
    guide_file = _read_or_render_guide(raw, jpeg)
    existing = existing_sidecar(output, call.max_pixels)
    check_same_guide(output, existing, guide_file.guide)
    options = call.options
    if existing is not None:
        if is_rebuilt_not_source(raw.data, existing):
            raise output.refusal("it exists and the raw is a DNG that rawmeta rebuilt", "encode the camera's own file")
        if output.force and is_first_release(existing):
            options = options_keeping_mode(existing, options)
    return write_sidecar(raw, guide_file, output, options, origin=b"")


def missing_jpeg_error() -> TriptychError:
    """Return the error for a sidecar whose guide was not found."""
    return TriptychError("its JPEG is not beside it", "put the JPEG back, under the same stem")


def decode_file(call: CodecCall, jpeg: Path | None, source: Path, output: Output, compress: bool = False) -> Result:
    """Rebuild a DNG at `output` from the sidecar `source` and its guide `jpeg`, which is None if it was not found.

    `call` holds the decoder's options. With `compress`, the DNG's samples are stored as lossless JPEG. A batch skips a
    finished DNG, which includes one from release 1.0.0 whose tags need no correction.
    """
    if jpeg is None:
        raise missing_jpeg_error()
    jpeg = locate_guide(jpeg)
    coded = read_input(source)
    sidecar = read_container(coded, "rawmeta", call.max_pixels)
    hashed = (coded, _COMPRESSED_MARK) if compress else (coded,)
    unmarked_origin = call.decoding_origin(output, *hashed)
    origin = call.decoding_origin(output, *hashed, _MIGRATED_MARK) if is_first_release(sidecar) else unmarked_origin
    if output.is_finished_decoding(origin):
        return Result(SKIPPED)
    output.require_suffix((".dng",), "the raw is rebuilt as a DNG")
    if output.is_existing_file and not is_written_by_rawmeta(read_directory(read_source(output.path))):
        raise output.refusal("it exists and was not written by rawmeta")
    # A DNG that release 1.0.0 made from this very sidecar is certainly not an original.
    has_v1_dng = origin != unmarked_origin and output.is_finished_decoding(unmarked_origin)
    if not has_v1_dng:
        output.check_for_decoder(source, jpeg)

    guide = guide_source(jpeg, call.max_pixels)
    raw = rawmeta.decode(guide, coded, **call.options)
    if has_v1_dng:
        if sealed_dng(raw, unmarked_origin, preview=False) == read_source(output.path):
            return Result(SKIPPED)
        if not output.force:
            cause = "release 1.0.0 wrote it, with tags that this release corrects"
            raise TriptychError(cause, "pass -f to replace it", output.path)
    write_dng = partial(sealed_dng, raw, origin) if output.in_batch else partial(dng_bytes, raw)
    data = write_dng(compress=compress, guide=read_source(guide))
    output.write(data, inherit_from(*(path for path in (source, jpeg) if path != PIPE)))
    facts = size_facts(len(coded), len(data), len(coded), raw.samples.size) | mode_facts(reported_psnr(sidecar))
    return Result(facts=facts | {"left_out": list(raw.left_out)})


def count_unpaired(files: list[Path], pairs: list[Pair]) -> int:
    """Count the `files` that belong to none of `pairs`. A pair without a JPEG claims its nearby candidates instead.

    Those candidates are the JPEGs in nearby folders that are named like its raw.
    """
    paired: set[Path | None] = set()
    for pair in pairs:
        paired.update((pair.raw, pair.jpeg, pair.sidecar))
        if pair.jpeg is None:
            paired.update(pair.nearby_jpegs)
    return len(set(files) - paired)


def plan_decoding(call: CodecCall, folder: Path, destination: Path, force: bool, compress: bool = False) -> Plan:
    """Plan a job for each sidecar under `folder`, to rebuild its DNG at the same place under `destination`.

    `call` holds the decoder's options, and `force` is the `-f` flag. With `compress`, the DNGs use lossless JPEG.
    """
    tree = sources_under(folder, destination)
    pairs = find_sidecars(folder, tree.files)
    jobs = []
    for pair in pairs:
        if pair.sidecar is not None:
            output = batch_output(destination / pair.path_with(".dng").relative_to(folder), tree, force)
            work = partial(decode_file, call, pair.jpeg, pair.sidecar, output, compress)
            jobs.append(Job(pair.sidecar, output.path, work))
    return Plan(jobs, ignored_count=count_unpaired(tree.files, pairs))

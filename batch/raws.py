"""rawmeta on one photograph's files, and the decoding of a folder."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..base.errors import TriptychError, warn
from ..base.output import check_free, write_output
from ..codec import rawmeta
from ..codec.common.blas_threads import side_by_side
from ..codec.rawmeta.bitstream.guide import Guide, read_guide, render_guide
from ..codec.rawmeta.bitstream.sidecar import is_first_release, mode_facts, read_account, reported_psnr
from ..formats.container import PACK, Container, codec_at, read_container, read_source
from ..formats.provenance import sealed_dng
from ..formats.raws.dng import dng_bytes
from ..formats.raws.reading import Original, read_original
from ..formats.tiff import read_directory
from .dry_run import stop_if_rehearsing
from .jobs import SKIPPED, Job, Plan, Result, size_facts
from .jpeg_search import JPEG_SUFFIXES
from .outputs import PIPE, Output, batch_output, read_input
from .pairs import Pair, find_sidecars
from .pictures import Call
from .rebuilt import is_ours, is_rebuilt, stands_for_another
from .trees import sources_under

_LOSSY_TARGETS = ("quality", "bpp", "psnr")
#: It sets the DNGs of 1.0.0's sidecars apart from those that 1.0.0 itself made of them.
_MENDED = b"mended"
_COMPRESSED = b"compressed"


class Shot:
    """A raw file, which is decoded when that is first needed, and only once."""

    def __init__(self, path: Path, max_pixels: int) -> None:
        self.path, self.data, self.max_pixels = path, read_input(path), max_pixels
        self._original: Original | None = None

    def original(self) -> Original:
        self._original = self._original or read_original(self.data, self.max_pixels)
        return self._original

    def source(self) -> Original | bytes:
        """For `encode`, which reads a raw while it checks the guide."""
        return self._original or self.data


@dataclass(frozen=True)
class GuideFile:
    #: Where the sidecar will look for it.
    path: Path
    guide: Guide
    #: Whether it has yet to be written there, and if so, the file whose date it takes.
    like: Path | None = None
    rendered: bool = False

    @classmethod
    def render(cls, shot: Shot, path: Path) -> "GuideFile":
        if not os.path.lexists(path):
            stop_if_rehearsing(jpeg=str(path), jpeg_rendered=True)
        return cls(path, read_guide(render_guide(shot.original()), shot.max_pixels), shot.path, rendered=True)

    @property
    def facts(self) -> dict[str, Any]:
        return {
            "jpeg": str(self.path),
            "jpeg_rendered": self.rendered,
            "jpeg_bytes": self.rendered * len(self.guide.data),
        }

    def write(self) -> bool:
        """Whether this call made the file. Another raw of the same shot may have been quicker."""
        if self.like is None:
            return False
        stop_if_rehearsing(output=str(self.path))
        try:
            write_output(self.path, self.guide.data, like=self.like)
        except TriptychError:
            if not self.path.is_file() or read_source(self.path) != self.guide.data:
                raise
            return False
        return True


def existing_sidecar(output: Output, max_pixels: int) -> Container | None:
    """It may be all that is left of another raw, so one that cannot be read is never replaced."""
    if not (output.exists and output.path.is_file()):
        return None
    if codec_at(output.path) == PACK:
        raise output.refuse("it exists, is a pack", "name another sidecar")
    try:
        return read_container(output.path, "rawmeta", max_pixels)
    except TriptychError:
        raise output.refuse("it exists, is no whole sidecar", "name another sidecar, or remove it") from None


def asks_for_loss(options: Mapping[str, Any]) -> bool:
    return any(options.get(name) is not None for name in _LOSSY_TARGETS)


def in_mode_of(old: Container, options: Mapping[str, Any], same_settings: bool = False) -> Mapping[str, Any]:
    """The options with which to replace a sidecar of 1.0.0. Lossless stays so; lossy keeps its PSNR unless told."""
    psnr, plain = reported_psnr(old), {**options, **dict.fromkeys(_LOSSY_TARGETS)}
    if math.isinf(psnr):
        if asks_for_loss(options):
            warn("its sidecar was lossless, and stays so; remove that first to get a lossy one")
        return plain | {"lossless": True}
    told = asks_for_loss(options) or options.get("lossless") or same_settings
    return options if told or not 1 <= psnr <= 200 else plain | {"psnr": psnr}


def check_owner(output: Output, old: Container | None, guide: Guide) -> None:
    if old is not None and not guide.owns(old):
        raise output.refuse("it belongs to another JPEG", "name a sidecar for this one, as the third argument")


def write_sidecar(shot: Shot, jpeg: GuideFile, output: Output, options: Mapping[str, Any], origin: bytes) -> Result:
    output.check_for_encoder("rawmeta", shot.path)
    coded = rawmeta.encode(shot.source(), jpeg.guide, origin=origin, **options)
    made = jpeg.write()
    try:
        output.write(coded, shot.path)
    except TriptychError:
        if made and jpeg.rendered:
            jpeg.path.unlink()
        raise
    if len(coded) >= len(shot.data):
        warn(f"the sidecar has {len(coded):,} bytes, and the raw only {len(shot.data):,}; keep the raw")
    if stands_for_another(read_directory(shot.data)):
        warn("rawmeta rebuilt this DNG, so the sidecar holds no more of the camera's file than the DNG does")
    sidecar = read_container(coded, "rawmeta", shot.max_pixels)
    samples = sidecar.header.width * sidecar.header.height * sidecar.header.channels
    facts = size_facts(len(shot.data), len(coded), len(coded), samples) | mode_facts(reported_psnr(sidecar))
    return Result(facts=facts | jpeg.facts | {"left_out": list(read_account(sidecar).left_out)})


def _named_guide(shot: Shot, jpeg: Path) -> GuideFile:
    if os.path.lexists(jpeg):
        # The raw comes first: with the arguments swapped, the complaint should be about that.
        return GuideFile(jpeg, side_by_side(shot.original, partial(read_guide, jpeg, shot.max_pixels))[1])
    if jpeg.suffix.lower() not in JPEG_SUFFIXES:
        raise TriptychError("there is no such file", "check the path, or name a .jpg to have it rendered", jpeg)
    check_free(jpeg, replace=False)
    return GuideFile.render(shot, jpeg)


def encode_file(call: Call, source: Path, jpeg: Path, output: Output) -> Result:
    shot = Shot(source, call.options["max_pixels"])
    guide, old = _named_guide(shot, jpeg), existing_sidecar(output, shot.max_pixels)
    check_owner(output, old, guide.guide)
    if old is not None and is_rebuilt(shot.data, old):
        raise output.refuse("it exists, the raw is a DNG that rawmeta rebuilt", "encode the camera's own file")
    options = in_mode_of(old, call.options) if old and output.force and is_first_release(old) else call.options
    return write_sidecar(shot, guide, output, options, b"")


def lost_jpeg() -> TriptychError:
    return TriptychError("its JPEG is not beside it", "put the JPEG back, under the same stem")


def decode_file(call: Call, jpeg: Path | None, source: Path, output: Output, compress: bool = False) -> Result:
    if jpeg is None:
        raise lost_jpeg()
    coded, max_pixels = read_input(source), call.options["max_pixels"]
    sidecar = read_container(coded, "rawmeta", max_pixels)
    sources = (coded, _COMPRESSED) if compress else (coded,)
    plain = call.origin(output, *sources, decoding=True)
    origin = call.origin(output, *sources, _MENDED, decoding=True) if is_first_release(sidecar) else plain
    if output.is_decoded_from(origin):
        return Result(SKIPPED)
    if output.path != PIPE and output.path.suffix.lower() != ".dng":
        raise TriptychError("the raw is rebuilt as a DNG", "end the name with .dng", output.path)
    if output.exists and output.path.is_file() and not is_ours(read_directory(read_source(output.path))):
        raise output.refuse("it exists, was not written by rawmeta")
    # A DNG that 1.0.0 made of this very sidecar is no original, and is finished only if nothing is mended now.
    outdated = origin != plain and output.is_decoded_from(plain)
    if not outdated:
        output.check_for_decoder(source, jpeg)
    raw = rawmeta.decode(jpeg, coded, **call.options)
    if outdated and sealed_dng(raw, plain, preview=False) == read_source(output.path):
        return Result(SKIPPED)
    if outdated and not output.force:
        raise TriptychError(
            "release 1.0.0 wrote it, with tags that are mended now", "pass -f to replace it", output.path
        )
    data = sealed_dng(raw, origin, compress=compress) if output.in_batch else dng_bytes(raw, compress=compress)
    output.write(data, source)
    facts = size_facts(len(coded), len(data), len(coded), raw.samples.size) | mode_facts(reported_psnr(sidecar))
    return Result(facts=facts | {"left_out": list(raw.left_out)})


def plan_of(jobs: list[Job], pairs: list[Pair], files: list[Path]) -> Plan:
    used = {path for pair in pairs for path in (pair.raw, pair.jpeg, pair.sidecar, *(() if pair.jpeg else pair.nearby))}
    return Plan(jobs, len(set(files) - used))


def plan_decoding(call: Call, folder: Path, destination: Path, force: bool, compress: bool = False) -> Plan:
    tree = sources_under(folder, destination)
    jobs, pairs = [], find_sidecars(folder, tree.files)
    for pair in pairs:
        if pair.sidecar is not None:
            output = batch_output(destination / pair.named(".dng").relative_to(folder), tree, force)
            jobs.append(
                Job(pair.sidecar, output.path, partial(decode_file, call, pair.jpeg, pair.sidecar, output, compress))
            )
    return plan_of(jobs, pairs, tree.files)

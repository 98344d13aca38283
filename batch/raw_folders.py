"""Encoding a folder of raws: which JPEG each gets, what is finished, and where it all goes."""

import dataclasses
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import TriptychError, warn
from ..codec import rawmeta
from ..codec.rawmeta.bitstream.guide import Guide, quick_hash, read_guide
from ..codec.rawmeta.bitstream.sidecar import is_first_release, reported_psnr
from ..formats.container import ORIGIN, Container, read_container, read_source
from ..formats.tiff import read_directory
from .audit import audit
from .dry_run import make_folder
from .jobs import SKIPPED, Job, Plan, Result
from .jpeg_search import JPEG_SUFFIXES, shows_same_shot, written_by_camera
from .outputs import Output, batch_output
from .pairs import DEFAULT_SIDECAR, SIDECAR_SUFFIX, GuideFinder, Pair, find_pairs, pair_of
from .pictures import Call
from .raws import GuideFile, Shot, asks_for_loss, check_owner, existing_sidecar, in_mode_of, plan_of, write_sidecar
from .rebuilt import is_ours, is_rebuilt
from .trees import sources_under

REBUILT = "skipped as rebuilt by rawmeta"


@dataclass(frozen=True)
class _Library:
    folder: Path
    #: The folder itself, if sidecars go beside their raws.
    destination: Path

    def place(self, path: Path, pair: Pair) -> Path:
        """Where decoding will find a file. A JPEG from outside the folder is copied beside its sidecar."""
        if self.destination == self.folder:
            return path
        inner = Path(os.path.relpath(path, self.folder))
        outside = inner.parts[0] == os.pardir
        return self.place(pair.stem, pair).with_name(path.name) if outside else self.destination / inner


def _confirmed(shot: Shot, candidates: tuple[Path, ...]) -> tuple[Path, Guide] | None:
    """The first JPEG that the camera wrote of this shot. An export may be overwritten, and would take the raw along."""
    for path in candidates:
        raw = shot.original().raw
        with suppress(TriptychError):
            if written_by_camera(data := read_source(path), raw.tags):
                guide = read_guide(data, shot.max_pixels)
                if shows_same_shot(guide, raw) and not guide.fault:
                    return path, guide
        warn(f"{path} is not taken for the camera's own, sound JPEG of this shot")
    return None


def _choose_guide(shot: Shot, pair: Pair, old: Container | None, library: _Library) -> GuideFile:
    """The JPEG of an existing sidecar; the raw's namesake; the camera's from nearby; or a rendering."""
    rendering = library.place(pair.named(JPEG_SUFFIXES[0]), pair)
    path, guide = pair.jpeg, None
    if old is not None and (pair.nearby or not pair.jpeg):
        path = GuideFinder().find(old, [pair.jpeg, *pair.nearby]) or pair.jpeg
        if path is None and GuideFinder().find(old, [rendering]):
            return GuideFile(rendering, read_guide(rendering, shot.max_pixels))
    elif path is None:
        path, guide = _confirmed(shot, pair.nearby) or (None, None)
    if path is None:
        chosen = GuideFile.render(shot, rendering)
    else:
        place = library.place(path, pair)
        chosen = GuideFile(place, guide or read_guide(path, shot.max_pixels), None if place == path else path)
    if chosen.like is None or not os.path.lexists(chosen.path):
        return chosen
    if quick_hash(read_source(chosen.path)) != quick_hash(chosen.guide.data):
        cause = "it exists, is another JPEG than this raw's, and is not replaced even with -f"
        raise TriptychError(cause, "name another destination", chosen.path)
    return dataclasses.replace(chosen, like=None)


def _decoded(call: Call, guide: Guide, output: Output) -> rawmeta.RawImage:
    return rawmeta.decode(
        guide, output.path, **{name: call.options[name] for name in ("checkpoint", "device", "max_pixels")}
    )


def _options_to_replace(
    call: Call, shot: Shot, guide: Guide, output: Output, old: Container
) -> Mapping[str, Any] | None:
    """None if the existing sidecar is finished. One of 1.0.0 is so only if it holds against its raw."""
    options, lossless = call.options, math.isinf(reported_psnr(old))
    same_settings = call.has_coded(old, output, shot.data, guide.hashes)
    if not is_first_release(old):
        if same_settings:
            return None
        return in_mode_of(old, options) if lossless and not asks_for_loss(options) else options
    faults = audit(shot.original(), old, _decoded(call, guide, output)).faults
    if faults and not output.force:
        cause = f"release 1.0.0 wrote it, and it differs from the raw in {', '.join(faults)}"
        raise TriptychError(cause, "pass -f to encode it again, in the same mode", output.path)
    other_mode = asks_for_loss(options) or (options["lossless"] and not lossless)
    if not faults and (same_settings or not other_mode):
        return None
    return in_mode_of(old, options, same_settings) if output.force else options


def _is_own_decoding(call: Call, shot: Shot, guide: Guide, output: Output, old: Container) -> bool:
    """Where the marks do not tell: no raw has the very samples of its lossy sidecar."""
    if math.isinf(reported_psnr(old)) or not is_ours(read_directory(shot.data)):
        return False
    return np.array_equal(_decoded(call, guide, output).samples, shot.original().raw.samples)


def encode_pair(call: Call, pair: Pair, output: Output, library: _Library) -> Result:
    assert pair.raw is not None
    shot = Shot(pair.raw, call.options["max_pixels"])
    old = existing_sidecar(output, shot.max_pixels)
    if is_rebuilt(shot.data, old):
        return Result(REBUILT)
    jpeg = _choose_guide(shot, pair, old, library)
    check_owner(output, old, jpeg.guide)
    if jpeg.like is not None:
        make_folder(jpeg.path.parent)
    options = call.options if old is None else _options_to_replace(call, shot, jpeg.guide, output, old)
    if options is None:
        return Result(SKIPPED, jpeg.facts if jpeg.write() else {})
    if old is not None and _is_own_decoding(call, shot, jpeg.guide, output, old):
        return Result(REBUILT)
    return write_sidecar(shot, jpeg, output, options, call.origin(output, shot.data, jpeg.guide.hashes))


def _adopted(files: list[Path]) -> dict[Path | None, Pair]:
    """By their raws, the `meta.bin` files that 1.0.0 wrote, or that a folder's run has since put in their place."""
    pairs = {}
    for path in (path for path in files if path.name == DEFAULT_SIDECAR):
        with suppress(TriptychError):
            if is_first_release(sidecar := read_container(path, "rawmeta")) or sidecar.optional(ORIGIN):
                pair = pair_of(path)
                pairs[pair.raw] = pair
    return pairs


def plan_encoding(call: Call, folder: Path, destination: Path | None, force: bool) -> Plan:
    """With a `destination`, nothing is written into the folder, and each sidecar's JPEG is copied there too."""
    in_place = destination is None or destination.resolve() == folder.resolve()
    library = _Library(folder, folder if in_place or destination is None else destination)
    tree = sources_under(folder, library.destination)
    files = tree.files
    adopted = _adopted(files) if in_place else {}
    pairs = [pair if pair.sidecar else adopted.get(pair.raw, pair) for pair in find_pairs(folder, files)]
    jobs = []
    for pair in pairs:
        if pair.raw is not None:
            own = pair.sidecar if in_place else None
            output = batch_output(own or library.place(pair.named(SIDECAR_SUFFIX), pair), tree, force)
            jobs.append(Job(pair.raw, output.path, partial(encode_pair, call, pair, output, library)))
    # A sidecar whose raw is gone is not copied, so it counts among the files that were skipped.
    return plan_of(jobs, [pair for pair in pairs if in_place or pair.raw], files)

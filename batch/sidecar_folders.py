"""Encoding a folder of raws to sidecars: which JPEG each raw gets, which are finished, and where the outputs go."""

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
from .calls import CodecCall
from .dry_run import make_folder
from .folders import JPEG_SUFFIXES
from .jobs import SKIPPED, Job, Plan, Result
from .jpeg_search import shows_same_shot, written_by_camera
from .outputs import Output, batch_output
from .pairs import DEFAULT_SIDECAR, SIDECAR_SUFFIX, GuideFinder, Pair, find_pairs, pair_of
from .rebuilt import is_rebuilt_not_source, is_written_by_rawmeta
from .sidecars import (
    GuideFile,
    RawFile,
    check_same_guide,
    count_unpaired,
    existing_sidecar,
    has_lossy_target,
    options_keeping_mode,
    write_sidecar,
)
from .trees import sources_under

#: The status of a job whose raw is a DNG that rawmeta itself rebuilt.
SKIPPED_AS_REBUILT = "skipped as rebuilt by rawmeta"
_DECODER_OPTIONS = ("checkpoint", "device", "max_pixels")


@dataclass(frozen=True)
class _Folders:
    """The folder that a batch reads, and the one that it writes. They are equal if sidecars go beside their raws."""

    source: Path
    destination: Path

    def output_path(self, path: Path, pair: Pair) -> Path:
        """Map `path`, a file of the photograph `pair`, from the source folder to the same place in the destination.

        A JPEG from outside the source folder goes beside the pair's sidecar.
        """
        if self.destination == self.source:
            return path
        relative_path = Path(os.path.relpath(path, self.source))
        if relative_path.parts[0] == os.pardir:
            return self.output_path(pair.stem, pair).with_name(path.name)
        return self.destination / relative_path


def _find_camera_jpeg(raw: RawFile, candidates: tuple[Path, ...]) -> GuideFile | None:
    """Return the first of the JPEGs in `candidates` that the camera wrote, undamaged, of the same shot as `raw`.

    Each one that is rejected gets a warning. An editor's export will not do: overwriting it later would lose the raw.
    """
    for path in candidates:
        image = raw.decoded().raw
        with suppress(TriptychError):
            data = read_source(path)
            if written_by_camera(data, image.tags):
                guide = read_guide(data, raw.max_pixels)
                if shows_same_shot(guide, image) and not guide.fault:
                    return GuideFile(path, guide)
        warn(f"{path} is not used, since it does not seem to be the camera's own, undamaged JPEG of this shot")
    return None


def _find_existing_guide(raw: RawFile, pair: Pair, existing: Container | None) -> GuideFile | None:
    """Find and read a guide for `raw` among the JPEGs that `pair` lists, or return None.

    The guide of `existing`, the raw's present sidecar, comes first, and then the JPEG of the same name. Only a raw
    without a sidecar gets a camera's JPEG from a nearby folder.
    """
    if existing is None and pair.jpeg is None:
        return _find_camera_jpeg(raw, pair.nearby_jpegs)
    path = pair.jpeg
    if existing is not None and (pair.nearby_jpegs or pair.jpeg is None):
        path = GuideFinder().find(existing, [pair.jpeg, *pair.nearby_jpegs]) or pair.jpeg
    return GuideFile(path, read_guide(path, raw.max_pixels)) if path else None


def _choose_guide(raw: RawFile, pair: Pair, existing: Container | None, folders: _Folders) -> GuideFile:
    """Choose the guide for `raw`, and its path in the destination of `folders`. Nothing is written yet.

    It is one of the JPEGs that `pair` lists, or else a JPEG rendered from the raw. `existing` is the raw's present
    sidecar, if it has one. Raise an error if a different JPEG has the chosen path. `folders` holds the batch's source
    and destination folders.
    """
    found = _find_existing_guide(raw, pair, existing)
    if found is not None:
        path = folders.output_path(found.path, pair)
        if path == found.path:
            return found
        chosen = GuideFile(path, found.guide, pending_from=found.path)
    else:
        path = folders.output_path(pair.path_with(JPEG_SUFFIXES[0]), pair)
        was_rendered_before = existing is not None and GuideFinder().find(existing, [path]) is not None
        if was_rendered_before:
            return GuideFile(path, read_guide(path, raw.max_pixels))
        chosen = GuideFile.render(raw, path)
    if not os.path.lexists(path):
        return chosen
    if quick_hash(read_source(path)) != quick_hash(chosen.guide.data):
        raise Output(path).refusal("it exists and is another JPEG than this raw's", "name another destination")
    return dataclasses.replace(chosen, pending_from=None)


def _decode_existing(call: CodecCall, guide: Guide, output: Output) -> rawmeta.RawImage:
    """Decode the sidecar that is now at `output` with `guide`, using the checkpoint, device and limit in `call`."""
    return rawmeta.decode(guide, output.path, **{name: call.options[name] for name in _DECODER_OPTIONS})


def _replacement_options(
    call: CodecCall, raw: RawFile, guide: Guide, output: Output, existing: Container
) -> Mapping[str, Any] | None:
    """Return the encoder's options for replacing `existing`, the sidecar at `output`, or None if that is finished.

    A sidecar is finished if it was made from `raw` and `guide` with the options in `call`. One from release 1.0.0 is
    decoded and compared with the raw instead; it is finished if it is right and `call` asks for no other mode. The mode
    is whether a sidecar is lossless, or else the accuracy that it aims at.
    """
    options = call.options
    is_lossless = math.isinf(reported_psnr(existing))
    same_settings = call.has_encoded(existing, output, raw.data, guide.hashes)
    if not is_first_release(existing):
        if same_settings:
            return None
        return options_keeping_mode(existing, options) if is_lossless and not has_lossy_target(options) else options

    faults = audit(raw.decoded(), existing, _decode_existing(call, guide, output)).faults
    if faults and not output.force:
        cause = f"release 1.0.0 wrote it, and it differs from the raw in {', '.join(faults)}"
        raise TriptychError(cause, "pass -f to encode it again, in the same mode", output.path)
    asks_for_other_mode = has_lossy_target(options) or (options["lossless"] and not is_lossless)
    if not faults and (same_settings or not asks_for_other_mode):
        return None
    return options_keeping_mode(existing, options, same_settings) if output.force else options


def _is_decoded_from_sidecar(call: CodecCall, raw: RawFile, guide: Guide, output: Output, existing: Container) -> bool:
    """Return whether `raw` is merely the decoding of `existing`, the lossy sidecar at `output`, with `guide`.

    This is for DNGs whose tags do not tell: no true original has exactly the samples that its lossy sidecar gives.
    `call` holds the decoder's options.
    """
    if math.isinf(reported_psnr(existing)) or not is_written_by_rawmeta(read_directory(raw.data)):
        return False
    return np.array_equal(_decode_existing(call, guide, output).samples, raw.decoded().raw.samples)


def _encode_pair(call: CodecCall, source: Path, pair: Pair, output: Output, folders: _Folders) -> Result:
    """Run one job of a batch: encode the raw at `source` to the sidecar `output`, with the options in `call`.

    `pair` lists the photograph's JPEGs, and `folders` says where a copied or rendered guide goes. The job is skipped if
    the sidecar is finished, or if the raw is a DNG that rawmeta rebuilt. An output is finished if an earlier run made
    it from the same source and options.
    """
    raw = RawFile(source, call.max_pixels)
    existing = existing_sidecar(output, call.max_pixels)
    if is_rebuilt_not_source(raw.data, existing):
        return Result(SKIPPED_AS_REBUILT)
    jpeg = _choose_guide(raw, pair, existing, folders)
    check_same_guide(output, existing, jpeg.guide)
    if jpeg.pending_from is not None:
        make_folder(jpeg.path.parent, like=jpeg.pending_from.parent)
    options = call.options if existing is None else _replacement_options(call, raw, jpeg.guide, output, existing)
    if options is None:
        wrote_jpeg = jpeg.write_if_pending()
        return Result(SKIPPED, jpeg.facts if wrote_jpeg else {})
    if existing is not None and _is_decoded_from_sidecar(call, raw, jpeg.guide, output, existing):
        return Result(SKIPPED_AS_REBUILT)
    return write_sidecar(raw, jpeg, output, options, call.encoding_origin(output, raw.data, jpeg.guide.hashes))


def _pairs_of_default_sidecars(files: list[Path]) -> dict[Path | None, Pair]:
    """Find the `meta.bin` sidecars among `files` that a batch should keep up to date, and return their pairs by raw.

    These are the ones that release 1.0.0 wrote, and the ones that a batch has since put in their place.
    """
    pairs = {}
    for path in files:
        if path.name != DEFAULT_SIDECAR:
            continue
        with suppress(TriptychError):
            sidecar = read_container(path, "rawmeta")
            if is_first_release(sidecar) or sidecar.optional(ORIGIN):
                pair = pair_of(path)
                pairs[pair.raw] = pair
    return pairs


def plan_encoding(call: CodecCall, folder: Path, destination: Path | None, force: bool) -> Plan:
    """Plan a job for each raw under `folder`, to encode its sidecar with the options in `call`.

    Without a `destination`, sidecars go beside their raws. With one, nothing is written into `folder`, and each
    sidecar's JPEG is copied to the destination too. `force` is the `-f` flag.
    """
    if destination is None or destination.resolve() == folder.resolve():
        destination = folder
    in_place = destination == folder
    folders = _Folders(folder, destination)
    tree = sources_under(folder, destination)
    default_pairs = _pairs_of_default_sidecars(tree.files) if in_place else {}
    pairs = [pair if pair.sidecar else default_pairs.get(pair.raw, pair) for pair in find_pairs(folder, tree.files)]
    jobs = []
    for pair in pairs:
        if pair.raw is None:
            continue
        if in_place and pair.sidecar:
            sidecar_path = pair.sidecar
        else:
            sidecar_path = folders.output_path(pair.path_with(SIDECAR_SUFFIX), pair)
        output = batch_output(sidecar_path, tree, force)
        jobs.append(Job(pair.raw, output.path, partial(_encode_pair, call, pair.raw, pair, output, folders)))
    # A sidecar whose raw is gone is not copied to a destination, so it counts among the files that were skipped.
    used_pairs = [pair for pair in pairs if in_place or pair.raw]
    return Plan(jobs, ignored_count=count_unpaired(tree.files, used_pairs))

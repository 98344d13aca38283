"""Packing one raw or a folder of them, and the rules that keep `-f` from losing anything that a pack holds."""

import dataclasses
import math
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from ...base.errors import TriptychError, warn
from ...codec import rawmeta
from ...codec.pack.api import Pack, open_pack, read_file, repair
from ...codec.pack.bitstream.files import StoredFile
from ...codec.rawmeta.bitstream.sidecar import read_encoder_notes, reported_psnr
from ...formats.container import PACK, codec_at, read_container
from ...formats.picture_files import RAW_SUFFIXES
from ..calls import CodecCall
from ..jobs import SKIPPED, Job, Plan, Result, size_facts
from ..outputs import PIPE, Output, batch_output, read_input
from ..pairs import Pair, find_pairs
from ..sidecars import has_lossy_target
from ..trees import sources_under

PACK_SUFFIX = ".rwm"
#: This comes before the suffix in a lossy pack's default name.
LOSSY_MARK = ".lossy"

# A pack's modes, as they are printed.
EXACT = "exact"
LOSSY = "lossy"

_MOVE_IT = "name another output, or move it"


def is_pack(path: Path) -> bool:
    """Return whether a file has the suffix or the signature of a pack. It is false for `-`.

    The suffix is enough, so that a damaged pack is reported rather than passed over.
    """
    return path != PIPE and (path.suffix.lower() == PACK_SUFFIX or codec_at(path) == PACK)


def pack_name(raw: Path, call: CodecCall) -> str:
    """Return the default file name for the pack of `raw`: `a.NEF.rwm`, or `a.NEF.lossy.rwm` if `call` is lossy."""
    mark = LOSSY_MARK if has_lossy_target(call.options) else ""
    return raw.name + mark + PACK_SUFFIX


def is_named_lossy(pack: Path) -> bool:
    """Return whether a pack's file name, such as `a.NEF.lossy.rwm`, says that it is lossy."""
    return pack.stem.lower().endswith(LOSSY_MARK)


def raw_name(pack: Path, lossy: bool) -> str | None:
    """Return the file name of the raw that a pack was made from, or None if the pack's name is not `NAME.rwm`.

    If the pack is `lossy`, a `.lossy` before the suffix is dropped too.
    """
    if pack.suffix.lower() != PACK_SUFFIX or not pack.stem.strip("."):
        return None
    name = Path(pack.stem)
    return name.stem if lossy and name.suffix.lower() == LOSSY_MARK else name.name


def pack_facts(pack: Pack, max_pixels: int) -> dict[str, Any]:
    """Return what every command reports of a pack: its mode and PSNR, the raw's hash, and any separate JPEG's name.

    `max_pixels` limits the size of the sidecar inside a lossy pack.
    """
    facts: dict[str, Any] = {
        "mode": EXACT,
        "psnr": None,
        "sha256": pack.raw.sha256.hex(),
        "with_jpeg": pack.jpeg and (pack.jpeg.name or "unnamed"),
        "not_coded": pack.note or None,
    }
    if pack.sidecar is not None:
        sidecar = read_container(pack.sidecar, "rawmeta", max_pixels)
        psnr = reported_psnr(sidecar)
        facts["mode"] = LOSSY
        facts["psnr"] = psnr if math.isfinite(psnr) else None
        facts["left_out"] = list(read_encoder_notes(sidecar).left_out)
    return facts


def pack_size_facts(pack: Pack, packed_bytes: int, source_bytes: int, output_bytes: int) -> dict[str, Any]:
    """Return the sizes and the bits per sample that a job reports. A pack without coded samples has no rate.

    `packed_bytes` is the size of `pack`'s file. `source_bytes` and `output_bytes` are what the job read and wrote.
    """
    header = pack.header
    facts = size_facts(source_bytes, output_bytes, packed_bytes, header.width * header.height * header.channels)
    return facts if pack.has_samples else facts | {"bpp": None}


def _read_replaceable_pack(
    output: Output, raw: StoredFile, jpeg: StoredFile | None, lossy: bool, max_pixels: int
) -> Pack | None:
    """Read the pack that is now at `output`, or return None if nothing is there.

    A new pack of `raw` and `jpeg`, perhaps `lossy`, is about to replace it. It may be the only copy of something, so
    raise an error if it is unreadable within `max_pixels`, holds other files, or is exact where the new one is not.
    """
    if not output.exists:
        return None
    if not output.path.is_file() or codec_at(output.path) != PACK:
        raise output.refusal("it exists and is not a pack")
    try:
        existing = open_pack(repair(output.path, max_pixels=max_pixels), max_pixels=max_pixels)
    except TriptychError as error:
        raise output.refusal(f"it exists and cannot be read ({error.cause})", _MOVE_IT) from None
    if not existing.raw.matches(raw.data):
        raise output.refusal("it exists and holds another file than this one", _MOVE_IT)
    if lossy and existing.sidecar is None:
        raise output.refusal("it exists and is exact, where the new one would be lossy")
    if existing.jpeg and jpeg and not existing.jpeg.matches(jpeg.data):
        raise output.refusal("it exists and holds another JPEG than this one", _MOVE_IT)
    return existing


def _is_finished(existing: Pack, jpeg: StoredFile | None, lossy: bool, origin: bytes, force: bool) -> bool:
    """Return whether a batch can keep `existing`, a pack of the same raw, rather than pack that again.

    The new pack would hold `jpeg`, be `lossy` or not, and have `origin` as the hash of its source and options. A pack
    with that hash is finished. Where an exact pack is wanted, so is any exact pack, unless `force` is set.
    """
    lacks_jpeg = jpeg is not None and existing.jpeg is None
    if lacks_jpeg:
        return False
    if existing.origin == origin:
        return True
    both_are_exact = not lossy and existing.sidecar is None
    return both_are_exact and not force


def pack_file(call: CodecCall, source: Path, jpeg_path: Path | None, output: Output) -> Result:
    """Pack the raw at `source` to `output` with the options in `call`, together with the JPEG at `jpeg_path` if given.

    A batch skips a finished pack. An existing pack is replaced only with `-f`, and only if nothing in it would be lost.
    """
    max_pixels = call.max_pixels
    lossy = has_lossy_target(call.options)
    raw = read_file(read_input(source) if source == PIPE else source, max_pixels)
    jpeg = read_file(jpeg_path, max_pixels, named=True) if jpeg_path else None
    origin = call.encoding_origin(output, raw.data)
    existing = _read_replaceable_pack(output, raw, jpeg, lossy, max_pixels)
    if existing is not None:
        if output.in_batch and _is_finished(existing, jpeg, lossy, origin, output.force):
            return Result(SKIPPED)
        if existing.jpeg and not jpeg:
            raise output.refusal("it exists and holds a JPEG that the new one would lack", "give that JPEG too")
    output.check_for_encoder(PACK, source)

    data = rawmeta.pack(raw, jpeg=jpeg, origin=origin, **call.options)
    # Packing takes a while, and another file may have appeared meanwhile. Only one that was just checked is replaced.
    replaces = output.force and _read_replaceable_pack(output, raw, jpeg, lossy, max_pixels) is not None
    dataclasses.replace(output, force=replaces).write(data, source)
    pack = open_pack(data, max_pixels=max_pixels)
    if lossy and len(data) >= pack.size:
        warn(f"the lossy pack has {len(data):,} bytes, and the original only {pack.size:,}; pack it exactly instead")
    sizes = pack_size_facts(pack, len(data), source_bytes=pack.size, output_bytes=len(data))
    return Result(facts=sizes | pack_facts(pack, max_pixels))


def _jpeg_to_pack(pair: Pair) -> Path | None:
    """Return the JPEG to pack with the raw of `pair`: that of the same stem, or the only one of its shot beside it.

    A JPEG from another folder is never chosen, since unpacking would not put it back there.
    """
    beside_raw = [path for path in pair.nearby_jpegs if path.parent == pair.stem.parent]
    return pair.jpeg or (beside_raw[0] if len(beside_raw) == 1 else None)


def plan_packing(call: CodecCall, folder: Path, destination: Path, force: bool, with_jpegs: bool) -> Plan:
    """Plan a job for each raw under `folder`, to write its pack at the same place under `destination`.

    `call` holds the encoder's options, and `force` is the `-f` flag. With `with_jpegs`, each raw's JPEG goes into its
    pack. The plan counts the files that no pack will hold, by suffix.
    """
    tree = sources_under(folder, destination)
    files = tree.files
    if destination.resolve() == folder.resolve():
        files = [path for path in files if path.suffix.lower() != PACK_SUFFIX]
    raws = [path for path in files if path.suffix.lower() in RAW_SUFFIXES]
    jpegs = {pair.raw: _jpeg_to_pack(pair) for pair in find_pairs(folder, files)} if with_jpegs else {}
    jobs = []
    for raw in raws:
        output = batch_output(destination / raw.parent.relative_to(folder) / pack_name(raw, call), tree, force)
        jobs.append(Job(raw, output.path, partial(pack_file, call, raw, jpegs.get(raw), output)))
    left_behind = set(files) - {*raws, *map(jpegs.get, raws)}
    return Plan(jobs, not_archived=Counter(path.suffix.lower() for path in left_behind))

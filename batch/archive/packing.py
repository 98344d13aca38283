"""Packing one raw or a folder of them, and the rules by which `-f` never costs what a pack holds."""

import dataclasses
import math
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from ...base.errors import TriptychError, warn
from ...codec import rawmeta
from ...codec.pack.api import read_file
from ...codec.pack.bitstream.contents import Pack, StoredFile
from ...codec.rawmeta.bitstream.sidecar import read_account, reported_psnr
from ...formats.container import ORIGIN, PACK, codec_at, read_container
from ...formats.picture_files import RAW_SUFFIXES
from ..jobs import SKIPPED, Job, Plan, Result, size_facts
from ..outputs import PIPE, Output, batch_output, read_input
from ..pairs import Pair, find_pairs
from ..pictures import Call
from ..raws import asks_for_loss
from ..trees import sources_under

SUFFIX, LOSSY_MARK = ".rwm", ".lossy"
EXACT, LOSSY = "exact", "lossy"


def is_pack(path: Path) -> bool:
    """By content, or else by name, so that a damaged one is reported and not passed over."""
    return path != PIPE and (path.suffix.lower() == SUFFIX or codec_at(path) == PACK)


def pack_name(raw: Path, call: Call) -> str:
    return raw.name + LOSSY_MARK * asks_for_loss(call.options) + SUFFIX


def raw_name(pack: Path, lossy: bool) -> str | None:
    """That of the file which it was made from; None if the pack's own does not tell."""
    if pack.suffix.lower() != SUFFIX or not pack.stem.strip("."):
        return None
    inner = Path(pack.stem)
    return inner.stem if lossy and inner.suffix.lower() == LOSSY_MARK else inner.name


def pack_facts(pack: Pack, max_pixels: int) -> dict[str, Any]:
    """What summaries, verdicts and `info` all say of a pack."""
    facts: dict[str, Any] = {"mode": EXACT, "psnr": None, "sha256": pack.raw.sha256.hex()}
    facts |= {"with_jpeg": pack.jpeg and (pack.jpeg.name or "unnamed"), "not_coded": pack.note or None}
    if pack.sidecar is not None:
        sidecar = read_container(pack.sidecar, "rawmeta", max_pixels)
        psnr, left_out = reported_psnr(sidecar), list(read_account(sidecar).left_out)
        facts |= {"mode": LOSSY, "psnr": psnr if math.isfinite(psnr) else None, "left_out": left_out}
    return facts


def rate_facts(pack: Pack, packed_bytes: int, source_bytes: int, output_bytes: int) -> dict[str, Any]:
    header = pack.container.header
    facts = size_facts(source_bytes, output_bytes, packed_bytes, header.width * header.height * header.channels)
    return facts if pack.has_samples else facts | {"bpp": None}


def _replaceable(output: Output, raw: StoredFile, jpeg: StoredFile | None, lossy: bool, max_pixels: int) -> Pack | None:
    """The pack that is there, if the new one would hold all that it does. It may be the only copy of something else."""
    if not output.exists:
        return None
    if not output.path.is_file() or codec_at(output.path) != PACK:
        raise output.refuse("it exists, is no pack")
    try:
        old = Pack.read(output.path, max_pixels)
    except TriptychError as error:
        raise output.refuse(f"it exists, cannot be read ({error.cause})", "name another output, or move it") from None
    if not old.raw.is_of(raw.data):
        raise output.refuse("it exists, holds another file than this one", "name another output, or move it")
    if lossy and old.sidecar is None:
        raise output.refuse("it exists, is exact where the new one would be lossy")
    if old.jpeg and jpeg and not old.jpeg.is_of(jpeg.data):
        raise output.refuse("it exists, holds another JPEG than this one", "name another output, or move it")
    return old


def _is_finished(old: Pack, jpeg: StoredFile | None, lossy: bool, origin: bytes, force: bool) -> bool:
    """An exact pack of these files is so whatever made it, unless `-f` asks for these very settings."""
    if jpeg is not None and old.jpeg is None:
        return False
    return old.container.optional(ORIGIN) == origin or not (lossy or force or old.sidecar is not None)


def pack_file(call: Call, source: Path, beside: Path | None, output: Output) -> Result:
    max_pixels, lossy = call.options["max_pixels"], asks_for_loss(call.options)
    raw = read_file(read_input(source) if source == PIPE else source, max_pixels)
    jpeg = read_file(beside, max_pixels, named=True) if beside else None
    origin, old = call.origin(output, raw.data), _replaceable(output, raw, jpeg, lossy, max_pixels)
    if old and output.in_batch and _is_finished(old, jpeg, lossy, origin, output.force):
        return Result(SKIPPED)
    if old and old.jpeg and not jpeg:
        raise output.refuse("it exists, holds a JPEG that the new one would lack", "give that JPEG too")
    output.check_for_encoder(PACK, source)

    data = rawmeta.pack(raw, jpeg=jpeg, origin=origin, **call.options)
    # Packing takes a while, and only what has just been looked at may be replaced.
    replaces = output.force and _replaceable(output, raw, jpeg, lossy, max_pixels) is not None
    dataclasses.replace(output, force=replaces).write(data, source)
    pack = Pack.read(data, max_pixels)
    if lossy and len(data) >= pack.size:
        warn(f"the lossy pack has {len(data):,} bytes, and the original only {pack.size:,}; pack it exactly instead")
    return Result(facts=rate_facts(pack, len(data), pack.size, len(data)) | pack_facts(pack, max_pixels))


def _own_jpeg(pair: Pair) -> Path | None:
    """Its namesake, or the one JPEG of the same shot beside it. One from another folder would not go back there."""
    beside = [path for path in pair.nearby if path.parent == pair.stem.parent]
    return pair.jpeg or (beside[0] if len(beside) == 1 else None)


def plan_packing(call: Call, folder: Path, destination: Path, force: bool, with_jpegs: bool) -> Plan:
    tree = sources_under(folder, destination)
    files = tree.files
    if destination.resolve() == folder.resolve():
        files = [path for path in files if path.suffix.lower() != SUFFIX]
    raws = [path for path in files if path.suffix.lower() in RAW_SUFFIXES]
    jpegs = {pair.raw: _own_jpeg(pair) for pair in find_pairs(folder, files)} if with_jpegs else {}
    jobs = []
    for raw in raws:
        output = batch_output(destination / raw.parent.relative_to(folder) / pack_name(raw, call), tree, force)
        jobs.append(Job(raw, output.path, partial(pack_file, call, raw, jpegs.get(raw), output)))
    others = set(files) - {*raws, *map(jpegs.get, raws)}
    return Plan(jobs, not_archived=Counter(path.suffix.lower() for path in others))
